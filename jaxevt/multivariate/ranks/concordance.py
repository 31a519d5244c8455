"""Rank correlations in O(n log n). Their gradient is zero."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.sorting import lexsort, rank
from jaxevt._core.pytree import Array, Data, PyTree
from jaxevt._core.results.estimates import CORRELATION, Estimate, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, reported
from jaxevt.multivariate.ranks.tables import Table, complete_rows, rank_influence

_LOW_BITS = 4


@labelled(table=True)
def kendall_tau(data: Data) -> Estimate:
    r"""Measures how often two variables rise and fall together, by Kendall's rank correlation.

    It describes the whole sample, not only its tail, and runs from -1 to 1. This is the form that
    allows for ties, known as tau-b:

    .. math:: \hat\tau = \frac{N_c - N_d}{\sqrt{N_1 N_2}}

    Of all the ways to pick two rows, :math:`N_c` counts those that both columns put in the same
    order, and :math:`N_d` those that they put in opposite orders. :math:`N_1` and :math:`N_2` count
    those with no tie in the first column and in the second. For :math:`n` rows the time grows as
    :math:`n \log n`. The gradient is zero.

    Args:
        data: Pairs, (..., n, 2). Only complete rows count. For a wider table, use `pairwise`.

    Returns:
        An `Estimate` with the shape of the batch.

    Example:
        >>> print(f"{evt.kendall_tau([[1, 1], [2, 3], [3, 2], [4, 4]]).value:.3f}")
        0.667

    References:
        Kendall (1945), *The treatment of ties in ranking problems*.
    """
    return reported(
        "kendall_tau",
        map_series(_kendall, {"data": observations(as_table(data, columns=2), 2)}, iterates=False),
    )


@labelled(table=True)
def spearman_rho(data: Data) -> Estimate:
    r"""Measures the association of two variables by the correlation of their ranks.

    Spearman's rank correlation describes the whole sample, not only its tail, and runs from -1 to
    1. Unlike the ordinary correlation, it needs no finite variance:

    .. math::

        \hat\rho = \frac{\sum_i (r_i - m)(s_i - m)}
        {\sqrt{\sum_i (r_i - m)^2 \sum_i (s_i - m)^2}}

    Here :math:`r_i` and :math:`s_i` are the ranks of row :math:`i` in the two columns, averaged
    over ties, and :math:`m` is the mean rank. The gradient is zero.

    Args:
        data: Pairs, (..., n, 2). Only complete rows count. For a wider table, use `pairwise`.

    Returns:
        An `Estimate` with the shape of the batch.

    Example:
        >>> print(f"{evt.spearman_rho([[1, 1], [2, 3], [3, 2], [4, 4]]).value:.3f}")
        0.800

    References:
        Spearman (1904), *The proof and measurement of association between two things*.
    """
    return reported(
        "spearman_rho",
        map_series(_spearman, {"data": observations(as_table(data, columns=2), 2)}, iterates=False),
    )


def smaller_before(order: Array, weights: Array | None = None) -> Array:
    """For each entry of a permutation of 0..n-1, the count or weight of earlier, smaller ones.

    This is a radix sort from the top bit down. Entries that share their higher bits sit side by
    side in their first order, and a 1 in the next bit marks one as larger than each 0 before it.
    Within the last, short groups all pairs are compared.
    """
    n, group = order.size, 1 << _LOW_BITS
    place = jnp.arange(n + -n % group, dtype=jnp.int32)
    bits = (place.size - 1).bit_length()

    def split(step: Array, state: PyTree) -> PyTree:
        values, weights, totals = state
        bit = (bits - 1 - step).astype(jnp.int32)
        high, start = (values >> bit) & 1 == 1, values >> (bit + 1) << (bit + 1)

        def earlier_in_group(terms: Array) -> Array:
            before = running_sum(terms) - terms
            return before - before[start]

        # Each group before this one is half high.
        highs = running_sum(high.astype(jnp.int32)) - high - (start >> 1)
        lows = place - start - highs
        passed = lows if weights is None else earlier_in_group(jnp.where(high, 0, weights))
        target = start + jnp.where(high, (1 << bit) + highs, lows)
        state = values, weights, totals + jnp.where(high, passed, 0)
        return jax.tree.map(lambda a: a.at[target].set(a, unique_indices=True), state)

    values = jnp.concatenate([order.astype(jnp.int32), place[n:]])
    weights = None if weights is None else jnp.pad(weights, (0, place.size - n))
    first = values, weights, jnp.zeros_like(values if weights is None else weights)
    values, weights, totals = fori_loop(0, bits - _LOW_BITS, split, first)
    rows, earlier = values.reshape(-1, group), jnp.tri(group, k=-1, dtype=bool)
    counted = 1 if weights is None else weights.reshape(-1, 1, group)
    within = jnp.where(earlier & (rows[:, None, :] < rows[..., None]), counted, 0)
    totals += jnp.sum(within, axis=-1, dtype=totals.dtype).ravel()
    return totals.at[values].set(totals, unique_indices=True)[order]


def _lowest_ranks(columns: Array) -> Array:
    """As integers, with n + 1 for a missing value."""
    ranks = rank(columns, "min")
    return jnp.where(jnp.isnan(ranks), columns.shape[-1] + 1, ranks.astype(jnp.int32))


def ordered_pairs(columns: Array) -> tuple[Array, Array]:
    """The order of the rows by (x, y), and in that order their ranks by (y, x), from 0."""
    # float32 cannot hold the ranks of more.
    keys = _lowest_ranks(columns) if columns.shape[1] < 1 << 23 else columns
    order = lexsort(keys)
    place = jnp.arange(order.size, dtype=jnp.int32)
    return order, place.at[lexsort(keys[1:, order])].set(place, unique_indices=True)


def _tie_counts(first: Array) -> Array:
    """How many other values have the same lowest rank as each."""
    return jnp.bincount(first, length=first.size + 2)[first] - 1


def _kendall(data: Array) -> Estimate:
    table = complete_rows(lax.stop_gradient(data))
    order, y_rank = ordered_pairs(table.columns)
    columns, place = table.columns[:, order], jnp.arange(order.size, dtype=jnp.int32)
    discordant = place + y_rank - 2 * smaller_before(y_rank)
    is_new = jnp.any(columns != jnp.roll(columns, 1, axis=1), axis=0)
    group = running_sum(is_new.astype(jnp.int32))
    tied_in_both = jnp.bincount(group, length=group.size + 1)[group].astype(data.dtype) - 1
    ties = jax.vmap(_tie_counts)(_lowest_ranks(table.columns))[:, order].astype(data.dtype)
    x_apart, y_apart = jnp.where(jnp.isnan(columns), jnp.nan, table.size - 1 - ties)
    signs = x_apart + y_apart - (table.size - 1) + tied_in_both - 2 * discordant
    mean, x_mean, y_mean = (jnp.nanmean(terms) for terms in (signs, x_apart, y_apart))
    scale = jnp.sqrt(x_mean) * jnp.sqrt(y_mean)
    influence = (2 * signs - mean * (x_apart / x_mean + y_apart / y_mean)) / scale
    return _correlation(table, mean / scale, safe_sqrt(jnp.nanmean(influence**2) / table.size))


def _spearman(data: Array) -> Estimate:
    table = complete_rows(data)
    u = table.uniform()
    x_sd, y_sd = jnp.nanstd(u, axis=1)
    rho = jnp.nanmean((u[0] - 0.5) * (u[1] - 0.5)) / (x_sd * y_sd)

    def term(u: Array, v: Array) -> Array:
        x, y = (u - 0.5) / x_sd, (v - 0.5) / y_sd
        return x * y - rho * (x**2 + y**2) / 2

    influence = rank_influence(term, table, u)
    return _correlation(table, rho, safe_sqrt(jnp.sum(influence**2)) / table.size)


def _correlation(table: Table, value: Array, se: Array) -> Estimate:
    is_exact = table.is_one_variable
    is_perfect = jnp.abs(value) > 1 - 8 * jnp.finfo(value.dtype).eps  # its error is rounding
    status = first_status(failure(table.status), (is_perfect & ~is_exact, Status.IRREGULAR))
    return estimate(value, se, status, CORRELATION, is_exact=is_exact)
