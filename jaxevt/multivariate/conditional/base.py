"""What all the questions to a conditional fit share."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import insert_axes
from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.compilation.context import is_staging
from jaxevt._core.pytree import Array, Numbers, PyTree, T, is_readable, is_traced
from jaxevt._core.results.tabular import with_notes
from jaxevt._core.status import FEWEST_COUNTED, is_quiet, warn
from jaxevt.multivariate.conditional.model import Form
from jaxevt.multivariate.conditional.replicates import (
    Levels,
    Tables,
    Tails,
    all_directions,
    resamples,
)
from jaxevt.multivariate.joint.columns import Columns, turned
from jaxevt.multivariate.joint.joint_model import JointModel
from jaxevt.univariate.inference.resampling import Replicate


class Conditional(JointModel):
    """The part of a `ConditionalFit` that makes its model again, for the data or its resamples."""

    data: Array
    rate: Array
    threshold: Array
    quantile: Array
    n_total: Array
    given: int
    _margin_status: Array
    _form: Form
    _clusters: Numbers | None

    @property
    def columns(self) -> list[Hashable]:
        """The names of the columns or, if they had none, their positions."""
        return self._columns_of_data.labels

    @property
    def _columns_of_data(self) -> Columns:
        return Columns(len(self.tails), self._variables())

    def _ask(
        self,
        question: Callable[..., PyTree],
        replicate: Replicate | None,
        own: Mapping[str, PyTree],
        is_whole: bool = False,
        **settings: PyTree,
    ) -> PyTree:
        """`Tables.ask`, of the resamples or else of the data alone.

        A question that `is_whole` needs the fits given every column.
        """
        margins, status = self._upper_tail_margins, self._margin_status
        levels = Levels(margins.loc, turned(self.threshold, self.tails), status, self.quantile)
        record = self._once(
            "record",
            lambda: Tables.of(turned(self.data, self.tails), levels, self._form, self._clusters),
        )
        if replicate is not None:
            return record.ask(question, replicate, record.tails(replicate), own, **settings)
        tails = Tails(*(insert_axes(a, 1, 1) for a in (*margins[1:], self.rate, status)))
        ask = partial(record.ask, replicate=resamples(None, 0), tails=tails)
        whole = self._once("whole", lambda: ask(all_directions, own={})) if is_whole else None
        return ask(question, own=own, whole=whole, **settings)

    def _once(self, name: str, compute: Callable[[], T]) -> T:
        """What every question needs is kept, unless it is traced."""
        if (found := vars(self).get(f"_kept_{name}")) is None:
            found = compute()
            if not is_staging() and not is_traced(self):
                vars(self)[f"_kept_{name}"] = found
        return found

    def _of_data(self, found: T) -> T:
        """Without the axis of replicates."""
        return by_numpy_if_small(
            partial(jax.tree.map, lambda a: a.squeeze(self.status.ndim)), found
        )

    def _of_columns(self, places: list[int]) -> Self:
        """For `_ask` alone, with the same rows."""
        if places == list(range(len(self.tails))):
            return self
        data = jnp.where(jnp.any(jnp.isnan(self.data), axis=-1, keepdims=True), jnp.nan, self.data)
        names = ("margins", "rate", "threshold", "_margin_status")
        parts = {"data": data, **{name: getattr(self, name) for name in names}}
        parts = jax.tree.map(lambda values: values[..., np.array(places)], parts)
        tails = tuple(self.tails[j] for j in places)
        part = dataclasses.replace(self, **parts, tails=tails)  # type: ignore[type-var]
        return with_notes(part, **getattr(self, "_notes", {}))


def warn_if_thin(name: str, rows: Array) -> None:
    if is_readable(rows) and not is_quiet() and (thin := np.sum(np.asarray(rows) < FEWEST_COUNTED)):
        warn(
            f"{name}: {thin:,} of {rows.size:,} chances rest on the residuals of under "
            f"{FEWEST_COUNTED} rows, or lie past an end point, and may be far too low. For two "
            "variables that hardly depend on each other, use fit_bivariate_tail"
        )
