"""Environmental contours over the data."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.inputs.matching import in_order_of
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data, Options
from jaxevt._core.results.tabular import notes_of
from jaxevt.copulas.base import Copula
from jaxevt.multivariate.conditional.result import ConditionalFit
from jaxevt.multivariate.contours.contour import Contour
from jaxevt.multivariate.contours.contour import contour as coordinates
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.columns import Columns
from jaxevt.multivariate.joint.joint_model import JointModel
from jaxevt.plot.canvas import DOTS, axes, legend_above, one_table, plain, plt

_TITLES = {"iform": "IFORM", "direct": "Direct sampling", "exceedance": "Both exceeded"}


def contour(
    model: JointModel | Copula,
    data: Data | None = None,
    period: ArrayLike = (10, 100),
    *,
    method: str = "iform",
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draws, over the data, the pairs of values that are as extreme as some return periods.

    These environmental contours are the conditions to design for. The legend says what the
    periods count: years if the fit or the call has a `per_year`, and otherwise observations or
    blocks.

    Args:
        model: A fit of two variables, a `ConditionalFit` or a copula, as for `jaxevt.contour`. A
            copula or a fit to ranks takes its margins from the data, unless you pass `margins`.
        data: The table to draw, (n, 2): by default the fit's. Named columns are put in its order.
        period: The return periods, one for each curve.
        method: "iform" for the inverse first-order reliability method, "direct" for direct
            sampling, or "exceedance" for the levels that are both passed once in a period.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        **options: They go to `jaxevt.contour`, such as `per_year`, `margins` or `columns`.

    Returns:
        The axes.

    Example:
        >>> pairs = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 500)
        >>> copula, normal = evt.copulas.Gaussian(0.6), [evt.distributions.Normal(0, 1)] * 2
        >>> ax = evt.plot.contour(copula, pairs, 100, per_year=365, margins=normal)
        >>> print(ax.get_legend().get_title().get_text())
        IFORM: return period (years)
    """
    data, needs = matched_table(model, data, options.get("columns")), Options()
    if getattr(model, "margins", None) is None and options.get("margins") is None:
        needs["data"] = data
    curves = coordinates(
        model, np.ravel(period), method=method, **rows_for(model, data), **needs, **options
    )
    ax = draw_curves(curves, data, [f"{each:g}" for each in np.ravel(period)], ax)
    legend_above(ax, f"{_TITLES[method]}: return period ({notes_of(curves).period_unit})")
    return ax


def matched_table(
    model: JointModel | Copula, data: Data | None, columns: Data | None = None
) -> Data:
    """With its columns in the order of the fit's, or only those of them that are listed."""
    if data is None and isinstance(model, JointModel):
        data = model._table()
    if data is None:
        raise ValueError("the model has no data of its own to draw: pass the table")
    data = in_order_of("data", data, list(notes_of(model).series), -2)
    if not (isinstance(columns, (list, tuple)) and isinstance(model, ConditionalFit)):
        return data
    places = [model._columns_of_data.place("columns", each) for each in columns]
    return data.iloc[:, places] if hasattr(data, "iloc") else as_table(data)[..., places]


def rows_for(model: JointModel | Copula, data: Data | None) -> Options:
    """What a fit over thresholds needs of the data, if it has lost its own."""
    is_lost = isinstance(model, BivariateFit) and model.kind == "gpd" and model._table() is None
    return {"data": data} if is_lost else {}


def draw_curves(curves: Contour, data: Data, labels: list[str], ax: Axes | None) -> Axes:
    """Curves (m, points), from the commonest to the rarest."""
    if curves.x.ndim != 2:
        raise ValueError(f"a figure shows one fit, but this has the batch {curves.x.shape[:-2]}")
    pairs, ax = one_table(data), axes(ax)
    ax.plot(
        *pairs.T,
        **DOTS
        | {"color": "0.6", "markersize": 2.5, "zorder": 1, "rasterized": len(pairs) > 20_000},
    )
    colors = plt.colormaps["viridis"](np.linspace(0.8, 0, len(labels)))
    lines = require("matplotlib.collections", "plot").LineCollection
    ax.add_collection(lines(list(np.stack(curves, axis=-1)), colors=colors, linewidths=1.4))
    for color, label in zip(colors, labels, strict=True):
        ax.plot([], [], color=color, linewidth=1.4, label=label)
    ax.autoscale_view()
    names = Columns.of(data, 2).names or cast(tuple[str, str], notes_of(curves).name) or "xy"
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    return ax
