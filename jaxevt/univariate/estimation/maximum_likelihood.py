"""Maximum likelihood for one series: its standard units, its starts and its search."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.compilation import modes
from jaxevt._core.numerics.linalg import matmul, transform_cov
from jaxevt._core.numerics.reductions import Extent, count, extent
from jaxevt._core.optimize.implicit import differentiable
from jaxevt._core.optimize.solver import minimize
from jaxevt._core.pytree import Array, not_none
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.estimation.objective import Problem, ShapeProblem
from jaxevt.univariate.estimation.starts import (
    Anchors,
    find_anchors,
    guessed_params,
    informative,
    starting_params,
)
from jaxevt.univariate.fitted.fit import Fit, make_fit
from jaxevt.univariate.models.covariates import Basis, find_basis
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.head_start import head_start
from jaxevt.univariate.models.likelihood import without_narrow_intervals
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.parameters import Penalty
from jaxevt.univariate.models.regression import Regression
from jaxevt.univariate.models.series import Selection, Series


class Differentiable(Protocol):
    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]: ...


def problem_derivatives(theta: Array, problem: Differentiable) -> tuple[Array, Array, Array]:
    return problem.derivatives(theta)


def has_head_start(model: Model, series: Series, penalty: Penalty | None) -> bool:
    extras = series.covariates, series.fixed, series.bounds, series.resolution, series.init
    is_bare = not jax.tree.leaves(extras) and penalty is None and model.optimizer is None
    return is_bare and model._family.quick_step is not None


def fit_by_likelihood(
    series: Series,
    penalty: Penalty | None,
    model: Model,
    width: int | None,
    thorough: bool,
) -> Fit:
    selection = model._family.select(series, width)
    problem, starts, bases, status, anchors = set_up(model, series, selection, penalty)
    constant, is_plain = lax.stop_gradient(problem), has_head_start(model, series, penalty)
    # The errors must not tell whether a search had the head start.
    objective = constant.objective()._replace(takes_final_step=is_plain)
    if is_plain and not modes.is_small() and problem.points.filled is None:
        step = not_none(problem.family.quick_step)
        near = head_start(step, constant.points.x, *anchors, usable(status))
        first = jnp.stack([getattr(near, name) for name in problem.free])
        starts = starts.at[0].set(jnp.where(jnp.isnan(first), starts[0], first))
    solution = minimize(
        objective, starts, usable(status), optimizer=model.optimizer, rescue=thorough
    )
    irregular = constant.is_irregular(solution.point, solution.inverse_hessian)
    status = first_status(failure(status), failure(solution.status), (irregular, Status.IRREGULAR))

    problem = frozen_unless(usable(status), problem.reverse_differentiable())
    theta, value, inverse_hessian, _ = differentiable(problem_derivatives, solution, problem)
    jacobian = jax.jacfwd(lambda theta: jnp.concatenate(problem.in_user_units(theta)))(theta)
    cov = transform_cov(jacobian, problem.where_pinned(0, inverse_hessian))
    loglik = problem.loglik(theta, value)
    regression = Regression(problem.in_user_units(theta), cov, bases)
    params, cov = regression.at(problem.family, regression.origin)
    return make_fit(
        model, series, selection, params, cov, loglik, status, regression if bases else None
    )


class Setup(NamedTuple):
    problem: Problem
    starts: Array
    bases: dict[str, Basis]
    status: Array
    anchors: Anchors  # in standard units


def set_up(model: Model, series: Series, selection: Selection, penalty: Penalty | None) -> Setup:
    """The units are constants: the fit does not depend on them."""
    family, points, status = model._family, selection.points, selection.status
    present, bases, design = ~jnp.isnan(points.x), {}, {}
    for name, columns in points.design.items():
        bases[name], full_rank = find_basis(columns, present)
        status = first_status(failure(status), (~full_rank, Status.DEGENERATE))
        design[name] = bases[name](jnp.where(present[:, None], columns, bases[name].center))

    guesses = _trend_guesses(family, *lax.stop_gradient((series, selection, design.get("loc"))))
    ok, anchors = usable(status), guesses[0][1]
    center = jnp.where(ok, anchors.x[1], 0)
    spread = jnp.where(ok & (anchors.spread > 0), anchors.spread, 1)
    points, constant = without_narrow_intervals(points._replace(design=design), spread)
    constant, span = constant + family.log_stretch(points), selection.extent

    def standard(level: Array) -> Array:
        return (level - center) / spread

    if family.shapes is not None:
        n = span.n if points.bounds is None else span.n - count(points.is_interval)
        constant -= n * jnp.log(spread)
        x, bounds = jax.tree.map(standard, (points.x, points.bounds))
        points = points._replace(x=x, bounds=bounds)
        low = anchors.x[0] if family.has_threshold else span.low
        span = Extent(span.n, standard(low), standard(span.high))
    kind, sign = Problem if family.shapes is None else ShapeProblem, family.loc_sign(model.sign)
    problem = kind(points, {}, span, center, spread, constant, penalty, family, sign)

    def in_theta(values: Iterable[tuple[str, Array]]) -> dict[str, Array]:
        parts = {name: (family.ranges[name].link(v), *problem.units(name)) for name, v in values}
        return {name: (value - origin) / unit for name, (value, origin, unit) in parts.items()}

    held = in_theta(frozen_unless(ok, family.held(series)).items())
    pins = in_theta((series.pins or {}).items())
    pinned = {name: ~jnp.isnan(value) for name, value in (series.pins or {}).items()} or None
    problem = dataclasses.replace(problem, held=held, pinned=pinned)

    def rows(params: dict[str, Array], trend: Array) -> Array:
        attempts, columns = len(params[problem.free[0]]), []
        for name, where in problem.slices.items():
            slopes = trend / spread if name == "loc" else jnp.zeros((), spread.dtype)
            slopes = jnp.broadcast_to(slopes, (attempts, where.stop - where.start - 1))
            columns += [params[name][:, None], slopes]
        return jnp.hstack(columns)

    def starts(anchors: Anchors) -> dict[str, Array]:
        if family.shapes is None:
            return in_theta(guessed_params(family, anchors).items())
        low, middle, high = map(standard, anchors.x)
        anchors, attempts = Anchors((low, middle, high), anchors.y), 1 if "shape" in held else None
        return starting_params(family, anchors, held | pins, attempts)._asdict()

    tried = [(starts(anchors), trend) for trend, anchors in guesses]
    if series.init:
        first = tried[0][0] | {name: v[None] for name, v in in_theta(series.init.items()).items()}
        tried.insert(0, ({name: values[:1] for name, values in first.items()}, tried[0][1]))
    all_starts = jnp.concatenate([rows(*each) for each in tried])
    anchors = anchors._replace(x=jax.tree.map(standard, anchors.x))
    return Setup(problem, lax.stop_gradient(all_starts), bases, status, anchors)


def _trend_guesses(
    family: Family, series: Series, selection: Selection, design: Array | None
) -> list[tuple[Array, Anchors]]:
    """Slopes of the location, each with the anchors of what it leaves: least squares, and none."""
    values, floor, blocks = family.floor(series, selection)
    span, points = selection.extent, selection.points
    if points.bounds is not None and values.shape == points.x.shape:
        values = informative(values, *points.bounds)
    if values is not selection.values or points.bounds is not None:
        span = extent(values)

    def anchors(values: Array, span: Extent) -> Anchors:
        return find_anchors(family, values, span, floor, blocks)

    flat = (jnp.zeros((), values.dtype), anchors(values, span))
    if design is None or (family.has_threshold and not series.threshold.ndim):
        return [flat]
    target = points.x if family.has_threshold else values
    deviations = jnp.nan_to_num(target - flat[1].x[1])
    trend = matmul(deviations, design) / count(~jnp.isnan(points.x)).astype(values.dtype)
    if family.has_threshold:  # its anchors are of the excesses, which have lost the trend already
        return [(trend, flat[1]), flat]
    residuals = values - matmul(design, trend)
    return [(trend, anchors(residuals, extent(residuals))), flat]
