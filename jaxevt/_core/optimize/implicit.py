"""Derivatives of minimisers and roots by the implicit function theorem."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import matmul, transform_cov
from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.optimize.solver import Solution
from jaxevt._core.pytree import Array, PyTree, Real
from jaxevt._core.status import frozen_unless, usable

Derivatives = Callable[[Array, PyTree], tuple[Array, Array, Array]]


def differentiable(derivatives: Derivatives, solution: Solution, data: PyTree) -> Solution:
    """Makes a solution that was found for `stop_gradient(data)` a function of `data`.

    This costs nothing until a derivative is asked for, and holds to any order.

    Args:
        derivatives: From (point, data) to the objective's value, gradient and Hessian.
            It must not close over tracers.
        solution: The minimum.
        data: All that the objective depends on. It gets no gradient from a failed solution.
    """
    found = lax.stop_gradient(tuple(solution[:3]))
    point, value, inverse = _minimum(
        derivatives, found, frozen_unless(usable(solution.status), data)
    )
    return Solution(point, value, inverse, solution.status)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(derivatives: Derivatives, found: tuple[Array, ...], data: PyTree) -> tuple[Array, ...]:
    return found


@_minimum.defjvp
def _minimum_jvp(
    derivatives: Derivatives, primals: PyTree, tangents: PyTree
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    (found, data), (_, data_dot) = primals, tangents
    point, _, inverse = found = _minimum(derivatives, found, data)
    value_dot, gradient_dot, _ = jax.jvp(partial(derivatives, point), (data,), (data_dot,))[1]
    point_dot = -matmul(inverse, gradient_dot)
    hessian_dot = jax.jvp(derivatives, (point, data), (point_dot, data_dot))[1][2]
    return found, (point_dot, value_dot, -transform_cov(inverse, hessian_dot))


def increasing_root(
    function: Callable[[Array], Array],
    low: Real,
    high: Real,
    start: Array,
    steps: int,
    bisections: int = 0,
) -> Array:
    """Elementwise roots of an increasing function: `bisections`, then up to `steps` of Newton."""
    eps = float(jnp.finfo(start.dtype).eps)

    def with_slope(f: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        return jax.jvp(f, (x,), (jnp.ones_like(x),))

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, x, low, high, _ = carry
            value, slope = with_slope(f, x)
            low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
            newton = x - value / slope
            inside = (newton >= low) & (newton <= high) & (count >= bisections)
            moved = jnp.where(inside, newton, (low + high) / 2)
            # A Newton step squares the error, so a short one already lands within rounding.
            tolerance = jnp.where(inside, eps**0.6, 4 * eps) * (1 + jnp.abs(x))
            unsettled = jnp.any((jnp.abs(moved - x) > tolerance) & ~jnp.isnan(value))
            running = (unsettled | (count < bisections)) & (count + 1 < bisections + steps)
            return count + 1, moved, low, high, running

        bracket = [jnp.zeros_like(start) + lax.stop_gradient(a) for a in (low, high)]
        first: tuple[Array, ...] = (jnp.int32(0), start, *bracket, jnp.array(True))
        return while_loop(lambda carry: carry[-1], step, first)[1]

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / linear(jnp.ones_like(y))

    return lax.custom_root(function, lax.stop_gradient(start), solve, divide)
