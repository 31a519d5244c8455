"""The code meant for a GPU, run on the CPU. `make gpu-check` compiles it for a real one."""

import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import stats

import jaxevt as evt
from benchmarks.gpu import programs
from jaxevt._core.batching import chunking, sizing
from jaxevt._core.compilation import devices, modes
from jaxevt._core.numerics.loops import map_grid
from jaxevt.multivariate.extremogram.row_sets import random_sets, words_for
from jaxevt.study import simulate as study
from tests.support.checks import close, compilations, ignore_statuses, row, trees_close
from tests.support.contract import CASES
from tests.support.pretend import on_a_gpu

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)


@pytest.fixture
def _all_data_is_large(monkeypatch):
    """Small data on a device would be padded on the host."""
    monkeypatch.setattr(devices, "CHEAP_COPY", 0)


@ignore_statuses
@pytest.mark.usefixtures("_all_data_is_large")
@pytest.mark.parametrize(
    "name",
    ["goodness_of_fit", "extremogram", "independence_test", "stdf", "pickands", "eta", "decluster"],
)
def test_the_same_answers_from_data_that_stays_there(name, monkeypatch):
    data, read = programs.data_for(name, float, 700), []
    expected = CASES[name].call(data)

    def spied(function):
        def spy(tree, *arguments, **options):
            leaves = jax.tree.leaves(tree)
            read.extend(leaf.size if isinstance(leaf, jax.Array) else 0 for leaf in leaves)
            return function(tree, *arguments, **options)

        return spy

    with on_a_gpu(), monkeypatch.context() as patch:
        patch.setattr(np, "asarray", spied(np.asarray))
        patch.setattr(jax, "device_get", spied(jax.device_get))
        found = CASES[name].call(jax.device_put(data))
    assert max(read) < 700
    trees_close(found, expected, 1e-7)


def test_two_series_are_two_rows():
    (call,) = programs.record("hill", np.float64)
    assert call.rows == 2
    assert call.times(50_000).rows * programs.OBSERVATIONS == sizing.DEVICE_TILE


@pytest.mark.usefixtures("_all_data_is_large")
def test_new_lengths_on_a_device_share_a_program_without_the_rescue(monkeypatch):
    monkeypatch.setattr("optax.lbfgs", None)
    x = RNG.exponential(size=(3, 500))
    with on_a_gpu():
        evt.fit_gpd(jax.device_put(x), 1.0)
        monkeypatch.setattr("jaxevt.univariate.estimation.maximum_likelihood.set_up", None)
        found = evt.fit_gpd(jax.device_put(x[:, :400]), 1.0)
    monkeypatch.undo()
    trees_close(found, evt.fit_gpd(x[:, :400], 1.0), 1e-7)


@pytest.mark.usefixtures("_all_data_is_large")
@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_many_chunks_of_a_broadcast_batch(place, monkeypatch):
    monkeypatch.setattr(sizing, "DEVICE_TILE", 1024)
    x, levels = RNG.exponential(size=(3, 1, 90)), np.linspace(0, 1, 5)
    with on_a_gpu():
        found = evt.decluster(place(x), place(levels))
    trees_close(found, evt.decluster(x, levels))


@ignore_statuses
@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
@pytest.mark.parametrize(
    "call",
    [
        lambda x: evt.hill(x, range(5, 60)),
        evt.ranks,
        lambda x: evt.fit_gpd(x, 1.5, method="pwm").return_level([50, 100]),
    ],
    ids=["hill", "ranks", "return_level"],
)
def test_a_new_batch_size_within_a_power_of_two_compiles_nothing(call, place):
    x = 1 + RNG.pareto(3, (1024, 150))
    expected = call(x)
    with on_a_gpu():
        call(place(x[:600]))
        for size in (513, 999, 1000, 1024):
            with compilations() as compiled:
                found = call(place(x[:size]))
            assert not compiled
            trees_close(found, row(expected, slice(size)), 1e-9, gaps=True)


