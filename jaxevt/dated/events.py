"""Joint events: storms in which any of several variables passes its threshold."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxevt._core.inputs.arrays import as_numbers
from jaxevt._core.inputs.columns import Pandas
from jaxevt._core.inputs.matching import by_series
from jaxevt._core.pytree import Data
from jaxevt.dated.coverage import Rules, read_rules, time_observed
from jaxevt.dated.extraction import check_clusters, check_options, settled_threshold, starts_cluster
from jaxevt.dated.records import Record, as_pandas, check_order, has_dates, read_record
from jaxevt.dated.timeline import Duration
from jaxevt.multivariate.joint import joint_likelihood
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.columns import Columns, ColumnTails, signs_of


class Events(NamedTuple):
    """The storms in a record of several variables, and how often they come.

    `joint_events` returns it.

    Attributes:
        peaks: A DataFrame with a row for each event, and each variable's most extreme value in it.
            Its date is that of the peak of the first column that passed its threshold.
        per_year: The number of events over `years`, for the `per_year` of a fit to the peaks.
        years: The time in which all the columns were observed, in years.

    Example:
        >>> import pandas as pd
        >>> table = {"wave": [1, 6, 2, 1, 1, 1, 7], "surge": [0, 1, 4, 0, 0, 0, 2]}
        >>> days = pd.DataFrame(table, pd.date_range("2001-01-01", periods=7))
        >>> events = evt.dated.joint_events(days, [5, 3], separation="48h")
        >>> print(len(events.peaks), "in a week is", round(events.per_year), "a year")
        2 in a week is 104 a year
    """

    peaks: Pandas
    per_year: float
    years: float


def joint_events(
    data: Data,
    threshold: Data,
    *,
    separation: Duration | None = None,
    tail: ColumnTails = "upper",
    max_gap: Duration | None = None,
    absent: str | None = None,
) -> Events:
    """Reduces a record of several variables to one row for each storm.

    Use it when the variables need not peak at the same time, as with waves and surge. An event
    lasts from the first to the last of a run of dates on which any column passes its threshold.
    Only dates with a value in every column count.

    The peaks are nearly independent rows, for `jaxevt.fit_conditional` or
    `jaxevt.fit_bivariate_tail`. They have no row that is low in every column, so they mislead a
    copula: for that, use `jaxevt.dated.fit_bivariate_gpd`.

    Args:
        data: A DataFrame indexed by date, with a column for each variable.
        threshold: The level that makes a value extreme, one for each column.
        separation: Exceedances further apart than this, such as "48h", are separate events.
            Without it each date is its own.
        tail: "lower" for values below the threshold: one word, or a list or dict by column.
        max_gap, absent: What the gaps mean, as for `years_observed`.

    Returns:
        `Events`, whose `peaks` is a DataFrame of events by variables. It also has the number of
        events a year, and the years observed.

    Example:
        >>> import pandas as pd
        >>> table = {"wave": [1, 6, 2, 1, 1, 1, 7], "surge": [0, 1, 4, 0, 0, 0, 2]}
        >>> days = pd.DataFrame(table, pd.date_range("2001-01-01", periods=7))
        >>> evt.dated.joint_events(days, [5, 3], separation="48h").peaks.to_numpy().tolist()
        [[6.0, 4.0], [7.0, 2.0]]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    record, signs = _read(data, tail)
    rows, peaks, _ = _events(record, _levels(record, threshold, signs), separation, signs)
    years, _ = _observed(record, read_rules(max_gap, absent))
    return Events(record.like_source(peaks, record.dates.index[rows]), len(rows) / years, years)


