"""One side of a profile interval for a function with poles, such as the log of a return period.

The function comes with a `slack(point, value)`, which is smooth in the point, and positive where
the function exceeds that value. Raising the slack of the last value as far as the likelihood
allows converges quadratically (Dinkelbach 1967). A function that is NaN stands for 0 / 0.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.derivatives import by_autodiff, delta_method
from jaxevt._core.numerics.linalg import positive_inverse
from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.numerics.searches import search_loop
from jaxevt._core.optimize.profile import Bound, penalty_search
from jaxevt._core.optimize.solver import Objective
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status

_MOST_ROUNDS, _MOST_STEPS = 12, 60
Scalar = Callable[[Array], Array]  # one number, from a vector of parameters
Slack = Callable[[Array, Array], Array]


class Region(NamedTuple):
    """Where the objective is at most z^2 / 2 above `lowest`, its value at the optimum."""

    objective: Objective
    optimum: Array
    lowest: Array
    cov: Array
    z: Array


def bound_with_poles(
    region: Region,
    function: Scalar,
    slack: Slack,
    estimate: Array,
    active: Array,
    is_either: Array,
) -> tuple[Bound, Array]:
    """The highest point of the function in the region, and its value. Not differentiable.

    If 0 / 0 `is_either` infinity there, a search that keeps running into it has no bound.
    """
    nothing = Bound(region.optimum, jnp.zeros_like(estimate), jnp.int8(Status.NOT_CONVERGED))
    tried = jnp.clip(estimate, -7, 7)
    bound, value, voids = _along_the_edge(region, function, slack, tried, active)
    is_open = is_either & (bound.status != Status.OK) & (voids > 2)
    bound = bound._replace(status=jnp.where(is_open, jnp.int8(Status.BOUNDARY), bound.status))
    is_left = active & (bound.status == Status.NOT_CONVERGED)
    first = _Round(jnp.int32(0), tried, estimate, nothing, is_left)
    last = while_loop(lambda state: state.running, partial(_round, region, function, slack), first)
    bound, value = jax.tree.map(
        partial(jnp.where, is_left), (last.bound, last.value), (bound, value)
    )
    rate = -jax.jacfwd(partial(slack, bound.point))(value)  # the slack's fall as the value rises
    slope = jnp.where(jnp.isfinite(value) & (rate > 0), bound.slope * rate, jnp.inf)
    return bound._replace(slope=slope), value


def _read(value: Array, tried: Array) -> tuple[Array, Array]:
    """The function's value, and a finite one to try next."""
    value = jnp.where(jnp.isnan(value), jnp.copysign(jnp.inf, tried), value)
    huge = 0.1 * math.log(jnp.finfo(value.dtype).max) + 15
    return value, jnp.where(jnp.isinf(value), jnp.copysign(huge, value), value)


def _has_settled(before: Array, after: Array) -> Array:
    return jnp.abs(after - before) < 0.01 + 0.002 * jnp.abs(after)


class _Round(NamedTuple):
    taken: Array
    tried: Array
    value: Array
    bound: Bound
    running: Array


def _round(region: Region, function: Scalar, slack: Slack, state: _Round) -> _Round:
    """The sure way: a whole search for each value."""
    objective, optimum, lowest, cov, z = region

    def raised(point: Array) -> Array:
        return slack(point, state.tried)

    scale = delta_method(raised, optimum, cov)[:2]
    is_constant = ~(scale[1] > 0)
    known = state.bound.point, lowest, scale, z, state.running & ~is_constant
    bound = penalty_search(objective, raised, *known, is_resumed=state.taken > 0)
    value, tried = _read(function(bound.point), state.tried)
    is_found = (bound.status == Status.OK) | is_constant
    is_settled = (value == jnp.inf) | _has_settled(state.tried, tried)
    own = jnp.where(is_settled, Status.OK, Status.NOT_CONVERGED).astype(jnp.int8)
    slope = jnp.where(is_constant, jnp.inf, bound.slope)
    bound = Bound(bound.point, slope, jnp.where(is_found, own, bound.status))
    running = state.running & is_found & ~is_settled & (state.taken + 1 < _MOST_ROUNDS)
    return _Round(state.taken + 1, tried, value, bound, running)


