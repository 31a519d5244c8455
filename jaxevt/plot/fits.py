"""Figures of one univariate fit."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.stats import chi2

from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.labels import is_xarray
from jaxevt._core.inputs.matching import ONLY_MAPS
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import Array, Data, Key, Numbers, PyTree, not_none, replaced
from jaxevt._core.results.estimates import METHODS, Interval
from jaxevt._core.status import unreported
from jaxevt.distributions import GEV, GPD, Reflected
from jaxevt.distributions.base import Distribution, guarded
from jaxevt.multivariate.conditional.result import ConditionalFit
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.plot.canvas import (
    BAND,
    DOTS,
    GUIDE,
    Panels,
    against_periods,
    axes,
    check_estimate,
    name_of,
    period_in_words,
    period_label,
    plain,
    plain_log_ticks,
)
from jaxevt.plot.joint_fits import joint_diagnostics
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.fitted.base import F, Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.inference.diagnostics import Diagnostics
from jaxevt.univariate.inference.diagnostics import diagnostics as coordinates
from jaxevt.univariate.inference.intervals import data_and_quantity, profile_interval
from jaxevt.univariate.models.series import Series


def check_single(fit: object) -> None:
    if is_xarray(fit):
        raise ValueError(ONLY_MAPS)
    if not isinstance(fit, Fitted) or fit.status.ndim:
        raise ValueError(f"a figure shows the fit of one series, but got {fit!r}")
    check_estimate(fit.converged, fit.status)


def with_its_data(fit: F, x: Data | Censored | None, covariates: PyTree = None) -> F:
    """The fit of one series, which has its own data or gets that which the user passes."""
    check_single(fit)
    if x is not None:
        return fit.with_data(x, covariates=covariates)
    return fit_and_series("a figure", fit, None, covariates)[0]


def series_of(fit: Fitted) -> Series:
    return fit_and_series("a figure", fit)[1]


def plotting_points(fit: Fit | ModelFit, **bands: Any) -> Diagnostics:
    found = coordinates(fit, **bands)
    shown = ~np.isnan(found.probability)
    return jax.tree.map(lambda values: np.asarray(values)[shown], found)


def _varies(fit: Fitted) -> bool:
    """Whether the observations have different laws."""
    if isinstance(fit, Fit):
        return bool(fit.slopes) or fit.model.varying
    return bool(fit._upper_tail_law(fit.model, series_of(fit)).batch_shape)


def diagnostics(
    fit: Fit | ModelFit | BivariateFit,
    x: Data | Censored | None = None,
    *,
    covariates: PyTree = None,
    level: float = 0.95,
    replicates: int | None = 400,
    key: Key = 0,
    ax: Panels | None = None,
) -> np.ndarray:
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
        x, covariates: Only for a fit that has lost its data, as for `Fit.with_data`.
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
        >>> [panel.get_title() for panel in evt.plot.diagnostics(fit, replicates=None)]
        ['Probabilities', 'Quantiles', 'Return levels', 'Density']
    """
    if isinstance(fit, BivariateFit):
        if replicates not in (None, 400) or not (isinstance(key, int) and key == 0):
            raise ValueError("the bands of a joint fit are not simulated: drop replicates and key")
        return joint_diagnostics(fit, x, covariates, replicates and level, ax)
    if isinstance(fit, ConditionalFit):
        raise TypeError("for a ConditionalFit, use plot.conditional_residuals(fit)")
    fit = with_its_data(fit, x, covariates)
    replicates = None if fit.model.clustered else replicates
    points = plotting_points(fit, replicates=replicates, level=level, key=key)
    pp, qq, third, density = axes(ax, 2, 2)
    varies = _varies(fit)
    standard = "exponential" if fit.model.has_threshold else "Gumbel"
    name = f"Residual ({standard} scale)" if varies else name_of(fit._observations, "Observed")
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
        return_levels(fit, level=level, ax=third).set_title("Return levels")

    for panel in (qq, density):
        panel.locator_params(axis="x", nbins=5)  # or values in the ten thousands run together
    law = _standard_law(fit) if varies else _law_of_values(_stationary(fit))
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


