"""More parent laws: the gamma and logistic, and those that are increasing functions of others."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy import stats

from jaxevt._core.pytree import Array, Numbers, Real, pytree
from jaxevt.distributions import gamma_functions as gamma
from jaxevt.distributions.base import Distribution, elementwise, quantile_with_ends
from jaxevt.distributions.parents import Beta, Normal, Symmetric


@pytree
class Logistic(Symmetric):
    """cdf 1 / (1 + exp(-(x - loc) / scale))."""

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
    """The gamma law, with density proportional to x^(a - 1) exp(-x / scale)."""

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

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
        return self.scale * jax.random.gamma(key, self.a, shape, dtype)


class Exponentiated(Distribution):
    """The law of exp(Y)."""

    def _of_log(self) -> Any:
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

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
        return jnp.exp(self._of_log()._draw(key, shape, dtype))


@pytree
class LogNormal(Exponentiated):
    """The exponential of a normal variable with deviation `sigma`; `scale` is the median."""

    sigma: Real = 1.0
    scale: Real = 1.0
    shape: ClassVar = 0.0
    _positive: ClassVar = ("sigma", "scale")

    def _of_log(self) -> Normal:
        return Normal(jnp.log(self.scale), self.sigma)


@pytree
class LogGamma(Exponentiated):
    """The exponential of a gamma variable: its tail is like x^-alpha (log x)^(a - 1)."""

    a: Real
    alpha: Real
    _positive: ClassVar = ("a", "alpha")

    @property
    def shape(self) -> Real:
        return 1 / self.alpha

    def _of_log(self) -> Gamma:
        return Gamma(self.a, 1 / self.alpha)


@pytree
class FisherF(Distribution):
    """The F law with `dfn` and `dfd` degrees of freedom."""

    dfn: Real
    dfd: Real
    _positive: ClassVar = ("dfn", "dfd")

    @property
    def shape(self) -> Real:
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

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
        return jax.random.f(key, self.dfn, self.dfd, shape, dtype)
