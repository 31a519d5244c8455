"""What users can store, and the questions that it must go on answering.

`python tests/support/stored.py pickles|netcdf FOLDER` adds the fixtures that a folder lacks, with
whichever jaxevt is on the path. So this file imports nothing else of ours.
"""

import dataclasses
import functools
import importlib
import json
import pathlib
import pickle
import sys

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxevt as evt
from jaxevt import copulas, distributions, kernels

_RNG = np.random.RandomState(0)  # the legacy generator's stream never changes
YEARS = np.arange(1971, 2011)
MAXIMA = pd.DataFrame(30 + 5 * _RNG.gumbel(size=(40, 2)), YEARS, ["Oslo", "Bergen"])
DAILY = pd.Series(_RNG.gamma(0.5, 8, 1461), pd.date_range("2001-01-01", periods=1461), name="rain")
PAIRS = 1 + _RNG.pareto(4, (200, 1)) + _RNG.pareto(4, (200, 2))
WARMING = pd.Series(np.linspace(0, 1.2, 40), YEARS, name="warming")
SITES = pd.DataFrame(30 + 8 * _RNG.gumbel(size=(40, 5)), YEARS, list("ABCDE"))
HOURS = np.array([1.0, 6.0, 24.0])
RAIN = pd.DataFrame((20 + 5 * _RNG.gumbel(size=(40, 3))) * HOURS**-0.7, YEARS, ["1h", "6h", "24h"])
SCENARIO_SPACES = ["copulas", "distributions", "kernels", "risk"]
NOT_SCENARIOS = ["CheckpointError", "set_sort_backend", "simulate"]


def _replicate(key, scale):
    return {"mean": evt.Estimate(scale * jax.random.normal(key), scale)}


def trend(p, warming):
    """A user's model, which a pickle names by this module."""
    return evt.GEV(p["loc"] + p["slope"] * warming, p["scale"], 0.0)


class Gumbel(evt.Distribution):
    """A user's law, likewise."""

    loc: float
    scale: float

    def logcdf(self, x):
        return -jax.numpy.exp((self.loc - x) / self.scale)


def results():
    """One of each type of result, and more where an option adds to what it holds."""
    return _basic_results() | _fits_with_options() | _jobs() | _joint_fits() | _laws()


def _basic_results():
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


