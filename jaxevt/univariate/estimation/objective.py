"""A family's likelihood as a function of coefficients that are of order one, for any data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.reductions import Extent
from jaxevt._core.numerics.special import shape_exp, shape_log
from jaxevt._core.optimize.solver import Objective
from jaxevt._core.parameters import POSITIVE, Range
from jaxevt._core.pytree import Array, PyTree, Real, not_none, pytree, static
from jaxevt.distributions.base import Distribution
from jaxevt.univariate.estimation.any_law import has_quantiles, is_irregular, match_quantiles
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.families.base import Shapes
from jaxevt.univariate.models.likelihood import Tie, likelihood_derivatives, predictors
from jaxevt.univariate.models.parameters import Params, Penalty
from jaxevt.univariate.models.series import Points

LOWEST_SHAPE = -0.999


@pytree
class Problem:
    """The function to minimise, for any law. Its argument, theta, lists the free coefficients.

    They are on their link scales, with `loc` and `scale` in standard units.

    Attributes:
        points: With whitened covariates.
        held: Fixed parameters, like those in theta.
        extent: The number of the observations, and the range that the support must cover.
        center: The origin of the standard units.
        spread: Their unit.
        constant: The log-likelihood of the data, less that of the points.
        penalty: Added to the negative log-likelihood, as a function of the user's parameters.
        sign: -1 if `loc` is that of a lower tail turned upwards.
        pinned: Which entries of theta stay at their start, if that is not known when tracing.
    """

    points: Points
    held: Mapping[str, Array]
    extent: Extent
    center: Array
    spread: Array
    constant: Array
    penalty: Penalty | None
    family: Family = static()
    sign: int = static()
    pinned: Mapping[str, Array] | None = None

    @property
    def free(self) -> list[str]:
        return [name for name in self.family.names if name not in self.held]

    @property
    def slices(self) -> dict[str, slice]:
        """Where each free parameter's intercept and slopes lie in theta."""
        design, start, slices = self.points.design, 0, {}
        for name in self.free:
            slices[name] = slice(
                start, start + 1 + (design[name].shape[1] if name in design else 0)
            )
            start = slices[name].stop
        return slices

    @property
    def _pins(self) -> Array:
        return jnp.stack([(self.pinned or {})[name] for name in self.free])

    def where_pinned(self, values: Real, matrix: Array) -> Array:
        """A matrix over theta, with other values in the rows and columns of pinned entries."""
        return (
            jnp.where(self._pins | self._pins[:, None], values, matrix) if self.pinned else matrix
        )

    def unless_pinned(self, name: str, moving: Array, still: Array) -> Array:
        return jnp.where(self.pinned[name], still, moving) if self.pinned else moving

    def units(self, name: str) -> tuple[Array | int, Array | int]:
        """The origin and the unit of a parameter's link scale."""
        allowed = self.family.ranges[name]
        if name == "loc" and allowed == Range():
            return self.center, self.spread
        return jnp.log(self.spread) if name == "scale" and allowed == POSITIVE else 0, 1

    def coefficients(self, theta: Array) -> Params:
        """Each parameter's intercept and slopes, in standard units."""
        slices = self.slices
        return self.family.params(
            theta[slices[name]] if name in slices else self.held[name][None]
            for name in self.family.names
        )

    def restored(self, name: str, beta: Array, sign: int) -> Array:
        origin, unit = self.units(name)
        if isinstance(origin, int):
            return beta
        return (sign if name == "loc" else 1) * (unit * beta).at[0].add(origin)

    def in_user_units(self, theta: Array, sign: int | None = None) -> Params:
        """The coefficients in the data's units and sign, still on their link scales."""
        standard = self.coefficients(theta)._asdict().items()
        return self.family.params(self.restored(k, beta, sign or self.sign) for k, beta in standard)

    def theta_of(self, coefficients: PyTree) -> Array:
        """The inverse of `in_user_units`."""
        parts = []
        for name in self.free:
            beta, (origin, unit) = getattr(coefficients, name), self.units(name)
            parts.append(((self.sign if name == "loc" else 1) * beta).at[0].add(-origin) / unit)
        return jnp.concatenate(parts)

    def vector(self, theta: Array) -> Array:
        """As a fit lists its estimates: the coefficients or, without covariates, the parameters."""
        coefficients = self.in_user_units(theta)
        return jnp.concatenate(
            coefficients if self.points.design else self.family.unlinked(coefficients)
        )

    def loglik(self, theta: Array, value: Array) -> Array:
        """The log-likelihood in the data's units, from this function's value at theta."""
        return self.penalty_at(theta) - value + self.constant

    def penalty_at(self, theta: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), theta.dtype)
        params = self.family.unlinked(beta[0] for beta in self.in_user_units(theta))
        return jnp.sum(self.penalty(params)).astype(theta.dtype)

    def of_points(self, theta: Array) -> Params:
        """The coefficients in the units of the points."""
        return self.in_user_units(theta, sign=1)

    @property
    def tie(self) -> Tie | None:
        """The family's, in standard units."""
        if (tie := self.family.tie) is None:
            return None
        origin, unit = self.units(tie.location)
        return tie._replace(zero=-origin / unit)

    @property
    def tie_of_points(self) -> Tie | None:
        return self.family.tie

    def at_points(self, theta: Array) -> Params:
        """The parameters of each point, on their link scales and in its units."""
        return predictors(self.of_points(theta), self.points.design, self.tie_of_points)

    def law_at(self, theta: Array) -> Distribution:
        return self.family.member(self.at_points(theta))

    def terms(self, theta: Array) -> Array:
        return self.family.terms(self.at_points(theta), self.points)

    def value(self, theta: Array) -> Array:
        return jnp.sum(self.terms(theta)) + self.penalty_at(theta)

    def _in_theta(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        unit = jnp.ones_like(gradient)
        if "loc" in self.slices:
            unit = unit.at[self.slices["loc"]].set(self.units("loc")[1])
        return value, gradient * unit, hessian * unit * unit[:, None]

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        parts = self.family.derivatives, self.of_points(theta), self.points, self.free
        own = self._in_theta(*likelihood_derivatives(*parts, self.tie_of_points))
        if self.pinned:
            still = jnp.eye(theta.size, dtype=theta.dtype)
            own = own[0], jnp.where(self._pins, 0, own[1]), self.where_pinned(still, own[2])
        if self.penalty is None:
            return own
        extra = by_autodiff(self.penalty_at, theta)
        return own[0] + extra[0], own[1] + extra[1], own[2] + extra[2]

    def is_irregular(self, theta: Array, cov: Array) -> Array:
        return is_irregular(self.law_at, theta, cov, ~jnp.isnan(self.points.x))

    def escaped(self, theta: Array) -> Array:
        """Whether the scale has collapsed onto tied values."""
        if "scale" not in self.slices or self.family.ranges["scale"] != POSITIVE:
            return jnp.array(False)
        floor = 0.7 * math.log(jnp.finfo(theta.dtype).eps) + jnp.minimum(jnp.log(self.spread), 0)
        return self.of_points(theta).scale[0] < floor

    def longest_step(self, theta: Array, direction: Array) -> Array:
        """No parameter moves by much more than its own size, or twofold on a log scale."""
        fraction = jnp.ones((), theta.dtype)
        for name, where in self.slices.items():
            size = 2 if self.family.ranges[name].link_name else 1 + jnp.abs(theta[where.start])
            room = size * (1 if name == "loc" else 0.5)
            fraction = jnp.minimum(fraction, room / jnp.max(jnp.abs(direction[where])))
        return fraction

    def objective(self) -> Objective:
        def warm_up(start: Array, active: Array) -> Array:
            return match_quantiles(self.law_at, self.value, self.points, start, active)

        n, eps = self.extent.n.astype(self.spread.dtype), jnp.finfo(self.spread.dtype).eps
        per_term = 4 * eps * jnp.abs(jnp.log(self.spread))
        return Objective(
            self.value,
            self.derivatives,
            self.longest_step,
            self.escaped,
            self.extent.n,
            has_unknown_boundary=True,
            rounding=n * (per_term + (2 * eps * self.center / self.spread) ** 2),
            warm_up=warm_up if has_quantiles(self.family.law) else None,
        )

    def reverse_differentiable(self) -> Self:
        """The same function without the loop over blocks, which has no reverse derivative."""
        return dataclasses.replace(self, points=self.points._replace(filled=None))


@pytree
class ShapeProblem(Problem):
    """For a family that knows its `Shapes`. The points too are in standard units."""

    def of_points(self, theta: Array) -> Params:
        return self.coefficients(theta)

    @property
    def tie_of_points(self) -> Tie | None:
        return self.tie

    def _in_theta(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        return value, gradient, hessian

    def _bent(self, theta: Array) -> tuple[Array, Array, Array]:
        loc, log_scale, shape = self.at_points(theta)
        return loc, log_scale, self.family.shape_law._bend_per_shape * shape

    def _outside(self, theta: Array, limits: tuple[float, float]) -> Array:
        shape = self.at_points(theta).shape
        return jnp.any((shape <= limits[0]) | (shape >= limits[1]))

    @property
    def _shapes(self) -> Shapes:
        return not_none(self.family.shapes)

    def is_irregular(self, theta: Array, cov: Array) -> Array:
        return self._outside(theta, self._shapes.regular)

    def escaped(self, theta: Array) -> Array:
        """Whether theta is on one of the ridges along which the likelihood grows without bound.

        They are: a shape at which the density is unbounded; a scale of 0, at tied values; and a
        growing shape, with the end point closing in on the nearest value.
        """
        eps, (low, high) = float(jnp.finfo(theta.dtype).eps), self._shapes.bounded
        collapsed = self.coefficients(theta).scale[0] < 0.7 * math.log(eps)
        is_outside = self._outside(theta, (low, high))
        if "shape" in self.held:
            return is_outside | collapsed
        loc, log_scale, bend = self._bent(theta)
        ends = self.extent.high, self.extent.low
        if self.points.design:
            ends = self.points.bounds or (self.points.x,) * 2
        z = (jnp.where(bend < 0, *ends) - loc) * jnp.exp(-log_scale)
        is_pinched = jnp.any((jnp.abs(bend) > 1) & (1 + bend * z < eps**0.4))
        near = -LOWEST_SHAPE
        is_on_ridge = self._outside(theta, (near * low, near * high)) | is_pinched
        return self.unless_pinned("shape", is_on_ridge, is_outside) | collapsed

    def advance(self, theta: Array, step: Array) -> Array:
        """Steps along a curve on which the extreme nearest the end point moves linearly in y.

        That is the floor of the likelihood's valley, and it never leaves the support.
        """
        if self.points.design or "loc" in self.held:
            return theta + step
        binding = jnp.where(self._bent(theta)[2] < 0, self.extent.high, self.extent.low)

        def reduced(theta: Array) -> Array:
            loc, log_scale, bend = self._bent(theta)
            return shape_log((binding - loc) * jnp.exp(-log_scale), bend)

        y, y_step = jax.jvp(reduced, (theta,), (step,))
        _, log_scale, bend = self._bent(theta + step)
        loc = binding - jnp.exp(log_scale) * shape_exp(y + y_step, bend)
        loc = jnp.where(jnp.isfinite(loc), loc, theta[0] + step[0])
        return (theta + step).at[0].set(self.unless_pinned("loc", loc, theta[0]))

    def longest_step(self, theta: Array, direction: Array) -> Array:
        """Short steps in shape, above all towards a limit, do not jump over a shallow optimum."""
        slices, fraction = self.slices, jnp.ones((), theta.dtype)
        if "scale" in slices:
            fraction = 2 / jnp.max(jnp.abs(direction[slices["scale"]]))
        if "shape" in slices:
            shape, step = theta[slices["shape"].start], direction[slices["shape"]]
            low, high = self._shapes.bounded
            room = 1 + jnp.abs(shape) if math.isinf(low) else jnp.minimum(shape - low, high - shape)
            fraction = jnp.minimum(fraction, jnp.maximum(room, 1e-3) / 2 / jnp.max(jnp.abs(step)))
        return fraction

    def objective(self) -> Objective:
        parts = self.value, self.derivatives, self.longest_step, self.escaped
        # A few wide intervals can leave the likelihood rising for ever, and yet bounded.
        return Objective(*parts, self.extent.n, self.advance, self.points.bounds is not None)
