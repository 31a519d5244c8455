import numpy as np
import pandas as pd
import pytest

import jaxevt as evt
from jaxevt import dated
from tests.support.checks import close
from tests.support.data import rain


def daily_rain():
    return pd.Series(rain().copy(), pd.date_range("1914-01-01", periods=rain().size), name="rain")


def hourly(start="2000-01-01", years=3, **options):
    index = pd.date_range(start, periods=years * 8784, freq="h", **options)
    return pd.Series(np.random.default_rng(0).normal(size=index.size), index)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("zone", [None, "Australia/Sydney"])
def test_years_follow_the_local_clock_in_any_order(unit, zone):
    series = hourly(unit=unit, tz=zone)
    series["2001-01-01 03:00"] = 9
    blocks = dated.block_maxima(pd.concat([series, series[:50]]).sample(frac=1, random_state=0))
    close(blocks.value[:3], series.groupby(series.index.year).max()[:3])
    assert blocks.date["2001-01"] == pd.Timestamp("2001-01-01 03:00", tz=zone)
    assert np.isnan(blocks.value["2003-01"])
    assert blocks.date.isna().tolist() == [False, False, False, True]
    close(dated.years_observed(series), 3 * 366 / 365.2425)


@pytest.mark.parametrize(
    ("options", "rule"),
    [({"start_month": 10}, "YS-OCT"), ({"block": "season"}, "QS-DEC"), ({"block": "month"}, "MS")],
)
def test_other_blocks_match_pandas(options, rule):
    frame = pd.DataFrame({"a": daily_rain(), "b": -daily_rain()})
    expected = frame.resample(rule).min()
    blocks = dated.block_minima(frame, min_share=0, **options)
    close(blocks.value, expected)
    assert blocks.value.index.equals(expected.index.to_period("M"))
    assert blocks.date["b"].tolist() == frame["b"].groupby(pd.Grouper(freq=rule)).idxmin().tolist()


def test_chosen_months_and_dates_before_pandas_nanoseconds():
    series = daily_rain().set_axis(pd.date_range("1500-01-01", periods=rain().size, unit="s"))
    summer = series[series.index.month.isin([6, 7, 8])]
    close(
        dated.block_maxima(summer, months=[6, 7, 8]).value, summer.groupby(summer.index.year).max()
    )


def test_gaps_count_the_same_as_nan_or_as_absent_rows():
    series = daily_rain()
    series["1920":"1929"] = series.iloc[100:4000:3] = np.nan
    for version in (series, series.dropna(), series.astype("Float64")):
        close(dated.years_observed(version), series.count() / 365.2425)
        close(dated.fit_gpd(version, 30).per_year, 365.2425)
        assert dated.block_maxima(version).value.isna().sum() == 16


def test_changing_steps_weekdays_months_and_irregular_dates():
    mixed = pd.concat([hourly(years=2)[:"2000"].iloc[::24], hourly("2001-01-01", 1)])
    close(dated.years_observed(mixed), 2, 0.03)
    close(dated.years_observed(pd.Series(1.0, pd.bdate_range("2001", "2011"))), 10, 1e-3)
    close(
        dated.years_observed(pd.Series(1.0, pd.period_range("2001-01", "2010-12", freq="M"))),
        10,
        1e-3,
    )
    days = np.random.default_rng(0).uniform(0, 3652, 3000)
    irregular = pd.Series(1.0, pd.Timestamp("2001") + pd.to_timedelta(days, "D"))
    with pytest.raises(ValueError, match="max_gap"):
        dated.years_observed(irregular)
    close(dated.years_observed(irregular, max_gap="20D"), 10, 5e-3)


@pytest.mark.slow
def test_the_same_peaks_and_levels_as_pyextremes():
    series, periods = daily_rain(), [10, 100]
    theirs = pytest.importorskip("pyextremes").EVA(series)
    theirs.get_extremes("POT", threshold=30, r="48h")
    ours = dated.peaks(series, 30, separation="48h")
    assert ours.index.tolist() == theirs.extremes.index.tolist()
    theirs.fit_model(distribution="genpareto")
    fit = dated.fit_gpd(series, 30, separation="48h")
    close(fit.return_level(periods).value, theirs.get_return_value(periods)[0], 2e-4)
    lower, upper = evt.profile_interval(fit, dated.decluster(series, 30, separation="48h"), "shape")
    assert lower < fit.params.shape < upper

    theirs.get_extremes("BM")
    theirs.fit_model(distribution="genextreme")
    close(
        evt.fit_gev(theirs.extremes).return_level(periods).value,
        theirs.get_return_value(periods)[0],
        2e-4,
    )


def test_thresholds_are_matched_by_column_name():
    frame = pd.DataFrame({"a": daily_rain(), "b": 2 * daily_rain()})
    found = dated.peaks(-frame, pd.Series({"b": -60, "a": -30}), separation="3D", tail="lower")
    close(found["b"], 2 * found["a"])
    close(-found["a"], rain()[np.asarray(evt.decluster(rain(), 30, run=3).is_peak)])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda s: dated.block_maxima(pd.concat([s, s[:1] + 1])), ValueError, "conflicting.*1914"),
        (lambda s: dated.block_maxima(s.set_axis(s.index.astype(str))), TypeError, "to_datetime"),
        (lambda s: dated.block_maxima(s.astype(str).to_frame()), TypeError, "column 'rain'"),
        (lambda s: dated.block_maxima(s, start_month=13), ValueError, "start_month"),
        (lambda s: dated.peaks(s, 30, separation=48), ValueError, "'48h'"),
        (lambda s: evt.decluster(s[::-1], 30), ValueError, "out of order"),
        (lambda s: evt.decluster(s[::-1].to_xarray(), 30), ValueError, "out of order"),
        (lambda s: evt.block_maxima(s, "year"), TypeError, "jaxevt.dated"),
    ],
)
def test_mistakes(call, error, words):
    with pytest.raises(error, match=words):
        call(daily_rain())


@pytest.mark.parametrize("fill", [-9999, 9.96921e36])
def test_fill_values_earn_a_warning(fill):
    series = daily_rain().replace(0.0, fill).astype(np.float32)
    for call in (dated.block_maxima, lambda x: evt.block_maxima(x, 365)):
        with pytest.warns(evt.FillValueWarning, match="fill value"):
            call(series)
