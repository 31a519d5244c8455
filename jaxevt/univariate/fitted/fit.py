"""The fitted model, and the questions it answers."""

import dataclasses
from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import numbered, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.linalg import diagonal
from jaxevt._core.parameters import POSITIVE, Range
from jaxevt._core.pytree import Array, Data, PyTree, is_readable, not_none, pytree, static
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.summary import Row
from jaxevt._core.results.tabular import axes_of, notes_of
from jaxevt._core.status import Status, nan_unless, usable
from jaxevt.distributions import Distribution
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.data import Checksums, checksums_of
from jaxevt.univariate.fitted.quantities import Parameter, Quantity, Slope
from jaxevt.univariate.fitted.questions import Clustering, Names, Question, slopes_of, with_rates
from jaxevt.univariate.fitted.reach import warn_if_far_from_fit
from jaxevt.univariate.fitted.tail import Tail
from jaxevt.univariate.fitted.view import Needs, Parameters
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.regression import Regression
from jaxevt.univariate.models.series import Selection, Series


@pytree
class Fit(Fitted):
    """A fitted law for one series or a batch, which gives return levels and chances.

    It is the result of `fit_gev`, `fit_gpd`, `fit_point_process`, `fit_r_largest` and
    `fit_distribution`. Read it with `Fit.summary`, check it with `diagnostics`, and ask it for a
    `Fit.return_level`. It keeps its data, from which intervals, tests and figures are made when
    you ask for them. Arrays have the batch's shape unless noted.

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

    params: PyTree
    se: PyTree
    cov: Array
    loglik: Array
    aic: Array
    n: Array
    status: Array
    threshold: Array | Varying | None
    rate: Array | None
    n_total: Array | None
    per_year: Array | None
    slopes: Mapping[str, Estimate]
    _regression: Regression | None
    model: Model = static()
    resolution: Array | None = None
    _source: Checksums | None = None
    _clustering: Clustering | None = None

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
        return (
            not_none(self.n_total) / not_none(self.per_year) if self.model.has_threshold else self.n
        )

    @property
    def dist(self) -> Distribution:
        """The fitted `Distribution`, such as a `GEV`, for its density, quantiles or draws.

        For a lower tail it is the law of the data in its own sign, which is `Reflected` if the fit
        was to the negated data. With covariates, first choose their values with `Fit.at`.
        """
        return self._tail("dist").dist

    @labelled(points="covariates")
    def at(self, covariates: Data | None) -> "Fit":
        """Gives the fit at chosen values of its covariates, such as the climate of one year.

        A fit with covariates has another law at each of their values. The result is the law at the
        values that you choose, with its errors, and it answers as a fit without covariates does.

        Args:
            covariates: One table or dict of the covariates by their own names, for all parameters:
                ``{"year": [2030, 2050], "soi": 0}``. Or a dict by parameter, such as
                ``{"loc": [2030, 2050]}``, in which one that has p covariates needs (..., p).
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
        points, shape = self._points(covariates, "at", "at")
        level = None if isinstance(self.threshold, Varying) else self.threshold
        fit = dataclasses.replace(self, model=self.model._of_law(), threshold=level, _source=None)
        arguments = {"fit": per_series(fit, self.status.ndim), "points": points}
        found = map_series(_fit_at, arguments, grids={"index": numbered(shape)})
        found = found._with_model(self.model._replace(varying=False, tied=None))
        return self._as_parent_of(found, points, shape)

    def __repr__(self) -> str:
        has_names = is_readable(self) and bool(notes_of(self).series) and any(axes_of(self))
        return self.summary() if has_names else super().__repr__()

    @property
    def _is_of_tables(self) -> bool:
        return self.model.data_ndim == 2

    def _unit(self) -> str:
        return self.period_unit

    @property
    def _slope_counts(self) -> dict[str, int]:
        """By parameter. To read `slopes` for these would make an answer of each."""
        return {name: own.value.shape[-1] for name, own in vars(self)["slopes"].items()}

    @property
    def _coefficient_counts(self) -> dict[str, int]:
        return {name: 1 + self._slope_counts.get(name, 0) for name in self.model.free}

    def _covariate_names(self, parameter: str) -> Names:
        names = (notes_of(self).covariates or {}).get(parameter)
        return names if names and len(names) == self._slope_counts[parameter] else None

    def _entry_names(self, path: str) -> Names:
        return self._covariate_names(path.split("_")[1]) if "slopes" in path else None

    def _rows(self) -> list[Row]:
        family, slopes, rows = self.model._family, self.slopes, []
        for name, value, se in zip(family.names, self.params, self.se, strict=True):
            if name not in family.given:
                rows.append(Row(name, value, [se] * (name in self.model.free), "fixed"))
            elif not self.model.varying:
                rows.append(Row("threshold", cast(Array, self.threshold), (), "fixed"))
            if name in slopes:
                label = f"{family.ranges[name].link_name} {name}".strip()
                rows += slope_rows(label, slopes[name], self._covariate_names(name))
        return rows

    def _shown_columns(self) -> dict[str, np.ndarray]:
        years = self.years_observed if self.model.has_threshold else None
        return super()._shown_columns() | ({} if years is None else {"years": np.ravel(years)})

    def _bare(self) -> "Fit":
        unread: PyTree = dict.fromkeys(["se", "aic", "threshold", "resolution", "_source"])
        return dataclasses.replace(self, **unread, slopes={}, model=self.model._of_law())

    @property
    def _needs(self) -> Needs:
        sizes = self._slope_counts
        names = {name: self._covariate_names(name) for name in sizes}
        if self.model.varying and self.model._family.has_rate:
            sizes["threshold"] = 1
        return Needs(self.model._family, sizes, names, self.model.run is not None)

    def _points(
        self, given: Data | None, name: str, purpose: str
    ) -> tuple[PyTree, tuple[int, ...]]:
        if given is None:
            self._needs.refuse(purpose)
            return None, ()
        points, shape = self._needs.points(given, name, self if name == "over" else None)
        warn_if_far_from_fit(name, points, self._regression, self.status)
        return points, shape

    def _as_regression(self, family: Family) -> Regression:
        """One series' coefficients in the same form whether or not it has covariates."""
        if self._regression is not None:
            return self._regression
        return Regression(family.linked(value[None] for value in self.params), self.cov, {})

    def _tail(self, purpose: str) -> Tail:
        """That of the batch."""
        self._needs.refuse(purpose)
        over = (self.rate, self.per_year) if self.model._family.has_rate else ()
        return Tail(self.model._family, self.model.sign, self.params, None, *over)

    def _vector(self) -> tuple[Array, Array]:
        """The parameters or, with covariates, the coefficients; and then a GPD's rate."""
        found = self._regression
        point = jnp.stack(self.params) if found is None else jnp.concatenate(found.coefficients)
        cov = self.cov if found is None else found.cov
        if not self.model._family.has_rate or self.rate is None or self.n_total is None:
            return point, cov
        binomial = self.rate * (1 - self.rate) / jnp.maximum(self.n_total, 1).astype(cov.dtype)
        return jnp.append(point, self.rate), with_rates(cov, binomial[None, None], self._clustering)

    def _seen(self, vector: Array, question: Question) -> Tail:
        family, regression = self.model._family, self._regression
        if regression is None:
            params = family.params(vector[: len(self.params)])
        else:
            regression = regression.moved_to(vector)
            params = regression.params(family, regression.origin)
        over = (vector[-1], self.per_year, self.rate) if family.has_rate else ()
        tail = Tail(family, self.model.sign, params, regression, *over)
        points = question.path or jax.tree.map(lambda a: a[question.point], question.points)
        return tail.at(points) if points else tail

    def _moved(self, vector: Array, step: Array) -> Array:
        family, found, moved = self.model._family, self._regression, vector + step
        for place, (name, allowed) in enumerate(family.ranges.items()):
            if found is not None:  # whose coefficients are on their link scales already
                place, allowed = found.where(name).start, Range()
            own = family.moved(name, allowed, vector[place], step[place])
            moved = moved.at[place].set(own)
        return moved.at[-1].set(POSITIVE.moved(vector[-1], step[-1])) if family.has_rate else moved

    def _with_cov(self, cov: Array, status: Array) -> dict[str, PyTree]:
        family, found = self.model._family, self._regression
        if found is None:
            size = len(self.params)
            return reported_params(family, jnp.stack(self.params), cov[:size, :size], status)
        found = found._replace(cov=cov[: len(found.cov), : len(found.cov)])
        own = reported_params(
            family, jnp.stack(self.params), found.at(family, found.origin)[1], status
        )
        return own | {"slopes": found.slopes(status), "_regression": found}

    def _named(self, name: str) -> Question:
        names, counts = self.model._family.names, self._slope_counts
        check_choice("the parameter", name, [*names, *(f"{each}_slopes" for each in counts)])
        if name in names:
            return Question(Parameter(np.array(names.index(name), np.int32)))
        name = name.removesuffix("_slopes")
        return Question(Slope(name, numbered((counts[name],))))

    def _for_users(self, seen: Tail) -> Parameters:
        return Parameters(seen, self._needs)

    def _bartlett_constant(self) -> int:
        free = self.model.free
        own = (self.model._family.bartlett if "shape" in free else None) or len(free)
        return own + 2 * sum(self._slope_counts.values())

    def _start(self, model: Model) -> PyTree:
        family = model._family
        if family.shapes is not None:
            return None
        central = family.unlinked(beta[0] for beta in self._as_regression(family).coefficients)
        return family.turned({name: getattr(central, name) for name in model.free}, model.sign)

    def _upper_tail_law(self, model: Model, series: Series) -> Distribution:
        family, params = model._family, self.params
        if self._regression is not None:
            params = self._regression.params(family, series.covariates)
        return family.upper_tail_law(params, model.sign)


