"""Intervals from attribution, L-moments, regions, rainfall curves and posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import jaxevt as evt
from calibration.harness import first, table
from jaxevt.distributions import GeneralizedLogistic, LogNormal3, Normal, PearsonIII

WARMING = np.linspace(0, 1.2, 70)
TRENDS = {
    "Shift, shape -0.2": {"model": "shift", "slope": 1.0, "shape": -0.2, "chance": 0.05},
    "The same, once impossible": {"model": "shift", "slope": 2.0, "shape": -0.2, "chance": 0.005},
    "Scale, shape 0.1": {"model": "scale", "slope": 0.1, "shape": 0.1, "chance": 0.02},
    "No trend": {"model": "scale", "slope": 0.0, "shape": 0.1, "chance": 0.02},
}


def _attribution(key, model, slope, shape, chance):
    factor = jnp.exp(slope * WARMING)
    law = (
        evt.GEV(40 * factor, 12 * factor, shape)
        if model == "scale"
        else evt.GEV(35 + slope * WARMING, 1.5, shape)
    )
    levels = law.isf(chance)
    found = evt.attribution(
        law.sample(key), WARMING, levels[-1], factual=1.2, counterfactual=0, model=model
    )
    # An infinite ratio is covered by an interval that reaches it, so it is measured as 1 / ratio.
    truths = law.sf(levels[-1])[0] / chance, levels[-1] - levels[0], 1 / chance
    return found, truths


def _rows(found, truths, suffix):
    ratio = found.probability_ratio.interval()
    return {
        f"attribution: probability ratio{suffix}": (
            evt.Interval(1 / ratio.upper, 1 / ratio.lower),
            truths[0],
        ),
        f"Attributed.interval: change in intensity{suffix}": (
            found.intensity_change.interval(),
            truths[1],
        ),
        f"Attributed.interval: return period{suffix}": (
            found.return_period.interval(),
            truths[2],
        ),
    }


@table("Attribution", 4000, TRENDS)
def attributed(key, **case):
    """70 GEV maxima over 1.2 degrees of warming. The event has a chance of 1 in 20, 200, 50 and 50
    in the last year. In the second column its true ratio is infinite."""
    found, truths = _attribution(key, **case)
    return _rows(found, truths, " ★")


@table("Attribution over a threshold", 2000, {f"{m} a year": {"yearly": float(m)} for m in (5, 2)})
def attributed_exceedances(key, yearly):
    """70 years of 50 GPD values of shape 0.1, which grow by 10% a degree. So many exceed in the
    first year, and the event is passed once in 50 years in the last."""
    law, warming = evt.GPD(0.0, 1.0, 0.1), np.repeat(WARMING, 50)
    x, event = law.sample(key, (3500,)) * np.exp(0.1 * warming), law.isf(1 / 2500) * np.exp(0.12)
    options = {"model": "scale", "threshold": law.isf(yearly / 50), "per_year": 50}
    found = evt.attribution(x, warming, event, factual=1.2, counterfactual=0, **options)
    return _rows(found, (2500 * law.sf(event), event * -np.expm1(-0.12), 50), " of a GPD ★")


@table("L-moment fits", 2000, {f"n = {n}": {"n": float(n)} for n in (100, 30)})
def by_lmoments(key, n):
    """Each law has an L-skewness near 0.2."""
    rows = {}
    for law in (
        GeneralizedLogistic(0.0, 1.0, 0.2),
        LogNormal3(0.0, 1.0, 0.4),
        PearsonIII(0.0, 1.0, 1.2),
    ):
        fit = evt.fit_distribution(
            first(n, law.sample(key, (100,))), family=type(law), method="lmoments"
        )
        name = type(law).__name__
        rows[f"fit_distribution: shape of `{name}` ☆"] = fit.estimate("shape"), law.shape
        rows[f"fit_distribution: 100-year level of `{name}` ☆"] = (
            fit.return_level(100),
            law.isf(0.01),
        )
    return rows


def _correlated(key, shape, correlation):
    """Uniform values whose normal scores have this correlation along the last axis."""
    own, shared = (
        jax.random.normal(key, shape),
        jax.random.normal(jax.random.fold_in(key, 1), shape[:-1]),
    )
    return ndtr(jnp.sqrt(correlation) * shared[..., None] + jnp.sqrt(1 - correlation) * own)


REGIONS = {
    "Alike": {"correlation": 0.0, "range_of_t": 0.0},
    "Correlation 0.5": {"correlation": 0.5, "range_of_t": 0.0},
    "L-CV within 20% of its mean": {"correlation": 0.0, "range_of_t": 0.2},
}


@table("Regions", 1000, REGIONS)
def regions(key, correlation, range_of_t):
    """15 sites with 40 GEV maxima of shape 0.1 each. The site is any one of them."""
    law, stretch = evt.GEV(0.8, 0.3, 0.1), 1 + range_of_t * np.linspace(-1, 1, 15)
    x = 1 + stretch * (law.ppf(_correlated(key, (40, 15), correlation)) / law.mean() - 1)
    region, growth = evt.fit_regional(x.T, key=key), law.isf(np.array([0.1, 0.01])) / law.mean()
    site = jax.random.randint(jax.random.fold_in(key, 2), (), 0, 15)
    bounds = jax.tree.map(lambda a: a[site], region.return_level(100).interval())
    return {
        "RegionalEstimate.interval: 10-year growth ☆": (region.growth(10), growth[0]),
        "RegionalFit.growth: 100-year growth ☆": (region.growth(100), growth[1]),
        "RegionalFit.return_level: a site's 100-year level ☆": (
            bounds,
            1 + stretch[site] * (growth[1] - 1),
        ),
    }


@table("Rainfall curves", 2000, {f"{n} years": {"n": float(n)} for n in (60, 20)})
def rainfall(key, n):
    """Maxima of shape 0.1 at five durations from 10 minutes to a day. Those of one year have normal
    scores with correlation 0.7."""
    hours, law = np.array([1 / 6, 0.5, 2, 6, 24]), evt.GEV(20.0, 6.0, 0.1)
    factor = ((hours + 0.1) / 1.1) ** -0.75
    curves = evt.fit_idf(first(n, law.ppf(_correlated(key, (60, 5), 0.7)) * factor), hours)
    return {
        "fit_idf: exponent ★": (curves.fit.estimate("alpha"), 0.75),
        "IDFFit.return_level: 100-year level at an hour ★": (
            curves.return_level(100, 1),
            law.isf(0.01),
        ),
    }


@table(
    "Credible intervals",
    2000,
    {f"n = {n}, shape {s}": {"n": float(n), "shape": s} for n in (60, 30) for s in (-0.2, 0.2)},
)
def credible(key, n, shape):
    """GEV maxima, and 1,000 draws. The prior is flat, or normal for the shape with mean 0 and
    deviation 0.25."""
    law = evt.GEV(0.0, 1.0, shape)
    x, own = first(n, law.sample(key, (60,))), jax.random.fold_in(key, 1)
    flat, steadied = (
        evt.posterior(evt.fit_gev(x), prior=prior, draws=1000, key=own)
        for prior in (None, {"shape": Normal(0.0, 0.25)})
    )
    return {
        "Posterior.return_level: 100-year level": (flat.return_level(100), law.isf(0.01)),
        "Posterior.return_period: its period": (flat.return_period(law.isf(0.01)), 100),
        "posterior: shape": (flat.estimate(lambda p: p.shape), shape),
        "Credible.interval: 100-year level, with the normal prior": (
            steadied.return_level(100),
            law.isf(0.01),
        ),
    }
