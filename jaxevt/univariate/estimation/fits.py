"""The public fitting functions."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from optax import GradientTransformation

from jaxevt._core.batching.axes import insert_axes
from jaxevt._core.inputs.arrays import as_upper_tail
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.censored import Censored, out_of_intervals, uncensored
from jaxevt._core.inputs.matching import read_layout
from jaxevt._core.inputs.order import note_that_order_matters
from jaxevt._core.inputs.varying import Varying, as_levels, settled_levels
from jaxevt._core.pytree import Data, Options, Real
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import with_notes
from jaxevt.univariate.estimation.arguments import (
    check_one_of,
    read_model,
    read_observations,
    read_series,
    read_threshold,
)
from jaxevt.univariate.estimation.batches import fit_series
from jaxevt.univariate.estimation.mistakes import (
    warn_of_missing_covariates,
    with_advice,
)
from jaxevt.univariate.estimation.optimum import with_clustered_errors
from jaxevt.univariate.estimation.rounding import warn_of_rounding
from jaxevt.univariate.fitted.data import Observations
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.families import EXCEEDANCES, MAXIMA, POINT_PROCESS, R_LARGEST
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.series import Series


@labelled()
def fit_gev(
    x: Data | Censored,
    *,
    method: str = "mle",
    axis: int | None = None,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Real] | None = None,
    optimizer: GradientTransformation | None = None,
    resolution: Data | None = None,
    clusters: Data | None = None,
) -> Fit:
    r"""Fits the generalised extreme value (GEV) distribution to block maxima.

    Use it when you have one maximum for each block of time, such as each year's highest flood;
    `block_maxima` takes those from a series. The chance that a maximum is at most :math:`z` is

    .. math:: G(z) = \exp\left(-\left(1 + \xi \frac{z - \mu}{\sigma}\right)^{-1/\xi}\right)

    with location :math:`\mu` (``loc``), scale :math:`\sigma` and shape :math:`\xi`. A positive
    shape is a heavy tail, a negative one gives an upper end point, and the limit at 0 is the
    Gumbel law. SciPy's ``genextreme`` has the opposite sign.

    Args:
        x: The maxima, (..., n), with NaN for missing ones; or `Censored` bounds on them. Any
            leading axes are a batch of series, and each series gets its own fit.
        method: "mle" for maximum likelihood: the maximum inside the parameter space, with errors
            from the curvature there (the observed information). Or "pwm", which matches unbiased
            probability-weighted moments. "lmoments" is another name for that.
        axis: The axis of the observations: by default the last, or a DataFrame's rows.
        tail: "upper" fits maxima. "lower" fits minima, and answers in the sign of the data.
        fixed: Values at which to hold parameters, by name. They broadcast against the batch.
            ``{"shape": 0}`` fits a Gumbel law. With "pwm" only the shape can be fixed.
        covariates: What the parameters depend on, by name, such as ``{"loc": years}`` for a
            trend. Each entry is (..., n) for one covariate or (..., n, p) for p of them. The
            location, the log of the scale and the shape are linear in them. Those with labels
            are matched to the data's: each day takes its month's or its year's value.
        penalty: A function of `Params` that is added to the negative log-likelihood, such as
            `martins_stedinger`. With covariates it gets the parameters at their means.
        optimizer: An optax optimiser to search with instead of Newton's method.
        resolution: The step that the values were rounded to, to the nearest. Each then counts as
            an interval, which removes the bias of coarse rounding.
        clusters: A label for each observation, such as the year of stations that are stacked in one
            series. Errors and intervals then allow for any dependence within a cluster (the
            sandwich estimator), given a dozen clusters or more.

    Returns:
        A `Fit` with the batch's shape. Its location and scale are in the data's units, and its
        return periods count blocks. A series that cannot be fitted gets NaN and a `Status`.

    Example:
        Sixty annual maxima, and the level that is passed once in 100 years:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> print(f"shape {fit.params.shape:.2f}, standard error {fit.se.shape:.2f}")
        shape 0.05, standard error 0.09
        >>> print(f"{fit.return_level(100).value:.0f}")
        110

        Three stations at once:

        >>> stations = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (3, 200))
        >>> fits = evt.fit_gev(stations)
        >>> fits
        <GEV fit (mle) of batch (3,): 3 OK>
        >>> fits.return_level([10, 100]).value.shape
        (3, 2)

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.

        Hosking, Wallis and Wood (1985), *Estimation of the generalized extreme-value distribution
        by the method of probability-weighted moments*.
    """
    options: Options = {"covariates": covariates, "resolution": resolution, "clusters": clusters}
    search: Options = {"method": method, "penalty": penalty, "optimizer": optimizer}
    model = read_model(MAXIMA, x, tail=tail, fixed=fixed, **options, **search)
    series = read_series(model, read_observations(model, x, axis), fixed=fixed, **options)
    return with_advice("fit_gev", fitted(model, series, x, axis), series)


@labelled("k")
def fit_gpd(
    x: Data | Censored,
    threshold: Data | Varying | None = None,
    *,
    k: Data | None = None,
    per_year: Data | None = None,
    run: int | None = None,
    method: str = "mle",
    axis: int | None = None,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Real] | None = None,
    optimizer: GradientTransformation | None = None,
    resolution: Data | None = None,
    clusters: Data | None = None,
) -> Fit:
    r"""Fits the generalised Pareto distribution (GPD) to the values of a series above a threshold.

    This is the peaks-over-threshold method. Use it when you have the whole series, such as daily
    rain or all claims: it learns from every large value, and not only from each year's largest.
    A value :math:`X` that exceeds the threshold :math:`u` also exceeds a higher level :math:`z`
    with chance

    .. math:: P(X > z \mid X > u) = \left(1 + \xi \frac{z - u}{\sigma}\right)^{-1/\xi}

    where :math:`\sigma` is the scale and :math:`\xi` the shape. A positive shape is a heavy tail,
    a negative one gives an upper end point, and the limit at 0 is the exponential law. The fit
    also keeps the share of values that exceed, which return levels need. For help with the
    threshold, see `mean_residual_life` and `choose_threshold`.

    Calibration: the shape's interval covers 62% if 800 values of scale 7 are rounded to whole
    units, so pass `resolution`.

    Args:
        x: The whole series, (..., n), not its excesses, with NaN for missing values. If it is
            `Censored`, no interval may have the threshold inside it.
        threshold: The level above which values are fitted, in the data's units. It broadcasts
            against the batch, so one series with 50 thresholds is 50 fits. A `Varying` one has a
            value for each observation.
        k: Instead of ``threshold``, how many of the largest values to fit. The threshold is then
            the (k + 1)th largest value, and ties with that value do not exceed it. The shape of
            ``k`` is appended to the batch.
        per_year: The number of observations a year, such as 365. With it return periods count
            years, and without it observations. `jaxevt.dated.fit_gpd` works it out from dates.
        run: If given, only the peak of each cluster of exceedances is fitted, as for a storm of
            several days. A cluster ends after this many consecutive observations that do not
            exceed.
        method: "mle" for maximum likelihood; "pwm" (or "lmoments") for probability-weighted
            moments; "moments" to match the mean and variance; or "epm" for elemental percentiles,
            the medians of the parameters that match each excess together with the largest.
        axis, tail, covariates, penalty, optimizer, clusters: As for `fit_gev`.
        fixed: As for `fit_gev`. ``{"shape": 0}`` fits an exponential law.
        resolution: As for `fit_gev`. The threshold moves to the half step below the first value
            that exceeds it: whole numbers over 30 are truly over 30.5.

    Returns:
        A `Fit` shaped batch + k, whose ``params.loc`` is the threshold.

    Example:
        Twenty years of daily values, fitted over two thresholds. The 100-year levels agree to
        well within their errors:

        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> fit = evt.fit_gpd(daily, k=[100, 200], per_year=365)
        >>> print(fit.n, fit.threshold.round())
        [100 200] [27. 22.]
        >>> level = fit.return_level(100)
        >>> print(level.value.round(), level.se.round())
        [84. 82.] [16. 13.]

    References:
        Davison and Smith (1990), *Models for exceedances over high thresholds*.

        Hosking and Wallis (1987), *Parameter and quantile estimation for the generalized Pareto
        distribution*.

        Castillo and Hadi (1997), *Fitting the generalized Pareto distribution to data*.
    """
    options: Options = {"covariates": covariates, "resolution": resolution, "clusters": clusters}
    search: Options = {"method": method, "penalty": penalty, "optimizer": optimizer}
    model = read_model(EXCEEDANCES, x, tail=tail, fixed=fixed, run=run, **options, **search)
    return fit_over_threshold(
        model, x, threshold, k, axis, fixed=fixed, per_year=per_year, **options
    )


@labelled("k")
def fit_point_process(
    x: Data | Censored,
    threshold: Data | Varying | None = None,
    *,
    k: Data | None = None,
    per_year: Data,
    run: int | None = None,
    axis: int | None = None,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Real] | None = None,
    optimizer: GradientTransformation | None = None,
    resolution: Data | None = None,
    clusters: Data | None = None,
) -> Fit:
    r"""Fits how often and how far a series exceeds a threshold, as one Poisson process.

    It uses the same values as `fit_gpd`, but its parameters are those of the generalised extreme
    value (GEV) law of the yearly maximum. So they do not depend on the threshold, and covariates
    move the rate of exceedance as well as its size. With location :math:`\mu`, scale
    :math:`\sigma` and shape :math:`\xi`, the expected number of values a year above a level
    :math:`z` is

    .. math:: \Lambda(z) = \left(1 + \xi \frac{z - \mu}{\sigma}\right)^{-1/\xi}

    For :math:`m` years of data, whose values above the threshold :math:`u` are :math:`x_i`, the
    fit maximises the log-likelihood

    .. math:: -m \Lambda(u) + \sum_i \log \frac{\Lambda(x_i)^{1 + \xi}}{\sigma}

    Args:
        x: The whole series, (..., n), with NaN for missing values. A `Censored` interval that has
            the threshold inside it says that nothing passed its upper bound.
        threshold: The level above which values are fitted. It broadcasts against the batch, or is
            `Varying`.
        k: Instead of ``threshold``, how many of the largest values to fit, as for `fit_gpd`.
        per_year: The number of observations a year, such as 365. It is required.
        run, resolution: As for `fit_gpd`.
        axis, tail, fixed, covariates, penalty, optimizer, clusters: As for `fit_gev`.

    Returns:
        A `Fit` of the yearly maximum, shaped batch + k. Its return periods count years.

    Example:
        Two thresholds give much the same law for the yearly maximum:

        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> fit = evt.fit_point_process(daily, k=[100, 200], per_year=365)
        >>> print(fit.params.loc.round(), fit.params.scale.round())
        [40. 40.] [8. 8.]

    References:
        Smith (1989), *Extreme value analysis of environmental time series: an application to trend
        detection in ground-level ozone*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    if per_year is None:
        raise ValueError("per_year is None: pass the number of observations a year, such as 365")
    options: Options = {"covariates": covariates, "resolution": resolution, "clusters": clusters}
    search: Options = {"penalty": penalty, "optimizer": optimizer}
    model = read_model(POINT_PROCESS, x, tail=tail, fixed=fixed, run=run, **options, **search)
    return fit_over_threshold(
        model, x, threshold, k, axis, fixed=fixed, per_year=per_year, **options
    )


