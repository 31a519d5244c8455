"""Attribution as maps."""

from functools import partial
from typing import Any

import numpy as np

from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.censored import Censored, uncensored
from jaxevt._core.inputs.columns import DataArray, Dataset
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import Data, Numbers, Options
from jaxevt._core.status import Status, usable
from jaxevt.jobs import attribution as job
from jaxevt.jobs.climates import quantities
from jaxevt.univariate.models.parameters import as_mapping
from jaxevt.xarray.apply import (
    Variables,
    apply_to_live_cells,
    check_dimension,
    report_statuses,
)
from jaxevt.xarray.coordinates import clusters_of, design_of, over_cells, point_of

_STACKED = "trend_covariate"
_OF_INTERVALS = ("small_sample", "replicates", "key")


def _answers(options: Options, interval: Options | None, **given: Any) -> dict[str, Numbers]:
    """Of one block of cells, wherever Dask runs it."""
    if given["covariate"].shape[-1] == 1:
        given |= {name: given[name][..., 0] for name in ("factual", "counterfactual")}
    result = job.attribution(**given, **options)
    (slopes,) = result.fit.slopes.values()
    found: dict[str, Numbers] = {**result._values, "status": result.status, "n": result.fit.n}
    found |= {"slopes": slopes.value, "slopes_se": slopes.se, "loglik": result.fit.loglik}
    if interval is not None:
        bounds = result._with_bounds(**interval)
        is_lost = np.isnan(list(bounds.values())).any(axis=0) & usable(result.status)
        found |= bounds | {"status": np.where(is_lost, Status.NOT_CONVERGED, result.status)}
    return found


