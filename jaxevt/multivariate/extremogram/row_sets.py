"""Sets of rows as bits: counting their overlaps, and drawing them at random."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.loops import fold, fori_loop
from jaxevt._core.pytree import Array

_WORD = 32


def words_for(rows: int) -> int:
    return -(-rows // _WORD)


def exceedance_sets(columns: Array, levels: Array) -> Array:
    """For columns (d, n) and levels (m, d), the rows that exceed, (m, d, words)."""
    padded = jnp.pad(columns, ((0, 0), (0, -columns.shape[1] % _WORD)), constant_values=jnp.nan)
    # Bit i of every word comes from one contiguous stretch, so the work is elementwise.
    stretches = jnp.unstack(padded.reshape(len(columns), 1, _WORD, -1), axis=2)
    bits = [
        jnp.where(x > levels.T[..., None], jnp.uint32(1 << i), 0) for i, x in enumerate(stretches)
    ]
    return jnp.swapaxes(sum(bits[1:], bits[0]), 0, 1)


def overlaps(sets: Array) -> Array:
    """The sizes of the intersections of d sets, (d, d).

    A loop of elementwise steps stays in cache, and keeps XLA from rebuilding the sets inside it.
    """
    if sets.shape[1] > 64 and jax.dtypes.canonicalize_dtype(jnp.uint64) == jnp.uint64:
        pairs = jnp.pad(sets, ((0, 0), (0, sets.shape[1] % 2))).reshape(len(sets), -1, 2)
        sets = lax.bitcast_convert_type(pairs, jnp.uint64)
    d, words = sets.shape
    step = min(16, -(-words // 2))
    blocks = jnp.pad(sets, ((0, 0), (0, -words % step))).T.reshape(-1, step, d)

    def add(counts: Array, block: Array) -> Array:
        return sum((lax.population_count(word & word[:, None]) for word in block), counts)

    return fold(add, jnp.zeros((d, d), sets.dtype), blocks).astype(jnp.int32)


def random_sets(
    key: Array, sizes: Array, n: Array, words: int, listed: int = 0
) -> tuple[Array, Array]:
    """Independent, uniformly random subsets of n rows, by Floyd's algorithm.

    Its cost is that of the sets' sizes, not of n, which is what makes a permutation cheap.

    Returns:
        The sets, (d, words), and their members, (d, listed), filled up with -1.
    """
    column = jnp.arange(sizes.size)

    def add(step: Array, state: Any) -> Any:
        sets, members = state
        wanted, last = step < sizes, jnp.minimum(n - sizes + step, n - 1).astype(jnp.uint32)
        pick = jax.random.bits(jax.random.fold_in(key, step), sizes.shape, jnp.uint32) % (last + 1)
        taken = (sets[column, pick // _WORD] >> (pick % _WORD)) & 1
        pick = jnp.where(taken == 1, last, pick)
        sets = sets.at[column, pick // _WORD].add(wanted.astype(jnp.uint32) << (pick % _WORD))
        if listed:
            members = members.at[:, step].set(jnp.where(wanted, pick.astype(jnp.int32), -1))
        return sets, members

    empty = (
        jnp.zeros((sizes.size, words), jnp.uint32),
        jnp.full((sizes.size, listed), -1, jnp.int32),
    )
    return fori_loop(jnp.int32(0), jnp.max(sizes), add, empty)


def contains(bits: Array, rows: Array) -> Array:
    """Whether a set from `random_sets` holds each of these rows."""
    rows = rows.astype(jnp.uint32)
    return (bits[rows // _WORD] >> (rows % _WORD)) & 1 == 1


def map_replicates(function: Any, key: Array, replicates: int, elements: int) -> Array:
    """`function(key)` for each replicate, in batches that fit in cache at `elements` each."""
    batches = -(-replicates // max(1, (1 << 18) // elements))
    size = -(-replicates // batches)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(batches * size))
    results = lax.map(jax.vmap(function), keys.reshape(batches, size))
    return results.reshape(-1, *results.shape[2:])[:replicates]
