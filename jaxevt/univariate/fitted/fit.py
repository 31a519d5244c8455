"""The fitted model, and the questions it answers."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_values
from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.inputs.matching import by_name
from jaxevt._core.numerics.linalg import diagonal
from jaxevt._core.pytree import Array, Data, is_readable, pytree, static
from jaxevt._core.results.estimates import Estimate, safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, axes_of, notes_of, with_axes
from jaxevt._core.results.text import Text
from jaxevt._core.status import RecordWarning, Status, nan_unless, usable, warn
from jaxevt.distributions import GEV, GPD, Reflected
from jaxevt.univariate.fitted import report
from jaxevt.univariate.fitted.levels import Tail, exceedance_probability, return_level
from jaxevt.univariate.models.covariates import as_mapping
from jaxevt.univariate.models.model import Model, Params
from jaxevt.univariate.models.regression import Regression
from jaxevt.univariate.models.samples import Extremes, Series


@pytree
class Fit(Tabular):
    """Fitted parameters for a batch of series. Arrays have the batch's shape unless noted.

    Attributes:
        params: `loc`, `scale` and `shape`; with covariates, where those are all zero.
        se: Their standard errors: 0 for a fixed parameter, NaN unless the status is `OK`.
        cov: Their covariance, (..., 3, 3).
        loglik: The log-likelihood at the estimate, without any penalty.
        aic: Akaike's criterion.
        n: The number of blocks or exceedances that were fitted.
        status: A `Status` code. Where there is no estimate, the floats above are NaN.
        threshold: The threshold, or None if the model has none.
        rate: The share of observations that exceed it (of cluster peaks, if declustered).
        n_total: The number of observations that are not missing.
        per_year: Observations a year, or None.
        slopes: By parameter name, an `Estimate` (..., p) of the slopes on its covariates.
            Those of the scale act on its log.
        model: The options of the fit, such as `model.family`, `model.method` and `model.tail`.
    """

    params: Params
    se: Params
    cov: Array
    loglik: Array
    aic: Array
    n: Array
    status: Array
    threshold: Any
    rate: Any
    n_total: Any
    per_year: Any
    slopes: Mapping[str, Estimate]
    _regression: Any
    model: Model = static()

    @property
    def converged(self) -> Array:
        """Whether there is an estimate: the status is `OK` or `IRREGULAR`."""
        return usable(self.status)

    @property
    def period_unit(self) -> str:
        """What return periods count: "years", "observations", or "blocks" of unknown length.

        Block maxima that are labelled by time give "years", "seasons" or "months".
        """
        if not self.model.has_threshold:
            return notes_of(self).blocks
        return "observations" if self.per_year is None else "years"

    @property
    def years_observed(self) -> Array | None:
        """The years of data behind the fit, without gaps; None if periods do not count years."""
        if self.period_unit != "years":
            return None
        return self.n_total / self.per_year if self.model.has_threshold else self.n

    @property
    def dist(self) -> Any:
        """The fitted `GEV` or `GPD`; for a lower tail, the `Reflected` law of the data."""
        self._require_stationary("dist")
        family = GPD if self.model.family == "gpd" else GEV
        if self.model.tail == "upper":
            return family(*self.params)
        return Reflected(family(-self.params.loc, self.params.scale, self.params.shape))

    @labelled("period")
    def return_level(self, period: Data, *, at: Mapping[str, Data] | None = None) -> Estimate:
        """The level passed once in `period`, with its delta-method error.

        Args:
            period: In blocks. For a GPD fit in years, or in observations without `per_year`.
                A level that would lie short of the threshold is NaN with status `INVALID`.
            at: Covariate values, as for `Fit.at`.

        Returns:
            An `Estimate` shaped batch + covariate points + period.
        """
        period = as_float(period, "period")
        self._check_period(period)
        return self.at(at)._tail("return_level").ask(return_level, "return_level", period=period)

    @labelled("x")
    def exceedance_probability(self, x: Data, *, at: Mapping[str, Data] | None = None) -> Estimate:
        """The chance of passing `x` in one block or, for a GPD fit, in one observation.

        For a lower tail, that is the chance of falling below `x`. Short of a GPD's threshold
        the model says nothing, and the result is NaN with status `INVALID`. In a declustered
        fit it is the chance that an observation is a cluster's peak beyond `x`.

        Returns:
            An `Estimate` shaped batch + covariate points + x.
        """
        tail = self.at(at)._tail("exceedance_probability")
        return tail.ask(exceedance_probability, "exceedance_probability", x=as_float(x, "x"))

    @labelled()
    def at(self, covariates: Mapping[str, Data] | None) -> "Fit":
        """The stationary model at given covariate values, such as `{"loc": [2030, 2050]}`.

        Args:
            covariates: For each parameter that has p covariates, values (..., p); the last
                axis may be left out if p is 1. The leading axes are appended to the batch.
                Covariates that have names can be given by them, in a dict, Series or DataFrame.
        """
        if covariates is None:
            return self
        points, shape = self._covariate_points(covariates)
        model = self.model
        arguments = {"fit": per_series(self._with_model(None), self.status.ndim), "points": points}
        index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        return map_series(_fit_at, arguments, grids={"index": index})._with_model(model)

    def summary(self) -> str:
        """A table of the estimates or, for over 12 series, of their spread, with the statuses."""
        return Text(report.summary(self))

    def __repr__(self) -> str:
        has_names = is_readable(self) and bool(notes_of(self).series) and any(axes_of(self))
        return self.summary() if has_names else report.headline(self)

    @property
    def _is_of_tables(self) -> bool:
        return self.model.family == "r_largest"

    def _unit(self) -> str:
        return self.period_unit

    def _entry_names(self, path: str) -> Any:
        return report.covariate_names(self, path.split("_")[1]) if "slopes" in path else None

    def _label_parts(self) -> None:
        for name, slopes in self.slopes.items():
            with_axes(
                slopes, axes_of(self), [Axis("covariate", report.covariate_names(self, name))]
            )

    def _shown_columns(self) -> dict[str, Any]:
        years = self.years_observed if self.model.has_threshold else None
        return super()._shown_columns() | ({} if years is None else {"years": np.ravel(years)})

    def _check_period(self, period: Data) -> None:
        check_period(period, self.model.family, self.per_year is not None)
        warn_if_periods_count_rows(self, "jaxevt.dated.fit_gpd works it out from the dates")

    def _as_regression(self) -> Regression:
        """One series' coefficients in the same form whether or not it has covariates."""
        if self._regression is not None:
            return self._regression
        loc, scale, shape = self.params
        return Regression(Params(loc[None], jnp.log(scale)[None], shape[None]), self.cov, {})

    def _with_model(self, model: Any) -> "Fit":
        return dataclasses.replace(self, model=model)

    def _tail(self, purpose: str) -> Tail:
        self._require_stationary(purpose)
        over = (self.rate, self.n_total, self.per_year) if self.model.family == "gpd" else ()
        return Tail(self.model.sign, self.params, self.cov, self.status, *over)

    def _covariate_points(self, covariates: Any) -> tuple[dict[str, Data], tuple[int, ...]]:
        """Covariate values as (points, p) by name, and the shape that the points came in."""
        covariates = as_mapping("at", covariates, '{"loc": 2050}')
        if set(covariates) != set(self.slopes) or not covariates:
            raise ValueError(
                f"at has values for {list(covariates)}, but the parameters with covariates "
                f"are {list(self.slopes)}: give values for exactly those"
            )
        points = {}
        for name, values in covariates.items():
            label, size = f"at[{name!r}]", self.slopes[name].value.shape[-1]
            values = as_float(by_name(label, values, report.covariate_names(self, name)), label)
            if size == 1 and (values.ndim < 2 or values.shape[-1] != 1):
                values = values[..., None]
            if values.shape[-1:] != (size,):
                raise ValueError(f"at[{name!r}] has shape {values.shape}: pass (..., {size})")
            points[name] = values
        shape = np.broadcast_shapes(*(values.shape[:-1] for values in points.values()))
        return {
            name: namespace(v).broadcast_to(v, (*shape, v.shape[-1])).reshape(-1, v.shape[-1])
            for name, v in points.items()
        }, shape

    def _require_stationary(self, purpose: str) -> None:
        if self.slopes:
            example = {name: ... for name in self.slopes}
            raise ValueError(
                f"{purpose} depends on the covariates of this fit: "
                f"choose their values with fit.at({example})".replace("Ellipsis", "...")
            )


