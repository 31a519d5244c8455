"""Figures for choosing a threshold or k. Estimates that fail leave a gap."""

from typing import Any

import numpy as np

from jaxevt._core.inputs.arrays import as_float, upturned
from jaxevt._core.inputs.censored import Censored, out_of_intervals, representative
from jaxevt._core.inputs.exceedance import as_threshold
from jaxevt._core.status import Status, unreported
from jaxevt.plot.canvas import K_LABEL, axes, curve_with_band, one_series
from jaxevt.plot.counts import count_axis
from jaxevt.univariate.estimation.fits import fit_gpd
from jaxevt.univariate.tail_index.estimators import tail_index
from jaxevt.univariate.thresholds import stability as thresholds


def _default_thresholds(x: np.ndarray, fewest: int, count: int, tail: str) -> np.ndarray:
    """From the median to where `fewest` values are left."""
    ordered = np.sort(upturned(tail, x[~np.isnan(x)]))
    if ordered.size < 2 * fewest + 2:
        raise ValueError(f"x has only {ordered.size} values: pass the thresholds to show")
    return upturned(tail, np.linspace(np.median(ordered), ordered[-fewest - 1], count))


def _exceedances(x: np.ndarray, threshold: Any, tail: str) -> np.ndarray:
    """How many values pass each threshold by more than rounding."""
    levels = as_threshold(as_float(threshold, "threshold"), x, tail=tail)
    ordered = np.sort(upturned(tail, x[~np.isnan(x)]))
    return ordered.size - np.searchsorted(ordered, levels, side="right")


def mean_residual_life(
    x: Any, threshold: Any = None, *, level: float = 0.95, tail: str = "upper", ax: Any = None
) -> Any:
    """The mean excess against the threshold, with a band."""
    x, ax = one_series(x), axes(ax)
    threshold = _default_thresholds(x, 5, 200, tail) if threshold is None else threshold
    with unreported():
        curve_with_band(
            ax, threshold, thresholds.mean_residual_life(x, threshold, tail=tail), level
        )
    ax.set(xlabel="Threshold", ylabel="Mean excess")
    count_axis(ax, threshold, _exceedances(x, threshold, tail))
    return ax


def parameter_stability(
    x: Any,
    threshold: Any = None,
    *,
    run: int | None = None,
    level: float = 0.95,
    tail: str = "upper",
    resolution: float | None = None,
    ax: Any = None,
) -> Any:
    """The GPD's modified scale and shape against the threshold, on two axes.

    `x` may be `Censored`, or rounded to a `resolution`, as for `fit_gpd`.
    """
    if isinstance(x, Censored):
        x = Censored(one_series(x.lower), one_series(x.upper))
        values = representative(x.lower, x.upper)
    else:
        x = values = one_series(x)
    panels = axes(ax, 1, 2)
    if threshold is None:
        threshold = _default_thresholds(values, 25, 40, tail)
        if isinstance(x, Censored):
            bounds = np.sort(upturned(tail, np.stack([x.lower, x.upper])), axis=0)
            threshold = upturned(tail, out_of_intervals(upturned(tail, threshold), *bounds))
    options: dict[str, Any] = {"run": run, "tail": tail, "resolution": resolution}
    with unreported():
        stability = thresholds.parameter_stability(x, threshold, **options)
        fit = fit_gpd(x, threshold, **options)  # the same program, for its counts
    # A threshold inside a censored interval has no count.
    is_counted = np.ravel(fit.status) != Status.INVALID
    what = "exceedances" if run is None else "cluster peaks"
    threshold = threshold if resolution is None else np.asarray(stability.threshold)
    for panel, estimate, label in zip(
        panels, stability[1:], ("Modified scale", "Shape"), strict=True
    ):
        curve_with_band(panel, threshold, estimate, level)
        panel.set(xlabel="Threshold", ylabel=label)
        count_axis(panel, np.ravel(threshold)[is_counted], np.ravel(fit.n)[is_counted], what)
    return panels


def default_k(n: Any) -> np.ndarray:
    return np.unique(np.linspace(min(10, n - 1), max(n // 2, min(10, n - 1)), 500).astype(int))


def hill(
    x: Any,
    k: Any = None,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """The tail index against k, with a band. `options`, such as `method`, go to `tail_index`."""
    x, ax = one_series(x), axes(ax)
    k = (
        default_k(np.count_nonzero(upturned(options.get("tail", "upper"), x) > 0))
        if k is None
        else k
    )
    with unreported():
        curve_with_band(ax, k, tail_index(x, k, **options), level, label)
    note = " (Pickands uses $4k$)" if options.get("method") == "pickands" else ""
    ax.set(xlabel=K_LABEL + note, ylabel="Shape")
    return ax
