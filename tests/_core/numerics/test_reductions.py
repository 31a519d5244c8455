import jax
import numpy as np
import pytest

from jaxevt._core.numerics.reductions import lowest


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_minimum_and_its_gradient_along_any_axis(axis):
    x = np.random.default_rng(0).normal(size=(5, 3))
    np.testing.assert_array_equal(lowest(x, axis=axis), x.min(axis))
    gradient = jax.grad(lambda x: lowest(x, axis=axis).sum())(x)
    np.testing.assert_array_equal(gradient, x == x.min(axis, keepdims=True))
    x[2, 1] = np.nan
    np.testing.assert_array_equal(lowest(x, axis), x.min(axis))
