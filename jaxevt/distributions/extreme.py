"""The generalised extreme value and generalised Pareto distributions."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.compilation.programs import compiled
from jaxevt._core.numerics.special import (
    gamma_excess,
    log1mexp,
    log_gamma_remainder,
    shape_exp,
    shape_log,
)
from jaxevt._core.pytree import Array, Numbers, Real, pytree
from jaxevt.distributions.base import Distribution, elementwise, quantile_with_ends

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


def log_intensity(y: Array, log_scale: Real, shape: Real) -> Numbers:
    """The log of the rate at which extremes fall at the value whose reduced variate is y.

    It is the GPD's log density. Less exp(-y), the expected number beyond, it is the GEV's.
    """
    return -log_scale - (1 + shape) * y


@pytree
class ShapeLaw(Distribution):
    """Laws of a standard form, such as Gumbel, in y = log(1 + shape (x - loc) / scale) / shape."""

    loc: Real = 0.0
    scale: Real = 1.0
    shape: Real = 0.0
    _bend_per_shape: ClassVar = 1.0

    @property
    def _bend(self) -> Real:
        """What stands for the shape in y."""
        return self.shape if self._bend_per_shape == 1 else self._bend_per_shape * self.shape

    @staticmethod
    def _lowest_y(dtype: np.dtype) -> float:
        return -np.inf

    @staticmethod
    def _standard_logcdf(y: Array, bend: Real) -> Array:
        raise NotImplementedError

    @elementwise
    def logcdf(self, x: Array) -> Array:
        return self._of_y(x, lambda y: self._standard_logcdf(y, self._bend), -jnp.inf, 0)

    def _of_y(
        self, x: Array, inside: Callable[[Array], Numbers], below: Real, above: Real
    ) -> Array:
        """`inside(y)` on the support and constants off it, with no NaN in any gradient."""
        loc, scale, shape, point = jax.lax.stop_gradient((self.loc, self.scale, self._bend, x))
        z = (point - loc) / scale
        y = shape_log(z, shape)
        within = jnp.isfinite(y) & (y >= self._lowest_y(x.dtype))
        y = shape_log(jnp.where(within, x - self.loc, self.scale * 0) / self.scale, self._bend)
        return jnp.where(within, inside(y), jnp.where(z > 0, above, below))

    def _from_y(self, y: Array) -> Array:
        return jnp.asarray(self.loc + self.scale * shape_exp(y, self._bend))

    def _end_point(self, exists: Real, otherwise: float) -> Array:
        finite = self.loc - self.scale / jnp.where(exists, self._bend, 1)
        return jnp.where(exists, finite, otherwise)

    def _ends(self) -> tuple[Array, Array]:
        return self._end_point(self.shape > 0, -jnp.inf), self._end_point(self.shape < 0, jnp.inf)

    def _moment(self, limit: float, formula: Callable[[Array], Numbers]) -> Array:
        """`formula(shape)` below `limit`, and infinite from there."""
        exists = self.shape < limit
        value = jnp.where(exists, formula(jnp.where(exists, self.shape, 0)), jnp.inf)
        return jnp.where(self._valid(), value, jnp.nan)


@pytree
class GEV(ShapeLaw):
    r"""The generalised extreme value (GEV) distribution, the law of block maxima.

    Use it for the largest value of each year or other long block, such as annual floods. It is the
    only limit that rescaled maxima of ever more independent values can have. `fit_gev` fits it.
    With location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, its distribution
    function is

    .. math::

        F(x) = \exp\left(-\left(1 + \xi \frac{x - \mu}{\sigma}\right)^{-1/\xi}\right)

    wherever :math:`1 + \xi (x - \mu) / \sigma > 0`. At shape 0 it is the Gumbel law,
    :math:`F(x) = \exp(-e^{-(x - \mu) / \sigma})`. A positive shape gives a heavy upper tail and a
    lower end point, and a negative shape an upper end point. Either end point is at
    :math:`\mu - \sigma / \xi`.

    Attributes:
        loc: The location :math:`\mu`, in the units of the data.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.
        shape: The shape :math:`\xi`. SciPy's `genextreme` has the other sign, ``c = -shape``.

    Example:
        >>> print(f"{evt.GEV(loc=3.87, scale=0.2, shape=-0.05).isf(0.01):.3f}")  # 100-year level
        4.692

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """

    @staticmethod
    def _lowest_y(dtype: np.dtype) -> float:
        return -float(np.log(np.finfo(dtype).max)) + 1  # below it exp(-y) overflows

    @staticmethod
    def _standard_logcdf(y: Array, bend: Real) -> Array:
        return -jnp.exp(-y)

    @elementwise
    def logpdf(self, x: Array) -> Array:
        def inside(y: Array) -> Numbers:
            return log_intensity(y, jnp.log(self.scale), self.shape) - jnp.exp(-y)

        return self._of_y(x, inside, -jnp.inf, -jnp.inf)

    @elementwise
    def logsf(self, x: Array) -> Array:
        def inside(y: Array) -> Array:
            far = y > 18  # where the series is exact to rounding, and cannot underflow
            rate = jnp.exp(-y)
            return jnp.where(far, -y - rate / 2, log1mexp(jnp.where(far, 1, rate)))

        return self._of_y(x, inside, 0, -jnp.inf)

    @elementwise
    def ppf(self, p: Array) -> Array:
        return quantile_with_ends(p, lambda p: self._from_y(-jnp.log(-jnp.log(p))), *self._ends())

    @elementwise
    def isf(self, p: Array) -> Array:
        lower, upper = self._ends()
        return quantile_with_ends(p, lambda p: self._from_y(-jnp.log(-jnp.log1p(-p))), upper, lower)

    def to_scipy(self) -> "rv_frozen":
        """Converts the law to its equal in SciPy.

        `jaxevt.distributions.from_scipy` goes the other way.

        Returns:
            A frozen `scipy.stats.genextreme`, whose ``c`` is minus the shape.

        Example:
            >>> frozen = evt.GEV(loc=10, scale=2, shape=0.2).to_scipy()
            >>> print(*frozen.args)  # c, loc, scale
            -0.2 10.0 2.0
        """
        from scipy.stats import genextreme  # slow to import

        return genextreme(-np.asarray(self.shape), np.asarray(self.loc), np.asarray(self.scale))

    @compiled()
    def mean(self) -> Array:
        r"""Gives the mean, which is infinite for a shape of 1 or more.

        With location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, and the gamma
        function :math:`\Gamma`, it is

        .. math:: \mu + \sigma \frac{\Gamma(1 - \xi) - 1}{\xi}

        At shape 0 the fraction is Euler's constant, about 0.5772.

        Returns:
            The mean in the units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.GEV(loc=100, scale=20, shape=0.1).mean():.1f}")
            113.7
        """
        return self._moment(1, lambda shape: self.loc + self.scale * gamma_excess(shape))

    @compiled()
    def var(self) -> Array:
        r"""Gives the variance, which is infinite for a shape of 1/2 or more.

        With scale :math:`\sigma`, shape :math:`\xi` and the gamma function :math:`\Gamma`, it is

        .. math:: \sigma^2 \frac{\Gamma(1 - 2 \xi) - \Gamma(1 - \xi)^2}{\xi^2}

        At shape 0 the fraction is :math:`\pi^2 / 6`.

        Returns:
            The variance in the squared units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.GEV(shape=0).var():.3f} {evt.GEV(shape=0.5).var()}")
            1.645 inf
        """

        def formula(shape: Array) -> Array:
            spread = 4 * log_gamma_remainder(2 * shape) - 2 * log_gamma_remainder(shape)
            gamma = 1 + shape * gamma_excess(shape)
            return (self.scale * gamma) ** 2 * shape_exp(spread, shape**2)

        return self._moment(0.5, formula)


@pytree
class GPD(ShapeLaw):
    r"""The generalised Pareto distribution (GPD), the law of values over a high threshold.

    Use it for what lies beyond a threshold, such as heavy rain or large claims. `fit_gpd` fits it.
    With threshold :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, its distribution
    function is

    .. math:: F(x) = 1 - \left(1 + \xi \frac{x - \mu}{\sigma}\right)^{-1/\xi}, \qquad x \ge \mu

    At shape 0 it is the exponential law, :math:`F(x) = 1 - e^{-(x - \mu) / \sigma}`. A positive
    shape gives a heavy tail, and a negative one an upper end point at :math:`\mu - \sigma / \xi`.
    Its chances are those of a value that is already known to exceed the threshold.

    Attributes:
        loc: The threshold :math:`\mu`, in the units of the data.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.
        shape: The shape :math:`\xi`. It is also that of the `GEV` of the variable's block maxima.

    Example:
        >>> print(f"{evt.GPD(loc=30, scale=7.4, shape=0.18).sf(100):.5f}")
        0.00399

    References:
        Pickands (1975), *Statistical inference using extreme order statistics*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """

    def to_scipy(self) -> "rv_frozen":
        """Converts the law to its equal in SciPy.

        `jaxevt.distributions.from_scipy` goes the other way.

        Returns:
            A frozen `scipy.stats.genpareto`, whose ``c`` is the shape.

        Example:
            >>> frozen = evt.GPD(loc=30, scale=7, shape=0.2).to_scipy()
            >>> print(*frozen.args)  # c, loc, scale
            0.2 30.0 7.0
        """
        from scipy.stats import genpareto  # slow to import

        return genpareto(np.asarray(self.shape), np.asarray(self.loc), np.asarray(self.scale))

    @staticmethod
    def _lowest_y(dtype: np.dtype) -> float:
        return 0.0

    @staticmethod
    def _standard_logcdf(y: Array, bend: Real) -> Array:
        return jnp.where(y > 0, log1mexp(jnp.where(y > 0, y, 1)), -jnp.inf)

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return self._of_y(
            x, lambda y: log_intensity(y, jnp.log(self.scale), self.shape), -jnp.inf, -jnp.inf
        )

    @elementwise
    def cdf(self, x: Array) -> Array:
        return self._of_y(x, lambda y: -jnp.expm1(-y), 0, 1)

    @elementwise
    def logsf(self, x: Array) -> Array:
        return self._of_y(x, jnp.negative, 0, -jnp.inf)

    @elementwise
    def ppf(self, p: Array) -> Array:
        upper = self._end_point(self.shape < 0, jnp.inf)
        return quantile_with_ends(p, lambda p: self._from_y(-jnp.log1p(-p)), self.loc, upper)

    @elementwise
    def isf(self, p: Array) -> Array:
        upper = self._end_point(self.shape < 0, jnp.inf)
        return quantile_with_ends(p, lambda p: self._from_y(-jnp.log(p)), upper, self.loc)

    @compiled()
    def mean(self) -> Array:
        r"""Gives the mean, which is infinite for a shape of 1 or more.

        With threshold :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`, it is

        .. math:: \mu + \frac{\sigma}{1 - \xi}

        Returns:
            The mean in the units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.GPD(loc=30, scale=8, shape=0.2).mean():.1f}")
            40.0
        """
        return self._moment(1, lambda shape: self.loc + self.scale / (1 - shape))

    @compiled()
    def var(self) -> Array:
        r"""Gives the variance, which is infinite for a shape of 1/2 or more.

        With scale :math:`\sigma` and shape :math:`\xi`, it is

        .. math:: \frac{\sigma^2}{(1 - \xi)^2 (1 - 2 \xi)}

        Returns:
            The variance in the squared units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.GPD(loc=30, scale=3, shape=0.25).var():.1f}")
            32.0
        """
        return self._moment(0.5, lambda shape: (self.scale / (1 - shape)) ** 2 / (1 - 2 * shape))