class _Walk(NamedTuple):
    taken: Array
    point: Array  # the last that was kept
    step: Array
    most: Array  # the rise above which the step is too long
    tried: Array
    force: Array  # the objective's slope in the slack
    value: Array
    is_done: Array
    voids: Array  # how many of the points kept were 0 / 0


def _along_the_edge(
    region: Region, function: Scalar, slack: Slack, tried: Array, active: Array
) -> tuple[Bound, Array, Array]:
    """The quick way, which may fail: Newton's method on all the conditions of a bound at once.

    It has no inner loop, in which a batch would wait for its slowest series.
    """
    objective, optimum, lowest, cov, z = region
    noise = 30 * jnp.finfo(z.dtype).eps * objective.terms.astype(z.dtype)

    def times(matrix: Array, vector: Array) -> Array:
        return jnp.sum(matrix * vector, axis=-1)

    def walk(state: _Walk) -> _Walk:
        point = state.point + state.step
        height, gradient, hessian = objective.derivatives(point)
        rise, (value, tried) = height - lowest, _read(raw := function(point), state.tried)
        # Only from near the edge does an infinite value say where to look.
        tried = jnp.where(jnp.isinf(value) & (abs(rise - z**2 / 2) > 0.3), state.tried, tried)
        _, normal, bend = by_autodiff(lambda at: slack(at, tried), point, forward=True)
        length = jnp.sqrt(times(times(cov, normal), normal))
        normal, bend = normal / length, bend / length
        # Along the normal any curvature gives the same step, so it gets enough to be positive.
        curvature = hessian - state.force * length * bend + 30 * normal * normal[:, None]
        inverse, is_minimum = positive_inverse(curvature)
        outwards, downhill = times(inverse, normal), -times(inverse, gradient)
        give, drift = times(outwards, normal), times(downhill, normal)
        across, force = downhill - drift / give * outwards, -drift / give
        gain = -times(across, gradient) / 2
        root = jnp.sqrt(2 * jnp.maximum(rise - gain, 1e-3))
        reach = jnp.where(force > 0, (z - root) * root / force, z - root)
        step = across + jnp.minimum(reach, 2 * z) / give * outwards
        step *= jnp.minimum(objective.longest_step(point, step), jnp.sqrt(1 / jnp.maximum(gain, 1)))

        is_inside = rise < z**2 / 2
        is_level = is_minimum & (force > 0) & (gain < 1e-6 + noise) & (abs(root - z) < 1e-4 + noise)
        is_done = (is_inside & (value == jnp.inf)) | (is_level & _has_settled(state.tried, tried))
        most, force = jnp.maximum(rise, z**2 / 2) + 1, force * z / root / length
        voids = state.voids + jnp.isnan(raw)
        onward = _Walk(state.taken + 1, point, step, most, tried, force, value, is_done, voids)
        back = state._replace(taken=state.taken + 1, step=state.step / 2)
        is_kept = (rise < state.most) & jnp.isfinite(jnp.sum(step)) & ~objective.escaped(point)
        return jax.tree.map(partial(jnp.where, is_kept), onward, back)

    direction = jax.jacfwd(slack)(optimum, tried)
    length = jnp.sqrt(times(times(cov, direction), direction))
    step, no = 0.8 * z * times(cov, direction) / length, jnp.array(False)
    zero = jnp.int32(0)
    first = _Walk(zero, optimum, step, z**2 / 2 + 1, tried, z / length, tried, no, zero)
    last = search_loop(lambda s: active & ~s.is_done & (s.taken < _MOST_STEPS), walk, first)
    status = jnp.where(last.is_done, Status.OK, Status.NOT_CONVERGED).astype(jnp.int8)
    return Bound(last.point, last.force, status), last.value, last.voids
