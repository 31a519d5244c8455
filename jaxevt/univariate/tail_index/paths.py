"""Tail indices of one series for many k, from its largest values in descending order.

Each estimator returns its values and k times their variances.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp

from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.reductions import Extent, count, counting, running_sum
from jaxevt._core.numerics.special import log1p, shape_exp
from jaxevt._core.pytree import Array
from jaxevt._core.results.estimates import NOT_NEGATIVE, Estimate, estimate
from jaxevt._core.status import FEWEST_COUNTED, Status, failure, first_status, tie_tolerance
from jaxevt.kernels import Kernel
from jaxevt.univariate.tail_index.exponential_regression import regression


def log_spacings(top: Array) -> Array:
    """log(X(j) / X(j + 1)); 0 where that is undefined, so that no NaN reaches a gradient."""
    defined = (top[1:] > 0) & (top[:-1] < jnp.inf)
    gaps = jnp.where(defined, top[:-1] - top[1:], 0) / jnp.where(defined, top[1:], 1)
    return log1p(gaps)


def _ranks(like: Array) -> Array:
    return counting(like.size, like.dtype)


def hill_path(spacings: Array) -> Array:
    return running_sum(_ranks(spacings) * spacings) / _ranks(spacings)


def hill(top: Array, k: Array, _: object = None) -> tuple[Array, Array]:
    index = hill_path(log_spacings(top))[k - 1]
    return index, index**2


def weighted(top: Array, k: Array, kernel: Kernel) -> tuple[Array, Array]:
    index = kernel._estimates(log_spacings(top), k).astype(top.dtype)
    return index, kernel.asymptotic_variance(index).astype(top.dtype)


def moment(top: Array, k: Array, _: object) -> tuple[Array, Array]:
    """Dekkers, Einmahl and de Haan (1989)."""
    spacings = log_spacings(top)
    path, j = hill_path(spacings), _ranks(spacings)
    # Welford's update: value j + 1 lies path[j] below the mean of the logs before it.
    squares = running_sum(jnp.pad(path**2 * j / (j + 1), (1, 0)))
    first, variance = path[k - 1], squares[k - 1] / k
    index = first + (1 - first**2 / jnp.where(variance > 0, variance, 1)) / 2
    g = jnp.minimum(index, 0)
    bounded = (1 - g) ** 2 * (1 - 2 * g) * (1 - g + 6 * g**2) / ((1 - 3 * g) * (1 - 4 * g))
    return jnp.where(variance > 0, index, jnp.nan), jnp.where(index < 0, bounded, 1 + index**2)


def pickands(top: Array, k: Array, _: object) -> tuple[Array, Array]:
    """Pickands (1975), from X(k), X(2k) and X(4k)."""
    upper, lower = top[k - 1] - top[2 * k - 1], top[2 * k - 1] - top[4 * k - 1]
    defined = (upper > 0) & (lower > 0) & jnp.isfinite(upper + lower)
    index = jnp.log2(jnp.where(defined, upper, 1) / jnp.where(defined, lower, 1))
    spread = 2 * math.log(2) * shape_exp(math.log(2), index)
    return jnp.where(defined, index, jnp.nan), (2 ** (2 * index + 1) + 1) / spread**2


def extended_pareto(top: Array, k: Array, tau: Array) -> tuple[Array, Array]:
    """Hill less the bias that a second-order term in x^-tau explains."""
    spacings = log_spacings(top)
    path = hill_path(spacings)[k - 1]
    growth = jnp.exp(tau * jnp.pad(running_sum(spacings), (1, 0)))  # (X(1) / X(j))^tau
    mean = running_sum(growth)[k - 1] / (k * growth[k])
    rho = -tau * jnp.where(path > 0, path, 1)
    delta = path * (1 - 2 * rho) * (1 - rho) ** 3 / rho**4 * (mean - 1 / (1 - rho))
    return path - delta * rho / (1 - rho), (path * (1 - rho) / rho) ** 2


ESTIMATORS: dict[str, Callable[..., tuple[Array, Array]]] = {
    "regression": regression,
    "hill": hill,
    "kernel": weighted,
    "moment": moment,
    "pickands": pickands,
    "epd": extended_pareto,
}


def order_status(top: Array, span: Extent, deepest: Array, needs_logs: bool = True) -> Array:
    """Whether the values down to `top[deepest]` can be estimated from."""
    return first_status(
        (span.has_infinite, Status.INVALID),
        (deepest >= span.n, Status.TOO_FEW),
        (deepest < count(top == span.high), Status.DEGENERATE),
        (needs_logs & (deepest >= count(top > 0)), Status.INVALID),
    )


def tied_at_order(top: Array, k: Array) -> Array:
    """Whether more of the k largest values tie with the threshold than chance would move."""
    higher = k - tie_tolerance(k).astype(k.dtype)
    return (higher >= 0) & (top[higher] == top[k])


def _is_capped(top: Array, k: Array) -> Array:
    """Whether enough tie at the maximum, as at a policy's limit, for a bias of half an error."""
    tied = count(top == top[0])
    return (tied >= FEWEST_COUNTED) & (4 * tied.astype(top.dtype) ** 2 > k)


def index_estimate(method: str, top: Array, span: Extent, k: Array, setting: object) -> Estimate:
    index, variance = ESTIMATORS[method](top, k, setting)
    is_pickands = method == "pickands"
    status = order_status(top, span, 4 * k - 1 if is_pickands else k, not is_pickands)
    status = first_status(
        (k < 1, Status.INVALID),
        failure(status),
        (~jnp.isfinite(index), Status.DEGENERATE),
        (tied_at_order(top, k) | _is_capped(top, k), Status.IRREGULAR),
    )
    within = NOT_NEGATIVE if method in ("hill", "kernel", "epd") else None
    return estimate(index, safe_sqrt(variance / k), status, within)
