"""More parent laws: the gamma and logistic, and those that are increasing functions of others."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jax.typing import DTypeLike

from jaxevt._core.pytree import Array, Numbers, Real, pytree
from jaxevt.distributions import gamma_functions as gamma
from jaxevt.distributions.base import Distribution, elementwise, quantile_with_ends
from jaxevt.distributions.parents import Beta, Normal, Symmetric


@pytree
class Logistic(Symmetric):
    r"""The logistic distribution, a symmetric law with two exponential tails.

    In a simulation it stands for data that is bell-shaped, with longer tails than the `Normal`
    law's. With location :math:`\mu` and scale :math:`\sigma`, its distribution function is

    .. math:: F(x) = \frac{1}{1 + e^{-(x - \mu) / \sigma}}

    Its maxima tend to a `GEV` of shape 0, so its attribute `shape` is 0.

    Attributes:
        loc: The location :math:`\mu`, which is the mean and the median.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.

    Example:
        >>> print(f"{evt.distributions.Logistic().isf(0.01):.1f}")  # log(99)
        4.6

    References:
        Johnson, Kotz and Balakrishnan (1995), *Continuous Univariate Distributions, Volume 2*.
    """

    loc: Real = 0.0
    scale: Real = 1.0
    shape: ClassVar = 0.0

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return self.logcdf(x) + self.logsf(x) - jnp.log(self.scale)

    def _standard_logcdf(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(z)

    def _standard_ppf(self, p: Array) -> Array:
        return jnp.log(p) - jnp.log1p(-p)


@pytree
class Gamma(Distribution):
    r"""The gamma distribution, a skewed law for positive amounts such as the rain of a wet day.

    With exponent :math:`a`, scale :math:`\sigma` and the gamma function :math:`\Gamma`, its
    density is

    .. math:: f(x) = \frac{x^{a - 1} e^{-x / \sigma}}{\Gamma(a) \sigma^a}, \qquad x > 0

    Its maxima tend to a `GEV` of shape 0, so its attribute `shape` is 0.

    Attributes:
        a: The exponent, which is positive and often called the gamma shape. At 1 the law is
            `Exponential`.
        scale: The scale :math:`\sigma`, which is positive. The mean is :math:`a \sigma`.

    Example:
        >>> print(f"{evt.distributions.Gamma(a=2).pdf(1):.2f}")  # x exp(-x)
        0.37

    References:
        Johnson, Kotz and Balakrishnan (1994), *Continuous Univariate Distributions, Volume 1*.
    """

    a: Real
    scale: Real = 1.0
    shape: ClassVar = 0.0
    _positive: ClassVar = ("a", "scale")

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return stats.gamma.logpdf(x, self.a, scale=self.scale)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        return self._log_chance(x, 0, -jnp.inf, 0)

    @elementwise
    def logsf(self, x: Array) -> Array:
        return self._log_chance(x, 1, 0, -jnp.inf)

    @elementwise
    def ppf(self, p: Array) -> Array:
        return quantile_with_ends(p, lambda p: self._solve(p, 1), 0, jnp.inf)

    @elementwise
    def isf(self, p: Array) -> Array:
        return quantile_with_ends(p, lambda p: self._solve(p, -1), jnp.inf, 0)

    def _log_chance(self, x: Array, side: int, below: float, above: float) -> Array:
        inside, bend = (x > 0) & (x < jnp.inf), jnp.asarray(self.a, x.dtype) ** -0.5
        y = jnp.log(jnp.where(inside, x, 1) / (self.a * self.scale)) / bend
        return jnp.where(inside, gamma.log_chances(y, bend)[side], jnp.where(x > 0, above, below))

    def _solve(self, p: Array, sign: int) -> Numbers:
        bend = sign * jnp.asarray(self.a, p.dtype) ** -0.5
        return self.a * self.scale * jnp.exp(bend * gamma.quantile(p, bend))

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        return self.scale * jax.random.gamma(key, self.a, shape, dtype)


class Exponentiated(Distribution):
    """The law of exp(Y)."""

    def _of_log(self) -> Distribution:
        raise NotImplementedError

    @elementwise
    def logpdf(self, x: Array) -> Array:
        log = jnp.log(jnp.where(x > 0, x, 1))
        return jnp.where(x > 0, self._of_log().logpdf(log) - log, -jnp.inf)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        return self._of_log().logcdf(jnp.log(jnp.maximum(x, 0)))

    @elementwise
    def logsf(self, x: Array) -> Array:
        return self._of_log().logsf(jnp.log(jnp.maximum(x, 0)))

    @elementwise
    def ppf(self, p: Array) -> Array:
        return jnp.exp(self._of_log().ppf(p))

    @elementwise
    def isf(self, p: Array) -> Array:
        return jnp.exp(self._of_log().isf(p))

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        return jnp.exp(self._of_log()._draw(key, shape, dtype))


@pytree
class LogNormal(Exponentiated):
    r"""The lognormal distribution, the law of a variable whose logarithm is normal.

    It models claim sizes and concentrations. Its tail is lighter than any power law, yet looks
    heavy in samples of a usual size. With median :math:`m`, and standard deviation :math:`s` of
    the natural logarithm, its distribution function is

    .. math:: F(x) = \Phi\left(\frac{\log(x / m)}{s}\right), \qquad x > 0

    where :math:`\Phi` is that of the standard normal law. `LogNormal3` adds a shift.

    Its maxima tend to a `GEV` of shape 0, so its attribute `shape` is 0.

    Attributes:
        sigma: The standard deviation :math:`s` of the natural logarithm, which is positive.
        scale: The median :math:`m`, which is positive.

    Example:
        >>> print(f"{evt.distributions.LogNormal(sigma=1, scale=10).isf(0.025):.0f}")
        71

    References:
        Johnson, Kotz and Balakrishnan (1994), *Continuous Univariate Distributions, Volume 1*.
    """

    sigma: Real = 1.0
    scale: Real = 1.0
    shape: ClassVar = 0.0
    _positive: ClassVar = ("sigma", "scale")

    def _of_log(self) -> Normal:
        return Normal(jnp.log(self.scale), self.sigma)


@pytree
class LogGamma(Exponentiated):
    r"""The log-gamma distribution, the law of a variable whose logarithm is gamma.

    Its tail nears a power law very slowly, which makes it a hard case for tail index estimators
    such as `hill`. With tail exponent :math:`\alpha`, gamma exponent :math:`a` and the gamma
    function :math:`\Gamma`, its density is

    .. math:: f(x) = \frac{\alpha^a}{\Gamma(a)} (\log x)^{a - 1} x^{-\alpha - 1}, \qquad x > 1

    The chance of exceeding :math:`x` falls like :math:`x^{-\alpha} (\log x)^{a - 1}`. SciPy's
    `loggamma` is another law, that of the logarithm of a gamma variable.

    Attributes:
        a: The exponent of the `Gamma` law of the logarithm, which is positive. At 1 the variable
            is `Pareto`.
        alpha: The tail exponent :math:`\alpha`, which is positive. It is 1 over the scale of that
            gamma law.

    Example:
        >>> law = evt.distributions.LogGamma(a=2, alpha=2)
        >>> print(f"{law.shape} {law.pdf(2):.2f}")
        0.5 0.35

    References:
        Beirlant, Goegebeur, Segers and Teugels (2004), *Statistics of Extremes: Theory and
        Applications*.
    """

    a: Real
    alpha: Real
    _positive: ClassVar = ("a", "alpha")

    @property
    def shape(self) -> Real:
        """The shape of the `GEV` that maxima tend to, which is 1 / `alpha`."""
        return 1 / self.alpha

    def _of_log(self) -> Gamma:
        return Gamma(self.a, 1 / self.alpha)


@pytree
class FisherF(Distribution):
    r"""Fisher's F distribution, the law of a ratio of two independent estimates of a variance.

    In a simulation it stands for positive data with a heavy tail. With :math:`m` degrees of
    freedom in the numerator and :math:`n` in the denominator, its density is

    .. math::

        f(x) = \frac{(m / n)^{m / 2} x^{m / 2 - 1}}{B(m / 2, n / 2) (1 + m x / n)^{(m + n) / 2}},
        \qquad x > 0

    where :math:`B` is the beta function.

    Attributes:
        dfn: The degrees of freedom :math:`m` of the numerator, any positive number.
        dfd: The degrees of freedom :math:`n` of the denominator, any positive number. Fewer give
            a heavier tail.

    Example:
        >>> law = evt.distributions.FisherF(dfn=2, dfd=4)
        >>> print(f"{law.shape} {law.pdf(2):.3f}")
        0.5 0.125

    References:
        Johnson, Kotz and Balakrishnan (1995), *Continuous Univariate Distributions, Volume 2*.
    """

    dfn: Real
    dfd: Real
    _positive: ClassVar = ("dfn", "dfd")

    @property
    def shape(self) -> Real:
        """The shape of the `GEV` that maxima tend to, which is 2 / `dfd`."""
        return 2 / self.dfd

    def _beta(self) -> Beta:
        """The law of `_share`, which is small, and so accurate, in the upper tail."""
        return Beta(self.dfd / 2, self.dfn / 2)

    def _share(self, x: Array) -> Numbers:
        return self.dfd / (self.dfd + self.dfn * jnp.maximum(x, 0))

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return self._beta().logpdf(self._share(x)) + jnp.log(
            self._share(x) ** 2 * self.dfn / self.dfd
        )

    @elementwise
    def logcdf(self, x: Array) -> Array:
        return self._beta().logsf(self._share(x))

    @elementwise
    def logsf(self, x: Array) -> Array:
        return self._beta().logcdf(self._share(x))

    @elementwise
    def ppf(self, p: Array) -> Array:
        return 1 / FisherF(self.dfd, self.dfn).isf(p)

    @elementwise
    def isf(self, p: Array) -> Array:
        return (1 / self._beta().ppf(p) - 1) * self.dfd / self.dfn

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        return jax.random.f(key, self.dfn, self.dfd, shape, dtype)
