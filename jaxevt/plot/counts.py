"""The top axis of a threshold figure, which says how many exceedances remain."""

import numpy as np
from matplotlib.axes import Axes

from jaxevt._core.pytree import Data, Numbers
from jaxevt.plot.canvas import ticker

_NAME = "_exceedances"
_MOST_ROWS = 3
_ROW_HEIGHT, _LEAST_GAP = 30, 42  # in points


class _Ticks(ticker.Locator):  # type: ignore[name-defined]
    """Some of the thresholds, as shares of the width of `ax`.

    They are picked at each drawing, so they follow a zoom, a log scale or a wider second curve.
    Each is a threshold that was estimated at, so no count is interpolated.
    """

    def __init__(self, ax: Axes, thresholds: np.ndarray, counts: np.ndarray) -> None:
        self.ax, self.thresholds, self.counts = ax, thresholds, counts

    def _places(self) -> np.ndarray:
        scaled = self.ax.xaxis.get_transform().transform
        left, right = scaled(np.array(self.ax.get_xlim()))
        return np.round((scaled(self.thresholds) - left) / (right - left), 12)

    def __call__(self) -> list[float]:
        places, width = self._places(), self.ax.bbox.width * 72 / self.ax.figure.dpi
        gap = max(_LEAST_GAP, 6 * len(f"{self.counts.max(initial=0):,}"), width / 8)
        kept: list[float] = []
        order = np.argsort(places)
        order = order[(places[order] >= 0) & (places[order] <= 1)]
        if order.size and self.counts[order[-1]] < self.counts[order[0]]:
            order = order[::-1]  # the end with the fewest always gets a tick
        for place in places[order]:
            if not kept or abs(place - kept[-1]) * width >= gap:
                kept.append(place)
        return sorted(kept)

    def text(self, place: float, _: int) -> str:
        return f"{self.counts[np.nanargmin(abs(self._places() - place))]:,}"


def count_axis(ax: Axes, thresholds: Data, counts: Numbers, what: str = "exceedances") -> None:
    """Adds a row of counts over `ax`, in the colour of its last curve.

    Each curve gets a row of its own. Too many rows would crowd out the figure, and some alone
    would be taken for those of every curve, so then all are hidden.
    """
    rows = [child for child in ax.child_axes if child.get_label() == _NAME]
    top, color = ax.inset_axes((0, 1, 1, 1e-6), label=_NAME), ax.lines[-1].get_color()
    ticks = _Ticks(ax, np.asarray(thresholds, float).ravel(), np.ravel(counts))
    top.set(xlim=(0, 1), navigate=False, facecolor="none")
    top.yaxis.set_visible(False)
    top.spines[["left", "right", "bottom"]].set_visible(False)
    top.spines["top"].set(visible=True, position=("outward", _ROW_HEIGHT * len(rows)))
    top.xaxis.set(major_locator=ticks, major_formatter=ticks.text, label_position="top")
    top.xaxis.set(minor_locator=ticker.NullLocator(), ticks_position="top")
    top.tick_params(colors=color, labelsize="small", pad=1)
    top.set_xlabel(f"Number of {what}", color=color, size="small", labelpad=3)
    top.grid(False)
    if len(rows) >= _MOST_ROWS:
        for row in (*rows, top):
            row.set_visible(False)
            row.xaxis.set_visible(False)  # or a title would still leave room for it
