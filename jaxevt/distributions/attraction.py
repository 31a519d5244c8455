"""The limit of the maxima of any law, by differentiating its log survival function.

With the hazard r, the local shape is the derivative of 1 / r (von Mises). The maximum of n
values is near a GEV with loc b = isf(1 / n), scale 1 / r(b) and the local shape at b.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.checks import check_values
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Data

LogSf = Callable[[Array], Array]
Support = tuple[float, float]


class Norming(NamedTuple):
    """(maximum - loc) / scale is near a standard GEV of this `shape`, which tends to the limit."""

    loc: Array
    scale: Array
    shape: Array


class Attraction(NamedTuple):
    """The `shape` of the limiting GEV."""

    shape: Array

    @property
    def domain(self) -> str:
        """The name of the limit: "frechet", "weibull" or, within 0.01 of zero, "gumbel"."""
        if math.isnan(self.shape):
            return "unknown"
        return "gumbel" if abs(self.shape) < 0.01 else "frechet" if self.shape > 0 else "weibull"


def _slope(function: LogSf, x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _mills_ratio(logsf: LogSf, x: Array) -> Array:
    return -1 / _slope(logsf, x)


def local_shape(logsf: LogSf, x: Data) -> Array:
    """The shape that the tail appears to have at `x`.

    Example:
        >>> print(f"{evt.distributions.local_shape(evt.distributions.Normal().logsf, 3.0):.3f}")
        -0.086
    """
    return _slope(lambda x: _mills_ratio(logsf, x), jnp.asarray(as_float(x, "x")))


def _norming(logsf: LogSf, log_n: Array, support: Support) -> Norming:
    reach = 0.69 * jnp.finfo(log_n.dtype).maxexp
    low, high = jnp.clip(jnp.arcsinh(jnp.array(support, log_n.dtype)), -reach, reach)

    def mismatch(t: Array) -> Array:
        gap = -logsf(jnp.sinh(t)) - log_n
        # A formula is NaN off its support, which is taken to lie on that side of zero.
        return jnp.where(jnp.isnan(gap), jnp.where(t > 0, jnp.inf, -jnp.inf), gap)

    start = jnp.zeros_like(log_n) + (low + high) / 2
    loc = jnp.sinh(increasing_root(mismatch, low, high, start, 3, bisections=70))
    loc = jnp.where(jnp.abs(logsf(loc) + log_n) < 1e-3 * log_n, loc, jnp.nan)
    return Norming(loc, _mills_ratio(logsf, loc), local_shape(logsf, loc))


def norming_constants(
    logsf: LogSf, n: Data, *, support: Support = (-math.inf, math.inf)
) -> Norming:
    """The constants that standardise the maximum of `n` values; NaN if they cannot be found.

    Args:
        logsf: An elementwise JAX function, such as a distribution's `logsf`.
        n: Block sizes.
        support: Where to search, for a formula that misbehaves outside its support.

    Example:
        >>> loc, scale, _ = evt.distributions.norming_constants(lambda x: -x / 2, np.exp(3))
        >>> print(f"{loc:.3f} {scale:.3f}")
        6.000 2.000
    """
    n = as_float(n, "n")
    check_values("n", n, lambda v: v > 1, "more than 1")
    return _norming(logsf, jnp.log(n), support)


def domain_of_attraction(logsf: LogSf, *, support: Support = (-math.inf, math.inf)) -> Attraction:
    """The limit of the local shape, extrapolated from as far out as floats can follow it.

    This is numerical evidence, not proof, and needs float64 to be good to 0.01.

    Example:
        >>> evt.distributions.domain_of_attraction(evt.distributions.Normal().logsf).domain
        'gumbel'
    """
    log_n = 2.0 ** jnp.arange(-1, 9)
    loc, scale, shape = _norming(logsf, log_n, support)
    limits = jnp.finfo(loc.dtype)
    # The second derivative squares the density, 1 / (n scale), which must not underflow.
    in_range = log_n + jnp.abs(jnp.log(scale)) < 0.4 * jnp.log(limits.max)
    resolved = in_range & (scale > limits.eps**0.4 * jnp.abs(loc))
    last = jnp.max(jnp.where(resolved & jnp.isfinite(shape), jnp.arange(shape.size), 0))
    # Aitken's step is exact for a local shape that converges like a power of log n.
    before, after = shape[last - 1] - shape[last - 2], shape[last] - shape[last - 1]
    shrinking = jnp.abs(after) < 0.9 * jnp.abs(before)
    remainder = jnp.where(shrinking, after**2 / jnp.where(shrinking, before - after, 1), 0)
    return Attraction(jnp.where(last >= 2, shape[last] + remainder, jnp.nan))
