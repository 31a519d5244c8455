"""A likelihood-ratio test gives a p-value only for nested models of the same data."""

import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from tests.support.checks import close
from tests.support.data import gev_draws, gpd_draws

pytestmark = pytest.mark.slow
X, TIME = gev_draws(80), np.arange(1941.0, 2021)
NOISE = np.random.default_rng(1).normal(size=(80, 3))
GUMBEL = {"fixed": {"shape": 0}}


def with_loc(*columns, x=X, **options):
    return evt.fit_gev(x, covariates={"loc": np.column_stack(columns)}, **options)


def assert_refused(null, alternative):
    with pytest.warns(evt.StatusWarning, match="same values"):
        test = evt.likelihood_ratio_test(null, alternative)
    assert test.status == evt.Status.INVALID
    assert np.isnan(test.pvalue)


def assert_tested(null, alternative, df=1):
    expected = stats.chi2(df).sf(2 * (alternative.loglik - null.loglik))
    close(evt.likelihood_ratio_test(null, alternative, small_sample=False).pvalue, expected, 1e-3)


@pytest.mark.parametrize("other", [0.3048 * X, X + 1, np.log(X), X.round(2), np.append(X[1:], 11)])
def test_other_values(other):
    assert_refused(evt.fit_gev(X, **GUMBEL), evt.fit_gev(other))


def test_the_same_values_in_another_order_or_precision():
    assert_tested(evt.fit_gev(X[::-1], **GUMBEL), evt.fit_gev(np.append(X, np.nan)))
    assert_tested(evt.fit_gev(X, **GUMBEL), evt.fit_gev(X.astype(np.float32)))


def test_covariates_must_span_the_nulls():
    null, centred = with_loc(TIME), TIME - 1980
    assert_tested(null, with_loc(centred + centred**2, centred - centred**2))
    assert_tested(null, with_loc(NOISE[::-1, 0], TIME[::-1], x=X[::-1]))
    assert_refused(null, with_loc(X + NOISE[:, 0], NOISE[:, 1]))
    assert_refused(null, with_loc(X + NOISE[:, 0], centred**2))


def test_what_the_alternative_fixes_the_null_must_fix_alike():
    alternative = with_loc(X + NOISE[:, 0], fixed={"shape": 0.1})
    assert_refused(evt.fit_gev(X, **GUMBEL), alternative)
    assert_tested(evt.fit_gev(X, fixed={"shape": 0.1}), alternative)


def test_over_a_threshold():
    x = gpd_draws(500)
    assert_tested(evt.fit_gpd(x, k=100, **GUMBEL), evt.fit_gpd(x, k=100, per_year=10))
    assert_refused(evt.fit_gpd(x, 0.0, **GUMBEL), evt.fit_gpd(x / 3, 0.0))
    monthly, daily = ({"k": 100, "per_year": n} for n in (12, 365))
    assert_refused(evt.fit_point_process(x, **monthly, **GUMBEL), evt.fit_point_process(x, **daily))


def test_a_model_of_other_values():
    def gev(p, _):
        return evt.GEV(*p)

    null = evt.fit_gev(X, **GUMBEL)
    assert_tested(null, evt.fit_model(gev, X, (10.0, 2.0, 0.0)))
    assert_refused(null, evt.fit_model(gev, X / 3, (10.0, 2.0, 0.0)))


def test_the_bartlett_factor():
    fits = evt.fit_gev(X, **GUMBEL), evt.fit_gev(X)
    plain, corrected = (evt.likelihood_ratio_test(*fits, small_sample=s) for s in (False, True))
    close(corrected.statistic, plain.statistic / (1 + 3 / 80))
    bounds = evt.profile_interval(fits[1], X, "shape", small_sample=True)
    drop = fits[1].loglik - evt.fit_gev(X, fixed={"shape": np.array(bounds)}).loglik
    close(2 * drop, stats.chi2(1).ppf(0.95) * (1 + 3 / 80), 1e-6)
    bounds = np.array(fits[0].estimate("loc").interval())
    drop = fits[0].loglik - evt.fit_gev(X, fixed={"shape": 0, "loc": bounds}).loglik
    close(2 * drop, stats.chi2(1).ppf(0.95) * (1 + 2 / 80), 1e-6)
