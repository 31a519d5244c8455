"""The largest values of each block of a series."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series, runs_on_cpu
from jaxevt._core.checks import as_count, check_values
from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.inputs.arrays import (
    as_series,
    as_upper_tail,
    check_time_order,
    warn_of_fill_values,
)
from jaxevt._core.inputs.matching import labels_by_observation
from jaxevt._core.numerics.sorting import largest
from jaxevt._core.pytree import Array, Data, Real, is_traced
from jaxevt._core.results.labelled import labelled


@labelled(own={"labels": labels_by_observation})
def block_maxima(
    x: Data,
    size: int | None = None,
    *,
    labels: Data | None = None,
    min_share: float = 0.8,
    axis: int | None = None,
) -> Array:
    """Takes the largest value of each block of a series, such as each year.

    The result is the data for `fit_gev`. Blocks are given by their length or by labels; for a
    record with dates, see `jaxevt.dated`.

    Args:
        x: The series, (..., n), with NaN for missing values.
        size: The number of observations in a full block. Without ``labels``, blocks are
            consecutive runs of this length, and the last may be short.
        labels: The block of each observation, (n,), such as its year. Blocks come in the order of
            ``np.unique(labels)``. A full block is as long as the longest, unless ``size`` is
            given. Under ``jax.jit`` the labels must be constants, not traced.
        min_share: A block with less than this share of a full one present gives NaN, since
            its maximum would be too low.
        axis: The axis of the observations.

    Returns:
        The maxima, (..., blocks), with the blocks on the last axis.

    Example:
        The last block has one value of three, which is too few:

        >>> evt.block_maxima([1, 5, 2, 7, 3, 4, 9], 3).tolist()
        [5.0, 7.0, nan]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    return _top_of_blocks(x, None, size, labels, min_share, axis, "upper")


