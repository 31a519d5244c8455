"""Figures for choosing a threshold or k. Estimates that fail leave a gap."""

from typing import Any

import numpy as np

from jaxevt._core.inputs.arrays import upturned
from jaxevt._core.inputs.censored import Censored, out_of_intervals, representative
from jaxevt._core.status import unreported
from jaxevt.plot.canvas import axes, curve_with_band, one_series
from jaxevt.univariate.tail_index.estimators import tail_index
from jaxevt.univariate.thresholds import stability as thresholds


def _default_thresholds(x: np.ndarray, fewest: int, count: int, tail: str) -> np.ndarray:
    """From the median to where `fewest` values are left."""
    ordered = np.sort(upturned(tail, x[~np.isnan(x)]))
    if ordered.size < 2 * fewest + 2:
        raise ValueError(f"x has only {ordered.size} values: pass the thresholds to show")
    return upturned(tail, np.linspace(np.median(ordered), ordered[-fewest - 1], count))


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
    with unreported():
        stability = thresholds.parameter_stability(
            x, threshold, run=run, tail=tail, resolution=resolution
        )
    threshold = threshold if resolution is None else np.asarray(stability.threshold)
    for panel, estimate, label in zip(
        panels, stability[1:], ("Modified scale", "Shape"), strict=True
    ):
        curve_with_band(panel, threshold, estimate, level)
        panel.set(xlabel="Threshold", ylabel=label)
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
    ax.set(xlabel="Order statistics $k$", ylabel="Shape")
    return ax
