"""The one term behind the GEV, GPD, point-process and r-largest models, in closed form.

With y = log(1 + shape z) / shape, a point adds to the negative log-likelihood

    density * (log scale + (1 + shape) y) + exposure * exp(-y).

A block maximum has both weights 1. An exceedance has exposure 0. The threshold of a point
process has density 0, and the years observed as its exposure.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammainc

from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array
from jaxevt.distributions.derived import raw
from jaxevt.distributions.extreme import GEV, log_intensity
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.series import Points


class _Parts(NamedTuple):
    z: Array
    y: Array
    density: Array
    tail: Any  # exposure * exp(-y)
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
    if points.bounds is None:
        return _parts(at, points).terms
    bounded, ties = points.is_interval, 1.0 if points.ties is None else points.ties
    exact = _parts(at, points._replace(x=jnp.where(bounded, jnp.nan, points.x))).terms
    law = GEV(at.loc, jnp.exp(at.scale), at.shape)
    from_lower, beyond = -raw(law, "logcdf")(jnp.where(bounded, jnp.stack(points.bounds), jnp.nan))
    is_open = from_lower == jnp.inf
    within = jnp.where(bounded & ~is_open, from_lower - beyond, 1)
    terms, order = jnp.where(is_open, jnp.inf, -jnp.log(within)), jnp.log(jnp.abs(ties))
    if points.ties is None:
        return jnp.where(bounded, terms, exact)
    # A block's lowest interval holds at least the values that were listed, and perhaps more.
    enough = jnp.where(is_open, 0, jnp.log(gammainc(jnp.abs(ties), within)))
    lowest = jnp.where(points.exposure == 1, beyond - enough, 0)
    return jnp.where(bounded, jnp.where(ties < 0, lowest, terms + order), exact + order)


def intensity_derivatives(at: Params, points: Points) -> tuple[Array, Any, Any]:
    """Each point's term, and its gradient and Hessian in (loc, log scale, shape)."""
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
    return terms, gradient, hessian
