import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxevt as evt
from jaxevt import plot
from tests.support.checks import close
from tests.support.data import danish, port_pirie, rain, wave_surge
from tests.support.figures import NOT_MATHEMATICS, band_of
from tests.support.studies import study

pytestmark = pytest.mark.slow


def test_diagnostics():
    x = pd.Series(port_pirie(), name=NOT_MATHEMATICS)
    fit = evt.fit_gev(x)
    _, qq, levels, density = plot.diagnostics(fit, x)
    law = fit.dist.to_scipy()
    close(qq.lines[0].get_ydata(), np.sort(x))
    close(levels.lines[0].get_ydata(), law.isf(1 / levels.lines[0].get_xdata()))
    close(density.lines[0].get_ydata(), law.pdf(density.lines[0].get_xdata()))
    with pytest.raises(ValueError, match="one series"):
        plot.diagnostics(evt.fit_gev([x, x]), x)


def test_bands_come_from_the_profile_and_from_simulation():
    x = port_pirie()
    fit = evt.fit_gev(x)
    pp, qq, *_ = plot.diagnostics(fit, x)
    found = evt.diagnostics(fit, x, replicates=400)
    close(band_of(pp, found.probability[30]), [end[30] for end in found.probability_band])
    close(band_of(qq, found.model_quantile[-1]), [end[-1] for end in found.quantile_band])
    levels = plot.return_levels(fit, x, period=[10, 100])
    close(band_of(levels, 100), fit.return_level(100).interval(), 1e-5)
    assert levels.get_legend().get_texts()[0].get_text() == "95% profile interval"
    by_moments = evt.fit_gev(x, method="pwm")
    levels = plot.return_levels(by_moments, x, period=[10, 100])
    close(band_of(levels, 100), by_moments.return_level(100).interval())
    assert "ellipsoid" in levels.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize(
    ("index", "unit"),
    [
        (None, "blocks"),
        (pd.Index(range(1923, 1988), name="year"), "years"),
        (pd.date_range("2000", periods=65, freq="MS"), "months"),
    ],
)
def test_periods_say_what_they_count(index, unit):
    x = pd.Series(port_pirie(), index)
    fit = evt.fit_gev(x)
    assert plot.return_levels(fit, x, period=[10, 100]).get_xlabel() == f"Return period ({unit})"
    ax = plot.profile(fit, x, "return_level", period=100)
    assert ax.get_xlabel() == f"Return level for a period of 100 {unit}"


def test_profile():
    ax = plot.profile(evt.fit_gev(port_pirie()), port_pirie(), "shape")
    shape, loglik = ax.lines[0].get_xydata()[5]
    close(loglik, evt.fit_gev(port_pirie(), fixed={"shape": shape}).loglik, 1e-7)


@pytest.mark.long
def test_profile_of_a_level_over_a_path():
    x, covariates = port_pirie(), {"loc": np.arange(65.0)}
    fit, options = evt.fit_gev(x, covariates=covariates), {"period": 50, "covariates": covariates}
    ax = plot.profile(fit, x, "return_level", over={"loc": np.full(3, 90.0)}, **options)
    # A path that stands still is one point.
    expected = evt.profile_interval(fit, x, "return_level", at={"loc": 90.0}, **options)
    assert ax.get_xlabel() == "Return level for a period of 50 blocks"
    close([line.get_xdata()[0] for line in ax.lines[2:]], np.ravel(expected), 1e-5)


def test_threshold_figures_draw_on_the_given_axes():
    _, axes = plt.subplots(2, 2)
    assert plot.mean_residual_life(rain(), ax=axes[0, 0]) is axes[0, 0]
    level, mean = axes[0, 0].lines[0].get_xydata()[50]
    close(mean, np.mean(rain()[rain() > level] - level))
    plot.parameter_stability(rain(), [20, 30], ax=axes[1])
    close(axes[1, 1].lines[0].get_ydata()[1], 0.1845, 1e-3)
    plot.hill(danish(), [50, 109], label=NOT_MATHEMATICS, ax=axes[0, 1]).legend()
    close(axes[0, 1].lines[0].get_ydata(), [0.536051, 0.631218], 1e-5)
    assert axes[0, 1].get_xlabel() == "Number of exceedances $k$"


