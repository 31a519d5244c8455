"""How far apart the readings of one series usually are, which tells an outage from a break.

A spacing is usual if it is the local recording interval, or if it comes back at the same point
of a cycle, as nights and weekends do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HOUR, DAY = 3600.0, 86_400.0
_JITTER = 0.15  # of the interval
_WINDOW = 24  # gaps among which a longer interval must hold
_MOST_STEPS = 8.5  # a longer gap is near some multiple of any interval
_LONGEST_CYCLE = 45 * DAY  # a record of one season leaves open what the others held
_LONGEST_HOLIDAY, _MOST_HOLIDAYS = 5 * DAY + HOUR, 0.08


class Spacing(NamedTuple):
    """For each reading, in seconds.

    Attributes:
        step: The local recording interval.
        usual: How long the next reading normally takes.
        is_observed: Whether it came in time. For the last reading it did not.
        is_regular: For the whole series, whether it follows a schedule at all.
    """

    step: np.ndarray
    usual: np.ndarray
    is_observed: np.ndarray
    is_regular: bool


def _is_multiple(steps: np.ndarray) -> np.ndarray:
    near = abs(steps - np.round(steps)) < np.minimum(_JITTER * np.sqrt(steps), 0.25)
    return near & (steps < _MOST_STEPS)


def _local_steps(gaps: np.ndarray) -> np.ndarray:
    """The shortest common gap, but for stretches that keep to a longer one."""
    base = gaps.min()
    if np.count_nonzero(gaps == base) <= gaps.size / 2:
        shortest = np.partition(gaps, gaps.size // 50)[gaps.size // 50]
        base = np.median(gaps[(gaps >= shortest) & (gaps < 1.3 * shortest)])
    steps, width = np.full(gaps.size, base), min(_WINDOW, gaps.size)
    long = np.flatnonzero(gaps > (1 + _JITTER) * base)
    crowd = int(np.ceil(0.75 * width))
    if not np.any(long[crowd - 1 :] - long[: max(long.size - crowd + 1, 0)] < width):
        return steps
    for before in np.unique(np.linspace(0, width - 1, 7).astype(int)):
        first = np.clip(long - before, 0, gaps.size - width)
        among = np.searchsorted(long, first + width) - np.searchsorted(long, first)
        mostly_long = np.flatnonzero(among >= crowd)
        for start in range(0, mostly_long.size, 100_000):
            part = mostly_long[start : start + 100_000]
            near = sliding_window_view(gaps, width)[first[part]]
            step = np.partition(near, width // 4)[:, width // 4]
            is_kept_to = np.mean(_is_multiple(near / step[:, None]), axis=1) >= 0.8
            steps[long[part]] = np.maximum(steps[long[part]], step * is_kept_to)
    return steps


class _Cycle(NamedTuple):
    """Its `length`, how far the calendar can `shift` a point in it, and the `most` to look at."""

    length: float
    shift: float = 0.0
    most: int = 26


def _cycles(times: np.ndarray, odd: np.ndarray, step: float, year: float) -> Iterator[_Cycle]:
    yield from (_Cycle(DAY), _Cycle(7 * DAY), _Cycle(year / 12, 3 * DAY))
    if step < 3 * HOUR:
        yield _Cycle(7 * DAY, most=8)  # so few weeks fit between two changes of the clocks
    # Any other cycle could be a stretch of faults, unless it marks most of the record.
    starts = times[odd[odd < times.size - 1]]
    for lag in range(1, min(4, starts.size // 4) + 1):
        lengths, counts = np.unique(starts[lag:] - starts[:-lag], return_counts=True)
        length = lengths[counts.argmax()]
        near = min(HOUR, 0.02 * length)
        first, last = np.searchsorted(starts, starts + length + np.array([[-near], [near]]))
        if length <= _LONGEST_CYCLE and np.sum(last > first) * length >= 0.5 * lag * np.ptp(times):
            yield _Cycle(length)


def _leeway(margin: np.ndarray, wait: np.ndarray) -> np.ndarray:
    """The clocks may change during a long break."""
    return np.maximum(margin, np.minimum(1.25 * HOUR, wait / 8))


def _recurring(
    times: np.ndarray, gaps: np.ndarray, rows: np.ndarray, margin: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """The wait that nearly always follows the same point in the cycles `shifts` away, or 0."""
    point = times[rows, None] + shifts
    last = np.maximum(np.searchsorted(times, point + margin[:, None], "right") - 1, 0)
    # A cycle that lies in an outage says nothing.
    counts = (gaps[last] < abs(shifts[0]) + margin[:, None]) & (point >= times[0] - margin[:, None])
    waits = np.where(counts, times[last] + gaps[last] - np.maximum(times[last], point), np.inf)
    cycles = counts.sum(axis=1)
    wait = np.sort(waits)[np.arange(rows.size), cycles // 10]
    # Chance also leaves times empty, but does not repeat the readings on both sides of them.
    slack = np.minimum(margin, wait / 4)[:, None]
    ends = (
        times[last] - point,
        times[last] + gaps[last] - point - np.where(cycles, wait, 0)[:, None],
    )
    alike = counts & (abs(ends[0]) <= slack) & (abs(ends[1]) <= _leeway(slack, wait[:, None]))
    return np.where(alike.sum(axis=1) >= max(2, shifts.size // 5), wait, 0)


def read_spacing(times: np.ndarray, year: float) -> Spacing:
    """From two or more increasing times, and the length of a year, in seconds."""
    gaps = np.diff(times)
    if np.ptp(gaps) == 0:
        step = np.full(times.size, gaps[0])
        return Spacing(step, step, np.arange(times.size) < gaps.size, True)
    step = _local_steps(gaps)
    step, gaps = np.append(step, step[-1]), np.append(gaps, np.inf)
    is_odd = abs(gaps / step - 1) > _JITTER
    usual, is_observed, odd = step.copy(), gaps <= 1.5 * step, np.flatnonzero(is_odd)
    recurs, weekends = np.zeros(times.size, bool), odd[:0]
    for length, shift, most in _cycles(times, odd, step.min(), year):
        count = min(most, int((times[-1] - times[0]) / length / 2))
        if not (rows := odd[1.5 * step[odd] < length]).size:
            continue
        margin = np.maximum(np.minimum(step, gaps)[rows] / 2, np.minimum(shift, gaps[rows] / 4))
        # Most gaps of a record with scattered faults are ruled out by the nearest cycles alone.
        nearest = (times[rows] + margin)[:, None] + length * np.array([-2, -1, 1, 2])
        likely = is_odd[np.searchsorted(times, nearest, "right") - 1].sum(axis=1) >= 2
        rows, margin = rows[likely], margin[likely]
        for side in (-1, 1) if count >= 2 and rows.size > count // 5 else ():
            wait = _recurring(times, gaps, rows, margin, side * length * np.arange(1, count + 1))
            leeway = _leeway(margin, wait)
            is_break = wait > (1 + _JITTER) * step[rows]
            usual[rows] = np.maximum(usual[rows], wait * is_break)
            is_observed[rows] |= is_break & (gaps[rows] <= wait + leeway)
            recurs[rows] |= (wait > 0) & (abs(gaps[rows] - wait) <= leeway)
            if length == 7 * DAY:
                weekends = np.union1d(weekends, rows[is_break & (wait > 1.5 * DAY)])
    if weekends.size:
        is_observed |= _holidays(gaps, usual, is_observed, weekends)
    is_observed |= _within_routine(times, gaps, step)

    steps = gaps[:-1] / step[:-1]
    is_judged = (steps < _MOST_STEPS) | recurs[:-1]
    on_schedule = _is_multiple(steps) | recurs[:-1] | (is_observed & (usual > step))[:-1]
    is_regular = np.mean(is_judged) >= 0.3 and np.mean(on_schedule[is_judged]) >= 0.85
    return Spacing(step, usual, is_observed, bool(is_regular))


def _within_routine(times: np.ndarray, gaps: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Extra readings, as in a flood, make no outage of the interval that holds around them."""
    longer = step[step > 1.5 * step.min()]
    if not longer.size:
        return np.zeros(gaps.size, bool)
    routine = np.quantile(longer, 0.5, method="lower")
    is_within = gaps <= (1 + _JITTER) * routine
    # Time at the routine interval counts for it, and time at shorter ones against.
    votes = np.where(is_within, np.where(gaps >= (1 - _JITTER) * routine, gaps, -gaps), 0)
    edges = times + np.array([[-0.5], [0.5]]) * _WINDOW * routine
    before, after = np.interp(edges, times, np.cumsum(votes) - votes)
    return is_within & (after > before)


def _holidays(
    gaps: np.ndarray, usual: np.ndarray, is_observed: np.ndarray, weekends: np.ndarray
) -> np.ndarray:
    """A record that rests every week also rests on holidays, if those are short and few."""
    within = slice(max(weekends[0] - 1, 0), weekends[-1] + 2)
    is_short = np.zeros(gaps.size, bool)
    # A holiday takes whole days, from the end of a day's readings.
    takes_days = (gaps - usual > 0.8 * DAY) & (usual > 0.2 * DAY) & (gaps <= _LONGEST_HOLIDAY)
    is_short[within] = (~is_observed & takes_days)[within]
    observed = np.sum(np.where(is_observed, gaps, usual)[within])
    return is_short & (np.sum((gaps - usual)[is_short]) <= _MOST_HOLIDAYS * observed)
