"""What users can store, and the questions that it must go on answering.

`python tests/support/stored.py FOLDER` writes the fixtures with whichever jaxevt is on the path.
Those in tests/fixtures come from commit 36a171f, and are never written again.
"""

import dataclasses
import json
import pathlib
import pickle
import sys

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxevt as evt

_RNG = np.random.RandomState(0)  # the legacy generator's stream never changes
YEARS = np.arange(1971, 2011)
MAXIMA = pd.DataFrame(30 + 5 * _RNG.gumbel(size=(40, 2)), YEARS, ["Oslo", "Bergen"])
DAILY = pd.Series(_RNG.gamma(0.5, 8, 1461), pd.date_range("2001-01-01", periods=1461), name="rain")
PAIRS = 1 + _RNG.pareto(4, (200, 1)) + _RNG.pareto(4, (200, 2))


def _replicate(key, scale):
    return {"mean": evt.Estimate(scale * jax.random.normal(key), scale)}


def results():
    """One of each type of result."""
    x, daily = MAXIMA["Oslo"].to_numpy(), DAILY.to_numpy()
    fit, gumbel = evt.fit_gev(MAXIMA), evt.fit_gev(MAXIMA, fixed={"shape": 0})
    tail = evt.fit_bivariate_tail(PAIRS, 30, quantile=0.7, per_year=20)
    return {
        "gev": fit,
        "gev_pwm_lower": evt.fit_gev(-x, method="pwm", tail="lower"),
        "gev_trend": evt.fit_gev(x, covariates={"loc": YEARS}),
        "gev_penalised": evt.fit_gev(x, penalty=evt.martins_stedinger),
        "gpd": evt.dated.fit_gpd(DAILY, 12, separation="48h"),
        "gpd_over_k": evt.fit_gpd(daily, k=[50, 100]),
        "point_process": evt.fit_point_process(daily, 12, per_year=365, run=2),
        "r_largest": evt.fit_r_largest(evt.r_largest(daily, 3, size=60)),
        "params": fit.params,
        "law": fit.dist,
        "estimate": fit.return_level([10, 100]),
        "interval": fit.return_level([10, 100]).interval(),
        "test": evt.eta_test(PAIRS, 30),
        "likelihood_ratio_test": evt.likelihood_ratio_test(gumbel, fit),
        "bootstrap_test": evt.goodness_of_fit(fit, MAXIMA, replicates=19),
        "independence_test": evt.independence_test(PAIRS, 30, replicates=19),
        "bootstrap": evt.bootstrap(evt.fit_gev, x, replicates=20),
        "diagnostics": evt.diagnostics(fit, MAXIMA),
        "peaks": evt.decluster(daily[:60], 5),
        "stability": evt.parameter_stability(daily, [10, 12]),
        "choice": evt.choose_threshold(daily, [10, 12], replicates=5),
        "blocks": evt.dated.block_maxima(DAILY),
        "angular_measure": evt.angular_measure(PAIRS, 20),
        "directions": evt.principal_directions(evt.extremogram_matrix(PAIRS, 30)),
        "extremogram": evt.extremogram(daily, [1, 2], 50, replicates=39),
        "copula_fit": evt.fit_copula(PAIRS),
        "bivariate_gev": evt.fit_bivariate_gev(PAIRS),
        "bivariate_gpd": evt.fit_bivariate_gpd(PAIRS, k=60, per_year=20),
        "bivariate_tail": tail,
        "study": evt.simulate(
            _replicate, 0, 20, truth=0, scenarios={"scale": [1.0, 2.0]}, keep_draws=True
        ),
    }


def datasets():
    """One NetCDF fit of each kind."""
    maxima = xr.DataArray(MAXIMA, dims=("year", "site"), attrs={"units": "mm"})
    maxima = maxima.assign_coords(site=[1, 2]).reindex(site=[1, 2, 3])
    daily = xr.DataArray(DAILY, dims="time", attrs={"units": "mm"})
    trend = {"dim": "year", "covariates": {"loc": "year"}}
    return {
        "gev": evt.xarray.fit_gev(maxima, dim="year", period=[10, 100]),
        "gev_lower": evt.xarray.fit_gev(-maxima, dim="year", tail="lower", method="pwm"),
        "gev_profile": evt.xarray.fit_gev(maxima, dim="year", period=50, interval="profile"),
        "gev_trend": evt.xarray.fit_gev(maxima, **trend),
        "gev_trend_at": evt.xarray.fit_gev(maxima, **trend, at={"loc": 2010}, period=50),
        "gpd": evt.xarray.fit_gpd(daily, 12, period=[10, 100]),
        "gpd_undated": evt.xarray.fit_gpd(daily.drop_vars("time"), k=100),
    }


def numbers(value, path=""):
    """Everything public in a result, as nested lists by path."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        value = {name: getattr(value, name) for name in names if not name.startswith("_")}
    elif hasattr(value, "_fields"):
        value = value._asdict()
    elif isinstance(value, xr.Dataset):
        value = {str(name): variable.values for name, variable in value.variables.items()}
    elif isinstance(value, pd.DataFrame):
        value = {"index": list(map(str, value.index)), **value.to_dict("series")}
    if isinstance(value, dict):
        parts = (numbers(item, f"{path}/{name}") for name, item in value.items())
        return {name: item for part in parts for name, item in part.items()}
    array = np.asarray(getattr(value, "__name__", value))
    return {path: (array if array.dtype.kind in "fiub" else array.astype(str)).tolist()}


def answers(name, result):
    """What a result holds, and what its methods give."""
    found = {"fields": result}
    if hasattr(result, "to_frame") and name != "bootstrap":
        found["frame"] = result.to_frame()
    if isinstance(result, evt.Fit):
        at = {"loc": 2010} if result.slopes else None
        found["level"] = result.return_level(200, at=at)
        found["chance"] = result.exceedance_probability(-45 if "lower" in name else 45, at=at)
    if name == "gev":
        found["profile"] = evt.profile_interval(result, MAXIMA, "shape")
    if name in ("estimate", "bootstrap"):
        found["interval"] = result.interval(0.9)
    if name in ("law", "angular_measure"):
        found["cdf"] = result.cdf(40 if name == "law" else 0.4)
    if hasattr(result, "return_period") and hasattr(result, "sf"):
        level = 0.9 if name == "copula_fit" else 3.0
        found["joint"] = result.sf(level, level), result.return_period(level, level, event="or")
    return numbers(found)


def dataset_answers(fit):
    found = {"fields": fit, "attrs": fit.attrs}
    if not fit.attrs["needs_at"]:
        found["level"] = evt.xarray.return_level(fit, [200, 500])
    return numbers(found)


def write(folder):
    pickles, netcdf, told = folder / "pickles-1", folder / "netcdf-1", {}
    pickles.mkdir()
    for name, result in results().items():
        (pickles / f"{name}.pickle").write_bytes(pickle.dumps(result))
        told[name] = answers(name, result)
    (pickles / "answers.json").write_text(json.dumps(told))
    netcdf.mkdir()
    fits = datasets()
    for name, fit in fits.items():
        fit.to_netcdf(netcdf / f"{name}.nc")
    told = {name: dataset_answers(fit) for name, fit in fits.items()}
    (netcdf / "answers.json").write_text(json.dumps(told))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(pathlib.Path(sys.argv[1]))
