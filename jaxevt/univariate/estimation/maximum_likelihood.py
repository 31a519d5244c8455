"""Maximum likelihood for one series."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.compilation import modes
from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.optimize.implicit import differentiable
from jaxevt._core.optimize.solver import minimize
from jaxevt._core.pytree import Array, not_none
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.estimation.set_up import set_up
from jaxevt.univariate.fitted.fit import Fit, make_fit
from jaxevt.univariate.models.head_start import head_start
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.parameters import Penalty
from jaxevt.univariate.models.regression import Regression
from jaxevt.univariate.models.series import Series


class Differentiable(Protocol):
    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]: ...


def problem_derivatives(theta: Array, problem: Differentiable) -> tuple[Array, Array, Array]:
    return problem.derivatives(theta)


def has_head_start(model: Model, series: Series, penalty: Penalty | None) -> bool:
    extras = series.covariates, series.fixed, series.bounds, series.resolution, series.init
    is_bare = not jax.tree.leaves(extras) and penalty is None and model.optimizer is None
    return is_bare and model._family.quick_step is not None


def fit_by_likelihood(
    series: Series,
    penalty: Penalty | None,
    model: Model,
    width: int | None,
    thorough: bool,
) -> Fit:
    selection = model._family.select(series, width)
    problem, starts, bases, status, anchors = set_up(model, series, selection, penalty)
    constant, is_plain = lax.stop_gradient(problem), has_head_start(model, series, penalty)
    # The errors must not tell whether a search had the head start.
    objective = constant.objective()._replace(takes_final_step=is_plain)
    if is_plain and not modes.is_small() and problem.points.filled is None:
        step = not_none(problem.family.quick_step)
        near = head_start(step, constant.points.x, *anchors, usable(status))
        first = jnp.stack([getattr(near, name) for name in problem.free])
        starts = starts.at[0].set(jnp.where(jnp.isnan(first), starts[0], first))
    solution = minimize(
        objective, starts, usable(status), optimizer=model.optimizer, rescue=thorough
    )
    irregular = constant.is_irregular(solution.point, solution.inverse_hessian)
    status = first_status(failure(status), failure(solution.status), (irregular, Status.IRREGULAR))

    problem = frozen_unless(usable(status), problem.reverse_differentiable())
    theta, value, inverse_hessian, _ = differentiable(problem_derivatives, solution, problem)
    jacobian = jax.jacfwd(lambda theta: jnp.concatenate(problem.in_user_units(theta)))(theta)
    cov = transform_cov(jacobian, problem.where_pinned(0, inverse_hessian))
    loglik = problem.loglik(theta, value)
    regression = Regression(problem.in_user_units(theta), cov, bases)
    params, cov = regression.at(problem.family, regression.origin)
    return make_fit(
        model, series, selection, params, cov, loglik, status, regression if bases else None
    )
