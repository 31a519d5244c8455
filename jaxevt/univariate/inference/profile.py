"""Profile-likelihood intervals."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxevt._core.batching.axes import per_series
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.linalg import matmul, positive_inverse
from jaxevt._core.numerics.special import shape_exp
from jaxevt._core.optimize.profile import profile_bound
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import Interval
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, frozen_unless, reported, usable
from jaxevt.univariate.estimation.arguments import read_fitted
from jaxevt.univariate.estimation.batches import map_model, penalty_as_tree
from jaxevt.univariate.estimation.objective import Problem, set_up
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.levels import Tail
from jaxevt.univariate.models.likelihood import predictors
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.samples import Series, select_extremes


@labelled("period", data="x")
def profile_interval(
    fit: Fit,
    x: Data,
    what: str,
    *,
    period: Data = None,
    level: float = 0.95,
    covariates: Mapping[str, Data] | None = None,
    at: Mapping[str, Data] | None = None,
    axis: int | None = None,
) -> Interval:
    """The values that a likelihood-ratio test does not reject, for each series of a fit.

    Unlike `Estimate.interval` it follows the skew of the likelihood, which matters for long
    return periods. A side is infinite (0 for the scale) if the profile does not fall to the
    cut-off, or first runs into a region where the likelihood is unbounded, such as shape -1.
    A GPD's rate of exceedance is held at its estimate, and a penalty stays in the likelihood.

    Args:
        fit: A likelihood fit.
        x, covariates, axis: The data of the fit, again. Other data is refused, or `INVALID`.
        what: "loc", "scale", "shape" or "return_level"; with covariates also "loc_slopes",
            "scale_slopes" or "shape_slopes", which append an axis for the covariates.
        period: Return periods, for "return_level".
        level: The confidence level.
        at: Covariate values, as for `Fit.at`. For a parameter they default to zero.

    Returns:
        Bounds shaped batch + covariate points + period.

    Example:
        >>> x = evt.GEV(0, 1, 0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(x)
        >>> lower, upper = evt.profile_interval(fit, x, "return_level", period=100)
        >>> level = fit.return_level(100).value
        >>> bool(upper - level > level - lower)
        True
    """
    series = read_fitted(fit, x, covariates, axis)
    if fit.model.method != "mle":
        raise ValueError(f"the fit's method is {fit.model.method!r}: a profile needs 'mle'")
    slopes = [f"{name}_slopes" for name in fit.slopes]
    check_choice("what", what, [*fit.model.free, "return_level", *slopes])
    check_level(level)
    if (period is None) == (what == "return_level"):
        raise ValueError(f"what={what!r} with period={period!r}: only 'return_level' needs one")
    if what == "return_level":
        choice = as_float(period, "period")
        fit._check_period(choice)
        if at is None:
            fit._tail("return_level")
    elif what in slopes:
        choice = np.arange(fit.slopes[what.removesuffix("_slopes")].value.shape[-1], dtype=np.int32)
    else:
        choice = np.zeros((), np.int32)
    points, shape = ({}, ()) if at is None else fit._covariate_points(at)
    arguments = {
        "fit": per_series(fit._with_model(None), fit.status.ndim),
        "penalty": penalty_as_tree(fit.model.penalty, series.x.dtype),
        "points": points,
        "tail_probability": (1 - level) / 2,
    }
    grids = {"index": np.arange(math.prod(shape), dtype=np.int32).reshape(shape), "choice": choice}
    sides = map_model(_profile, fit.model, series, arguments, grids=grids, options={"what": what})
    reported("profile_interval", sides, lambda: _advice(fit, sides.status))
    return Interval(sides.lower, sides.upper)


def _advice(fit: Fit, status: Array) -> str:
    if fit.model.penalty is None or not np.any(np.asarray(status) == Status.INVALID):
        return ""
    return "The data, or a variable that the penalty reads, may have changed since the fit"


class _Sides(NamedTuple):
    lower: Array
    upper: Array
    status: Array


def _profile(
    series: Series,
    fit: Fit,
    penalty: Any,
    points: Mapping[str, Array],
    tail_probability: Array,
    index: Array,
    choice: Array,
    model: Model,
    width: int | None,
    what: str,
) -> _Sides:
    extremes = select_extremes(model, series, width)
    problem, _, bases, _ = set_up(model, series, extremes, penalty)
    fit, constant = lax.stop_gradient((fit, problem))
    optimum = constant.theta_of(fit._as_regression().coefficients)
    lowest, gradient, hessian = constant.derivatives(optimum)
    cov, _ = positive_inverse(hessian)
    at_optimum = matmul(gradient, matmul(cov, gradient)) < 1e-2
    same = jnp.abs(constant.loglik(optimum, lowest) - fit.loglik) < 1e-2 + 1e-5 * extremes.n
    status = first_status(failure(fit.status), (~(at_optimum & same), Status.INVALID))
    z = -ndtri(tail_probability).astype(optimum.dtype)
    tail = Tail(model.sign, fit.params, fit.cov, status)
    if model.family == "gpd":
        tail = dataclasses.replace(tail, rate=fit.rate, per_year=fit.per_year)

    def quantity(theta: Array, problem: Problem, design: Any, choice: Array) -> Array:
        """What is profiled, in standard units; the scale as its log."""
        if what.endswith("_slopes"):
            name = what.removesuffix("_slopes")
            return matmul(bases[name].whitener[choice], theta[problem.slices[name]][1:])
        at = jax.tree.map(jnp.squeeze, predictors(problem.coefficients(theta), design))
        if what == "return_level":
            return at.loc + jnp.exp(at.scale) * shape_exp(tail.reduced_variate(choice), at.shape)
        return getattr(at, what)

    def in_user_units(value: Array) -> Array:
        if what in ("loc", "return_level", "loc_slopes"):
            origin = 0 if what == "loc_slopes" else problem.center
            return model.sign * (origin + problem.spread * value)
        return problem.spread * jnp.exp(value) if what == "scale" else value

    def side(index: Array, choice: Array, sign: Array) -> tuple[Array, Array]:
        design = {
            name: basis(points[name][index] if points else jnp.zeros_like(basis.center))
            for name, basis in bases.items()
        }
        fixed_design, fixed_choice = lax.stop_gradient((design, choice))

        def signed(theta: Array) -> Array:
            return sign * quantity(theta, constant, fixed_design, fixed_choice)

        slope = jax.grad(signed)(optimum)
        se = jnp.sqrt(matmul(slope, matmul(cov, slope)))
        covered = tail.covers(tail.reduced_variate(choice)) if what == "return_level" else True
        own = first_status(failure(status), (~(covered & (se > 0)), Status.INVALID))
        bound = profile_bound(constant.objective(), signed, optimum, lowest, se, z, usable(own))
        found = usable(own) & (bound.status == Status.OK)
        # One more Newton step. By the envelope theorem it also carries the exact gradient.
        live, design, choice = frozen_unless(found, (problem, design, choice))
        rise = live.value(bound.point) - live.value(optimum)
        value = quantity(bound.point, live, design, choice)
        value += sign * (z**2 / 2 - rise) / jnp.where(found, bound.slope, 1)
        unbounded = usable(own) & (bound.status == Status.BOUNDARY)
        value = jnp.where(found, value, jnp.where(unbounded, sign * jnp.inf, jnp.nan))
        return in_user_units(value), first_status(failure(own), (jnp.isnan(value), bound.status))

    grid = jnp.meshgrid(index, choice, jnp.array([-1, 1], z.dtype), indexing="ij")
    bounds, statuses = jax.vmap(side)(*(axis.ravel() for axis in grid))
    bounds, statuses = bounds.reshape(grid[0].shape), statuses.reshape(grid[0].shape)
    flipped = model.sign < 0 and what in ("loc", "return_level", "loc_slopes")
    return _Sides(bounds[..., int(flipped)], bounds[..., 1 - flipped], jnp.max(statuses, axis=-1))
