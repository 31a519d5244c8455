"""Fits as Datasets."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxevt import distributions
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.censored import Censored, uncensored
from jaxevt._core.inputs.columns import DataArray, Dataset
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import Data, Numbers, Options, PyTree
from jaxevt.dated.coverage import read_rules
from jaxevt.dated.extraction import check_clusters, check_options
from jaxevt.dated.timeline import Duration
from jaxevt.distributions import Distribution
from jaxevt.univariate.estimation import fits, open_fits
from jaxevt.univariate.fitted.base import as_periods, check_at_or_over, check_period
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.paths import by_parameter, in_one_order
from jaxevt.univariate.models.families import EXCEEDANCES, MAXIMA, Family
from jaxevt.univariate.models.parameters import as_mapping
from jaxevt.xarray.apply import (
    Variables,
    apply_to_live_cells,
    check_dimension,
    report_statuses,
    xr,
)
from jaxevt.xarray.coordinates import (
    clusters_of,
    design_of,
    has_usable_dates,
    in_time_order,
    over_cells,
    path_of,
    point_of,
    tied_to_rows,
    warn_if_far,
)
from jaxevt.xarray.levels import COV_DIMS, check_bounds, with_periods, with_units
from jaxevt.xarray.request import LEVELS, Dating, KeptPenalty, Request


class _Shared(NamedTuple):
    """The arguments that all the fits share."""

    dim: str
    period: Data | None
    level: float | None
    interval: str | None
    small_sample: bool
    covariates: Mapping[str, Data] | None
    at: Mapping[str, Data] | None
    over: Mapping[str, Data] | None
    options: Options


def fit_gev(
    data: DataArray | Censored,
    *,
    dim: str,
    period: Data | None = None,
    level: float | None = 0.95,
    interval: str | None = None,
    small_sample: bool = True,
    covariates: Mapping[str, Data] | None = None,
    at: Mapping[str, Data] | None = None,
    over: Mapping[str, Data] | None = None,
    **options: Any,
) -> Dataset:
    """Fits the GEV distribution to the block maxima in every cell of a DataArray.

    It runs `jaxevt.fit_gev`, which describes the model, along `dim`. Use it for maps of parameters
    and return levels. A cell that is all NaN costs almost nothing, and an array that is backed by
    Dask stays lazy.

    Args:
        data: A DataArray of block maxima, or `Censored` DataArrays.
        dim: The dimension of the observations.
        period: Return periods, whose levels and intervals the result then holds too.
        level: The confidence level of those intervals. None leaves the bounds out, which saves most
            of the time.
        interval: By default that of `Estimate.interval`: "profile", or "ellipsoid" for a fit by
            moments. Or "wald", to compare with.
        small_sample: As for `jaxevt.profile_interval`.
        covariates: By parameter name, a DataArray or pandas object, the name of a coordinate, or
            a list of such. Each is matched to the data by its labels, which may be coarser.
        at: One value for each covariate, by their names or by parameter as for `Fit.at`. A value
            may be a DataArray over the cells. Several values of a sole covariate, such as two
            years, add the dimension ``at``. The parameters and levels are those there. Without
            it they are at zero, and there are no levels.
        over: Instead of `at`, a path of values, as for `Fit.return_level`. A DataArray may hold one
            for each cell.
        **options: For `jaxevt.fit_gev`. `resolution` or a `fixed` value may be a DataArray over
            the cells, and `clusters` a DataArray along `dim` or the name of a coordinate.

    Returns:
        A Dataset over the cells, with these variables.

        - ``loc``, ``scale`` and ``shape``, the estimates.
        - ``loc_se``, ``scale_se`` and ``shape_se``, their standard errors.
        - ``cov``, their covariance, along ``parameter`` and ``other_parameter``.
        - ``loglik`` and ``aic``, the log-likelihood and Akaike's information criterion.
        - ``n``, the number of maxima, and ``years_observed`` if they are labelled by year.
        - ``status``, a `Status` code, with flag attributes by the Climate and Forecast (CF)
          conventions.
        - With covariates, slopes such as ``loc_slopes`` and ``loc_slopes_se``, along
          ``loc_covariate``; and with `at`, its values as ``loc_at``.
        - With `period`, ``return_level``, ``return_level_se``, ``return_level_lower`` and
          ``return_level_upper``, in the data's units. A list of periods adds that dimension.

        The attribute ``period_unit`` says what periods count.

    Example:
        >>> import xarray as xr
        >>> values = np.asarray(evt.GEV(30, 2, 0.1).sample(0, (2, 60)))
        >>> maxima = xr.DataArray(values, dims=("site", "year"))
        >>> fit = evt.xarray.fit_gev(maxima, dim="year", period=[10, 100])
        >>> print(fit["loc"].values.round(), fit["return_level"].dims)
        [30. 30.] ('site', 'period')

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    asked = _Shared(dim, period, level, interval, small_sample, covariates, at, over, options)
    return _fit_blocks(fits.fit_gev, MAXIMA, data, asked)


