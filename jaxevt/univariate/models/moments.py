"""Estimators that match moments: probability-weighted ones for both laws, plain ones for the GPD.

Each is a map from a few moments to the parameters. Its covariance is that map's Jacobian
around the large-sample covariance of the moments under the fitted law (Hosking, Wallis and
Wood 1985; Hosking and Wallis 1987).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.numerics.special import gamma_excess, gauss_legendre, shape_exp
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array

_LOG2, _LOG3 = math.log(2), math.log(3)


class Matching(NamedTuple):
    """A method of moments.

    Attributes:
        moments: From ordered values (NaN last) and their number to the sample moments.
        solve: From moments and a fixed shape, or None, to (loc, scale, shape).
        covariance: From scale and shape to n times the covariance of the moments.
        regular_below: The shape from which that covariance is infinite.
    """

    moments: Callable[[Array, Array], Array]
    solve: Callable[[Array, Array | None], Array]
    covariance: Callable[[Array, Array], Array]
    regular_below: float

    def __call__(self, ordered: Array, n: Array, shape: Array | None) -> tuple[Array, Array, Array]:
        """The parameters, their covariance, and whether that is valid."""
        moments = self.moments(ordered, n)
        params, jacobian = self.solve(moments, shape), jax.jacfwd(self.solve)(moments, shape)
        regular = params[2] < self.regular_below
        covariance = self.covariance(params[1], jnp.where(regular, params[2], 0))
        return params, transform_cov(jacobian, covariance) / n, regular


def _weighted_moments(ordered: Array, n: Array) -> Array:
    """Unbiased estimates of E[X F(X)^r] for r = 0, 1, 2."""
    below, x = jnp.arange(ordered.size, dtype=ordered.dtype), jnp.nan_to_num(ordered)
    first = below / (n - 1)
    second = first * (below - 1) / jnp.maximum(n - 2, 1)
    return jnp.stack([jnp.sum(x), jnp.sum(first * x), jnp.sum(second * x)]) / n


def _solve_gev(moments: Array, shape: Array | None) -> Array:
    mean, spread = moments[0], 2 * moments[1] - moments[0]
    if shape is None:
        ratio = (3 * moments[2] - mean) / spread

        def mismatch(shape: Array) -> Array:
            return jnp.log((shape_exp(_LOG3, shape) / shape_exp(_LOG2, shape) - 1) / (ratio - 1))

        start = jnp.zeros_like(ratio)
        shape = increasing_root(mismatch, start - 40, start + 1, start, steps=40)
        # At L-skewness -1 or 1, when all values but one are tied, there is no solution.
        margin = 1e3 * jnp.finfo(ratio.dtype).eps
        shape = jnp.where((ratio > 1 + margin) & (ratio < 2 - margin), shape, jnp.nan)
    excess = gamma_excess(shape)
    scale = spread / ((1 + shape * excess) * shape_exp(_LOG2, shape))
    return jnp.stack([mean - scale * excess, jnp.where(shape < 1, scale, jnp.nan), shape])


def _gev_covariance(scale: Array, shape: Array) -> Array:
    """The double integral for L-statistics, with one integration done and t = node^4."""
    nodes, weights = gauss_legendre(16, shape.dtype)
    order = jnp.arange(3, dtype=shape.dtype)
    t = nodes**4
    base = order[:, None, None] + 1 + order[:, None] * t
    difference = base ** (2 * shape) * shape_exp(jnp.log1p(t / base), 2 * shape)
    half = jnp.sum(4 * weights / nodes * t**-shape * difference, axis=-1)
    return scale**2 * jnp.exp(gammaln(1 - 2 * shape)) * (half + half.T)


def _gpd_params(mean: Array, shape: Array) -> Array:
    return jnp.stack([jnp.zeros_like(mean), mean * (1 - shape), shape])


def _survival_weighted_moments(ordered: Array, n: Array) -> Array:
    mean, first, _ = _weighted_moments(ordered, n)
    return jnp.stack([mean, mean - first])


def _solve_gpd_pwm(moments: Array, shape: Array | None) -> Array:
    mean, first = moments
    return _gpd_params(mean, 2 - mean / (mean - 2 * first) if shape is None else shape)


def _gpd_pwm_covariance(scale: Array, shape: Array) -> Array:
    term = jnp.arange(1, 3, dtype=shape.dtype) - shape
    return scale**2 / (term * term[:, None] * (term + term[:, None] - 1))


def _mean_and_variance(ordered: Array, n: Array) -> Array:
    mean = jnp.nansum(ordered) / n
    deviations = jnp.where(jnp.isnan(ordered), 0, ordered - mean)
    return jnp.stack([mean, jnp.sum(deviations**2) / (n - 1)])


def _solve_gpd_moments(moments: Array, shape: Array | None) -> Array:
    mean, variance = moments
    return _gpd_params(mean, (1 - mean**2 / variance) / 2 if shape is None else shape)


def _gpd_moment_covariance(scale: Array, shape: Array) -> Array:
    order = jnp.arange(1, 5, dtype=shape.dtype)
    m1, m2, m3, m4 = jnp.cumprod(order * scale / (1 - order * shape))
    variance, third = m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    return jnp.array([[variance, third], [third, fourth - variance**2]])


GEV_PWM = Matching(_weighted_moments, _solve_gev, _gev_covariance, 0.5)
GPD_PWM = Matching(_survival_weighted_moments, _solve_gpd_pwm, _gpd_pwm_covariance, 0.5)
GPD_MOMENTS = Matching(_mean_and_variance, _solve_gpd_moments, _gpd_moment_covariance, 0.25)
