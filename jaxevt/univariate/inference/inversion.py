"""The bootstrap's interval of a chance or a period, by inverting that of the levels.

Refits whose end point lies short of a level all give it the chance 0, which hides how far short
they are. Their levels for a given chance show that. So a chance is in the interval if the level
that was asked about is in the BCa interval of that chance's level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.numerics.loops import bisected, map_few
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array
from jaxevt._core.results.estimates import Interval
from jaxevt._core.status import nan_unless, usable
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.quantities import ReturnPeriod
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.inference.replicates import bca_bounds

_RAREST, _COMMONEST = -80, 15  # the log odds that are searched
_HALVINGS = 24


@stored("Inverted")
class Inverted(NamedTuple):
    """The fits to the data, its resamples and so many `groups` of the jackknife, and a question."""

    refits: Fitted
    groups: int
    question: Question

    @property
    def methods(self) -> tuple[str, ...]:
        return ("bootstrap",)

    def interval(self, level: float, method: str) -> Interval:
        arguments, grids = self.refits._arguments(self.question)
        refits = per_series(self.refits._bare(), self.refits.status.ndim - 1)
        arguments |= {"fit": refits, "level": level}
        return map_series(_inverted, arguments, grids=grids, options={"groups": self.groups})


def _inverted(
    fit: Fitted, question: Question, level: Array, groups: int, **grids: Array
) -> Interval:
    fit, question, grids = jax.lax.stop_gradient((fit, question, grids))
    own, sign = jax.tree.map(lambda leaf: leaf[0], fit), fit.model.sign

    def level_of(refit: Fitted, entry: Question, chance: Array) -> Array:
        tail = refit._seen(refit._vector()[0], entry)
        chance = chance if tail.rate is None else jnp.minimum(chance / tail.rate, 1)
        return nan_unless(usable(refit.status), sign * tail.level(chance))

    def bound(entry: Question, side: Array) -> Array:
        def is_passed(log_odds: Array) -> Array:
            levels = jax.vmap(lambda refit: level_of(refit, entry, jax.nn.sigmoid(log_odds)))(fit)
            return jnp.stack(bca_bounds(levels, groups, level))[side] > sign * entry.grids["x"]

        rarest, commonest = jnp.array([_RAREST, _COMMONEST], level.dtype)
        ends = bisected(is_passed, rarest, commonest, _HALVINGS)
        chance = jnp.where(ends[0] == _RAREST, 0, jax.nn.sigmoid(jnp.mean(ends)))
        chance = jnp.where(ends[1] == _COMMONEST, 1, chance)
        vector = own._vector()[0]
        if isinstance(entry.quantity, ReturnPeriod):
            per_year = own._seen(vector, entry).per_year
            chance = 1 / (chance * (1 if per_year is None else per_year))
        return nan_unless(~jnp.isnan(entry(own, vector)), chance)

    order = [1, 0] if isinstance(question.quantity, ReturnPeriod) else [0, 1]
    found = question.for_each(bound, grids, jnp.array(order), mapped=map_few)
    return Interval(found[..., 0], found[..., 1])
