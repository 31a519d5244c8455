"""Finds a start for the profile of a function that has no slope at the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.linalg import diagonal
from jaxevt._core.numerics.searches import search_loop
from jaxevt._core.optimize.solver import Objective
from jaxevt._core.pytree import Array

_RADII = (0.5, 1, 1.5, 2.5, 4, 8)  # in half widths of a Wald interval


class Plateau(NamedTuple):
    """Where a function is flat around the optimum, as a probability is past an end point.

    Attributes:
        is_on: Whether it is.
        has_exit: Whether a point was found at which it is greater.
        start: That point, or else the optimum.
    """

    is_on: Array
    has_exit: Array
    start: Array


def leave_plateau(
    objective: Objective, function: Callable[[Array], Array], optimum: Array, cov: Array, z: Array
) -> Plateau:
    """Of the points along each parameter's own Wald profile, takes the likeliest exit."""
    estimate = function(optimum)
    is_flat = jnp.all(jax.jacfwd(function)(optimum) == 0) & ~jnp.isnan(estimate)
    is_on = is_flat | jnp.isinf(estimate)
    radii = z * jnp.outer(jnp.array([1, -1]), jnp.array(_RADII)).astype(cov.dtype).reshape(-1, 1, 1)
    points = optimum + (radii * cov / jnp.sqrt(diagonal(cov))[:, None]).reshape(-1, optimum.size)

    def cost(point: Array) -> Array:
        value, rise = function(point), objective.value(point)
        return jnp.where(jnp.isfinite(value + rise) & (value > estimate), rise, jnp.inf)

    def look(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, least, best = state
        own = cost(points[place])
        return place + 1, jnp.minimum(own, least), jnp.where(own < least, points[place], best)

    first = jnp.int32(0), jnp.full((), jnp.inf, cov.dtype), optimum
    _, least, best = search_loop(lambda state: is_on & (state[0] < len(points)), look, first)
    return Plateau(is_on, least < jnp.inf, best)
