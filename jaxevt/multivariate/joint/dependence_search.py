"""Maximises a likelihood whose last parameters are a copula's, edges of their range included."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.optimize.implicit import Derivatives, differentiable
from jaxevt._core.optimize.solver import Objective, Solution, minimize
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, usable
from jaxevt.copulas import Copula, ExtremeValue
from jaxevt.copulas.base import parameter_fields
from jaxevt.univariate.estimation.objective import LOWEST_SHAPE

# On the unbounded scale this is within 1e-4 of an end of a range.
_EDGE = 9.0
_INDEPENDENT, _COMPLETE = 1e-4, 0.999


def check_family(family: Any, base: type = Copula) -> None:
    if not (isinstance(family, type) and issubclass(family, base) and parameter_fields(family)):
        kind = "an extreme-value" if base is ExtremeValue else "a"
        raise TypeError(
            f"family must be {kind} copula class with parameters, such as evt.copulas.Logistic, "
            f"but got {family!r}"
        )


def parameter_names(family: type) -> list[str]:
    return [field.name for field in parameter_fields(family)]


def natural(family: type, free: Any) -> list[Array]:
    """The family's parameters from numbers on the whole line."""

    def one(value: Array, low: float, high: float) -> Array:
        if math.isinf(low):
            return jnp.sinh(value) if math.isinf(high) else high - jnp.exp(value)
        return low + (jnp.exp(value) if math.isinf(high) else (high - low) * jax.nn.sigmoid(value))

    fields = parameter_fields(family)
    return [one(free[i], *field.metadata["range"]) for i, field in enumerate(fields)]


def member(family: type, values: Any) -> Any:
    return family(**dict(zip(parameter_names(family), values, strict=True)))


def search(
    derivatives: Derivatives,
    data: Any,
    family: type,
    margins: Array,
    shapes: slice,
    terms: Array,
    status: Array,
) -> tuple[Solution, Array]:
    """Minimises over theta, which is the `margins` and then the free copula parameters.

    A parameter that reaches the edge of its range is held there while the rest converge, so
    that the likelihood is still the maximum and can be compared with another family's.
    `shapes` says where in theta the shapes of the margins are.

    Returns:
        The solution, with status `BOUNDARY` at an edge, and whether it holds an estimate.
    """
    size, own = margins.size, len(parameter_names(family))
    is_own, constant = jnp.arange(size + own) >= size, lax.stop_gradient(data)

    def chi(theta: Array) -> Array:
        copula = member(family, natural(family, theta[size:]))
        return copula.chi if issubclass(family, ExtremeValue) else 0.5 + 0 * theta[0]

    def at_edge(theta: Array) -> Array:
        return is_own & (
            (jnp.abs(theta) >= _EDGE) | (chi(theta) < _INDEPENDENT) | (chi(theta) > _COMPLETE)
        )

    def held_at_edges(theta: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = derivatives(theta, constant)
        strength, change = jax.jvp(chi, (theta,), (-gradient,))
        outward = jnp.where(jnp.abs(theta) >= _EDGE, theta * -gradient, (strength - 0.5) * change)
        held = at_edge(theta) & (outward >= 0)
        hessian = jnp.where(held | held[:, None], jnp.eye(theta.size, dtype=theta.dtype), hessian)
        return value, jnp.where(held, 0, gradient), hessian

    objective = Objective(
        lambda theta: derivatives(theta, constant)[0],
        held_at_edges,
        lambda theta, direction: 1 / jnp.max(jnp.abs(direction)),
        lambda theta: jnp.any(theta[shapes] < LOWEST_SHAPE),
        terms,
        lambda theta, step: jnp.where(is_own, jnp.clip(theta + step, -_EDGE, _EDGE), theta + step),
    )
    starts = jnp.array([[0.3], [-1.5], [2.0]], margins.dtype) + jnp.zeros(own, margins.dtype)
    starts = jnp.hstack([jnp.broadcast_to(lax.stop_gradient(margins), (3, size)), starts])
    found = minimize(objective, starts, usable(status))
    estimated = usable(status) & usable(found.status)
    status = first_status(
        failure(status), failure(found.status), (jnp.any(at_edge(found.point)), Status.BOUNDARY)
    )
    return differentiable(derivatives, found._replace(status=status), data), estimated
