"""Tests of a fit: against the data, and against a larger model."""

from typing import Any, NamedTuple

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
from jaxevt.univariate.estimation.rounding import warn_of_rounding
from jaxevt.univariate.fitted.base import Fitted, bartlett_constant, check_independent
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.residuals import standard_log_probabilities, standardiser
from jaxevt.univariate.fitted.source import Source, differ
from jaxevt.univariate.inference.parametric import at_same_times
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_MOST_DRAWS_KEPT = 1 << 18
_SAME_DATA = "x must be the data of the fit, in the same units"


@pytree
class BootstrapTest(TestResult):
    """The outcome of a test whose p-value comes from simulated samples.

    It is the `TestResult` of `goodness_of_fit` and `copula_goodness_of_fit`. Arrays have the
    batch's shape.

    Attributes:
        statistic: The distance between the data and the fitted model.
        pvalue: The share of samples, the data among them, that lie at least as far from their own
            fit. A small one is evidence against the model.
        status: A `Status` code; both numbers are NaN unless it is `OK`.
        failed: How many simulated samples could not be refitted. The p-value leaves them out.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> test = evt.goodness_of_fit(evt.fit_gev(maxima), maxima)
        >>> print(f"distance {test.statistic:.2f}, p-value {test.pvalue:.1f}, {test.failed} failed")
        distance 0.34, p-value 0.3, 0 failed
    """

    failed: Array


@pytree
class LikelihoodRatioTest(TestResult):
    """The outcome of a test of one fit against a larger one that contains it.

    It is the `TestResult` of `likelihood_ratio_test`.

    Attributes:
        statistic: The deviance: twice the log-likelihood that the larger fit gains, after any
            correction for a small sample.
        pvalue: The chance of a larger one under the chi-squared law, which it follows if the
            smaller model is true. A small p-value favours the larger model.
        status: A `Status` code. If it is `IRREGULAR` there is a statistic but no p-value, and
            after a failure there is neither.
        df: The degrees of freedom of that law: how many more coefficients the larger fit has.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> gumbel = evt.fit_gev(maxima, fixed={"shape": 0})
        >>> test = evt.likelihood_ratio_test(gumbel, evt.fit_gev(maxima))
        >>> print(f"deviance {test.statistic:.1f}, df {test.df}, p-value {test.pvalue:.1f}")
        deviance 0.3, df 1, p-value 0.6
    """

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
    r"""Tests whether the data could come from the fitted family of laws.

    A small p-value says that it could not. Let :math:`u_1 \le \cdots \le u_n` be the fitted
    distribution function at the :math:`n` maxima or exceedances. The Anderson-Darling statistic
    :math:`A^2` and the Kolmogorov-Smirnov statistic :math:`D` measure how far those are from
    evenly spread:

    .. math:: A^2 = -n - \frac{1}{n} \sum_{i=1}^n (2i - 1) (\log u_i + \log(1 - u_{n+1-i}))

    .. math:: D = \max_i \max\left(\frac{i}{n} - u_i, u_i - \frac{i - 1}{n}\right)

    Tables of these statistics assume known parameters and reject far too rarely. So samples are
    drawn from the fit, and each is fitted again in the same way. The p-value is the share of
    samples, the data among them, whose statistic is at least the data's.

    The null hypothesis includes independent values, and coarse rounding alone can make it fail
    unless the fit had ``resolution``. The samples are rounded and censored as the data was, and a
    value that is not exact counts at a random place in its interval. The gradient is zero.

    Calibration: for 250 excesses of scale 7 that are rounded to whole units, a true model is
    rejected 99% of the time. Pass `resolution` to the fit, which makes it 5%.

    Args:
        fit: Any `Fit` or `ModelFit`. Of one from `fit_r_largest`, the block maxima are tested.
        x: The data that was fitted, again. Other data is refused, or gets the status `INVALID`.
        method: "anderson_darling", which weights the tails, or "kolmogorov_smirnov".
        replicates: The number of simulated samples.
        key: An integer seed or a JAX random key.
        covariates, axis: Those of the fit, again.

    Returns:
        A `BootstrapTest` with the shape of the fit's batch.

    Example:
        Maxima that do follow the fitted family give no evidence against it:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> print(f"{evt.goodness_of_fit(evt.fit_gev(maxima), maxima).pvalue:.1f}")
        0.3

    References:
        Stute, González Manteiga and Presedo Quindimil (1993), *Bootstrap based
        goodness-of-fit-tests*.
    """
    check_choice("method", method, ["anderson_darling", "kolmogorov_smirnov"])
    series = read_fitted(fit, x, covariates, axis)
    model, ndim = fit.model, fit.status.ndim
    check_independent(fit, "goodness_of_fit")
    warn_of_rounding(model, series, is_tested=True)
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
    test = map_series(rank_among_replicates, arguments)
    return reported("goodness_of_fit", test, lambda: _is_refused(test, fit) * _SAME_DATA)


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
    own["source"] = arguments["fit"]._source
    return map_model(_distance_from, model, drawn, own, options=options, given=series.x.size)


