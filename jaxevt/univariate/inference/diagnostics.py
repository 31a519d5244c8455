"""The coordinates of diagnostic plots."""

from collections.abc import Mapping

import jax.numpy as jnp

from jaxevt._core.batching.axes import per_series
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import ascending
from jaxevt._core.pytree import Array, Data, pytree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import frozen_unless, nan_unless, usable
from jaxevt.univariate.estimation.arguments import read_fitted
from jaxevt.univariate.estimation.batches import map_model
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.residuals import (
    standard_log_probabilities,
    standard_quantile,
    standardiser,
)
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.samples import Series


@pytree
class Diagnostics:
    """The fitted values from least to most extreme, (..., n), filled up with NaN.

    With covariates, the values share no distribution, so `observed` and `model_quantile` are
    on the standard scale: Gumbel for maxima, exponential for exceedances.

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
    fit: Fit, x: Data, *, covariates: Mapping[str, Data] | None = None, axis: int | None = None
) -> Diagnostics:
    """PP, QQ, Gumbel-plot and return-period coordinates, from a fit and its data.

    For an r-largest fit they are those of the block maxima.

    Example:
        >>> x = evt.GEV(0, 1, 0.1).sample(0, (99,))
        >>> print(f"{evt.diagnostics(evt.fit_gev(x), x).return_period[-1]:.0f}")
        100
    """
    series = read_fitted(fit, x, covariates, axis)
    arguments = {"fit": per_series(fit._with_model(None), fit.status.ndim)}
    return map_model(
        _diagnostics, fit.model, series, arguments, whole_series=True, keeps_length=True
    )


def _diagnostics(series: Series, fit: Fit, model: Model, width: None) -> Diagnostics:
    ok = usable(fit.status)
    law = standardiser(model, *frozen_unless(ok, (fit, series)))
    y, m = ascending(law.residuals()), count(~jnp.isnan(law.x))
    shown = jnp.arange(y.size) < m
    y, p = (
        jnp.where(shown, y, 1),
        jnp.where(shown, jnp.arange(1, y.size + 1, dtype=y.dtype) / (m + 1), 0.5),
    )
    reduced = standard_quantile(model, p)
    observed, quantile = y, reduced
    if not series.covariates:
        observed, quantile = model.sign * ascending(law.x), model.sign * law.level(reduced)
    period = 1 / (1 - p)
    if model.has_threshold:
        period /= fit.rate * (1 if fit.per_year is None else fit.per_year)
    if model.family == "point_process":  # its periods are those of the yearly maximum
        period = -1 / jnp.expm1(-1 / period)
    fitted = jnp.exp(standard_log_probabilities(model, y)[0])
    return nan_unless(ok & shown, Diagnostics(observed, quantile, p, fitted, reduced, period))
