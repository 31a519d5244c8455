"""Pairs with heavy-tailed margins on their own scale, from Cissokho (2018)."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxevt._core.parameters import parameter
from jaxevt._core.pytree import Array, Real
from jaxevt.copulas.base import Corner, JointLaw
from jaxevt.copulas.elliptical import correlated_t, student_chi
from jaxevt.distributions.base import open_uniform


def _pareto(key: Array, shape: tuple[int, ...], dtype: Any, alpha: Real) -> Array:
    return open_uniform(key, shape, dtype) ** (-1 / alpha)


class SharedFactor(JointLaw):
    """(Z1 + Z2, Z2 + Z3) for independent Pareto variables of index `alpha`."""

    alpha: Real = parameter(0, ends="()", default=4.0)

    def _upper(self) -> Corner:
        return Corner(1.0, math.nan, 0.5)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        first, shared, second = _pareto(key, (3, *shape), dtype, self.alpha)
        return jnp.stack([first + shared, second + shared], axis=-1)


class RandomScale(JointLaw):
    """(V Z1, V Z2) for independent Pareto variables, the Z of index `alpha` and V of `beta`.

    The extremes are dependent only if V has the heavier tail, beta < alpha.
    """

    alpha: Real = parameter(0, ends="()")
    beta: Real = parameter(0, ends="()")

    def _upper(self) -> Corner:
        margin = jnp.minimum(self.alpha, self.beta)
        chi = 2 * (self.alpha - margin) / (2 * self.alpha - margin)
        return Corner(margin / jnp.minimum(self.beta, 2 * self.alpha), math.nan, chi)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        own_key, scale_key = jax.random.split(key)
        scale = _pareto(scale_key, shape, dtype, self.beta)
        return jnp.moveaxis(scale * _pareto(own_key, (2, *shape), dtype, self.alpha), 0, -1)


class NoisyMultiple(JointLaw):
    """(X, phi X + sigma |Z|) for a Pareto X of index `alpha` and a standard normal Z.

    In ranks the extremes coincide, so `chi` is 1. Over one level for both variables the limit is
    `common_level_chi`.
    """

    phi: Real = parameter(0, 1, ends="(]", default=0.8)
    sigma: Real = parameter(0, default=0.1)
    alpha: Real = parameter(0, ends="()", default=4.0)

    @property
    def common_level_chi(self) -> Real:
        """The limit of P(Y > t | X > t), phi^alpha."""
        return self.phi**self.alpha

    def _upper(self) -> Corner:
        return Corner(1.0, math.nan, 1.0)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        signal_key, noise_key = jax.random.split(key)
        x = _pareto(signal_key, shape, dtype, self.alpha)
        noise = jnp.abs(jax.random.normal(noise_key, shape, dtype))
        return jnp.stack([x, self.phi * x + self.sigma * noise], axis=-1)


class AbsoluteT(JointLaw):
    """The absolute values of a Student t pair."""

    rho: Real = parameter(-1, 1, ends="()")
    df: Real = parameter(0, ends="()")

    def _upper(self) -> Corner:
        chi = student_chi(self.rho, self.df) + student_chi(-self.rho, self.df)
        return Corner(jnp.ones_like(chi), 2 / self.df + 0 * chi, chi)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        return jnp.moveaxis(jnp.abs(correlated_t(key, shape, dtype, self.rho, self.df)), 0, -1)
