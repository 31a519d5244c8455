import jax
import mpmath as mp
import numpy as np
import pytest

from jaxevt._core.numerics.special import gamma_excess, log1mexp, shape_exp, shape_log
from tests.support.checks import close

mp.mp.dps = 120
SIZES = np.concatenate([[1e-14, 1e-8], np.geomspace(1e-4, 0.45, 14)])
SHAPES = np.concatenate([-SIZES, [0.0], SIZES])


def exact_log(z, shape):
    return mp.log1p(shape * z) / shape if shape else z


def exact_exp(y, shape):
    return mp.expm1(shape * y) / shape if shape else y


@pytest.mark.parametrize(("ours", "exact"), [(shape_log, exact_log), (shape_exp, exact_exp)])
@pytest.mark.parametrize("orders", [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0), (1, 2)])
def test_derivatives_through_shape_zero(ours, exact, orders):
    for argument, order in enumerate(orders):
        for _ in range(order):
            ours = jax.grad(ours, argument)
    ours = jax.jit(jax.vmap(ours, (None, 0)))
    expected = [float(mp.diff(exact, (2, mp.mpf(s)), orders, h=1e-25)) for s in SHAPES]
    close(ours(2.0, SHAPES), expected, 1e-11)
    close(ours(np.float32(2), SHAPES.astype(np.float32)), expected, 5e-4)


def test_gamma_excess():
    expected = [float((mp.gamma(1 - mp.mpf(s)) - 1) / s if s else mp.euler) for s in SHAPES]
    close(gamma_excess(SHAPES), expected, 1e-13)


def test_log1mexp():
    x = np.geomspace(1e-80, 200, 40)
    close(log1mexp(x), [float(mp.log(1 - mp.exp(-mp.mpf(v)))) for v in x], 1e-13)
