"""Maximum likelihood for one series, where a user's function gives the law."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from optax import GradientTransformation

from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.linalg import matmul, transform_cov
from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.numerics.reductions import count, extent
from jaxevt._core.optimize.implicit import differentiable
from jaxevt._core.optimize.solver import (
    OPTIMIZER_STEPS,
    Objective,
    Solution,
    descend,
    newton_search,
)
from jaxevt._core.pytree import Array, PyTree, not_none, pytree
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.distributions.base import Distribution
from jaxevt.univariate.estimation.any_law import has_quantiles, is_irregular, match_quantiles
from jaxevt.univariate.estimation.maximum_likelihood import problem_derivatives
from jaxevt.univariate.fitted.model_fit import ModelFit, make_model_fit
from jaxevt.univariate.models.covariates import find_basis
from jaxevt.univariate.models.likelihood import law_terms, without_narrow_intervals
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Points, Selection, Series

# Up to this many parameters make a small model, which an optimiser sees in standard units.
FEW_PARAMETERS = 12
MOST_WITH_HESSIAN = 200


@pytree
class FunctionProblem:
    """The function to minimise. The parameters, flattened, are origin + basis @ theta.

    Attributes:
        function: From parameters and covariates to a law.
        origin: A pytree of parameters.
        basis: None stands for the identity.
        constant: The log-likelihood of the data, less that of the points.
    """

    function: Callable[[PyTree, PyTree], Distribution]
    covariates: PyTree
    points: Points
    origin: PyTree
    basis: Array | None
    constant: Array
    penalty: Callable[[PyTree], Array] | None

    def vector(self, theta: Array) -> Array:
        step = theta if self.basis is None else matmul(self.basis, theta)
        return ravel_pytree(self.origin)[0] + step

    def params(self, theta: Array) -> PyTree:
        return ravel_pytree(self.origin)[1](self.vector(theta))

    @property
    def zero(self) -> Array:
        return jnp.zeros_like(ravel_pytree(self.origin)[0])

    @property
    def present(self) -> Array:
        return ~jnp.isnan(self.points.x)

    def law_at(self, theta: Array) -> Distribution:
        return self.function(self.params(theta), self.covariates)

    def terms(self, theta: Array) -> Array:
        law = self.law_at(theta)
        return jnp.where(law._valid() | ~self.present, law_terms(law, self.points), jnp.inf)

    def penalty_at(self, theta: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), theta.dtype)
        return jnp.sum(self.penalty(self.params(theta))).astype(theta.dtype)

    def value(self, theta: Array) -> Array:
        return jnp.sum(self.terms(theta)) + self.penalty_at(theta)

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        return by_autodiff(self.value, theta)

    def loglik(self, theta: Array, value: Array) -> Array:
        return self.penalty_at(theta) - value + self.constant

    def moved(self, theta: Array) -> "FunctionProblem":
        return dataclasses.replace(self, origin=self.params(theta), basis=None)

    def whitened(self) -> tuple["FunctionProblem", Array]:
        """With theta in units of one observation's information, and whether the data fixes all."""
        plain = lax.stop_gradient(dataclasses.replace(self, basis=None))
        scores = jnp.nan_to_num(jax.jacfwd(plain.terms)(self.zero), posinf=0, neginf=0)
        size = jnp.sum(jnp.abs(scores), axis=0) / count(self.present).astype(scores.dtype)
        (_, whitener), full_rank = find_basis(scores, self.present)
        full_rank &= jnp.max(jnp.abs(whitener) * size[:, None]) < jnp.finfo(size.dtype).eps ** -0.75
        basis = jnp.where(full_rank, whitener, jnp.diag(1 / jnp.where(size > 0, size, 1)))
        return dataclasses.replace(self, basis=basis), full_rank

    def objective(self) -> Objective:
        def longest_step(theta: Array, direction: Array) -> Array:
            return (1 + jnp.max(jnp.abs(theta))) / 2 / jnp.max(jnp.abs(direction))

        n, span, eps = count(self.present), extent(self.points.x), jnp.finfo(self.zero.dtype).eps
        width = span.high - span.low
        per_term = 4 * eps * jnp.abs(jnp.log(width)) + (10 * eps * span.high / width) ** 2
        return Objective(
            self.value,
            self.derivatives,
            longest_step,
            lambda theta: jnp.array(False),
            n,
            has_unknown_boundary=True,
            rounding=n.astype(width.dtype) * per_term,
        )

    def warmed(self, active: Array) -> "FunctionProblem":
        if not has_quantiles(self.law_at(self.zero)):
            return self
        start = ravel_pytree(self.origin)[0]
        raw = dataclasses.replace(self.moved(-start), basis=None)
        return raw.moved(match_quantiles(raw.law_at, raw.value, self.points, start, active))


