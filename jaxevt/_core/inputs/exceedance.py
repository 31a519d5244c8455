"""The one rule for "exceeds": greater than the threshold, and not by rounding alone.

A record of whole degrees that was packed into a file reads 33.0000005 for 33, and 3 * 0.1 is
0.30000000000000004. Such values tie with a threshold of 33 or 0.3. So a threshold is first moved
onto them, and from then on every estimator can compare with a plain `>`.
"""

from types import ModuleType
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.batching.mapping import map_series, runs_on_host
from jaxevt._core.batching.threads import in_threads
from jaxevt._core.compilation.devices import cores
from jaxevt._core.inputs.arrays import (
    as_numbers,
    as_upper_tail,
    moved_axis,
    namespace,
    observation_axis,
    working_dtype,
)
from jaxevt._core.numerics.sorting import count_above
from jaxevt._core.pytree import Array, Data, N, Numbers, is_traced
from jaxevt._core.status import RecordWarning, is_quiet, warn

_ROUNDING = 2.0**-18  # of the threshold: a few dozen steps of float32
_BAND = 16  # noisy copies of a value lie within this many times the nearest one's distance
_TO_FIVE_DIGITS = 10.0 ** (4 - np.arange(-31, 31))
_ELEMENTS_AT_ONCE = 1 << 18
_LONGEST_UNORDERED_GRID = 30  # a longer list of thresholds would be in order


class _Neighbours(NamedTuple):
    """The values of a series around a level.

    Attributes:
        first: The lowest above it.
        tied: The highest of the noisy copies of `first`.
        ties: How many such copies there are.
        spacing: From those to the next other value, on either side.
        repeats: Whether they or the next value occur twice, as in a rounded record.
    """

    first: Numbers
    tied: Numbers
    ties: Numbers
    spacing: Numbers
    repeats: Numbers


def _own_noise(level: N) -> N:
    """How far arithmetic in its own precision may move a value of this size."""
    share = min(_ROUNDING / 4, 2**16 * float(jnp.finfo(level.dtype).eps))
    return cast(N, abs(share * level))


def _are_repeats(copies: Numbers, level: Numbers, last: Numbers, first: Numbers) -> Numbers:
    """Whether so many copies, from around a level that lies from `last` to `first`, are no chance.

    A level from k is itself a value, and in a long record some values are bound to come close.
    """
    may_be_chance = (last == level) & (first - level > _own_noise(level))
    return copies > 1 + 2 * may_be_chance


def _band(level: Numbers, first: Numbers, xp: ModuleType = jnp) -> tuple[Numbers, Numbers]:
    """The range of the noisy copies of the first value above a level."""
    reach = xp.maximum(_BAND * (first - level), _own_noise(level))
    return level - reach, level + reach


def _neighbours(x: Numbers, level: Numbers, xp: ModuleType) -> _Neighbours:
    def lowest_above(edge: Numbers) -> Numbers:
        return xp.min(xp.where(x > edge[..., None], x, np.inf), axis=-1)

    def highest_up_to(edge: Numbers) -> Numbers:
        return xp.max(xp.where(x <= edge[..., None], x, -np.inf), axis=-1)

    first = lowest_above(level)
    low, high = _band(level, first, xp)
    tied, following = highest_up_to(high), lowest_above(high)
    ties = xp.sum((x > level[..., None]) & (x <= high[..., None]), axis=-1)
    copies = xp.sum((x > low[..., None]) & (x <= high[..., None]), axis=-1)
    repeats = _are_repeats(copies, level, highest_up_to(level), first)
    repeats |= xp.sum(x == following[..., None], axis=-1) > 1
    spacing = xp.minimum(following - tied, level - highest_up_to(low))
    return _Neighbours(first, tied, ties, spacing, repeats)


def _settled(level: N, near: _Neighbours, xp: ModuleType = jnp) -> N:
    """The level, moved onto the values just above it if only rounding sets them apart."""
    gap, eps = near.tied - level, xp.finfo(level.dtype).eps

    def in_float32(value: Numbers) -> Numbers:
        return lax.reduce_precision(value, 8, 23) if xp is jnp else value.astype(np.float32)

    # A value of five digits carries no noise: a threshold just under it was put there on purpose.
    size = xp.clip(xp.nan_to_num(abs(near.tied)), 1e-30, 1e30).astype(np.float32)
    decade = xp.floor(xp.log10(size)).astype(np.int32)
    digits = near.tied * xp.asarray(_TO_FIVE_DIGITS, level.dtype)[decade + 31]
    is_clean = abs(digits - xp.round(digits)) <= 2 * eps * abs(digits)
    is_meant = is_clean & (gap > 8 * eps * abs(level)) & (in_float32(near.tied) != level)
    is_noise = (
        near.repeats
        & (100 * gap <= near.spacing)
        & (near.spacing < np.inf)
        & (gap <= _ROUNDING * xp.maximum(abs(level), 64 * near.spacing))
    )
    moved = xp.where(near.first == in_float32(level), near.first, level)
    return xp.where(is_meant, level, xp.where(is_noise, near.tied, moved))


