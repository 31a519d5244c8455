"""A likelihood in standard units, where the solver's tolerances mean the same for all data."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.reductions import Extent, extent
from jaxevt._core.numerics.special import shape_exp, shape_log
from jaxevt._core.optimize.solver import Objective
from jaxevt._core.pytree import Array, pytree, static
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.estimation.starts import Anchors, find_anchors, starting_params
from jaxevt.univariate.models.covariates import Basis, find_basis
from jaxevt.univariate.models.likelihood import (
    Sample,
    likelihood_derivatives,
    negative_loglik,
    predictors,
)
from jaxevt.univariate.models.model import NAMES, Model, Params
from jaxevt.univariate.models.samples import Extremes, Series

LOWEST_SHAPE = -0.999


@pytree
class Problem:
    """The function to minimise. Its argument, theta, lists the free coefficients.

    Attributes:
        sample: The points, as (x - center) / spread with whitened covariates.
        held: Fixed parameters in the same units, the scale as its log.
        extent: The number and range of the observations among them.
        center: The origin of the standard units.
        spread: Their unit.
        penalty: Added to the negative log-likelihood, as a function of the user's parameters.
        sign: -1 if the data is a lower tail turned upwards.
    """

    sample: Sample
    held: Mapping[str, Array]
    extent: Extent
    center: Array
    spread: Array
    penalty: Callable[[Params], Array] | None
    sign: int = static()

    @property
    def free(self) -> list[str]:
        return [name for name in NAMES if name not in self.held]

    @property
    def slices(self) -> dict[str, slice]:
        """Where each free parameter's intercept and slopes lie in theta."""
        design, start, slices = self.sample.design, 0, {}
        for name in self.free:
            slices[name] = slice(
                start, start + 1 + (design[name].shape[1] if name in design else 0)
            )
            start = slices[name].stop
        return slices

    def coefficients(self, theta: Array) -> Params:
        """Each parameter's intercept and slopes, in standard units."""
        free = {name: theta[where] for name, where in self.slices.items()}
        return Params(**free, **{name: value[None] for name, value in self.held.items()})

    def in_user_units(self, theta: Array) -> Params:
        """The coefficients in the data's units and sign, those of the scale on the log scale."""
        loc, log_scale, shape = self.coefficients(theta)
        loc = self.sign * (self.spread * loc).at[0].add(self.center)
        return Params(loc, log_scale.at[0].add(jnp.log(self.spread)), shape)

    def theta_of(self, coefficients: Params) -> Array:
        """The inverse of `in_user_units`."""
        loc, log_scale, shape = coefficients
        loc = (self.sign * loc).at[0].add(-self.center) / self.spread
        standard = Params(loc, log_scale.at[0].add(-jnp.log(self.spread)), shape)
        return jnp.concatenate([getattr(standard, name) for name in self.free])

    def loglik(self, theta: Array, value: Array) -> Array:
        """The log-likelihood in the data's units, from this function's value at theta."""
        return self.penalty_at(theta) - value - self.extent.n * jnp.log(self.spread)

    def penalty_at(self, theta: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), theta.dtype)
        loc, log_scale, shape = (beta[0] for beta in self.in_user_units(theta))
        return jnp.sum(self.penalty(Params(loc, jnp.exp(log_scale), shape))).astype(theta.dtype)

    def value(self, theta: Array) -> Array:
        return negative_loglik(self.coefficients(theta), self.sample) + self.penalty_at(theta)

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        own = likelihood_derivatives(self.coefficients(theta), self.sample, self.free)
        if self.penalty is None:
            return own
        extra = by_autodiff(self.penalty_at, theta)
        return own[0] + extra[0], own[1] + extra[1], own[2] + extra[2]

    def lowest_shape(self, theta: Array) -> Array:
        return jnp.min(predictors(self.coefficients(theta), self.sample.design).shape)

    def escaped(self, theta: Array) -> Array:
        """Whether theta is on one of the ridges along which the likelihood grows without bound.

        They are: shape -1; a scale of 0, at tied values; and a growing shape, with the lower
        end point closing in on the smallest value.
        """
        eps, coefficients = float(jnp.finfo(theta.dtype).eps), self.coefficients(theta)
        lowest, collapsed = self.lowest_shape(theta), coefficients.scale[0] < 0.7 * math.log(eps)
        if "shape" in self.held:
            return (lowest <= -1) | collapsed
        loc, log_scale, shape = predictors(coefficients, self.sample.design)
        x = self.sample.x if self.sample.design else self.extent.low
        pinned = jnp.any((shape > 1) & (1 + shape * (x - loc) * jnp.exp(-log_scale) < eps**0.4))
        return (lowest < LOWEST_SHAPE) | collapsed | pinned

    def advance(self, theta: Array, step: Array) -> Array:
        """Steps along a curve on which the extreme nearest the end point moves linearly in y.

        That is the floor of the likelihood's valley, and it never leaves the support.
        """
        if self.sample.design or "loc" in self.held:
            return theta + step
        binding = jnp.where(
            self.coefficients(theta).shape[0] < 0, self.extent.high, self.extent.low
        )

        def reduced(theta: Array) -> Array:
            loc, log_scale, shape = predictors(self.coefficients(theta), {})
            return shape_log((binding - loc) * jnp.exp(-log_scale), shape)

        y, y_step = jax.jvp(reduced, (theta,), (step,))
        _, log_scale, shape = predictors(self.coefficients(theta + step), {})
        loc = binding - jnp.exp(log_scale) * shape_exp(y + y_step, shape)
        return (theta + step).at[0].set(jnp.where(jnp.isfinite(loc), loc, theta[0] + step[0]))

    def longest_step(self, theta: Array, direction: Array) -> Array:
        """Short steps in shape, above all towards -1, do not jump over a shallow optimum."""
        slices, fraction = self.slices, jnp.ones((), theta.dtype)
        if "scale" in slices:
            fraction = 2 / jnp.max(jnp.abs(direction[slices["scale"]]))
        if "shape" in slices:
            shape, step = theta[slices["shape"].start], direction[slices["shape"]]
            room = jnp.maximum(1 + shape, 1e-3) / 2
            fraction = jnp.minimum(fraction, room / jnp.max(jnp.abs(step)))
        return fraction

    def objective(self) -> Objective:
        terms = self.extent.n
        return Objective(
            self.value, self.derivatives, self.longest_step, self.escaped, terms, self.advance
        )

    def reverse_differentiable(self) -> "Problem":
        """The same function without the loop over blocks, which has no reverse derivative."""
        return dataclasses.replace(self, sample=self.sample._replace(filled=None))


