"""Starting values from three points of the empirical distribution, found without sorting.

The points are the two extremes and one in the bulk. A curve through them has the data in its
support, and unlike moments it survives an outlier and an infinite variance.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.numerics.reductions import Extent, count_and_sum
from jaxevt._core.numerics.special import shape_exp, shape_log
from jaxevt._core.pytree import Array
from jaxevt.univariate.models.model import Params

# Tried in turn when the estimated shape leads nowhere. With 0 every point is in the support.
_RESTART_SHAPES = (0.0, -0.5, -0.8, -0.93, 0.7, 2.0)


class Anchors(NamedTuple):
    """Three levels, low to high, and their Gumbel or exponential plotting positions."""

    x: tuple[Array, Array, Array]
    y: tuple[Array, Array, Array]

    @property
    def spread(self) -> Array:
        """A scale of the bulk."""
        return (self.x[1] - self.x[0]) / (self.y[1] - self.y[0])


def find_anchors(
    values: Array, extent: Extent, floor: Array | None = None, blocks: Array | None = None
) -> Anchors:
    """Anchors for block maxima or, given the `floor` that they exceed, for exceedances.

    With `blocks`, the positions are those of the maximum of one block.
    """
    low, high = extent.low if floor is None else floor, extent.high
    above, n = values - low, extent.n.astype(values.dtype)

    def lower(search: Any) -> Any:
        """Moves to the mean of the values below, until no more than 70% are left there."""
        candidate = search[2]
        count, added = count_and_sum(above <= candidate, above)
        mean = added / count
        return candidate, count, mean, (count > 0.7 * n) & (mean > 0) & (mean < 0.99 * candidate)

    first = (high - low, n, high - low, jnp.array(True))
    middle, below, *_ = while_loop(lambda search: search[-1], lower, first)
    # Gringorten's positions, near the expected values of Gumbel order statistics.
    p = jnp.stack([jnp.ones_like(n), below + 0.5, n]) - 0.44
    p = jnp.minimum(p, n - jnp.array([0.9, 0.9, 0.44], n.dtype)) / (n + 0.12)
    y = -jnp.log(-jnp.log(p)) if floor is None else -jnp.log1p(-p).at[0].set(0)
    y = y if blocks is None else y - jnp.log(n / blocks)
    return Anchors((low, low + middle, high), (y[0], y[1], y[2]))


def starting_params(anchors: Anchors, held: Mapping[str, Array]) -> Params:
    """Parameters for each attempt, with the log of the scale, that respect those held."""
    (low, middle, high), (y_low, y_middle, y_high) = anchors
    lower_slope, upper_slope = anchors.spread, (high - middle) / (y_high - y_middle)
    shape = jnp.clip(2 * jnp.log(upper_slope / lower_slope) / (y_high - y_low), -0.7, 1.5)
    shape = jnp.concatenate([shape[None], jnp.array(_RESTART_SHAPES, shape.dtype)])
    if "shape" in held:
        shape = held["shape"][None]
    z_low, z_middle, z_high = (shape_exp(y, shape) for y in anchors.y)
    scale = (middle - low) / (z_middle - z_low)
    scale = jnp.where(shape < 0, jnp.maximum(scale, (high - middle) / (z_high - z_middle)), scale)
    scale = jnp.exp(held["scale"]) + 0 * shape if "scale" in held else scale
    loc = held["loc"] + 0 * shape if "loc" in held else middle - scale * z_middle

    # Held values can push an extreme out of the support: give way with a free parameter.
    binding, z_binding = jnp.where(shape < 0, high, low), jnp.where(shape < 0, z_high, z_low)
    reach = shape * (loc - binding)
    outside = ~(shape_log((binding - loc) / scale, shape) > -jnp.inf) | (reach >= scale)
    if "scale" not in held:
        scale = jnp.where(outside, 1.2 * reach, scale)
    elif "loc" not in held:
        loc = jnp.where(outside, binding - scale * z_binding, loc)
    return Params(loc, jnp.log(scale), shape)
