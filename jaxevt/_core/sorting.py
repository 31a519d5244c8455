"""All sorting. XLA's CPU sort is many times slower than NumPy's, so on CPU NumPy does it.

The functions work along the last axis and put NaN last. The platform is chosen when a
program is lowered, so one for a GPU holds no callback.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from jaxevt._core.checks import check_choice
from jaxevt._core.pytree import Array

_BACKENDS = ("auto", "xla")
_backend = os.environ.get("JAXEVT_SORT", "auto")
check_choice("JAXEVT_SORT", _backend, _BACKENDS)


def set_sort_backend(backend: str) -> None:
    """Chooses how jaxevt sorts. The environment variable `JAXEVT_SORT` sets the default.

    Args:
        backend: "auto" calls NumPy on CPU and uses XLA elsewhere. "xla" never calls back
            into Python, which `jax.export` for CPU needs. A change clears JAX's caches.
    """
    global _backend
    check_choice("backend", backend, _BACKENDS)
    if backend != _backend:
        _backend = backend
        jax.clear_caches()


def by_platform(
    on_host: Callable[..., Any], in_xla: Callable[..., Array], result: Any, *arrays: Array
) -> Array:
    """Runs `on_host` with NumPy arrays on CPU and `in_xla` elsewhere; neither has a derivative.

    `on_host` must accept leading batch axes. `result` has the shape and dtype of one result.
    """
    arrays = lax.stop_gradient(arrays)
    if _backend == "xla":
        return in_xla(*arrays)

    # Unlike pure_callback this makes no JAX array inside the callback, which can deadlock.
    def fill(_context: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = on_host(*map(np.asarray, buffers))

    callback = buffer_callback(fill, result, vmap_method="broadcast_all")
    return lax.platform_dependent(*arrays, cpu=callback, default=in_xla)


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _integer_keys(x: Array) -> Array:
    """Integers in the order of the floats, which XLA sorts several times faster."""
    x = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x == 0, 0, x))
    return _flip_negatives(lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"))


def _shaped(x: Array, length: int, dtype: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*x.shape[:-1], length), dtype)


def argsort(x: Array) -> Array:
    """Indices that sort `x` upwards. Ties come in no particular order."""

    def in_xla(x: Array) -> Array:
        index = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
        return lax.sort((_integer_keys(x), index), num_keys=1, is_stable=False)[1]

    return by_platform(np.argsort, in_xla, _shaped(x, x.shape[-1], jnp.int32), x)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def smallest(x: Array, count: int) -> Array:
    """The `count` smallest values, upwards."""

    def on_host(x: np.ndarray) -> np.ndarray:
        if 4 * count < x.shape[-1] > 1024:
            x = np.partition(x, count - 1)[..., :count]
        return np.sort(x)[..., :count]

    def in_xla(x: Array) -> Array:
        keys = lax.sort(_integer_keys(x), is_stable=False)[..., :count]
        return lax.bitcast_convert_type(_flip_negatives(keys), x.dtype)

    return by_platform(on_host, in_xla, _shaped(x, count, x.dtype), x)


@smallest.defjvp
def _smallest_jvp(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x,), (x_dot,) = primals, tangents
    order = argsort(x)[..., :count]
    return jnp.take_along_axis(x, order, -1), jnp.take_along_axis(x_dot, order, -1)


def ascending(x: Array) -> Array:
    return smallest(x, x.shape[-1])


def largest(x: Array, count: int) -> Array:
    """The `count` largest values, downwards, padded with NaN if there are fewer."""
    top = -smallest(-x, min(count, x.shape[-1]))
    gap = [(0, 0)] * (x.ndim - 1) + [(0, count - top.shape[-1])]
    return jnp.pad(top, gap, constant_values=jnp.nan)


def quantile(x: Array, probability: Any) -> Array:
    """Interpolated quantiles of one series, skipping NaN."""
    ordered, last = ascending(x), jnp.maximum(jnp.sum(~jnp.isnan(x)) - 1, 0)
    position = jnp.asarray(probability, x.dtype) * last.astype(x.dtype)
    below = jnp.floor(position)
    low = ordered[below.astype(jnp.int32)]
    high = ordered[jnp.ceil(position).astype(jnp.int32)]
    return jnp.where(low == high, low, low + (position - below) * (high - low))


def host_positions(mask: np.ndarray, width: int) -> np.ndarray:
    """`positions` for NumPy arrays with any leading axes."""
    n = mask.shape[-1]
    rows, columns = np.divmod(np.flatnonzero(mask), n)
    counts = np.bincount(rows, minlength=mask.size // n)
    slots = np.arange(rows.size) - (np.cumsum(counts) - counts)[rows]
    index = np.full((counts.size, width + 1), n, np.int32)
    index[rows, np.minimum(slots, width)] = columns
    return index[:, :width].reshape(*mask.shape[:-1], width)


def positions(mask: Array, width: int) -> Array:
    """Where one series' mask first holds, `width` times; then the index past the end."""

    def in_xla(mask: Array) -> Array:
        return jnp.nonzero(mask, size=width, fill_value=mask.size)[0].astype(jnp.int32)

    on_host = partial(host_positions, width=width)
    return by_platform(on_host, in_xla, _shaped(mask, width, jnp.int32), mask)


def take(x: Array, index: Array) -> Array:
    """Rows of `x`, with NaN for an index past the end."""
    return x.at[index].get(mode="fill", fill_value=np.nan)
