"""The test of a fit against a larger one that contains it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc

from jaxevt._core.batching.axes import observations, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.inputs.arrays import namespace
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import argsort
from jaxevt._core.pytree import Array, Numbers, not_none, pytree
from jaxevt._core.results.estimates import TestResult
from jaxevt._core.results.labelled import in_order_of_result, labelled
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported, usable
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.fitted.base import Fitted, check_independent
from jaxevt.univariate.fitted.data import Checksums
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.models.covariates import find_basis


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


@labelled()
def likelihood_ratio_test(
    null: Fit | ModelFit, alternative: Fit | ModelFit, *, small_sample: bool = True
) -> LikelihoodRatioTest:
    r"""Tests whether a larger model fits the same data better than a smaller one that it contains.

    Use it to ask whether there is a trend, or whether the shape differs from 0. The statistic is
    the deviance

    .. math:: D = 2 (\ell_1 - \ell_0)

    where :math:`\ell_0` and :math:`\ell_1` are the log-likelihoods of the smaller and the larger
    fit. It is divided by the Bartlett factor of `profile_interval`, which corrects for a short
    record. If the smaller model is true, it is then about chi-squared, with a degree of freedom for
    each extra coefficient. A small p-value favours the larger model.

    A series is `INVALID`, without a p-value, unless the two fits are of the same values in the same
    units, the alternative's covariates span the null's, and what it fixes the null fixes alike. A
    covariate with gaps drops values, so drop them from both. That a `ModelFit` contains the null
    is for the caller to ensure. An `IRREGULAR` fit has no chi-squared limit: it gets a statistic
    but no p-value.

    Args:
        null: The smaller fit, by maximum likelihood and without a penalty.
        alternative: The larger fit, likewise.
        small_sample: False leaves out the Bartlett factor, to compare with other software.

    Returns:
        A `LikelihoodRatioTest` with the shape of the fits' batch.

    Example:
        Heavy-tailed maxima reject the Gumbel law, whose shape is 0:

        >>> x = evt.GEV(0, 1, 0.4).sample(0, (200,))
        >>> gumbel = evt.fit_gev(x, fixed={"shape": 0})
        >>> test = evt.likelihood_ratio_test(gumbel, evt.fit_gev(x))
        >>> print(f"{test.statistic:.0f}", test.pvalue < 0.01)
        82 True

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
    counts = (fit._coefficient_counts for fit in (null, alternative))
    small, large = ({"in all": sum(own.values())} if is_open else own for own in counts)
    if small == large or any(size > large.get(name, 0) for name, size in small.items()):
        raise ValueError(
            f"null has the coefficients {small} and alternative {large}: "
            "pass the smaller model first, and a larger one that contains it second"
        )
    bartlett = float(alternative._bartlett_constant() * small_sample)
    held = () if is_open else alternative.model.fixed
    names = [] if is_open else list(null.slopes)  # type: ignore[union-attr]
    smaller, larger = (_compared(fit, held, names) for fit in (null, alternative))
    larger = in_order_of_result("alternative", larger, alternative, null)
    arguments = {
        name: per_series(own._replace(rows=None), np.ndim(own.status))._replace(
            rows=jax.tree.map(lambda a: observations(a, 2), own.rows)
        )
        for name, own in (("null", smaller), ("alternative", larger))
    }
    df = sum(large.values()) - sum(small.values())
    test = map_series(_deviance, arguments | {"bartlett": bartlett}, options={"df": df})
    return reported("likelihood_ratio_test", test, lambda: _advice(test, null, alternative))


class _Compared(NamedTuple):
    loglik: Array
    status: Array
    n: Array
    settings: list[Array | None]  # which both fits must share
    source: Checksums | None
    rows: tuple[Numbers, dict[str, Numbers]] | None  # the values, (n, 1), and some covariates