def warn_if_periods_count_rows(fit: Any, remedy: str = "") -> None:
    """Whoever passes dated data has periods in years in mind."""
    if fit.period_unit == "observations" and notes_of(fit).is_dated:
        warn(
            "the data has dates, but the fit has no per_year, so return periods count "
            f"observations and not years: pass per_year= when fitting{remedy and '; ' + remedy}",
            RecordWarning,
        )


def check_period(period: Data, family: str, yearly: bool) -> None:
    if family == "gpd" and yearly:
        check_values("period", period, lambda v: v > 0, "a positive number of years")
    else:
        unit = "observation" if family == "gpd" else "block"
        check_values("period", period, lambda v: v > 1, f"more than 1 {unit}")
    check_values("period", period, np.isfinite, "finite (see dist.support() for end points)")


def _reported_params(params: Array, cov: Array, status: Array) -> dict[str, Any]:
    se = nan_unless(status == Status.OK, safe_sqrt(diagonal(cov)))
    return {
        "params": Params(*nan_unless(usable(status), params)),
        "se": Params(*se),
        "cov": nan_unless(status == Status.OK, cov),
        "status": status,
    }


def make_fit(
    model: Model,
    series: Series,
    extremes: Extremes,
    params: Array,
    cov: Array,
    loglik: Array,
    status: Array,
    regression: Regression | None = None,
) -> Fit:
    """The result for one series, from estimates in the user's sign."""
    threshold = rate = n_total = None
    fixed = dict(series.fixed)
    if model.has_threshold:
        threshold, n_total = model.sign * series.threshold, extremes.total
        rate = extremes.n.astype(params.dtype) / n_total.astype(params.dtype)
    if model.family == "gpd":
        fixed["loc"] = series.threshold
    for name, value in fixed.items():  # exactly as given, not as rounded in standard units
        exact = model.sign * value if name == "loc" else value
        params = params.at[Params._fields.index(name)].set(exact)
    estimated = len(model.free) + sum(c.shape[-1] for c in series.covariates.values())
    loglik = nan_unless(usable(status), loglik)
    return Fit(
        **_reported_params(params, cov, status),
        loglik=loglik,
        aic=2 * estimated - 2 * loglik,
        n=extremes.n,
        threshold=threshold,
        rate=rate,
        n_total=n_total,
        per_year=series.per_year,
        slopes=regression.slopes(status) if regression else {},
        _regression=regression,
        model=model,
    )


def _fit_at(fit: Fit, points: Mapping[str, Array], index: Array) -> Fit:
    ok = usable(fit.status)
    regression = jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0), fit._regression)

    def at_point(index: Array) -> Fit:
        point = {name: values[index] for name, values in points.items()}
        known = jnp.all(jnp.isfinite(jnp.concatenate(list(point.values()))))
        params, cov = regression.at(point)
        status = jnp.where(known | ~ok, fit.status, jnp.int8(Status.INVALID))
        changes = _reported_params(params, cov, status)
        return dataclasses.replace(fit, **changes, slopes={}, _regression=None)

    return jax.vmap(at_point)(index)
