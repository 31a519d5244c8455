"""Every public estimator as a function of its data, for the tests of the shared contract."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from jaxevt import risk
from jaxevt._core.batching.mapping import by_numpy_if_small
from tests.support.processes import ROOT


class Case(NamedTuple):
    """`gradient` is "exact", or "zero" for counts and ranks, or None if nothing is promised."""

    call: Callable
    data: str = "series"
    gradient: str | None = "exact"
    keeps_length: bool = False
    random: bool = False  # its draws differ between precisions
    steps: tuple[Callable, Callable] | None = None  # a fit, and what is asked of it and the data


class Bounded(NamedTuple):
    """Stands for a result that also keeps its data."""

    value: object
    lower: object
    upper: object
    status: object


def of_pairs(call, gradient="zero", **options):
    return Case(call, "pairs", gradient, **options)


def of_a_fit(fit, ask, *options, **more):
    """The fit's kernel has a case of its own, so only the question need be transformed."""
    return Case(lambda x: ask(fit(x), x), *options, **more, steps=(fit, ask))


def gpd(x):
    return evt.fit_gpd(x, 1.2)


def gpd_by_moments(x):
    return evt.fit_gpd(x, 1.2, method="pwm")


def gumbel(x):
    return evt.fit_gev(x, fixed={"shape": 0})


def with_a_limit(x):
    xp = x.__array_namespace__()
    return evt.fit_gev(evt.Censored(xp.where(x < 1.3, -np.inf, x), xp.maximum(x, 1.3)))


def censored(pairs):
    return evt.fit_bivariate_gpd(pairs, threshold=[2.0, 2.0], per_year=5)


@functools.cache
def law_in_the_docs():
    blocks = re.findall(
        r"^class .*?(?=\n\n\n|^```)", (ROOT / "docs/extending.md").read_text(), re.S | re.M
    )
    assert len(blocks[0].splitlines()) < 20
    names = {"evt": evt, "jnp": jnp, "parameter": evt.distributions.parameter, "__name__": __name__}
    exec(blocks[0], names)
    return names["SqrtExponential"]


