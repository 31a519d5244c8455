"""The account of time observed, against records whose true span is known."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pandas.tseries.holiday import USFederalHolidayCalendar

import jaxevt as evt
from jaxevt import dated
from tests.support.checks import close, trees_close
from tests.support.data import gpd_draws, rain
from tests.support.optional import polars, skip_without

DAYS = pd.date_range("2001-01-01", "2020-12-31")
HOURS = pd.date_range("2001-01-01", "2020-12-31 23:00", freq="h")
WEEKDAYS = DAYS[DAYS.day_of_week < 5]
TRADING = HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin(range(9, 17))]
RNG = np.random.default_rng(0)
SCHEDULES = {
    "daily": DAYS,
    "daily at noon": DAYS + pd.Timedelta("12h"),
    "about nine each day": DAYS + pd.to_timedelta(RNG.integers(500, 580, DAYS.size), "min"),
    "weekdays": WEEKDAYS,
    "weekdays and one Saturday": WEEKDAYS.union([pd.Timestamp("2010-05-08")]),
    "weekdays but holidays": WEEKDAYS.difference(USFederalHolidayCalendar().holidays()),
    "weekdays, then daily": DAYS[(DAYS.day_of_week < 5) | (DAYS.year > 2012)],
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "all but Sunday": DAYS[DAYS.day_of_week < 6],
    "three days a week": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "two days a week": DAYS[DAYS.day_of_week.isin([0, 1])],
    "ten days on, four off": DAYS[np.arange(DAYS.size) % 14 < 10],
    "three days on, two off": DAYS[np.arange(DAYS.size) % 5 < 3],
    "trading hours": TRADING,
    "trading hours in UTC": TRADING.tz_localize("America/New_York").tz_convert("UTC"),
    "7, 14 and 21 o'clock": HOURS[HOURS.hour.isin([7, 14, 21])],
    "9 and 15 o'clock": HOURS[HOURS.hour.isin([9, 15])],
    "uneven hours": HOURS[HOURS.hour.isin([0, 1, 6, 12, 18])],
    "daily, then hourly": HOURS[(HOURS.hour == 0) | (HOURS.year > 2017)],
    "hourly, then 6-hourly": HOURS[(HOURS.hour % 6 == 0) | (HOURS.year < 2011)],
    "weekly": DAYS[::7],
    "thirds of months": DAYS[DAYS.day.isin([1, 11, 21])],
    "first days of months": DAYS[DAYS.day <= 5],
    "month starts": DAYS[DAYS.day == 1],
    "month middles": DAYS[DAYS.day == 15],
    "month ends": DAYS[DAYS.is_month_end],
    "quarter ends": DAYS[DAYS.is_quarter_end],
    "years": DAYS[DAYS.is_year_start],
}


def record(index, seed=0):
    return pd.Series(gpd_draws(len(index), seed=seed), index)


def daily_rain():
    return pd.Series(rain(), pd.date_range("1914-01-01", periods=rain().size))


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_recurring_spacing_is_no_outage(schedule):
    series = record(SCHEDULES[schedule])
    close(dated.years_observed(series), 20, 2e-3)
    close(dated.block_maxima(series).value, series.groupby(series.index.year).max())
    # An outage is still seen.
    broken = series[(series.index.year < 2006) | (series.index.year > 2007)]
    close(dated.years_observed(broken), 18, 4e-3)
    assert dated.block_maxima(broken).value.count() == 18


@pytest.mark.parametrize(
    "schedule", [s for s in SCHEDULES if s.startswith(("daily", "month", "quarter", "weekdays a"))]
)
def test_complete_blocks_are_kept_and_only_those(schedule):
    series = record(SCHEDULES[schedule])
    assert dated.block_maxima(series, min_share=1).share.tolist() == [1] * 20
    if not schedule.startswith(("quarter", "weekdays")):
        assert dated.block_maxima(series, "month", min_share=1).value.count() == 240
        last = series[:"2009"].index[-1]
        assert dated.block_maxima(series.drop(last), min_share=1).value.isna().tolist() == [
            year == 2009 for year in range(2001, 2021)
        ]


@pytest.mark.parametrize("share", [0.02, 0.15, 0.5, 0.9])
def test_scattered_gaps_are_outages(share):
    series = record(DAYS).where(RNG.random(DAYS.size) > share)
    for version in (series, series.dropna()):
        close(dated.years_observed(version, absent="missing"), series.count() / 365.2425, 0.02)
    weekdays = series[WEEKDAYS]
    if 0.1 < share < 0.6:
        close(dated.years_observed(weekdays, absent="missing"), 20 * weekdays.notna().mean(), 0.03)


def test_columns_do_not_affect_each_other():
    hourly, sparse = record(HOURS[:87_648]), record(HOURS[:87_648:3], seed=1)
    table = pd.DataFrame({"hourly": hourly, "sparse": sparse})
    assert dated.block_maxima(table).value["sparse"].count() == 10
    close(
        dated.fit_gpd(table, 12).return_level(100).value[1],
        evt.fit_gpd(sparse.to_numpy(), 12, per_year=8 * 365.2425).return_level(100).value,
    )


def test_a_nearly_empty_column_stops_nothing():
    table = pd.DataFrame({"full": record(DAYS), "none": np.nan, "two": record(DAYS[[5, 370]])})
    close(dated.years_observed(table, absent="missing") * 365.2425, [DAYS.size, 0, 2])
    assert dated.block_maxima(table).value.count().tolist() == [20, 0, 0]


@pytest.mark.parametrize("listed", ["wet days", "Julys", "storms"])
def test_absent_rows_can_be_below_the_threshold(listed):
    full = daily_rain()
    full = full.where(full.index.month == 7, 0) if listed == "Julys" else full
    kept = {"wet days": full > 0, "Julys": full.index.month == 7, "storms": full > 15}[listed]
    part, level = full[kept], 15 if listed == "Julys" else 30
    if listed != "storms":
        share = f"{100 * kept.sum() / (np.ptp(np.flatnonzero(kept)) + 1):.3g}"
        with pytest.warns(evt.RecordWarning, match=f"only {share}% .*absent='below'"):
            dated.fit_gpd(part, level)
        with pytest.warns(evt.RecordWarning, match="absent='below'"):
            dated.block_maxima(part)
    expected, fit = dated.fit_gpd(full, level), dated.fit_gpd(part, level, absent="below")
    close(fit.years_observed, 48, 5e-3)
    for question in (lambda f: f.return_level(100), lambda f: f.exceedance_probability(40)):
        trees_close(question(fit), question(expected), 5e-3)
    close(dated.block_maxima(part, absent="below").value, dated.block_maxima(full).value)
    close(dated.block_minima(-part, absent="above").value, -dated.block_maxima(full).value)
    grid = evt.xarray.fit_gpd(xr.DataArray(part, dims="time"), level, absent="below", period=100)
    close(grid["return_level_se"], fit.return_level(100).se)


def test_an_outage_in_a_list_of_wet_days():
    wet = daily_rain().loc[lambda s: (s > 0) & ((s.index.year < 1920) | (s.index.year > 1923))]
    with pytest.warns(evt.RecordWarning, match="looks like an outage.*max_gap"):
        dated.years_observed(wet, absent="below")
    close(dated.years_observed(wet, absent="below", max_gap="90D"), 44, 2e-3)


def test_results_show_their_years_and_unit():
    fit = dated.fit_gpd(daily_rain(), 30)
    assert (fit.period_unit, f"{fit.years_observed:.1f}") == ("years", "48.0")
    assert "in 48 years" in repr(fit)
    assert fit.summary().endswith("Return periods count years; 48 were observed")
    for result in (fit, fit.return_level(100), fit.return_level(100).interval()):
        assert "Return periods count years" in result._repr_html_()
        assert result.to_frame().attrs == {"period_unit": "years"}
    for block in ("year", "season", "month"):
        assert evt.fit_gev(dated.block_maxima(daily_rain(), block).value).period_unit == f"{block}s"
    assert "count blocks" in repr(
        evt.fit_gev(rain()[:17_520].reshape(48, -1).max(1)).return_level(9)
    )


def test_periods_that_count_rows_of_dated_data_are_announced():
    fit = evt.fit_gpd(daily_rain(), 20)
    evt.risk.value_at_risk(fit, 0.99)
    with pytest.warns(evt.RecordWarning, match="count observations and not years.*per_year"):
        assert "count observations" in repr(fit.return_level(100))


def test_xarray_finds_dates_wherever_they_are():
    grid = xr.DataArray(daily_rain(), dims="time")
    expected = dated.fit_gpd(daily_rain(), 20).return_level(100).value
    periods = xr.DataArray(daily_rain().to_period("D"), dims="time")
    for data, dim in [(grid.swap_dims(time="obs")[::-1], "obs"), (periods, "time")]:
        fit = evt.xarray.fit_gpd(data, 20, dim=dim, period=100)
        close([fit["return_level"], fit["years_observed"]], [expected, rain().size / 365.2425])
        assert fit.period_unit == evt.xarray.return_level(fit, 10).period_unit == "years"
        close(evt.xarray.block_maxima(data, dim=dim), dated.block_maxima(daily_rain()).value)
    pooled = xr.concat([grid, 2 * grid], "member").stack(obs=["member", "time"])
    with pytest.warns(evt.RecordWarning, match="not those of one regular record"):
        assert evt.xarray.fit_gpd(pooled, 20, dim="obs").period_unit == "observations"


def test_xarray_takes_the_options_of_dated():
    series = record(pd.Timestamp("2001") + pd.to_timedelta(RNG.uniform(0, 3652, 3000), "D"))
    grid, options = xr.DataArray(series, dims="time"), {"max_gap": "20D", "separation": "2D"}
    with pytest.raises(ValueError, match="pass max_gap"):
        evt.xarray.fit_gpd(grid, 4)
    fit = evt.xarray.fit_gpd(grid, 4, period=100, **options)
    close(fit["return_level"], dated.fit_gpd(series, 4, **options).return_level(100).value)
    close(fit["years_observed"], 10, 5e-3)
    for call in (
        evt.xarray.fit_gpd,
        lambda data, *a, **k: dated.fit_gpd(data.to_series(), *a, **k),
    ):
        with pytest.raises(ValueError, match="would have no effect"):
            call(grid, 4, per_year=300, max_gap="20D")
        with pytest.raises(ValueError, match="absent='above'"):
            call(grid, 4, absent="above")


def test_a_model_calendar():
    skip_without("cftime")
    index = xr.date_range("0001-01-01", periods=7200, calendar="360_day", use_cftime=True)
    series = record(index)
    blocks = dated.block_maxima(series[:-200].sample(frac=1, random_state=0))
    close(blocks.value[:19], series.to_numpy().reshape(20, 360).max(axis=1)[:19])
    assert blocks.date.iloc[0] == series[:360].idxmax()
    assert blocks.date.isna().tolist() == [False] * 19 + [True]
    close(dated.fit_gpd(series, 6, separation="2D").years_observed, 20)


def forms_of(table):
    """The same record as users might hold it."""
    shuffled = pd.concat([table, table[:9]]).sample(frac=1, random_state=0)
    plain, long = table.rename_axis("date").reset_index(), table.unstack().dropna()
    zoned = table.tz_localize("UTC")
    yield table["own"]
    yield table["own"].dropna()
    yield table
    yield shuffled
    yield long.sample(frac=1, random_state=0)
    yield long.swaplevel()
    yield table.set_axis(table.index.as_unit("s"))
    yield table.to_period("h")
    yield table.set_axis(pd.Index(table.index.to_pydatetime(), dtype=object))
    yield zoned
    yield table.tz_localize("Etc/GMT-9")
    yield polars.from_pandas(plain)
    yield polars.from_pandas(
        table.unstack().rename_axis(["site", "date"]).rename("rain").reset_index()
    )
    yield pa.Table.from_pandas(zoned.rename_axis("date").reset_index())
    grid = xr.DataArray(table, dims=("time", "site"))
    yield grid
    yield xr.DataArray(shuffled, dims=("time", "site")).chunk(site=1, time=5000)
    yield grid.convert_calendar("standard", use_cftime=True)


def answers(data):
    """Years observed, maxima and the 50-year level of the station called "own"."""
    options = {"absent": "missing"}
    if isinstance(data, xr.DataArray):
        fit = evt.xarray.fit_gpd(data, 4, separation="3D", period=50, **options).sel(site="own")
        maxima = evt.xarray.block_maxima(data, **options).sel(site="own")
        return fit["years_observed"], maxima.dropna("year"), fit["return_level"]
    found = dated.years_observed(data, **options), dated.block_maxima(data, **options).value
    level = dated.fit_gpd(data, 4, separation="3D", **options).return_level(50).to_frame()["value"]
    if isinstance(found[1], pd.Series):
        return found[0], found[1].dropna(), level.item()
    return found[0]["own"], found[1]["own"].dropna(), level["own"]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 12))]
)
def test_an_answer_depends_on_the_series_alone(seed):
    rng = np.random.default_rng(seed)
    names = ["daily", "weekdays", "three days a week", "9 and 15 o'clock", "three days on, two off"]

    def station():
        index = SCHEDULES[rng.choice(names)]
        index = index[index.year < 2009]
        start, length = rng.integers(0, index.size), rng.integers(0, index.size // 5)
        is_out = (rng.random(index.size) < rng.choice([0, 0.01, 0.1])) | (
            abs(np.arange(index.size) - start) < length / 2
        )
        return record(index, rng.integers(99)).round(1).mask(is_out)

    table = pd.DataFrame({"own": station(), "other": station()})
    expected = answers(table["own"])
    assert 4 < expected[0] < 8.01
    assert len(expected[1]) > 3
    for data in forms_of(table):
        for found, right in zip(answers(data), expected, strict=True):
            close(found, right, 1e-7)
    # Another zone moves the ends of blocks, but neither rates nor clusters.
    moved = answers(table.tz_localize("UTC").tz_convert("Australia/Sydney"))
    close(moved[::2], expected[::2], 1e-7)


def test_a_coarser_interval_each_winter():
    index = DAYS[DAYS.month.isin(range(4, 11)) | (DAYS.day_of_week == 0)]
    close(dated.years_observed(record(index)["2001-04":"2020-10"]), 19 + 7 / 12, 2e-3)


def test_missing_hours_are_no_holidays():
    series = record(TRADING).mask(np.random.default_rng(1).random(TRADING.size) < 0.2)
    close(dated.years_observed(series, absent="missing"), 16, 0.03)
    closed = USFederalHolidayCalendar().holidays()
    close(dated.years_observed(record(TRADING[~TRADING.normalize().isin(closed)])), 20, 2e-3)


def test_readings_without_their_covariate_count_no_time():
    series = record(SCHEDULES["daily, then hourly"])
    given = {"scale": pd.Series(np.sin(np.arange(15)), range(2001, 2016))}
    for fit, data in (
        (dated.fit_gpd, series),
        (evt.xarray.fit_gpd, xr.DataArray(series, dims="time")),
    ):
        with pytest.warns(evt.RecordWarning, match="left out"):
            close(fit(data, 6, covariates=given).years_observed, 15, 1e-3)


def test_a_cycle_of_its_own_is_found_among_faults():
    index = SCHEDULES["three days on, two off"]
    is_out = (np.random.default_rng(2).random(index.size) < 0.1) | (index.year > 2016)
    close(dated.years_observed(record(index)[~is_out]), 20 * np.mean(~is_out), 0.03)


@pytest.mark.parametrize(("routine", "extra"), [("7D", "1D"), ("1D", "1h"), ("14D", "1D")])
@pytest.mark.parametrize("seed", range(3))
def test_extra_readings_in_floods_make_no_outage(routine, extra, seed):
    rng = np.random.default_rng(seed)
    due, fine = (pd.date_range("2001", "2020-12-31", freq=freq) for freq in (routine, extra))
    floods = rng.integers(0, fine.size - 10, due.size // 26)[:, None] + np.arange(10)
    series = pd.Series(1.0, due.union(fine[np.unique(floods)]))
    close(dated.years_observed(series), 20, 3e-3)
    assert dated.block_maxima(series).value.count() == 20
    close(dated.years_observed(series[series.index.year != 2010]), 19, 5e-3)


def test_thresholds_of_stacked_stations_go_by_name():
    series = pd.Series(gpd_draws(DAYS.size), DAYS)
    long = pd.concat({"z": series, "a": 2 * series}, names=["site", "date"]).rename("rain")
    for record in (long, long.sort_index(), polars.from_pandas(long.reset_index())):
        found = dated.peaks(record, {"z": 3, "a": 6}).count()
        assert found["z"] == found["a"] == np.sum(series > 3)
        for unnamed in ([3, 6], polars.Series([3, 6])):
            with pytest.raises(ValueError, match="have no order"):
                dated.peaks(record, unnamed)
        for unnamed in ({"per_year": [365, 100]}, {"fixed": {"shape": [0, 0.1]}}):
            with pytest.raises(ValueError, match="have no order"):
                dated.fit_gpd(record, 3, **unnamed)
    fit = dated.fit_gpd(long, 3, per_year={"z": 365, "a": 100}, fixed={"shape": 0})
    close(fit.per_year, [{"z": 365, "a": 100}[site] for site in fit.to_frame().index])
