"""Events from the model, and the means, quantiles and probabilities that they give.

The given column is exponential above a level, and the others follow from it and from the residuals
of one real row. Given that any of several is extreme, each is given in turn, and an event counts if
that column is the most extreme of them (Heffernan and Tawn 2004).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxevt._core.numerics.loops import map_grid, while_loop
from jaxevt._core.numerics.reductions import count, running_sum
from jaxevt._core.numerics.sorting import argsort
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, nan_unless, small_count, usable
from jaxevt.multivariate.conditional.chances import body_weights, effective_rows
from jaxevt.multivariate.conditional.model import (
    LOWEST_FLOOR,
    ConditionalModel,
    Direction,
    places_among_others,
)
from jaxevt.multivariate.joint.margins import to_laplace

# Weighted events reach so many times further out than the model's own, to meet rare regions.
_STRETCH = 4.0
_ELEMENTS_AT_ONCE = 1 << 14
GOLDEN = 2654435769  # 2^32 over the golden ratio


class Seeds(NamedTuple):
    """What makes each event: a direction, and uniform numbers for its level and its row."""

    which: Array
    level: Array
    row: Array

    @classmethod
    def random(cls, key: Array, size: int, directions: int, dtype: DTypeLike) -> "Seeds":
        bits = jax.random.bits(key, (3, size), jnp.uint32)
        return cls((bits[0] % directions).astype(jnp.int32), *_uniform(bits[1:], dtype))

    @classmethod
    def even(cls, size: int, directions: int, dtype: DTypeLike) -> "Seeds":
        """A lattice, whose averages are far closer than those of random events."""
        index = jnp.arange(size, dtype=jnp.uint32)
        row = _uniform(index // directions * jnp.uint32(GOLDEN), dtype)
        return cls((index % directions).astype(jnp.int32), (index.astype(dtype) + 0.5) / size, row)


def _uniform(bits: Array, dtype: DTypeLike) -> Array:
    return (bits.astype(dtype) + 0.5) / 2.0**32


class EventSource(NamedTuple):
    """The fits that events are drawn from."""

    model: ConditionalModel
    directions: Direction
    status: Array

    def start(self, level: Array, is_quantile: bool) -> tuple[Array, Array]:
        """The Laplace level of a condition, and the status of each column under it.

        A quantile of NaN stands for the fit's own.
        """
        model, givens = self.model, self.directions.given
        if is_quantile:
            lowest, depth = model.quantile, -jnp.log1p(-level)
        else:
            lowest, depth = model.thresholds[givens[0]], model.depths(level + 0 * model.thresholds)
            depth = depth[givens[0]]
        is_valid = (level >= lowest) & (depth < jnp.inf)
        start = jnp.where(
            is_valid, jnp.maximum(to_laplace(depth), LOWEST_FLOOR), model.floor(givens)
        )
        status = jnp.broadcast_to(self.status, model.status.shape)
        if len(givens) == 1:  # a column that failed then spoils no other
            own = self.directions.others.status[0][places_among_others(givens[0], len(status))]
            status = jnp.where(jnp.arange(len(status)) == givens[0], model.status, own)
        is_outside = ~(is_valid | (is_quantile & jnp.isnan(level))) & usable(status)
        return start, jnp.where(is_outside, jnp.int8(Status.INVALID), status)

    def event(self, x: Array, which: Array, place: Array) -> tuple[Array, Array, Array]:
        """On the Laplace scale; whether it counts; and the row whose residuals it has."""
        given, n = self.directions.given[which], self.directions.n[which]
        row = self.directions.rows[which, jnp.minimum((place * n).astype(jnp.int32), n - 1)]
        direction = Direction(
            given, row, n, jax.tree.map(lambda a: a[which], self.directions.others)
        )
        a, b = direction.coefficients()
        y = a * x + x**b * self.model.residuals(direction, row[None])[0]
        return y, jnp.all(y[self.directions.given] <= y[given]), row

    def weighted(
        self, start: Array, seeds: Seeds, then: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """`then` of each event, its chance, and its row."""
        share = len(self.directions.given) * _STRETCH / 2 / len(seeds.which)

        def one(seeds: Seeds) -> tuple[Array, Array, Array]:
            x = start - _STRETCH * jnp.log(seeds.level)
            y, counts, row = self.event(x, seeds.which, seeds.row)
            return then(y), counts * share * seeds.level ** (_STRETCH - 1), row

        return map_grid(one, seeds, self._batch)

    def in_data_units(self) -> Callable[[Array], Array]:
        ordered = self.model.ordered()
        return lambda y: self.model.levels(y, ordered)

    @property
    def _batch(self) -> int:
        return _ELEMENTS_AT_ONCE // self.model.x.shape[1]


def _source(model: ConditionalModel, givens: Array) -> EventSource:
    return EventSource(*model.directions(givens))


def sample(
    model: ConditionalModel, givens: Array, key: Array, level: Array, is_quantile: bool, size: int
) -> tuple[Array, Array]:
    """Upper-tail events (size, d) and their status. Those that do not count are drawn again."""
    source, d = _source(model, givens), model.x.shape[1]
    start, status = source.start(level, is_quantile)
    status = jnp.max(status)
    constant, floor = lax.stop_gradient((source.directions, start))
    fixed = EventSource(model.without_gradient(), constant, status)

    def event(source: EventSource, start: Array, seeds: Seeds) -> tuple[Array, Array, Array]:
        return source.event(start - jnp.log(seeds.level), seeds.which, seeds.row)

    def fill(state: tuple[Array, Array, Seeds]) -> tuple[Array, Array, Seeds]:
        turn, filled, kept = state
        seeds = Seeds.random(jax.random.fold_in(key, turn), size, len(givens), start.dtype)
        counts = map_grid(lambda own: event(fixed, floor, own)[1], seeds, source._batch)
        place = jnp.where(counts, filled + running_sum(counts.astype(jnp.int32)) - 1, size)
        kept = jax.tree.map(lambda old, new: old.at[place].set(new, mode="drop"), kept, seeds)
        return turn + 1, filled + count(counts), kept

    filled, seeds = size, Seeds.random(key, size, len(givens), start.dtype)
    if len(givens) > 1:
        _, filled, seeds = while_loop(
            lambda state: usable(status) & (state[1] < size) & (state[0] < 100 * d),
            fill,
            (jnp.int32(0), jnp.int32(0), seeds),
        )
    status = first_status(failure(status), (filled < size, Status.NOT_CONVERGED), (True, status))
    levels = source.in_data_units()
    events = map_grid(lambda own: levels(event(source, start, own)[0]), seeds, source._batch)
    return nan_unless(usable(status), events), status


def lattice_size(directions: int) -> int:
    return max(1 << 14, 512 * directions)


def means(
    model: ConditionalModel, givens: Array, level: Array, is_quantile: bool
) -> tuple[Array, Array]:
    """Of each upper-tail column, for each level of the condition, with their statuses."""
    source = _source(model, givens)
    seeds = Seeds.even(lattice_size(len(givens)), len(givens), level.dtype)
    levels = source.in_data_units()
    slope = jnp.max(jax.vmap(Direction.coefficients)(source.directions)[0], axis=0)
    is_infinite = jnp.maximum(slope, 0) * model.margins.tail.shape >= 1

    def at(level: Array) -> tuple[Array, Array]:
        start, status = source.start(level, is_quantile)
        events, weights, _ = source.weighted(start, seeds, levels)
        terms = jnp.where(jnp.isfinite(events), events, 0) * weights[:, None]
        mean = jnp.where(is_infinite, jnp.inf, jnp.sum(terms, axis=0) / jnp.sum(weights))
        return mean, status

    return map_grid(at, level)


def quantiles(
    model: ConditionalModel, givens: Array, level: Array, p: Array, is_quantile: bool
) -> tuple[Array, Array]:
    """The same for probabilities (m, d)."""
    source = _source(model, givens)
    seeds = Seeds.even(lattice_size(len(givens)), len(givens), level.dtype)
    levels = source.in_data_units()

    def at(level: Array) -> tuple[Array, Array]:
        start, status = source.start(level, is_quantile)
        events, weights, _ = source.weighted(start, seeds, lambda y: y)

        def of_column(column: tuple[Array, Array]) -> Array:
            order = argsort(-column[0])
            above = running_sum(weights[order])
            place = jnp.searchsorted(above, (1 - column[1]) * above[-1], method="compare_all")
            return column[0][order.at[place].get(mode="clip")]

        found = jax.vmap(levels)(map_grid(of_column, (events.T, p.T)).T)
        return found, jnp.broadcast_to(status[None], found.shape)

    return map_grid(at, level)


def probabilities(
    model: ConditionalModel,
    givens: Array,
    key: Array,
    region: Callable[[Array], Array],
    level: Array,
    is_quantile: bool,
    is_conditional: bool,
    size: int,
) -> tuple[Array, ...]:
    """The chance of a region, the variance of its simulation, its status and its rows."""
    source = _source(model.without_gradient(), givens)
    seeds, levels = Seeds.random(key, size, len(givens), level.dtype), source.in_data_units()

    def at(level: Array) -> tuple[Array, ...]:
        start, status = source.start(level, is_quantile)
        inside, weights, rows = source.weighted(start, seeds, lambda y: region(levels(y)))
        if is_conditional:
            factor, each = 1 / jnp.sum(weights), jnp.zeros(len(model.x), weights.dtype)
        else:
            factor, each = body_weights(jnp.exp(-start) * jnp.sum(weights), model.body(start))
            factor *= jnp.exp(-start)
        weights = factor * weights
        of_body = jnp.where(jax.vmap(region)(model.x), each, 0) if not is_conditional else each
        parts = of_body.at[rows].add(inside * weights, mode="drop")
        chance = jnp.minimum(jnp.sum(parts), 1)
        # What the tail's total gains by chance is taken from the body, or else from all.
        share = jnp.where(jnp.any(each > 0), jnp.sum(of_body) / jnp.sum(each), chance)
        terms = weights * (inside - share)
        unit = jnp.maximum(jnp.max(jnp.abs(terms)), jnp.finfo(terms.dtype).tiny)
        error = unit * jnp.sqrt(size * jnp.var(terms / unit, ddof=1))
        hits = count(inside & (weights > 0)) + count(of_body > 0)
        status = jnp.maximum(jnp.max(status), first_status(small_count(hits)))
        return chance, error, status, effective_rows(parts)

    return map_grid(at, lax.stop_gradient(level))
