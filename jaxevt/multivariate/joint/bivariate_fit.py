"""The result of a parametric fit of dependence."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, insert_axes, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.batching.single_steps import by_numpy_if_small
from jaxevt._core.inputs.arrays import namespace
from jaxevt._core.numerics.linalg import diagonal, matmul, square_root
from jaxevt._core.parameters import POSITIVE, Range
from jaxevt._core.pytree import Array, is_readable, owned, pytree, static
from jaxevt._core.results.estimates import safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import notes_of
from jaxevt._core.results.text import Text, status_counts, table, typical
from jaxevt._core.status import Status, count_statuses, nan_unless, usable
from jaxevt.copulas.base import parameter_fields
from jaxevt.distributions import GEV, GPD
from jaxevt.multivariate.joint.columns import Columns, signs_of, turned
from jaxevt.multivariate.joint.dependence_search import member, parameter_names
from jaxevt.multivariate.joint.joint_model import Chances, JointModel
from jaxevt.multivariate.joint.trends import Trends, read_points
from jaxevt.univariate.fitted.reach import warn_if_far_from_fit
from jaxevt.univariate.fitted.view import Needs
from jaxevt.univariate.inference.resampling import Replicate
from jaxevt.univariate.models.families import MAXIMA
from jaxevt.univariate.models.parameters import NAMES, Params


@pytree
class BivariateFit(JointModel):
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
    copula: Any
    se: Mapping[str, Array]
    margins: Any
    margins_se: Any
    cov: Array
    aic: Array
    n: Array
    status: Array
    rate: Any
    per_year: Any
    kind: str = static()
    slopes: Any = ({}, {})
    tails: tuple[str, ...] = static(default=("upper", "upper"))
    _trends: Any = None
    _fixed: tuple[int, ...] = static(default=())  # their places in `cov`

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

    @labelled(unmatched=("covariates",))
    def at(self, covariates: Mapping[str, Any]) -> "BivariateFit":
        """Gives the model at chosen values of its covariates, such as a future year.

        A fit with covariates has other margins at each of their values. So choose those before you
        ask for a chance, a return period or a contour.

        Args:
            covariates: Values by parameter, as for `Fit.at`, such as ``{"loc": [2030, 2050]}``. An
                entry serves each margin that has covariates in that parameter, unless it is itself
                a dict by column.

        Returns:
            A `BivariateFit` without covariates. The axes of the points are appended to its batch.

        Example:
            >>> maxima = evt.GEV(10, 2, 0).ppf(evt.copulas.Logistic(0.5).sample(0, (60,)))
            >>> fit = evt.fit_bivariate_gev(maxima, covariates={"loc": np.arange(1961, 2021)})
            >>> fit.at({"loc": [1961, 2020]}).sf(15, 15).shape
            (2,)
        """
        points, shape = read_points(covariates, self._needs, Columns(2, self._variables()))
        for own, margin in zip(points, self._trends.margins, strict=True):
            warn_if_far_from_fit("at", own, margin, self.status)
        index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        arguments = {"fit": per_series(self, self.status.ndim), "points": points}
        found = map_series(_fit_at, arguments, grids={"index": index})
        rows = self._kept_rows
        return found if rows is None else found._keeping(insert_axes(rows, len(shape), 2))

    @property
    def _needs(self) -> list[Needs]:
        """What each margin depends on."""
        sizes = [{name: each.value.shape[-1] for name, each in own.items()} for own in self.slopes]
        names = [{name: self._covariate_names(j, name) for name in sizes[j]} for j in (0, 1)]
        return [Needs(MAXIMA, *own, False) for own in zip(sizes, names, strict=True)]

    def _covariate_names(self, margin: int, parameter: str) -> Any:
        return (notes_of(self).covariates or {}).get((margin, parameter))

    def _keeping(self, rows: Any) -> "BivariateFit":
        """The upturned data stays beside the pytree, whose leaves all have the batch's shape."""
        vars(self)["_rows"] = owned(rows)
        return self

    @property
    def _kept_rows(self) -> Any:
        return vars(self).get("_rows")

    def _values(self) -> list[Array]:
        """All parameters, in the order of `cov`."""
        own = [getattr(self.copula, name) for name in parameter_names(type(self.copula))]
        return [each[..., j] for j in (0, 1) for each in self.margins or ()] + own

    def _as_fixed(self) -> dict[str, Any]:
        """The argument `fixed` of a refit."""
        values, names, fixed = self._values(), parameter_names(type(self.copula)), dict[str, Any]()
        for place in self._fixed:
            if self.margins is not None and place < 6:
                fixed.setdefault(NAMES[place % 3], {})[place // 3] = values[place]
            else:
                fixed[names[place - len(values)]] = values[place]
        return fixed

    def _check_stationary(self, purpose: str) -> None:
        sizes = {name: 1 for own in self.slopes for name in own}
        Needs(MAXIMA, sizes, {}, False).refuse(purpose)

    def summary(self) -> str:
        """Lays out the estimates and their standard errors as a table.

        Returns:
            Text that also has the log-likelihood and a count of each status. For a batch, the
            table holds the medians over its fits.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> print(fit.summary())  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
            Logistic fit to ranks
                   estimate       se
            alpha    0.4...  0.02...
            chi      0.6...
            log-likelihood ...
        """
        if not is_readable(self):
            return Text(repr(self))
        fit = jax.device_get(self)
        names = parameter_names(type(fit.copula))
        rows = self._margin_rows(fit.margins, fit.margins_se) if fit.margins else []
        rows += [(name, getattr(fit.copula, name), fit.se[name]) for name in names]
        fixed = [rows[place][0] for place in self._fixed]
        rows = rows[-len(names) :] + rows[: -len(names)] + self._slope_rows(fit.slopes)
        rows.append(("chi", np.asarray(self.copula.chi), np.full(fit.status.shape, np.nan)))
        cells = [
            [label, typical(value), "fixed" if label in fixed else typical(se)]
            for label, value, se in rows
        ]
        heading = "median" if fit.status.ndim else "estimate"
        lines = [self._title(), *table([["", heading, "se"], *cells])]
        lines.append(f"log-likelihood {typical(fit.loglik, 8)}, AIC {typical(fit.aic, 8)}")
        for code, n in count_statuses(fit.status).items():
            edge = "at an edge, such as independence (chi 0) or complete dependence (chi 1)"
            lines.append(f"{n:,} {code.name}: {edge if code == Status.BOUNDARY else code.message}")
        return Text("\n".join([*lines, f"Return periods count {self.period_unit}"]))

    def _slope_rows(self, slopes: Any) -> list[tuple[str, Any, Any]]:
        rows = []
        for j, variable in enumerate(self._variables() or (1, 2)):
            for name, own in slopes[j].items():
                for i, label in enumerate(
                    self._covariate_names(j, name) or range(own.value.shape[-1])
                ):
                    title = f"{'log ' * (name == 'scale')}{name} {variable} slope {label}"
                    rows.append((title, own.value[..., i], own.se[..., i]))
        return rows

    def _entry_names(self, path: str) -> Any:
        if not path.startswith("slopes"):
            return super()._entry_names(path)
        _, margin, name, *_ = path.split("_")
        return self._covariate_names(int(margin), name)

    def __repr__(self) -> str:
        if not is_readable(self):
            return f"<{self._title()}, abstract>"
        if not self.status.ndim:
            return self.summary()
        return f"<{self._title()}, batch {self.status.shape}: {status_counts(self.status)}>"

    def _title(self) -> str:
        margins = {"ranks": "to ranks", "gev": "with GEV margins", "gpd": "with GPD margins"}
        names = " of {} and {}".format(*variables) if (variables := self._variables()) else ""
        return (
            f"{type(self.copula).__name__} fit{names} {margins[self.kind]}{self._tails_in_words()}"
        )

    def _has_estimate(self) -> Array:
        return by_numpy_if_small(lambda a: ~namespace(a).isnan(a), self.loglik)

    def _has_known_margins(self) -> bool:
        return self.margins is None

    def _chances(self, points: Array) -> Chances:
        if self.margins is None:
            beyond = jnp.clip(jnp.where(signs_of(self.tails)[None] > 0, 1 - points, points), 0, 1)
        elif self._has_maxima:
            beyond = GEV(*self._upturned_margins).sf(turned(points, self.tails))
        else:
            points, law = turned(points, self.tails), GPD(*self._upturned_margins)
            beyond = nan_unless(points >= law.loc, self.rate * law.sf(points))
        known = ~jnp.isnan(jnp.sum(beyond, axis=-1) + self.loglik)
        both = self.copula.joint_tail(jnp.where(known[:, None], beyond, 0.5))
        return nan_unless(known, Chances(both, jnp.sum(beyond, axis=-1) - both))

    def _joint_tail(self, chances: Array) -> Array:
        return self.copula.joint_tail(chances)

    def _replicated(self, points: Batched, replicate: Replicate) -> Chances:
        arguments = {
            "fit": per_series(self, self.status.ndim, spare_axes=1),
            "replicate": replicate,
        }
        return map_series(_chances_of_a_draw, arguments, grids={"points": points})


def _chances_of_a_draw(fit: BivariateFit, replicate: Replicate, points: Array) -> Chances:
    """The draw is normal on scales that keep each parameter in its range."""
    family, size, dtype = type(fit.copula), len(fit.cov), fit.cov.dtype
    values = fit._values()
    ranges = [Range.of(field) for field in parameter_fields(family)]
    if fit.margins is not None:
        ranges = [Range(), POSITIVE, Range()] * 2 + ranges
    noise = jax.random.normal(replicate.own_key, (size + 2,), jnp.float32).astype(dtype)
    noise *= replicate.number > 0
    steps = matmul(square_root(jnp.nan_to_num(fit.cov)), noise[:size])
    drawn = [_moved(*each) for each in zip(values, steps, ranges, strict=True)]
    changes = {"copula": member(family, drawn[0 if fit.margins is None else 6 :])}
    if fit.margins is not None:
        changes["margins"] = Params(*jnp.stack(drawn[:6]).reshape(2, 3).T)
    if fit.rate is not None:
        both = fit.copula.joint_tail(jnp.nan_to_num(fit.rate, nan=0.5))
        joint = jnp.where(jnp.eye(2, dtype=bool), fit.rate[None], both)
        of_logs = (joint / jnp.outer(fit.rate, fit.rate) - 1) / fit.n.astype(dtype)
        changes["rate"] = fit.rate * jnp.exp(matmul(square_root(of_logs), noise[size:]))
    chances = dataclasses.replace(fit, **changes)._chances(points)
    return nan_unless(fit.status == Status.OK, chances)


def _moved(value: Array, step: Array, allowed: Range) -> Array:
    """An end that belongs to the range, as independence may, can be reached. The others cannot."""
    is_closed = [end in "[]" for end in allowed.ends]
    barriers = Range(
        -math.inf if is_closed[0] else allowed.low, math.inf if is_closed[1] else allowed.high
    )
    moved = barriers.inverse_link(jnp.add(*jax.jvp(barriers.link, (value,), (step,))))
    most = 2 * jnp.abs(step)  # near a barrier, a link would blow a modest step up
    return jnp.clip(jnp.clip(moved, value - most, value + most), allowed.low, allowed.high)


def _reported(family: type, values: Array, cov: Array, status: Array) -> dict[str, Any]:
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


def _fit_at(fit: BivariateFit, points: Any, index: Array) -> BivariateFit:
    estimated = fit._has_estimate()
    trends = jax.tree.map(lambda leaf: jnp.where(estimated, leaf, 0), fit._trends)

    def at_point(index: Array) -> BivariateFit:
        point = jax.tree.map(lambda values: values[index], points)
        known = jnp.all(jnp.isfinite(jnp.concatenate(jax.tree.leaves(point))))
        values, cov = trends.at(point)
        for place in fit._fixed:
            values = values.at[place].set(fit._values()[place])
        status = jnp.where(known | ~estimated, fit.status, jnp.int8(Status.INVALID))
        values, loglik = nan_unless(estimated & known, (values, fit.loglik))
        changes = _reported(type(fit.copula), values, cov, status)
        return dataclasses.replace(fit, **changes, loglik=loglik, slopes=({}, {}), _trends=None)

    return jax.vmap(at_point)(index)
