"""The bootstrap, goodness of fit and diagnostics."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxevt as evt
from tests.support.checks import close, ignore_statuses, row, trees_close
from tests.support.data import gev_draws, gpd_draws, port_pirie, rain

pytestmark = pytest.mark.slow


def test_covariates_are_not_resampled_in_silence():
    x = gev_draws(40)
    with pytest.warns(UserWarning, match="without their covariates"):
        found = evt.bootstrap(jnp.nanmean, x, replicates=9, covariates={"loc": np.arange(40)})
    close(found.se, evt.bootstrap(jnp.nanmean, x, replicates=9).se)


def test_the_error_of_a_mean_with_gaps():
    x = gev_draws((3, 80))
    x[1, ::2] = np.nan
    result = evt.bootstrap(jnp.nanmean, x, replicates=4000)
    close(result.value, np.nanmean(x, axis=1))
    close(result.se, np.nanstd(x, axis=1) / np.sqrt([80, 40, 80]), 0.04)
    close(result.interval(0.9), np.quantile(result.draws, [0.05, 0.95], axis=-1))
    close(result.bias, result.draws.mean(axis=-1) - result.value, 1e-6)
    trees_close(row(result, 2), evt.bootstrap(jnp.nanmean, x[2], replicates=4000))


def test_blocks_keep_serial_dependence():
    x = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(8, 3000)))
    result = evt.bootstrap(jnp.mean, x, method="block", block_size=40, replicates=300)
    close(result.se.mean(), 1 / (0.4 * np.sqrt(3000)), 0.1)


def test_rows_stay_whole_and_results_may_be_trees():
    pairs = gev_draws((50, 1)) + np.array([0, 1])
    result = evt.bootstrap(lambda t: {"gap": jnp.diff(t).mean()}, pairs, multivariate=True)
    close(result.draws["gap"], 1)


def test_failed_refits_are_counted():
    with pytest.warns(evt.StatusWarning, match="replicates failed"):
        result = evt.bootstrap(evt.fit_gev, port_pirie()[:12], replicates=200)
    assert 0 < result.failed.shape == np.isnan(result.draws.shape).sum() < 200
    close(result.se.shape, np.nanstd(result.draws.shape, ddof=1))


def test_parametric_draws_of_maxima_follow_the_fit():
    x = -port_pirie()
    fit = evt.fit_gev(x, tail="lower")
    draws = evt.bootstrap(lambda x: x, x, method="parametric", fit=fit, replicates=200).draws
    assert stats.kstest(np.ravel(draws), lambda v: np.asarray(fit.dist.cdf(v))).pvalue > 0.01


def test_parametric_draws_vary_the_number_of_exceedances():
    def summary(x):
        return jnp.sum(x > 30), jnp.sum(jnp.maximum(x - 30, 0)) / jnp.sum(x > 30)

    fit = evt.fit_gpd(rain(), 30)
    result = evt.bootstrap(summary, rain(), method="parametric", fit=fit, replicates=400)
    close(result.se[0], np.sqrt(152), 0.1)
    close(result.se[1], np.sqrt(fit.dist.var() / 152), 0.1)


def test_parametric_draws_of_the_r_largest():
    top = evt.r_largest(gpd_draws(4000), 3, 100)
    fit = evt.fit_r_largest(top)
    draws = evt.bootstrap(lambda x: x, top, method="parametric", fit=fit, replicates=200).draws
    close(-fit.dist.logcdf(draws).mean(axis=(0, 2)), [1, 2, 3], 0.04)


def test_mistakes():
    with pytest.raises(ValueError, match="block_size="):
        evt.bootstrap(jnp.mean, port_pirie(), method="block")
    with pytest.raises(ValueError, match="fit="):
        evt.bootstrap(jnp.mean, port_pirie(), method="parametric")


@ignore_statuses
@pytest.mark.parametrize("method", ["anderson_darling", "kolmogorov_smirnov"])
@pytest.mark.optimised
def test_goodness_of_fit_has_size_and_power(method):
    x = gev_draws((500, 60))
    x[400:] += 12 * (np.arange(60) % 2)
    fit = evt.fit_gev(x)
    test = evt.goodness_of_fit(fit, x, method=method, replicates=199)
    assert 0.02 < np.mean(test.pvalue[:400] <= 0.05) < 0.085
    assert np.mean(test.pvalue[400:][fit.converged[400:]] <= 0.05) > 0.9
    known = dict(zip(("loc", "scale", "c"), np.array(fit.params)[:, 0] * [1, 1, -1], strict=True))
    name = "ad" if method == "anderson_darling" else "ks"
    scipy = stats.goodness_of_fit(
        stats.genextreme, x[0], known_params=known, statistic=name, n_mc_samples=9
    )
    close(test.statistic[0], scipy.statistic, 1e-7)


@ignore_statuses
def test_goodness_of_fit_over_thresholds():
    with pytest.warns(evt.RecordWarning, match="resolution="):
        test = evt.goodness_of_fit(evt.fit_gpd(rain(), [1, 30]), rain(), replicates=99)
    assert test.pvalue[0] == 0.01
    assert test.pvalue[1] > 0.1


def test_diagnostics_of_maxima():
    fit, p = evt.fit_gev(port_pirie()), np.arange(1, 66) / 66
    plots = evt.diagnostics(fit, port_pirie())
    law = stats.genextreme(-fit.params.shape, *fit.params[:2])
    close(plots.observed, np.sort(port_pirie()))
    close(plots.model_quantile, law.ppf(p))
    close(plots.model_probability, law.cdf(np.sort(port_pirie())))
    close(plots.reduced_variate, stats.gumbel_r.ppf(p))
    close(plots.return_period, 1 / (1 - p))


@pytest.mark.parametrize("fitter", [evt.fit_gpd, evt.fit_point_process])
def test_diagnostic_periods_are_those_of_return_levels(fitter):
    fit = fitter(-rain(), -30, per_year=365, tail="lower")
    plots = evt.diagnostics(fit, -rain())
    close(plots.observed[:152], -np.sort(rain())[-152:])
    assert np.isnan(plots.observed[152:]).all()
    close(fit.return_level(plots.return_period[:152]).value, plots.model_quantile[:152], 1e-7)


@ignore_statuses
def test_bands_against_refits_in_a_loop():
    x = -port_pirie()
    fit = evt.fit_gev(x, tail="lower")
    plots = evt.diagnostics(fit, x, replicates=2000, level=0.8)
    law = stats.genextreme(-fit.params.shape, -fit.params.loc, fit.params.scale)
    drawn = np.sort(law.rvs((2000, 65), random_state=0))
    loc, scale, shape = np.array(evt.fit_gev(drawn).params)[..., None]
    chances = np.nanquantile(stats.genextreme.cdf(drawn, -shape, loc, scale), [0.1, 0.9], axis=0)
    close(plots.probability_band, chances, 0, 0.008)
    close(plots.quantile_band, -law.ppf(chances)[::-1], 0.006)


def test_diagnostics_with_covariates_are_standardised():
    t = np.arange(100.0)
    x = gev_draws(100) + t
    fit = evt.fit_gev(x, covariates={"loc": t})
    probability = np.sort(fit.at({"loc": t}).dist.cdf(x))
    plots = evt.diagnostics(fit, x, covariates={"loc": t})
    close(plots.observed, stats.gumbel_r.ppf(probability), 1e-7)
