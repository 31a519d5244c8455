"""Joint fits to censored and rounded rows, against a plain logistic likelihood."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import Censored, Status, copulas
from tests.support.checks import close, difference_hessian, ignore_statuses

pytestmark = pytest.mark.slow


def draws(size, alpha=0.5):
    uniform = np.asarray(copulas.Logistic(alpha).sample(3, size))
    return stats.genextreme.ppf(uniform, [-0.15, 0.2], [10, 300], [2, 50])


def row_chances(cdfs, pdfs, alpha, lower, upper):
    """Differences of the logistic cdf over intervals, and its derivatives at exact values."""
    exact, total = lower == upper, 0
    for first, second in np.ndindex(2, 2):
        at = np.where([first, second], lower, upper)
        u = np.clip(cdfs(at), 1e-100, 1)
        x = -np.log(u)
        powers = np.sum(x ** (1 / alpha), axis=1) + 1e-300
        stdf = powers**alpha
        slopes = np.where(exact, (x / stdf[:, None]) ** (1 / alpha - 1) * pdfs(at) / u, 1)
        both = np.where(exact.all(axis=1), 1 + (1 / alpha - 1) / stdf, 1)
        counts = ~np.any(exact & np.array([first, second], bool), axis=1)
        total += (-1) ** (first + second) * counts * np.exp(-stdf) * slopes.prod(axis=1) * both
    return total


def assert_is_the_maximum(fit, loglik, free):
    point = np.r_[np.array(fit.margins).T.ravel(), fit.copula.alpha][free]
    se = np.sqrt(np.diag(fit.cov))[free]
    close(loglik(point), fit.loglik, 1e-8)
    close([loglik(point + h) - loglik(point - h) for h in np.diag(1e-3 * se)], 0, atol=2e-7)
    hessian = difference_hessian(loglik, point, 2e-3 * se)
    close(np.sqrt(np.diag(np.linalg.inv(-hessian))), se, 2e-3)


def test_maxima_with_every_kind_of_side():
    x = draws((120,))
    width = np.random.default_rng(0).choice([0, 0, 0.002, 1], x.shape) * [1, 25]
    lower, upper = x - 0.3 * width, x + 0.7 * width
    for is_beyond, ends in (
        (x < [9, 270], (-np.inf, [9, 270])),
        (x > [15, 390], ([15, 390], np.inf)),
    ):
        lower, upper = np.where(is_beyond, ends[0], lower), np.where(is_beyond, ends[1], upper)
    lower[0], upper[0] = [-500, 350], [9, 1e5]  # ends that are off the support
    gap = np.array([[np.nan, 300.0]])
    fit = evt.fit_bivariate_gev(Censored(np.r_[lower, gap], np.r_[upper, gap]))

    def loglik(p):
        law = stats.genextreme(-p[[2, 5]], p[[0, 3]], p[[1, 4]])
        return np.log(row_chances(law.cdf, law.pdf, p[6], lower, upper)).sum()

    assert fit.n == 120
    assert_is_the_maximum(fit, loglik, slice(None))


def test_claims_over_thresholds_with_a_limit_and_one_rounded_column():
    x = draws((600,))
    x[:, 1] = 10 * np.round(x[:, 1] / 10)
    lower = pd.DataFrame(np.minimum(x, [20, np.inf]), columns=["loss", "cost"])
    upper = lower.where(x < [20, np.inf], np.inf)
    options = {"resolution": {"cost": 10, "loss": 0}}
    fit = evt.fit_bivariate_gpd(Censored(lower, upper), {"cost": 350, "loss": 13}, **options)
    level = np.array([13, 355])
    rate = np.sum(x > level, axis=0) / 601
    bounds = (
        np.where(x > level, lower - [0, 5], -np.inf),
        np.where(x > level, upper + np.array([0, 5]), level),
    )

    def loglik(p):
        law = stats.genpareto(p[[1, 3]], level, p[[0, 2]])
        chances = row_chances(
            lambda at: (at > -np.inf) * (1 - rate * law.sf(at)),
            lambda at: rate * law.pdf(at),
            p[4],
            *bounds,
        )
        return np.log(chances).sum()

    close(fit.margins.loc, level)
    assert "of loss and cost" in repr(fit)
    assert_is_the_maximum(fit, loglik, [1, 2, 4, 5, 6])
    with pytest.warns(evt.StatusWarning, match="1 INVALID.*threshold inside"):
        fits = evt.fit_bivariate_gpd(Censored(lower, upper), [[13, 350], [21, 350]], **options)
    assert fits.status.tolist() == [Status.OK, Status.INVALID]
    by_k = evt.fit_bivariate_gpd(Censored(lower - [0, 5], upper + np.array([0, 5])), k=150)
    close(by_k.margins.loc, np.sort(x, axis=0)[-151] + [0, 5])


@ignore_statuses
@pytest.mark.long
def test_errors_of_coarsely_rounded_maxima_hold_their_level_in_float32():
    step = np.array([2, 50])
    x = (step * np.round(draws((300, 80)) / step)).astype(np.float32)
    fit = evt.fit_bivariate_gev(x, resolution=step)
    assert fit.loglik.dtype == np.float32
    assert np.mean(fit.converged) > 0.98
    assert 0.91 < np.mean(abs(fit.copula.alpha - 0.5) < 1.96 * fit.se["alpha"]) < 0.98
    assert abs(np.nanmean(fit.copula.alpha) - 0.5) < 0.015


@pytest.mark.long
def test_a_shift_of_all_bounds_moves_the_location_alone():
    x = np.floor(draws((60,)))

    def fitted(shift):
        upper = np.where(x > [15, 400], np.inf, x + 1)
        fit = evt.fit_bivariate_gev(Censored(x + shift, upper + shift))
        return fit.margins.loc[0] + fit.margins.scale[0] + fit.copula.alpha

    close(jax.grad(fitted)(0.0), 1, 1e-6)


def test_steps_that_make_no_sense():
    for step, message in (([1, 1, 1], "one for each column"), ([1, -1], "resolution")):
        with pytest.raises(ValueError, match=message):
            evt.fit_bivariate_gev(draws((30,)), resolution=step)
