"""The ends of an interval: the range of a quantity over the parameters that are not rejected."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxevt._core.numerics.derivatives import delta_method
from jaxevt._core.numerics.linalg import diagonal
from jaxevt._core.numerics.loops import map_few
from jaxevt._core.optimize.plateau import leave_plateau
from jaxevt._core.optimize.poles import Region, Scalar, bound_with_poles
from jaxevt._core.optimize.profile import Bound, profile_bound
from jaxevt._core.optimize.solver import Objective
from jaxevt._core.pytree import Array, Real, is_readable, not_none
from jaxevt._core.results.estimates import Span
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    frozen_unless,
    report,
    usable,
)
from jaxevt.univariate.fitted.quantities import WithPoles
from jaxevt.univariate.fitted.questions import Parametric, Question


class Sides(NamedTuple):
    lower: Array
    upper: Array
    status: Array


def warn_of_bounds(
    name: str, sides: Sides, own: Array, advice: Callable[[np.ndarray], str]
) -> None:
    """The fit has reported its `own` failures."""
    if is_readable(sides.status):
        status = (np.asarray(sides.status).T * usable(np.asarray(own)).T).T
        report(name, status, lambda: advice(status))


class Likelihood(Protocol):
    """A negative log-likelihood of theta, which is a pytree of all that it depends on."""

    def value(self, theta: Array) -> Array: ...

    def objective(self) -> Objective: ...

    def vector(self, theta: Array) -> Array:
        """The fit's estimates that theta stands for."""


class Optimum(NamedTuple):
    """Where a `Likelihood` is lowest, its value and inverse Hessian there, and the fit's status."""

    point: Array
    value: Array
    cov: Array
    status: Array


def normal_quantile(level: Array, bartlett: Real, n: Array) -> Array:
    """The square root of the deviance at which an interval ends."""
    return -ndtri((1 - level) / 2) * jnp.sqrt(1 + bartlett / n.astype(level.dtype))


def as_student(normal: Array, clusters: Array) -> Array:
    """Student's quantile by Fisher's expansion, for a variance that was divided by their number."""
    freedom, square = clusters.astype(normal.dtype) - 1, normal**2
    stretch = 1 + (square + 1) / (4 * freedom) + (5 * square**2 + 16 * square + 3) / 96 / freedom**2
    return normal * stretch * jnp.sqrt(1 + 1 / freedom)


# From a smooth function of the fit's estimates, a value of theta and that function's error there.
Cutoff = Callable[[Scalar, Array, Array], Array]


def bounds(
    likelihood: Likelihood,
    optimum: Optimum,
    fit: Parametric,
    question: Question,
    grids: Mapping[str, Array],
    z: Array,
    is_corrected: Real = True,
    upper: Real = 1,
) -> Sides:
    """For each entry of a question, where the likelihood has fallen by z^2 / 2.

    With clusters each entry has a z of its own, which `is_corrected` for a small sample or not.
    That of the upper side is `upper` times as large.
    """
    constant, known = lax.stop_gradient((likelihood, fit))
    region = Region(constant.objective(), optimum.point, optimum.value, optimum.cov, z)
    estimates = constant.vector(optimum.point)
    search = _with_poles if isinstance(question.quantity, WithPoles) else _by_penalty

    clustering = known._clustering

    def for_clusters(z: Array, function: Scalar, theta: Array, plain: Array) -> Array:
        """The cut-off grows by the design effect: the variance with clusters over that without.

        For the far tail that rests on a few clusters, and is too small in just the records whose
        estimate is too low. So it is at least that of the estimate that clusters affect most.
        """
        assert clustering is not None
        vector, cov = constant.vector(theta), not_none(known._vector()[1])
        single_cov = not_none(clustering.single_cov)
        robust, single = (delta_method(function, vector, own)[1] for own in (cov, single_cov))
        steady = robust / single * as_student(z, clustering.number)
        if not question.quantity.is_contrast:
            effects = diagonal(cov) / diagonal(single_cov)
            bias = 1 + 3 / clustering.number.astype(z.dtype)  # of the largest of several, simulated
            steady = jnp.maximum(steady, z * jnp.sqrt(jnp.nanmax(effects) / bias))
        return jnp.where(is_corrected, steady, robust / plain * z)

    def side(entry: Question, sign: Array) -> tuple[Array, Array]:
        seen = known._seen(estimates, lax.stop_gradient(entry))
        entry = dataclasses.replace(entry, quantity=entry.quantity.around(seen))
        asked = lax.stop_gradient(entry)
        sided = region._replace(z=region.z * jnp.where(sign > 0, upper, 1))
        adjusted = None if clustering is None else partial(for_clusters, sided.z)
        bound, z, limit = search(sided, constant, known, asked, sign, optimum.status, adjusted)
        is_smooth = (bound.status == Status.OK) & jnp.isnan(limit)
        # One more Newton step. By the envelope theorem it also carries the exact gradient.
        live, own, entry = frozen_unless(is_smooth, (likelihood, fit, entry))
        rise = live.value(bound.point) - live.value(optimum.point)
        value = entry.quantity.linked(own._seen(live.vector(bound.point), entry))
        value += sign * (z**2 / 2 - rise) / jnp.where(is_smooth, bound.slope, 1)
        value = jnp.where(is_smooth, value, sign * limit)
        value = entry.quantity.unlinked(seen, value)
        if isinstance(within := asked.quantity.within(seen, value, known.n * 1.0), Span):
            value = jnp.clip(value, within.low, within.high)
        return value, first_status((jnp.isnan(value), jnp.maximum(bound.status, Status.IRREGULAR)))

    found, status = question.for_each(side, grids, jnp.array([-1, 1], z.dtype), mapped=map_few)
    return Sides(found[..., 0], found[..., 1], jnp.max(status, axis=-1))


