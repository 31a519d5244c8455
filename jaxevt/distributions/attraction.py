"""The limit of the maxima of any law, by differentiating its log survival function.

With the hazard r, the local shape is the derivative of 1 / r (von Mises). The maximum of n
values is near a GEV with loc b = isf(1 / n), scale 1 / r(b) and the local shape at b.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from jaxevt._core.checks import check_values
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.derivatives import partial_derivative
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Data

LogSf = Callable[[Array], Array]
Support = tuple[float, float]


class Norming(NamedTuple):
    """The constants that bring the maximum of a block near to a standard extreme value law.

    `norming_constants` returns this named tuple. The maximum, less `loc` and divided by `scale`, is
    near a `GEV` with location 0, scale 1 and this `shape`. Each field is shaped as the block sizes
    are.

    Attributes:
        loc: The level that one value of a block exceeds on average.
        scale: The spread of the maximum, in the same units.
        shape: The `local_shape` at `loc`. It tends to the limiting shape as the blocks grow.

    Example:
        >>> norming = evt.distributions.norming_constants(lambda x: -x / 2, np.exp(3))
        >>> print(f"{evt.GEV(*norming).isf(0.01):.1f}")  # one maximum in 100 exceeds it
        15.2
    """

    loc: Array
    scale: Array
    shape: Array


class Attraction(NamedTuple):
    """The extreme value law that the maxima of a distribution tend to.

    `domain_of_attraction` returns this named tuple.

    Attributes:
        shape: The shape of the limiting `GEV`, or NaN if it could not be found.

    Example:
        >>> evt.distributions.Attraction(shape=0.25).domain
        'frechet'
    """

    shape: Array

    @property
    def domain(self) -> str:
        """The name of the type of the limit.

        It is "gumbel" for a shape within 0.01 of zero. Otherwise it is "frechet" for a positive
        shape, which is a heavy tail, and "weibull" for a negative one, which is a bounded tail. For
        a shape of NaN it is "unknown".
        """
        if math.isnan(self.shape):
            return "unknown"
        return "gumbel" if abs(self.shape) < 0.01 else "frechet" if self.shape > 0 else "weibull"


def _mills_ratio(logsf: LogSf, x: Array) -> Array:
    return -1 / partial_derivative(logsf, 0)(x)


def local_shape(logsf: LogSf, x: Data) -> Array:
    r"""What extreme value shape does a law's tail appear to have at a given level?

    A `GPD` fitted over a finite threshold sees about this shape, and not the limiting one. Use it
    to judge how far out a known law must be followed before the two agree. With the law's survival
    function :math:`S` and its hazard rate :math:`r`, the local shape at a level :math:`x` is

    .. math:: \xi(x) = \frac{d}{dx} \frac{1}{r(x)}, \qquad r(x) = -\frac{d}{dx} \log S(x)

    Both derivatives come from automatic differentiation. If the local shape has a limit at the
    upper end point, that is the shape of the `GEV` that maxima tend to (von Mises' condition).

    Args:
        logsf: The logarithm of the chance of exceeding a level, as an elementwise JAX function
            such as a law's `Distribution.logsf`.
        x: The levels, a number or an array.

    Returns:
        The local shape, in an array shaped as `x` is.

    Example:
        >>> print(f"{evt.distributions.local_shape(evt.distributions.Normal().logsf, 3.0):.3f}")
        -0.086

    References:
        Smith (1987), *Approximations in extreme value theory*.
    """
    return partial_derivative(partial(_mills_ratio, logsf), 0)(jnp.asarray(as_float(x, "x")))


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
    r"""Which extreme value law is near to that of the maximum of so many values of a known law?

    Use it to find the `GEV` that a fit to block maxima should come near. Take blocks of :math:`n`
    independent values, with survival function :math:`S` and density :math:`f`. The location
    :math:`\mu_n` and the scale :math:`\sigma_n` that standardise their maximum are given by

    .. math:: S(\mu_n) = \frac{1}{n}, \qquad \sigma_n = \frac{S(\mu_n)}{f(\mu_n)}

    The shape is the `local_shape` at :math:`\mu_n`.

    Args:
        logsf: The logarithm of the chance of exceeding a level, as an elementwise JAX function
            such as a law's `Distribution.logsf`.
        n: The number of values in a block, more than 1: a number or an array.
        support: The lowest and highest levels to search, for a formula that misbehaves outside
            the law's support.

    Returns:
        A `Norming` of `loc`, `scale` and `shape`, each shaped as `n` is. They are NaN if they
        cannot be found.

    Example:
        >>> loc, scale, _ = evt.distributions.norming_constants(lambda x: -x / 2, np.exp(3))
        >>> print(f"{loc:.3f} {scale:.3f}")
        6.000 2.000

    References:
        Smith (1987), *Approximations in extreme value theory*.
    """
    n = as_float(n, "n")
    check_values("n", n, lambda v: v > 1, "more than 1")
    return _norming(logsf, jnp.log(n), support)


def domain_of_attraction(logsf: LogSf, *, support: Support = (-math.inf, math.inf)) -> Attraction:
    r"""Which extreme value law do the maxima of a known law tend to?

    Use it to find the true shape for a simulation from a law of your own. The shape :math:`\xi` of
    the limiting `GEV` is the limit of the `local_shape` :math:`\xi(x)`, as the level :math:`x`
    rises to the law's upper end point :math:`x^*`:

    .. math:: \xi = \lim_{x \to x^*} \xi(x)

    The local shape is followed as far out as floating-point numbers allow, and extrapolated from
    there. This is numerical evidence, not proof, and needs float64 to be good to 0.01.

    Args:
        logsf: The logarithm of the chance of exceeding a level, as an elementwise JAX function
            such as a law's `Distribution.logsf`.
        support: The lowest and highest levels to search, for a formula that misbehaves outside
            the law's support.

    Returns:
        An `Attraction`, with the limiting `shape` and the name of its `domain`.

    Example:
        >>> evt.distributions.domain_of_attraction(evt.distributions.Normal().logsf).domain
        'gumbel'

    References:
        De Haan and Ferreira (2007), *Extreme Value Theory: An Introduction*.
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
