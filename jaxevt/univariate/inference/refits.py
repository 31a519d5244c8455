"""The bootstrap of a fit, which refits each replicate as the data was fitted."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import per_series, with_spare_axes
from jaxevt._core.pytree import Array, Data, PyTree, is_traced, pytree, static
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.results.tabular import axes_of, with_axes, with_notes
from jaxevt._core.status import is_quiet, nan_unless, unreported, usable, warn
from jaxevt.univariate.estimation.batches import (
    fit_whole,
    map_model,
    penalty_of,
    with_spare_axis,
)
from jaxevt.univariate.fitted.base import Asked, Fitted
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.inference.parametric import drawn_from_fit
from jaxevt.univariate.inference.replicates import Bootstrap, most_failed, summarise
from jaxevt.univariate.inference.resampling import Replicate, rows_of, sampling_frame
from jaxevt.univariate.inference.statistic import as_numbers
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


@pytree
class FitBootstrap(Bootstrap):
    """The bootstrap of a fit, which answers the same questions as the fit does.

    It is what `bootstrap` gives for a fit: a `Bootstrap` of the parameters that also keeps the fit
    to each resample. Each method takes the arguments of the fit's own, puts the question to every
    refit without fitting again, and returns a `Bootstrap`.

    Attributes:
        value: The parameters of the fit to the data.
        se: The standard deviation of each over the refits.
        bias: Their mean over the refits, less ``value``.
        failed: How many resamples could not be fitted. The summaries leave those out.
        draws: The parameters of the refits, along a last axis.
        fit: The fit to the data.

    Example:
        The bootstrap's error of the shape, and the fit's own:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> result = evt.bootstrap(evt.fit_gev(maxima), maxima)
        >>> print(f"{result.se.shape:.2f} {result.fit.se.shape:.2f}")
        0.09 0.09
    """

    fit: Any = None
    _refits: Any = None
    _groups: int = static(default=0)

    def return_level(self, period: Data, *, at: PyTree = None, over: PyTree = None) -> Bootstrap:
        """Bootstraps the level that is passed once in a given period.

        Args:
            period: The return period, a number or a grid, in `Fit.period_unit`.
            at, over: Covariate values, or a path of them, as for `Fit.return_level`.

        Returns:
            A `Bootstrap` in the data's units, shaped batch + the points of ``at`` + period.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> result = evt.bootstrap(evt.fit_gev(maxima), maxima)
            >>> levels = result.return_level([10, 100])
            >>> print(levels.value.round(), levels.se.round())
            [ 79. 110.] [ 4. 13.]
        """
        return self._like(self.fit.return_level(period, at=at, over=over))

    def exceedance_probability(self, x: Data, *, at: PyTree = None) -> Bootstrap:
        """Bootstraps the chance of passing a given level, as `Fit.exceedance_probability` gives it.

        Calibration: few refits reach a far level, so the interval is too low. From 40 maxima with
        an end point it covers 79% for a chance of 1 in 100. Use the fit's own interval.

        Args:
            x: The level, in the data's units: a number or a grid.
            at: Covariate values, as for `Fit.at`.

        Returns:
            A `Bootstrap` of the chance, shaped batch + the points of ``at`` + x.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> result = evt.bootstrap(evt.fit_gev(maxima), maxima)
            >>> chance = result.exceedance_probability(70)
            >>> print(f"{chance.value:.1f}, standard error {chance.se:.2f}")
            0.2, standard error 0.04
        """
        return self._like(self.fit.exceedance_probability(x, at=at))

    def return_period(self, x: Data, *, at: PyTree = None) -> Bootstrap:
        """Bootstraps the mean time between events that pass a given level.

        Calibration: the interval covers 82% from 40 maxima with an end point. Use the fit's
        own interval.

        Args:
            x: The level, in the data's units: a number or a grid.
            at: Covariate values, as for `Fit.at`.

        Returns:
            A `Bootstrap` in `Fit.period_unit`, shaped batch + the points of ``at`` + x.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> result = evt.bootstrap(evt.fit_gev(maxima), maxima)
            >>> period = result.return_period(70)
            >>> print(f"{period.value:.0f} years, standard error {period.se:.1f}")
            5 years, standard error 1.4
        """
        return self._like(self.fit.return_period(x, at=at))

    def estimate(self, fn: str | Callable[[PyTree], Data]) -> Bootstrap:
        """Bootstraps any function of the parameters.

        Args:
            fn: A parameter's name or a function of the parameters, as for `Fit.estimate`.

        Returns:
            A `Bootstrap` shaped batch + the function's own shape.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> result = evt.bootstrap(evt.fit_gev(maxima), maxima)
            >>> spread = result.estimate(lambda p: p.scale / p.loc)
            >>> print(f"{spread.value:.2f}, standard error {spread.se:.2f}")
            0.22, standard error 0.02
        """
        return self._like(self.fit.estimate(fn))

    def _like(self, own: Estimate) -> Bootstrap:
        """From the fit's own answer, which has the question and the labels."""
        result = self._answer(cast(Asked, own._inference()).question)
        return with_axes(with_notes(result, **getattr(own, "_notes", {})), axes_of(own), [])

    def _answer(self, question: Question, method: str = "bca") -> Bootstrap:
        values = self._refits._by_delta_method(with_spare_axes(question)).value
        with unreported():
            result = summarise(values, self.fit.status.ndim, self._groups, method)
        if not (is_traced(result) or is_quiet()) and (most := most_failed(result)) > most_failed(
            self
        ):
            warn(f"bootstrap: up to {most:,} replicates have no answer: see result.failed")
        return result


