"""The likelihood of any law, for exact values and for intervals, summed with its derivatives."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.compilation.modes import by_device
from jaxevt._core.numerics.derivatives import Jet, chain, composed
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import total
from jaxevt._core.pytree import Array, PyTree, Real
from jaxevt._core.status import frozen_unless
from jaxevt.distributions import Distribution
from jaxevt.distributions.derived import given_chance, log_chance, log_density
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.series import Points

BLOCK = 256
_MOST_DEVICE_BLOCKS = 4
# From the parameters at each point, the points and the places of the free parameters, to each
# point's term with its derivatives in those.
Pointwise = Callable[[Params, Points, Sequence[int]], Jet]


class Tie(NamedTuple):
    """A location that keeps its ratio to the scale, so that covariates multiply the whole law.

    Attributes:
        location, scale: The names of those parameters. Both are free, and only the scale has
            covariates.
        zero: The location that stands for 0 in the data's units.
    """

    location: str
    scale: str
    zero: Real = 0.0

    def moved(self, location: Array, log_factor: Array) -> Array:
        return location + (location - self.zero) * jnp.expm1(log_factor)


def predictors(coefficients: PyTree, design: Mapping[str, Array], tie: Tie | None = None) -> Params:
    """The parameters at each point, on their link scales, from their intercepts and slopes."""
    betas = coefficients._asdict()
    moves = {name: matmul(design[name], betas[name][1:]) for name in betas if name in design}
    at = {name: beta[0] + moves[name] if name in moves else beta[0] for name, beta in betas.items()}
    if tie is not None and moves:
        at[tie.location] = tie.moved(at[tie.location], moves[tie.scale])
    return coefficients._make(at.values())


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


def _through_tie(
    jet: Jet, tie: Tie, coefficients: PyTree, points: Points, free: Sequence[str]
) -> tuple[Jet, list[Array]]:
    """In the intercepts and, after the scale's, the log of the factor; with the columns of each."""
    design, ones = points.design[tie.scale], jnp.ones_like(points.x)
    values = [getattr(coefficients, name)[0] * ones for name in free]
    columns, place = [ones[:, None]] * len(free), free.index(tie.scale) + 1
    values.insert(place, matmul(design, getattr(coefficients, tie.scale)[1:]))
    columns.insert(place, design)
    inputs = [Jet.of_input(value, i, range(len(values))) for i, value in enumerate(values)]
    log_factor = inputs.pop(place)
    for name, move in ((tie.location, tie.moved), (tie.scale, jnp.add)):
        inputs[free.index(name)] = chain(move, inputs[free.index(name)], log_factor)
    return composed(jet, *inputs), columns


def _summed(
    pointwise: Pointwise, coefficients: PyTree, points: Points, free: Sequence[str], tie: Tie | None
) -> tuple[Array, Array, Array]:
    chosen = [coefficients._fields.index(name) for name in free]
    jet = pointwise(predictors(coefficients, points.design, tie), points, chosen)
    if not points.design:
        own = range(len(chosen))
        sums = {(i, j): total(jet.second[i][j]) for i in own for j in own[i:]}
        matrix = jnp.array([[sums[min(i, j), max(i, j)] for j in own] for i in own])
        return total(jet.value), jnp.array([total(slope) for slope in jet.first]), matrix
    if tie is None:
        ones = jnp.ones_like(points.x)[:, None]
        columns = [jnp.hstack([ones, points.design.get(name, ones[:, :0])]) for name in free]
    else:
        jet, columns = _through_tie(jet, tie, coefficients, points, free)
    (terms, gradient, hessian), own = jet, range(len(columns))
    return (
        jnp.sum(terms),
        jnp.concatenate([matmul(gradient[i], columns[i]) for i in own]),
        jnp.block([[matmul(columns[i].T * hessian[i][j], columns[j]) for j in own] for i in own]),
    )


def likelihood_derivatives(
    pointwise: Pointwise, coefficients: PyTree, points: Points, free: Sequence[str], tie: Tie | None
) -> tuple[Array, Array, Array]:
    """The negative log-likelihood with its gradient and Hessian in the free coefficients.

    If `points.filled` is known, only the blocks that it covers are read: under `jit` the
    number of exceedances is not a shape, yet it should set the cost of an iteration.
    """
    if points.filled is None:
        return _summed(pointwise, coefficients, points, free, tie)
    whole = points._replace(filled=None)

    def in_blocks(
        size: int, coefficients: PyTree, whole: Points, filled: Array
    ) -> tuple[Array, Array, Array]:
        @jax.jit
        def block(index: Array) -> tuple[Array, Array, Array]:
            part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * size, size), whole)
            return _summed(pointwise, coefficients, part, free, tie)

        def add_block(
            index: Array, total: tuple[Array, Array, Array]
        ) -> tuple[Array, Array, Array]:
            return jax.tree.map(jnp.add, total, block(index))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, jnp.int32(0)))
        return fori_loop(jnp.int32(0), (filled + size - 1) // size, add_block, zero)

    on_device = partial(in_blocks, len(whole.x) // _MOST_DEVICE_BLOCKS)
    return by_device(partial(in_blocks, BLOCK), on_device, coefficients, whole, points.filled)