def function_problem(
    model: Model, series: Series, penalty: Partial | None, params: PyTree
) -> tuple[FunctionProblem, Selection]:
    series = model._family.complete(series)
    selection = model._family.select(series)
    values = lax.stop_gradient(selection.values)
    spread = jnp.nanmean(jnp.abs(values - jnp.nanmean(values)))
    points, constant = without_narrow_intervals(selection.points, spread)
    parts = not_none(series.function), series.covariates, points, params, None, constant, penalty
    return FunctionProblem(*parts), selection


class _Round(NamedTuple):
    is_warm: Array
    is_last: Array
    running: Array
    problem: tuple[PyTree, Array | None]  # its origin and basis
    solution: Solution
    full_rank: Array


def _by_newton(problem: FunctionProblem, active: Array, thorough: bool) -> _Round:
    """From the start or, failing that, from its warm-up; and once more, in the optimum's units."""

    def search(state: _Round) -> _Round:
        before = dataclasses.replace(problem, origin=state.problem[0], basis=state.problem[1])
        origin = before.params(state.solution.point)
        origin = jax.tree.map(lambda a, b: jnp.where(state.is_last, a, b), origin, problem.origin)
        here = dataclasses.replace(problem, origin=origin)
        if thorough:
            here = here.warmed(state.running & state.is_warm & ~state.is_last)
        here, full_rank = here.whitened()
        found = newton_search(here.objective(), here.zero, state.running)
        is_last = usable(found.status) | state.is_warm | (not thorough)
        # A search that ran into an edge would only look settled if it began again from there.
        worst = jnp.where(state.solution.status == Status.BOUNDARY, Status.BOUNDARY, found.status)
        found = found._replace(
            status=jnp.where(state.is_last, worst, found.status).astype(jnp.int8)
        )
        running = state.running & ~state.is_last
        return _Round(
            jnp.array(True), is_last, running, (here.origin, here.basis), found, full_rank
        )

    zero, no = problem.zero, jnp.array(False)
    identity = jnp.eye(zero.size, dtype=zero.dtype)
    nothing = Solution(zero, zero[0], identity, jnp.int8(Status.NOT_CONVERGED))
    first = _Round(no, no, active, (problem.origin, identity), nothing, ~no)
    return while_loop(lambda state: state.running, search, first)


def _on_vectors(
    optimizer: GradientTransformation, unravel: Callable[[Array], PyTree]
) -> GradientTransformation:
    """An optimiser that is given vectors, and sees the user's pytree."""
    optimizer = optax.with_extra_args_support(optimizer)

    def update(
        gradient: Array, state: PyTree, params: Array, *, value: Array, **rest: Any
    ) -> tuple[Array, PyTree]:
        def value_fn(tree: PyTree) -> Array:
            return rest["value_fn"](ravel_pytree(tree)[0])

        slopes = unravel(gradient)
        move, state = optimizer.update(
            slopes, state, unravel(params), value=value, grad=slopes, value_fn=value_fn
        )
        return ravel_pytree(move)[0], state

    return optax.GradientTransformationExtraArgs(lambda v: optimizer.init(unravel(v)), update)  # type: ignore[arg-type]


