"""Intervals from joint fits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import laplace, norm

import jaxevt as evt
from calibration.harness import first, table
from jaxevt import copulas

MARGIN = evt.GPD(0.0, 1.0, 0.2)


def alpha_of(fit):
    return evt.Estimate(fit.copula.alpha, fit.se["alpha"])


@table(
    "Parametric joint fits",
    1500,
    {
        "`Logistic(0.5)`, n = 150": {"alpha": 0.5, "n": 150},
        "`Logistic(0.8)`, n = 50": {"alpha": 0.8, "n": 50},
    },
)
def parametric_tails(key, alpha, n):
    """n pairs of maxima, or ten times as many rows with k = n. Both levels have a chance of 1 in
    100 maxima, or in 1,000 rows. The margins have shape 0.2."""
    law, gev = copulas.Logistic(alpha), evt.GEV(0.0, 1.0, 0.2)
    u = law.sample(key, (10 * n,))
    maxima, tails = evt.fit_bivariate_gev(gev.ppf(u[:n])), evt.fit_bivariate_gpd(MARGIN.ppf(u), k=n)
    block, row = gev.isf(0.01), MARGIN.isf(0.001)
    both, of_maxima = law.joint_tail([0.001, 0.001]), law.joint_tail([0.01, 0.01])
    stored = maxima.without_data().exceedance_probability(block, block)
    return {
        "fit_bivariate_gev: alpha": (alpha_of(maxima), alpha),
        "BivariateFit.exceedance_probability: both maxima ★": (
            maxima.exceedance_probability(block, block),
            of_maxima,
        ),
        "BivariateFit.without_data: the same ☆": (stored, of_maxima),
        "fit_bivariate_gpd: alpha": (alpha_of(tails), alpha),
        "BivariateFit.interval: both in a row ★": (tails.interval(row, row), both),
        "BivariateFit.return_period: period of either ★": (
            tails.return_period(row, row, event="or"),
            1 / (0.002 - both),
        ),
    }


@table("Joint fits with a trend or clusters", 1000, {"50 years": {"years": 50}})
def joint_options(key, years):
    """`Logistic(0.6)` maxima of shape 0.1. The first location has a trend. For clusters, each year
    has two places whose maxima are the same. Both levels have a chance of 1 in 20."""
    law, gev, time = copulas.Logistic(0.6), evt.GEV(0.0, 1.0, 0.1), np.linspace(0, 1, years)
    x, both = gev.ppf(law.sample(key, (years,))), law.joint_tail([0.05, 0.05])
    trend = evt.fit_bivariate_gev(x.at[:, 0].add(time), covariates={"loc": {0: time}})
    twice, clusters = jnp.repeat(x, 2, axis=0), np.arange(years).repeat(2)
    stacked, ranked = (
        fit(twice, clusters=clusters) for fit in (evt.fit_bivariate_gev, evt.fit_copula)
    )
    level = gev.isf(0.05)
    return {
        "fit_bivariate_gev: slope of the location ★": (trend.slopes[0]["loc"], 1.0),
        "fit_bivariate_gev: both, with clusters ★": (
            stacked.exceedance_probability(level, level),
            both,
        ),
        "fit_copula: both, with clusters ☆": (ranked.exceedance_probability(0.95, 0.95), both),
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


@table(
    "Joint fits of a t pair",
    400,
    {f"`StudentT({rho}, 4)`": {"law": copulas.StudentT(rho, 4.0)} for rho in (0.7, 0.4)},
)
def t_tail(key, law):
    """5,000 pairs with margins of shape 0.2, whose dependence lasts but nears its limit slowly. The
    parametric fit is logistic, and has no data. The last number is the chance of each level."""
    key, other = jax.random.split(key)
    pairs = MARGIN.ppf(law.sample(key, (5000,)))
    fits = {
        "BivariateFit.interval: k = 100": evt.fit_bivariate_gpd(pairs, k=100).without_data(),
        "BivariateFit.interval: k = 250": evt.fit_bivariate_gpd(pairs, k=250).without_data(),
        "fit_bivariate_tail: k = 100": evt.fit_bivariate_tail(pairs, 100),
    }
    chances, rows = np.array([0.005, 0.001]), {}
    levels, truths = MARGIN.isf(chances), law.joint_tail(np.c_[chances, chances])
    for name, fit in fits.items():
        options = {"key": other} if isinstance(fit, evt.BivariateTail) else {}
        bounds = map(evt.Interval, *fit.interval(levels, levels, **options))
        for chance, interval, truth in zip(chances, bounds, truths, strict=True):
            rows[f"{name}, {chance}"] = interval, truth
    return rows


def _conditional_truth(law, chance):
    """Given that the first passes the level of this chance: the mean and median of the second."""
    y = jnp.linspace(0, 1, 2001)[1:] ** 3 * 400
    beyond = law.joint_tail(jnp.stack([chance + 0 * y, MARGIN.sf(y)], axis=1)) / chance
    return jnp.trapezoid(beyond, y), jnp.interp(-0.5, -beyond, y)


@table(
    "Conditional extremes",
    400,
    {
        "`Logistic(0.5)`": {"law": copulas.Logistic(0.5)},
        "`Gaussian(0.5)`": {"law": copulas.Gaussian(0.5)},
    },
)
def conditional(key, law):
    """1,000 pairs with margins of shape 0.2, both quantiles 0.8 and 100 replicates. A mean or a
    median is that of the second variable, given that the first passes its 99% quantile. The pairs
    of numbers are the chances of two levels."""
    key, other = jax.random.split(key)
    options = {"replicates": 100, "key": other}
    fit = evt.fit_conditional(
        MARGIN.ppf(law.sample(key, (1000,))), 0, quantile=0.8, margin_quantile=0.8, replicates=None
    )
    mean, median = _conditional_truth(law, 0.01)
    chances = np.array([[1e-2, 1e-2], [1e-3, 1e-3]])
    bounds = fit.interval(*MARGIN.isf(chances).T, **options)
    near, far = zip(map(evt.Interval, *bounds), law.joint_tail(chances), strict=True)
    level = MARGIN.isf(0.01)

    region = fit.probability(lambda event: jnp.all(event > level), draws=20_000, key=other)

    def second(estimate):
        return evt.Interval(*(bound[1] for bound in estimate.interval()))

    return {
        "ConditionalFit.conditional_mean: mean ☆": (
            second(fit.conditional_mean(quantile=0.99, **options)),
            mean,
        ),
        "ConditionalFit.conditional_quantile: median ☆": (
            second(fit.conditional_quantile(0.5, quantile=0.99, **options)),
            median,
        ),
        "ConditionalFit.interval: (0.01, 0.01)": near,
        "ConditionalFit.interval: (0.001, 0.001)": far,
        "ConditionalFit.probability: (0.01, 0.01)": (region, near[1]),
    }


def _following(key, a, b):
    """2,000 uniform pairs. Where the first is not extreme, the second only keeps its margin."""
    u, v = jax.random.uniform(key, (2, 2000))
    x, grid = -jnp.log(2 * (1 - u)), jnp.linspace(-20, 20, 2001)
    tail = -jnp.log(0.8 * (jnp.arange(400) + 0.5) / 400)[:, None]
    rest = laplace.cdf(grid) - 0.4 * norm.cdf(grid, a * tail, 0.7 * tail**b).mean(axis=0)
    y = jnp.where(u > 0.6, a * x + 0.7 * x**b * norm.ppf(v), jnp.interp(0.6 * v, rest, grid))
    return jnp.stack([u, laplace.cdf(y)], axis=1)


@table(
    "The slope and the power of conditional extremes",
    1000,
    {
        "a = 0.5, b = 0.3, n = 2,000": {"a": 0.5, "b": 0.3, "n": 2000.0},
        "The same, n = 500": {"a": 0.5, "b": 0.3, "n": 500.0},
        "a = b = 0, n = 500": {"a": 0.0, "b": 0.0, "n": 500.0},
    },
)
def conditional_slopes(key, a, b, n):
    """Pairs that follow the model exactly above the 60% quantile, with normal residuals and
    margins of shape 0.2. The fit has quantiles of 0.7, and 100 replicates."""
    key, other = jax.random.split(key)
    fit = evt.fit_conditional(
        first(n, MARGIN.ppf(_following(key, a, b))), 0, replicates=100, key=other
    )
    return {"fit_conditional: a": (fit.a, a), "fit_conditional: b": (fit.b, b)}


@functools.cache
def _payment(retention):
    """For one claim, from so many that the error is a hundredth of a fit's."""
    with jax.ensure_compile_time_eval():
        total = MARGIN.ppf(copulas.Logistic(0.6).sample(1, (10_000_000,))).sum(axis=1)
        return float(jnp.mean(jnp.clip(total - retention, 0, 10)))


@table("Treaties", 400, {f"Retention {r}": {"retention": r} for r in (5, 15)})
def treaties(key, retention):
    """A layer of 10 on the total of two lines, which 14% or 1.5% of the claims reach. There are
    1,000 claims, 5 a year, 5,000 simulated years and 50 replicates."""
    key, other = jax.random.split(key)
    claims = MARGIN.ppf(copulas.Logistic(0.6).sample(key, (1000,)))
    fit = evt.fit_bivariate_gpd(claims, k=100)
    options = {"per_year": 5, "years": 5000, "replicates": 50, "key": other}
    premium = evt.risk.treaty_premium(fit, retention=retention, limit=10, **options)
    return {"risk.treaty_premium: yearly payment ★": (premium, 5 * _payment(retention))}
