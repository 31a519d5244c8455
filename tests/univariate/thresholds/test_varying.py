"""Thresholds with a value for each observation, and the regression that makes them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import Varying
from tests.support.checks import close, trees_close
from tests.support.data import gpd_draws, local_table

pytestmark = pytest.mark.slow
DAYS = np.arange(1461)
SEASON = np.c_[np.sin(2 * np.pi * DAYS / 365.25), np.cos(2 * np.pi * DAYS / 365.25)]
LEVEL = 5 + 3 * SEASON[:, 0]
X = LEVEL - 5 + gpd_draws(DAYS.size)


def test_wooster_minima():
    cold = local_table("wooster")["tmin_F"]
    angle = 2 * np.pi * np.arange(1, len(cold) + 1) / 365.25
    threshold = Varying(29.5 - 19 * np.cos(angle - 2 * np.pi * 15 / 365.25))
    season = np.c_[np.sin(angle), np.cos(angle)]
    fit = evt.fit_gpd(cold, threshold, tail="lower", covariates={"scale": season})
    assert fit.n == 219
    found = [np.log(fit.params.scale), *fit.slopes["scale"].value, fit.params.shape, fit.se.shape]
    close(found, [1.64180, 0.43617, 0.75225, -0.33222, 0.06894], atol=3e-4)
    close(fit.loglik, -572.7264, 0, 1e-4)


def test_a_gpd_over_it_is_that_of_the_excesses():
    fit, plain = evt.fit_gpd(X, Varying(LEVEL), run=2), evt.fit_gpd(X - LEVEL, 0, run=2)
    trees_close(
        [fit.params, fit.se, fit.n, fit.rate], [plain.params, plain.se, plain.n, plain.rate]
    )
    close(fit.threshold.values, LEVEL)
    level = fit.return_level(1000, at={"threshold": [2, 8]})
    close(level.value, plain.return_level(1000).value + np.array([2, 8]))
    ours = evt.profile_interval(fit, X, "return_level", period=1000, at={"threshold": 2})
    close(
        ours,
        2 + np.array(evt.profile_interval(plain, X - LEVEL, "return_level", period=1000)),
        1e-5,
    )
    close(
        evt.diagnostics(fit, X).model_probability,
        evt.diagnostics(plain, X - LEVEL).model_probability,
        1e-7,
        gaps=True,
    )
    with pytest.raises(ValueError, match="'threshold'"):
        fit.return_level(1000)


def test_a_point_process_over_it():
    fit = evt.fit_point_process(
        X, Varying(LEVEL), per_year=365.25, covariates={"loc": SEASON[:, 0]}
    )
    over = X > LEVEL

    def nll(p):
        law = stats.genextreme(-p[3], p[0] + p[1] * SEASON[:, 0], p[2])
        return -(law.logpdf(X) - law.logcdf(X))[over].sum() - law.logcdf(LEVEL).sum() / 365.25

    point = [fit.params.loc, fit.slopes["loc"].value[0], fit.params.scale, fit.params.shape]
    close(
        [nll(point), optimize.minimize(nll, point, method="Nelder-Mead").fun],
        [-fit.loglik] * 2,
        1e-8,
    )
    level = fit.return_level(50, over={"loc": SEASON[:, 0]}).value
    law = stats.genextreme(-point[3], point[0] + point[1] * SEASON[:, 0], point[2])
    close(1 - np.exp(law.logcdf(level).mean()), 1 / 50, 1e-8)


def test_labels_gaps_and_dates():
    dates = pd.date_range("2001-01-01", periods=DAYS.size)
    frame = pd.DataFrame({"a": X, "b": X + 1}, dates)
    levels = pd.DataFrame({"b": LEVEL + 1, "a": LEVEL}, dates).iloc[::-1]
    plain = evt.fit_gpd(X - LEVEL, 0, run=2)
    dated = evt.dated.fit_gpd(frame.iloc[::-1], Varying(levels), separation="2D")
    close(dated.params.scale, [plain.params.scale] * 2, 1e-7)
    close(dated.years_observed, 4, 1e-3)
    with pytest.warns(evt.RecordWarning, match="20 of .* threshold has no value"):
        fit = evt.fit_gpd(frame, Varying(levels.iloc[10:]), per_year=365)
    assert fit.n_total.tolist() == [1451] * 2
    with pytest.raises(ValueError, match="one value for each"):
        evt.fit_gpd(X, Varying(LEVEL[1:]))
    with pytest.raises(TypeError, match="cannot be Varying"):
        evt.extremal_index(X, Varying(LEVEL))


def pinball(residuals, share):
    return np.sum(residuals * (share - (residuals < 0)))


def test_the_regression_solves_its_linear_programme():
    design, n = np.c_[np.ones(DAYS.size), SEASON, DAYS], DAYS.size
    series = np.stack([X, np.round(X), 1e6 * X, np.maximum(X - 3, 0)])
    found = evt.varying_threshold(series, 0.95, cycle=365.25, harmonics=1, covariates=DAYS).values
    for x, level in zip(series, found, strict=True):
        best = optimize.linprog(-x, A_eq=design.T, b_eq=0.05 * design.sum(axis=0), bounds=(0, 1))
        close(pinball(x - level, 0.95), -best.fun - 0.05 * x.sum(), 1e-7)
        assert np.sum(x > level) <= 0.05 * n <= np.sum(x >= level)


def test_the_regression_by_date_in_a_lower_tail():
    cold = pd.Series(-X, pd.date_range("2001-01-01", periods=DAYS.size)).drop(
        pd.date_range("2002-03-01", periods=90)
    )
    threshold = evt.varying_threshold(cold, 0.9, cycle="year", tail="lower").values
    assert threshold.index.equals(cold.index)
    by_quarter = (cold < threshold).groupby(cold.index.quarter).mean()
    close(by_quarter, 0.1, atol=0.03)
    with pytest.raises(ValueError, match="have gaps"):
        evt.varying_threshold(cold, 0.9, cycle=365.25)
    assert isinstance(
        jax.eval_shape(lambda x: evt.varying_threshold(x, 0.9, cycle=365), X), Varying
    )
