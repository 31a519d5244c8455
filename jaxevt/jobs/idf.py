"""Intensity-duration-frequency curves from one GEV whose size falls with duration."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.inputs.arrays import as_float, as_numbers, as_table, namespace
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.columns import Index, Pandas, is_pandas
from jaxevt._core.inputs.labels import Axis, input_axes, is_xarray
from jaxevt._core.optional import require
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Data, Numbers, Real, is_readable, owned, pytree, static
from jaxevt._core.results.estimates import Estimate, Interval
from jaxevt._core.results.labelled import grid_axes
from jaxevt._core.results.summary import Summarised, Summary
from jaxevt._core.results.tabular import axes_of, with_axes, with_notes
from jaxevt._core.status import RecordWarning, Status, reported, unreported, warn, without_repeats
from jaxevt.dated.spacing import HOUR
from jaxevt.dated.timeline import Duration, as_seconds
from jaxevt.distributions import GEV
from jaxevt.univariate.estimation.open_fits import fit_model
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.models.parameters import as_mapping

if TYPE_CHECKING:
    import pandas as pd


@stored("Curves")
@dataclasses.dataclass(frozen=True)
class Curves:
    """The model for `fit_model`: from parameters and durations in hours to their GEV laws."""

    reference: float
    fixed: tuple[tuple[str, float], ...]

    def __call__(self, params: Mapping[str, Array], hours: Array) -> GEV:
        p: dict[str, Real] = {**params, **dict(self.fixed)}
        factor = ((hours + p["delta"]) / (self.reference + p["delta"])) ** -p["alpha"]
        return GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])


def in_hours(name: str, durations: Duration | Data) -> np.ndarray:
    """Numbers are hours already."""
    given = np.asarray(durations)
    if given.dtype.kind not in "iuf":
        items = given.ravel() if given.dtype.kind == "m" else np.asarray(durations, object).ravel()
        seconds: list[float] = [
            d * HOUR if np.asarray(d).dtype.kind in "iuf" else as_seconds(name, d) for d in items
        ]
        given = np.reshape(seconds, given.shape) / HOUR
    if not np.all((given > 0) & np.isfinite(given)):
        raise ValueError(f"{name} must be positive, but got {durations!r}")
    return given.astype(float)


@pytree
class IDFFit(Summarised):
    """Fitted curves of rainfall intensity, for any duration and return period.

    `fit_idf` returns these intensity-duration-frequency (IDF) curves, and defines their parameters.
    Where a method takes a `duration`, that is one or more such as "6h", or numbers of hours; by
    default those of the data.

    Attributes:
        fit: The `ModelFit` behind the curves, whose covariate is the duration in hours.
        durations: Those of the data, in hours.

    Example:
        >>> hours = np.array([0.25, 1, 6, 24])
        >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
        >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
        >>> print(curves.durations, f"{curves.params['alpha']:.1f}")
        (0.25, 1.0, 6.0, 24.0) 0.7
    """

    fit: ModelFit
    _maxima: Numbers
    durations: tuple[float, ...] = static()

    @property
    def params(self) -> dict[str, Array]:
        """The estimates by name, of `loc`, `scale`, `shape`, `alpha` and `delta` unless fixed."""
        return self.fit.params

    @property
    def se(self) -> dict[str, Array]:
        """The standard errors of `params`, which allow for dependence between one year's maxima."""
        return self.fit.se

    @property
    def loglik(self) -> Array:
        """The log-likelihood, as if all the maxima were independent."""
        return self.fit.loglik

    @property
    def status(self) -> Array:  # type: ignore[override]
        """A `Status` code for each table of maxima, which says whether its fit succeeded."""
        return self.fit.status

    @property
    def reference(self) -> float:
        """The duration, in hours, at which the law has the fitted `loc` and `scale`.

        It is 1, unless the data's durations are all longer or all shorter. Then it is the nearest.
        """
        return cast(Curves, self.fit._function.model).reference

    def at(self, duration: Duration | Data | None = None) -> Fit:
        """Gives the law of the yearly maximum intensity at each duration.

        Args:
            duration: One or more such as "6h", or numbers of hours. By default, the data's.

        Returns:
            A `Fit` of the `GEV` with its errors, shaped batch + duration.

        Example:
            >>> hours = np.array([0.25, 1, 6, 24])
            >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
            >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
            >>> print(f"{curves.at('2h').params.loc:.0f} mm an hour")
            13 mm an hour
        """
        hours, axes = self._read(duration)
        return with_axes(self._fit.at(hours), axes_of(self), axes)

    def return_level(self, period: Data, duration: Duration | Data | None = None) -> Estimate:
        r"""Gives the mean intensity that a storm of some duration passes once in so many years.

        Times the duration in hours, it is the depth of rain. For a period of :math:`T` years, it is
        a quantile of the `GEV` with the location :math:`\mu_d` and scale :math:`\sigma_d` of the
        duration :math:`d`, and the shape :math:`\xi`:

        .. math:: \mu_d + \frac{\sigma_d}{\xi} \left[ (-\log(1 - 1 / T))^{-\xi} - 1 \right]

        Args:
            period: Return periods in years: a number or a grid.
            duration: One or more such as "6h", or numbers of hours. By default, the data's.

        Returns:
            An `Estimate` in the units of the maxima, shaped batch + duration + period.

        Example:
            >>> hours = np.array([0.25, 1, 6, 24])
            >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
            >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
            >>> print(curves.return_level([10, 100], "2h").value.round())
            [23. 36.]
        """
        hours, axes = self._read(duration)
        levels = self._fit.return_level(period, at=hours)
        return with_axes(levels, axes_of(self), axes + grid_axes("period", period))

    def interval(
        self, period: Data, duration: Duration | Data | None = None, *, level: float = 0.95
    ) -> Interval:
        """Gives the confidence interval of a `return_level`, as its `Estimate.interval` does.

        Args:
            period: Return periods in years: a number or a grid.
            duration: One or more such as "6h", or numbers of hours. By default, the data's.
            level: The confidence level.

        Returns:
            An `Interval` in the units of the maxima, each side shaped batch + duration + period.

        Example:
            >>> hours = np.array([0.25, 1, 6, 24])
            >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
            >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
            >>> lower, upper = curves.interval([10, 100], "2h")
            >>> print(lower.round(), upper.round())
            [21. 31.] [25. 45.]
        """
        return self.return_level(period, duration).interval(level)

    def table(
        self, period: Data = (2, 5, 10, 25, 50, 100), duration: Duration | Data | None = None
    ) -> "pd.DataFrame":
        """Tabulates the intensity for each duration and return period.

        Args:
            period: Return periods in years: a number or a list.
            duration: One or more such as "6h", or numbers of hours. By default, the data's.

        Returns:
            A pandas DataFrame of `return_level` values, with durations down and periods across.

        Example:
            >>> hours = np.array([0.25, 1, 6, 24])
            >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
            >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
            >>> table = curves.table([10, 100], ["2h", "12h"])
            >>> print(table.round())  # doctest: +NORMALIZE_WHITESPACE
            period     10    100
            duration
            2h        23.0  36.0
            12h        6.0  10.0
        """
        durations = duration if duration is None or np.asarray(duration).ndim else [duration]
        levels = self.return_level(np.atleast_1d(np.asarray(period)), durations).to_frame()["value"]
        return levels.unstack("period", sort=False)

    def _title(self) -> str:
        return "IDF fit (mle, clustered errors)"

    def _summary(self) -> Summary:
        own = self.fit._summary()
        footer = [*own.footer, f"loc and scale are at {self.reference:g} h"]
        return own._replace(title=self._title(), footer=footer)

    def _columns(self, named: bool) -> dict[str, np.ndarray]:
        return self.fit._columns(named)

    @property
    def _fit(self) -> ModelFit:
        """With its data, which this result has as a leaf, and so keeps through `jit`."""
        if self.fit._observations is not None:
            return self.fit
        x, hours, years = _in_rows(self._maxima, self.durations)
        return self.fit.with_data(x, covariates=hours, clusters=years)

    def _read(self, duration: Duration | Data | None) -> tuple[np.ndarray, list[Axis | None]]:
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
        return hours, [
            Axis("duration", list(cast(Sequence[object], duration)))
        ] if hours.ndim == 1 else [None] * hours.ndim


