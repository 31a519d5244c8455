"""The highest mean intensities over windows of several lengths."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxevt._core.inputs.calendars import shown
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data
from jaxevt._core.status import without_repeats
from jaxevt.dated.coverage import Rules, read_rules
from jaxevt.dated.extraction import block_extremes
from jaxevt.dated.records import read_record
from jaxevt.dated.spacing import HOUR, read_spacing
from jaxevt.dated.timeline import Duration, Timeline, as_seconds
from jaxevt.univariate.extraction.blocks import check_min_share

if TYPE_CHECKING:
    import pandas as pd

_SLACK = 0.1  # of a step, by which a clock may be off


@without_repeats
def duration_maxima(
    data: Data,
    durations: Sequence[Duration],
    *,
    start_month: int | None = None,
    months: Sequence[int] | None = None,
    min_share: float = 0.8,
    max_gap: Duration | None = None,
    absent: str | None = None,
) -> "pd.DataFrame":
    r"""Finds each year's highest mean intensity of rain, over windows of several durations.

    This makes the table that `jaxevt.fit_idf` takes. For a duration of :math:`d` hours, a window of
    that length moves along the record. With :math:`x_s` the amount of the reading at the time
    :math:`s`, a year's value is the largest over its times :math:`t`:

    .. math:: \max_t \frac{1}{d} \sum_{t - d < s \le t} x_s

    So a window belongs to the year of its last reading, and a gap in it counts as dry. A duration
    is observed only while it is a whole number of the record's steps, so years of daily readings
    have no hourly maximum. A window cannot start between readings, so one of a step or two misses
    some of the true peak. No correction is made for that.

    Args:
        data: The amount that fell in each recording step, such as millimetres of rain, indexed by
            date as for `block_maxima`.
        durations: The lengths of the windows, such as `["1h", "6h", "1D"]`.
        start_month, months, min_share, max_gap, absent: As for `block_maxima`. With
            `absent="below"`, as for a list of wet hours, the step is the shortest gap.

    Returns:
        A DataFrame of amounts an hour, with a row for each year and a column for each duration.
        For several stations the columns are pairs of a station and a duration.

    Example:
        >>> import pandas as pd
        >>> rain = pd.Series(0.0, pd.date_range("2001-01-01", periods=8760, freq="h"))
        >>> rain.iloc[100:103] = [2, 9, 1]
        >>> evt.dated.duration_maxima(rain, ["1h", "2h", "6h"]).iloc[0].tolist()
        [9.0, 5.5, 2.0]

    References:
        Koutsoyiannis, Kozonis and Manetas (1998), *A mathematical framework for studying rainfall
        intensity-duration-frequency relationships*.
    """
    check_min_share(min_share)
    pd = require("pandas", "pandas")
    labels = (
        [durations]
        if isinstance(durations, str) or not np.asarray(durations, object).ndim
        else list(durations)
    )
    lengths = [as_seconds("each duration", each) for each in labels]
    if not lengths or len(set(lengths)) < len(lengths):
        raise ValueError(f"durations must be one or more that differ, but got {labels}")
    record, rules = read_record(data), read_rules(max_gap, absent, "upper")
    if np.any(record.values < 0):
        raise ValueError(
            f"data holds {np.nanmin(record.values):g}, but amounts cannot be negative: set codes "
            "for missing values to NaN"
        )
    timeline, names = record.timeline, record.names
    blocking = timeline.blocks("year", start_month, months)
    series = np.atleast_2d(record.values)
    steps = [_steps(timeline, own, rules) for own in series]
    tops = []
    for label, length in zip(labels, lengths, strict=True):
        means = np.stack(
            [_moving_means(timeline, *own, length) for own in zip(series, steps, strict=True)]
        )
        if np.isnan(means).all() and not np.isnan(series).all():
            found = pd.to_timedelta(np.unique(np.concatenate(steps).round()), "s").dropna()
            raise ValueError(f"{label!r} is no whole number of the record's steps: {shown(found)}")
        tops.append(block_extremes(means, timeline, blocking, rules, min_share, names)[0])
    index = pd.PeriodIndex.from_ordinals(blocking.first_month - 12 * 1970, freq="M", name="year")
    columns = pd.Index(labels, name="duration")
    if names is not None:
        columns = pd.MultiIndex.from_product([names.to_flat_index(), columns])
    return pd.DataFrame(np.stack(tops, axis=1).reshape(len(columns), -1).T, index, columns)


def _steps(timeline: Timeline, values: np.ndarray, rules: Rules) -> np.ndarray:
    """The time that each reading of one series stands for; NaN where there is none."""
    present, steps = ~np.isnan(values), np.full(values.size, np.nan)
    times = timeline.seconds[present]
    if times.size < 2:
        return steps
    gaps = np.diff(times)
    if not rules.counts_gaps and (spacing := read_spacing(times, timeline.year_seconds)).is_regular:
        # Where the schedule changes, the longer step is the one that cannot overstate intensity.
        steps[present] = np.maximum(spacing.step, np.r_[0, spacing.step[:-1]])
    elif np.all(abs(gaps / gaps.min() - np.round(gaps / gaps.min())) < _SLACK):
        steps[present] = gaps.min()
    else:
        raise ValueError(
            "the readings keep to no step, as the tips of a bucket do not: sum them over a regular "
            "one first, as with data.resample('5min').sum()"
        )
    return steps


def _moving_means(
    timeline: Timeline, values: np.ndarray, steps: np.ndarray, length: float
) -> np.ndarray:
    """Of the window that ends with each reading; NaN where its step does not divide the window."""
    rows, means = np.flatnonzero(~np.isnan(steps)), np.full(values.size, np.nan)
    ends, steps, amounts = timeline.seconds[rows], steps[rows], values[rows].astype(float)
    # A day of 23 or 25 hours is a day all the same.
    slack = np.minimum(_SLACK * steps, 1.5 * HOUR)
    first = np.searchsorted(np.maximum.accumulate(ends - steps + slack), ends - length)
    finite = np.where(np.isinf(amounts), 0, amounts)
    so_far = np.r_[0, np.cumsum(finite, dtype=np.longdouble)]
    totals = np.where(np.isinf(amounts), amounts, so_far[1:] - so_far[first])
    whole = np.round(length / steps)
    means[rows] = np.where((whole > 0) & (abs(length - whole * steps) < slack), totals, np.nan)
    return means / (length / HOUR)
