"""Fits and return levels as Datasets."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs import as_float
from jaxevt._core.results import Estimate
from jaxevt._core.status import Status, reported
from jaxevt.univariate import fitting
from jaxevt.univariate.covariates import as_mapping
from jaxevt.univariate.model import NAMES, Params
from jaxevt.univariate.profile import profile_interval
from jaxevt.univariate.result import check_period
from jaxevt.univariate.tail import Tail
from jaxevt.univariate.tail import return_level as level_of_tail
from jaxevt.xarray.apply import apply_to_cells, check_dimension, xr
from jaxevt.xarray.blocks import in_time_order

_LEVELS = ("return_level", "return_level_se", "return_level_lower", "return_level_upper")
_IN_DATA_UNITS = {"loc", "loc_se", "scale", "scale_se", *_LEVELS}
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
        covariates: By parameter name, a DataArray along `dim`, the name of a coordinate, or a
            list of such.
        at: By parameter name, one value for each covariate. The parameters and levels are those
            there. Without it they are at zero, and there are no levels.
        options: For `jaxevt.fit_gev`, the same in all cells.

    Returns:
        A Dataset of `loc`, `scale`, `shape`, their `_se`, `cov`, `loglik`, `aic`, `n` and a
        `status` with CF flag attributes; any slopes, such as `loc_slopes`; and `return_level`
        with its `_se`, `_lower` and `_upper`.
    """
    check_dimension(data, dim)
    return _fit("gev", data, dim, {}, period, level, interval, covariates, at, options)


