"""Intensity-duration-frequency curves from one GEV whose size falls with duration."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.arrays import as_float, as_numbers, as_table, namespace
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.columns import is_pandas
from jaxevt._core.inputs.labels import Axis, input_axes, is_xarray
from jaxevt._core.optional import require
from jaxevt._core.pytree import Array, Data, Numbers, is_readable, owned, pytree, static
from jaxevt._core.results.estimates import Estimate, Interval
from jaxevt._core.results.labelled import grid_axes
from jaxevt._core.results.tabular import Tabular, axes_of, with_axes, with_notes
from jaxevt._core.results.text import Text
from jaxevt._core.status import RecordWarning, Status, reported, unreported, warn, without_repeats
from jaxevt.dated.spacing import HOUR
from jaxevt.dated.timeline import as_seconds
from jaxevt.distributions import GEV
from jaxevt.univariate.estimation.open_fits import fit_model
from jaxevt.univariate.fitted import report
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.inference.profile import profile_interval
from jaxevt.univariate.models.parameters import as_mapping


@dataclasses.dataclass(frozen=True)
class Curves:
    """The model for `fit_model`: from parameters and durations in hours to their GEV laws."""

    reference: float
    fixed: tuple[tuple[str, float], ...]

    def __call__(self, params: Mapping[str, Array], hours: Array) -> GEV:
        p: Any = {**params, **dict(self.fixed)}
        factor = ((hours + p["delta"]) / (self.reference + p["delta"])) ** -p["alpha"]
        return GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])


def in_hours(name: str, durations: Any) -> np.ndarray:
    """Numbers are hours already."""
    given = np.asarray(durations)
    if given.dtype.kind not in "iuf":
        items = given.ravel() if given.dtype.kind == "m" else np.asarray(durations, object).ravel()
        seconds: Any = [
            d * HOUR if np.asarray(d).dtype.kind in "iuf" else as_seconds(name, d) for d in items
        ]
        given = np.reshape(seconds, given.shape) / HOUR
    if not np.all((given > 0) & np.isfinite(given)):
        raise ValueError(f"{name} must be positive, but got {durations!r}")
    return given.astype(float)


@pytree
class IDFFit(Tabular):
    """The result of `fit_idf`. Where a method takes a `duration`, that is one or more such as "6h",
    or numbers of hours; by default those of the data.

    Attributes:
        fit: The `ModelFit`, whose covariate is the duration in hours.
        durations: Those of the data, in hours.
    """

    fit: ModelFit
    _maxima: Any
    durations: tuple[float, ...] = static()

    @property
    def params(self) -> dict[str, Array]:
        """Those that were estimated, of `loc`, `scale`, `shape`, `alpha` and `delta`."""
        return self.fit.params

    @property
    def se(self) -> dict[str, Array]:
        """Their standard errors, which allow for any dependence between the maxima of one year."""
        return self.fit.se

    @property
    def loglik(self) -> Array:
        """The log-likelihood, as if all the maxima were independent."""
        return self.fit.loglik

    @property
    def status(self) -> Array:  # type: ignore[override]
        """A `Status` code."""
        return self.fit.status

    @property
    def reference(self) -> float:
        """The duration in hours whose GEV has `loc` and `scale`: 1, or the data's nearest to it."""
        return self.fit.model.function.model.reference

    def at(self, duration: Any = None) -> Fit:
        """The GEV of each duration, as a `Fit` with its errors."""
        hours, axes = self._read(duration)
        return with_axes(self.fit.at(hours), axes_of(self), axes)

    def return_level(self, period: Data, duration: Any = None) -> Estimate:
        """The intensity passed once in `period` years, shaped batch + duration + period.

        Times the duration in hours, it is the depth.

        Calibration: the Wald interval of a 100-year level covers 79% from 20 years, so use
        `interval`.
        """
        hours, axes = self._read(duration)
        levels = self.fit.return_level(period, at=hours)
        return with_axes(levels, axes_of(self), axes + grid_axes("period", period))

    def interval(self, period: Data, duration: Any = None, *, level: float = 0.95) -> Interval:
        """The profile interval of `return_level`, widened for the dependence within a year."""
        (hours, axes), (x, of_rows, _) = (
            self._read(duration),
            _in_rows(self._maxima, self.durations),
        )
        settings: Any = {"period": period, "level": level, "covariates": of_rows, "at": hours}
        bounds = profile_interval(self.fit, x, "return_level", small_sample=True, **settings)
        return with_axes(bounds, axes_of(self), axes + grid_axes("period", period))

    def table(self, period: Data = (2, 5, 10, 25, 50, 100), duration: Any = None) -> Any:
        """The intensities as a pandas DataFrame: durations down, and periods across."""
        durations = duration if duration is None or np.ndim(duration) else [duration]
        levels = self.return_level(np.atleast_1d(np.asarray(period)), durations).to_frame()["value"]
        return levels.unstack("period", sort=False)

    def summary(self) -> str:
        """A table of the estimates, as for `ModelFit`."""
        text = (
            report.summary(self.fit)
            .replace("Model", "IDF", 1)
            .replace("profile_interval", "the fit's interval")
        )
        text = re.sub(r", AIC \S+", "", text)  # which takes the maxima to be independent
        return Text(f"{text}\nloc and scale are at {self.reference:g} h")

    def __repr__(self) -> str:
        return repr(self.fit).replace("Model fit", "IDF fit", 1)

    def _columns(self, named: bool) -> dict[str, Any]:
        return self.fit._columns(named)

    def _read(self, duration: Any) -> tuple[np.ndarray, list[Any]]:
        """In hours, and the axes that they add."""
        if duration is None:
            return np.array(self.durations), [
                Axis("duration", vars(self).get("_labels", self.durations))
            ]
        hours, offset = in_hours("duration", duration), self.params.get("delta", 0)
        if (
            is_readable(offset)
            and np.any(offset < 0)
            and np.any(hours < 0.999 * min(self.durations))
        ):
            warn(
                "delta is negative, so the curves soar below the data's shortest duration, and end "
                "at -delta: to go there, fit with fixed={'delta': 0}",
                RecordWarning,
            )
        return hours, [Axis("duration", list(duration))] if hours.ndim == 1 else [None] * hours.ndim


