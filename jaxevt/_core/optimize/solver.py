"""The one minimiser: Newton from a sequence of starts, with an optax optimiser as the rescue."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from optax import GradientTransformation

from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.numerics.searches import search_loop
from jaxevt._core.optimize.linesearch import backtracking
from jaxevt._core.optimize.newton import NewtonState, damped_newton
from jaxevt._core.pytree import Array, PyTree, Real
from jaxevt._core.status import Status, first_status, usable

_NEWTON_STEPS = 100
OPTIMIZER_STEPS = 5000
_RESCUE_STEPS = 300
# Beyond this many parameters, L-BFGS does most of the way more cheaply than Newton.
_MANY_PARAMETERS = 40


class Objective(NamedTuple):
    """A negative log-likelihood of a parameter vector whose entries are of order one.

    Attributes:
        value: The function itself; not finite outside its domain.
        derivatives: Its value, gradient and Hessian.
        longest_step: From a point and a direction to the largest fraction of it to try.
        escaped: Whether a point has left the region where a minimum could be.
        terms: How many observations it sums over, which sets its rounding error.
        advance: From a point and a step to the next point: their sum, to first order.
        has_unknown_boundary: Whether `escaped` may miss a way out, so that the search must watch
            for one.
        rounding: What rounding adds to the error of its value, beyond that of a sum.
        warm_up: From a start and whether to work, to a point near the data. If there is one, the
            rescue is to try each start again through it.
        takes_final_step: Whether a search that has converged takes one step more, unless the
            Hessian is already that of the minimum to about nine digits.
    """

    value: Callable[[Array], Array]
    derivatives: Callable[[Array], tuple[Array, Array, Array]]
    longest_step: Callable[[Array, Array], Array]
    escaped: Callable[[Array], Array]
    terms: Array
    advance: Callable[[Array, Array], Array] = jnp.add
    has_unknown_boundary: bool = False
    rounding: Real = 0.0
    warm_up: Callable[[Array, Array], Array] | None = None
    takes_final_step: bool = False


class Solution(NamedTuple):
    point: Array
    value: Array
    inverse_hessian: Array
    status: Array


def minimize(
    objective: Objective,
    starts: Array,
    active: Array,
    *,
    optimizer: optax.GradientTransformation | None = None,
    rescue: bool = False,
) -> Solution:
    """Finds a local minimum, trying each start until one leads to it. Not differentiable.

    Args:
        objective: What to minimise.
        starts: Starting points, (attempts, parameters).
        active: Whether to search at all: a bad series must not hold up its tile.
        optimizer: Does the search instead of Newton, which then only polishes a point that
            is within a tenth of a standard error of the minimum.
        rescue: Whether L-BFGS, or the warm-up, takes over when every start has stalled.
    """
    attempts, size = starts.shape
    warm_up = objective.warm_up if rescue else None
    rescue, cold = rescue and optimizer is None and warm_up is None, attempts
    attempts = attempts if warm_up is None else 2 * attempts

    def unfinished(carry: tuple[Array, Solution]) -> Array:
        attempt, best = carry
        rescuable = rescue & (attempt == attempts) & (best.status == Status.NOT_CONVERGED)
        return active & ~usable(best.status) & ((attempt < attempts) | rescuable)

    def search(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        attempt, best = carry
        # Under vmap a finished series still enters this body, and must leave it at once.
        live = unfinished(carry)
        start = jnp.where(attempt < attempts, starts[attempt % cold], best.point)
        if warm_up is not None:
            start = warm_up(start, live & (attempt >= cold))
        if optimizer is not None:
            start = descend(objective, optimizer, start, live, OPTIMIZER_STEPS)
        elif rescue or size > _MANY_PARAMETERS:
            wanted = live & ((attempt == attempts) | (size > _MANY_PARAMETERS))
            lbfgs = optax.lbfgs(memory_size=5, linesearch=backtracking())
            start = descend(objective, lbfgs, start, wanted, _RESCUE_STEPS)
        found = newton_search(objective, start, live, polish_only=optimizer is not None)
        tied = (found.status == best.status) & (found.value < best.value)
        better = (found.status < best.status) | tied
        return attempt + 1, jax.tree.map(lambda a, b: jnp.where(better, a, b), found, best)

    nothing = Solution(
        starts[0],
        jnp.full((), jnp.inf, starts.dtype),
        jnp.zeros((size, size), starts.dtype),
        jnp.int8(Status.NOT_CONVERGED),
    )
    return while_loop(unfinished, search, (jnp.int32(0), nothing))[1]


def newton_search(
    objective: Objective, start: Array, active: Array, polish_only: bool = False
) -> Solution:
    """Newton's method from one start."""
    eps = float(jnp.finfo(start.dtype).eps)
    terms = objective.terms.astype(start.dtype)
    tolerance = eps**0.7 + 1e3 * eps**2 * terms + objective.rounding
    noise = 64 * eps * terms + objective.rounding
    newton = damped_newton(objective.longest_step, objective.advance, noise)

    def converged(state: NewtonState) -> Array:
        return state.positive & (state.decrement < tolerance)

    def step(carry: PyTree) -> PyTree:
        count, point, before, evidence, _ = carry
        value, gradient, hessian = objective.derivatives(point)
        move, state = newton.update(gradient, before, point, value=value, hessian=hessian)
        stalled = (state.damping < 1e-9) | (count >= _NEWTON_STEPS)
        if polish_only:
            stalled |= state.decrement > 1e-2
        if evidence is not None:
            evidence = evidence.after(before, state, value + jnp.sum(gradient))
            stalled |= evidence.linear_steps >= 7
        has_arrived = converged(state)
        if objective.takes_final_step:
            has_arrived &= converged(before) | (state.decrement < eps**1.07)
        done = has_arrived | objective.escaped(state.point) | stalled
        return count + 1, optax.apply_updates(point, move), state, evidence, ~done

    evidence = (
        _BoundaryEvidence(jnp.int32(0), 0 * terms) if objective.has_unknown_boundary else None
    )
    first = (jnp.int32(0), start, newton.init(start), evidence, active)
    _, point, state, evidence, _ = search_loop(lambda carry: carry[-1], step, first)
    escaped, settled = objective.escaped(state.point), converged(state)
    point = jnp.where(settled, point, state.point)
    if evidence is not None:
        # A user's formula can be noisier than ours, and stall a search that has all but ended.
        settled |= state.positive & (state.decrement < eps**0.4) & (evidence.infeasible_steps < 0.1)
        is_at_boundary = ~settled & (evidence.infeasible_steps > 0.5) & jnp.isfinite(state.value)
        escaped |= is_at_boundary | (evidence.linear_steps >= 4)
    status = first_status((escaped, Status.BOUNDARY), (~settled, Status.NOT_CONVERGED))
    return Solution(point, state.value, state.inverse_hessian, status)