def _compared(fit: Fitted, held: tuple[str, ...], names: list[str]) -> _Compared:
    """With the covariates of the parameters that have these `names`."""
    rows = None
    if names:
        fit, series = fit_and_series("a test of nested covariates", fit)
        x = by_numpy_if_small(lambda a: a[..., None], fit.model._family.described(series).x)
        rows = jax.tree.map(
            partial(_for_each, fit.status.shape), (x, {k: series.covariates[k] for k in names})
        )
    settings = [_level(fit), fit.resolution, *(getattr(fit.params, name) for name in held)]
    if isinstance(fit, Fit) and fit.model.has_threshold and not fit.model._family.has_rate:
        settings += [fit.per_year, fit.n_total]
    return _Compared(fit.loglik, fit.status, fit.n, settings, fit._source, rows)


def _for_each(batch: tuple[int, ...], table: Numbers) -> Numbers:
    return by_numpy_if_small(lambda a: namespace(a).broadcast_to(a, batch + a.shape[-2:]), table)


def _spans(large: _Compared, small: _Compared) -> Array:
    """Whether the larger fit's covariates can make the other's. Equal values pair their rows."""
    length = min(len(jax.tree.leaves(own.rows)[0]) for own in (large, small))

    def in_order(x: Numbers, design: dict[str, Numbers]) -> tuple[Array, dict[str, Array]]:
        is_known = ~jnp.isnan(jnp.hstack([x, *design.values()])).any(axis=1)
        order = argsort(jnp.where(is_known, x[:, 0], jnp.nan))[:length]
        return is_known[order], {name: jnp.asarray(own)[order] for name, own in design.items()}

    (present, wide), (_, narrow) = (
        in_order(*not_none(lax.stop_gradient(own.rows))) for own in (large, small)
    )
    holds, n = jnp.array(True), count(present).astype(large.loglik.dtype)
    for name in narrow:
        basis, wanted = (
            jnp.where(present[:, None], find_basis(own[name], present)[0](own[name]), 0)
            for own in (wide, narrow)
        )
        rest = wanted - matmul(basis, matmul(basis.T, wanted)) / n
        holds &= jnp.sum(rest**2) / n < 1e-5
    return holds


def _is_refused(test: TestResult, *fits: Fitted) -> bool:
    """Whether some series is `INVALID` although its fits are sound."""
    sound = np.all(np.broadcast_arrays(*(fit.converged for fit in fits)), axis=0)
    return bool(np.any((np.asarray(test.status) == Status.INVALID) & sound))


def _advice(test: LikelihoodRatioTest, null: Fitted, alternative: Fitted) -> str:
    return _is_refused(test, null, alternative) * (
        "The fits must be of the same values, units and threshold, and the alternative must "
        "contain the null: all its covariates, and the same value of anything that it fixes"
    )


def _kind_of(fit: Fitted, is_open: bool) -> tuple[str | None, ...]:
    """What two likelihoods must share to be compared."""
    model = fit.model
    data = ["censored"] * model.censored + ["rounded"] * (fit.resolution is not None)
    if is_open and not model.has_threshold and model.data_ndim == 1:
        return ("values", *data)
    return (
        model.family,
        f"{model.tail} tail",
        f"run {model.run}" if model.run else None,
        *data,
        *["varying"] * model.varying,
    )


def _level(fit: Fitted) -> Array | None:
    threshold = getattr(fit, "threshold", None)
    return jnp.nansum(threshold.values, axis=-1) if isinstance(threshold, Varying) else threshold


def _deviance(
    null: _Compared, alternative: _Compared, bartlett: Array, df: int
) -> LikelihoodRatioTest:
    deviance = 2 * (alternative.loglik - null.loglik)
    pairs = zip([null.n, *null.settings], [alternative.n, *alternative.settings], strict=True)
    same = [a == b for a, b in pairs if a is not None]
    if null.source is not None and alternative.source is not None:  # which older pickles lack
        same.append(alternative.source.checksum == null.source.checksum)
    if null.rows is not None:
        same.append(_spans(alternative, null))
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
