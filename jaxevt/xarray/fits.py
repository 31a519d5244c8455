"""Fits and return levels as Datasets."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.status import Status, reported
from jaxevt.dated.coverage import read_rules
from jaxevt.dated.extraction import check_options
from jaxevt.univariate.fitted.fit import check_period
from jaxevt.univariate.fitted.levels import Tail
from jaxevt.univariate.fitted.levels import return_level as level_of_tail
from jaxevt.univariate.models.covariates import as_mapping
from jaxevt.univariate.models.model import NAMES, Params
from jaxevt.xarray.apply import apply_to_cells, check_dimension, xr
from jaxevt.xarray.coordinates import (
    design_of,
    has_usable_dates,
    in_time_order,
    over_cells,
    point_of,
    tied_to_rows,
)
from jaxevt.xarray.request import LEVELS, Dating, KeptPenalty, Request

_IN_DATA_UNITS = {"loc", "loc_se", "scale", "scale_se", *LEVELS}
_COV_DIMS = ["parameter", "other_parameter"]


def fit_gev(
    data: Any,
    *,
    dim: str,
    period: Any = None,
    level: float = 0.95,
    interval: str = "wald",
    covariates: Mapping[str, Any] | None = None,
    at: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Fits the GEV along `dim` in each cell. A cell that is all NaN costs almost nothing.

    Args:
        data: A DataArray of block maxima.
        dim: The dimension of the observations.
        period: Return periods, whose levels and intervals the result then holds too.
        level: The confidence level of those intervals.
        interval: "wald" or "profile".
        covariates: By parameter name, a DataArray or pandas object, the name of a coordinate, or
            a list of such. Each is matched to the data by its labels, which may be coarser.
        at: By parameter name, one value for each covariate, in a list or by their names. A value
            may be a DataArray over the cells. The parameters and levels are those there. Without
            it they are at zero, and there are no levels.
        options: For `jaxevt.fit_gev`. A `fixed` value may be a DataArray over the cells.

    Returns:
        A Dataset of `loc`, `scale`, `shape`, their `_se`, `cov`, `loglik`, `aic`, `n` and a
        `status` with CF flag attributes; any slopes, such as `loc_slopes`; and `return_level`
        with its `_se`, `_lower` and `_upper`. The attribute `period_unit` says what periods count.
    """
    check_dimension(data, dim)
    unit = block_unit(data.indexes.get(dim))
    return _fit("gev", data, dim, unit, {}, None, period, level, interval, covariates, at, options)


