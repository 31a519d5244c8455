"""Figures for choosing a threshold or k. Estimates that fail leave a gap."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxevt._core.inputs.arrays import as_float, as_upper_tail
from jaxevt._core.inputs.censored import Censored, out_of_intervals, representative
from jaxevt._core.inputs.exceedance import as_threshold
from jaxevt._core.pytree import Data
from jaxevt._core.status import Status, unreported
from jaxevt.plot.canvas import K_LABEL, Panels, axes, curve_with_band, one_series
from jaxevt.plot.counts import count_axis
from jaxevt.univariate.tail_index.estimators import tail_index
from jaxevt.univariate.thresholds import stability as thresholds


def _default_thresholds(x: np.ndarray, fewest: int, count: int, tail: str) -> np.ndarray:
    """From the median to where `fewest` values are left."""
    ordered = np.sort(as_upper_tail(tail, x[~np.isnan(x)]))
    if ordered.size < 2 * fewest + 2:
        raise ValueError(f"x has only {ordered.size} values: pass the thresholds to show")
    return as_upper_tail(tail, np.linspace(np.median(ordered), ordered[-fewest - 1], count))


def _exceedances(x: np.ndarray, threshold: Data, tail: str) -> np.ndarray:
    """How many values pass each threshold by more than rounding."""
    levels = as_threshold(as_float(threshold, "threshold"), x, tail=tail)
    ordered = np.sort(as_upper_tail(tail, x[~np.isnan(x)]))
    return ordered.size - np.searchsorted(ordered, levels, side="right")


def mean_residual_life(
    x: Data,
    threshold: Data | None = None,
    *,
    level: float = 0.95,
    tail: str = "upper",
    ax: Axes | None = None,
) -> Axes:
    r"""Draws the mean excess against the threshold, to help choose a threshold.

    Choose the lowest threshold above which the curve is straight, within its band: it is straight
    wherever a generalised Pareto distribution with a shape under 1 holds. The mean excess over a
    threshold :math:`u` is the mean distance from it of the :math:`n_u` values :math:`x_i` that
    exceed it:

    .. math:: e(u) = \frac{1}{n_u} \sum_{x_i > u} (x_i - u)

    The top axis gives :math:`n_u` at its ticks, in the colour of the curve. Missing values, and
    those that tie with the threshold, do not count. Up to three curves on one `ax` each get a row
    of counts; with more, no counts are shown. An estimate that fails leaves a gap.

    Args:
        x: One series, (n,).
        threshold: The thresholds to show. By default 200 run from the median to where five values
            are left.
        level: The confidence level of the band.
        tail: "lower" for the mean shortfall of the values under each threshold.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = evt.plot.mean_residual_life([1, 2, 4, 8], threshold=[1, 3])
        >>> (top,) = ax.child_axes
        >>> print(top.get_xlabel(), [tick.get_text() for tick in top.get_xticklabels()])
        Number of exceedances ['3', '2']
    """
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
    x: Data,
    threshold: Data | None = None,
    *,
    run: int | None = None,
    level: float = 0.95,
    tail: str = "upper",
    resolution: float | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    r"""Draws how a tail fit changes with its threshold, to help choose a threshold.

    It fits the generalised Pareto distribution at each threshold :math:`u`. Where that law holds,
    the shape :math:`\xi` does not change with the threshold. Nor does the modified scale, which
    is made from the fitted scale :math:`\sigma`:

    .. math:: \sigma^* = \sigma - \xi u

    For a lower tail the minus is a plus. Choose the lowest threshold from which both curves are
    level, within their bands. A fit that fails leaves a gap.

    The top axis gives the number of exceedances that each fit uses, or with `run` the number of
    cluster peaks. Up to three curves on the same axes each get a row of counts in their own
    colour; with more, no counts are shown.

    Args:
        x: One series, (n,). It may be `Censored`, as for `fit_gpd`.
        threshold: The thresholds to show. By default 40 run from the median to where 25 values
            are left.
        run: Fits only the peak of each cluster of exceedances. A cluster ends after this many
            consecutive values that do not exceed.
        level: The confidence level of the bands.
        tail: "lower" for the values under each threshold.
        resolution: The step that the values were rounded to. As in `fit_gpd`, each threshold
            then moves to a half step, and is drawn there.
        ax: Two Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        An array of two axes, for the modified scale and the shape.

    Example:
        >>> x = -np.log(np.arange(1, 121) / 121)  # exponential quantiles
        >>> panels = evt.plot.parameter_stability(x, [0.0, 0.5, 1.0])
        >>> [panel.get_ylabel() for panel in panels]
        ['Modified scale', 'Shape']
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
            bounds = np.sort(as_upper_tail(tail, np.stack([x.lower, x.upper])), axis=0)
            threshold = as_upper_tail(
                tail, out_of_intervals(as_upper_tail(tail, threshold), *bounds)
            )
    with unreported():
        fit = thresholds.fit_at_thresholds(x, threshold, run=run, tail=tail, resolution=resolution)
        stability = thresholds.stability_of(fit)
    # A threshold inside a censored interval has no count.
    is_counted = np.ravel(fit.status) != Status.INVALID
    what = "exceedances" if run is None else "cluster peaks"
    threshold = threshold if resolution is None else np.asarray(stability.threshold)
    for panel, estimate, label in zip(
        panels, stability[1:], ("Modified scale", "Shape"), strict=True
    ):
        curve_with_band(panel, threshold, estimate, level)
        panel.set(xlabel="Threshold", ylabel=label)
        count_axis(
            panel, np.asarray(threshold).ravel()[is_counted], np.ravel(fit.n)[is_counted], what
        )
    return panels


def default_k(n: int | np.integer) -> np.ndarray:
    return np.unique(np.linspace(min(10, n - 1), max(n // 2, min(10, n - 1)), 500).astype(int))


def hill(
    x: Data,
    k: Data | None = None,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    r"""Draws the estimated shape of a tail against the number of exceedances that it uses.

    This is the Hill plot. Read the shape where the curve is level: fewer exceedances give more
    noise, and more give more bias. Hill's estimate of the shape :math:`\xi` uses the :math:`k`
    largest values, over a threshold at the next one:

    .. math:: \hat\xi = \frac{1}{k} \sum_{i=1}^k \log \frac{x_{(i)}}{x_{(k+1)}}

    Here :math:`x_{(i)}` is the value in place :math:`i`, counting from the largest. A value that
    ties with the threshold still counts towards :math:`k`. An estimate that fails leaves a gap.

    Args:
        x: One series, (n,).
        k: The numbers of exceedances to show. By default they run from 10 to half of the positive
            values, or of the negative ones for a lower tail.
        level: The confidence level of the band.
        label: The name of the curve, for `ax.legend()`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.
        **options: They go to `tail_index`, such as `method` for another estimator, or `tail`.

    Returns:
        The axes.

    Example:
        >>> print(evt.plot.hill([1, 2, 4, 8], k=[2, 3]).get_xlabel())
        Number of exceedances $k$
    """
    x, ax = one_series(x), axes(ax)
    if k is None:
        k = default_k(np.count_nonzero(as_upper_tail(options.get("tail", "upper"), x) > 0))
    with unreported():
        curve_with_band(ax, k, tail_index(x, k, **options), level, label)
    note = " (Pickands uses $4k$)" if options.get("method") == "pickands" else ""
    ax.set(xlabel=K_LABEL + note, ylabel="Shape")
    return ax