def _linked(fit: Parametric, entry: Question, sign: Array, vector: Array) -> Array:
    return sign * entry.quantity.linked(fit._seen(vector, entry))


def _by_penalty(
    region: Region,
    likelihood: Likelihood,
    fit: Parametric,
    entry: Question,
    sign: Array,
    status: Array,
    adjusted: Cutoff | None,
) -> tuple[Bound, Array, Array]:
    """The bound of one side, its z, and its value if no Newton step gives that; otherwise NaN."""
    objective, optimum, lowest, cov, z = region
    of_vector = partial(_linked, fit, entry, sign)

    def function(theta: Array) -> Array:
        return of_vector(likelihood.vector(theta))

    is_smooth = entry.quantity.is_smooth(fit._seen(likelihood.vector(optimum), entry))
    plateau = None if is_smooth else leave_plateau(objective, function, optimum, cov, z)
    start = optimum if plateau is None else plateau.start
    value, se, _ = delta_method(function, start, cov)
    is_known = has_slope = jnp.isfinite(value + se) & (se > 0)
    is_fixed = jnp.array(False)
    if plateau is None:
        is_fixed = jnp.isfinite(value) & jnp.all(jax.jacfwd(function)(start) == 0)
    else:
        is_known |= plateau.is_on
    if adjusted is not None:
        z = jnp.where(has_slope, adjusted(of_vector, start, se), z)
    status = first_status(failure(status), (~(is_known | is_fixed), Status.INVALID))
    is_active, is_open, ceiling = usable(status) & ~is_fixed & (z > 0), jnp.array(False), None
    if (least := entry.quantity.lowest()) is not None:
        ceiling = jnp.where(sign < 0, -least, jnp.inf)
        is_open = function(optimum) >= ceiling
    bound = profile_bound(
        objective, function, optimum, lowest, se, z, is_active & ~is_open, plateau, ceiling
    )
    limit = jnp.where(is_active & (is_open | (bound.status == Status.BOUNDARY)), jnp.inf, jnp.nan)
    limit = jnp.where(usable(status) & is_fixed, value, limit)
    status = first_status(failure(status), (~(z > 0), Status.IRREGULAR), (True, bound.status))
    return bound._replace(status=status), z, limit


def _with_poles(
    region: Region,
    likelihood: Likelihood,
    fit: Parametric,
    entry: Question,
    sign: Array,
    status: Array,
    adjusted: Cutoff | None,
) -> tuple[Bound, Array, Array]:
    """The same for a quantity that is infinite past an end point."""
    quantity, estimates = entry.quantity, likelihood.vector(region.optimum)
    assert isinstance(quantity, WithPoles)

    def function(theta: Array) -> Array:
        seen = fit._seen(likelihood.vector(theta), entry)
        return jnp.where(quantity.is_undefined(seen), jnp.nan, sign * quantity.linked(seen))

    def of_vector(vector: Array, value: Array) -> Array:
        return sign * quantity.slack(fit._seen(vector, entry), sign * value)

    def slack(theta: Array, value: Array) -> Array:
        return of_vector(likelihood.vector(theta), value)

    estimate, is_either = _linked(fit, entry, sign, estimates), quantity.is_either
    if adjusted is not None:
        near = jnp.clip(estimate, -7, 7)
        se = delta_method(partial(slack, value=near), region.optimum, region.cov)[1]
        region = region._replace(z=adjusted(partial(of_vector, value=near), region.optimum, se))
    status = first_status(failure(status), (jnp.isnan(estimate), Status.INVALID))
    is_open = (estimate == jnp.inf) | (
        is_either & quantity.is_undefined(fit._seen(estimates, entry))
    )
    is_active = usable(status) & ~is_open
    bound, value = bound_with_poles(region, function, slack, estimate, is_active, is_either)
    is_found = is_active & (bound.status == Status.OK)
    # Near the end point, the least trend either way makes one climate infinitely likelier.
    is_open |= (bound.status == Status.BOUNDARY) | (is_either & is_found & (value == -jnp.inf))
    limit = jnp.where(is_found & jnp.isinf(value), value, jnp.nan)
    limit = jnp.where(usable(status) & is_open, jnp.inf, limit)
    status = first_status(failure(status), (True, bound.status))
    return bound._replace(status=status), region.z, limit
