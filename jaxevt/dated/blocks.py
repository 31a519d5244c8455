"""Maxima and minima of calendar blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxevt._core.inputs.arrays import as_upper_tail
from jaxevt._core.inputs.columns import Pandas
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data
from jaxevt.dated.coverage import read_rules
from jaxevt.dated.extraction import block_extremes
from jaxevt.dated.records import read_record
from jaxevt.dated.timeline import Duration
from jaxevt.univariate.extraction.blocks import check_min_share


class Blocks(NamedTuple):
    """The extreme of each calendar block, with its date and how well the block was observed.

    `block_maxima` and `block_minima` return it. Each field is a Series or a DataFrame, like the
    data, indexed by the first month of each block.

    Attributes:
        value: The extreme, to pass to `jaxevt.fit_gev`; NaN if too little of the block was
            observed.
        date: When it first occurred.
        share: The share of the block's time that was observed, from 0 to 1.

    Example:
        >>> import pandas as pd
        >>> days = pd.Series(np.arange(800), pd.date_range("2001-01-01", periods=800))
        >>> blocks = evt.dated.block_maxima(days)
        >>> print(blocks.date.iloc[0].date(), blocks.share.round(2).tolist())
        2001-12-31 [1.0, 1.0, 0.19]
    """

    value: Pandas
    date: Pandas
    share: Pandas

    def __repr__(self) -> str:
        return f"Blocks\n{require('pandas', 'pandas').concat(self._asdict(), axis=1)}"


def block_maxima(
    data: Data,
    block: str = "year",
    *,
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Duration | None = None,
    absent: str | None = None,
) -> Blocks:
    """Finds the maximum of each year, season or month of a dated record.

    These are the values to pass to `jaxevt.fit_gev`. A block with large gaps may have missed its
    true maximum, so it gives NaN, which the fits leave out. Blocks follow the local clock of the
    index.

    Args:
        data: A Series or DataFrame indexed by date, or by station and date; or a polars or Arrow
            frame with one column of dates. Rows may come in any order, and a repeated date must
            repeat its value.
        block: "year", "season" (three months) or "month".
        start_month: Where blocks start: 10 for water years from October. By default years start
            in January and seasons in December.
        months: Keeps only these months, such as [6, 7, 8] for summer maxima.
        min_share: A block with less than this share of its time observed gives NaN.
        max_gap, absent: What the gaps in a series mean, as for `years_observed`.

    Returns:
        `Blocks`, with a row for each block. Its `value` holds the maxima, beside their `date`
        and the `share` of each block that was observed.

    Example:
        >>> import pandas as pd
        >>> days = pd.Series(np.arange(800), pd.date_range("2001-01-01", periods=800))
        >>> evt.dated.block_maxima(days).value.tolist()
        [364.0, 729.0, nan]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    return _of_blocks(data, "upper", block, start_month, months, min_share, max_gap, absent)


def block_minima(
    data: Data,
    block: str = "year",
    *,
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Duration | None = None,
    absent: str | None = None,
) -> Blocks:
    """Finds the minimum of each year, season or month of a dated record.

    It mirrors `block_maxima`, for cold or low flows. Pass the values to `jaxevt.fit_gev` with
    `tail="lower"`.

    Args:
        data: A Series or DataFrame indexed by date, or any other record that `block_maxima` takes.
        block, start_month, months, min_share: As for `block_maxima`.
        max_gap, absent: What the gaps in a series mean, as for `years_observed`. If no low value
            fell in them, pass `absent="above"`.

    Returns:
        `Blocks`, with a row for each block. Its `value` holds the minima, beside their `date`
        and the `share` of each block that was observed.

    Example:
        >>> import pandas as pd
        >>> days = pd.Series(np.arange(800), pd.date_range("2001-01-01", periods=800))
        >>> evt.dated.block_minima(days).value.tolist()
        [0.0, 365.0, nan]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    return _of_blocks(data, "lower", block, start_month, months, min_share, max_gap, absent)


def _of_blocks(
    data: Data,
    tail: str,
    block: str,
    start_month: int | None,
    months: Sequence[int] | None,
    min_share: float,
    max_gap: Duration | None,
    absent: str | None,
) -> Blocks:
    check_min_share(min_share)
    pd = require("pandas", "pandas")
    record, rules = read_record(data), read_rules(max_gap, absent, tail)
    blocking = record.timeline.blocks(block, start_month, months)
    top, place, share = block_extremes(
        as_upper_tail(tail, record.values),
        record.timeline,
        blocking,
        rules,
        min_share,
        record.names,
    )
    index = pd.PeriodIndex.from_ordinals(blocking.first_month - 12 * 1970, freq="M", name=block)
    times = pd.Series(record.dates.index).array
    dates = [times.take(row, allow_fill=True) for row in np.atleast_2d(place)]
    parts = as_upper_tail(tail, top), dates if place.ndim == 2 else dates[0], share
    return Blocks(*(record.like_source(part, index) for part in parts))
