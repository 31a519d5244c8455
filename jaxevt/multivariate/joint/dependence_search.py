"""Maximises a likelihood whose last parameters are a copula's, edges of their range included."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from optax import GradientTransformation

from jaxevt._core.optimize.implicit import Derivatives, differentiable
from jaxevt._core.optimize.solver import Objective, Solution, minimize
from jaxevt._core.parameters import Range
from jaxevt._core.pytree import Array, Numbers, PyTree, Real
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.copulas import Copula, ExtremeValue
from jaxevt.copulas.base import parameter_fields
from jaxevt.univariate.estimation.objective import LOWEST_SHAPE

# On the unbounded scale this is within 1e-4 of an end of a range.
_EDGE = 9.0
_INDEPENDENT, _COMPLETE = 1e-4, 0.999


def check_family(family: object, base: type = Copula) -> None:
    if not (isinstance(family, type) and issubclass(family, base) and parameter_fields(family)):
        kind = "an extreme-value" if base is ExtremeValue else "a"
        raise TypeError(
            f"family must be {kind} copula class with parameters, such as evt.copulas.Logistic, "
            f"but got {family!r}"
        )


def parameter_names(family: type) -> list[str]:
    return [field.name for field in parameter_fields(family)]


def natural(family: type, free: Array | Sequence[Array]) -> list[Array]:
    """The family's parameters from numbers on the whole line."""

    def one(value: Array, low: float, high: float) -> Array:
        if math.isinf(low):
            return jnp.sinh(value) if math.isinf(high) else high - jnp.exp(value)
        return low + (jnp.exp(value) if math.isinf(high) else (high - low) * jax.nn.sigmoid(value))

    fields = parameter_fields(family)
    return [one(free[i], *field.metadata["range"]) for i, field in enumerate(fields)]


def member(family: type, values: Array | Sequence[Array]) -> Copula:
    return family(**dict(zip(parameter_names(family), values, strict=True)))


def unbounded(value: Array, low: float, high: float) -> Array:
    """The inverse of `natural` for one parameter. An end of its range is met to rounding."""
    if math.isinf(low) and math.isinf(high):
        return jnp.arcsinh(value)
    least = jnp.finfo(value.dtype).eps
    above, below = (jnp.log(jnp.maximum(gap, least)) for gap in (value - low, high - value))
    return below if math.isinf(low) else above if math.isinf(high) else above - below


class RowLikelihood(NamedTuple):
    """A negative log-likelihood.

    Attributes:
        value: A function of theta and `data`.
        derivatives: Another, which adds the gradient and the Hessian.
        data: All else that they depend on.
        terms: How many observations it sums over.
    """

    value: Callable[[Array, PyTree], Array]
    derivatives: Derivatives
    data: PyTree
    terms: Array


def with_pins(theta: Array, pins: Mapping[int, Array]) -> Array:
    return theta.at[np.array([*pins])].set(jnp.stack([*pins.values()])) if pins else theta


def holding(
    held: Numbers, value: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array, Array]:
    """So that Newton's step leaves some entries where they are."""
    still = jnp.eye(gradient.size, dtype=gradient.dtype)
    return value, jnp.where(held, 0, gradient), jnp.where(held | held[:, None], still, hessian)


def search(
    likelihood: RowLikelihood,
    family: type,
    margins: Array,
    shapes: slice,
    status: Array,
    held: Mapping[str, Array],
    pins: Mapping[int, Array],
    optimizer: GradientTransformation | None,
) -> tuple[Solution, Array]:
    """Minimises over theta, which is the `margins` and then the copula's unbounded parameters.

    A parameter that reaches the edge of its range is held there while the rest converge, so
    that the likelihood is still the maximum and can be compared with another family's.

    Args:
        shapes: Where in theta the shapes of the margins are.
        held: The copula's fixed parameters.
        pins: The margins' fixed entries of theta, by place.

    Returns:
        The solution, with status `BOUNDARY` at an edge, and whether it holds an estimate.
    """
    size, fields, pins = margins.size, parameter_fields(family), dict(pins)
    for place, field in enumerate(fields, size):
        if (value := held.get(field.name)) is not None:
            is_invalid = ~jnp.isfinite(value) | Range.of(field).excludes(value)
            status = first_status((is_invalid, Status.INVALID), (True, status))
            pins[place] = unbounded(value, *field.metadata["range"])
    places = np.arange(size + len(fields))
    is_pinned = np.isin(places, [*pins])
    is_own, data = (places >= size) & ~is_pinned, (likelihood.data, pins)
    constant = lax.stop_gradient(data)

    def derivatives(theta: Array, data: PyTree) -> tuple[Array, Array, Array]:
        found = likelihood.derivatives(with_pins(theta, data[1]), data[0])
        return holding(is_pinned, *found) if is_pinned.any() else found

    def chi(theta: Array) -> Real:
        copula = member(family, natural(family, theta[size:]))
        return copula.chi if issubclass(family, ExtremeValue) else 0.5 + 0 * theta[0]

    def at_edge(theta: Array) -> Numbers:
        return is_own & (
            (jnp.abs(theta) >= _EDGE) | (chi(theta) < _INDEPENDENT) | (chi(theta) > _COMPLETE)
        )

    def held_at_edges(theta: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = derivatives(theta, constant)
        strength, change = jax.jvp(chi, (theta,), (-gradient,))
        outward = jnp.where(jnp.abs(theta) >= _EDGE, theta * -gradient, (strength - 0.5) * change)
        return holding(at_edge(theta) & (outward >= 0), value, gradient, hessian)

    objective = Objective(
        lambda theta: likelihood.value(with_pins(theta, constant[1]), constant[0]),
        held_at_edges,
        lambda theta, direction: 1 / jnp.max(jnp.abs(direction)),
        lambda theta: jnp.any(theta[shapes] < LOWEST_SHAPE),
        likelihood.terms,
        lambda theta, step: jnp.where(is_own, jnp.clip(theta + step, -_EDGE, _EDGE), theta + step),
    )
    starts = jnp.array(
        [[0.3] * len(fields), [-1.5] * len(fields), [2] * len(fields)], margins.dtype
    )
    starts = jnp.hstack([jnp.broadcast_to(lax.stop_gradient(margins), (3, size)), starts])
    starts = jax.vmap(with_pins, (0, None))(starts, constant[1])
    found = minimize(objective, starts, usable(status), optimizer=optimizer)
    estimated = usable(status) & usable(found.status)
    status = first_status(
        failure(status), failure(found.status), (jnp.any(at_edge(found.point)), Status.BOUNDARY)
    )
    point, value, inverse, _ = differentiable(derivatives, found._replace(status=status), data)
    if pins:
        point = with_pins(point, frozen_unless(usable(status), pins))
        inverse = jnp.where(is_pinned | is_pinned[:, None], 0, inverse)
    return Solution(point, value, inverse, status), estimated
