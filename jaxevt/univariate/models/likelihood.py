"""The likelihood of any law, for exact values and for intervals, summed with its derivatives."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.compilation.modes import by_device
from jaxevt._core.numerics.derivatives import Jet
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import total
from jaxevt._core.pytree import Array
from jaxevt._core.status import frozen_unless
from jaxevt.distributions import Distribution
from jaxevt.distributions.derived import given_chance, log_chance, log_density
from jaxevt.univariate.models.series import Points

BLOCK = 256
_MOST_DEVICE_BLOCKS = 4
# From the parameters at each point, the points and the places of the free parameters, to each
# point's term with its derivatives in those.
Pointwise = Callable[[Any, Points, Sequence[int]], Jet]


def predictors(coefficients: Any, design: Mapping[str, Array]) -> Any:
    """The parameters at each point, on their link scales, from their intercepts and slopes."""
    return coefficients._make(
        beta[0] + matmul(design[name], beta[1:]) if name in design else beta[0]
        for name, beta in coefficients._asdict().items()
    )


def survey_ends(law: Distribution, ends: Array) -> tuple[Array, Array]:
    """Which bounds have a log cdf that moves with the law, and its value at the rest."""
    law, ends = lax.stop_gradient((law, ends))
    value = log_chance(law, jnp.where(jnp.isfinite(ends), ends, 1), "cdf")
    value = jnp.where(jnp.isfinite(ends), value, jnp.where(ends < 0, -jnp.inf, 0))
    inside = (value < 0) & (value > -1e12)  # the derivatives of a smaller one could overflow
    return inside, jnp.where(value < 0, -jnp.inf, jnp.minimum(value, 0))


def interval_terms(below: Array, up_to: Array) -> Array:
    """Minus the log of the probability between two values of the log cdf."""
    closed = below > -jnp.inf
    gap = jnp.where(closed, up_to - jnp.where(closed, below, 0), 1)
    return -up_to - jnp.where(closed, jnp.log(-jnp.expm1(-gap)), 0)


def law_terms(law: Distribution, points: Points) -> Array:
    """Minus the log of each point's density, or of its interval's probability."""
    x = points.exact.x
    exact = ~jnp.isnan(x)
    terms = jnp.where(exact, -log_density(frozen_unless(exact, law), jnp.where(exact, x, 1)), 0)
    if points.bounds is None:
        return terms
    inside, edge = survey_ends(law, points.ends)
    chances = given_chance(*frozen_unless(inside, (law, points.ends)), "cdf")
    return jnp.where(points.is_interval, interval_terms(*jnp.where(inside, chances, edge)), terms)


def without_narrow_intervals(points: Points, spread: Array) -> tuple[Points, Array]:
    """Takes the density where a difference of probabilities would cancel.

    Returns:
        The points, and the sum of the logs of those intervals' widths.
    """
    if points.bounds is None:
        return points, jnp.zeros_like(spread)
    width = points.bounds[1] - points.bounds[0]
    narrow = points.is_interval & (width < float(jnp.finfo(width.dtype).eps) ** 0.25 * spread)
    bounds = tuple(jnp.where(narrow, points.x, end) for end in points.bounds)
    return points._replace(bounds=bounds), jnp.sum(jnp.log(jnp.where(narrow, width, 1)))


def _summed(pointwise: Pointwise, coefficients: Any, points: Points, free: Sequence[str]) -> Any:
    names = coefficients._fields
    chosen = [names.index(name) for name in free]
    terms, gradient, hessian = pointwise(predictors(coefficients, points.design), points, chosen)
    own = range(len(chosen))
    if not points.design:
        sums = {(i, j): total(hessian[i][j]) for i in own for j in own[i:]}
        matrix = jnp.array([[sums[min(i, j), max(i, j)] for j in own] for i in own])
        return total(terms), jnp.array([total(slope) for slope in gradient]), matrix
    ones = jnp.ones_like(points.x)[:, None]
    columns = [jnp.hstack([ones, points.design.get(name, ones[:, :0])]) for name in free]
    return (
        jnp.sum(terms),
        jnp.concatenate([matmul(gradient[i], columns[i]) for i in own]),
        jnp.block([[matmul(columns[i].T * hessian[i][j], columns[j]) for j in own] for i in own]),
    )


def likelihood_derivatives(
    pointwise: Pointwise, coefficients: Any, points: Points, free: Sequence[str]
) -> tuple[Array, Array, Array]:
    """The negative log-likelihood with its gradient and Hessian in the free coefficients.

    If `points.filled` is known, only the blocks that it covers are read: under `jit` the
    number of exceedances is not a shape, yet it should set the cost of an iteration.
    """
    if points.filled is None:
        return _summed(pointwise, coefficients, points, free)
    whole = points._replace(filled=None)

    def in_blocks(size: int, coefficients: Any, whole: Points, filled: Array) -> Any:
        @jax.jit
        def block(index: Any) -> Any:
            part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * size, size), whole)
            return _summed(pointwise, coefficients, part, free)

        def add_block(index: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, block(index))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, jnp.int32(0)))
        return fori_loop(jnp.int32(0), (filled + size - 1) // size, add_block, zero)

    on_device = partial(in_blocks, len(whole.x) // _MOST_DEVICE_BLOCKS)
    return by_device(partial(in_blocks, BLOCK), on_device, coefficients, whole, points.filled)
