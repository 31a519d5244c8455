"""Figures of the dependence between extremes. Estimates that fail leave a gap."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxevt._core.checks import check_probability
from jaxevt._core.pytree import Data, Options
from jaxevt._core.status import unreported
from jaxevt.copulas import ExtremeValue
from jaxevt.multivariate.contours.contour import contour
from jaxevt.multivariate.extremogram import matrix as extremogram
from jaxevt.multivariate.joint.columns import Columns
from jaxevt.multivariate.joint.joint_model import JointModel
from jaxevt.multivariate.measures import angular
from jaxevt.multivariate.measures import chi as levels
from jaxevt.multivariate.measures.eta import eta as estimate_eta
from jaxevt.multivariate.measures.pickands import pickands as estimate_pickands
from jaxevt.plot.canvas import (
    GUIDE,
    Panels,
    axes,
    curve_with_band,
    legend_above,
    one_table,
    period_in_words,
    plain,
    plt,
    row_of,
    ticker,
)
from jaxevt.plot.contours import draw_curves, matched_table, rows_for
from jaxevt.plot.thresholds import default_k


def _complete_rows(pairs: np.ndarray) -> int:
    return int(np.count_nonzero(~np.isnan(pairs).any(axis=1)))


def chi(
    data: Data, u: Data | None = None, *, level: float = 0.95, ax: Panels | None = None
) -> np.ndarray:
    r"""Draws whether the dependence of a pair lasts or fades as the level rises.

    Let :math:`U` and :math:`V` be the ranks of the two columns, scaled to lie between 0 and 1, and
    :math:`P` a share of the rows. The panels show two measures against the probability level
    :math:`u`:

    .. math:: \chi(u) = 2 - \frac{\log P(U \le u, V \le u)}{\log u}

    .. math:: \bar\chi(u) = \frac{2 \log(1 - u)}{\log P(U > u, V > u)} - 1

    If the dependence lasts, the first stays above 0 and the second tends to 1. If it fades, the
    first tends to 0, and the second says how much is left. Both are 0 for independent columns. An
    estimate that fails leaves a gap.

    Args:
        data: A table of two columns, (n, 2). Only complete rows count.
        u: The probability levels to show. By default 200 run from 0.05 to where ten values of a
            column are left.
        level: The confidence level of the bands.
        ax: Two Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        An array of two axes, for `jaxevt.chi` and `chibar`.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (20_000,))
        >>> first, second = evt.plot.chi(pairs, [0.5, 0.9])
        >>> print(first.lines[0].get_ydata().round(1))  # level, so the dependence lasts
        [0.6 0.6]
    """
    pairs, panels = one_table(data), axes(ax, 1, 2)
    u = np.linspace(0.05, max(0.5, 1 - 10 / _complete_rows(pairs)), 200) if u is None else u
    measures = ((levels.chi, r"$\chi(u)$"), (levels.chibar, r"$\bar\chi(u)$"))
    for panel, (measure, label) in zip(panels, measures, strict=True):
        with unreported():
            curve_with_band(panel, u, measure(pairs, u), level)
        panel.axhline(0, **GUIDE)
        panel.set(
            xlabel="Level $u$", ylabel=label, xlim=(None, 1), ylim=(max(panel.get_ylim()[0], -1), 1)
        )
    return panels


def eta(
    data: Data,
    k: Data | None = None,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    r"""Draws how fast a pair's joint extremes thin out, against how many the estimate uses.

    The coefficient of tail dependence :math:`\eta` is 1 if the extremes stay dependent, and 1/2 if
    the columns are independent. Dashed lines mark both. It is estimated from the :math:`k` rows in
    which the smaller of the pair, on a common scale, is largest: the joint exceedances. Read it
    where the curve is level. An estimate that fails leaves a gap.

    Args:
        data: A table of two columns, (n, 2). Only complete rows count.
        k: The numbers of joint exceedances to show. By default they run from 10 to half the rows.
        level: The confidence level of the band.
        label: The name of the curve, for `ax.legend()`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        **options: They go to `jaxevt.eta`, such as `method`.

    Returns:
        The axes.

    Example:
        >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (500,))
        >>> print(evt.plot.eta(pairs, range(5, 500)).get_xlabel())
        Number of joint exceedances $k$
    """
    pairs, ax = one_table(data), axes(ax)
    k = default_k(_complete_rows(pairs)) if k is None else k
    with unreported():
        curve_with_band(ax, k, estimate_eta(pairs, k, **options), level, label)
    for guide in (0.5, 1):
        ax.axhline(guide, **GUIDE)
    ax.set(xlabel="Number of joint exceedances $k$", ylabel=r"$\eta$", ylim=(0, 1.5))
    return ax


def pickands(
    data: Data,
    *,
    copula: ExtremeValue | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    r"""Draws the dependence between two series of maxima, beside that of a fitted copula.

    The curve is the estimate of Pickands' dependence function :math:`A(t)`, in which :math:`t` is
    the weight of the second variable. A dashed triangle shows the bounds of the true function:

    .. math:: \max(t, 1 - t) \le A(t) \le 1

    The top edge is independence, and the lower edges are complete dependence. A copula that fits
    stays within the band.

    Args:
        data: Pairs of block maxima, (n, 2). Only complete rows count.
        copula: An extreme-value copula to compare with, such as the `copula` of a fit.
        level: The confidence level of the band.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        **options: They go to `jaxevt.pickands`, such as `method` or `constrained`.

    Returns:
        The axes.

    Example:
        >>> copula = evt.copulas.Logistic(0.5)
        >>> ax = evt.plot.pickands(copula.sample(0, (2000,)), copula=copula)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['Estimate', 'Logistic']
    """
    ax, t = axes(ax), np.linspace(0, 1, 101)
    ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], **GUIDE)
    curve_with_band(ax, t, estimate_pickands(one_table(data), t, **options), level, "Estimate")
    if copula is not None:
        ax.plot(t, copula.pickands(t), label=type(copula).__name__, linewidth=1.4)
        ax.legend(frameon=False, loc="lower left", fontsize="small")
    ax.set(xlabel="$t$", ylabel="$A(t)$", ylim=(0.48, 1.02))
    return ax


def angular_measure(
    data: Data,
    k: int,
    *,
    copula: ExtremeValue | None = None,
    constrained: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draws how the largest rows of a pair are shared between its two variables.

    Both columns are put on a Pareto scale, and the rows with the largest sums are kept. The curve
    :math:`H[0, w]` is the mass of those in which the first variable has at most the share
    :math:`w` of the sum, out of a total mass of about 2. It rises near 1/2 if the extremes come
    together, and near 0 and 1 if they come alone.

    Args:
        data: A table of two columns, (n, 2). Only complete rows count.
        k: How many of the largest rows to keep.
        copula: An extreme-value copula to compare with, such as the `copula` of a fit.
        constrained: Whether to reweight the rows so that the mean share is exactly 1/2, as it is
            for every copula. The total mass is then exactly 2.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
        >>> print(evt.plot.angular_measure(pairs, 100).get_xlabel())
        Share $w$ of the first variable
    """
    ax, w = axes(ax), np.linspace(0, 1, 501)
    measure = angular.angular_measure(one_table(data), k, constrained=constrained)
    ax.step(w, measure.cdf(w), where="post", label="Empirical", linewidth=1.4)
    if copula is not None:
        ax.plot(w, copula.spectral_cdf(w), label=type(copula).__name__, linewidth=1.4)
        ax.legend(frameon=False)
    ax.set(
        xlabel="Share $w$ of the first variable", ylabel="$H[0, w]$", xlim=(0, 1), ylim=(0, None)
    )
    return ax


