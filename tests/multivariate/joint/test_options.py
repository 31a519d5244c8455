"""Lower tails, fixed values, covariates and optimisers, against a likelihood written in NumPy."""

import functools

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import Status, copulas
from tests.support.checks import close, difference_hessian, jit_for_one_call, trees_close
from tests.support.data import wave_surge

pytestmark = pytest.mark.slow
YEARS = pd.Series(np.arange(80) / 10, pd.Index(range(1941, 2021), name="year"), name="decades")
THRESHOLDS = np.array([6.08, 0.322])


@functools.cache
def maxima():
    """Heat with a trend, and the least rain."""
    u = np.asarray(copulas.Logistic(0.6).sample(0, (80,)))
    heat = stats.genextreme(0.1, 30 + 0.4 * YEARS, 2).ppf(u[:, 0])
    return pd.DataFrame({"heat": heat, "rain": 90 - stats.gumbel_r(0, 8).ppf(u[:, 1])}, YEARS.index)


def logistic_loglik(x, log_slope, is_seen, alpha):
    """Of rows (n, 2), where x is minus the log of a margin's cdf."""
    total = np.sum(x ** (1 / alpha), axis=1)
    own = np.where(is_seen, (1 / alpha - 1) * np.log(x) + log_slope, 0).sum(axis=1)
    both = np.where(is_seen.all(axis=1), np.log1p((1 / alpha - 1) * total**-alpha), 0)
    return np.sum(own + is_seen.sum(axis=1) * (alpha - 1) * np.log(total) + both - total**alpha)


def assert_is_the_maximum(fit, loglik, point, errors):
    point, errors = np.array(point, float), np.array(errors, float)
    close(fit.loglik, loglik(point))
    assert (
        -optimize.minimize(lambda p: -loglik(point + p * errors), 0 * point).fun < fit.loglik + 1e-6
    )
    hessian = difference_hessian(loglik, point, errors / 1000)
    close(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-3)
    close(fit.aic, 2 * len(point) - 2 * fit.loglik)


@functools.cache
def trend_fit():
    options = {"tail": {"rain": "lower"}, "fixed": {"shape": {"rain": 0}}}
    return evt.fit_bivariate_gev(maxima(), covariates={"loc": {"heat": YEARS[::-1]}}, **options)


def test_maxima_with_a_trend_a_lower_tail_and_a_fixed_shape():
    def loglik(p):
        laws = stats.genextreme(-p[3], p[0] + p[1] * YEARS, p[2]), stats.gumbel_r(-p[4], p[5])
        values = list(zip(laws, (maxima()["heat"], -maxima()["rain"]), strict=True))
        x = np.transpose([-law.logcdf(v) for law, v in values])
        return logistic_loglik(
            x, np.transpose([law.logpdf(v) for law, v in values]) + x, x > 0, p[6]
        )

    def listed(margins, slope, alpha):
        loc, scale, shape = margins
        return [loc[0], slope[0], scale[0], shape[0], loc[1], scale[1], alpha]

    fit = trend_fit()
    slope = fit.slopes[0]["loc"]
    point = listed(fit.margins, slope.value, fit.copula.alpha)
    assert_is_the_maximum(fit, loglik, point, listed(fit.margins_se, slope.se, fit.se["alpha"]))
    assert (fit.margins.shape[1], fit.margins_se.shape[1]) == (0, 0)
    lines = [line.split() for line in repr(fit).splitlines()]
    assert ["shape", "rain", "0", "fixed"] in lines
    assert [
        "loc",
        "heat",
        "slope",
        "decades",
        f"{slope.value[0]:.5g}",
        f"{slope.se[0]:.5g}",
    ] in lines


def test_a_trend_is_answered_at_its_covariates():
    fit = trend_fit()
    with pytest.raises(ValueError, match=r"fit.at\("):
        fit.sf(38, 70)
    local = fit.at({"loc": [0, 7.9]})
    loc, scale, shape = np.array(fit.margins)
    heat = stats.genextreme(-shape[0], loc[0] + 7.9 * fit.slopes[0]["loc"].value[0], scale[0]).cdf(
        38
    )
    u = np.array([heat, stats.gumbel_r(-loc[1], scale[1]).cdf(-70)])
    close(local.sf(38, 70)[1], 1 - u.sum() + fit.copula.cdf(u))
    close(local.cov[0], fit.cov, 1e-9, 1e-15)
    assert local.margins_se.loc[1, 0] != local.margins_se.loc[0, 0]
    for named in ({"heat": [0, 7.9]}, {"decades": [0, 7.9]}):
        trees_close(fit.at({"loc": named}), local)
    lower, upper = local.interval(38, 70)
    assert np.all((lower < local.sf(38, 70)) & (local.sf(38, 70) < upper))


