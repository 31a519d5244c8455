"""Figures of one univariate fit."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.stats import chi2

from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.labels import is_xarray
from jaxevt._core.inputs.matching import ONLY_MAPS
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, unreported
from jaxevt.distributions import GEV, GPD, Reflected
from jaxevt.distributions.base import guarded
from jaxevt.multivariate.conditional.result import ConditionalFit
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.plot.canvas import DOTS, GUIDE, axes, name_of, period_in_words, plain, plain_log_ticks
from jaxevt.plot.joint_fits import joint_diagnostics
from jaxevt.univariate.estimation.again import read_fitted
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.report import covariate_names
from jaxevt.univariate.inference.diagnostics import Diagnostics
from jaxevt.univariate.inference.diagnostics import diagnostics as coordinates
from jaxevt.univariate.inference.profile import profile_interval


def check_single(fit: Any) -> None:
    if is_xarray(fit):
        raise ValueError(ONLY_MAPS)
    if not isinstance(fit, Fitted) or fit.status.ndim:
        raise ValueError(f"a figure shows the fit of one series, but got {fit!r}")
    if not fit.converged:
        raise ValueError(f"the fit has no estimate to show: {Status(int(fit.status)).message}")


def plotting_points(fit: Fit | ModelFit, x: Any, covariates: Any, **bands: Any) -> Diagnostics:
    check_single(fit)
    found = coordinates(fit, x, covariates=covariates, **bands)
    shown = ~np.isnan(found.probability)
    return jax.tree.map(lambda values: np.asarray(values)[shown], found)


def _varies(fit: Any, x: Any, covariates: Any) -> bool:
    """Whether the observations have different laws."""
    if isinstance(fit, Fit):
        return bool(fit.slopes) or fit.model.varying
    return bool(fit._upturned_law(fit.model, read_fitted(fit, x, covariates, None)).batch_shape)


def diagnostics(
    fit: Fit | ModelFit | BivariateFit,
    x: Any,
    *,
    covariates: Any = None,
    level: float = 0.95,
    replicates: int | None = 400,
    key: Any = 0,
    ax: Any = None,
) -> Any:
    """Draws the panels that show whether a fit agrees with its data.

    The fit of one series gets four. The probability (PP) and quantile (QQ) panels set the data
    against the model, and their dots lie near the diagonal if it fits. The third is
    `return_levels`, and the last is the fitted density over a histogram.

    With covariates the panels show residuals on the standard scale: Gumbel for maxima, and
    exponential for exceedances. The third then shows their tail instead of return levels. For
    `Censored` data, which has no histogram, the last panel is the distribution function.

    A `BivariateFit` gets a QQ panel for each margin, if it has any. Two more compare how often the
    variables are extreme together: as the level rises, and as it is higher for one than for the
    other. With `per_year`, a top axis gives the rising level as a return period in years. The
    bands are in closed form, and take the fit as known. A `Censored` value is shown at the middle,
    or the finite end, of its interval.

    Args:
        fit: The fit of one series or of one pair. For a `ConditionalFit`, use
            `conditional_residuals`.
        x: The data of the fit, again.
        covariates: Those of the fit, again.
        level: The share of the replicates that the PP and QQ bands hold at each point, and the
            confidence level of the other bands.
        replicates: For the PP and QQ bands, how many samples to draw from the fit and fit again.
            None leaves those bands out, as does a fit with clusters. A `BivariateFit` takes only
            the default or None.
        key: A seed or PRNG key for the samples. A `BivariateFit` takes none.
        ax: Four Matplotlib axes, or two for a joint fit without margins. By default a new figure
            is made.

    Returns:
        A flat array of the axes.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> [panel.get_title() for panel in evt.plot.diagnostics(fit, maxima, replicates=None)]
        ['Probabilities', 'Quantiles', 'Return levels', 'Density']
    """
    if isinstance(fit, BivariateFit):
        if replicates not in (None, 400) or not (isinstance(key, int) and key == 0):
            raise ValueError("the bands of a joint fit are not simulated: drop replicates and key")
        return joint_diagnostics(fit, x, covariates, replicates and level, ax)
    if isinstance(fit, ConditionalFit):
        raise TypeError("for a ConditionalFit, use plot.conditional_residuals(fit)")
    check_single(fit)
    replicates = None if fit.model.clustered else replicates
    points = plotting_points(fit, x, covariates, replicates=replicates, level=level, key=key)
    pp, qq, third, density = axes(ax, 2, 2)
    varies = _varies(fit, x, covariates)
    standard = "exponential" if fit.model.has_threshold else "Gumbel"
    name = f"Residual ({standard} scale)" if varies else name_of(x, "Observed")
    pp.plot(points.probability, points.model_probability, **DOTS)
    pp.set(title="Probabilities", xlabel="Empirical", ylabel="Model", xlim=(0, 1), ylim=(0, 1))
    qq.plot(points.model_quantile, points.observed, **DOTS)
    qq.set(title="Quantiles", xlabel="Model", ylabel=name)
    if replicates is not None:
        draw_band(pp, points.probability, points.probability_band, points.model_probability)
        draw_band(qq, points.model_quantile, points.quantile_band, points.observed)
    for panel, middle in ((pp, 0.5), (qq, np.median(points.observed))):
        panel.axline((middle, middle), slope=1, color="C0", linewidth=1.2, zorder=1)
    if varies:
        third.semilogx(points.return_period, points.model_quantile, color="C0")
        third.plot(points.return_period, points.observed, **DOTS)
        third.set(title="Tail", xlabel=period_label(fit), ylabel=name)
        plain_log_ticks(third.xaxis)
    else:
        return_levels(fit, x, level=level, covariates=covariates, ax=third).set_title(
            "Return levels"
        )

    for panel in (qq, density):
        panel.locator_params(axis="x", nbins=5)  # or values in the ten thousands run together
    law = _standard_law(fit) if varies else _law_of_values(_stationary(fit, x, covariates))
    grid = np.linspace(points.observed.min(), points.observed.max(), 200)
    if fit.model.censored:
        is_turned = fit.model.tail == "lower" and not varies
        density.plot(points.observed, abs(is_turned - points.probability), **DOTS)
        density.plot(grid, guarded(law, "cdf", grid), color="C0")
        density.set(title="Distribution", xlabel=name, ylabel="Probability below")
    else:
        bins = int(np.clip(np.sqrt(fit.n) + 2, 5, 40))
        density.hist(points.observed, bins, density=True, color="0.85", edgecolor="white")
        density.plot(grid, guarded(law, "pdf", grid), color="C0")
        density.set(title="Density", xlabel=name, ylabel="Density")
    return np.array([pp, qq, third, density])


def draw_band(ax: Any, x: Any, bounds: Any, shown: Any, most: float = 1.5, **style: Any) -> None:
    """One that passes what is `shown` by over `most` times its range runs off the panel."""
    low, high = np.nanmin(shown), np.nanmax(shown)
    reach = most * (high - low)
    bounds = np.clip(np.array(bounds), low - 10 * reach, high + 10 * reach)
    ax.fill_between(x, *bounds, **{"color": "C0", "alpha": 0.2, "linewidth": 0, **style})
    bottom, top = ax.get_ylim()
    if bottom < low - reach or top > high + reach:
        ends = min(ax.dataLim.ymin, low), max(ax.dataLim.ymax, high)  # earlier bands count too
        bottom, top = np.clip(ends, low - reach, high + reach)
        ax.set_ylim(bottom - 0.03 * (top - bottom), top)


def _standard_law(fit: Any) -> Any:
    return GPD() if fit.model.has_threshold else GEV()


def _stationary(fit: Any, x: Any, covariates: Any) -> Fit:
    return fit if isinstance(fit, Fit) else fit.at(_last_covariates(fit, x, covariates))


def _law_of_values(local: Fit) -> Any:
    if not local.model.has_threshold:
        return local.dist
    tail = local._tail("a figure")
    law = tail.family.law_of_values(tail.law, tail.sign * local.threshold)
    return law if tail.sign > 0 else Reflected(law)


def period_label(fit: Any) -> str:
    return f"Return period ({fit.period_unit})"


def return_levels(
    fit: Fit | ModelFit,
    x: Any,
    *,
    period: Any = None,
    level: float = 0.95,
    interval: str | None = None,
    covariates: Any = None,
    at: Any = None,
    ax: Any = None,
) -> Any:
    """Draws the level that is passed once in each return period, with its band and the data.

    The dots are the data at their empirical return periods, and follow the curve if the model
    fits. The axis says what the periods count, which is the fit's `period_unit`.

    For a fit with covariates the curve is that at one set of their values. Each observation is
    moved to what it would have been there.

    Args:
        fit: The fit of one series.
        x: The data of the fit, again.
        period: The return periods of the curve. By default they reach ten times as far as the
            record.
        level: The confidence level of the band.
        interval: "profile" for a band from the profile likelihood, or "wald" for the level plus or
            minus so many standard errors, which is too low at long periods. By default it is
            "profile" if the fit has one. The legend says which.
        covariates: Those of the fit, again.
        at: The covariate values to draw at, as for `Fit.at`. By default they are those of the last
            observation.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> print(evt.plot.return_levels(fit, maxima).get_xlabel())  # plain maxima have no dates
        Return period (blocks)
    """
    check_choice("interval", interval, [None, "wald", "profile"])
    at, periods, observed, title = record_at_point(fit, x, covariates, at)
    has_profile = fit.model.method == "mle" and (isinstance(fit, Fit) or fit.status == Status.OK)
    is_default, interval = interval is None, interval or ("profile" if has_profile else "wald")
    ax = axes(ax)
    if title:
        ax.set_title(title)
    if period is None:
        period = np.geomspace(periods[0], 10 * periods[-1], 60)
    levels = fit.at(at).return_level(period)
    bounds = levels.interval(level)
    if interval == "profile":
        settings = {"period": period, "level": level, "covariates": covariates, "at": at}
        # A bound that fails leaves a gap.
        with unreported() if is_default else contextlib.nullcontext():
            bounds = profile_interval(fit, x, "return_level", **settings)
    ax.semilogx(period, levels.value, color="C0", linewidth=1.4)
    ax.plot(periods, observed, **DOTS)
    label = f"{100 * level:g}% {'profile' if interval == 'profile' else 'Wald'} interval"
    draw_band(ax, period, bounds, np.append(levels.value, observed), label=label)
    ax.legend(
        frameon=False, fontsize="small", loc="upper left" if fit.model.sign > 0 else "lower left"
    )
    ax.set(
        xlabel=period_label(fit),
        ylabel=name_of(x, "Return level"),
        xlim=(None, np.max(period)),
    )
    plain_log_ticks(ax.xaxis)
    return ax


def record_at_point(fit: Any, x: Any, covariates: Any, at: Any) -> tuple[Any, Any, Any, str]:
    """The point, by default the last; the periods and values of the data there; and a title."""
    points = plotting_points(fit, x, covariates)
    if at is None and (isinstance(fit, ModelFit) or fit._needs.sizes):
        at = _last_covariates(fit, x, covariates)
    if (local := fit.at(at)).status.ndim:
        raise ValueError(f"a figure shows one point, but at has the shape {local.status.shape}")
    if not _varies(fit, x, covariates):
        return at, points.return_period, points.observed, ""
    if isinstance(fit, Fit) and fit.model.varying and not fit.model._kind.has_rate:
        local = dataclasses.replace(local, threshold=np.nanmedian(fit.threshold.values))
    return at, *_moved_to(local, points), "" if at is None else _point_in_words(fit, at)


@labelled(data="x")
def _last_covariates(fit: Any, x: Any, covariates: Any) -> Any:
    family, series = fit.model._kind, read_fitted(fit, x, covariates, None)
    given, x = series.covariates, family.described(family.complete(series)).x
    if fit.model.varying and family.has_rate:
        given = {**given, "threshold": fit.threshold.values}
        x = x + given["threshold"]
    last = np.flatnonzero(~np.isnan(x))[-1]
    point = jax.tree.map(lambda values: np.asarray(values)[last], given)
    return jax.tree.map(np.squeeze, point) if isinstance(fit, Fit) else point


def _point_in_words(fit: Any, at: Any) -> str:
    if isinstance(fit, Fit):
        pairs = [
            pair
            for name, point in fit._needs.points(at)[0].items()
            for pair in zip(_labels(fit, name, len(point[0])), point[0], strict=True)
        ]
    else:
        leaves = jax.tree.leaves_with_path(fit.model.function.points(at, "at")[0])
        pairs = [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "covariate", value)
            for path, values in leaves
            for value in np.ravel(values)
        ]
    parts = dict.fromkeys(f"{label} = {float(value):.6g}" for label, value in pairs)
    return plain(f"At {', '.join(parts)}")


def _labels(fit: Fit, name: str, size: int) -> list[Any]:
    if name not in fit.slopes:
        return [name]
    return covariate_names(fit, name) or [f"{name} covariate"] * size


def _moved_to(local: Fit, residuals: Diagnostics) -> tuple[Any, Any]:
    """The periods and the values that residuals stand for under a stationary fit."""
    chances = _standard_law(local).sf(residuals.observed)
    values, periods, tail = _law_of_values(local), residuals.return_period, local._tail("a figure")
    if local.model.has_threshold:
        yearly = tail.family.expected_beyond(tail.law, tail.sign * local.threshold)
        if yearly is not None:  # the rate of exceedance moves too
            periods = tail.family.period(1 / (yearly * (1 - residuals.probability)))
    return periods, guarded(values, "isf" if tail.sign > 0 else "ppf", chances)


def profile(
    fit: Fit | ModelFit,
    x: Any,
    what: str | Callable[[Any], Any],
    *,
    period: float | None = None,
    level: float = 0.95,
    covariates: Any = None,
    at: Any = None,
    over: Any = None,
    ax: Any = None,
) -> Any:
    r"""Draws how well each value of a parameter or return level can explain the data.

    The curve is the profile log-likelihood :math:`\ell_p(\theta)`: the highest log-likelihood
    that is left when the quantity is held at the value :math:`\theta`. Its peak :math:`\hat\ell`
    is the fit's own. Dashed lines mark the confidence interval, which the title also gives. That
    holds the values with

    .. math:: \ell_p(\theta) \ge \hat\ell - c / 2

    Here :math:`c` is the chi-squared quantile at `level`, with one degree of freedom. A skewed
    curve warns that the estimate plus or minus so many standard errors would mislead.

    Args:
        fit: A likelihood fit of one series.
        x: The data of the fit, again.
        what: A parameter's name, "return_level", or a function of the parameters, as for
            `profile_interval`.
        period: For "return_level", one return period. It is in the fit's `period_unit`, which the
            axis names.
        level: The confidence level of the interval.
        covariates, at, over: As for `profile_interval`, with one point or path.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> print(evt.plot.profile(fit, maxima, "return_level", period=100).get_xlabel())
        Return level for a period of 100 blocks
    """
    check_single(fit)
    ax, cutoff = axes(ax), chi2.ppf(level, 1) / 2

    def bounds(drop: float) -> np.ndarray:
        settings = {"period": period, "covariates": covariates, "at": at, "over": over}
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
    name = what if isinstance(what, str) else getattr(what, "__name__", "<")
    label = "Value" if name[0] == "<" else plain(name.replace("_", " ").capitalize())
    if period:
        label = f"Return level for a period of {period_in_words(period, fit.period_unit)}"
    title = f"{100 * level:g}% interval: {ends[0]:.4g} to {ends[1]:.4g}"
    ax.set(xlabel=label, ylabel="Profile log-likelihood", title=title)
    return ax