def _matrix(data: Data, k: int, s: float) -> np.ndarray:
    matrix = np.asarray(extremogram.extremogram_matrix(data, k, s))
    if matrix.ndim != 2:
        raise ValueError("a figure shows one matrix: pass one table, one k and one s")
    return matrix


def extremogram_matrix(data: Data, k: int, s: float = 1.0, *, ax: Axes | None = None) -> Axes:
    r"""Draws a heat map of how often each pair of columns is extreme together.

    The entry for columns :math:`i` and :math:`j` counts the rows :math:`t` whose values :math:`x`
    exceed :math:`s` times the threshold :math:`u` in both:

    .. math:: \frac{1}{k} \#\{t : x_{ti} > s u_i \text{ and } x_{tj} > s u_j\}

    The diagonal is thus a column's own number of exceedances over :math:`k`. At :math:`s = 1` it
    is 1, unless values tie with the threshold, as in rounded data, and leave fewer than :math:`k`.
    The diagonal is then grey and gives the counts themselves. The other entries are still those
    of `jaxevt.extremogram_matrix`, and none can pass either of its columns' counts over :math:`k`.
    At any other :math:`s` the diagonal need not be 1, ties or not, and keeps its colours.

    Up to 30 columns are named, as in a DataFrame. For up to eight, the entries are written out.

    Args:
        data: One table, (n, d). Only complete rows count.
        k: How many of a column's largest values count as extreme. Its threshold is the next one.
        s: A multiple of the thresholds. Unless it is 1, they must be positive.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> table = [[1, 1], [2, 3], [3, 2], [3, 4], [5, 5]]  # the first column has a tie at 3
        >>> print(evt.plot.extremogram_matrix(table, k=2).get_xlabel())
        Grey: a column's own exceedances. Ties leave
        1 to 2 of $k$ = 2, which caps its other entries
    """
    ax, matrix = axes(ax), _matrix(data, k, s)
    own = np.round(np.diagonal(matrix) * k)
    is_tied = bool(s == 1 and np.any(own < k))
    image = ax.imshow(matrix, vmin=0, vmax=1 if s == 1 else None, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="Joint exceedances / $k$")
    if len(matrix) <= 30:
        names = [plain(name) for name in Columns.of(data, len(matrix)).labels]
        ax.set_xticks(range(len(matrix)), names, rotation=45, ha="right", rotation_mode="anchor")
        ax.set_yticks(range(len(matrix)), names)
    for (row, column), value in np.ndenumerate(matrix) if len(matrix) <= 8 else ():
        text, color = f"{value:.2f}", "white" if image.norm(value) > 0.6 else "black"
        if is_tied and row == column:
            text, color = f"{own[row]:.0f}" + f"\nof {k}" * (len(matrix) <= 5), "black"
        ax.text(column, row, text, ha="center", va="center", color=color, size="small")
    if is_tied:
        _grey_diagonal(ax, own, k)
    elif s != 1:
        note = f"Diagonal: a column's own values over\n{s:g} times its threshold, divided by $k$"
        ax.set_xlabel(note, size="small")
    return ax


