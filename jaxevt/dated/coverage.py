"""The time that each series was observed, from its own readings alone.

A missing value and an absent row are the same thing here, so that a series has one account
whatever else shares its table.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.calendars import shown
from jaxevt._core.inputs.columns import Index
from jaxevt._core.status import RecordWarning, warn
from jaxevt.dated.spacing import DAY, Spacing, read_spacing
from jaxevt.dated.timeline import Duration, Timeline, as_seconds

_FEWEST_READINGS = 9  # that show a spacing of their own
LEAST_SHARE = 0.8  # of time observed, below which the user is told


class Rules(NamedTuple):
    """The options `max_gap`, in seconds, and `absent`."""

    max_gap: float | None
    absent: str | None

    @property
    def counts_gaps(self) -> bool:
        return self.absent in ("below", "above")


def read_rules(max_gap: Duration | None, absent: str | None, tail: str | None = None) -> Rules:
    check_choice("tail", tail or "upper", ["upper", "lower"])
    sides = {"upper": ["below"], "lower": ["above"], None: ["below", "above"]}[tail]
    check_choice("absent", absent, [None, "missing", *sides])
    return Rules(None if max_gap is None else as_seconds("max_gap", max_gap), absent)


class Account(NamedTuple):
    """One series' time observed.

    Attributes:
        by_month: The seconds observed in each month of the timeline.
        has_outage: Whether a reading that was due in that month is missing.
        seconds: In all.
        slots: How many readings those seconds stand for.
        share: Of the time from its first reading to its last.
        is_doubtful: Whether the meaning of its gaps decides much of that.
    """

    by_month: np.ndarray
    has_outage: np.ndarray
    seconds: float = 0.0
    slots: int = 0
    share: float = 1.0
    is_doubtful: bool = False


def accounts(
    timeline: Timeline, values: np.ndarray, rules: Rules
) -> Iterator[tuple[list[int], Account]]:
    """For series (m, n), each account with the series that it is for."""
    if timeline.seconds.size < 2:
        raise ValueError("the record has fewer than two dates, so no time was observed")
    present, groups = ~np.isnan(values), dict[bytes, list[int]]()
    for index, pattern in enumerate(np.packbits(present, axis=-1)):
        groups.setdefault(pattern.tobytes(), []).append(index)
    shared: list[Spacing] = []
    for members in groups.values():
        rows = np.flatnonzero(present[members[0]])
        if not rows.size:
            months = timeline.month_starts.size - 1
            yield members, Account(np.zeros(months), np.ones(months, bool))
            continue
        own = timeline.of_rows(rows)
        is_enough = rows.size >= min(_FEWEST_READINGS, timeline.seconds.size)
        spacing = read_spacing(own.seconds, own.year_seconds) if is_enough else None
        if spacing is None or not spacing.is_regular:
            # Too sparse to show a schedule, the series keeps to that of the rows.
            shared = shared or [read_spacing(timeline.seconds, timeline.year_seconds)]
            if spacing is None or shared[0].is_regular:
                step, usual, is_observed, is_regular = shared[0]
                is_next = np.diff(rows, append=-1) == 1
                spacing = Spacing(step[rows], usual[rows], is_observed[rows] & is_next, is_regular)
        count = _with_gaps_observed if rules.counts_gaps else _with_gaps_missing
        yield members, count(own, spacing, rules)


def _with_gaps_missing(timeline: Timeline, spacing: Spacing, rules: Rules) -> Account:
    step, usual, is_observed, is_regular = spacing
    gaps, wall, month = np.diff(timeline.seconds, append=np.inf), timeline.wall, timeline.month
    if not is_regular:
        if rules.max_gap is None:
            raise ValueError(
                "the dates are irregular, so an outage cannot be told from the usual spacing: "
                "pass max_gap, such as '3D', the longest interval that counts as observed; or "
                "absent='below' if only the notable events are listed"
            )
        step = usual = np.full(
            gaps.size, np.quantile(gaps[:-1], 0.25) if gaps.size > 1 else step[0]
        )
    if rules.max_gap is not None:
        usual, is_observed = np.minimum(step, rules.max_gap), gaps <= rules.max_gap
    # How long before a reading the one before it is due.
    lead = np.maximum(usual, np.max(gaps, where=is_observed & (usual > step), initial=0))
    starts, own = timeline.month_starts, month - timeline.first_month
    if usual.min() >= 27 * DAY and usual.max() <= 370 * DAY and np.all(np.diff(month) > 0):
        # Each value is for whole months, whichever day of them it is stamped with.
        wall, length = starts[own], np.round(12 * usual / timeline.year_seconds).astype(int)
        gaps, usual = np.diff(wall, append=np.inf), starts[own + length] - wall
        lead = step - 3.5 * DAY
    covered = np.where(is_observed, gaps, np.minimum(usual, gaps))

    ends = np.flatnonzero(~is_observed)
    first_due = np.append(-np.inf, (wall + covered)[ends])
    first_due[-1] = max(first_due[-1], wall[-1] + lead[-1])
    last_due = np.append(wall - lead, np.inf)[np.append(0, ends + 1)]
    changes = np.zeros(starts.size + 2)
    np.add.at(changes, np.searchsorted(starts, first_due, "right"), 1)
    np.add.at(changes, np.searchsorted(starts, np.maximum(first_due, last_due), "right") + 1, -1)

    seconds, lost = covered.sum(), (gaps - covered)[:-1]
    share = seconds / (seconds + lost.sum())
    # A gap of over a year is plainly an outage, unless such gaps are most of the record.
    in_short_gaps = lost[lost < timeline.year_seconds].sum()
    is_doubtful = share < 0.5 or seconds < LEAST_SHARE * (seconds + in_short_gaps)
    return Account(
        np.bincount(own, covered, starts.size - 1),
        np.cumsum(changes)[1 : starts.size] > 0,
        seconds,
        gaps.size,
        share,
        is_doubtful and rules == Rules(None, None),
    )


def _with_gaps_observed(timeline: Timeline, spacing: Spacing, rules: Rules) -> Account:
    gaps, step = np.diff(timeline.seconds), spacing.step.min()
    is_observed = gaps <= (rules.max_gap or np.inf)
    quiet = gaps[is_observed]
    # Watching began before the first event and went on after the last. Together those two
    # stretches are about as long as the gap that a random instant falls in.
    reach = np.sum(quiet**2) / np.sum(quiet) if quiet.size else step
    step, ends = min(step, reach), np.flatnonzero(~is_observed)
    spare = np.concatenate([[np.inf], gaps[ends], [np.inf]]) / 2
    starts = timeline.wall[np.append(0, ends + 1)] - np.minimum((reach - step) / 2, spare[:-1])
    stops = timeline.wall[np.append(ends, -1)] + np.minimum((reach + step) / 2, spare[1:])
    so_far = np.append(0, np.cumsum(stops - starts))
    edges, totals = np.stack([starts, stops], 1).ravel(), np.repeat(so_far, 2)[1:-1]
    by_month = np.diff(np.interp(timeline.month_starts, edges, totals))
    return Account(
        by_month,
        by_month < np.diff(timeline.month_starts) - 1,
        so_far[-1],
        int(np.clip(round(so_far[-1] / step), gaps.size + 1, 2**31 - 1)),
        so_far[-1] / (stops[-1] - starts[0]),
        rules.max_gap is None and _has_stray_gap(gaps),
    )


def _has_stray_gap(gaps: np.ndarray) -> bool:
    """Whether one is too long for a dry spell or an off season."""
    longest = np.sort(np.append(gaps, [0] * 5))[::-1]
    return bool(longest[0] > min(366 * DAY, max(60 * DAY, 4 * longest[4])))


def warn_of_doubts(doubts: dict[int, float], total: int, names: Index | None, rules: Rules) -> None:
    """`doubts` has the share of time observed, by the position of each doubtful series."""
    if not doubts:
        return
    which = "the record" if total == 1 else f"{len(doubts):,} of {total:,} series"
    which += "" if names is None or total == 1 else f", {shown(names[sorted(doubts)])},"
    if rules.counts_gaps:
        message = (
            f"in {which} a gap that looks like an outage counts as observed, even if it is "
            f"NaN, since absent={rules.absent!r}. Pass max_gap, the longest gap that is no outage"
        )
    else:
        share = (
            f"{'only' if len(doubts) == 1 else 'as little as'} {100 * min(doubts.values()):.3g}%"
        )
        message = (
            f"in {which} {share} of the time counts as observed, and the rest as outages, which "
            "changes rates and drops blocks. If nothing extreme happened then, as in a list of wet "
            "days or of one season, pass absent='below' ('above' for a lower tail). If they are "
            "outages, pass absent='missing'"
        )
    warn(message, RecordWarning)


def time_observed(
    timeline: Timeline, values: np.ndarray, rules: Rules, names: Index | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For series (..., n): the years observed, and how many readings they stand for."""
    flat, doubts = values.reshape(-1, values.shape[-1]), dict[int, float]()
    years, slots = np.zeros(len(flat)), np.zeros(len(flat), np.int32)
    for members, account in accounts(timeline, flat, rules):
        years[members], slots[members] = account.seconds / timeline.year_seconds, account.slots
        doubts |= dict.fromkeys(members, account.share) if account.is_doubtful else {}
    warn_of_doubts(doubts, len(flat), names, rules)
    return years.reshape(values.shape[:-1]), slots.reshape(values.shape[:-1])
