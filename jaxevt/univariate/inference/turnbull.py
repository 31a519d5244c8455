"""The empirical distribution of values that are known only to lie in intervals (Turnbull 1976)."""

import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import argsort
from jaxevt._core.pytree import Array, PyTree

_MOST_STEPS = 2000


def shares_up_to(values: Array, lower: Array, upper: Array) -> Array:
    """The estimated cdf at each value, which must lie in its own interval. NaN is missing.

    Tied values take successive steps, as in a plain sample.
    """
    values, lower, upper = lax.stop_gradient((values, lower, upper))
    order = argsort(values)
    values, lower, upper = values[order], lower[order], upper[order]
    present = ~jnp.isnan(values)
    n = count(present).astype(values.dtype)
    first = jnp.searchsorted(values, jnp.minimum(lower, values))
    last = jnp.searchsorted(values, jnp.maximum(upper, values), side="right")

    def share_out(state: PyTree) -> tuple[Array, Array, Array]:
        """Each observation spreads itself over the values in its interval, as the masses lie."""
        steps, mass, _ = state
        total = jnp.pad(jnp.cumsum(mass), (1, 0))
        weight = jnp.where(present, 1 / jnp.maximum(total[last] - total[first], 0.5), 0)
        changes = jnp.zeros_like(total).at[first].add(weight).at[last].add(-weight)
        moved = mass * jnp.cumsum(changes)[:-1]
        return steps + 1, moved, (jnp.max(jnp.abs(moved - mass)) > 1e-4) & (steps < _MOST_STEPS)

    start = (jnp.int32(0), present.astype(values.dtype), n > 0)
    mass = while_loop(lambda state: state[2], share_out, start)[1]
    return jnp.zeros_like(values).at[order].set(jnp.cumsum(mass) / n)
