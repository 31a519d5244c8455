"""The one term behind the GEV, GPD, point-process and r-largest models, in closed form.

With y = log(1 + shape z) / shape, a point adds to the negative log-likelihood

    density * (log scale + (1 + shape) y) + exposure * exp(-y).

A block maximum has both weights 1. An exceedance has exposure 0. The threshold of a point
process has density 0, and the years observed as its exposure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc

from jaxevt._core.numerics.derivatives import Jet
from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array, Real
from jaxevt.distributions.extreme import ShapeLaw, log_intensity
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.series import Points


class _Parts(NamedTuple):
    z: Array
    y: Array
    density: Array
    tail: Real  # exposure * exp(-y)
    terms: Array


def _parts(at: Params, points: Points) -> _Parts:
    loc, log_scale, shape = at
    counts = ~jnp.isnan(points.x)
    z = jnp.where(counts, points.x - loc, 0) * jnp.exp(-log_scale)
    density = counts
    if points.density is not None:
        # A threshold above the upper end point is possible: it expects no exceedances.
        counts &= points.density | (shape >= 0) | (1 + shape * z > 0)
        z, density = jnp.where(counts, z, 0), counts & points.density
    y = shape_log(z, shape)
    tail = 0.0 if points.exposure is None else jnp.where(counts, points.exposure * jnp.exp(-y), 0)
    terms = jnp.where(density, -log_intensity(y, log_scale, shape), 0) + tail
    return _Parts(z, y, density.astype(z.dtype), tail, terms)


def intensity_terms(at: Params, points: Points) -> Array:
    """Not finite for a point outside the support."""
    return _parts(at, points).terms


def count_terms(points: Points, below: Array, up_to: Array) -> Array:
    """For the intervals of a Poisson process, from minus the expected counts beyond their ends."""
    is_open = below == -jnp.inf
    within = jnp.where(is_open, 1, up_to - jnp.where(is_open, 0, below))
    terms = jnp.where(is_open, jnp.inf, -jnp.log(within))
    if points.ties is None:
        return terms
    # A block's lowest interval holds at least the values that were listed, and perhaps more.
    size = jnp.abs(points.ties)
    enough = jnp.where(is_open, 0, jnp.log(gammainc(size, within)))
    lowest = jnp.where(points.exposure == 1, -up_to - enough, 0) - jnp.log(size)
    return jnp.where(points.ties < 0, lowest, terms)


def intensity_derivatives(at: Params, points: Points, free: Sequence[int]) -> Jet:
    """Each point's term, and its gradient and Hessian in the free of (loc, log scale, shape)."""
    z, y, density, tail, terms = _parts(at, points)
    shape, precision = at.shape, jnp.exp(-at.scale)
    y_1, y_2 = shape_log(z, shape, 1), shape_log(z, shape, 2)
    inverse = 1 / (1 + shape * z)
    r, q = inverse * precision, inverse * z  # minus the slopes of y in loc and log scale
    slope = density * (1 + shape) - tail  # of a term in y
    bend = tail - slope * shape
    mixed = slope * q - density - tail * y_1
    loc_scale = (bend * q + slope) * r
    by_shape = y_1 * (2 * density + tail * y_1) + slope * y_2
    gradient = [-slope * r, density - slope * q, density * y + slope * y_1]
    hessian = [
        [bend * r * r, loc_scale, mixed * r],
        [loc_scale, (bend * q + slope) * q, mixed * q],
        [mixed * r, mixed * q, by_shape],
    ]
    return _in_free(terms, gradient, hessian, free)


def _in_free(
    value: Array, first: Sequence[Array], second: Sequence[Sequence[Array]], free: Sequence[int]
) -> Jet:
    return Jet(value, [first[i] for i in free], [[second[i][j] for j in free] for i in free])


def reduced_jet(
    law: type[ShapeLaw], at: Params, x: Array, free: Sequence[int]
) -> tuple[Jet, Array]:
    """The y of a `ShapeLaw` class, and z. Off the support y is a stand-in's, and z infinite."""
    per_shape, precision = law._bend_per_shape, jnp.exp(-at.scale)
    bend, is_finite = per_shape * at.shape, jnp.isfinite(x)
    z = jnp.where(is_finite, x - at.loc, 0) * precision
    inside = is_finite & (1 + bend * z > 0)
    side, z = jnp.where(is_finite, z, x) * jnp.inf, jnp.where(inside, z, 0)
    y, y_1, y_2 = (per_shape**order * shape_log(z, bend, order) for order in range(3))
    inverse = 1 / (1 + bend * z)
    r, q = inverse * precision, inverse * z
    second = [
        [-bend * r * r, inverse * r, per_shape * q * r],
        [inverse * r, inverse * q, per_shape * q * q],
        [per_shape * q * r, per_shape * q * q, y_2],
    ]
    return _in_free(y, [-r, -q, y_1], second, free), lax.stop_gradient(jnp.where(inside, z, side))
