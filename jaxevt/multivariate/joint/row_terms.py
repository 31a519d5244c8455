"""The joint likelihood of rows whose values are exact, or lie below their thresholds."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxevt._core.compilation import modes
from jaxevt._core.numerics.derivatives import by_autodiff, pointwise_derivatives
from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array
from jaxevt.distributions.extreme import log_intensity
from jaxevt.multivariate.joint.dependence_search import member, natural


class Rows(NamedTuple):
    """The rows of a likelihood, in the units of the separate fits.

    Attributes:
        z: (2, m), measured from the location or threshold; NaN where censored.
        weight: How many rows of the data each stands for.
        rate: The chances of exceeding the thresholds; None for maxima.
    """

    z: Array
    weight: Array
    rate: Array | None


def margin_params(theta: Array, rate: Array | None) -> Array:
    """(loc, log scale, shape) of each margin; a GPD's loc stays at its threshold."""
    if rate is None:
        return theta[:6].reshape(2, 3)
    return jnp.pad(theta[:4].reshape(2, 2), ((0, 0), (1, 0)))


def on_copula_scale(y: Array, log_scale: Array, shape: Array, rate: Any) -> tuple[Array, Array]:
    """From a reduced variate, minus the log of the margin's cdf, and the log of that's slope."""
    x, stretch = jnp.exp(-y), log_intensity(y, log_scale, shape)
    if rate is not None:
        x = -jnp.log1p(-rate * x)
        stretch += jnp.log(rate) + x
    return x, jnp.asarray(stretch)


def copula_terms(family: type, seen: Any, x: Array, y: Array, *free: Array) -> Array:
    """Minus the log of the joint cdf, differentiated in each column that is `seen`."""
    value, first, second, both = member(family, natural(family, free))._log_slopes(x, y)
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


def _value(family: type, rows: Rows, theta: Array) -> Array:
    size, seen = 3 if rows.rate is None else 2, ~jnp.isnan(rows.z)
    margins = theta[: 2 * size].reshape(2, size).T[..., None]
    x, stretch = _margin_terms(rows, slice(None), *margins)
    terms = copula_terms(family, seen, *x, *theta[2 * size :]) - jnp.sum(stretch, axis=0)
    return jnp.sum(rows.weight * terms)


def row_derivatives(family: type, theta: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """The negative log-likelihood, its gradient and its Hessian, by the chain rule.

    Each row's terms have only a few inputs, which makes this several times faster than
    differentiating the sum twice, though slower to compile.
    """
    if modes.is_tiny():
        return by_autodiff(partial(_value, family, rows), theta, forward=True)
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

    def first(j: int, a: int, speed: Any) -> Array:
        return slopes[j] * speed - (margins[j][1][a][1] if j < 2 else 0)

    def second(j: int, a: int, speed: Any, other: int, b: int, other_speed: Any) -> Array:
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
