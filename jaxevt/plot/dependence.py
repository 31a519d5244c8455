"""Figures of the dependence between extremes. Estimates that fail leave a gap."""

from typing import Any

import numpy as np

import jaxevt.multivariate.measures.chi as levels
from jaxevt._core.checks import check_probability
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.status import unreported
from jaxevt.multivariate.contours.contour import contour
from jaxevt.multivariate.extremogram import matrix as extremogram
from jaxevt.multivariate.measures import angular
from jaxevt.multivariate.measures.eta import eta as estimate_eta
from jaxevt.multivariate.measures.pickands import pickands as estimate_pickands
from jaxevt.plot.canvas import (
    GUIDE,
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


def _names(data: Any, default: Any) -> Any:
    labels = found[-1].labels if (found := input_axes(data)) else None
    return default if labels is None else labels


def chi(data: Any, u: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """chi(u) and chibar(u) with bands, on two axes."""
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
    data: Any,
    k: Any = None,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """eta against k, with a band. `options`, such as `method`, go to `jaxevt.eta`."""
    pairs, ax = one_table(data), axes(ax)
    k = default_k(_complete_rows(pairs)) if k is None else k
    with unreported():
        curve_with_band(ax, k, estimate_eta(pairs, k, **options), level, label)
    for guide in (0.5, 1):
        ax.axhline(guide, **GUIDE)
    ax.set(xlabel="Number of joint exceedances $k$", ylabel=r"$\eta$", ylim=(0, 1.5))
    return ax


def pickands(
    data: Any, *, copula: Any = None, level: float = 0.95, ax: Any = None, **options: Any
) -> Any:
    """The estimate of A(t) inside its bounds, beside a fitted extreme-value `copula`'s."""
    ax, t = axes(ax), np.linspace(0, 1, 101)
    ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], **GUIDE)
    curve_with_band(ax, t, estimate_pickands(one_table(data), t, **options), level, "Estimate")
    if copula is not None:
        ax.plot(t, copula.pickands(t), label=type(copula).__name__, linewidth=1.4)
        ax.legend(frameon=False, loc="lower left", fontsize="small")
    ax.set(xlabel="$t$", ylabel="$A(t)$", ylim=(0.48, 1.02))
    return ax


def angular_measure(
    data: Any, k: int, *, copula: Any = None, constrained: bool = True, ax: Any = None
) -> Any:
    """The cumulative angular measure of a pair, beside a fitted extreme-value `copula`'s."""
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


def _matrix(data: Any, k: int, s: float) -> np.ndarray:
    matrix = np.asarray(extremogram.extremogram_matrix(data, k, s))
    if matrix.ndim != 2:
        raise ValueError("a figure shows one matrix: pass one table, one k and one s")
    return matrix


def extremogram_matrix(data: Any, k: int, s: float = 1.0, *, ax: Any = None) -> Any:
    """A heat map of the extremogram matrix, with a DataFrame's column names."""
    ax, matrix = axes(ax), _matrix(data, k, s)
    own = np.round(np.diagonal(matrix) * k)
    is_tied = bool(s == 1 and np.any(own < k))
    image = ax.imshow(matrix, vmin=0, vmax=1 if s == 1 else None, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="Joint exceedances / $k$")
    if len(matrix) <= 30:
        names = [plain(name) for name in _names(data, range(len(matrix)))]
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


def _grey_diagonal(ax: Any, own: np.ndarray, k: int) -> None:
    """Takes it off the colour scale, on which ties would read as weak dependence on itself."""
    for i in range(len(own)):
        ax.add_patch(plt.Rectangle((i - 0.5, i - 0.5), 1, 1, facecolor="0.85", linewidth=0))
    left = f"{own.min():.0f}" + (f" to {own.max():.0f}" if np.ptp(own) else "")
    ax.set_xlabel(
        f"Grey: a column's own exceedances. Ties leave\n{left} of $k$ = {k}, "
        "which caps its other entries",
        size="small",
    )


def eigenvalues(data: Any, k: int, s: float = 1.0, *, ax: Any = None) -> Any:
    """The extremogram's eigenvalues, against their common value under independence."""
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
    model: Any,
    data: Any,
    *,
    chances: Any = (1e-5, 1e-4, 1e-3, 1e-2),
    columns: Any = None,
    ax: Any = None,
) -> Any:
    """Curves of a fitted P(X > x, Y > y) over the data. `contour` takes return periods instead.

    `columns` picks two variables of a `ConditionalFit` that has more.
    """
    if model.status.ndim or model.margins is None:
        raise ValueError(f"a figure shows one fit with margins, but got {model!r}")
    chances, data = np.sort(np.ravel(chances))[::-1], matched_table(model, data, columns)
    check_probability("chances", chances)
    yearly = {"per_year": 1} if model.per_year is None else {}
    periods = 1 / (chances * float(yearly.get("per_year") or model.per_year))
    curves = contour(
        model, periods, method="exceedance", columns=columns, **yearly, **rows_for(model, data)
    )
    labels = [f"{chance:g}" for chance in chances]
    title = f"Chance per {row_of(model)} that both are exceeded"
    if model.period_unit == "years":
        years = [period_in_words(float(f"{period:.3g}"), "years") for period in periods]
        labels = [f"{period}\n({chance})" for period, chance in zip(years, labels, strict=True)]
        title = "Both exceeded: return period (chance per row)"
    ax = draw_curves(curves, data, labels, ax)
    legend_above(ax, title)
    return ax
