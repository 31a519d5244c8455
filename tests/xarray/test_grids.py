import jax
import numpy as np
import pytest
import xarray as xr

import jaxevt as evt
from tests.support.checks import close
from tests.support.data import gev_draws, gpd_draws
from tests.support.optional import skip_without

pytestmark = pytest.mark.slow


def grid():
    values = gev_draws((60, 3, 4))
    values[:, 0, :3] = np.nan
    coords = {"year": np.arange(1950, 2010), "lat": ("lat", [1, 2, 3], {"units": "degrees_north"})}
    return xr.DataArray(values, coords, ("year", "lat", "lon"), attrs={"units": "mm"})


def daily(calendar):
    time = xr.date_range(
        "2001-01-01", "2020-12-30", calendar=calendar, use_cftime=calendar != "standard"
    )
    return xr.DataArray(
        gpd_draws((2, time.size)), {"time": time}, ("site", "time"), "rain", {"units": "mm"}
    )


def test_a_fit_matches_the_array_call_and_survives_netcdf(tmp_path):
    fit = evt.xarray.fit_gev(grid(), dim="year", period=[10, 100])
    cell = evt.fit_gev(grid().values[:, 2, 1])
    close(fit["return_level_upper"][2, 1], cell.return_level([10, 100]).interval().upper)
    close(fit["cov"][2, 1], cell.cov)
    assert fit["status"][0].values.tolist() == [evt.Status.TOO_FEW] * 3 + [0]
    assert (fit["return_level"].units, fit["lat"].units) == ("mm", "degrees_north")
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc")
    xr.testing.assert_identical(stored, fit)
    again = evt.xarray.return_level(stored, 100)
    close(again["return_level_se"], fit["return_level_se"][..., 1], gaps=True)


def test_covariates_are_matched_by_coordinate():
    data = grid()
    index = (np.sin(data["year"]) * data["lat"]).rename("index")
    covariates = {"loc": ["year", index[::-1]]}
    fit = evt.xarray.fit_gev(
        data, dim="year", covariates=covariates, at={"loc": [2020, 0]}, period=50
    )
    cell = evt.fit_gev(data[:, 2, 1].values, covariates={"loc": np.c_[data["year"], index[:, 2]]})
    close(fit["loc_slopes"][2, 1], cell.slopes["loc"].value, 1e-7)
    close(fit["return_level"][2, 1], cell.return_level(50, at={"loc": [2020, 0]}).value)


def test_several_years_add_a_dimension_that_the_file_keeps(tmp_path):
    asked = {"covariates": {"loc": "year"}, "at": {"loc": [1980, 2030]}, "period": 50}
    fit = evt.xarray.fit_gev(grid(), dim="year", interval="profile", small_sample=True, **asked)
    fit.to_netcdf(tmp_path / "fit.nc")
    found = xr.load_dataset(tmp_path / "fit.nc").isel(lat=2, lon=1).sel(at=2030)
    x, years = grid().values[:, 2, 1], {"loc": grid()["year"].values}
    cell, at = evt.fit_gev(x, covariates=years), {"loc": 2030}
    bounds = evt.profile_interval(
        cell, x, "return_level", period=50, covariates=years, at=at, small_sample=True
    )
    close([found["return_level_lower"], found["return_level_upper"]], bounds, 1e-5)
    close(evt.xarray.return_level(found, 20)["return_level"], cell.return_level(20, at=at).value)
    assert found["loc_at"].values.tolist() == [2030]


def test_a_dataset_is_refused_in_words():
    maps = evt.xarray.fit_gev(grid(), dim="year", period=[10, 100])
    with pytest.raises(TypeError, match="one of its variables"):
        evt.fit_gev(grid().to_dataset(name="rain"))
    with pytest.raises(TypeError, match="fit it again"):
        evt.likelihood_ratio_test(maps, maps)
    with pytest.raises(ValueError, match="fit it again"):
        evt.plot.diagnostics(maps.isel(lat=2, lon=1), grid()[:, 2, 1])
    with pytest.raises(ValueError, match="small_sample="):
        evt.xarray.fit_gev(grid(), dim="year", period=10, level=None, small_sample=False)