def fit_distribution(
    data: DataArray | Censored,
    *,
    family: type[Distribution],
    dim: str,
    period: Data | None = None,
    level: float | None = 0.95,
    interval: str | None = None,
    small_sample: bool = True,
    covariates: Mapping[str, Data] | None = None,
    at: Mapping[str, Data] | None = None,
    over: Mapping[str, Data] | None = None,
    **options: Any,
) -> Dataset:
    """Fits a law of your choice to the values in every cell of a DataArray.

    It runs `jaxevt.fit_distribution` along `dim`, and otherwise works as `jaxevt.xarray.fit_gev`.

    Args:
        data: A DataArray of values such as yearly maxima, or `Censored` DataArrays.
        family: Any `Distribution` class, such as `PearsonIII`.
        dim: The dimension of the observations.
        period, level, interval, small_sample, covariates, at, over: As for `jaxevt.xarray.fit_gev`.
        **options: For `jaxevt.fit_distribution`. `resolution` or a `fixed` value may be a DataArray
            over the cells.

    Returns:
        A Dataset over the cells, with these variables.

        - The estimate of each of the law's parameters, under its name, and its standard error,
          under that name with ``_se``.
        - ``cov``, ``loglik``, ``aic``, ``n``, ``status`` and any slopes, as from
          `jaxevt.xarray.fit_gev`.
        - With `period`, ``return_level``, ``return_level_se``, ``return_level_lower`` and
          ``return_level_upper``, in the data's units.

    Example:
        >>> import xarray as xr
        >>> from jaxevt.distributions import PearsonIII
        >>> values = np.asarray(PearsonIII(500, 150, 0.8).sample(0, (3, 80)))
        >>> floods = xr.DataArray(values, dims=("site", "year"))
        >>> fit = evt.xarray.fit_distribution(floods, family=PearsonIII, dim="year")
        >>> list(fit)[:6]
        ['loc', 'scale', 'shape', 'loc_se', 'scale_se', 'shape_se']

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    kind = open_fits.read_family(family, options.get("tail", "upper"))
    if taken := {"cov", "loglik", "aic", "n", "status", "period"} & set(kind.names):
        raise ValueError(f"the Dataset needs the name {taken.pop()!r}: rename that parameter")
    if any(map(np.ndim, as_mapping("init", options.get("init"), "{}", kind.names).values())):
        raise TypeError("init must have one number for each parameter, which all cells share")
    asked = _Shared(dim, period, level, interval, small_sample, covariates, at, over, options)
    return _fit_blocks(partial(open_fits.fit_distribution, family=family), kind, data, asked)


def _fit_blocks(
    function: Callable[..., Fit], family: Family, data: DataArray | Censored, asked: _Shared
) -> Dataset:
    check_dimension(uncensored(data), asked.dim)
    unit = block_unit(uncensored(data).indexes.get(asked.dim))
    return _fit(function, family, data, asked, unit, {}, None)


def fit_gpd(
    data: DataArray | Censored,
    threshold: Data | Varying | None = None,
    *,
    dim: str = "time",
    per_year: Data | None = None,
    separation: Duration | None = None,
    max_gap: Duration | None = None,
    absent: str | None = None,
    period: Data | None = None,
    level: float | None = 0.95,
    interval: str | None = None,
    small_sample: bool = True,
    covariates: Mapping[str, Data] | None = None,
    at: Mapping[str, Data] | None = None,
    over: Mapping[str, Data] | None = None,
    **options: Any,
) -> Dataset:
    """Fits the tail over a threshold in every cell of a DataArray.

    It runs `jaxevt.fit_gpd`, which describes the model, along `dim`. If `dim` carries dates, it
    works as `jaxevt.dated.fit_gpd`: return periods count the years that each cell was observed,
    and `separation` makes a storm count once. With neither dates nor `per_year`, periods count
    observations.

    Args:
        data: A DataArray of the whole series, such as daily rain, or `Censored` DataArrays.
        threshold: Where the tail starts: a number or a DataArray over the cells. The option `k`,
            one number, may replace it. It may also be `Varying`, of a DataArray along `dim`, and
            `at` then has a "threshold" too.
        dim: The dimension of the observations.
        per_year, separation, max_gap, absent: As for `jaxevt.dated.fit_gpd`.
        period, level, interval, small_sample, covariates, at, over: As for `jaxevt.xarray.fit_gev`.
        **options: For `jaxevt.fit_gpd`. `resolution` or a `fixed` value may be a DataArray over
            the cells, and `clusters` a DataArray along `dim` or the name of a coordinate.

    Returns:
        A Dataset over the cells, with these variables.

        - ``loc``, the threshold.
        - ``scale`` and ``shape``, the estimates, with their standard errors ``scale_se`` and
          ``shape_se``.
        - ``n`` and ``n_total``, the numbers of exceedances fitted and of all observations.
        - ``rate``, the share of the observations that those exceedances are.
        - ``per_year``, the observations a year, and ``years_observed`` if periods count years.
        - ``cov``, ``loglik``, ``aic``, ``status`` and any slopes, as from `jaxevt.xarray.fit_gev`.
        - With `period`, ``return_level``, ``return_level_se``, ``return_level_lower`` and
          ``return_level_upper``, in the data's units.

        The attribute ``period_unit`` says what periods count.

    Example:
        >>> import pandas as pd
        >>> import xarray as xr
        >>> dates = pd.date_range("2001-01-01", "2020-12-31")
        >>> rain = xr.DataArray(np.asarray(evt.GPD(scale=5).sample(0, dates.size)), {"time": dates})
        >>> fit = evt.xarray.fit_gpd(rain, 20, separation="48h")
        >>> print(f"{fit['n'].item()} peaks in {fit['years_observed'].item():.0f} years")
        135 peaks in 20 years

    References:
        Davison and Smith (1990), *Models for exceedances over high thresholds*.
    """
    check_dimension(uncensored(data), dim)
    rules = read_rules(max_gap, absent, options.get("tail", "upper"))
    check_options(threshold, separation, per_year, rules)
    dating, asks_for_dates = None, separation is not None or any(rules)
    if isinstance(threshold, Varying):
        threshold = Varying(tied_to_rows({"": threshold.values}, uncensored(data), dim)[""])
    if asks_for_dates or has_usable_dates(uncensored(data), dim, per_year):
        covariates = tied_to_rows(covariates, uncensored(data), dim)
        if (clusters := options.get("clusters")) is not None:
            check_clusters(clusters, rules)
            numbers = xr.DataArray(clusters_of(uncensored(data), dim, clusters), dims=dim)
            options["clusters"] = tied_to_rows({"": numbers}, uncensored(data), dim)[""]
        ends = [data.lower, data.upper] if isinstance(data, Censored) else [data]
        ends, timelines = zip(*(in_time_order(end, dim) for end in ends), strict=True)  # type: ignore[assignment]
        data = Censored(*ends) if isinstance(data, Censored) else ends[0]
        dating = Dating(timelines[0], separation, rules)
    unit = "observations" if dating is None and per_year is None else "years"
    given = {"threshold": threshold, "per_year": 1.0 if unit == "observations" else per_year}
    by_cell = {name: value for name, value in given.items() if value is not None}
    asked = _Shared(dim, period, level, interval, small_sample, covariates, at, over, options)
    return _fit(fits.fit_gpd, EXCEEDANCES, data, asked, unit, by_cell, dating)


def _outputs(
    family: Family,
    dtype: DTypeLike,
    unit: str,
    designs: Mapping[str, DataArray],
    periods: Numbers | None,
) -> tuple[Variables, dict[str, int]]:
    """The dimensions and dtype of each variable, and the sizes of those dimensions."""
    sizes = dict.fromkeys(COV_DIMS, len(family.names))
    scalars = [*family.names, *(f"{name}_se" for name in family.names), "loglik", "aic"]
    outputs: Variables = dict.fromkeys(scalars, ([], dtype)) | {"cov": (COV_DIMS, dtype)}
    outputs |= {"n": ([], np.int32), "status": ([], np.int8)}
    if family.has_rate:
        outputs |= {"rate": ([], dtype), "n_total": ([], np.int32), "per_year": ([], dtype)}
    if unit == "years":
        outputs |= {"years_observed": ([], dtype)}
    for name, design in designs.items():
        sizes[f"{name}_covariate"] = design.sizes[f"{name}_covariate"]
        outputs[f"{name}_slopes"] = outputs[f"{name}_slopes_se"] = [f"{name}_covariate"], dtype
    if periods is not None:
        sizes["period"] = periods.size
        outputs |= dict.fromkeys(LEVELS, (["period"], dtype))
    return outputs, sizes


def _fit(
    function: Callable[..., Fit],
    family: Family,
    data: DataArray | Censored,
    asked: _Shared,
    unit: str,
    by_cell: dict[str, PyTree],
    dating: Dating | None,
) -> Dataset:
    dim, period, level, interval, small_sample, covariates, at, over, options = asked
    method, clusters = options.get("method", "mle"), options.get("clusters")
    check_bounds(level, interval, ["profile"] * (method == "mle"))
    interval = interval or ("profile" if method == "mle" else "ellipsoid")
    check_at_or_over(at, over)
    if not small_sample and (interval == "wald" or period is None or level is None):
        raise ValueError("small_sample= is for the bounds of return levels, other than Wald's")
    if clusters is not None:
        options["clusters"] = clusters_of(uncensored(data), dim, clusters)
    by_row, data = {"upper": data.upper} if isinstance(data, Censored) else {}, uncensored(data)
    covariates = as_mapping("covariates", covariates, '{"loc": "year"}', family.names)
    designs = {name: design_of(data, dim, name, values) for name, values in covariates.items()}
    needed = dict(designs)
    if isinstance(by_cell.get("threshold"), Varying):
        needed["threshold"] = design_of(data, dim, "threshold", by_cell.pop("threshold").values)
        by_row["threshold"] = needed["threshold"].squeeze("threshold_covariate", drop=True)
    if needed and period is not None and at is None and over is None:
        raise ValueError("return levels depend on the covariates: pass their values as at=")
    if over is not None and period is None:
        raise ValueError("over= is a path for return levels: pass period= too")
    periods = None if period is None else as_periods(period)
    if periods is not None:
        check_period(periods, family.has_rate, family.has_rate)
    dtype = as_float(np.zeros(0, data.dtype), "data").dtype
    outputs, sizes = _outputs(family, dtype, unit, designs, periods)
    for name in LEVELS[2:] if level is None else ():
        outputs.pop(name, None)
    if clusters is not None and family.has_rate:
        outputs["rate_cov"], sizes["other_estimate"] = (["other_estimate"], dtype), 4
    fixed = as_mapping("fixed", options.pop("fixed", None), '{"shape": 0}', family.names)
    if (resolution := options.pop("resolution", None)) is not None:
        by_cell["resolution"] = resolution
    by_cell = {name: over_cells(name, value, data, dim) for name, value in by_cell.items()}
    by_cell |= {f"fixed {k}": over_cells(f"fixed[{k!r}]", v, data, dim) for k, v in fixed.items()}
    points = {}
    if at is not None:
        at = _for_each("at", at, needed, family)
        points = {name: point_of(name, at[name], d, data, dim) for name, d in needed.items()}
        for name, design in designs.items():
            warn_if_far(f"at[{name!r}]", points[name], design, name)
        # Measured from its point, a covariate is zero there, in whichever cell.
        designs = {name: design - points[name] for name, design in designs.items()}

    inputs = {name: (values, [dim]) for name, values in {"x": data, **by_row}.items()}
    inputs |= {name: (values, []) for name, values in by_cell.items()}
    inputs |= {f"covariates {k}": (own, [dim, f"{k}_covariate"]) for k, own in designs.items()}
    if over is not None:
        cells = set(data.dims) - {dim}
        several = [k for k, d in designs.items() if d.sizes[f"{k}_covariate"] > 1]
        over = in_one_order("over", _for_each("over", over, needed, family), list(cells), several)
        for name, design in needed.items():
            path = path_of(name, over[name], design, data, dim)
            if name in designs:
                warn_if_far(f"over[{name!r}]", path, design, name)
            inputs[f"over {name}"] = path, [f"_path of {name}", f"{name}_covariate"]
    if callable(options.get("penalty")) and any(array.chunks for array, _ in inputs.values()):
        options["penalty"] = KeptPenalty(options["penalty"], family)
    request = Request(function, family, dating, periods, level, interval, small_sample, options)
    result = apply_to_live_cells(request, inputs, outputs, sizes)
    if "threshold" in points:
        shift = points["threshold"].squeeze("threshold_covariate", drop=True).astype(dtype)
        moved = {"loc", *LEVELS} & set(result) - {"return_level_se"}
        result = result.assign({name: result[name] + shift for name in moved})
    result = _with_points(result, points)
    result = result.assign_coords({dim: list(family.names) for dim in COV_DIMS})
    result.attrs = {
        "family": family.name,
        "method": method.replace("lmoments", "pwm") if "pwm" in family.estimators else method,
        "tail": options.get("tail", "upper"),
        "needs_at": int(bool(needed) and at is None),
        "period_unit": unit,
    } | ({} if clusters is None else {"clustered": 1})
    name = family.name if family.has_extreme_tail else "distribution"
    report_statuses(f"fit_{name}", result, data, dim)
    result = result if period is None else with_periods(result, period, level, interval, unit)
    return _with_law(result, family, data.attrs.get("units"))


def _with_points(result: PyTree, points: Mapping[str, DataArray]) -> Dataset:
    """Records `at`, without which a stored fit would not say which climate it describes."""
    for name, point in points.items():
        if name != "threshold":  # which is the fit's loc
            result[f"{name}_at"] = xr.zeros_like(result[f"{name}_slopes"]) + point
    listed = [point for point in points.values() if point.dims[1:] == ("at",)]
    if len(listed) == 1 and len(listed[0]) == 1 and "at" not in result.coords:
        result = result.assign_coords(at=listed[0].values[0])
    return result


def _for_each(
    name: str, given: Data, needed: Mapping[str, DataArray], family: Family
) -> Mapping[str, Data]:
    names = {key: design.indexes[f"{key}_covariate"].tolist() for key, design in needed.items()}
    given = by_parameter(name, given, names)
    given = as_mapping(name, given, '{"loc": 2050}', [*family.names, "threshold"])
    if set(given) != set(needed) or (name == "over" and not given):
        raise ValueError(f"{name} must have a value for each of covariates=, here {list(needed)}")
    return given


def _with_law(result: PyTree, family: Family, units: str | None) -> Dataset:
    """Adds what it takes to know the law again, and the units of what is in the data's."""
    if not family.has_extreme_tail:
        is_own = getattr(distributions, family.name, None) is not family.law
        result.attrs |= {"mirrored": int(family.mirrored), "own_family": int(is_own)}
        result.attrs |= {} if units is None else {"data_units": units}
    is_located = family.shapes is not None and not family.is_positive
    return with_units(result, units, *["loc", "loc_se", "scale", "scale_se"] * is_located)
