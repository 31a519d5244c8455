"""JAX's contexts, checking modes and devices, and Ctrl-C."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt._core.batching.threads import in_threads
from jaxevt._core.compilation.survey import equations
from tests.support.checks import close
from tests.support.processes import run_code


@pytest.mark.parametrize("partitionable", [False, True])
def test_a_study_draws_as_plain_jax_does(partitionable):
    def replicate(key):
        return jax.random.normal(key, (3,))

    with jax.threefry_partitionable(partitionable):
        study = evt.simulate(replicate, 0, 12, chunk_size=3, keep_draws=True)
        expected = [replicate(jax.random.fold_in(jax.random.key(0), i)) for i in range(12)]
    close(study.draws.T, expected)


@pytest.mark.parametrize(
    "context",
    [
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.numpy_rank_promotion("warn"),
        lambda: jax.transfer_guard("log_explicit"),
        jax.checking_leaks,
    ],
)
def test_workers_have_the_callers_settings(context):
    with context():
        found = list(in_threads(lambda _: dict(jax.config.values), range(5), 2))
        assert found == [dict(jax.config.values)] * 5


def test_results_stay_on_the_device_of_their_input():
    code = """
second = jax.devices()[1]
x = jax.device_put(1 + np.random.default_rng(0).pareto(3, (3000, 50)), second)
fit = evt.fit_gev(x[0], method='pwm')
results = [evt.hill(x, 9), evt.hill(x[0], [5, 9]), evt.ranks(x[:2]), fit, fit.return_level(9)]
results.append(results[0].interval())
print({device.id for leaf in jax.tree.leaves(results) for device in leaf.devices()})
"""
    assert run_code(code, devices=2) == "{1}\n"


def test_without_jit():
    pairs = np.random.default_rng(0).normal(size=(30, 2))
    with jax.disable_jit():
        close(evt.kendall_tau(pairs).value, stats.kendalltau(*pairs.T).statistic)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: evt.hill(x, 10),
        lambda x: evt.ranks(x),
        lambda x: evt.bootstrap(lambda v: evt.hill(v, 10), x, replicates=2),
        lambda x: evt.simulate(lambda key: evt.hill(x + jax.random.uniform(key), 10), 0, 1),
    ],
)
def test_ctrl_c_during_a_sort(call, monkeypatch):
    def interrupted(*args, **kwargs):
        raise KeyboardInterrupt

    x = 1 + np.random.default_rng(0).random(70_000)  # a small input is sorted by XLA
    call(x)
    with monkeypatch.context() as patch:
        for name in ("sort", "argsort"):
            patch.setattr(np, name, interrupted)
        with pytest.raises(KeyboardInterrupt):
            call(x)
    close(evt.ranks(x), stats.rankdata(x))


@pytest.mark.parametrize(
    "call",
    [
        lambda u: evt.angular_measure(np.random.default_rng(0).random((50, 2)), 9).cdf(u),
        lambda u: evt.kernels.Power(np.ones(2)).asymptotic_variance(u),
        lambda u: evt.copulas.Logistic(np.array([0.5, 0.6])).exponent_measure(u, 1.0),
        lambda u: evt.GEV(np.ones(2)).cdf(u),
    ],
)
def test_methods_broadcast_when_rank_promotion_raises(call):
    u = np.linspace(0.1, 0.9, 6).reshape(3, 2)
    with jax.numpy_rank_promotion("raise"):
        found = call(u)
    close(found, call(u))


X, DESIGN = np.random.default_rng(0).normal(size=40), np.random.default_rng(1).normal(size=(40, 2))
START = {"b": np.zeros(2), "scale": 1.0}


def linear(p, design):
    return evt.distributions.Normal(design @ p["b"], p["scale"])


def precisions(call):
    found = equations(jax.make_jaxpr(call)(X.astype(np.float32)).jaxpr)
    products = [each for each in found if each.primitive.name == "dot_general"]
    return {str(np.ravel(each.params["precision"])[0]) for each in products}


@pytest.mark.parametrize(
    "call",
    [
        lambda x: evt.fit_model(linear, x, START, covariates=DESIGN).return_level(9, at=DESIGN[:2]),
        lambda x: evt.fit_gev(x, penalty=lambda p: jnp.stack(p) @ jnp.stack(p)),
        lambda x: evt.bootstrap(lambda v: v @ v, x, replicates=9),
    ],
    ids=["model", "penalty", "statistic"],
)
def test_a_users_float32_products_keep_their_bits(call):
    """On a GPU, JAX's default would round their factors to ten."""
    assert precisions(call) == {"HIGHEST"}


def test_so_do_those_of_a_study_unless_jax_is_set_otherwise():
    seen = set()

    def replicate(key):
        seen.add(jax.config.jax_default_matmul_precision)
        return jax.random.normal(key)

    evt.simulate(replicate, 0, 4)
    assert seen == {"highest"}
    with jax.default_matmul_precision("tensorfloat32"):
        seen.clear()
        evt.simulate(replicate, 0, 4)
    assert seen == {"tensorfloat32"}
