"""Matches labels of time to each other: years, periods and timestamps, in any calendar.

A label takes the value of the period that it lies in. Times are compared by the clock and the
calendar, as numbers in which every month has 31 days, so that any two calendars can meet.
"""

import contextlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxevt._core.inputs.columns import Index
from jaxevt._core.optional import require
from jaxevt._core.status import RecordWarning, warn

_DAY = 86_400 * 10**6
_MONTH = 31 * _DAY
# What `block_maxima` calls its labels, and their length in months.
_BLOCKS = {"year": 12, "season": 3, "month": 1}


def as_dates(labels: Index) -> Index | None:
    """A `DatetimeIndex`, `PeriodIndex` or `CFTimeIndex`, if the labels are dates; else None."""
    if hasattr(labels, "month"):
        return labels
    if hasattr(labels, "levels"):
        return _as_months(labels)
    kind = getattr(labels, "inferred_type", None)
    if kind in ("date", "datetime", "datetime64", "period"):
        pd = require("pandas", "pandas")
        return pd.PeriodIndex(labels) if kind == "period" else pd.DatetimeIndex(labels)
    if kind == "mixed" and len(labels) and hasattr(labels[0], "calendar"):
        return require("xarray", "xarray").CFTimeIndex(labels, name=labels.name)
    return None


def _as_months(index: Index) -> Index | None:
    """A MultiIndex of years and months, as grouping by those leaves, as Periods."""
    if index.nlevels != 2 or any(level.dtype.kind not in "iu" for level in index.levels):
        return None
    first, second = (str(name).lower() for name in index.names)
    is_unnamed = first == second and index.levels[0].min() > 1000
    if (first, second) != ("year", "month") and not (
        is_unnamed and index.levels[1].tolist() == list(range(1, 13))
    ):
        return None
    years, months = (index.get_level_values(i).to_numpy(np.int64) for i in (0, 1))
    ordinals = 12 * (years - 1970) + months - 1
    return require("pandas", "pandas").PeriodIndex.from_ordinals(ordinals, freq="M")


def names_time(labels: Index) -> bool:
    """Whether labels are dates, or numbers that their name shows to be years."""
    return as_dates(labels) is not None or _name(labels) in _BLOCKS


def _name(labels: Index) -> str:
    return str(getattr(labels, "name", "")).lower()


class _Times(NamedTuple):
    """Labels of time.

    Attributes:
        at: The timestamp, or the start of the period.
        year: The year that each is called by.
        start, stop: Of the period that each stands for; None for mere instants.
        months: The length of those periods, or 0 if they are shorter than a month.
        is_ambiguous: Whether each may be the middle of a calendar year or the end of another.
    """

    at: np.ndarray
    year: np.ndarray
    start: np.ndarray | Any = None
    stop: np.ndarray | Any = None
    months: int = 0
    is_ambiguous: bool = False

    @property
    def are_calendar_years(self) -> bool:
        return self.months == 12 and not np.any(self.start % (12 * _MONTH))

    @property
    def length(self) -> int:
        return 0 if self.start is None else int(np.min(self.stop - self.start))


def _clock(dates: Index) -> np.ndarray:
    year, month, day, hour, minute, second = (
        np.asarray(getattr(dates, field), np.int64)
        for field in ("year", "month", "day", "hour", "minute", "second")
    )
    seconds = (((12 * year + month - 1) * 31 + day - 1) * 24 + hour) * 3600 + 60 * minute + second
    return seconds * 10**6 + np.asarray(getattr(dates, "microsecond", 0), np.int64)


def months_and_seconds(dates: Index) -> tuple[np.ndarray, np.ndarray]:
    """On the local clock: months since January of year 0, and seconds into the month."""
    months, rest = np.divmod(_clock(dates), _MONTH)
    return months, rest / 1e6


def _in_months(
    at: np.ndarray, first: np.ndarray, months: int, year: np.ndarray | None = None
) -> _Times:
    year = at // (12 * _MONTH) if year is None else np.asarray(year)
    return _Times(at, year, first * _MONTH, (first + months) * _MONTH, months)


