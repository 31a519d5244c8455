import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt import Status, kernels
from tests.support.checks import close, directional_difference, ignore_statuses
from tests.support.data import danish, gpd_draws

K = np.array([5, 50, 109, 500])


def downwards():
    return -np.sort(-danish())


def by_formula(method, k):
    top = downwards()
    logs = np.log(top[:k] / top[k])
    hill = logs.mean()
    if method == "moment":
        return hill + 1 - 0.5 / (1 - hill**2 / np.mean(logs**2))
    if method == "pickands":
        return np.log2((top[k - 1] - top[2 * k - 1]) / (top[2 * k - 1] - top[4 * k - 1]))
    if method == "epd":
        rho = -hill
        gap = np.mean(np.exp(-logs)) - 1 / (1 - rho)
        return hill - hill * (1 - 2 * rho) * (1 - rho) ** 3 / rho**4 * gap * rho / (1 - rho)
    t = np.arange(1, k + 1) / k
    weight = 4 - 6 * t if method == "unbiased" else method(t)
    return np.sum(t * weight * np.log(top[:k] / top[1 : k + 1]))


def test_danish_hill():
    index = evt.hill(danish(), [50, 109, 500])
    close(index.value, [0.536051, 0.631218, 0.703836], 0, 5e-7)
    close(index.se, index.value / np.sqrt([50, 109, 500]))


@pytest.mark.parametrize("method", ["moment", "pickands", "epd", "unbiased"])
def test_estimators_match_their_formulas(method):
    close(evt.tail_index(danish(), K, method=method).value, [by_formula(method, k) for k in K])


@pytest.mark.parametrize(
    ("kernel", "formula", "variance", "moment"),
    [  # the integrals of K^2 and of t^0.3 K are from Goegebeur and Guillou's corollaries
        (kernels.Power(0.5), lambda t: 1.5 * t**0.5, 1.5**2 / 2, 1.5 / 1.8),
        (kernels.PowerLog(1), lambda t: -4 * t * np.log(t), 32 / 27, (2 / 2.3) ** 2),
        (
            kernels.Log(1.5),
            lambda t: (-np.log(t)) ** 1.5 / math.gamma(2.5),
            6 / math.gamma(2.5) ** 2,
            1.3**-2.5,
        ),
        (kernels.Optimal(0.3), lambda t: (1.69 - 2.08 * t**0.3) / 0.09, 1.69 / 0.09, 0),
        (kernels.Unbiased(kernels.Power(0), kernels.Power(1)), lambda t: 4 - 6 * t, 4, 1.4 / 2.99),
        (kernels.Custom(lambda t: 2 - 2 * t), lambda t: 2 - 2 * t, 4 / 3, 2 / 2.99),
    ],
)
def test_kernels(kernel, formula, variance, moment):
    index = evt.tail_index(danish(), K, method=kernel)
    close(index.value, [by_formula(formula, k) for k in K], 1e-8)
    close(index.se, np.abs(index.value) * np.sqrt(variance / K))
    close(kernel.asymptotic_bias(0.5, 0.6), -0.25 * moment, 1e-9, 1e-12)


def test_kernels_that_make_no_estimator_are_refused():
    with pytest.raises(ValueError, match="integral"):
        kernels.Custom(lambda t: t)
    with pytest.raises(ValueError, match="biases"):
        kernels.Unbiased(kernels.Power(1), kernels.Power(1))


@pytest.mark.parametrize(
    ("method", "shape"),
    [("hill", 0.5), ("unbiased", 0.5), ("epd", 0.7), ("moment", 0.5), ("moment", -0.4)]
    + [("pickands", shape) for shape in (-0.4, 0, 0.5)],
)
def test_errors_match_the_sampling_spread(method, shape):
    x = gpd_draws((600, 4000), shape) + (2 / shape if shape > 0 else 100)
    index = evt.tail_index(x, 800, method=method)
    close(index.value.mean(), shape, 0, 0.015)
    close(np.median(index.se), index.value.std(), 0.1)


@pytest.mark.parametrize("method", ["unbiased", "epd"])
def test_bias_reduction(method):
    x = stats.burr12(1, 1).rvs((300, 2000), random_state=0)  # shape 1, second order in 1 / x
    assert evt.hill(x, 400).value.mean() - 1 > 0.1
    assert abs(evt.tail_index(x, 400, method=method).value.mean() - 1) < 0.03


@ignore_statuses
def test_statuses_and_their_gradients():
    x = np.array([[-3, -1, 1, 2, 4, 8], [2] * 6, [1, 2, 4] + [np.nan] * 3, [1, 2, 3, 4, 5, np.inf]])
    index = evt.hill(x, [2, 4])
    assert index.status.tolist() == [[0, 6], [5, 5], [0, Status.TOO_FEW], [6, 6]]
    close(index.value[[0, 2], 0], 1.5 * np.log(2))
    gradient = jax.grad(lambda x: jnp.nansum(evt.weissman(x, 0.01, [2, 4]).value))(x)
    assert np.isfinite(gradient).all()
    close(gradient[1::2], 0)


def test_gradient_matches_finite_differences():
    def index(x):
        return evt.tail_index(x, 40, method="unbiased").value

    x, direction = gpd_draws(100, 0.5), np.random.default_rng(0).normal(size=100)
    close(jax.grad(index)(x) @ direction, directional_difference(index, x, direction, 1e-7), 1e-5)


def test_weissman_and_its_inverse():
    p, hill = np.array([[1e-3], [1e-5]]), evt.hill(danish(), K).value
    level = evt.weissman(np.append(danish(), np.nan), p[:, 0], K)
    top = downwards()
    close(level.value, top[K] * (K / (top.size * p)) ** hill)
    close(np.diag(evt.weissman_probability(danish(), level.value[0], K).value), 1e-3)
    close(evt.weissman(-danish(), p[:, 0], K, tail="lower").value, -level.value)


def test_weissman_errors_match_the_sampling_spread():
    x = stats.pareto(3).rvs((600, 4000), random_state=0)
    for result in (evt.weissman(x, 1e-4, 400), evt.weissman_probability(x, 15, 400)):
        close(np.median(result.se), result.value.std(), 0.1)
    measure = evt.tail_empirical_measure(x, 100, 1.3)
    close(measure.value, np.sum(x > 1.3 * np.sort(x)[:, [-101]], axis=1) / 100)
    close(np.median(measure.se), measure.value.std(), 0.1)
