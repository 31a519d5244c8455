"""Return levels as Datasets, from a fit that may have been read back from a file."""

from functools import partial
from typing import cast

import jax
import numpy as np

from jaxevt import distributions
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.columns import Dataset
from jaxevt._core.migrations import upgraded_dataset
from jaxevt._core.pytree import Array, Data, Options, PyTree
from jaxevt.distributions import Distribution
from jaxevt.univariate.fitted.base import as_periods, check_period
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.questions import Clustering
from jaxevt.univariate.models import families
from jaxevt.univariate.models.model import Model, model_of
from jaxevt.xarray.apply import Variables, apply_to_cells, xr
from jaxevt.xarray.request import LEVELS, levels_of

COV_DIMS = ["parameter", "other_parameter"]


def return_level(
    fit: Dataset,
    period: Data,
    *,
    level: float | None = 0.95,
    family: type[Distribution] | None = None,
    interval: str | None = None,
) -> Dataset:
    """Gives maps of return levels from a fit's Dataset, without fitting again.

    A return level is the value that is passed once in a period, on average, as in
    `Fit.return_level`. The Dataset may have been read back from a file. It has no data, so the
    intervals come from the confidence ellipsoid of the parameters, as `Estimate.interval` explains.
    For profile intervals, pass `period` when fitting.

    Args:
        fit: A Dataset from `jaxevt.xarray.fit_gev`, `jaxevt.xarray.fit_gpd` or
            `jaxevt.xarray.fit_distribution`. With covariates, it must have been fitted with `at`.
        period: Return periods, in the fit's ``period_unit``: one number or a list.
        level: The confidence level. None leaves the bounds out.
        family: The class of a law of your own, of which a Dataset stores only the name.
        interval: By default "ellipsoid". Or "wald", to compare with.

    Returns:
        A Dataset over the cells, with these variables. A list of periods adds that dimension.

        - ``return_level``, in the data's units.
        - ``return_level_se``, its standard error.
        - ``return_level_lower`` and ``return_level_upper``, the bounds of its interval.
        - ``status``, the `Status` code of the fit.

    Example:
        >>> import xarray as xr
        >>> values = np.asarray(evt.GEV(30, 2, 0.1).sample(0, (2, 60)))
        >>> maxima = xr.DataArray(values, dims=("site", "year"))
        >>> fit = evt.xarray.fit_gev(maxima, dim="year")
        >>> levels = evt.xarray.return_level(fit, [10, 100])
        >>> print(levels["return_level"].sel(period=10).values.round())
        [36. 35.]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    if not isinstance(fit, xr.Dataset) or "family" not in fit.attrs:
        raise TypeError("fit must be a Dataset from jaxevt.xarray.fit_gev or fit_gpd, or the like")
    if fit.attrs.get("needs_at"):
        raise ValueError("the fit has covariates: pass their values as at= when fitting")
    check_bounds(level, interval, [])
    interval = interval or "ellipsoid"
    kind = _stored_family(fit.attrs, family)
    fit, periods = upgraded_dataset(fit).drop_vars("period", errors="ignore"), as_periods(period)
    check_period(periods, kind.has_rate, kind.has_rate)
    names = ["status", "n", "loglik", *kind.names, *("rate", "n_total", "per_year") * kind.has_rate]
    if fit.attrs.get("clustered") and level is not None and interval != "wald":
        raise ValueError(
            "with clusters, no interval holds from the estimates alone: pass period= when fitting, "
            "or level=None for the levels and their errors"
        )
    inputs = [(fit["cov"], COV_DIMS), *((fit[name], []) for name in names)]
    inputs += [(fit["rate_cov"], ["other_estimate"])] if "rate_cov" in fit else []
    dtype = jax.dtypes.canonicalize_dtype(fit["cov"].dtype)
    outputs: Variables = dict.fromkeys(LEVELS[: 2 if level is None else 4], (["period"], dtype))
    model = model_of(kind, tail=fit.attrs["tail"])
    function = partial(_stored_levels, model, names, periods, level, interval)
    result = apply_to_cells(function, inputs, outputs, {"period": periods.size})
    result = with_periods(result, period, level, interval, fit.attrs["period_unit"])
    result = result.assign(status=fit["status"])
    return with_units(result, fit.attrs.get("data_units", fit[kind.names[0]].attrs.get("units")))


def _stored_family(attrs: Options, given: type[Distribution] | None) -> families.Family:
    name, mirrored = attrs["family"], bool(attrs.get("mirrored"))
    if given is not None and not (isinstance(given, type) and families.of_law(given).name == name):
        raise ValueError(f"the fit is of {name}, but family is {given!r}")
    if given is None and attrs.get("own_family"):
        raise ValueError(f"the fit is of a law of your own: pass family={name}")
    return families.find(name, given or getattr(distributions, name, None), mirrored)


def _stored_levels(
    model: Model,
    names: list[str],
    periods: np.ndarray,
    level: float | None,
    method: str,
    cov: np.ndarray,
    *values: np.ndarray,
) -> list[Array]:
    given: PyTree = dict(zip(names, np.broadcast_arrays(*values[: len(names)]), strict=True))
    params = model._family.params(as_float(given.pop(name), "fit") for name in model._family.names)
    given["status"], clustering = given["status"].astype(np.int8), None
    if len(values) > len(names):
        clustering = Clustering(None, given["n"], cast(Array, values[-1][..., None, :]))
    absent = dict.fromkeys(["se", "aic", "threshold", "rate", "n_total", "per_year", "_regression"])
    fit = Fit(
        params,
        cov=cast(Array, cov),
        slopes={},
        model=model,
        _clustering=clustering,
        **absent | given,
    )
    return list(levels_of(fit.return_level(periods), level, method).values())


def check_bounds(level: float | None, interval: str | None, others: list[str]) -> None:
    check_choice("interval", interval, [None, *others, "ellipsoid", "wald"])
    if level is not None:
        check_level(level)
    elif interval is not None:
        raise ValueError(f"interval={interval!r} is for bounds, but level is None")


def with_periods(
    result: Dataset, period: Data, level: float | None, interval: str, unit: str
) -> Dataset:
    for name in LEVELS[2:] if level is not None else ():
        result[name].attrs |= {"confidence_level": level, "interval": interval}
    # Not as `units`, which makes readers take a number of years for a duration.
    period = np.asarray(period)
    labels = ("period", np.atleast_1d(period), {"long_name": f"return period in {unit}"})
    result = result.assign_coords(period=labels).assign_attrs(period_unit=unit)
    return result if np.ndim(period) else result.squeeze("period")


def with_units(result: PyTree, units: str | None, *others: str) -> Dataset:
    for name in {*LEVELS, *others} & set(result) if units is not None else ():
        result[name].attrs["units"] = units
    return result
