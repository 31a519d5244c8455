import jax
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt._core.numerics import sorting
from tests.support.checks import assert_exports_for_cuda, close


@pytest.fixture(params=["auto", "xla"], autouse=True, scope="module")
def backend(request):
    evt.set_sort_backend(request.param)
    yield request.param
    evt.set_sort_backend("auto")


def awkward(dtype, n=40):
    x = np.random.default_rng(0).normal(size=(3, n)).round(1).astype(dtype)
    x[:, :6] = [np.nan, -np.nan, np.inf, -np.inf, -0.0, 0.0]
    return x


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_order_matches_numpy(dtype):
    x = awkward(dtype)
    np.testing.assert_array_equal(jax.jit(jax.vmap(sorting.ascending))(x), np.sort(x))
    np.testing.assert_array_equal(np.take_along_axis(x, sorting.argsort(x), -1), np.sort(x))


def test_largest_of_a_long_series():
    x = awkward(float, 3000)
    np.testing.assert_array_equal(sorting.largest(x, 9), -np.sort(-x)[:, :9])


def test_gradient_follows_the_permutation():
    weights = np.array([1.0, 10, 100])
    close(jax.grad(lambda x: sorting.ascending(x) @ weights)(np.array([5.0, 9, 2])), [10, 100, 1])


def test_positions_pad_and_truncate():
    mask = np.array([[0, 1, 0, 0, 1], [1, 1, 1, 1, 0], [0, 0, 0, 0, 0]], bool)
    found = jax.vmap(lambda m: sorting.positions(m, 3))(mask)
    assert found.tolist() == [[1, 4, 5], [0, 1, 2], [5, 5, 5]]


def test_quantile_skips_nan():
    x = awkward(float)[0, 4:].copy()
    x[3] = np.nan
    close(sorting.quantile(x, [0, 0.31, 1]), np.nanquantile(x, [0, 0.31, 1]))


def test_only_the_cpu_program_calls_back(backend):
    x = awkward(float)
    assert ("callback" in jax.jit(sorting.ascending).lower(x).as_text()) == (backend == "auto")
    assert_exports_for_cuda(sorting.ascending, x)


@pytest.mark.parametrize("ties", ["average", "min", "max"])
def test_ranks_match_scipy(ties):
    for x in (awkward(float), np.where(np.isinf(awkward(float)), 0, awkward(float))):
        expected = stats.rankdata(x, ties, axis=-1, nan_policy="omit")
        np.testing.assert_array_equal(sorting.rank(x, ties), expected)


def test_lexsort():
    keys = awkward(float)
    np.testing.assert_array_equal(sorting.lexsort(keys), np.lexsort(keys[::-1]))