def of_a_trend(x):
    def model(p, time):
        return evt.distributions.Normal(p["level"] + p["slope"] * time, p["scale"])

    rows, init = np.arange(x.shape[-1]), {"level": 2, "slope": 0, "scale": 1}
    return evt.fit_model(model, x, init, covariates=rows / 50, clusters=rows // 4)


def attributed(x):
    warming = np.arange(x.shape[-1]) / 100
    found = evt.attribution(x, warming, 5.0, factual=1, counterfactual=0, model="scale")
    ratio = found.probability_ratio
    return Bounded(ratio.value, *ratio.interval(), found.status)


def of_region(pairs):
    region = evt.fit_regional(pairs.swapaxes(-1, -2), replicates=39)
    levels = region.return_level(50)
    return region.heterogeneity, region.goodness, region.growth(50), levels.value, levels.interval()


def of_durations(pairs):
    maxima = pairs / np.array([1, 3], pairs.dtype).reshape([1] * (pairs.ndim - 1) + [2])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rounded to steps")  # of the constant series
        curves = evt.fit_idf(maxima, [1, 6], fixed={"delta": 0})
    return curves.return_level(50, 2)


def compared(x):
    found = evt.compare_distributions(x, [evt.distributions.LogNormal3, evt.GEV], method="lmoments")
    return found.fits["LogNormal3"].return_level(50), found.levels


def believed(fit, x):
    found = evt.posterior(fit, x, prior={"shape": evt.distributions.Normal(0, 0.3)}, draws=200)
    return Bounded(
        found.predictive_level(50).value, *found.return_level(50).interval(), found.status
    )


def conditioned(pairs):
    fit = evt.fit_conditional(pairs, 0, quantile=0.6, margin_quantile=0.5, replicates=4)
    return Bounded(fit.a, fit.b, fit.margins, fit.status)


def conditional_fit(pairs):
    return evt.fit_conditional(pairs, 0, quantile=0.6, margin_quantile=0.5, replicates=None)


def mean_of_others(fit, _):
    return fit.conditional_mean(quantile=0.9, replicates=3).interval()


def predicted(fit, _):
    draws = fit.sample(0, 3, given="any")
    return fit.sf(6.0, 5.0), by_numpy_if_small(lambda a: a.sum(axis=0), draws)


def spread(x):
    return jnp.nanstd(x)


def refitted_level(fit, x):
    return evt.bootstrap(fit, x, replicates=9).return_level(100).interval(0.8)


def refitted_chance(fit, x):
    return evt.bootstrap(fit, x, replicates=9).exceedance_probability(4.0).interval(0.8)


def joint_trend(pairs):
    return evt.fit_bivariate_gev(pairs, covariates={"loc": np.arange(pairs.shape[-2]) / 100})


def joint_slope(fit, pairs):
    fit = fit.with_data(pairs, covariates={"loc": np.arange(pairs.shape[-2]) / 100})
    return fit.slopes[0]["loc"].interval()


def matrix(pairs):
    return evt.extremogram_matrix(pairs, 20, 1.2)


CASES = {
    "fit_gev": Case(evt.fit_gev),
    "fit_gpd": Case(lambda x: evt.fit_gpd(x, k=60, method="pwm")),
    "Fit": Case(gpd),
    "fit_point_process": Case(lambda x: evt.fit_point_process(x, 1.2, per_year=5)),
    "fit_distribution": Case(lambda x: evt.fit_distribution(x, family=law_in_the_docs())),
    "fit_model": Case(of_a_trend),
    "Clusters": Case(lambda x: evt.fit_gpd(x, 1.2, clusters=np.arange(x.shape[-1]) // 4)),
    "Censored": Case(with_a_limit),
    "varying_threshold": Case(
        lambda x: evt.varying_threshold(x, 0.7, cycle=20, harmonics=1), keeps_length=True
    ),
    "attribution": Case(attributed),
    "lmoments": Case(evt.lmoments),
    "fit_regional": of_pairs(of_region, None, random=True),
    "compare_distributions": Case(compared),
    "fit_idf": of_pairs(of_durations, "exact"),
    "posterior": of_a_fit(gpd, believed, gradient="zero", random=True),
    "fit_r_largest": Case(evt.fit_r_largest, "pairs"),
    "Estimate": of_a_fit(gpd_by_moments, lambda fit, _: fit.return_level(50).interval()),
    "profile_interval": of_a_fit(gpd, lambda fit, x: evt.profile_interval(fit, x, "shape")),
    "bootstrap": Case(lambda x: evt.bootstrap(spread, x, replicates=9), gradient=None),
    "FitBootstrap": of_a_fit(gpd_by_moments, refitted_level, gradient=None),
    "BootstrapChance": of_a_fit(gpd_by_moments, refitted_chance, gradient="zero"),
    "diagnostics": of_a_fit(gpd, evt.diagnostics, keeps_length=True),
    "Diagnostics": of_a_fit(
        gpd_by_moments,
        lambda fit, x: evt.diagnostics(fit, x, replicates=9).quantile_band,
        "series",
        "zero",
        keeps_length=True,
        random=True,
    ),
    "goodness_of_fit": of_a_fit(
        gpd, lambda fit, x: evt.goodness_of_fit(fit, x, replicates=9), gradient="zero", random=True
    ),
    "likelihood_ratio_test": of_a_fit(
        evt.fit_gev, lambda fit, x: evt.likelihood_ratio_test(gumbel(x), fit)
    ),
    "block_maxima": Case(lambda x: evt.block_maxima(x, 10), gradient=None, keeps_length=True),
    "block_minima": Case(lambda x: evt.block_minima(x, 10), gradient=None, keeps_length=True),
    "r_largest": Case(lambda x: evt.r_largest(x, 2, 10), gradient=None, keeps_length=True),
    "decluster": Case(lambda x: evt.decluster(x, 2.0), gradient=None, keeps_length=True),
    "extremal_index": Case(lambda x: evt.extremal_index(x, 2.0), gradient="zero"),
    "hill": Case(lambda x: evt.hill(x, [10, 30])),
    "tail_index": Case(lambda x: evt.tail_index(x, [10, 30], method="moment")),
    "weissman": Case(lambda x: evt.weissman(x, 0.001, 30)),
    "weissman_probability": Case(lambda x: evt.weissman_probability(x, 20, 30)),
    "tail_empirical_measure": Case(
        lambda x: evt.tail_empirical_measure(x, 30, 1.2), gradient="zero"
    ),
    "mean_residual_life": Case(lambda x: evt.mean_residual_life(x, k=[10, 30])),
    "parameter_stability": Case(lambda x: evt.parameter_stability(x, 1.2)),
    "choose_threshold": Case(
        lambda x: evt.choose_threshold(x, [1.2, 2], replicates=5), gradient="zero", random=True
    ),
    "choose_k": Case(evt.choose_k, gradient="zero", keeps_length=True),
    "value_at_risk": of_a_fit(gpd, lambda fit, _: risk.value_at_risk(fit, 0.99)),
    "expected_shortfall": of_a_fit(gpd, lambda fit, _: risk.expected_shortfall(fit, 0.99)),
    "layer_premium": of_a_fit(gpd, lambda fit, _: risk.layer_premium(fit, 3, 5)),
    "ranks": Case(evt.ranks, gradient="zero", keeps_length=True),
    "rank_transform": Case(
        lambda x: evt.rank_transform(x, "frechet"), gradient="zero", keeps_length=True
    ),
    "extremogram": Case(lambda x: evt.extremogram(x, [1, 2], 20, replicates=39), gradient="zero"),
    "stdf": of_pairs(lambda x: evt.stdf(x, [1, 0.8], 30)),
    "tail_copula": of_pairs(lambda x: evt.tail_copula(x, [1, 0.8], 30)),
    "extremal_coefficient": of_pairs(lambda x: evt.extremal_coefficient(x, 20)),
    "conditional_exceedance": of_pairs(lambda x: evt.conditional_exceedance(x, 1.25, 30)),
    "chi": of_pairs(lambda x: evt.chi(x, 0.8)),
    "chibar": of_pairs(lambda x: evt.chibar(x, 0.8)),
    "kendall_tau": of_pairs(evt.kendall_tau),
    "spearman_rho": of_pairs(evt.spearman_rho),
    "angular_measure": of_pairs(lambda x: evt.angular_measure(x, 20, constrained=True)),
    "eta": of_pairs(lambda x: evt.eta(x, [20, 40], method="regression")),
    "eta_test": of_pairs(lambda x: evt.eta_test(x, 20, method="unbiased")),
    "second_order_tau": of_pairs(lambda x: evt.second_order_tau(x, 11)),
    "pairwise": of_pairs(lambda x: evt.pairwise(evt.eta, x, 20)),
    "extremogram_matrix": of_pairs(matrix),
    "eigenvalues": of_pairs(lambda x: evt.eigenvalues(matrix(x))),
    "principal_directions": of_pairs(
        lambda x: evt.principal_directions(matrix(x)).eigenvalues, None
    ),
    "tail_dependence": of_pairs(lambda x: evt.tail_dependence(x, 20)),
    "independence_test": of_pairs(lambda x: evt.independence_test(x, 20, replicates=39)),
    "pickands": of_pairs(lambda x: evt.pickands(x, [0.3, 0.5], constrained=True)),
    "fit_copula": of_pairs(evt.fit_copula),
    "fit_bivariate_gev": of_pairs(lambda x: evt.fit_bivariate_gev(x).sf(5.0, 5.0), "exact"),
    "fit_bivariate_gpd": of_pairs(censored, "exact"),
    "fit_bivariate_tail": of_pairs(
        lambda x: evt.fit_bivariate_tail(x, 30, quantile=0.5).sf(4.0, 4.0), "exact"
    ),
    "BivariateFit": of_a_fit(
        evt.fit_copula, lambda fit, _: fit.interval(0.9, 0.9, replicates=49), "pairs", "zero"
    ),
    "JointSlope": of_a_fit(joint_trend, joint_slope, "pairs"),
    "fit_conditional": of_pairs(conditioned, "exact"),
    "ConditionalFit": of_a_fit(conditional_fit, predicted, "pairs"),
    "ConditionalMean": of_a_fit(conditional_fit, mean_of_others, "pairs"),
    "contour": of_a_fit(
        evt.fit_copula, lambda fit, _: evt.contour(fit, 50, points=5), "pairs", "zero"
    ),
    "extreme_value_test": of_pairs(evt.extreme_value_test),
    "copula_goodness_of_fit": of_pairs(
        lambda x: evt.copula_goodness_of_fit(x, replicates=9), random=True
    ),
    "treaty_premium": of_a_fit(
        censored,
        lambda fit, x: risk.treaty_premium(fit, x, 3, 5, per_year=5, years=20),
        "pairs",
        "zero",
        random=True,
    ),
}
NOT_ESTIMATORS = {"martins_stedinger", "set_sort_backend", "simulate"}


@functools.cache
def batch(kind):
    """Two good series of 100, each followed by bad ones: missing, constant and infinite."""
    pairs = np.array(evt.GPD(1, 1, 0.2).ppf(evt.copulas.Logistic(0.6).sample(2, (5, 100))))
    pairs[1], pairs[2], pairs[3, 7] = np.nan, 3.0, np.inf
    pairs.setflags(write=False)
    return pairs if kind == "pairs" else pairs[..., 0]


def answers(result):
    """By path, all leaves but a quantity's range, which may be infinite and has no gradient."""
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(result)}
    return {path: leaf for path, leaf in leaves.items() if "_within" not in path}


def floats(result):
    return [leaf for leaf in answers(result).values() if jnp.issubdtype(leaf.dtype, jnp.floating)]
