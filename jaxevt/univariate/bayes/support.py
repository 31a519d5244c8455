"""Coordinates in which a law's end point never crosses the data.

At a shape under -1 the density is infinite at the end point, so the posterior has a thin sheet
along the edge of the support, which no proposal of ours would hit often enough. On a log scale of
the distance to that edge, the sheet is an ordinary tail.
"""

from typing import TypeGuard

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.reductions import lowest
from jaxevt._core.pytree import Array
from jaxevt.univariate.estimation.functions import FunctionProblem
from jaxevt.univariate.estimation.objective import Problem, ShapeProblem

_SOFTNESS = 0.3


def within_support(problem: Problem | FunctionProblem, point: Array) -> tuple[Array, Array]:
    """Theta for any point, and the log of the map's Jacobian. Far from the edge nothing moves.

    Only the first entry changes: the intercept of the location or, if that is held, of the scale.
    """
    if not _has_known_edge(problem):
        return point, jnp.zeros((), point.dtype)
    loc, log_scale, bend = problem._bent(point)
    x = jnp.where(bend < 0, problem.extent.high, problem.extent.low)
    if (points := problem.points).design:
        x = points.x if points.bounds is None else points.exact.x
        x = x if points.density is None else jnp.where(points.density, x, jnp.nan)
    reach = -bend * (x - loc) * jnp.exp(-log_scale)  # under 1 inside the support
    width = _SOFTNESS / jnp.sqrt(problem.extent.n.astype(point.dtype))
    if problem.free[0] == "loc":
        room, side = (1 - reach) * jnp.exp(log_scale) / abs(bend), -jnp.sign(bend)
        width *= jnp.exp(problem.coefficients(point).scale[0])
    else:
        room, side = -jnp.log(reach), jnp.ones_like(width)
    room = lowest(jnp.ravel(jnp.where(jnp.isnan(room), jnp.inf, room)), 0)
    log_slope = jax.nn.log_sigmoid(room / width)
    return point.at[0].add(-jnp.squeeze(side) * width * log_slope), log_slope


def _has_known_edge(problem: Problem | FunctionProblem) -> TypeGuard[ShapeProblem]:
    return (
        isinstance(problem, ShapeProblem)
        and problem.free[0] != "shape"
        and problem.tie is None
        and "shape" not in problem.points.design
    )
