"""The laws that flood and rainfall studies fit beside the GEV.

In each, shape 0 is a symmetric law, a positive shape a long upper tail and a lower end point,
and a negative shape the mirror image of that.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxevt._core.compilation.programs import compiled
from jaxevt._core.numerics.special import log_gamma_remainder, normal_logcdf, shape_exp
from jaxevt._core.pytree import Array, Numbers, Real, pytree
from jaxevt.distributions import gamma_functions as gamma
from jaxevt.distributions.base import elementwise, quantile_with_ends
from jaxevt.distributions.extreme import ShapeLaw
from jaxevt.distributions.lmoments import Nodes, running_integral
from jaxevt.distributions.transformed import Exponentiated


class _Skewed(ShapeLaw):
    """A law whose mirror image is that with the opposite shape."""

    @staticmethod
    def _standard_logpdf(y: Array, bend: Real) -> Array:
        raise NotImplementedError

    @classmethod
    def _logpdf_at(cls, y: Array, log_scale: Real, bend: Real) -> Numbers:
        return cls._standard_logpdf(y, bend) - bend * y - log_scale

    @staticmethod
    def _standard_ppf(p: Array, bend: Real) -> Array:
        raise NotImplementedError

    @elementwise
    def logpdf(self, x: Array) -> Array:
        """The log density; -inf outside the support."""

        def inside(y: Array) -> Numbers:
            return self._logpdf_at(y, jnp.log(self.scale), self._bend)

        return self._of_y(x, inside, -jnp.inf, -jnp.inf)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        """log P(X <= x)."""
        return self._of_y(x, lambda y: self._standard_logcdf(y, self._bend), -jnp.inf, 0)

    @elementwise
    def logsf(self, x: Array) -> Array:
        """log P(X > x)."""
        return self._of_y(x, lambda y: self._standard_logcdf(-y, -self._bend), 0, -jnp.inf)

    @elementwise
    def ppf(self, p: Array) -> Array:
        """The level with probability `p` below it."""
        return quantile_with_ends(
            p, lambda p: self._from_y(self._standard_ppf(p, self._bend)), *self._ends()
        )

    @elementwise
    def isf(self, p: Array) -> Array:
        """The level with probability `p` above it."""
        return quantile_with_ends(
            p, lambda p: self._from_y(-self._standard_ppf(p, -self._bend)), *self._ends()[::-1]
        )


@pytree
class GeneralizedLogistic(_Skewed):
    """The law of UK flood practice: cdf 1 / (1 + (1 + shape (x - loc) / scale)^(-1 / shape)).

    `loc` is the median, and shape 0 the logistic law. Hosking and Wallis (1997) have k = -shape.

    Example:
        >>> print(f"{evt.distributions.GeneralizedLogistic(100, 20, 0.2).isf(0.01):.1f}")
        250.7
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
        """The mean; infinite for |shape| >= 1."""
        size = ShapeLaw(0.0, self.scale, jnp.abs(self.shape))
        shift = size._moment(1, lambda shape: shape_exp(shape * _even_remainder(shape), shape))
        return self.loc + jnp.sign(self.shape) * self.scale * shift

    @compiled()
    def var(self) -> Array:
        """The variance; infinite for |shape| >= 1/2."""

        def formula(shape: Array) -> Array:
            once, twice = _even_remainder(shape), _even_remainder(2 * shape)
            spread = shape_exp(4 * twice - 2 * once, shape**2)
            return self.scale**2 * jnp.exp(2 * shape**2 * once) * spread

        return ShapeLaw(self.loc, self.scale, jnp.abs(self.shape))._moment(0.5, formula)


def _even_remainder(shape: Array) -> Array:
    """log(Gamma(1 - shape) Gamma(1 + shape)) / shape^2."""
    return log_gamma_remainder(shape) + log_gamma_remainder(-shape)


@pytree
class LogNormal3(_Skewed):
    """The three-parameter lognormal: log(1 + shape (x - loc) / scale) / shape is standard normal.

    `loc` is the median, and shape 0 the normal law. The log of the distance from the end point,
    loc - scale / shape, has deviation |shape|. Hosking and Wallis (1997) have k = -shape.

    Example:
        >>> print(f"{evt.distributions.LogNormal3(100, 30, 0.5).support()[0]:.0f}")
        40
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
        """The mean."""
        return self._moment(math.inf, lambda s: self.loc + self.scale * shape_exp(s / 2, s))

    @compiled()
    def var(self) -> Array:
        """The variance."""
        return self._moment(
            math.inf, lambda s: self.scale**2 * jnp.exp(s**2) * shape_exp(1 + 0 * s, s**2)
        )


@pytree
class PearsonIII(_Skewed):
    """A shifted gamma law with mean `loc`, standard deviation `scale` and skewness `shape`.

    Shape 0 is the normal law. The parameters are those of SciPy's `pearson3`.

    Example:
        >>> print(f"{evt.distributions.PearsonIII(shape=1).isf(0.01):.4f}")
        3.0226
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
        """The mean."""
        return self._moment(math.inf, lambda _: jnp.asarray(self.loc))

    @compiled()
    def var(self) -> Array:
        """The variance."""
        return self._moment(math.inf, lambda _: jnp.square(self.scale))

    def _nodes(self, dtype: Any) -> Nodes:
        """Placed by the density, since each quantile would take a search."""
        grid, step = np.linspace(-9, 9, 97, retstep=True)
        t, bend = jnp.asarray(grid, dtype), jnp.asarray(self._bend, dtype)
        side, unit = jnp.where(bend < 0, -1, 1).astype(dtype), (1 + bend**2) ** -0.5
        stretch = bend**2 / 2 * jnp.exp(-side * t / 2)  # towards the long tail of y
        y = unit * (t - side * (stretch - bend**2 / 2))
        weights = float(step) * unit * (1 + stretch / 2) * jnp.exp(gamma.log_density(y, bend))
        return Nodes(jnp.asarray(self._from_y(y)), running_integral(weights), weights)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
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
    """The law of US flood practice: log10(x) is Pearson III, and the parameters are of that log.

    They are its mean, standard deviation and skewness. Shape 0 is a lognormal law.

    Example:
        >>> print(f"{evt.distributions.LogPearsonIII(3, 0.25, -0.2).isf(0.01):.0f}")
        3504
    """

    loc: Real = 0.0
    scale: Real = 1.0
    shape: Real = 0.0

    def _of_log(self) -> PearsonIII:
        return PearsonIII(math.log(10) * self.loc, math.log(10) * self.scale, self.shape)
