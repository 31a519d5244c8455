"""Figures of one univariate fit."""

from typing import Any

import numpy as np
from scipy.stats import chi2

from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status
from jaxevt.distributions import GEV, GPD, Reflected
from jaxevt.plot.canvas import DOTS, GUIDE, axes, name_of, plain, plain_log_ticks
from jaxevt.univariate.estimation.arguments import read_fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.report import covariate_names
from jaxevt.univariate.inference.diagnostics import Diagnostics
from jaxevt.univariate.inference.diagnostics import diagnostics as coordinates
from jaxevt.univariate.inference.profile import profile_interval


def _check_single(fit: Fit) -> None:
    if not isinstance(fit, Fit) or fit.status.ndim:
        raise ValueError(f"a figure shows the fit of one series, but got {fit!r}")
    if not fit.converged:
        raise ValueError(f"the fit has no estimate to show: {Status(int(fit.status)).message}")


def _points(fit: Fit, x: Any, covariates: Any) -> Diagnostics:
    _check_single(fit)
    found = coordinates(fit, x, covariates=covariates)
    return Diagnostics(*(np.asarray(values)[: int(fit.n)] for values in vars(found).values()))  # type: ignore[arg-type]


def diagnostics(
    fit: Fit, x: Any, *, covariates: Any = None, level: float = 0.95, ax: Any = None
) -> Any:
    """PP, QQ, return-level and density panels, on four axes.

    With covariates the panels are on the standard scale, and the third shows the residuals'
    tail instead of return levels.
    """
    points, (pp, qq, third, density) = _points(fit, x, covariates), axes(ax, 2, 2)
    name = "Residual" if covariates else name_of(x, "Observed")
    pp.plot(points.probability, points.model_probability, **DOTS)
    pp.set(title="Probabilities", xlabel="Empirical", ylabel="Model", xlim=(0, 1), ylim=(0, 1))
    qq.plot(points.model_quantile, points.observed, **DOTS)
    qq.set(title="Quantiles", xlabel="Model", ylabel=name)
    for panel, middle in ((pp, 0.5), (qq, np.median(points.observed))):
        panel.axline((middle, middle), slope=1, color="C0", linewidth=1.2, zorder=1)
    if covariates:
        third.semilogx(points.return_period, points.model_quantile, color="C0")
        third.plot(points.return_period, points.observed, **DOTS)
        third.set(title="Tail", xlabel=_period_label(fit), ylabel=name)
        plain_log_ticks(third.xaxis)
    else:
        return_levels(fit, x, level=level, ax=third).set_title("Return levels")

    edges = np.histogram_bin_edges(points.observed, int(np.clip(np.sqrt(fit.n) + 2, 5, 40)))
    density.hist(points.observed, edges, density=True, color="0.85", edgecolor="white")
    grid = np.linspace(edges[0], edges[-1], 200)
    density.plot(grid, _law_of_points(fit, bool(covariates)).pdf(grid), color="C0")
    density.set(title="Density", xlabel=name, ylabel="Density")
    return np.array([pp, qq, third, density])


def _law_of_points(fit: Fit, standard: bool) -> Any:
    if standard:
        return GPD() if fit.model.has_threshold else GEV()
    if fit.model.family != "point_process":
        return fit.dist
    (loc, scale, shape), sign = fit.params, fit.model.sign
    law = GPD(sign * fit.threshold, scale + shape * sign * (fit.threshold - loc), shape)
    return law if sign > 0 else Reflected(law)


def _period_label(fit: Fit) -> str:
    return f"Return period ({fit.period_unit})"


