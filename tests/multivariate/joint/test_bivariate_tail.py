import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import copulas
from tests.support.checks import close, ignore_statuses
from tests.support.data import local_table, wave_surge

pytestmark = pytest.mark.slow
OPPOSED = np.asarray(copulas.Gaussian(-0.95).sample(0, (2000,)))


def test_wave_surge():
    model = evt.fit_bivariate_tail(wave_surge(), [100, 200])
    for chance in 1 - model.cdf(8.32, 0.51):  # 28 rows pass either level
        assert stats.binomtest(28, 2894, float(chance)).pvalue > 0.1
    for chance in model.sf(8.32, 0.51):  # two rows of the 2,894 pass both levels
        assert stats.binomtest(2, 2894, float(chance)).pvalue > 0.01
    close(model.return_period(8.32, 0.51), 1 / model.sf(8.32, 0.51))
    literal = evt.fit_bivariate_tail(wave_surge(), 50, method="literal")
    close([literal.cdf(8.32, 0.51), literal.sf(8.32, 0.51)], [1.0045, 0], 0, 1e-4)
    close(
        evt.fit_bivariate_tail(wave_surge(), 100, method="stdf").cdf(8.32, 0.51), 0.9903, 0, 0.003
    )


def test_loss_alae():
    model = evt.fit_bivariate_tail(local_table("loss_alae"), [100, 200])
    close(1 - model.cdf(2e5, 1e5), [74 / 1500] * 2, 0.11)  # the count, within its own error
    close(model.sf(2e5, 1e5), 0.006, 0.4)


def test_counted_functions_match_a_loop():
    ranks, k = stats.rankdata(wave_surge(), axis=0), 200

    def ratio(x, y):
        counts = [np.all(ranks > 2895 - k * np.array(p), axis=1).sum() for p in ((x, y), (1, 1))]
        return counts[0] / counts[1]

    model = evt.fit_bivariate_tail(wave_surge(), k, method="literal")
    close(
        [model.G(0.4, 0.7), model.g_x(0.4), model.g_y(0.4)],
        [ratio(0.4, 0.7), ratio(0.4, 1), ratio(1, 0.4)],
    )
    close(model.theta_at(0.4), np.log(ratio(0.4, 1) / ratio(2.5, 1)) / np.log(0.4))
    close(model.theta_at(0.5, 0.25), np.log(ratio(0.5, 0.25) / ratio(1, 0.5)) / np.log(0.5))
    close(evt.fit_bivariate_tail(wave_surge(), k).G(0.4, 0.7), ratio(0.4, 0.7), 0.2)


@ignore_statuses
def test_the_safe_estimate_is_a_monotone_probability_within_the_bounds():
    rho = np.tile([-0.7, 0, 0.5, 0.9, 0.999], 4)
    pairs = stats.expon.ppf(copulas.Gaussian(rho).sample(0, (1000,))).swapaxes(0, 1)
    pairs[10:] = pairs[10:].round(1)
    model, levels = evt.fit_bivariate_tail(pairs, 60), np.geomspace(2.7, 40, 30)
    sf, cdf = (np.asarray(f(levels[:, None], levels)) for f in (model.sf, model.cdf))
    p, q = np.moveaxis(
        model.rate * evt.GPD(*model.margins).sf(levels[:, None, None]), (0, 2), (2, 0)
    )
    p, q = p[:, :, None], q[:, None, :]
    assert np.all((sf >= 0) & (sf <= np.minimum(p, q) * (1 + 1e-12)))
    close(cdf, 1 - p - q + sf)
    for axis in (1, 2):
        assert np.diff(sf, axis=axis).max() <= 1e-15
        assert np.diff(cdf, axis=axis).min() >= -1e-15


def test_below_a_threshold_it_is_empirical_or_refuses():
    model = evt.fit_bivariate_tail(wave_surge(), 100)
    close(model.cdf(3, 0.4), np.all(wave_surge() <= [3, 0.4], axis=1).mean())
    close(model.sf(3, 0.4), np.all(wave_surge() > [3, 0.4], axis=1).mean())
    opposed = evt.fit_bivariate_tail(stats.expon.ppf(OPPOSED), 100)
    with pytest.warns(evt.StatusWarning, match="below its threshold"):
        assert np.isnan(opposed.sf(*stats.expon.ppf([0.8, 0.8])))