def _of_numbers(labels: Index) -> _Times | None:
    """Years, or the years and twelfths by which `jaxevt.xarray` labels seasons and months."""
    try:
        years = np.asarray(labels, float)
    except (TypeError, ValueError):
        return None
    if years.ndim > 1 or not np.all((years >= 0) & (years < 100_000)):
        return None
    months = _BLOCKS.get(_name(labels), 12)
    if np.all(years % 1 == 0) or (months == 12 and np.all(years % 1 == 0.5)):
        first = 12 * years.astype(np.int64)
    else:
        # Twelfths may be the starts of months, or their middles.
        first, months = np.floor(12 * years + 0.01).astype(np.int64), months % 12 or 1
    return _in_months(first * _MONTH, first, months)


def _of_periods(periods: Index) -> _Times:
    start, stop = (_clock((periods + step).asfreq("s", "start")) for step in (0, 1))
    if np.any(start % _MONTH) or np.any(stop % _MONTH):
        return _Times(start, start // (12 * _MONTH), start, stop)
    months = int(stop[0] - start[0]) // _MONTH
    months = _BLOCKS.get(_name(periods), 1) if months == 1 else months
    return _in_months(start, start // _MONTH, months, periods.year if months == 12 else None)


def _of_timestamps(dates: Index) -> _Times:
    """Regular timestamps stand for the days, months, quarters or years that they mark."""
    at = _clock(dates)
    month, day = np.divmod(np.unique(at) // _DAY, 31)
    instants, steps = _Times(at, at // (12 * _MONTH)), np.diff(month)
    own, months = at // _MONTH, int(np.gcd.reduce(steps, initial=12))
    if steps.size > 1 and steps.all():
        in_summer = months == 12 and month[0] % 12 in (5, 6)
        if in_summer and np.all((day > 0) & (day < 29)):
            return _in_months(at, own - own % 12, 12)
        if np.all(day < 4):
            return _in_months(at, own, months)._replace(
                is_ambiguous=in_summer and month[0] % 2 == 0
            )
        if np.all(day >= 25):
            ends = _in_months(at, own + 1 - months, months)
            return ends._replace(is_ambiguous=in_summer and month[0] % 2 == 1)
        if np.all((day >= 13) & (day <= 16)):
            return _in_months(at, own - 1, 3) if months == 3 else _in_months(at, own, 1)
    if np.ptp(at % _DAY) == 0:
        return instants._replace(start=at - at % _DAY, stop=at - at % _DAY + _DAY)
    return instants


def _read(labels: Index) -> _Times | None:
    if (dates := as_dates(labels)) is None:
        return _of_numbers(labels)
    return _of_periods(dates) if hasattr(dates, "asfreq") else _of_timestamps(dates)


def _parsed(labels: Index) -> Index:
    """Text as dates, in the one form that cannot be misread."""
    if getattr(labels, "inferred_type", None) == "string" and not str(labels[0]).isdigit():
        with contextlib.suppress(ValueError):
            return require("pandas", "pandas").to_datetime(labels, format="ISO8601")
    dates = as_dates(labels)
    return labels if dates is None else dates


def _find(have: np.ndarray, want: np.ndarray, stop: np.ndarray | None = None) -> np.ndarray:
    """Where each wanted value is among `have`, or within [have, stop); -1 if nowhere."""
    order = np.argsort(have)
    place = order[np.maximum(np.searchsorted(have[order], want, "right") - 1, 0)]
    ends = have + 1 if stop is None else stop
    return np.where((have[place] <= want) & (want < ends[place]), place, -1)


def _is_evenly_coarser(have: Index, given: _Times, data: _Times, exact: np.ndarray) -> bool:
    """Whether timestamps such as weekly ones miss most of the data that lies between them."""
    if not hasattr(have, "tz") or len(have) < 3:
        return False
    steps = np.asarray((have.sort_values()[1:] - have.sort_values()[:-1]).total_seconds())
    within = (data.at >= given.at.min()) & (data.at <= given.at.max())
    is_daily = abs(steps.min() - 86_400) <= 3600
    is_even = np.ptp(steps) <= min(3600, steps.min() / 2) and not is_daily
    return bool(is_even and 2 * np.sum(exact >= 0) <= within.sum() > 0)


def locate_times(name: str, have: Index, want: Index) -> np.ndarray | None:
    """For each label of the data, `want`, its place among the distinct labels `have`, or -1.

    None if one of the two holds no times.
    """
    have, want = _parsed(have), _parsed(want)
    if hasattr(have, "levels") or hasattr(want, "levels"):
        return None
    if getattr(have, "hasnans", False) or getattr(want, "hasnans", False):
        raise ValueError(f"the labels of {name} or of the data have missing dates: drop those rows")
    given, data = _read(have), _read(want)
    if given is None or data is None:
        return None
    zones = [getattr(labels, "tz", None) for labels in (have, want)]
    exact = have.get_indexer(want) if all(zones) else _find(given.at, data.at)
    at_midnight = not np.any(data.at % _DAY)
    if all(zones) and np.all(exact >= 0):
        given, zones = _of_timestamps(have.tz_convert(zones[1])), [zones[1]] * 2
    if all(zones) and not at_midnight:
        data = _of_timestamps(want.tz_convert(zones[0]))
    if any(zones) and not all(zones) and given.length < _DAY and not at_midnight:
        raise ValueError(
            f"only one of {name} and the data has a time zone, so their hours cannot be matched: "
            "give the other its zone with tz_localize"
        )

    is_yearly = np.unique(given.year).size == given.year.size
    if given.are_calendar_years or (data.are_calendar_years and is_yearly):
        return _find(given.year, data.year)
    if given.months < data.months or (given.length < _DAY <= data.length and at_midnight):
        order = np.argsort(given.at)
        first, last = np.searchsorted(given.at[order], [data.start, data.stop])
        if np.all(last - first <= 1):  # such as each January's value, for years from October
            return np.where(last > first, order[np.minimum(first, order.size - 1)], -1)
        if np.all(exact >= 0):
            warn(
                f"{name} has several values in each period of the data, and only that at the "
                f"period's own label is used, such as {want[0]}: to use them all, average {name} "
                "over those periods first; if that one is meant, reindex it to the data's labels",
                RecordWarning,
            )
        elif data.months:
            raise ValueError(
                f"{name} is labelled {shown(have)}, more finely than the data, {shown(want)}: "
                "average it over the data's periods first"
            )
        return exact
    if given.months == 0 and _is_evenly_coarser(have, given, data, exact):
        raise ValueError(
            f"{name} is labelled {shown(have)}, more coarsely than the data, and such timestamps "
            "may mark the start or the end of their periods: label it by Periods, as with "
            "to_period('W'), or fill it in at the data's times"
        )
    if given.start is None or np.all(exact >= 0):
        return exact
    place = _find(given.start, data.at, given.stop)
    astride = data.months > 0 and np.any(
        (place >= 0) & ((data.start < given.start[place]) | (data.stop > given.stop[place]))
    )
    if astride or (given.is_ambiguous and data.months < 12):
        raise ValueError(
            f"it is not clear which of the labels of {name}, {shown(have)}, goes with each of the "
            f"data's, {shown(want)}: label {name} by calendar year, or by periods that hold the "
            "data's, as with index.to_period('Y-JUN')"
        )
    return place


def block_unit(labels: Index) -> str:
    """What consecutive block maxima with these labels are apart."""
    if not names_time(labels) or len(labels) < 3 or _parsed(labels).hasnans:
        return "blocks"
    if (times := _read(labels)) is None or times.start is None:
        return "blocks"
    steps = np.diff(np.sort(times.start // _MONTH))
    if steps.min() == 12:
        return "years"
    if np.ptp(steps) == 0:
        return {1: "months", 3: "seasons"}.get(steps[0], "blocks")
    return "blocks"


def shown(labels: Index, most: int = 5) -> str:
    """A few labels for a message."""

    def text(label: Hashable) -> str:
        if isinstance(label, tuple):
            return f"({', '.join(map(text, label))})"
        return repr(str(label)) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")

    texts = [text(label) for label in labels[:most]]
    if len(labels) > most:
        texts[-2:] = ["...", text(labels[-1])]
    return f"[{', '.join(texts)}]"
