"""Starting values from three points of the empirical distribution, found without sorting.

The points are the two extremes and one in the bulk. A curve through them has the data in its
support, and unlike moments it survives an outlier and an infinite variance.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp

from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.numerics.reductions import Extent, count_and_sum, extent
from jaxevt._core.numerics.special import shape_exp, shape_log
from jaxevt._core.pytree import Array
from jaxevt.univariate.models.families.base import Family, Shapes
from jaxevt.univariate.models.families.extremes import gumbel_variate
from jaxevt.univariate.models.parameters import Params


class Anchors(NamedTuple):
    """Three levels, low to high, and their Gumbel or exponential plotting positions."""

    x: tuple[Array, Array, Array]
    y: tuple[Array, Array, Array]

    @property
    def spread(self) -> Array:
        """A scale of the bulk."""
        return (self.x[1] - self.x[0]) / (self.y[1] - self.y[0])


def informative(x: Array, lower: Array, upper: Array) -> Array:
    """The values, without those that stand for an interval which spans much of the others."""
    span = extent(x)
    narrow = upper - lower <= (span.high - span.low) / 4
    sharp = extent(jnp.where(narrow, x, jnp.nan))
    keep = narrow | (lower > sharp.high) | (upper < sharp.low)
    return jnp.where(keep | (sharp.n < 3) | (sharp.low == sharp.high), x, jnp.nan)


def find_anchors(
    family: Family, values: Array, span: Extent, floor: Array | None, blocks: Array | None
) -> Anchors:
    """Anchors for block maxima or, given the `floor` that they exceed, for exceedances.

    With `blocks`, the positions are those of the maximum of one block.
    """
    low, high = span.low if floor is None else floor, span.high
    above, n = values - low, span.n.astype(values.dtype)

    def lower(search: tuple[Array, ...]) -> tuple[Array, ...]:
        """Moves to the mean of the values below, until no more than 70% are left there."""
        candidate = search[2]
        count, added = count_and_sum(above <= candidate, above)
        mean = added / count
        return candidate, count, mean, (count > 0.7 * n) & (mean > 0) & (mean < 0.99 * candidate)

    first: tuple[Array, ...] = (high - low, n, high - low, jnp.array(True))
    middle, below, *_ = while_loop(lambda search: search[-1], lower, first)
    # Gringorten's positions, near the expected values of Gumbel order statistics.
    p = jnp.stack([jnp.ones_like(n), below + 0.5, n]) - 0.44
    p = jnp.minimum(p, n - jnp.array([0.9, 0.9, 0.44], n.dtype)) / (n + 0.12)
    variate = gumbel_variate if family.shapes is None else family.shapes.variate
    y = variate(p) if floor is None and blocks is None else -jnp.log1p(-p).at[0].set(0)
    y = y if blocks is None else y - jnp.log(n / blocks)
    return Anchors((low, low + middle, high), (y[0], y[1], y[2]))


def starting_params(
    family: Family, anchors: Anchors, held: Mapping[str, Array], attempts: int | None
) -> Params:
    """Parameters for each attempt, with the log of the scale, that respect those held.

    A parameter that is held at NaN is free.
    """

    def is_free(name: str) -> Array | bool:
        return jnp.isnan(held[name]) if name in held else True

    def unless_held(name: str, own: Array, given: Callable[[Array], Array] = jnp.asarray) -> Array:
        return jnp.where(is_free(name), own, given(held[name])) if name in held else own

    (low, middle, high), (y_low, y_middle, y_high) = anchors
    lower_slope, upper_slope = anchors.spread, (high - middle) / (y_high - y_middle)
    shapes, bend = cast(Shapes, family.shapes), family.shape_law._bend_per_shape
    shape = 2 * jnp.log(upper_slope / lower_slope) / (y_high - y_low) / bend
    shape = jnp.append(jnp.clip(shape, *shapes.first), jnp.array(shapes.restarts, shape.dtype))
    shape = bend * unless_held("shape", shape[:attempts])
    z_low, z_middle, z_high = (shape_exp(y, shape) for y in anchors.y)
    scale = (middle - low) / (z_middle - z_low)
    scale = jnp.where(shape < 0, jnp.maximum(scale, (high - middle) / (z_high - z_middle)), scale)
    scale = unless_held("scale", scale, jnp.exp)
    loc = unless_held("loc", middle - scale * z_middle)

    # Held values can push an extreme out of the support: give way with a free parameter.
    binding, z_binding = jnp.where(shape < 0, high, low), jnp.where(shape < 0, z_high, z_low)
    reach = shape * (loc - binding)
    outside = ~(shape_log((binding - loc) / scale, shape) > -jnp.inf) | (reach >= scale)
    loc = jnp.where(
        outside & ~jnp.asarray(is_free("scale")) & is_free("loc"), binding - scale * z_binding, loc
    )
    scale = jnp.where(outside & is_free("scale"), 1.2 * reach, scale)
    return Params(loc, jnp.log(scale), shape / bend)


def guessed_params(family: Family, anchors: Anchors) -> dict[str, Array]:
    """Parameters for each attempt, for a law that is known only by their names and defaults.

    The last attempt takes nothing from the data, in case the names mislead.
    """
    ranges, dtype = family.ranges, anchors.spread.dtype
    defaults = {field.name: field.default for field in dataclasses.fields(family.law)}  # type: ignore[arg-type]
    loc = next((name for name in ("loc", "mu", "location") if name in ranges), None)
    scale = next((name for name in ("scale", "sigma") if name in ranges), None)
    spread = anchors.spread if loc else jnp.abs(anchors.x[1])
    (low, middle, _), y = anchors
    from_data = {
        # One lies below all the data, for a law that starts at its location.
        loc: jnp.stack([middle, middle, middle, low])
        - anchors.spread * jnp.array([y[1], 0, y[1], 0.5], dtype),
        scale: spread * jnp.array([1, 3, 1.5, 3], dtype),
    }
    guesses = {}
    for name, allowed in ranges.items():
        given = defaults[name] if isinstance(defaults[name], (int, float)) else jnp.nan
        free = jnp.nan_to_num(allowed.link(jnp.array(given, dtype)), posinf=0, neginf=0)
        # A formula in a shape often has no value at exactly 0.
        free = free if allowed.link_name else jnp.where(free == 0, 0.11, free)
        moves = [0, 1, -1, 2, 0] if allowed.link_name else [0, -0.22, -0.09, 0.9, 0]
        guesses[name] = allowed.inverse_link(free + jnp.array(moves, dtype))
        if name in from_data:
            guesses[name] = guesses[name].at[:-1].set(from_data[name])
    return guesses
