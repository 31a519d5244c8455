"""Parent laws for simulation studies. Each has the `shape` of the GEV that its maxima tend to."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jax.typing import DTypeLike

from jaxevt._core.numerics.special import log1mexp, log_beta, log_betainc, normal_logcdf, tanh_sinh
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Numbers, Real, pytree
from jaxevt.distributions.base import Distribution, elementwise, quantile_with_ends


class _ByHazard(Distribution):
    """A law on (lowest, inf) given by its cumulative hazard, -log sf, and the inverse of that."""

    def _hazard(self, x: Array) -> Numbers:
        raise NotImplementedError

    def _from_hazard(self, hazard: Array) -> Numbers:
        raise NotImplementedError

    def _lowest(self) -> Real:
        return 0.0

    def _on_support(
        self, x: Array, inside: Callable[[Array], Numbers], below: float, above: float
    ) -> Array:
        within = (x > self._lowest()) & (x < jnp.inf)
        value = inside(jnp.where(within, x, self._from_hazard(jnp.ones_like(x))))
        return jnp.where(within, value, jnp.where(x == jnp.inf, above, below))

    @elementwise
    def logsf(self, x: Array) -> Array:
        return self._on_support(x, lambda x: -self._hazard(x), 0, -jnp.inf)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        return self._on_support(x, lambda x: log1mexp(self._hazard(x)), -jnp.inf, 0)

    @elementwise
    def logpdf(self, x: Array) -> Array:
        def inside(x: Array) -> Array:
            hazard, rate = jax.jvp(self._hazard, (x,), (jnp.ones_like(x),))
            return jnp.log(rate) - hazard

        return self._on_support(x, inside, -jnp.inf, -jnp.inf)

    @elementwise
    def ppf(self, p: Array) -> Array:
        return quantile_with_ends(
            p, lambda p: self._from_hazard(-jnp.log1p(-p)), self._lowest(), jnp.inf
        )

    @elementwise
    def isf(self, p: Array) -> Array:
        return quantile_with_ends(
            p, lambda p: self._from_hazard(-jnp.log(p)), jnp.inf, self._lowest()
        )


@pytree
class Pareto(_ByHazard):
    r"""The Pareto distribution, whose tail is exactly a power law.

    It models large losses, and is the ideal case for tail index estimators such as `hill`. With
    tail exponent :math:`\alpha` and scale :math:`\sigma`, its distribution function is

    .. math:: F(x) = 1 - (x / \sigma)^{-\alpha}, \qquad x \ge \sigma

    Attributes:
        alpha: The tail exponent :math:`\alpha`, which is positive. A smaller one is a heavier tail.
        scale: The scale :math:`\sigma`, which is positive and the least possible value.

    Example:
        >>> law = evt.distributions.Pareto(alpha=4)
        >>> law.shape, round(float(law.isf(1e-4)), 6)
        (0.25, 10.0)

    References:
        Johnson, Kotz and Balakrishnan (1994), *Continuous Univariate Distributions, Volume 1*.
    """

    alpha: Real
    scale: Real = 1.0
    _positive: ClassVar = ("alpha", "scale")

    @property
    def shape(self) -> Real:
        """The shape of the `GEV` that maxima tend to, which is 1 / `alpha`."""
        return 1 / self.alpha

    def _lowest(self) -> Real:
        return self.scale

    def _hazard(self, x: Array) -> Numbers:
        return self.alpha * jnp.log(x / self.scale)

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * jnp.exp(hazard / self.alpha)


@pytree
class Frechet(_ByHazard):
    r"""The Fréchet distribution, the limiting law of the maxima of heavy-tailed variables.

    It is a `GEV` of positive shape that starts at 0. With both parameters 1, it is the unit Fréchet
    law, a common scale on which to compare the extremes of several variables. With tail exponent
    :math:`\alpha` and scale :math:`\sigma`, its distribution function is

    .. math:: F(x) = \exp(-(x / \sigma)^{-\alpha}), \qquad x > 0

    Attributes:
        alpha: The tail exponent :math:`\alpha`, which is positive. A smaller one is a heavier tail.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.

    Example:
        >>> law = evt.distributions.Frechet(alpha=2)
        >>> print(f"{law.shape} {law.sf(10):.3f}")  # near 10 ** -2
        0.5 0.010

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """

    alpha: Real
    scale: Real = 1.0
    _positive: ClassVar = ("alpha", "scale")

    @property
    def shape(self) -> Real:
        """The shape of the `GEV` that maxima tend to, which is 1 / `alpha`."""
        return 1 / self.alpha

    def _hazard(self, x: Array) -> Numbers:
        return -log1mexp((x / self.scale) ** -self.alpha)

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * (-log1mexp(hazard)) ** (-1 / self.alpha)


@pytree
class Burr(_ByHazard):
    r"""Burr's type XII distribution, whose tail nears a power law at a rate that you choose.

    It models claim sizes, and shows how biased a tail estimator is when the power law is only
    approximate. With exponents :math:`c` and :math:`d` and scale :math:`\sigma`, its distribution
    function is

    .. math:: F(x) = 1 - (1 + (x / \sigma)^c)^{-d}, \qquad x > 0

    The tail nears that of a `Pareto` law with exponent :math:`c d`. The relative gap between the
    two shrinks like :math:`x^{-c}`.

    Attributes:
        c: The inner exponent, which is positive. A larger one reaches the power law sooner.
        d: The outer exponent, which is positive.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.

    Example:
        >>> law = evt.distributions.Burr(c=1, d=2)
        >>> print(f"{law.shape} {law.sf(9):.3f}")
        0.5 0.010

    References:
        Burr (1942), *Cumulative frequency functions*.
    """

    c: Real
    d: Real
    scale: Real = 1.0
    _positive: ClassVar = ("c", "d", "scale")

    @property
    def shape(self) -> Real:
        """The shape of the `GEV` that maxima tend to, which is 1 / (`c` times `d`)."""
        return 1 / (self.c * self.d)

    def _hazard(self, x: Array) -> Numbers:
        return self.d * jax.nn.softplus(self.c * jnp.log(x / self.scale))

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * jnp.exp((hazard / self.d + log1mexp(hazard / self.d)) / self.c)


@pytree
class Weibull(_ByHazard):
    r"""The Weibull distribution of positive values, a law for wind speeds and lifetimes.

    With exponent :math:`c` and scale :math:`\sigma`, its distribution function is

    .. math:: F(x) = 1 - \exp(-(x / \sigma)^c), \qquad x > 0

    Its maxima tend to a `GEV` of shape 0, so its attribute `shape` is 0.
    It is not the law with an upper end point that extreme value theory also calls Weibull, which
    is a `GEV` of negative shape.

    Attributes:
        c: The exponent, which is positive and often called the Weibull shape. At 1 the law is
            `Exponential`, and a larger one gives a lighter tail.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.

    Example:
        >>> print(f"{evt.distributions.Weibull(c=2, scale=8).sf(20):.4f}")  # a wind over 20
        0.0019

    References:
        Johnson, Kotz and Balakrishnan (1994), *Continuous Univariate Distributions, Volume 1*.
    """

    c: Real
    scale: Real = 1.0
    shape: ClassVar = 0.0
    _positive: ClassVar = ("c", "scale")

    def _hazard(self, x: Array) -> Numbers:
        return (x / self.scale) ** self.c

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * hazard ** (1 / self.c)


@pytree
class Exponential(_ByHazard):
    r"""The exponential distribution, the law of waiting times and the simplest light tail.

    Its excesses over any threshold have the same law again. With mean :math:`\sigma`, its
    distribution function is

    .. math:: F(x) = 1 - e^{-x / \sigma}, \qquad x > 0

    Its maxima tend to a `GEV` of shape 0, so its attribute `shape` is 0.

    Attributes:
        scale: The mean :math:`\sigma`, which is positive. It is 1 over the rate.

    Example:
        >>> print(f"{evt.distributions.Exponential(scale=2).sf(6):.2f}")
        0.05

    References:
        Johnson, Kotz and Balakrishnan (1994), *Continuous Univariate Distributions, Volume 1*.
    """

    scale: Real = 1.0
    shape: ClassVar = 0.0

    def _hazard(self, x: Array) -> Numbers:
        return x / self.scale

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * hazard


class Symmetric(Distribution):
    """A law on the whole line that is symmetric about `loc`."""

    loc: Real
    scale: Real

    def _standard_logcdf(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_ppf(self, p: Array) -> Array:
        raise NotImplementedError

    @elementwise
    def logcdf(self, x: Array) -> Array:
        return self._standard_logcdf((x - self.loc) / self.scale)

    @elementwise
    def logsf(self, x: Array) -> Array:
        return self._standard_logcdf((self.loc - x) / self.scale)

    @elementwise
    def ppf(self, p: Array) -> Numbers:
        return self.loc + self.scale * quantile_with_ends(p, self._standard_ppf, -jnp.inf, jnp.inf)

    @elementwise
    def isf(self, p: Array) -> Numbers:
        return self.loc - self.scale * quantile_with_ends(p, self._standard_ppf, -jnp.inf, jnp.inf)


@pytree
class Normal(Symmetric):
    r"""The normal distribution, whose maxima approach their Gumbel limit very slowly.

    That makes it a hard case for extreme value methods in a simulation. It also serves as a prior
    in `posterior`. With mean :math:`\mu` and standard deviation :math:`\sigma`, its density is

    .. math::

        f(x) = \frac{1}{\sigma \sqrt{2 \pi}} \exp\left(-\frac{(x - \mu)^2}{2 \sigma^2}\right)

    Its maxima tend to a `GEV` of shape 0, so its attribute `shape` is 0.

    Attributes:
        loc: The mean :math:`\mu`.
        scale: The standard deviation :math:`\sigma`, which is positive.

    Example:
        >>> print(f"{evt.distributions.Normal().isf(0.025):.2f}")
        1.96

    References:
        Johnson, Kotz and Balakrishnan (1994), *Continuous Univariate Distributions, Volume 1*.
    """

    loc: Real = 0.0
    scale: Real = 1.0
    shape: ClassVar = 0.0

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return norm.logpdf(x, self.loc, self.scale)

    def _standard_logcdf(self, z: Array) -> Array:
        return normal_logcdf(z)

    def _standard_ppf(self, p: Array) -> Array:
        return ndtri(p)


def student_logpdf(z: Array, df: Real) -> Array:
    return -(df + 1) / 2 * jnp.log1p(z**2 / df) - jnp.log(df) / 2 - log_beta(df / 2, 0.5)


def student_logcdf(z: Array, df: Real) -> Array:
    # At 0 the incomplete beta function has no derivative, so a series takes over.
    near, infinite = jnp.abs(z) < 1e-4, jnp.isinf(z)
    odds = 2 * jnp.log(jnp.abs(jnp.where(near | infinite, 1, z))) - jnp.log(df)
    log_tail = log_betainc(df / 2, 0.5, -jax.nn.softplus(odds), -jax.nn.softplus(-odds))
    log_tail = jnp.where(infinite, -jnp.inf, log_tail - jnp.log(2))
    small = jnp.where(near, z, 0)
    rise = jnp.exp(student_logpdf(0 * small, df)) * small * (1 - (df + 1) * small**2 / (6 * df))
    far = jnp.where(z < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))
    return jnp.where(near, jnp.log(0.5 + rise), far)


def student_ppf(p: Array, df: Real) -> Array:
    side = jnp.where(p > 0.5, -1, 1)
    target = jnp.log(jnp.where(p > 0.5, 1 - p, p)) + 0 * df
    reach = 0.69 * jnp.finfo(p.dtype).maxexp

    def mismatch(t: Array) -> Array:
        return student_logcdf(jnp.sinh(t), df) - target

    return side * jnp.sinh(increasing_root(mismatch, -reach, 0.1, 0 * target, 40, bisections=12))


@pytree
class StudentT(Symmetric):
    r"""Student's t distribution, a symmetric law with two heavy tails.

    It is a common model of financial returns. With :math:`\nu` degrees of freedom, location
    :math:`\mu` and scale :math:`\sigma`, its density is

    .. math::

        f(x) = \frac{1}{\sigma \sqrt{\nu} B(\nu / 2, 1 / 2)}
        \left(1 + \frac{(x - \mu)^2}{\nu \sigma^2}\right)^{-(\nu + 1) / 2}

    where :math:`B` is the beta function.

    Attributes:
        df: The degrees of freedom :math:`\nu`, any positive number. Fewer give heavier tails.
        loc: The location :math:`\mu`, which is the median.
        scale: The scale :math:`\sigma`, which is positive. It is not the standard deviation.

    Example:
        >>> law = evt.distributions.StudentT(df=4)
        >>> print(f"{law.shape} {law.pdf(0):.3f}")
        0.25 0.375

    References:
        Johnson, Kotz and Balakrishnan (1995), *Continuous Univariate Distributions, Volume 2*.
    """

    df: Real
    loc: Real = 0.0
    scale: Real = 1.0
    _positive: ClassVar = ("df", "scale")

    @property
    def shape(self) -> Real:
        """The shape of the `GEV` that maxima tend to, which is 1 / `df`."""
        return 1 / self.df

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return student_logpdf((x - self.loc) / self.scale, self.df) - jnp.log(self.scale)

    def _standard_logcdf(self, z: Array) -> Array:
        return student_logcdf(z, self.df)

    def _standard_ppf(self, p: Array) -> Array:
        return student_ppf(p, self.df)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        return self.loc + self.scale * jax.random.t(key, self.df, shape, dtype)


@pytree
class Beta(Distribution):
    r"""The beta distribution, a law for proportions between 0 and 1.

    In a simulation it stands for data with an upper end point. With exponents :math:`a` and
    :math:`b`, and the beta function :math:`B`, its density is

    .. math:: f(x) = \frac{x^{a - 1} (1 - x)^{b - 1}}{B(a, b)}, \qquad 0 < x < 1

    Attributes:
        a: The exponent at 0, which is positive. A larger one makes values near 0 rarer.
        b: The exponent at 1, which is positive. A larger one makes values near 1 rarer.

    Example:
        >>> law = evt.distributions.Beta(a=2, b=2)
        >>> print(f"{law.shape} {law.pdf(0.5):.1f}")
        -0.5 1.5

    References:
        Johnson, Kotz and Balakrishnan (1995), *Continuous Univariate Distributions, Volume 2*.
    """

    a: Real
    b: Real
    _positive: ClassVar = ("a", "b")

    @property
    def shape(self) -> Real:
        """The shape of the `GEV` that maxima tend to, which is -1 / `b`."""
        return -1 / self.b

    @elementwise
    def logpdf(self, x: Array) -> Array:
        inside = (x > 0) & (x < 1)
        x = jnp.where(inside, x, 0.5)
        log = (self.a - 1) * jnp.log(x) + (self.b - 1) * jnp.log1p(-x) - log_beta(self.a, self.b)
        return jnp.where(inside, log, -jnp.inf)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        def inside(x: Array) -> Array:
            return log_betainc(self.a, self.b, jnp.log(x), jnp.log1p(-x))

        return quantile_with_ends(jnp.clip(x, 0, 1), inside, -jnp.inf, 0)

    @elementwise
    def logsf(self, x: Array) -> Array:
        def inside(x: Array) -> Array:
            return log_betainc(self.b, self.a, jnp.log1p(-x), jnp.log(x))

        return quantile_with_ends(jnp.clip(x, 0, 1), inside, 0, -jnp.inf)

    @elementwise
    def ppf(self, p: Array) -> Array:
        return quantile_with_ends(p, lambda p: jax.nn.sigmoid(_beta_logit(self.a, self.b, p)), 0, 1)

    @elementwise
    def isf(self, p: Array) -> Array:
        return quantile_with_ends(
            p, lambda p: jax.nn.sigmoid(-_beta_logit(self.b, self.a, p)), 1, 0
        )

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        return jax.random.beta(key, self.a, self.b, shape, dtype)


def _beta_logit(a: Real, b: Real, p: Array) -> Array:
    """The logit of the quantile, found from the nearer tail."""
    upper = p > 0.5
    a, b = jnp.where(upper, b, a), jnp.where(upper, a, b)
    target = jnp.log(jnp.where(upper, 1 - p, p))

    def mismatch(t: Array) -> Array:
        return log_betainc(a, b, -jax.nn.softplus(-t), -jax.nn.softplus(t)) - target

    root = increasing_root(mismatch, -800, 800, jnp.zeros_like(target), 40, bisections=16)
    return jnp.where(upper, -root, root)


@pytree
class NormalMaximum(Distribution):
    r"""The law of the largest of several independent normal variables with mean zero.

    It is the limiting law of the statistic of `independence_test`, and an exact law of block maxima
    to hold against the `GEV`. For :math:`d` variables with standard deviation :math:`\sigma`, its
    distribution function is

    .. math:: F(x) = \Phi(x / \sigma)^d

    where :math:`\Phi` is that of the standard normal law.

    Its maxima tend to a `GEV` of shape 0, so its attribute `shape` is 0.

    Attributes:
        d: The number of variables. It is positive, and need not be whole.
        scale: The standard deviation :math:`\sigma` of each variable, which is positive.

    Example:
        >>> sigma = np.sqrt(1.2**-4 * (1 - 1.2**-4))
        >>> evt.distributions.NormalMaximum(2, sigma).ppf([0.025, 0.975]).round(3).tolist()
        [-0.501, 1.119]

    References:
        De Haan and Ferreira (2007), *Extreme Value Theory: An Introduction*.
    """

    d: Real
    scale: Real = 1.0
    shape: ClassVar = 0.0
    _positive: ClassVar = ("d", "scale")

    @elementwise
    def logcdf(self, x: Array) -> Numbers:
        return self.d * Normal(0.0, self.scale).logcdf(x)

    @elementwise
    def logsf(self, x: Array) -> Array:
        return log1mexp(-self.logcdf(x))

    @elementwise
    def logpdf(self, x: Array) -> Array:
        one = Normal(0.0, self.scale)
        return jnp.log(self.d) + (self.d - 1) * one.logcdf(x) + one.logpdf(x)

    @elementwise
    def ppf(self, p: Array) -> Numbers:
        return self.scale * ndtri(p ** (1 / self.d))

    @elementwise
    def isf(self, p: Array) -> Numbers:
        return -self.scale * ndtri(-jnp.expm1(jnp.log1p(-p) / self.d))

    def mean(self) -> Array:
        r"""Gives the mean of the largest variable, by numerical integration.

        With the quantile function :math:`Q`, which is `ppf`, it is :math:`\int_0^1 Q(p) \, dp`.

        Returns:
            The mean in the units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.NormalMaximum(d=2).mean():.3f}")  # 1 / sqrt(pi)
            0.564
        """
        return self._moment(1)

    def var(self) -> Array:
        r"""Gives the variance of the largest variable, by numerical integration.

        With the quantile function :math:`Q`, which is `ppf`, it is :math:`\int_0^1 Q(p)^2 \, dp`
        less the square of the mean.

        Returns:
            The variance in the squared units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.NormalMaximum(d=2).var():.2f}")  # 1 - 1 / pi
            0.68
        """
        return self._moment(2) - self._moment(1) ** 2

    def _moment(self, order: int) -> Array:
        nodes, weights = tanh_sinh(jnp.result_type(float, self.d, self.scale))
        return jnp.tensordot(weights, jax.vmap(self.isf)(nodes) ** order, 1, precision="highest")
