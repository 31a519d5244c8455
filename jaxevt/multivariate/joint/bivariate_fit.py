"""The result of a parametric fit of dependence."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.numerics.linalg import diagonal, matmul, square_root
from jaxevt._core.parameters import POSITIVE, Range
from jaxevt._core.pytree import Array, is_readable, pytree, static
from jaxevt._core.results.estimates import safe_sqrt
from jaxevt._core.results.text import Text, status_counts, table, typical
from jaxevt._core.status import Status, count_statuses, nan_unless, usable
from jaxevt.copulas.base import parameter_fields
from jaxevt.distributions import GEV, GPD
from jaxevt.multivariate.joint.dependence_search import member, parameter_names
from jaxevt.multivariate.joint.joint_model import Chances, JointModel
from jaxevt.univariate.inference.resampling import Replicate
from jaxevt.univariate.models.parameters import Params


@pytree
class BivariateFit(JointModel):
    """A fitted copula, with its margins. Arrays have the batch's shape unless noted.

    At independence, complete dependence or another edge of the parameters' range, the status is
    `BOUNDARY`. The estimate, the likelihood and the probabilities then stand, with a parameter
    just inside its range, but there are no errors; `copula.chi` tells which edge it is.

    Attributes:
        copula: The fitted member of the family.
        se: The standard errors of its parameters, by name.
        margins: The parameters of the two margins, each (..., 2); None for a fit to ranks,
            whose `cdf` and `sf` take probability levels. A GPD's `loc` is its threshold.
        margins_se: Their standard errors.
        cov: The covariance of the first margin's three parameters, the second's, and then
            the copula's.
        loglik: The log-likelihood.
        aic: Akaike's criterion, which compares families fitted to the same data in the same way.
        n: The number of complete rows.
        status: A `Status` code.
        rate: For GPD margins, the chance of exceeding each threshold, (..., 2).
        per_year: Rows a year, or None.
        kind: "ranks", "gev" or "gpd".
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

    @property
    def converged(self) -> Array:
        """Whether there is an estimate inside the parameters' range."""
        return usable(self.status)

    @property
    def _has_maxima(self) -> bool:
        return self.margins is not None and self.rate is None

    @property
    def period_unit(self) -> str:
        """What return periods count: "years", or else "observations" (rows) or "blocks"."""
        return "blocks" if self._has_maxima else super().period_unit

    def summary(self) -> str:
        """A table of the estimates or, for a batch, of their medians, with the status counts."""
        if not is_readable(self):
            return Text(repr(self))
        fit = jax.device_get(self)
        rows = [(name, getattr(fit.copula, name), se) for name, se in fit.se.items()]
        rows += self._margin_rows(fit.margins, fit.margins_se) if fit.margins else []
        rows.append(("chi", np.asarray(self.copula.chi), np.full(fit.status.shape, np.nan)))
        cells = [[label, typical(value), typical(se)] for label, value, se in rows]
        heading = "median" if fit.status.ndim else "estimate"
        lines = [self._title(), *table([["", heading, "se"], *cells])]
        lines.append(f"log-likelihood {typical(fit.loglik, 8)}, AIC {typical(fit.aic, 8)}")
        for code, n in count_statuses(fit.status).items():
            edge = "at an edge, such as independence (chi 0) or complete dependence (chi 1)"
            lines.append(f"{n:,} {code.name}: {edge if code == Status.BOUNDARY else code.message}")
        return Text("\n".join([*lines, f"Return periods count {self.period_unit}"]))

    def __repr__(self) -> str:
        if not is_readable(self):
            return f"<{self._title()}, abstract>"
        if not self.status.ndim:
            return self.summary()
        return f"<{self._title()}, batch {self.status.shape}: {status_counts(self.status)}>"

    def _title(self) -> str:
        margins = {"ranks": "to ranks", "gev": "with GEV margins", "gpd": "with GPD margins"}
        names = " of {} and {}".format(*variables) if (variables := self._variables()) else ""
        return f"{type(self.copula).__name__} fit{names} {margins[self.kind]}"

    def _has_estimate(self) -> Array:
        return ~jnp.isnan(self.loglik)

    def _has_known_margins(self) -> bool:
        return self.margins is None

    def _chances(self, points: Array) -> Chances:
        if self.margins is None:
            beyond = jnp.clip(1 - points, 0, 1)
        elif self._has_maxima:
            beyond = GEV(*self.margins).sf(points)
        else:
            beyond = nan_unless(
                points >= self.margins.loc, self.rate * GPD(*self.margins).sf(points)
            )
        known = ~jnp.isnan(jnp.sum(beyond, axis=-1) + self.loglik)
        both = self.copula.joint_tail(jnp.where(known[:, None], beyond, 0.5))
        return nan_unless(known, Chances(both, jnp.sum(beyond, axis=-1) - both))

    def _replicated(self, points: Batched, replicate: Replicate) -> Chances:
        arguments = {
            "fit": per_series(self, self.status.ndim, spare_axes=1),
            "replicate": replicate,
        }
        return map_series(_chances_of_a_draw, arguments, grids={"points": points})


def _chances_of_a_draw(fit: BivariateFit, replicate: Replicate, points: Array) -> Chances:
    """The draw is normal on scales that keep each parameter in its range."""
    family, size, dtype = type(fit.copula), len(fit.cov), fit.cov.dtype
    values = [getattr(fit.copula, name) for name in parameter_names(family)]
    ranges = [Range.of(field) for field in parameter_fields(family)]
    if fit.margins is not None:
        values = [*jnp.stack(fit.margins, axis=1).ravel(), *values]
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


def make_bivariate_fit(
    kind: str,
    family: type,
    values: Array,
    cov: Array,
    loglik: Array,
    n: Array,
    status: Array,
    estimated: Array,
    rate: Array | None = None,
    per_year: Array | None = None,
) -> BivariateFit:
    """From all parameters of one series, in the order of `cov`."""
    names = parameter_names(family)
    se, cov = nan_unless(status == Status.OK, (safe_sqrt(diagonal(cov)), cov))
    values, loglik = nan_unless(estimated, (values, loglik))
    has_margins = values.size > len(names)
    margins = [Params(*a[:6].reshape(2, 3).T) if has_margins else None for a in (values, se)]
    free = values.size - (0 if rate is None else 2)  # thresholds are not estimated
    copula, errors = (
        member(family, values[-len(names) :]),
        dict(zip(names, se[-len(names) :], strict=True)),
    )
    aic = 2 * free - 2 * loglik
    return BivariateFit(
        loglik, copula, errors, margins[0], margins[1], cov, aic, n, status, rate, per_year, kind
    )
