"""The bootstrap of a fit, which refits each replicate as the data was fitted."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxevt._core.batching.axes import per_series, with_spare_axes
from jaxevt._core.pickling import attach
from jaxevt._core.pytree import Array, is_traced, not_none, owned, pytree, replaced, static
from jaxevt._core.status import is_quiet, nan_unless, unreported, usable, warn
from jaxevt.univariate.estimation.batches import (
    fit_whole,
    map_model,
    penalty_of,
    with_spare_axis,
)
from jaxevt.univariate.fitted.answers import Answering
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.quantities import Chance, ReturnPeriod
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.inference.inversion import Inverted
from jaxevt.univariate.inference.parametric import drawn_from_fit
from jaxevt.univariate.inference.replicates import Bootstrap, most_failed, summarise
from jaxevt.univariate.inference.resampling import Replicate, rows_of, sampling_frame
from jaxevt.univariate.inference.statistic import as_estimates
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


@pytree
class FitBootstrap(Bootstrap, Answering[Bootstrap]):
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
        The bootstrap's error of the shape and the fit's own, and then the errors of two levels:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> result = evt.bootstrap(evt.fit_gev(maxima))
        >>> print(f"{result.se.shape:.2f} {result.fit.se.shape:.2f}")
        0.09 0.09
        >>> print(result.return_level([10, 100]).se.round())
        [ 4. 13.]
    """

    fit: Fitted = None  # type: ignore[assignment]
    _refits: Fitted = None  # type: ignore[assignment]
    _groups: int = static(default=0)

    def _shape(self) -> tuple[int, ...]:
        return self.fit.status.shape

    def _ask(self, name: str, question: Question) -> Bootstrap:
        self.fit._ask(name, question)  # which warns of a question outside the fit's range
        return self._by_refits(name, question)

    def _by_refits(self, name: str, question: Question) -> Bootstrap:
        values = self._refits._by_delta_method(with_spare_axes(question)).value
        is_of_level = isinstance(question.quantity, (Chance, ReturnPeriod))
        method = "inverse" if is_of_level else "bca"
        with unreported():
            result = summarise(values, self.fit.status.ndim, self._groups, method)
        if is_of_level:
            inverted = Inverted(self._refits, self._groups, owned(question))
            attach(result, "_source", inverted, not self.fit._has_user_code())
        most = 0 if is_traced(result) or is_quiet() else most_failed(result)
        if most and most > most_failed(self):
            warn(f"{name}: up to {most:,} replicates have no answer: see result.failed")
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
    params = summarise(as_estimates(refits), ndim, groups, "bca")
    return FitBootstrap(**vars(params), fit=fit, _refits=refits, _groups=groups)


def _refit(
    series: Series,
    fit: Fitted,
    penalty: Partial | None,
    replicate: Replicate,
    model: Model,
    width: int | None,
    block_size: int | None,
) -> Fitted:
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
    refit = replaced(fit_whole(series, penalty, model), _source=None)
    if listed is None:
        return refit
    total = not_none(cast(Fit, fit).n_total)
    return _with_unlisted_rows(cast(Fit, refit), listed, total, replicate)


def _with_unlisted_rows(refit: Fit, listed: Array, total: Array, replicate: Replicate) -> Fit:
    """A dated fit may count rows that its list leaves out. How many are listed then varies too."""
    rate = not_none(refit.rate)
    listed, total = listed.astype(rate.dtype), total.astype(rate.dtype)
    share = listed / total
    noise = jax.random.normal(jax.random.fold_in(replicate.own_key, 2), (), jnp.float32)
    change = jnp.sqrt(jnp.maximum(1 - share, 0) / listed) * noise * (replicate.number > 0)
    return dataclasses.replace(refit, rate=rate * share * jnp.exp(change))