@pytest.mark.parametrize("step", [None, [1e-5, 1e-6]])
def test_tails_with_a_covariate_of_both_scales_and_a_fixed_copula(step):
    data, season = wave_surge(), np.cos(np.arange(2894) / 60)
    options = {"covariates": {"scale": season}, "fixed": {"alpha": 0.7}, "resolution": step}
    fit = evt.fit_bivariate_gpd(
        data * [-1, 1], THRESHOLDS * [-1, 1], tail=["lower", "upper"], **options
    )
    thresholds, is_seen = abs(np.asarray(fit.margins.loc)), data > THRESHOLDS

    def loglik(p):
        law = stats.genpareto(p[4:], thresholds, p[:2] * np.exp(p[2:4] * season[:, None]))
        x = -np.log1p(-is_seen.sum(axis=0) / 2895 * law.sf(data))
        slopes = np.log(is_seen.sum(axis=0) / 2895) + law.logpdf(data) + x
        widths = 0 if step is None else np.sum(is_seen * np.log(step))
        return logistic_loglik(x, slopes, is_seen, 0.7) + widths

    slopes = [own["scale"] for own in fit.slopes]
    point = [*fit.margins.scale, *(own.value[0] for own in slopes), *fit.margins.shape]
    errors = [*fit.margins_se.scale, *(own.se[0] for own in slopes), *fit.margins_se.shape]
    assert_is_the_maximum(fit, loglik, point, errors)
    assert (fit.copula.alpha, fit.se["alpha"]) == (0.7, 0)


@pytest.mark.long
def test_fixed_values_broadcast_and_independence_gives_the_separate_fits():
    fits = evt.fit_bivariate_gev(maxima() * [1, -1], fixed={"alpha": [1, 0.6], "shape": 0})
    apart = evt.fit_gev(maxima() * [1, -1], fixed={"shape": 0})
    close(fits.margins.loc[0], apart.params.loc, 1e-7)
    close(fits.loglik[0], apart.loglik.sum())
    assert fits.status.tolist() == [Status.OK] * 2
    assert fits.loglik[1] > fits.loglik[0] + 5


@pytest.mark.long
def test_known_margins_and_the_gradient_in_a_fixed_value():
    def fitted(scale):
        fixed = {"scale": [scale, 0.09], "shape": [-0.1, 0.0]}
        return evt.fit_bivariate_gpd(wave_surge(), THRESHOLDS, fixed=fixed).copula.alpha

    slope = jit_for_one_call(jax.grad(fitted))(1.2)
    close(slope, (fitted(1.2001) - fitted(1.1999)) / 2e-4, 1e-4)
    close(fitted(1.2), 0.76, 0.02)


def test_an_optimizer_does_the_search():
    pairs = maxima() * [1, -1]
    found = evt.fit_bivariate_gev(pairs, optimizer=optax.adam(0.02))
    trees_close(found, evt.fit_bivariate_gev(pairs), 1e-5, 1e-8)
    with pytest.warns(evt.StatusWarning, match="NOT_CONVERGED"):
        evt.fit_copula(pairs, optimizer=optax.sgd(1e-9))


def test_a_fit_to_ranks_with_a_lower_tail_and_a_fixed_value():
    options = {"family": copulas.AsymmetricLogistic, "fixed": {"psi1": 1, "psi2": 1}}
    fit, plain = (
        evt.fit_copula(maxima(), tail=["upper", "lower"], **options),
        evt.fit_copula(maxima() * [1, -1]),
    )
    close(
        [fit.copula.alpha, fit.se["alpha"], fit.aic],
        [plain.copula.alpha, plain.se["alpha"], plain.aic],
        1e-6,
    )
    close(fit.sf(0.99, 0.02), plain.sf(0.99, 0.98), 1e-6)


@pytest.mark.long
def test_a_treaty_refits_with_the_fixed_values_and_refuses_a_lower_tail():
    claims = np.asarray(evt.GPD(0, 1, 0.1).ppf(copulas.Logistic(0.6).sample(0, (400,))))
    fit = evt.fit_bivariate_gpd(
        claims, [2, 2], per_year=5, fixed={"shape": [None, 0.1], "alpha": 0.6}
    )
    assert jax.tree.map(float, fit._as_fixed()) == {"shape": {1: 0.1}, "alpha": 0.6}
    with pytest.raises(ValueError, match="lower tail"):
        evt.risk.treaty_premium(evt.fit_bivariate_gpd(-claims, [-2, -2], tail="lower"), -claims, 3)


def test_rows_without_a_covariate_are_left_out_with_a_warning():
    options = {"tail": {"rain": "lower"}, "fixed": {"shape": {"rain": 0}}}
    with pytest.warns(evt.RecordWarning, match="10 of 80"):
        fit = evt.fit_bivariate_gev(maxima(), covariates={"loc": {"heat": YEARS[10:]}}, **options)
    trees_close(
        fit, evt.fit_bivariate_gev(maxima()[10:], covariates={"loc": {0: YEARS}}, **options), 1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"alpha": 1.5}}, "alpha"),
        ({"fixed": {"theta": 1}}, "keys must be among"),
        ({"fixed": {"shape": [0, 0, 0]}}, "one for each column"),
        ({"fixed": {"shape": {"wind": 0}}}, "no column"),
        ({"fixed": {"loc": 1, "scale": 1, "shape": 0, "alpha": 1}}, "nothing to fit"),
        ({"fixed": {"loc": 1}, "covariates": {"loc": YEARS}}, "are estimated"),
        ({"covariates": {"alpha": YEARS}}, "keys must be among"),
        ({"tail": "left"}, "not known"),
        ({"optimizer": "adam"}, "optax"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evt.fit_bivariate_gev(maxima(), **options)
