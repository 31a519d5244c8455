"""The likelihood of any law, for exact values and for intervals, summed with its derivatives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import total
from jaxevt._core.numerics.special import log1mexp
from jaxevt._core.pytree import Array
from jaxevt._core.status import frozen_unless
from jaxevt.distributions import Distribution
from jaxevt.distributions.derived import log_chance, log_density
from jaxevt.univariate.models.series import Points

BLOCK = 256
# From the parameters at each point, the points and the places of the free parameters, to each
# point's term with its gradient and Hessian, indexed by those places.
Pointwise = Callable[[Any, Points, Sequence[int]], tuple[Array, Any, Any]]


def predictors(coefficients: Any, design: Mapping[str, Array]) -> Any:
    """The parameters at each point, on their link scales, from their intercepts and slopes."""
    return coefficients._make(
        beta[0] + matmul(design[name], beta[1:]) if name in design else beta[0]
        for name, beta in coefficients._asdict().items()
    )


def law_terms(law: Distribution, points: Points) -> Array:
    """Minus the log of each point's density, or of its interval's probability."""
    exact, elsewhere = ~jnp.isnan(points.x), jnp.zeros((), points.x.dtype)
    if points.bounds is not None:
        bounded = points.is_interval
        ends = jnp.where(bounded, jnp.stack(points.bounds), 1)
        finite = jnp.isfinite(ends)
        chances = log_chance(*frozen_unless(bounded & finite, (law, ends)), "cdf")
        below, up_to = jnp.where(finite, chances, jnp.where(ends > 0, 0, -jnp.inf))
        closed = bounded & (below > -jnp.inf)
        share = log1mexp(jnp.where(closed, up_to - jnp.where(closed, below, 0), 1))
        elsewhere = jnp.where(bounded, -up_to - jnp.where(closed, share, 0), 0)
        exact &= ~bounded
        law = frozen_unless(exact, law)
    return jnp.where(exact, -log_density(law, jnp.where(exact, points.x, 1)), elsewhere)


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
    if not points.design:
        sums = {(i, j): total(hessian[i][j]) for i in chosen for j in chosen if i <= j}
        matrix = jnp.array([[sums[min(i, j), max(i, j)] for j in chosen] for i in chosen])
        return total(terms), jnp.array([total(gradient[i]) for i in chosen]), matrix
    ones = jnp.ones_like(points.x)[:, None]
    columns = [jnp.hstack([ones, points.design.get(name, ones[:, :0])]) for name in names]
    return (
        jnp.sum(terms),
        jnp.concatenate([matmul(gradient[i], columns[i]) for i in chosen]),
        jnp.block(
            [[matmul(columns[i].T * hessian[i][j], columns[j]) for j in chosen] for i in chosen]
        ),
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

    def block(index: Any) -> Any:
        part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * BLOCK, BLOCK), whole)
        return _summed(pointwise, coefficients, part, free)

    def add_block(index: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, block(index))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, 0))
    return fori_loop(0, (points.filled + BLOCK - 1) // BLOCK, add_block, zero)
