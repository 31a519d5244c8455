"""Intervals from the bootstrap, and simulation bands."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from calibration.harness import first, table
from calibration.tails import moving_maxima

PER_YEAR, SPELLS = 40, {f"{m} a year": {"yearly": float(m)} for m in (5, 2)}
MAXIMA = {
    "n = 100, shape 0.1": {"n": 100, "shape": 0.1},
    "n = 40, shape 0.1": {"n": 40, "shape": 0.1},
    "n = 40, shape -0.2": {"n": 40, "shape": -0.2},
}


@table("The bootstrap of maxima", 2000, MAXIMA)
def refits(key, n, shape):
    """GEV maxima, with 1,000 replicates. The intervals are BCa unless they say otherwise."""
    law, (key, other) = evt.GEV(0.0, 1.0, shape), jax.random.split(key)
    x, level = law.sample(key, (n,)), law.isf(0.01)
    result = evt.bootstrap(evt.fit_gev(x), x, key=other)
    levels, bounds = result.return_level(100), result.interval()
    return {
        "FitBootstrap.return_level: 100-year level": (levels, level),
        "Bootstrap.interval: the same, by percentiles": (
            levels.interval(method="percentile"),
            level,
        ),
        "bootstrap: shape": (evt.Interval(bounds.lower.shape, bounds.upper.shape), shape),
        "FitBootstrap.exceedance_probability: chance of 1 in 100": (
            result.exceedance_probability(level),
            0.01,
        ),
        "FitBootstrap.exceedance_probability: chance of 1 in 1,000": (
            result.exceedance_probability(law.isf(0.001)),
            0.001,
        ),
        "FitBootstrap.return_period: period of 100 years": (result.return_period(level), 100),
        "FitBootstrap.estimate: median": (result.estimate(lambda p: p.dist.ppf(0.5)), law.ppf(0.5)),
    }


@table("The parametric bootstrap of maxima", 2000, dict(list(MAXIMA.items())[1:]))
def parametric(key, n, shape):
    """The same, with draws from the fit."""
    law, (key, other) = evt.GEV(0.0, 1.0, shape), jax.random.split(key)
    x = law.sample(key, (n,))
    levels = evt.bootstrap(evt.fit_gev(x), x, method="parametric", key=other).return_level(100)
    return {"FitBootstrap.return_level: 100-year level": (levels, law.isf(0.01))}


@table("The bootstrap of a trend", 2000, {f"n = {n}": {"n": n} for n in (80, 40)})
def trend(key, n):
    """GEV maxima of shape 0.1, whose location rises by 0.1 a year. 300 replicates."""
    (key, other), design = jax.random.split(key), {"loc": np.arange(n * 1.0)}
    x = evt.GEV(0.1 * design["loc"], 1.0, 0.1).sample(key)

    def slope(x, covariates):
        return evt.fit_gev(x, covariates=covariates).slopes["loc"]

    result = evt.bootstrap(slope, x, covariates=design, replicates=300, key=other)
    return {
        "Bootstrap.interval: slope, by BCa": (result.interval(method="bca"), 0.1),
        "Bootstrap.interval: slope, by percentiles": (result, 0.1),
    }


def _spells(key, yearly):
    """The series, its threshold and the true 10-year level."""
    x = jnp.log(moving_maxima(key, 30 * PER_YEAR, 0.5))
    return x, np.log(PER_YEAR / 2) - jnp.log(yearly), np.log(10 * PER_YEAR / 2)


@table("Cluster peaks", 2000, SPELLS)
def peaks(key, yearly):
    """The 10-year level, from 30 years of 40 values whose extremes come in pairs. So many clusters
    exceed on average."""
    x, threshold, level = _spells(key, yearly)
    fit = evt.fit_gpd(x, threshold, run=1, per_year=PER_YEAR)
    bounds = evt.profile_interval(fit, x, "return_level", period=10, small_sample=True)
    return {"profile_interval: a fit with `run`, `small_sample` ★": (bounds, level)}


@table("The bootstrap of spells", 1000, SPELLS)
def spells(key, yearly):
    """The same, by BCa with 300 replicates."""
    key, other = jax.random.split(key)
    x, threshold, level = _spells(key, yearly)

    def ten_year_level(x):
        return evt.fit_gpd(x, threshold, run=1, per_year=PER_YEAR).return_level(10)

    options, years = {"replicates": 300, "key": other}, np.arange(x.size) // PER_YEAR
    of_fit = evt.bootstrap(evt.fit_gpd(x, threshold, run=1, per_year=PER_YEAR), x, **options)
    by_year = evt.bootstrap(ten_year_level, x, clusters=years, **options)
    by_block = evt.bootstrap(ten_year_level, x, method="block", block_size=20, **options)
    return {
        "bootstrap: a fit with `run`": (of_fit.return_level(10), level),
        "bootstrap: a statistic, with years as `clusters`": (by_year.interval(method="bca"), level),
        "bootstrap: a statistic, in blocks of 20": (by_block.interval(method="bca"), level),
    }


@table(
    "The parametric bootstrap of a point process",
    500,
    {f"{m} a year": {"yearly": float(m)} for m in (3, 1)},
)
def process(key, yearly):
    """50 years of 15 values, whose location rises by one scale over the record. So many exceed in
    its middle. 200 replicates."""
    (key, other), time = jax.random.split(key), np.linspace(-0.5, 0.5, 750)
    x, design = time + jax.random.exponential(key, time.shape), {"loc": time}
    fit = evt.fit_point_process(x, jnp.log(15 / yearly), per_year=15, covariates=design)
    result = evt.bootstrap(
        fit, x, method="parametric", covariates=design, replicates=200, key=other
    )
    return {"FitBootstrap.estimate: slope": (result.estimate(lambda p: p.slopes["loc"]), 1.0)}


@table("Bands of the diagnostic plots", 2000, {"n = 60": {"n": 60.0}, "n = 25": {"n": 25.0}})
def bands(key, n):
    """How often a point of GEV maxima of shape 0.1 lies in its band, with 200 replicates."""
    key, other = jax.random.split(key)
    x = first(n, evt.GEV(0.0, 1.0, 0.1).sample(key, (60,)))
    found = evt.diagnostics(evt.fit_gev(x), x, replicates=200, key=other)
    middle, last = (
        jax.tree.map(lambda a, i=place: a[jnp.int32(i)], found) for place in (n / 2, n - 1)
    )
    return {
        "diagnostics: the middle of the PP plot": (
            middle.probability_band,
            middle.model_probability,
        ),
        "diagnostics: the top of the QQ plot": (last.quantile_band, last.observed),
    }
