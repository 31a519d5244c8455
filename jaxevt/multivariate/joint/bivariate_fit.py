"""The result of a parametric fit of dependence."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import (
    Batched,
    insert_axes,
    is_batched,
    numbered,
    per_series,
)
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.inputs.arrays import namespace
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.linalg import diagonal
from jaxevt._core.parameters import POSITIVE, Range
from jaxevt._core.pickling import attach, stored
from jaxevt._core.pytree import (
    Array,
    Data,
    Key,
    Numbers,
    Options,
    PyTree,
    not_none,
    owned,
    pytree,
    static,
)
from jaxevt._core.results.estimates import PROBABILITY, Estimate, Inference, Interval, Within
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.summary import Row, Summary
from jaxevt._core.results.tabular import notes_of
from jaxevt._core.status import Status, nan_unless, usable
from jaxevt.copulas.base import parameter_fields
from jaxevt.distributions import GEV, GPD
from jaxevt.multivariate.joint.columns import Columns, signs_of, turned
from jaxevt.multivariate.joint.dependence_search import member, parameter_names
from jaxevt.multivariate.joint.joint_model import Chances, JointModel
from jaxevt.multivariate.joint.pair_arguments import Pairs
from jaxevt.multivariate.joint.trends import Trends, read_points
from jaxevt.univariate.fitted.fit import slope_rows
from jaxevt.univariate.fitted.quantities import Quantity, Slope
from jaxevt.univariate.fitted.questions import (
    Clustering,
    Names,
    Parametric,
    Question,
    slopes_of,
    with_rates,
)
from jaxevt.univariate.fitted.reach import warn_if_far_from_fit
from jaxevt.univariate.fitted.tail import Tail
from jaxevt.univariate.fitted.view import Needs
from jaxevt.univariate.models.families import MAXIMA
from jaxevt.univariate.models.parameters import NAMES, Params

Slopes: TypeAlias = tuple[Mapping[str, Estimate], ...]
_AT_AN_EDGE = "at an edge, such as independence (chi 0) or complete dependence (chi 1)"


@pytree
class BivariateFit(JointModel, Parametric):
    """A fitted copula, with its margins, which gives the chances of joint extremes.

    `fit_copula`, `fit_bivariate_gev` and `fit_bivariate_gpd` return one. The margins are the laws
    of the two variables, each taken alone, and the copula is the dependence that joins them.
    Arrays have the batch's shape unless noted.

    At independence, complete dependence or another edge of the parameters' range, the status is
    `BOUNDARY`. The estimate, the likelihood and the probabilities then stand, with a parameter
    just inside its range, but there are no errors. ``copula.chi`` tells which edge it is: it is
    the chance that one variable is extreme given that the other is, so 0 at independence and 1
    at complete dependence.

    Attributes:
        copula: The fitted member of the family.
        se: The standard errors of its parameters, by name.
        margins: The location, scale and shape of the two margins, each (..., 2). The location of
            a `GPD` is its threshold. None for a fit to ranks, whose `cdf` and `sf` take
            probability levels.
        margins_se: Their standard errors.
        cov: The covariance matrix of the first margin's three parameters, the second's, and then
            the copula's. For a fit to ranks, of the copula's alone.
        loglik: The maximised log-likelihood.
        aic: Akaike's information criterion, twice the number of free parameters less twice the
            log-likelihood. Of families fitted to the same data in the same way, prefer the one
            with the lowest.
        n: The number of complete rows.
        status: A `Status` code.
        rate: For GPD margins, the chance of exceeding each threshold, (..., 2); otherwise None.
        per_year: The number of rows in a year, or None.
        kind: What the margins are: "ranks", "gev" or "gpd".
        slopes: For each margin, a dict as `Fit.slopes`. With covariates, `margins` are those
            where all are zero, and `at` gives the fit anywhere else.
        tails: "upper" or "lower", for each column. The copula is that of the columns with their
            lower tails turned upwards.

    Example:
        >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
        >>> print(fit.kind, f"{fit.copula.alpha:.1f} {fit.se['alpha']:.2f} {fit.copula.chi:.1f}")
        ranks 0.5 0.02 0.6
    """

    loglik: Array
    copula: PyTree
    se: Mapping[str, Array]
    margins: PyTree
    margins_se: PyTree
    cov: Array
    aic: Array
    n: Array
    status: Array
    rate: Array | None
    per_year: Array | None
    kind: str = static()
    slopes: Slopes = ({}, {})
    tails: tuple[str, ...] = static(default=("upper", "upper"))
    _trends: Trends | None = None
    _fixed: tuple[int, ...] = static(default=())  # their places in `cov`
    _clustering: Clustering | None = None

    @property
    def converged(self) -> Array:
        """Whether each fit has an estimate inside the range of its parameters."""
        return by_numpy_if_small(usable, self.status)

    @property
    def _has_maxima(self) -> bool:
        return self.margins is not None and self.rate is None

    @property
    def period_unit(self) -> str:
        return notes_of(self).blocks if self._has_maxima else super().period_unit

    @labelled(points="covariates")
    def at(self, covariates: Data) -> "BivariateFit":
        """Gives the model at chosen values of its covariates, such as a future year.

        A fit with covariates has other margins at each of their values. So choose those before you
        ask for a chance, a return period or a contour.

        Args:
            covariates: Their values, as for `Fit.at`, such as ``{"year": [2030, 2050]}``. An entry
                by parameter serves each margin that has covariates in that parameter, unless it is
                itself a dict by column.

        Returns:
            A `BivariateFit` without covariates. The axes of the points are appended to its batch.

        Example:
            >>> maxima = evt.GEV(10, 2, 0).ppf(evt.copulas.Logistic(0.5).sample(0, (60,)))
            >>> fit = evt.fit_bivariate_gev(maxima, covariates={"loc": np.arange(1961, 2021)})
            >>> fit.at({"loc": [1961, 2020]}).sf(15, 15).shape
            (2,)
        """
        points, shape = read_points(covariates, self._needs, Columns(2, self._variables()))
        for own, margin in zip(points, not_none(self._trends).margins, strict=True):
            warn_if_far_from_fit("at", own, margin, self.status)
        arguments = {"fit": per_series(self, self.status.ndim), "points": points}
        found = map_series(_fit_at, arguments, grids={"index": numbered(shape)})
        return self._as_parent_of(found, points, shape)

    def with_data(
        self, data: Data | Censored, *, covariates: PyTree = None, resolution: Data | None = None
    ) -> "BivariateFit":
        """Gives a fit its data back, for profile intervals, contours and figures.

        Args:
            data: The table that was fitted. One with another likelihood is refused.
            covariates, resolution: Those of the fit.

        Returns:
            The same fit, with the data.

        Example:
            >>> pairs = evt.copulas.Logistic(0.5).sample(0, (500,))
            >>> fit = evt.fit_copula(pairs).without_data().with_data(pairs)
            >>> len(evt.plot.diagnostics(fit))
            2
        """
        from jaxevt.multivariate.joint.joint_likelihood import read_again  # which makes fits itself

        return self.without_data()._keeping(read_again(self, data, covariates, resolution))

    @property
    def _needs(self) -> list[Needs]:
        """What each margin depends on."""
        sizes = [{name: each.value.shape[-1] for name, each in own.items()} for own in self.slopes]
        names = [{name: self._covariate_names(j, name) for name in sizes[j]} for j in (0, 1)]
        return [Needs(MAXIMA, *own, False) for own in zip(sizes, names, strict=True)]

    def _covariate_names(self, margin: int, parameter: str) -> Names:
        return (notes_of(self).covariates or {}).get((margin, parameter))

    def _keeping(self, pairs: Pairs) -> "BivariateFit":
        """The upper-tail data stays beside the pytree, whose leaves all have the batch's shape."""
        return attach(self, "_data", jax.tree.map(_copied, pairs))

    @property
    def _pairs(self) -> Pairs | None:
        return cast(Pairs | None, self._data_kept)

    def _table(self) -> Numbers | None:
        if parent := self._parent_fit:
            rows = cast(BivariateFit, parent.fit)._table()
            return None if rows is None else insert_axes(rows, parent.point.ndim, 2)
        # The pickles of formats 2 and 3 have only the rows.
        rows = cast(Batched, self._pairs.pair.x).array if self._pairs else vars(self).get("_rows")
        return None if rows is None else turned(rows, self.tails)

    def _event(
        self, name: str, points: Batched, which: str, replicates: int | None, key: Key | None
    ) -> Estimate:
        self._check_stationary(name)
        if replicates is not None or key is not None:
            raise ValueError("this fit resamples nothing: leave out replicates and key")
        found = self._by_delta_method(question := Question(JointChance.of(points, which)))
        self._warn_of_gaps(name, found.value)
        return self._with_intervals(found, question)

    def _inference(
        self, points: Batched, which: str, replicates: int | None, key: Key | None
    ) -> Inference:
        question = Question(JointChance.of(points, which))
        if replicates is None and key is None:
            return self._asked(question)
        from jaxevt.multivariate.joint.pair_intervals import simulated  # which needs this module

        return simulated(self, question, replicates, key)

    def _methods(self, question: Question) -> tuple[str, ...]:
        if self._clustering is not None:  # for which nothing else holds its level
            return ("profile",)
        other = "simulation" if isinstance(question.quantity, JointChance) else "ellipsoid"
        return ("profile", other) if self.margins is not None and self._pairs else (other,)

    def _interval(self, question: Question, level: float, method: str) -> Interval:
        from jaxevt.multivariate.joint.pair_intervals import interval_by  # likewise

        return interval_by(method, self, question, level)

    def _bartlett_constant(self) -> int:
        return 2 + 2 * max(sum(own.sizes.values()) for own in self._needs)

    def _bare(self) -> "BivariateFit":
        """An estimate at an edge is one without errors."""
        status = by_numpy_if_small(_kept_at_edges, self.status, self.loglik)
        return dataclasses.replace(self, status=status, per_year=None, slopes=({}, {}))

    def _rates_cov(self) -> Array:
        assert self.rate is not None
        both = self.copula.joint_tail(jnp.nan_to_num(self.rate, nan=0.5))
        joint = jnp.where(jnp.eye(2, dtype=bool), self.rate[None], both)
        return (joint - jnp.outer(self.rate, self.rate)) / self.n.astype(both.dtype)

    def _vector(self) -> tuple[Array, Array]:
        found = self._trends
        vector, cov = (jnp.stack(self._values()), self.cov) if found is None else found[1:]
        if self.rate is None:
            return vector, cov
        return jnp.append(vector, self.rate), with_rates(cov, self._rates_cov(), self._clustering)

    def _stationary(self, vector: Array, question: Question) -> Array:
        if self._trends is None:
            return vector
        return self._trends.stationary(
            vector, jax.tree.map(lambda a: a[question.point], question.points)
        )

    def _seen(self, vector: Array, question: Question) -> "BivariateFit | Tail":
        if question.sees.startswith("margin"):
            margins = not_none(self._trends).moved(vector)
            return Tail(MAXIMA, 1, None, margins[int(question.sees[-1])])
        values, changes = self._stationary(vector, question), {}
        if self.rate is not None:
            values, changes = values[:-2], {"rate": values[-2:]}
        if self.margins is not None:
            values, changes["margins"] = values[6:], Params(*values[:6].reshape(2, 3).T)  # type: ignore[assignment]
        return dataclasses.replace(self, copula=member(type(self.copula), values), **changes)  # type: ignore[arg-type]

    def _moved(self, vector: Array, step: Array) -> Array:
        ranges = [Range.of(field) for field in parameter_fields(type(self.copula))]
        rates = [POSITIVE] * (0 if self.rate is None else 2)
        size = len(vector) - len(ranges) - len(rates)  # coefficients are on their link scales
        margins = [Range()] * size if self._trends else [Range(), POSITIVE, Range()] * (size // 3)
        ranges = margins + ranges + rates
        return jnp.stack([_moved(*each) for each in zip(vector, step, ranges, strict=True)])

    def _values(self) -> list[Array]:
        """All parameters, in the order of `cov`."""
        own = [getattr(self.copula, name) for name in parameter_names(type(self.copula))]
        margins = self.margins or ()
        return by_numpy_if_small(lambda m: [a[..., j] for j in (0, 1) for a in m], margins) + own

    def _as_fixed(self) -> Options:
        """The argument `fixed` of a refit."""
        values, names, fixed = self._values(), parameter_names(type(self.copula)), Options()
        for place in self._fixed:
            if self.margins is not None and place < 6:
                fixed.setdefault(NAMES[place % 3], {})[place // 3] = values[place]
            else:
                fixed[names[place - len(values)]] = values[place]
        return fixed

    def _check_stationary(self, purpose: str) -> None:
        sizes = {name: 1 for own in self.slopes for name in own}
        Needs(MAXIMA, sizes, {}, False).refuse(purpose)

    def _summary(self) -> Summary:
        names = parameter_names(type(self.copula))
        rows = self._margin_rows(self.margins_se) if self.margins else []
        rows += [Row(name, getattr(self.copula, name), [self.se[name]]) for name in names]
        for place in self._fixed:
            rows[place] = rows[place]._replace(others=(), remark="fixed")
        rows = rows[-len(names) :] + rows[: -len(names)]
        for j, variable in enumerate(self._variables() or (1, 2)):
            for name, own in self.slopes[j].items():
                label = f"{'log ' * (name == 'scale')}{name} {variable}"
                rows += slope_rows(label, own, self._covariate_names(j, name))
        rows.append(Row("chi", self.copula.chi))
        scores = "" if self.status.ndim else f"log-likelihood {self.loglik:.4f}, AIC {self.aic:.4f}"
        found = Summary(self._title(), rows, self.status, self._footer, remarks=[scores])
        return found._replace(counts={"n": self.n}, messages={Status.BOUNDARY: _AT_AN_EDGE})

    def _entry_names(self, path: str) -> Names:
        if not path.startswith("slopes"):
            return super()._entry_names(path)
        _, margin, name, *_ = path.split("_")
        return self._covariate_names(int(margin), name)

    def _title(self) -> str:
        margins = {"ranks": "to ranks", "gev": "with GEV margins", "gpd": "with GPD margins"}
        names = " of {} and {}".format(*variables) if (variables := self._variables()) else ""
        return (
            f"{type(self.copula).__name__} fit{names} {margins[self.kind]}{self._tails_in_words()}"
        )

    def _has_estimate(self) -> Array:
        return by_numpy_if_small(lambda a: ~namespace(a).isnan(a), self.loglik)

    def _chances(self, points: Array) -> Chances:
        if self.margins is None:
            beyond = jnp.clip(jnp.where(signs_of(self.tails)[None] > 0, 1 - points, points), 0, 1)
        elif self._has_maxima:
            beyond = GEV(*self._upper_tail_margins).sf(turned(points, self.tails))
        else:
            points, law = turned(points, self.tails), GPD(*self._upper_tail_margins)
            beyond = nan_unless(points >= law.loc, not_none(self.rate) * law.sf(points))
        known = ~jnp.isnan(jnp.sum(beyond, axis=-1) + self.loglik)
        both = self.copula.joint_tail(jnp.where(known[:, None], beyond, 0.5))
        return nan_unless(known, Chances(both, jnp.sum(beyond, axis=-1) - both))

    def _joint_tail(self, chances: Array) -> Array:
        return self.copula.joint_tail(chances)


def _slopes(fit: BivariateFit, slopes: Slopes) -> Slopes:
    def answer(j: int, name: str, own: Estimate) -> Estimate:
        question = Question(Slope(name, numbered(np.shape(own.value)[-1:])), sees=f"margin {j}")
        return fit._slopes(own, question, fit._covariate_names(j, name))

    return tuple({k: answer(j, k, own) for k, own in slopes[j].items()} for j in (0, 1))


BivariateFit.slopes = slopes_of(_slopes, "For each margin, a dict as `Fit.slopes`.")  # type: ignore[assignment, misc]


def _copied(leaf: PyTree) -> PyTree:
    return dataclasses.replace(leaf, array=owned(leaf.array)) if is_batched(leaf) else leaf


def _kept_at_edges(status: Array, loglik: Array) -> Array:
    is_kept = (status == int(Status.BOUNDARY)) & (loglik == loglik)
    return namespace(status).where(is_kept, np.int8(Status.IRREGULAR), status)


@stored("JointChance")
@pytree
class JointChance(Quantity):
    """That both of two `levels`, (m, 2), are passed, or either."""

    levels: Numbers
    place: Numbers
    is_either: Numbers
    floor: Array | None = None
    grids: ClassVar = ("place",)

    @classmethod
    def of(cls, points: Batched, which: str) -> "JointChance":
        flat = by_numpy_if_small(lambda a: a.reshape(-1, 2), points.array)
        return cls(flat, numbered(points.batch_shape), np.array(which == "either"))

    def __call__(self, fit: BivariateFit) -> Array:
        both, either = fit._chances(jnp.asarray(self.levels)[self.place][None])
        return jnp.where(self.is_either, either, both)[0]

    def around(self, fit: BivariateFit) -> Self:
        """Its log is profiled, above a floor that hides the rounding of a chance near 0."""
        chance = jax.lax.stop_gradient(self(fit))
        return dataclasses.replace(self, floor=jnp.maximum(1e-7 * chance, 1e-15))

    def linked(self, fit: BivariateFit) -> Array:
        return jnp.log(self(fit) + not_none(self.floor))

    def lowest(self) -> Array:
        return jnp.log(1e3 * not_none(self.floor))

    def unlinked(self, fit: BivariateFit, value: Array) -> Array:
        return jnp.maximum(jnp.exp(value) - not_none(self.floor), 0)

    def within(self, fit: BivariateFit, value: Array, n: Array) -> Within:
        return PROBABILITY


def _moved(value: Array, step: Array, allowed: Range) -> Array:
    """An end that belongs to the range, as independence may, can be reached. The others cannot."""
    is_closed = [end in "[]" for end in allowed.ends]
    barriers = Range(
        -math.inf if is_closed[0] else allowed.low, math.inf if is_closed[1] else allowed.high
    )
    moved = barriers.moved(value, step)
    most = 2 * jnp.abs(step)  # near a barrier, a link would blow a modest step up
    return jnp.clip(jnp.clip(moved, value - most, value + most), allowed.low, allowed.high)


def _reported(family: type, values: Array, cov: Array, status: Array) -> Options:
    """The fields that hold the parameters of one series, which come in the order of `cov`."""
    names = parameter_names(family)
    se, cov = nan_unless(status == Status.OK, (safe_sqrt(diagonal(cov)), cov))
    has_margins = values.size > len(names)
    margins = [Params(*a[:6].reshape(2, 3).T) if has_margins else None for a in (values, se)]
    return {
        "copula": member(family, values[-len(names) :]),
        "se": dict(zip(names, se[-len(names) :], strict=True)),
        "margins": margins[0],
        "margins_se": margins[1],
        "cov": cov,
        "status": status,
    }


def make_bivariate_fit(
    family: type,
    values: Array,
    cov: Array,
    loglik: Array,
    n: Array,
    status: Array,
    estimated: Array,
    fixed: Mapping[int, Array],
    rate: Array | None = None,
    trends: Trends | None = None,
) -> BivariateFit:
    """From all parameters of one series, in the order of `cov`. `fixed` has some by their place."""
    for place, value in fixed.items():  # exactly as given, not as rounded in standard units
        values = values.at[place].set(value)
    values, loglik = nan_unless(estimated, (values, loglik))
    slopes = trends.slope_count if trends else 0
    free = values.size + slopes - len(fixed) - (0 if rate is None else 2)  # less the thresholds
    fit = BivariateFit(
        **_reported(family, values, cov, status),
        loglik=loglik,
        aic=2 * free - 2 * loglik,
        n=n,
        rate=rate,
        per_year=None,
        kind="ranks" if trends is None else "gev" if rate is None else "gpd",
        _fixed=tuple(sorted(fixed)),
    )
    if not (trends and slopes):
        return fit
    kept = jnp.where(estimated & ~usable(status), jnp.int8(Status.IRREGULAR), status)
    return dataclasses.replace(
        fit, slopes=tuple(own.slopes(kept) for own in trends.margins), _trends=trends
    )


def _fit_at(fit: BivariateFit, points: list[dict[str, Array]], index: Array) -> BivariateFit:
    estimated = fit._has_estimate()

    def at_point(index: Array) -> BivariateFit:
        point = jax.tree.map(lambda values: values[index], points)
        known = jnp.all(jnp.isfinite(jnp.concatenate(jax.tree.leaves(point))))
        values, cov, clustering = fit._bare()._at(
            Question(Quantity(), points, index), 0 if fit.rate is None else 2
        )
        for place in fit._fixed:
            values = values.at[place].set(fit._values()[place])
        status = jnp.where(known | ~estimated, fit.status, jnp.int8(Status.INVALID))
        values, loglik = nan_unless(estimated & known, (values, fit.loglik))
        changes = _reported(type(fit.copula), values, cov, status)
        changes["_clustering"] = clustering
        return dataclasses.replace(fit, **changes, loglik=loglik, slopes=({}, {}), _trends=None)

    return jax.vmap(at_point)(index)
