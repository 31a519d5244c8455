"""The code meant for a GPU, run on the CPU. `make gpu-check` compiles it for a real one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxevt as evt
from benchmarks.gpu import programs
from jaxevt._core.batching import sizing
from jaxevt._core.compilation import modes
from jaxevt._core.numerics.loops import map_grid
from jaxevt.multivariate.extremogram.row_sets import random_sets, words_for
from tests.support.checks import ignore_statuses, trees_close
from tests.support.contract import CASES
from tests.support.pretend import on_a_gpu

RNG = np.random.default_rng(0)


@ignore_statuses
@pytest.mark.parametrize(
    "name",
    ["goodness_of_fit", "extremogram", "independence_test", "stdf", "pickands", "eta", "decluster"],
)
def test_the_same_answers_from_data_that_stays_there(name, monkeypatch):
    data, read, asarray = programs.data_for(name, float, 700), [], np.asarray
    expected = CASES[name].call(data)

    def spy(array, *arguments, **options):
        read.append(array.size if isinstance(array, jax.Array) else 0)
        return asarray(array, *arguments, **options)

    with on_a_gpu(), monkeypatch.context() as patch:
        patch.setattr(np, "asarray", spy)
        found = CASES[name].call(jax.device_put(data))
    assert max(read) < 700
    trees_close(found, expected, 1e-7)


def test_two_series_are_two_rows():
    (call,) = programs.record("hill", np.float64)
    assert call.rows == 2
    assert call.times(50_000).rows * programs.OBSERVATIONS == sizing.DEVICE_TILE


def test_new_lengths_on_a_device_share_a_program_without_the_rescue(monkeypatch):
    monkeypatch.setattr("optax.lbfgs", None)
    x = RNG.exponential(size=(3, 500))
    with on_a_gpu():
        evt.fit_gpd(jax.device_put(x), 1.0)
        monkeypatch.setattr("jaxevt.univariate.estimation.maximum_likelihood.set_up", None)
        found = evt.fit_gpd(jax.device_put(x[:, :400]), 1.0)
    monkeypatch.undo()
    trees_close(found, evt.fit_gpd(x[:, :400], 1.0), 1e-7)


@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_many_chunks_of_a_broadcast_batch(place, monkeypatch):
    monkeypatch.setattr(sizing, "DEVICE_TILE", 1024)
    x, levels = RNG.exponential(size=(3, 1, 90)), np.linspace(0, 1, 5)
    with on_a_gpu():
        found = evt.decluster(place(x), place(levels))
    trees_close(found, evt.decluster(x, levels))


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
