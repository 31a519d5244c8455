"""A GPD's likelihood together with that of its count of exceedances."""

import jax.numpy as jnp

from jaxevt._core.optimize.solver import Objective
from jaxevt._core.pytree import Array, pytree
from jaxevt.univariate.estimation.functions import FunctionProblem
from jaxevt.univariate.estimation.objective import Problem


@pytree
class FreeRate:
    """A `Problem` whose theta has one more entry: the change in the log odds of exceeding.

    Attributes:
        problem: That of the excesses.
        rate: The fitted share of the observations that exceed.
        total: The number of observations.
    """

    problem: Problem | FunctionProblem
    rate: Array
    total: Array

    def rate_at(self, theta: Array) -> Array:
        return self.rate * jnp.exp(theta[-1]) / (1 + self.rate * jnp.expm1(theta[-1]))

    def vector(self, theta: Array) -> Array:
        return jnp.append(self.problem.vector(theta[:-1]), self.rate_at(theta))

    def value(self, theta: Array) -> Array:
        return self.problem.value(theta[:-1]) + self._binomial(theta)[0]

    def widened(self, cov: Array) -> Array:
        """The covariance of the other entries at the optimum, with that of the last."""
        curvature = self._binomial(jnp.zeros(1, cov.dtype))[2]
        return jnp.pad(cov, (0, 1)).at[-1, -1].set(1 / curvature)

    def _binomial(self, theta: Array) -> tuple[Array, Array, Array]:
        """The rise in the count's negative log-likelihood, with two derivatives."""
        shift, rate, total = theta[-1], self.rate_at(theta), self.total.astype(theta.dtype)
        rise = total * (jnp.log1p(self.rate * jnp.expm1(shift)) - self.rate * shift)
        # If all exceed, the rate stays 1 and nothing else would hold this entry.
        is_held = self.rate == 1
        return (
            jnp.where(is_held, shift**2 / 2, rise),
            jnp.where(is_held, shift, total * (rate - self.rate)),
            jnp.where(is_held, 1, total * rate * (1 - rate)),
        )

    def objective(self) -> Objective:
        inner: Objective = self.problem.objective()

        def derivatives(theta: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = inner.derivatives(theta[:-1])
            rise, slope, curvature = self._binomial(theta)
            hessian = jnp.pad(hessian, (0, 1)).at[-1, -1].set(curvature)
            return value + rise, jnp.append(gradient, slope), hessian

        def longest_step(theta: Array, direction: Array) -> Array:
            own = inner.longest_step(theta[:-1], direction[:-1])
            return jnp.minimum(own, 1 / jnp.abs(direction[-1]))

        def advance(theta: Array, step: Array) -> Array:
            return jnp.append(inner.advance(theta[:-1], step[:-1]), theta[-1] + step[-1])

        return inner._replace(
            value=self.value,
            derivatives=derivatives,
            longest_step=longest_step,
            escaped=lambda theta: inner.escaped(theta[:-1]),
            advance=advance,
        )
