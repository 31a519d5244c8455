"""Sets of rows as bits: counting their overlaps, and drawing them at random."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.compilation.modes import by_device
from jaxevt._core.numerics.loops import fold, fori_loop, map_grid
from jaxevt._core.pytree import Array, PyTree

_WORD = 32
_SHORTEST_BLOCK, _MOST_BLOCKS = 256, 16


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
    """The sizes of the intersections of d sets, (d, d)."""

    def at_once(sets: Array) -> Array:
        return jnp.sum(lax.population_count(sets & sets[:, None]), axis=-1, dtype=jnp.int32)

    return by_device(_overlaps_in_steps, at_once, sets)


def _overlaps_in_steps(sets: Array) -> Array:
    """Elementwise steps stay in cache, and keep XLA from rebuilding the sets inside the loop."""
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
    empty = (
        jnp.zeros((sizes.size, words), jnp.uint32),
        jnp.full((sizes.size, listed), -1, jnp.int32),
    )
    draws = partial(_draw, key, sizes, n)
    return by_device(
        partial(_one_by_one, draws, sizes), partial(_block_by_block, draws, sizes), *empty
    )


def _draw(key: Array, sizes: Array, n: Array, step: Array) -> tuple[Array, Array]:
    """The row that each set picks at a step, and the last that it could: its second choice."""
    last = jnp.minimum(n - sizes + step, n - 1).astype(jnp.uint32)
    bits = jax.random.bits(jax.random.fold_in(key, step), sizes.shape, jnp.uint32)
    return bits % (last + 1), last


def _add(sets: Array, rows: Array, wanted: Array) -> Array:
    """Rows (..., d) that the sets lack."""
    bits = wanted.astype(jnp.uint32) << (rows % _WORD)
    return sets.at[jnp.arange(len(sets)), rows // _WORD].add(bits)


def _holds(sets: Array, rows: Array) -> Array:
    return jax.vmap(contains, (0, -1), -1)(sets, rows)


def _one_by_one(
    draws: Callable[[Array], tuple[Array, Array]], sizes: Array, sets: Array, members: Array
) -> tuple[Array, Array]:
    def add(step: Array, state: PyTree) -> tuple[Array, Array, Array]:
        sets, members, rows = state
        sets = _add(sets, rows, step < sizes)
        if members.size:
            members = members.at[:, step].set(jnp.where(step < sizes, rows.astype(jnp.int32), -1))
        # The next rows are found after the write: for a read before it, XLA would copy the sets.
        pick, last = draws(step + 1)
        return sets, members, jnp.where(_holds(sets, pick), last, pick)

    first = sets, members, draws(jnp.int32(0))[0]
    return fori_loop(jnp.int32(0), jnp.max(sizes), add, first)[:2]


def _block_by_block(
    draws: Callable[[Array], tuple[Array, Array]], sizes: Array, sets: Array, members: Array
) -> tuple[Array, Array]:
    """The same sets, in at most `_MOST_BLOCKS` rounds.

    A pick is taken if an earlier step picked it too, or fell back on it. Whether that step did so
    is a question of the same kind, and such chains are followed by doubling.
    """
    most = members.shape[1] or _WORD * sets.shape[1]
    size = max(min(most, _SHORTEST_BLOCK), -(-most // _MOST_BLOCKS))
    place = jnp.arange(size, dtype=jnp.int32)

    def are_taken(picks: Array, first_last: Array, is_held: Array) -> Array:
        ordered, order = lax.sort((picks, place), num_keys=2)
        is_repeat = jnp.pad(ordered[1:] == ordered[:-1], (1, 0))
        taken = is_held | is_repeat.at[order].set(is_repeat, unique_indices=True)
        source = picks.astype(jnp.int32) - first_last.astype(jnp.int32)
        source = jnp.where((source >= 0) & (source < place), source, place)

        def double(_: object, chains: tuple[Array, Array]) -> tuple[Array, Array]:
            taken, source = chains
            return taken | taken[source], source[source]

        return fori_loop(0, size.bit_length(), double, (taken, source))[0]

    def add(block: Array, state: PyTree) -> tuple[Array, Array]:
        (sets, members), steps = state, block * size + place
        picks, lasts = jax.vmap(draws)(steps)
        taken = jax.vmap(are_taken, (1, 0, 1), 1)(picks, lasts[0], _holds(sets, picks))
        rows, wanted = jnp.where(taken, lasts, picks), steps[:, None] < sizes
        if members.size:
            listed = jnp.where(wanted, rows.astype(jnp.int32), -1)
            members = members.at[:, steps].set(listed.T, mode="drop")
        return _add(sets, rows, wanted), members

    return fori_loop(jnp.int32(0), (jnp.max(sizes) + size - 1) // size, add, (sets, members))


def contains(bits: Array, rows: Array) -> Array:
    """Whether a set from `random_sets` holds each of these rows."""
    rows = rows.astype(jnp.uint32)
    return (bits[rows // _WORD] >> (rows % _WORD)) & 1 == 1


def map_replicates(
    function: Callable[[Array], Array], key: Array, replicates: int, elements: int
) -> Array:
    """`function(key)` for each replicate. On CPU it works on about `elements`."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(replicates))
    return map_grid(function, keys, (1 << 18) // elements)
