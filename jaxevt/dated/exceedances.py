"""Peaks over a threshold, and their yearly rate."""

from typing import Any

import numpy as np

from jaxevt._core.inputs import as_float, upturned
from jaxevt._core.optional import require
from jaxevt.dated.records import Record, read_record
from jaxevt.dated.timeline import as_seconds
from jaxevt.univariate import fitting
from jaxevt.univariate.result import Fit


def years_observed(data: Any, *, max_gap: Any = None) -> Any:
    """The time that the readings cover, without gaps, in years; for a DataFrame, by column.

    A reading stands for the time until the next one, unless an outage follows it. `max_gap` is
    as for `block_maxima`. In a record of weekdays alone, weekends count as observed.
    """
    record = read_record(data)
    years = _years(record, max_gap)
    return require("pandas", "pandas").Series(years, data.columns) if years.ndim else float(years)


def peaks(data: Any, threshold: Any, *, separation: Any = None, tail: str = "upper") -> Any:
    """The most extreme value of each cluster of exceedances, indexed by its date.

    Args:
        data: A Series indexed by date; or a DataFrame, whose result is NaN where a column has
            no peak.
        threshold: One number, or one for each column.
        separation: Exceedances further apart than this, such as "48h", are separate events.
            Without it each is its own.
        tail: "lower" for values below the threshold.

    Example:
        >>> import pandas as pd
        >>> days = pd.Series([5, 7, 0, 0, 0, 6], pd.date_range("2001-01-01", periods=6))
        >>> evt.dated.peaks(days, 4, separation="48h").index.day.tolist()
        [2, 6]
    """
    record = read_record(data)
    is_peak = _is_peak(record, _as_threshold(record, threshold), separation, tail)
    found = record.like_source(np.where(is_peak, record.values, np.nan), record.index)
    return found[np.atleast_2d(is_peak).any(axis=0)]


def decluster(data: Any, threshold: Any, *, separation: Any = None, tail: str = "upper") -> Any:
    """The record in time order, with each exceedance that is no peak moved to the threshold.

    This is what `fit_gpd` fits, so pass it to `profile_interval` and the diagnostics. The
    arguments are those of `peaks`.
    """
    record = read_record(data)
    return _declustered(record, _as_threshold(record, threshold), separation, tail)


def fit_gpd(
    data: Any,
    threshold: Any,
    *,
    separation: Any = None,
    max_gap: Any = None,
    tail: str = "upper",
    **options: Any,
) -> Fit:
    """Fits the GPD to `peaks`, with return periods in years of `years_observed`.

    Other options go to `jaxevt.fit_gpd`. Covariates that are pandas objects are matched by date.
    """
    record = read_record(data)
    threshold, years = _as_threshold(record, threshold), _years(record, max_gap)
    readings = np.sum(~np.isnan(record.values), axis=-1)
    per_year = np.where(readings > 0, readings, 1) / np.where(years > 0, years, 1)
    if isinstance(options.get("covariates"), dict):
        options["covariates"] = {
            name: _by_date(record, values) for name, values in options["covariates"].items()
        }
    series = _declustered(record, threshold, separation, tail)
    return fitting.fit_gpd(series, threshold, per_year=per_year, tail=tail, **options)


def _by_date(record: Record, covariate: Any) -> Any:
    pd = require("pandas", "pandas")
    if isinstance(covariate, (pd.Series, pd.DataFrame)):
        own = read_record(covariate)
        return own.like_source(own.values, own.index).reindex(record.index)
    if not record.source.index.is_monotonic_increasing or record.source.index.has_duplicates:
        raise ValueError("the dates are out of order or repeated: pass covariates with their dates")
    return covariate


def _years(record: Record, max_gap: Any) -> np.ndarray:
    return (
        ~np.isnan(record.values) @ record.timeline.covered(max_gap) / record.timeline.year_seconds
    )


def _as_threshold(record: Record, threshold: Any) -> np.ndarray:
    if record.values.ndim == 2 and hasattr(threshold, "reindex"):
        threshold = threshold.reindex(record.source.columns)
    levels = np.asarray(as_float(threshold, "threshold"), record.values.dtype)
    if levels.shape not in ((), record.values.shape[:-1]):
        raise ValueError(f"threshold has shape {levels.shape}: pass one, or one for each column")
    return levels


def _is_peak(record: Record, threshold: np.ndarray, separation: Any, tail: str) -> np.ndarray:
    longest = 0 if separation is None else as_seconds("separation", separation)
    heights = upturned(tail, record.values)
    exceeds = heights > upturned(tail, threshold)[..., None]
    is_peak = np.zeros(heights.shape, bool)
    for height, over, marks in zip(*np.atleast_2d(heights, exceeds, is_peak), strict=True):
        rows = np.flatnonzero(over)
        starts = np.diff(record.timeline.seconds[rows], prepend=-np.inf) > longest
        marks[rows[np.lexsort((-height[rows], np.cumsum(starts)))][starts]] = True
    return is_peak


def _declustered(record: Record, threshold: np.ndarray, separation: Any, tail: str) -> Any:
    level = threshold[..., None]
    lowered = (upturned(tail, record.values - level) > 0) & ~_is_peak(
        record, threshold, separation, tail
    )
    return record.like_source(np.where(lowered, level, record.values), record.index)
