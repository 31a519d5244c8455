import numpy as np
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import copulas
from tests.support.checks import close
from tests.support.data import wave_surge

pytestmark = pytest.mark.slow
METHODS = [{"method": "hill"}, {"a": 1.0}, {"a": 0.5}, {"method": "epd"}, {"method": "regression"}]
REFERENCE = [  # mean and sd at n = 500 and k = 200, from a separate NumPy study
    (copulas.Frank(5), "pareto", [0.689, 0.584, 0.508, 0.556, 0.547], [30, 64, 96, 77, 88]),
    (copulas.Frank(5), "frechet", [0.853, 0.573, 0.398, 0.561, 0.535], [36, 71, 107, 72, 88]),
    (copulas.Frank(2), "pareto", [0.598, 0.550, 0.512, 0.530, 0.526], [29, 63, 96, 84, 94]),
    (copulas.FGM(-0.25), "frechet", [0.656, 0.492, 0.394, 0.452, 0.448], [32, 65, 98, 79, 95]),
]


@pytest.mark.parametrize(("copula", "margins", "means", "thousandths"), REFERENCE)
@pytest.mark.optimised
def test_means_and_spreads(copula, margins, means, thousandths):
    pairs = copula.sample(0, (2000, 500))
    for options, mean, sd in zip(METHODS, means, np.array(thousandths) / 1000, strict=True):
        values = evt.eta(pairs, 200, margins=margins, **options).value
        close(values.mean(), mean, 0, 3.5 * sd * np.sqrt(2 / 2000) + 5e-4)
        close(values.std(), sd, 0.08)


@pytest.mark.parametrize("k", [12, 150, 1000])
def test_tied_data_against_loops(k):
    u = stats.rankdata(wave_surge(), axis=0).min(axis=1) / 2895
    z, j = -np.sort(1 / np.log(u)), np.arange(1, k + 1)
    kernel = np.sum(j / k * (4 - 6 * j / k) * np.log(z[:k] / z[1 : k + 1]))
    close(evt.eta(wave_surge(), k, margins="frechet").value, kernel)

    j = j[:-1][z[1:k] > z[k]]
    ratios = j * np.log((z[j - 1] - z[k]) / (z[j] - z[k]))
    best = optimize.minimize_scalar(
        lambda e: -stats.expon.logpdf(ratios, scale=e / (1 - (j / k) ** e)).sum(), (0.3, 0.7)
    )
    close(evt.eta(wave_surge(), k, method="regression", margins="frechet").value, best.x, 1e-5)


@pytest.mark.parametrize("method", ["hill", "unbiased", "regression"])
@pytest.mark.optimised
def test_errors_match_the_sampling_spread(method):
    result = evt.eta(copulas.Independence().sample(0, (600, 5000)), 120, method=method)
    close(np.median(result.se), result.value.std(), 0.15)


@pytest.mark.optimised
def test_second_order_tau():
    ranks = stats.rankdata(-wave_surge(), "min", axis=0).max(axis=1)
    ratios = [np.sum(ranks <= j) / np.sum(ranks <= 2 * j) for j in (100, 200, 400)]
    expected = -np.log2(abs((ratios[0] - ratios[1]) / (ratios[1] - ratios[2])))
    close(evt.second_order_tau(wave_surge(), 100).value, expected)
    tau = evt.second_order_tau(copulas.Frank(5).sample(0, (60, 200_000)), 16_000)
    close(np.median(tau.se), tau.value.std(), 0.3)


@pytest.mark.parametrize(("method", "most"), [("hill", 0.085), ("unbiased", 0.05)])
@pytest.mark.optimised
def test_the_test_of_eta_has_size_and_power(method, most):
    def rejected(copula, k):
        pvalues = evt.eta_test(copula.sample(0, (600, 5000)), k, method=method).pvalue
        assert np.all((pvalues >= 0) & (pvalues <= 1))
        return np.mean(pvalues < 0.05)

    for alpha in (0.05, 0.3, 0.6):
        assert rejected(copulas.Logistic(alpha), 50) < most
    assert rejected(copulas.Frank(2), 50 if method == "hill" else 200) > 0.95


def test_the_unbiased_test_against_a_loop():
    depth = np.sort(stats.rankdata(-wave_surge(), axis=0).max(axis=1))[:101]
    j = np.arange(1, 101)
    index = np.average(j * np.diff(np.log(depth)), weights=4 - 6 * j / 100)
    expected = stats.norm.cdf(index, 1, 2 / 10)
    close(evt.eta_test(wave_surge(), 100, method="unbiased").pvalue, expected)


def test_scaled_weights_take_the_bias_from_a_small_k():
    x, k = stats.pareto(2).rvs((20_000, 30), random_state=0), np.array([6, 20])
    scaled = evt.kernels.Normalized(evt.kernels.Optimal())
    close(evt.tail_index(x, k, method=scaled).value.mean(axis=0), 0.5, 0.04)
    close(evt.tail_index(x, k, method="unbiased").value.mean(axis=0), 0.5 * (1 - 3 / k), 0.04)


def test_a_regression_path_agrees_with_single_values():
    path = evt.eta(wave_surge(), range(5, 500), method="regression").value
    close(path[::165], evt.eta(wave_surge(), [5, 170, 335], method="regression").value, 1e-8)
