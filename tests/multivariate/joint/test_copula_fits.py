import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import Status, copulas
from tests.support.checks import (
    close,
    directional_difference,
    ignore_statuses,
    jit_for_one_call,
    trees_close,
)
from tests.support.data import local_table, wave_surge

pytestmark = pytest.mark.slow
THRESHOLDS = [6.08, 0.322]


def test_pickands_function_of_loss_alae():
    pairs, t = local_table("loss_alae"), [0.25, 0.5, 0.75]
    close(evt.pickands(pairs, t, method="pickands").value, [0.843197, 0.812794, 0.866739], 1e-6)
    close(evt.pickands(pairs, t).value, [0.845900, 0.811129, 0.858820], 1e-6)
    s = -np.log(stats.rankdata(pairs, axis=0) / (len(pairs) + 1))
    expected = 1 / np.min(s / s.mean(axis=0) / [0.75, 0.25], axis=1).mean()
    close(evt.pickands(pairs, [0, 0.25, 1], method="hall_tajvidi").value, [1, expected, 1])


def test_the_constrained_estimate_is_a_dependence_function():
    t, pairs = np.linspace(0, 1, 201), copulas.Logistic(0.7).sample(0, (20, 15))
    raw, valid = (np.asarray(evt.pickands(pairs, t, constrained=c).value) for c in (False, True))
    assert np.diff(raw, 2).min() < -1e-4
    assert np.diff(valid, 2).min() > -1e-12
    gap = np.clip(raw, np.maximum(t, 1 - t), 1) - valid
    assert gap.min() > -1e-12
    close(gap[:, 1:-1][np.diff(valid, 2) > 1e-9], 0, 0, 1e-12)  # it touches wherever it bends


@pytest.mark.parametrize("method", ["cfg", "pickands"])
@pytest.mark.optimised
def test_pickands_errors_match_the_sampling_spread(method):
    result = evt.pickands(copulas.Logistic(0.6).sample(0, (500, 400)), 0.4, method=method)
    close(np.median(result.se), result.value.std(), 0.12)


def test_wind():
    fit = evt.fit_bivariate_gev(local_table("wind")[["Hartford", "Albany"]])
    close(np.transpose(fit.margins), [[49.969, 5.031, 0.0141], [44.585, 4.339, 0.0788]], 2e-4, 1e-4)
    close([fit.copula.alpha, fit.se["alpha"]], [0.7085, 0.0974], 1e-3)
    assert 246.06 < -fit.loglik <= 246.06525
    close(fit.aic, 14 - 2 * fit.loglik)
    u = evt.GEV(*fit.margins).cdf([60, 55])
    cdf = np.exp(-(np.sum((-np.log(u)) ** (1 / fit.copula.alpha)) ** fit.copula.alpha))
    close([fit.cdf(60, 55), fit.sf(60, 55)], [cdf, 1 - u.sum() + cdf])
    close(fit.return_period(60, 55, event="or"), 1 / (1 - cdf))


def test_wave_surge_logistic():
    fit = evt.fit_bivariate_gpd(wave_surge(), threshold=THRESHOLDS, per_year=400)
    close(np.transpose(fit.margins[1:]), [[1.2613, -0.1346], [0.09188, 0.0089]], 3e-4, 2e-4)
    close([fit.copula.alpha, fit.se["alpha"]], [0.75935, 0.02945], 1e-3)
    assert 1018.03 < -fit.loglik <= 1018.0385
    close(fit.return_period(9, 0.6), 1 / (400 * fit.sf(9, 0.6)))
    assert "alpha" in fit.summary()
    with pytest.warns(evt.StatusWarning, match="below its threshold"):
        assert np.isnan(fit.sf([5, 9], 0.6)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("family", "theta", "nll"),
    [(copulas.HuslerReiss, 0.97054, 1017.689), (copulas.Galambos, 0.58371, 1017.456)],
)
def test_wave_surge_other_families(family, theta, nll):
    fit = evt.fit_bivariate_gpd(wave_surge(), family=family, threshold=THRESHOLDS)
    close(fit.copula.theta, theta, 3e-4)
    assert nll - 0.01 < -fit.loglik <= nll + 5e-4


