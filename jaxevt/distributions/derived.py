"""Works out the functions that a law's author left out, and guards those that they wrote.

A formula for a cdf usually gives NaN off the support. Here it gives 0 below and 1 above.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxevt._core.numerics.special import log1mexp
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array
from jaxevt._core.status import frozen_unless

if TYPE_CHECKING:
    from jaxevt.distributions.base import Distribution


def raw(law: "Distribution", name: str) -> Callable[[Array], Array]:
    """A method without its checks, for a kernel that has made them."""
    method = getattr(law, name)
    return partial(method.unchecked, law) if hasattr(method, "unchecked") else method


def given_chance(law: "Distribution", x: Array, side: str) -> Array:
    """The log of the "cdf" or the "sf", as the law's own formulas have it."""
    other = "sf" if side == "cdf" else "cdf"
    if law._defines(f"log{side}"):
        return raw(law, f"log{side}")(x)
    if law._defines(side):
        return jnp.log(raw(law, side)(x))
    if law._defines(f"log{other}"):
        return log1mexp(-raw(law, f"log{other}")(x))
    if law._defines(other):
        return jnp.log1p(-raw(law, other)(x))
    raise NotImplementedError(
        f"{type(law).__name__} gives no probabilities: define its logcdf, logsf, cdf or sf"
    )


def _point_inside(law: "Distribution", dtype: DTypeLike) -> Array:
    """A value in the support: of a few made from the parameters, that nearest the median."""
    law = lax.stop_gradient(law)
    values = jax.tree.leaves(law)
    tried = jnp.stack(jnp.broadcast_arrays(*values, sum(values[:2]), 0.5)).astype(dtype)
    miss = jnp.abs(jnp.log(given_chance(law, tried, "cdf") / -math.log(2)))
    best = jnp.argmin(jnp.where(jnp.isnan(miss), jnp.inf, miss), axis=0, keepdims=True)
    return jnp.take_along_axis(tried, best, axis=0)[0]


def log_chance(law: "Distribution", x: Array, side: str) -> Array:
    """The log of the "cdf" or the "sf" at any x, with no NaN in a gradient."""
    if not law._users_methods():
        return given_chance(law, x, side)
    constant, at = lax.stop_gradient((law, x))
    value, slope = jax.jvp(partial(given_chance, constant, side=side), (at,), (jnp.ones_like(at),))
    # Off the support a formula may also give a number, as an even power does: it then runs back.
    value = jnp.where(jnp.isinf(x) | (slope < 0 if side == "cdf" else slope > 0), jnp.nan, value)
    inside = (value < 0) & (value > -jnp.inf)
    is_certain = (x > _point_inside(law, x.dtype)) == (side == "cdf")
    edge = jnp.where(jnp.isnan(value), jnp.where(is_certain, 0, -jnp.inf), jnp.minimum(value, 0))
    return jnp.where(inside, given_chance(*frozen_unless(inside, (law, x)), side), edge)


def log_density(law: "Distribution", x: Array) -> Array:
    """Not finite off the support."""
    if law._defines("logpdf"):
        return raw(law, "logpdf")(x)
    if law._defines("pdf"):
        return jnp.log(raw(law, "pdf")(x))
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, law.batch_shape))
    value, slope = jax.jvp(partial(given_chance, law, side="cdf"), (x,), (jnp.ones_like(x),))
    return value + jnp.log(slope)


def quantile(law: "Distribution", p: Array, side: str) -> Array:
    """The "ppf" or the "isf": as given, from the other, or else by search."""
    other = "isf" if side == "ppf" else "ppf"
    if law._defines(side):
        return raw(law, side)(p)
    if law._defines(other):
        return raw(law, other)(1 - p)
    interior = (p > 0) & (p < 1)
    p = jnp.where(interior, p, 0.5)
    target = jnp.log(-(jnp.log(p) if side == "ppf" else jnp.log1p(-p)))
    center, constant = _point_inside(law, p.dtype), lax.stop_gradient(law)
    slope = jax.jvp(partial(given_chance, constant, side="cdf"), (center,), (0 * center + 1,))[1]
    unit = jnp.where((slope > 0) & jnp.isfinite(slope + 1 / slope), 1 / slope, 1 + jnp.abs(center))

    def mismatch(t: Array) -> Array:
        return target - jnp.log(-log_chance(law, center + unit * jnp.sinh(t), "cdf"))

    reach = 0.1 * jnp.finfo(p.dtype).maxexp + 30
    root = increasing_root(mismatch, -reach, reach, 0 * (target + center), steps=200)
    return jnp.where(interior, center + unit * jnp.sinh(root), jnp.nan)
