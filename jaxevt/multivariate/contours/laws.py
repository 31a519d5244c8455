"""The whole law of a pair, in the forms that contours are drawn from.

Its variables have upper tails, and are measured by depth or by normal score: see `joint.margins`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jax.scipy.special import ndtr, ndtri
from jax.typing import DTypeLike

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import bisected
from jaxevt._core.pytree import Array
from jaxevt.copulas.base import Copula
from jaxevt.distributions.base import Distribution, guarded
from jaxevt.multivariate.conditional.events import GOLDEN
from jaxevt.multivariate.joint.margins import from_normal, to_normal

HIGHEST_SCORE = 8.5
_BINS = 426
_NARROWEST_KERNEL = 0.07
_LATTICE, _TABLE = 1 << 15, 81
# 2^32 times irrational numbers whose multiples fill the unit square evenly.
_STRIDES = np.array([3242174889, 2447445414], np.uint32)


def scattered(index: Array, dtype: DTypeLike) -> Array:
    """For each index a point of the unit square, (2, ...), such that any run of them is even."""
    strides = _STRIDES.reshape(2, *[1] * index.ndim)
    return ((index.astype(jnp.uint32)[None] * strides).astype(dtype) + 0.5) / 2.0**32


class Cloud(NamedTuple):
    """Points (2, m) with their chances. The points are depths, unless said otherwise."""

    points: Array
    weights: Array


class Law:
    """A subclass gives `levels`, `both` and `clouds`."""

    def levels(self, depths: Array) -> Array:
        """In the data's units, from depths (2, m)."""
        raise NotImplementedError

    def both(self, depths: Array) -> Array:
        """The chance of passing both depths of each point (2, m)."""
        raise NotImplementedError

    def clouds(self, depth: Array) -> list[Cloud]:
        """The model's part of the law, well resolved down to a depth; and any part of the data."""
        raise NotImplementedError

    def second_score(self, first: Array, conditional: Array, depth: Array) -> Array:
        """The second variable's quantile given the first. All three are normal scores.

        It is read from the clouds, smoothed by normal kernels. That of the data is the wider.
        """
        grid = jnp.linspace(-HIGHEST_SCORE, HIGHEST_SCORE, _BINS, dtype=first.dtype)
        model, rows = (
            Cloud(jnp.clip(to_normal(each.points), grid[0], grid[-1]), each.weights)
            for each in self.clouds(depth)
        )
        lowest = jnp.min(
            jnp.concatenate([jnp.where(c.weights > 0, c.points[0], 0) for c in (model, rows)])
        )
        first, wide, tails = jnp.maximum(first, lowest)[:, None], _kernel_width(rows), []
        # Short of its tail, the first variable comes from the rows in either cloud.
        across = _NARROWEST_KERNEL + 1.5 * wide * jnp.clip((3 - first) / 2, 0, 1)
        # The normal margin pulls a kernel's mass towards 0, which this centre undoes.
        kernel = jnp.exp(-(((first * (1 + across**2) - grid[None]) / across) ** 2) / 2)
        for cloud, width in ((model, _NARROWEST_KERNEL), (rows, wide)):
            place = jnp.round((cloud.points - grid[0]) / (grid[1] - grid[0])).astype(jnp.int32)
            near = matmul(
                kernel, jnp.zeros((_BINS, _BINS), grid.dtype).at[*place].add(cloud.weights)
            )
            below = ndtr((grid[None] - grid[:, None]) / width)
            tails.append(jnp.stack([matmul(near, below), matmul(near, below.T)]))
        below, above = tails[0] + tails[1]
        least = jnp.maximum(jnp.minimum(below, above) / (below + above), jnp.finfo(grid.dtype).tiny)
        scores = jnp.where(below < above, 1, -1) * ndtri(least)
        return jax.vmap(jnp.interp, (0, 0, None))(conditional, scores, grid)


def _kernel_width(rows: Cloud) -> Array:
    """Scott's rule for the spread of one score given the other."""
    weights, n = rows.weights, jnp.maximum(jnp.sum(rows.weights > 0), 1).astype(rows.weights.dtype)
    weights = weights / jnp.maximum(jnp.sum(weights), jnp.finfo(weights.dtype).tiny)
    x, y = rows.points - matmul(rows.points, weights)[:, None]
    xx, xy, yy = (jnp.sum(weights * product) for product in (x * x, x * y, y * y))
    return jnp.fmax(jnp.sqrt(yy - xy**2 / xx) * n ** (-1 / 6), _NARROWEST_KERNEL)


class CopulaLaw(Law):
    """A copula throughout. Each of `margins` is a function from depths to levels."""

    def __init__(self, copula: Copula, margins: list[Callable[[Array], Array]]) -> None:
        self.copula, self.margins = copula, margins

    def levels(self, depths: Array) -> Array:
        return jnp.stack([level(own) for level, own in zip(self.margins, depths, strict=True)])

    def both(self, depths: Array) -> Array:
        return self.copula.joint_tail(jnp.exp(-depths).T)

    def second_score(self, first: Array, conditional: Array, depth: Array) -> Array:
        limits = jnp.finfo(first.dtype)

        def chance(score: Array) -> Array:
            return jnp.clip(ndtr(score), limits.tiny, 1 - limits.epsneg)

        def is_short(second: Array) -> Array:
            below = self.copula._conditional(chance(first), chance(second))
            above = self.copula._reflected_conditional(chance(-first), chance(-second))
            return jnp.where(second > 0, above > ndtr(-conditional), below < ndtr(conditional))

        reach = jnp.full_like(first, 1.5 * HIGHEST_SCORE)
        return bisected(is_short, -reach, reach, 36).mean(axis=0)

    def clouds(self, depth: Array) -> list[Cloud]:
        """Normal pairs on a spiral that is even in their squared radius, made dependent."""
        index, deepest = jnp.arange(_LATTICE, dtype=jnp.uint32), depth + 6
        half_square = deepest * (index.astype(depth.dtype) + 0.5) / _LATTICE
        angle = 2 * math.pi * (index * jnp.uint32(GOLDEN)).astype(depth.dtype) / 2.0**32
        unit = jnp.sqrt(half_square / deepest)[None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        reach = jnp.sqrt(2 * deepest)
        # The quantile is smooth, so a small table saves nearly all the root searches.
        axis = reach * jnp.linspace(-1, 1, _TABLE, dtype=depth.dtype)
        nodes = (each.ravel() for each in jnp.meshgrid(axis, axis, indexing="ij"))
        table = self.second_score(*nodes, depth).reshape(_TABLE, _TABLE)  # type: ignore[call-arg]
        second = map_coordinates(table, list((unit + 1) * (_TABLE - 1) / 2), 1, "nearest")
        weights = jnp.exp(-half_square)
        return [
            Cloud(from_normal(jnp.stack([reach * unit[0], second])), weights / jnp.sum(weights))
        ]


def level_of(law: Distribution | None, sign: int) -> Callable[[Array], Array]:
    """From depths to the upper-tail levels of a `Distribution`, or else to probability levels."""

    def level(depth: Array) -> Array:
        beyond, short = jnp.exp(-depth), -jnp.expm1(-depth)
        above, below = (beyond, short) if sign > 0 else (short, beyond)
        if law is None:
            return sign * below
        return sign * jnp.where(above < 0.5, guarded(law, "isf", above), guarded(law, "ppf", below))

    return level