@pytest.mark.long
def test_gradient_of_a_joint_probability_and_thresholds_by_k():
    def chance(pairs):
        return evt.fit_bivariate_gpd(pairs, k=60).sf(6.0, 6.0)

    pairs = -np.log(1 - np.asarray(copulas.Logistic(0.6).sample(0, (400,))))
    direction = np.random.default_rng(0).normal(size=pairs.shape)
    slope = np.sum(jit_for_one_call(jax.grad(chance))(pairs) * direction)
    close(slope, directional_difference(chance, pairs, direction, 1e-7), 1e-4)
    by_level = evt.fit_bivariate_gpd(pairs, threshold=np.sort(pairs, axis=0)[-61])
    trees_close(by_level, evt.fit_bivariate_gpd(pairs, k=60))


@pytest.mark.long
def test_censored_errors_match_the_sampling_spread():
    pairs = -np.log(1 - copulas.Logistic(0.6).sample(0, (400, 3000)))
    fit = evt.fit_bivariate_gpd(pairs, threshold=[3, 3])
    close(fit.copula.alpha.mean(), 0.6, 0.01)
    close(np.median(fit.se["alpha"]), fit.copula.alpha.std(), 0.15)
    close(np.median(fit.margins_se.shape), fit.margins.shape.std(), 0.15)


def test_a_users_family_against_scipy():
    class Mine(copulas.ExtremeValue):
        theta: float = copulas.parameter(0, 1)

        def stdf(self, x, y):
            return x + y - self.theta * x * y / (x + y)

    u = stats.rankdata(wave_surge(), axis=0) / 2895
    best = optimize.minimize_scalar(lambda t: -copulas.Mixed(t).logpdf(u).sum(), bounds=(0, 1))
    fit = evt.fit_copula(wave_surge(), family=Mine)
    close([fit.copula.theta, fit.loglik], [best.x, -best.fun], 1e-4)


@pytest.mark.parametrize(
    ("truth", "name"), [(copulas.Logistic(0.5), "alpha"), (copulas.Gaussian(0.7), "rho")]
)
@pytest.mark.optimised
def test_rank_errors_match_the_sampling_spread(truth, name):
    fit = evt.fit_copula(truth.sample(0, (600, 400)), family=type(truth))
    close(getattr(fit.copula, name).mean(), getattr(truth, name), 0.015)
    close(np.median(fit.se[name]), getattr(fit.copula, name).std(), 0.1)


@pytest.mark.parametrize("family", [copulas.Logistic, copulas.HuslerReiss])
def test_independence_and_complete_dependence_are_boundaries(family):
    pairs = np.array(copulas.Gaussian(np.array([-0.5, 0.5, 0.5])).sample(0, (400,))).swapaxes(0, 1)
    pairs[2, :, 1] = pairs[2, :, 0]
    with pytest.warns(evt.StatusWarning, match="2 BOUNDARY"):
        fit = evt.fit_copula(pairs, family=family)
    assert fit.status.tolist() == [Status.BOUNDARY, Status.OK, Status.BOUNDARY]
    close(fit.copula.chi[::2], [0, 1], 0, 1e-3)
    close(fit.loglik[0], 0, 0, 0.1)
    assert np.isnan(jax.tree.leaves(fit.se)[0]).tolist() == [True, False, True]


@ignore_statuses
@pytest.mark.parametrize(
    "truth",
    [
        copulas.AsymmetricLogistic(0.3, 0.9, 0.5),
        pytest.param(copulas.ExtremalT(0.7, 3), marks=pytest.mark.long),
        pytest.param(copulas.StudentT(0.5, 4), marks=pytest.mark.long),
    ],
    ids=repr,
)
def test_families_of_several_parameters(truth):
    pairs = truth.sample(0, (2000,))
    fit = evt.fit_copula(pairs, family=type(truth))
    for name, se in fit.se.items():
        assert abs(getattr(fit.copula, name) - getattr(truth, name)) < 3 * se
    assert fit.loglik >= truth.logpdf(stats.rankdata(pairs, axis=0) / 2001).sum()


