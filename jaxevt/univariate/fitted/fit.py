"""The fitted model, and the questions it answers."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.batching.axes import per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_values
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.linalg import diagonal
from jaxevt._core.pytree import Array, Data, Numbers, is_readable, pytree, static
from jaxevt._core.results.estimates import PROBABILITY, Estimate, Span, safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import axes_of, notes_of, with_axes, with_notes
from jaxevt._core.results.text import Text
from jaxevt._core.status import RecordWarning, Status, nan_unless, usable, warn
from jaxevt.univariate.fitted import report
from jaxevt.univariate.fitted.base import Fitted, check_at_or_over
from jaxevt.univariate.fitted.levels import (
    IN_THE_TAIL,
    Tail,
    exceedance_probability,
    return_level,
    return_period,
    with_rate,
)
from jaxevt.univariate.fitted.paths import as_path
from jaxevt.univariate.fitted.reach import warn_if_far_from_fit
from jaxevt.univariate.fitted.source import source_of
from jaxevt.univariate.fitted.view import Needs, Parameters, as_users_law
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.regression import Regression
from jaxevt.univariate.models.series import Selection, Series


@pytree
class Fit(Fitted):
    """A fitted law for one series or a batch, which gives return levels and chances.

    It is the result of `fit_gev`, `fit_gpd`, `fit_point_process`, `fit_r_largest` and
    `fit_distribution`. Read it with `Fit.summary`, check it with `diagnostics`, and ask it for a
    `Fit.return_level`. Arrays have the batch's shape unless noted.

    Attributes:
        params: The estimates, as `Params` with ``loc``, ``scale`` and ``shape``, or with the law's
            own names. With covariates, they hold where those are all zero. Over a `Varying`
            threshold, the ``loc`` of a `fit_gpd` is 0: the law is that of the excess.
        se: Their standard errors: 0 for a fixed parameter, and NaN unless the status is `OK`.
        cov: Their covariance, (..., 3, 3) for three parameters.
        loglik: The log-likelihood at the estimate, without any penalty.
        aic: Akaike's information criterion, twice the number of estimated coefficients less twice
            ``loglik``. Lower is better. It compares only fits whose likelihoods describe the same
            values: laws or covariates for one set of maxima, or one kind of fit over one
            threshold. `fit_gpd` leaves out the times of the exceedances and `fit_point_process`
            counts them in years, so neither can be compared with the other, across thresholds or
            across ``per_year``.
        n: The number of blocks or exceedances that were fitted.
        status: A `Status` code. Where there is no estimate, the floats above are NaN.
        threshold: The threshold, or None if the model has none. A `Varying` one is (..., n).
        rate: The share of observations that exceed it or, if declustered, that are cluster peaks.
        n_total: For a fit over a threshold, the number of observations that are not missing.
        per_year: The number of observations a year, or None.
        slopes: By parameter name, an `Estimate` (..., p) of the slopes on its p covariates.
            Those of the scale, or of any positive parameter, act on its log.
        model: The options of the fit, as a `Model`: its family, method, tail and so on.
        resolution: The step that the values were rounded to, or None.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> print(f"location {fit.params.loc:.1f}, standard error {fit.se.loc:.1f}")
        location 52.1, standard error 1.6
        >>> print(fit.n, evt.Status(int(fit.status)).name)
        60 OK
    """

    params: Any
    se: Any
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
    resolution: Any = None
    _source: Any = None

    @property
    def period_unit(self) -> str:
        """What return periods count, be it "years", "observations" or "blocks" of unknown length.

        A fit over a threshold counts years if it has ``per_year``, and otherwise observations.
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
        """The fitted `Distribution`, such as a `GEV`, for its density, quantiles or draws.

        For a lower tail it is the law of the data in its own sign, which is `Reflected` if the fit
        was to the negated data. With covariates, first choose their values with `Fit.at`.
        """
        return as_users_law(self._tail("dist"))

    @labelled("period")
    def return_level(
        self,
        period: Data,
        *,
        at: Mapping[str, Data] | None = None,
        over: Mapping[str, Data] | None = None,
    ) -> Estimate:
        r"""Which level is passed once in a given period, on average?

        The 100-year level of annual maxima has a chance of 1 in 100 of being passed in any one
        year. For a `GEV` law with location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`,
        the level for a period of :math:`T` blocks is

        .. math:: z_T = \mu + \frac{\sigma}{\xi} \left((-\log(1 - 1/T))^{-\xi} - 1\right)

        Any other law of maxima likewise gives its quantile at :math:`1 - 1/T`. For a `GPD` over the
        threshold :math:`u`, which a share :math:`\zeta` of the observations exceed, it is

        .. math:: z_T = u + \frac{\sigma}{\xi} \left((T m \zeta)^\xi - 1\right)

        where :math:`m` is ``per_year``, or 1 without it. The standard error comes from the delta
        method, as in `Fit.estimate`, and includes the uncertainty of that share. For a lower tail,
        the level is the one that the data falls below so rarely.

        Calibration: the Wald interval of the 100-year level covers 84% from 30 maxima, and 80% from
        60 exceedances or a fit by moments. Use `profile_interval(fit, x, "return_level",
        period=period)`, which needs a likelihood fit, or else `bootstrap(fit, x)`.

        Args:
            period: The return period, a number or a grid, in `Fit.period_unit`. That is blocks for
                maxima; for a GPD fit it is years, or observations without ``per_year``. A level
                that would lie short of the threshold is NaN with status `INVALID`.
            at: For a fit with covariates, their values, as for `Fit.at`. Each point gets a level.
            over: Instead, a path of such values in equal steps of time, as the days of a year or
                the years of a design life. The level is then the one that is passed once in
                ``period`` on average along the path. Axes before the path's own give each series of
                the batch its own path, as do a DataFrame's columns if they are the fit's series.

        Returns:
            An `Estimate` in the data's units, shaped batch + the points of ``at`` + period.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> levels = evt.fit_gev(maxima).return_level([10, 100])
            >>> print(levels.value.round(), levels.se.round(1))
            [ 79. 110.] [ 4.  12.5]
        """
        periods = as_float(period, "period")
        self._check_period(periods)
        if over is not None:
            return self._estimate("return_level", *self._level_question(periods, at, over))
        return (
            self.at(at)
            ._tail("return_level")
            .ask(return_level, "return_level", IN_THE_TAIL, period=periods)
        )

    @labelled("x")
    def return_period(self, x: Data, *, at: Mapping[str, Data] | None = None) -> Estimate:
        r"""How long is it, on average, between events that pass a given level?

        Use it to say how rare an observed event was. It is the inverse of `Fit.return_level`:

        .. math:: T(x) = \frac{1}{m \, p(x)}

        Here :math:`p(x)` is the `Fit.exceedance_probability` of the level :math:`x`, and :math:`m`
        is 1, or the ``per_year`` of a `fit_gpd` that has one. Past the fitted end point the period
        is infinite, with status `IRREGULAR`.

        Calibration: the error is very skew, and from 30 maxima its Wald interval covers 85%. Use
        `profile_interval(fit, data, lambda p: p.return_period(x))`.

        Args:
            x: The level, in the data's units: a number or a grid.
            at: For a fit with covariates, their values, as for `Fit.at`.

        Returns:
            An `Estimate` in `Fit.period_unit`, shaped batch + the points of ``at`` + x.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).return_period([80, 100]).value.round())
            [11. 49.]
        """
        warn_if_periods_count_rows(self, "jaxevt.dated.fit_gpd works it out from the dates")
        tail = self.at(at)._tail("return_period")
        shortest = 1 if tail.per_year is None else 0
        answer = tail.ask(return_period, "return_period", Span(shortest), x=as_float(x, "x"))
        return with_notes(answer, period_unit=self.period_unit)

    @labelled("x")
    def exceedance_probability(self, x: Data, *, at: Mapping[str, Data] | None = None) -> Estimate:
        r"""What is the chance of passing a given level in one block, or in one observation?

        For maxima it is the chance :math:`1 - G(x)` in one block, where :math:`G` is the fitted
        distribution function and :math:`x` the level. For `fit_gpd` it is the chance in one
        observation:

        .. math:: p(x) = \zeta \left(1 + \xi \frac{x - u}{\sigma}\right)^{-1/\xi}

        Here :math:`\zeta` is the share of observations above the threshold :math:`u`,
        :math:`\sigma` the scale and :math:`\xi` the shape. In a declustered fit, that is the chance
        that an observation is a cluster's peak beyond the level. For a lower tail, to pass a level
        is to fall below it.

        Short of the threshold of a `fit_gpd` the model says nothing, and the result is NaN with
        status `INVALID`. Past the fitted end point it is 0, with status `IRREGULAR` and no error.

        Calibration: from 30 maxima the Wald interval covers 82%. Use, past the end point too,
        `profile_interval(fit, data, lambda p: p.exceedance_probability(x))`.

        Args:
            x: The level, in the data's units: a number or a grid.
            at: For a fit with covariates, their values, as for `Fit.at`.

        Returns:
            An `Estimate` from 0 to 1, shaped batch + the points of ``at`` + x.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).exceedance_probability([80, 100]).value.round(2))
            [0.09 0.02]
        """
        tail, x = self.at(at)._tail("exceedance_probability"), as_float(x, "x")
        return tail.ask(exceedance_probability, "exceedance_probability", PROBABILITY, x=x)

    @labelled()
    def at(self, covariates: Mapping[str, Data] | None) -> "Fit":
        """Gives the fit at chosen values of its covariates, such as the climate of one year.

        A fit with covariates has another law at each of their values. The result is the law at the
        values that you choose, with its errors, and it answers as a fit without covariates does.

        Args:
            covariates: Values by parameter name, such as ``{"loc": [2030, 2050]}``. A parameter
                that has p covariates needs (..., p); the last axis may be left out if p is 1.
                Covariates that have names can be given by them, in a dict, Series or DataFrame.
                A `fit_gpd` over a `Varying` threshold also needs values for "threshold". Its rate
                of exceedance is taken to be the same at all of them. None gives the fit itself.

        Returns:
            A `Fit` without covariates. The leading axes of the values are appended to its batch.

        Example:
            >>> years = np.arange(1961, 2021)
            >>> maxima = evt.GEV(50, 10, 0.1).sample(0, (60,)) + 0.3 * (years - 1961)
            >>> fit = evt.fit_gev(maxima, covariates={"loc": years})
            >>> print(fit.at({"loc": [1961, 2020]}).params.loc.round())
            [49. 74.]
        """
        if covariates is None:
            return self
        points, shape = self._points(covariates)
        arguments = {"fit": per_series(self._bare(), self.status.ndim), "points": points}
        index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        options = {"family": self.model._kind}
        found = map_series(_fit_at, arguments, grids={"index": index}, options=options)
        return found._with_model(self.model._replace(varying=False, tied=None))

    def summary(self) -> str:
        """Describes the fit in a table of its estimates, their errors and its status.

        For over 12 series, it shows the spread of the estimates and counts the statuses.

        Returns:
            The table, as text.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).summary())
            GEV fit (mle) to 60 blocks
                   estimate        se
            loc      52.146    1.6224
            scale    11.281     1.182
            shape  0.046...  0.087...
            log-likelihood -241.5..., AIC 489.1...
            OK: the estimate and its standard error stand
            ...
        """
        return Text(report.summary(self))

    def __repr__(self) -> str:
        has_names = is_readable(self) and bool(notes_of(self).series) and any(axes_of(self))
        return self.summary() if has_names else report.headline(self)

    @property
    def _is_of_tables(self) -> bool:
        return self.model.data_ndim == 2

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

    def _check_period(self, period: Numbers) -> None:
        check_period(period, self.model._kind.has_rate, self.per_year is not None)
        warn_if_periods_count_rows(self, "jaxevt.dated.fit_gpd works it out from the dates")

    def _bare(self) -> "Fit":
        threshold = None if isinstance(self.threshold, Varying) else self.threshold
        return dataclasses.replace(self, model=None, threshold=threshold)  # type: ignore[arg-type]

    @property
    def _needs(self) -> Needs:
        sizes = {name: slopes.value.shape[-1] for name, slopes in self.slopes.items()}
        names = {name: report.covariate_names(self, name) for name in sizes}
        if self.model.varying and self.model._kind.has_rate:
            sizes["threshold"] = 1
        return Needs(self.model._kind, sizes, names, self.model.run is not None)

    def _points(self, given: Any, name: str = "at") -> tuple[dict[str, Numbers], tuple[int, ...]]:
        points, shape = self._needs.points(given, name, self if name == "over" else None)
        warn_if_far_from_fit(name, points, self._regression, self.status)
        return points, shape

    def _as_regression(self, family: Family) -> Regression:
        """One series' coefficients in the same form whether or not it has covariates."""
        if self._regression is not None:
            return self._regression
        return Regression(family.linked(value[None] for value in self.params), self.cov, {})

    def _tail(self, purpose: str) -> Tail:
        self._needs.refuse(purpose)
        family = self.model._kind
        over = (self.rate, self.n_total, self.per_year) if family.has_rate else ()
        return Tail(family, self.model.sign, self.params, self.cov, self.status, *over)

    def _vector(self) -> tuple[Array, Any]:
        found = self._regression
        point = jnp.stack(self.params) if found is None else jnp.concatenate(found.coefficients)
        cov = self.cov if found is None else found.cov
        return (point, cov) if self.rate is None else with_rate(point, cov, self.rate, self.n_total)

    def _viewer(self) -> Callable[[Any, Array], Parameters]:
        needs, sign = self._needs, self.model.sign

        def view(fit: Fit, vector: Array) -> Parameters:
            regression, family = fit._regression, needs.family
            if regression is None:
                params = family.params(vector[: len(fit.params)])
            else:
                regression = regression.moved_to(vector)
                zero = {name: jnp.zeros_like(b.center) for name, b in regression.bases.items()}
                params = regression.params(family, zero)
            over = (vector[-1], None, fit.per_year, fit.rate) if family.has_rate else ()
            return Parameters(Tail(family, sign, params, None, None, *over), regression, needs)

        return view

    def _level_question(self, period: Numbers, at: Any, over: Any) -> tuple[Partial, Any]:
        check_at_or_over(at, over)
        points, shape = ({}, ()) if at is None else self._points(at)
        view = self._viewer()

        def question(points: Any, period: Array, path: Any, fit: Fit, vector: Array) -> Array:
            params, period = view(fit, vector), period.astype(vector.dtype)
            if path is not None:
                return params._level_over(path, period)
            params = params._at(points, shape + (1,) * period.ndim) if points else params
            return params.return_level(period)

        path = None if over is None else as_path(*self._points(over, "over"), self)
        return Partial(question, points, period), path

    def _passing_question(self, period: Numbers, at: Any, over: Any) -> Partial:
        points, shape = ({}, ()) if at is None else self._needs.points(at)
        view = self._viewer()

        def question(
            points: Any, period: Array, path: Any, fit: Fit, vector: Array, x: Array
        ) -> Array:
            params = view(fit, vector)
            if path is not None or points:
                params = params._at(path or points, (-1,) if path else shape + (1,) * period.ndim)
            return params._tail.passings(x, period.astype(x.dtype), is_path=path is not None)

        return Partial(question, points, period)

    def _start(self, model: Model) -> Any:
        family = model._kind
        if family.shapes is not None:
            return None
        central = family.unlinked(beta[0] for beta in self._as_regression(family).coefficients)
        return family.turned({name: getattr(central, name) for name in model.free}, model.sign)

    def _upturned_law(self, model: Model, series: Series) -> Any:
        family, params = model._kind, self.params
        if self._regression is not None:
            params = self._regression.params(family, series.covariates)
        return family.upturned_law(params, model.sign)