def attribution(
    data: DataArray | Censored,
    covariate: Data,
    event: Data,
    *,
    dim: str,
    factual: Data,
    counterfactual: Data,
    model: str = "shift",
    level: float = 0.95,
    interval: str | None = "profile",
    **options: Any,
) -> Dataset:
    """Maps how much likelier, and how much stronger, a change of climate has made an event.

    It runs `jaxevt.attribution` along `dim` in each cell. That describes the model, and
    `Attribution` defines the quantities. A cell that is all NaN costs almost nothing, and an array
    that is backed by Dask stays lazy.

    Args:
        data: A DataArray of block maxima or, with a threshold, of the whole series; or `Censored`
            DataArrays.
        covariate: What the law moves with, such as the global mean temperature. It is a DataArray
            or pandas object, the name of a coordinate, or a list of such. Each is matched to the
            data by its labels, which may be coarser.
        event: The value to ask about: a number, or a DataArray over the cells, such as
            `data.sel(year=2023)`.
        dim: The dimension of the observations.
        factual, counterfactual: The covariate in each climate: a number or a DataArray over the
            cells. For several, a list, or a dict by their names.
        model: "shift" adds a trend to the values, as suits temperature. "scale" multiplies them by
            one, as suits rainfall.
        level: The confidence level.
        interval: "profile" or "bootstrap", as in `Attributed.interval`, or None for no bounds.
        **options: For `jaxevt.attribution`, and `small_sample`, `replicates` or `key` for the
            intervals. `threshold`, `per_year`, `resolution` or a `fixed` value may be a DataArray
            over the cells.

    Returns:
        A Dataset over the cells, with these variables.

        - ``probability_ratio``, how many times likelier the event has become.
        - ``intensity_change``, how much larger it has become, in the data's units.
        - ``relative_change``, that change as a share, for `model="scale"` only.
        - ``return_period``, in the factual climate. The attribute ``period_unit`` says what it
          counts.
        - The bounds of each of those, such as ``probability_ratio_lower`` and
          ``probability_ratio_upper``, unless `interval` is None.
        - ``slopes`` and ``slopes_se``, the trend and its standard error, along ``covariate``.
        - ``loglik`` and ``n``, the log-likelihood and the number of values fitted.
        - ``status``, a `Status` code. A cell in which only the search for a bound failed keeps the
          rest, under `NOT_CONVERGED`.

    Example:
        >>> import xarray as xr
        >>> warming = xr.DataArray(np.linspace(0, 1.2, 70), dims="year")
        >>> noise = np.asarray(evt.GEV(35, 1.5, -0.1).sample(0, (1, 70)))  # a map of one site
        >>> heat = xr.DataArray(noise, dims=("site", "year")) + 2 * warming
        >>> maps = evt.xarray.attribution(
        ...     heat, warming, 40, dim="year", factual=1.2, counterfactual=0, interval=None
        ... )
        >>> print(maps["intensity_change"].values.round())
        [2.]

    References:
        Philip, Kew, van Oldenborgh et al. (2020), *A protocol for probabilistic extreme
        event attribution analyses*.
    """
    check_dimension(x := uncensored(data), dim)
    check_choice("interval", interval, ["profile", "bootstrap", None])
    check_level(level)
    settings = {name: options.pop(name) for name in _OF_INTERVALS if name in options}
    if settings and interval is None:
        raise ValueError(f"{next(iter(settings))}= is for intervals, but interval is None")
    is_over = options.get("threshold") is not None or options.get("k") is not None
    of_threshold = {name: options.get(name) for name in ("per_year", "run")}
    tail = options.get("tail", "upper")
    family = job.read_law(options.get("family"), tail, is_over, **of_threshold)
    job.read_mover(family, model)

    if options.get("clusters") is not None:
        options["clusters"] = clusters_of(x, dim, options["clusters"])
    design = design_of(x, dim, "trend", covariate, "covariate")
    inputs = {"x": (x, [dim]), "covariate": (design, [dim, _STACKED])}
    inputs |= {"upper": (data.upper, [dim])} if isinstance(data, Censored) else {}
    for name, climate in (("factual", factual), ("counterfactual", counterfactual)):
        inputs[name] = point_of("trend", climate, design, x, dim, name), [_STACKED]
    if isinstance(options.get("threshold"), Varying):
        levels = design_of(x, dim, "threshold", options.pop("threshold").values, "threshold")
        inputs["threshold"] = levels.squeeze("threshold_covariate", drop=True), [dim]
    fixed = as_mapping("fixed", options.pop("fixed", None), '{"shape": 0}', family.names)
    by_cell = {name: options.pop(name, None) for name in ("threshold", "per_year", "resolution")}
    by_cell = {name: value for name, value in by_cell.items() if value is not None}
    by_cell |= {"event": event} | {f"fixed {name}": value for name, value in fixed.items()}
    inputs |= {name: (over_cells(name, value, x, dim), []) for name, value in by_cell.items()}

    dtype, names = as_float(np.zeros(0, x.dtype), "data").dtype, quantities(model == "scale")
    sides = ["_lower", "_upper"] * (interval is not None)
    outputs: Variables = {name + part: ([], dtype) for name in names for part in ["", *sides]}
    outputs |= dict.fromkeys(["slopes", "slopes_se"], ([_STACKED], dtype))
    outputs |= {"loglik": ([], dtype), "n": ([], np.int32), "status": ([], np.int8)}
    bounds = None if interval is None else {"level": level, "method": interval, **settings}
    answers = partial(_answers, options | {"model": model}, bounds)
    result = apply_to_live_cells(answers, inputs, outputs, {_STACKED: design.sizes[_STACKED]})
    unit = "years" if is_over else block_unit(x.indexes.get(dim))
    law = "gpd" if is_over else family.name
    result.attrs = {"law": law, "model": model, "tail": tail, "period_unit": unit}
    for name in (name + side for name in names for side in sides):
        result[name].attrs = {"confidence_level": level, "interval": interval}
    for part in ["", *sides] if "units" in x.attrs else ():
        result["intensity_change" + part].attrs["units"] = x.attrs["units"]
    report_statuses("attribution", result, x, dim, lambda: _advice(result))
    return result.rename({_STACKED: "covariate"})


def _advice(maps: Dataset) -> str:
    """The event is the cause where a fit was found, but gave no finite period."""
    is_of_event = np.isfinite(maps["loglik"].values) & ~np.isfinite(maps["return_period"].values)
    return job.advice_on_events(maps["status"].values[is_of_event])