@pytest.mark.parametrize("place", [np.asarray, jax.device_put, pd.DataFrame])
def test_nor_do_series_in_columns_or_a_lower_tail(place):
    x = -1 - RNG.pareto(3, (101, 64))
    logs = np.log(np.sort(-x, axis=0))
    for size in (33, 41, 64):
        with on_a_gpu(), compilations() as compiled:
            ranks = evt.ranks(place(x[:, :size]), axis=0)
            hill = evt.hill(place(x[:, :size]), 20, axis=0, tail="lower")
        assert size == 33 or not compiled
        close(ranks, stats.rankdata(x[:, :size], axis=0))
        close(hill.value, (logs[-20:].mean(axis=0) - logs[-21])[:size])


def test_nor_does_input_on_a_named_device_with_replicates_or_a_varying_threshold():
    x, levels = RNG.exponential(size=(6, 100)), np.linspace(0.4, 0.6, 100)
    for size in (5, 6):
        placed = jax.device_put(x[:size], jax.devices()[0])
        with on_a_gpu(), compilations() as compiled:
            fit = evt.fit_gpd(placed, evt.Varying(jax.device_put(levels)), method="pwm")
            refits = evt.bootstrap(evt.fit_gpd(placed, 0.5, method="pwm"), placed, replicates=7)
        assert size == 5 or not compiled
        close(fit.n, np.sum(x[:size] > levels, axis=1))
        assert refits.se.shape.committed


def test_nor_do_covariates_and_rounded_intervals_on_the_device():
    x, covariate = np.round(RNG.exponential(size=(6, 100)), 1), RNG.normal(size=(6, 100))
    for size in (5, 6):
        lower, upper, own = jax.device_put([a[:size] for a in (x, x + (x > 3), covariate)])
        with on_a_gpu(), compilations() as compiled:
            data = evt.Censored(lower, upper)
            fit = evt.fit_gpd(data, 0.52, resolution=0.1, covariates={"scale": own})
        assert size == 5 or not compiled
        close(fit.threshold, 0.55)
        close(fit.n, np.sum(x[:size] > 0.52, axis=1))


def test_nor_do_the_pairs_of_a_table_on_the_device():
    tables = RNG.normal(size=(10, 50, 2))
    for size in (6, 9, 10):
        with on_a_gpu(), compilations() as compiled:
            found = evt.pairwise(evt.spearman_rho, jax.device_put(tables[:size]))
        assert size == 6 or not compiled
        close(found.value[:, 0, 1], [stats.spearmanr(table)[0] for table in tables[:size]])


@pytest.mark.usefixtures("_all_data_is_large")
def test_a_large_batch_from_the_host_compiles_nothing_for_its_size(monkeypatch):
    monkeypatch.setattr(sizing, "DEVICE_TILE", 1 << 12)
    x = 1 + RNG.pareto(3, (64, 100))
    with on_a_gpu():
        evt.hill(x[:33], range(1, 100))
        with compilations() as compiled:
            found = evt.hill(x[:61], range(1, 100))
    assert not compiled
    trees_close(found, evt.hill(x[:61], range(1, 100)))


def test_a_chunk_is_copied_while_another_runs(monkeypatch):
    monkeypatch.setattr(sizing, "DEVICE_TILE", 1 << 12)
    monkeypatch.setattr(devices, "cores", lambda: 2)
    copied, running, run, put = threading.Semaphore(0), [], chunking._run_chunk, jax.device_put

    def put_and_count(array, *arguments):
        if np.ndim(array) == 2:
            copied.release()
        return put(array, *arguments)

    def run_alone_after_both_copies(job, chunk):
        running.append(chunk)
        assert len(running) == 1
        assert all(copied.acquire(timeout=30) for _ in range(2))
        copied.release(2)
        return run(job, running.pop())

    monkeypatch.setattr(jax, "device_put", put_and_count)
    monkeypatch.setattr(chunking, "_run_chunk", run_alone_after_both_copies)
    x = RNG.random((32, 100))
    with on_a_gpu():
        close(evt.ranks(x), stats.rankdata(x, axis=-1))


