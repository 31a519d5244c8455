"""Maximum likelihood for one series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.optimize.implicit import differentiable
from jaxevt._core.optimize.solver import minimize
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.estimation.objective import Problem, set_up
from jaxevt.univariate.fitted.fit import Fit, make_fit
from jaxevt.univariate.models.model import Model, Params
from jaxevt.univariate.models.regression import Regression
from jaxevt.univariate.models.samples import Series, select_extremes


def problem_derivatives(theta: Array, problem: Problem) -> tuple[Array, Array, Array]:
    return problem.derivatives(theta)


def fit_by_likelihood(
    series: Series,
    penalty: Callable[[Params], Array] | None,
    model: Model,
    width: int | None,
    thorough: bool,
) -> Fit:
    extremes = select_extremes(model, series, width)
    problem, starts, bases, status = set_up(model, series, extremes, penalty)
    solution = minimize(
        lax.stop_gradient(problem).objective(),
        starts,
        usable(status),
        optimizer=model.optimizer,
        rescue=thorough,
    )
    irregular = problem.lowest_shape(solution.point) <= -0.5
    status = first_status(failure(status), failure(solution.status), (irregular, Status.IRREGULAR))

    problem = frozen_unless(usable(status), problem.reverse_differentiable())
    theta, value, inverse_hessian, _ = differentiable(problem_derivatives, solution, problem)
    jacobian = jax.jacfwd(lambda theta: jnp.concatenate(problem.in_user_units(theta)))(theta)
    cov = transform_cov(jacobian, inverse_hessian)
    loglik = problem.loglik(theta, value)
    regression = Regression(problem.in_user_units(theta), cov, bases)
    origin = {name: jnp.zeros_like(basis.center) for name, basis in bases.items()}
    params, cov = regression.at(origin)
    return make_fit(
        model, series, extremes, params, cov, loglik, status, regression if bases else None
    )
