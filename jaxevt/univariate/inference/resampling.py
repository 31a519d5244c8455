"""Which rows of one series make up each replicate.

Replicate 0 is the data, and a positive number a random resample. A negative number leaves one group
of rows out, for the jackknife.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched
from jaxevt._core.checks import as_key, replicate_numbers
from jaxevt._core.numerics.reductions import count, running_sum
from jaxevt._core.numerics.sorting import positions
from jaxevt._core.pytree import Array, Key, Leaf

_MOST_GROUPS = 64


class Replicate(NamedTuple):
    """Its number, the key that all share, and how many groups the jackknife has at most."""

    number: Leaf
    key: Array
    groups: Leaf

    @property
    def own_key(self) -> Array:
        return jax.random.fold_in(self.key, jnp.maximum(self.number, 0))


def replicates_of(replicates: int, key: Key, rows: int | None = None) -> Replicate:
    """All of them, for a kernel: the data, the resamples, then any jackknife of so many rows."""
    numbers = replicate_numbers(replicates, minimum=2)
    groups = 0 if rows is None else min(max(rows, 1), len(numbers) - 1, _MOST_GROUPS)
    left_out = -np.arange(1, groups + 1, dtype=np.int32)
    return Replicate(Batched(np.concatenate([numbers, left_out])), as_key(key), np.int32(groups))


class SamplingFrame(NamedTuple):
    """The rows that are present. The arrays are as long as the series.

    Attributes:
        rows: Their numbers, side by side, and cluster after cluster.
        slot: For each row of the series, how many present ones precede it; -1 if it is missing.
        units: How many rows, or clusters, there are to draw from.
        sizes: Those of the clusters, if there are any; then zeros.
    """

    rows: Array
    slot: Array
    units: Array
    sizes: Array | None = None


def sampling_frame(x: Array, clusters: Array | None = None) -> SamplingFrame:
    present = ~jnp.any(jnp.isnan(x).reshape(len(x), -1), axis=-1)
    slot = jnp.where(present, running_sum(present.astype(jnp.int32)) - 1, -1)
    if clusters is None:
        return SamplingFrame(positions(present, len(x)), slot, jnp.maximum(count(present), 1))
    sizes = jax.ops.segment_sum(present.astype(jnp.int32), clusters, len(x))
    sizes = sizes.at[positions(sizes > 0, len(x))].get(mode="fill", fill_value=0)
    rows = jnp.argsort(jnp.where(present, clusters, len(x)), stable=True).astype(jnp.int32)
    return SamplingFrame(rows, slot, jnp.maximum(count(sizes > 0), 1), sizes)


def rows_of(replicate: Replicate, frame: SamplingFrame, block_size: int = 1) -> tuple[Array, Array]:
    """The row that each place takes, and whether this series has such a replicate.

    A missing row keeps its place.
    """
    left_out, exists = _without_group(replicate, frame, block_size)
    picks = jnp.where(replicate.number < 0, left_out, _drawn(replicate.own_key, frame, block_size))
    own = jnp.arange(frame.slot.size, dtype=jnp.int32)
    return jnp.where((frame.slot < 0) | (replicate.number == 0), own, frame.rows[picks]), exists


def random_rows(key: Array, frame: SamplingFrame, block_size: int = 1) -> Array:
    own = jnp.arange(frame.slot.size, dtype=jnp.int32)
    return jnp.where(frame.slot < 0, own, frame.rows[_drawn(key, frame, block_size)])


def group_left_out(replicate: Replicate, units: Array, unit: Array) -> tuple[Array, Array]:
    """Which units are in the replicate's group, and whether a series of so many has that group."""
    groups, group = jnp.clip(replicate.groups, 1, units), -replicate.number - 1
    return unit % groups == group, group < groups


def _drawn(key: Array, frame: SamplingFrame, block_size: int) -> Array:
    """Circular blocks, or whole clusters, end to end until the series is full."""
    uniform = jax.random.bits(key, (-(-frame.slot.size // block_size),), jnp.uint32)
    chosen = (uniform % frame.units.astype(jnp.uint32)).astype(jnp.int32)
    if frame.sizes is None:
        picks = chosen[frame.slot // block_size] + frame.slot % block_size
        return jnp.where(picks < frame.units, picks, picks - frame.units)
    which, offset = _end_to_end(frame.sizes[chosen], frame.slot)
    return (running_sum(frame.sizes) - frame.sizes)[chosen[which]] + offset


def _end_to_end(sizes: Array, slot: Array) -> tuple[Array, Array]:
    """The cluster that each slot falls in, and its place there."""
    # The sum of so many sizes could overflow an integer.
    ends = jnp.minimum(running_sum(sizes.astype(float)), slot.size).astype(jnp.int32)
    which = running_sum(jnp.zeros_like(sizes).at[ends].add(1, mode="drop"))[slot]
    return which, slot - jnp.pad(ends, (1, 0))[which]


def _without_group(
    replicate: Replicate, frame: SamplingFrame, block_size: int
) -> tuple[Array, Array]:
    """The first group stands in for the one that is left out, so the series keeps its length."""
    shift = -replicate.number - 1
    if frame.sizes is None:
        units, unit = -(-frame.units // block_size), frame.slot // block_size
        stand_in = frame.slot - shift * block_size
    else:
        units, (unit, offset) = frame.units, _end_to_end(frame.sizes, frame.slot)
        start = (running_sum(frame.sizes) - frame.sizes)[unit - shift]
        stand_in = start + offset % jnp.maximum(frame.sizes[unit - shift], 1)
    is_out, exists = group_left_out(replicate, units, unit)
    return jnp.where(is_out, stand_in, frame.slot), exists