def test_the_extreme_value_statistic_matches_a_loop():
    def gap(pairs):
        below, n = np.all(pairs[:, None] > pairs, axis=-1).sum(axis=1), len(pairs)
        return -1 + (8 * below.sum() - 9 * np.sum(below * (below - 1)) / (n - 2)) / (n * (n - 1))

    pairs = np.asarray(copulas.Frank(3).sample(0, (40,)))
    left_out = np.array([gap(np.delete(pairs, i, axis=0)) for i in range(40)])
    close(evt.extreme_value_test(pairs).statistic, gap(pairs) / np.sqrt(39 * left_out.var()))


@pytest.mark.optimised
def test_the_extreme_value_test_has_size_and_power():
    null, other = (c.sample(0, (1000, 300)) for c in (copulas.Logistic(0.5), copulas.Frank(5)))
    assert 0.03 < np.mean(evt.extreme_value_test(null).pvalue < 0.05) < 0.075
    assert np.mean(evt.extreme_value_test(other).pvalue < 0.05) > 0.7


@pytest.mark.long
def test_goodness_of_fit_has_size_and_power_under_ties():
    def rejections(truth):
        pairs = np.round(np.asarray(truth.sample(0, (200, 120))) * 15)
        test = evt.copula_goodness_of_fit(pairs, replicates=99)
        return np.mean(test.pvalue <= 0.05)

    assert 0.01 < rejections(copulas.Logistic(0.6)) < 0.1
    assert rejections(copulas.Clayton(2)) > 0.9


def test_mistakes():
    with pytest.raises(TypeError, match="copula class"):
        evt.fit_copula(wave_surge(), family=copulas.Logistic(0.5))
    with pytest.raises(TypeError, match="extreme-value"):
        evt.fit_bivariate_gev(wave_surge(), family=copulas.Frank)
    with pytest.raises(ValueError, match="one for each column"):
        evt.fit_bivariate_gpd(wave_surge(), threshold=6)


@pytest.mark.long
def test_intervals_of_joint_chances_have_the_width_of_the_sampling_spread():
    margin, law = evt.GPD(0, 1, 0.1), copulas.Logistic(0.6)
    pairs, level = margin.ppf(law.sample(0, (200, 3000))), margin.isf(0.02)
    fit = evt.fit_bivariate_gpd(pairs, margin.isf(np.array([0.1, 0.1])), per_year=10)
    lower, upper = fit.interval(level, level, replicates=400)
    close(np.median(upper - lower), 3.92 * np.std(fit.sf(level, level)), 0.2)
    below = fit.interval(level, level, what="cdf", replicates=400)
    periods = fit.interval(level, level, what="return_period", event="or", replicates=400)
    close(periods, 1 / (10 * (1 - np.array(below))))
    with pytest.raises(ValueError, match="event= goes with"):
        fit.interval(level, level, event="or")


@ignore_statuses
def test_an_interval_reaches_independence_if_the_data_allow_it():
    fit = evt.fit_copula(copulas.Logistic(0.9).sample(0, (100, 50)), family=copulas.Logistic)
    errors_from_independence = np.asarray((1 - fit.copula.alpha) / np.sqrt(fit.cov[:, 0, 0]))
    lower, is_ok = np.asarray(fit.interval(0.99, 0.99).lower), np.asarray(fit.status == Status.OK)
    near, far = is_ok & (errors_from_independence < 1.7), is_ok & (errors_from_independence > 2.3)
    assert near.any()
    assert far.any()
    close(lower[near], 0.01**2, 1e-6)
    assert np.all(lower[far] > 1.01 * 0.01**2)


@ignore_statuses
def test_an_interval_near_an_open_end_stays_near_the_estimate():
    fit = evt.fit_copula(copulas.Clayton(0.05).sample(0, (100, 100)), family=copulas.Clayton)
    is_ok, se = np.asarray(fit.status == Status.OK), np.sqrt(fit.cov[:, 0, 0])
    theta, se = np.asarray(fit.copula.theta)[is_ok], se[is_ok]
    lower, upper = (np.asarray(end)[is_ok] for end in fit.interval(0.99, 0.99))
    far = theta + 5 * se
    assert np.any(theta < se / 5)
    assert np.all(lower >= 0.999 * 0.01**2)
    assert np.all(upper < (2 * 0.99**-far - 1) ** (-1 / far) - 0.98)
