"""Functions of the parameters: their errors and profiles, and levels over a path."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import Status
from tests.support.checks import close, ignore_statuses, trees_close
from tests.support.data import gev_draws, gpd_draws, port_pirie

pytestmark = pytest.mark.slow


@ignore_statuses
def test_the_delta_method():
    frame = pd.DataFrame({"sea": port_pirie(), "flat": 1.0})
    fit = evt.fit_gev(frame)
    found = fit.estimate(lambda p: [p.loc - p.scale / p.shape, evt.GEV(*p).isf(0.01)])
    loc, scale, shape = np.array(fit.params)[:, 0]
    slope, level = np.array([1, -1 / shape, scale / shape**2]), fit.return_level(100)
    close(found.value[0], [loc - scale / shape, level.value[0]])
    close(found.se[0], [np.sqrt(slope @ fit.cov[0] @ slope), level.se[0]], 1e-8)
    assert found.status[1].tolist() == [Status.DEGENERATE] * 2
    assert found.to_frame().index[0] == ("sea", 0)


def test_a_gpd_has_the_error_of_its_rate_and_no_answer_below_its_threshold():
    fit = evt.fit_gpd(gpd_draws(2000), 4, per_year=100)
    level = fit.return_level(50)
    same = fit.estimate(lambda p: p.return_level(50))
    trees_close((same.value, same.se, same.status), (level.value, level.se, level.status))
    period = fit.return_period(level.value)
    close(period.value, 50)
    close(period.se, 50**2 * 100 * fit.exceedance_probability(level.value).se)
    with pytest.warns(evt.StatusWarning, match="short of the threshold"):
        assert fit.estimate(lambda p: p.return_period(3)).status == Status.INVALID


def test_profiles_of_a_period_and_a_probability_invert_that_of_the_level():
    x = port_pirie()
    fit = evt.fit_gev(x)
    levels = np.array([4.2, 4.6, 5.2, 7.5])  # the last has an estimated probability under 1e-20
    lower, upper = evt.profile_interval(fit, x, lambda p: p.return_period(levels))
    chances = evt.profile_interval(fit, x, lambda p: p.exceedance_probability(levels))
    close(chances.upper, 1 / lower, 1e-4)
    close(chances.lower[:2], 1 / upper[:2], 1e-3)
    assert upper[2] == np.inf
    assert 0 <= chances.lower[2] < 1e-12
    close(evt.profile_interval(fit, x, "return_level", period=lower).upper, levels, 1e-5)
    close(evt.profile_interval(fit, x, "return_level", period=upper[:2]).lower, [4.2, 4.6], 1e-5)


@pytest.mark.long
@ignore_statuses
def test_a_period_that_overflows_spoils_no_other():
    x = np.asarray(port_pirie(), np.float32)
    levels = np.array([4.2, 5.2, 7.5, 20])
    lower, upper = evt.fit_gev(x).estimate(lambda p: p.return_period(levels)).interval()
    # The test above inverts the bounds of float64.
    exact = evt.fit_gev(x.astype(float)).estimate(lambda p: p.return_period(levels)).interval()
    close([lower[:2], upper[:2]], np.array(exact)[:, :2], 1e-3)
    # Single precision may give these up, but must not get them wrong.
    close(np.where(np.isnan(lower[2:]), exact.lower[2:], lower[2:]), exact.lower[2:], 0.02)


@pytest.mark.long
def test_a_value_past_the_fitted_end_point_has_a_profile():
    x = stats.genextreme(0.25, 30, 2).rvs(60, random_state=5)
    fit = evt.fit_gev(x)
    levels = float(fit.dist.support()[1]) + np.array([0.3, 2, 5])
    chances = evt.profile_interval(fit, x, lambda p: p.exceedance_probability(levels))
    close(chances.lower, 0)
    close(
        evt.profile_interval(fit, x, "return_level", period=1 / chances.upper).upper, levels, 1e-5
    )
    periods = evt.profile_interval(fit, x, lambda p: p.return_period(levels))
    close(periods.lower, 1 / chances.upper, 1e-4)
    assert np.all(periods.upper == np.inf)

    # No law within the interval reaches this far.
    x = stats.genextreme(0.4, 30, 2).rvs(60, random_state=6)
    fit = evt.fit_gev(x)
    levels = evt.profile_interval(fit, x, "return_level", period=1e12).upper + np.array(
        [0.1, 1, 99]
    )
    close(evt.profile_interval(fit, x, lambda p: p.exceedance_probability(levels)), 0)


def test_each_series_has_its_own_path():
    days = pd.date_range("2001-01-01", periods=730)
    wave = pd.Series(np.cos(np.arange(730) / 58.1), days, name="wave")
    level = pd.DataFrame({"a": wave + 3, "b": 100 - 2 * wave})
    x = level - 3 + gpd_draws((730, 2))
    fit = evt.fit_gpd(x, evt.Varying(level), covariates={"scale": wave}, per_year=365)

    def yearly_passings(i, z):
        scale = fit.params.scale[i] * np.exp(fit.slopes["scale"].value[i, 0] * wave[:365])
        law = stats.genpareto(fit.params.shape[i], level.iloc[:365, i], scale)
        return fit.rate[i] * law.sf(z).sum()

    for year in (
        {"threshold": level[:365][["b", "a"]], "scale": wave[:365].sample(frac=1, random_state=0)},
        {"threshold": fit.threshold.values[:, :365], "scale": wave[:365].to_frame()},
    ):
        found = fit.return_level(20, over=year)
        close([yearly_passings(i, z) for i, z in enumerate(found.value)], 1 / 20, 1e-8)
    lower, upper = evt.profile_interval(
        fit, x, "return_level", period=20, over=year, covariates={"scale": wave}
    )
    assert np.all((found.value - 2 * found.se < lower) & (lower < found.value - found.se))
    assert np.all(upper > found.value + 1.96 * found.se)
    with pytest.raises(ValueError, match="one for each series"):
        fit.return_level(20, over={"threshold": level.to_numpy(), "scale": 0})


def test_the_level_over_a_design_life():
    years, life = np.arange(1951, 2021), np.arange(2025, 2075)
    x = gev_draws((500, 70)) + 0.05 * (years - 2000)
    fit = evt.fit_gev(x, covariates={"loc": years})
    level = fit.return_level([10, 50], over={"loc": life})

    def solve(loc, slope, scale, shape, period):
        law = stats.genextreme(-shape, loc + slope * life, scale)
        return optimize.brentq(lambda z: law.sf(z).mean() - 1 / period, 0, 200, xtol=1e-12)

    loc, scale, shape = np.array(fit.params)[:, 0]
    close(level.value[0, 1], solve(loc, fit.slopes["loc"].value[0, 0], scale, shape, 50))
    truth = solve(10 - 0.05 * 2000, 0.05, 2, 0.1, 10)
    assert 0.91 < np.mean(abs(level.value[:, 0] - truth) < 1.96 * level.se[:, 0]) < 0.97
    one = fit.return_level([10, 50], over={"loc": [2030]})
    trees_close(one, fit.return_level([10, 50], at={"loc": 2030}), 1e-6)
    with pytest.raises(ValueError, match="at= for a level at each point"):
        fit.return_level(10, at={"loc": 2030}, over={"loc": life})


def test_the_level_over_a_season_of_thresholds():
    wave = np.cos(2 * np.pi * np.arange(3650) / 365)
    x, threshold = (
        -3 * wave - gpd_draws(3650) * np.exp(0.3 * wave),
        -3 * wave - 4 * np.exp(0.3 * wave),
    )
    fit = evt.fit_gpd(
        x, evt.Varying(threshold), per_year=365, covariates={"scale": wave}, tail="lower"
    )
    year = {"threshold": threshold[:365], "scale": wave[:365]}
    with pytest.warns(evt.StatusWarning, match="1 of 2 .* INVALID"):
        level = fit.return_level([0.02, 20], over=year)
    scale = fit.params.scale * np.exp(fit.slopes["scale"].value[0] * wave[:365])
    beyond = stats.genpareto(fit.params.shape, 0, scale).sf(threshold[:365] - level.value[1])
    close(fit.rate * beyond.sum(), 1 / 20, 1e-8)
    assert level.status.tolist() == [Status.INVALID, Status.OK]
