import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import copulas
from jaxevt.multivariate.extremogram.row_sets import random_sets
from tests.support.checks import close
from tests.support.data import complete, index_returns, tied_table

pytestmark = pytest.mark.slow


def test_stock_indices():
    assert len(index_returns()) == 672
    close(34 * evt.extremogram_matrix(index_returns(), 34, 1.2), [[19, 16], [16, 21]])
    assert evt.independence_test(index_returns(), 34).pvalue == 0.001


def test_matrices_match_a_loop():
    table, ks, ss = tied_table(), [10, 40], [0.8, 1, 1.5]
    rows = complete(table)
    own, common = (evt.extremogram_matrix(table, ks, ss, threshold=t) for t in ("own", "common"))
    for (i, k), (j, s) in itertools.product(enumerate(ks), enumerate(ss)):
        levels = np.sort(rows, axis=0)[-k - 1]
        for matrices, level in ((own, levels), (common, levels[0])):
            over = (rows > s * level).astype(int)
            close(matrices[i, j], over.T @ over / k)
    over = (rows > 8).astype(int)
    close(evt.extremogram_matrix(table, threshold=8), over.T @ over / over[:, 0].sum())
    chi, n = evt.tail_dependence(rows[:, :2], threshold=8), over[:, 0].sum()
    close(
        [chi.value, chi.se], [over[:, 0] @ over[:, 1] / n, np.sqrt(chi.value * (1 - chi.value) / n)]
    )

    values, vectors = evt.principal_directions(own)
    close(values, np.linalg.eigvalsh(own)[..., ::-1])
    close(evt.eigenvalues(own), values)
    close(own @ vectors, vectors * values[..., None, :], 1e-9, 1e-12)
    assert np.all(vectors[..., 0] > 0)


def test_a_threshold_below_zero_cannot_be_scaled():
    with pytest.warns(evt.StatusWarning, match="1 INVALID"):
        matrices = evt.extremogram_matrix(tied_table() - 100, 10, [1, 1.2])
    assert np.isnan(matrices).any(axis=(1, 2)).tolist() == [False, True]


def test_random_sets_are_uniform():
    sizes = np.array([2, 0, 5], np.int32)
    keys = jax.random.split(jax.random.key(0), 5000)
    sets = jax.vmap(lambda key: random_sets(key, sizes, np.int32(5), 1)[0][:, 0])(keys)
    values, counts = np.unique(sets[:, 0], return_counts=True)
    assert [int(value).bit_count() for value in values] == [2] * 10
    assert stats.chisquare(counts).pvalue > 0.01
    assert np.all(sets[:, 1:] == np.array([0, 31]))


def test_the_permutation_pvalue_matches_real_shuffles():
    rng = np.random.default_rng(5)
    table = rng.pareto(3, (200, 4)) + 1
    over = (table > 1.2 * np.sort(table, axis=0)[-41]).astype(int)
    shuffled = rng.permuted(np.tile(over, (4000, 1, 1)), axis=1)
    null = np.linalg.eigvalsh(shuffled.swapaxes(1, 2) @ shuffled)[:, -1]
    expected = np.mean(null >= np.linalg.eigvalsh(over.T @ over)[-1] - 1e-9)
    assert 0.05 < expected < 0.95
    close(evt.independence_test(table, 40, replicates=4000).pvalue, expected, 0, 0.035)


@pytest.mark.parametrize("d", [2, 5, 20, pytest.param(100, marks=pytest.mark.long)])
@pytest.mark.optimised
def test_size_with_columns_in_different_units(d):
    rng, pvalues = np.random.default_rng(d), []
    for key in range(20):
        tables = (1 + rng.pareto(4, (50, 1000, d))) * np.geomspace(1e-3, 1e3, d)
        pvalues.append(evt.independence_test(tables, 50, replicates=19, key=key).pvalue)
    assert np.all(np.isfinite(pvalues))
    assert 0.01 < np.mean(np.array(pvalues) <= 0.05) <= 0.065


@pytest.mark.parametrize("law", [copulas.SharedFactor(), copulas.NoisyMultiple()], ids=repr)
def test_power(law):
    pvalues = evt.independence_test(law.sample(0, (200, 1000)), 50, replicates=19).pvalue
    assert np.mean(pvalues <= 0.05) >= 0.95


@pytest.mark.optimised
def test_the_asymptotic_calibration():
    tables = 1 + np.random.default_rng(0).pareto(4, (1000, 1000, 2))
    test = evt.independence_test(tables, 50, calibration="asymptotic", alpha=4)
    close(test.statistic, np.sqrt(50) * (test.eigenvalues[:, 0] - 1.2**-4))
    np.testing.assert_array_equal(
        test.pvalue < 0.05, (test.statistic < -0.501) | (test.statistic > 1.119)
    )
    assert 0.03 < np.mean(test.pvalue < 0.05) < 0.075
    with pytest.warns(evt.StatusWarning, match="20 columns"):
        evt.independence_test(np.hstack(tables[:10]), 50, calibration="asymptotic")


def test_the_lagged_extremogram_matches_a_loop():
    x, y = np.random.default_rng(0).normal(size=(2, 400)).cumsum(axis=1)
    y[100:150] = np.nan
    starts, level = np.flatnonzero(x > np.sort(x)[-201]), np.sort(y[~np.isnan(y)])[-201]
    expected = []
    for lag in (-3, 0, 7):
        partners = np.array([y[t + lag] if 0 <= t + lag < 400 else -np.inf for t in starts])
        expected.append(np.mean(partners[~np.isnan(partners)] > level))
    close(evt.extremogram(x, [-3, 0, 7], 200, y=y).value, expected)


def test_the_band_is_that_of_a_shuffled_series():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    band = evt.extremogram(x, [1, 5], 200, replicates=2999)
    over = rng.permuted(np.tile(x > np.sort(x)[-201], (3000, 1)), axis=1)
    null = np.sum(over[:, 1:] & over[:, :-1], axis=1) / 200
    close([band.lower[0], band.upper[0]], np.quantile(null, [0.025, 0.975]), 0, 0.0051)


@pytest.mark.parametrize("s", [1.0, 1.3])
@pytest.mark.parametrize("threshold", ["own", "common"])
@pytest.mark.optimised
def test_the_error_of_chi_is_its_sampling_spread(s, threshold):
    copula = evt.copulas.AsymmetricLogistic(0.3, 0.6, 1.0)
    pairs = evt.distributions.Pareto(2.0).ppf(copula.sample(0, (1000, 2000)))
    found = evt.tail_dependence(pairs, 100, s, threshold=threshold)
    close(np.median(found.se), found.value.std(), 0.08)


def test_a_count_of_zero_has_an_interval():
    lower, upper = evt.extremogram(
        np.tile([9.0, 0, 0, 0], 50) + np.arange(200) / 200, 1, 50
    ).interval()
    assert lower == 0
    close(upper, stats.binomtest(0, 50).proportion_ci().high, 0.25)