def _replicate_values(width: int | None, **arguments: Any) -> Array:
    return at_same_times(**arguments).x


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
    series = at_same_times(series, fit, replicate, key, model)
    refit = fit_one(series, penalty, model, width)
    return _distance_from(series, refit, fit._source, replicate, key, model, width, method)


def _distance_from(
    series: Series,
    fit: Any,
    source: Source | None,
    replicate: Array,
    key: Array,
    model: Model,
    width: int | None,
    method: str,
) -> Array:
    is_other = (replicate == 0) & differ(source, fit._source)
    key = jax.random.fold_in(key, replicate)
    y = ascending(standardiser(model, fit, series).residuals(jax.random.fold_in(key, 1)))
    log_cdf, log_sf = standard_log_probabilities(model, y)
    n, i = count(~jnp.isnan(y)), jnp.arange(y.size, dtype=y.dtype)
    if method == "anderson_darling":
        distance = -n - jnp.nansum((2 * i + 1) * log_cdf + (2 * (n - i) - 1) * log_sf) / n
    else:
        distance = jnp.nanmax(jnp.abs(jnp.exp(log_cdf) - (i + 0.5) / n)) + 0.5 / n.astype(y.dtype)
    return nan_unless(usable(fit.status) & ~is_other, distance)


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
def likelihood_ratio_test(
    null: Fit | ModelFit, alternative: Fit | ModelFit, *, small_sample: bool = False
) -> LikelihoodRatioTest:
    r"""Tests whether a larger model fits the same data better than a smaller one that it contains.

    Use it to ask whether there is a trend, or whether the shape differs from 0. The statistic is
    the deviance

    .. math:: D = 2 (\ell_1 - \ell_0)

    where :math:`\ell_0` and :math:`\ell_1` are the log-likelihoods of the smaller and the larger
    fit. If the smaller model is true, it is about chi-squared, with a degree of freedom for each
    extra coefficient. A small p-value favours the larger model.

    A series is `INVALID`, without a p-value, unless the two fits are of the same values in the same
    units, the alternative's covariates span the null's, and what it fixes the null fixes alike. A
    covariate with gaps drops values, so drop them from both. That a `ModelFit` contains the null
    is for the caller to ensure. An `IRREGULAR` fit has no chi-squared limit: it gets a statistic
    but no p-value.

    Calibration: at the 5% level it finds a trend in 7.5% of records of 30 maxima that have none.
    Pass `small_sample=True`, which makes that 5.4%.

    Args:
        null: The smaller fit, by maximum likelihood and without a penalty.
        alternative: The larger fit, likewise.
        small_sample: Whether to divide the statistic by a Bartlett factor, which corrects for a
            short record, as for `profile_interval`.

    Returns:
        A `LikelihoodRatioTest` with the shape of the fits' batch.

    Example:
        Heavy-tailed maxima reject the Gumbel law, whose shape is 0:

        >>> x = evt.GEV(0, 1, 0.4).sample(0, (200,))
        >>> gumbel = evt.fit_gev(x, fixed={"shape": 0})
        >>> test = evt.likelihood_ratio_test(gumbel, evt.fit_gev(x))
        >>> print(f"{test.statistic:.0f}", test.pvalue < 0.01)
        83 True

    References:
        Wilks (1938), *The large-sample distribution of the likelihood ratio for testing composite
        hypotheses*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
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
        first, second = (", ".join(map(str, filter(None, kind))) for kind in kinds)
        raise ValueError(
            f"the fits differ in family, tail or run, or in their data: the null is ({first}), "
            f"and the alternative ({second})"
        )
    if (
        isinstance(null, Fit)
        and not is_open
        and null.slopes
        and null.model.tied != alternative.model.tied
    ):
        raise ValueError(
            "covariates multiply the whole law in only one of the fits, so neither contains the "
            "other: compare their aic"
        )
    small, large = (_coefficient_counts(fit, is_open) for fit in (null, alternative))
    if small == large or any(size > large.get(name, 0) for name, size in small.items()):
        raise ValueError(
            f"null has the coefficients {small} and alternative {large}: "
            "pass the smaller model first, and a larger one that contains it second"
        )
    alternative = in_order_of_result("alternative", alternative, null)
    bartlett = bartlett_constant(alternative, small_sample)
    held = () if is_open else alternative.model.fixed
    arguments = {
        name: per_series(_compared(fit, held), fit.status.ndim)
        for name, fit in (("null", null), ("alternative", alternative))
    }
    df = sum(large.values()) - sum(small.values())
    test = map_series(_deviance, arguments | {"bartlett": bartlett}, options={"df": df})
    return reported("likelihood_ratio_test", test, lambda: _advice(test, null, alternative))


class _Compared(NamedTuple):
    loglik: Array
    status: Array
    n: Array
    settings: list[Any]  # which both fits must share
    source: Any


def _compared(fit: Any, held: tuple[str, ...]) -> _Compared:
    settings = [_level(fit), fit.resolution, *(getattr(fit.params, name) for name in held)]
    if fit.model.has_threshold and not fit.model._kind.has_rate:
        settings += [fit.per_year, fit.n_total]
    return _Compared(fit.loglik, fit.status, fit.n, settings, fit._source)


def _is_refused(test: TestResult, *fits: Any) -> bool:
    """Whether some series is `INVALID` although its fits are sound."""
    sound = np.all(np.broadcast_arrays(*(fit.converged for fit in fits)), axis=0)
    return bool(np.any((np.asarray(test.status) == Status.INVALID) & sound))


def _advice(test: LikelihoodRatioTest, null: Any, alternative: Any) -> str:
    return _is_refused(test, null, alternative) * (
        "The fits must be of the same values, units and threshold, and the alternative must "
        "contain the null: all its covariates, and the same value of anything that it fixes"
    )


def _kind_of(fit: Any, is_open: bool) -> tuple[Any, ...]:
    """What two likelihoods must share to be compared."""
    model = fit.model
    data = ["censored"] * model.censored + ["rounded"] * (fit.resolution is not None)
    if is_open and not model.has_threshold and model.data_ndim == 1:
        return ("values", *data)
    return (
        model.family,
        f"{model.tail} tail",
        model.run and f"run {model.run}",
        *data,
        *["varying"] * model.varying,
    )


def _level(fit: Any) -> Any:
    threshold = getattr(fit, "threshold", None)
    return jnp.nansum(threshold.values, axis=-1) if isinstance(threshold, Varying) else threshold


def _coefficient_counts(fit: Any, in_all: bool) -> dict[str, int]:
    if isinstance(fit, ModelFit):
        return {"in all": sum(leaf.size for leaf in jax.tree.leaves(fit._one_params()))}
    slopes = {name: slope.value.shape[-1] for name, slope in fit.slopes.items()}
    counts = {name: 1 + slopes.get(name, 0) for name in fit.model.free}
    return {"in all": sum(counts.values())} if in_all else counts


def _deviance(
    null: _Compared, alternative: _Compared, bartlett: Array, df: int
) -> LikelihoodRatioTest:
    deviance = 2 * (alternative.loglik - null.loglik)
    pairs = zip([null.n, *null.settings], [alternative.n, *alternative.settings], strict=True)
    same = [a == b for a, b in pairs if a is not None]
    if null.source is not None and alternative.source is not None:  # which older pickles lack
        same.append(alternative.source.contains(null.source))
    rounding = 1e-6 + 100 * jnp.finfo(deviance.dtype).eps * (jnp.abs(null.loglik) + null.n)
    status = first_status(
        failure(null.status),
        failure(alternative.status),
        (~jnp.all(jnp.stack(same)) | (deviance < -rounding), Status.INVALID),
        (True, jnp.maximum(null.status, alternative.status)),
    )
    deviance /= 1 + bartlett / jnp.maximum(null.n, 1).astype(deviance.dtype)
    deviance = jnp.maximum(jnp.where(usable(status), deviance, 1), 0)
    pvalue = nan_unless(status == Status.OK, gammaincc(df / 2, deviance / 2))
    return LikelihoodRatioTest(nan_unless(usable(status), deviance), pvalue, status, jnp.int32(df))
