"""Intervals keep to their range, and an error that the data cannot support is not given."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import copulas, risk
from tests.support.checks import close, ignore_statuses
from tests.support.data import gev_draws, gpd_draws

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
APART = RNG.random((2000, 2))
ALIKE = APART[:, :1] + 1e-7 * APART
DRY, CAPPED = np.maximum(APART, 0.6), np.minimum(APART, 0.9)
BOUNDED = gev_draws(60, shape=-0.3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: evt.fit_gev(BOUNDED).exceedance_probability(30),
        lambda: evt.fit_gev(gev_draws(60, shape=0.4)).exceedance_probability(-30),
        lambda: evt.fit_gev(BOUNDED).estimate(lambda p: p.exceedance_probability(30)),
        lambda: risk.layer_premium(evt.fit_gev(BOUNDED), 30, 5),
        lambda: evt.chi(APART, 0.99),
        lambda: evt.chibar(ALIKE, 0.9),
        lambda: evt.tail_dependence(APART, 20),
        lambda: evt.tail_dependence(ALIKE, 20),
        lambda: evt.tail_copula(APART, [1, 1], 20),
        lambda: evt.stdf(APART, [1, 1], 20),
        lambda: evt.extremal_coefficient(ALIKE, 20),
        lambda: evt.conditional_exceedance(APART, 2, 20),
        lambda: evt.kendall_tau(APART[:6, :1] * [1, -1]),
        lambda: evt.spearman_rho(APART[:6, :1] * [1, 2]),
        lambda: evt.pickands(DRY, 0.5),
        lambda: evt.pickands(CAPPED, 0.3, method="pickands"),
        lambda: evt.tail_empirical_measure(APART[:, 0], 50, 2),
        lambda: evt.tail_empirical_measure(gpd_draws(2000).round(), 400, 1.5),
        lambda: evt.weissman_probability(np.ceil(APART[:, 0] ** -0.5), 50, 400),
        lambda: evt.extremal_index(APART[:, 0], 0.995, method="runs"),
    ],
)
def test_an_estimate_without_an_error(call):
    with pytest.warns(evt.StatusWarning, match="IRREGULAR"):
        found = call()
    assert found.status == evt.Status.IRREGULAR
    assert np.isfinite(found.value)
    assert np.isnan([found.se, *found.interval(method="wald")]).all()


@ignore_statuses
def test_heavy_ties_in_other_results():
    pairs = np.maximum(copulas.Logistic(0.5).sample(0, (2000,)), 0.6)
    coarse = np.floor(-np.log1p(-pairs))
    results = evt.fit_copula(pairs), evt.extreme_value_test(pairs), evt.angular_measure(coarse, 330)
    assert [each.status for each in results] == [evt.Status.IRREGULAR] * 3
    assert np.isnan([results[0].se["alpha"], results[1].pvalue]).all()


def test_what_is_known_without_data_has_an_error_of_zero():
    gumbel = evt.fit_gev(BOUNDED, fixed={"shape": 0})
    for found in (
        gumbel.estimate(lambda p: p.shape),
        risk.layer_premium(gumbel, 12, 0),
        evt.pickands(DRY, [0, 1]),
        evt.stdf(APART, [1, 0], 20),
        evt.tail_copula(APART, [[1, 0], [1, np.inf]], 20),
        evt.tail_empirical_measure(APART[:, 0], 50),
    ):
        assert np.all(found.status == evt.Status.OK)
        close(found.se, 0, 0, 0.03)
    table = copulas.Logistic(0.5, d=3).sample(0, (1000,))
    for found in (
        evt.pairwise(evt.kendall_tau, table),
        evt.pairwise(evt.tail_dependence, table, 50),
    ):
        close(np.diagonal(found.se), 0, 0, 1e-7)


@ignore_statuses
@pytest.mark.parametrize(
    ("call", "low", "high"),
    [
        (lambda x: evt.fit_gev(x[..., 0]).exceedance_probability(40), 0, 1),
        (lambda x: evt.fit_gev(x[..., 0]).return_period(40), 1, np.inf),
        (lambda x: risk.layer_premium(evt.fit_gev(x[..., 0]), 40, 10), 0, np.inf),
        (lambda x: evt.weissman_probability(x[..., 0], 80, 20), 0, 1),
        (lambda x: evt.weissman(-x[..., 0], 1e-9, 10, tail="lower"), -np.inf, 0),
        (lambda x: evt.extremal_index(x[..., 0], 14), 0, 1),
        (lambda x: evt.kendall_tau(x[:, :5]), -1, 1),
        (lambda x: evt.pickands(np.stack([x[..., 0], x[..., 0] + x[..., 1]], -1), 0.2), 0.8, 1),
    ],
)
def test_walds_interval_stays_within_the_range(call, low, high):
    x = evt.GEV(10, 2, 0.2).ppf(copulas.Logistic(0.4).sample(0, (100, 60)))
    found = call(x)
    ok = np.asarray(found.status == evt.Status.OK)
    value, margin = found.value[ok], stats.norm.ppf(0.975) * found.se[ok]
    wald = np.array([value - margin, value + margin])
    assert np.any((wald < low) | (wald > high))
    expected = np.clip(wald, np.minimum(low, value), np.maximum(high, value))
    close(np.array(found.interval(method="wald"))[:, ok], expected, 1e-9, 1e-12)
    close(
        np.array(jax.jit(lambda each: each)(found).interval(method="wald"))[:, ok],
        expected,
        1e-9,
        1e-12,
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_levels_over_a_threshold_do_not_reach_under_it(sign):
    x = sign * np.asarray(evt.GPD(0.0, 1.0, 0.6).sample(1, (600,)))
    threshold, tail = sign * 8.0, {1: "upper", -1: "lower"}[sign]
    fit = evt.fit_gpd(x, threshold, tail=tail)
    for level in (fit.return_level(1e6), evt.risk.expected_shortfall(fit, 0.9999)):
        near, far = level.interval(method="wald")[::sign]
        assert sign * level.value - 1.96 * level.se < 0
        close([near, far], [threshold, level.value + sign * 1.959964 * level.se], 1e-6)
    # The true rate may be lower, and a short period's level then under the threshold.
    short = fit.return_level(1.1 / fit.rate)
    close(short.interval(method="wald")[::sign][0], short.value - sign * 1.959964 * short.se, 1e-6)


def test_a_cap_or_a_threshold_in_a_tie_is_irregular():
    x = np.asarray(evt.distributions.Pareto(4.0).sample(0, (2000,)))
    top = np.sort(x)[::-1]
    assert evt.hill(np.minimum(x, top[2]), 100).status == evt.Status.OK
    with pytest.warns(evt.StatusWarning, match="heavy ties"):
        assert np.isnan(evt.hill(np.minimum(x, top[30]), 100).se)
    with pytest.warns(evt.StatusWarning, match="heavy ties"):
        found = evt.extremogram(np.where(x > top[20], x, 0), [1], 100, replicates=39)
    assert found.status[0] == evt.Status.IRREGULAR
