"""The gamma law in a form that passes smoothly through its normal limit.

If G is gamma with shape 1 / b^2 and mean 1, then y = log(G) / b has a density proportional to
exp(-(exp(b y) - 1 - b y) / b^2). At b = 0 that is the normal, and a negative b mirrors it.
Unlike JAX's incomplete gamma function, all of this has derivatives of any order.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxevt._core.numerics.derivatives import materialised
from jaxevt._core.numerics.loops import fold
from jaxevt._core.numerics.special import gauss_legendre, log1mexp, log1p, polynomial, shape_exp
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_NEGLIGIBLE = 38.0  # a fall in the log density beyond which nothing counts


def _exponent(y: Array, b: Array) -> Array:
    u = b * y
    small = jnp.abs(u) < 0.3
    near, far = jnp.where(small, u, 0), jnp.where(small, 1, u)
    series = polynomial([1 / math.factorial(k + 2) for k in range(13)], near)
    return y**2 * jnp.where(small, series, (jnp.exp(far) - 1 - far) / far**2)


def _stirling_error(b: Array) -> Array:
    """What Stirling's formula leaves of log Gamma(1 / b^2)."""
    shift = 10 if jnp.result_type(b) == jnp.float64 else 3
    is_large = shift * b**2 < 1
    a = 1 / jnp.where(is_large, 1, b**2)
    inverse = jnp.where(is_large, b**2, 1 / (a + shift))
    ratio = math.prod((a + k) / (a + shift) for k in range(shift))
    steps = (a - 0.5) * log1p(shift / a) - shift - jnp.log(ratio)
    return inverse * polynomial(_STIRLING, inverse**2) + jnp.where(is_large, 0, steps)


def log_density(y: Array, b: Array) -> Array:
    """Of y."""
    exponent, error = materialised(_exponent(y, b)), materialised(_stirling_error(b))
    return -exponent - error - math.log(2 * math.pi) / 2


def _mills_ratio(y: Array, b: Array) -> Array:
    """The chance beyond y >= 0 over the density there."""
    slope, bend = shape_exp(y, b), jnp.exp(b * y)

    def fall(step: Array, slope: Array, bend: Array, b: Array) -> Array:
        return slope * step + bend * _exponent(step, b)

    s, c, k = lax.stop_gradient((slope, bend, b))
    reach = 2 * _NEGLIGIBLE / (s + jnp.sqrt(s**2 + 2 * _NEGLIGIBLE * c))
    steep = jnp.log1p(_NEGLIGIBLE * k**2 / c + k * reach) / k
    reach = jnp.where(k > 0.01, jnp.minimum(reach, steep), reach)
    for _ in range(2):
        reach -= (fall(reach, s, c, k) - _NEGLIGIBLE) / (s + c * shape_exp(reach, k))
    nodes, weights = gauss_legendre(32, y.dtype)
    drops = fall(reach[..., None] * nodes, slope[..., None], bend[..., None], b[..., None])
    by_quadrature = reach * jnp.sum(weights * jnp.exp(-drops), axis=-1)

    # The long side of a very skew law is beyond that rule, and within reach of the series.
    is_long = b < -0.3
    b, bend = jnp.where(is_long, b, -1), jnp.where(is_long, bend, 0)
    orders = jnp.arange(45, 0, -1, dtype=y.dtype)
    series = fold(lambda rest, k: 1 + rest * bend / (1 + k * b**2), jnp.ones_like(y), orders)
    return jnp.where(is_long, -b * series, by_quadrature)


def log_chances(y: Array, b: Array) -> tuple[Array, Array]:
    """The logs of the chances below and above a finite y."""
    y, b = jnp.broadcast_arrays(y, b)
    is_upper = y > 0
    y, b = jnp.where(is_upper, y, -y), jnp.where(is_upper, b, -b)
    beyond = log_density(y, b) + jnp.log(_mills_ratio(y, b))
    rest = log1mexp(-beyond)
    return jnp.where(is_upper, rest, beyond), jnp.where(is_upper, beyond, rest)


def quantile(p: Array, b: Array) -> Array:
    """The y with chance p below it. That with p above it is `-quantile(p, -b)`."""
    p, b = jnp.broadcast_arrays(p, b)
    size = jnp.maximum(jnp.abs(b), 1e-3)
    short, long = jnp.log1p(size * (40 + 800 * size)) / size, 40 + 800 * size
    low, high = -jnp.where(b > 0, long, short), jnp.where(b > 0, short, long)

    def mismatch(y: Array) -> Array:
        below, above = log_chances(y, b)
        return below - above - jnp.log(p) + jnp.log1p(-p)

    return increasing_root(mismatch, low, high, jnp.clip(ndtri(p), low, high), steps=60)
