"""Maxima and minima of calendar blocks, in any CF calendar."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxevt._core.inputs.arrays import as_host_series, as_upper_tail
from jaxevt._core.inputs.columns import DataArray
from jaxevt._core.pytree import Options, not_none
from jaxevt.dated.coverage import read_rules
from jaxevt.dated.extraction import block_extremes
from jaxevt.dated.timeline import Duration
from jaxevt.univariate.extraction.blocks import check_min_share
from jaxevt.xarray.apply import apply_to_cells, check_dimension
from jaxevt.xarray.coordinates import in_time_order


def block_maxima(
    data: DataArray,
    block: str = "year",
    *,
    dim: str = "time",
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Duration | None = None,
    absent: str | None = None,
) -> DataArray:
    """Finds the maximum of each year, season or month, in every cell of a DataArray.

    These are the values to pass to `jaxevt.xarray.fit_gev`. The dates may be in the calendar of a
    climate model, such as one of 360 days. An array that is backed by Dask stays lazy.

    Args:
        data: A DataArray with dates along `dim`.
        block: "year", "season" (three months) or "month".
        dim: The dimension of the dates.
        start_month, months, min_share, max_gap, absent: As for `jaxevt.dated.block_maxima`.

    Returns:
        A DataArray in which a dimension named after `block` replaces `dim`, with NaN where too
        little of a block was observed. The new coordinate is the year in which a block starts,
        plus (month - 1) / 12 for seasons and months. For years other than the calendar's, its
        attribute ``start_month`` says when they start.

    Example:
        >>> import pandas as pd
        >>> import xarray as xr
        >>> days = xr.DataArray(np.arange(800), {"time": pd.date_range("2001-01-01", periods=800)})
        >>> maxima = evt.xarray.block_maxima(days)
        >>> print(maxima["year"].values, maxima.values)
        [2001 2002 2003] [364. 729.  nan]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    return _of_blocks(data, "upper", block, dim, start_month, months, min_share, max_gap, absent)


def block_minima(
    data: DataArray,
    block: str = "year",
    *,
    dim: str = "time",
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Duration | None = None,
    absent: str | None = None,
) -> DataArray:
    """Finds the minimum of each year, season or month, in every cell of a DataArray.

    It mirrors `jaxevt.xarray.block_maxima`. Pass the result to `jaxevt.xarray.fit_gev` with
    `tail="lower"`.

    Args:
        data: A DataArray with dates along `dim`.
        block: "year", "season" (three months) or "month".
        dim: The dimension of the dates.
        start_month, months, min_share, max_gap, absent: As for `jaxevt.dated.block_minima`.

    Returns:
        A DataArray in which a dimension named after `block` replaces `dim`, labelled as by
        `jaxevt.xarray.block_maxima`. It is NaN where too little of a block was observed.

    Example:
        >>> import pandas as pd
        >>> import xarray as xr
        >>> days = xr.DataArray(np.arange(800), {"time": pd.date_range("2001-01-01", periods=800)})
        >>> print(evt.xarray.block_minima(days).values)
        [  0. 365.  nan]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    return _of_blocks(data, "lower", block, dim, start_month, months, min_share, max_gap, absent)


def _extremes(values: np.ndarray, tail: str, **settings: Any) -> list[np.ndarray]:
    values = as_host_series(values.T, "data")
    return [as_upper_tail(tail, block_extremes(as_upper_tail(tail, values), **settings)[0])]


def _of_blocks(
    data: DataArray,
    tail: str,
    block: str,
    dim: str,
    start_month: int | None,
    months: Sequence[int] | None,
    min_share: float,
    max_gap: Duration | None,
    absent: str | None,
) -> DataArray:
    check_dimension(data, dim)
    check_min_share(min_share)
    if data.dtype.kind not in "fiub":
        raise TypeError(f"data must hold real numbers, but holds {data.dtype}: convert it first")
    data, timeline = in_time_order(data, dim)
    blocking, dtype = timeline.blocks(block, start_month, months), np.result_type(data.dtype, "f4")
    settings: Options = {"blocking": blocking, "rules": read_rules(max_gap, absent, tail)}
    function = partial(_extremes, tail=tail, timeline=timeline, min_share=min_share, **settings)
    starts = blocking.first_month // 12 if block == "year" else blocking.first_month / 12
    result = apply_to_cells(
        function, [(data, [dim])], {"value": ([block], dtype)}, {block: starts.size}
    )
    is_shifted = block == "year" and start_month not in (None, 1)
    labels = (block, starts, {"start_month": int(not_none(start_month))} if is_shifted else {})
    return result["value"].rename(data.name).assign_attrs(data.attrs).assign_coords({block: labels})
