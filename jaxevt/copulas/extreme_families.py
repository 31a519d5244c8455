"""Families of extreme-value copulas."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from jaxevt._core.checks import as_count, check_values
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.reductions import highest
from jaxevt._core.parameters import parameter
from jaxevt._core.pytree import Array, Numbers, Real, static
from jaxevt.copulas.extreme_value import ExtremeValue
from jaxevt.distributions.base import open_uniform
from jaxevt.distributions.parents import student_logcdf


def _power_norm(power: Real, *x: Real) -> Array:
    """The sum of x^power, to the power 1 / power, scaled so that no term overflows."""
    fixed = jax.lax.stop_gradient(x)
    extreme = jnp.where(power > 0, reduce(jnp.maximum, fixed), reduce(jnp.minimum, fixed))
    unit = jnp.where(extreme == 0, 1, extreme)
    total = sum(
        jnp.where(v == 0, 0, jnp.exp(power * jnp.log(jnp.where(v == 0, 1, v / unit)))) for v in x
    )
    return jnp.where(
        extreme == 0, 0, unit * jnp.exp(jnp.log(jnp.where(extreme == 0, 1, total)) / power)
    )


class Logistic(ExtremeValue):
    """Gumbel's copula of `d` variables: l = (sum of x^(1 / alpha))^alpha.

    alpha = 1 is independence, and alpha near 0 complete dependence.

    Example:
        >>> print(f"{evt.copulas.Logistic(0.5, d=4).extremal_coefficient:.1f}")
        2.0
    """

    alpha: Real = parameter(0, 1, ends="(]")
    d: int = static(default=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count("d", self.d, minimum=2)

    def stdf(self, *x: Any) -> Array:
        return _power_norm(1 / self.alpha, *x)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        # Independent given a positive stable variable, which Kanter's formula draws.
        uniform, alpha = open_uniform(key, (self.d + 2, *shape), dtype), self.alpha
        angle, exponential = jnp.pi * uniform[0] * (1 - jnp.finfo(dtype).eps), -jnp.log(uniform[1:])
        rest = jnp.sin(jnp.where(alpha < 1, 1 - alpha, 0.5) * angle) / exponential[0]
        frailty = jnp.sin(alpha * angle) ** alpha * rest ** (1 - alpha) / jnp.sin(angle)
        return jnp.moveaxis(jnp.exp(-(exponential[1:] ** alpha) / frailty), 0, -1)


class AsymmetricLogistic(ExtremeValue):
    """The logistic law of the shares `psi1` and `psi2` of two variables, the rest independent."""

    alpha: Real = parameter(0, 1, ends="(]")
    psi1: Real = parameter(0, 1)
    psi2: Real = parameter(0, 1)

    def stdf(self, x: Any, y: Any) -> Array:  # type: ignore[override]
        shared = _power_norm(1 / self.alpha, self.psi1 * x, self.psi2 * y)
        return (1 - self.psi1) * x + (1 - self.psi2) * y + shared


class _WithoutAtoms(ExtremeValue):
    """Near independence these hold their mass closer to 0 and 1 than floats can resolve."""

    @property
    def spectral_atoms(self) -> tuple[Array, Array]:
        return 0 * self._ones(), 0 * self._ones()


class Galambos(_WithoutAtoms):
    """The negative logistic law: l = x + y - (x^-theta + y^-theta)^(-1 / theta)."""

    theta: Real = parameter(0, ends="()")

    def stdf(self, x: Any, y: Any) -> Array:  # type: ignore[override]
        return x + y - _power_norm(-self.theta, x, y)


class HuslerReiss(_WithoutAtoms):
    """The limit of normal maxima. Dependence grows with `theta`, which is `dep` in R's evd."""

    theta: Real = parameter(0, ends="()")

    def stdf(self, x: Any, y: Any) -> Array:  # type: ignore[override]
        tilt = self.theta / 2 * (jnp.log(x) - jnp.log(y))
        return x * ndtr(1 / self.theta + tilt) + y * ndtr(1 / self.theta - tilt)


class Mixed(ExtremeValue):
    """Tawn's mixed law: A(t) = 1 - theta t (1 - t)."""

    theta: Real = parameter(0, 1)

    def stdf(self, x: Any, y: Any) -> Array:  # type: ignore[override]
        return x + y - self.theta * x * (y / (x + y))


class ExtremalT(ExtremeValue):
    """The limit of the maxima of a Student t pair."""

    rho: Real = parameter(-1, 1, ends="()")
    df: Real = parameter(0, ends="()")

    def stdf(self, x: Any, y: Any) -> Array:  # type: ignore[override]
        tilt = (jnp.log(x) - jnp.log(y)) / self.df + 0 * self.rho
        slope = jnp.sqrt((self.df + 1) / (1 - self.rho**2))
        z = slope * (jnp.exp(jnp.clip(jnp.stack([tilt, -tilt]), -30, 30)) - self.rho)
        first, second = jnp.exp(student_logcdf(z, self.df + 1))
        return x * first + y * second


class MaxLinear(ExtremeValue):
    """The copula of any discrete angular measure, which has no density.

    Each variable is the largest of weighted, independent Frechet factors.

    Attributes:
        weights: (d, factors). A column is an atom's direction times its mass. Each row is
            scaled to sum to 1, as the margins require.

    Example:
        >>> float(evt.copulas.MaxLinear([[1, 1, 0], [0, 1, 1]]).chi)
        0.5
    """

    weights: Numbers

    def __post_init__(self) -> None:
        weights = as_float(self.weights, "weights")
        if weights.ndim < 2 or weights.shape[-2] < 2:
            raise ValueError(f"weights has shape {weights.shape}: pass (d, factors), d at least 2")
        check_values("weights", weights, lambda v: ~(v < 0), "0 or more")
        totals = weights.sum(axis=-1, keepdims=True)
        check_values("the sum of each row of weights", totals, lambda v: v != 0, "positive")
        vars(self)["weights"] = weights / totals

    @property
    def dimension(self) -> int:
        return self.weights.shape[-2]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-2]

    def stdf(self, *x: Any) -> Array:
        points = jnp.stack(jnp.broadcast_arrays(*x), axis=-1)[..., None]
        return jnp.sum(highest(self.weights[..., : len(x), :] * points, axis=-2), axis=-1)

    def _logpdf(self, *u: Array) -> Numbers:
        raise ValueError("a max-linear copula has no density: its mass lies on curves")

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        factors = -1 / jnp.log(open_uniform(key, (*shape, 1, self.weights.shape[-1]), dtype))
        return jnp.exp(-1 / highest(self.weights * factors, axis=-1))