def test_a_figure_names_the_units_of_a_cell():
    cell = grid()[:, 2, 1].rename("rain").assign_attrs(units="$mm$")
    ax = evt.plot.return_levels(evt.fit_gev(cell), cell, interval="wald")
    assert ax.get_ylabel() == r"rain (\$mm\$)"


@pytest.mark.parametrize(
    ("calendar", "days"), [("noleap", 365), ("360_day", 360), ("standard", 365.2425)]
)
def test_calendars(calendar, days):
    skip_without("cftime", "dask")
    data = daily(calendar)
    maxima = evt.xarray.block_maxima(data[:, ::-1].chunk(time=500))
    xr.testing.assert_equal(maxima.compute(), data.groupby("time.year").max())
    winters = evt.xarray.block_minima(data, "season").isel(season=slice(0, None, 4))
    close(winters[:, 1:-1], data.resample(time="QS-DEC").min().transpose("site", ...)[:, 4:-1:4])
    assert winters[:, 0].isnull().all()

    threshold = data.quantile(0.98, "time")
    fit = evt.xarray.fit_gpd(data, threshold, period=100)
    expected = evt.fit_gpd(data.values, threshold.values, per_year=days).return_level(100)
    close(fit["return_level"], expected.value)
    close(evt.xarray.return_level(fit, 100)["return_level_se"], expected.se)


def test_profile_intervals():
    fit = evt.xarray.fit_gev(grid(), dim="year", period=100, interval="profile")
    x = grid().values[:, 2, 1]
    close(
        fit["return_level_upper"][2, 1],
        evt.profile_interval(evt.fit_gev(x), x, "return_level", period=100).upper,
    )


def test_dask_stays_lazy_and_keeps_float64_on_worker_processes():
    distributed = pytest.importorskip("dask.distributed")
    data = 1e7 + grid()
    lazy = evt.xarray.fit_gev(data.chunk(lat=2), dim="year", method="pwm")
    assert lazy["shape"].chunks is not None
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert not client.submit(lambda: jax.config.jax_enable_x64).result()
        computed = lazy.compute()
    xr.testing.assert_allclose(
        computed, evt.xarray.fit_gev(data, dim="year", method="pwm"), rtol=1e-9
    )


def test_mistakes():
    with pytest.warns(UserWarning, match="last dimension, 'lon'"):
        evt.ranks(grid())
    with pytest.raises(ValueError, match="dim='time'"):
        evt.xarray.fit_gev(grid(), dim="time")
    with pytest.raises(TypeError, match="no dates"):
        evt.xarray.block_maxima(grid(), dim="year")
    with pytest.raises(ValueError, match="at="):
        evt.xarray.fit_gev(grid(), dim="year", covariates={"loc": "year"}, period=10)


WEIGHT = [1.0]


def importable_penalty(params):
    return WEIGHT[0] * params.shape**2


def test_a_lazy_fit_keeps_its_penalty_as_it_was(monkeypatch):
    skip_without("dask")
    data, weight = grid()[:, 2, 1], [1.0]

    def penalty(params):
        return weight[0] * params.shape**2

    expected = evt.xarray.fit_gev(data, dim="year", penalty=penalty)
    kept, lost = (
        evt.xarray.fit_gev(data.chunk(), dim="year", penalty=each)
        for each in (penalty, importable_penalty)
    )
    weight[0] = 100.0
    monkeypatch.setitem(globals(), "WEIGHT", weight)
    close(kept["shape"], expected["shape"])
    with pytest.raises(ValueError, match="has changed since"):
        lost.compute()


@pytest.mark.slow
def test_the_bounds_are_those_of_one_series_and_can_be_skipped():
    values = np.array(evt.GEV(30, 2, 0.1).sample(0, (2, 35)))
    grid, fit = xr.DataArray(values, dims=("site", "year")), evt.fit_gev(values)
    maps, names = evt.xarray.fit_gev(grid, dim="year", period=200), ["lower", "upper"]
    for found, own in ((maps, fit), (evt.xarray.return_level(maps, 200), fit.without_data())):
        close([found[f"return_level_{side}"] for side in names], own.return_level(200).interval())
    bare = evt.xarray.fit_gev(grid, dim="year", period=200, level=None)
    assert set(maps) - set(bare) == {"return_level_lower", "return_level_upper"}
