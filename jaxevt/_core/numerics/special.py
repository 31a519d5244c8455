"""Special functions that keep their accuracy, and that of their derivatives, at shape 0.

A likelihood's derivatives call them many times, so those under `jit` are traced only once.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, log_ndtr, ndtr
from jax.typing import DTypeLike
from scipy.special import expit, zeta

from jaxevt._core.numerics.loops import fold
from jaxevt._core.pytree import Array, Numbers, PyTree, Real


def polynomial(coefficients: Sequence[float], x: Real) -> Array:
    """Horner's rule, lowest power first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total


@jax.custom_jvp
@jax.jit
def log1p(u: Array) -> Array:
    """log(1 + u) from plain arithmetic, which vectorises where JAX 0.10's float64 log does not."""
    if jnp.result_type(u) != jnp.float64:
        return jnp.log1p(u)
    # 1 + u = 2^exponent * mantissa, with the mantissa between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(1 + u, jnp.int64)
    exponent = (bits - int(np.float64(0.5**0.5).view(np.int64))) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, u, mantissa - 1)
    s = excess * (1 / (2 + excess))
    twice_atanh = 2 * s * polynomial([1 / k for k in range(1, 22, 2)], s * s)
    log = twice_atanh + exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2)
    return jnp.where((u > -1) & (u < jnp.inf), log, jnp.where(u >= -1, u * jnp.inf, jnp.nan))


log1p.defjvps(lambda u_dot, _, u: u_dot / (1 + u))


def _series_or_quotient(
    x: Real,
    shape: Real,
    order: int,
    terms: int,
    coefficient: Callable[[int], float],
    numerator: Real,
) -> Array:
    """numerator / shape, or its power series in shape * x where that quotient cancels."""
    product = shape * x
    small = jnp.abs(product) < float(jnp.finfo(jnp.result_type(product)).eps) ** (1 / terms)
    series = x ** (order + 1) * polynomial([coefficient(j) for j in range(terms)], product)
    # Dividing last makes XLA store the result rather than recompute it for each use.
    return jnp.where(small, series, numerator) / jnp.where(small, 1, shape)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
@partial(jax.jit, static_argnums=2)
def shape_log(z: Real, shape: Real, order: int = 0) -> Array:
    """log(1 + shape z) / shape, or its derivative of the given order in shape."""
    numerator: Real
    if order == 0:
        numerator = log1p(shape * z)
    else:
        log_derivative = -math.factorial(order - 1) * (-z * (1 / (1 + shape * z))) ** order
        numerator = log_derivative - order * shape_log(z, shape, order - 1)

    def coefficient(j: int) -> float:
        return (-1) ** (j + order) * math.perm(j + order, order) / (j + order + 1)

    return _series_or_quotient(z, shape, order, 5 + 3 * order, coefficient, numerator)


@shape_log.defjvp
def _shape_log_jvp(order: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (z, shape), (z_dot, shape_dot) = primals, tangents
    inverse = 1 / (1 + shape * z)
    by_z = math.factorial(order) * (-z * inverse) ** order * inverse
    return shape_log(z, shape, order), by_z * z_dot + shape_log(z, shape, order + 1) * shape_dot


@partial(jax.custom_jvp, nondiff_argnums=(2,))
@partial(jax.jit, static_argnums=2)
def shape_exp(y: Real, shape: Real, order: int = 0) -> Array:
    """(exp(shape y) - 1) / shape, which inverts `shape_log`, or its derivative in shape."""
    if order == 0:
        numerator = jnp.exp(shape * y) - 1
    else:
        numerator = y**order * jnp.exp(shape * y) - order * shape_exp(y, shape, order - 1)

    def coefficient(j: int) -> float:
        return 1 / (math.factorial(j) * (j + order + 1))

    return _series_or_quotient(y, shape, order, 11 + order, coefficient, numerator)


@shape_exp.defjvp
def _shape_exp_jvp(order: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (y, shape), (y_dot, shape_dot) = primals, tangents
    by_y = y**order * jnp.exp(shape * y)
    return shape_exp(y, shape, order), by_y * y_dot + shape_exp(y, shape, order + 1) * shape_dot


def log1mexp(x: Numbers) -> Array:
    """log(1 - exp(-x)) for positive x."""
    small = x < math.log(2)
    near = jnp.log(-jnp.expm1(-jnp.where(small, x, 1)))
    return jnp.where(small, near, jnp.log1p(-jnp.exp(-jnp.where(small, 1, x))))


def normal_logcdf(z: Array) -> Array:
    upper = jnp.log1p(-ndtr(-jnp.where(z > 0, z, 0)))
    return jnp.where(z > 0, upper, log_ndtr(jnp.where(z > 0, 0, z), 8))


def log_gamma_remainder(shape: Array) -> Array:
    """R in log Gamma(1 - shape) = euler_gamma shape + R shape^2, for shape < 1."""
    small = jnp.abs(shape) < 0.2
    series = polynomial([zeta(k) / k for k in range(2, 26)], jnp.where(small, shape, 0))
    far = jnp.where(small, 0.5, shape)
    return jnp.where(small, series, (gammaln(1 - far) - np.euler_gamma * far) / far**2)


def gamma_excess(shape: Array) -> Array:
    """(Gamma(1 - shape) - 1) / shape, the mean of a standard GEV, for shape < 1."""
    return shape_exp(np.euler_gamma + shape * log_gamma_remainder(shape), shape)


def gauss_legendre(points: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Quadrature nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return jnp.asarray((nodes + 1) / 2, dtype), jnp.asarray(weights / 2, dtype)


def tanh_sinh(dtype: DTypeLike, points: int = 121) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1) for integrands that may be singular at the ends."""
    limits = np.finfo(dtype)
    ends = np.arcsinh(np.array([0.45 * np.log(limits.tiny), -np.log(limits.eps)]) / np.pi)
    s, step = np.linspace(float(ends[0]), float(ends[1]), points, retstep=True)
    nodes, rest = expit(np.pi * np.sinh(s)), expit(-np.pi * np.sinh(s))
    return jnp.asarray(nodes, dtype), jnp.asarray(step * np.pi * np.cosh(s) * nodes * rest, dtype)


def log_betainc(a: Real, b: Real, log_x: Array, log_rest: Array) -> Array:
    """The log of the regularised incomplete beta function at x, given log x and log(1 - x).

    Unlike JAX's own it does not underflow, and has derivatives in a and b.
    """
    flip = jnp.exp(log_x) > (a + 1) / (a + b + 2)  # where the continued fraction is slow
    a, b = jnp.where(flip, b, a), jnp.where(flip, a, b)
    log_x, log_rest = jnp.where(flip, log_rest, log_x), jnp.where(flip, log_x, log_rest)
    x = jnp.exp(log_x)

    def level(fraction: Array, m: Array) -> Array:
        even = (m + 1) * (b - m - 1) / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = (a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 - odd * x / (1 + even * x / fraction)

    fraction = fold(level, jnp.ones_like(x), jnp.arange(79, -1, -1, dtype=x.dtype))
    log = a * log_x + b * log_rest - log_beta(a, b) - jnp.log(a * fraction)
    return jnp.where(flip, log1mexp(-log), log)


def log_beta(a: Real, b: Real) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)
