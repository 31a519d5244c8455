from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxevt as evt
from tests.support.checks import close, directional_difference, ignore_statuses
from tests.support.data import gev_draws, port_pirie, rain

pytestmark = pytest.mark.slow
CUTOFF = stats.chi2(1).ppf(0.95) / 2
textbook = partial(evt.profile_interval, small_sample=False)


def level_interval(x, period=100, **options):
    return textbook(evt.fit_gev(x, **options), x, "return_level", period=period)


def test_port_pirie():
    fit = evt.fit_gev(port_pirie())
    close(textbook(fit, port_pirie(), "shape"), [-0.2182, 0.1704], 0, 1e-4)
    close(level_interval(port_pirie()), [4.490, 5.261], 0, 1e-3)
    close(level_interval(-port_pirie(), tail="lower"), [-5.261, -4.490], 0, 1e-3)


def test_rain():
    fit = evt.fit_gpd(rain(), 30, per_year=365)
    # With no other rows the rate is 1 and certain, and evd's interval holds it so.
    peaks = rain()[rain() > 30]
    held = evt.fit_gpd(peaks, 30, per_year=365 * fit.rate)
    close(textbook(held, peaks, "return_level", period=100), [80.86, 184.99], 1e-4)
    with pytest.warns(evt.StatusWarning, match="INVALID"):
        assert np.isnan(textbook(fit, rain(), "return_level", period=0.1)).all()


@pytest.mark.parametrize("period", [0.4, 1, 100])
def test_the_rate_is_profiled_too(period):
    fit, excesses = evt.fit_gpd(rain(), 30, per_year=365), rain()[rain() > 30] - 30
    bounds = textbook(fit, rain(), "return_level", period=period)
    count = stats.binom(rain().size, fit.rate).logpmf(152)

    def nll(p, level):
        shape, rate = p[0], p[1] / rain().size
        scale = (level - 30) / stats.genpareto.isf(1 / (period * 365 * rate), shape)
        own = stats.genpareto.nnlf((shape, 0, scale), excesses)
        return min(np.nan_to_num(own, nan=1e9) - stats.binom(rain().size, rate).logpmf(152), 1e9)

    for level in map(float, bounds):
        least = optimize.minimize(nll, [0.2, 152], (level,), method="Nelder-Mead").fun
        close(least + fit.loglik + count, CUTOFF, 1e-3)
    close(textbook(fit, rain(), lambda p: p.return_level(period)), bounds, 1e-6)


@pytest.mark.parametrize("name", ["loc", "scale"])
def test_a_fit_fixed_at_a_bound_loses_the_cutoff(name):
    fit = evt.fit_gev(port_pirie())
    bounds = textbook(fit, port_pirie(), name, level=0.9)
    drop = fit.loglik - evt.fit_gev(port_pirie(), fixed={name: np.array(bounds)}).loglik
    close(drop, stats.chi2(1).ppf(0.9) / 2, 1e-7)


def scipy_profile(x, level, shapes):
    """The least negative log-likelihood with this 100-year level, from several starts."""

    def nll(p):
        scale = (level - p[0]) / stats.genextreme.isf(0.01, -p[1])
        return min(stats.genextreme.nnlf((-p[1], p[0], scale), x), 1e9)

    starts = [[np.quantile(x, 0.35), shape] for shape in shapes]
    return min(optimize.minimize(nll, start, method="Nelder-Mead").fun for start in starts)


@ignore_statuses
def test_bounds_of_short_heavy_samples_against_scipy():
    x = gev_draws((6, 25), shape=0.5)
    fit, bounds = evt.fit_gev(x), level_interval(x)
    for i, series in enumerate(x):
        starts = float(fit.params.shape[i]) + np.array([-0.3, 0, 0.5])
        rise = [scipy_profile(series, float(side[i]), starts) + fit.loglik[i] for side in bounds]
        close(rise, CUTOFF, 1e-3)


@ignore_statuses
def test_a_side_that_is_not_bounded_is_infinite():
    x = gev_draws((300, 12), shape=-0.3)
    fit = evt.fit_gev(x)
    lower, upper = (np.asarray(side)[fit.converged] for side in textbook(fit, x, "shape"))
    assert not np.isnan([lower, upper]).any()
    x, top = x[fit.converged], np.asarray(fit.loglik)[fit.converged]
    # At shape -1 the likelihood is that of a reversed exponential law.
    edge = -12 * (np.log(x.max(axis=1) - x.mean(axis=1)) + 1)
    assert np.isinf(lower).sum() > 50
    assert np.all(top[np.isinf(lower)] - edge[np.isinf(lower)] < CUTOFF)
    assert np.all(lower[np.isfinite(lower)] > -1)


@pytest.mark.parametrize("shape", [-0.2, 0.1, 0.3])
@ignore_statuses
@pytest.mark.optimised
def test_coverage_of_the_100_year_level(shape):
    lower, upper = evt.fit_gev(gev_draws((4000, 60), shape, seed=3)).return_level(100).interval()
    truth = stats.genextreme(-shape, 10, 2).isf(0.01)
    assert 0.93 <= np.mean((lower <= truth) & (truth <= upper)) <= 0.965


def test_covariates():
    years = np.arange(1900.0, 2000)
    x, design = gev_draws(100) + 0.03 * (years - 1900), {"loc": years}
    fit = evt.fit_gev(x, covariates=design)
    slopes = np.ravel(textbook(fit, x, "loc_slopes", covariates=design))
    close(fit.loglik - evt.fit_gev(x - slopes[:, None] * years).loglik, CUTOFF, 1e-6)
    options = {"period": [10, 100], "at": {"loc": [1900, 1950, 2000]}}
    lower, upper = textbook(fit, x, "return_level", covariates=design, **options)
    level = fit.return_level(**options)
    assert np.all((lower < level.value) & (level.value < upper))
    close(upper - lower, 3.92 * level.se, 0.35)
    with pytest.raises(ValueError, match="same covariates"):
        textbook(fit, x, "shape")


def test_gradient_of_a_bound():
    def upper(x):
        return level_interval(x).upper

    x, direction = port_pirie(), np.random.default_rng(0).normal(size=65)
    close(
        jax.jit(jax.grad(upper))(x) @ direction, directional_difference(upper, x, direction), 1e-3
    )


def test_other_data_is_noticed():
    with pytest.raises(ValueError, match="not the data of the fit"):
        textbook(evt.fit_gev(port_pirie()), port_pirie()[5:], "shape")
    fit = evt.fit_gev(port_pirie())
    with pytest.raises(ValueError, match="not the data of the fit"):
        textbook(fit, port_pirie() + 0.1, "shape")
    assert np.isnan(jax.jit(lambda x: textbook(fit, x, "shape"))(port_pirie() + 0.1)).all()


@pytest.mark.parametrize(
    ("what", "options", "words"),
    [
        ("xi", {}, "'xi' is not known"),
        ("return_level", {}, "period"),
        ("shape", {"level": 95}, "level"),
    ],
)
def test_mistakes(what, options, words):
    with pytest.raises(ValueError, match=words):
        textbook(evt.fit_gev(port_pirie()), port_pirie(), what, **options)
