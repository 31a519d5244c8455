"""The times of a record in any calendar: which block each lies in, and how long it stands for."""

import calendar
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxevt._core.checks import check_choice, check_values
from jaxevt._core.optional import require

DAY = 86_400.0
_BLOCK_MONTHS = {"year": 12, "season": 3, "month": 1}
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_NEIGHBOURS = 15


def as_seconds(name: str, duration: Any) -> float:
    """A positive duration such as "48h". A bare number has no unit, and is refused."""
    pd = require("pandas", "pandas")
    try:
        bare = isinstance(duration, (int, float, np.integer, np.floating)) and not isinstance(
            duration, np.timedelta64
        )
        seconds = (
            np.nan if bare or str(duration).isdigit() else pd.Timedelta(duration).total_seconds()
        )
    except (ValueError, TypeError):
        seconds = np.nan
    if not seconds > 0:
        raise ValueError(f"{name} must be a positive duration such as '48h', but got {duration!r}")
    return seconds


class Blocking(NamedTuple):
    """Consecutive calendar blocks.

    Attributes:
        first_month: Of each block, counted from January of year 0.
        member: The block of each reading; -1 if its month is left out.
        seconds: The length of each block.
    """

    first_month: np.ndarray
    member: np.ndarray
    seconds: np.ndarray


class Timeline(NamedTuple):
    """Distinct, increasing times.

    Attributes:
        seconds: Since the first, as they elapsed.
        month: On the local clock, counted from January of year 0.
        calendar: Its CF name.
        skips_weekends: Whether it spans weeks but has no Saturday or Sunday.
    """

    seconds: np.ndarray
    month: np.ndarray
    calendar: str
    skips_weekends: bool

    @property
    def year_seconds(self) -> float:
        return DAY * _YEAR_DAYS.get(self.calendar, 365.2425)

    def days_in(self, month: int) -> int:
        year, month = divmod(month, 12)
        if self.calendar == "360_day":
            return 30
        leap = {"noleap": False, "all_leap": True, "julian": year % 4 == 0}
        return calendar.monthrange(
            2000 if leap.get(self.calendar, calendar.isleap(year)) else 2001, month + 1
        )[1]

    def covered(self, max_gap: Any = None) -> np.ndarray:
        """The seconds that each reading stands for: until the next, unless an outage follows."""
        gaps = np.diff(self.seconds)
        if not gaps.size:
            raise ValueError("the record has fewer than two dates, so no time was observed")
        step = _local_step(gaps)
        if max_gap is not None:
            longest: Any = as_seconds("max_gap", max_gap)
        elif self.skips_weekends:
            longest = np.maximum(5 * DAY, 1.5 * step)
        else:
            steps = gaps / step
            if np.mean(np.abs(steps - np.round(steps)) < 0.15 * np.sqrt(steps)) < 0.85:
                raise ValueError(
                    "the dates are irregular, so an outage cannot be told from the usual spacing: "
                    "pass max_gap, such as '3D', the longest interval that counts as observed"
                )
            longest = 1.5 * step
        return np.append(np.where(gaps <= longest, gaps, np.minimum(step, longest)), step[-1])

    def blocks(self, block: str, start_month: int | None, months: Sequence[int] | None) -> Blocking:
        check_choice("block", block, _BLOCK_MONTHS)
        width = _BLOCK_MONTHS[block]
        start = (12 if block == "season" else 1) if start_month is None else start_month
        wanted = np.arange(1, 13) if months is None else np.atleast_1d(months)
        for name, values in (("start_month", start), ("months", wanted)):
            check_values(name, values, lambda v: np.isin(v, np.arange(1, 13)), "from 1 to 12")
        own = self.month - (self.month - (start - 1)) % width
        firsts = np.arange(own[0], own[-1] + 1, width)
        days = [
            sum(self.days_in(m) for m in range(f, f + width) if m % 12 + 1 in wanted)
            for f in firsts
        ]
        kept = np.array(days) > 0
        member = np.where(
            np.isin(self.month % 12 + 1, wanted), np.searchsorted(firsts[kept], own), -1
        )
        return Blocking(firsts[kept], member, DAY * np.array(days)[kept])


def _local_step(gaps: np.ndarray) -> np.ndarray:
    """The lower quartile of the nearby gaps, which follows a change of recording interval."""
    if np.ptp(gaps) == 0:
        return gaps
    windows = sliding_window_view(np.pad(gaps, _NEIGHBOURS, "symmetric"), 2 * _NEIGHBOURS + 1)
    parts = np.array_split(windows, 1 + gaps.size // 100_000)
    return np.concatenate(
        [np.partition(part, _NEIGHBOURS // 2)[:, _NEIGHBOURS // 2] for part in parts]
    )


def read_timeline(index: Any) -> Timeline:
    """From a sorted `DatetimeIndex` or `CFTimeIndex` without repeats."""
    if not len(index):
        raise ValueError("the record is empty")
    month = 12 * np.asarray(index.year, np.int64) + np.asarray(index.month) - 1
    if hasattr(index, "calendar"):
        seconds = np.array([(time - index[0]).total_seconds() for time in index])
        return Timeline(seconds, month, index.calendar, False)
    instants = index.tz_convert(None).to_numpy() if index.tz else index.to_numpy()
    seconds = (instants.astype("M8[us]") - instants[0].astype("M8[us]")) / np.timedelta64(1, "s")
    skips_weekends = seconds[-1] > 28 * DAY and set(np.unique(index.day_of_week)) == set(range(5))
    return Timeline(seconds, month, "standard", bool(skips_weekends))


def block_extremes(
    values: np.ndarray, covered: np.ndarray, blocking: Blocking, min_share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For values (..., n): each block's maximum, its position or -1, and the share observed."""
    check_values("min_share", min_share, lambda v: (v >= 0) & (v <= 1), "from 0 to 1")
    shape = (*values.shape[:-1], blocking.seconds.size)
    top, place, share = np.full(shape, np.nan, values.dtype), np.full(shape, -1), np.zeros(shape)
    counted = np.flatnonzero(blocking.member >= 0)
    blocks, starts = np.unique(blocking.member[counted], return_index=True)
    for block, rows in zip(blocks, np.split(counted, starts[1:]), strict=False):
        part = values[..., rows]
        present = ~np.isnan(part)
        share[..., block] = np.minimum(present @ covered[rows] / blocking.seconds[block], 1)
        # Clock changes make a complete block up to an hour short.
        enough = present.any(-1) & (share[..., block] >= min_share - 3600 / blocking.seconds[block])
        top[..., block] = np.where(enough, np.fmax.reduce(part, axis=-1), np.nan)
        place[..., block] = np.where(
            enough, rows[np.argmax(part == top[..., [block]], axis=-1)], -1
        )
    return top, place, share
