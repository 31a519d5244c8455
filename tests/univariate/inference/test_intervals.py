"""The interval that the library chooses, against searches by SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxevt as evt
from tests.support.checks import close
from tests.support.data import gev_draws, gpd_draws, port_pirie

X, DAILY = np.array(gev_draws(60)), np.array(gpd_draws(400, 0.1))


def level_of(loc, scale, shape):
    return stats.genextreme(-shape, loc, scale).isf(0.01)


def test_a_level_has_the_profile_interval_with_bartletts_factor():
    x, fit = np.asarray(port_pirie()), evt.fit_gev(port_pirie())
    bounds = fit.return_level(100).interval()

    def cost(rest, level):
        loc = level - level_of(0, *rest)
        return min(-stats.genextreme(-rest[1], loc, rest[0]).logpdf(x).sum(), 1e6)

    for level, shape in zip(map(float, bounds), (-0.19, 0.15), strict=True):
        least = optimize.minimize(cost, [0.21, shape], (level,), "Nelder-Mead", tol=1e-7).fun
        close(2 * (fit.loglik + least), stats.chi2(1).ppf(0.95) * (1 + 3 / 65), 1e-4)
    assert "95% profile likelihood interval" in repr(bounds)


@pytest.mark.parametrize("method", ["mle", "pwm"])
def test_without_data_it_is_the_range_over_an_ellipsoid(method):
    fit = evt.fit_gev(X, method=method).without_data()
    (loc, scale, shape), steps = (
        map(float, fit.params),
        np.random.default_rng(0).normal(size=(3, 200_000)),
    )
    steps *= stats.norm.ppf(0.975) * np.sqrt(1 + 3 / 60) / np.linalg.norm(steps, axis=0)
    a, b, c = np.linalg.cholesky(fit.cov) @ steps
    bend = 2 / (1 + shape)
    levels = level_of(loc + a, scale * np.exp(b / scale), shape + np.expm1(bend * c) / bend)
    close(fit.return_level(100).interval(), [levels.min(), levels.max()], 1e-3)


@pytest.mark.slow
def test_a_level_its_period_and_its_chance_have_one_interval():
    fit = evt.fit_gev(X)
    lower, upper = fit.return_level(50).interval(0.9)
    close(fit.return_period(lower).interval(0.9).upper, 50, 1e-3)
    close(fit.exceedance_probability(upper).interval(0.9).upper, 1 / 50, 1e-3)


@pytest.mark.slow
def test_a_level_far_below_the_data_is_surely_passed():
    fit, levels = evt.fit_gev(X), np.linspace(-10, X.min(), 40)
    with pytest.warns(evt.StatusWarning, match="past the fitted end point"):
        chance, period = fit.exceedance_probability(levels), fit.return_period(levels)
    (lower, upper), (shortest, longest) = chance.interval(), period.interval()
    assert np.all((lower <= chance.value + 1e-7) & (chance.value <= upper))
    close([lower[0], upper[0], shortest[0], longest[0]], [1] * 4)
    close([1 / longest, 1 / shortest], [lower, upper], 1e-4)


def test_an_estimate_stands_for_its_value():
    found = evt.Estimate(np.float64(-2.26), np.float64(0.1))
    assert [-found, abs(found), round(found, 1), int(found), 2 * found] == [
        2.26,
        2.26,
        -2.3,
        -2,
        -4.52,
    ]


def test_a_method_that_the_answer_lacks_is_refused():
    with pytest.raises(ValueError, match="a profile needs 'mle'"):
        evt.fit_gev(X, method="pwm").return_level(100).interval(method="profile")
    with pytest.raises(ValueError, match="method"):
        evt.hill(DAILY, 50).interval(method="profile")


CLUSTERED = {
    "gev": (evt.fit_gev, X, {}),
    "gpd": (evt.fit_gpd, DAILY, {"threshold": 1.0}),
    "r largest": (evt.fit_r_largest, -np.sort(-DAILY.reshape(40, 10))[:, :3], {}),
    "another law": (evt.fit_distribution, X, {"family": evt.distributions.GeneralizedLogistic}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("fitter", "x", "options"), CLUSTERED.values(), ids=CLUSTERED)
def test_copies_within_a_cluster_add_no_information(fitter, x, options):
    rows = np.arange(len(x))
    once = fitter(x, clusters=rows, **options)
    thrice = fitter(np.concatenate([x] * 3), clusters=np.tile(rows, 3), **options)
    close(thrice.return_level(100).se, once.return_level(100).se, 1e-5)
    options = {"period": 100, "small_sample": False}
    close(*(evt.profile_interval(own, "return_level", **options) for own in (thrice, once)), 1e-4)
    close(thrice.return_level(100).interval(), once.return_level(100).interval(), 0.05)
    with pytest.raises(ValueError, match="with_data"):
        thrice.without_data().return_level(100).interval()


def test_the_sandwich_is_that_of_numerical_scores():
    years = np.arange(60) // 3
    fit = evt.fit_gev(X, clusters=years)

    def terms(p):
        return stats.genextreme(-p[2], p[0], p[1]).logpdf(X)

    scores = optimize.approx_fprime(np.array(fit.params), terms, 1e-7).reshape(20, 3, 3).sum(axis=1)
    bread = np.asarray(evt.fit_gev(X).cov)
    close(fit.cov, bread @ scores.T @ scores @ bread, 1e-4)


@pytest.mark.slow
def test_one_table_gives_all_parameters_their_covariates():
    table = pd.DataFrame({"warming": np.linspace(0, 1, 60), "nino": np.sin(np.arange(60.0))})
    fit = evt.fit_gev(X, covariates={"loc": table, "scale": table[["warming"]]})
    at = pd.DataFrame({"nino": [0.5, -1.0], "warming": [1.0, 0.2]}, ["later", "now"])
    slopes = {name: np.asarray(own.value) for name, own in fit.slopes.items()}
    loc = fit.params.loc + at[["warming", "nino"]].to_numpy() @ slopes["loc"]
    scale = fit.params.scale * np.exp(at["warming"].to_numpy() * slopes["scale"])
    close(fit.return_level(100, at=at).value, level_of(loc, scale, fit.params.shape))
    assert list(fit.return_level(100, at=at).to_frame().index) == ["later", "now"]
    with pytest.raises(ValueError, match=r"'warming': \.\.\., 'nino'"):
        fit.return_level(100)
    close(fit.at(at).return_level(100).interval(), fit.return_level(100, at=at).interval(), 1e-5)


@pytest.mark.slow
def test_unrelated_designs_are_not_nested_however_many_columns():
    x, noise = np.array(gev_draws(400)), np.random.default_rng(0).normal(size=(400, 30))
    one, many = (evt.fit_gev(x, covariates={"loc": own}) for own in (noise[:, 0], noise[:, 1:]))
    with pytest.warns(evt.StatusWarning, match="must contain the null"):
        assert np.isnan(evt.likelihood_ratio_test(one, many).pvalue)
    inside = evt.fit_gev(x, covariates={"loc": noise[:, 1] - 2 * noise[:, 29]})
    test = evt.likelihood_ratio_test(inside, many, small_sample=False)
    close(test.pvalue, stats.chi2(28).sf(2 * (many.loglik - inside.loglik)))


@pytest.mark.optimised
def test_a_study_scores_the_interval_that_a_user_gets():
    law = evt.GEV(0.0, 1.0, 0.1)

    def replicate(key):
        level = evt.fit_gev(law.sample(key, (35,))).return_level(200)
        return {"plain": level, "wald": level.interval(method="wald")}

    coverage = evt.simulate(replicate, 0, 2000, truth=law.isf(1 / 200)).coverage
    assert coverage["wald"] < 0.88 < 0.93 < coverage["plain"] < 0.97