def _by_optimizer(
    problem: FunctionProblem, model: Model, active: Array
) -> tuple[FunctionProblem, Solution]:
    """A model that trains to no isolated optimum, as a network does, is `IRREGULAR`."""
    zero, unravel = problem.zero, ravel_pytree(problem.origin)[1]
    if zero.size <= FEW_PARAMETERS:
        problem, start = problem.warmed(active).whitened()[0], zero
    else:
        if zero.size <= MOST_WITH_HESSIAN:
            problem = problem.warmed(active & ~jnp.isfinite(problem.value(zero)))
        start = ravel_pytree(problem.origin)[0]
        problem = problem.moved(-start)
    objective, optimizer = problem.objective(), _on_vectors(model.optimizer, unravel)
    point = descend(objective, optimizer, start, active, model.steps or OPTIMIZER_STEPS)

    value, gradient = jax.value_and_grad(problem.value)(point)
    _, slopes = jax.jvp(problem.terms, (point,), (gradient,))
    n = objective.terms.astype(value.dtype)
    drift = jnp.sum(gradient**2) / jnp.sqrt(jnp.sum(slopes**2))
    is_far = ~jnp.isfinite(value) | (drift > jnp.maximum(0.25 * jnp.sqrt(n), 3))
    status = first_status((is_far, Status.NOT_CONVERGED), (True, Status.IRREGULAR))
    if zero.size > MOST_WITH_HESSIAN:
        return problem, Solution(point, value, None, status)  # type: ignore[arg-type]
    polished = newton_search(
        objective._replace(has_unknown_boundary=False), point, active, polish_only=True
    )
    trained = Solution(point, value, jnp.zeros_like(polished.inverse_hessian), status)
    is_sharp = polished.status == Status.OK
    if problem.penalty is None:
        is_sharp &= problem.moved(point).whitened()[1]
    return problem, jax.tree.map(lambda a, b: jnp.where(is_sharp, a, b), polished, trained)


def fit_function(
    series: Series, penalty: Partial | None, model: Model, width: None, thorough: bool
) -> ModelFit:
    live, selection = function_problem(model, series, penalty, lax.stop_gradient(series.init))
    problem, size = lax.stop_gradient(live), live.zero.size
    needs_data = penalty is None and model.optimizer is None
    status = first_status(
        (selection.status == Status.INVALID, Status.INVALID),
        ((selection.n <= size) & needs_data, Status.TOO_FEW),
        failure(selection.status),
    )
    if model.optimizer is None:
        last = _by_newton(problem, usable(status), thorough)
        (origin, basis), solution = last.problem, last.solution
        is_loose = ~last.full_rank & jnp.isfinite(solution.value) & (penalty is None)
        status = first_status(failure(status), (is_loose, Status.DEGENERATE))
    else:
        problem, solution = _by_optimizer(problem, model, usable(status))
        origin, basis = problem.origin, problem.basis
    status = first_status(failure(status), (True, solution.status))
    live = frozen_unless(usable(status), dataclasses.replace(live, origin=origin, basis=basis))
    if solution.inverse_hessian is None:
        loglik = live.loglik(solution.point, live.value(solution.point))
        return make_model_fit(
            model, series, live.params(solution.point), None, loglik, selection.n, status
        )

    problem = lax.stop_gradient(live)
    sharp = is_irregular(problem.law_at, solution.point, solution.inverse_hessian, problem.present)
    irregular = sharp & (status == Status.OK)
    theta, value, cov, _ = differentiable(
        problem_derivatives, solution._replace(status=status), live
    )
    cov = cov if basis is None else transform_cov(basis, cov)
    status = first_status(failure(status), (irregular, Status.IRREGULAR), (True, status))
    loglik = live.loglik(theta, value)
    return make_model_fit(model, series, live.params(theta), cov, loglik, selection.n, status)