@without_repeats
def fit_idf(
    maxima: Data, durations: Any = None, *, fixed: Mapping[str, float] | None = None
) -> IDFFit:
    """Fits rainfall intensity, for any duration and return period, to yearly maxima.

    One GEV serves all durations, so the curves cannot cross (Koutsoyiannis, Kozonis and Manetas
    1998). At d hours, its location and scale are those at one hour times
    ((d + delta) / (1 + delta))^-alpha. The exponent alpha is the slope of the curves on log axes,
    and the offset delta, in hours, flattens them at short durations. The maxima of one year come
    from the same storms, and the errors allow for that.

    Args:
        maxima: Mean intensities, not depths, (..., years, durations), with NaN for gaps. That may
            be a DataFrame from `dated.duration_maxima`, or a DataArray with a "duration" dimension.
        durations: Such as "5min" and "6h", or numbers of hours. By default they are read from the
            labels of the columns, which must then have units.
        fixed: A number by parameter name. `{"delta": 0}` makes the curves straight, and suits
            durations of a day or more. `{"shape": 0}` fits Gumbel laws.

    Example:
        >>> hours = np.array([0.25, 1, 6, 24])
        >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
        >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
        >>> print(f"{curves.params['alpha']:.1f}", curves.return_level([10, 100], "2h").value.shape)
        0.7 (2,)
    """
    table, rows, labels, series = _read_maxima(maxima)
    if durations is None and (labels is None or np.asarray(labels).dtype.kind in "iuf"):
        raise ValueError("the columns have no units of time: pass durations, such as ['1h', '6h']")
    own, labels = labels, labels if durations is None else durations
    hours = in_hours("each duration", labels)
    if (stated := _stated_hours(own)).shape == hours.shape and not np.allclose(stated, hours, 0.01):
        raise ValueError(f"durations differ from the columns' own, {list(own)}: leave them out")
    if hours.shape != table.shape[-1:]:
        raise ValueError(f"maxima has shape {table.shape}: pass a duration for each last column")
    reference = float(np.clip(1, hours.min(), hours.max()))
    init = _start(table, hours, reference)
    held = {k: float(v) for k, v in as_mapping("fixed", fixed, '{"delta": 0}', list(init)).items()}
    if len(set(hours)) <= len({"alpha", "delta"} - set(held)):
        raise ValueError("two durations cannot tell alpha from delta: pass fixed={'delta': 0}")
    x, of_rows, years = _in_rows(table, hours)
    free = {name: value for name, value in init.items() if name not in held}
    with unreported():
        fit = fit_model(
            Curves(reference, tuple(held.items())), x, free, covariates=of_rows, clusters=years
        )
    with_axes(with_notes(fit, blocks="years" if rows is None else _unit(rows)), [], series)
    result = with_axes(IDFFit(fit, owned(table), tuple(hours.tolist())), [], series)
    vars(result)["_labels"] = list(labels)
    _warn_of_depths(table, hours)
    return reported("fit_idf", result, lambda: _advice(fit.status, held))


