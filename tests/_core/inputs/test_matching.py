"""Labelled arguments are matched by their labels. The right answers come from plain arrays."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import jaxevt as evt
from jaxevt._core.inputs.matching import by_observation, read_layout
from tests.support.checks import close, trees_close
from tests.support.data import gev_draws, gpd_draws
from tests.support.optional import polars, skip_without

pytestmark = pytest.mark.slow
YEARS = np.arange(1961, 2021)
RNG = np.random.default_rng(0)
WARMING = pd.Series(RNG.normal(size=80), np.arange(1951, 2031), name="gmst")
MAXIMA = pd.Series(gev_draws(60) + 7 * WARMING[YEARS].to_numpy(), YEARS)
FRAME = pd.DataFrame({"a": MAXIMA, "b": 2 * MAXIMA + gev_draws(60, seed=1)})
DAYS = pd.date_range("2001-01-01", "2004-12-31")
DAILY = pd.Series(gpd_draws(DAYS.size), DAYS)


def slope(x, covariate):
    return evt.fit_gev(x, covariates={"loc": covariate}).slopes["loc"].value


def years_as(kind, years):
    starts = pd.to_datetime(years.astype(str))
    return {
        "int": lambda: pd.Index(years),
        "float": lambda: pd.Index(years * 1.0),
        "text": lambda: pd.Index(years.astype(str), name="year"),
        "period": lambda: starts.to_period("Y"),
        "block": lambda: starts.to_period("M").rename("year"),
        "start": lambda: starts,
        "end": lambda: starts + pd.offsets.YearEnd(),
        "middle": lambda: starts + pd.Timedelta("182D12h"),
        "zoned": lambda: starts.tz_localize("Australia/Sydney"),
        "date": lambda: pd.Index(starts.date),
        "cftime": lambda: xr.date_range(
            str(years[0]), periods=years.size, freq="YS", calendar="360_day", use_cftime=True
        ),
    }[kind]()


KINDS = ["int", "float", "text", "period", "block", "start", "end", "middle", "zoned", "date"]
KINDS += ["cftime"]


@pytest.mark.parametrize("of_data", KINDS)
def test_a_year_is_the_same_in_any_form(of_data):
    skip_without("cftime")
    layout = read_layout(MAXIMA.set_axis(years_as(of_data, YEARS)).sample(frac=1, random_state=0))
    expected = WARMING[MAXIMA.sample(frac=1, random_state=0).index]
    for kind in KINDS:
        covariate = WARMING.set_axis(years_as(kind, WARMING.index.to_numpy()))[::-1]
        close(by_observation(kind, covariate, layout), expected)


def test_a_covariate_for_other_years_is_matched_and_the_rest_reported():
    with pytest.warns(evt.RecordWarning, match=r"10 of 60 .*left out.*2011, .*2020"):
        found = slope(MAXIMA, WARMING.loc[:2010])
    close(found, slope(MAXIMA.loc[:2010].to_numpy(), WARMING.loc[1961:2010].to_numpy()), 1e-7)
    with pytest.raises(ValueError, match=r"labelled \[1951, .*1960\], and lacks \[1961, "):
        slope(MAXIMA, WARMING.loc[:1960])


def test_block_maxima_meet_a_yearly_covariate():
    days = pd.date_range("1961", "2020-12-31")
    blocks = evt.dated.block_maxima(pd.Series(MAXIMA[days.year].to_numpy(), days)).value
    expected = slope(MAXIMA.to_numpy(), WARMING[YEARS].to_numpy())
    close(slope(blocks, WARMING), expected)
    close(expected, 7, 0.1)
    monthly = pd.Series(WARMING[days.year].to_numpy(), days).resample("MS").mean()
    with pytest.warns(evt.RecordWarning, match="several values in each period"):
        close(slope(blocks, monthly), expected)
    with pytest.raises(ValueError, match="more finely than the data"):
        slope(blocks, monthly.shift(14, "D"))


@pytest.mark.parametrize(
    ("rule", "period"),
    [
        *[(rule, "M") for rule in ("MS", "ME", "BME", "BMS")],
        *[("QS", "Q"), ("QE", "Q"), ("QS-DEC", "Q-NOV")],
        *[("YS", "Y"), ("YE", "Y"), ("YS-OCT", "Y-SEP"), ("YE-SEP", "Y-SEP")],
    ],
)
def test_each_day_takes_the_value_of_its_period(rule, period):
    stamps = pd.date_range("1999-01-01", "2006-12-31", freq=rule)
    covariate = pd.Series(RNG.normal(size=stamps.size), stamps)
    by_period = covariate.to_period(period)
    for index in (DAYS, DAYS + pd.Timedelta("9h"), DAYS.to_period("D"), DAYS.tz_localize("CET")):
        for given in (covariate, by_period):
            found = by_observation("it", given, read_layout(DAILY.set_axis(index)))
            close(found, by_period[DAYS.to_period(period)])


def test_a_monthly_covariate_keeps_every_exceedance():
    monthly = pd.Series(RNG.normal(size=48), pd.date_range("2001", periods=48, freq="MS"))
    plain = {"scale": monthly.reindex(DAYS, method="ffill").to_numpy()}
    expected = evt.fit_gpd(DAILY.to_numpy(), 3, covariates=plain)
    assert expected.n == (DAILY > 3).sum()
    shuffled = DAILY.sample(frac=1, random_state=0)
    for fit in (evt.fit_gpd, evt.dated.fit_gpd):
        trees_close(fit(shuffled, 3, covariates={"scale": monthly}).slopes, expected.slopes, 1e-7)
    grid = xr.DataArray(shuffled, dims="time")
    for given in (monthly, xr.DataArray(monthly, dims="time"), xr.DataArray(monthly, dims="month")):
        found = evt.xarray.fit_gpd(grid, 3, covariates={"scale": given})
        close(found["scale_slopes"], expected.slopes["scale"].value, 1e-7)


def test_hours_are_matched_as_instants():
    hours = pd.date_range("2001-10-27", periods=72, freq="h", tz="UTC")
    covariate = pd.Series(np.arange(72.0), hours)
    layout = read_layout(covariate.tz_convert("Europe/London"))
    close(by_observation("it", covariate.tz_convert("Asia/Tokyo")[::-1], layout), covariate)
    close(by_observation("it", covariate.resample("D").min(), layout), covariate // 24 * 24)
    with pytest.raises(ValueError, match="time zone"):
        by_observation("it", covariate.tz_localize(None), layout)


@pytest.mark.parametrize(
    ("covariate", "words"),
    [
        (pd.Series(1.0, pd.date_range("2000-07-01", periods=6, freq="YS-JUL")), "not clear which"),
        (pd.Series([1.0, 2.0], [2001, 2001]), r"different values under one label: \[2001\]"),
        (pd.Series([1.0, 2.0], ["a", "b"]), r"labelled \['a', 'b'\], and lacks \[2001-01-01"),
        (pd.Series(np.ones(9)), "give them the same labels"),
    ],
)
def test_labels_that_cannot_be_reconciled(covariate, words):
    with pytest.raises(ValueError, match=words):
        evt.fit_gpd(DAILY, 3, covariates={"scale": covariate})


def test_pairing_by_position_is_announced():
    plain = WARMING[YEARS].to_numpy()
    for x, covariate in [(MAXIMA, pd.Series(plain)), (pd.Series(MAXIMA.values), WARMING[YEARS])]:
        with pytest.warns(evt.RecordWarning, match="paired by position"):
            close(slope(x, covariate), slope(MAXIMA, plain))


def test_gaps_in_a_covariate_are_reported_only_where_they_cost():
    gappy = np.where(YEARS < 1964, np.nan, WARMING[YEARS])
    with pytest.warns(evt.RecordWarning, match=r"3 of 60 .*\[0, 1, 2\]"):
        found = slope(MAXIMA.to_numpy(), gappy)
    close(slope(MAXIMA.where(YEARS >= 1964), WARMING.loc[1964:]), found)


def test_each_column_may_have_its_own_covariate():
    own = pd.DataFrame({"b": -WARMING, "a": WARMING})
    expected = [slope(FRAME[name], own[name]) for name in FRAME]
    for given in (own.unstack(), own.stack(), xr.DataArray(own.T, dims=("site", "year"))):
        close(slope(FRAME, given), expected, 1e-7)
    grid = xr.DataArray(FRAME, dims=("year", "site"))
    given = {"loc": xr.DataArray(own, dims=("year", "site"))}
    close(evt.fit_gev(grid, axis=0, covariates=given).slopes["loc"].value, expected, 1e-7)
    close(evt.xarray.fit_gev(grid, dim="year", covariates=given)["loc_slopes"], expected, 1e-7)
    with pytest.warns(evt.RecordWarning, match="has the columns of the data"):
        slope(FRAME, own.assign(b=np.arange(80)))


@pytest.mark.parametrize(
    "call",
    [
        lambda u: evt.fit_gpd(DAILY, u),
        lambda u: evt.fit_gpd(DAILY.reset_index(drop=True), u.reset_index(drop=True)),
        lambda u: evt.fit_gpd(DAILY.to_frame(), u.to_frame()),
        lambda u: evt.fit_gpd(DAILY, u.groupby(DAYS.year).mean()),
        lambda u: evt.fit_gpd(DAILY, 3, fixed={"scale": u}),
        lambda u: evt.fit_point_process(DAILY, 3, per_year=u),
        lambda u: evt.extremal_index(DAILY, u.resample("MS").mean()),
        lambda u: evt.dated.peaks(DAILY, u),
        lambda u: evt.xarray.fit_gpd(xr.DataArray(DAILY, dims="time"), u),
        lambda u: evt.fit_gpd(xr.DataArray(DAILY, dims="time"), xr.DataArray(u, dims="time")),
    ],
)
def test_a_value_for_each_day_is_refused(call):
    with pytest.raises(ValueError, match="varies along the observations"):
        call(pd.Series(3 + np.sin(DAYS.day_of_year / 58), DAYS))


def test_lists_of_thresholds_still_pass():
    for levels in (DAILY.quantile([0.8, 0.9]), DAILY.nlargest(30)[10:]):
        close(
            evt.mean_residual_life(DAILY, levels).value,
            [(DAILY[u < DAILY] - u).mean() for u in levels],
        )
    with pytest.warns(evt.RecordWarning, match="gives one result for each"):
        evt.decluster(MAXIMA.to_numpy(), 10 + np.sin(YEARS))


def test_values_for_each_series_follow_their_names():
    levels, shapes, rates = {"b": 20.0, "a": 9.0}, {"b": 0.1, "a": 0.0}, {"b": 3.0, "a": 2.0}
    expected = evt.fit_gpd(FRAME.T.to_numpy(), [9, 20], fixed={"shape": [0, 0.1]}, per_year=[2, 3])
    grid = xr.DataArray(FRAME, dims=("year", "site"))
    for form in (dict, pd.Series, lambda v: xr.DataArray(pd.Series(v), dims="site")):
        options = {"fixed": {"shape": form(shapes)}, "per_year": form(rates)}
        for data in (FRAME, grid, polars.from_pandas(FRAME)):
            trees_close(evt.fit_gpd(data, form(levels), axis=0, **options), expected)
        found = evt.xarray.fit_gpd(grid, form(levels), dim="year", period=50, **options)
        close(found["return_level"], expected.return_level(50).value)
    table = evt.fit_gpd(
        FRAME, FRAME.quantile([0.2, 0.4])[["b", "a"]], fixed={"shape": 0}
    ).to_frame()
    close(table.loc[(1, "b"), "threshold"], FRAME["b"].quantile(0.4))


def test_cells_are_matched_by_dimension_and_coordinate():
    coords = {"lat": [0.1, 0.2], "lon": [5, 6]}
    grid = xr.DataArray(gpd_draws((2, 2, 100)), coords, ("lat", "lon", "time"))
    levels = grid.quantile(0.5, "time")
    turned = levels.T[:, ::-1].assign_coords(lat=np.float32([0.2, 0.1]))
    close(evt.fit_gpd(grid, turned).threshold, levels)
    close(evt.xarray.fit_gpd(grid, turned)["loc"], levels)
    with pytest.raises(ValueError, match=r"lacks \[6\]"):
        evt.xarray.fit_gpd(grid, levels[:, :1])


def test_at_and_repeated_covariates_follow_their_names():
    design = pd.DataFrame({"gmst": WARMING, "year": WARMING.index})
    fit = evt.fit_gev(MAXIMA, covariates={"loc": design})
    expected = fit.return_level(50, at={"loc": [1.5, 2020]}).value
    point, grid = {"year": 2020, "gmst": 1.5}, xr.DataArray(MAXIMA, dims="year")
    for at in (point, pd.Series(point), pd.DataFrame([point])):
        close(fit.return_level(50, at={"loc": at}).value, expected)
        options = {"covariates": {"loc": design}, "at": {"loc": at}, "period": 50}
        close(evt.xarray.fit_gev(grid, dim="year", **options)["return_level"], expected, 1e-7)
    with pytest.raises(ValueError, match=r"lacks \['gmst'\]"):
        fit.at({"loc": pd.Series({"year": 2020, "soi": 0})})
    trees_close(
        evt.diagnostics(fit, MAXIMA, covariates={"loc": design[["year", "gmst"]]}),
        evt.diagnostics(fit, MAXIMA, covariates={"loc": design}),
    )


def test_at_may_differ_between_cells():
    grid, at = xr.DataArray(FRAME, dims=("year", "site")), pd.Series({"b": 2.0, "a": -1.0})
    options = {"covariates": {"loc": WARMING}, "at": {"loc": at}}
    both = evt.fit_gev(FRAME, covariates={"loc": WARMING}).at({"loc": [-1, 2]}).params.loc
    close(evt.xarray.fit_gev(grid, dim="year", **options)["loc"], np.diagonal(both), 1e-7)


def test_data_and_fits_that_come_again_follow_their_names():
    fit, turned = evt.fit_gev(FRAME), FRAME[["b", "a"]]
    trees_close(evt.diagnostics(fit, turned), evt.diagnostics(fit, FRAME))
    gumbel = evt.fit_gev(FRAME, fixed={"shape": 0})
    trees_close(
        evt.likelihood_ratio_test(gumbel, evt.fit_gev(turned)),
        evt.likelihood_ratio_test(gumbel, fit),
    )
    with pytest.warns(evt.RecordWarning, match="paired by position"):
        evt.diagnostics(fit, FRAME.set_axis(["c", "d"], axis=1))


def test_a_second_series_and_block_labels_follow_the_rows():
    later = DAILY.shift(1, "D")
    with pytest.warns(evt.RecordWarning, match=r"1 of 1,461 .*\[2001-01-01\]"):
        assert evt.extremogram(DAILY, 1, 20, y=later[::-1], replicates=39).value == 1
    labels = pd.Series(DAYS.year, DAYS)[::-1]
    close(evt.block_maxima(DAILY, labels=labels), DAILY.groupby(DAYS.year).max())


@pytest.mark.parametrize(
    "library",
    [lambda frame: polars.from_pandas(frame), pa.Table.from_pandas],
    ids=["polars", "arrow"],
)
def test_other_tables_are_read_by_column(library):
    frame = pd.DataFrame(gev_draws((40, 60)), columns=[f"s{i}" for i in range(60)])
    frame.iloc[3, 5] = np.nan
    found = evt.fit_gev(library(frame)).to_frame()
    pd.testing.assert_frame_equal(found, evt.fit_gev(frame).to_frame(), check_index_type=False)
    close(evt.ranks(library(frame)), frame.rank(), gaps=True)
    pair = frame[["s1", "s5"]]
    close(evt.kendall_tau(library(pair)).value, pair.corr("kendall").iloc[0, 1])
    assert "loc slope s1" in repr(
        evt.fit_gev(frame["s0"], covariates={"loc": library(frame[["s1"]])})
    )
    with pytest.raises(TypeError, match="column 'name'"):
        evt.fit_gev(library(frame.assign(name="x")))


def test_polars_thresholds_and_lazy_frames():
    frame = polars.from_pandas(FRAME)
    close(
        evt.mean_residual_life(frame, frame.median()["b", "a"]).value,
        (FRAME - FRAME.median())[FRAME.median() < FRAME].mean(),
    )
    with pytest.raises(TypeError, match="lazy"):
        evt.fit_gev(frame.lazy())


def test_water_years_take_what_lies_in_them():
    days = pd.date_range("1960-10", "2020-09-30", name="time")
    daily = pd.Series(MAXIMA[days.year + (days.month > 9)].to_numpy(), days)
    expected = slope(MAXIMA, WARMING)
    blocks = evt.dated.block_maxima(daily, start_month=10).value
    grid = evt.xarray.block_maxima(daily.to_xarray(), start_month=10)
    januaries = years_as("start", WARMING.index.to_numpy())
    for index in (
        januaries + pd.offsets.MonthEnd(9),
        januaries.to_period("Y-SEP"),
        januaries.to_period("M"),
        januaries + pd.Timedelta("14D"),
    ):
        given = WARMING.set_axis(index)
        close([slope(blocks, given), slope(grid, given)], [expected] * 2)
        found = evt.xarray.fit_gev(grid, dim="year", covariates={"loc": given})
        close(found["loc_slopes"], expected)


def test_other_forms_of_labels():
    def matched(covariate, data):
        return by_observation("it", covariate, read_layout(data))

    zoned = WARMING.set_axis(years_as("zoned", WARMING.index.to_numpy()))
    close(matched(zoned.tz_convert("UTC"), zoned[5:]), zoned[5:])
    close(matched(WARMING.set_axis(WARMING.index + 0.5), MAXIMA), WARMING[YEARS])
    grouped, monthly = DAILY.groupby([DAYS.year, DAYS.month]).mean(), DAILY.resample("MS").mean()
    close(matched(monthly[::-1], grouped), grouped)
    close(matched(grouped, DAILY), monthly.reindex(DAYS, method="ffill"))
    assert evt.fit_gev(DAILY.groupby([DAYS.year, DAYS.month]).max()).period_unit == "months"
    long = FRAME.rename_axis(index="year", columns="site").stack()
    close(matched(long.swaplevel()[::-1], long), long)
    close(matched(WARMING, long), WARMING[long.index.get_level_values("year")])
    weekly = DAILY.resample("W").mean()
    with pytest.raises(ValueError, match=r"start or the end.*to_period"):
        matched(weekly, DAILY)
    close(matched(weekly.to_period("W"), DAILY), weekly.reindex(DAYS, method="bfill"))
    levels = FRAME.median()[::-1]
    trees_close(
        evt.mean_residual_life(FRAME, levels.to_frame()), evt.mean_residual_life(FRAME, levels)
    )
    assert evt.fit_gev(MAXIMA, covariates={"loc": WARMING}).at({"loc": {"gmst": 1}}).n.shape == ()


@pytest.mark.parametrize("index", [YEARS, pd.period_range("1961", "2020", freq="Y")])
def test_a_column_of_other_years_is_not_paired_in_silence(index):
    layout = read_layout(MAXIMA.set_axis(index))
    frame = polars.DataFrame({"year": WARMING.index.to_numpy(), "gmst": WARMING.to_numpy()})
    close(by_observation("loc", frame[10:70], layout)[:, 1], WARMING[YEARS])
    for other in (frame[10:70].reverse(), frame[:60]):
        with pytest.warns(evt.RecordWarning, match="'year' differs from the years"):
            by_observation("loc", other, layout)