@ignore_statuses
@pytest.mark.parametrize("copula", [copulas.Independence(), copulas.Logistic(0.6)], ids=repr)
@pytest.mark.optimised
def test_one_level_in_its_tail_and_one_below_its_threshold(copula):
    model = evt.fit_bivariate_tail(stats.expon.ppf(copula.sample(0, (300, 5000))), 200)
    chances = np.array([[1e-4, 0.15], [0.5, 1e-3]])
    found = np.asarray(model.sf(*-np.log(chances.T)))
    # As a share of the fitted margin, whose own error so far out is much the larger.
    margins = model.rate * evt.GPD(*model.margins).sf(-np.log(chances.diagonal()))
    truth = copula.joint_tail(chances) / chances.diagonal()
    close(np.nanmedian(found / margins, axis=0), truth, 0.05)
    assert np.isfinite(found).all()
    far, near = np.geomspace(2.5, 12, 25)[:, None], np.linspace(0, 2, 25)
    for axis in (1, 2):
        assert np.diff(model.sf(far, near), axis=axis).max() <= 1e-15


@ignore_statuses
@pytest.mark.parametrize(
    ("copula", "factor"),
    [(copulas.Logistic(0.5), 1.5), (copulas.Gaussian(0.5), 4), (copulas.Frank(2), 4)],
    ids=repr,
)
@pytest.mark.optimised
def test_accuracy_beyond_the_data(copula, factor):
    margin = stats.pareto(3)
    model = evt.fit_bivariate_tail(margin.ppf(copula.sample(0, (300, 5000))), 200)
    ratio = np.median(model.sf(margin.isf(1e-4), margin.isf(1e-4))) / copula.joint_tail(
        [1e-4, 1e-4]
    )
    assert 1 / factor < ratio < factor


@ignore_statuses
def test_lopsided_levels_of_an_independent_pair():
    model = evt.fit_bivariate_tail(np.random.default_rng(0).exponential(size=(300, 5000, 2)), 200)
    close(np.median(model.sf(-np.log(0.05), -np.log(1e-4))), 5e-6, 0.35)


def test_bootstrap_intervals():
    model = evt.fit_bivariate_tail(wave_surge(), 100)
    result = model.bootstrap([7, 8.32], [0.4, 0.51], replicates=100)
    close(result.value, model.sf([7, 8.32], [0.4, 0.51]))
    lower, upper = result.interval()
    assert np.all((lower < result.value) & (result.value < upper))
    close(result.se[0], np.sqrt(result.value[0] / 2894), 0.4)
    close(model.interval([7, 8.32], [0.4, 0.51], replicates=100), [lower, upper])
    periods = model.interval([7, 8.32], [0.4, 0.51], what="return_period", replicates=100)
    close(periods, [1 / upper, 1 / lower])
    low, high = model.theta_interval()
    assert 1 <= low <= model.theta < high < 2


@ignore_statuses
@pytest.mark.optimised
def test_the_unbiased_test_keeps_weak_dependence():
    copula, level = copulas.Logistic(0.8), -np.log(1e-4)
    pairs = stats.expon.ppf(copula.sample(0, (300, 5000)))
    hill, unbiased = (evt.fit_bivariate_tail(pairs, 200, test=t) for t in ("hill", "unbiased"))
    assert np.mean(unbiased.theta == 1) > 0.9 > 0.6 > np.mean(hill.theta == 1)
    close(np.median(unbiased.sf(level, level)), copula.joint_tail([1e-4, 1e-4]), 0.25)


def test_the_interval_of_a_chance_mirrors_its_lower_side_in_log_log():
    pairs = evt.GPD(0.0, 1.0, 0.2).ppf(copulas.Logistic(0.5).sample(0, (2000,)))
    model = evt.fit_bivariate_tail(pairs, 100)
    result = model.bootstrap(15.0, 15.0, replicates=200)
    draws, centre = (-np.log(-np.log(p)) for p in (result.draws, result._centre))
    reach = np.quantile(abs(draws - centre), 0.95)
    upwards = min(reach, 2 * (np.quantile(draws, 0.975) - centre))
    close(result.interval(), np.exp(-np.exp([reach - centre, -upwards - centre])), 1e-9)
    assert result.interval().upper > result.interval(method="percentile").upper
    close(model.interval(15.0, 15.0, replicates=200), result.interval())
    both_ways = model.bootstrap(15.0, 15.0, what="cdf", replicates=200).interval()
    close(both_ways, model.interval(15.0, 15.0, what="cdf", replicates=200))


def test_a_level_past_every_end_point_warns():
    pairs = evt.GPD(0.0, 1.0, -0.3).ppf(copulas.Logistic(0.5).sample(0, (2000,)))
    model = evt.fit_bivariate_tail(pairs, 100)
    with pytest.warns(evt.StatusWarning, match="past the end point"):
        close(model.interval(50.0, 50.0, replicates=200), [0, 0])
