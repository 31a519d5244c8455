"""Intervals that are not the library's choice, and simulation bands."""

import jax
import jax.numpy as jnp

import jaxevt as evt
from calibration.harness import first, table


@table("Other methods", 2000, {f"Shape {s}": {"shape": s} for s in (0.1, -0.2)})
def other_methods(key, shape):
    """40 GEV maxima, and their 100-year level unless a row says otherwise. The bootstrap has 1,000
    replicates."""
    law, (key, other) = evt.GEV(0.0, 1.0, shape), jax.random.split(key)
    x, level = law.sample(key, (40,)), law.isf(0.01)
    fit, steadied = evt.fit_gev(x), evt.fit_gev(x, penalty=evt.martins_stedinger)
    result, drawn = (
        evt.bootstrap(fit, method=m, key=other) for m in ("nonparametric", "parametric")
    )
    levels = result.return_level(100)
    textbook = evt.profile_interval(fit, "return_level", period=100, small_sample=False)
    return {
        'Estimate.interval: by `"wald"`': (fit.return_level(100).interval(method="wald"), level),
        "profile_interval: without `small_sample`": (textbook, level),
        "FitBootstrap.return_level: by BCa": (levels, level),
        "Bootstrap.interval: by percentiles": (levels.interval(method="percentile"), level),
        "bootstrap: parametric": (drawn.return_level(100), level),
        "FitBootstrap: chance of that level": (
            result.exceedance_probability(level),
            0.01,
        ),
        "FitBootstrap: its period": (result.return_period(level), 100),
        "FitBootstrap.estimate: shape": (result.estimate("shape"), shape),
        "martins_stedinger: shape": (steadied.estimate("shape"), shape),
    }


@table("Bands of the diagnostic plots", 2000, {"n = 60": {"n": 60.0}, "n = 25": {"n": 25.0}})
def bands(key, n):
    """How often a point of GEV maxima of shape 0.1 lies in its band, with 200 replicates."""
    key, other = jax.random.split(key)
    x = first(n, evt.GEV(0.0, 1.0, 0.1).sample(key, (60,)))
    found = evt.diagnostics(evt.fit_gev(x), replicates=200, key=other)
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
