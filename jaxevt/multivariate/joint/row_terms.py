"""The joint likelihood of rows whose values are exact, or lie below their thresholds."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp

from jaxevt._core.compilation import modes
from jaxevt._core.numerics.derivatives import by_autodiff, pointwise_derivatives
from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array, Real
from jaxevt.copulas.extreme_value import ExtremeValue
from jaxevt.distributions.extreme import log_intensity
from jaxevt.multivariate.joint.dependence_search import member, natural, parameter_names
from jaxevt.univariate.models.likelihood import predictors
from jaxevt.univariate.models.parameters import NAMES, Params

Design = tuple[Mapping[str, Array], ...]


class Rows(NamedTuple):
    """The rows of a likelihood, in the units of the separate fits.

    Attributes:
        z: (2, m), measured from the location or threshold; NaN where censored.
        weight: How many rows of the data each stands for.
        rate: The chances of exceeding the thresholds; None for maxima.
        design: For each margin, whitened covariates (m, p) by parameter name.
    """

    z: Array
    weight: Array
    rate: Array | None
    design: Design


def margin_coefficients(theta: Array, rate: Array | None, design: Design) -> list[Params]:
    """Each margin's intercepts and slopes, of loc, log scale and shape.

    theta has all the intercepts, then the slopes, and then the copula's parameters. A GPD's loc
    is not among them: it stays at the threshold.
    """
    names = NAMES[0 if rate is None else 1 :]
    start, found = 2 * len(names), []
    for j, own in enumerate(design):
        betas = {"loc": jnp.zeros(1, theta.dtype)}
        for place, name in enumerate(names, j * len(names)):
            slopes = theta[start : (start := start + (own[name].shape[1] if name in own else 0))]
            betas[name] = jnp.concatenate([theta[place : place + 1], slopes])
        found.append(Params(**betas))
    return found


def margin_params(theta: Array, rate: Array | None, design: Design) -> Array:
    """The loc, log scale and shape of each margin at each row, (3, 2, m); m is 1 without trends."""
    if not any(design):
        own = theta[:6].reshape(2, 3) if rate is None else theta[:4].reshape(2, 2)
        return jnp.pad(own, ((0, 0), (3 - own.shape[1], 0))).T[..., None]
    margins = map(predictors, margin_coefficients(theta, rate, design), design)
    values = jnp.broadcast_arrays(*(value for own in margins for value in own))
    return jnp.stack(values).reshape(2, 3, -1).swapaxes(0, 1)


def copula_params(family: type, theta: Array) -> tuple[Array, ...]:
    return jnp.unstack(theta[-len(parameter_names(family)) :])


def on_copula_scale(
    y: Array, log_scale: Array, shape: Array, rate: Array | None
) -> tuple[Array, Array]:
    """From a reduced variate, minus the log of the margin's cdf, and the log of that's slope."""
    x, stretch = jnp.exp(-y), log_intensity(y, log_scale, shape)
    if rate is not None:
        x = -jnp.log1p(-rate * x)
        stretch += jnp.log(rate) + x
    return x, jnp.asarray(stretch)


def copula_terms(family: type, seen: Array, x: Array, y: Array, *free: Array) -> Array:
    """Minus the log of the joint cdf, differentiated in each column that is `seen`."""
    copula = cast(ExtremeValue, member(family, natural(family, free)))
    value, first, second, both = copula._log_slopes(x, y)
    return value - jnp.where(
        seen[0], jnp.where(seen[1], both, first), jnp.where(seen[1], second, 0)
    )


def _margin_terms(rows: Rows, j: int | slice, *params: Array) -> tuple[Array, Array]:
    loc, log_scale, shape = params if rows.rate is None else (jnp.zeros_like(params[0]), *params)
    seen = ~jnp.isnan(rows.z[j])
    y = shape_log(jnp.where(seen, rows.z[j] - loc, 0) * jnp.exp(-log_scale), shape)
    x, stretch = on_copula_scale(
        y, log_scale, shape, None if rows.rate is None else rows.rate[j, None]
    )
    return x, jnp.where(seen, stretch, 0)


def row_value(family: type, theta: Array, rows: Rows) -> Array:
    """The negative log-likelihood."""
    margins = margin_params(theta, rows.rate, rows.design)[0 if rows.rate is None else 1 :]
    x, stretch = _margin_terms(rows, slice(None), *margins)
    terms = copula_terms(family, ~jnp.isnan(rows.z), *x, *copula_params(family, theta))
    return jnp.sum(rows.weight * (terms - jnp.sum(stretch, axis=0)))


def row_derivatives(family: type, theta: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """The negative log-likelihood, its gradient and its Hessian, by the chain rule.

    Each row's terms have only a few inputs, which makes this several times faster than
    differentiating the sum twice, though slower to compile.
    """
    if modes.is_tiny() or any(rows.design):
        return by_autodiff(partial(row_value, family, rows=rows), theta, forward=True)
    size, params = 3 if rows.rate is None else 2, jnp.unstack(theta)
    margins = [
        pointwise_derivatives(partial(_margin_terms, rows, j), params[j * size : (j + 1) * size])
        for j in (0, 1)
    ]
    (x, x_stretch), (y, y_stretch) = (margin[0] for margin in margins)
    value, slopes, bends = pointwise_derivatives(
        partial(copula_terms, family, ~jnp.isnan(rows.z)), (x, y, *params[2 * size :])
    )

    # For each parameter: the input of the copula that it moves, its place there, and how fast.
    routes = [(j, a, margins[j][1][a][0]) for j in (0, 1) for a in range(size)]
    routes += [(j, 0, 1) for j in range(2, len(slopes))]

    def first(j: int, a: int, speed: Real) -> Array:
        return slopes[j] * speed - (margins[j][1][a][1] if j < 2 else 0)

    def second(j: int, a: int, speed: Real, other: int, b: int, other_speed: Real) -> Array:
        term = bends[j][other] * speed * other_speed
        if j == other < 2:
            term += slopes[j] * margins[j][2][a][b][0] - margins[j][2][a][b][1]
        return term

    def added(terms: Array) -> Array:
        return jnp.sum(rows.weight * terms)

    indices = range(len(routes))
    upper = {(p, q): added(second(*routes[p], *routes[q])) for p in indices for q in indices[p:]}
    hessian = jnp.array([[upper[min(p, q), max(p, q)] for q in indices] for p in indices])
    return (
        added(value - x_stretch - y_stretch),
        jnp.array([added(first(*r)) for r in routes]),
        hessian,
    )
