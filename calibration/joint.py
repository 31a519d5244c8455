"""Intervals from joint fits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from calibration.harness import first, table
from jaxevt import copulas

MARGIN = evt.GPD(0.0, 1.0, 0.2)


def alpha_of(fit):
    return evt.Estimate(fit.copula.alpha, fit.se["alpha"])


@table(
    "Parametric joint fits",
    2000,
    {
        "`Logistic(0.5)`, n = 200": {"alpha": 0.5, "n": 200.0},
        "`Logistic(0.8)`, n = 50": {"alpha": 0.8, "n": 50.0},
    },
)
def parametric_tails(key, alpha, n):
    """n pairs of maxima, or ten times as many rows over their 90% quantiles. Both levels have a
    chance of 1 in 100 maxima, or in 1,000 rows. The margins have shape 0.2."""
    law, gev, (key, other) = copulas.Logistic(alpha), evt.GEV(0.0, 1.0, 0.2), jax.random.split(key)
    u, options = law.sample(key, (2000,)), {"replicates": 400, "key": other}
    maxima = evt.fit_bivariate_gev(first(n, gev.ppf(u[:200])))
    tails = evt.fit_bivariate_gpd(first(10 * n, MARGIN.ppf(u)), MARGIN.isf(np.array([0.1, 0.1])))
    block, row = gev.isf(0.01), MARGIN.isf(0.001)
    either = tails.interval(row, row, what="return_period", event="or", **options)
    both = law.joint_tail([0.001, 0.001])
    return {
        "fit_bivariate_gev: alpha": (alpha_of(maxima), alpha),
        "BivariateFit.interval: both maxima": (
            maxima.interval(block, block, **options),
            law.joint_tail([0.01, 0.01]),
        ),
        "fit_bivariate_gpd: alpha": (alpha_of(tails), alpha),
        "BivariateFit.interval: both in a row": (tails.interval(row, row, **options), both),
        "BivariateFit.interval: period of either": (either, 1 / (0.002 - both)),
    }


@table(
    "The nonparametric joint tail",
    400,
    {
        "`Logistic(0.5)`": {"law": copulas.Logistic(0.5)},
        "`Logistic(0.8)`": {"law": copulas.Logistic(0.8)},
        "`Gaussian(0.5)`": {"law": copulas.Gaussian(0.5)},
        "Independent": {"law": copulas.Independence()},
    },
)
def free_tail(key, law):
    """2,000 pairs with margins of shape 0.2, k = 100 and 200 replicates. The pairs of numbers are
    the chances of the two levels."""
    key, other = jax.random.split(key)
    model = evt.fit_bivariate_tail(MARGIN.ppf(law.sample(key, (2000,))), 100)
    chances, options = (
        np.array([[1e-2, 1e-2], [1e-3, 1e-3], [1e-3, 0.15]]),
        {"replicates": 200, "key": other},
    )
    bounds = model.bootstrap(*MARGIN.isf(chances).T, **options).interval()
    near, far, lopsided = zip(map(evt.Interval, *bounds), law.joint_tail(chances), strict=True)
    return {
        "fit_bivariate_tail: (0.01, 0.01)": near,
        "BivariateTail.bootstrap: (0.001, 0.001)": far,
        "BivariateTail.bootstrap: (0.001, 0.15)": lopsided,
        "BivariateTail.theta_interval: theta": (model.theta_interval(), 1 / law.eta),
    }


@functools.cache
def _payment(retention):
    """For one claim, from so many that the error is a hundredth of a fit's."""
    with jax.ensure_compile_time_eval():
        total = MARGIN.ppf(copulas.Logistic(0.6).sample(1, (10_000_000,))).sum(axis=1)
        return float(jnp.mean(jnp.clip(total - retention, 0, 10)))


@table("Treaties", 400, {f"Retention {r}": {"retention": r} for r in (5, 15)})
def treaties(key, retention):
    """A layer of 10 on the total of two lines, which 14% or 1.5% of the claims reach. There are
    1,000 claims, 5 a year, and 5,000 simulated years."""
    key, other = jax.random.split(key)
    claims = MARGIN.ppf(copulas.Logistic(0.6).sample(key, (1000,)))
    fit = evt.fit_bivariate_gpd(claims, k=100)
    premium = functools.partial(
        evt.risk.treaty_premium, fit, claims, retention, 10, per_year=5, years=5000, key=other
    )
    return {
        "risk.treaty_premium: with 50 `replicates`": (
            premium(replicates=50),
            5 * _payment(retention),
        ),
        "risk.treaty_premium: without": (premium(), 5 * _payment(retention)),
    }
