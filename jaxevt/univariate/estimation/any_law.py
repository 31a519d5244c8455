"""What a search needs of a law of which nothing is known: a way in, and a check at the end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.linalg import diagonal, matmul, positive_inverse
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.searches import search_loop
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import Distribution
from jaxevt.distributions.derived import log_density, quantile
from jaxevt.univariate.estimation.starts import informative
from jaxevt.univariate.models.series import Points

_CENTRAL = (0.15, 0.5, 0.85)
_MOST_STEPS = 200


def has_quantiles(law: Distribution | type[Distribution]) -> bool:
    return any(map(law._defines, ("ppf", "isf", "logcdf", "logsf", "cdf", "sf")))


def is_irregular(
    law_at: Callable[[Array], Distribution], theta: Array, cov: Array, present: Array
) -> Array:
    """Whether the Fisher information diverges in a tail, as at a sharp end point that moves."""
    if not has_quantiles(law := law_at(theta)):
        return jnp.array(False)
    p = jnp.array(
        [1e-4, 1e-6, 1e-9] if theta.dtype == jnp.float64 else [3e-3, 1e-4, 1e-5], theta.dtype
    )[:, None]
    levels = jnp.stack([quantile(law, p, "ppf"), quantile(law, p, "isf")])
    scores = jax.jacfwd(lambda theta: log_density(law_at(theta), levels))(theta)
    share = p * jnp.sum(matmul(scores, cov) * scores, axis=-1)
    # The deeper pair decides, unless rounding has put its last level on the end point itself.
    grows = jnp.where(
        jnp.isfinite(share[:, 2]), share[:, 2] >= share[:, 1], share[:, 1] >= share[:, 0]
    )
    return jnp.any(present & grows)


def _largest(changes: Array) -> Array:
    return jnp.max(jnp.abs(changes), axis=(0, 1))


class _Descent(NamedTuple):
    steps: Array
    theta: Array
    lengths: Array  # the fraction of each direction that last worked
    pull: Array  # the weight on keeping the data inside the support
    running: Array


def match_quantiles(
    law_at: Callable[[Array], Distribution],
    value: Callable[[Array], Array],
    points: Points,
    start: Array,
    active: Array,
) -> Array:
    """Moves a start to where the law's quantiles match the data, and its `value` is finite.

    A likelihood is flat or infinite far from the data, but the loss of quantile regression always
    points the way. Gauss-Newton steps on it do not depend on the units of the parameters.
    """
    x = points.x if points.bounds is None else informative(points.x, *points.bounds)
    lower, upper = points.bounds or (x, x)
    n, eps = count(~jnp.isnan(x)).astype(x.dtype), jnp.finfo(x.dtype).eps
    p = jnp.concatenate([jnp.array(_CENTRAL, x.dtype), jnp.stack([0.2 / n, 1 - 0.2 / n])])[:, None]
    targets = jnp.stack([x, x, x, upper, lower])
    counts = jnp.isfinite(targets) & ~jnp.isnan(points.x)
    is_central = (jnp.arange(5) < 3)[:, None]

    def misses(theta: Array, pull: Array) -> Array:
        """Beyond the outer two quantiles, only the values that lie outside count."""
        gap = targets - quantile(law_at(theta), p, "ppf")
        is_outside = (pull > 0) & ~(gap * (p - 0.5) <= 0)
        return jnp.where(counts & (is_central | is_outside), gap, 0)

    def step(state: _Descent) -> _Descent:
        theta, pull = state.theta, state.pull

        def along(axis: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            return jax.jvp(
                lambda at: jax.jvp(partial(misses, pull=pull), (at,), (axis,)), (theta,), (axis,)
            )

        (gap, slopes), (_, bends) = jax.vmap(along, out_axes=-1)(jnp.eye(theta.size, dtype=x.dtype))
        # No parameter may move beyond the range over which it acts linearly.
        room = jnp.nan_to_num(_largest(slopes) / _largest(bends) / 2, nan=jnp.inf, posinf=jnp.inf)
        size = jnp.sum(jnp.abs(gap[1, :, 0])) / n
        gap, slopes = gap[..., 0] / size, jnp.nan_to_num(-slopes / size, posinf=0, neginf=0)

        def loss(theta: Array) -> Array:
            gap = misses(theta, pull) / size
            total = jnp.sum(jnp.where(is_central, gap * (p - (gap < 0)), pull * gap**2 / 2))
            return jnp.where(jnp.isnan(total), jnp.inf, total)

        weight = jnp.where(is_central, 0.5 / jnp.maximum(jnp.abs(gap), 0.1), pull)
        force = jnp.where(is_central, p - 0.5, 0) + weight * gap
        # Columns of one length keep the products within the range of float32.
        unit = _largest(slopes)
        unit = 1 / jnp.where(unit > 0, unit, jnp.inf)
        slopes = slopes.reshape(-1, theta.size) * unit
        curvature = matmul(slopes.T * weight.ravel(), slopes)

        def damped(ridge: Array) -> Array:
            inverse, _ = positive_inverse(curvature + jnp.diag(ridge * diagonal(curvature)))
            return unit * matmul(inverse, matmul(force.ravel(), slopes))

        directions = jax.vmap(damped)(jnp.array([30 * eps, 0.01], x.dtype))
        lengths = state.lengths[:, None] * jnp.array([1, 0.25, 0.0625], x.dtype)
        moves = lengths[..., None] * jnp.clip(directions, -room, room)[:, None]
        trials = theta + moves.reshape(-1, theta.size)
        losses = jax.vmap(loss)(jnp.concatenate([theta[None], trials]))
        before, after = losses[0], losses[1:].reshape(lengths.shape)
        worked = jnp.take_along_axis(lengths, jnp.argmin(after, axis=1)[:, None], 1)[:, 0]
        improves = jnp.min(after, axis=1) < before
        lengths = jnp.where(improves, jnp.minimum(4 * worked, 1), state.lengths / 64)
        theta = jnp.where(jnp.any(improves), trials[jnp.argmin(after)], theta)

        # Far from the data the loss hardly changes, while a log scale still climbs by full steps.
        is_climbing = jnp.any(
            improves & (worked == 1) & jnp.any(jnp.abs(directions) > room, axis=1)
        )
        is_level = ~(jnp.min(after) < (1 - 1e-4) * before) & ~is_climbing
        settled = is_level & ((jnp.min(after) < 1.01 * before) | (jnp.max(lengths) < 1e-9))
        done = settled & (jnp.isfinite(value(theta)) | (pull > 1e3 * n))
        running = state.running & ~done & (state.steps < _MOST_STEPS) & jnp.isfinite(before)
        pull = jnp.where(settled, jnp.maximum(30 * pull, 1), pull)
        return _Descent(state.steps + 1, theta, jnp.where(settled, 1, lengths), pull, running)

    first = _Descent(jnp.int32(0), start, jnp.ones(2, x.dtype), jnp.zeros((), x.dtype), active)
    return search_loop(lambda state: state.running, step, first).theta
