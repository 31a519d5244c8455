"""Maxima and minima of calendar blocks, in any CF calendar."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxevt._core.inputs.arrays import as_host_series, upturned
from jaxevt.dated.coverage import read_rules
from jaxevt.dated.extraction import block_extremes, check_min_share
from jaxevt.xarray.apply import apply_to_cells, check_dimension
from jaxevt.xarray.coordinates import in_time_order


def block_maxima(
    data: Any,
    block: str = "year",
    *,
    dim: str = "time",
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Any = None,
    absent: str | None = None,
) -> Any:
    """The maximum of each calendar block, as a DataArray in which `block` replaces `dim`.

    The new coordinate is the year in which a block starts, plus (month - 1) / 12 for seasons and
    months; for other years than the calendar's, its attribute `start_month` says when they start.
    The options are those of `jaxevt.dated.block_maxima`.
    """
    return _of_blocks(data, "upper", block, dim, start_month, months, min_share, max_gap, absent)


def block_minima(
    data: Any,
    block: str = "year",
    *,
    dim: str = "time",
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Any = None,
    absent: str | None = None,
) -> Any:
    """The minimum of each calendar block. See `block_maxima`."""
    return _of_blocks(data, "lower", block, dim, start_month, months, min_share, max_gap, absent)


def _extremes(values: np.ndarray, tail: str, **settings: Any) -> list[np.ndarray]:
    values = as_host_series(values.T, "data")
    return [upturned(tail, block_extremes(upturned(tail, values), **settings)[0])]


def _of_blocks(
    data: Any,
    tail: str,
    block: str,
    dim: str,
    start_month: Any,
    months: Any,
    min_share: float,
    max_gap: Any,
    absent: str | None,
) -> Any:
    check_dimension(data, dim)
    check_min_share(min_share)
    if data.dtype.kind not in "fiub":
        raise TypeError(f"data must hold real numbers, but holds {data.dtype}: convert it first")
    data, timeline = in_time_order(data, dim)
    blocking, dtype = timeline.blocks(block, start_month, months), np.result_type(data.dtype, "f4")
    settings: Any = {"blocking": blocking, "rules": read_rules(max_gap, absent, tail)}
    function = partial(_extremes, tail=tail, timeline=timeline, min_share=min_share, **settings)
    starts = blocking.first_month // 12 if block == "year" else blocking.first_month / 12
    result = apply_to_cells(
        function, [(data, [dim])], {"value": ([block], dtype)}, {block: starts.size}
    )
    is_shifted = block == "year" and start_month not in (None, 1)
    labels = (block, starts, {"start_month": int(start_month)} if is_shifted else {})
    return result["value"].rename(data.name).assign_attrs(data.attrs).assign_coords({block: labels})
