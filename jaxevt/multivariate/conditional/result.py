"""The fitted conditional extremes model."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.labels import Axis
from jaxevt._core.numerics.sorting import take
from jaxevt._core.pytree import Array, Numbers, is_readable, is_traced, pytree, static
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.results.labelled import grid_axes
from jaxevt._core.results.summary import Row, Summary
from jaxevt._core.results.tabular import Tabular, axes_of, with_axes
from jaxevt._core.status import nan_unless, usable
from jaxevt.multivariate.conditional.given_extremes import Simulating
from jaxevt.multivariate.conditional.joint_levels import Passing
from jaxevt.multivariate.conditional.model import ConditionalModel, Form, other_columns
from jaxevt.univariate.models.parameters import Params

if TYPE_CHECKING:
    import pandas as pd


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
    """A fitted model of how all other variables behave when one is extreme.

    `fit_conditional` returns one. On the Laplace scale, where the given column has a high value
    :math:`x`, each other one is :math:`y = a x + x^b z`, with a slope :math:`a`, a power :math:`b`
    and a residual :math:`z`.

    The fit keeps its data. A question that needs another column to be the extreme one is answered
    from a fit given that column, which is made on demand. So in a chance of passing levels, each
    part of the tail comes from the fit given the column that is the most extreme there, and rows in
    which no column is extreme count as they are. If a chance rests on the residuals of fewer than 5
    rows there is a warning: it may then be far too low. Arrays have the batch's shape unless noted.

    Attributes:
        a: The slope of each other column, an `Estimate` shaped (..., d - 1).
        b: The power of each, likewise.
        mu: The mean of each one's residuals, (..., d - 1).
        sigma: Their standard deviation.
        loglik: The normal log-likelihood of each other column, on the Laplace scale.
        failed: For each, how many resamples had no fit.
        margins: The parameters of the `GPD` tail of every column, each (..., d); `loc` is its
            threshold.
        rate: The share of rows beyond each of those thresholds.
        threshold: The level beyond which each column counts as extreme, (..., d), in the data's
            units.
        quantile: The probability level of that.
        n: The number of rows in which the given column is extreme.
        n_total: The number of complete rows.
        status: A `Status` code, the worst of the columns. ``a.status`` has each column's.
        per_year: The number of rows in a year, or None.
        data: The table.
        given: The position of the given column.
        tails: "upper" or "lower", for each column.

    Example:
        >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
        >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
        >>> print(fit.n, f"{fit.a.value[0]:.1f} {fit.b.value[0]:.2f}")
        500 0.7 0.36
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
    per_year: Array | None
    data: Array
    _margin_status: Array
    given: int = static()
    _form: Form = static()
    tails: tuple[str, ...] = static(default=())
    _clusters: Numbers | None = None

    def residuals(self) -> Array:
        r"""Gives what the model leaves unexplained in each extreme row.

        Use the residuals to check the fit: they should show no trend against the given column.
        With :math:`x` the given column and :math:`y` another, both on the Laplace scale, and that
        one's slope :math:`a` and power :math:`b`, the residual is

        .. math:: z = \frac{y - a x}{x^b}

        Returns:
            The residual of each row and other column, (..., n, d - 1). It is NaN in the rows where
            the given column is not extreme.

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> z = fit.residuals()
            >>> print(z.shape, np.isfinite(z).sum(), f"{np.nanstd(z):.1f}")
            (5000, 1) 500 0.8
        """
        own = {"given": np.int32(self.given)}
        return self._of_data(self._ask(_residuals, None, own, length=self.data.shape[-2]))

    def to_frame(self) -> "pd.DataFrame":
        """Gives the estimates as a pandas DataFrame.

        Returns:
            A row for each other column, and for each table of a batch. It holds the slope and the
            power with their errors, the residuals' mean and standard deviation, the log-likelihood
            and the status.

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> list(fit.to_frame().columns)
            ['a', 'a_se', 'b', 'b_se', 'mu', 'sigma', 'loglik', 'status']
        """
        return self._by_column().to_frame()

    def _summary(self) -> Summary:
        """Its entries are the other columns."""
        own, about = self._by_column(), ""
        rows = [Row("a", own.a, [own.a_se]), Row("b", own.b, [own.b_se])]
        rows += [Row("mu", own.mu), Row("sigma", own.sigma)]
        if not self.status.ndim:
            level, counts = float(self.threshold[self.given]) + 0, f"{self.n:,} of {self.n_total:,}"
            share = self.quantile if self.tails[self.given] == "upper" else 1 - self.quantile
            about = f"\n{counts} complete rows pass {level:.5g}, its {share:g} quantile"
        found = Summary(self._title() + ",", rows, own.status, self._footer, about, are_alike=False)
        return found._replace(unit="regression" + "s" * (own.status.size != 1))

    def _axes_of_rows(self) -> list[Axis | None]:
        return axes_of(self._by_column())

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


def _residuals(model: ConditionalModel, given: Array, length: int) -> Array:
    direction = model.direction(given)
    z = model.residuals(direction, direction.rows)[:, other_columns(given, model.x.shape[1])]
    z = nan_unless(usable(direction.others.status)[None], z)
    slot = jnp.full(length, len(z)).at[direction.rows].set(jnp.arange(len(z)), mode="drop")
    return take(z, slot)
