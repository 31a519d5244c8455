"""Backtracking for L-BFGS. optax's own line searches fail the type checks of `shard_map`."""

from collections.abc import Callable

import jax.numpy as jnp
import optax

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.pytree import Array, PyTree

_SHORTEST = 2.0**-30


def backtracking() -> optax.GradientTransformationExtraArgs:
    """Halves a step until it meets Armijo's condition; takes none if it never does."""

    def update(
        direction: Array,
        state: PyTree,
        params: PyTree = None,
        *,
        value: Array,
        grad: Array,
        value_fn: Callable[[Array], Array],
    ) -> tuple[Array, optax.OptState]:
        slope = matmul(direction, grad)

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            length = carry[0] / 2
            return length, value_fn(params + length * direction) <= value + 1e-4 * length * slope

        first = (jnp.full((), 2, direction.dtype), jnp.bool_(False))
        length, enough = while_loop(lambda carry: ~carry[1] & (carry[0] > _SHORTEST), halve, first)
        return jnp.where(enough, length * direction, 0), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)
