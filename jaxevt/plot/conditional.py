"""Figures that check a conditional extremes model."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.pytree import Data
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.status import unreported
from jaxevt.multivariate.conditional.fit import fit_conditional
from jaxevt.multivariate.conditional.result import ConditionalFit
from jaxevt.multivariate.joint.columns import signs_of
from jaxevt.plot.canvas import DOTS, GUIDE, Panels, axes, check_estimate, curve_with_band, plain
from jaxevt.plot.counts import count_axis

_MOST_COLUMNS, _GROUPS = 8, 6


def _shown(fit: ConditionalFit, columns: Hashable | list[Hashable]) -> list[tuple[int, str]]:
    """The place among the other columns, and the name, of each that is to be shown."""
    others = [j for j in range(len(fit.tails)) if j != fit.given]
    if columns is None and len(others) > _MOST_COLUMNS:
        raise ValueError(f"the fit has {len(others)} other columns: pick some with columns=")
    places = others
    if columns is not None:
        listed = columns if isinstance(columns, list) else [columns]
        places = [fit._columns_of_data.place("columns", each) for each in listed]
    if not places or fit.given in places:
        raise ValueError("columns must list other columns than the given one")
    return [(others.index(j), plain(fit.columns[j])) for j in places]


def conditional_residuals(
    fit: ConditionalFit, *, columns: Hashable | list[Hashable] = None, ax: Panels | None = None
) -> np.ndarray:
    r"""Draws the residuals of a conditional extremes fit, to check that they have no trend.

    The model takes the residuals to have one law, however extreme the given column is. On the
    Laplace scale, let :math:`x` be the given column and :math:`y` another, whose fitted slope is
    :math:`a` and power :math:`b`. The residual is

    .. math:: z = \frac{y - a x}{x^b}

    Each other column gets two panels against the quantile of the given one: its residuals, and
    their size, which is their distance from their mean. The dots with bars are the means of six
    groups, with two standard errors either way. If they drift, raise the fit's `quantile`.

    Args:
        fit: One result of `fit_conditional`, not a batch.
        columns: A list of the other columns to show, by name or position. By default all are
            shown, if there are at most eight.
        ax: Two Matplotlib axes for each column shown. By default a new figure is made.

    Returns:
        A flat array of axes, with two for each column shown.

    Example:
        >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
        >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
        >>> [panel.get_ylabel() for panel in evt.plot.conditional_residuals(fit)]
        ['Residual of 1', 'Size of residual of 1']
    """
    if not isinstance(fit, ConditionalFit) or fit.status.ndim:
        raise ValueError("a figure shows one result of fit_conditional, and not a batch of them")
    shown, residuals = _shown(fit, columns), np.asarray(fit.residuals())
    check_estimate(not np.isnan(residuals).all(), fit.status)
    data, is_extreme = np.asarray(fit.data), ~np.isnan(residuals).all(axis=1)
    given = np.where(
        np.isnan(data).any(axis=1), np.nan, signs_of(fit.tails)[fit.given] * data[:, fit.given]
    )
    level = stats.rankdata(given, nan_policy="omit")[is_extreme] / (int(fit.n_total) + 1)
    groups = np.array_split(np.argsort(level), min(_GROUPS, len(level) // 2))
    panels = axes(ax, len(shown), 2).reshape(-1, 2)
    for row, (place, name) in zip(panels, shown, strict=True):
        z = residuals[is_extreme, place]
        for panel, values, label in zip(
            row, (z, abs(z - z.mean())), ("Residual", "Size of residual"), strict=True
        ):
            panel.plot(level, values, **DOTS | {"color": "0.6", "markersize": 2.5})
            panel.axhline(values.mean(), **GUIDE)
            points = [(level[g].mean(), values[g].mean(), 2 * stats.sem(values[g])) for g in groups]
            panel.errorbar(
                *np.transpose(points), color="C0", marker="o", markersize=4, linewidth=1.2
            )
            panel.set(
                xlabel=f"Quantile of {plain(fit.columns[fit.given])}", ylabel=f"{label} of {name}"
            )
    return panels.ravel()


def conditional_stability(
    data: Data,
    given: Hashable,
    quantile: ArrayLike | None = None,
    *,
    columns: Hashable | list[Hashable] = None,
    level: float = 0.95,
    ax: Panels | None = None,
    **options: Any,
) -> np.ndarray:
    """Draws how a conditional extremes fit changes with its quantile, to help choose one.

    Each other column gets two panels against the quantile above which the given column counts as
    extreme. They show the slope :math:`a`, which says how far the column follows the given one,
    and the power :math:`b`, which says how its spread grows. Choose the lowest quantile from which
    both stay within their bands.

    The top axis gives the number of exceedances: the complete rows in which the given column is
    extreme. Up to three curves on the same axes each get a row of counts in their own colour;
    with more, no counts are shown.

    Args:
        data: A table, (n, d). Only complete rows count.
        given: The name or else the position of the column that is extreme.
        quantile: The probability levels to show, each over 1/2. By default 12 run from 0.55 to
            where 40 rows are left, but to at least 0.7 and at most 0.99.
        columns: A list of the other columns to show, by name or position. By default all are
            shown, if there are at most eight.
        level: The confidence level of the bands.
        ax: Two Matplotlib axes for each column shown. By default a new figure is made.
        **options: They go to `fit_conditional`. `replicates=None` is much faster, and leaves out
            the bands.

    Returns:
        A flat array of axes, with two for each column shown.

    Example:
        >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
        >>> panels = evt.plot.conditional_stability(pairs, 0, [0.9], replicates=None)  # or several
        >>> [tick.get_text() for tick in panels[0].child_axes[0].get_xticklabels()]
        ['500']
    """
    if quantile is None:
        rows = np.sum(~np.isnan(as_table(data)).any(axis=-1), axis=-1)
        quantile = np.linspace(0.55, np.clip(1 - 40 / max(np.max(rows), 1), 0.7, 0.99), 12)
    with unreported():
        fit = fit_conditional(data, given, quantile=np.ravel(quantile), **options)
    if fit.data.ndim != 2 or fit.status.ndim != 1:
        raise ValueError("a figure shows one table, but this is a batch: pick one")
    shown = _shown(fit, columns)
    panels = axes(ax, len(shown), 2).reshape(-1, 2)
    for row, (place, name) in zip(panels, shown, strict=True):
        for panel, own, label in zip(row, (fit.a, fit.b), ("Slope $a$", "Power $b$"), strict=True):
            path = Estimate(own.value[:, place], own.se[:, place], _within=own._within)
            curve_with_band(panel, np.ravel(quantile), path, level)
            count_axis(panel, np.ravel(quantile), fit.n)
            panel.set(
                xlabel=f"Quantile of {plain(fit.columns[fit.given])}", ylabel=f"{label} of {name}"
            )
    return panels.ravel()
