"""What every public estimator promises. A new one fails the first test until it has a case."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevt as evt
from tests.support.checks import (
    assert_exports_for_cuda,
    close,
    compilations,
    directional_difference,
    ignore_statuses,
    jit_for_one_call,
    row,
    trees_close,
)
from tests.support.contract import CASES, NOT_ESTIMATORS, answers, batch, floats

pytestmark = ignore_statuses
QUICK = {"hill", "eta_test"}
each_estimator = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)


def test_every_public_estimator_has_a_case():
    names = {
        name
        for space in (evt, evt.risk)
        for name in space.__all__
        if inspect.isfunction(getattr(space, name))
    }
    assert names == {name for name in CASES if name.islower()} | NOT_ESTIMATORS


@each_estimator
def test_contract(name):
    """One test for each estimator, so that its checks share their traces and programs."""
    case, data = CASES[name], batch(CASES[name].data)
    together = case.call(data)
    for path, leaf in answers(row(together, slice(None, None, 4))).items():
        is_known = np.isfinite(leaf).reshape(2, -1)
        assert np.all(is_known.any(axis=1) if case.keeps_length else is_known), path
    with compilations() as found:
        case.call(data)
        case.call(np.concatenate([data, data[:1]]))
    assert not found

    # Each series gets the answer it would alone, padded or not, and under transforms.
    alone = case.call(data[4])
    trees_close(row(together, 4), alone, 1e-7, gaps=True)
    padded = case.call(np.concatenate([data[4], np.nan * data[4, :10]]))
    for long, short in zip(jax.tree.leaves(padded), jax.tree.leaves(alone), strict=True):
        close(
            long[: len(short)] if case.keeps_length and short.ndim else long,
            short,
            1e-7,
            1e-12,
            gaps=True,
        )
    fit, ask = case.steps or (lambda x: None, lambda _, x: case.call(x))
    trees_close(jit_for_one_call(jax.vmap(ask))(fit(data), data), together, 1e-7, gaps=True)
    assert_exports_for_cuda(ask, fit(data), data)
    if hasattr(together, "status"):
        assert np.all(together.status[1:4] > evt.Status.IRREGULAR)

    single = case.call(data[4].astype(np.float32))
    assert {leaf.dtype for leaf in floats(single)} == {np.dtype(np.float32)}
    if not case.random:
        trees_close(floats(single), floats(alone), 0.01, 1e-3, gaps=True)

    for tiny in (data[4, :0], data[4, :1]):
        try:
            result = case.call(tiny)
        except ValueError as error:
            assert str(error).startswith(("k must", "lags must"))  # noqa: PT017
        else:
            assert not hasattr(result, "status") or np.all(result.status == evt.Status.TOO_FEW)

    if case.gradient:
        check_gradient(case, fit, ask, data)
    check_modes(case, fit, ask, data, together)
    check_no_tracer_leaks(ask, fit(data[0]), data[0])


def gradient_of(ask):
    """The sum of all answers, and its gradient in the fit and the data."""

    def total(*inputs):
        answered = floats(ask(*inputs))
        return sum(jnp.sum(jnp.where(jnp.isfinite(leaf), leaf, 0)) for leaf in answered)

    return total, jax.grad(total, (0, 1), allow_int=True)


def check_gradient(case, fit, ask, data):
    """By the chain rule, in which the fit's slopes come from differences."""
    (total, gradient), fitted = gradient_of(ask), fit(data)
    in_fit, in_data = jax.device_get(jit_for_one_call(gradient)(fitted, data))
    assert np.isfinite(in_data).all()
    for slope, leaf in zip(floats(in_fit), floats(fitted), strict=True):
        assert np.isfinite(slope[np.isfinite(leaf)]).all()
    direction = np.zeros(data.shape)
    direction[4] = np.random.default_rng(0).normal(size=data.shape[1:])
    moves = [floats(fit(data + step * direction)) for step in (1e-7, -1e-7)]
    through_fit = sum(
        np.nansum(slope * (np.nan_to_num(up) - np.nan_to_num(down))) / 2e-7
        for slope, up, down in zip(floats(in_fit), *moves, strict=True)
    )
    if case.gradient == "zero":
        close(in_data, 0)
        close(through_fit, 0)
    else:
        expected = directional_difference(lambda x: total(fit(x), x), data, direction, 1e-7)
        close(np.sum(in_data * direction) + through_fit, expected, 1e-3)


def check_modes(case, fit, ask, data, expected):
    with jax.numpy_rank_promotion("raise"):
        with jax.disable_jit():
            trees_close(case.call(data), expected, 0, 0, gaps=True)
        if case.gradient:
            assert jax.eval_shape(gradient_of(ask)[1], fit(data), data)[1].shape == data.shape


def check_no_tracer_leaks(ask, fitted, x):
    with jax.checking_leaks():
        assert floats(jax.eval_shape(ask, fitted, x))
