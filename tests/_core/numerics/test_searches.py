"""A few slow series must not make a whole batch step, and must end as they would alone."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.buffer_callback import buffer_callback

import jaxevt as evt
from jaxevt._core.batching import chunking
from jaxevt._core.numerics.searches import search_loop
from tests.support.checks import close, ignore_rounding, ignore_statuses, row, trees_close
from tests.support.data import gev_draws
from tests.support.pretend import on_a_gpu

RNG = np.random.default_rng(0)
evaluated = []


def _count(_context, out, _value):
    np.asarray(out)[...] = 0
    evaluated.append(np.asarray(out).size)


def counted(value):
    """0, after noting for how many series the program computes it."""
    result = jax.ShapeDtypeStruct((), value.dtype)
    return buffer_callback(_count, result, vmap_method="broadcast_all")(
        jax.lax.stop_gradient(value)
    )


def with_work(call):
    evaluated.clear()
    return jax.block_until_ready(call()), sum(evaluated)


def repeated_sum(x, shift, steps):
    def step(state):
        return state[0] + 1, state[1] / 2 + jnp.sum(x * state[0] + shift) + counted(state[1])

    return search_loop(lambda state: state[0] < steps, step, (jnp.int32(0), jnp.zeros(())))[1]


def by_hand(x, shift, steps):
    return sum((x.sum() * i + shift.sum()) / 2.0 ** (steps - 1 - i) for i in range(steps))


@pytest.mark.parametrize("slow", [[], [0], [7, 1023], [3, 500, 501, 900], range(60), range(5, 300)])
def test_against_a_plain_loop(slow):
    x, shift, steps = RNG.random((1024, 64)), RNG.random(64), RNG.integers(0, 4, 1024)
    steps[list(slow)] = RNG.integers(30, 50, len(slow))
    found, work = with_work(lambda: jax.jit(jax.vmap(repeated_sum, (0, None, 0)))(x, shift, steps))
    close(found, [by_hand(own, shift, n) for own, n in zip(x, steps, strict=True)])
    width = 2 if len(slow) <= 2 else 64 if len(slow) <= 64 else 1024
    assert steps.sum() <= work <= 3 * 1024 + 47 * width


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_either_of_two_batch_axes_is_gathered(order):
    x, shifts, steps = RNG.random((1024, 64)), RNG.random((2, 64)), RNG.integers(1, 4, (1024, 2))
    steps[7, 1] = 200
    inner, outer = np.array([(0, None, 0), (None, 0, 0)], object)[list(order)]
    both = jax.jit(jax.vmap(jax.vmap(repeated_sum, tuple(inner)), tuple(outer)))
    found, work = with_work(lambda: both(x, shifts, steps.transpose(order[::-1])))
    expected = [[by_hand(x[i], shifts[j], steps[i, j]) for j in (0, 1)] for i in range(1024)]
    close(found.transpose(order[::-1]), expected)
    assert work <= 2 * (3 * 1024 + 197 * 2)


def test_it_has_no_derivative():
    gradient = jax.grad(lambda x: x.sum() + repeated_sum(x, x, 3))(jnp.ones(4))
    close(gradient, 1)


@ignore_statuses
@ignore_rounding
@pytest.mark.slow
def test_one_hard_series_in_4096_costs_under_twice_the_work():
    clean = gev_draws((4096, 100))

    def fit(x):
        trend = {"loc": np.arange(100.0)}
        return evt.fit_gev(x, covariates=trend, penalty=lambda p: counted(p.shape))

    def with_one(series):
        return np.insert(clean[1:], 77, series, axis=0)

    capped = np.minimum(clean[0], np.quantile(clean[0], 0.6))
    # Ties at the minimum leave no maximum. Rounding decides in which way the rescue then fails.
    floored = [np.where(x < 11, 6, x) for x in clean[:3]]
    rescue = mock.patch.object(chunking, "_thorough", wraps=chunking._thorough)
    with on_a_gpu(), rescue as rescued:
        expected, usual = with_work(lambda: fit(clean))
        for rescues, series in enumerate([capped, *floored]):
            found, work = with_work(lambda series=series: fit(with_one(series)))
            assert rescued.call_count == rescues
            failures = [evt.Status.BOUNDARY] + [evt.Status.NOT_CONVERGED] * bool(rescues)
            assert found.status[77] in failures
            assert usual < work < 2 * usual
            trees_close(row(found, np.arange(4096) != 77), row(expected, slice(1, None)))
