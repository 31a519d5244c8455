"""Other laws, censored data and varying thresholds on grids."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxevt as evt
from jaxevt.distributions import LogPearsonIII
from tests.support.checks import close
from tests.support.data import gev_draws, gpd_draws
from tests.support.laws import NamelessGEV, OwnGEV
from tests.support.optional import skip_without

pytestmark = pytest.mark.slow


def maxima():
    values = gev_draws((3, 60), shape=-0.1)
    values[1] = np.nan
    coords = {"year": np.arange(1961, 2021), "site": list("abc")}
    return xr.DataArray(values.T, coords, ("year", "site"), attrs={"units": "m"})


@pytest.mark.parametrize("family", [LogPearsonIII, OwnGEV])
def test_any_law_is_fitted_stored_and_asked_again(family, tmp_path):
    skip_without("dask")
    data, options = (
        maxima(),
        {"family": family, "tail": "lower" if family is LogPearsonIII else "upper"},
    )
    fit = evt.xarray.fit_distribution(data.chunk(site=2), dim="year", period=[10, 50], **options)
    plain = evt.fit_distribution(data.values.T[::2], **options)
    close(fit["shape"][::2], plain.params.shape)
    close(fit["return_level"][::2], plain.return_level([10, 50]).value)
    assert "units" not in fit["loc"].attrs
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc")
    own = {"family": family} if family is OwnGEV else {}
    again = evt.xarray.return_level(stored, 50, **own)
    close(again["return_level_se"], fit["return_level_se"].sel(period=50), gaps=True)
    assert again["return_level"].units == "m"
    with pytest.raises(ValueError, match="the fit is of"):
        evt.xarray.return_level(stored, 50, **({} if own else {"family": NamelessGEV}))


def test_censored_cells_with_their_own_resolution():
    data = maxima().round()
    record = evt.Censored(data.where(~(data < 9), -np.inf), data.clip(min=9).T)
    step = xr.DataArray([0.5, 1, 1], {"site": list("cba")})
    fit = evt.xarray.fit_gev(record, dim="year", resolution=step)
    pair = evt.Censored(record.lower.values.T[::2], record.upper.values.T[::2])
    close(fit["loglik"][::2], evt.fit_gev(pair, resolution=[1, 0.5]).loglik)


def test_a_varying_threshold_on_dates():
    skip_without("dask")
    time = pd.date_range("2001-01-01", periods=1461)
    season = xr.DataArray(3 * np.cos(2 * np.pi * np.arange(1461) / 365.25), {"time": time})
    data = xr.DataArray(gpd_draws((1461, 2)), {"time": time}, ("time", "site")) + season
    threshold, options = evt.Varying((season + 5)[::-1]), {"separation": "2D", "period": 20}
    fit = evt.xarray.fit_gpd(data, threshold, at={"threshold": 8}, **options)
    plain = evt.xarray.fit_gpd(data - season + 3, 8, **options)
    for name in ("loc", "scale", "n", "return_level", "return_level_se", "return_level_upper"):
        close(fit[name], plain[name], 1e-7)
    yearly = evt.xarray.fit_gpd(data, threshold, over={"threshold": season[:365] + 5}, **options)
    assert np.all(
        (yearly["return_level"] < fit["return_level"])
        & (yearly["return_level"] > fit["return_level"] - 6)
    )
    height = xr.DataArray([0, 100], dims="site")
    own = evt.Varying(season + 5 + height)
    for cells in (data + height, (data + height).chunk(site=1)):
        raised = evt.xarray.fit_gpd(cells, own, over={"threshold": own.values[:365]}, **options)
        close(raised["return_level"], yearly["return_level"] + height, 1e-7)
    with pytest.raises(ValueError, match="pass their values as at="):
        evt.xarray.return_level(yearly, 10)


def test_the_covariates_of_a_path_are_matched_by_name():
    time = {"time": np.arange(60)}
    trend = xr.DataArray(np.arange(60) / 60, time, name="trend")
    wave = np.cos(9 * trend).rename("wave")
    data = xr.DataArray(gev_draws(60), time) + 3 * trend

    def level(*path):
        options = {"covariates": {"loc": [trend, wave]}, "over": {"loc": list(path)}}
        return evt.xarray.fit_gev(data, dim="time", period=50, **options)["return_level"]

    both = np.c_[trend, wave]
    plain = evt.fit_gev(data.values, covariates={"loc": both})
    close(level(wave[-9:], trend[-9:]), plain.return_level(50, over={"loc": both[-9:]}).value, 1e-8)
    with pytest.raises(ValueError, match="different labels"):
        level(trend[:9], wave[2:11])
