"""The public fitting functions."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax

from jaxevt._core.batching.axes import insert_axes
from jaxevt._core.inputs.arrays import upturned
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.censored import Censored, out_of_intervals, uncensored
from jaxevt._core.inputs.matching import read_layout
from jaxevt._core.inputs.order import note_that_order_matters
from jaxevt._core.inputs.varying import Varying, as_levels, settled_levels
from jaxevt._core.pytree import Data
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import with_notes
from jaxevt._core.status import reported
from jaxevt.univariate.estimation.arguments import (
    check_one_of,
    read_model,
    read_observations,
    read_series,
    read_threshold,
)
from jaxevt.univariate.estimation.batches import fit_series
from jaxevt.univariate.estimation.mistakes import (
    advice_on_bounds,
    advice_on_intervals,
    advice_on_raw_series,
    warn_of_missing_covariates,
)
from jaxevt.univariate.estimation.rounding import warn_of_rounding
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
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
    resolution: Data | None = None,
) -> Fit:
    """Fits the GEV distribution to block maxima.

    Calibration: by "pwm" the Wald interval of the shape covers 89% for 30 heavy-tailed maxima. Use
    "mle" and `profile_interval`.

    Args:
        x: Maxima, (..., n), with NaN for missing ones; or `Censored` bounds on them.
        method: "mle" for the interior maximum of the likelihood, with errors from the observed
            information, or "pwm" for unbiased probability-weighted moments. "lmoments" is
            another name for those.
        axis: The axis of the observations: by default the last, or a DataFrame's rows.
        tail: "lower" fits minima, and answers in the sign of the data.
        fixed: Values by parameter name, which broadcast against the batch. `{"shape": 0}` fits
            a Gumbel law. With "pwm" only the shape can be fixed.
        covariates: By parameter name, (..., n) for one covariate or (..., n, p) for several.
            The location, the log of the scale and the shape are linear in them. Those with
            labels are matched to the data's: each day takes its month's or its year's value.
        penalty: A function of `Params`, added to the negative log-likelihood, such as
            `martins_stedinger`. With covariates it gets the parameters at their means.
        optimizer: An optax optimiser to search with instead of Newton's method.
        resolution: The step that the values were rounded to, to the nearest. Each then counts as
            an interval, which removes the bias of coarse rounding.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (3, 200))
        >>> fit = evt.fit_gev(maxima)
        >>> fit
        <GEV fit (mle) of batch (3,): 3 OK>
        >>> fit.return_level([10, 100]).value.shape
        (3, 2)
    """
    options: dict[str, Any] = {"covariates": covariates, "resolution": resolution}
    search: dict[str, Any] = {"method": method, "penalty": penalty, "optimizer": optimizer}
    model = read_model(MAXIMA, x, tail=tail, fixed=fixed, **options, **search)
    series = read_series(model, read_observations(model, x, axis), fixed=fixed, **options)
    fit = fitted(model, series, x, axis)
    return reported(
        "fit_gev", fit, lambda: advice_on_bounds(series) or advice_on_raw_series(series.x)
    )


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
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
    resolution: Data | None = None,
) -> Fit:
    """Fits the GPD to the values of a series that lie above a threshold.

    Calibration: the Wald interval of the shape covers 89% from 60 exceedances, and 56% if 800
    values of scale 7 are rounded to whole units and `resolution` is left out. At shape 0.4 it
    covers 80% by "moments", where there is an error at all, and 99% by "epm". Use "mle", and
    `profile_interval` with `small_sample=True`.

    Args:
        x: The whole series, (..., n), not its excesses. If it is `Censored`, no interval may have
            the threshold inside it.
        threshold: Broadcasts against the batch, so one series with 50 thresholds is 50 fits.
            A `Varying` one has a value for each observation.
        k: Instead of `threshold`, puts it at the (k + 1)th largest value. Ties with that value
            are no exceedances. The shape of k is appended to the batch.
        per_year: Observations a year, which makes return periods count years.
            `jaxevt.dated.fit_gpd` works it out from dates.
        run: Fits only the peak of each cluster of exceedances. A cluster ends after this many
            consecutive observations that do not exceed.
        method: "mle", "pwm" (or "lmoments"), "moments", or "epm" for elemental percentiles.
        axis, tail, fixed, covariates, penalty, optimizer: As for `fit_gev`.
            `fixed={"shape": 0}` fits an exponential law.
        resolution: As for `fit_gev`. The threshold moves to the half step below the first value
            that exceeds it: whole numbers over 30 are truly over 30.5.

    Example:
        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> fit = evt.fit_gpd(daily, k=[100, 200], per_year=365)
        >>> fit.n.tolist(), fit.return_level(100).se.shape
        ([100, 200], (2,))
    """
    options: dict[str, Any] = {"covariates": covariates, "resolution": resolution}
    search: dict[str, Any] = {"method": method, "penalty": penalty, "optimizer": optimizer}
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
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
    resolution: Data | None = None,
) -> Fit:
    """Fits exceedances as a Poisson process, whose parameters are the GEV's of a yearly maximum.

    They do not depend on the threshold, and covariates move the rate of exceedance as well as
    its size. The arguments are those of `fit_gpd`, with `per_year` required. A `Censored` interval
    that has the threshold inside it says that nothing passed its upper bound.

    Example:
        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> evt.fit_point_process(daily, k=[100, 200], per_year=365)
        <Point-process fit (mle) of batch (2,): 2 OK>
    """
    if per_year is None:
        raise ValueError("per_year is None: pass the number of observations a year, such as 365")
    options: dict[str, Any] = {"covariates": covariates, "resolution": resolution}
    search: dict[str, Any] = {"penalty": penalty, "optimizer": optimizer}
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
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
    resolution: Data | None = None,
) -> Fit:
    """Fits the GEV of the block maximum to the r largest values of each block.

    Args:
        x: (..., blocks, r), as from `r_largest`, in any order within a block. A block that has
            fewer than r values is filled with NaN; those it has must be its largest.
        tail, fixed, covariates, penalty, optimizer, resolution: As for `fit_gev`, with one row of
            covariates a block. `Censored` intervals of a block must be the same or not overlap.

    Example:
        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> int(evt.fit_r_largest(evt.r_largest(daily, 3, size=365)).n)
        20
    """
    options: dict[str, Any] = {"covariates": covariates, "resolution": resolution}
    search: dict[str, Any] = {"penalty": penalty, "optimizer": optimizer}
    model = read_model(R_LARGEST, x, tail=tail, fixed=fixed, **options, **search)
    series = read_series(model, read_observations(model, x, None), fixed=fixed, **options)
    fit = fitted(model, series, x, -2)
    return reported("fit_r_largest", fit, partial(advice_on_intervals, model, series, fit.status))


def fit_over_threshold(
    model: Model,
    x: Any,
    threshold: Any,
    k: Data | None,
    axis: int | None,
    reports: bool = True,
    **options: Any,
) -> Fit:
    observed, most = read_observations(model, x, axis), None
    if isinstance(threshold, Varying):
        check_one_of(threshold, k)
        levels = as_levels(threshold, uncensored(x), axis, observed.x.shape)
        levels = settled_levels(observed.x, upturned(model.tail, levels))
        model = model._replace(varying=True)
    else:
        source, along = (upturned(model.tail, observed.x), -1) if model.censored else (x, axis)
        is_exact = options["resolution"] is None and not model.censored
        found = read_threshold(source, observed.x, threshold, k, along, model.tail, is_exact)
        levels, k_ndim, most = found
        model = model._replace(k_ndim=k_ndim)
        if k is not None and model.censored and model._kind.has_rate:
            bounds = (insert_axes(end, k_ndim, 1) for end in observed.bounds)
            levels = out_of_intervals(levels, *bounds)
    series = read_series(model, observed, threshold=levels, **options)
    fit = fitted(model, series, x, axis, most)
    advice = partial(advice_on_intervals, model, series, fit.status)
    return reported(f"fit_{model.family}", fit, advice) if reports else fit


def fitted(
    model: Model, series: Series, x: Any, axis: int | None, most_exceedances: int | None = None
) -> Any:
    """The fit, with what the labels of the user's `x` say of it."""
    layout = read_layout(x, axis)
    rows = layout and layout.rows.axis.labels
    warn_of_missing_covariates(model, series, rows)
    warn_of_rounding(model, series)
    if model.varying or jax.tree.leaves(series.covariates):
        note_that_order_matters("covariates")
    fit = fit_series(model, series, most_exceedances)
    return fit if model.has_threshold or rows is None else with_notes(fit, blocks=block_unit(rows))
