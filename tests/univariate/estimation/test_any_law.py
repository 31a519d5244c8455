"""`fit_distribution`, against SciPy, an exhaustive search and `fit_gev`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import Status
from jaxevt.distributions import (
    GeneralizedLogistic,
    LogNormal3,
    LogPearsonIII,
    PearsonIII,
    StudentT,
    Weibull,
    parameter,
)
from jaxevt.distributions.base import guarded
from tests.support.checks import close, difference_hessian, ignore_statuses, trees_close
from tests.support.data import gev_draws, port_pirie
from tests.support.laws import NamelessGEV, OwnGEV
from tests.support.oracle import best_interior_maximum, hard_samples

pytestmark = pytest.mark.slow
each_flood_law = pytest.mark.parametrize("family", [GeneralizedLogistic, LogNormal3, PearsonIII])


@each_flood_law
@ignore_statuses
def test_units_and_direction_do_not_matter(family):
    x = gev_draws((20, 60), shape=-0.1)
    base = evt.fit_distribution(x, family=family)
    assert np.mean(base.status == Status.OK) > 0.8
    for factor, shift in [(1e-6, 0), (1e6, 0), (1, 1e6), (-1, 0)]:
        moved = evt.fit_distribution(x * factor + shift, family=family)
        units = np.array([[factor], [abs(factor)], [np.sign(factor)]])
        close((np.array(moved.params) - [[shift], [0], [0]]) / units, base.params, 1e-6, 1e-7)
        close(np.array(moved.se) / abs(units), base.se, 1e-5)
        close(moved.loglik + 60 * np.log(abs(factor)), base.loglik, 1e-7)


@each_flood_law
@ignore_statuses
@pytest.mark.optimised
def test_hard_samples_reach_the_interior_maximum_or_say_why(family):
    x, _ = hard_samples("gev", 400, seed=7)
    best = np.array([best_interior_maximum(family.__name__, series)[0] for series in x])
    ours, exists = evt.fit_distribution(x, family=family), ~np.isnan(best)
    assert 100 <= exists.sum() < 380
    assert np.mean(-np.asarray(ours.loglik)[exists] <= best[exists] + 1e-6) >= 0.99
    assert np.mean(ours.converged[~exists]) < 0.02
    assert set(ours.status[~ours.converged].tolist()) <= {Status.BOUNDARY, Status.DEGENERATE}
    regular = {GeneralizedLogistic: 0.5, LogNormal3: np.inf, PearsonIII: 2**0.5}[family]
    np.testing.assert_array_equal(ours.status == Status.IRREGULAR, abs(ours.params.shape) > regular)


@each_flood_law
def test_a_symmetric_sample_has_shape_zero_and_errors(family):
    half = stats.norm.ppf(np.linspace(0.51, 0.99, 30))
    fit = evt.fit_distribution(np.array([[*half, *-half]] * 2), family=family)
    close(fit.params.shape, 0, atol=1e-8)
    x, point = np.r_[half, -half], np.array(fit.params)[:, 0]
    hessian = difference_hessian(lambda p: -family(*p).logpdf(x).sum(), point, [1e-3] * 3)
    close(np.array(fit.se)[:, 0], np.sqrt(np.diag(np.linalg.inv(hessian))), 1e-4)


@pytest.mark.long
@ignore_statuses
def test_log_pearson_is_pearson_of_the_logs_and_low_flows_use_its_own_lower_tail():
    logs = stats.pearson3(-0.4, 2, 0.2).rvs((2, 60), random_state=0)
    flows = 10**logs
    flows[1, 0] = 0
    with pytest.warns(evt.StatusWarning, match="positive values"):
        fit = evt.fit_distribution(flows, family=LogPearsonIII, tail="lower")
    assert fit.status.tolist() == [Status.OK, Status.INVALID]
    skew, loc, scale = stats.pearson3.fit(logs[0], -0.4, loc=2, scale=0.2)
    close(np.array(fit.params)[:, 0], [loc, scale, skew], 1e-3)
    close(fit.loglik[0], fit.dist.logpdf(flows[0, :, None])[:, 0].sum())
    close(fit.return_level(10).value[0], 10 ** stats.pearson3(skew, loc, scale).ppf(0.1), 1e-3)
    scaled = evt.fit_distribution(1e6 * flows, family=LogPearsonIII, tail="lower")
    close(np.array(scaled.params)[:, 0], np.array(fit.params)[:, 0] + [6, 0, 0], 1e-7)


@pytest.mark.parametrize("family", [OwnGEV, pytest.param(NamelessGEV, marks=pytest.mark.long)])
@ignore_statuses
def test_a_users_gev_is_the_gev_in_any_units(family):
    x = np.concatenate([gev_draws((3, 60), shape) for shape in (-0.3, 0.0, 0.4)])
    x = np.concatenate([x, 1e-6 * x, 1e6 * x, x - 1e4])
    ours, theirs = evt.fit_gev(x), evt.fit_distribution(x, family=family)
    np.testing.assert_array_equal(theirs.status, ours.status)
    close(theirs.params, ours.params, 1e-5)
    close(theirs.se, ours.se, 1e-4)
    close(theirs.loglik, ours.loglik, 1e-8)
    trees_close(theirs.return_level(100), ours.return_level(100), 1e-4)


@pytest.mark.long
@ignore_statuses
def test_a_users_law_finds_its_own_edges_on_hard_samples():
    x, _ = hard_samples("gev", 400, seed=7)
    ours, theirs = evt.fit_gev(x), evt.fit_distribution(x, family=OwnGEV)
    assert np.mean(theirs.loglik[ours.converged] >= ours.loglik[ours.converged] - 1e-6) > 0.97
    assert np.mean(theirs.converged[~ours.converged]) < 0.03
    assert np.mean(theirs.status[ours.status == Status.BOUNDARY] == Status.BOUNDARY) > 0.9
    clear = theirs.converged & (abs(theirs.params.shape + 0.5) > 0.02)
    np.testing.assert_array_equal(theirs.status[clear], theirs.params.shape[clear] < -0.5)


def test_a_users_law_takes_every_option_and_check():
    x, years = -port_pirie(), np.arange(1923, 1988)
    options = {"tail": "lower", "covariates": {"loc": years}, "penalty": evt.martins_stedinger}
    options["fixed"] = {"scale": 0.2}
    ours, theirs = evt.fit_gev(x, **options), evt.fit_distribution(x, family=OwnGEV, **options)
    trees_close([theirs.params, theirs.slopes], [ours.params, ours.slopes], 1e-5)
    again = {"covariates": {"loc": years}}

    def checks(fit):
        asked = {"period": 50, "at": {"loc": 2000}, "small_sample": False}
        level = evt.profile_interval(fit, x, "return_level", **asked, **again)
        return level, evt.diagnostics(fit, x, **again)

    trees_close(checks(theirs), checks(ours), 1e-4, 1e-6)


@pytest.mark.long
def test_parameters_keep_their_own_names_and_ranges():
    x = pd.Series(stats.weibull_min(2.5, scale=3e4).rvs(80, random_state=1))
    fit = evt.fit_distribution(x, family=Weibull, tail="lower")
    c, _, scale = stats.weibull_min.fit(x, floc=0)
    close(fit.params, [c, scale], 1e-4)
    close(fit.return_level(20).value, stats.weibull_min(c, scale=scale).ppf(0.05), 1e-4)
    assert list(pickle.loads(pickle.dumps(fit)).to_frame())[:4] == [
        "c",
        "scale",
        "c_se",
        "scale_se",
    ]
    assert repr(fit).startswith("<Weibull fit (mle, lower tail): c ")

    def drop(c):
        scale = np.mean((x / 3e4) ** c) ** (1 / c) * 3e4
        return fit.loglik - stats.weibull_min(c, scale=scale).logpdf(x).sum() - 1.92072941

    ends = [optimize.brentq(drop, *sorted([c, c * far])) for far in (0.3, 3)]
    close(evt.profile_interval(fit, "c", small_sample=False), ends, 1e-5)
    wrong = stats.lognorm(1.5).rvs(80, random_state=1) + 1
    data = np.stack([x, wrong])
    test = evt.goodness_of_fit(evt.fit_distribution(data, family=Weibull), data, replicates=99)
    assert test.pvalue[0] > 0.05 >= test.pvalue[1]


@pytest.mark.long
@ignore_statuses
def test_a_parameter_that_runs_off_for_ever_is_a_boundary():
    x = np.stack([np.linspace(0, 1, 80), stats.t(3).rvs(80, random_state=0)])
    fit = evt.fit_distribution(x, family=StudentT)
    assert fit.status.tolist() == [Status.BOUNDARY, Status.OK]
    close(np.array(fit.params)[:, 1], stats.t.fit(x[1]), 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": evt.GEV(0, 1, 0)}, "must be a Distribution class"),
        ({"family": stats.norm}, "must be a Distribution class"),
        ({"family": Weibull, "fixed": {"shape": 0}}, r"among \['c', 'scale'\]"),
        ({"family": Weibull, "fixed": {"c": -1}}, "must be positive"),
        ({"family": Weibull, "method": "pwm"}, "is not known"),
        ({"family": Weibull, "fixed": {"c": 1}, "init": {"c": 2}}, "both init and fixed"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evt.fit_distribution(port_pirie(), **options)


def test_the_gev_itself_is_fit_gev():
    fit = evt.fit_distribution(port_pirie(), family=evt.GEV)
    assert jax.tree.structure(fit) == jax.tree.structure(evt.fit_gev(port_pirie()))


class ShiftedWeibull(evt.Distribution):
    loc: float
    scale: float
    n: float = parameter(low=0, ends="(]")

    def logsf(self, x):
        return -(((x - self.loc) / self.scale) ** self.n)


def test_a_law_that_starts_at_its_location_answers_from_its_own_lower_tail():
    x = stats.weibull_min(2.6, 5, 10).rvs(200, random_state=1)
    fit = evt.fit_distribution(x, family=ShiftedWeibull, tail="lower")
    theirs = stats.weibull_min(*stats.weibull_min.fit(x, 2.6, loc=5, scale=10))
    close(fit.return_level(100).value, theirs.ppf(0.01), 1e-4)
    close(fit.to_frame()[["n", "params_n"]], [[200, theirs.args[0]]], 1e-3)


@pytest.mark.long
@ignore_statuses
def test_a_density_alone_is_enough_for_such_a_law():
    class ShiftedGamma(evt.Distribution):
        loc: float
        scale: float
        a: float = parameter(low=0, ends="(]")

        def logpdf(self, x):
            return jax.scipy.stats.gamma.logpdf(x, self.a, self.loc, self.scale)

    x = stats.gamma.rvs(np.repeat([5, 0.6], 10)[:, None], 500, 20, (20, 300), random_state=1)
    ours, theirs = (evt.fit_distribution(x, family=law) for law in (ShiftedGamma, PearsonIII))
    close(ours.loglik[:10], theirs.loglik[:10])
    assert ours.status.tolist() == [Status.OK] * 10 + [Status.BOUNDARY] * 10


def test_a_formula_that_gives_numbers_off_its_support_is_not_believed():
    x = jnp.array([-np.inf, -3.0, 1.0, np.inf])
    for power in (2.0, 2.5):
        found = guarded(ShiftedWeibull(0.0, 2.0, power), "cdf", x)
        close(found, stats.weibull_min(power, 0, 2).cdf(x))


@pytest.mark.long
def test_a_function_without_second_derivatives_names_a_way_out():
    class Gamma(evt.Distribution):
        a: float = parameter(low=0, ends="(]")
        scale: float

        def cdf(self, x):
            return jax.scipy.special.gammainc(self.a, x / self.scale)

    class Mended(Gamma):
        def logcdf(self, x):
            return PearsonIII(self.a, self.a**0.5, 2 / self.a**0.5).logcdf(x / self.scale)

    x = stats.gamma(3, 0, 10).rvs(80, random_state=1)
    with pytest.raises(NotImplementedError, match="PearsonIII"):
        evt.fit_distribution(x, family=Gamma)
    close(evt.fit_distribution(x, family=Mended).params, stats.gamma.fit(x, floc=0)[::2], 1e-5)
