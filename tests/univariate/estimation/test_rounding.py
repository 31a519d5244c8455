"""Rounding that would mislead a fit or a test is named, and harmless rounding is not."""

import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from tests.support.data import port_pirie, rain

EXACT = stats.genpareto(0.1, scale=7).rvs((40, 5000), random_state=0)
WHOLE = EXACT[0].round()
MAXIMA = stats.gumbel_r(30, 1.5).rvs(60, random_state=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: evt.fit_gpd(WHOLE, k=800),
        lambda: evt.fit_gpd(-0.254 * WHOLE, -0.254 * 14, tail="lower", method="pwm"),
        lambda: evt.fit_gpd(WHOLE, 13.99),
        lambda: evt.fit_gpd(np.vstack([EXACT, WHOLE]), 14),
        lambda: evt.fit_gpd(np.append(np.full(20_000, np.nan), WHOLE), 14),
        lambda: evt.fit_gev(2 * (MAXIMA / 2).round()),
        lambda: evt.goodness_of_fit(evt.fit_gpd(WHOLE, 14.5), WHOLE, replicates=9),
        lambda: evt.goodness_of_fit(evt.fit_gev(MAXIMA.round()), MAXIMA.round(), replicates=9),
    ],
)
def test_coarse_rounding_is_named(call):
    with pytest.warns(evt.RecordWarning, match="resolution="):
        call()


def test_harmless_rounding_passes_in_silence():
    fits = [
        evt.fit_gpd(WHOLE, k=800, resolution=1),
        evt.fit_gpd(WHOLE, 14.5),
        evt.fit_gpd(EXACT[0].round(1), k=800),
        evt.fit_gpd(rain(), 20),
        evt.fit_gev(MAXIMA.round()),
        evt.goodness_of_fit(evt.fit_gev(port_pirie()), port_pirie(), replicates=9),
    ]
    assert [fit.status for fit in fits] == [evt.Status.OK] * 6


def test_a_varying_threshold_warns_only_if_it_keeps_to_the_steps():
    x = np.round(evt.GPD(0.0, 7.0, 0.1).sample(0, (5000,)))
    with pytest.warns(evt.RecordWarning, match="resolution="):
        evt.fit_gpd(x, evt.Varying(12.0 + np.arange(5000) % 3))
    fit = evt.fit_gpd(x, evt.Varying(13 + np.sin(np.arange(5000))))
    assert abs(fit.params.shape - 0.1) < 2 * fit.se.shape
