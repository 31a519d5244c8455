"""Families of extreme-value copulas."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.typing import DTypeLike

from jaxevt._core.checks import as_count, check_values
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.reductions import highest
from jaxevt._core.parameters import parameter
from jaxevt._core.pytree import Array, Numbers, Real, static
from jaxevt.copulas.extreme_value import ExtremeValue
from jaxevt.distributions.base import open_uniform
from jaxevt.distributions.parents import student_logcdf


@jax.jit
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
    r"""The logistic, or Gumbel, copula, for any number of variables whose large values coincide.

    It is the usual first choice of `ExtremeValue` copula: it has one parameter, and treats all
    variables alike. Its stable tail dependence function is:

    .. math:: \ell(x_1, \ldots, x_d) = (x_1^{1/\alpha} + \cdots + x_d^{1/\alpha})^\alpha

    The upper tail stays dependent: if one variable is extreme, so is another with the limiting
    chance :math:`\chi = 2 - 2^\alpha`. Dependence fades in the lower tail. The density takes up to
    six variables.

    Attributes:
        alpha: The weakness of the dependence, :math:`0 < \alpha \le 1`. At 1 the variables are
            independent, and near 0 they are completely dependent. Kendall's rank correlation is
            :math:`1 - \alpha`. Texts on copulas often use :math:`1 / \alpha` instead.
        d: The number of variables, 2 or more.

    Example:
        >>> print(f"{evt.copulas.Logistic(0.5, d=4).extremal_coefficient:.1f}")
        2.0

    References:
        Gumbel (1960), *Distributions des valeurs extrêmes en plusieurs dimensions*.

        Tawn (1988), *Bivariate extreme value theory: models and estimation*.
    """

    alpha: Real = parameter(0, 1, ends="(]")
    d: int = static(default=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count("d", self.d, minimum=2)

    def stdf(self, *x: Array) -> Array:
        return _power_norm(1 / self.alpha, *x)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        # Independent given a positive stable variable, which Kanter's formula draws.
        uniform, alpha = open_uniform(key, (self.d + 2, *shape), dtype), self.alpha
        angle, exponential = jnp.pi * uniform[0] * (1 - jnp.finfo(dtype).eps), -jnp.log(uniform[1:])
        rest = jnp.sin(jnp.where(alpha < 1, 1 - alpha, 0.5) * angle) / exponential[0]
        frailty = jnp.sin(alpha * angle) ** alpha * rest ** (1 - alpha) / jnp.sin(angle)
        return jnp.moveaxis(jnp.exp(-(exponential[1:] ** alpha) / frailty), 0, -1)


class AsymmetricLogistic(ExtremeValue):
    r"""A logistic copula in which each of two variables also has extremes of its own.

    Use it where one variable is extreme alone more often than the other. A share of each variable
    follows `Logistic`, and the rest is independent. The stable tail dependence function of this
    `ExtremeValue` copula is:

    .. math:: \ell(x, y) = (1 - \psi_1) x + (1 - \psi_2) y
        + ((\psi_1 x)^{1/\alpha} + (\psi_2 y)^{1/\alpha})^\alpha

    The upper tail stays dependent: if one variable is extreme, so is the other with the limiting
    chance :math:`\chi = 2 - \ell(1, 1)`, which is at most the smaller share. Dependence fades in
    the lower tail. With both shares at 1 this is `Logistic`, and with either at 0 it is
    independence.

    Attributes:
        alpha: The weakness of the dependence between the two shares, :math:`0 < \alpha \le 1`. At 1
            the variables are independent.
        psi1: The first variable's share, :math:`\psi_1`, from 0 to 1.
        psi2: The second variable's share, :math:`\psi_2`, from 0 to 1.

    Example:
        >>> print(f"{evt.copulas.AsymmetricLogistic(0.5, psi1=0.6, psi2=0.8).chi:.2f}")
        0.40

    References:
        Tawn (1988), *Bivariate extreme value theory: models and estimation*.
    """

    alpha: Real = parameter(0, 1, ends="(]")
    psi1: Real = parameter(0, 1)
    psi2: Real = parameter(0, 1)

    def stdf(self, x: Array, y: Array) -> Array:  # type: ignore[override]
        shared = _power_norm(1 / self.alpha, self.psi1 * x, self.psi2 * y)
        return (1 - self.psi1) * x + (1 - self.psi2) * y + shared


class _WithoutAtoms(ExtremeValue):
    """Near independence these hold their mass closer to 0 and 1 than floats can resolve."""

    @property
    def spectral_atoms(self) -> tuple[Array, Array]:
        return 0 * self._ones(), 0 * self._ones()


class Galambos(_WithoutAtoms):
    r"""The Galambos, or negative logistic, copula, for a pair whose large values coincide.

    It is an `ExtremeValue` copula that treats both variables alike, and is close to `Logistic` in
    practice. Its stable tail dependence function is:

    .. math:: \ell(x, y) = x + y - (x^{-\theta} + y^{-\theta})^{-1/\theta}

    The upper tail stays dependent: if one variable is extreme, so is the other with the limiting
    chance :math:`\chi = 2^{-1/\theta}`. Dependence fades in the lower tail.

    Attributes:
        theta: The strength of the dependence, :math:`\theta > 0`. Near 0 the variables are
            independent, and as it grows they become identical.

    Example:
        >>> print(f"{evt.copulas.Galambos(1.0).chi:.2f}")
        0.50

    References:
        Galambos (1975), *Order statistics of samples from multivariate distributions*.
    """

    theta: Real = parameter(0, ends="()")

    def stdf(self, x: Array, y: Array) -> Array:  # type: ignore[override]
        return x + y - _power_norm(-self.theta, x, y)


class HuslerReiss(_WithoutAtoms):
    r"""The Hüsler-Reiss copula, which is the limit of the maxima of strongly correlated normals.

    It arises when the correlation of a normal pair nears 1 as the blocks grow, and is a common
    choice for two sites in space. With the standard normal distribution function :math:`\Phi`, the
    stable tail dependence function of this `ExtremeValue` copula is:

    .. math:: \ell(x, y) = x \, \Phi\left(\frac{1}{\theta} + \frac{\theta}{2} \log\frac{x}{y}\right)
        + y \, \Phi\left(\frac{1}{\theta} + \frac{\theta}{2} \log\frac{y}{x}\right)

    The upper tail stays dependent: if one variable is extreme, so is the other with the limiting
    chance :math:`\chi = 2 - 2 \Phi(1 / \theta)`. Dependence fades in the lower tail.

    Attributes:
        theta: The strength of the dependence, :math:`\theta > 0`. Near 0 the variables are
            independent, and as it grows they become identical. It is ``dep`` in R's evd.

    Example:
        >>> print(f"{evt.copulas.HuslerReiss(1.0).chi:.2f}")
        0.32

    References:
        Hüsler and Reiss (1989), *Maxima of normal random vectors: between independence and complete
        dependence*.
    """

    theta: Real = parameter(0, ends="()")

    def stdf(self, x: Array, y: Array) -> Array:  # type: ignore[override]
        tilt = self.theta / 2 * (jnp.log(x) - jnp.log(y))
        return x * ndtr(1 / self.theta + tilt) + y * ndtr(1 / self.theta - tilt)


class Mixed(ExtremeValue):
    r"""Tawn's mixed copula, for a pair whose large values coincide at most half the time.

    It is an `ExtremeValue` copula for weak or moderate dependence, and treats both variables alike.
    Its stable tail dependence function :math:`\ell` and Pickands' function :math:`A` are:

    .. math:: \ell(x, y) = x + y - \frac{\theta x y}{x + y}, \qquad A(t) = 1 - \theta t (1 - t)

    The upper tail stays dependent: if one variable is extreme, so is the other with the limiting
    chance :math:`\chi = \theta / 2`. Dependence fades in the lower tail.

    Attributes:
        theta: The strength of the dependence, :math:`\theta`, from 0 to 1. At 0 the variables are
            independent. Even at 1 they are far from identical.

    Example:
        >>> print(f"{evt.copulas.Mixed(1.0).chi:.2f}")
        0.50

    References:
        Tawn (1988), *Bivariate extreme value theory: models and estimation*.
    """

    theta: Real = parameter(0, 1)

    def stdf(self, x: Array, y: Array) -> Array:  # type: ignore[override]
        return x + y - self.theta * x * (y / (x + y))


class ExtremalT(ExtremeValue):
    r"""The extremal t copula, which is the limit of the maxima of a Student t pair.

    Use it for the extremes of data that `StudentT` describes. The stable tail dependence function
    of this `ExtremeValue` copula is:

    .. math:: \ell(x, y) = x \, T_{\nu + 1}(z(x / y)) + y \, T_{\nu + 1}(z(y / x)), \qquad
        z(r) = \sqrt{\frac{\nu + 1}{1 - \rho^2}} \, (r^{1/\nu} - \rho)

    Here :math:`T_{\nu + 1}` is Student's distribution function with :math:`\nu + 1` degrees of
    freedom.

    The upper tail stays dependent: if one variable is extreme, so is the other with the limiting
    chance :math:`\chi = 2 - 2 T_{\nu + 1}(z(1))`, as for `StudentT`. Unlike there, dependence fades
    in the lower tail.

    Attributes:
        rho: The correlation :math:`\rho` of the Student t pair, strictly between -1 and 1.
            Dependence grows with it.
        df: The degrees of freedom, :math:`\nu > 0`. Dependence weakens as they grow.

    Example:
        >>> print(f"{evt.copulas.ExtremalT(rho=0.9, df=4).chi:.2f}")
        0.63

    References:
        Demarta and McNeil (2005), *The t copula and related copulas*.
    """

    rho: Real = parameter(-1, 1, ends="()")
    df: Real = parameter(0, ends="()")

    def stdf(self, x: Array, y: Array) -> Array:  # type: ignore[override]
        tilt = (jnp.log(x) - jnp.log(y)) / self.df + 0 * self.rho
        slope = jnp.sqrt((self.df + 1) / (1 - self.rho**2))
        z = slope * (jnp.exp(jnp.clip(jnp.stack([tilt, -tilt]), -30, 30)) - self.rho)
        first, second = jnp.exp(student_logcdf(z, self.df + 1))
        return x * first + y * second


class MaxLinear(ExtremeValue):
    r"""The copula of variables that are each driven by the largest of some shared shocks.

    Use it to simulate any number of variables in which chosen groups are extreme together. Variable
    :math:`j` is :math:`\max_m w_{jm} Z_m`, where the factors :math:`Z_m` are independent unit
    Fréchet variables and the :math:`w_{jm}` are weights. The stable tail dependence function of
    this `ExtremeValue` copula is:

    .. math:: \ell(x_1, \ldots, x_d) = \sum_m \max_j w_{jm} x_j

    Two variables stay dependent in the upper tail if they share a factor. If the first is extreme,
    so is the second with the limiting chance :math:`\chi = \sum_m \min(w_{1m}, w_{2m})`. Dependence
    fades in the lower tail, unless their weights are the same.

    Any discrete angular measure, in which extremes take only finitely many directions, has a copula
    of this form. It has no density, so `Copula.logpdf` raises `ValueError`.

    Attributes:
        weights: How much each factor drives each variable, (..., d, factors), with none negative. A
            column is one direction of the angular measure times its mass. Each row is scaled to sum
            to 1, as the margins require.

    Example:
        >>> float(evt.copulas.MaxLinear([[1, 1, 0], [0, 1, 1]]).chi)
        0.5

    References:
        Beirlant, Goegebeur, Segers and Teugels (2004), *Statistics of Extremes: Theory and
        Applications*.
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

    def stdf(self, *x: Array) -> Array:
        points = jnp.stack(jnp.broadcast_arrays(*x), axis=-1)[..., None]
        return jnp.sum(highest(self.weights[..., : len(x), :] * points, axis=-2), axis=-1)

    def _logpdf(self, *u: Array) -> Numbers:
        raise ValueError("a max-linear copula has no density: its mass lies on curves")

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        factors = -1 / jnp.log(open_uniform(key, (*shape, 1, self.weights.shape[-1]), dtype))
        return jnp.exp(-1 / highest(self.weights * factors, axis=-1))
