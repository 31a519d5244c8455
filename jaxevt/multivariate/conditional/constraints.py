"""The constraints of Keef, Papastathopoulos and Tawn (2013).

Far out, no quantile of a column may lie above the one that complete dependence would give it, nor
below that of complete negative dependence. As they do, we check the lowest and the highest
residual. Since the check starts beyond the data, it passes for all a in an interval, given b.
"""

import jax.numpy as jnp

from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array

# The Laplace level from which they must hold, unless the data reach further: a chance of 2e-5.
FAR_LEVEL = 10.0


def allowed_slope(
    x: Array, y: Array, present: Array, shrink: Array, a: Array, b: Array
) -> tuple[Array, Array]:
    """The allowed slope that is nearest to a, and whether there is one. `shrink` is x^-b."""
    nearest = 1 / jnp.maximum(jnp.max(x), FAR_LEVEL)

    def ends(values: Array) -> Array:
        signed = jnp.where(present[None], jnp.stack([-values, values]), -jnp.inf)
        return jnp.max(signed, axis=1) * jnp.array([-1, 1], x.dtype)

    def excess(y: Array, a: Array) -> Array:
        """The most by which a + z t^(1 - b) passes 1 + bound t, where t is 1 over the level."""
        z, bound = ends((y - a * x) * shrink), ends(y - x)
        ratio = (1 - b) * z / bound
        # Where the slope in t is 0. Any other t in the range does no harm.
        turn = jnp.exp(jnp.log(jnp.where(ratio > 0, ratio, 1)) / jnp.where(b == 0, 1, b))
        is_inside = (turn < nearest) & (turn > jnp.finfo(x.dtype).tiny ** 0.5)
        t = jnp.stack([jnp.where(is_inside, turn, nearest), jnp.full_like(turn, nearest)])
        return a - 1 + jnp.maximum(jnp.max(z[None] * t ** (1 - b) - bound[None] * t), 0)

    # The lower constraint is the upper one of -y.
    side = jnp.where(excess(y, a) > 0, 1, -1).astype(x.dtype)
    y, a = side * y, side * a
    lowest = jnp.where(excess(y, a) > 0, -1, a)
    a = increasing_root(lambda a: excess(y, a), lowest, a, a, steps=30)
    tolerance = float(jnp.finfo(x.dtype).eps) ** 0.6
    return side * a, jnp.maximum(excess(y, a), excess(-y, -a)) <= tolerance
