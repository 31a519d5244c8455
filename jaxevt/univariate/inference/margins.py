"""Profile intervals of quantities that are infinite past an end point, as return periods are."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.numerics.loops import map_few
from jaxevt._core.optimize.margins import Region, bound_by_margins
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.estimation.batches import map_model
from jaxevt.univariate.fitted.base import bartlett_constant
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.inference.profile import Sides, at_optimum, checked_optimum, critical_root
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


def profile_by_margins(
    fit: Fit,
    series: Series,
    question: Any,
    path: Any,
    entry: int,
    level: float,
    small_sample: bool,
    is_either: Any,
) -> Sides:
    """For one entry of the answer to a question, and a fit without a penalty or a rate.

    The question is a pytree, which also has the methods `margin(path, fit, vector, entry, value)`
    and `is_undefined(path, fit, vector, entry)` that `bound_by_margins` needs. `is_either`
    says that the data allows 0 / 0 to be either infinity, so that such an estimate has no bounds.
    """
    arguments = {
        "fit": per_series(fit._bare(), fit.status.ndim),
        "question": question,
        "path": path,
        "is_either": Batched(is_either),
        "entry": np.int32(entry),
        "tail_probability": (1 - level) / 2,
        "bartlett": bartlett_constant(fit, small_sample),
    }
    return map_model(_profile, fit.model, series, arguments)


def _profile(
    series: Series,
    fit: Fit,
    question: Any,
    path: Any,
    is_either: Array,
    entry: Array,
    tail_probability: Array,
    bartlett: Array,
    model: Model,
    width: int | None,
) -> Sides:
    fit = lax.stop_gradient(fit)
    problem, optimum, _ = at_optimum(model, series, fit, None, width)
    constant, asked = lax.stop_gradient((problem, path))
    lowest, cov, status = checked_optimum(constant, optimum, fit)
    z, estimate = critical_root(tail_probability, bartlett, fit), constant.vector(optimum)
    is_void = is_either & question.is_undefined(asked, fit, estimate, entry)
    estimate = question(asked, fit, estimate)[entry]
    status = first_status(failure(status), (jnp.isnan(estimate), Status.INVALID))

    def side(sign: Array) -> tuple[Array, Array]:
        def function(theta: Array) -> Array:
            at = asked, fit, constant.vector(theta)
            return jnp.where(
                question.is_undefined(*at, entry), jnp.nan, sign * question(*at)[entry]
            )

        def margin(theta: Array, value: Array) -> Array:
            return sign * question.margin(asked, fit, constant.vector(theta), entry, sign * value)

        is_open = is_void | (sign * estimate == jnp.inf)
        region = Region(constant.objective(), optimum, lowest, cov, z)
        bound, value = bound_by_margins(
            region, function, margin, sign * estimate, usable(status) & ~is_open, is_either
        )
        is_open |= bound.status == Status.BOUNDARY
        is_found = usable(status) & (bound.status == Status.OK)
        # As in `profile_interval`, one more Newton step carries the gradient.
        is_smooth = is_found & jnp.isfinite(value)
        live, own = frozen_unless(is_smooth, (problem, path))
        rise = live.value(bound.point) - live.value(optimum)
        exact = question(own, fit, live.vector(bound.point))[entry]
        exact += sign * (z**2 / 2 - rise) / jnp.where(is_smooth, bound.slope, 1)
        value = jnp.where(is_smooth, exact, sign * jnp.where(is_open, jnp.inf, value))
        value = jnp.where(usable(status) & (is_found | is_open), value, jnp.nan)
        return value, first_status(failure(status), (jnp.isnan(value), Status.NOT_CONVERGED))

    bounds, statuses = map_few(side, jnp.array([-1, 1], z.dtype))
    return Sides(bounds[0], bounds[1], jnp.max(statuses))
