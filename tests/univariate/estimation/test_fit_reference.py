"""Fits of real data against R's evd 2.3-6.1, whose optimiser is good to 3 or 4 digits."""

import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxevt as evt
from tests.support.checks import close, difference_hessian, trees_close
from tests.support.data import danish, gev_draws, port_pirie, rain
from tests.support.optional import lmoments3


def assert_matches(fit, params, se, nll):
    assert fit.status == evt.Status.OK
    close(fit.params, params, 1e-4, 2e-5)
    close(fit.se, se, 1e-3)
    assert nll - 1e-3 < -fit.loglik <= nll + 1e-7 * abs(nll) + 5e-7


def test_port_pirie():
    fit = evt.fit_gev(port_pirie())
    assert_matches(fit, [3.87475, 0.19805, -0.05012], [0.02793, 0.02025, 0.09826], -4.339058)
    level = fit.return_level(100)
    close([level.value, level.se], [4.6884, 0.159], 0, 3e-4)
    close(level.interval(0.9, method="wald"), stats.norm(level.value, level.se).interval(0.9))
    close(fit.aic, 6 - 2 * fit.loglik)
    close(fit.exceedance_probability(level.value).value, 0.01)


def test_port_pirie_gumbel():
    fit = evt.fit_gev(port_pirie(), fixed={"shape": 0})
    assert_matches(fit, [3.86945, 0.19489, 0], [0.02549, 0.01885, 0], -4.217682)
    close(fit.aic, 4 - 2 * fit.loglik)


def test_rain():
    fit = evt.fit_gpd(rain(), 30, per_year=365)
    assert_matches(fit, [30, 7.4403, 0.18450], [0, 0.9585, 0.10120], 485.0937)
    assert fit.n == 152
    level = fit.return_level(100)
    close(level.value, 106.33, 1e-4)
    # evd's 20.77 holds the rate fixed; ours adds the rate's binomial variance.
    rate = 152 / rain().size
    by_rate = fit.params.scale * (36500 * rate) ** fit.params.shape / rate
    close(np.sqrt(level.se**2 - by_rate**2 * rate * (1 - rate) / rain().size), 20.77, 1e-3)
    close(fit.exceedance_probability(level.value).value, 1 / 36500)
    close(evt.fit_gpd(rain(), 30).return_level(36500).value, level.value)


def test_danish():
    assert_matches(
        evt.fit_gpd(danish(), 10), [10, 6.97545, 0.49699], [0, 1.11349, 0.13628], 374.893
    )


def test_exponential_has_a_closed_form():
    fit, excess = evt.fit_gpd(rain(), 30, fixed={"shape": 0}), rain()[rain() > 30] - 30
    close(fit.params.scale, excess.mean())
    close(fit.se.scale, excess.mean() / np.sqrt(152), 1e-6)


def test_k_sets_the_threshold_and_is_an_outer_grid():
    x = np.stack([danish(), 2 * danish()])
    fit = evt.fit_gpd(x, k=[50, 109, 500])
    close(fit.threshold, -np.sort(-x)[:, [50, 109, 500]])
    trees_close(fit, evt.fit_gpd(x[:, None], fit.threshold))


def test_gev_pwm_against_lmoments3():
    expected = lmoments3.gev.lmom_fit(port_pirie())
    fit = evt.fit_gev(port_pirie(), method="pwm")
    close(fit.params, [expected["loc"], expected["scale"], -expected["c"]], 1e-5)
    close(fit.loglik, fit.dist.logpdf(port_pirie()).sum())
    gumbel = lmoments3.gum.lmom_fit(port_pirie())
    fit = evt.fit_gev(port_pirie(), method="pwm", fixed={"shape": 0})
    close(fit.params, [gumbel["loc"], gumbel["scale"], 0], 1e-7)


