"""The size and power of tests."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from calibration.harness import first, table
from jaxevt import copulas


@table(
    "Nested fits",
    10_000,
    {
        "n = 100": {"n": 100.0, "effect": 0.0},
        "n = 30": {"n": 30.0, "effect": 0.0},
        "Power: n = 60": {"n": 60.0, "effect": 1.0},
    },
)
def nested(key, n, effect):
    """n maxima, or 2 n excesses. The alternatives have a shape of 0.2, or a location that rises by
    one scale over the record."""
    time, shape = np.arange(100.0), 0.2 * effect
    x = first(n, evt.GEV(0.0, 1.0, shape).sample(key, (100,)))
    moving = first(n, evt.GEV(effect * time / n, 1.0, 0.1).sample(key))
    excesses = first(2 * n, evt.GPD(0.0, 1.0, shape).sample(key, (200,)))
    pairs = {
        "a Gumbel law": (evt.fit_gev(x, fixed={"shape": 0}), evt.fit_gev(x)),
        "no trend": (evt.fit_gev(moving), evt.fit_gev(moving, covariates={"loc": time})),
        "an exponential law": (
            evt.fit_gpd(excesses, 0.0, fixed={"shape": 0}),
            evt.fit_gpd(excesses, 0.0),
        ),
    }
    return {
        f"likelihood_ratio_test: {null} ★": evt.likelihood_ratio_test(*fits)
        for null, fits in pairs.items()
    }


@table(
    "Goodness of fit",
    4000,
    {
        "n = 60": {"n": 60.0, "gap": 0.0},
        "n = 25": {"n": 25.0, "gap": 0.0},
        "Power: n = 60, two populations": {"n": 60.0, "gap": 4.0},
    },
)
def goodness(key, n, gap):
    """GEV maxima of shape 0.1, with 99 replicates. In the alternative, every other one is four
    scales higher."""
    key, other = jax.random.split(key)
    x = first(n, evt.GEV(gap * (np.arange(60) % 2), 1.0, 0.1).sample(key))
    fit, options = evt.fit_gev(x), {"replicates": 99, "key": other}
    return {
        "goodness_of_fit: Anderson-Darling ★": evt.goodness_of_fit(fit, x, **options),
        "goodness_of_fit: Kolmogorov-Smirnov": evt.goodness_of_fit(
            fit, x, method="kolmogorov_smirnov", **options
        ),
    }


@table(
    "Goodness of fit to rounded excesses",
    2000,
    {
        "Step 0.1": {"step": 0.1, "power": 1.0},
        "Step 1": {"step": 1.0, "power": 1.0},
        "Power: step 1, Weibull of shape 1.3": {"step": 1.0, "power": 1 / 1.3},
    },
)
def goodness_when_rounded(key, step, power):
    """250 exponential values of scale 7, over 0, with 19 replicates."""
    key, other = jax.random.split(key)
    x = step * jnp.round(7 * jax.random.exponential(key, (250,)) ** power / step)
    options = {"replicates": 19, "key": other}
    return {
        "goodness_of_fit: with `resolution` ★": evt.goodness_of_fit(
            evt.fit_gpd(x, 0.0, resolution=step), x, **options
        ),
        "goodness_of_fit: without": evt.goodness_of_fit(evt.fit_gpd(x, 0.0), x, **options),
    }


@table(
    "Lasting dependence",
    10_000,
    {
        "`Logistic(0.5)`": {"law": copulas.Logistic(0.5)},
        "`Logistic(0.8)`": {"law": copulas.Logistic(0.8)},
        "`AbsoluteT(0.6, 3)`": {"law": copulas.AbsoluteT(0.6, 3.0)},
        "Power: `Gaussian(0.6)`": {"law": copulas.Gaussian(0.6)},
        "Power: independent": {"law": copulas.Independence()},
    },
)
def lasting(key, law):
    """1,000 pairs."""
    pairs = law.sample(key, (1000,))
    return {
        f'eta_test: `"{method}"`, k = {k}{mark}': evt.eta_test(pairs, k, method=method)
        for method, mark in (("unbiased", " ★"), ("hill", ""))
        for k in (50, 100)
    }


@table(
    "Lasting dependence of a t pair",
    4000,
    {
        **{f"`StudentT({r}, 4)`": {"law": copulas.StudentT(r, 4.0)} for r in (0.7, 0.4, 0.0)},
        "Power: `Gaussian(0.4)`": {"law": copulas.Gaussian(0.4)},
    },
)
def lasting_t(key, law):
    """5,000 pairs, as in 20 years of daily returns. The dependence of a t pair lasts, but nears its
    limit slowly."""
    pairs = law.sample(key, (5000,))
    return {
        f'eta_test: `"unbiased"`, k = {k}{mark}': evt.eta_test(pairs, k, method="unbiased")
        for k, mark in ((50, " ★"), (100, ""), (250, ""))
    }


@table(
    "Independent extremes",
    4000,
    {
        **{f"d = {d}": {"law": copulas.Independence(d)} for d in (2, 5, 20)},
        "Power: `SharedFactor`": {"law": copulas.SharedFactor()},
        "Power: `Gaussian(0.6)`": {"law": copulas.Gaussian(0.6)},
    },
)
def independence(key, law):
    """1,000 rows with Pareto tails of index 4, k = 50, s = 1.2 and 39 permutations. A Gaussian pair
    is dependent, though not in the limit."""
    key, other = jax.random.split(key)
    rows = law.sample(key, (1000,))
    rows = evt.distributions.Pareto(4.0).ppf(rows) if isinstance(law, copulas.Copula) else rows
    return {
        "independence_test: by permutation ★": evt.independence_test(
            rows, 50, replicates=39, key=other
        ),
        'independence_test: `"asymptotic"`': evt.independence_test(
            rows, 50, calibration="asymptotic"
        ),
    }


@table(
    "The form of a copula",
    2000,
    {
        "`Logistic(0.5)`, n = 200": {"law": copulas.Logistic(0.5), "n": 200},
        "`Logistic(0.8)`, n = 50": {"law": copulas.Logistic(0.8), "n": 50},
        "Power: `Frank(5)`, n = 200": {"law": copulas.Frank(5.0), "n": 200},
    },
)
def form(key, law, n):
    """The nulls are the logistic family, with 19 replicates, and any extreme-value copula."""
    key, other = jax.random.split(key)
    pairs = law.sample(key, (n,))
    return {
        "copula_goodness_of_fit: logistic ★": evt.copula_goodness_of_fit(
            pairs, replicates=19, key=other
        ),
        "extreme_value_test: any": evt.extreme_value_test(pairs, key=other),
    }
