"""The damped Newton step, as an optax transformation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxevt._core.numerics.linalg import positive_inverse
from jaxevt._core.pytree import Array, PyTree


class NewtonState(NamedTuple):
    """The best point so far, and the step being tried from it."""

    point: Array
    value: Array
    inverse_hessian: Array
    direction: Array
    decrement: Array  # the squared length of the full step, in standard errors
    positive: Array  # whether the Hessian is positive definite
    damping: Array


def damped_newton(
    longest_step: Callable[[Array, Array], Array],
    advance: Callable[[Array, Array], Array],
    noise: Array,
) -> optax.GradientTransformationExtraArgs:
    """Newton's method with backtracking, at one evaluation an update.

    `update` takes the `value` and `hessian` at `params`. It moves on from `params` if they
    improve on the best point, and otherwise back towards that point. A batch therefore
    never waits in an inner line search.

    Args:
        longest_step: From a point and a direction to the largest fraction of it to try.
        advance: From a point and a step to the next point: their sum, to first order.
        noise: The rounding error of the value, within which a step counts as no worse.
    """

    def init(params: PyTree) -> NewtonState:
        infinite = jnp.full((), jnp.inf, params.dtype)
        unknown = jnp.zeros((params.size, params.size), params.dtype)
        still = jnp.zeros_like(params)
        stuck = jnp.zeros_like(infinite)
        return NewtonState(params, infinite, unknown, still, infinite, jnp.array(False), stuck)

    def update(
        gradient: Array,
        state: PyTree,
        params: PyTree = None,
        *,
        value: Array,
        hessian: Array,
        **_: object,
    ) -> tuple[Array, NewtonState]:
        inverse, positive = positive_inverse(hessian)
        direction = -jnp.sum(inverse * gradient, axis=-1)
        decrement = -jnp.sum(direction * gradient)
        damping = jnp.minimum(longest_step(params, direction), 1)
        onward = NewtonState(params, value, inverse, direction, decrement, positive, damping)
        back = state._replace(damping=0.35 * state.damping)
        better = jnp.isfinite(value + decrement) & (value <= state.value + noise)
        state = jax.tree.map(lambda a, b: jnp.where(better, a, b), onward, back)
        return advance(state.point, state.damping * state.direction) - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
