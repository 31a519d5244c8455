"""The three kinds of contour of a law, for one chance. Each gives upper-tail levels (2, points)."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import bisected, fori_loop, map_grid
from jaxevt._core.pytree import Array
from jaxevt.multivariate.contours.laws import Law
from jaxevt.multivariate.joint.margins import from_normal

_DIRECTIONS, _HALVINGS = 360, 7


def _on_circle(points: int, turns: float, like: Array) -> Array:
    angle = jnp.linspace(0, 2 * math.pi * turns, points, dtype=like.dtype)
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _closed(curve: Array) -> Array:
    return curve.at[:, -1].set(curve[:, 0])


def iform(law: Law, chance: Array, points: int) -> Array:
    """A circle in the plane of two independent normal scores (Winterstein et al. 1993)."""
    first, conditional = -ndtri(chance) * _on_circle(points, 1, chance)
    second = law.second_score(first, conditional, -jnp.log(chance))
    return _closed(law.levels(from_normal(jnp.stack([first, second]))))


def direct(law: Law, chance: Array, points: int) -> Array:
    """What is left once every half-plane of that chance is cut away (Huseby et al. 2013)."""
    depth = -jnp.log(chance)
    cloud = jax.tree.map(lambda *each: jnp.concatenate(each, axis=-1), *law.clouds(depth))
    marks = jnp.stack([-jnp.log1p(-chance), math.log(2) + 0 * depth, depth])
    low, centre, high = law.levels(jnp.stack([marks, marks])).T[..., None]
    unit = jnp.where(high > low, high - low, 1)
    values = jnp.clip((law.levels(cloud.points) - centre) / unit, -1e10, 1e10)
    normals = _on_circle(_DIRECTIONS + 1, 1, chance)[:, :-1]

    def distance(normal: Array) -> Array:
        along = normal[0] * values[0] + normal[1] * values[1]

        def is_short(stretched: Array) -> Array:
            return jnp.sum(jnp.where(along > jnp.sinh(stretched), cloud.weights, 0)) > chance

        return jnp.sinh(bisected(is_short, 0 * depth, 6 + 0 * depth, 24).mean())

    # Each ray from the centre ends at the first line that it meets, so the curve has no loop.
    rays = _on_circle(points, 1, chance)
    cosines = matmul(normals.T, rays)
    lengths = map_grid(distance, normals.T)[:, None] / cosines
    return _closed(
        centre + unit * rays * jnp.min(jnp.where(cosines > 0.01, lengths, jnp.inf), axis=0)[None]
    )


def exceedance(law: Law, chance: Array, points: int) -> Array:
    """The levels that are both passed with that chance, from a high x to a high y."""
    rays = _on_circle(points, 0.25, chance)
    rays, depth = rays / jnp.max(rays, axis=0)[None], -jnp.log(chance)

    def depths(length: Array) -> Array:
        # A level that is always passed could be infinite.
        return jnp.maximum(length[None] * rays, jnp.minimum(chance / 100, 1e-6))

    def crossing(ends: tuple[Array, Array]) -> Array:
        (low, surplus), (high, lack) = ends
        return low + (high - low) * jnp.nan_to_num(surplus / (surplus - lack), nan=0.5)

    def closer(step: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """Halves the brackets, then interpolates the log of the chance, which is nearly linear."""
        tried = jnp.where(step < _HALVINGS, (ends[0][0] + ends[1][0]) / 2, crossing(ends))
        gap = jnp.log(jnp.maximum(law.both(depths(tried)) / chance, 0.01))
        new = jnp.stack([tried, gap])
        return jnp.where(gap[None] > 0, new, ends[0]), jnp.where(gap[None] > 0, ends[1], new)

    ones = jnp.ones(points, chance.dtype)
    ends = jnp.stack([0 * ones, depth * ones]), jnp.stack([(depth + 0.1) * ones, -0.1 * ones])
    return law.levels(depths(crossing(fori_loop(0, _HALVINGS + 3, closer, ends))))


CURVES = {"iform": iform, "direct": direct, "exceedance": exceedance}
