"""Rank correlations in O(n log n). Their gradient is zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.sorting import lexsort, rank
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import Estimate, estimate, safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import reported
from jaxevt.multivariate.ranks.tables import complete_rows, rank_influence


@labelled(table=True)
def kendall_tau(data: Data) -> Estimate:
    """Kendall's tau of pairs (..., n, 2), in the form that allows for ties (tau-b).

    Example:
        >>> print(f"{evt.kendall_tau([[1, 1], [2, 3], [3, 2], [4, 4]]).value:.3f}")
        0.667
    """
    return reported(
        "kendall_tau",
        map_series(_kendall, {"data": observations(as_table(data, columns=2), 2)}, iterates=False),
    )


@labelled(table=True)
def spearman_rho(data: Data) -> Estimate:
    """The correlation of the ranks of pairs (..., n, 2)."""
    return reported(
        "spearman_rho",
        map_series(_spearman, {"data": observations(as_table(data, columns=2), 2)}, iterates=False),
    )


def smaller_before(order: Array, weights: Array) -> Array:
    """For each entry of a permutation of 0..n-1, the summed weights of earlier, smaller ones.

    This is a radix sort from the top bit down. Entries that share their higher bits sit side by
    side in their first order, and a 1 in the next bit marks one as larger than each 0 before it.
    """
    n = order.size
    place, bits = jnp.arange(n, dtype=jnp.int32), max(n - 1, 1).bit_length()

    def split(step: Array, state: Any) -> Any:
        values, weights, totals = state
        bit = (bits - 1 - step).astype(jnp.int32)
        high, start = (values >> bit) & 1 == 1, values >> (bit + 1) << (bit + 1)

        def earlier_in_group(terms: Array) -> Array:
            before = running_sum(terms) - terms
            return before - before[start]

        totals += jnp.where(high, earlier_in_group(jnp.where(high, 0, weights)), 0)
        highs = earlier_in_group(high.astype(jnp.int32))
        target = jnp.where(high, start + (1 << bit) + highs, place - highs)
        return tuple(a.at[target].set(a, unique_indices=True) for a in (values, weights, totals))

    return fori_loop(0, bits, split, (order, weights, jnp.zeros_like(weights)))[2][order]


def ordered_pairs(columns: Array) -> tuple[Array, Array]:
    """The order of the rows by (x, y), and in that order their ranks by (y, x), from 0."""
    order = lexsort(columns)
    place = jnp.arange(order.size, dtype=jnp.int32)
    by_y = lexsort(jnp.stack([columns[1, order], place.astype(columns.dtype)]))
    return order, place.at[by_y].set(place, unique_indices=True)


def _tie_counts(x: Array) -> Array:
    """How many other values equal each one."""
    first = jnp.nan_to_num(rank(x, "min")).astype(jnp.int32)
    return jnp.where(
        first > 0, jnp.bincount(first, length=x.size + 1)[first].astype(x.dtype) - 1, jnp.nan
    )


def _kendall(data: Array) -> Estimate:
    table = complete_rows(lax.stop_gradient(data))
    order, y_rank = ordered_pairs(table.columns)
    columns, place = table.columns[:, order], jnp.arange(order.size, dtype=jnp.int32)
    discordant = place + y_rank - 2 * smaller_before(y_rank, jnp.ones_like(y_rank))
    is_new = jnp.any(columns != jnp.roll(columns, 1, axis=1), axis=0)
    group = running_sum(is_new.astype(jnp.int32))
    tied_in_both = jnp.bincount(group, length=group.size + 1)[group].astype(data.dtype) - 1
    x_apart, y_apart = table.size - 1 - jax.vmap(_tie_counts)(columns)
    signs = x_apart + y_apart - (table.size - 1) + tied_in_both - 2 * discordant
    mean, x_mean, y_mean = (jnp.nanmean(terms) for terms in (signs, x_apart, y_apart))
    scale = jnp.sqrt(x_mean) * jnp.sqrt(y_mean)
    influence = (2 * signs - mean * (x_apart / x_mean + y_apart / y_mean)) / scale
    return estimate(mean / scale, safe_sqrt(jnp.nanmean(influence**2) / table.size), table.status)


def _spearman(data: Array) -> Estimate:
    table = complete_rows(data)
    u = table.uniform()
    x_sd, y_sd = jnp.nanstd(u, axis=1)
    rho = jnp.nanmean((u[0] - 0.5) * (u[1] - 0.5)) / (x_sd * y_sd)

    def term(u: Array, v: Array) -> Array:
        x, y = (u - 0.5) / x_sd, (v - 0.5) / y_sd
        return x * y - rho * (x**2 + y**2) / 2

    influence = rank_influence(term, table, u)
    return estimate(rho, safe_sqrt(jnp.sum(influence**2)) / table.size, table.status)
