import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxevt import Status
from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.linalg import positive_inverse
from jaxevt._core.optimize.solver import Objective, minimize
from tests.support.checks import close


def objective(function, longest_step=lambda point, direction: 1.0):
    def derivatives(point):
        return by_autodiff(function, point)

    return Objective(function, derivatives, longest_step, lambda p: p[0] > 50, jnp.array(1))


def rosenbrock(p):
    return 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2


@pytest.mark.parametrize("size", [1, 3, 9])
def test_inverse(size):
    root = np.random.default_rng(size).normal(size=(size, size + 2))
    inverse, positive = positive_inverse(jnp.array(root @ root.T))
    close(inverse, np.linalg.inv(root @ root.T))
    assert positive
    inverse, positive = positive_inverse(jnp.array(root @ root.T - 40 * np.eye(size)))
    assert not positive
    assert np.linalg.eigvalsh(inverse).min() > 0


def test_a_start_outside_the_domain_passes_to_the_next():
    found = minimize(objective(rosenbrock), jnp.array([[jnp.nan, 0], [-1.2, 1]]), jnp.array(True))
    assert found.status == Status.OK
    close(found.point, [1, 1])
    close(found.inverse_hessian, np.linalg.inv(jax.hessian(rosenbrock)(found.point)), 1e-4)


def test_an_unbounded_objective_is_a_boundary():
    found = minimize(objective(lambda p: -jnp.log(p[0])), jnp.ones((1, 1)), jnp.array(True))
    assert found.status == Status.BOUNDARY


@pytest.mark.parametrize(("rescue", "status"), [(False, Status.NOT_CONVERGED), (True, Status.OK)])
def test_lbfgs_rescues_a_newton_search_that_crawls(rescue, status):
    crawling = objective(rosenbrock, lambda point, direction: 1e-3 / jnp.linalg.norm(direction))
    found = minimize(crawling, jnp.array([[-1.2, 1]]), jnp.array(True), rescue=rescue)
    assert found.status == status


def test_many_parameters():
    rng = np.random.default_rng(0)
    design, counts = rng.normal(size=(300, 45)) / 7, rng.poisson(2, 300)
    poisson = objective(lambda p: jnp.sum(jnp.exp(design @ p) - counts * (design @ p)))
    found = minimize(poisson, jnp.zeros((1, 45)), jnp.array(True))
    assert found.status == Status.OK
    assert np.abs(design.T @ (np.exp(design @ found.point) - counts)).max() < 1e-6