def _stated_hours(labels: Any) -> np.ndarray:
    """Empty unless the labels are durations with units."""
    try:
        return np.array([as_seconds("a label", each) for each in labels]) / HOUR
    except (ValueError, TypeError):
        return np.zeros(0)


def _unit(rows: Any) -> str:
    return block_unit(rows).replace("blocks", "years")


def _read_maxima(maxima: Any) -> tuple[Numbers, Any, Any, list[Axis]]:
    """The table, the labels of its rows and columns, and those of any axes before them."""
    if is_pandas(maxima) and maxima.ndim == 2 and maxima.columns.nlevels == 2:
        pd, names = require("pandas", "pandas"), list(maxima.columns.names)
        maxima = maxima.swaplevel(axis=1) if names[0] == "duration" else maxima
        stations, labels = (maxima.columns.unique(level) for level in (0, 1))
        values = as_numbers(
            maxima.reindex(columns=pd.MultiIndex.from_product([stations, labels])), "maxima"
        )
        table = values.reshape(len(maxima), len(stations), len(labels)).swapaxes(0, 1)
        return as_table(table, "maxima"), maxima.index, labels, [Axis(stations.name, stations)]
    if is_xarray(maxima) and "duration" in maxima.dims:
        times = [dim for dim in maxima.dims if dim in ("year", "time")]
        maxima = maxima.transpose(..., *times[-1:], "duration")
    table, (*series, rows, columns) = (
        as_table(maxima, "maxima"),
        input_axes(maxima) or [Axis(None, None)] * 2,
    )
    return table, rows.labels, columns.labels, series


def _in_rows(table: Numbers, hours: Any) -> tuple[Numbers, Numbers, np.ndarray]:
    """One series for each table, with the duration and the year of each value."""
    *batch, years, durations = table.shape
    of_rows = as_float(np.tile(hours, years), "durations")
    return table.reshape(*batch, years * durations), of_rows, np.arange(years).repeat(durations)


def _log_means(table: Numbers) -> Numbers:
    """For each duration, over all years and series; 0 if there is no value."""
    table = table if is_readable(table) else jax.lax.stop_gradient(table)
    xp, table = namespace(table), table.reshape(-1, table.shape[-1])
    counts = xp.isfinite(table) & (table > 0)
    return xp.sum(xp.log(xp.where(counts, table, 1)), axis=0) / xp.maximum(
        xp.sum(counts, axis=0), 1
    )


def _start(table: Numbers, hours: np.ndarray, reference: float) -> dict[str, Any]:
    logs = _log_means(table)
    xp: Any = jnp if isinstance(logs, jax.Array) else np
    loc = xp.exp(xp.mean(logs + 0.7 * np.log(hours / reference).astype(logs.dtype)))
    return {"loc": 0.9 * loc, "scale": 0.4 * loc, "shape": 0.0, "alpha": 0.7, "delta": 0.0}


def _warn_of_depths(table: Numbers, hours: np.ndarray) -> None:
    if is_readable(table) and table.size:
        shortest, longest = (np.asarray(table)[..., pick(hours)] for pick in (np.argmin, np.argmax))
        if np.sum(longest > shortest) > np.sum(longest < shortest):
            warn(
                "the maxima grow with duration, as depths do and intensities cannot: divide each "
                "by its duration in hours",
                RecordWarning,
            )


def _advice(status: Any, held: Any) -> str:
    is_lost = np.isin(status, [Status.BOUNDARY, Status.NOT_CONVERGED]).any() and "delta" not in held
    return "These durations may not settle the offset: try fixed={'delta': 0}" if is_lost else ""