def fit_gpd(
    data: Any,
    threshold: Any = None,
    *,
    dim: str = "time",
    per_year: Any = None,
    period: Any = None,
    level: float = 0.95,
    interval: str = "wald",
    covariates: Mapping[str, Any] | None = None,
    at: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Fits the GPD along `dim` in each cell, with the arguments and result of `fit_gev`.

    `threshold` is a number or a DataArray over the cells; `k`, one number, may replace it.
    `per_year` comes from the dates of `dim` unless it is given. The result also has `rate`,
    `n_total` and `per_year`; `loc` is the threshold.
    """
    check_dimension(data, dim)
    if hasattr(data.indexes.get(dim), "month"):
        data, timeline = in_time_order(data, dim)
        if per_year is None:
            per_year = timeline.year_seconds / timeline.covered().mean()
    given = {"threshold": threshold, "per_year": 1.0 if per_year is None else per_year}
    by_cell = {
        name: _over_cells(name, value, dim) for name, value in given.items() if value is not None
    }
    return _fit("gpd", data, dim, by_cell, period, level, interval, covariates, at, options)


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
        function, inputs, dict.fromkeys(_LEVELS, (["period"], dtype)), {"period": periods.size}
    )
    result = _with_periods(result, period, level, "wald").assign(status=fit["status"])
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


@dataclasses.dataclass(frozen=True)
class _Request:
    """All that a worker needs besides its arrays."""

    family: str
    by_cell: tuple[str, ...]
    covariates: tuple[str, ...]
    outputs: dict[str, tuple[tuple[int, ...], Any]]
    periods: Any
    level: float
    interval: str
    at: Any
    options: dict[str, Any]

    def __call__(self, x: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
        cores = [1, *[0] * len(self.by_cell), *[2] * len(self.covariates)]
        arrays = list(zip((x, *others), cores, strict=True))
        batch = np.broadcast_shapes(*(a.shape[: a.ndim - core] for a, core in arrays))
        live = np.broadcast_to(~np.isnan(x).all(axis=-1), batch)

        def of_live_cells(array: np.ndarray, core: int) -> np.ndarray:
            own = array.shape[array.ndim - core :]
            if core != 1 and array.size == np.prod(own):
                return array.reshape(own)
            return np.broadcast_to(array, batch + own)[live]

        found = self.fit(*(of_live_cells(*pair) for pair in arrays)) if live.any() else {}
        results = []
        for name, (shape, dtype) in self.outputs.items():
            blank = (
                Status.TOO_FEW if name == "status" else 0 if name in ("n", "n_total") else np.nan
            )
            results.append(np.full(batch + shape, blank, dtype))
            if found:
                results[-1][live] = found[name]
        return results

    def fit(self, x: np.ndarray, *others: np.ndarray) -> dict[str, Any]:
        by_cell = dict(zip(self.by_cell, others, strict=False))
        design = dict(zip(self.covariates, others[len(by_cell) :], strict=True)) or None
        fit = getattr(fitting, f"fit_{self.family}")(
            x, covariates=design, **by_cell, **self.options
        )
        local = fit.at(self.at)
        found = vars(local) | local.params._asdict()
        found |= {f"{name}_se": se for name, se in local.se._asdict().items()}
        for name, slopes in fit.slopes.items():
            found |= {f"{name}_slopes": slopes.value, f"{name}_slopes_se": slopes.se}
        if self.periods is not None:
            levels = local.return_level(self.periods)
            if self.interval == "wald":
                bounds = levels.interval(self.level)
            else:
                settings = {"period": self.periods, "level": self.level, "at": self.at}
                bounds = profile_interval(fit, x, "return_level", covariates=design, **settings)
            found |= dict(zip(_LEVELS, (levels.value, levels.se, *bounds), strict=True))
        return found


def _over_cells(name: str, value: Any, dim: str) -> Any:
    if not isinstance(value, xr.DataArray) and np.ndim(value):
        raise TypeError(f"{name} must be a number or a DataArray, so that its cells are known")
    value = xr.DataArray(value)
    if dim in value.dims:
        raise ValueError(f"{name} varies along {dim!r}: it must be one value for each cell")
    return value.reset_coords(drop=True)


def _as_periods(period: Any) -> np.ndarray:
    periods = np.atleast_1d(np.asarray(as_float(period, "period")))
    if periods.ndim > 1:
        raise ValueError(f"period has shape {periods.shape}: pass one number or a list")
    return periods


def _design(data: Any, dim: str, name: str, covariates: Any) -> Any:
    """One parameter's covariates, stacked along a dimension of their own."""
    columns = [
        data[c] if isinstance(c, str) else c
        for c in (covariates if isinstance(covariates, (list, tuple)) else [covariates])
    ]
    if not all(
        isinstance(c, xr.DataArray) and dim in c.dims and c.dtype.kind in "fiub" for c in columns
    ):
        raise TypeError(
            f"covariates[{name!r}] must be numeric DataArrays along {dim!r}, such as time.dt.year"
        )
    labels = [str(i if column.name is None else column.name) for i, column in enumerate(columns)]
    columns = [column.reset_coords(drop=True).reindex_like(data) for column in columns]
    return xr.concat(xr.broadcast(*columns), f"{name}_covariate").assign_coords(
        {f"{name}_covariate": labels}
    )


def _fit(
    family: str,
    data: Any,
    dim: str,
    by_cell: dict[str, Any],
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
    designs = {name: _design(data, dim, name, values) for name, values in covariates.items()}
    if designs and period is not None and at is None:
        raise ValueError("return levels depend on the covariates: pass their values as at=")
    dtype = as_float(np.zeros(0, data.dtype), "data").dtype
    sizes = dict.fromkeys(_COV_DIMS, 3)
    scalars = [*NAMES, *(f"{name}_se" for name in NAMES), "loglik", "aic"]
    outputs: dict[str, Any] = dict.fromkeys(scalars, ([], dtype)) | {"cov": (_COV_DIMS, dtype)}
    outputs |= {"n": ([], np.int32), "status": ([], np.int8)}
    if family == "gpd":
        outputs |= {"rate": ([], dtype), "n_total": ([], np.int32), "per_year": ([], dtype)}
    for name, design in designs.items():
        sizes[f"{name}_covariate"] = design.sizes[f"{name}_covariate"]
        outputs |= dict.fromkeys(
            [f"{name}_slopes", f"{name}_slopes_se"], ([f"{name}_covariate"], dtype)
        )
    periods = None if period is None else _as_periods(period)
    if periods is not None:
        check_period(periods, family, family == "gpd")
        sizes["period"] = periods.size
        outputs |= dict.fromkeys(_LEVELS, (["period"], dtype))
    if at is not None:
        at = {
            name: np.squeeze(values)
            for name, values in as_mapping("at", at, '{"loc": 2050}').items()
        }
        if {name: np.size(values) for name, values in at.items()} != {
            name: sizes[f"{name}_covariate"] for name in designs
        }:
            raise ValueError(
                f"at must give one value for each of covariates=, here {list(designs)}"
            )

    shapes = {name: (tuple(sizes[d] for d in dims), kind) for name, (dims, kind) in outputs.items()}
    request = _Request(
        family, tuple(by_cell), tuple(designs), shapes, periods, level, interval, at, options
    )
    inputs = [(data, [dim]), *((values, []) for values in by_cell.values())]
    inputs += [(design, [dim, f"{name}_covariate"]) for name, design in designs.items()]
    result = apply_to_cells(request, inputs, outputs, sizes)
    result = result.assign_coords({dim: list(NAMES) for dim in _COV_DIMS})
    result.attrs = {
        "family": family,
        "method": options.get("method", "mle"),
        "tail": options.get("tail", "upper"),
        "needs_at": int(bool(designs) and at is None),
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
    result = result if period is None else _with_periods(result, period, level, interval)
    return _with_units(result, data.attrs.get("units"))


def _with_periods(result: Any, period: Any, level: float, interval: str) -> Any:
    for name in _LEVELS[2:]:
        result[name].attrs |= {"confidence_level": level, "interval": interval}
    result = result.assign_coords(period=np.atleast_1d(period))
    return result if np.ndim(period) else result.squeeze("period")


def _with_units(result: Any, units: str | None) -> Any:
    for name in _IN_DATA_UNITS & set(result) if units is not None else ():
        result[name].attrs["units"] = units
    return result