def test_dependence_figures():
    pairs, copula = (
        pd.DataFrame(wave_surge(), columns=["wave", NOT_MATHEMATICS]),
        evt.copulas.Logistic(0.76),
    )
    u, values = plot.chi(pairs)[1].lines[0].get_data()
    with pytest.warns(evt.StatusWarning, match="IRREGULAR"):  # the highest levels have few rows
        close(values, evt.chibar(pairs, u).value)
    k, values = (ax := plot.eta(pairs)).lines[0].get_data()
    assert ax.get_xlabel() == "Number of joint exceedances $k$"
    close(values, evt.eta(pairs, k).value)
    close(plot.pickands(pairs, copula=copula).lines[2].get_ydata()[50], 2**0.76 / 2)
    close(plot.angular_measure(pairs, 100, copula=copula).lines[0].get_ydata()[-1], 2)
    matrix = plot.extremogram_matrix(pairs, 100).images[0].get_array()
    close(plot.eigenvalues(pairs, 100).lines[0].get_ydata(), np.linalg.eigvalsh(matrix)[::-1])
    model = evt.fit_bivariate_tail(pairs, 100)
    contour = plot.joint_exceedance(model, pairs, chances=[1e-3]).collections[0].get_paths()[0]
    close(model.sf(*contour.vertices.T), 1e-3, 0.05)


def test_ties_take_the_diagonal_of_the_extremogram_off_the_colour_scale():
    pairs = np.c_[wave_surge()[:, 0].round(), wave_surge()[:, 1].round(1)]
    is_over = (pairs > np.sort(pairs, axis=0)[-101]).astype(int)
    (first, both), (_, second) = counts = is_over.T @ is_over
    ax = plot.extremogram_matrix(pairs, 100)
    close(ax.images[0].get_array(), counts / 100)
    assert ax.images[0].get_clim() == (0, 1)
    texts = [f"{first}\nof 100", *[f"{both / 100:.2f}"] * 2, f"{second}\nof 100"]
    assert [text.get_text() for text in ax.texts] == texts
    close([patch.get_center() for patch in ax.patches], [[0, 0], [1, 1]])
    assert f"{second} to {first} of $k$ = 100" in ax.get_xlabel()


def test_a_diagonal_without_ties_or_at_another_multiple_stays_a_share():
    pairs = wave_surge() + np.linspace(0, 1e-4, 2894)[:, None]
    for s in (1.0, 1.2):
        ax = plot.extremogram_matrix(pairs, 100, s)
        own = np.sum(pairs > s * np.sort(pairs, axis=0)[-101], axis=0) / 100
        close([float(text.get_text()) for text in ax.texts[::3]], own)
        assert not ax.patches
        assert ("1.2 times its threshold" in ax.get_xlabel()) == (s != 1)


def test_study_figure():
    result = study(200)
    result = type(result)(
        **{k: v["square"] if k[:3] in ("bia", "mse") else v for k, v in vars(result).items()}
    )
    _, mse = plot.bias_and_mse(result, [1, 2])
    close(mse.lines[0].get_ydata(), result.mse)
    assert mse.get_xlabel() == "$k$"
    assert plot.bias_and_mse(result, [1, 2], xlabel="Shape")[0].get_xlabel() == "Shape"


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_return_levels_of_a_trend(tail):
    years = pd.Series(np.arange(1923, 1988), name="year")
    x, given = (1 if tail == "upper" else -1) * port_pirie() + 0.01 * (years - 1923), {"loc": years}
    fit = evt.fit_gev(x, covariates=given, tail=tail)
    for at, year in ((None, 1987), ({"loc": 2050}, 2050)):
        ax = evt.plot.return_levels(fit, x, covariates=given, at=at, period=[2, 100])
        curve, dots = ax.lines
        close(curve.get_ydata(), fit.return_level([2, 100], at={"loc": year}).value)
        close(
            np.sort(dots.get_ydata()),
            np.sort(x + fit.slopes["loc"].value[0].item() * (year - years)),
        )
        assert str(year) in ax.get_title()


@pytest.mark.long
def test_a_censored_fit_shows_its_distribution_and_only_the_values_that_are_known():
    x = port_pirie()
    record = evt.Censored(np.where(x < 3.8, -np.inf, x), np.maximum(x, 3.8))
    fit = evt.fit_gev(record)
    _, qq, _, last = plot.diagnostics(fit, record)
    close(qq.lines[0].get_ydata(), np.sort(x[x >= 3.8]))
    close(last.lines[1].get_ydata(), fit.dist.to_scipy().cdf(last.lines[1].get_xdata()))


@pytest.mark.long
def test_the_levels_of_a_users_model_are_those_at_its_last_covariates():
    def model(p, table):
        return evt.GEV(p[0] + p[1] * table[NOT_MATHEMATICS], p[2], p[3])

    x, table = port_pirie(), pd.DataFrame({NOT_MATHEMATICS: np.arange(65)})
    fit = evt.fit_model(model, x, [4, 0, 0.2, 0], covariates=table)
    ours = plot.return_levels(
        evt.fit_gev(x, covariates={"loc": table}), x, covariates={"loc": table}
    )
    theirs = plot.return_levels(fit, x, covariates=table)
    assert theirs.get_title() == ours.get_title()
    for first, second in zip(ours.lines, theirs.lines, strict=True):
        close(first.get_xydata(), second.get_xydata(), 1e-5)
