"""Covariates, lower tails, and the point-process and r-largest likelihoods."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import Status
from tests.support.checks import (
    close,
    difference_hessian,
    directional_difference,
    ignore_statuses,
    row,
    trees_close,
)
from tests.support.data import gev_draws, gpd_draws, local_table, port_pirie, rain

pytestmark = pytest.mark.slow
YEARS = np.arange(1900.0, 2000)


def assert_is_minimum(nll, point, se, loglik):
    """The point is stationary for an independent likelihood, whose curvature gives `se`."""
    point, se = np.array(point), np.array(se)
    close(nll(point), -loglik, 1e-9)
    close([directional_difference(nll, point, step, 1e-4) for step in np.diag(se)], 0, 0, 1e-4)
    close(np.sqrt(np.diag(np.linalg.inv(difference_hessian(nll, point, 1e-3 * se)))), se, 1e-3)


def test_fremantle_with_raw_years():
    table = local_table("fremantle")
    fit = evt.fit_gev(table["SeaLevel"], covariates={"loc": table[["Year", "SOI"]]})
    close(fit.slopes["loc"].value * np.array([100, 1]), [0.21139, 0.05452], 1e-3)
    close(fit.slopes["loc"].se * np.array([100, 1]), [0.05190, 0.01963], 3e-3)
    close(fit.at({"loc": [1896, 0]}).params, [1.38222, 0.12074, -0.15001], 3e-4)
    assert -53.9 < -fit.loglik <= -53.89875 + 5e-6
    assert "loc slope SOI" in fit.summary()


def test_covariates_in_every_parameter():
    t = (YEARS - 1950) / 50
    x = stats.genextreme(-0.1 - 0.1 * t, 10 + 3 * t, np.exp(0.4 * t)).rvs(random_state=1)
    fit = evt.fit_gev(x, covariates=dict.fromkeys(evt.Params._fields, t))
    slopes = [fit.slopes[name] for name in evt.Params._fields]

    def nll(p):
        law = stats.genextreme(-p[2] - p[5] * t, p[0] + p[3] * t, p[1] * np.exp(p[4] * t))
        return -law.logpdf(x).sum()

    point = [*fit.params, *(slope.value[0] for slope in slopes)]
    assert_is_minimum(nll, point, [*fit.se, *(slope.se[0] for slope in slopes)], fit.loglik)
    close(fit.aic, 12 - 2 * fit.loglik)

    # Moving the origin to a point makes its level that of the intercepts, error and all.
    moved = evt.fit_gev(x, covariates=dict.fromkeys(evt.Params._fields, 1e9 + 1e3 * (t - 0.7)))
    level = fit.return_level([10, 100], at=dict.fromkeys(evt.Params._fields, (0.0, 0.7)))
    same = moved.return_level([10, 100], at=dict.fromkeys(evt.Params._fields, 1e9))
    trees_close(row(level, 1), same, 1e-6)
    chance = fit.exceedance_probability(level.value[1, 1], at=dict.fromkeys(fit.slopes, 0.7))
    close(chance.value, 0.01)


@ignore_statuses
def test_covariates_of_each_series_and_their_faults():
    x = gev_draws((6, 100)) + 40 * (YEARS - 1900)  # a trend that dwarfs the noise
    years = np.tile(YEARS, (6, 1))
    years[1], years[2, 3], years[3, :10], years[4] = 1950, np.inf, np.nan, 2 * YEARS
    with pytest.warns(evt.RecordWarning, match="10 of 600 observations are left out"):
        fit = evt.fit_gev(x, covariates={"loc": years})
    assert fit.status.tolist() == [0, Status.DEGENERATE, Status.INVALID, 0, 0, 0]
    assert fit.n[3] == 90
    close(np.asarray(fit.slopes["loc"].value)[[0, 3, 4], 0], [40, 40, 20], 1e-3)
    with pytest.raises(ValueError, match=r"fit\.at"):
        fit.return_level(100)
    with pytest.raises(ValueError, match="100 observations"):
        evt.fit_gev(x, covariates={"loc": YEARS[1:]})


@ignore_statuses
def test_raw_years_and_their_squares_in_float32():
    x, design = gev_draws((20, 100)), {"loc": np.stack([YEARS, YEARS**2], axis=1)}
    at = {"loc": [1990, 1990**2]}
    double = evt.fit_gev(x, covariates=design).return_level(100, at=at)
    with jax.enable_x64(False):
        single = evt.fit_gev(x, covariates=design).return_level(100, at=at)
    assert np.all(np.abs(np.asarray(single.value) - double.value) < double.se / 20)
    close(single.se, double.se, 0.01)


def test_gpd_with_a_covariate_and_its_gradient():
    t = np.linspace(0, 1, 600)
    x = gpd_draws(600) * np.exp(t)
    fit, over = evt.fit_gpd(x, 3, covariates={"scale": t}), x > 3

    def nll(p):
        return -stats.genpareto.logpdf(x[over], p[1], 3, p[0] * np.exp(p[2] * t[over])).sum()

    slope = fit.slopes["scale"]
    assert_is_minimum(nll, [*fit.params[1:], *slope.value], [*fit.se[1:], *slope.se], fit.loglik)

    def level(t):
        return evt.fit_gpd(x, 3, covariates={"scale": t}).return_level(500, at={"scale": 1}).value

    direction = np.random.default_rng(0).normal(size=600)
    close(
        jax.jit(jax.grad(level))(t) @ direction, directional_difference(level, t, direction), 1e-5
    )


def test_lower_tails_answer_in_the_users_sign():
    upper, lower = evt.fit_gev(port_pirie()), evt.fit_gev(-port_pirie(), tail="lower")
    level = lower.return_level(100)
    trees_close(
        (-level.value, level.se), (upper.return_level(100).value, upper.return_level(100).se)
    )
    close([lower.exceedance_probability(level.value).value, lower.dist.cdf(level.value)], 0.01)
    close(lower.params.loc, -upper.params.loc)
    dry = evt.fit_gpd(-rain(), -30, tail="lower", per_year=365)
    close([dry.threshold, dry.return_level(100).value], [-30, -106.33], 1e-4)


def test_point_process_of_rain():
    fit = evt.fit_point_process(rain(), 30, per_year=365.25)
    close(fit.params, [39.5507, 9.2024, 0.18450], 3e-4)
    close(fit.se, [1.2022, 0.9261, 0.10120], 2e-3)


@ignore_statuses
def test_point_process_is_the_gpd_in_other_parameters():
    x = np.concatenate([gpd_draws((20, 2000), shape) for shape in (-0.3, 0, 0.8)])
    per_year, gpd = np.array([[2], [365], [2000]]), evt.fit_gpd(x, k=100)
    process = evt.fit_point_process(x, k=100, per_year=per_year)
    growth = (per_year * 0.05) ** gpd.params.shape
    close(process.params.scale, gpd.params.scale * growth, 1e-6)
    close(process.params.shape, np.tile(gpd.params.shape, (3, 1)), 0, 1e-7)


def test_point_process_with_a_trend():
    t = np.linspace(0, 1, 2000)
    x = gpd_draws(2000) + 2 * t
    fit = evt.fit_point_process(x, 7, per_year=100, covariates={"loc": t})

    def nll(p):
        law = stats.genextreme(-p[2], p[0] + p[3] * t, p[1])
        return -law.logcdf(7).sum() / 100 - (law.logpdf(x) - law.logcdf(x))[x > 7].sum()

    slope = fit.slopes["loc"]
    assert_is_minimum(nll, [*fit.params, *slope.value], [*fit.se, *slope.se], fit.loglik)


def test_r_largest_of_venice():
    top = local_table("venice").iloc[:, 1:].to_numpy(float)
    fit = evt.fit_r_largest(top[:, ::-1])

    def nll(p):
        law = stats.genextreme(-p[2], p[0], p[1])
        return -np.nansum(law.logpdf(top) - law.logcdf(top)) - law.logcdf(np.nanmin(top, 1)).sum()

    assert_is_minimum(nll, fit.params, fit.se, fit.loglik)
    close(fit.params, optimize.minimize(nll, [115, 15, -0.05], method="Nelder-Mead").x, 1e-3)
    close(evt.fit_r_largest(top[:, :1]).params, evt.fit_gev(top[:, 0]).params, 1e-7)


@pytest.mark.long
@ignore_statuses
def test_likelihood_ratio_test_holds_its_size():
    x = gev_draws((900, 100))
    null = evt.fit_gev(x)
    test = evt.likelihood_ratio_test(null, evt.fit_gev(x, covariates={"loc": YEARS}))
    close(test.pvalue, stats.chi2(1).sf(test.statistic))
    assert 0.03 < np.mean(test.pvalue < 0.05) < 0.075
    with pytest.warns(evt.RecordWarning, match="1,800 of 90,000 observations are left out"):
        gappy = evt.fit_gev(x, covariates={"loc": np.where(YEARS > 1901, YEARS, np.nan)})
    assert np.all(evt.likelihood_ratio_test(null, gappy).status == Status.INVALID)
    with pytest.raises(ValueError, match="smaller model first"):
        evt.likelihood_ratio_test(gappy, null)