class Setup(NamedTuple):
    problem: Problem
    starts: Array
    bases: dict[str, Basis]
    status: Array


def set_up(
    model: Model, series: Series, extremes: Extremes, penalty: Callable[[Params], Array] | None
) -> Setup:
    """Standardises one series. The units are constants: the fit does not depend on them."""
    sample, status = extremes.sample, extremes.status
    present, bases, design = ~jnp.isnan(sample.x), {}, {}
    for name, columns in sample.design.items():
        bases[name], full_rank = find_basis(columns, present)
        status = first_status(failure(status), (~full_rank, Status.DEGENERATE))
        design[name] = bases[name](jnp.where(present[:, None], columns, bases[name].center))

    guesses = _trend_guesses(model, series, extremes, design.get("loc"))
    ok, anchors = usable(status), guesses[0][1]
    center = jnp.where(ok, anchors.x[1], 0)
    spread = jnp.where(ok & (anchors.spread > 0), anchors.spread, 1)

    def standard(level: Array) -> Array:
        return (level - center) / spread

    fixed = {**series.fixed, "loc": series.threshold} if model.family == "gpd" else series.fixed
    units = {"loc": standard, "scale": lambda s: jnp.log(s / spread), "shape": lambda s: s}
    held = {name: units[name](value) for name, value in frozen_unless(ok, fixed).items()}
    sample = sample._replace(x=standard(sample.x), design=design)
    n, low, high = extremes.extent
    low = series.threshold if model.family == "point_process" else low
    span = lax.stop_gradient(Extent(n, standard(low), standard(high)))
    problem = Problem(sample, held, span, center, spread, penalty, model.sign)

    def starts(trend: Array, anchors: Anchors) -> Array:
        low, middle, high = map(standard, anchors.x)
        params = starting_params(Anchors((low, middle, high), anchors.y), held)._asdict()
        attempts, columns = len(params["shape"]), []
        for name, where in problem.slices.items():
            slopes = trend / spread if name == "loc" else jnp.zeros((), spread.dtype)
            slopes = jnp.broadcast_to(slopes, (attempts, where.stop - where.start - 1))
            columns += [params[name][:, None], slopes]
        return jnp.hstack(columns)

    all_starts = jnp.concatenate([starts(*guess) for guess in guesses])
    return Setup(problem, lax.stop_gradient(all_starts), bases, status)


def _trend_guesses(
    model: Model, series: Series, extremes: Extremes, design: Array | None
) -> list[tuple[Array, Anchors]]:
    """Slopes of the location, each with the anchors of what it leaves: least squares, and none."""
    values, series, design = lax.stop_gradient((extremes.values, series, design))

    def anchors(values: Array, span: Extent) -> Anchors:
        if model.family == "gev":
            return find_anchors(values, span)
        if model.family == "r_largest":
            return find_anchors(values, span, span.low, extremes.n.astype(values.dtype))
        if model.family == "gpd":
            return find_anchors(values, span, series.threshold)
        years = extremes.total.astype(values.dtype) / series.per_year
        return find_anchors(values, span, series.threshold, years)

    flat = (jnp.zeros((), values.dtype), anchors(values, extremes.extent))
    if design is None or model.has_threshold:
        return [flat]
    n = extremes.extent.n.astype(values.dtype)
    trend = matmul(jnp.nan_to_num(values - flat[1].x[1]), design) / n
    residuals = values - matmul(design, trend)
    return [(trend, anchors(residuals, extent(residuals))), flat]
