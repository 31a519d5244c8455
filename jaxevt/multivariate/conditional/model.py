"""The model of one table or resample: its margins, and its fit given any column."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import positions, take
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Real
from jaxevt._core.status import failure, first_status, frozen_unless, usable
from jaxevt.multivariate.conditional.regression import Regressed, regress
from jaxevt.multivariate.joint.margins import Margin, from_laplace, to_laplace

COLUMNS_AT_ONCE = 8
LOWEST_FLOOR = 0.01  # x^b needs a positive x


def other_columns(given: Array, d: int) -> Array:
    return jnp.arange(d - 1) + (jnp.arange(d - 1) >= given)


def places_among_others(given: Array, d: int) -> Array:
    """For each column. That of the given one means nothing."""
    return jnp.arange(d) - (jnp.arange(d) >= given)


@stored("Form")
class Form(NamedTuple):
    """What selects a program.

    Attributes:
        length: At least the number of rows. Any more are padding.
        width: The most rows that a fit in one direction takes.
        tail_width: The most that a margin's GPD takes.
        block_size: Of the bootstrap.
    """

    length: int
    width: int
    tail_width: int
    block_size: int
    constrained: bool


class Direction(NamedTuple):
    """The fit given one column. Several are stacked along a first axis.

    Attributes:
        given: That column.
        rows: Those in which it is extreme; then the index past the end.
        n: How many they are.
        others: The estimates for the other columns.
    """

    given: Array
    rows: Array
    n: Array
    others: Regressed

    @property
    def status(self) -> Array:
        return jnp.max(self.others.status)

    def coefficients(self) -> tuple[Array, Array]:
        """a and b of all the columns. The given one follows itself, with no residual."""
        column = jnp.arange(self.others.a.size + 1)
        source = places_among_others(self.given, len(column))
        is_other = (column != self.given) & usable(self.others.status[source])
        a, b = self.others.a[source], self.others.b[source]
        return jnp.where(is_other, a, 1), jnp.where(is_other, b, 0)


class ConditionalModel(NamedTuple):
    """Arrays of one entry a column, but for the first three.

    Attributes:
        x: The upper-tail table, (n, d), with NaN throughout an incomplete row.
        ranks: How many values of its column are at most each, with heavy ties put in an order.
        margins: With stand-ins for those that failed.
        status: That of each margin.
        thresholds: The level above which a column counts as extreme.
        quantile: The probability level that those were put at.
        whole: The fits given each column, if they have been made already.
    """

    x: Array
    ranks: Array
    form: Form
    margins: Margin
    status: Array
    thresholds: Array
    quantile: Array
    whole: Direction | None = None

    @property
    def present(self) -> Array:
        return ~jnp.isnan(self.x[:, 0])

    def without_gradient(self, unless: Real = False) -> "ConditionalModel":
        x, margins, thresholds = frozen_unless(unless, (self.x, self.margins, self.thresholds))
        return self._replace(x=x, margins=margins, thresholds=thresholds)

    def laplace(self, rows: Array) -> Array:
        """Those rows on the Laplace scale, (m, d); 0 where there is no value."""
        x = take(self.x, rows)
        is_known = jnp.isfinite(x) & usable(self.status)[None]
        x, ranks = jnp.where(is_known, x, -jnp.inf), self.ranks.at[rows].get(mode="clip")
        depth = jax.vmap(Margin.depth, (0, 1, 1), 1)(self.margins, x, jnp.where(is_known, ranks, 0))
        return jnp.where(is_known, to_laplace(depth), 0)

    def depths(self, levels: Array) -> Array:
        """Of one level for each column."""
        ranks = jnp.sum(self.x <= levels[None], axis=0)
        return jax.vmap(Margin.depth)(self.margins, levels, ranks)

    def floor(self, givens: Array) -> Array:
        """The Laplace level from which the fits given these columns all hold."""
        return jnp.maximum(jnp.max(to_laplace(self.depths(self.thresholds))[givens]), LOWEST_FLOOR)

    def body(self, floor: Array) -> Array:
        """Which rows have no column above a Laplace level."""
        y = self.laplace(jnp.arange(len(self.x)))
        return self.present & jnp.all(y <= floor + 64 * jnp.finfo(y.dtype).eps, axis=1)

    def ordered(self) -> Array:
        """The columns sorted, (d, n). The ranks place the last of each run of ties."""
        index = jnp.arange(n := len(self.x), dtype=jnp.int32)

        def column(x: Array, ranks: Array) -> Array:
            place = jnp.where(self.present, ranks - 1, n)
            owner = jnp.full(n + 1, n, jnp.int32).at[place].min(jnp.where(self.present, index, n))
            return take(x, owner[lax.cummin(jnp.where(owner[:n] < n, index, n), reverse=True)])

        return jax.vmap(column, 1)(self.x, self.ranks)

    def levels(self, y: Array, ordered: Array) -> Array:
        """One event, from the Laplace scale to the upper-tail data's."""
        return jax.vmap(Margin.level)(self.margins, from_laplace(y), ordered)

    def direction(self, given: Array) -> Direction:
        own = jax.tree.map(lambda values: values[given], self.margins)
        x, ranks = lax.stop_gradient(self.x[:, given]), self.ranks[:, given]
        is_extreme = (x > self.thresholds[given]) & (to_laplace(own.depth(x, ranks)) > 0)
        rows = positions(is_extreme, self.form.width)
        y, present = self.laplace(rows).T, rows < len(x)
        others = other_columns(given, len(y))

        def one(column: Array) -> Regressed:
            status = first_status(failure(self.status[given]), failure(self.status[column]))
            return regress(y[given], y[column], present, status, self.form.constrained)

        return Direction(given, rows, count(present), map_grid(one, others, COLUMNS_AT_ONCE))

    def directions(
        self, givens: Array, found: Direction | None = None
    ) -> tuple["ConditionalModel", Direction, Array]:
        """The model, the fits given these columns and their status. A failure has no gradient."""
        found = map_grid(self.direction, givens) if found is None else found
        ok = usable(found.status)
        return self.without_gradient(unless=ok), frozen_unless(ok, found), found.status

    def residuals(self, direction: Direction, rows: Array) -> Array:
        """z of those rows, (m, d). That of the given column, or of a row past the end, is 0."""
        y, (a, b) = self.laplace(rows), direction.coefficients()
        x = y[:, direction.given, None]
        is_known = (x > 0) & (jnp.arange(len(a)) != direction.given)[None]
        return jnp.where(is_known, (y - a[None] * x) * jnp.where(x > 0, x, 1) ** -b[None], 0)