def test_gpd_estimators_against_their_formulas():
    y = np.sort(rain()[rain() > 30] - 30)
    n, ratio = y.size, y.mean() ** 2 / y.var(ddof=1)
    moments = evt.fit_gpd(rain(), 30, method="moments")
    close(moments.params, [30, y.mean() * (1 + ratio) / 2, (1 - ratio) / 2])

    a0, a1 = y.mean(), np.mean(y * np.arange(n)[::-1] / (n - 1))
    pwm = evt.fit_gpd(rain(), 30, method="pwm")
    close(pwm.params, [30, 2 * a0 * a1 / (a0 - 2 * a1), 2 - a0 / (a0 - 2 * a1)])
    k = -pwm.params.shape  # Hosking and Wallis (1987)
    variance = (1 + k) * (2 + k) ** 2 * (1 + k + 2 * k**2) / ((1 + 2 * k) * (3 + 2 * k))
    close(pwm.se.shape, np.sqrt(variance / n))

    c, pairs = -np.log1p(-np.arange(1, n + 1) / (n + 1)), []
    for i in range(n - 1):
        shape = optimize.brentq(
            lambda s, i=i: np.expm1(s * c[i]) / np.expm1(s * c[-1]) - y[i] / y[-1], -9, 9.1
        )
        pairs.append([y[i] * shape / np.expm1(shape * c[i]), shape])
    close(evt.fit_gpd(rain(), 30, method="epm").params[1:], np.median(pairs, axis=0))


def gev_nll(p, x):
    return -stats.genextreme.logpdf(x, -p[2], p[0], p[1]).sum()


def assert_minimises(function, estimates, cov):
    estimates = np.array(estimates)
    options = {"xatol": 1e-9, "fatol": 1e-13}
    best = optimize.minimize(function, estimates * 1.01, method="Nelder-Mead", options=options)
    close(estimates, best.x, 1e-5)
    hessian = difference_hessian(function, estimates, 1e-3 * np.sqrt(np.diag(cov)))
    close(cov, np.linalg.inv(hessian), 1e-4)


def test_martins_stedinger_against_scipy():
    x = gev_draws(20, shape=0.6)
    fit = evt.fit_gev(x, penalty=evt.martins_stedinger)
    prior = stats.beta(6, 9, loc=-0.5)  # of Hosking's k, which is minus the shape
    assert_minimises(lambda p: gev_nll(p, x) - prior.logpdf(-p[2]), fit.params, fit.cov)
    close(fit.loglik, -gev_nll(fit.params, x))
    close(evt.martins_stedinger(fit.params), -prior.logpdf(-fit.params.shape))


def test_a_penalty_sees_the_users_units_and_sign():
    x = -gev_draws(40)

    def penalty(p):
        return (p[0] + 9) ** 2 + 3 * p[1]

    fit = evt.fit_gev(x, tail="lower", penalty=penalty)
    assert_minimises(lambda p: gev_nll(p * [-1, 1, 1], -x) + penalty(p), fit.params, fit.cov)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        pytest.param("loc", 11.0, marks=pytest.mark.slow),
        pytest.param("scale", 0.9, marks=pytest.mark.slow),
        ("shape", -0.4),
    ],
)
def test_any_parameter_can_be_fixed(name, value):
    x, index = gev_draws(60), evt.Params._fields.index(name)
    fit, free = evt.fit_gev(x, fixed={name: value}), np.arange(3) != index
    assert (fit.params[index], fit.se[index]) == (value, 0)
    estimates, cov = np.array(fit.params)[free], fit.cov[free][:, free]
    assert_minimises(lambda p: gev_nll(np.insert(p, index, value), x), estimates, cov)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.02)], ids=["lbfgs", "adam"])
@pytest.mark.slow
def test_other_optimisers_agree(optimizer):
    fit = evt.fit_gev(port_pirie(), optimizer=optimizer)
    trees_close(fit, evt.fit_gev(port_pirie()), 1e-5)


@pytest.mark.slow
def test_an_optimiser_that_does_not_arrive_says_so():
    with pytest.warns(evt.StatusWarning, match="NOT_CONVERGED"):
        fit = evt.fit_gev(port_pirie(), optimizer=optax.sgd(1e-9))
    assert np.isnan(fit.params.loc)


def test_text():
    fit = evt.fit_gev(port_pirie())
    assert "loc 3.8747 ± 0.028" in repr(fit)
    assert "shape  -0.05011  0.098256" in fit.summary()
    with pytest.warns(evt.StatusWarning):
        many = evt.fit_gev([port_pirie()] * 15 + [[]])
    assert repr(many) == "<GEV fit (mle) of batch (16,): 15 OK, 1 TOO_FEW>"
    assert "3.8747" in many.summary()
    assert "1 TOO_FEW" in many.summary()