def _slopes(fit: Fit, slopes: Mapping[str, Estimate]) -> dict[str, Estimate]:
    names = notes_of(fit).covariates or {}
    return {k: fit._slopes(v, fit._named(f"{k}_slopes"), names.get(k)) for k, v in slopes.items()}


Fit.slopes = slopes_of(_slopes, "By parameter name, an `Estimate` of its covariates' slopes.")  # type: ignore[assignment, misc]


def slope_rows(label: str, slopes: Estimate, names: Names) -> list[Row]:
    value, se = jax.device_get((slopes.value, slopes.se))
    named = enumerate(names or range(value.shape[-1]))
    return [Row(f"{label} slope {name}", value[..., i], [se[..., i]]) for i, name in named]


def reported_params(family: Family, params: Array, cov: Array, status: Array) -> dict[str, PyTree]:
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
    family = model._family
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
        _source=checksums_of(model, series),
    )


def _fit_at(fit: Fit, points: Mapping[str, Array], index: Array) -> Fit:
    ok, family = usable(fit.status), fit.model._family

    def at_point(index: Array) -> Fit:
        question = Question(Quantity(), points, index)
        values, cov, clustering = fit._bare()._at(question, int(family.has_rate))
        known = jnp.all(jnp.isfinite(jnp.concatenate([each[index] for each in points.values()])))
        status = jnp.where(known | ~ok, fit.status, jnp.int8(Status.INVALID))
        changes = reported_params(family, values, cov, status) | {"_clustering": clustering}
        if "threshold" in points:
            changes["threshold"] = points["threshold"][index, 0]
        return dataclasses.replace(fit, **changes, slopes={}, _regression=None)  # type: ignore[arg-type]

    return jax.vmap(at_point)(index)