def _fits_with_options():
    x, limit = MAXIMA["Oslo"], 28.0
    fit, init = evt.fit_gev(MAXIMA), {"loc": 30, "slope": 0, "scale": 5}
    hidden = evt.Censored(x.where(x > limit, -np.inf), x.clip(lower=limit))
    seasonal = evt.varying_threshold(DAILY, 0.9, cycle=365.25, harmonics=1)
    posterior = evt.posterior(fit, MAXIMA, draws=200)
    return {
        "censored": hidden,
        "varying": seasonal,
        "gev_censored": evt.fit_gev(hidden),
        "gpd_varying": evt.fit_gpd(DAILY, seasonal),
        "pearson": evt.fit_distribution(x, family=distributions.PearsonIII, method="lmoments"),
        "log_normal": evt.fit_distribution(
            x, family=distributions.LogNormal, covariates={"scale": WARMING}
        ),
        "own_law": evt.fit_distribution(x, family=Gumbel),
        "gpd_clustered": evt.fit_gpd(DAILY, 12, per_year=365, clusters=DAILY.index.month),
        "trend_level": evt.fit_gev(x, covariates={"loc": WARMING})
        .at({"warming": 1})
        .return_level(50),
        "model_fit": evt.fit_model(trend, x, init, covariates=WARMING, clusters=YEARS // 2),
        "options": fit.model,
        "status": evt.Status.TOO_FEW,
        "chance": fit.exceedance_probability(45),
        "fit_bootstrap": evt.bootstrap(fit, MAXIMA, replicates=20),
        "bands": evt.diagnostics(fit, MAXIMA, replicates=19),
        "posterior": posterior,
        "credible": posterior.return_level(50),
        "predictive": posterior.predictive_level(50),
    }


def _jobs():
    x, climates = MAXIMA["Oslo"], {"factual": 1.2, "counterfactual": 0.0}
    daily = {"threshold": 12, "per_year": 365, **climates}
    shifted, region = evt.attribution(x, WARMING, 42, **climates), evt.fit_regional(SITES)
    # Both keep what they compute for an interval.
    shifted.probability_ratio.interval()
    site_levels = region.return_level(50)
    laws = [evt.GEV, distributions.GeneralizedLogistic]
    return {
        "attribution": shifted,
        "attribution_scaled": evt.attribution(x, WARMING, 42, model="scale", **climates),
        "attribution_peaks": evt.attribution(DAILY.values, np.linspace(0, 1.2, 1461), 30, **daily),
        "attribution_skewed": evt.attribution(x, WARMING, 42, family=laws[1], **climates),
        "attributed": shifted.probability_ratio,
        "comparison": evt.compare_distributions(x, laws, method="lmoments"),
        "region": region,
        "sites": region.sites,
        "site_levels": site_levels,
        "idf": evt.fit_idf(RAIN, fixed={"delta": 0}),
    }


def _joint_fits():
    pairs = pd.DataFrame(PAIRS, columns=["wave", "surge"])
    daily = pairs.set_axis(DAILY.index[:200])
    return {
        "bivariate_trend": evt.fit_bivariate_gev(PAIRS, covariates={"loc": np.arange(200) / 200}),
        "joint_chance": evt.fit_bivariate_gev(PAIRS).exceedance_probability(3.0, 3.0),
        "conditional": (given := evt.fit_conditional(pairs, "wave", per_year=20, replicates=20)),
        "conditional_mean": given.conditional_mean(quantile=0.99, replicates=20),
        "contour": evt.contour(evt.fit_copula(PAIRS), 50, points=9),
        "events": evt.dated.joint_events(daily, [2, 2]),
    }


def _laws():
    return {
        "attraction": distributions.domain_of_attraction(distributions.Pareto(3.0).logsf),
        "norming": distributions.norming_constants(distributions.Normal().logsf, 100),
        "reflected": distributions.Reflected(distributions.Gamma(2.0)),
        "labelled_law": evt.GEV(MAXIMA.mean(), 5.0, 0.1),
        "copula": copulas.Survival(copulas.Clayton(2.0)),
        "kernel": kernels.Normalized(kernels.Optimal()),
    }


def public_names():
    """A study keeps its scenarios, and those may be any of our estimators, laws or kernels."""
    spaces = {"": evt} | {f"{name}.": getattr(evt, name) for name in SCENARIO_SPACES}
    return {
        prefix + name: value
        for prefix, space in spaces.items()
        for name in space.__all__
        if callable(value := getattr(space, name)) and name not in NOT_SCENARIOS
    }


def datasets():
    """One NetCDF fit of each kind."""
    maxima = xr.DataArray(MAXIMA, dims=("year", "site"), attrs={"units": "mm"})
    maxima = maxima.assign_coords(site=[1, 2]).reindex(site=[1, 2, 3])
    daily = xr.DataArray(DAILY, dims="time", attrs={"units": "mm"})
    trend = {"dim": "year", "covariates": {"loc": "year"}}
    other_law = functools.partial(evt.xarray.fit_distribution, dim="year", period=50)
    return {
        "gev": evt.xarray.fit_gev(maxima, dim="year", period=[10, 100]),
        "gev_lower": evt.xarray.fit_gev(-maxima, dim="year", tail="lower", method="pwm"),
        "gev_profile": evt.xarray.fit_gev(maxima, dim="year", period=50, interval="profile"),
        "gev_trend": evt.xarray.fit_gev(maxima, **trend),
        "gev_trend_at": evt.xarray.fit_gev(maxima, **trend, at={"loc": 2010}, period=50),
        "gpd": evt.xarray.fit_gpd(daily, 12, period=[10, 100]),
        "gpd_undated": evt.xarray.fit_gpd(daily.drop_vars("time"), k=100),
        "gpd_varying": evt.xarray.fit_gpd(daily, evt.Varying(daily * 0 + 12 + daily.time.dt.month)),
        "gev_path": evt.xarray.fit_gev(maxima, **trend, over={"loc": YEARS}, period=50),
        "pearson": other_law(maxima, family=distributions.PearsonIII, method="lmoments"),
        "weibull_lower": other_law(maxima, family=distributions.Weibull, tail="lower"),
        "own_law": other_law(maxima, family=Gumbel),
        "attribution": evt.xarray.attribution(
            maxima, maxima.year, 42, dim="year", factual=2010, counterfactual=1971
        ),
    }


def numbers(value, path=""):
    """Everything public in a result, as nested lists by path."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        value = {name: getattr(value, name) for name in names if not name.startswith("_")}
    elif hasattr(value, "_fields"):
        value = value._asdict()
    elif isinstance(value, xr.Dataset):
        value = {str(name): variable.values for name, variable in value.variables.items()}
    elif isinstance(value, pd.DataFrame):
        value = {"index": list(map(str, value.index)), **value.to_dict("series")}
    elif isinstance(value, tuple) and any(isinstance(item, dict) and item for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        parts = (numbers(item, f"{path}/{name}") for name, item in value.items())
        return {name: item for part in parts for name, item in part.items()}
    array = np.asarray(getattr(value, "__name__", value))
    return {path: (array if array.dtype.kind in "fiub" else array.astype(str)).tolist()}


# What needs the private parts of a result, by its name.
QUESTIONS = {
    "gev": lambda fit: {"profile": evt.profile_interval(fit, MAXIMA, "shape", small_sample=False)},
    "estimate": lambda found: {"interval": found.interval(0.9)},
    "bootstrap": lambda found: {"interval": found.interval(0.9)},
    "law": lambda law: {"cdf": law.cdf(40)},
    "angular_measure": lambda measure: {"cdf": measure.cdf(0.4)},
    "gpd_varying": lambda fit: {"level": fit.return_level(200, at={"threshold": 12})},
    "log_normal": lambda fit: {"level": fit.return_level(200, at={"scale": 1.2})},
    "model_fit": lambda fit: {"level": fit.return_level(200, at=1.2)},
    "gpd_clustered": lambda fit: {"interval": fit.estimate("shape").interval()},
    "trend_level": lambda found: {"interval": found.interval()},
    "conditional_mean": lambda found: {"interval": found.interval()},
    "joint_chance": lambda found: {"interval": found.interval()},
    "chance": lambda found: {"interval": found.interval(0.999)},
    "fit_bootstrap": lambda found: {"interval": found.return_level(50).interval(0.8)},
    "posterior": lambda found: {"level": found.return_level(50)},
    "credible": lambda found: {"interval": found.interval(0.8)},
    "attribution": lambda found: {"frame": found.to_frame(small_sample=False)},
    "attribution_scaled": lambda found: {"change": found.relative_change},
    "attribution_peaks": lambda found: {"period": found.return_period},
    "attribution_skewed": lambda found: {"change": found.intensity_change},
    "attributed": lambda found: {"interval": found.interval(0.9, small_sample=False)},
    "comparison": lambda found: {"fits": dict(found.fits)},
    "region": lambda found: {"growth": found.growth(50)},
    "site_levels": lambda found: {"interval": found.interval(0.9, method="ratios")},
    "idf": lambda found: {"table": found.table(period=[10, 100])},
    "bivariate_trend": lambda fit: {"margins": dict(enumerate(fit.at({"loc": 1.0}).margins))},
    "labelled_law": lambda law: {"cdf": law.cdf(MAXIMA.max()[::-1])},
    "copula": lambda copula: {"cdf": copula.cdf(np.array([0.3, 0.6]))},
}


def answers(name, result):
    """What a result holds, and what its methods give."""
    found = {"fields": result} | (QUESTIONS[name](result) if name in QUESTIONS else {})
    is_costly = name == "bootstrap" or name.startswith("attribution")
    if hasattr(result, "to_frame") and not is_costly:
        found["frame"] = result.to_frame()
    if isinstance(result, evt.Fit) and "level" not in found:
        at = {"loc": 2010} if result.slopes else None
        found["level"] = result.return_level(200, at=at)
        found["chance"] = result.exceedance_probability(-45 if "lower" in name else 45, at=at)
    if hasattr(result, "return_period") and hasattr(result, "sf") and "margins" not in found:
        level = 0.9 if name == "copula_fit" else 3.0
        period = result.return_period(level, level, event="or")
        found["joint"] = result.sf(level, level), period.value
    return numbers(found)


def dataset_answers(name, fit):
    found = {"fields": fit, "attrs": fit.attrs}
    if name != "attribution" and not fit.attrs["needs_at"]:
        family = Gumbel if name == "own_law" else None
        found["level"] = evt.xarray.return_level(fit, [200, 500], family=family, interval="wald")
    return numbers(found)


def write(kind, folder):
    """A fixture that is there stays as it is."""
    folder.mkdir(exist_ok=True)
    file = folder / "answers.json"
    told = json.loads(file.read_text()) if file.exists() else {}
    for name, result in (results if kind == "pickles" else datasets)().items():
        if name not in told and kind == "pickles":
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))
            told[name] = answers(name, result)
        elif name not in told:
            result.to_netcdf(folder / f"{name}.nc")
            told[name] = dataset_answers(name, result)
    file.write_text(json.dumps(told))
    if kind == "pickles" and not (names := folder / "public_names.pickle").exists():
        names.write_bytes(pickle.dumps(public_names()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.path.insert(0, str(pathlib.Path(__file__).parents[2]))
    # Under the name that the tests import it by, since pickles name `trend` and `Gumbel`.
    importlib.import_module("tests.support.stored").write(sys.argv[1], pathlib.Path(sys.argv[2]))
