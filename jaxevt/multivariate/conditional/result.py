"""The fitted conditional extremes model."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.labels import Axis
from jaxevt._core.numerics.sorting import take
from jaxevt._core.pytree import Array, is_readable, is_traced, pytree, static
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.results.labelled import grid_axes
from jaxevt._core.results.tabular import Tabular, axes_of, with_axes
from jaxevt._core.results.text import Text, status_counts
from jaxevt._core.status import nan_unless, usable
from jaxevt.multivariate.conditional.given_extremes import Simulating
from jaxevt.multivariate.conditional.joint_levels import Passing
from jaxevt.multivariate.conditional.model import Form, Model, other_columns
from jaxevt.univariate.models.parameters import Params


@pytree
class _ByColumn(Tabular):
    a: Array
    a_se: Array
    b: Array
    b_se: Array
    mu: Array
    sigma: Array
    loglik: Array
    status: Array


@pytree
class ConditionalFit(Simulating, Passing):
    """The model of `fit_conditional`. Arrays have the batch's shape unless noted.

    It keeps its data. What involves another column than `given` is answered from the fits in those
    directions, which are made on demand, so that its time grows as the square of the columns.

    Attributes:
        a, b: The slope and the power, as `Estimate`s (..., d - 1) over the other columns.
        mu, sigma: The mean and the standard deviation of their residuals.
        loglik: The normal log-likelihood of each, on the Laplace scale.
        failed: For each, how many replicates had no fit.
        margins: The GPD of each column, (..., d); `loc` is its threshold.
        rate: The share of rows beyond those thresholds.
        threshold: The level beyond which each column counts as extreme, (..., d).
        quantile: Its probability level.
        n: The number of rows in which the given column is extreme.
        n_total: The number of complete rows.
        status: A `Status` code: the worst of the columns. `a.status` has each column's.
        per_year: Rows a year, or None.
        data: The table.
        given: The position of the given column.
        tails: "upper" or "lower", for each column.
    """

    a: Estimate
    b: Estimate
    mu: Array
    sigma: Array
    loglik: Array
    failed: Array
    margins: Params
    rate: Array
    threshold: Array
    quantile: Array
    n: Array
    n_total: Array
    status: Array
    per_year: Any
    data: Array
    _margin_status: Array
    given: int = static()
    _form: Form = static()
    tails: tuple[str, ...] = static(default=())

    def residuals(self) -> Array:
        """z of each row and other column, (..., n, d - 1); NaN unless the given one is extreme."""
        own = {"given": np.int32(self.given)}
        return self._of_data(self._ask(_residuals, None, own, length=self.data.shape[-2]))

    def summary(self) -> str:
        """A table of the estimates for each other column."""
        if not is_readable(self):
            return Text(repr(self))
        lines = repr(self._by_column()).splitlines()[1:]
        if self.status.ndim:
            about = f"Batch {self.status.shape}: {status_counts(self.status)}"
        else:
            level, rows = float(self.threshold[self.given]) + 0, f"{self.n:,} of {self.n_total:,}"
            about = f"{rows} rows pass {level:.5g}, its {self.quantile:g} quantile"
        return Text(
            "\n".join([self._title(), about, *lines, f"Return periods count {self.period_unit}"])
        )

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each other column, and for each table of a batch."""
        return self._by_column().to_frame()

    def __repr__(self) -> str:
        return self.summary() if is_readable(self) else f"<{self._title()}, abstract>"

    def _repr_html_(self) -> str | None:
        return self._by_column()._repr_html_() if is_readable(self) else None

    def _title(self) -> str:
        name = (self._variables() or {self.given: f"column {self.given}"})[self.given]
        constrained = ", constrained" * self._form.constrained
        return f"Conditional extremes given {name}{constrained}{self._tails_in_words()}"

    def _by_column(self) -> _ByColumn:
        status = np.minimum(self.a.status, np.asarray(self.status)[..., None])
        parts = self.a.value, self.a.se, self.b.value, self.b.se, self.mu, self.sigma, self.loglik
        return with_axes(_ByColumn(*parts, status), axes_of(self), [self._other_columns])  # type: ignore[call-arg]

    def _label_parts(self) -> None:
        if self.status.ndim == 1 and self.data.ndim == 2 and not is_traced(self):
            is_a_list = len(np.unique(self.quantile)) > 1
            labels = np.asarray(self.quantile).astype(str).astype(float)  # 0.8 in float32 too
            with_axes(self, grid_axes("quantile", labels) * is_a_list, [])
        for part in () if is_traced(self) else (self.a, self.b):
            with_axes(part, axes_of(self), [self._other_columns])

    @property
    def _other_columns(self) -> Axis:
        return Axis("column", [name for j, name in enumerate(self.columns) if j != self.given])


def _residuals(model: Model, given: Array, length: int) -> Array:
    direction = model.direction(given)
    z = model.residuals(direction, direction.rows)[:, other_columns(given, model.x.shape[1])]
    z = nan_unless(usable(direction.others.status)[None], z)
    slot = jnp.full(length, len(z)).at[direction.rows].set(jnp.arange(len(z)), mode="drop")
    return take(z, slot)
