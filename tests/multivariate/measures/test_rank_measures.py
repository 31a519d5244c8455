import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import copulas
from tests.support.checks import close, ignore_statuses, trees_close
from tests.support.data import complete, tied_table, wave_surge

TABLE = tied_table()
RANKS = stats.rankdata(complete(TABLE), axis=0)
N = len(RANKS)


def test_ranks_and_margins():
    expected = pd.DataFrame(TABLE).rank()
    close(evt.ranks(pd.DataFrame(TABLE)), expected, gaps=True)
    u = expected / (expected.count() + 1)
    laws = {"uniform": stats.uniform, "pareto": stats.pareto(1), "frechet": stats.invweibull(1)}
    for name, law in {**laws, "exponential": stats.expon}.items():
        close(evt.rank_transform(TABLE, name, axis=0), law.ppf(u), gaps=True)


@ignore_statuses
@pytest.mark.parametrize(("estimator", "combine"), [(evt.stdf, np.any), (evt.tail_copula, np.all)])
def test_tail_counts_match_a_loop(estimator, combine):
    points, ks = np.array([[1, 1, 1], [0.25, 2, 0.7], [1, 0, 0.5]]), [5, 30, 50]
    expected = [[combine(N + 0.5 - k * x < RANKS, axis=1).sum() / k for k in ks] for x in points]
    close(estimator(TABLE, points, ks).value, expected)


def test_special_cases_of_the_counts():
    pairs = complete(TABLE)[:, :2]
    close(evt.extremal_coefficient(pairs, 30).value, np.any(RANKS[:, :2] > N - 29.5, 1).sum() / 30)
    ratio = evt.conditional_exceedance(pairs, 2, 30).value
    close(ratio, np.all(RANKS[:, :2] > N + 0.5 - np.array([30, 15]), 1).sum() / 30)
    close(evt.tail_copula(TABLE, [1, 0.5, np.inf], 30).value, ratio)


def test_chi_and_chibar_match_their_definitions():
    u, uniform = np.array([0.3, 0.8, 0.95]), stats.rankdata(wave_surge(), axis=0) / 2895
    below = np.mean(uniform.max(1)[:, None] <= u, axis=0)
    above = np.mean(uniform.min(1)[:, None] > u, axis=0)
    close(evt.chi(wave_surge(), u).value, 2 - np.log(below) / np.log(u))
    close(evt.chibar(wave_surge(), u).value, 2 * np.log(1 - u) / np.log(above) - 1)


@pytest.mark.parametrize("pairs", [TABLE[:, :2], np.round(TABLE[:, 1:] / 3), wave_surge()])
def test_rank_correlations_match_scipy(pairs):
    close(evt.kendall_tau(pairs).value, stats.kendalltau(*complete(pairs).T).statistic)
    close(evt.spearman_rho(pairs).value, stats.spearmanr(complete(pairs)).statistic)


@pytest.mark.parametrize("copula", [copulas.Logistic(0.6), copulas.Gaussian(0.5)], ids=repr)
@pytest.mark.slow
@pytest.mark.optimised
def test_errors_match_the_sampling_spread(copula):
    pairs = copula.sample(0, (600, 2000))
    for result in (
        evt.stdf(pairs, [1, 0.7], 150),
        evt.tail_copula(pairs, [1, 0.7], 150),
        evt.chi(pairs, 0.9),
        evt.chibar(pairs, 0.9),
        evt.kendall_tau(pairs),
        evt.spearman_rho(pairs),
    ):
        close(np.median(result.se), result.value.std(), 0.13)


@pytest.mark.parametrize(("norm", "order"), [("l1", 1), ("l2", 2), ("max", np.inf)])
def test_angular_measure_matches_a_loop(norm, order):
    pareto = (N + 1) / (N + 1 - RANKS)
    radius = np.linalg.norm(pareto, order, axis=1)
    edge = np.sort(radius)[-41]
    expected = (pareto / radius[:, None])[radius > edge]
    measure = evt.angular_measure(TABLE, 40, norm=norm)
    close(np.sort(measure.points[: len(expected)], axis=0), np.sort(expected, axis=0))
    close(measure.weights.sum(), len(expected) * edge / N)


@pytest.mark.parametrize("norm", ["l1", "max"])
def test_the_constrained_measure_meets_its_moments_and_nears_the_truth(norm):
    truth = copulas.AsymmetricLogistic(0.4, 0.9, 0.6)
    measure = evt.angular_measure(truth.sample(0, (100_000,)), 1000, norm=norm, constrained=True)
    close(measure.weights @ measure.points, [1, 1])
    close(measure.copula.pickands([0.3, 0.6]), truth.pickands([0.3, 0.6]), 0.03)
    if norm == "l1":
        close(measure.cdf([0.3, 0.6]), truth.spectral_cdf([0.3, 0.6]), 0, 0.08)


@ignore_statuses
def test_pairwise():
    result = evt.pairwise(evt.kendall_tau, np.stack([TABLE, -TABLE]))
    close(result.value[1], pd.DataFrame(TABLE).corr("kendall"))
    both = evt.pairwise(evt.conditional_exceedance, TABLE, 2, [20, 40], symmetric=False)
    close(both.value[:, 2, 0], evt.conditional_exceedance(TABLE[:, [2, 0]], 2, [20, 40]).value)


def test_row_order_does_not_matter_and_gradients_are_zero():
    def summaries(pairs):
        return [
            evt.stdf(pairs, [1, 1], 30),
            evt.eta(pairs, 30),
            evt.kendall_tau(pairs),
            evt.spearman_rho(pairs),
            evt.angular_measure(pairs, 40, norm="max"),
            evt.independence_test(pairs, 30, replicates=99),
        ]

    pairs = TABLE[:, :2]
    trees_close(summaries(pairs), summaries(np.random.default_rng(0).permutation(pairs)))
    close(jax.grad(lambda x: evt.eta(x, 30).value + evt.chi(x, 0.8).value)(pairs), 0)


@ignore_statuses
def test_a_level_inside_a_large_tie_is_not_ok():
    mostly_dry = np.maximum(copulas.Logistic(0.6).sample(0, (5000,)) - 0.95, 0)
    for result in (
        evt.chi(mostly_dry, [0.99, 0.9]),
        evt.extremal_coefficient(mostly_dry, [100, 500]),
        evt.tail_dependence(mostly_dry, [100, 500]),
        evt.eta(mostly_dry, [50, 1000]),
    ):
        assert result.status.tolist() == [evt.Status.OK, evt.Status.IRREGULAR]


def test_mistakes():
    with pytest.raises(ValueError, match=r"pass \(\.\.\., n, 2\)"):
        evt.eta(TABLE, 10)
    with pytest.raises(ValueError, match="3 columns"):
        evt.stdf(TABLE, [1, 1], 10)
    with pytest.raises(ValueError, match="transposed"):
        evt.extremogram_matrix(np.ones((3, 500_000)), 2)


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_of_the_angular_measure_have_the_width_of_the_sampling_spread():
    pairs = evt.copulas.Logistic(0.5).sample(0, (300, 1000))
    lower, upper = evt.angular_measure(pairs[:8], 80, replicates=200).interval([0.3, 0.5])
    spread = evt.angular_measure(pairs, 80).cdf([0.3, 0.5]).std(axis=0)
    ratio = (upper - lower).mean(axis=0) / (3.92 * spread)
    close(ratio[0], 1, 0.2)
    assert 1 < ratio[1] < 1.4  # cautious in the middle, as the docstring says
    with pytest.raises(ValueError, match="pass replicates"):
        evt.angular_measure(pairs[0], 80).interval(0.5)
