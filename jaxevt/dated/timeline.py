"""The times of a record in any calendar, and the block that each lies in."""

import calendar
import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from typing_extensions import TypeAliasType

from jaxevt._core.checks import check_choice, check_values
from jaxevt._core.inputs.calendars import months_and_seconds
from jaxevt._core.inputs.columns import Index
from jaxevt._core.optional import require
from jaxevt.dated.spacing import DAY

_BLOCK_MONTHS = {"year": 12, "season": 3, "month": 1}
_YEAR_DAYS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_MARGIN = 24  # months before and after a record, which its blocks and last reading may reach


# Such as "48h". This kind of alias keeps its name in help().
Duration = TypeAliasType("Duration", str | datetime.timedelta | np.timedelta64)


def as_seconds(name: str, duration: object) -> float:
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
        of_month: The block of each month of the timeline; -1 if it is left out.
        seconds: The length of each block.
    """

    first_month: np.ndarray
    of_month: np.ndarray
    seconds: np.ndarray

    def total(self, by_month: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_month + 1, by_month, self.first_month.size + 1)[1:]


class Timeline(NamedTuple):
    """Distinct, increasing times.

    Attributes:
        seconds: Since the first, as they elapsed.
        wall: The same on the local clock, since the start of `first_month`.
        month: On the local clock, counted from January of year 0.
        first_month: A month well before the first time.
        month_starts: In `wall` seconds, from that month until well after the last time.
        year_seconds: The mean length of a year in the calendar.
    """

    seconds: np.ndarray
    wall: np.ndarray
    month: np.ndarray
    first_month: int
    month_starts: np.ndarray
    year_seconds: float

    def of_rows(self, rows: np.ndarray) -> "Timeline":
        return self._replace(
            seconds=self.seconds[rows], wall=self.wall[rows], month=self.month[rows]
        )

    def blocks(self, block: str, start_month: int | None, months: Sequence[int] | None) -> Blocking:
        check_choice("block", block, _BLOCK_MONTHS)
        width = _BLOCK_MONTHS[block]
        start = (12 if block == "season" else 1) if start_month is None else start_month
        wanted = np.arange(1, 13) if months is None else np.atleast_1d(months)
        for name, values in (("start_month", start), ("months", wanted)):
            check_values(name, values, lambda v: np.isin(v, np.arange(1, 13)), "from 1 to 12")
        each = self.first_month + np.arange(self.month_starts.size - 1)
        own = each - (each - (int(start) - 1)) % width
        first, last = own[self.month[[0, -1]] - self.first_month]
        is_kept = np.isin(each % 12 + 1, wanted) & (own >= first) & (own <= last)
        firsts = np.unique(own[is_kept])
        blocking = Blocking(firsts, np.where(is_kept, np.searchsorted(firsts, own), -1), firsts)
        return blocking._replace(seconds=blocking.total(np.diff(self.month_starts)))


def _days_in(month: int, name: str) -> int:
    year, month = divmod(month, 12)
    if name == "360_day":
        return 30
    leap = {"noleap": False, "all_leap": True, "julian": year % 4 == 0}
    like_year = 2000 if leap.get(name, calendar.isleap(year)) else 2001
    return calendar.monthrange(like_year, month + 1)[1]


def read_timeline(index: Index) -> Timeline:
    """From a sorted `DatetimeIndex` or `CFTimeIndex` without repeats."""
    if not len(index):
        raise ValueError("the record is empty")
    name = getattr(index, "calendar", "standard")
    if hasattr(index, "calendar"):
        seconds = np.array([(time - index[0]).total_seconds() for time in index])
    else:
        instants = (index.tz_convert(None) if index.tz else index).to_numpy().astype("M8[us]")
        seconds = (instants - instants[0]) / np.timedelta64(1, "s")
    month, into_month = months_and_seconds(index)
    first = int(month[0]) - _MARGIN
    days = [_days_in(each, name) for each in range(first, month[-1] + _MARGIN)]
    starts = DAY * np.append(0, np.cumsum(days))
    year = DAY * _YEAR_DAYS.get(name, 365.2425)
    return Timeline(seconds, starts[month - first] + into_month, month, first, starts, year)
