"""What the figures of the whole analyses draw, against SciPy and NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import plot
from tests.support.checks import close
from tests.support.data import gev_draws, gpd_draws, port_pirie
from tests.support.figures import NOT_MATHEMATICS, band_of

pytestmark = pytest.mark.slow
WARMING = np.linspace(0, 1.2, 60)


def law_of(params, shift=0.0):
    return stats.genextreme(-params.shape, params.loc + shift, params.scale)


def test_a_trend_against_either_covariate_or_the_years():
    table = pd.DataFrame({NOT_MATHEMATICS: WARMING, "nino": np.sin(np.arange(60.0))})
    x, design = gev_draws(60) + table.to_numpy() @ [2, 1], {"loc": table}
    fit = evt.fit_gev(x, covariates=design)
    slopes, options = fit.slopes["loc"].value, {"covariates": design, "period": 20, "level": None}
    observed = law_of(fit.params, table.to_numpy() @ slopes).isf(0.05)
    dots, line = plot.trend(fit, x, **options).lines
    close([dots.get_ydata(), line.get_ydata()], [x, observed])
    years = np.arange(2020, 1960, -1)
    line = plot.trend(fit, x, against=years, **options).lines[1]
    close(line.get_xydata(), np.c_[years, observed][::-1])
    nino, level = plot.trend(fit, x, against="nino", others="mean", **options).lines[1].get_data()
    close(level, law_of(fit.params, 0.6 * slopes[0] + nino * slopes[1]).isf(0.05))
    with pytest.raises(ValueError, match="none of the covariates"):
        plot.trend(fit, x, against="year", **options)
    with pytest.raises(ValueError, match="no covariates"):
        plot.trend(evt.fit_gev(x), x)


def test_a_trend_over_a_threshold_shows_the_exceedances():
    x, design = -gpd_draws(600, 0.1), {"scale": np.linspace(0, 1, 600)}
    fit = evt.fit_gpd(x, -3, tail="lower", covariates=design, per_year=10)
    dots = plot.trend(fit, x, covariates=design, level=None).lines[0].get_ydata()
    close(dots[~np.isnan(dots)], x[x < -3])


def test_both_climates_and_the_event():
    x = pd.Series(gev_draws(60) + 3 * WARMING, name=NOT_MATHEMATICS)
    found = evt.attribution(x, WARMING, 17.0, factual=1.2, counterfactual=0)
    fit, ax = found.fit, plot.attribution(found, period=[10, 100])
    slope = fit.slopes["loc"].value[0]
    for line, dots, warming in zip(ax.lines[:4:2], ax.lines[1::2], (1.2, 0), strict=True):
        close(line.get_ydata(), law_of(fit.params, slope * warming).isf([0.1, 0.01]))
        close(dots.get_ydata(), np.sort(x + slope * (warming - WARMING)))
    options = {"period": 10, "covariates": {"loc": WARMING}, "at": {"loc": 1.2}}
    bounds = evt.profile_interval(fit, x, "return_level", **options)
    close(band_of(ax, 10), bounds)
    assert ax.get_xlabel() == "Return period (blocks)"
    yearly = x.set_axis(pd.Index(range(1961, 2021), name="year"))
    dated = evt.attribution(yearly, WARMING, 17.0, factual=1.2, counterfactual=0)
    assert plot.attribution(dated, period=[10, 100]).get_xlabel() == "Return period (years)"
    assert "(years)" in plot.trend(dated, period=10).get_legend().get_title().get_text()
    ax = plot.trend(found, period=10)
    close(ax.lines[-1].get_xydata(), [[1.2, 17]])
    close(ax.collections[0].get_segments()[1][:, 1], bounds)
    later = evt.attribution(x, WARMING, 17.0, factual=2.0, counterfactual=0)
    end = plot.trend(later, period=10, level=None).lines[2].get_xydata()[-1]
    close(end, [2, law_of(fit.params, 2 * slope).isf(0.1)])


@pytest.mark.long
def test_a_lower_tail_gets_as_much_room_for_its_bands_as_an_upper_one():
    x = stats.genextreme(0.25, 35, 1.5).rvs(60, random_state=3) + 2 * WARMING
    climates = {"factual": 1.2, "counterfactual": 0}
    upper, lower = (
        plot.attribution(
            evt.attribution(s * x, WARMING, s * 39.0, tail=tail, **climates)
        ).get_ylim()
        for s, tail in ((1, "upper"), (-1, "lower"))
    )
    close(np.negative(lower[::-1]), upper, 0, 0.04 * np.ptp(upper))


def test_the_ratio_diagram_and_the_growth_curve():
    floods = gev_draws((40, 12)) * np.arange(1, 13)
    floods[:, 0] = 100 + gpd_draws(40, 0.9)
    gauges = pd.DataFrame(floods).rename(columns={0: NOT_MATHEMATICS})
    region = evt.fit_regional(gauges)
    for given in (region, gauges):
        logistic, *_, pareto, sites, _ = plot.lmoment_ratios(given).lines
        close(sites.get_xydata(), stats.lmoment(floods, [3, 4]).T)
    t3, t4 = logistic.get_data()
    close(t4, (1 + 5 * t3**2) / 6, 1e-4)
    t3, t4 = pareto.get_data()
    close(t4, t3 * (1 + 5 * t3) / (5 + t3), 0, 1e-4)
    assert "nonsense" in plot.lmoment_ratios(region).texts[0].get_text()
    ax = plot.growth_curve(region, gauges, period=[10, 100])
    close(ax.lines[3].get_ydata(), np.sort(floods[:, 3]) / floods[:, 3].mean())
    close(ax.lines[-1].get_ydata(), law_of(region.params).isf([0.1, 0.01]))
    close(band_of(ax, 100), region.growth(100).interval(0.9))
    yearly = gauges.set_axis(pd.Index(range(1981, 2021), name="year"))
    given = [gauges, floods.T, yearly, dict(yearly.items())]
    for records, unit in zip(given, ["blocks"] * 2 + ["years"] * 2, strict=True):
        region = evt.fit_regional(records)
        assert plot.growth_curve(region, period=[10, 100]).get_xlabel() == f"Return period ({unit})"
        assert region.growth([10, 100]).to_frame().attrs["period_unit"] == unit


def test_a_comparison_puts_the_best_law_first():
    x = gev_draws(200, 0.3)
    laws = {NOT_MATHEMATICS: evt.distributions.Normal, "GEV": evt.GEV}
    best, normal, dots = plot.comparison(evt.compare_distributions(x, laws), x, period=[50]).lines
    assert best.get_label() == "GEV (1.00)"
    close(normal.get_ydata(), [stats.norm(x.mean(), x.std()).isf(0.02)], 1e-6)
    close(dots.get_ydata(), np.sort(x))


@pytest.mark.long
def test_rainfall_curves():
    hours = np.array([0.25, 1, 6, 48])
    maxima = gev_draws((40, 4)) * hours**-0.7
    curves = evt.fit_idf(maxima, hours, fixed={"delta": 0})
    ax, p = plot.idf(curves, period=10), curves.params
    (duration, level), dots = ax.lines[0].get_data(), ax.lines[1]
    at_an_hour = stats.genextreme.isf(0.1, -p["shape"], p["loc"], p["scale"])
    close(level, at_an_hour * duration ** -p["alpha"])
    close(dots.get_ydata(), np.quantile(maxima, 0.9, axis=0, method="weibull"))
    close(band_of(ax, 48), curves.interval(10, 48))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["15 min", "1 h", "6 h", "2 d"]


@pytest.mark.long
def test_a_posterior():
    x = pd.Series(port_pirie(), name=NOT_MATHEMATICS)
    belief = evt.posterior(evt.fit_gev(x), x)
    ax, law = plot.posterior(belief, x, period=[10, 100], level=0.9), law_of(belief.draws)
    median, predictive, _ = (line.get_ydata() for line in ax.lines)
    close([median[1], *band_of(ax, 100)], np.quantile(law.isf(0.01), [0.5, 0.05, 0.95]))
    close(law.sf(predictive[1]).mean(), 0.01, 1e-6)
