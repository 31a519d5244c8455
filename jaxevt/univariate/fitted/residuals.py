"""Moves one series between its own scale and the standard scale of its fitted model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.special import log1mexp
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import Distribution, guarded, open_uniform
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Bounds, Series


class Standardiser(NamedTuple):
    """The fitted law of each upper-tail observation. The standard scale is Gumbel, or exponential.

    Attributes:
        x: The observations that the model describes; NaN for the rest.
        bounds: Theirs, if some are not exact.
        law: Of an observation, or of an exceedance.
        whole: The model's own law.
    """

    x: Array
    bounds: Bounds | None
    law: Distribution
    whole: Distribution
    has_threshold: bool

    def variate(self, x: Array) -> Array:
        """Infinite outside the fitted support."""
        if self.has_threshold:
            return -guarded(self.law, "logsf", x)
        log_cdf = guarded(self.law, "logcdf", x)
        inside = jnp.isfinite(log_cdf) & (log_cdf < 0)
        edge = jnp.where(log_cdf == 0, jnp.inf, jax.lax.stop_gradient(log_cdf))
        return jnp.where(inside, -jnp.log(-jnp.where(inside, log_cdf, -1)), edge)

    def residuals(self, key: Array) -> Array:
        """The variate of each value; if it is not exact, of a draw from the law in its interval."""
        exact = self.variate(self.x)
        if self.bounds is None:
            return exact
        place = running_sum((~jnp.isnan(self.x)).astype(jnp.int32)) - 1
        share = open_uniform(key, exact.shape, exact.dtype)[place]
        ends = guarded(
            self.law, "logsf" if self.has_threshold else "logcdf", jnp.stack(self.bounds)
        )
        between = -jnp.logaddexp(ends[0] + jnp.log(share), ends[1] + jnp.log1p(-share))
        between = between if self.has_threshold else -jnp.log(between)
        return jnp.where((self.bounds[0] < self.bounds[1]) & ~jnp.isnan(self.x), between, exact)


def standardiser(model: Model, fit: Fitted, series: Series) -> Standardiser:
    """Of the r largest, it describes the maxima."""
    family = model._family
    series = family.described(family.complete(series))
    whole = fit._upper_tail_law(model, series)
    law, x = family.law_of_values(whole, series.threshold), series.x
    if model.has_threshold:
        x = jnp.where(x > series.threshold, x, jnp.nan)
    x = jnp.where(law._valid(), x, jnp.nan)
    return Standardiser(x, series.intervals(), law, whole, model.has_threshold)


def standard_log_probabilities(model: Model, y: Array) -> tuple[Array, Array]:
    """The logs of the standard law's cdf and sf."""
    if model.has_threshold:
        return log1mexp(y), -y
    return -jnp.exp(-y), log1mexp(jnp.exp(-y))


def standard_quantile(model: Model, p: Array) -> Array:
    return -jnp.log1p(-p) if model.has_threshold else -jnp.log(-jnp.log(p))
