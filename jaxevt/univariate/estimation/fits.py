"""The public fitting functions."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.matching import read_layout
from jaxevt._core.pytree import Data
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import with_notes
from jaxevt._core.status import reported
from jaxevt.univariate.estimation.arguments import (
    read_model,
    read_observations,
    read_series,
    read_threshold,
)
from jaxevt.univariate.estimation.batches import fit_series
from jaxevt.univariate.estimation.mistakes import advice_on_raw_series, warn_of_missing_covariates
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.model import Model, Params
from jaxevt.univariate.models.samples import Series


@labelled()
def fit_gev(
    x: Data,
    *,
    method: str = "mle",
    axis: int | None = None,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
) -> Fit:
    """Fits the GEV distribution to block maxima.

    Args:
        x: Maxima, (..., n), with NaN for missing ones.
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

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (3, 200))
        >>> fit = evt.fit_gev(maxima)
        >>> fit
        <GEV fit (mle) of batch (3,): 3 OK>
        >>> fit.return_level([10, 100]).value.shape
        (3, 2)
    """
    model = read_model("gev", method, tail, fixed, covariates, penalty, optimizer)
    series = read_series(model, read_observations(model, x, axis), fixed, covariates)
    fit = _fitted(model, series, x, axis)
    return reported("fit_gev", fit, partial(advice_on_raw_series, series.x))


@labelled("k")
def fit_gpd(
    x: Data,
    threshold: Data = None,
    *,
    k: Data = None,
    per_year: Data = None,
    run: int | None = None,
    method: str = "mle",
    axis: int | None = None,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
) -> Fit:
    """Fits the GPD to the values of a series that lie above a threshold.

    Args:
        x: The whole series, (..., n), not its excesses.
        threshold: Broadcasts against the batch, so one series with 50 thresholds is 50 fits.
        k: Instead of `threshold`, puts it at the (k + 1)th largest value. Ties with that value
            are no exceedances. The shape of k is appended to the batch.
        per_year: Observations a year, which makes return periods count years.
            `jaxevt.dated.fit_gpd` works it out from dates.
        run: Fits only the peak of each cluster of exceedances. A cluster ends after this many
            consecutive observations that do not exceed.
        method: "mle", "pwm" (or "lmoments"), "moments", or "epm" for elemental percentiles.
        axis, tail, fixed, covariates, penalty, optimizer: As for `fit_gev`.
            `fixed={"shape": 0}` fits an exponential law.

    Example:
        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> fit = evt.fit_gpd(daily, k=[100, 200], per_year=365)
        >>> fit.n.tolist(), fit.return_level(100).se.shape
        ([100, 200], (2,))
    """
    model = read_model("gpd", method, tail, fixed, covariates, penalty, optimizer, run)
    fit = _fit_over_threshold(model, x, threshold, k, per_year, axis, fixed, covariates)
    return reported("fit_gpd", fit)


@labelled("k")
def fit_point_process(
    x: Data,
    threshold: Data = None,
    *,
    k: Data = None,
    per_year: Data,
    run: int | None = None,
    axis: int | None = None,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
) -> Fit:
    """Fits exceedances as a Poisson process, whose parameters are the GEV's of a yearly maximum.

    They do not depend on the threshold, and covariates move the rate of exceedance as well as
    its size. The arguments are those of `fit_gpd`, with `per_year` required.

    Example:
        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> evt.fit_point_process(daily, k=[100, 200], per_year=365)
        <Point-process fit (mle) of batch (2,): 2 OK>
    """
    if per_year is None:
        raise ValueError("per_year is None: pass the number of observations a year, such as 365")
    model = read_model("point_process", "mle", tail, fixed, covariates, penalty, optimizer, run)
    fit = _fit_over_threshold(model, x, threshold, k, per_year, axis, fixed, covariates)
    return reported("fit_point_process", fit)


@labelled(table=True)
def fit_r_largest(
    x: Data,
    *,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[Params], Any] | None = None,
    optimizer: Any = None,
) -> Fit:
    """Fits the GEV of the block maximum to the r largest values of each block.

    Args:
        x: (..., blocks, r), as from `r_largest`, in any order within a block. A block that has
            fewer than r values is filled with NaN; those it has must be its largest.
        tail, fixed, covariates, penalty, optimizer: As for `fit_gev`, with one row of
            covariates a block.

    Example:
        >>> daily = evt.GPD(scale=5, shape=0.1).sample(0, (7300,))
        >>> int(evt.fit_r_largest(evt.r_largest(daily, 3, size=365)).n)
        20
    """
    model = read_model("r_largest", "mle", tail, fixed, covariates, penalty, optimizer)
    series = read_series(model, read_observations(model, x, None), fixed, covariates)
    return reported("fit_r_largest", _fitted(model, series, x, -2))


def _fit_over_threshold(
    model: Model,
    x: Data,
    threshold: Data,
    k: Data,
    per_year: Data,
    axis: int | None,
    fixed: Any,
    covariates: Any,
) -> Fit:
    values = read_observations(model, x, axis)
    levels, k_ndim, most_exceedances = read_threshold(x, values, threshold, k, axis, model.tail)
    series = read_series(model, values, fixed, covariates, levels, per_year, k_ndim)
    return _fitted(model._replace(k_ndim=k_ndim), series, x, axis, most_exceedances)


def _fitted(
    model: Model, series: Series, x: Data, axis: int | None, most_exceedances: int | None = None
) -> Fit:
    """The fit, with what the labels of the user's `x` say of it."""
    layout = read_layout(x, axis)
    rows = layout and layout.rows.axis.labels
    warn_of_missing_covariates(model, series, rows)
    fit = fit_series(model, series, most_exceedances)
    return fit if model.has_threshold or rows is None else with_notes(fit, blocks=block_unit(rows))