def draw_band(
    ax: Axes,
    x: Data,
    bounds: Interval | np.ndarray | None,
    shown: Numbers,
    most: float = 1.5,
    **style: Any,
) -> None:
    """One that passes what is `shown` by over `most` times its range runs off the panel."""
    low, high = np.nanmin(shown), np.nanmax(shown)
    reach = most * (high - low)
    bounds = np.clip(np.array(bounds), low - 10 * reach, high + 10 * reach)
    ax.fill_between(np.asarray(x), *bounds, **BAND | style)
    bottom, top = ax.get_ylim()
    if bottom < low - reach or top > high + reach:
        ends = min(ax.dataLim.ymin, low), max(ax.dataLim.ymax, high)  # earlier bands count too
        bottom, top = np.clip(ends, low - reach, high + reach)
        ax.set_ylim(bottom - 0.03 * (top - bottom), top)


def _standard_law(fit: Fitted) -> Distribution:
    return GPD() if fit.model.has_threshold else GEV()


def _stationary(fit: Fit | ModelFit) -> Fit:
    return fit if isinstance(fit, Fit) else fit.at(_last_covariates(fit))


def _law_of_values(local: Fit) -> Distribution:
    if not local.model.has_threshold:
        return local.dist
    tail = local._tail("a figure")
    law = tail.family.law_of_values(tail.law, tail.sign * cast(Array, local.threshold))
    return law if tail.sign > 0 else Reflected(law)


