"""Copulas with closed forms, sampled by inverting the conditional cdf."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxevt._core.checks import as_count
from jaxevt._core.numerics.special import shape_exp, shape_log
from jaxevt._core.parameters import parameter
from jaxevt._core.pytree import Array, Numbers, Real, static
from jaxevt.copulas.base import Copula, Corner
from jaxevt.distributions.base import open_uniform


class Independence(Copula):
    r"""The copula of variables that have no bearing on each other.

    Use it as a baseline, or to simulate the null hypothesis of a test. Its distribution function is
    the product of the coordinates:

    .. math:: C(u_1, \ldots, u_d) = u_1 u_2 \cdots u_d

    Neither tail is dependent: `JointLaw.chi` is 0 and `JointLaw.eta` is 1/2.

    Attributes:
        d: The number of variables, 2 or more.

    Example:
        >>> print(f"{evt.copulas.Independence().sf([0.9, 0.9]):.2f}")
        0.01
    """

    d: int = static(default=2)

    def __post_init__(self) -> None:
        as_count("d", self.d, minimum=2)

    @property
    def kendall_tau(self) -> Array:
        return jnp.zeros(())

    @property
    def spearman_rho(self) -> Array:
        return jnp.zeros(())

    def _cdf(self, *u: Array) -> Array:
        return jnp.prod(jnp.stack(u), axis=0)

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        return u * v

    def _logpdf(self, *u: Array) -> Numbers:
        return 0 * sum(u[1:], u[0])

    def _upper(self) -> Corner:
        return Corner(0.5, math.nan, 0.0)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return open_uniform(key, (*shape, self.d), dtype)


class _Invertible(Copula):
    def _conditional_quantile(self, u: Array, p: Array) -> Array:
        raise NotImplementedError

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        u, p = open_uniform(key, (2, *shape), dtype)
        return jnp.stack([u, self._conditional_quantile(u, p)], axis=-1)


def _near_independence(theta: Real) -> Corner:
    return Corner(0.5 + 0 * theta, jnp.where(theta == 0, jnp.nan, 1.0), 0 * theta)


def _tilted_quantile(tilt: Numbers, p: Array) -> Array:
    """Solves v + tilt v (1 - v) = p."""
    return 2 * p / (1 + tilt + jnp.sqrt((1 + tilt) ** 2 - 4 * tilt * p))


class FGM(_Invertible):
    r"""The Farlie-Gumbel-Morgenstern copula, for a pair with weak dependence of either sign.

    It is a small change to independence, with the distribution function:

    .. math:: C(u, v) = u v \, (1 + \theta (1 - u)(1 - v))

    Dependence fades in both tails, so `JointLaw.chi` is 0. `JointLaw.eta` is 1/2, as under
    independence, except at :math:`\theta = -1`, where it is 1/3.

    Attributes:
        theta: The strength and sign of the dependence, :math:`\theta`, from -1 to 1. At 0 the
            variables are independent. Spearman's rank correlation is :math:`\theta / 3`.

    Example:
        >>> print(f"{evt.copulas.FGM(0.9).spearman_rho:.2f}")
        0.30

    References:
        Nelsen (2006), *An Introduction to Copulas*.
    """

    theta: Real = parameter(-1, 1)

    def _cdf(self, *u: Array) -> Array:
        return u[0] * u[1] * (1 + self.theta - self.theta * (u[0] + u[1] - u[0] * u[1]))

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        return self._cdf(u, v)

    def _conditional_quantile(self, u: Array, p: Array) -> Array:
        return _tilted_quantile(self.theta * (1 - 2 * u), p)

    def _upper(self) -> Corner:
        return _near_independence(self.theta)._replace(eta=jnp.where(self.theta == -1, 1 / 3, 0.5))


class BenthKettler(_Invertible):
    r"""A copula with weak dependence, in which the two variables play different parts.

    It was proposed for the prices of electricity and gas. Swapping the variables changes it, so it
    can show whether a method relies on symmetry. Its distribution function is:

    .. math:: C(u, v) = u v + \theta \, (1 - |2u - 1|)(1 - (2v - 1)^2)

    Dependence fades in both tails, so `JointLaw.chi` is 0. `JointLaw.eta` is 1/2, as under
    independence, except at :math:`\theta = -1/8`, where it is 1/3.

    Attributes:
        theta: The strength and sign of the dependence, :math:`\theta`, from -1/8 to 1/8. At 0 the
            variables are independent. Spearman's rank correlation is :math:`4 \theta`.

    Example:
        >>> print(evt.copulas.BenthKettler(0.1).cdf([[0.2, 0.5], [0.5, 0.2]]).round(3))
        [0.14  0.164]

    References:
        Benth and Kettler (2011), *Dynamic copula models for the spark spread*.
    """

    theta: Real = parameter(-1 / 8, 1 / 8)

    def _cdf(self, *u: Array) -> Array:
        return u[0] * u[1] + 8 * self.theta * jnp.minimum(u[0], 1 - u[0]) * u[1] * (1 - u[1])

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        return self._cdf(u, v)

    def _conditional_quantile(self, u: Array, p: Array) -> Array:
        return _tilted_quantile(8 * self.theta * jnp.sign(0.5 - u), p)

    def _upper(self) -> Corner:
        lowest, (_, tau, chi) = self.theta == -1 / 8, _near_independence(self.theta)
        return Corner(jnp.where(lowest, 1 / 3, 0.5), jnp.where(lowest, jnp.nan, tau), chi)


class AliMikhailHaq(_Invertible):
    r"""The Ali-Mikhail-Haq copula, for a pair with mild dependence of either sign.

    Positive dependence is stronger among small values than large ones. The distribution function
    is:

    .. math:: C(u, v) = \frac{u v}{1 - \theta (1 - u)(1 - v)}

    Dependence fades in the upper tail, so `JointLaw.chi` is 0. `JointLaw.eta` is 1/2, except at
    :math:`\theta = -1`, where it is 1/3. It fades in the lower tail too, except at
    :math:`\theta = 1`. There the copula is ``Clayton(1)``, and one variable is very small with a
    chance of 1/2 if the other is.

    Attributes:
        theta: The strength and sign of the dependence, :math:`\theta`, from -1 to 1. At 0 the
            variables are independent. Kendall's rank correlation runs from about -0.18 to 1/3.

    Example:
        >>> copula = evt.copulas.AliMikhailHaq(1.0)
        >>> float(copula.chi), float(evt.copulas.Survival(copula).chi)  # upper and lower tail
        (0.0, 0.5)

    References:
        Nelsen (2006), *An Introduction to Copulas*.
    """

    theta: Real = parameter(-1, 1)

    def _cdf(self, *u: Array) -> Array:
        return u[0] * u[1] / (1 - self.theta + self.theta * (u[0] + u[1] - u[0] * u[1]))

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        return u * v * (1 + self.theta - self.theta * (u + v)) / (1 - self.theta * u * v)

    def _conditional_quantile(self, u: Array, p: Array) -> Array:
        # The root of v (1 - theta + theta v) = p (1 - c + c v)^2, in a form that cannot cancel.
        c = self.theta * (1 - u)
        linear = 1 - self.theta - 2 * p * c * (1 - c)
        root = jnp.sqrt((1 - self.theta) ** 2 + 4 * p * self.theta * u * (1 - c))
        quadratic = jnp.where(linear > 0, 1, self.theta - p * c**2)
        rising = 2 * p * (1 - c) ** 2 / jnp.where(linear > 0, linear + root, 1)
        return jnp.where(linear > 0, rising, (root - linear) / (2 * quadratic))

    def _upper(self) -> Corner:
        _, tau, chi = _near_independence(self.theta)
        lowest = self.theta == -1
        return Corner(jnp.where(lowest, 1 / 3, 0.5), jnp.where(lowest, 2.0, tau), chi)

    def _lower(self) -> Corner:
        highest = self.theta == 1
        tau = _near_independence(self.theta).tau
        return Corner(jnp.where(highest, 1.0, 0.5), tau, jnp.where(highest, 0.5, 0.0))


class Frank(_Invertible):
    r"""The Frank copula, for dependence of any strength and sign that fades in both tails.

    Use it for a pair that moves together in ordinary times but whose extremes rarely coincide. Its
    distribution function is:

    .. math:: C(u, v) = -\frac{1}{\theta}
        \log\left(1 + \frac{(e^{-\theta u} - 1)(e^{-\theta v} - 1)}{e^{-\theta} - 1}\right)

    The two tails are alike. Whatever the parameter, `JointLaw.chi` is 0 and `JointLaw.eta` is 1/2,
    as under independence.

    Attributes:
        theta: The strength and sign of the dependence, :math:`\theta`, which may be any number. At
            0 the variables are independent. Far from 0, each nearly fixes the other.

    Example:
        >>> copula = evt.copulas.Frank(2.0)
        >>> copula.sample(0, (500,)).shape
        (500, 2)
        >>> float(copula.chi), float(copula.eta)
        (0.0, 0.5)

    References:
        Nelsen (2006), *An Introduction to Copulas*.
    """

    theta: Real = parameter()

    def _rise(self, t: Real) -> Array:
        return shape_exp(t, -self.theta)

    def _remainder(self, u: Array, v: Array) -> Array:
        """exp(-theta C) times the whole rise, as a sum of positive terms."""
        first, second = jnp.exp(-self.theta * u), jnp.exp(-self.theta * v)
        return first * self._rise(v) + second * self._rise(1 - v)

    def _from_rise(self, rise: Array, remainder: Array) -> Array:
        """Inverts `_rise`, given also 1 - theta * rise for where that would cancel."""
        steep = self.theta * rise > 0.5
        far = -jnp.log(remainder) / jnp.where(steep, self.theta, 1)
        return jnp.where(steep, far, shape_log(jnp.where(steep, 0, rise), -self.theta))

    def _cdf(self, *u: Array) -> Array:
        whole = self._rise(jnp.ones_like(u[0]))
        return self._from_rise(
            self._rise(u[0]) * (self._rise(u[1]) / whole), self._remainder(*u) / whole
        )

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        return self._cdf(u, v)

    def _logpdf(self, *u: Array) -> Numbers:
        whole = self._rise(jnp.ones_like(u[0]))
        return jnp.log(whole) - self.theta * (u[0] + u[1]) - 2 * jnp.log(self._remainder(*u))

    def _conditional_quantile(self, u: Array, p: Array) -> Array:
        rest = (1 - p) * jnp.exp(-self.theta * u)
        rise = p * self._rise(jnp.ones((), u.dtype)) / (p + rest)
        return self._from_rise(rise, (p * jnp.exp(-self.theta) + rest) / (p + rest))

    def _upper(self) -> Corner:
        return _near_independence(self.theta)


class Clayton(_Invertible):
    r"""The Clayton copula, for a pair whose small values coincide.

    Use it for joint lows, such as droughts or falling prices, or wrap it in `Survival` for joint
    highs. Its distribution function is:

    .. math:: C(u, v) = (u^{-\theta} + v^{-\theta} - 1)^{-1/\theta}

    The lower tail stays dependent: if one variable is very small, so is the other with a chance of
    :math:`2^{-1/\theta}`. Dependence fades in the upper tail, where `JointLaw.chi` is 0 and
    `JointLaw.eta` is 1/2.

    Attributes:
        theta: The strength of the dependence, :math:`\theta > 0`. Near 0 the variables are
            independent, and as it grows they become identical. Kendall's rank correlation is
            :math:`\theta / (\theta + 2)`.

    Example:
        >>> copula = evt.copulas.Clayton(1.0)
        >>> float(copula.chi), float(evt.copulas.Survival(copula).chi)  # upper and lower tail
        (0.0, 0.5)

    References:
        Clayton (1978), *A model for association in bivariate life tables and its application in
        epidemiological studies of familial tendency in chronic disease incidence*.

        Nelsen (2006), *An Introduction to Copulas*.
    """

    theta: Real = parameter(0, ends="()")

    @property
    def kendall_tau(self) -> Array:
        return jnp.asarray(self.theta / (self.theta + 2))

    def _log_cdf(self, u: Array, v: Array) -> Array:
        x, y = -self.theta * jnp.log(u), -self.theta * jnp.log(v)
        high, low = jnp.where(x > y, x, y), jnp.where(x > y, y, x)
        return -(high + jnp.log1p(-jnp.exp(low - high) * jnp.expm1(-low))) / self.theta

    def _cdf(self, *u: Array) -> Array:
        return jnp.exp(self._log_cdf(*u))

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        both = jnp.expm1(self.theta * jnp.log1p(-u)) * jnp.expm1(self.theta * jnp.log1p(-v))
        excess = jnp.expm1(-jnp.log1p(-jnp.minimum(both, 0.5)) / self.theta)
        near = u * v + (1 - u) * (1 - v) * excess
        return jnp.where(both < 0.5, near, super()._reflected_cdf(u, v))

    def _logpdf(self, *u: Array) -> Numbers:
        margins = (1 + self.theta) * (jnp.log(u[0]) + jnp.log(u[1]))
        return jnp.log1p(self.theta) - margins + (1 + 2 * self.theta) * self._log_cdf(*u)

    def _conditional_quantile(self, u: Array, p: Array) -> Array:
        growth = jnp.log(jnp.expm1(-self.theta / (1 + self.theta) * jnp.log(p)))
        return jnp.exp(-jax.nn.softplus(growth - self.theta * jnp.log(u)) / self.theta)

    def _upper(self) -> Corner:
        return _near_independence(self.theta)

    def _lower(self) -> Corner:
        return Corner(1 + 0 * self.theta, self.theta, 2 ** (-1 / self.theta))
