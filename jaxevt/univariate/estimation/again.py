"""Reads the data of a fit again, for whatever checks or resamples it."""

from typing import Any

import jax
import numpy as np

from jaxevt._core.batching.mapping import reader_of
from jaxevt._core.inputs.arrays import upturned
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.matching import read_layout
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import is_readable
from jaxevt.univariate.estimation.arguments import read_observations, read_series
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.models.function import as_arrays
from jaxevt.univariate.models.parameters import as_mapping
from jaxevt.univariate.models.series import Series


def read_fitted(fit: Any, x: Any, covariates: Any, axis: int | None) -> Series:
    """The series that `fit` came from."""
    if not isinstance(fit, (Fit, ModelFit)):
        raise TypeError(f"fit must be a jaxevt Fit or ModelFit, but got {type(fit).__name__}")
    if isinstance(x, Censored) != fit.model.censored:
        kind = "Censored" if fit.model.censored else "not Censored"
        raise ValueError(f"x is not the data of the fit, which was {kind}: pass the same again")
    observed = read_observations(fit.model, x, axis)
    if isinstance(fit, ModelFit):
        series = _of_function(
            fit, observed, as_arrays("covariates", covariates, read_layout(x, axis))
        )
    else:
        series = _of_family(fit, observed, covariates)
    if not jax.tree.leaves(series.covariates):
        _check_same_count(fit, series)
    return series._replace(resolution=fit.resolution)


def _of_function(fit: ModelFit, observed: Series, covariates: Any) -> Series:
    function = fit.model.function
    function.check_like("covariates", covariates)
    if function.of(function.model, covariates, observed.x.shape[-1]) != function:
        raise ValueError("covariates must have the shapes that they had in the fit")
    now = function.for_series(fit._one_params(), covariates, observed.x.shape[-1])[0]
    return observed._replace(covariates=covariates, function=now)


def _of_family(fit: Fit, observed: Series, covariates: Any) -> Series:
    model, family, threshold = fit.model, fit.model._kind, fit.threshold
    given = as_mapping("covariates", covariates, '{"loc": years}', family.names)
    if set(given) != set(fit.slopes):
        raise ValueError(
            f"covariates has {list(given)}, but the fit was made with covariates for "
            f"{list(fit.slopes)}: pass the same covariates= again"
        )
    if isinstance(threshold, Varying):
        threshold, model = threshold.values, model._replace(varying=True)
        if threshold.shape[-1] != observed.x.shape[-1]:
            raise ValueError(f"x is not the data of the fit, which had {threshold.shape[-1]} rows")
    level = upturned(model.tail, threshold) if model.has_threshold else None
    series = read_series(model, observed, covariates=given, threshold=level)
    for name, columns in series.covariates.items():
        if columns.shape[-1] != (size := fit.slopes[name].value.shape[-1]):
            raise ValueError(f"covariates[{name!r}] must have {size} columns, as in the fit")
    values = family.turned({name: getattr(fit.params, name) for name in model.fixed}, model.sign)
    return series._replace(fixed=values, per_year=fit.per_year)


def _check_same_count(fit: Any, series: Series) -> None:
    if not is_readable((fit.n, series.x)):
        return
    xp = reader_of(series.x)
    x = xp.asarray(fit.model._kind.described(series).x)
    used = x == x
    if fit.model.has_threshold:
        level = xp.asarray(series.threshold, x.dtype)
        used = x > (level if fit.model.varying else level[..., None])
    counts = np.asarray(xp.count_nonzero(used, axis=-1))
    if np.shape(counts) == fit.n.shape and np.any(counts != np.asarray(fit.n)):
        raise ValueError(
            "x is not the data of the fit: its number of values or exceedances differs from fit.n. "
            "After dated.fit_gpd with a separation, pass dated.decluster(...) of the record"
        )
