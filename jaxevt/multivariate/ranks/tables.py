"""One table of observations, (n, d): its complete rows, their ranks, and sums over them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.reductions import extent, running_sum
from jaxevt._core.numerics.sorting import rank
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status


class Table(NamedTuple):
    """The complete rows of a table.

    Attributes:
        columns: (d, n), with NaN throughout a row that misses any value.
        n: The number of complete rows.
        status: Whether they can be estimated from.
    """

    columns: Array
    n: Array
    status: Array

    @property
    def size(self) -> Array:
        """`n` as a float."""
        return self.n.astype(self.columns.dtype)

    @property
    def present(self) -> Array:
        return ~jnp.isnan(self.columns[0])

    @property
    def is_one_variable(self) -> Array:
        """Whether the columns are copies, as on the diagonal of `pairwise`. Nothing is unsure."""
        return jnp.all((self.columns == self.columns[0]) | ~self.present)

    def heavy_ties(self, u: Array, tolerance: float = 1) -> tuple[Array, Status]:
        """A case for `first_status`: ties bias a sum over the `uniform` ranks by about an error.

        Those at the ends do most harm, as zeros or a cap do. The limits come from simulation.
        """
        spans, root = jax.vmap(extent)(self.columns), jnp.sqrt(self.size)
        bottom, top = (
            (jnp.sum(self.columns == end[:, None], axis=1) - 1) / root
            for end in (spans.low, spans.high)
        )
        lost = 1 - 12 * jnp.nanvar(u, axis=1) * (self.size + 1) / (self.size - 1)
        harm = jnp.stack([bottom / 2.5, top / 1.2, lost * root / 0.3])
        return jnp.any(harm > tolerance), Status.IRREGULAR

    def from_top(self, ties: str = "average") -> Array:
        """Ranks with 1 for the largest value, which float32 holds exactly where it matters."""
        return rank(-self.columns, ties)

    def uniform(self) -> Array:
        """Ranks over n + 1."""
        return rank(self.columns, "average") / (self.size + 1)

    def status_at(self, k: Array) -> Array:
        return first_status(
            failure(self.status), (k < 1, Status.INVALID), (k >= self.n, Status.TOO_FEW)
        )


def complete_rows(data: Array) -> Table:
    columns = jnp.where(jnp.any(jnp.isnan(data), axis=-1), jnp.nan, data.T)
    spans = jax.vmap(extent)(columns)
    status = first_status(
        (jnp.any(spans.has_infinite), Status.INVALID),
        (spans.n[0] < 2, Status.TOO_FEW),
        (jnp.any(spans.low == spans.high), Status.DEGENERATE),
    )
    return Table(columns, spans.n[0], status)


def counts_up_to(first_k: Array, k: Array, depth: int, weights: Array | None = None) -> Array:
    """For each k <= depth, the number (or summed weights) of rows whose `first_k` is at most k."""
    bins = jnp.where(first_k <= depth, first_k, depth + 1).astype(jnp.int32)
    weights = jnp.ones_like(first_k) if weights is None else weights
    tally = jnp.zeros((depth + 2, *weights.shape[1:]), weights.dtype).at[bins].add(weights)
    return running_sum(tally)[k]


def rank_influence(function: Callable[[Array, Array], Array], table: Table, u: Array) -> Array:
    """Each row's influence, (n, ...), on the mean of `function(u[0], u[1])` over the rows.

    A row acts directly, and by raising the rank of every value above its own. Rows that are
    missing get 0, and the rest are centred.
    """
    present = table.present
    u = lax.stop_gradient(jnp.where(present, u, 0.5))

    def rows_only(values: Array) -> Array:
        return jnp.where(present.reshape(-1, *[1] * (values.ndim - 1)), values, 0)

    influence = rows_only(jax.vmap(function)(*u))
    for index, slopes in enumerate(jax.vmap(jax.jacfwd(function, (0, 1)))(*u)):
        place = jnp.round(2 * (table.size + 1) * u[index]).astype(jnp.int32) // 2
        tally = jnp.zeros_like(slopes).at[place - 1].add(rows_only(slopes))
        below = (running_sum(tally) - tally / 2)[place - 1]
        influence += rows_only(-below / table.size)
    return rows_only(influence - jnp.sum(influence, axis=0) / table.size)
