"""Figures for choosing a law, at one site or in a region."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes

from jaxevt._core.pytree import Data, Real
from jaxevt._core.results.tabular import axes_of
from jaxevt._core.status import Status, unreported
from jaxevt.distributions import GEV, GPD
from jaxevt.distributions.floods import GeneralizedLogistic, LogNormal3, PearsonIII
from jaxevt.jobs.comparison import Comparison
from jaxevt.jobs.growth import RegionalFit
from jaxevt.jobs.sites import SiteSummaries, read_records
from jaxevt.plot.canvas import DOTS, SMALL, against_periods, axes, name_of, plain
from jaxevt.plot.fits import draw_band, plotting_points, with_its_data
from jaxevt.univariate.estimation.lmoments import lmoments

_SHAPES = {
    GeneralizedLogistic: (-0.9, 0.9),
    GEV: (-4, 0.9),
    LogNormal3: (-2.6, 2.6),
    PearsonIII: (-8, 8),
    GPD: (-12, 0.9),
}


def _ratios_of_sites(x: Data | SiteSummaries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t3 and t4, and the weight of each in their mean."""
    if isinstance(x, SiteSummaries):
        n = x.n if x.status is None else np.where(x.status == Status.OK, x.n, 0)
        return np.asarray(x.t3), np.asarray(x.t4), np.asarray(n)
    is_one = not hasattr(x, "keys") or hasattr(x, "to_frame")
    is_one = is_one and all(np.ndim(item) == 0 for item in cast(Sequence[Real], x))
    records = np.asarray(read_records([np.asarray(x)] if is_one else x, None)[0])
    found = np.asarray(lmoments(records))
    return found[..., 2], found[..., 3], np.sum(~np.isnan(records), axis=-1)


def lmoment_ratios(x: Data | SiteSummaries | RegionalFit, *, ax: Axes | None = None) -> Axes:
    """Draws the shape of each site's record among those of five laws, to help choose a law.

    This is the L-moment ratio diagram. Each site is a dot, at its L-skewness and L-kurtosis:
    measures of asymmetry and of tail weight that are linear in the sorted values. Each family of
    laws is a curve, and a good one passes near the sites' mean, which is weighted by the lengths of
    their records. The sites that a `RegionalFit` finds discordant, or unlike the rest, are named.

    Args:
        x: A `RegionalFit`, `SiteSummaries`, one record, or several as for `fit_regional`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> sites = evt.SiteSummaries(n=[30, 50], mean=[80, 200], t=[0.2, 0.3], t3=[0.1, 0.2],
        ...                           t4=[0.12, 0.16])
        >>> [line.get_label() for line in evt.plot.lmoment_ratios(sites).lines[:5]]
        ['GeneralizedLogistic', 'GEV', 'LogNormal3', 'PearsonIII', 'GPD']
    """
    x = x.sites if isinstance(x, RegionalFit) else x
    t3, t4, n = _ratios_of_sites(x)
    if t3.ndim != 1 or not np.any(is_used := (n > 0) & np.isfinite(t3 + t4)):
        raise ValueError(
            "a figure shows one region, in which some site has four values that differ"
        )
    ax = axes(ax)
    for i, (law, (low, high)) in enumerate(_SHAPES.items()):
        shapes = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), 200))
        with unreported():
            curve = np.asarray(lmoments(law(0.0, 1.0, shapes)))
        ax.plot(curve[:, 2], curve[:, 3], color=f"C{i}", linewidth=1.2, label=law.__name__)
    ax.plot(t3[is_used], t4[is_used], **DOTS, label="Sites" if t3.size > 1 else "Record")
    if is_used.sum() > 1:
        mean = np.average([t3[is_used], t4[is_used]], axis=1, weights=n[is_used])
        ax.plot(
            *mean, "P", color="black", markersize=9, markeredgecolor="white", label="Their mean"
        )
    if isinstance(x, SiteSummaries) and x.is_discordant is not None:
        (axis,) = axes_of(x)
        for i in np.flatnonzero(x.is_discordant).tolist():
            name = plain(axis.labels[i] if axis else i)
            ax.annotate(name, (t3[i], t4[i]), (4, 2), textcoords="offset points", fontsize="small")
    ends = [
        (min(t[is_used].min(), a), max(t[is_used].max(), b))
        for t, a, b in ((t3, 0, 0.3), (t4, 0.05, 0.22))
    ]
    limits = [(low - 0.04, high + 0.04) for low, high in ends]
    low, high = limits[1]
    ylim = low, high + 0.3 * (high - low)  # room for the legend
    ax.set(xlabel="L-skewness", ylabel="L-kurtosis", xlim=limits[0], ylim=ylim)
    style = {"fontsize": "x-small", "columnspacing": 1, "edgecolor": "none", "framealpha": 0.9}
    ax.legend(loc="upper left", ncols=3, **style)
    return ax


