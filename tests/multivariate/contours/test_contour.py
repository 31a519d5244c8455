import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import copulas
from jaxevt.distributions import Normal
from tests.support.checks import close, ignore_statuses

pytestmark = pytest.mark.slow
RHO, CHANCES = 0.6, np.array([1e-2, 1e-3])
ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
NORMALS = np.array([np.cos(ANGLES), np.sin(ANGLES)])


def normal_pairs(size, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], size)


def radius(x, y):
    return np.sqrt((x**2 - 2 * RHO * x * y + y**2) / (1 - RHO**2))


def beyond_tangents(curve, draws, normals=NORMALS):
    reach = (np.transpose(curve) @ normals).max(axis=0)
    return np.array(
        [np.mean(draws @ normal > far) for normal, far in zip(normals.T, reach, strict=True)]
    )


def both_passed(curve, draws):
    return np.array([np.mean((draws > point).all(axis=1)) for point in np.transpose(curve)[::20]])


@pytest.mark.parametrize(("method", "rtol"), [("iform", 1e-8), ("direct", 2e-3)])
def test_a_bivariate_normal_has_ellipses(method, rtol):
    margins, options = [Normal(10, 2), Normal(-1, 0.01)], {"per_year": 2922, "method": method}
    x, y = evt.contour(copulas.Gaussian(RHO), [1, 100], margins=margins, **options)
    expected = stats.norm.isf(1 / (2922 * np.array([[1], [100]])))
    close(radius((x - 10) / 2, (y + 1) / 0.01) / expected, 1, rtol)
    close(x.max(axis=1), 10 + 2 * expected[:, 0], rtol)
    close(y.min(axis=1), -1 - 0.01 * expected[:, 0], 1e-3)
    assert np.array_equal(x[:, 0], x[:, -1])


def test_equal_exceedance_of_a_bivariate_normal():
    x, y = evt.contour(copulas.Gaussian(RHO), 1000, margins=[Normal(0, 1)] * 2, method="exceedance")
    law = stats.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], abseps=1e-10, releps=1e-8, seed=0)
    close(law.cdf(-np.transpose([x, y])[::10]), 1e-3, 1e-4)
    close([x[0], y[-1]], stats.norm.isf(1e-3), 1e-5)
    assert max(y[0], x[-1]) < -4


@functools.cache
def maxima_fit():
    law = evt.GEV(np.array([5, 50]), np.array([1, 20]), np.array([-0.1, 0.2]))
    fit = evt.fit_bivariate_gev(law.ppf(copulas.Logistic(0.6).sample(0, (100,))))
    return fit, np.asarray(evt.GEV(*fit.margins).ppf(fit.copula.sample(1, (1_000_000,))))


@pytest.mark.long
def test_exceedance_rates_of_a_fit_to_maxima_by_simulation():
    fit, draws = maxima_fit()
    curves = {
        name: evt.contour(fit, 200, method=name) for name in ("direct", "exceedance", "iform")
    }
    close(beyond_tangents(curves["direct"], draws, NORMALS / [[1], [20]]), 0.005, 0.06)
    close(both_passed(curves["exceedance"], draws), 0.005, 0.05)
    u = np.asarray(evt.GEV(*fit.margins).cdf(np.transpose(curves["iform"])))
    step = np.array([1e-7, 0])
    conditional = (fit.copula.cdf(u + step) - fit.copula.cdf(u - step)) / 2e-7
    close(
        np.hypot(stats.norm.ppf(u[:, 0]), stats.norm.ppf(conditional)), stats.norm.isf(0.005), 1e-5
    )


@functools.cache
def tail_fit(name):
    """Each with data that suits it, and many more draws of the same."""
    if name == "parametric":
        draws = stats.norm.ppf(copulas.Logistic(0.6).sample(0, (1_000_000,)))
        return evt.fit_bivariate_gpd(draws[:30_000], k=1500), draws
    draws = normal_pairs(1_000_000)
    if name == "free":
        return evt.fit_bivariate_tail(draws[:30_000], 1000, quantile=0.95), draws
    options = {"quantile": 0.95, "margin_quantile": 0.95, "replicates": None}
    return evt.fit_conditional(draws[:30_000], 0, **options), draws


