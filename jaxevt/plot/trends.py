"""Figures of a law that moves with covariates."""

from collections.abc import Hashable
from typing import cast

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.matching import by_observation
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, Real, not_none
from jaxevt._core.results.tabular import notes_of
from jaxevt._core.status import unreported, usable
from jaxevt.jobs.climates import Attribution
from jaxevt.plot.canvas import (
    DOTS,
    GUIDE,
    against_periods,
    axes,
    check_estimate,
    legend_above,
    name_of,
    period_label,
    plain,
)
from jaxevt.plot.fits import draw_band, plotting_points, record_at_point, series_of, with_its_data
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit

_EVENT = "C4"
_MOST_POINTS = 2000


def _check_one(result: Attribution) -> None:
    if result.status.ndim:
        raise ValueError(f"a figure shows one event, but the batch is {result.status.shape}")
    check_estimate(usable(result.status), result.status)


def _name_of_record(result: Attribution, default: str) -> str:
    return default if (name := notes_of(result).name) is None else plain(name)


def trend(
    fit: Fit | ModelFit | Attribution,
    x: Data | None = None,
    *,
    covariates: PyTree = None,
    against: Hashable | Data = None,
    others: str = "observed",
    period: Data = (2, 10, 100),
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draws the data and the fitted return levels against a covariate, such as time or warming.

    Each line is the level of one return period, as it moves with the covariate. The legend says
    what the periods count. Bars at both ends of a line are its intervals. Over a threshold, only
    the exceedances are shown.

    Args:
        fit: Any fit of one series with covariates; or an `Attribution`, whose event is then marked.
        x, covariates: Only for a fit that has lost its data, as for `Fit.with_data`.
        against: The name or the position of the covariate on the horizontal axis: by default the
            first. Or any values with one for each observation, such as the years.
        others: The other covariates are as "observed", or held at their "mean", which gives smooth
            lines. A covariate that several parameters share counts as one.
        period: The return periods, one for each line.
        level: The confidence level of the bars. None leaves them out.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> warming = np.linspace(0, 1.2, 70)
        >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
        >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
        >>> ax = evt.plot.trend(found, period=[10, 100], level=None)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['10', '100', 'Event']
    """
    check_choice("others", others, ["observed", "mean"])
    result = fit if isinstance(fit, Attribution) else None
    if result is not None:
        if x is not None or covariates is not None:
            raise ValueError("an Attribution has its own data: leave out x and covariates")
        _check_one(result)
        fit = result._fit
    assert not isinstance(fit, Attribution)
    fit = with_its_data(fit, x, covariates)
    label = _name_of_record(result, "Value") if result else name_of(fit._observations, "Value")
    values, rows = _observations(fit)
    columns = _columns(fit, rows)
    across, name, place = _abscissa(against, columns, fit, len(values))
    is_known = np.isfinite([column for _, column in columns]).all(axis=0) & (across == across)
    order = np.flatnonzero(is_known)[np.argsort(across[is_known], kind="stable")]
    order = order[np.unique(np.linspace(0, order.size - 1, _MOST_POINTS).astype(int))]
    if others == "mean":
        if place is None:
            raise ValueError("others='mean' needs one of the covariates as against=")
        rows = jax.tree.map(lambda own: _held(own, across, is_known), rows)
    periods, ax = np.atleast_1d(as_float(period, "period")), axes(ax)

    def at(index: np.ndarray) -> PyTree:
        return jax.tree.map(lambda own: own[index], rows)

    ax.plot(across, values, **DOTS)
    with unreported():
        levels, ends = np.asarray(fit.return_level(periods, at=at(order)).value), order[[0, -1]]
        if level is not None:
            bounds = np.array(fit.return_level(periods, at=at(ends)).interval(level))
    for i, each in enumerate(periods):
        ax.plot(across[order], levels[:, i], color=f"C{i}", linewidth=1.4, label=f"{each:g}")
    if result is not None and place is not None and len(columns) == 1:
        _extend_to_event(ax, result, periods, across[ends])
    if result is not None:
        _mark_event(ax, result, place)
    if level is not None:
        low, high = ax.get_ylim()
        bounds = np.clip(bounds, low - (high - low) / 2, high + (high - low) / 2)
        for i in range(periods.size):
            ax.vlines(across[ends], *bounds[..., i], color=f"C{i}", linewidth=4, alpha=0.3)
    title = period_label(fit) + ("" if level is None else f"; bars are {100 * level:g}% intervals")
    legend_above(ax, title)
    ax.set(xlabel=name, ylabel=label)
    return ax


def _extend_to_event(ax: Axes, result: Attribution, periods: Numbers, ends: np.ndarray) -> None:
    factual = float(result._case.factual[0])
    if (nearest := np.clip(factual, *ends)) != factual and not result.fit.model.varying:
        across = np.linspace(nearest, factual, 20)
        with unreported():
            levels = result.fit.return_level(periods, at={result._parameter: across}).value
        for i, own in enumerate(np.asarray(levels).T):
            ax.plot(across, own, color=f"C{i}", linewidth=1, linestyle=":")


def _mark_event(ax: Axes, result: Attribution, place: int | None) -> None:
    event, factual, _ = result._case
    if place is None:
        ax.axhline(float(event), **GUIDE, label="Event").set_color(_EVENT)
    else:
        ax.plot(factual[place], event, "s", color=_EVENT, markersize=6, label="Event", zorder=3)


def _observations(fit: Fit | ModelFit) -> tuple[np.ndarray, PyTree]:
    """The values to show, with NaN for the rest, and the arguments of `at` for each row."""
    model, series = fit.model, series_of(fit)
    series, rows = model._family.described(series), series.covariates
    if model.varying and model._family.has_rate:
        rows = {**rows, "threshold": model.sign * np.asarray(series.threshold)[:, None]}
    if not jax.tree.leaves(rows):
        raise ValueError("the fit has no covariates: use plot.return_levels")
    is_shown = series.x > series.threshold if model.has_threshold else True
    if series.bounds is not None:
        is_shown &= np.isfinite(series.bounds[1] - series.bounds[0])
    return np.where(is_shown, model.sign * series.x, np.nan), jax.tree.map(np.asarray, rows)


def _columns(fit: Fit | ModelFit, rows: PyTree) -> list[tuple[Hashable, np.ndarray]]:
    """Each distinct covariate, with its name if it has one."""
    found: list[tuple[Hashable, np.ndarray]] = []
    if isinstance(fit, Fit):
        keys = [key for key in (*fit.model._family.names, "threshold") if key in rows]
        parts = [(fit._covariate_names(k) if k in fit.slopes else [k], rows[k]) for k in keys]
    else:
        leaves = jax.tree.leaves_with_path(rows)
        parts = [([jax.tree_util.keystr(k, simple=True, separator=".")], a) for k, a in leaves]
    for names, values in parts:
        for i, column in enumerate(values.reshape(len(values), -1).T):
            if not any(np.array_equal(column, seen, equal_nan=True) for _, seen in found):
                found.append(((names or [None])[min(i, len(names or [None]) - 1)], column))
    return found


def _abscissa(
    against: Hashable | Data,
    columns: list[tuple[Hashable, np.ndarray]],
    fit: Fit | ModelFit,
    n: int,
) -> tuple[np.ndarray, str, int | None]:
    """Its values, its label, and its place among the covariates if it is one."""
    names = [name for name, _ in columns]
    if against is not None and np.ndim(cast(Real, against)):
        layout = not_none(fit._observations).layout
        is_matched = layout is not None and hasattr(against, "index")
        values = np.asarray(by_observation("against", against, layout) if is_matched else against)  # type: ignore[arg-type]
        if values.shape != (n,):
            raise ValueError(f"against has shape {values.shape}: pass one value for each of {n}")
        return values, name_of(against, ""), None
    place: int = (
        names.index(against)
        if against is not None and against in names
        else cast(int, against or 0)
    )
    if place not in range(len(names)):
        raise ValueError(
            f"against={against!r} is none of the covariates, which are {names}: for years or the "
            "like, pass their values"
        )
    return columns[place][1], plain(names[place] or "Covariate"), place


def _held(values: np.ndarray, across: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    across = across.reshape(-1, *[1] * (values.ndim - 1))
    moves = (values == across)[is_known].all(axis=0)
    return np.where(moves, values, values[is_known].mean(axis=0))


def attribution(
    result: Attribution, *, period: Data | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draws the return levels of two climates, to show how much rarer an event is in one.

    The factual climate is the one in which the event happened, and the counterfactual one is that
    to compare with. The event is a horizontal line, which meets each curve at its return period
    in that climate. The bands are profile-likelihood intervals, and the axis says what the periods
    count.

    The record is shown twice, moved to each climate. A value keeps its chance, or over a threshold
    its chance among the exceedances.

    Args:
        result: The result of `jaxevt.attribution` for one event.
        period: The return periods of the curves. By default they reach thirty times as far as the
            record.
        level: The confidence level of the bands.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> warming = np.linspace(0, 1.2, 70)
        >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
        >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
        >>> ax = evt.plot.attribution(found, period=[10, 100])
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['Factual', 'Counterfactual', 'Event']
    """
    if not isinstance(result, Attribution):
        raise TypeError(
            f"result must come from jaxevt.attribution, but got {type(result).__name__}"
        )
    _check_one(result)
    fit, ax = result._fit, axes(ax)
    points, (event, *climates) = plotting_points(fit), result._case
    name, is_over = result._parameter, fit.model.has_threshold

    def between_values(periods: Numbers) -> Numbers:
        """A point process counts the periods of the yearly maximum, and an attribution does not."""
        return -1 / np.log1p(-1 / np.maximum(periods, 1 + 1e-6)) if is_over else periods

    if period is None:
        first, last = between_values(points.return_period[[0, -1]])
        period = np.geomspace(first, 30 * last, 40)
    period, at = as_float(period, "period"), {name: np.stack(climates)}
    with unreported():
        asked = np.asarray(fit.model._family.period(cast(Array, period)))
        found = fit.return_level(asked, at=at)
        levels, bounds = np.asarray(found.value), np.array(found.interval(level))
    for i, (climate, color) in enumerate((("Factual", "C3"), ("Counterfactual", "C0"))):
        _, periods, observed, _ = record_at_point(fit, {name: climates[i].squeeze()})
        ax.semilogx(period, levels[i], color=color, linewidth=1.4, label=climate)
        ax.plot(between_values(periods), observed, **DOTS | {"color": color})
    ax.axhline(float(event), color=_EVENT, linewidth=1.2, label="Event")
    shown = np.array([*ax.get_ylim(), float(event)])
    for i, color in enumerate(("C3", "C0")):
        draw_band(ax, period, bounds[:, i], shown, color=color, most=0.3)
    legend_above(ax, f"Bands are {100 * level:g}% intervals")
    label = _name_of_record(result, "Return level")
    return against_periods(ax, fit, period, label, float(np.min(period)))