class _BoundaryEvidence(NamedTuple):
    """Evidence that a search is heading for an edge of the parameter space.

    Attributes:
        linear_steps: Short steps in a row that each shrank by a ratio. Near a minimum they would
            square.
        infeasible_steps: A fading count of the steps that left the domain.
    """

    linear_steps: Array
    infeasible_steps: Array

    def after(self, before: NewtonState, state: NewtonState, value: Array) -> "_BoundaryEvidence":
        ratio = state.decrement / before.decrement
        is_short = state.decrement < 1e-2
        linear_steps = self.linear_steps + (is_short & state.positive & (ratio < 0.9))
        linear_steps = jnp.where(is_short & (ratio > 0.15), linear_steps, 0)
        return _BoundaryEvidence(linear_steps, 0.93 * self.infeasible_steps + ~jnp.isfinite(value))


def descend(
    objective: Objective, optimizer: GradientTransformation, start: Array, active: Array, steps: int
) -> Array:
    """The best point that an optax optimiser finds for the mean of the objective's terms."""
    optimizer = optax.with_extra_args_support(optimizer)
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.45

    def mean(point: Array) -> Array:
        value = objective.value(point) / objective.terms.astype(start.dtype)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(carry: PyTree) -> PyTree:
        count, point, state, best, lowest, running = carry
        value, gradient = jax.value_and_grad(mean)(point)
        inside = jnp.isfinite(value + jnp.sum(gradient))
        move, moved = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=mean
        )
        state = jax.tree.map(lambda a, b: jnp.where(inside, a, b).astype(b.dtype), moved, state)
        best = jnp.where(inside & (value < lowest), point, best)
        flat = inside & (jnp.max(jnp.abs(gradient)) < tolerance)
        lowest = jnp.where(inside, jnp.minimum(value, lowest), lowest)
        running &= ~flat & ~objective.escaped(best) & (count < steps) & jnp.isfinite(lowest)
        point = jnp.where(inside, point + move.astype(point.dtype), (point + best) / 2)
        return count + 1, point, state, best, lowest, running

    state = jax.tree.map(jnp.asarray, optimizer.init(start))
    first = (jnp.int32(0), start, state, start, jnp.full((), jnp.inf, start.dtype), active)
    return search_loop(lambda carry: carry[-1], step, first)[3]
