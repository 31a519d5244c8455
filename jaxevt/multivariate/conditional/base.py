"""What all the questions to a conditional fit share."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import insert_axes
from jaxevt._core.batching.single_steps import by_numpy_if_small
from jaxevt._core.pytree import Array, is_readable
from jaxevt._core.results.tabular import with_notes
from jaxevt._core.status import FEWEST_COUNTED, is_quiet, usable, warn
from jaxevt.multivariate.conditional.model import Form
from jaxevt.multivariate.conditional.replicates import (
    Levels,
    Record,
    Tails,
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
    given: int
    _margin_status: Array
    _form: Form

    @property
    def columns(self) -> list[Any]:
        """The names of the columns or, if they had none, their positions."""
        return self._columns_of_data.labels

    @property
    def _columns_of_data(self) -> Columns:
        return Columns(len(self.tails), self._variables())

    def _has_estimate(self) -> Array:
        return by_numpy_if_small(usable, self.status)

    def _ask(
        self, question: Any, replicate: Replicate | None, own: Mapping[str, Any], **settings: Any
    ) -> Any:
        """`Record.ask`, of the resamples or else of the data alone."""
        margins, status = self._upturned_margins, self._margin_status
        levels = Levels(margins.loc, turned(self.threshold, self.tails), status, self.quantile)
        record = Record.of(turned(self.data, self.tails), levels, self._form)
        if replicate is not None:
            return record.ask(question, replicate, record.tails(replicate), own, **settings)
        tails = Tails(*(insert_axes(a, 1, 1) for a in (*margins[1:], self.rate, status)))
        return record.ask(question, resamples(None, 0), tails, own, **settings)

    def _of_data(self, found: Any) -> Any:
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
