"""The kappa law, which holds the GEV, the GPD and the generalised logistic."""

import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.special import log1mexp, shape_exp, shape_log
from jaxevt._core.parameters import parameter
from jaxevt._core.pytree import Array, Numbers, Real, pytree
from jaxevt.distributions.base import Distribution, elementwise, quantile_with_ends
from jaxevt.distributions.extreme import GEV, log_intensity


@pytree
class Kappa(Distribution):
    r"""The four-parameter kappa distribution, which holds several laws of extremes as cases.

    Use it where three parameters are too few, or to simulate without choosing among those laws.
    With location :math:`\mu`, scale :math:`\sigma`, shape :math:`\xi` and a second shape
    :math:`h`, its distribution function is

    .. math::

        F(x) = \left(1 - h \left(1 + \xi \frac{x - \mu}{\sigma}\right)^{-1/\xi}\right)^{1/h}

    wherever both brackets are positive. Where either shape is 0, it is the limit of this formula.

    Attributes:
        loc: The location :math:`\mu`, in the units of the data.
        scale: The scale :math:`\sigma`, which is positive and in the units of the data.
        shape: The shape :math:`\xi`, positive for a heavy upper tail. Hosking, and SciPy's
            `kappa4`, use the other sign, ``k = -shape``.
        h: The second shape. It is -1 for the `GeneralizedLogistic` law, 0 for the `GEV` and 1 for
            the `GPD`. It may not be below -1, where L-moments would not identify the law.

    Example:
        >>> print(f"{evt.distributions.Kappa(30, 7.4, 0.18, h=1).sf(100):.5f}")  # as the GPD
        0.00399

    References:
        Hosking (1994), *The four-parameter kappa distribution*.
    """

    loc: Real = 0.0
    scale: Real = 1.0
    shape: Real = 0.0
    h: Real = parameter(low=-1, default=0.0)

    def _reduced(self, x: Array) -> tuple[Array, Array, Array]:
        """y and the log cdf, with stand-ins off the support; and on which side of it x lies."""
        y = GEV(self.loc, self.scale, self.shape)._of_y(x, lambda y: y, -jnp.inf, jnp.inf)
        constant, h = lax.stop_gradient((y, self.h))
        side = jnp.where(constant == jnp.inf, 1, jnp.where(h * jnp.exp(-constant) < 1, 0, -1))
        side = jnp.where(constant == -jnp.inf, -1, side)
        y = jnp.where(side == 0, y, 1 + jnp.abs(h))
        return y, shape_log(-jnp.exp(-y), self.h), side

    @elementwise
    def logpdf(self, x: Array) -> Array:
        y, log_cdf, side = self._reduced(x)
        inside = log_intensity(y, jnp.log(self.scale), self.shape) + (1 - self.h) * log_cdf
        return jnp.where(side == 0, inside, -jnp.inf)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        _, log_cdf, side = self._reduced(x)
        return jnp.where(side == 0, log_cdf, jnp.where(side > 0, 0, -jnp.inf))

    @elementwise
    def logsf(self, x: Array) -> Array:
        y, log_cdf, side = self._reduced(x)
        inside = jnp.where(y > 40, -y, log1mexp(jnp.where(y > 40, 1, -log_cdf)))
        return jnp.where(side == 0, inside, jnp.where(side > 0, -jnp.inf, 0))

    @elementwise
    def ppf(self, p: Array) -> Array:
        return quantile_with_ends(p, lambda p: self._at_log_cdf(jnp.log(p)), *self._ends())

    @elementwise
    def isf(self, p: Array) -> Array:
        return quantile_with_ends(p, lambda p: self._at_log_cdf(jnp.log1p(-p)), *self._ends()[::-1])

    def _at_log_cdf(self, log_cdf: Array) -> Numbers:
        y = -jnp.log(-shape_exp(log_cdf, self.h))
        return self.loc + self.scale * shape_exp(y, self.shape)

    def _ends(self) -> tuple[Array, Array]:
        law = GEV(self.loc, self.scale, self.shape)
        lower, upper = law._ends()
        floor = law._from_y(jnp.log(jnp.where(self.h > 0, self.h, 1)))
        return jnp.where(self.h > 0, floor, lower), upper