def return_levels(
    fit: Fit,
    x: Any,
    *,
    period: Any = None,
    level: float = 0.95,
    interval: str = "wald",
    covariates: Any = None,
    at: Any = None,
    ax: Any = None,
) -> Any:
    """The return-level curve with a "wald" or "profile" band, and the data at their periods.

    By default the periods reach ten times as far as the record. For a fit with `covariates`, the
    curve is that at the covariate values `at`, by default those of the last observation, and
    each observation is moved to what it would have been there.
    """
    if interval not in ("wald", "profile"):
        raise ValueError(f"interval={interval!r} is not known: use 'wald' or 'profile'")
    points = _points(fit, x, covariates)
    at = _last_covariates(fit, x, covariates) if fit.slopes and at is None else at
    local, periods, observed = fit.at(at), points.return_period, points.observed
    if local.status.ndim:
        raise ValueError(f"a figure shows one point, but at has the shape {local.status.shape}")
    ax = axes(ax)
    if fit.slopes:
        periods, observed = _moved_to(local, points)
        ax.set_title(_point_in_words(fit, at))
    if period is None:
        period = np.geomspace(periods[0], 10 * periods[-1], 60)
    levels = local.return_level(period)
    bounds = levels.interval(level)
    if interval == "profile":
        settings = {"period": period, "level": level, "covariates": covariates, "at": at}
        bounds = profile_interval(fit, x, "return_level", **settings)
    ax.semilogx(period, levels.value, color="C0", linewidth=1.4)
    ax.fill_between(period, *bounds, color="C0", alpha=0.2, linewidth=0)
    ax.plot(periods, observed, **DOTS)
    ax.set(
        xlabel=_period_label(fit), ylabel=name_of(x, "Return level"), xlim=(None, np.max(period))
    )
    plain_log_ticks(ax.xaxis)
    return ax


@labelled(data="x")
def _last_covariates(fit: Fit, x: Any, covariates: Any) -> dict[str, Any]:
    series = read_fitted(fit, x, covariates, None)
    rows = np.column_stack(
        [np.reshape(series.x, (len(series.x), -1))[:, 0], *series.covariates.values()]
    )
    last = np.flatnonzero(~np.isnan(rows).any(axis=1))[-1]
    return {
        name: np.squeeze(np.asarray(columns)[last]) for name, columns in series.covariates.items()
    }


def _point_in_words(fit: Fit, at: Any) -> str:
    parts = [
        f"{label} = {float(value):.6g}"
        for name, point in fit._covariate_points(at)[0].items()
        for label, value in zip(
            covariate_names(fit, name) or [f"{name} covariate"] * len(point[0]),
            point[0],
            strict=True,
        )
    ]
    return plain(f"At {', '.join(dict.fromkeys(parts))}")


def _moved_to(local: Fit, residuals: Diagnostics) -> tuple[Any, Any]:
    """The periods and the values that residuals stand for under a stationary fit."""
    chances = _law_of_points(local, True).sf(residuals.observed)
    values, periods = _law_of_points(local, False), residuals.return_period
    lower = local.model.tail == "lower"
    if local.model.family == "point_process":  # its rate of exceedance moves too
        law, threshold = local.dist, local.threshold
        yearly = -(law.logsf(threshold) if lower else law.logcdf(threshold))
        periods = -1 / np.expm1(-yearly * (1 - residuals.probability))
    return periods, values.ppf(chances) if lower else values.isf(chances)


def profile(
    fit: Fit,
    x: Any,
    what: str,
    *,
    period: float | None = None,
    level: float = 0.95,
    covariates: Any = None,
    at: Any = None,
    ax: Any = None,
) -> Any:
    """The profile log-likelihood and its interval. The arguments are `profile_interval`'s."""
    _check_single(fit)
    ax, cutoff = axes(ax), chi2.ppf(level, 1) / 2

    def bounds(drop: float) -> np.ndarray:
        settings = {"period": period, "covariates": covariates, "at": at}
        found = np.ravel(profile_interval(fit, x, what, level=chi2.cdf(2 * drop, 1), **settings))
        if found.size != 2:
            raise ValueError("a figure shows one profile: pass one period, point and covariate")
        return found

    drops = 1.6 * cutoff * np.linspace(0.03, 1, 30) ** 2
    lower, upper = np.transpose([bounds(drop) for drop in drops])
    ax.plot([*lower[::-1], *upper], float(fit.loglik) - np.array([*drops[::-1], *drops]))
    ax.axhline(float(fit.loglik) - cutoff, **GUIDE)
    ends = bounds(cutoff)
    for end in ends[np.isfinite(ends)]:
        ax.axvline(end, **GUIDE)
    label = f"Return level for period {period:g}" if period else what.replace("_", " ").capitalize()
    title = f"{100 * level:g}% interval: {ends[0]:.4g} to {ends[1]:.4g}"
    ax.set(xlabel=label, ylabel="Profile log-likelihood", title=title)
    return ax
