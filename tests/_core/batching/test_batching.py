import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevt as evt
from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.batching.threads import in_blocks, over_series
from jaxevt._core.inputs.arrays import as_series
from tests.support.checks import close
from tests.support.pretend import on_a_gpu

traces = []


def powers(x, shift, power):
    traces.append(x.shape)
    return jnp.nansum((x[:, None] + shift) ** power, axis=0)


def run(x, shift, power):
    arguments = {"x": observations(x), "shift": Batched(shift)}
    return map_series(powers, arguments, grids={"power": power})


@pytest.mark.parametrize(
    ("x_shape", "shift_shape", "grid"),
    [
        ((7,), (), ()),
        ((7,), (5,), (2, 3)),
        ((1, 1, 7), (), (2,)),
        ((3, 1, 7), (4,), (9,)),
        ((5003, 9), (5003,), (2,)),
        ((5, 3000), (), (2,)),
        ((0, 7), (), (2,)),
        ((0, 3000), (), (2,)),
        ((2, 0), (), (2,)),
    ],
)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_matches_broadcasting(x_shape, shift_shape, grid, transform):
    rng = np.random.default_rng(0)
    x, shift, power = (np.asarray(rng.random(shape)) for shape in (x_shape, shift_shape, grid))
    shifted = x + shift[..., None]
    expected = (shifted[..., None] ** power.ravel()).sum(-2).reshape(shifted.shape[:-1] + grid)
    result = transform(run)(x, shift, power)
    assert result.shape == expected.shape
    close(result, expected)


def test_new_lengths_and_batch_sizes_reuse_a_program():
    run(np.ones((2, 30)), np.zeros(()), np.ones(3))
    traces.clear()
    for size, n in [(3, 25), (40, 120), (700, 77)]:
        close(run(np.ones((size, n)), np.zeros(()), np.ones(3)), np.full((size, 3), n))
    assert not traces


def test_constants_inside_a_trace():
    close(jax.jit(lambda: run(np.ones((4, 5)), np.zeros(()), np.ones(())))(), [5] * 4)


def test_worker_threads_keep_the_callers_precision():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = run(np.full((5000, 2), 1 + 1e-12), np.zeros(()), np.ones(()))
    finally:
        jax.config.update("jax_enable_x64", True)
    close(result, 2 + 2e-12, 1e-15)


def test_mismatched_batches_are_named():
    with pytest.raises(ValueError, match=r"shift has \(4,\), x has \(3,\)"):
        run(np.ones((3, 5)), np.ones(4), np.ones(1))


def flagged(x, thorough):
    return jnp.nansum(x) + 1000 * thorough, x[0] > 0


@pytest.mark.parametrize("where", [contextlib.nullcontext, on_a_gpu])
@pytest.mark.parametrize("doubtful", [[], [299], [0, 17, 256], range(20, 290), range(300)])
def test_only_the_doubtful_series_run_again(where, doubtful):
    x = -np.random.default_rng(0).random((300, 5))
    x[list(doubtful), 0] = 1
    with where():
        found, _ = map_series(flagged, {"x": observations(x)}, retry=lambda out: np.asarray(out[1]))
    close(found, x.sum(axis=1) + 1000 * (x[:, 0] > 0))


@pytest.mark.parametrize("order", ["C", "F"])
def test_large_input_is_screened_in_blocks_as_a_whole(order):
    x = np.asarray(np.random.default_rng(0).random((3000, 2, 400)), order=order)
    close(over_series(lambda part: part.max(axis=-1), x), x.max(axis=-1), 0)
    close(in_blocks(np.negative, x, np.dtype("f4")), -x.astype("f4"), 0)
    x[2999, 1, 7] = -9999
    with pytest.warns(evt.FillValueWarning, match="-9999"):
        as_series(x)
