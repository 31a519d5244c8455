"""Maxima and minima of calendar blocks, in any CF calendar."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxevt._core.inputs import upturned, warn_of_fill_values
from jaxevt.dated.timeline import Blocking, Timeline, block_extremes, read_timeline
from jaxevt.xarray.apply import apply_to_cells, check_dimension


def block_maxima(
    data: Any,
    block: str = "year",
    *,
    dim: str = "time",
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Any = None,
) -> Any:
    """The maximum of each calendar block, as a DataArray in which `block` replaces `dim`.

    The new coordinate is the year in which a block starts, plus (month - 1) / 12 for seasons and
    months. The options are those of `jaxevt.dated.block_maxima`.
    """
    return _of_blocks(data, "upper", block, dim, start_month, months, min_share, max_gap)


def block_minima(
    data: Any,
    block: str = "year",
    *,
    dim: str = "time",
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Any = None,
) -> Any:
    """The minimum of each calendar block. See `block_maxima`."""
    return _of_blocks(data, "lower", block, dim, start_month, months, min_share, max_gap)


def in_time_order(data: Any, dim: str) -> tuple[Any, Timeline]:
    index = data.indexes.get(dim)
    if not hasattr(index, "month"):
        raise TypeError(f"the coordinate {dim!r} holds no dates: open it with decode_times=True")
    if index.hasnans or index.has_duplicates:
        first = index[index.duplicated() | index.isna()][0]
        raise ValueError(f"the coordinate {dim!r} has a repeated or missing date, {first}: drop it")
    data = data if index.is_monotonic_increasing else data.sortby(dim)
    return data, read_timeline(data.indexes[dim])


def _extremes(
    values: np.ndarray,
    covered: np.ndarray,
    blocking: Blocking,
    min_share: float,
    tail: str,
    dtype: Any,
) -> list[np.ndarray]:
    values = values.astype(dtype, copy=False)
    warn_of_fill_values(values, "data")
    return [upturned(tail, block_extremes(upturned(tail, values), covered, blocking, min_share)[0])]


def _of_blocks(
    data: Any,
    tail: str,
    block: str,
    dim: str,
    start_month: Any,
    months: Any,
    min_share: float,
    max_gap: Any,
) -> Any:
    check_dimension(data, dim)
    if data.dtype.kind not in "fiub":
        raise TypeError(f"data must hold real numbers, but holds {data.dtype}: convert it first")
    data, timeline = in_time_order(data, dim)
    blocking, dtype = (
        timeline.blocks(block, start_month, months),
        np.result_type(data.dtype, np.float32),
    )
    function = partial(
        _extremes,
        covered=timeline.covered(max_gap),
        blocking=blocking,
        min_share=min_share,
        tail=tail,
        dtype=dtype,
    )
    starts = blocking.first_month // 12 if block == "year" else blocking.first_month / 12
    result = apply_to_cells(
        function, [(data, [dim])], {"value": ([block], dtype)}, {block: starts.size}
    )
    return result["value"].rename(data.name).assign_attrs(data.attrs).assign_coords({block: starts})
