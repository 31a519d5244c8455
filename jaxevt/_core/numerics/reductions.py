"""Reductions over one series, shaped for XLA on CPU.

There a plain reduction of over 32 values is three kernels, and the number of kernels sets
both the time to compile and much of the time to run.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxevt._core.compilation import modes
from jaxevt._core.numerics.loops import varying
from jaxevt._core.numerics.sorting import by_platform
from jaxevt._core.pytree import Array, Numbers, PyTree


def total(terms: Array) -> Array:
    """The sum of a vector, whose first additions fuse with the work that makes its terms."""
    if 32 < terms.size <= 128 and terms.size % 4 == 0:
        first, second, third, fourth = jnp.split(terms, 4)
        terms = (first + second) + (third + fourth)
    return jnp.sum(terms)


class Extent(NamedTuple):
    """How many values are present, and their range. It has no gradient."""

    n: Array
    low: Array
    high: Array

    @property
    def has_infinite(self) -> Array:
        return (self.low == -jnp.inf) | (self.high == jnp.inf)


def extent(x: Array) -> Extent:
    """Surveys an array in one pass, skipping NaN."""
    x = lax.stop_gradient(x).ravel()
    present, infinity = ~jnp.isnan(x), jnp.array(jnp.inf, x.dtype)
    parts = (
        present.astype(jnp.int32),
        jnp.where(present, x, infinity),
        jnp.where(present, x, -infinity),
    )

    def merge(a: Extent, b: Extent) -> Extent:
        return Extent(a.n + b.n, jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high))

    return lax.reduce(Extent(*parts), Extent(jnp.int32(0), infinity, -infinity), merge, (0,))


def count_and_sum(mask: Array, x: Array) -> tuple[Array, Array]:
    """Of the values where `mask` holds, in one pass. It has no gradient."""
    parts = mask.astype(jnp.int32), lax.stop_gradient(jnp.where(mask, x, 0))
    zero = jnp.int32(0), jnp.zeros((), x.dtype)
    n, added = lax.reduce(parts, zero, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))
    return n.astype(x.dtype), added


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def highest(x: Numbers, axis: int) -> Array:
    """The maximum, NaN if any value is. On CPU `jnp.max` of a large array skips NaN."""
    return jnp.where(jnp.any(jnp.isnan(x), axis=axis), jnp.nan, jnp.max(x, axis=axis))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def lowest(x: Array, axis: int) -> Array:
    """The minimum, NaN if any value is."""
    return -highest(-x, axis)


@lowest.defjvp
def _lowest_jvp(axis: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # JAX looks for the value that equals the minimum. It finds none, and gives NaN, where XLA
    # computes the values twice and rounds the copies differently.
    (x,), (tangent,) = primals, tangents
    place = jnp.argmin(x, axis, keepdims=True)
    return lowest(x, axis), jnp.take_along_axis(tangent, place, axis).squeeze(axis)


def counting(size: int, dtype: DTypeLike) -> Array:
    """1 to `size`. A float that XLA counts up itself stops a CPU kernel from vectorising."""
    return jnp.asarray((np if size <= 4096 else jnp).arange(1, size + 1, dtype=dtype))


def _sums_in_turn(terms: Array) -> Array:
    first = varying(jnp.zeros(terms.shape[1:], terms.dtype))
    return lax.scan(lambda before, term: (before + term,) * 2, first, terms)[1]


@jax.custom_jvp
@modes.jit_by_mode
def running_sum(terms: Array) -> Array:
    """The cumulative sum along the first axis. On CPU, XLA is slow at it."""
    at_once = partial(jnp.cumsum, axis=0)
    if len(terms) <= 256:
        return at_once(terms)
    if len(terms) <= 2048:  # for which NumPy would hold Python's lock
        return modes.by_device(_sums_in_turn, at_once, terms)
    axis = -terms.ndim

    def on_host(terms: np.ndarray, out: np.ndarray) -> None:
        if terms.dtype == np.float32:
            out[...] = np.cumsum(terms, axis, np.float64)
        else:
            np.cumsum(terms, axis, terms.dtype, out)

    result = jax.ShapeDtypeStruct(terms.shape, terms.dtype)
    return by_platform(on_host, at_once, result, terms, takes_out=True)


@running_sum.defjvp
def _running_sum_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return running_sum(primals[0]), jnp.cumsum(tangents[0], axis=0)


def count_clusters(used: Array, clusters: Array) -> Array:
    """How many have an observation that is used. Their numbers are under that of observations."""
    return count(jax.ops.segment_sum(used.astype(jnp.int32), clusters, len(used)) > 0)
