"""Tests of a fit: against the data, and against a larger model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_key, check_choice, replicate_numbers
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import ascending
from jaxevt._core.pytree import Array, Data, is_readable, pytree
from jaxevt._core.results.estimates import TestResult
from jaxevt._core.results.labelled import in_order_of_result, labelled
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported, usable
from jaxevt.univariate.estimation.again import read_fitted
from jaxevt.univariate.estimation.batches import (
    can_share_program,
    fit_one,
    fit_row_by_row,
    map_model,
    penalty_as_tree,
    with_spare_axis,
)
from jaxevt.univariate.fitted.base import Fitted, check_independent
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.redraw import redraw
from jaxevt.univariate.fitted.residuals import standard_log_probabilities, standardiser
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_MOST_DRAWS_KEPT = 1 << 18


@pytree
class BootstrapTest(TestResult):
    """A `TestResult` whose p-value leaves out `failed` replicates, which could not be refitted."""

    failed: Array


@pytree
class LikelihoodRatioTest(TestResult):
    """A `TestResult` whose statistic is chi-squared with `df` degrees of freedom."""

    df: Array


@labelled(data="x")
def goodness_of_fit(
    fit: Fit | ModelFit,
    x: Data | Censored,
    *,
    method: str = "anderson_darling",
    replicates: int = 999,
    key: Any = 0,
    covariates: Any = None,
    axis: int | None = None,
) -> BootstrapTest:
    """Tests whether the data could come from the fitted family.

    Tables of these statistics assume known parameters and reject far too rarely. Here each
    replicate is drawn from the fit and fitted again in the same way. The null includes
    independent values, and coarse rounding alone can make it fail unless the fit had `resolution`.
    Replicates are rounded and censored as the data was, and a value that is not exact counts at a
    random place in its interval. The gradient is zero.

    Args:
        fit: Any fit. Of an r-largest fit, the block maxima are tested.
        x, covariates, axis: The data of the fit, again.
        method: "anderson_darling", which weights the tails, or "kolmogorov_smirnov".
        replicates: The number of simulated samples.
        key: A seed or PRNG key.
    """
    check_choice("method", method, ["anderson_darling", "kolmogorov_smirnov"])
    series = read_fitted(fit, x, covariates, axis)
    model, ndim = fit.model, fit.status.ndim
    check_independent(fit, "goodness_of_fit")
    start = fit._one_params() if isinstance(fit, ModelFit) else None
    index = replicate_numbers(replicates)
    arguments = {
        "fit": per_series(fit._bare(), ndim, spare_axes=1),
        "penalty": penalty_as_tree(model, series.x.dtype, start),
        "replicate": Batched(index),
        "key": as_key(key),
    }
    series = with_spare_axis(model, series)
    options = {"method": method}
    if can_share_program(model, series) and _has_few_draws(fit, series, index.size):
        distances = _distances_in_stages(model, series, arguments, options)
    else:
        distances = map_model(_distance, model, series, arguments, options=options)
    arguments = {"distances": Batched(distances, 1), "status": Batched(fit.status)}
    return reported("goodness_of_fit", map_series(rank_among_replicates, arguments))


def _has_few_draws(fit: Any, series: Series, replicates: int) -> bool:
    """Whether there is one series, whose replicates can all be held at once."""
    n = series.x.shape[-1]
    if not is_readable(fit) or fit.n.size != 1 or series.x.size != n:
        return False
    return replicates * (fit.n.item() if fit.model.has_threshold else n) <= _MOST_DRAWS_KEPT


def _distances_in_stages(model: Model, series: Series, arguments: Any, options: Any) -> Array:
    """With the program that made the fit for the refits, which spares compiling another."""
    own = {name: arguments[name] for name in ("fit", "replicate", "key")}
    drawn = series._replace(x=np.asarray(map_model(_replicate_values, model, series, own)))
    refits = fit_row_by_row(model, drawn)
    own["fit"] = per_series(refits._bare(), refits.status.ndim)
    return map_model(_distance_from, model, drawn, own, options=options, given=series.x.size)


def _replicate(series: Series, fit: Any, replicate: Array, key: Array, model: Model) -> Series:
    """Replicate 0 is the data."""
    drawn = redraw(model, fit, series, jax.random.fold_in(key, replicate))
    x, bounds = jax.tree.map(
        lambda own, new: jnp.where(
            usable(fit.status), jnp.where(replicate == 0, own, new), jnp.nan
        ),
        (series.x, series.bounds),
        (drawn.x, drawn.bounds),
    )
    return series._replace(x=x, bounds=bounds, init=fit._start(model))


def _replicate_values(width: int | None, **arguments: Any) -> Array:
    return _replicate(**arguments).x


def _distance(
    series: Series,
    fit: Any,
    penalty: Any,
    replicate: Array,
    key: Array,
    model: Model,
    width: int | None,
    method: str,
) -> Array:
    series, fit, penalty = lax.stop_gradient((series, fit, penalty))
    series = _replicate(series, fit, replicate, key, model)
    refit = fit_one(series, penalty, model, width)
    return _distance_from(series, refit, replicate, key, model, width, method)


def _distance_from(
    series: Series,
    fit: Any,
    replicate: Array,
    key: Array,
    model: Model,
    width: int | None,
    method: str,
) -> Array:
    key = jax.random.fold_in(key, replicate)
    y = ascending(standardiser(model, fit, series).residuals(jax.random.fold_in(key, 1)))
    log_cdf, log_sf = standard_log_probabilities(model, y)
    n, i = count(~jnp.isnan(y)), jnp.arange(y.size, dtype=y.dtype)
    if method == "anderson_darling":
        distance = -n - jnp.nansum((2 * i + 1) * log_cdf + (2 * (n - i) - 1) * log_sf) / n
    else:
        distance = jnp.nanmax(jnp.abs(jnp.exp(log_cdf) - (i + 0.5) / n)) + 0.5 / n.astype(y.dtype)
    return nan_unless(usable(fit.status), distance)


def rank_among_replicates(distances: Array, status: Array) -> BootstrapTest:
    """The test from the observed statistic followed by its replicates, NaN where one failed."""
    observed, failed = distances[0], count(jnp.isnan(distances[1:]))
    pvalue = count(distances >= observed).astype(observed.dtype) / (distances.size - failed)
    status = first_status(
        failure(status),
        (jnp.isnan(observed), Status.INVALID),
        (failed == distances.size - 1, Status.NOT_CONVERGED),
    )
    statistic, pvalue = nan_unless(status == Status.OK, (observed, pvalue))
    return BootstrapTest(statistic, pvalue, status, failed)


@labelled()
def likelihood_ratio_test(null: Fit | ModelFit, alternative: Fit | ModelFit) -> LikelihoodRatioTest:
    """Tests a likelihood fit against a larger one that contains it, fitted to the same data.

    A series is `INVALID` if the two fits used different observations, as when a covariate has
    gaps, or if the larger fits worse. An `IRREGULAR` fit has no chi-squared limit: it gets a
    statistic but no p-value. That the null's covariates are among the alternative's, or that a
    `ModelFit` contains the null, is for the caller to ensure.

    Example:
        >>> x = evt.GEV(0, 1, 0.4).sample(0, (200,))
        >>> gumbel = evt.fit_gev(x, fixed={"shape": 0})
        >>> bool(evt.likelihood_ratio_test(gumbel, evt.fit_gev(x)).pvalue < 0.01)
        True
    """
    for fit in (null, alternative):
        if (
            not isinstance(fit, Fitted)
            or fit.model.method != "mle"
            or fit.model.penalty is not None
        ):
            raise ValueError(f"the test needs fits by method='mle' without a penalty, not {fit!r}")
        check_independent(fit, "likelihood_ratio_test")
    is_open = isinstance(null, ModelFit) or isinstance(alternative, ModelFit)
    kinds = [_kind_of(fit, is_open) for fit in (null, alternative)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"the fits differ in family, tail or run, or in their data: {kinds[0]} and {kinds[1]}"
        )
    small, large = (_coefficient_counts(fit, is_open) for fit in (null, alternative))
    if small == large or any(size > large.get(name, 0) for name, size in small.items()):
        raise ValueError(
            f"null has the coefficients {small} and alternative {large}: "
            "pass the smaller model first, and a larger one that contains it second"
        )
    alternative = in_order_of_result("alternative", alternative, null)
    arguments = {
        name: jax.tree.map(Batched, (fit.loglik, fit.status, fit.n, _level(fit), fit.resolution))
        for name, fit in (("null", null), ("alternative", alternative))
    }
    df = sum(large.values()) - sum(small.values())
    return reported("likelihood_ratio_test", map_series(_deviance, arguments, options={"df": df}))


def _kind_of(fit: Any, is_open: bool) -> tuple[Any, ...]:
    """What two likelihoods must share to be compared."""
    model = fit.model
    data = ["censored"] * model.censored + ["rounded"] * (fit.resolution is not None)
    if is_open and not model.has_threshold and model.data_ndim == 1:
        return ("values", *data)
    return (model.family, model.tail, model.run, *data, *["varying"] * model.varying)


def _level(fit: Any) -> Any:
    threshold = getattr(fit, "threshold", None)
    return jnp.nansum(threshold.values, axis=-1) if isinstance(threshold, Varying) else threshold


def _coefficient_counts(fit: Any, in_all: bool) -> dict[str, int]:
    if isinstance(fit, ModelFit):
        return {"in all": sum(leaf.size for leaf in jax.tree.leaves(fit._one_params()))}
    slopes = {name: slope.value.shape[-1] for name, slope in fit.slopes.items()}
    counts = {name: 1 + slopes.get(name, 0) for name in fit.model.free}
    return {"in all": sum(counts.values())} if in_all else counts


def _deviance(null: Any, alternative: Any, df: int) -> LikelihoodRatioTest:
    deviance = 2 * (alternative[0] - null[0])
    same = [a == b for a, b in zip(null[2:], alternative[2:], strict=True) if a is not None]
    rounding = 1e-6 + 100 * jnp.finfo(deviance.dtype).eps * (jnp.abs(null[0]) + null[2])
    status = first_status(
        failure(null[1]),
        failure(alternative[1]),
        (~jnp.all(jnp.stack(same)) | (deviance < -rounding), Status.INVALID),
        (True, jnp.maximum(null[1], alternative[1])),
    )
    deviance = jnp.maximum(jnp.where(usable(status), deviance, 1), 0)
    pvalue = nan_unless(status == Status.OK, gammaincc(df / 2, deviance / 2))
    return LikelihoodRatioTest(nan_unless(usable(status), deviance), pvalue, status, jnp.int32(df))