def fit_gpd(
    data: Any,
    threshold: Any = None,
    *,
    dim: str = "time",
    per_year: Any = None,
    separation: Any = None,
    max_gap: Any = None,
    absent: str | None = None,
    period: Any = None,
    level: float = 0.95,
    interval: str = "wald",
    covariates: Mapping[str, Any] | None = None,
    at: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Fits the GPD along `dim` in each cell, with the arguments and result of `fit_gev`.

    `threshold` is a number or a DataArray over the cells; `k`, one number, may replace it.
    If `dim` carries dates, return periods count the years that each cell was observed, and
    `separation`, `max_gap`, `absent` and `per_year` are as for `jaxevt.dated.fit_gpd`. The result
    also has `rate`, `n_total`, `per_year` and `years_observed`; `loc` is the threshold.
    """
    check_dimension(data, dim)
    rules = read_rules(max_gap, absent, options.get("tail", "upper"))
    check_options(threshold, separation, per_year, rules)
    dating, asks_for_dates = None, separation is not None or any(rules)
    if asks_for_dates or has_usable_dates(data, dim, per_year):
        covariates = tied_to_rows(covariates, data, dim)
        data, timeline = in_time_order(data, dim)
        dating = Dating(timeline, separation, rules)
    unit = "observations" if dating is None and per_year is None else "years"
    given = {"threshold": threshold, "per_year": 1.0 if unit == "observations" else per_year}
    by_cell = {name: value for name, value in given.items() if value is not None}
    return _fit(
        "gpd", data, dim, unit, by_cell, dating, period, level, interval, covariates, at, options
    )


def return_level(fit: Any, period: Any, *, level: float = 0.95) -> Any:
    """Return levels with Wald intervals, from a fit's Dataset, even one read back from a file."""
    if not isinstance(fit, xr.Dataset) or "family" not in fit.attrs:
        raise TypeError("fit must be a Dataset from jaxevt.xarray.fit_gev or fit_gpd")
    if fit.attrs.get("needs_at"):
        raise ValueError("the fit has covariates: pass their values as at= when fitting")
    check_level(level)
    fit = fit.drop_vars("period", errors="ignore")
    periods, is_gpd = _as_periods(period), fit.attrs["family"] == "gpd"
    check_period(periods, fit.attrs["family"], is_gpd)
    names = [*NAMES, "status", *(("rate", "n_total", "per_year") if is_gpd else ())]
    inputs = [(fit["cov"], _COV_DIMS), *((fit[name], []) for name in names)]
    dtype = jax.dtypes.canonicalize_dtype(fit["loc"].dtype)
    function = partial(_stored_levels, periods=periods, level=level, tail=fit.attrs["tail"])
    result = apply_to_cells(
        function, inputs, dict.fromkeys(LEVELS, (["period"], dtype)), {"period": periods.size}
    )
    result = _with_periods(result, period, level, "wald", _period_unit(fit))
    result = result.assign(status=fit["status"])
    return _with_units(result, fit["loc"].attrs.get("units"))


def _stored_levels(
    cov: Any,
    loc: Any,
    scale: Any,
    shape: Any,
    status: Any,
    *over: Any,
    periods: Any,
    level: float,
    tail: str,
) -> list[Any]:
    params = Params(*(as_float(values, "fit") for values in (loc, scale, shape)))
    stored = Tail(1 if tail == "upper" else -1, params, cov, status.astype(np.int8), *over)
    levels = stored.ask(level_of_tail, "return_level", period=periods)
    return [levels.value, levels.se, *levels.interval(level)]


def _as_periods(period: Any) -> np.ndarray:
    periods = np.atleast_1d(np.asarray(as_float(period, "period")))
    if periods.ndim > 1:
        raise ValueError(f"period has shape {periods.shape}: pass one number or a list")
    return periods


def _fit(
    family: str,
    data: Any,
    dim: str,
    unit: str,
    by_cell: dict[str, Any],
    dating: Dating | None,
    period: Any,
    level: float,
    interval: str,
    covariates: Any,
    at: Any,
    options: dict[str, Any],
) -> Any:
    check_choice("interval", interval, ["wald", "profile"])
    check_level(level)
    covariates = as_mapping("covariates", covariates, '{"loc": "year"}')
    designs = {name: design_of(data, dim, name, values) for name, values in covariates.items()}
    if designs and period is not None and at is None:
        raise ValueError("return levels depend on the covariates: pass their values as at=")
    dtype = as_float(np.zeros(0, data.dtype), "data").dtype
    sizes = dict.fromkeys(_COV_DIMS, 3)
    scalars = [*NAMES, *(f"{name}_se" for name in NAMES), "loglik", "aic"]
    outputs: dict[str, Any] = dict.fromkeys(scalars, ([], dtype)) | {"cov": (_COV_DIMS, dtype)}
    outputs |= {"n": ([], np.int32), "status": ([], np.int8)}
    if family == "gpd":
        outputs |= {"rate": ([], dtype), "n_total": ([], np.int32), "per_year": ([], dtype)}
    if unit == "years":
        outputs |= {"years_observed": ([], dtype)}
    for name, design in designs.items():
        sizes[f"{name}_covariate"] = design.sizes[f"{name}_covariate"]
        outputs |= dict.fromkeys(
            [f"{name}_slopes", f"{name}_slopes_se"], ([f"{name}_covariate"], dtype)
        )
    periods = None if period is None else _as_periods(period)
    if periods is not None:
        check_period(periods, family, family == "gpd")
        sizes["period"] = periods.size
        outputs |= dict.fromkeys(LEVELS, (["period"], dtype))
    fixed = as_mapping("fixed", options.pop("fixed", None), '{"shape": 0}')
    by_cell = {name: over_cells(name, value, data, dim) for name, value in by_cell.items()}
    by_cell |= {name: over_cells(f"fixed[{name!r}]", v, data, dim) for name, v in fixed.items()}
    if at is not None:
        at = as_mapping("at", at, '{"loc": 2050}')
        if set(at) != set(designs):
            raise ValueError(f"at must have a value for each of covariates=, here {list(designs)}")
        # Measured from its point, a covariate is zero there, in whichever cell.
        designs = {name: d - point_of(name, at[name], d, data, dim) for name, d in designs.items()}

    shapes = {name: (tuple(sizes[d] for d in dims), kind) for name, (dims, kind) in outputs.items()}
    inputs = [(data, [dim]), *((values, []) for values in by_cell.values())]
    inputs += [(design, [dim, f"{name}_covariate"]) for name, design in designs.items()]
    if callable(options.get("penalty")) and any(array.chunks for array, _ in inputs):
        options["penalty"] = KeptPenalty(options["penalty"])
    request = Request(
        family, tuple(by_cell), tuple(designs), shapes, dating, periods, level, interval, options
    )
    result = apply_to_cells(request, inputs, outputs, sizes)
    result = result.assign_coords({dim: list(NAMES) for dim in _COV_DIMS})
    result.attrs = {
        "family": family,
        "method": options.get("method", "mle").replace("lmoments", "pwm"),
        "tail": options.get("tail", "upper"),
        "needs_at": int(bool(designs) and at is None),
        "period_unit": unit,
    }
    result["status"].attrs = {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(code.name for code in Status),
    }
    if result["status"].chunks is None:
        status = result["status"].values[
            data.notnull().any(dim).broadcast_like(result["status"]).values
        ]
        reported(f"fit_{family}", Estimate(status, status, status))
    result = result if period is None else _with_periods(result, period, level, interval, unit)
    return _with_units(result, data.attrs.get("units"))


def _period_unit(fit: Any) -> str:
    if "period_unit" in fit.attrs:
        return str(fit.attrs["period_unit"])
    # The first release did not store it, and gave a GPD without dates one observation a year.
    if fit.attrs["family"] != "gpd":
        return "blocks"
    return "observations" if float(fit["per_year"].max()) == 1 else "years"


def _with_periods(result: Any, period: Any, level: float, interval: str, unit: str) -> Any:
    for name in LEVELS[2:]:
        result[name].attrs |= {"confidence_level": level, "interval": interval}
    # Not as `units`, which makes readers take a number of years for a duration.
    labels = ("period", np.atleast_1d(period), {"long_name": f"return period in {unit}"})
    result = result.assign_coords(period=labels).assign_attrs(period_unit=unit)
    return result if np.ndim(period) else result.squeeze("period")


def _with_units(result: Any, units: str | None) -> Any:
    for name in _IN_DATA_UNITS & set(result) if units is not None else ():
        result[name].attrs["units"] = units
    return result