@labelled(own={"labels": labels_by_observation})
def block_minima(
    x: Data,
    size: int | None = None,
    *,
    labels: Data | None = None,
    min_share: float = 0.8,
    axis: int | None = None,
) -> Array:
    """Takes the smallest value of each block of a series, such as each year.

    Use it for low flows or cold spells, and pass the result to `fit_gev` with ``tail="lower"``.

    Args:
        x: The series, (..., n), with NaN for missing values.
        size: The number of observations in a full block.
        labels: The block of each observation, (n,), such as its year, as for `block_maxima`.
        min_share, axis: As for `block_maxima`.

    Returns:
        The minima, (..., blocks), with NaN for a block that has too few values.

    Example:
        >>> evt.block_minima([4, 2, 8, 6], labels=["a", "b", "a", "b"]).tolist()
        [4.0, 2.0]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    return _top_of_blocks(x, None, size, labels, min_share, axis, "lower")


@labelled(own={"labels": labels_by_observation})
def r_largest(
    x: Data,
    r: int,
    size: int | None = None,
    *,
    labels: Data | None = None,
    min_share: float = 0.8,
    axis: int | None = None,
    tail: str = "upper",
) -> Array:
    """Takes the few most extreme values of each block of a series, such as each year.

    The result is the data for `fit_r_largest`. That takes the values for separate events, so
    `decluster` a dependent series first.

    Args:
        x: The series, (..., n), with NaN for missing values.
        r: How many values to take from each block.
        size: The number of observations in a full block.
        labels: The block of each observation, (n,), such as its year, as for `block_maxima`.
        min_share, axis: As for `block_maxima`.
        tail: "upper" for the largest values, or "lower" for the smallest.

    Returns:
        An array (..., blocks, r), with the most extreme value of each block first. A block with
        less than ``min_share`` present is all NaN.

    Example:
        >>> evt.r_largest([1, 5, 2, 7, 3, 4], 2, size=3).tolist()
        [[5.0, 2.0], [7.0, 4.0]]

    References:
        Smith (1986), *Extreme value theory based on the r largest annual events*.
    """
    return _top_of_blocks(x, as_count("r", r), size, labels, min_share, axis, tail)


def _top_of_blocks(
    x: Data,
    r: int | None,
    size: int | None,
    labels: Data | None,
    min_share: float,
    axis: int | None,
    tail: str,
) -> Array:
    if isinstance(size, str):
        raise TypeError(f"size={size!r} must count observations: for dates, see jaxevt.dated")
    if labels is None:
        check_time_order(x)
    x = as_series(x, axis, screens=False)
    check_min_share(min_share)
    size = None if size is None else as_count("size", size)
    members = _block_members(x.shape[-1], size, labels)
    fewest = np.float32(1 - 1e-6) * min_share * (size or members.shape[1])
    is_plain = r is None and x.size and not np.ndim(fewest)
    if is_plain and isinstance(x, np.ndarray) and runs_on_cpu(fewest):
        return jax.device_put(_ends_on_host(x, members, fewest, tail))
    if isinstance(x, np.ndarray):
        warn_of_fill_values(x, "x")
    arguments = {"x": observations(x), "members": members, "fewest": fewest}
    return map_series(_top, arguments, options={"r": r, "tail": tail}, iterates=False)


def _block_members(n: int, size: int | None, labels: Data | None) -> np.ndarray:
    """The indices in each block, filled up with one that is out of range."""
    absent = np.iinfo(np.int32).max
    if labels is None:
        if size is None:
            raise ValueError("pass size, the observations in a block, or a block label for each")
        check_fits_in_memory(f"size={size:,}", 4 * size)
        index = np.arange(-(-n // size) * size, dtype=np.int32).reshape(-1, size)
        return np.where(index < n, index, absent)
    if is_traced(labels):
        raise TypeError("labels set the shape of the result: pass them to jit as a constant")
    labels = np.asarray(labels)
    if labels.shape != (n,):
        raise ValueError(f"labels has shape {labels.shape}: pass one for each of {n} observations")
    if np.any(labels != labels):
        raise ValueError("labels has missing values: drop those observations first")
    _, block, counts = np.unique(labels, return_inverse=True, return_counts=True)
    members = np.full((counts.size, counts.max(initial=1)), absent, np.int32)
    members[np.arange(members.shape[1]) < counts[:, None]] = np.argsort(block, kind="stable")
    return members


def _ends_on_host(
    x: np.ndarray, members: np.ndarray, fewest: Real | np.floating, tail: str
) -> np.ndarray:
    """`_top` for a NumPy array, which NumPy reduces in less time than XLA takes to receive it."""
    is_member = members < x.shape[-1]
    order, present = members[is_member], np.count_nonzero(is_member, axis=-1)
    starts = np.cumsum(present) - present
    x = x[..., order] if np.any(np.diff(order) < 0) else x
    picks = [(np.maximum, np.fmax), (np.minimum, np.fmin)]
    (pick, pick_present), (_, pick_opposite) = picks if tail == "upper" else picks[::-1]
    ends = pick.reduceat(x, starts, axis=-1)
    if np.isnan(ends).any():
        ends = pick_present.reduceat(x, starts, axis=-1)
        present = np.add.reduceat(x == x, starts, axis=-1, dtype=np.int32)
    extremes = [pick_present.reduce(ends, axis=None), pick_opposite.reduce(x, axis=None)]
    warn_of_fill_values(np.array(extremes), "x")
    return np.where(present >= fewest, ends, np.nan)


def _top(x: Array, members: Array, fewest: Array, r: int | None, tail: str) -> Array:
    blocks = as_upper_tail(tail, x).at[members].get(mode="fill", fill_value=np.nan)
    present = jnp.sum(~jnp.isnan(blocks), axis=-1)
    complete = (present >= fewest) & (present > 0)
    if r is None:
        top = jnp.max(jnp.where(jnp.isnan(blocks), -jnp.inf, blocks), axis=-1)
        return as_upper_tail(tail, jnp.where(complete, top, jnp.nan))
    return as_upper_tail(tail, jnp.where(complete[:, None], largest(blocks, r), jnp.nan))


def check_min_share(min_share: float) -> None:
    check_values("min_share", min_share, lambda v: (v >= 0) & (v <= 1), "from 0 to 1")