def _moved_to(level: Array, target: Array) -> Array:
    """`target`, with the gradient of `level`."""
    return jnp.where(target > level, target + (level - lax.stop_gradient(level)), level)


def _settle_one(x: Array, level: Array) -> Array:
    x, constant = lax.stop_gradient((x, level))
    return _moved_to(level, _settled(constant, _neighbours(x, constant, jnp)))


def settle_sorted(top: Array, levels: Array) -> tuple[Array, Array]:
    """Inside a kernel, for many levels of one series that is sorted downwards.

    Returns:
        The levels, and how many values exceed each.
    """
    top, constant = lax.stop_gradient((top, levels))
    present = jnp.where(jnp.isnan(top), -jnp.inf, top)
    padded = jnp.pad(present, (2, 1), constant_values=(jnp.inf, -jnp.inf))

    def over(edges: Array) -> Array:
        """The place in `padded` of the lowest value above each edge."""
        return count_above(top, edges) + 1

    first = over(constant)
    below, above = over(jnp.stack(_band(constant, padded[first])))
    following, tied = padded[above], padded[above + 1]
    repeats = _are_repeats(below - above, constant, padded[first + 1], padded[first])
    repeats |= (padded[above - 1] == following) & (following < jnp.inf)
    spacing = jnp.minimum(following - tied, constant - padded[below + 1])
    near = _Neighbours(padded[first], tied, first - above, spacing, repeats)
    settled = _settled(constant, near)
    # A level moves onto `tied`, or else onto the run of values that equal `first`.
    run_start = lax.cummax(
        jnp.where(top != jnp.roll(top, 1), jnp.arange(len(top), dtype=jnp.int32), 0)
    )
    moved = jnp.where(settled == tied, above - 1, run_start[jnp.maximum(first - 2, 0)])
    exceeding = jnp.where(settled > constant, moved, first - 1)
    return _moved_to(levels, settled), exceeding


