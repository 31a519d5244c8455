"""The Gaussian and Student t copulas of a pair."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jax.typing import DTypeLike

from jaxevt._core.numerics.special import tanh_sinh
from jaxevt._core.parameters import parameter
from jaxevt._core.pytree import Array, Numbers, Real
from jaxevt.copulas.base import Copula, Corner
from jaxevt.distributions.parents import student_logcdf, student_logpdf, student_ppf


def correlated_normals(key: Array, shape: tuple[int, ...], dtype: DTypeLike, rho: Real) -> Array:
    """A pair along the first axis."""
    first, noise = jax.random.normal(key, (2, *shape), dtype)
    return jnp.stack([first, rho * first + jnp.sqrt(1 - rho**2) * noise])


def correlated_t(
    key: Array, shape: tuple[int, ...], dtype: DTypeLike, rho: Real, df: Real
) -> Array:
    normal_key, scale_key = jax.random.split(key)
    variance = df / jax.random.chisquare(scale_key, df, shape, dtype)
    return correlated_normals(normal_key, shape, dtype, rho) * jnp.sqrt(variance)


def student_chi(rho: Real, df: Real) -> Array:
    return 2 * jnp.exp(student_logcdf(-jnp.sqrt((df + 1) * (1 - rho) / (1 + rho)), df + 1))


class _Elliptical(Copula):
    rho: Real = parameter(-1, 1, ends="()")

    @property
    def kendall_tau(self) -> Array:
        return 2 / jnp.pi * jnp.arcsin(self.rho)

    def _quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def _radial_sf(self, square: Array) -> Array:
        """The chance that the squared Mahalanobis distance exceeds `square`."""
        raise NotImplementedError

    def _cdf(self, *u: Array) -> Array:
        # Integrates the derivative in rho up from -1, so that no term is negative.
        x, y = self._quantile(jnp.stack(u))
        nodes, weights = tanh_sinh(x.dtype, 241)
        reach = jnp.arccos(-self.rho) / 2

        def term(node: Array, weight: Array) -> Array:
            sine, cosine = jnp.sin(reach * jnp.maximum(node, 1e-12)), jnp.cos(reach * node)
            return weight * self._radial_sf(((x + y) / sine) ** 2 / 4 + ((x - y) / cosine) ** 2 / 4)

        rise = reach / jnp.pi * jnp.sum(jax.vmap(term)(nodes, weights), axis=0)
        return jnp.maximum(u[0] + u[1] - 1, 0) + rise

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        return self._cdf(u, v)

    def _reflected_conditional(self, u: Array, v: Array) -> Array:
        return self._conditional(u, v)

    def _square(self, x: Array, y: Array) -> Array:
        return x**2 + (y - self.rho * x) ** 2 / (1 - self.rho**2)


class Gaussian(_Elliptical):
    r"""The copula of a normal pair, whose extremes end up independent.

    It is the usual example of dependence that is strong at the levels of the data, yet fades beyond
    them. Its distribution function is:

    .. math:: C(u, v) = \Phi_\rho(\Phi^{-1}(u), \Phi^{-1}(v))

    Here :math:`\Phi` is the standard normal distribution function, and :math:`\Phi_\rho` that of a
    standard normal pair with the correlation :math:`\rho`.

    The two tails are alike. `JointLaw.chi` is 0 whatever the correlation, and `JointLaw.eta` is
    :math:`(1 + \rho) / 2`. The tail settles more slowly than any power, so `JointLaw.tau` is 0 for
    a correlated pair. For extremes that keep coinciding, use `StudentT`.

    Attributes:
        rho: The correlation :math:`\rho`, strictly between -1 and 1. At 0 the variables are
            independent. Kendall's rank correlation is :math:`(2 / \pi) \arcsin \rho`.

    Example:
        >>> copula = evt.copulas.Gaussian(rho=0.9)
        >>> print(f"{copula.chi:.2f} {copula.eta:.2f}")
        0.00 0.95

    References:
        McNeil, Frey and Embrechts (2005), *Quantitative Risk Management: Concepts, Techniques and
        Tools*.

        Ledford and Tawn (1996), *Statistics for near independence in multivariate extreme values*.
    """

    @property
    def spearman_rho(self) -> Array:
        return 6 / jnp.pi * jnp.arcsin(self.rho / 2)

    def _quantile(self, u: Array) -> Array:
        return ndtri(u)

    def _radial_sf(self, square: Array) -> Array:
        return jnp.exp(-square / 2)

    def _conditional(self, u: Array, v: Array) -> Array:
        return ndtr((ndtri(v) - self.rho * ndtri(u)) / jnp.sqrt(1 - self.rho**2))

    def _logpdf(self, *u: Array) -> Numbers:
        x, y = ndtri(jnp.stack(u))
        return (x**2 + y**2 - self._square(x, y) - jnp.log1p(-(self.rho**2))) / 2

    def _upper(self) -> Corner:
        return Corner((1 + self.rho) / 2, jnp.where(self.rho == 0, jnp.nan, 0.0), 0 * self.rho)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return jnp.moveaxis(ndtr(correlated_normals(key, shape, dtype, self.rho)), 0, -1)


class StudentT(_Elliptical):
    r"""The copula of a Student t pair, whose extremes stay dependent whatever the correlation.

    Use it where both large and small values coincide, as in the returns of two assets. Its
    distribution function is:

    .. math:: C(u, v) = T_{\nu, \rho}(T_\nu^{-1}(u), T_\nu^{-1}(v))

    Here :math:`T_\nu` is Student's distribution function with :math:`\nu` degrees of freedom, and
    :math:`T_{\nu, \rho}` that of a Student t pair with the correlation :math:`\rho`.

    The two tails are alike. `JointLaw.eta` is 1, and the limiting chance that one variable is
    extreme if the other is, `JointLaw.chi`, is:

    .. math:: \chi = 2 \, T_{\nu + 1}\left(-\sqrt{\frac{(\nu + 1)(1 - \rho)}{1 + \rho}}\right)

    Attributes:
        rho: The correlation :math:`\rho`, strictly between -1 and 1. Even at 0 the variables are
            dependent. Kendall's rank correlation is :math:`(2 / \pi) \arcsin \rho`.
        df: The degrees of freedom, :math:`\nu > 0`. Fewer make extremes coincide more often. With
            many, the copula nears `Gaussian`.

    Example:
        >>> print(f"{evt.copulas.StudentT(rho=0.9, df=4).chi:.4f}")
        0.6298

    References:
        Demarta and McNeil (2005), *The t copula and related copulas*.
    """

    df: Real = parameter(0, ends="()")

    def _quantile(self, u: Array) -> Array:
        return student_ppf(u, self.df)

    def _radial_sf(self, square: Array) -> Array:
        return jnp.exp(-self.df / 2 * jnp.log1p(square / self.df))

    def _conditional(self, u: Array, v: Array) -> Array:
        x, y = self._quantile(jnp.stack([u, v]))
        spread = jnp.sqrt((self.df + x**2) * (1 - self.rho**2) / (self.df + 1))
        return jnp.exp(student_logcdf((y - self.rho * x) / spread, self.df + 1))

    def _logpdf(self, *u: Array) -> Numbers:
        pair = self._quantile(jnp.stack(u))
        joint = -(self.df / 2 + 1) * jnp.log1p(self._square(*pair) / self.df)
        margins = jnp.sum(student_logpdf(pair, self.df), axis=0)
        return joint - jnp.log(2 * jnp.pi) - jnp.log1p(-(self.rho**2)) / 2 - margins

    def _upper(self) -> Corner:
        chi = student_chi(self.rho, self.df)
        return Corner(jnp.ones_like(chi), 2 / self.df + 0 * chi, chi)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        pair = correlated_t(key, shape, dtype, self.rho, self.df)
        return jnp.moveaxis(jnp.exp(student_logcdf(pair, self.df)), 0, -1)