@pytest.mark.usefixtures("_all_data_is_large")
def test_a_device_holds_the_result_and_one_chunk(monkeypatch):
    monkeypatch.setattr(sizing, "DEVICE_TILE", 1 << 14)
    x, held, run = jax.device_put(RNG.random((1000, 256))), [], chunking._run_chunk
    chunk = 64 * 256 * 8

    def in_use():
        return sum(array.nbytes for array in jax.live_arrays() if not array.is_deleted())

    def watched(*arguments):
        held.append(in_use() - before)
        return run(*arguments)

    monkeypatch.setattr(chunking, "_run_chunk", watched)
    with on_a_gpu():
        monkeypatch.setenv("JAXEVT_MAX_BYTES", str(x.nbytes + chunk - 1))
        before = in_use()
        with pytest.raises(ValueError, match=r"needs about 2\.179 MB"):
            evt.ranks(x)
        monkeypatch.setenv("JAXEVT_MAX_BYTES", str(x.nbytes + chunk))
        held.clear()
        found = evt.ranks(x)
    # From its second chunk on: the whole, and the next chunk's input.
    assert max(held[1:]) - min(held[1:]) < chunk / 10
    assert max(held) < x.nbytes + 1.1 * chunk
    close(found, stats.rankdata(x, axis=-1))


def test_a_study_takes_the_path_of_a_gpu():
    seen = []

    def estimate(key):
        return evt.hill(1 / jax.random.uniform(key, (300,)), [20, 50])

    def replicate(key):
        seen.append(modes.by_device(lambda: "cpu", lambda: "gpu"))
        return estimate(key)

    with on_a_gpu(), mock.patch.object(study, "run_chunks", wraps=study.run_chunks) as spy:
        found = evt.simulate(replicate, 0, 500)
        layout = spy.call_args.args[5]
        assert (layout.tile, layout.threads, set(seen)) == (500, 1, {"gpu"})
    expected = evt.simulate(estimate, 0, 500)
    close(found.mean, expected.mean)


@pytest.mark.parametrize(
    ("n", "sizes"), [(5, [5, 0, 1]), (700, [699, 350, 3]), (9000, [9000, 20, 4000])]
)
def test_random_sets_are_the_same(n, sizes):
    def draw(on_cpu):
        with modes.traced_in(modes.Mode(on_cpu=on_cpu)):
            return random_sets(
                jax.random.key(n),
                jnp.array(sizes, jnp.int32),
                jnp.int32(n),
                words_for(n),
                max(sizes),
            )

    (sets, members), found = draw(True), draw(False)
    assert [len(set(row[row >= 0].tolist())) for row in np.asarray(members)] == sizes
    trees_close(found, (sets, members), 0, 0)


@pytest.mark.parametrize(
    "name", ["extremogram", "independence_test", "stdf", "pickands", "eta", "chi"]
)
def test_no_loop_grows_with_the_data_or_a_grid(name):
    short, long = (programs.data_for(name, float, n)[0] for n in (600, 4800))
    assert not programs.growing_loops(CASES[name].call, short, long)


def test_the_checks_see_what_they_look_for():
    def traced(function):
        return jax.make_jaxpr(function)(np.ones((3, 3), np.float32)).jaxpr

    short, long = np.ones(10), np.ones(80)
    assert programs.growing_loops(lambda x: lax.map(jnp.sin, x), short, long) == [(10, 80)]
    assert not programs.growing_loops(lambda x: map_grid(jnp.sin, x), short, long)
    assert programs.has_rounded_product(traced(lambda x: x @ x))
    assert programs.has_callback(traced(lambda x: jax.pure_callback(np.sort, x, x)))
    assert not programs.has_callback(traced(evt.ranks))