def _suspects(x: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The few rows with a value very near their level, or a repeated one fairly near."""
    size = np.maximum(abs(np.where(np.isfinite(level), level, 0)), 10)
    close = np.flatnonzero((x > level[:, None]) & (x <= (level + 3e-4 * size)[:, None]))
    if not close.size:
        return close
    rows, columns = np.divmod(close, x.shape[1])
    values = x[rows, columns]
    order = np.lexsort((values, rows))
    repeated = (np.diff(rows[order]) == 0) & (np.diff(values[order]) == 0)
    nearest = values - level[rows] <= 8 * _ROUNDING * size[rows]
    return np.union1d(rows[nearest], rows[order][1:][repeated])


def _settle_on_host(x: np.ndarray, level: np.ndarray, dtype: DTypeLike, warns: bool) -> np.ndarray:
    batch = np.broadcast_shapes(x.shape[:-1], level.shape)
    levels = np.broadcast_to(level, batch).ravel()
    owners = np.broadcast_to(np.arange(x[..., 0].size).reshape(x.shape[:-1]), batch).ravel()
    x, found = x.reshape(-1, x.shape[-1]), levels.astype(dtype)
    step, is_grid = max(1, _ELEMENTS_AT_ONCE // x.shape[1]), len(levels) > len(x)
    crowded = []

    def screened(start: int) -> np.ndarray:
        rows = slice(start, start + step)
        return start + _suspects(x[owners[rows]] if is_grid else x[rows], levels[rows])

    starts = range(0, len(levels), step)
    parts = in_threads(screened, starts, cores() if len(starts) > 1 else 1)
    if not (suspects := np.concatenate(list(parts))).size:
        return level.astype(dtype)
    for start in range(0, suspects.size, step):
        rows = suspects[start : start + step]
        values, before = x[owners[rows]], levels[rows]
        near = _neighbours(values, before, np)
        after = _settled(before, near, np)
        # A cast to float32 must not turn an exceedance into a tie, if one step down prevents it.
        cast = after.astype(dtype)
        merged = values.astype(dtype) == cast[:, None]
        only_exceedances = merged.any(axis=1) & ~(merged & (values <= after[:, None])).any(axis=1)
        found[rows] = np.where(only_exceedances, np.nextafter(cast, -np.inf), cast)
        # A fine grid of thresholds is bound to come near some tie.
        is_near = near.tied - before <= (1e-3 if is_grid else 0.02) * near.spacing
        exceeding = np.sum(values > before[:, None], axis=1)
        matters = (near.ties >= np.maximum(3, 0.05 * exceeding)) & (near.spacing < np.inf)
        for i in np.flatnonzero(is_near & matters & (after == before)):
            crowded.append((near.ties[i], exceeding[i], near.tied[i] - before[i]))
    if warns and crowded and not (is_grid and is_quiet()):
        ties, exceeding, gap = crowded[0]
        warn(
            f"{ties:,} of {exceeding:,} exceedances are ties only {gap:.2g} beyond the threshold"
            f"{f', and likewise in {len(crowded) - 1:,} more series' if crowded[1:] else ''}. "
            "They distort a fit: round the data to the step it was recorded in, or put the "
            "threshold halfway between two recorded values",
            RecordWarning,
        )
    # Left as it came, a level that all series share needs no program of its own.
    is_unchanged = np.array_equal(found, levels.astype(dtype), equal_nan=True)
    return level.astype(dtype) if is_unchanged else found.reshape(batch)


def settle(x: Numbers, level: Numbers, dtype: DTypeLike, *, warns: bool = False) -> Numbers:
    """The level that the series (..., n) exceed, in `dtype`, as they do `level` but for rounding.

    Args:
        x, level: As upper tails, each in its own precision. `level` broadcasts against the batch.
        dtype: In which they will be compared.
        warns: Whether to warn of a large tie just above the level, which rounding cannot explain.
    """
    try:
        is_empty = 0 in (*np.broadcast_shapes(x.shape[:-1], level.shape), x.shape[-1])
    except ValueError:  # the estimator's own error names the arguments
        is_empty = True
    if is_empty:
        return level.astype(dtype)
    if x.dtype.itemsize <= level.dtype.itemsize:
        level = level.astype(x.dtype)
    if not runs_on_host([x, level]):
        arguments = {"x": observations(x.astype(dtype)), "level": Batched(level.astype(dtype))}
        return map_series(_settle_one, arguments, iterates=False)
    own = np.float32 if x.dtype.itemsize < 4 else x.dtype
    with np.errstate(invalid="ignore", over="ignore"):
        return _settle_on_host(np.asarray(x, own), np.asarray(level, own), dtype, warns)


def own_values(x: Data, axis: int | None, tail: str) -> Numbers:
    """Upper-tail series (..., n), as floats of their own precision."""
    values = as_numbers(x, "x")
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(np.float64 if isinstance(values, np.ndarray) else float)
    return as_upper_tail(tail, moved_axis(values, observation_axis(x, axis), -1))


def as_threshold(
    threshold: Data,
    x: Data,
    axis: int | None = None,
    tail: str = "upper",
    *,
    name: str = "threshold",
    grid_ndim: int = 0,
    warns: bool = False,
) -> Numbers:
    """A user's threshold for their `x`: as an upper tail, settled, and in the working precision.

    The last `grid_ndim` axes of the threshold list several for each series.
    """
    values, level = own_values(x, axis, tail), as_numbers(threshold, name)
    level = as_upper_tail(tail, level if level.dtype.kind == "f" else level * 1.0)
    values = insert_axes(values, grid_ndim, 1)
    return settle(values, level, working_dtype(values.dtype), warns=warns)


def warn_of_threshold_by_observation(threshold: Data, x: Numbers) -> None:
    """A plain array has no labels to tell a threshold for each day from a list of thresholds."""
    n = x.shape[-1]
    if n <= _LONGEST_UNORDERED_GRID or x.shape[-2:-1] == (n,) or is_traced(threshold):
        return
    levels = np.asarray(as_numbers(threshold, "threshold"), float)
    if levels.shape[-1:] != (n,):
        return
    steps = np.diff(levels)
    if np.any(steps > 0) and np.any(steps < 0) and not np.array_equal(levels, x, equal_nan=True):
        warn(
            f"threshold has {n:,} values, as x has, and gives one result for each. For one that "
            "varies along the observations, give fit_gpd or fit_point_process a jaxevt.Varying "
            "threshold, subtract it from x, or use covariates=",
            RecordWarning,
        )


def between_steps(x: Numbers, level: Numbers, step: Numbers) -> Numbers:
    """For rounded values, the level that those recorded above `level` truly exceed.

    `x` is any recorded value, which fixes where the steps lie.
    """
    xp = namespace(x, level, step)
    with np.errstate(invalid="ignore", divide="ignore"):
        moved = x - step * (xp.ceil((x - level) / step - 0.01) - 0.5)
    return xp.where(xp.isfinite(moved), moved, level).astype(level.dtype)
