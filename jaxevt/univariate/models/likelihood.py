"""The one likelihood behind the GEV, GPD, point-process and r-largest models.

With y = log(1 + shape z) / shape, a point adds to the negative log-likelihood

    density * (log scale + (1 + shape) y) + exposure * exp(-y).

A block maximum has both weights 1. An exceedance has exposure 0. The threshold of a point
process has density 0, and the years observed as its exposure.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import total
from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array
from jaxevt.univariate.models.model import NAMES, Params

BLOCK = 256


class Sample(NamedTuple):
    """The points of one series.

    Attributes:
        x: Their values; NaN for points that do not count.
        density: Whether each has a density term; None for all.
        exposure: The weight of exp(-y); None for 0.
        design: Covariates (n, p) by parameter name, without a column of ones.
        filled: If known, how many leading points hold all that count.
    """

    x: Array
    density: Array | None
    exposure: Array | None
    design: Mapping[str, Array]
    filled: Array | None = None


def predictors(coefficients: Params, design: Mapping[str, Array]) -> Params:
    """Location, log scale and shape at each point, from their intercepts and slopes."""
    return Params(
        *(
            beta[0] + matmul(design[name], beta[1:]) if name in design else beta[0]
            for name, beta in zip(NAMES, coefficients, strict=True)
        )
    )


class _Points(NamedTuple):
    z: Array
    y: Array
    density: Array
    tail: Any  # exposure * exp(-y)
    terms: Array


def _points(at: Params, sample: Sample) -> _Points:
    loc, log_scale, shape = at
    counts = ~jnp.isnan(sample.x)
    z = jnp.where(counts, sample.x - loc, 0) * jnp.exp(-log_scale)
    density = counts
    if sample.density is not None:
        # A threshold above the upper end point is possible: it expects no exceedances.
        counts &= sample.density | (shape >= 0) | (1 + shape * z > 0)
        z, density = jnp.where(counts, z, 0), counts & sample.density
    y = shape_log(z, shape)
    tail = 0.0 if sample.exposure is None else jnp.where(counts, sample.exposure * jnp.exp(-y), 0)
    terms = jnp.where(density, log_scale + (1 + shape) * y, 0) + tail
    return _Points(z, y, density.astype(z.dtype), tail, terms)


def negative_loglik(coefficients: Params, sample: Sample) -> Array:
    """Not finite if a point lies outside the support."""
    return jnp.sum(_points(predictors(coefficients, sample.design), sample).terms)


def _pointwise_derivatives(at: Params, sample: Sample) -> tuple[Array, Any, Any]:
    """Each point's term, and its gradient and Hessian in (loc, log scale, shape)."""
    z, y, density, tail, terms = _points(at, sample)
    shape, precision = at.shape, jnp.exp(-at.scale)
    y_1, y_2 = shape_log(z, shape, 1), shape_log(z, shape, 2)
    inverse = 1 / (1 + shape * z)
    r, q = inverse * precision, inverse * z  # minus the slopes of y in loc and log scale
    slope = density * (1 + shape) - tail  # of a term in y
    bend = tail - slope * shape
    mixed = slope * q - density - tail * y_1
    loc_scale = (bend * q + slope) * r
    by_shape = y_1 * (2 * density + tail * y_1) + slope * y_2
    gradient = [-slope * r, density - slope * q, density * y + slope * y_1]
    hessian = [
        [bend * r * r, loc_scale, mixed * r],
        [loc_scale, (bend * q + slope) * q, mixed * q],
        [mixed * r, mixed * q, by_shape],
    ]
    return terms, gradient, hessian


def _summed(coefficients: Params, sample: Sample, free: Sequence[str]) -> Any:
    at = predictors(coefficients, sample.design)
    terms, gradient, hessian = _pointwise_derivatives(at, sample)
    chosen = [NAMES.index(name) for name in free]
    if not sample.design:
        sums = {(i, j): total(hessian[i][j]) for i in chosen for j in chosen if i <= j}
        matrix = jnp.array([[sums[min(i, j), max(i, j)] for j in chosen] for i in chosen])
        return total(terms), jnp.array([total(gradient[i]) for i in chosen]), matrix
    ones = jnp.ones_like(sample.x)[:, None]
    columns = [jnp.hstack([ones, sample.design.get(name, ones[:, :0])]) for name in NAMES]
    return (
        jnp.sum(terms),
        jnp.concatenate([matmul(gradient[i], columns[i]) for i in chosen]),
        jnp.block(
            [[matmul(columns[i].T * hessian[i][j], columns[j]) for j in chosen] for i in chosen]
        ),
    )


def likelihood_derivatives(
    coefficients: Params, sample: Sample, free: Sequence[str]
) -> tuple[Array, Array, Array]:
    """The negative log-likelihood with its gradient and Hessian in the free coefficients.

    If `sample.filled` is known, only the blocks that it covers are read: under `jit` the
    number of exceedances is not a shape, yet it should set the cost of an iteration.
    """
    if sample.filled is None:
        return _summed(coefficients, sample, free)
    points = sample._replace(filled=None)

    def block(index: Any) -> Any:
        part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * BLOCK, BLOCK), points)
        return _summed(coefficients, part, free)

    def add_block(index: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, block(index))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, 0))
    return fori_loop(0, (sample.filled + BLOCK - 1) // BLOCK, add_block, zero)
