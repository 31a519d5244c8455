"""One side of a profile-likelihood interval for any smooth function of the parameters.

It is a penalty method. The minimum of the objective plus a quadratic penalty on the function's
distance from a target lies on the function's profile, whatever the target. So nothing is
reparametrised: the target moves until the objective has risen by the critical amount.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.optimize.plateau import Plateau
from jaxevt._core.optimize.solver import Objective, newton_search
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, first_status

_WEIGHT = 300.0  # of the penalty: less would not outweigh a profile that is concave
_MOST_TARGETS = 80


class Bound(NamedTuple):
    """Where the profile reaches the critical value.

    Attributes:
        point: The parameters there.
        slope: The rate at which the objective rises with the function; infinite if the function
            reached a limit of its own first.
        status: `OK`; `BOUNDARY` if the profile never gets there; or `NOT_CONVERGED`.
    """

    point: Array
    slope: Array
    status: Array


class _Search(NamedTuple):
    steps: Array
    target: Array
    inside: Array  # the furthest target that fell short of the critical value
    beyond: Array  # the nearest that overshot it or failed
    beyond_status: Array
    leap: Array  # from how far the search for `beyond` began
    start: Array  # the solution at `inside`
    bound: Bound
    center: Array  # the origin of the targets
    unit: Array
    multiplier: Array  # the Lagrange multiplier at `inside`


def profile_bound(
    objective: Objective,
    function: Callable[[Array], Array],
    optimum: Array,
    lowest: Array,
    se: Array,
    z: Array,
    active: Array,
    plateau: Plateau | None = None,
    ceiling: Array | None = None,
) -> Bound:
    """Raises `function` until the objective is z^2 / 2 above `lowest`. Not differentiable.

    A `plateau` goes with a function of which nothing is known. It may be tiny, as a probability
    may, so no distance in errors is too far for it. Past any `ceiling` it counts as unbounded.
    """
    if plateau is None:
        return penalty_search(
            objective, function, optimum, lowest, (function(optimum), se), z, active
        )
    estimate = function(optimum)
    is_infinite = jnp.isinf(estimate)

    def finite(point: Array) -> Array:
        value = function(point)
        return jnp.where(is_infinite, -1 / jnp.where(is_infinite, value, 1), value)

    # The search walks back from the exit, in powers of the height above the plateau.
    info, center = jnp.finfo(optimum.dtype), finite(optimum)
    height = finite(plateau.start) - center
    unit = jnp.maximum(1e-9 * height, float(info.eps) ** 0.5 * jnp.abs(center))
    scale = center, jnp.where(plateau.is_on, unit, se)
    active &= plateau.has_exit | ~plateau.is_on
    back = jnp.where(plateau.is_on, jnp.arcsinh(height / unit), 0)
    bound = penalty_search(
        objective, finite, plateau.start, lowest, scale, z, active, back, None, ceiling
    )
    slope = bound.slope * jnp.where(is_infinite, finite(bound.point) ** 2, 1)
    never_inside = (bound.slope == jnp.inf) & (bound.status == Status.OK)
    stays = plateau.is_on & (~plateau.has_exit | never_inside)
    flat = Bound(optimum, jnp.full_like(slope, jnp.inf), jnp.int8(Status.OK))
    return jax.tree.map(lambda a, b: jnp.where(stays, a, b), flat, bound._replace(slope=slope))


def penalty_search(
    objective: Objective,
    function: Callable[[Array], Array],
    optimum: Array,
    lowest: Array,
    scale: tuple[Array, Array],
    z: Array,
    active: Array,
    back: Array | None = None,
    is_resumed: Array | None = None,
    ceiling: Array | None = None,
) -> Bound:
    """`scale` is the origin and unit of the targets. From a target `back`, they first fall.

    If it `is_resumed`, `optimum` is the bound of a like function, and gives the first target.
    """
    eps = float(jnp.finfo(optimum.dtype).eps)
    tolerance = 1e-5 + 30 * eps * objective.terms.astype(optimum.dtype)
    furthest, (estimate, se) = -0.8 * jnp.log(eps), scale
    largest = float(jnp.finfo(optimum.dtype).max)
    reach = 0 if back is None else 0.8 * math.log(largest)
    # What the function's own rounding does to the penalty.
    noise = eps * jnp.abs(estimate) / se
    tolerance += 4 * noise
    objective = objective._replace(rounding=objective.rounding + _WEIGHT * (2 * noise) ** 2)

    def running(search: _Search) -> Array:
        return (
            active & (search.bound.status == Status.NOT_CONVERGED) & (search.steps < _MOST_TARGETS)
        )

    def step(search: _Search) -> _Search:
        def distance(point: Array) -> Array:
            # In standard errors nearby, and logarithmic where a return level grows exponentially.
            return jnp.arcsinh((function(point) - search.center) / search.unit)

        def penalty(point: Array) -> Array:
            return _WEIGHT / 2 * (distance(point) - search.target) ** 2

        def derivatives(point: Array) -> tuple[Array, Array, Array]:
            own = by_autodiff(penalty, point, forward=back is not None or is_resumed is not None)
            return jax.tree.map(jnp.add, objective.derivatives(point), own)

        penalised = objective._replace(derivatives=derivatives)
        found = newton_search(penalised, search.start, running(search))
        reached, direction = distance(found.point), jax.jacfwd(distance)(found.point)
        multiplier = _WEIGHT * (search.target - reached)
        root = jnp.sqrt(2 * jnp.maximum(found.value - multiplier**2 / (2 * _WEIGHT) - lowest, 0))
        response = _WEIGHT * matmul(direction, matmul(found.inverse_hessian, direction))
        newton = search.target + (z - root) * root / (multiplier * response)

        solved = found.status == Status.OK
        short = solved & (root < z)
        inside = jnp.where(short, search.target, search.inside)
        beyond = jnp.where(short, search.beyond, search.target)
        beyond_status = jnp.where(short, search.beyond_status, found.status)
        leap = jnp.where(short, search.leap, search.target - search.inside)
        stride = inside + 2 + jnp.where(inside > furthest, inside / 4, 0)
        fallback = jnp.minimum((inside + beyond) / 2, stride)
        trusted = solved & (newton > inside) & (newton < jnp.minimum(beyond, stride))
        # A target that failed from afar gets another try from near by.
        retries = (beyond_status != Status.OK) & (leap > 0.3) & (beyond - inside < 0.15) & ~trusted
        fallback, beyond = jnp.where(retries, beyond, fallback), jnp.where(retries, jnp.inf, beyond)
        escapes = (beyond - inside < 1e-3) & (beyond_status == Status.BOUNDARY)
        is_far = inside > furthest
        if back is not None:  # beyond this, the function's second derivatives overflow
            is_far |= search.center + search.unit * jnp.sinh(inside) > largest**0.25
        escapes |= is_far & ((~solved & (leap < 0.3)) | (inside > reach))
        # At a pole, as the mean's at shape 1, the profile levels off ever faster.
        fades = multiplier < search.multiplier * jnp.exp((search.inside - search.target) / 2)
        escapes |= (
            short
            & fades
            & (search.target - search.inside > 1)
            & (inside > 8)
            & (multiplier < 1e-2 * (z - root))
        )
        target = jnp.where(trusted, newton, fallback)
        if ceiling is not None:
            top = jnp.arcsinh((ceiling - search.center) / search.unit)
            escapes |= short & (reached > top)
            target = jnp.minimum(target, 1.1 * top + 0.01)
        # Where the function flattens out, as a probability does near 0, measure it more finely.
        is_flat, rate = short & (multiplier > 0.3 * _WEIGHT), search.unit * jnp.cosh(reached)
        center, unit = search.center + search.unit * jnp.sinh(reached), rate * z / multiplier
        # An error far above 1, as of a period of 1e20, is no measure of what is negligible.
        at_limit = is_flat & (unit < 100 * eps * jnp.abs(center) + eps * jnp.minimum(se, 1))
        status = first_status(
            (at_limit | (solved & (jnp.abs(root - z) < tolerance)), Status.OK),
            (escapes, Status.BOUNDARY),
            (True, Status.NOT_CONVERGED),
        )
        onward = _Search(
            search.steps + 1,
            target,
            inside,
            beyond,
            beyond_status,
            leap,
            jnp.where(short, found.point, search.start),
            Bound(found.point, jnp.where(at_limit, jnp.inf, multiplier / rate), status),
            search.center,
            search.unit,
            jnp.where(short, multiplier, search.multiplier),
        )
        afresh = onward._replace(
            target=z / _WEIGHT + (z - root) * root / z,
            inside=z / _WEIGHT,
            beyond=zero + jnp.inf,
            beyond_status=unknown,
            center=center,
            unit=unit,
        )
        onward = jax.tree.map(lambda a, b: jnp.where(is_flat, a, b), afresh, onward)
        if back is None:
            return onward
        # Until a target falls short, go down by steps that do not slip onto the plateau.
        never = jnp.where(solved & (search.target < 4), jnp.int8(Status.OK), unknown)
        downward = search._replace(
            steps=search.steps + jnp.where(search.target < 4, _MOST_TARGETS, 1),
            target=search.target - 1.5,
            start=jnp.where(solved, found.point, search.start),
            bound=Bound(found.point, zero + jnp.inf, never),
        )
        is_outside = (back > 0) & (search.inside == 0) & ~short
        return jax.tree.map(lambda a, b: jnp.where(is_outside, a, b), downward, onward)

    zero, unknown = jnp.zeros_like(z), jnp.int8(Status.NOT_CONVERGED)
    target, nothing = jnp.arcsinh(z) + z / _WEIGHT, Bound(optimum, zero, unknown)
    target = target if back is None else jnp.where(back > 0, back, target)
    if is_resumed is not None:
        reached = jnp.arcsinh((function(optimum) - estimate) / se)
        target = jnp.where(is_resumed & (reached > 0), reached + z / _WEIGHT, target)
    if ceiling is not None:
        target = jnp.minimum(target, 1.1 * jnp.arcsinh((ceiling - estimate) / se) + 0.01)
    far = zero + jnp.inf
    first = _Search(
        jnp.int32(0), target, zero, far, unknown, zero, optimum, nothing, estimate, se, zero
    )
    return while_loop(running, step, first).bound
