"""A user's function is read as it is now, equal ones compile once, and their memory is bounded."""

import functools
import gc
import pathlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxevt as evt
from jaxevt._core.compilation import programs
from jaxevt._core.compilation.fingerprints import fingerprint
from jaxevt.distributions.base import Distribution
from tests.support.checks import close, compilations
from tests.support.processes import run_code

X = 1 + np.random.default_rng(0).pareto(2, 100)
TOP = np.log(np.sort(X)[::-1])


def test_a_statistic_follows_its_variables():
    settings, weights = types.SimpleNamespace(k=10), np.ones(100)

    def statistic(v):
        return evt.hill(v, settings.k), jnp.sum(weights * v)

    for settings.k, weights[0] in [(10, 1), (80, 1), (80, 5), (10, 1)]:
        hill, total = evt.bootstrap(statistic, X, replicates=9).value
        close([hill, total], [TOP[: settings.k].mean() - TOP[settings.k], weights @ X])


def test_a_parametric_statistic_follows_its_variables():
    fit, names = evt.fit_gev(np.log(X), method="pwm"), ["low"]

    def statistic(v):
        return {names[0]: v.max()}

    for names[0] in ("low", "high"):
        result = evt.bootstrap(statistic, np.log(X), method="parametric", fit=fit, replicates=9)
        assert result.value == {names[0]: TOP[0]}


def test_a_study_follows_its_variables(tmp_path):
    shift = [0.0]

    def replicate(key):
        return jax.random.normal(key) + shift[0]

    first = evt.simulate(replicate, 0, 50, checkpoint=tmp_path)
    shift[0] = 3.0
    close(evt.simulate(replicate, 0, 50).mean, first.mean + 3)
    with pytest.raises(evt.CheckpointError, match="fn has changed"):
        evt.simulate(replicate, 0, 60, checkpoint=tmp_path)


def test_a_penalty_follows_its_variables():
    centre = [0.0]

    def penalty(params):
        return 1e7 * (params.shape - centre[0]) ** 2

    for centre[0] in (0.5, 0.7):
        close(evt.fit_gev(X, penalty=penalty).params.shape, centre[0], 1e-4)
    with compilations() as found:
        fit = evt.fit_gev(X, penalty=lambda p: 1e7 * (p.shape - 0.5) ** 2)
    close(fit.params.shape, 0.5, 1e-4)
    assert not found


def test_a_kernel_follows_its_variables():
    nu = [0]
    kernel = evt.kernels.Custom(lambda t: (1 + nu[0]) * t ** nu[0])
    t, spacings = np.arange(1, 31) / 30, -np.diff(TOP[:31])
    for nu[0] in (0, 1):
        expected = np.sum((1 + nu[0]) * t ** (1 + nu[0]) * spacings)
        close(evt.tail_index(X, 30, method=kernel).value, expected)
    again = evt.kernels.Custom(lambda t: 2 * t**1)
    with compilations() as found:
        close(evt.tail_index(X, 30, method=again).value, expected)
    assert not found


def mixed_family(share):
    class Mixed(evt.copulas.ExtremeValue):
        theta: float = evt.copulas.parameter(0, 1)

        def stdf(self, x, y):
            return x + y - share[0] * self.theta * x * y / (x + y)

    return Mixed


def test_a_copula_follows_its_variables():
    share = [1.0]
    copula = mixed_family(share)(0.8)
    for share[0] in (1.0, 0.5):
        theta = 0.8 * share[0]
        close([copula.chi, copula.pickands(0.5)], [theta / 2, 1 - theta / 4])
        close(evt.copulas.Survival(copula).joint_tail([0.5, 0.5]), 0.5 ** (2 - theta / 2))


@pytest.mark.slow
def test_a_fit_follows_its_family():
    share, pairs = [1.0], evt.copulas.Mixed(0.4).sample(0, 500)
    family, expected = mixed_family(share), evt.fit_copula(pairs, family=evt.copulas.Mixed)
    for share[0] in (1.0, 0.8):
        theta = evt.fit_copula(pairs, family=family).copula.theta
        close(theta * share[0], expected.copula.theta, 1e-5)
    redefined = mixed_family(share)
    with compilations() as found:
        assert type(evt.fit_copula(pairs, family=redefined).copula) is redefined
    assert not found


