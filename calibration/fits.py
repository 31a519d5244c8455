"""Intervals from fits of one variable."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from calibration.harness import first, shape_of, table
from jaxevt import risk
from jaxevt.distributions import PearsonIII

SHAPES = (-0.2, 0.1, 0.3)


def level_profile(fit, x, period=100, **options):
    return evt.profile_interval(fit, x, "return_level", period=period, **options)


@table(
    "Maxima",
    10_000,
    {f"n = {n}, shape {s}": {"n": float(n), "shape": s} for n in (60, 30) for s in SHAPES},
)
def maxima(key, n, shape):
    """GEV maxima of n years. A chance is that of passing the true level of its period."""
    law = evt.GEV(0.0, 1.0, shape)
    x, level, far = first(n, law.sample(key, (60,))), law.isf(0.01), law.isf(0.001)
    fit, moments = evt.fit_gev(x), evt.fit_gev(x, method="pwm")
    steadied = evt.fit_gev(x, penalty=evt.martins_stedinger)
    chances = evt.profile_interval(
        fit, x, lambda p: p.exceedance_probability(jnp.stack([level, far]))
    )
    near_chance, far_chance = map(evt.Interval, *chances)
    return {
        "profile_interval: 100-year level ★": (level_profile(fit, x), level),
        "profile_interval: chance of 1 in 100 ★": (near_chance, 0.01),
        "profile_interval: chance of 1 in 1,000 ★": (far_chance, 0.001),
        "profile_interval: shape ★": (evt.profile_interval(fit, x, "shape"), shape),
        "fit_gev: shape": (shape_of(fit), shape),
        "Fit.return_level: 100-year level": (fit.return_level(100), level),
        "Fit.exceedance_probability: chance of 1 in 100": (fit.exceedance_probability(level), 0.01),
        "Fit.return_period: period of 100 years": (fit.return_period(level), 100),
        "Fit.estimate: median": (fit.estimate(lambda p: p.dist.ppf(0.5)), law.ppf(0.5)),
        'fit_gev: shape, by `"pwm"`': (shape_of(moments), shape),
        'Fit.return_level: 100-year level, by `"pwm"`': (moments.return_level(100), level),
        "martins_stedinger: shape": (shape_of(steadied), shape),
    }


OVER = {f"{m} a year, shape {s}": {"yearly": float(m), "shape": s} for m in (5, 2) for s in SHAPES}


@table("Exceedances", 4000, OVER)
def exceedances(key, yearly, shape):
    """30 years of 50 independent GPD values, of which so many exceed on average. The risk measures
    are at the 10-year level, and the layer reaches from there to the 100-year level."""
    law, per_year = evt.GPD(0.0, 1.0, shape), 50
    x, threshold = law.sample(key, (30 * per_year,)), law.isf(yearly / per_year)
    one, ten, hundred = law.isf(1 / (per_year * np.array([1, 10, 100])))
    fit, chance = evt.fit_gpd(x, threshold, per_year=per_year), 1 / (100 * per_year)

    def mean_excess(level):
        return (1 + shape * level) / (1 - shape)

    def profiles(small_sample):
        options = {"small_sample": small_sample}
        levels = map(evt.Interval, *level_profile(fit, x, [1, 100], **options))
        return [*levels, evt.profile_interval(fit, x, "shape", **options)]

    passing = evt.profile_interval(
        fit, x, lambda p: p.exceedance_probability(hundred), small_sample=True
    )
    rows = {"profile_interval: chance of the 100-year level, `small_sample` ★": (passing, chance)}
    for suffix, small_sample in ((", `small_sample` ★", True), ("", False)):
        names = ("1-year level", "100-year level", "shape")
        for name, *pair in zip(names, profiles(small_sample), (one, hundred, shape), strict=True):
            rows[f"profile_interval: {name}{suffix}"] = pair
    premium = mean_excess(ten) / 10 - mean_excess(hundred) / 100
    stable = evt.parameter_stability(x, threshold)
    return rows | {
        "fit_gpd: shape": (shape_of(fit), shape),
        "Fit.return_level: 100-year level": (fit.return_level(100), hundred),
        "risk.value_at_risk: level": (risk.value_at_risk(fit, 1 - 10 * chance), ten),
        "risk.expected_shortfall: mean beyond it": (
            risk.expected_shortfall(fit, 1 - 10 * chance),
            ten + mean_excess(ten),
        ),
        "risk.layer_premium: yearly payment": (
            risk.layer_premium(fit, ten, hundred - ten),
            premium,
        ),
        "mean_residual_life: mean excess": (
            evt.mean_residual_life(x, threshold),
            mean_excess(threshold),
        ),
        "parameter_stability: modified scale": (stable.modified_scale, 1.0),
    }


@table("Profiles of risk measures", 2000, {name: OVER[name] for name in list(OVER)[1::2]})
def risk_profiles(key, yearly, shape):
    """The same exceedances and measures, with `small_sample`."""
    law, per_year = evt.GPD(0.0, 1.0, shape), 50
    x, threshold = law.sample(key, (30 * per_year,)), law.isf(yearly / per_year)
    ten, hundred = law.isf(1 / (per_year * np.array([10, 100])))
    level, excess = 1 - 1 / (10 * per_year), (1 + shape * jnp.stack([ten, hundred])) / (1 - shape)

    def measures(p):
        layer = risk.layer_premium(p, ten, hundred - ten)
        return jnp.stack([risk.value_at_risk(p, level), risk.expected_shortfall(p, level), layer])

    fit = evt.fit_gpd(x, threshold, per_year=per_year)
    bounds = map(evt.Interval, *evt.profile_interval(fit, x, measures, small_sample=True))
    truths = {
        "value at risk": ten,
        "expected shortfall": ten + excess[0],
        "premium of a layer": excess[0] / 10 - excess[1] / 100,
    }
    return {f"profile_interval: {name}": (next(bounds), truth) for name, truth in truths.items()}


@table("The GPD by moments", 2000, {f"Shape {s}": {"shape": s} for s in (0.0, 0.4)})
def moments(key, shape):
    """100 excesses."""
    x = evt.GPD(0.0, 1.0, shape).sample(key, (100,))
    return {
        f'fit_gpd: shape, by `"{method}"`': (shape_of(evt.fit_gpd(x, 0.0, method=method)), shape)
        for method in ("pwm", "moments", "epm")
    }


@table("Rounded values", 2000, {f"Step {h}": {"step": h} for h in (0.1, 1.0)})
def rounded(key, step):
    """The 800 largest of 5,000 GPD values of scale 7 and shape 0.1, rounded to a step."""
    x = step * jnp.round(evt.GPD(0.0, 7.0, 0.1).sample(key, (5000,)) / step)
    return {
        "fit_gpd: shape, with `resolution`": (
            shape_of(evt.fit_gpd(x, k=800, resolution=step)),
            0.1,
        ),
        "fit_gpd: shape, without": (shape_of(evt.fit_gpd(x, k=800)), 0.1),
    }


@table("Other models", 2000, {f"{n} years": {"n": float(n)} for n in (100, 30)})
def other_models(key, n):
    """GEV maxima of shape 0.1: with a trend, with the lowest 30% censored, or with the next largest
    values of each year. The Pearson III law has skewness 0.8."""
    law, years = evt.GEV(0.0, 1.0, 0.1), np.arange(100.0)
    arrivals = jnp.cumsum(jax.random.exponential(key, (100, 20)), axis=1)
    top = first(n, (arrivals**-0.1 - 1) / 0.1)
    x, level, limit = top[:, 0], law.isf(0.01), law.ppf(0.3)
    trend, design = x + 0.02 * years, {"loc": years}
    hidden = evt.Censored(jnp.where(x < limit, -jnp.inf, x), jnp.maximum(x, limit))
    skew = PearsonIII(0.0, 1.0, 0.8)
    floods = first(n, skew.sample(key, (100,)))
    moving, largest = evt.fit_gev(trend, covariates=design), evt.fit_r_largest(top[:, :3])
    process = evt.fit_point_process(top.ravel(), law.ppf(np.exp(-3)), per_year=20)
    pearson = evt.fit_distribution(floods, family=PearsonIII)
    slope = evt.profile_interval(moving, trend, "loc_slopes", covariates=design)
    return {
        "fit_gev: slope of the location": (moving.slopes["loc"], 0.02),
        "profile_interval: that slope": (slope, 0.02),
        "profile_interval: 100-year level, censored": (
            level_profile(evt.fit_gev(hidden), hidden),
            level,
        ),
        "fit_r_largest: shape, from 3 a year": (shape_of(largest), 0.1),
        "profile_interval: its 100-year level": (level_profile(largest, top[:, :3]), level),
        "fit_point_process: shape, from 3 a year": (shape_of(process), 0.1),
        "profile_interval: the process's 100-year level": (
            level_profile(process, top.ravel()),
            level,
        ),
        "fit_distribution: Pearson III skewness": (shape_of(pearson), 0.8),
        "profile_interval: Pearson III 100-year level": (
            level_profile(pearson, floods),
            skew.isf(0.01),
        ),
    }


@table("Clustered errors", 2000, {f"{n} years": {"n": float(n)} for n in (60, 12)})
def clustered(key, n):
    """One Gumbel law for four stations, whose maxima of a year are dependent (`Logistic(0.5)`)."""
    law = evt.GEV(0.0, 1.0, 0.0)
    x = first(n, law.ppf(evt.copulas.Logistic(0.5, d=4).sample(key, (60,)))).ravel()

    def model(p, _):
        return evt.GEV(p["loc"], p["scale"], 0.0)

    fit = evt.fit_model(model, x, {"loc": 0, "scale": 1}, clusters=np.arange(240) // 4)
    return {
        "fit_model: location": (evt.Estimate(fit.params["loc"], fit.se["loc"]), 0.0),
        "ModelFit.return_level: 100-year level": (fit.return_level(100), law.isf(0.01)),
        "profile_interval: that level": (level_profile(fit, x), law.isf(0.01)),
        "profile_interval: the same, `small_sample`": (
            evt.profile_interval(fit, x, "return_level", period=100, small_sample=True),
            law.isf(0.01),
        ),
    }
