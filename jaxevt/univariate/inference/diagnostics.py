"""The coordinates of diagnostic plots."""

from typing import Any

import jax.numpy as jnp

from jaxevt._core.batching.axes import per_series
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import argsort, ascending
from jaxevt._core.pytree import Array, Data, pytree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import frozen_unless, nan_unless, usable
from jaxevt.distributions.base import guarded
from jaxevt.univariate.estimation.again import read_fitted
from jaxevt.univariate.estimation.batches import map_model
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.residuals import (
    Standardiser,
    standard_log_probabilities,
    standard_quantile,
    standardiser,
)
from jaxevt.univariate.inference.turnbull import shares_up_to
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


@pytree
class Diagnostics:
    """The fitted values from least to most extreme, (..., n), filled up with NaN.

    With covariates or a `Varying` threshold, the values share no distribution, so `observed` and
    `model_quantile` are on the standard scale: Gumbel for maxima, exponential for exceedances.

    Attributes:
        observed: The maxima or exceedances.
        model_quantile: Their fitted counterparts; against `observed`, the QQ plot.
        probability: The plotting positions i / (m + 1) of the m values.
        model_probability: The fitted chance of a less extreme value; against `probability`,
            the PP plot.
        reduced_variate: The standard quantile at `probability`; against `observed`, the Gumbel
            (or exponential) plot, which is straight for shape 0.
        return_period: The empirical return period, in the units of `Fit.return_level`.
    """

    observed: Array
    model_quantile: Array
    probability: Array
    model_probability: Array
    reduced_variate: Array
    return_period: Array


@labelled(data="x")
def diagnostics(
    fit: Fit | ModelFit, x: Data | Censored, *, covariates: Any = None, axis: int | None = None
) -> Diagnostics:
    """PP, QQ, Gumbel-plot and return-period coordinates, from a fit and its data.

    For an r-largest fit they are those of the block maxima. Of `Censored` data they show the exact
    values and the middles of narrow intervals, at positions that allow for all (Turnbull 1976).

    Example:
        >>> x = evt.GEV(0, 1, 0.1).sample(0, (99,))
        >>> print(f"{evt.diagnostics(evt.fit_gev(x), x).return_period[-1]:.0f}")
        100
    """
    series = read_fitted(fit, x, covariates, axis)
    arguments = {"fit": per_series(fit._bare(), fit.status.ndim)}
    return map_model(
        _diagnostics, fit.model, series, arguments, whole_series=True, keeps_length=True
    )


def _diagnostics(series: Series, fit: Any, model: Model, width: None) -> Diagnostics:
    ok, family = usable(fit.status), model._kind
    fit, series = frozen_unless(ok, (fit, series))
    fitted = standardiser(model, fit, series)
    x, y, rate = fitted.x, fitted.variate(fitted.x), getattr(fit, "rate", 1)
    if model.censored:
        p, rate = _censored_positions(model, fitted, family.described(family.complete(series)))
        order = argsort(jnp.where(jnp.isnan(p), jnp.nan, y))
        x, y, p, shown = x[order], y[order], p[order], ~jnp.isnan(p[order])
    else:
        x, y, m = ascending(x), ascending(y), count(~jnp.isnan(x))
        p, shown = jnp.arange(1, y.size + 1, dtype=y.dtype) / (m + 1), jnp.arange(y.size) < m
    y, p = jnp.where(shown, y, 1), jnp.where(shown, p, 0.5)
    reduced = standard_quantile(model, p)
    observed, quantile = y, reduced
    if not fitted.law.batch_shape:
        observed, quantile = model.sign * x, model.sign * guarded(fitted.law, "ppf", p)
    period = 1 / (1 - p)
    if model.has_threshold:
        period = family.period(period / (rate * (1 if fit.per_year is None else fit.per_year)))
    chance = jnp.exp(standard_log_probabilities(model, y)[0])
    return nan_unless(ok & shown, Diagnostics(observed, quantile, p, chance, reduced, period))


def _censored_positions(model: Model, fitted: Standardiser, series: Series) -> tuple[Array, Array]:
    """The plotting positions, NaN for what is not shown; and the share that exceeds a threshold."""
    values = jnp.stack([series.x, *series.bounds])
    y, low, high = variates = jnp.where(jnp.isnan(series.x), jnp.nan, fitted.variate(values))
    if model.has_threshold:
        calm = (values <= series.threshold).at[1].set(series.x <= series.threshold)
        y, low, high = jnp.where(calm & ~jnp.isnan(series.x), -1, variates)
    shares = shares_up_to(y, low, high)
    rate = 1 - jnp.max(jnp.where(y == -1, shares, 0)) * model.has_threshold
    size = rate * count(~jnp.isnan(y)).astype(y.dtype)
    below, up_to = jnp.exp(standard_log_probabilities(model, variates[1:])[0])
    is_narrow = jnp.isfinite(values[2] - values[1]) & (up_to - below < 0.5) & ~jnp.isnan(fitted.x)
    # A bound that the law all but never passes, such as 0 for a flow, is an open side.
    is_narrow &= (
        (up_to - below < 0.05)
        | (jnp.minimum(below, 1 - up_to) > 1e-3 * (up_to - below))
        | model.has_threshold
    )
    p = jnp.maximum((shares - 1 + rate) / rate * size, 0.5) / (size + 1)
    return jnp.where(is_narrow, p, jnp.nan), rate
