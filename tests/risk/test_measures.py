from contextlib import nullcontext

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxevt as evt
from jaxevt import risk
from tests.support.checks import close
from tests.support.data import danish, gev_draws, gpd_draws


def area(sf, low, high):
    return integrate.quad(sf, low, high, epsabs=1e-13, limit=200)[0]


def test_danish_against_quadrature():
    fit = evt.fit_gpd(danish(), 10, per_year=197)
    law, rate = stats.genpareto(fit.params.shape, 10, fit.params.scale), 109 / 2167
    at_risk = law.isf(0.01 / rate)
    close(risk.value_at_risk(fit, 0.99).value, at_risk)
    shortfall = at_risk + rate * area(law.sf, at_risk, np.inf) / 0.01
    close(risk.expected_shortfall(fit, 0.99).value, shortfall, 1e-7)
    expected = [[197 * rate * area(law.sf, a, a + b) for b in (150, np.inf)] for a in (10, 50)]
    close(risk.layer_premium(fit, [10, 50], [150, np.inf]).value, expected, 1e-7)
    with pytest.warns(evt.StatusWarning, match="short of the threshold"):
        assert np.isnan(risk.layer_premium(fit, 5, 10).value)
    with pytest.warns(evt.StatusWarning, match="short of the threshold"):
        assert np.isnan(risk.value_at_risk(fit, 0.9).value)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.4])
@pytest.mark.slow
def test_maxima_against_quadrature(shape):
    fit = evt.fit_gev(gev_draws(100, shape), fixed={"shape": shape})
    law = stats.genextreme(-shape, *map(float, fit.params[:2]))
    for level in (0.05, 0.99):
        expected = law.expect(lb=law.ppf(level), conditional=True)
        close(risk.expected_shortfall(fit, level).value, expected, 1e-6)
    starts, widths = [-20, 8, 12, 40], [3, 60]
    expected = [[area(law.sf, a, a + b) for b in widths] for a in starts]
    with pytest.warns(evt.StatusWarning, match="end point") if shape < 0 else nullcontext():
        close(risk.layer_premium(fit, starts, widths).value, expected, 1e-6, 1e-10)
    close(risk.layer_premium(fit, -20).value, law.mean() + 20, 1e-7)


def test_an_infinite_mean():
    fit = evt.fit_gpd(gpd_draws(500, 1.4), 1)
    shortfall, layer = risk.expected_shortfall(fit, 0.99), risk.layer_premium(fit, 5, [9, np.inf])
    assert (shortfall.value, shortfall.status) == (np.inf, evt.Status.IRREGULAR)
    assert np.isfinite(layer.se[0])
    assert layer.value[1] == np.inf


@pytest.mark.long
def test_errors_match_the_sampling_spread_and_lower_tails_mirror():
    x = gpd_draws((800, 4000))
    fit, lower = evt.fit_gpd(x, 4), evt.fit_gpd(-x, -4, tail="lower")
    for result in (
        risk.value_at_risk(fit, 0.99),
        risk.expected_shortfall(fit, 0.99),
        risk.layer_premium(fit, 8, 10),
    ):
        close(np.median(result.se), result.value.std(), 0.1)
    close(risk.expected_shortfall(lower, 0.99).value, -risk.expected_shortfall(fit, 0.99).value)
    close(risk.layer_premium(lower, -8, 10).value, risk.layer_premium(fit, 8, 10).value)


@pytest.mark.slow
def test_the_profile_of_a_shortfall_against_scipy():
    x = np.asarray(danish())
    fit, excess = evt.fit_gpd(x, 10), x[x > 10] - 10

    def cost(shape, rate, shortfall):
        at_risk = ((rate / 0.01) ** shape - 1) / shape
        scale = (shortfall - 10) * (1 - shape) / (at_risk + 1)
        count = stats.binom.logpmf(excess.size, x.size, rate)
        return -stats.genpareto.logpdf(excess, shape, 0, scale).sum() - count

    def least(shortfall):
        box, options = [(0.05, 0.98), (0.02, 0.1)], {"xatol": 1e-8, "fatol": 1e-10}
        return optimize.minimize(
            lambda v: cost(*v, shortfall),
            [0.5, 0.05],
            bounds=box,
            method="Nelder-Mead",
            options=options,
        ).fun

    bounds = risk.expected_shortfall(fit, 0.99).interval()
    best = least(float(risk.expected_shortfall(fit, 0.99).value))
    close(
        [2 * (least(float(end)) - best) for end in bounds],
        [3.8415 * (1 + 6 / excess.size)] * 2,
        1e-3,
    )


@pytest.mark.slow
def test_parameters_give_what_the_fit_does():
    fit, layers = evt.fit_gpd(danish(), 10, per_year=197), ([20, 50], [30, 150, np.inf])
    found, expected = (
        fit.estimate(lambda p: risk.layer_premium(p, *layers)),
        risk.layer_premium(fit, *layers),
    )
    close([found.value, found.se], [expected.value, expected.se], 1e-8)
    with pytest.raises(ValueError, match="cluster peaks"):
        evt.fit_gpd(danish(), 10, run=1).estimate(lambda p: risk.value_at_risk(p, 0.99))


@pytest.mark.long
def test_a_shortfall_is_unbounded_just_where_the_shape_may_be_one():
    x = evt.GPD(0.0, 1.0, 0.6).sample(3, (24, 60))
    fit = evt.fit_gpd(x, 0.0)
    shapes = evt.profile_interval(fit, x, "shape")
    lower, upper = evt.profile_interval(fit, x, lambda p: risk.expected_shortfall(p, 0.99))
    has_mean = np.asarray(fit.params.shape < 1)
    assert 5 < np.sum(shapes.upper[has_mean] > 1) < 20
    assert np.array_equal(np.isinf(upper)[has_mean], shapes.upper[has_mean] > 1)
    assert np.all(lower[has_mean] > 0)


@pytest.mark.parametrize("measure", [evt.risk.value_at_risk, evt.risk.expected_shortfall])
def test_storm_peaks_of_a_dated_record_say_nothing_of_one_day(measure):
    days = pd.date_range("2001-01-01", periods=2000)
    flow = pd.Series(np.random.default_rng(0).exponential(size=2000), days)
    fit = evt.dated.fit_gpd(flow, 2.5, separation="5D")
    assert "cluster peaks" in fit.summary()
    for ask in (lambda fit: measure(fit, 0.99), jax.jit(lambda fit: measure(fit, 0.99).value)):
        with pytest.raises(ValueError, match="separation="):
            ask(fit)
