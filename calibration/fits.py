"""Intervals from fits of one variable."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from calibration.harness import each_of, first, table
from calibration.tails import moving_maxima
from jaxevt import risk
from jaxevt.distributions import PearsonIII

SHAPES = (-0.2, 0.1, 0.3)
MAXIMA = {f"n = {n}, shape {s}": {"n": float(n), "shape": s} for n in (60, 30) for s in SHAPES}
OVER = {f"{m} a year, shape {s}": {"yearly": float(m), "shape": s} for m in (5, 2) for s in SHAPES}
PER_YEAR = 50


def _of_maxima(fit, law, suffix):
    levels = law.isf(np.array([0.1, 0.01, 0.001]))
    ten, hundred = each_of(fit.return_level([10, 100]), levels[:2])
    near, far = each_of(fit.exceedance_probability(levels[1:]), [0.01, 0.001])
    return {
        f"Fit.return_level: 10-year level{suffix}": ten,
        f"Fit.return_level: 100-year level{suffix}": hundred,
        f"Fit.exceedance_probability: chance of 1 in 100{suffix}": near,
        f"Fit.exceedance_probability: chance of 1 in 1,000{suffix}": far,
        f"Fit.estimate: shape{suffix}": (fit.estimate("shape"), law.shape),
    }


@table("Maxima", 3000, MAXIMA)
def maxima(key, n, shape):
    """GEV maxima of n years. A chance is that of passing the true level of its period."""
    law = evt.GEV(0.0, 1.0, shape)
    fit = evt.fit_gev(first(n, law.sample(key, (60,))))
    return _of_maxima(fit, law, " ★") | {
        "Fit.return_period: period of 100 years ★": (fit.return_period(law.isf(0.01)), 100),
        "fit_gev: scale ★": (fit.estimate("scale"), 1.0),
    }


@table("Maxima without their data, and by moments", 3000, MAXIMA)
def maxima_by_ellipsoid(key, n, shape):
    """The same maxima."""
    law = evt.GEV(0.0, 1.0, shape)
    x = first(n, law.sample(key, (60,)))
    stored, moments = evt.fit_gev(x).without_data(), evt.fit_gev(x, method="pwm")
    return _of_maxima(stored, law, ", without data ☆") | _of_maxima(moments, law, ', by `"pwm"` ☆')


def _of_exceedances(fit, law, suffix):
    one, ten, hundred = law.isf(1 / (PER_YEAR * np.array([1, 10, 100])))
    excess = (1 + law.shape * jnp.stack([ten, hundred])) / (1 - law.shape)
    near, far = each_of(fit.return_level([1, 100]), [one, hundred])
    level, premium = 1 - 1 / (10 * PER_YEAR), excess[0] / 10 - excess[1] / 100
    rows = {
        "Fit.return_level: 1-year level": near,
        "Fit.return_level: 100-year level": far,
        "Fit.exceedance_probability: chance of that level": (
            fit.exceedance_probability(hundred),
            1 / (100 * PER_YEAR),
        ),
        "fit_gpd: shape": (fit.estimate("shape"), law.shape),
        "risk.value_at_risk: level": (risk.value_at_risk(fit, level), ten),
        "risk.expected_shortfall: mean beyond it": (
            risk.expected_shortfall(fit, level),
            ten + excess[0],
        ),
        "risk.layer_premium: yearly payment": (
            risk.layer_premium(fit, ten, hundred - ten),
            premium,
        ),
    }
    return {label + suffix: row for label, row in rows.items()}


def _record(key, yearly, shape):
    law = evt.GPD(0.0, 1.0, shape)
    return law, law.sample(key, (30 * PER_YEAR,)), law.isf(yearly / PER_YEAR)


@table("Exceedances", 2000, OVER)
def exceedances(key, **case):
    """30 years of 50 independent GPD values, of which so many exceed on average. The risk measures
    are at the 10-year level, and the layer reaches from there to the 100-year level."""
    law, x, threshold = _record(key, **case)
    mean_excess = (1 + law.shape * threshold) / (1 - law.shape)
    stable = evt.parameter_stability(x, threshold)
    return _of_exceedances(evt.fit_gpd(x, threshold, per_year=PER_YEAR), law, " ★") | {
        "mean_residual_life: mean excess": (evt.mean_residual_life(x, threshold), mean_excess),
        "parameter_stability: modified scale": (stable.modified_scale, 1.0),
    }


@table("Exceedances without their data, and by moments", 2000, OVER)
def exceedances_by_ellipsoid(key, **case):
    """The same records."""
    law, x, threshold = _record(key, **case)
    fit = evt.fit_gpd(x, threshold, per_year=PER_YEAR)
    moments = evt.fit_gpd(x, threshold, per_year=PER_YEAR, method="pwm")
    return _of_exceedances(fit.without_data(), law, ", without data ☆") | {
        'Fit.return_level: 100-year level, by `"pwm"` ☆': (
            moments.return_level(100),
            law.isf(0.01 / PER_YEAR),
        ),
        'fit_gpd: shape, by `"pwm"` ☆': (moments.estimate("shape"), law.shape),
    }


@table("The GPD by other moments", 2000, {f"Shape {s}": {"shape": s} for s in (-0.2, 0.0, 0.2)})
def moments(key, shape):
    """100 excesses, and the level that one in 200 passes. From shape 1/4 on, the estimates by
    `"moments"` have no finite variance, and so no interval."""
    law, rows = evt.GPD(0.0, 1.0, shape), {}
    for method in ("moments", "epm"):
        fit = evt.fit_gpd(law.sample(key, (100,)), 0.0, method=method)
        rows[f'fit_gpd: level, by `"{method}"` ☆'] = fit.return_level(200), law.isf(0.005)
        rows[f'fit_gpd: shape, by `"{method}"` ☆'] = fit.estimate("shape"), shape
    return rows


@table("Cluster peaks", 4000, {f"{m} a year": {"yearly": float(m)} for m in (5, 2)})
def peaks(key, yearly):
    """30 years of values whose extremes come in pairs. So many pairs exceed on average. With 40
    values a year, up to a fifth of the pairs run into another, so the threshold is too low."""
    rows = {}
    for size, mark in ((365, " ★"), (40, "")):
        x = jnp.log(moving_maxima(key, 30 * size, 0.5) * 2 / size)
        fit = evt.fit_gpd(x, -jnp.log(yearly), run=1, per_year=size)
        label = f"fit_gpd: 10-year level with `run`, {size} values a year{mark}"
        rows[label] = fit.return_level(10), np.log(10)
    return rows


@table("Rounded values", 2000, {f"Step {h}": {"step": h} for h in (0.1, 1.0)})
def rounded(key, step):
    """The 800 largest of 5,000 GPD values of scale 7 and shape 0.1, rounded to a step."""
    x = step * jnp.round(evt.GPD(0.0, 7.0, 0.1).sample(key, (5000,)) / step)
    told, untold = (evt.fit_gpd(x, k=800, resolution=own) for own in (step, None))
    return {
        "fit_gpd: shape, with `resolution` ★": (told.estimate("shape"), 0.1),
        "fit_gpd: shape, without": (untold.estimate("shape"), 0.1),
    }


@table("Other models", 4000, {f"{n} years": {"n": float(n)} for n in (100, 30)})
def other_models(key, n):
    """GEV maxima of shape 0.1: with a trend, with the lowest 30% censored, or with the next largest
    values of each year. Levels are for 100 years, and with a trend are 20 years after the record.
    """
    law, years = evt.GEV(0.0, 1.0, 0.1), np.arange(100.0)
    arrivals = jnp.cumsum(jax.random.exponential(key, (100, 20)), axis=1)
    top = first(n, (arrivals**-0.1 - 1) / 0.1)
    x, level, limit = top[:, 0], law.isf(0.01), law.ppf(0.3)
    hidden = evt.Censored(jnp.where(x < limit, -jnp.inf, x), jnp.maximum(x, limit))
    gumbel = evt.GEV(0.0, 1.0, 0.0)
    moving = evt.fit_gev(x + 0.02 * years, covariates={"loc": years})
    largest = evt.fit_r_largest(top[:, :3])
    process = evt.fit_point_process(top.ravel(), law.ppf(np.exp(-3)), per_year=20)
    straight = evt.fit_gev(first(n, gumbel.sample(key, (100,))), fixed={"shape": 0})
    later, then = {"loc": n + 20}, level + 0.02 * (n + 20)
    return {
        "fit_gev: slope of the location ★": (moving.slopes["loc"], 0.02),
        "Fit.at: level, with that trend ★": (moving.at(later).return_level(100), then),
        "Fit.without_data: the same ☆": (moving.without_data().return_level(100, at=later), then),
        "fit_gev: level, censored ★": (evt.fit_gev(hidden).return_level(100), level),
        "fit_gev: level of a Gumbel law ★": (straight.return_level(100), gumbel.isf(0.01)),
        "fit_r_largest: level, from 3 a year ★": (largest.return_level(100), level),
        "fit_point_process: level, from 3 a year ★": (process.return_level(100), level),
        "Fit.without_data: level of that process ☆": (
            process.without_data().return_level(100),
            level,
        ),
    }


@table("Another law", 3000, {f"{n} years": {"n": float(n)} for n in (100, 30)})
def another_law(key, n):
    """Pearson III maxima of skewness 0.8."""
    law = PearsonIII(0.0, 1.0, 0.8)
    fit = evt.fit_distribution(first(n, law.sample(key, (100,))), family=PearsonIII)
    return {
        "fit_distribution: skewness ★": (fit.estimate("shape"), 0.8),
        "fit_distribution: 100-year level ★": (fit.return_level(100), law.isf(0.01)),
        "Fit.without_data: the same ☆": (fit.without_data().return_level(100), law.isf(0.01)),
    }


@table("Clusters", 4000, {f"{n} years": {"n": float(n)} for n in (60, 25)})
def clustered(key, n):
    """One Gumbel law for four stations, whose maxima of a year are dependent (`Logistic(0.5)`).
    They are stacked, with the years as clusters. The GPD is fitted to the upper half."""
    law, years = evt.GEV(0.0, 1.0, 0.0), np.arange(240) // 4
    u = first(n, evt.copulas.Logistic(0.5, d=4).sample(key, (60,))).ravel()
    x, level, tail = law.ppf(u), law.isf(0.01), evt.GPD(0.0, 1.0, 0.0)

    def model(p, _):
        return evt.GEV(p["loc"], p["scale"], 0.0)

    own = evt.fit_model(model, x, {"loc": 0, "scale": 1}, clusters=years)
    fit, over = evt.fit_gev(x, clusters=years), evt.fit_gpd(tail.ppf(u), np.log(2), clusters=years)
    return {
        "fit_gev: shape ★": (fit.estimate("shape"), 0.0),
        "fit_gev: 100-year level ★": (fit.return_level(100), level),
        "fit_gpd: 100-year level ★": (over.return_level(100), tail.isf(0.01)),
        "fit_model: 100-year level of a Gumbel law ★": (own.return_level(100), level),
    }
