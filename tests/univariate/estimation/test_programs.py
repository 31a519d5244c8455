"""A fit is the same whichever program makes it: the shared one, or that with the head start."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt.univariate.inference import hypotheses
from jaxevt.univariate.models.head_start import exponential_step, gumbel_step, head_start
from tests.support.checks import close, compilations, ignore_rounding, ignore_statuses, trees_close
from tests.support.oracle import hard_samples

FITS = {"gev": evt.fit_gev, "gpd": lambda x, **options: evt.fit_gpd(x, 0, **options)}
LAWS = {"gev": lambda shape: stats.genextreme(-shape, 3, 2), "gpd": stats.genpareto}
VALUES = {"loc": 3.2, "scale": 1.7, "shape": -0.05}
X = LAWS["gev"](0.1).rvs(60, random_state=0)


def in_small_batches(fit, x):
    parts = [fit(x[start : start + 400]) for start in range(0, len(x), 400)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@ignore_statuses
@pytest.mark.parametrize("family", FITS)
@pytest.mark.parametrize("shape", [-0.3, 0, 0.02, 0.6])
def test_the_head_start_is_within_a_hundredth_of_an_error(family, shape):
    x = LAWS[family](shape).rvs((200, 100), random_state=1)
    low, step = (x.min(1), gumbel_step) if family == "gev" else (np.zeros(200), exponential_step)
    variates = (-1.6, 0.37, 5.2) if family == "gev" else (0, 0.69, 5.2)
    levels = low, np.median(x, 1), x.max(1)
    start = jax.vmap(lambda x, levels: head_start(step, x, levels, np.array(variates), np.True_))
    found, fit = start(x, levels), FITS[family](x)
    regular = np.asarray(fit.params.shape) > -0.5
    found = found._replace(scale=np.exp(found.scale))
    for name in fit.model.free:
        gap = np.abs(getattr(found, name) - getattr(fit.params, name)) / getattr(fit.se, name)
        assert np.all(gap[regular] < 0.01)


@ignore_statuses
@pytest.mark.slow
@pytest.mark.parametrize("family", FITS)
@ignore_rounding
@pytest.mark.optimised
def test_large_and_small_batches_agree_on_hard_samples(family):
    x, _ = hard_samples(family, 4000, 3)
    large, small = FITS[family](x), in_small_batches(FITS[family], x)
    np.testing.assert_array_equal(large.status, small.status)
    close(large.loglik, small.loglik, 1e-9, 1e-8, gaps=True)
    close(large.se.shape, small.se.shape, 1e-6, gaps=True)


def test_a_fit_its_variants_and_its_refits_share_a_program(monkeypatch):
    fit = evt.fit_gev(X)
    with compilations() as found:
        for names in itertools.chain(*(itertools.combinations(VALUES, r) for r in (1, 2))):
            evt.fit_gev(X, fixed={name: VALUES[name] for name in names})
        evt.fit_gev(np.stack([X, X + 1, 2 * X]))
        evt.fit_gev(X[:40], fixed={"shape": [0, 0.1]})
    assert not found
    monkeypatch.setattr("jaxevt.univariate.estimation.maximum_likelihood.set_up", None)
    assert evt.goodness_of_fit(fit, X).pvalue > 0.01


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("names", [c for r in (1, 2) for c in itertools.combinations(VALUES, r)])
def test_fixed_values_against_scipy(names, sign):
    keys = {"loc": "floc", "scale": "fscale", "shape": "fc"}
    held = {keys[name]: VALUES[name] * (-1 if name == "shape" else 1) for name in names}
    c, loc, scale = stats.genextreme.fit(X, **held)
    fixed = {name: VALUES[name] * (sign if name == "loc" else 1) for name in names}
    fit = evt.fit_gev(sign * X, fixed=fixed, tail="upper" if sign > 0 else "lower")
    close(fit.params, [sign * loc, scale, -c], 0, 1e-3)
    close(fit.aic, 2 * (3 - len(names)) + 2 * stats.genextreme.nnlf((c, loc, scale), X), 1e-6)
    for name, value in fixed.items():
        assert (getattr(fit.params, name), getattr(fit.se, name)) == (value, 0)


@ignore_statuses
def test_fixed_values_outside_their_range():
    fit = evt.fit_gev(X, fixed={"shape": [np.nan, np.inf, 0]})
    assert fit.status.tolist() == [evt.Status.INVALID] * 2 + [evt.Status.OK]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [lambda x: evt.fit_gev(x, fixed={"shape": 0}), lambda x: evt.fit_gpd(-x, -4, tail="lower")],
)
@pytest.mark.optimised
def test_refits_in_stages_equal_those_in_one_kernel(fit, monkeypatch):
    x = LAWS["gev"](0.0).rvs(400, random_state=2)
    x[::7] = np.nan
    fit = fit(x)
    x = fit.model.sign * x
    in_stages = evt.goodness_of_fit(fit, x, replicates=199)
    monkeypatch.setattr(hypotheses, "_MOST_DRAWS_KEPT", 0)
    trees_close(evt.goodness_of_fit(fit, x, replicates=199), in_stages, 1e-8)
