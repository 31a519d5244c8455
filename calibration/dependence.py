"""Intervals for measures of dependence."""

import jax
import numpy as np

import jaxevt as evt
from calibration.harness import first, table
from jaxevt import copulas, kernels


@table(
    "Tail dependence",
    4000,
    {
        "`Logistic(0.5)`, n = 5,000, k = 100": {"alpha": 0.5, "n": 5000, "k": 100},
        "`Logistic(0.8)`, n = 1,000, k = 50": {"alpha": 0.8, "n": 1000, "k": 50},
    },
)
def counts(key, alpha, n, k):
    """The truth is the limit, except for `chi` and `chibar`, which are at the level 1 - k / n."""
    law, u = copulas.Logistic(alpha), 1 - k / n
    pairs, whole, lopsided = law.sample(key, (n,)), law.stdf(1.0, 1.0), law.stdf(1.0, 0.5)
    return {
        "chi: its value": (evt.chi(pairs, u), law.chi_at(u)),
        "chibar: its value": (evt.chibar(pairs, u), law.chibar_at(u)),
        "tail_dependence: chi": (evt.tail_dependence(pairs, k), law.chi),
        "extremal_coefficient: its value": (evt.extremal_coefficient(pairs, k), whole),
        "stdf: at (1, 0.5)": (evt.stdf(pairs, [1, 0.5], k), lopsided),
        "tail_copula: at (1, 1)": (evt.tail_copula(pairs, [1, 1], k), law.chi),
        "conditional_exceedance: ratio 2": (
            evt.conditional_exceedance(pairs, 2, k),
            1.5 - lopsided,
        ),
    }


@table("Small counts", 4000, {f"Level {u}": {"u": u} for u in (0.9, 0.95, 0.97)})
def small_counts(key, u):
    """2,000 independent pairs, of which 20, 5 and 1.8 pass the level together on average."""
    pairs = copulas.Independence().sample(key, (2000,))
    return {
        "chi: its value": (evt.chi(pairs, u), 0.0),
        "chibar: its value": (evt.chibar(pairs, u), 0.0),
    }


@table(
    "The coefficient eta",
    2000,
    {
        "Independent": {"law": copulas.Independence()},
        "`Frank(5)`": {"law": copulas.Frank(5.0)},
        "`Logistic(0.5)`": {"law": copulas.Logistic(0.5)},
    },
)
def eta(key, law):
    """5,000 pairs, with k = 100."""
    pairs = law.sample(key, (5000,))
    methods = {f'`"{name}"`': name for name in ("unbiased", "hill", "epd", "regression")}
    methods["`Normalized(Optimal())`"] = kernels.Normalized(kernels.Optimal())
    return {
        f"eta: by {name}": (evt.eta(pairs, 100, method=method), law.eta)
        for name, method in methods.items()
    }


@table("The second-order index", 2000, {f"n = {n:,}": {"n": n} for n in (50_000, 5000)})
def second_order(key, n):
    """`Frank(5)`, whose tau is 1, with k = n / 20."""
    pairs = copulas.Frank(5.0).sample(key, (n,))
    return {"second_order_tau: tau": (evt.second_order_tau(pairs, n // 20), 1.0)}


@table(
    "Overall dependence",
    4000,
    {
        "`Logistic(0.5)`, n = 500": {"alpha": 0.5, "n": 500.0},
        "`Logistic(0.8)`, n = 50": {"alpha": 0.8, "n": 50.0},
    },
)
def overall(key, alpha, n):
    """Pairs of maxima."""
    law = copulas.Logistic(alpha)
    pairs = first(n, law.sample(key, (500,)))
    fit, both = evt.fit_copula(pairs), law.joint_tail([0.01, 0.01])
    return {
        "kendall_tau: tau": (evt.kendall_tau(pairs), 1 - alpha),
        "spearman_rho: rho": (evt.spearman_rho(pairs), law.spearman_rho),
        **{
            f'pickands: at 0.5, by `"{method}"`': (
                evt.pickands(pairs, 0.5, method=method),
                law.pickands(0.5),
            )
            for method in ("cfg", "pickands", "hall_tajvidi")
        },
        "fit_copula: alpha": (evt.Estimate(fit.copula.alpha, fit.se["alpha"]), alpha),
        "fit_copula: both beyond 99% ★": (
            fit.exceedance_probability(0.99, 0.99),
            both,
        ),
    }


@table(
    "The angular measure",
    1000,
    {"`Logistic(0.5)`": {"alpha": 0.5}, "`Logistic(0.8)`": {"alpha": 0.8}},
)
def angles(key, alpha):
    """2,000 pairs, with k = 100, the constraint and 200 replicates."""
    law, (key, other), w = copulas.Logistic(alpha), jax.random.split(key), np.array([0.25, 0.5])
    options = {"constrained": True, "replicates": 200, "key": other}
    measure = evt.angular_measure(law.sample(key, (2000,)), 100, **options)
    side, middle = zip(map(evt.Interval, *measure.interval(w)), law.spectral_cdf(w), strict=True)
    return {
        "angular_measure: mass up to 0.25": side,
        "AngularMeasure.interval: mass up to 0.5": middle,
    }