@labelled(table=True)
def fit_r_largest(
    x: Data | Censored,
    *,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Real] | None = None,
    optimizer: GradientTransformation | None = None,
    resolution: Data | None = None,
    clusters: Data | None = None,
) -> Fit:
    r"""Fits the law of the block maximum to the few largest values of each block.

    Use it when you have, say, the three highest separate floods of each year. It estimates the
    same generalised extreme value (GEV) law as `fit_gev`, from more data. With location
    :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, the expected number of values in a
    block above a level :math:`z` is

    .. math:: \Lambda(z) = \left(1 + \xi \frac{z - \mu}{\sigma}\right)^{-1/\xi}

    A block whose :math:`r` largest values are :math:`x_1 \ge \cdots \ge x_r` adds to the
    log-likelihood

    .. math:: -\Lambda(x_r) + \sum_{j=1}^r \log \frac{\Lambda(x_j)^{1 + \xi}}{\sigma}

    Args:
        x: The r largest values of each block, (..., blocks, r), as from `r_largest`, in any order
            within a block. A block that has fewer than r values is filled with NaN; those it has
            must be its largest. `Censored` intervals of a block must be the same or not overlap.
        tail, fixed, penalty, optimizer, resolution: As for `fit_gev`.
        covariates, clusters: As for `fit_gev`, with one row for each block.

    Returns:
        A `Fit` of the block maximum, with the batch's shape. Its ``n`` and its return periods
        count blocks.

    Example:
        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> fit = evt.fit_r_largest(evt.r_largest(daily, 3, size=365))
        >>> print(f"{fit.n} years, location {fit.params.loc:.0f}, scale {fit.params.scale:.0f}")
        20 years, location 39, scale 8

    References:
        Smith (1986), *Extreme value theory based on the r largest annual events*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    options: Options = {"covariates": covariates, "resolution": resolution, "clusters": clusters}
    search: Options = {"penalty": penalty, "optimizer": optimizer}
    model = read_model(R_LARGEST, x, tail=tail, fixed=fixed, **options, **search)
    series = read_series(model, read_observations(model, x, None), fixed=fixed, **options)
    return with_advice("fit_r_largest", fitted(model, series, x, -2), series)


def fit_over_threshold(
    model: Model,
    x: Data | Censored,
    threshold: Data | Varying | None,
    k: Data | None,
    axis: int | None,
    reports: bool = True,
    **options: Any,
) -> Fit:
    observed, most = read_observations(model, x, axis), None
    if isinstance(threshold, Varying):
        check_one_of(threshold, k)
        levels = as_levels(threshold, uncensored(x), axis, observed.x.shape)
        levels = settled_levels(observed.x, as_upper_tail(model.tail, levels))
        model = model._replace(varying=True)
    else:
        source, along = (as_upper_tail(model.tail, observed.x), -1) if model.censored else (x, axis)
        is_exact = options["resolution"] is None and not model.censored
        found = read_threshold(
            uncensored(source), observed.x, threshold, k, along, model.tail, is_exact
        )
        levels, k_ndim, most = found
        model = model._replace(k_ndim=k_ndim)
        if k is not None and model.censored and model._family.has_rate:
            bounds = (insert_axes(end, k_ndim, 1) for end in observed.bounds)
            levels = out_of_intervals(levels, *bounds)
    series = read_series(model, observed, threshold=levels, **options)
    fit = fitted(model, series, x, axis, most)
    return with_advice(f"fit_{model.family}", fit, series) if reports else fit


def fitted(
    model: Model,
    series: Series,
    x: Data | Censored,
    axis: int | None,
    most_exceedances: int | None = None,
) -> Any:
    """The fit, with its data and with what the labels of the user's `x` say of it."""
    layout = read_layout(x, axis)
    rows = layout and layout.rows.axis.labels
    warn_of_missing_covariates(model, series, rows)
    warn_of_rounding(model, series)
    if model.varying or jax.tree.leaves(series.covariates):
        note_that_order_matters("covariates")
    fit = fit_series(model, series._replace(clusters=None), most_exceedances)
    if model.clustered:
        fit = with_clustered_errors(fit, series)
    fit = fit._with_observations(Observations.of(series, x, axis))
    return fit if model.has_threshold or rows is None else with_notes(fit, blocks=block_unit(rows))
