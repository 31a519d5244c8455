"""`fit_model`, against published fits, `fit_gev` and the sandwich formula."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import Status
from jaxevt.distributions import Normal, Reflected
from tests.support.checks import close, ignore_statuses, trees_close
from tests.support.data import gev_draws, local_table

pytestmark = pytest.mark.slow
YEARS = np.arange(1951, 2021)


def intensity(p, hours):
    delta = p.get("delta", 0)
    factor = ((hours + delta) / (1 + delta)) ** -p["alpha"]
    return evt.GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])


def test_montreal_rainfall_curves():
    table = local_table("idf_montreal_702S006").set_index("Year")
    rain = table.set_axis([5 / 60, 10 / 60, 0.25, 0.5, 1, 2, 6, 12, 24], axis=1).stack()
    hours, init = rain.index.get_level_values(1), {"loc": 1, "scale": 1, "shape": 0, "alpha": 0}
    simple = evt.fit_model(intensity, rain, init, covariates=hours)
    close([simple.params[name] for name in init], [18.1366, 5.2874, 0.0486, 0.6942], atol=2e-4)
    init["delta"] = 0
    full = evt.fit_model(intensity, rain, init, covariates=hours)
    close([full.params[k] for k in init], [19.7911, 5.5938, 0.0405, 0.7609, 0.0681], atol=2e-4)
    close([simple.loglik, full.loglik], [-2031.39946, -2011.02488], 0, 1e-5)
    test = evt.likelihood_ratio_test(simple, full, small_sample=False)
    close([test.statistic, test.df], [40.74916, 1], 1e-5)


def trend(p, year):
    return evt.GEV(p["loc"] + p["slope"] * year, p["scale"], p["shape"])


ROUGH = {"loc": 0, "slope": 0, "scale": 1, "shape": -0.2}


@pytest.mark.long
@ignore_statuses
def test_raw_units_and_a_rough_start():
    x = np.concatenate([gev_draws((2, 70), shape) for shape in (-0.2, 0.0, 0.3)]) + 0.03 * YEARS
    x = np.concatenate([x, 1e-5 * x, 1e7 * x, x - 3000])
    ours = evt.fit_gev(x, covariates={"loc": YEARS})
    theirs = evt.fit_model(trend, x, ROUGH, covariates=YEARS)
    np.testing.assert_array_equal(theirs.status, ours.status)
    close(theirs.loglik, ours.loglik, 1e-8)
    close(theirs.params["slope"], ours.slopes["loc"].value[:, 0], 1e-5)
    close(theirs.se["slope"], ours.slopes["loc"].se[:, 0], 1e-4)
    close(theirs.aic, ours.aic, 1e-8)
    levels = ours.return_level([10, 100], at={"loc": [2000, 2050]})
    trees_close(theirs.at([2000, 2050]).return_level([10, 100]), levels, 1e-4)
    trees_close(theirs.return_level([10, 100], at=[2000, 2050]), levels, 1e-4)


def minima(p, table):
    return Reflected(evt.GEV(-p[0] - p[1] * table["year"], p[2], p[3]))


@pytest.mark.long
def test_minima_with_labels_gaps_and_every_check():
    x = pd.Series(-gev_draws(70) + 0.03 * YEARS, pd.Index(YEARS, name="year"))
    table = pd.DataFrame({"year": YEARS}, YEARS).iloc[::-1].drop(1960)
    with pytest.warns(evt.RecordWarning, match="1 of 70 .* left out.*1960"):
        theirs = evt.fit_model(minima, x, [0, 0, 1, 0], covariates=table)
    with pytest.warns(evt.RecordWarning):
        ours = evt.fit_gev(x, tail="lower", covariates={"loc": table})
    assert (theirs.n, theirs.period_unit) == (69, "years")
    assert "params[3]" in theirs.summary()
    trees_close(theirs.at({"year": 2000}).params, ours.at({"loc": 2000}).params, 1e-5)

    def answers(fit, covariates, path):
        return (
            evt.profile_interval(
                fit, x, "return_level", period=50, over=path, covariates=covariates
            ),
            evt.diagnostics(fit, x, covariates=covariates),
            evt.bootstrap(jnp.nanmin, x, method="parametric", fit=fit, covariates=covariates).se,
        )

    life = np.arange(2025, 2075)
    expected = answers(ours, {"loc": table}, {"loc": life})
    trees_close(answers(theirs, table, {"year": life})[:2], expected[:2], 1e-4, 1e-6, gaps=True)
    close(answers(theirs, table, {"year": life})[2], expected[2], 0.15)


def line(p, t):
    return Normal(p["a"] + p["b"] * t, p["scale"])


def test_clustered_errors_are_the_sandwich_and_hold_their_level():
    rng, init = np.random.default_rng(0), {"a": 0, "b": 0, "scale": 1}
    group = np.repeat(np.arange(60), 4)
    t = rng.normal(size=60)[group]
    x = 1 + 2 * t + rng.normal(size=(600, 60))[:, group] + 0.5 * rng.normal(size=(600, 240))
    fit = evt.fit_model(line, x, init, covariates=t, clusters=[f"year {g}" for g in group])
    design = np.c_[np.ones(240), t]
    residuals = x[0] - design @ np.linalg.lstsq(design, x[0])[0]
    sums = (design * residuals[:, None]).reshape(60, 4, 2).sum(axis=1)
    bread = np.linalg.inv(design.T @ design)
    close(fit.cov[0, :2, :2], bread @ sums.T @ sums @ bread, 1e-6)
    assert 0.91 < np.mean(abs(fit.params["b"] - 2) < 1.96 * fit.se["b"]) < 0.97
    lower, upper = evt.profile_interval(fit, x, "b", covariates=t)
    assert 0.91 < np.mean((lower < 2) & (upper > 2)) < 0.97
    with pytest.raises(ValueError, match="has clusters"):
        evt.goodness_of_fit(fit, x, covariates=t)


def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(evt.StatusWarning, match="(?s)DEGENERATE.*cannot tell the parameters apart"):
        evt.fit_model(lambda p, _: Normal(p[0] * p[1], p[2]), gev_draws(70), (1.0, 2.0, 1.0))


def network(p, t):
    out = jnp.tanh(t[:, None] * p["w"] + p["b"]) @ p["out"] + p["bias"]
    return evt.GEV(out[:, 0], jnp.exp(out[:, 1]), p["shape"])


def test_a_network_learns_a_curve_and_keeps_its_weights():
    rng, t = np.random.default_rng(0), np.linspace(-2, 2, 1500)
    truth = stats.genextreme(-0.1, np.sin(2 * t), 0.3)
    init = {"w": rng.normal(size=64), "b": rng.normal(size=64), "out": np.zeros((64, 2))}
    init |= {"bias": np.zeros(2), "shape": 0}
    frozen = optax.masked(optax.set_to_zero(), {name: name == "b" for name in init})
    optimizer = optax.chain(optax.adam(0.02), frozen)
    x = truth.rvs(random_state=rng)
    fit = evt.fit_model(network, x, init, covariates=t, optimizer=optimizer, steps=600)
    assert fit.status == Status.IRREGULAR
    assert "259 parameters" in repr(fit)
    close(fit.params["b"], init["b"])
    assert fit.loglik > truth.logpdf(x).sum() - 20
    assert np.mean(abs(fit.at(t).return_level(10).value - truth.isf(0.1))) < 0.08


@pytest.mark.long
@ignore_statuses
def test_a_small_model_by_an_optimizer_that_works_or_does_not():
    x = gev_draws(70) + 0.03 * YEARS
    best = evt.fit_model(trend, x, ROUGH, covariates=YEARS, optimizer=optax.adam(0.02))
    close(best.loglik, evt.fit_gev(x, covariates={"loc": YEARS}).loglik, 1e-8)
    assert best.status == Status.OK
    idle = evt.fit_model(trend, x, ROUGH, covariates=YEARS, optimizer=optax.sgd(0.0), steps=2)
    assert idle.status != Status.OK


def test_a_model_is_read_as_it_is_now_and_passes_gradients():
    x = gev_draws(70)

    def level(shift):
        return evt.fit_model(lambda p, _: Normal(p + shift, 2.0), x, 0.0).params

    close([level(1.0), level(3.0)], [x.mean() - 1, x.mean() - 3], 1e-8)
    close(jax.grad(level)(1.0), -1, 1e-8)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (evt.GEV, {}, "use fit_distribution"),
        (lambda p, c: p["loc"], {}, "must return a jaxevt Distribution"),
        (lambda p, c: evt.GEV(p["loc"] + jnp.zeros(3)), {}, r"has shape \(3,\)"),
        (trend, {"covariates": YEARS[1:]}, "70 observations"),
        (trend, {"covariates": YEARS, "steps": 5}, "pass optimizer="),
        (trend, {"covariates": YEARS, "clusters": [1, 2]}, "one label for each"),
        (trend, {"covariates": YEARS, "clusters": [None] * 70}, "missing labels"),
    ],
)
def test_mistakes_are_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evt.fit_model(model, gev_draws(70), ROUGH, **options)


@pytest.mark.long
def test_new_covariates_are_refused_where_a_row_depends_on_the_others():
    def centred(origin):
        return lambda p, t: evt.GEV(p[0] + p[1] * (t - origin(t)), p[2], p[3])

    x = gev_draws((2, 70)) + 0.03 * (YEARS - 2000)
    fit = evt.fit_model(centred(lambda t: 2000), x, [10, 0, 2, 0.1], covariates=YEARS)
    paths = np.array([[1900, 1900], [2100, 2100]])
    close(
        fit.return_level(50, over=paths).value,
        np.diag(fit.return_level(50, at=[1900, 2100]).value),
        1e-8,
    )
    for origin in (lambda t: t.mean(), lambda t: t[-1], lambda t: t.min()):
        function = dataclasses.replace(fit.model.function, model=centred(origin))
        other = dataclasses.replace(fit, model=fit.model._replace(function=function))
        with pytest.raises(ValueError, match="depends on the other rows"):
            other.return_level(50, at=2050)


def test_a_clustered_mean_gets_students_interval():
    """With a known scale the profile is a parabola, and its cut-off has a closed form."""
    x = np.random.default_rng(0).normal(size=(12, 1)) + np.sin(np.arange(48.0)).reshape(12, 4)

    def model(p, _):
        return evt.distributions.Normal(p["loc"], 1.0)

    fit = evt.fit_model(model, x.ravel(), {"loc": 0}, clusters=np.arange(48) // 4)
    level = stats.chi2(1).cdf(stats.chi2(1).ppf(0.95) * (1 + 1 / 48))  # with Bartlett's factor
    expected = stats.t(11, x.mean(), stats.sem(x.mean(axis=1)) / x.std()).interval(level)
    close(fit.estimate("loc").interval(), expected, 0, 1e-3)
