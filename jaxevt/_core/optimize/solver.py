"""The one minimiser: Newton from a sequence of starts, with an optax optimiser as the rescue."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.optimize.linesearch import backtracking
from jaxevt._core.optimize.newton import NewtonState, damped_newton
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, first_status, usable

_NEWTON_STEPS = 100
_OPTIMIZER_STEPS = 5000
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
    """

    value: Callable[[Array], Array]
    derivatives: Callable[[Array], tuple[Array, Array, Array]]
    longest_step: Callable[[Array, Array], Array]
    escaped: Callable[[Array], Array]
    terms: Array
    advance: Callable[[Array, Array], Array] = jnp.add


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
        rescue: Whether L-BFGS takes over when every start has stalled.
    """
    attempts, size = starts.shape
    rescue = rescue and optimizer is None

    def unfinished(carry: tuple[Array, Solution]) -> Array:
        attempt, best = carry
        rescuable = rescue & (attempt == attempts) & (best.status == Status.NOT_CONVERGED)
        return active & ~usable(best.status) & ((attempt < attempts) | rescuable)

    def search(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        attempt, best = carry
        # Under vmap a finished series still enters this body, and must leave it at once.
        live = unfinished(carry)
        start = jnp.where(attempt < attempts, starts[attempt % attempts], best.point)
        if optimizer is not None:
            start = _descend(objective, optimizer, start, live, _OPTIMIZER_STEPS)
        elif rescue or size > _MANY_PARAMETERS:
            wanted = live & ((attempt == attempts) | (size > _MANY_PARAMETERS))
            lbfgs = optax.lbfgs(memory_size=5, linesearch=backtracking())
            start = _descend(objective, lbfgs, start, wanted, _RESCUE_STEPS)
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
    tolerance = eps**0.7 + 1e3 * eps**2 * terms
    newton = damped_newton(objective.longest_step, objective.advance, noise=64 * eps * terms)

    def converged(state: NewtonState) -> Array:
        return state.positive & (state.decrement < tolerance)

    def step(carry: Any) -> Any:
        count, point, state, _ = carry
        value, gradient, hessian = objective.derivatives(point)
        move, state = newton.update(gradient, state, point, value=value, hessian=hessian)
        stalled = (state.damping < 1e-9) | (count >= _NEWTON_STEPS)
        if polish_only:
            stalled |= state.decrement > 1e-2
        done = converged(state) | objective.escaped(state.point) | stalled
        return count + 1, optax.apply_updates(point, move), state, ~done

    first = (jnp.int32(0), start, newton.init(start), active)
    _, point, state, _ = while_loop(lambda carry: carry[-1], step, first)
    status = first_status(
        (objective.escaped(state.point), Status.BOUNDARY),
        (~converged(state), Status.NOT_CONVERGED),
    )
    point = jnp.where(converged(state), point, state.point)
    return Solution(point, state.value, state.inverse_hessian, status)


def _descend(
    objective: Objective, optimizer: Any, start: Array, active: Array, steps: int
) -> Array:
    """The best point that an optax optimiser finds for the mean of the objective's terms."""
    optimizer = optax.with_extra_args_support(optimizer)
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.45

    def mean(point: Array) -> Array:
        value = objective.value(point) / objective.terms.astype(start.dtype)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(carry: Any) -> Any:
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
    return while_loop(lambda carry: carry[-1], step, first)[3]