def test_a_law_follows_its_variables():
    rate = [1.0]

    @jax.tree_util.register_static
    class Exponential(Distribution):
        def logsf(self, x):
            return -rate[0] * x

    for rate[0] in (1.0, 2.0):
        close(Exponential().sf(1.5), np.exp(-1.5 * rate[0]))


def test_equal_statistics_and_studies_compile_once():
    def run():
        evt.bootstrap(lambda v: evt.hill(jax.nn.relu(v), 10), X, replicates=9)
        evt.simulate(lambda key: jnp.sort(jax.random.normal(key, (9,)))[0], 0, 20)

    run()
    with compilations() as found:
        run()
    assert not found


@pytest.mark.slow
def test_equal_optimisers_compile_once():
    first = evt.fit_gev(X, optimizer=optax.lbfgs())
    with compilations() as found:
        close(evt.fit_gev(X, optimizer=optax.lbfgs()).params, first.params)
    assert not found


def test_gradients_reach_what_a_statistic_reads():
    def error(weight):
        return evt.bootstrap(lambda v: weight * v.mean(), X, replicates=9).se

    close(jax.grad(error)(3.0), error(1.0))


def test_fingerprints_differ_when_programs_do():
    def callback(f, x):
        return jax.pure_callback(f, x, x)

    functions = [
        *(functools.partial(jnp.multiply, c) for c in (0.0, -0.0, 1.0, np.arange(4), np.ones(4))),
        *(lambda x, k=k: jax.random.normal(jax.random.key(k), x.shape) for k in (0, 1)),
        *(lambda x, n=n: jax.lax.fori_loop(0, n, lambda _, y: 2 * y, x) for n in (2, 3)),
        *(lambda x, c=c: jax.jit(lambda y: y + c)(x) for c in (np.arange(4.0), np.ones(4))),
        *(functools.partial(callback, f) for f in (np.sin, np.cos)),
        lambda x: x - jnp.sin(x),
        lambda x: jnp.sin(x) - x,
        lambda x: x[:2],
        lambda x: x[2:],
    ]

    def all_prints():
        return [fingerprint(jax.make_jaxpr(lambda x, f=f: f(x))(X[:4])) for f in functions]

    assert len(set(all_prints())) == len(functions)
    assert all_prints() == all_prints()


STATIONS = """
import gc, psutil
rng = np.random.default_rng(0)
for station in range(300):
    x = rng.gumbel(size={lengths})
    result = evt.bootstrap(lambda v: {statistic}, x, replicates=20)
    np.testing.assert_allclose(result.value, {expected}, 1e-6)
    if station in (149, 299):
        gc.collect()
        print(len(open('/proc/self/maps').readlines()), psutil.Process().memory_info().rss)
"""


@pytest.mark.long
@pytest.mark.skipif(not pathlib.Path("/proc/self/maps").exists(), reason="needs Linux's /proc")
@pytest.mark.parametrize(
    ("lengths", "statistic", "expected"),
    [
        ("40 + station", "v.mean()", "x.mean()"),
        (
            "60 + station % 8",
            "evt.fit_gev(v).return_level(100)",
            "evt.fit_gev(x).return_level(100).value",
        ),
    ],
    ids=["each length new", "fits"],
)
def test_300_bootstraps_in_flat_memory(lengths, statistic, expected):
    printed = run_code(STATIONS.format(lengths=lengths, statistic=statistic, expected=expected))
    (maps, memory), (last_maps, last_memory) = (map(int, s.split()) for s in printed.splitlines())
    assert last_maps < min(1.1 * maps, 20_000)
    assert last_memory < 1.1 * memory


@pytest.mark.parametrize(
    "call",
    [evt.GEV().cdf, lambda x: evt.bootstrap(lambda v: v.mean(), x, replicates=20)],
    ids=["ours", "a user's"],
)
def test_a_dropped_program_is_freed(call, monkeypatch):
    for pool in ("_OWN", "_USERS", "_TRACES"):
        monkeypatch.setattr(programs, pool, programs._Pool(1))
    client = jax.devices()[0].client

    def live_after(sizes):
        for size in sizes:
            call(np.arange(size, dtype=float))
        gc.collect()
        return len(client.live_executables())

    assert live_after([901]) >= live_after(range(902, 908))
