"""Posteriors against quadrature, closed forms, published values and their own priors."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxevt as evt
from jaxevt.distributions import LogNormal, Normal, StudentT
from tests.support.checks import close, ignore_statuses
from tests.support.data import gev_draws, gpd_draws, local_table, port_pirie

pytestmark = pytest.mark.slow
SHARES = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])


def agrees(draws, values, weights):
    """Each quantile of the draws has the weight below it that it should, to 4 standard errors."""
    found = [weights[values <= q].sum() / weights.sum() for q in np.quantile(draws, SHARES)]
    assert np.all(abs(found - SHARES) < 4 * np.sqrt(SHARES * (1 - SHARES) / len(draws)) + 1e-3), (
        found
    )


def gev_cubature(x, shapes):
    """Quasi-random points (loc, scale, shape) in a wide box, and their likelihood."""
    low, high = (
        [x.mean() - 1.6 * x.std(), np.log(x.std() / 4), shapes[0]],
        [x.mean() + 1.2 * x.std(), np.log(x.std() * 4), shapes[1]],
    )
    loc, log_scale, shape = stats.qmc.scale(
        stats.qmc.Sobol(3, seed=0).random_base2(20), low, high
    ).T
    loglik = sum(stats.genextreme.logpdf(value, -shape, loc, np.exp(log_scale)) for value in x)
    return loc, np.exp(log_scale), shape, np.exp(loglik - loglik.max())


@ignore_statuses
@pytest.mark.parametrize(("shape", "seed", "status"), [(0.2, 1, "OK"), (-0.6, 9, "BOUNDARY")])
@pytest.mark.optimised
def test_against_quadrature_where_the_end_point_presses_on_the_data(shape, seed, status):
    x = gev_draws(20, shape, seed)
    fit = evt.fit_gev(x)
    assert fit.status == evt.Status[status]
    found = evt.posterior(fit, x, draws=20_000)
    *params, weights = gev_cubature(x, (-2.5, 1.6))
    for draws, values in zip(found.draws, params, strict=True):
        agrees(draws, values, weights)
    kept = weights > 1e-7
    law, weights = (
        stats.genextreme(-params[2][kept], params[0][kept], params[1][kept]),
        weights[kept],
    )
    agrees(found.return_level(100).draws, law.isf(0.01), weights)
    chances = [
        np.average(law.sf(v), weights=weights)
        for v in np.asarray(found.predictive_level([10, 100]).value)
    ]
    close(chances, [0.1, 0.01], 0.04)


@ignore_statuses
def test_a_posterior_that_is_mostly_under_a_shape_of_minus_one():
    """Reversed Weibull laws, by their power and end point. The scale integrates in closed form."""
    x = gev_draws(20, -0.6, 0)
    shape, log_gap = -np.linspace(1e-3, 6, 4000), np.linspace(-100, 9, 400)
    power, logs = -1 / shape[:, None, None], np.log(x.max() - x + np.exp(log_gap)[:, None])
    terms = 19 * np.log(power[..., 0]) + np.sum((power - 1) * logs, axis=-1) + log_gap
    terms -= 20 * special.logsumexp(power * logs, axis=-1)
    draws = evt.posterior(evt.fit_gev(x), x, draws=20_000).draws.shape
    assert np.median(draws) < -1
    agrees(draws, shape, special.softmax(terms).sum(axis=1))


@pytest.mark.optimised
def test_priors_on_parameters_and_on_a_level_against_quadrature():
    x = gev_draws(20, 0.1, 2)
    prior = {"scale": LogNormal(0.2, 3), "shape": stats.uniform(0.1, scale=0.3), 100: Normal(30, 3)}
    found = evt.posterior(evt.fit_gev(x), x, prior=prior, draws=20_000)
    loc, scale, shape, weights = gev_cubature(x, (-0.8, 1))
    level = stats.genextreme.isf(0.01, -shape, loc, scale)
    weights *= stats.lognorm(0.2, 0, 3).pdf(scale) * scale
    weights *= stats.uniform(0.1, 0.3).pdf(shape) * stats.norm(30, 3).pdf(level)
    agrees(found.draws.scale, scale, weights)
    agrees(found.return_level(100).draws, level, weights)


@pytest.mark.long
def test_simulation_based_calibration():
    """Talts et al. (2018): a truth that is drawn from the prior has a uniform rank."""
    rng, size = np.random.default_rng(0), 1000
    truth = rng.normal(0, 1, size), rng.lognormal(0, 0.5, size), rng.normal(-0.1, 0.3, size)
    law = stats.genextreme(-truth[2], *truth[:2])
    x = law.rvs((25, size), random_state=rng).T
    prior = {"loc": Normal(0, 1), "scale": LogNormal(0.5), "shape": Normal(-0.1, 0.3)}
    with pytest.warns(evt.StatusWarning, match="BOUNDARY"):
        fit = evt.fit_gev(x)
    found = evt.posterior(fit, x, prior=prior, draws=1000)
    pairs = [*zip(found.draws, truth, strict=True), (found.return_level(100).draws, law.isf(0.01))]
    for draws, true in pairs:
        assert stats.kstest(np.mean(draws < true[:, None], axis=1), "uniform").pvalue > 0.005
    passes = law.sf(found.predictive_level(20).value)
    close(passes.mean(), 0.05, 0.08)


def test_chances_and_periods_are_those_of_each_draw():
    belief = evt.posterior(evt.fit_gev(port_pirie()))
    loc, scale, shape = map(np.asarray, belief.draws)
    chances = stats.genextreme(-shape, loc, scale).sf(4.3)
    close(belief.exceedance_probability(4.3).draws, chances)
    close(belief.return_period(4.3).interval(), np.quantile(1 / chances, [0.025, 0.975]))


def test_port_pirie():
    found = evt.posterior(evt.fit_gev(port_pirie()), port_pirie())
    deviations = np.array([0.027, 0.021, 0.098])  # the published means rest on 801 draws
    assert np.all(
        abs(np.mean(found.draws, axis=1) - np.array([3.874, 0.203, -0.026])) < 0.15 * deviations
    )
    close(np.std(found.draws, axis=1), deviations, 0.08)
    assert found.effective_draws > 3900
    assert "worth" in repr(found)


@pytest.mark.optimised
def test_kamp():
    x = local_table("kamp_zwettl").set_index("year")["recorded"].loc[1951:2001]
    fit = evt.fit_gev(x)
    close([*fit.params, fit.return_level(100).value], [42.9, 20.2, 0.096, 160], 5e-3)
    close(evt.posterior(fit, x, draws=40_000).return_level(100).interval(0.9), [130, 288], 0.025)
    flat_in_scale = evt.posterior(fit, x, prior=lambda p: jnp.log(p.scale), draws=40_000)
    loc, scale, shape, weights = gev_cubature(x.to_numpy(), (-0.4, 0.8))
    levels = stats.genextreme(-shape, loc, scale).isf(0.01)
    agrees(flat_in_scale.return_level(100).draws, levels, weights * scale)


def test_an_exponential_tail_and_its_rate_have_their_conjugate_laws():
    x = gpd_draws(2000, 0.0)
    excess = x[x > 8] - 8
    found = evt.posterior(evt.fit_gpd(x, 8, per_year=50, fixed={"shape": 0}), x)
    assert (
        stats.kstest(found.draws.scale, stats.invgamma(excess.size, 0, excess.sum()).cdf).pvalue
        > 0.01
    )
    assert stats.kstest(found.rate, stats.beta(excess.size, 2000 - excess.size).cdf).pvalue > 0.01
    chance = 1 / (100 * 50) * 2000 / excess.size
    close(
        found.predictive_level(100).value,
        8 + stats.lomax(excess.size, 0, excess.sum()).isf(chance),
        0.01,
    )


@pytest.mark.parametrize("size", [2, 20])
def test_a_users_regression_has_students_law(size):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(60), rng.normal(size=(60, size - 1))]
    x = 1000 + design @ rng.normal(size=size) + rng.normal(size=60)

    def model(p, design):
        return Normal(design @ p["beta"], jnp.exp(p["log_scale"]))

    fit = evt.fit_model(model, x, {"beta": np.zeros(size), "log_scale": 0}, covariates=design)
    found = evt.posterior(fit, x, covariates=design)
    beta, squares = np.linalg.lstsq(design, x)[:2]
    variance, inverse = squares[0] / (60 - size), np.linalg.inv(design.T @ design)
    slope = stats.t(60 - size, beta[1], np.sqrt(variance * inverse[1, 1]))
    assert stats.kstest(found.draws["beta"][:, 1], slope.cdf).pvalue > 0.01
    rows = design[:2]
    spread = np.sqrt(variance * (1 + np.sum(rows @ inverse * rows, axis=1)))
    expected = (rows @ beta)[:, None] + spread[:, None] * stats.t(60 - size).isf([0.1, 0.01, 0.001])
    close(found.predictive_level([10, 100, 1000], at=rows).value, expected, 0, 0.05)


@pytest.mark.long
def test_a_trend_in_a_lower_tail_at_points_and_over_a_path():
    years = np.arange(50.0)
    x, design = -gev_draws(50) + 0.05 * years, {"loc": years}
    fit = evt.fit_gev(x, tail="lower", covariates=design)
    found = evt.posterior(fit, x, covariates=design, prior={"loc_slopes": Normal(0.1, 0.001)})
    close([found.slopes["loc"].mean(), found.slopes["loc"].std()], [0.1, 0.001], 0.05)
    loc, scale, shape = (np.asarray(draws)[:, None] for draws in found.draws)
    law = stats.genextreme(-shape, -(loc + np.asarray(found.slopes["loc"]) * years), scale)
    close(found.return_level(30, at={"loc": 49}).draws, -law.isf(1 / 30)[:, 49])
    close(law.sf(-found.predictive_level(30, at={"loc": 49}).value)[:, 49].mean(), 1 / 30, 1e-7)
    close(law.sf(-found.predictive_level(30, over=design).value).mean(), 1 / 30, 1e-7)


@pytest.mark.long
def test_a_prior_far_from_the_likelihood_is_reached_and_a_penalty_is_one():
    x = gev_draws(200, 0.0)
    fit = evt.fit_gev(x, fixed={"shape": 0, "scale": 2})
    found = evt.posterior(fit, x, prior={"loc": Normal(14, 0.02)})

    def cost(loc):
        return -stats.gumbel_r(loc, 2).logpdf(x).sum() - stats.norm(14, 0.02).logpdf(loc)

    close(found.draws.loc.mean(), optimize.minimize_scalar(cost, (13, 14)).x, 1e-4)
    steadied = evt.posterior(evt.fit_gev(x[:20], penalty=evt.martins_stedinger), x[:20])
    by_hand = evt.posterior(
        evt.fit_gev(x[:20]), x[:20], prior=lambda p: -evt.martins_stedinger(p), key=1
    )
    assert stats.ks_2samp(steadied.draws.shape, by_hand.draws.shape).pvalue > 0.01


def test_an_improper_posterior_gets_a_status():
    x = np.stack([stats.t(8).rvs(60, random_state=4), stats.t(1).rvs(60, random_state=0)])
    fit = evt.fit_distribution(x, family=StudentT)
    with pytest.warns(evt.StatusWarning, match="prior"):
        found = evt.posterior(fit, x)
    assert found.status[0] > evt.Status.IRREGULAR
    assert found.status[1] == evt.Status.OK
    assert np.isnan(found.return_level(10).value[0])


def test_labels_a_prior_for_each_series_and_other_data():
    table = pd.DataFrame(gev_draws((40, 2)), columns=["a", "b"])
    centres = pd.Series({"b": 0.3, "a": -0.2})
    prior = {"shape": Normal(centres, 0.01), "loc": stats.norm(10 + centres, 0.001)}
    found = evt.posterior(fit := evt.fit_gev(table), table[["b", "a"]], prior=prior, draws=500)
    close(found.to_frame().loc[["a", "b"], ["shape", "loc"]], [[-0.2, 9.8], [0.3, 10.3]], 0, 0.02)
    again = pickle.loads(pickle.dumps(found)).return_level([10, 100]).interval().to_frame()
    assert again.index.tolist() == [("a", 10), ("a", 100), ("b", 10), ("b", 100)]
    with pytest.raises(ValueError, match="not the data of the fit"):
        evt.posterior(fit, 2 * table, prior=prior, draws=500)


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        (Normal(), TypeError, "must be a dict"),
        ({"xi": Normal()}, ValueError, "one of"),
        ({"shape": 0.1}, TypeError, "must be a law"),
        ({"shape": stats.triang(0.5)}, TypeError, "but got 'triang'"),
        ({0.5: Normal()}, ValueError, "more than 1"),
        ({"shape": Normal(np.zeros(3))}, ValueError, "one law"),
    ],
)
def test_mistakes(prior, error, message):
    with pytest.raises(error, match=message):
        evt.posterior(evt.fit_gev(port_pirie()), port_pirie(), prior=prior)
