"""Maximum likelihood for one series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.optimize.implicit import differentiable
from jaxevt._core.optimize.solver import minimize
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.estimation.set_up import set_up
from jaxevt.univariate.fitted.fit import Fit, make_fit
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.regression import Regression
from jaxevt.univariate.models.series import Series


def problem_derivatives(theta: Array, problem: Any) -> tuple[Array, Array, Array]:
    return problem.derivatives(theta)


def fit_by_likelihood(
    series: Series,
    penalty: Callable[[Any], Array] | None,
    model: Model,
    width: int | None,
    thorough: bool,
) -> Fit:
    selection = model._kind.select(series, width)
    problem, starts, bases, status = set_up(model, series, selection, penalty)
    constant = lax.stop_gradient(problem)
    solution = minimize(
        constant.objective(), starts, usable(status), optimizer=model.optimizer, rescue=thorough
    )
    irregular = constant.is_irregular(solution.point, solution.inverse_hessian)
    status = first_status(failure(status), failure(solution.status), (irregular, Status.IRREGULAR))

    problem = frozen_unless(usable(status), problem.reverse_differentiable())
    theta, value, inverse_hessian, _ = differentiable(problem_derivatives, solution, problem)
    jacobian = jax.jacfwd(lambda theta: jnp.concatenate(problem.in_user_units(theta)))(theta)
    cov = transform_cov(jacobian, inverse_hessian)
    loglik = problem.loglik(theta, value)
    regression = Regression(problem.in_user_units(theta), cov, bases)
    origin = {name: jnp.zeros_like(basis.center) for name, basis in bases.items()}
    params, cov = regression.at(problem.family, origin)
    return make_fit(
        model, series, selection, params, cov, loglik, status, regression if bases else None
    )