def _grey_diagonal(ax: Axes, own: np.ndarray, k: int) -> None:
    """Takes it off the colour scale, on which ties would read as weak dependence on itself."""
    for i in range(len(own)):
        ax.add_patch(plt.Rectangle((i - 0.5, i - 0.5), 1, 1, facecolor="0.85", linewidth=0))
    left = f"{own.min():.0f}" + (f" to {own.max():.0f}" if np.ptp(own) else "")
    ax.set_xlabel(
        f"Grey: a column's own exceedances. Ties leave\n{left} of $k$ = {k}, "
        "which caps its other entries",
        size="small",
    )


def eigenvalues(data: Data, k: int, s: float = 1.0, *, ax: Axes | None = None) -> Axes:
    """Draws the extremogram's eigenvalues, to show how many groups are extreme together.

    They are those of `jaxevt.extremogram_matrix`, from the largest down. The dashed line is their
    mean, which they would all share if the extremes were independent. Each one far above it stands
    for a group of columns whose extremes coincide; `principal_directions` says which.

    Args:
        data: One table, (n, d). Only complete rows count.
        k: How many of a column's largest values count as extreme. Its threshold is the next one.
        s: A multiple of the thresholds. Unless it is 1, they must be positive.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> table = [[1, 1], [2, 2], [3, 3], [4, 4], [5, 5]]  # two copies of one column
        >>> print(f"{evt.plot.eigenvalues(table, k=2).lines[0].get_ydata()[0]:.1f}")
        2.0
    """
    ax, matrix = axes(ax), _matrix(data, k, s)
    ax.plot(
        np.arange(1, len(matrix) + 1), extremogram.eigenvalues(matrix), marker="o", markersize=4
    )
    ax.axhline(np.trace(matrix) / len(matrix), label="Independent extremes", **GUIDE)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="Component", ylabel="Eigenvalue", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def joint_exceedance(
    model: JointModel,
    data: Data | None = None,
    *,
    chances: ArrayLike = (1e-5, 1e-4, 1e-3, 1e-2),
    columns: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws, over the data, curves on which two levels have the same chance of both being passed.

    Each curve joins the levels :math:`x` and :math:`y` that the variables :math:`X` and :math:`Y`
    both pass with the fitted chance :math:`p` in one row. For upper tails:

    .. math:: P(X > x, Y > y) = p

    If the fit has :math:`m` rows a year as its `per_year`, the legend also gives each return
    period, :math:`1 / (m p)` years, to three digits. Otherwise it says whether the chances are per
    observation or per block. To choose the periods instead, use `jaxevt.plot.contour` with
    `method="exceedance"`.

    Args:
        model: One joint fit that has margins, such as that of `fit_bivariate_gpd`.
        data: The table to draw, (n, 2): by default the fit's. Named columns are put in its order.
        chances: The chances per row, one for each curve.
        columns: For a `ConditionalFit` of more variables, the names or positions of two.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> pairs = -np.log(1 - evt.copulas.Gaussian(0.5).sample(0, (5000,)))
        >>> model = evt.fit_bivariate_tail(pairs, k=200, per_year=100)
        >>> ax = evt.plot.joint_exceedance(model, pairs, chances=[1e-4])
        >>> print(ax.get_legend().get_texts()[0].get_text())
        100 years
        (0.0001)
    """
    if model.status.ndim or model.margins is None:
        raise ValueError(f"a figure shows one fit with margins, but got {model!r}")
    chances, data = np.sort(np.ravel(chances))[::-1], matched_table(model, data, columns)
    check_probability("chances", chances)
    yearly: Options = {"per_year": 1} if model.per_year is None else {}
    periods = 1 / (chances * float(1 if model.per_year is None else model.per_year))
    curves = contour(
        model, periods, method="exceedance", columns=columns, **yearly, **rows_for(model, data)
    )
    labels = [f"{chance:g}" for chance in chances]
    title = f"Chance per {row_of(model)} that both are exceeded"
    if model.period_unit == "years":
        years = [period_in_words(float(f"{period:.3g}"), "years") for period in periods]
        labels = [f"{period}\n({chance})" for period, chance in zip(years, labels, strict=True)]
        title = f"Both exceeded: return period (chance per {row_of(model)})"
    ax = draw_curves(curves, data, labels, ax)
    legend_above(ax, title)
    return ax
