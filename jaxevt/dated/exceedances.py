"""Peaks over a threshold, and their yearly rate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxevt._core.inputs.arrays import as_numbers
from jaxevt._core.inputs.calendars import shown
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.columns import Pandas
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.inputs.matching import (
    Layout,
    by_observation,
    by_series,
    covariate_names,
    like_data,
    read_layout,
)
from jaxevt._core.inputs.varying import Varying, as_levels
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data, Real, replaced
from jaxevt._core.results.tabular import with_notes
from jaxevt.dated.coverage import read_rules, time_observed
from jaxevt.dated.extraction import (
    check_clusters,
    check_options,
    declustered,
    find_peaks,
    fit_in_years,
    settled_threshold,
    settled_varying,
    stand_ins,
)
from jaxevt.dated.records import Record, as_pandas, check_order, has_dates, read_record
from jaxevt.dated.timeline import Duration
from jaxevt.univariate.estimation import fits as fitting
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.parameters import as_mapping

if TYPE_CHECKING:
    import pandas as pd


def years_observed(
    data: Data, *, max_gap: Duration | None = None, absent: str | None = None
) -> "float | pd.Series":
    """How many years do the readings of a record cover, once its outages are taken out?

    A count of events over this time is their yearly rate. A reading stands for the time until the
    next one, unless an outage follows it. A break that recurs, such as a night or a weekend, is no
    outage. Each column is judged by its own readings, and a NaN is the same as an absent row.

    Args:
        data: A Series or DataFrame indexed by date, or any other record that `block_maxima` takes.
        max_gap: The longest interval between readings that counts as observed, such as "3D".
            Only irregular dates need it.
        absent: What happened between the readings. "below" says that it was nothing extreme, as in
            a list of wet days, so that all that time was observed; for a lower tail, "above".
            "missing" says that the gaps are outages. The default takes them so, but warns if they
            are over a fifth of the time.

    Returns:
        The years as a float or, for several series, as a pandas Series by column.

    Example:
        >>> import pandas as pd
        >>> weekdays = pd.Series(1.0, pd.bdate_range("2001-01-01", "2020-12-31"))
        >>> print(f"{evt.dated.years_observed(weekdays):.1f}")
        20.0
    """
    record = read_record(data)
    years, _ = time_observed(
        record.timeline, record.values, read_rules(max_gap, absent), record.names
    )
    return require("pandas", "pandas").Series(years, record.names) if years.ndim else float(years)


def peaks(
    data: Data,
    threshold: Data | Varying,
    *,
    separation: Duration | None = None,
    tail: str = "upper",
) -> "pd.Series | pd.DataFrame":
    """Finds the most extreme value of each cluster of exceedances of a threshold.

    One storm often passes a threshold several times. Its peak stands for it, so that the values
    that remain are nearly independent. A cluster ends when the next exceedance is more than
    `separation` away.

    Args:
        data: A Series or DataFrame indexed by date, or any other record that `block_maxima` takes.
        threshold: One number, one for each column, or a `Varying` one. The peak is then the value
            that lies farthest beyond its own threshold.
        separation: Exceedances further apart than this, such as "48h", are separate events.
            Without it each is its own.
        tail: "lower" for values below the threshold.

    Returns:
        A Series of the peaks, indexed by their dates. For several series it is a DataFrame, with
        NaN where a column has no peak.

    Example:
        >>> import pandas as pd
        >>> days = pd.Series([5, 7, 0, 0, 0, 6], pd.date_range("2001-01-01", periods=6))
        >>> evt.dated.peaks(days, 4, separation="48h").index.day.tolist()
        [2, 6]

    References:
        Davison and Smith (1990), *Models for exceedances over high thresholds*.
    """
    record = read_record(data)
    level = _as_threshold(record, threshold, tail)
    is_peak = find_peaks(record.values, record.timeline, level, separation, tail)
    found = record.like_source(np.where(is_peak, record.values, np.nan))
    return found[np.atleast_2d(is_peak).any(axis=0)]


def decluster(
    data: Data,
    threshold: Data | Varying,
    *,
    separation: Duration | None = None,
    tail: str = "upper",
) -> "pd.Series | pd.DataFrame | Censored":
    """Moves each exceedance that is not the peak of its cluster back to the threshold.

    Only the `peaks` then pass the threshold, and the record keeps its length. This is what
    `jaxevt.dated.fit_gpd` fits, and so what `Fit.with_data` takes.

    Args:
        data: A Series or DataFrame indexed by date, or any other record that `block_maxima` takes.
            It may be `Censored`.
        threshold: One number, one for each column, or a `Varying` one.
        separation, tail: As for `peaks`.

    Returns:
        The record in time order, as a Series or DataFrame, or `Censored` ones if it was.

    Example:
        >>> import pandas as pd
        >>> days = pd.Series([5, 7, 0, 0, 0, 6], pd.date_range("2001-01-01", periods=6))
        >>> evt.dated.decluster(days, 4, separation="48h").tolist()
        [4.0, 7.0, 0.0, 0.0, 0.0, 6.0]

    References:
        Davison and Smith (1990), *Models for exceedances over high thresholds*.
    """
    record, x = _read(data)
    level = _as_threshold(record, threshold, tail)
    return _like(record, declustered(x, record.timeline, level, separation, tail))


def _read(data: Data | Censored) -> tuple[Record, np.ndarray | Censored]:
    """A record, and its series, which are `Censored` if it is."""
    if not isinstance(data, Censored):
        record = read_record(data)
        return record, record.values
    lower, upper = read_record(data.lower), read_record(data.upper)
    x = Censored(lower.values, upper.values)
    return lower._replace(values=stand_ins(x)), x


def _like(record: Record, x: np.ndarray | Censored) -> Pandas | Censored:
    return x._map(record.like_source) if isinstance(x, Censored) else record.like_source(x)


def fit_gpd(
    data: Data | Censored,
    threshold: Data | Varying | None = None,
    *,
    separation: Duration | None = None,
    max_gap: Duration | None = None,
    absent: str | None = None,
    per_year: Data | None = None,
    tail: str = "upper",
    **options: Any,
) -> Fit:
    r"""Fits the tail of a dated record over a threshold, with return periods in years.

    It fits the `GPD` to the `peaks`, so that a storm counts once, and takes their yearly rate
    :math:`\lambda` to be their number over the `years_observed`. With the threshold :math:`u`, and
    the fitted scale :math:`\sigma` and shape :math:`\xi`, the level that a peak passes once in
    :math:`T` years is

    .. math:: u + \frac{\sigma}{\xi} \left[ (\lambda T)^\xi - 1 \right]

    Args:
        data: A Series or DataFrame indexed by date, or any other record that `block_maxima` takes.
            It may be `Censored`.
        threshold: Where the tail starts: one number, one for each column, or a `Varying` one.
        separation, tail: As for `peaks`.
        max_gap, absent: What the gaps in a series mean, as for `years_observed`.
        per_year: The number of readings a year. By default it is worked out from the dates.
        **options: For `jaxevt.fit_gpd`, such as `k` in place of a threshold. Covariates and
            clusters that are labelled by date, month or year are matched to the readings.

    Returns:
        A `Fit` whose return periods count years. The columns of a DataFrame are its batch.

    Example:
        >>> import pandas as pd
        >>> dates = pd.date_range("2001-01-01", "2020-12-31")
        >>> rain = pd.Series(np.asarray(evt.GPD(scale=5).sample(0, dates.size)), dates)
        >>> fit = evt.dated.fit_gpd(rain, 20, separation="48h")
        >>> print(f"{fit.years_observed:.1f} {fit.period_unit}")
        20.0 years

    References:
        Davison and Smith (1990), *Models for exceedances over high thresholds*.
    """
    (record, x), rules = _read(data), read_rules(max_gap, absent, tail)
    check_options(threshold, separation, per_year, rules)
    _check_named("per_year", per_year, record)
    for name, value in as_mapping("fixed", options.get("fixed"), '{"shape": 0}').items():
        _check_named(f"fixed[{name!r}]", value, record)
    _check_named("resolution", options.get("resolution"), record)
    level = None
    if threshold is not None:
        level = _as_threshold(record, threshold, tail)
        x = declustered(x, record.timeline, level, separation, tail)
    series = _like(record, x)
    as_given = Varying(level.values.T) if isinstance(level, Varying) else level
    given = as_mapping("covariates", options.pop("covariates", None), '{"scale": index}')
    given = {name: as_pandas(each) if has_dates(each) else each for name, each in given.items()}
    design = {
        name: _by_reading(f"covariates[{name!r}]", each, record, series)
        for name, each in given.items()
    } or None

    check_clusters(options.get("clusters"), rules, record)

    def fit(per_year: Data | None) -> Fit:
        found = fitting.fit_gpd(
            series, as_given, per_year=per_year, tail=tail, covariates=design, **options
        )
        with_notes(found, covariates={name: covariate_names(v) for name, v in given.items()})
        run = found.model.run or (None if separation is None else 0)
        return replaced(found, model=found.model._replace(run=run))

    if per_year is not None:
        return fit(per_year)
    return fit_in_years(fit, record.values, design, record.timeline, rules, record.names, level)


def _by_reading(name: str, covariate: Data, record: Record, series: Pandas | Censored) -> Data:
    check_order(name, covariate, record)
    match = like_data if name == "threshold" and input_axes(covariate) else by_observation
    return match(name, covariate, cast(Layout, read_layout(series)))


def _check_named(name: str, value: Data | None, record: Record) -> None:
    """A plain list cannot tell which of its values is for which of the stacked stations."""
    if not record.was_long or record.names is None or isinstance(value, Mapping):
        return
    if not input_axes(value) and np.shape(cast(Real, value))[-1:] > (1,):
        raise ValueError(
            "the stations of a record with a row for each station and date have no order: pass "
            f"{name} as a dict or pandas Series with the labels {shown(record.names)}"
        )


def _as_threshold(record: Record, threshold: Data | Varying, tail: str) -> np.ndarray | Varying:
    if isinstance(threshold, Varying):
        series, given = record.like_source(record.values), threshold.values
        given = _by_reading(
            "threshold", as_pandas(given) if has_dates(given) else given, record, series
        )
        levels = as_levels(Varying(given), series, None, record.values.shape)
        return settled_varying(record.values, np.asarray(levels), tail)
    levels = as_numbers(by_series("threshold", threshold, record.layout), "threshold")
    if levels.shape not in ((), record.values.shape[:-1]):
        raise ValueError(f"threshold has shape {levels.shape}: pass one, or one for each column")
    _check_named("threshold", threshold, record)
    return settled_threshold(record.values, levels, tail, record.source.iloc[:0].to_numpy().dtype)
