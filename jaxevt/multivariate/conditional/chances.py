"""The chances that all or any of some levels are passed, by quadrature.

Each part of the tail comes from the fit given the column that is the most extreme there. For one
residual row, the other columns are smooth functions of that one. They are taken as linear within
short steps, in each of which the event is then an interval, of known probability. Rows with no
extreme column, the body, count as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.loops import fold, map_grid
from jaxevt._core.numerics.reductions import count
from jaxevt._core.pytree import Array
from jaxevt._core.status import nan_unless, usable
from jaxevt.multivariate.conditional.model import ConditionalModel, Direction
from jaxevt.multivariate.joint.joint_model import Chances
from jaxevt.multivariate.joint.margins import to_laplace

STEPS = 20
_REACH = 40.0  # on the Laplace scale, beyond the lowest level of the given column
_HIGHEST = 1e3  # stands for an infinite level


def _while_positive(gaps: Array) -> tuple[Array, Array]:
    """The part of each step, from 0 to 1, in which all of gaps (nodes, rows, d) are positive."""
    before, after = gaps[:-1], gaps[1:]
    crosses = (before > 0) != (after > 0)
    zero = jnp.where(crosses, before / jnp.where(crosses, before - after, 1), 0)
    start = jnp.where(before > 0, 0, jnp.where(crosses, zero, 1))
    return jnp.max(start, axis=-1), jnp.min(jnp.where(after > 0, 1, zero), axis=-1)


def _by_row(
    model: ConditionalModel,
    directions: Direction,
    start: Array,
    low: Array | None,
    high: Array | None,
) -> Array:
    """What each row's residuals add to the chance of low < y <= high, with max y over `start`."""
    steps = jnp.linspace(0, 1, STEPS + 1, dtype=start.dtype)
    x = (start + 0.5) * (1 + _REACH / (start + 0.5)) ** steps - 0.5
    nodes, widths = x[:, None, None], jnp.diff(x)[:, None]

    def add(total: Array, direction: Direction) -> Array:
        a, b = (values[None, None] for values in direction.coefficients())
        y = a * nodes + nodes**b * model.residuals(direction, direction.rows)[None]
        is_given = (jnp.arange(y.shape[-1]) == direction.given)[None, None]
        gaps = [jnp.where(is_given, 1, nodes - y)]
        gaps += [
            sign * (y - end[None, None]) for sign, end in ((1, low), (-1, high)) if end is not None
        ]
        begins, ends = zip(*map(_while_positive, gaps), strict=True)
        begin, end = jnp.max(jnp.stack(begins), axis=0), jnp.min(jnp.stack(ends), axis=0)
        within = -jnp.expm1(-jnp.maximum(end - begin, 0) * widths)
        chance = jnp.sum(jnp.exp(-x[:-1, None] - begin * widths) * within, axis=0) / 2
        return total.at[direction.rows].add(chance / jnp.maximum(direction.n, 1), mode="drop")

    return fold(add, jnp.zeros(len(model.x), start.dtype), directions)


def effective_rows(parts: Array) -> Array:
    """How many rows of equal weight would tell as much as these."""
    total = jnp.sum(parts := jax.lax.stop_gradient(parts))
    return jnp.where(total > 0, 1 / jnp.sum((parts / total) ** 2), 0)


def body_weights(tail: Array, body: Array) -> tuple[Array, Array]:
    """The factor for the tail's chances, and the chance of each row, such that all add up to 1."""
    rows = count(body).astype(tail.dtype)
    has_body = (rows > 0) & (tail < 1)
    each = jnp.where(has_body & body, (1 - tail) / jnp.maximum(rows, 1), 0)
    return jnp.where(has_body, 1, 1 / jnp.where(has_body, 1, tail)), each


class Whole(NamedTuple):
    """The law of a whole row: the fits in all directions above the `floor`, and the body below."""

    model: ConditionalModel
    directions: Direction
    status: Array
    floor: Array
    factor: Array
    weights: Array

    @classmethod
    def of(cls, model: ConditionalModel) -> "Whole":
        givens = jnp.arange(model.x.shape[1])
        model, directions, status = model.directions(givens, model.whole)
        floor = model.floor(givens)
        tail = jnp.sum(_by_row(model, directions, floor, None, None))
        return cls(model, directions, status, floor, *body_weights(tail, model.body(floor)))

    def all_passed(self, depths: Array, passes: Array) -> tuple[Array, Array]:
        """The chance, and the rows that it rests on. `passes` marks the rows that pass them."""
        y, margins = jnp.clip(to_laplace(depths), -_HIGHEST, _HIGHEST), jnp.exp(-depths)
        parts = _by_row(self.model, self.directions, jnp.maximum(jnp.max(y), self.floor), y, None)
        parts = self.factor * parts + jnp.where(passes, self.weights, 0)
        others = jnp.where(jnp.arange(depths.size) == jnp.argmax(depths), 0, jnp.expm1(-depths))
        least = jnp.min(margins) + jnp.sum(others)
        chance = jnp.minimum(jnp.maximum(jnp.sum(parts), least), jnp.min(margins))
        return chance, jnp.where(
            least >= jnp.sum(parts), jnp.where(least > 0, jnp.inf, 0), effective_rows(parts)
        )

    def any_passed(self, depths: Array, passes: Array) -> Array:
        y, margins = jnp.clip(to_laplace(depths), -_HIGHEST, _HIGHEST), jnp.exp(-depths)
        over = self.model, self.directions, jnp.maximum(jnp.min(y), self.floor), None
        tail = jnp.sum(_by_row(*over, None) - _by_row(*over, y))
        chance = self.factor * tail + jnp.sum(jnp.where(passes, self.weights, 0))
        return jnp.clip(chance, jnp.max(margins), jnp.minimum(jnp.sum(margins), 1))


def chances(model: ConditionalModel, points: Array) -> tuple[Chances, Array]:
    """At upper-tail levels (m, d), with the number of rows that the first chance rests on."""
    whole = Whole.of(model)

    def at(point: Array) -> tuple[Chances, Array]:
        is_known = usable(whole.status) & ~jnp.any(jnp.isnan(point))
        point = jnp.where(is_known, point, -jnp.inf)
        depths, over = whole.model.depths(point), model.x > point[None]
        both, rows = whole.all_passed(depths, jnp.all(over, axis=1))
        if len(point) == 2:
            either = jnp.minimum(jnp.sum(jnp.exp(-depths)) - both, 1)
        else:
            either = whole.any_passed(depths, jnp.any(over, axis=1))
        return nan_unless(is_known, (Chances(both, either), rows))

    return map_grid(at, points)
