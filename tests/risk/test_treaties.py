import functools

import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import risk
from tests.support.checks import close, ignore_statuses
from tests.support.data import local_table

pytestmark = pytest.mark.slow


@functools.cache
def claims_and_fit():
    u = evt.copulas.Logistic(0.6).sample(0, (3000,))
    claims = np.maximum(stats.genpareto(0.2).ppf(u) - 0.3, 0)  # a quarter are zero
    return claims, evt.fit_bivariate_gpd(claims, threshold=[2.5, 2.5], per_year=20)


def test_each_line_matches_the_closed_form():
    claims, fit = claims_and_fit()
    premium = risk.treaty_premium(fit, claims, [4, 8], [3, np.inf], treaty="per_line", years=20_000)
    _, scale, shape = np.array(fit.margins)

    def beyond(level):
        return 20 * np.sum(
            fit.rate * scale / (1 - shape) * (1 + shape * (level - 2.5) / scale) ** (1 - 1 / shape)
        )

    expected = [[beyond(a) - beyond(a + 3), beyond(a)] for a in (4, 8)]
    assert np.all(np.abs(premium.value - np.array(expected)) < 3 * premium.se)
    with pytest.warns(evt.StatusWarning, match="2 TOO_FEW"):
        risk.treaty_premium(fit, claims, [4, 1e4], [3, np.inf], treaty="per_line", years=20_000)


@pytest.mark.parametrize(("treaty", "retention"), [("excess_of_loss", 5), ("stop_loss", 50)])
def test_treaties_match_resampled_years(treaty, retention):
    claims, fit = claims_and_fit()
    rng = np.random.default_rng(0)
    years = [rng.choice(claims.sum(axis=1), n) for n in rng.poisson(20, 20_000)]
    losses = years if treaty == "excess_of_loss" else [year.sum() for year in years]
    paid = [np.sum(np.clip(loss - retention, 0, 10)) for loss in losses]
    premium = risk.treaty_premium(
        fit, claims, retention, 10, treaty=treaty, years=20_000, replicates=None
    )
    close([premium.value, premium.se], [np.mean(paid), stats.sem(paid)], 0.07)


@ignore_statuses
def test_danish_claims_with_their_zeros():
    claims = local_table("danish_fire")[["Building", "Contents"]].to_numpy()
    assert np.mean(claims[:, 1] == 0) > 0.2
    fit = evt.fit_bivariate_gpd(claims, k=200, per_year=197)
    premium = risk.treaty_premium(fit, claims, [0, 5], [2, np.inf], years=500)
    close(premium.value[0, 0], 197 * np.minimum(claims.sum(axis=1), 2).mean(), 0.01)
    close(premium.value[1, 0], 197 * np.clip(claims.sum(axis=1) - 5, 0, 2).mean(), 0.1)
    assert premium.status[1].tolist() == [evt.Status.OK, evt.Status.IRREGULAR]


@pytest.mark.long
def test_the_error_of_the_fit_is_the_spread_between_samples():
    claims = evt.GPD(0, 1, 0.1).ppf(evt.copulas.Logistic(0.6).sample(0, (60, 600)))
    options = {"retention": [2, 7], "limit": 5, "per_year": 5, "years": 4000}
    plain = evt.risk.treaty_premium(evt.fit_bivariate_gpd(claims, k=80), replicates=None, **options)
    fit = evt.fit_bivariate_gpd(claims[:4], k=80)
    whole = evt.risk.treaty_premium(fit, claims[:4], replicates=60, **options)
    close(whole.value, plain.value[:4])
    close(whole.se.mean(axis=0), plain.value.std(axis=0), 0.25)
    assert np.all(plain.se[:4] < whole.se / 3)