@pytest.mark.parametrize(
    "name", ["parametric", "free", pytest.param("conditional", marks=pytest.mark.long)]
)
def test_a_tail_joined_to_its_body_has_the_rates_of_the_true_law(name):
    fit, draws = tail_fit(name)
    direct, both = (
        np.array(evt.contour(fit, 1 / CHANCES, method=m)) for m in ("direct", "exceedance")
    )
    for i, chance in enumerate(CHANCES):
        for rates in (beyond_tangents(direct[:, i], draws), both_passed(both[:, i], draws)):
            # The free fit is cautious where one variable is high and the other low, as documented.
            factor = 1.3 if i == 0 else 1.7
            assert chance / (factor * (1.5 if name == "free" else 1)) < rates.min()
            assert rates.max() < chance * factor
            close(np.median(rates), chance, 0.15)
    inside = both[:, 1, (both[:, 1] > 1.7).all(axis=0)]
    close(fit.sf(*inside[:, ::10]), 1e-3, 0.01 if name != "free" else 0.3)


@pytest.mark.parametrize("name", ["free", "conditional"])
def test_iform_of_a_joined_fit_follows_the_ellipse(name):
    x, y = evt.contour(tail_fit(name)[0], 1 / CHANCES)
    close(radius(x, y) / stats.norm.isf(CHANCES)[:, None], 1, 0.12)
    close(np.mean(radius(x, y), axis=1), stats.norm.isf(CHANCES), 0.04)


@pytest.mark.long
def test_lower_tails_mirror_the_curve_and_lost_rows_are_asked_for():
    fit, draws = tail_fit("parametric")
    table = pd.DataFrame(draws[:30_000] * [1, -1], columns=["heat", "rain"])
    mirrored = evt.fit_bivariate_gpd(table, k=1500, tail={"rain": "lower"})
    curves, expected = evt.contour(mirrored, 1 / CHANCES), evt.contour(fit, 1 / CHANCES)
    close([curves.x, -curves.y], expected, 1e-6)
    frame = curves.to_frame()
    assert (list(frame.columns), frame.index.names[0]) == (["heat", "rain"], "period")
    copy = fit.without_data()
    with pytest.raises(ValueError, match="with_data"):
        evt.contour(copy, 100)
    with pytest.raises(ValueError, match="not that of the fit"):
        evt.contour(copy, 100, data=2 * draws[:30_000])
    close(evt.contour(copy, 1 / CHANCES, data=draws[:30_000]), expected)


@ignore_statuses
def test_a_dry_variable_keeps_its_contour_at_or_over_zero():
    draws = np.array(tail_fit("parametric")[1][:30_000])
    draws[:, 0] = np.maximum(draws[:, 0] - 0.3, 0)
    x, y = evt.contour(evt.fit_bivariate_gpd(draws, k=1500), 1 / CHANCES)
    whole = evt.contour(tail_fit("parametric")[0], 1 / CHANCES)
    assert x.min() == 0
    close([x[:, :30] + 0.3, y[:, :30]], np.array(whole)[..., :30], 0, 0.1)


@pytest.mark.long
def test_a_fit_to_ranks_takes_its_margins_from_laws_or_data():
    pairs = normal_pairs(5000)
    fit = evt.fit_copula(pairs, family=copulas.Gaussian)
    close(radius(*stats.norm.ppf(evt.contour(fit, 100))), 2.326, 0.02)
    close(radius(*evt.contour(fit, 100, data=pairs)), 2.326, 0.07)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 1.5}, "over 2"),
        ({"period": np.nan}, "finite"),
        ({"method": "isorm"}, "not known"),
        ({"margins": [Normal(0, 1)] * 2}, "for a copula"),
        ({"data": np.ones((5, 2))}, "leave data= out"),
        ({"columns": [0, 1]}, "ConditionalFit"),
        ({"model": evt.GEV()}, "fit of two variables"),
        ({"model": copulas.Logistic(0.5, 3)}, "two variables"),
        ({"model": copulas.Frank(2), "margins": [Normal(0, 1)]}, "two laws"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evt.contour(**{"model": maxima_fit()[0], "period": 100} | options)