def return_levels(
    fit: Fit | ModelFit,
    x: Data | Censored | None = None,
    *,
    period: Data | None = None,
    level: float = 0.95,
    interval: str | None = None,
    covariates: PyTree = None,
    at: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the level that is passed once in each return period, with its band and the data.

    The dots are the data at their empirical return periods, and follow the curve if the model
    fits. The axis says what the periods count, which is the fit's `period_unit`.

    For a fit with covariates the curve is that at one set of their values. Each observation is
    moved to what it would have been there.

    Args:
        fit: The fit of one series.
        x, covariates: Only for a fit that has lost its data, as for `Fit.with_data`.
        period: The return periods of the curve. By default they reach ten times as far as the
            record.
        level: The confidence level of the band.
        interval: The method of the band, as for `Estimate.interval`, which by default chooses it.
            The legend says which it is.
        at: The covariate values to draw at, as for `Fit.at`. By default they are those of the last
            observation.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> print(evt.plot.return_levels(fit).get_xlabel())  # plain maxima have no dates
        Return period (blocks)
    """
    fit = with_its_data(fit, x, covariates)
    at, periods, observed, title = record_at_point(fit, at)
    ax = axes(ax)
    if title:
        ax.set_title(title)
    if period is None:
        period = np.geomspace(periods[0], 10 * periods[-1], 60)
    levels = fit.return_level(period, at=at)
    # A bound that fails leaves a gap.
    with unreported() if interval is None else contextlib.nullcontext():
        has_errors = fit.cov is not None or interval is not None
        bounds = levels.interval(level, method=interval) if has_errors else None
    ax.semilogx(period, levels.value, color="C0", linewidth=1.4)
    ax.plot(periods, observed, **DOTS)
    if bounds is not None:
        method = METHODS[not_none(bounds.method)].removesuffix(" likelihood")
        label = f"{100 * level:g}% {method} interval"
        draw_band(ax, period, bounds, np.append(levels.value, observed), label=label)
        corner = "upper left" if fit.model.sign > 0 else "lower left"
        ax.legend(frameon=False, fontsize="small", loc=corner)
    return against_periods(ax, fit, period, name_of(fit._observations, "Return level"))


def record_at_point(fit: Fit | ModelFit, at: PyTree) -> tuple[PyTree, Numbers, Numbers, str]:
    """The point, by default the last; the periods and values of the data there; and a title."""
    points = plotting_points(fit)
    if at is None and (isinstance(fit, ModelFit) or fit._needs.sizes):
        at = _last_covariates(fit)
    if (local := fit.at(at)).status.ndim:
        raise ValueError(f"a figure shows one point, but at has the shape {local.status.shape}")
    if not _varies(fit):
        return at, points.return_period, points.observed, ""
    if isinstance(fit, Fit) and fit.model.varying and not fit.model._family.has_rate:
        local = replaced(local, threshold=np.nanmedian(cast(Varying, fit.threshold).values))
    return at, *_moved_to(local, points), "" if at is None else _point_in_words(fit, at)


def _last_covariates(fit: Fitted) -> PyTree:
    family, series = fit.model._family, series_of(fit)
    given, x = series.covariates, family.described(family.complete(series)).x
    if fit.model.varying and family.has_rate:
        given = {**given, "threshold": fit.model.sign * series.threshold}
        x = x + given["threshold"]
    last = np.flatnonzero(~np.isnan(x))[-1]
    point = jax.tree.map(lambda values: np.asarray(values)[last], given)
    return jax.tree.map(np.squeeze, point) if isinstance(fit, Fit) else point


def _point_in_words(fit: Fit | ModelFit, at: PyTree) -> str:
    if isinstance(fit, Fit):
        pairs = [
            pair
            for name, point in fit._needs.points(at)[0].items()
            for pair in zip(_labels(fit, name, len(point[0])), point[0], strict=True)
        ]
    else:
        leaves = jax.tree.leaves_with_path(fit._function.points(at, "at")[0])
        pairs = [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "covariate", value)
            for path, values in leaves
            for value in np.ravel(values)
        ]
    parts = dict.fromkeys(f"{label} = {float(value):.6g}" for label, value in pairs)
    return plain(f"At {', '.join(parts)}")


def _labels(fit: Fit, name: str, size: int) -> Sequence[Hashable]:
    if name not in fit.slopes:
        return [name]
    return fit._covariate_names(name) or [f"{name} covariate"] * size


def _moved_to(local: Fit, residuals: Diagnostics) -> tuple[Numbers, Numbers]:
    """The periods and the values that residuals stand for under a stationary fit."""
    chances = _standard_law(local).sf(residuals.observed)
    values, periods, tail = _law_of_values(local), residuals.return_period, local._tail("a figure")
    if local.model.has_threshold:
        yearly = tail.family.expected_beyond(tail.law, tail.sign * cast(Array, local.threshold))
        if yearly is not None:  # the rate of exceedance moves too
            periods = tail.family.period(1 / (yearly * (1 - residuals.probability)))
    return periods, guarded(values, "isf" if tail.sign > 0 else "ppf", chances)


def profile(
    fit: Fit | ModelFit,
    x: Data | Censored | Callable[[PyTree], Data] | None = None,
    what: str | Callable[[PyTree], Data] | None = None,
    *,
    period: float | None = None,
    level: float = 0.95,
    covariates: PyTree = None,
    at: Data | None = None,
    over: PyTree = None,
    ax: Axes | None = None,
) -> Axes:
    r"""Draws how well each value of a parameter or return level can explain the data.

    The curve is the profile log-likelihood :math:`\ell_p(\theta)`: the highest log-likelihood
    that is left when the quantity is held at the value :math:`\theta`. Its peak :math:`\hat\ell`
    is the fit's own. Dashed lines mark the confidence interval, which the title also gives. That
    holds the values with

    .. math:: \ell_p(\theta) \ge \hat\ell - c / 2

    Here :math:`c` is the chi-squared quantile at `level`, with one degree of freedom, times the
    factor of `profile_interval` for a small sample.

    Args:
        fit: A likelihood fit of one series.
        x, covariates: Only for a fit that has lost its data, as for `Fit.with_data`.
            Otherwise ``what`` may take the place of ``x``.
        what: A parameter's name, "return_level", or a function of the parameters, as for
            `profile_interval`.
        period: For "return_level", one return period. It is in the fit's `period_unit`, which the
            axis names.
        level: The confidence level of the interval.
        at, over: As for `profile_interval`, with one point or path.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> print(evt.plot.profile(fit, "return_level", period=100).get_xlabel())
        Return level for a period of 100 blocks
    """
    x, what = data_and_quantity(x, what)
    fit, ax = with_its_data(fit, x, covariates), axes(ax)
    # With clusters the whole curve is adjusted. Otherwise only the cut-off is.
    factor = 1 if fit.model.clustered else 1 + fit._bartlett_constant() / int(fit.n)
    cutoff = factor * chi2.ppf(level, 1) / 2

    def bounds(drop: float) -> np.ndarray:
        settings = {"period": period, "at": at, "over": over, "small_sample": fit.model.clustered}
        found = np.ravel(profile_interval(fit, what=what, level=chi2.cdf(2 * drop, 1), **settings))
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