def bootstrap_of_fit(
    fit: Fitted, series: Series, replicate: Replicate, block_size: int | None
) -> FitBootstrap:
    """Without a `block_size` it is parametric."""
    model, ndim = fit.model._replace(clustered=False), fit.status.ndim
    arguments = {
        "fit": per_series(fit._bare(), ndim, spare_axes=1),
        "penalty": penalty_of(fit),
        "replicate": replicate,
    }
    spare, options = with_spare_axis(model, series), {"block_size": block_size}
    refits = map_model(_refit, model, spare, arguments, whole_series=True, options=options)
    refits = refits._with_model(model)
    groups = int(replicate.groups)
    params = summarise(as_numbers(refits), ndim, groups, "bca")
    return FitBootstrap(**vars(params), fit=fit, _refits=refits, _groups=groups)


def _refit(
    series: Series,
    fit: Any,
    penalty: Any,
    replicate: Replicate,
    model: Model,
    width: int | None,
    block_size: int | None,
) -> Any:
    family = model._family
    listed = family.select(series).total if family.has_rate else None
    if block_size is None:
        series, exists = drawn_from_fit(model, fit, series, replicate)
    else:
        frame = sampling_frame(family.described(family.complete(series)).x, series.clusters)
        rows, exists = rows_of(replicate, frame, block_size)
        names = ["x", "bounds", "covariates"] + ["threshold"] * model.varying
        by_row = {name: getattr(series, name) for name in names}
        series = series._replace(**jax.tree.map(lambda values: values[rows], by_row))
    x, bounds = nan_unless(exists & usable(fit.status), (series.x, series.bounds))
    series = series._replace(x=x, bounds=bounds, clusters=None, init=fit._start(model))
    refit = fit_whole(series, penalty, model)
    refit = dataclasses.replace(refit, _source=None)
    return _with_unlisted_rows(refit, listed, fit.n_total, replicate) if family.has_rate else refit


def _with_unlisted_rows(refit: Any, listed: Any, total: Array, replicate: Replicate) -> Any:
    """A dated fit may count rows that its list leaves out. How many are listed then varies too."""
    listed, total = (n.astype(refit.rate.dtype) for n in (listed, total))
    share = listed / total
    noise = jax.random.normal(jax.random.fold_in(replicate.own_key, 2), (), jnp.float32)
    change = jnp.sqrt(jnp.maximum(1 - share, 0) / listed) * noise * (replicate.number > 0)
    return dataclasses.replace(refit, rate=refit.rate * share * jnp.exp(change))
