"""Pairs with heavy-tailed margins on their own scale, from Cissokho (2018)."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxevt._core.parameters import parameter
from jaxevt._core.pytree import Array, Real
from jaxevt.copulas.base import Corner, JointLaw
from jaxevt.copulas.elliptical import correlated_t, student_chi
from jaxevt.distributions.base import open_uniform


def _pareto(key: Array, shape: tuple[int, ...], dtype: DTypeLike, alpha: Real) -> Array:
    return open_uniform(key, shape, dtype) ** (-1 / alpha)


class SharedFactor(JointLaw):
    r"""A heavy-tailed pair of sums that have one term in common.

    Use it to simulate two losses with a common cause. It is not a copula: its draws are on their
    own scale. The pair is:

    .. math:: (X, Y) = (Z_1 + Z_2, \; Z_2 + Z_3)

    The three terms are independent Pareto variables, with :math:`P(Z_i > z) = z^{-\alpha}` from 1
    upwards. The common term causes half of each variable's extremes, so the upper tail stays
    dependent: `JointLaw.chi` is 1/2 whatever the index.

    Attributes:
        alpha: The Pareto index, :math:`\alpha > 0`. A smaller one gives heavier tails, whose shape
            is :math:`1 / \alpha`.

    Example:
        >>> evt.copulas.SharedFactor(alpha=4.0).chi
        0.5

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """

    alpha: Real = parameter(0, ends="()", default=4.0)

    def _upper(self) -> Corner:
        return Corner(1.0, math.nan, 0.5)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        first, shared, second = _pareto(key, (3, *shape), dtype, self.alpha)
        return jnp.stack([first + shared, second + shared], axis=-1)


class RandomScale(JointLaw):
    r"""A heavy-tailed pair of independent variables that are multiplied by one random scale.

    Use it to simulate either lasting or fading dependence from one model. It is not a copula: its
    draws are on their own scale. The pair is:

    .. math:: (X, Y) = (V Z_1, \; V Z_2)

    The three factors are independent Pareto variables. From 1 upwards, each variable's own factor
    has :math:`P(Z_i > z) = z^{-\alpha}`, and the scale has :math:`P(V > v) = v^{-\beta}`.

    The upper tail stays dependent only if the scale has the heavier tail, :math:`\beta < \alpha`.
    `JointLaw.chi` is then :math:`2 (\alpha - \beta) / (2 \alpha - \beta)`. Otherwise it is 0, and
    `JointLaw.eta` is the larger of :math:`\alpha / \beta` and 1/2.

    Attributes:
        alpha: The Pareto index of each variable's own factor, :math:`\alpha > 0`. A smaller one
            weakens the dependence.
        beta: The Pareto index of the common scale, :math:`\beta > 0`. A smaller one strengthens it.

    Example:
        >>> heavy, light = evt.copulas.RandomScale(3.0, 2.0), evt.copulas.RandomScale(3.0, 4.0)
        >>> print(f"{heavy.chi:.2f} {light.chi:.2f} {light.eta:.2f}")
        0.50 0.00 0.75

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """

    alpha: Real = parameter(0, ends="()")
    beta: Real = parameter(0, ends="()")

    def _upper(self) -> Corner:
        margin = jnp.minimum(self.alpha, self.beta)
        chi = 2 * (self.alpha - margin) / (2 * self.alpha - margin)
        return Corner(margin / jnp.minimum(self.beta, 2 * self.alpha), math.nan, chi)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        own_key, scale_key = jax.random.split(key)
        scale = _pareto(scale_key, shape, dtype, self.beta)
        return jnp.moveaxis(scale * _pareto(own_key, (2, *shape), dtype, self.alpha), 0, -1)


class NoisyMultiple(JointLaw):
    r"""A heavy-tailed variable, paired with a multiple of itself plus noise.

    Use it to simulate extremes that always coincide but differ in size. It is not a copula: its
    draws are on their own scale. The pair is:

    .. math:: (X, Y) = (X, \; \phi X + \sigma |Z|)

    Here :math:`X` is a Pareto variable, with :math:`P(X > x) = x^{-\alpha}` from 1 upwards, and
    :math:`Z` is an independent standard normal one.

    In ranks the extremes coincide, so `JointLaw.chi` is 1. Over one level for both variables the
    limit is `common_level_chi`.

    Attributes:
        phi: The multiple, :math:`0 < \phi \le 1`.
        sigma: The size of the noise, :math:`\sigma \ge 0`. It has no effect on the limits.
        alpha: The Pareto index, :math:`\alpha > 0`. A smaller one gives heavier tails.

    Example:
        >>> law = evt.copulas.NoisyMultiple(phi=0.8, alpha=4.0)
        >>> print(f"{law.chi:.2f} {law.common_level_chi:.2f}")
        1.00 0.41

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """

    phi: Real = parameter(0, 1, ends="(]", default=0.8)
    sigma: Real = parameter(0, default=0.1)
    alpha: Real = parameter(0, ends="()", default=4.0)

    @property
    def common_level_chi(self) -> Real:
        """The limiting chance that the second variable passes a high level, if the first does.

        The level is the same number for both, and the limit is `phi` to the power `alpha`.
        """
        return self.phi**self.alpha

    def _upper(self) -> Corner:
        return Corner(1.0, math.nan, 1.0)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        signal_key, noise_key = jax.random.split(key)
        x = _pareto(signal_key, shape, dtype, self.alpha)
        noise = jnp.abs(jax.random.normal(noise_key, shape, dtype))
        return jnp.stack([x, self.phi * x + self.sigma * noise], axis=-1)


class AbsoluteT(JointLaw):
    r"""The absolute values of a Student t pair.

    Use it to simulate the sizes of two heavy-tailed returns, whatever their signs. It is not a
    copula: its draws are on their own scale. The pair is:

    .. math:: (X, Y) = \sqrt{\nu / W} \, (|Z_1|, \; |Z_2|)

    Here :math:`Z_1` and :math:`Z_2` are standard normal with the correlation :math:`\rho`, and
    :math:`W` is an independent chi-squared variable with :math:`\nu` degrees of freedom.

    The upper tail stays dependent. Extremes of the same and of opposite signs both count, so
    `JointLaw.chi` is the sum of those of `StudentT` at :math:`\rho` and at :math:`-\rho`.

    Attributes:
        rho: The correlation :math:`\rho`, strictly between -1 and 1. Dependence grows with its
            size, and its sign has no effect.
        df: The degrees of freedom, :math:`\nu > 0`. Fewer give heavier tails, whose shape is
            :math:`1 / \nu`, and make extremes coincide more often.

    Example:
        >>> print(f"{evt.copulas.AbsoluteT(rho=0.0, df=4).chi:.2f}")  # dependent, if uncorrelated
        0.15

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """

    rho: Real = parameter(-1, 1, ends="()")
    df: Real = parameter(0, ends="()")

    def _upper(self) -> Corner:
        chi = student_chi(self.rho, self.df) + student_chi(-self.rho, self.df)
        return Corner(jnp.ones_like(chi), 2 / self.df + 0 * chi, chi)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return jnp.moveaxis(jnp.abs(correlated_t(key, shape, dtype, self.rho, self.df)), 0, -1)
