"""What the figures share. Nothing here changes Matplotlib's settings."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis

from jaxevt._core.inputs.arrays import as_series, as_table
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.optional import require
from jaxevt._core.pytree import Array, Data, Numbers, Options, Real
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.status import Status
from jaxevt.jobs.growth import RegionalFit
from jaxevt.multivariate.joint.joint_model import JointModel
from jaxevt.univariate.fitted.base import Fitted

plt = require("matplotlib.pyplot", "plot")
ticker = require("matplotlib.ticker", "plot")

Panels: TypeAlias = Sequence[Axes] | np.ndarray  # the axes of a figure that has several
GUIDE: Options = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
DOTS: Options = {
    "color": "0.15",
    "linestyle": "",
    "marker": "o",
    "markersize": 3.5,
    "markerfacecolor": "none",
    "markeredgewidth": 0.8,
}
SMALL: Options = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}  # for a legend
BAND: Options = {"color": "C0", "alpha": 0.2, "linewidth": 0}
K_LABEL = "Number of exceedances $k$"


def axes(ax: Any, rows: int = 1, columns: int = 1) -> Any:
    """The given axes, or new ones; a flat array if there are several."""
    if ax is None:
        size = (5, 3.6) if rows * columns == 1 else (4.2 * columns, 3.3 * rows)
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    if np.size(ax) != rows * columns:
        raise ValueError(f"ax holds {np.size(ax)} axes, but this figure needs {rows * columns}")
    return np.ravel(ax) if rows * columns > 1 else np.ravel(ax)[0]


def plain(text: object) -> str:
    """Keeps Matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def name_of(data: object, default: str) -> str:
    if isinstance(data, Censored):
        lower, upper = name_of(data.lower, default), name_of(data.upper, default)
        return lower if lower == upper else default
    name, units = getattr(data, "name", None), getattr(data, "attrs", {}).get("units")
    return (default if name is None else plain(name)) + (f" ({plain(units)})" if units else "")


def period_in_words(period: float, unit: str) -> str:
    """Such as "100 years", for the `period_unit` of a fit."""
    return f"{period:,.7g} {unit.removesuffix('s') if period == 1 else unit}"


def row_of(model: JointModel) -> str:
    """What a joint fit's chances are per."""
    return "row" if model.per_year is not None else model.period_unit.removesuffix("s")


def one_series(x: Data) -> np.ndarray:
    return _single(as_series(x), 1)


def one_table(data: Data) -> np.ndarray:
    return _single(as_table(data, columns=2), 2)


def _single(array: Numbers, ndim: int) -> np.ndarray:
    if array.ndim != ndim:
        raise ValueError(f"a figure shows one data set, but this has shape {array.shape}: pick one")
    return np.asarray(array)


def curve_with_band(
    ax: Axes, x: Data, estimate: Estimate, level: float, label: str | None = None
) -> None:
    x = np.asarray(x)
    (line,) = ax.plot(x, estimate.value, label=label and plain(label), linewidth=1.4)
    ax.fill_between(x, *estimate.interval(level), color=line.get_color(), alpha=0.2, linewidth=0)
    ax.margins(x=0)


def plain_log_ticks(axis: XAxis | YAxis) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))

    def minor(value: float, _: int) -> str:
        low, high = sorted(axis.get_view_interval())
        return f"{value:g}" if high < 30 * low and f"{value:e}"[0] in "25" else ""

    axis.set_minor_formatter(ticker.FuncFormatter(minor))


def legend_above(ax: Axes, title: str | None = None) -> None:
    """Where no curve can run into it."""
    columns = min(len(ax.get_legend_handles_labels()[1]), 5)
    style = SMALL | {"columnspacing": 1}
    ax.legend(title=title, ncols=columns, loc="lower center", bbox_to_anchor=(0.5, 1), **style)


def period_label(fit: Fitted | RegionalFit) -> str:
    return f"Return period ({fit.period_unit})"


def against_periods(
    ax: Axes, fit: Fitted | RegionalFit, period: Data, label: str, start: float | None = None
) -> Axes:
    """Labels a figure of levels, and ends it at the longest period."""
    ax.set(xlabel=period_label(fit), ylabel=label, xlim=(start, np.asarray(period).max()))
    plain_log_ticks(ax.xaxis)
    return ax


def check_estimate(has_one: Real, status: Array) -> None:
    if not has_one:
        raise ValueError(f"there is no estimate to show: {Status(int(status)).message}")
