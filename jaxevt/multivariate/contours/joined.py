"""The laws of fits to the tail alone, joined to the body of their data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count, running_sum
from jaxevt._core.numerics.sorting import ascending, rank
from jaxevt._core.pytree import Array
from jaxevt.multivariate.conditional.chances import Whole, body_weights
from jaxevt.multivariate.conditional.events import EventSource, Seeds
from jaxevt.multivariate.contours.laws import Cloud, Law, scattered
from jaxevt.multivariate.joint.margins import Margin, from_laplace
from jaxevt.univariate.models.parameters import Params

_CELLS, _POINTS_IN_A_STRIP = 128, 64
_EVENTS = 1 << 16


def margins_of(columns: Array, tails: Params, rate: Array) -> Margin:
    """The listed values below each threshold share out what the `rate` leaves."""
    below = jnp.sum(columns <= tails.loc[:, None], axis=1).astype(rate.dtype)
    return Margin(tails, rate, (below + 1) / (1 - rate))


class _WithRows(Law):
    """Margins that are the data's own below their thresholds."""

    def __init__(self, columns: Array, margins: Margin) -> None:
        self.margins, self.ordered = margins, ascending(columns)
        self.present = ~jnp.isnan(columns[0])
        # Tied values are spread over their ranks, so that the depths have no gap.
        low, high = rank(columns, "min"), rank(columns, "max")
        spread = scattered(running_sum(self.present.astype(jnp.int32)), columns.dtype)
        depths = jax.vmap(Margin.depth)(margins, columns, low + spread * (high - low))
        self.depths = jnp.where(self.present[None], depths, 1)

    def levels(self, depths: Array) -> Array:
        return jax.vmap(Margin.level)(self.margins, depths, self.ordered)


class ThresholdLaw(_WithRows):
    """The model says which variables pass their thresholds, and by how much.

    One that does not takes its value from the real rows in which the same ones passed.
    `joint_tail` is the model's, a function of the chances (m, 2) of two levels beyond them.
    """

    def __init__(self, columns: Array, margins: Margin, joint_tail: Callable[..., Array]) -> None:
        super().__init__(columns, margins)
        self.joint_tail, self.edges = joint_tail, -jnp.log(margins.rate)
        over = columns > margins.tail.loc[:, None]
        self.strips, body = over & ~over[::-1], self.present & ~jnp.any(over, axis=0)
        either = jnp.sum(margins.rate) - joint_tail(margins.rate[None])[0]
        self.weights = body_weights(either, body)[1]

    def _alone(self, j: int, chances: Array) -> Array:
        """The chance that variable j passes levels, and the other not its threshold."""
        points = jnp.broadcast_to(self.margins.rate, (len(chances), 2)).at[:, j].set(chances)
        return jnp.maximum(chances - self.joint_tail(points), 0)

    def both(self, depths: Array) -> Array:
        chances = jnp.minimum(jnp.exp(-depths), self.margins.rate[:, None])

        def of_rows(point: Array) -> Array:
            passes, is_low = self.depths > point[:, None], point < self.edges
            rows, passing = (
                jnp.sum(each, axis=1) for each in (self.strips, self.strips & passes[::-1])
            )
            shares = jnp.where(rows > 0, passing.astype(point.dtype) / rows.astype(point.dtype), 1)
            body = jnp.sum(jnp.where(jnp.all(passes & is_low[:, None], axis=0), self.weights, 0))
            return jnp.append(jnp.where(is_low[::-1], shares, 0), body)

        *shares, body = map_grid(of_rows, depths.T, 8).T
        strips = sum(share * self._alone(j, chances[j]) for j, share in enumerate(shares))
        return self.joint_tail(chances.T) + strips + body

    def clouds(self, depth: Array) -> list[Cloud]:
        step = (jnp.maximum(depth, self.edges) + 6 - self.edges) / _CELLS
        cell = jnp.arange(_CELLS, dtype=depth.dtype)
        chances = self.margins.rate[:, None] * jnp.exp(-step[:, None] * cell[None])
        corners = jnp.stack(jnp.meshgrid(*chances, indexing="ij"), axis=-1).reshape(-1, 2)
        beyond = jnp.pad(self.joint_tail(corners).reshape(_CELLS, _CELLS), (0, 1))
        masses = jnp.maximum(jnp.diff(jnp.diff(beyond, axis=0), axis=1), 0).ravel()
        index = jnp.arange(_CELLS**2)
        places = jnp.stack(jnp.divmod(index, _CELLS)).astype(cell.dtype) + scattered(
            index, cell.dtype
        )
        parts = [Cloud(self.edges[:, None] + step[:, None] * places, masses)]
        index = jnp.arange(_CELLS * _POINTS_IN_A_STRIP)
        for j, strip in enumerate(self.strips):
            masses = jnp.maximum(-jnp.diff(jnp.pad(self._alone(j, chances[j]), (0, 1))), 0)
            own = self.edges[j] + step[j] * (index.astype(cell.dtype) + 0.5) / _POINTS_IN_A_STRIP
            values = ascending(jnp.where(strip, self.depths[1 - j], jnp.nan))
            place = (scattered(index, cell.dtype)[0] * count(strip)).astype(jnp.int32)
            other = jnp.fmin(values[place], self.edges[1 - j])
            points = jnp.stack([own, other][:: 1 - 2 * j])
            parts.append(Cloud(points, jnp.repeat(masses / _POINTS_IN_A_STRIP, _POINTS_IN_A_STRIP)))
        model = jax.tree.map(lambda *each: jnp.concatenate(each, axis=-1), *parts)
        return [model, Cloud(self.depths, self.weights)]


class ConditionalLaw(_WithRows):
    """The conditional extremes model, with the rows in which neither variable is extreme."""

    def __init__(self, whole: Whole) -> None:
        super().__init__(whole.model.x.T, whole.model.margins)
        self.whole = whole

    def both(self, depths: Array) -> Array:
        def at(point: Array) -> Array:
            return self.whole.all_passed(point, jnp.all(self.depths > point[:, None], axis=0))[0]

        return map_grid(at, depths.T)

    def clouds(self, depth: Array) -> list[Cloud]:
        whole, seeds = self.whole, Seeds.even(_EVENTS, 2, depth.dtype)
        source = EventSource(whole.model, whole.directions, whole.status)
        depths, weights, _ = source.weighted(whole.floor, seeds, from_laplace)
        weights *= whole.factor * jnp.exp(-whole.floor)
        return [Cloud(depths.T, weights), Cloud(self.depths, whole.weights)]
