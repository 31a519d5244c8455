"""Intervals from a fit's estimates and their covariance alone.

The bounds are the range of the quantity over a confidence ellipsoid of the parameters. Unlike a
Wald interval, that follows the quantity's own curvature, which is most of the skew of a far level.
"""

import jax.numpy as jnp

from jaxevt._core.batching.mapping import map_series
from jaxevt._core.numerics.linalg import matmul, square_root
from jaxevt._core.optimize.solver import Objective
from jaxevt._core.pytree import Array, pytree
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.fitted.questions import Parametric, Question, with_stand_ins
from jaxevt.univariate.inference.bounds import Optimum, Sides, bounds, normal_quantile


@pytree
class _Normal:
    """The likelihood of a standard normal theta, which `root` turns into steps of the estimates."""

    fit: Parametric
    root: Array

    def vector(self, theta: Array) -> Array:
        return self.fit._moved(self.fit._vector()[0], matmul(self.root, theta))

    def value(self, theta: Array) -> Array:
        return jnp.sum(theta**2) / 2

    def objective(self) -> Objective:
        return Objective(
            self.value,
            lambda theta: (self.value(theta), theta, jnp.eye(theta.size, dtype=theta.dtype)),
            lambda theta, direction: 1 / jnp.max(jnp.abs(direction)),
            lambda theta: jnp.array(False),
            jnp.int32(1),
        )


def ellipsoid_sides(fit: Parametric, question: Question, level: float, times: int = 1) -> Sides:
    """Of a batch, with so many `times` its correction for a small sample."""
    arguments, grids = fit._arguments(question)
    arguments |= {"level": level, "bartlett": float(times * fit._bartlett_constant())}
    return map_series(_sides, arguments, grids=grids)


def _sides(
    fit: Parametric, question: Question, level: Array, bartlett: Array, **grids: Array
) -> Sides:
    has_cov = fit.status == Status.OK
    fit, (question, grids) = with_stand_ins(fit, has_cov), frozen_unless(has_cov, (question, grids))
    vector, cov = fit._vector()
    assert cov is not None
    z = normal_quantile(level, bartlett, fit.n)
    status = first_status(failure(fit.status), (~has_cov, Status.INVALID))
    zero = jnp.zeros_like(vector)
    optimum = Optimum(zero, zero[0], jnp.eye(zero.size, dtype=zero.dtype), status)
    found = bounds(_Normal(fit, square_root(cov)), optimum, fit, question, grids, z)
    return found._replace(status=jnp.where(usable(fit.status) & ~has_cov, fit.status, found.status))
