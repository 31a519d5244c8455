"""The sampler's coordinates must reach the whole support, with the right Jacobian."""

import jax
import numpy as np
import pytest

import jaxevt as evt
from jaxevt.distributions import GeneralizedLogistic, LogNormal3, LogPearsonIII, PearsonIII
from jaxevt.univariate.bayes.support import within_support
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.estimation.optimum import at_optimum
from tests.support.checks import close, ignore_statuses
from tests.support.data import gev_draws, gpd_draws

X, TIME = gev_draws(40), np.linspace(0, 1, 40)
TREND, DAILY = {"covariates": {"loc": TIME, "scale": TIME}}, gpd_draws(40, -0.1)
CENSORED = evt.Censored(
    np.where(X < 8.5, -np.inf, np.minimum(X, 13)), np.where(X > 13, np.inf, X + 0.1)
)
CASES = {
    "gev": (evt.fit_gev, X, {}),
    "minima with a trend": (evt.fit_gev, -X, {"tail": "lower", **TREND}),
    "held location": (evt.fit_gev, X, {"fixed": {"loc": 10}}),
    "rounded": (evt.fit_gev, np.round(X), {"resolution": 1}),
    "censored": (evt.fit_gev, CENSORED, {}),
    "partly censored, with a trend": (
        evt.fit_gev,
        evt.Censored(np.minimum(X, 13), np.where(X > 13, np.inf, X)),
        TREND,
    ),
    "gpd": (evt.fit_gpd, DAILY, {"threshold": 0.3}),
    "rounded gpd": (evt.fit_gpd, np.round(DAILY, 1), {"threshold": 0.35, "resolution": 0.1}),
    "gpd with a trend": (evt.fit_gpd, DAILY, {"threshold": 0.3, "covariates": {"scale": TIME}}),
    "varying threshold": (evt.fit_gpd, DAILY, {"threshold": evt.Varying(0.5 * TIME)}),
    "point process": (evt.fit_point_process, DAILY, {"threshold": 0.3, "per_year": 2}),
    "its trend": (evt.fit_point_process, DAILY, {"threshold": 0.3, "per_year": 2, **TREND}),
    "r largest": (evt.fit_r_largest, -np.sort(-gpd_draws((20, 30), 0.0))[:, :3], {}),
    "mirrored": (evt.fit_distribution, X, {"family": PearsonIII, "tail": "lower"}),
    **{
        law.__name__: (evt.fit_distribution, X, {"family": law})
        for law in (GeneralizedLogistic, LogNormal3, PearsonIII, LogPearsonIII)
    },
}


@pytest.mark.slow
@ignore_statuses
@pytest.mark.parametrize(("fitter", "x", "options"), CASES.values(), ids=CASES)
def test_only_impossible_points_are_out_of_reach(fitter, x, options):
    fit = fitter(x, **options)
    series = fit_and_series("a test", fit)[1]
    series = series._replace(skipped=0) if fit.model.has_threshold else series

    @jax.jit
    def probe(series, noise):
        problem, centre = at_optimum(fit.model, series, fit, None, None)
        points = centre + noise[:, : centre.size]
        moved, log_jacobian = jax.vmap(within_support, (None, 0))(problem, points)
        slopes = jax.vmap(jax.jacfwd(lambda point: within_support(problem, point)[0][0]))(points)
        costs = jax.vmap(problem.value)(points), jax.vmap(problem.value)(moved)
        return log_jacobian, slopes[:, 0], *costs

    noise = np.random.default_rng(0).normal(0, 0.6, (2000, 5))
    log_jacobian, slope, before, after = map(np.asarray, probe(series, noise))
    is_past_the_edge = log_jacobian < np.log(0.5)
    assert not np.isfinite(before[is_past_the_edge]).any()
    assert np.isfinite(after[is_past_the_edge]).sum() > 10
    close(slope[log_jacobian < -1e-6], np.exp(log_jacobian[log_jacobian < -1e-6]), 0, 1e-9)
