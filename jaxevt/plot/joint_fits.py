"""The diagnostic figure of a parametric joint fit."""

from functools import partial
from typing import cast

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from jaxevt._core.batching.axes import Batched
from jaxevt._core.checks import check_level
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.pytree import Data, Numbers, PyTree, not_none
from jaxevt.distributions import GEV, GPD
from jaxevt.distributions.base import Distribution
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.columns import signs_of
from jaxevt.plot.canvas import (
    BAND,
    DOTS,
    Panels,
    axes,
    check_estimate,
    plain,
    plain_log_ticks,
    row_of,
    ticker,
)
from jaxevt.univariate.models.families import MAXIMA


def joint_diagnostics(
    fit: BivariateFit,
    data: Data | Censored | None,
    covariates: PyTree,
    level: float | None,
    ax: Panels | None,
) -> np.ndarray:
    """Without a `level`, it has no bands."""
    if fit.status.ndim:
        raise ValueError(f"a figure shows the fit of one table, but got {fit!r}")
    check_estimate(fit._has_estimate(), fit.status)
    ends = np.empty((0, 1)) if level is None else np.array([[1 - level], [1 + level]]) / 2
    check_level(0.5 if level is None else level)
    if data is not None:
        steps = cast(Batched | None, fit._pairs and fit._pairs.pair.resolution)
        fit = fit.with_data(data, covariates=covariates, resolution=steps.array if steps else None)
    elif covariates is not None:
        raise ValueError("covariates= goes with x: the fit has its own, so leave it out")
    values, laws = _residuals(fit)
    panels = axes(ax, 2 if laws else 1, 2)
    names = [plain(name) for name in fit._variables() or ("column 1", "column 2")]
    for j, law in enumerate(laws):
        sign = 1 if fit.slopes[j] else signs_of(fit.tails)[j]
        observed = np.sort(values[j][~np.isnan(values[j])])
        rank, n = np.arange(1, len(observed) + 1), len(observed)
        expected = sign * np.asarray(law.ppf(rank / (n + 1)))
        panels[j].plot(expected, sign * observed, **DOTS)
        panels[j].axline((expected[0], expected[0]), slope=1, color="C0", linewidth=1.2, zorder=1)
        if ends.size:
            band = np.asarray(law.ppf(stats.beta.ppf(ends, rank, n + 1 - rank)))
            panels[j].fill_between(expected, *sign * band, **BAND)
        ylabel = "Residual" if fit.slopes[j] else "Observed"
        panels[j].set(title=f"Quantiles of {names[j]}", xlabel="Model", ylabel=ylabel)

    n, from_top = int(fit.n), stats.rankdata(-values, axis=1, nan_policy="omit")
    most = max(np.isfinite(values).sum(axis=1).min() // (1 if fit.kind == "gpd" else 2), 2)

    def share_of_both(panel: Axes, x: np.ndarray, counts: np.ndarray) -> None:
        """Of the rows among the fewer of `counts` (2, m) largest, those among the other's too."""
        fewer = counts.min(axis=0)
        seen = [np.all(from_top <= each[:, None], axis=0).sum() for each in counts.T]
        model = np.clip(np.asarray(fit.copula.joint_tail(counts.T / n)) * n / fewer, 0, 1)
        panel.plot(x, model, color="C0", linewidth=1.4, label="Model")
        panel.plot(x, seen / fewer, **DOTS, label="Data")
        if ends.size:
            panel.fill_between(x, *stats.binom.ppf(ends, fewer, model) / fewer, **BAND)
        panel.set(ylabel="Share with the other too", ylim=(0, 1.02))

    counts = np.unique(np.geomspace(min(5, most), most, 30).round())
    share_of_both(panels[-2], counts / n, np.stack([counts, counts]))
    xlabel = f"Chance per {row_of(fit)} of passing each"
    panels[-2].set(title="Dependence by level", xlabel=xlabel, xscale="log")
    panels[-2].invert_xaxis()
    if fit.period_unit == "years":
        _years_above(panels[-2], 1.0 if fit.per_year is None else float(fit.per_year))
    panels[-2].legend(frameon=False, fontsize="small")
    ratios = np.geomspace(1 / 8, 8, 19)
    counts = np.maximum(np.round(most * np.minimum([ratios, 1 / ratios], 1)), 1)
    share_of_both(panels[-1], counts[0] / counts[1], counts)
    xlabel = f"Chance of {names[0]} over that of {names[1]}"
    panels[-1].set(title="Dependence by direction", xlabel=xlabel, xscale="log")
    for panel in panels[-2:]:
        panel.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        plain_log_ticks(panel.xaxis)
    return panels


def _years_above(panel: Axes, per_year: float) -> None:
    """A top axis of return periods, over one of chances per row."""
    flip = partial(_period_or_chance, per_year)
    top = panel.secondary_xaxis("top", functions=(flip, flip))
    top.set_xlabel("Return period of each (years)")
    top.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    plain_log_ticks(top.xaxis)


def _period_or_chance(per_year: float, other: Numbers) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / (per_year * np.asarray(other, float))


def _residuals(fit: BivariateFit) -> tuple[np.ndarray, list[Distribution]]:
    """The upper-tail values (2, n) that the margins describe, and the law of each column."""
    if fit._pairs is None:
        raise ValueError("a figure needs the data, which this fit has lost: use fit.with_data(x)")
    pair = jax.tree.map(lambda a: getattr(a, "array", a), fit._pairs.pair)
    is_tail = fit.kind == "gpd"
    values, designs, kind = np.array(pair.x, float).T, pair.covariates, GPD if is_tail else GEV
    parts = [values.T, *(np.asarray(v) for own in designs for v in own.values())]
    values[:, np.isnan(np.hstack(parts)).any(axis=1)] = np.nan
    if is_tail:
        values[~(np.asarray(pair.x) > np.asarray(pair.threshold)).T] = np.nan
    laws: list[Distribution] = []
    for j in () if fit.margins is None else (0, 1):
        laws.append(kind(*(own[j] for own in fit._upper_tail_margins)))
        if designs[j]:
            loc, scale, shape = not_none(fit._trends).margins[j].params(MAXIMA, designs[j])
            own, laws[j] = kind(signs_of(fit.tails)[j] * loc, scale, shape), kind()
            values[j] = np.where(np.isnan(values[j]), np.nan, kind().isf(own.sf(values[j])))
    return values, laws
