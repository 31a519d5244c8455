"""The laws that flood and rainfall studies fit beside the GEV.

In each, shape 0 is a symmetric law, a positive shape a long upper tail and a lower end point,
and a negative shape the mirror image of that.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import DTypeLike

from jaxevt._core.compilation.programs import compiled
from jaxevt._core.numerics.special import log_gamma_remainder, normal_logcdf, shape_exp
from jaxevt._core.pytree import Array, Numbers, Real, pytree
from jaxevt.distributions import gamma_functions as gamma
from jaxevt.distributions.base import elementwise, quantile_with_ends
from jaxevt.distributions.extreme import ShapeLaw
from jaxevt.distributions.lmoments import Nodes, running_integral
from jaxevt.distributions.transformed import Exponentiated


class SkewedLaw(ShapeLaw):
    """A law whose mirror image is that with the opposite shape."""

    @staticmethod
    def _standard_logpdf(y: Array, bend: Real) -> Array:
        raise NotImplementedError

    @classmethod
    def _logpdf_at(cls, y: Array, log_scale: Real, bend: Real) -> Array:
        return cls._standard_logpdf(y, bend) - y * bend - log_scale

    @staticmethod
    def _standard_ppf(p: Array, bend: Real) -> Array:
        raise NotImplementedError

    @elementwise
    def logpdf(self, x: Array) -> Array:
        def inside(y: Array) -> Numbers:
            return self._logpdf_at(y, jnp.log(self.scale), self._bend)

        return self._of_y(x, inside, -jnp.inf, -jnp.inf)

    @elementwise
    def logsf(self, x: Array) -> Array:
        return self._of_y(x, lambda y: self._standard_logcdf(-y, -self._bend), 0, -jnp.inf)

    @elementwise
    def ppf(self, p: Array) -> Array:
        return quantile_with_ends(
            p, lambda p: self._from_y(self._standard_ppf(p, self._bend)), *self._ends()
        )

    @elementwise
    def isf(self, p: Array) -> Array:
        return quantile_with_ends(
            p, lambda p: self._from_y(-self._standard_ppf(p, -self._bend)), *self._ends()[::-1]
        )


@pytree
class GeneralizedLogistic(SkewedLaw):
    r"""The generalised logistic distribution, the law of annual floods in UK practice.

    It is an alternative to the `GEV` for annual maxima, which `fit_distribution` fits.
    With location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, its distribution
    function is

    .. math:: F(x) = \frac{1}{1 + (1 + \xi (x - \mu) / \sigma)^{-1/\xi}}

    At shape 0 it is the `jaxevt.distributions.Logistic` law. A positive shape gives a heavy upper
    tail and a lower end point at :math:`\mu - \sigma / \xi`. A negative shape gives the mirror
    image of that.

    Attributes:
        loc: The location :math:`\mu`, which is the median.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.
        shape: The shape :math:`\xi`. Hosking and Wallis use the other sign, ``k = -shape``.

    Example:
        >>> print(f"{evt.distributions.GeneralizedLogistic(100, 20, 0.2).isf(0.01):.1f}")
        250.7

    References:
        Hosking and Wallis (1997), *Regional Frequency Analysis: An Approach Based on L-Moments*.
    """

    @staticmethod
    def _standard_logpdf(y: Array, bend: Real) -> Array:
        return -y + 2 * jax.nn.log_sigmoid(y)

    @staticmethod
    def _standard_logcdf(y: Array, bend: Real) -> Array:
        return jax.nn.log_sigmoid(y)

    @staticmethod
    def _standard_ppf(p: Array, bend: Real) -> Array:
        return jnp.log(p) - jnp.log1p(-p)

    @compiled()
    def mean(self) -> Numbers:
        r"""Gives the mean, which is finite only for a shape between -1 and 1.

        With location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, it is

        .. math:: \mu + \frac{\sigma}{\xi} \left(\frac{\pi \xi}{\sin \pi \xi} - 1\right)

        At shape 0 it is :math:`\mu`. From a shape of 1 up it is inf, and from -1 down it is -inf.

        Returns:
            The mean in the units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.GeneralizedLogistic(100, 20, 0.2).mean():.1f}")
            106.9
        """
        size = ShapeLaw(0.0, self.scale, jnp.abs(self.shape))
        shift = size._moment(1, lambda shape: shape_exp(shape * _even_remainder(shape), shape))
        return self.loc + jnp.sign(self.shape) * self.scale * shift

    @compiled()
    def var(self) -> Array:
        r"""Gives the variance, which is finite only for a shape between -1/2 and 1/2.

        With scale :math:`\sigma` and shape :math:`\xi`, it is

        .. math::

            \frac{\sigma^2}{\xi^2} \left(\frac{2 \pi \xi}{\sin 2 \pi \xi}
            - \left(\frac{\pi \xi}{\sin \pi \xi}\right)^2\right)

        At shape 0 it is :math:`\pi^2 \sigma^2 / 3`.

        Returns:
            The variance in the squared units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.GeneralizedLogistic(shape=0).var():.2f}")
            3.29
        """

        def formula(shape: Array) -> Array:
            once, twice = _even_remainder(shape), _even_remainder(2 * shape)
            spread = shape_exp(4 * twice - 2 * once, shape**2)
            return self.scale**2 * jnp.exp(2 * shape**2 * once) * spread

        return ShapeLaw(self.loc, self.scale, jnp.abs(self.shape))._moment(0.5, formula)


def _even_remainder(shape: Array) -> Array:
    """log(Gamma(1 - shape) Gamma(1 + shape)) / shape^2."""
    return log_gamma_remainder(shape) + log_gamma_remainder(-shape)


@pytree
class LogNormal3(SkewedLaw):
    r"""The three-parameter lognormal distribution, a law for annual floods and rainfall.

    It is an alternative to the `GEV` for annual maxima, which `fit_distribution` fits.
    With location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, its distribution
    function is

    .. math::

        F(x) = \Phi\left(\frac{1}{\xi} \log\left(1 + \xi \frac{x - \mu}{\sigma}\right)\right)

    where :math:`\Phi` is that of the standard normal law. At shape 0 it is the `Normal` law. A
    positive shape gives a long upper tail and a lower end point at :math:`\mu - \sigma / \xi`. A
    negative shape gives the mirror image of that. The logarithm of the distance from the end point
    is normal, with standard deviation :math:`|\xi|`.

    Attributes:
        loc: The location :math:`\mu`, which is the median.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.
        shape: The shape :math:`\xi`. Hosking and Wallis use the other sign, ``k = -shape``.

    Example:
        >>> print(f"{evt.distributions.LogNormal3(100, 30, 0.5).support()[0]:.0f}")
        40

    References:
        Hosking and Wallis (1997), *Regional Frequency Analysis: An Approach Based on L-Moments*.
    """

    @staticmethod
    def _standard_logpdf(y: Array, bend: Real) -> Array:
        return -(y**2 + math.log(2 * math.pi)) / 2

    @staticmethod
    def _standard_logcdf(y: Array, bend: Real) -> Array:
        return normal_logcdf(y)

    @staticmethod
    def _standard_ppf(p: Array, bend: Real) -> Array:
        return ndtri(p)

    @compiled()
    def mean(self) -> Array:
        r"""Gives the mean, which is finite at every shape.

        With location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, it is

        .. math:: \mu + \sigma \frac{e^{\xi^2 / 2} - 1}{\xi}

        At shape 0 it is :math:`\mu`.

        Returns:
            The mean in the units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.LogNormal3(100, 30, 0.5).mean():.0f}")
            108
        """
        return self._moment(math.inf, lambda s: self.loc + self.scale * shape_exp(s / 2, s))

    @compiled()
    def var(self) -> Array:
        r"""Gives the variance, which is finite at every shape.

        With scale :math:`\sigma` and shape :math:`\xi`, it is

        .. math:: \sigma^2 e^{\xi^2} \frac{e^{\xi^2} - 1}{\xi^2}

        At shape 0 it is :math:`\sigma^2`.

        Returns:
            The variance in the squared units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.LogNormal3(100, 30, 0.5).var():.0f}")
            1313
        """
        return self._moment(
            math.inf, lambda s: self.scale**2 * jnp.exp(s**2) * shape_exp(1 + 0 * s, s**2)
        )


@pytree
class PearsonIII(SkewedLaw):
    r"""The Pearson type III distribution, a shifted gamma law for annual floods and rainfall.

    It is an alternative to the `GEV` for annual maxima, which `fit_distribution` fits. With mean
    :math:`\mu`, standard deviation :math:`\sigma` and skewness :math:`\xi`, its density is

    .. math::

        f(x) = \frac{2 t^{a - 1} e^{-t}}{\sigma |\xi| \Gamma(a)}, \qquad a = \frac{4}{\xi^2},
        \qquad t = a + \frac{2 (x - \mu)}{\sigma \xi} > 0

    where :math:`\Gamma` is the gamma function. At shape 0 it is the `Normal` law. A positive shape
    gives a long upper tail and a lower end point at :math:`\mu - 2 \sigma / \xi`. A negative shape
    gives the mirror image of that. The parameters are those of SciPy's `pearson3`.

    Attributes:
        loc: The mean :math:`\mu`.
        scale: The standard deviation :math:`\sigma`, which is positive.
        shape: The skewness :math:`\xi`.

    Example:
        >>> print(f"{evt.distributions.PearsonIII(shape=1).isf(0.01):.4f}")
        3.0226

    References:
        Hosking and Wallis (1997), *Regional Frequency Analysis: An Approach Based on L-Moments*.
    """

    _bend_per_shape: ClassVar = 0.5

    @staticmethod
    def _standard_logpdf(y: Array, bend: Real) -> Array:
        return gamma.log_density(y, jnp.asarray(bend, y.dtype))

    @staticmethod
    def _standard_logcdf(y: Array, bend: Real) -> Array:
        return gamma.log_chances(y, jnp.asarray(bend, y.dtype))[0]

    @staticmethod
    def _standard_ppf(p: Array, bend: Real) -> Array:
        return gamma.quantile(p, jnp.asarray(bend, p.dtype))

    @compiled()
    def mean(self) -> Array:
        """Gives the mean, which for this law is its location parameter.

        Returns:
            The mean in the units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.PearsonIII(500, 150, 0.8).mean():.0f}")
            500
        """
        return self._moment(math.inf, lambda _: jnp.asarray(self.loc))

    @compiled()
    def var(self) -> Array:
        """Gives the variance, which for this law is the square of its scale parameter.

        Returns:
            The variance in the squared units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.PearsonIII(500, 150, 0.8).var():.0f}")
            22500
        """
        return self._moment(math.inf, lambda _: jnp.square(self.scale))

    def _nodes(self, dtype: DTypeLike) -> Nodes:
        """Placed by the density, since each quantile would take a search."""
        grid, step = np.linspace(-9, 9, 97, retstep=True)
        t, bend = jnp.asarray(grid, dtype), jnp.asarray(self._bend, dtype)
        side, unit = jnp.where(bend < 0, -1, 1).astype(dtype), (1 + bend**2) ** -0.5
        stretch = bend**2 / 2 * jnp.exp(-side * t / 2)  # towards the long tail of y
        y = unit * (t - side * (stretch - bend**2 / 2))
        weights = float(step) * unit * (1 + stretch / 2) * jnp.exp(gamma.log_density(y, bend))
        return Nodes(self._from_y(y), running_integral(weights), weights)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        # Near the normal limit a gamma draw cancels, and Wilson and Hilferty's cube is as good.
        is_near = jnp.abs(self._bend) < float(jnp.finfo(dtype).eps) ** 0.3
        far = jnp.where(is_near, 1, self._bend).astype(dtype)
        first, second = jax.random.split(key)
        skewed = far * jax.random.gamma(first, far**-2, shape, dtype) - 1 / far
        w = jax.random.normal(second, shape, dtype) / 3 - self._bend / 9
        cubed = w * (3 + self._bend * w * (3 + self._bend * w))
        return self.loc + self.scale * jnp.where(is_near, cubed, skewed)


@pytree
class LogPearsonIII(Exponentiated):
    r"""The log-Pearson type III distribution, the law of annual floods in US practice.

    It is the law of a positive variable whose logarithm to base 10 is `PearsonIII`.
    `fit_distribution` fits it. Its distribution function is

    .. math:: F(x) = G(\log_{10} x), \qquad x > 0

    where :math:`G` is that of the `PearsonIII` law with the same parameters. So the parameters
    describe the logarithm, while the methods take and give values in the data's own units. At
    shape 0 it is a lognormal law.

    Attributes:
        loc: The mean of the logarithm to base 10.
        scale: The standard deviation of that logarithm, which is positive.
        shape: The skewness of that logarithm.

    Example:
        >>> print(f"{evt.distributions.LogPearsonIII(3, 0.25, -0.2).isf(0.01):.0f}")
        3504

    References:
        England et al. (2019), *Guidelines for Determining Flood Flow Frequency: Bulletin 17C*.
    """

    loc: Real = 0.0
    scale: Real = 1.0
    shape: Real = 0.0

    def _of_log(self) -> PearsonIII:
        return PearsonIII(math.log(10) * self.loc, math.log(10) * self.scale, self.shape)