@without_repeats
def fit_idf(
    maxima: Data,
    durations: Sequence[Duration | float] | np.ndarray | None = None,
    *,
    fixed: Mapping[str, float] | None = None,
) -> IDFFit:
    r"""Fits rainfall intensity, for any duration and return period, to yearly maxima.

    The result is a set of intensity-duration-frequency (IDF) curves, from which drains are sized.
    One `GEV` serves all durations, so the curves cannot cross. Its shape is the same for all. At
    :math:`d` hours, its location :math:`\mu_d` and scale :math:`\sigma_d` are

    .. math::

        \mu_d = \mu \left( \frac{d + \delta}{r + \delta} \right)^{-\alpha}, \qquad
        \sigma_d = \sigma \left( \frac{d + \delta}{r + \delta} \right)^{-\alpha}

    Here :math:`\mu` and :math:`\sigma` are `loc` and `scale`, which hold at the reference duration
    :math:`r`. That is one hour, or the data's nearest duration if all lie on one side of it. The
    exponent `alpha`, :math:`\alpha`, is how steeply the curves fall on log axes. The offset
    `delta`, :math:`\delta`, is in hours and flattens them at short durations.

    All the parameters come from one likelihood. The maxima of one year come from the same storms,
    and the errors allow for that.

    Args:
        maxima: Mean intensities, not depths, (..., years, durations), with NaN for gaps. That may
            be a DataFrame from `jaxevt.dated.duration_maxima`, or a DataArray with a "duration"
            dimension.
        durations: One for each column, such as "5min" and "6h", or numbers of hours. By default
            they are read from the labels of the columns, which must then have units.
        fixed: A number by parameter name. `{"delta": 0}` makes the curves straight, and suits
            durations of a day or more. `{"shape": 0}` fits Gumbel laws.

    Returns:
        An `IDFFit`, whose `return_level` and `table` give intensities in the units of the maxima.

    Example:
        >>> hours = np.array([0.25, 1, 6, 24])
        >>> maxima = evt.GEV(20, 6, 0.1).sample(0, (50, 4)) * hours**-0.7
        >>> curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
        >>> print(f"{curves.params['alpha']:.1f}", curves.return_level([10, 100], "2h").value.shape)
        0.7 (2,)

    References:
        Koutsoyiannis, Kozonis and Manetas (1998), *A mathematical framework for studying rainfall
        intensity-duration-frequency relationships*.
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


def _stated_hours(labels: Index) -> np.ndarray:
    """Empty unless the labels are durations with units."""
    try:
        return np.array([as_seconds("a label", each) for each in labels]) / HOUR
    except (ValueError, TypeError):
        return np.zeros(0)


def _unit(rows: Index) -> str:
    return block_unit(rows).replace("blocks", "years")


def _read_maxima(maxima: Pandas) -> tuple[Numbers, Index, Index, list[Axis]]:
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
    table = as_table(maxima, "maxima")
    *series, rows, columns = input_axes(maxima) or [Axis(None, None)] * 2
    return table, rows.labels, columns.labels, series


def _in_rows(
    table: Numbers, hours: Sequence[float] | np.ndarray
) -> tuple[Numbers, Numbers, np.ndarray]:
    """One series for each table, with the duration and the year of each value."""
    *batch, years, durations = table.shape
    of_rows = as_float(np.tile(hours, years), "durations")
    rows = by_numpy_if_small(lambda a: a.reshape(*batch, years * durations), table)
    return rows, of_rows, np.arange(years).repeat(durations)


def _log_means(table: Numbers) -> Numbers:
    """For each duration, over all years and series; 0 if there is no value."""
    table = table if is_readable(table) else jax.lax.stop_gradient(table)
    xp, table = namespace(table), table.reshape(-1, table.shape[-1])
    counts = xp.isfinite(table) & (table > 0)
    return xp.sum(xp.log(xp.where(counts, table, 1)), axis=0) / xp.maximum(
        xp.sum(counts, axis=0), 1
    )


def _start(table: Numbers, hours: np.ndarray, reference: float) -> dict[str, Real]:
    logs = by_numpy_if_small(_log_means, table)
    xp = namespace(logs)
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


def _advice(status: Numbers, held: Mapping[str, float]) -> str:
    is_lost = np.isin(status, [Status.BOUNDARY, Status.NOT_CONVERGED]).any() and "delta" not in held
    return "These durations may not settle the offset: try fixed={'delta': 0}" if is_lost else ""
