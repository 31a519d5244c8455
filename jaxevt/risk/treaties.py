"""Premiums of reinsurance treaties on two dependent lines, by simulating years of claims."""

import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, observations, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import as_count, as_key, check_choice, check_values
from jaxevt._core.inputs.arrays import as_float, as_table, namespace
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.sorting import lexsort
from jaxevt._core.pytree import Array, Data, Key, Numbers, is_traced
from jaxevt._core.results.estimates import Estimate, Span, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported
from jaxevt.distributions import GPD
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.joint_likelihood import fit_bivariate_gpd
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.univariate.inference.bootstrap import resample
from jaxevt.univariate.inference.replicates import with_error_of_fit
from jaxevt.univariate.inference.resampling import replicates_of

_CLAIMS_AT_ONCE = 1 << 14
_FEWEST_PAYING_YEARS = 10
_PREMIUM = Span(0, is_logged=True)


@labelled("retention", "limit", table=True, data="data")
def treaty_premium(
    fit: BivariateFit,
    data: Data | None = None,
    retention: Data | None = None,
    limit: Data = math.inf,
    *,
    treaty: str = "excess_of_loss",
    per_year: float | None = None,
    years: int = 10_000,
    replicates: int | None = 100,
    key: Key = 0,
) -> Estimate:
    r"""What does a reinsurance treaty on two dependent lines of business pay in an average year?

    Use it where one event causes losses in two lines, such as buildings and their contents. For one
    line, use `layer_premium`. With the `retention` :math:`r` and the `limit` :math:`L`, a loss
    :math:`z` is paid :math:`g(z) = \min(\max(z - r, 0), L)`. If claim :math:`i` of a year costs
    :math:`X_i` in one line and :math:`Y_i` in the other, the treaties pay:

    - "excess_of_loss", on each claim's total: :math:`\sum_i g(X_i + Y_i)`
    - "per_line", on each line of each claim: :math:`\sum_i (g(X_i) + g(Y_i))`
    - "stop_loss", on the year's total: :math:`g(\sum_i (X_i + Y_i))`

    The premium is the mean payment over simulated years. A year has a Poisson number of claims. The
    fit decides which lines of a claim pass their thresholds, and by how much. The other lines are
    copied from a random real claim in which the same lines passed, so zeros and the dependence
    among ordinary claims are kept as they are.

    Args:
        fit: A fit from `jaxevt.fit_bivariate_gpd` to the upper tails of the claims, with 0 for a
            line that had no loss.
        data: Only for a fit that has lost its data: those claims, (..., n, 2).
        retention: The loss at which payment starts: a number or a grid.
        limit: The most that is paid for one loss: a number or a grid. By default there is none.
        treaty: "excess_of_loss", "per_line" or "stop_loss", as above.
        per_year: The mean number of claims a year, by default the fit's. It must not be traced.
        years: The number of simulated years.
        replicates: The number of resamples of the claims that give the fit's part of the error.
            Each is fitted at the same thresholds, and simulated for a tenth of the years.
            `per_year` is taken as known. With None the error is that of the simulation alone, which
            says only whether `years` is enough.
        key: An integer seed or a JAX random key.

    Returns:
        An `Estimate` of the yearly payment in the units of the data, shaped batch + retention +
        limit. Its gradient is zero.

        Without a limit, a tail of shape 1/2 or more leaves no valid error, and one of 1 or more an
        infinite premium; the status is then `IRREGULAR`. A layer that pays in under 10 of the
        simulated years is `TOO_FEW`.

    Example:
        >>> claims = -np.log(1 - evt.copulas.Logistic(0.5).sample(0, (5000,)))  # each of mean 1
        >>> fit = evt.fit_bivariate_gpd(claims, k=250, per_year=10)
        >>> premium = evt.risk.treaty_premium(fit, retention=5, limit=5, replicates=20)
        >>> print(f"{premium.value:.0f}")
        1

    References:
        Albrecher, Beirlant and Teugels (2017), *Reinsurance: Actuarial and Statistical Aspects*.
    """
    if not isinstance(fit, BivariateFit) or fit.rate is None:
        raise TypeError(f"fit must come from fit_bivariate_gpd, but got {fit!r}")
    if retention is None:
        raise TypeError("retention is missing: pass retention=, the loss at which payment starts")
    if (data := fit._table() if data is None else data) is None:
        raise ValueError("the fit has lost its claims, as under jit: use fit.with_data(claims)")
    fit._check_stationary("treaty_premium")
    if "lower" in fit.tails:
        raise ValueError("fit is of a lower tail, but a treaty pays for large claims: fit losses")
    check_choice("treaty", treaty, ["excess_of_loss", "per_line", "stop_loss"])
    frequency = fit.per_year if per_year is None else per_year
    if frequency is None or is_traced(frequency):
        raise ValueError("per_year is missing or traced: pass the mean number of claims a year")
    frequency = cast(Array, as_float(frequency, "per_year"))
    check_values("per_year", frequency, lambda v: (v > 0) & (v < np.inf), "positive")
    grids = {"retention": as_float(retention, "retention"), "limit": as_float(limit, "limit")}
    for name, values in grids.items():
        check_values(name, values, lambda v: v >= 0, "0 or more")
    most = float(np.max(frequency))
    data = as_table(data, columns=2)
    arguments = {
        "data": observations(data, 2),
        "fit": per_series(fit, fit.status.ndim),
        "frequency": per_series(frequency, frequency.ndim),
        "key": as_key(key),
    }
    options = {
        "treaty": treaty,
        "years": as_count("years", years, minimum=2),
        "slots": int(most + 6 * most**0.5) + 8,  # more claims have a chance under 1e-8
    }
    premium = map_series(_premium, arguments, grids=grids, options=options, effort=_CLAIMS_AT_ONCE)
    if replicates is not None and data.shape[-2] > 0:
        del arguments["data"]
        arguments |= {name: values.ravel() for name, values in grids.items()}
        options["years"] = max(years // 10, min(years, 200))
        replicate = replicates_of(replicates, key)
        clusters = None if fit._clustering is None else _clusters_of(fit)
        table = Batched(data, 2)
        drawn, ndim = resample(
            _refitted, table, arguments, replicate, 1, _CLAIMS_AT_ONCE, None, clusters, **options
        )

        def by_entry(each: Array) -> Array:
            return namespace(each).moveaxis(each, ndim, -1).reshape(*premium.value.shape, -1)

        arguments = {
            "drawn": [Batched(by_numpy_if_small(by_entry, each), 1) for each in drawn],
            "own": per_series(premium, premium.value.ndim),
        }
        premium = map_series(_with_error_of_fit, arguments)
    return reported("treaty_premium", premium)


def _clusters_of(fit: BivariateFit) -> Numbers:
    if fit._pairs is None or fit._pairs.pair.clusters is None:
        raise ValueError("the fit has lost its clusters, which its resamples need: fit again")
    return cast(Batched, fit._pairs.pair.clusters).array


def _refitted(
    data: Array, number: Array, fit: BivariateFit, key: Array, **settings: Any
) -> tuple[Array, Array]:
    """A resample's premium, and the error of its simulation."""
    data, fit = lax.stop_gradient((data, fit))
    refit = fit_bivariate_gpd(data, fit.margins.loc, family=type(fit.copula), fixed=fit._as_fixed())
    payments = _payments(data, refit, key=jax.random.fold_in(key, ~number), **settings)
    is_known = ~jnp.isnan(refit.loglik)
    moments = jnp.mean(payments, axis=0), jnp.std(payments, axis=0, ddof=1) / len(payments) ** 0.5
    return nan_unless(is_known, moments)


def _with_error_of_fit(drawn: list[Array], own: Estimate) -> Estimate:
    error = with_error_of_fit(own.value, own.se, *(each[1:] for each in drawn))
    return estimate(own.value, error, own.status, _PREMIUM)


def _claim_sampler(fit: BivariateFit, data: Array) -> Callable[[Array, int], Array]:
    columns = complete_rows(data).columns

    def pattern(over: Array) -> Array:
        return over[..., 0] + 2 * over[..., 1].astype(jnp.int32)

    kinds = jnp.where(jnp.isnan(columns[0]), 4, pattern(fit.margins.loc < columns.T))
    claims = columns.T[lexsort(jnp.vstack([kinds.astype(data.dtype), columns]))]
    counts = jnp.bincount(kinds, length=5).astype(jnp.int32)
    # A pattern that never occurred borrows from the claims that passed neither threshold.
    starts, counts = (
        jnp.where(counts > 0, running_sum(counts) - counts, 0),
        jnp.where(counts > 0, counts, counts[0]),
    )

    def draw(key: Array, size: int) -> Array:
        copula_key, row_key = jax.random.split(key)
        beyond = (1 - fit.copula.sample(copula_key, (size,))) / fit.rate
        kind = pattern(beyond < 1)
        row = starts[kind] + jax.random.randint(row_key, (size,), 0, counts[kind], jnp.int32)
        ordinary = jnp.minimum(claims[row], fit.margins.loc)
        return jnp.where(beyond < 1, GPD(*fit.margins).isf(beyond), ordinary)

    return draw


def _payments(
    data: Array,
    fit: BivariateFit,
    frequency: Array,
    key: Array,
    retention: Array,
    limit: Array,
    treaty: str,
    years: int,
    slots: int,
) -> Array:
    """Those of each simulated year, (years, retentions, limits)."""
    data, fit, frequency, retention, limit = lax.stop_gradient(
        (data, fit, frequency, retention, limit)
    )
    draw = _claim_sampler(fit, data)

    def year(index: Array) -> Array:
        count_key, claims_key = jax.random.split(jax.random.fold_in(key, index))
        happens = jnp.arange(slots) < jax.random.poisson(count_key, frequency)
        claims = jnp.where(happens[:, None], draw(claims_key, slots), 0)
        losses = {"per_line": claims, "excess_of_loss": claims.sum(1), "stop_loss": claims.sum()}
        payments = jnp.clip(losses[treaty].reshape(-1, 1, 1) - retention[:, None], 0, limit)
        return jnp.sum(payments, axis=0)

    return map_grid(year, jnp.arange(years), _CLAIMS_AT_ONCE // slots)


def _premium(data: Array, fit: BivariateFit, limit: Array, years: int, **settings: Any) -> Estimate:
    payments = _payments(data, fit, limit=limit, years=years, **settings)
    heaviest = jnp.where(jnp.isinf(limit), jnp.max(fit.margins.shape), -jnp.inf)
    status = first_status(
        (jnp.isnan(fit.loglik), fit.status),
        failure(complete_rows(data).status),
        (complete_rows(data).n != fit.n, Status.INVALID),
        ((jnp.sum(payments > 0, axis=0) < _FEWEST_PAYING_YEARS) & (heaviest < 1), Status.TOO_FEW),
        (heaviest >= 0.5, Status.IRREGULAR),
    )
    value = jnp.where(heaviest >= 1, jnp.inf, jnp.mean(payments, axis=0))
    return estimate(value, safe_sqrt(jnp.var(payments, axis=0, ddof=1) / years), status, _PREMIUM)