def growth_curve(
    fit: RegionalFit,
    x: Data | None = None,
    *,
    period: Data | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    r"""Draws a region's return levels as multiples of a site's mean, with their error bounds.

    Given the records, it adds each as dots, divided by its own mean. They follow the curve if the
    sites share one law. In a record of :math:`n` values, the one in place :math:`i` from the
    largest is drawn at Gringorten's return period:

    .. math:: T = \frac{n + 0.12}{i - 0.44}

    Periods count the blocks that each gave one value. The axis calls them years, seasons or months
    only if the records were labelled so when they were fitted.

    Args:
        fit: The result of `fit_regional` for one region, whose status is `OK`.
        x: The records of the fit, again, or None for no dots.
        period: The return periods of the curve. By default they run from 1.05 to 1,000.
        level: The share of simulated errors that the bounds hold.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> floods = evt.GEV(1, 0.3, 0.1).sample(0, (20, 40)) * np.linspace(50, 900, 20)[:, None]
        >>> ax = evt.plot.growth_curve(evt.fit_regional(floods), floods, period=[10, 100])
        >>> print(ax.get_ylabel())
        Multiple of the site's mean
    """
    if not isinstance(fit, RegionalFit) or fit.status.ndim or fit.status != Status.OK:
        raise ValueError("a figure shows a RegionalFit of one region, whose status is OK")
    period, ax = np.geomspace(1.05, 1000, 50) if period is None else period, axes(ax)
    with unreported():
        growth = fit.growth(period)
    if x is not None:
        records = np.asarray(read_records(x, None)[0])
        if records.shape[:-1] != fit.sites.n.shape:
            raise ValueError(f"x has shape {records.shape}, but the fit {fit.sites.n.size} sites")
        for record in records[np.asarray(fit.sites.status == Status.OK)]:
            values = np.sort(record[~np.isnan(record)])
            above = (np.arange(values.size, 0, -1) - 0.44) / (values.size + 0.12)  # Gringorten's
            ax.plot(1 / above, values / values.mean(), ".", color="0.55", markersize=3, alpha=0.6)
    ax.semilogx(period, growth.value, color="C0", linewidth=1.4, label=fit._law.__name__)
    label = f"{100 * level:g}% error bounds"
    draw_band(ax, period, growth.interval(level), np.array(ax.get_ylim()), label=label)
    ax.legend(loc="upper left", **SMALL)
    return against_periods(ax, fit, period, "Multiple of the site's mean", 1)


def comparison(
    result: Comparison,
    x: Data | None = None,
    *,
    period: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the return levels of several fitted laws over one record, to show where they part.

    The legend lists the laws from best to worst by Akaike's weight, which is each one's share of
    the support from the data. A law with no fit is left out. The axis says what the periods count.

    Args:
        result: The result of `compare_distributions` for one series.
        x: Only if the fits have lost their data, as for `Fit.with_data`.
        period: The return periods of the curves. By default they reach ten times as far as the
            record.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> x = evt.GEV(100, 30, 0.3).sample(0, (300,))
        >>> laws = evt.compare_distributions(x, [evt.distributions.Normal, evt.GEV])
        >>> ax = evt.plot.comparison(laws, x, period=[10, 100])
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['GEV (1.00)', 'Normal (0.00)']
    """
    if not isinstance(result, Comparison) or result.status.ndim != 1:
        raise ValueError("a figure shows the result of compare_distributions for one series")
    weights = np.asarray(result.weight)
    order = [i for i in np.argsort(-weights, kind="stable") if not np.isnan(weights[i])]
    best = with_its_data(result._fits[order[0] if order else 0], x)
    points, ax = plotting_points(best), axes(ax)
    if period is None:
        period = np.geomspace(points.return_period[0], 10 * points.return_period[-1], 60)
    for i in order:
        label = f"{plain(result.names[i])} ({weights[i]:.2f})"
        levels = result._fits[i].return_level(period).value
        ax.semilogx(period, levels, color=f"C{i}", linewidth=1.2, label=label)
    ax.plot(points.return_period, points.observed, **DOTS)
    corner = "upper left" if best.model.sign > 0 else "upper right"
    ax.legend(title="Law (Akaike weight)", loc=corner, **SMALL)
    return against_periods(ax, best, period, name_of(best._observations, "Return level"))
