"""Tests of a copula's form. They depend only on ranks, so their gradient is zero."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr

from jaxevt._core.batching.axes import Batched, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import as_key, replicate_numbers
from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.sorting import ascending, lexsort, rank
from jaxevt._core.pytree import Array, Data, Key
from jaxevt._core.results.estimates import TestResult
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported, unreported
from jaxevt.copulas import Logistic
from jaxevt.copulas.base import Copula
from jaxevt.multivariate.joint.rank_fit import fit_copula, fit_to_ranks
from jaxevt.multivariate.ranks.concordance import ordered_pairs, smaller_before
from jaxevt.multivariate.ranks.tables import Table, complete_rows
from jaxevt.univariate.inference.hypotheses import BootstrapTest, rank_among_replicates


@labelled(table=True)
def extreme_value_test(data: Data, *, key: Key = 0) -> TestResult:
    """Tests whether the dependence of a pair is that of an extreme-value copula.

    Use it before a method that assumes one, such as `fit_bivariate_gev` or `pickands`. A small
    p-value says that no such copula fits. The test is that of Ghoudi, Khoudraji and Rivest (1998).

    Let :math:`W = F(X, Y)` be the pair's joint distribution function :math:`F`, taken at a random
    row :math:`(X, Y)`. Under every extreme-value copula, its first two moments satisfy

    .. math:: 8 E[W] - 9 E[W^2] - 1 = 0

    The statistic is the unbiased estimate of the left side, from the ranks, over its jackknife
    standard error. The p-value is two-sided, from the standard normal law.

    Args:
        data: A table of pairs, (..., n, 2). Only complete rows count.
        key: A seed or JAX random key, to break ties at random. Ties so heavy that they would
            distort the test, such as many zeros, give the status `IRREGULAR` and no p-value.

    Returns:
        A `TestResult` with the shape of the batch.

    Example:
        >>> pairs = evt.copulas.Clayton(2.0).sample(0, (300,))
        >>> bool(evt.extreme_value_test(pairs).pvalue < 0.001)
        True

    References:
        Ben Ghorbal, Genest and Nešlehová (2009), *On the test of Ghoudi, Khoudraji, and Rivest for
        extreme-value dependence*.
    """
    arguments = {"data": observations(as_table(data, columns=2), 2), "key": as_key(key)}
    return reported("extreme_value_test", map_series(_moment_test, arguments))


def _untied(table: Table, key: Array) -> Array:
    """Ranks with ties broken at random, in a way that the order of the rows cannot affect."""
    columns = table.columns[:, lexsort(table.columns)]
    noise = jax.random.uniform(key, columns.shape[::-1], jnp.float32).T.astype(columns.dtype)
    place = jnp.arange(columns.shape[1], dtype=columns.dtype)
    untied = [
        place.at[lexsort(jnp.stack(keys))].set(place) for keys in zip(columns, noise, strict=True)
    ]
    return jnp.where(jnp.isnan(columns), jnp.nan, jnp.stack(untied))


def _moment_test(data: Array, key: Array) -> TestResult:
    table = complete_rows(lax.stop_gradient(data))
    _, order = ordered_pairs(_untied(table, key))
    n, present = table.size, jnp.arange(order.size) < table.n
    below = jnp.where(present, smaller_before(order, jnp.ones(order.size, data.dtype)), 0)

    def over_those_above(weights: Array) -> Array:
        weights = jnp.where(present, weights, 0)
        return smaller_before(order.size - 1 - order[::-1], weights[::-1])[::-1]

    # Each row's part in the counts of ordered pairs and triples gives the jackknife directly.
    pairs = (below + over_those_above(jnp.ones_like(below))) / (n - 1)
    triples = (below * (below - 1) + 2 * over_those_above(below - 1)) / ((n - 1) * (n - 2))
    mean_pairs, mean_triples = (jnp.mean(part, where=present) for part in (pairs, triples))
    left_out = 8 * (pairs - mean_pairs) / (n - 2) - 9 * (triples - mean_triples) / (n - 3)
    se = jnp.sqrt((n - 1) * jnp.mean(left_out**2, where=present))
    statistic = (4 * mean_pairs - 3 * mean_triples - 1) / se
    status = first_status(
        failure(table.status),
        (n < 4, Status.TOO_FEW),
        (~jnp.isfinite(statistic), Status.DEGENERATE),
        table.heavy_ties(table.uniform()),
    )
    return TestResult(
        *nan_unless(status == Status.OK, (statistic, 2 * ndtr(-jnp.abs(statistic)))), status
    )


@labelled(table=True)
def copula_goodness_of_fit(
    data: Data, *, family: type = Logistic, replicates: int = 999, key: Key = 0
) -> BootstrapTest:
    r"""Tests whether a family of copulas describes the dependence of a pair.

    A small p-value says that the family does not fit. The statistic is a Cramér-von Mises distance
    between the data and the copula :math:`C` that `fit_copula` finds:

    .. math:: S = \sum_{i=1}^n \left(\frac{m_i}{n}
        - C\left(\frac{r_i}{n + 1}, \frac{s_i}{n + 1}\right)\right)^2

    Among the :math:`n` rows, :math:`r_i` are at most row :math:`i` in the first column,
    :math:`s_i` in the second, and :math:`m_i` in both. So :math:`m_i / n` is the empirical copula.

    The p-value comes from a parametric bootstrap. Each replicate is drawn from the fitted copula,
    is given the data's ties, and is fitted again. The p-value is the share of the samples, the
    data among them, whose distance is at least the data's.

    Args:
        data: A table of pairs, (..., n, 2). Only complete rows count.
        family: The copula's class, as for `fit_copula`.
        replicates: The number of simulated samples. With 999, the least p-value is 0.001.
        key: A seed or JAX random key for them.

    Returns:
        A `BootstrapTest` with the shape of the batch.

    Example:
        >>> pairs = evt.copulas.Clayton(2.0).sample(0, (500,))
        >>> test = evt.copula_goodness_of_fit(pairs, family=evt.copulas.Logistic, replicates=99)
        >>> print(f"{test.pvalue:.2f}")
        0.01

    References:
        Genest and Rémillard (2008), *Validity of the parametric bootstrap for goodness-of-fit
        testing in semiparametric models*.
    """
    data = as_table(data, columns=2)
    index = replicate_numbers(replicates)
    with unreported():
        fit = fit_copula(data, family=family)
    arguments = {
        "data": observations(insert_axes(data, 1, 2), 2),
        "copula": per_series(fit.copula, fit.status.ndim, spare_axes=1),
        "replicate": Batched(index),
        "key": as_key(key),
    }
    distances = Batched(map_series(_distance, arguments), 1)
    # A fit at an edge, such as independence, can still be tested.
    status = Batched(by_numpy_if_small(lambda s, has: s * ~has, fit.status, fit._has_estimate()))
    test = map_series(rank_among_replicates, {"distances": distances, "status": status})
    return reported("copula_goodness_of_fit", test)


def _distance(data: Array, copula: Copula, replicate: Array, key: Array) -> Array:
    table = complete_rows(lax.stop_gradient(data))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.fold_in(key, replicate), jnp.arange(len(data))
    )
    drawn = jax.vmap(copula.sample)(keys).T
    drawn = nan_unless(jnp.arange(len(data)) < table.n, drawn)
    places = jnp.nan_to_num(rank(drawn, "min"), nan=len(data)).astype(jnp.int32) - 1
    tied = nan_unless(
        ~jnp.isnan(drawn), jnp.take_along_axis(ascending(table.columns), places, axis=1)
    )
    table = table._replace(columns=jnp.where(replicate == 0, table.columns, tied))
    fit = fit_to_ranks(table, table.uniform(), type(copula))

    order, y_rank = ordered_pairs(table.columns)
    columns = table.columns[:, order]
    # Of identical rows, the last has all the others before it.
    group = running_sum(jnp.any(columns != jnp.roll(columns, 1, axis=1), axis=0).astype(jnp.int32))
    at_most = smaller_before(y_rank) + 1
    empirical = jax.ops.segment_max(at_most, group, group.size + 1)[group] / table.size
    fitted = fit.copula.cdf(rank(columns, "max").T / (table.size + 1))
    gaps = jnp.where(jnp.isnan(columns[0]), 0, empirical - fitted)
    return nan_unless(~jnp.isnan(fit.loglik), jnp.sum(gaps**2))
