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
    """Hosking's (1994) law: cdf (1 - h (1 + shape (x - loc) / scale)^(-1 / shape))^(1 / h).

    The second shape `h` is -1 for the generalised logistic, 0 for the GEV and 1 for the GPD. Below
    -1 its L-moments would not identify it. Hosking, and SciPy's `kappa4`, have k = -shape.

    Example:
        >>> print(f"{evt.distributions.Kappa(30, 7.4, 0.18, h=1).sf(100):.5f}")  # as the GPD
        0.00399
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
        """The log density; -inf outside the support."""
        y, log_cdf, side = self._reduced(x)
        inside = log_intensity(y, jnp.log(self.scale), self.shape) + (1 - self.h) * log_cdf
        return jnp.where(side == 0, inside, -jnp.inf)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        """log P(X <= x)."""
        _, log_cdf, side = self._reduced(x)
        return jnp.where(side == 0, log_cdf, jnp.where(side > 0, 0, -jnp.inf))

    @elementwise
    def logsf(self, x: Array) -> Array:
        """log P(X > x)."""
        y, log_cdf, side = self._reduced(x)
        inside = jnp.where(y > 40, -y, log1mexp(jnp.where(y > 40, 1, -log_cdf)))
        return jnp.where(side == 0, inside, jnp.where(side > 0, -jnp.inf, 0))

    @elementwise
    def ppf(self, p: Array) -> Array:
        """The level with probability `p` below it."""
        return quantile_with_ends(p, lambda p: self._at_log_cdf(jnp.log(p)), *self._ends())

    @elementwise
    def isf(self, p: Array) -> Array:
        """The level with probability `p` above it."""
        return quantile_with_ends(p, lambda p: self._at_log_cdf(jnp.log1p(-p)), *self._ends()[::-1])

    def _at_log_cdf(self, log_cdf: Array) -> Numbers:
        y = -jnp.log(-shape_exp(log_cdf, self.h))
        return self.loc + self.scale * shape_exp(y, self.shape)

    def _ends(self) -> tuple[Array, Array]:
        law = GEV(self.loc, self.scale, self.shape)
        lower, upper = law._ends()
        floor = law._from_y(jnp.log(jnp.where(self.h > 0, self.h, 1)))
        return jnp.where(self.h > 0, floor, lower), upper
