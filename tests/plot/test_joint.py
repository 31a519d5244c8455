import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import plot
from tests.support.checks import close
from tests.support.conditional import leeds
from tests.support.data import wave_surge

pytestmark = pytest.mark.slow
THRESHOLDS = [6.08, 0.322]


@functools.cache
def sea():
    table = pd.DataFrame(wave_surge(), columns=["wave $m$", "surge"])
    return table, evt.fit_bivariate_gpd(table, THRESHOLDS, per_year=400)


def test_contours_lie_over_the_data_in_the_order_of_the_fit():
    table, fit = sea()
    ax = plot.contour(fit, table.iloc[:, ::-1], [1, 10], method="exceedance")
    curves = evt.contour(fit, [1, 10], method="exceedance")
    close([path.vertices for path in ax.collections[0].get_paths()], np.stack(curves, axis=-1))
    close(ax.lines[0].get_xydata(), table)
    assert ax.get_xlabel() == r"wave \$m\$"
    assert "years" in ax.get_legend().get_title().get_text()


def test_curves_of_equal_chance_reach_the_edges_of_the_data():
    table, fit = sea()
    for path in plot.joint_exceedance(fit, table, chances=[1e-3, 0.1]).collections[0].get_paths():
        close(path.vertices.min(axis=0), table.min(), 0, 0.05)


def test_curves_of_equal_chance_give_years_only_if_the_fit_knows_them():
    table, fit = sea()
    legend = plot.joint_exceedance(fit, table, chances=[2.5e-5, 2.5e-3]).get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    assert labels == ["1 year\n(0.0025)", "100 years\n(2.5e-05)"]  # at 400 rows a year
    undated = dataclasses.replace(fit, per_year=None)
    legend = plot.joint_exceedance(undated, table, chances=[2.5e-5, 2.5e-3]).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["0.0025", "2.5e-05"]
    assert legend.get_title().get_text() == "Chance per observation that both are exceeded"


def test_the_levels_of_a_joint_fit_give_years_only_if_it_knows_them():
    table, fit = sea()
    by_level = plot.diagnostics(fit, table)[2]
    by_level.figure.canvas.draw()
    (top,) = by_level.child_axes
    assert "(years)" in top.get_xlabel()
    assert "0.5" in [text.get_text() for text in top.get_xticklabels()]
    close(top.transData.transform((0.5, 0))[0], by_level.transData.transform((1 / 200, 0))[0])
    by_level = plot.diagnostics(dataclasses.replace(fit, per_year=None), table)[2]
    assert not by_level.child_axes
    assert by_level.get_xlabel() == "Chance per observation of passing each"


def test_a_fit_to_maxima_knows_years_from_their_labels():
    years = pd.Index(range(1961, 2021), name="year")
    maxima = pd.DataFrame(wave_surge()[:2880].reshape(60, 48, 2).max(axis=1), years)
    assert evt.fit_bivariate_gev(maxima.to_numpy()).period_unit == "blocks"
    fit = evt.fit_bivariate_gev(maxima)
    legend = plot.joint_exceedance(fit, maxima, chances=[0.01]).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["100 years\n(0.01)"]
    assert "per year" in legend.get_title().get_text()
    assert (
        "years"
        in plot.contour(fit, maxima, method="exceedance").get_legend().get_title().get_text()
    )
    assert "(years)" in plot.diagnostics(fit, maxima)[2].child_axes[0].get_xlabel()


def test_diagnostics_of_a_joint_fit():
    table, fit = sea()
    wave, _, by_level, by_direction = plot.diagnostics(fit, table)
    peaks = np.sort(wave_surge()[wave_surge()[:, 0] > 6.08, 0])
    law = stats.genpareto(fit.margins.shape[0], 6.08, fit.margins.scale[0])
    close(wave.lines[0].get_data(), [law.ppf(np.arange(1, 145) / 145), peaks])
    share = np.all(wave_surge() > THRESHOLDS, axis=1).sum() / 144
    close([by_level.lines[1].get_ydata()[-1], by_direction.lines[1].get_ydata()[9]], share)
    close(by_level.lines[0].get_ydata()[0], 2 - 2**fit.copula.alpha, 0.01)
    assert not plot.diagnostics(fit, table, replicates=None)[0].collections
    with pytest.raises(ValueError, match="not the data of the fit"):
        plot.diagnostics(fit, table[:2000])
    with pytest.raises(ValueError, match="not simulated"):
        plot.diagnostics(fit, table, key=1)


def test_diagnostics_with_covariates_show_residuals():
    table, season = sea()[0] * [-1, 1], {"scale": np.cos(np.arange(2894) / 60)}
    options = {"tail": ["lower", "upper"], "covariates": season, "fixed": {"alpha": 0.7}}
    fit = evt.fit_bivariate_gpd(table, [-6.08, 0.322], **options)
    wave, over = wave_surge()[:, 0], wave_surge()[:, 0] > 6.08
    scale = fit.margins.scale[0] * np.exp(fit.slopes[0]["scale"].value * season["scale"])
    residuals = -stats.genpareto(fit.margins.shape[0], 6.08, scale).logsf(wave)[over]
    close(
        plot.diagnostics(fit, table, covariates=season)[0].lines[0].get_ydata(), np.sort(residuals)
    )
    with pytest.raises(ValueError, match="same covariates"):
        plot.diagnostics(fit, table)


@pytest.mark.long
def test_figures_of_a_conditional_fit():
    fit = evt.fit_conditional(leeds(), "NO")
    panels = plot.conditional_residuals(fit, columns=["SO2"])
    z = np.asarray(fit.residuals()[:, 2])
    close(panels[0].lines[0].get_ydata(), z[~np.isnan(z)])
    assert panels[0].lines[0].get_xdata().min() > 0.7
    panels = plot.conditional_stability(leeds(), "NO", [0.7, 0.8], replicates=None)
    close(
        [panel.lines[0].get_ydata()[0] for panel in panels],
        np.c_[fit.a.value, fit.b.value].ravel(),
        1e-6,
    )
    assert panels[3].get_ylabel() == "Power $b$ of NO2"
    given = leeds()["NO"].to_numpy()
    over = [np.sum(given > np.quantile(given, q, method="inverted_cdf")) for q in (0.7, 0.8)]
    for panel in panels:
        assert [int(text.get_text()) for text in panel.child_axes[0].get_xticklabels()] == over
    ax = plot.joint_exceedance(fit, leeds(), chances=[0.01], columns=["PM10", "NO"])
    x, y = ax.collections[0].get_paths()[0].vertices[50:150:20].T
    close(fit.sf({"PM10": x, "NO": y}), 0.01, 0.01)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("PM10", "NO")
    with pytest.raises(ValueError, match="other columns"):
        plot.conditional_residuals(fit, columns=["NO"])