def warn_if_periods_count_rows(fit: Any, remedy: str = "") -> None:
    """Whoever passes dated data has periods in years in mind."""
    if fit.period_unit == "observations" and notes_of(fit).is_dated:
        warn(
            "the data has dates, but the fit has no per_year, so return periods count "
            f"observations and not years: pass per_year= when fitting{remedy and '; ' + remedy}",
            RecordWarning,
        )


def check_period(period: Numbers, has_rate: bool, yearly: bool) -> None:
    if has_rate and yearly:
        check_values("period", period, lambda v: v > 0, "a positive number of years")
    else:
        unit = "observation" if has_rate else "block"
        check_values("period", period, lambda v: v > 1, f"more than 1 {unit}")
    check_values("period", period, np.isfinite, "finite (see dist.support() for end points)")


def reported_params(family: Family, params: Array, cov: Array, status: Array) -> dict[str, Any]:
    se = nan_unless(status == Status.OK, safe_sqrt(diagonal(cov)))
    return {
        "params": family.params(nan_unless(usable(status), params)),
        "se": family.params(se),
        "cov": nan_unless(status == Status.OK, cov),
        "status": status,
    }


def make_fit(
    model: Model,
    series: Series,
    selection: Selection,
    params: Array,
    cov: Array,
    loglik: Array,
    status: Array,
    regression: Regression | None = None,
) -> Fit:
    """The result for one series, from estimates in the user's sign."""
    threshold = rate = n_total = None
    family = model._kind
    if model.has_threshold:
        threshold = None if series.threshold.ndim else model.sign * series.threshold
        n_total = selection.total
        rate = selection.n.astype(params.dtype) / n_total.astype(params.dtype)
    # Exactly as given, not as rounded in standard units.
    for name, value in family.turned(family.held(series), model.sign).items():
        params = params.at[family.names.index(name)].set(value)
    for name, value in family.turned(series.pins or {}, model.sign).items():
        place = family.names.index(name)
        params = params.at[place].set(jnp.where(jnp.isnan(value), params[place], value))
    estimated = family.estimated(series)
    loglik = nan_unless(usable(status), loglik)
    return Fit(
        **reported_params(family, params, cov, status),
        loglik=loglik,
        aic=2 * estimated - 2 * loglik,
        n=selection.n,
        threshold=threshold,
        rate=rate,
        n_total=n_total,
        per_year=series.per_year,
        slopes=regression.slopes(status) if regression else {},
        _regression=regression,
        model=model,
        resolution=series.resolution,
        _source=source_of(model, series),
    )


def _fit_at(fit: Fit, points: Mapping[str, Array], index: Array, family: Family) -> Fit:
    ok = usable(fit.status)
    regression = jax.tree.map(lambda leaf: jnp.where(ok, leaf, 0), fit._regression)

    def at_point(index: Array) -> Fit:
        point = {name: values[index] for name, values in points.items()}
        known = jnp.all(jnp.isfinite(jnp.concatenate(list(point.values()))))
        params, cov = jnp.stack(fit.params), fit.cov
        if regression is not None:
            params, cov = regression.at(family, point)
        changes: dict[str, Any] = {}
        if "threshold" in point:
            changes["threshold"] = point["threshold"][0]
            params = params.at[0].set(changes["threshold"])
        status = jnp.where(known | ~ok, fit.status, jnp.int8(Status.INVALID))
        changes |= reported_params(family, params, cov, status)
        return dataclasses.replace(fit, **changes, slopes={}, _regression=None)

    return jax.vmap(at_point)(index)
