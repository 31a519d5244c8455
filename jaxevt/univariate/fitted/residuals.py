"""Moves one series between its own scale and the standard scale of its fitted model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.special import log1mexp, shape_exp, shape_log
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import open_uniform
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.samples import Series


class Standardiser(NamedTuple):
    """The fitted law of each upturned observation: Gumbel in y for maxima, else exponential.

    Attributes:
        x: The observations that the model describes; NaN for the rest.
    """

    x: Array
    loc: Array
    scale: Array
    shape: Array

    def residuals(self) -> Array:
        """y of each observation; infinite for one outside the fitted support."""
        z = jnp.where(jnp.isnan(self.x), 0, self.x - self.loc) / self.scale
        inside = 1 + self.shape * z > 0
        y = jnp.where(
            inside,
            shape_log(jnp.where(inside, z, 0), self.shape),
            jnp.where(z > 0, jnp.inf, -jnp.inf),
        )
        return jnp.where(jnp.isnan(self.x), jnp.nan, y)

    def level(self, y: Array) -> Array:
        return self.loc + self.scale * shape_exp(y, self.shape)


def standardiser(model: Model, fit: Fit, series: Series) -> Standardiser:
    """Of the r largest, it describes the maxima."""
    loc, scale, shape = fit._as_regression().params(series.covariates)
    loc, x = model.sign * loc, series.x[:, 0] if model.family == "r_largest" else series.x
    if model.has_threshold:
        loc, scale = series.threshold, scale + shape * (series.threshold - loc)
        x = jnp.where(x > series.threshold, x, jnp.nan)
    return Standardiser(jnp.where(jnp.isnan(loc + scale + shape), jnp.nan, x), loc, scale, shape)


def standard_log_probabilities(model: Model, y: Array) -> tuple[Array, Array]:
    """The logs of the standard law's cdf and sf."""
    if model.has_threshold:
        return log1mexp(y), -y
    return -jnp.exp(-y), log1mexp(jnp.exp(-y))


def standard_quantile(model: Model, p: Array) -> Array:
    return -jnp.log1p(-p) if model.has_threshold else -jnp.log(-jnp.log(p))


def redraw(model: Model, fit: Fit, series: Series, key: Array) -> Array:
    """The upturned series with each value that the model describes drawn afresh from it."""
    law = standardiser(model, fit, series)
    described = ~jnp.isnan(law.x)
    # Draws are dealt in order to the values described, so padding and narrowing change nothing.
    uniform = open_uniform(key, series.x.shape, series.x.dtype)
    uniform = uniform[running_sum(described.astype(jnp.int32)) - 1]
    if model.family != "r_largest":
        return jnp.where(described, law.level(standard_quantile(model, uniform)), series.x)
    arrivals = jnp.cumsum(-jnp.log(uniform), axis=-1)
    draws = jax.vmap(law.level, 1, 1)(-jnp.log(arrivals))
    return jnp.where(jnp.isnan(series.x), jnp.nan, draws)