def fit_bivariate_gpd(
    data: Data,
    threshold: Data | None = None,
    *,
    separation: Duration | None = None,
    max_gap: Duration | None = None,
    absent: str | None = None,
    per_year: Data | None = None,
    tail: ColumnTails = "upper",
    **options: Any,
) -> BivariateFit:
    """Fits the joint tail of two dated variables, counting each storm once.

    It is `jaxevt.fit_bivariate_gpd` for a record whose extremes come in storms. Each variable has a
    `GPD` tail, and a copula describes their dependence. The peaks of each of the `joint_events`
    are put in one row, and the storm's other readings count only as lying short of the thresholds.

    A return period is then the mean wait, in years, for an event in which both peaks pass their
    levels.

    Args:
        data: A DataFrame indexed by date, with a column for each of the two variables.
        threshold: The level at which the tail starts, one for each column.
        separation, tail, max_gap, absent: As for `joint_events`.
        per_year: The number of readings a year. By default it is worked out from the dates.
        **options: For `jaxevt.fit_bivariate_gpd`, such as `family`. Covariates that are labelled by
            date, month or year are matched to the readings.

    Returns:
        A `BivariateFit`, whose return periods count years.

    Example:
        >>> import pandas as pd
        >>> pairs = np.asarray(evt.copulas.Logistic(0.5).sample(0, (5000,)))
        >>> dates = pd.date_range("2001-01-01", periods=5000)
        >>> sea = pd.DataFrame(-np.log(1 - pairs), dates, ["wave", "surge"])
        >>> fit = evt.dated.fit_bivariate_gpd(sea, [3, 3], separation="24h")
        >>> print(f"{fit.copula.alpha:.1f} {fit.period_unit}")
        0.5 years

    References:
        Smith, Tawn and Coles (1997), *Markov chain models for threshold exceedances*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    (record, signs), rules = _read(data, tail), read_rules(max_gap, absent)
    check_options(threshold, separation, per_year, rules)
    values = record.values
    if threshold is not None:
        threshold = _levels(record, threshold, signs)
        rows, peaks, is_inside = _events(record, threshold, separation, signs)
        # The other readings of an event stay, at the highest recorded value that passes nothing.
        heights, edge = signs * values, signs * threshold[:, None]
        short = np.fmax.reduce(np.where(heights <= edge, heights, np.nan), axis=1, keepdims=True)
        values = np.where(is_inside, signs * np.minimum(heights, np.fmin(short, edge)), values)
        values[:, rows] = peaks
    if (covariates := options.get("covariates")) is not None:
        options["covariates"] = _with_dates(covariates, record)
    check_clusters(options.get("clusters"), rules, record)
    skipped = 0
    if per_year is None:
        years, slots = _observed(record, rules)
        per_year, skipped = slots / years, slots - int(np.sum(~np.isnan(values[0])))
    table = record.like_source(values)
    return joint_likelihood.fit_over_thresholds(
        table, threshold, skipped, per_year=per_year, tail=tail, **options
    )


def _read(data: Data, tail: ColumnTails) -> tuple[Record, np.ndarray]:
    """The record with only its complete rows, and the sign (d, 1) of each column's tail."""
    record = read_record(data)
    if record.names is None or len(record.names) < 2:
        raise ValueError("data has one series: pass a frame with a column for each variable")
    signs = signs_of(Columns.of(record.source, len(record.names)).tails(tail))[:, None]
    is_complete = ~np.isnan(record.values).any(axis=0)
    if not is_complete.any():
        raise ValueError("no date has a value in every column: put the columns on the same dates")
    return record._replace(values=np.where(is_complete, record.values, np.nan)), signs


def _observed(record: Record, rules: Rules) -> tuple[float, int]:
    years, slots = time_observed(record.timeline, record.values[0], rules)
    return float(years), int(slots)


def _levels(record: Record, threshold: Data, signs: np.ndarray) -> np.ndarray:
    levels = as_numbers(by_series("threshold", threshold, record.layout), "threshold")
    if levels.shape != (len(signs),):
        raise ValueError(f"threshold has shape {levels.shape}: pass one for each column")
    if np.isnan(levels).any():
        raise ValueError("threshold has NaN: pass a number for each column")
    stored, own = record.source.iloc[:0].to_numpy().dtype, signs[:, 0]
    return own * settled_threshold(signs * record.values, own * levels, "upper", stored)


def _events(
    record: Record, levels: np.ndarray, separation: Duration | None, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row of each event, its peaks (d, events), and which rows lie within an event."""
    heights = signs * record.values
    exceeds = heights > signs * levels[:, None]
    extreme = np.flatnonzero(exceeds.any(axis=0))
    is_first = starts_cluster(record.timeline, extreme, separation)
    starts, stops = extreme[is_first], extreme[np.roll(is_first, -1)] + 1
    changes = np.bincount(starts, minlength=heights.shape[1] + 1)
    is_inside = np.cumsum(changes - np.bincount(stops, minlength=len(changes)))[:-1] > 0
    peaks = np.fmax.reduceat(np.where(is_inside, heights, np.nan), starts, axis=1)
    event, leading = np.cumsum(is_first) - 1, np.argmax(peaks > signs * levels[:, None], axis=0)
    rows = extreme[np.lexsort((-heights[leading[event], extreme], event))][is_first]
    return rows, signs * peaks, is_inside


def _with_dates(covariate: Data, record: Record) -> Data:
    if isinstance(covariate, Mapping):
        return {name: _with_dates(each, record) for name, each in covariate.items()}
    covariate = as_pandas(covariate) if has_dates(covariate) else covariate
    check_order("covariates", covariate, record)
    return covariate
