"""Special functions that keep their accuracy, and that of their derivatives, at shape 0."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy.special import zeta

from jaxevt._core.pytree import Array, Data


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total


def _series_or_quotient(
    x: Array, shape: Array, order: int, coefficient: Callable[[int], float], numerator: Array
) -> Array:
    """numerator / shape, or its power series in shape * x where that quotient cancels."""
    product = shape * x
    terms = 5 + 3 * order
    small = jnp.abs(product) < float(jnp.finfo(product.dtype).eps) ** (1 / terms)
    series = x ** (order + 1) * polynomial([coefficient(j) for j in range(terms)], product)
    # Dividing last makes XLA store the result rather than recompute it for each use.
    return jnp.where(small, series, numerator) / jnp.where(small, 1, shape)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def shape_log(z: Data, shape: Data, order: int = 0) -> Array:
    """log(1 + shape z) / shape, or its derivative of the given order in shape."""
    if order == 0:
        numerator = jnp.log1p(shape * z)
    else:
        log_derivative = -math.factorial(order - 1) * (-z * (1 / (1 + shape * z))) ** order
        numerator = log_derivative - order * shape_log(z, shape, order - 1)

    def coefficient(j: int) -> float:
        return (-1) ** (j + order) * math.perm(j + order, order) / (j + order + 1)

    return _series_or_quotient(z, shape, order, coefficient, numerator)


@shape_log.defjvp
def _shape_log_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (z, shape), (z_dot, shape_dot) = primals, tangents
    inverse = 1 / (1 + shape * z)
    by_z = math.factorial(order) * (-z * inverse) ** order * inverse
    return shape_log(z, shape, order), by_z * z_dot + shape_log(z, shape, order + 1) * shape_dot


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def shape_exp(y: Data, shape: Data, order: int = 0) -> Array:
    """(exp(shape y) - 1) / shape, which inverts `shape_log`, or its derivative in shape."""
    if order == 0:
        numerator = jnp.expm1(shape * y)
    else:
        numerator = y**order * jnp.exp(shape * y) - order * shape_exp(y, shape, order - 1)

    def coefficient(j: int) -> float:
        return 1 / (math.factorial(j) * (j + order + 1))

    return _series_or_quotient(y, shape, order, coefficient, numerator)


@shape_exp.defjvp
def _shape_exp_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (y, shape), (y_dot, shape_dot) = primals, tangents
    by_y = y**order * jnp.exp(shape * y)
    return shape_exp(y, shape, order), by_y * y_dot + shape_exp(y, shape, order + 1) * shape_dot


def log1mexp(x: Array) -> Array:
    """log(1 - exp(-x)) for positive x."""
    small = x < math.log(2)
    near = jnp.log(-jnp.expm1(-jnp.where(small, x, 1)))
    return jnp.where(small, near, jnp.log1p(-jnp.exp(-jnp.where(small, 1, x))))


def log_gamma_remainder(shape: Array) -> Array:
    """R in log Gamma(1 - shape) = euler_gamma shape + R shape^2, for shape < 1."""
    small = jnp.abs(shape) < 0.2
    series = polynomial([zeta(k) / k for k in range(2, 26)], jnp.where(small, shape, 0))
    far = jnp.where(small, 0.5, shape)
    return jnp.where(small, series, (gammaln(1 - far) - np.euler_gamma * far) / far**2)


def gamma_excess(shape: Array) -> Array:
    """(Gamma(1 - shape) - 1) / shape, the mean of a standard GEV, for shape < 1."""
    return shape_exp(np.euler_gamma + shape * log_gamma_remainder(shape), shape)


def gauss_legendre(points: int, dtype: Any) -> tuple[Array, Array]:
    """Quadrature nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return jnp.asarray((nodes + 1) / 2, dtype), jnp.asarray(weights / 2, dtype)
