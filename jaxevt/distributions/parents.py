"""Parent laws for simulation studies. Each has the `shape` of the GEV that its maxima tend to."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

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

    def _on_support(self, x: Array, inside: Any, below: float, above: float) -> Array:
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
    """sf (x / scale)^-alpha from `scale` on.

    Example:
        >>> law = evt.distributions.Pareto(alpha=4)
        >>> law.shape, round(float(law.isf(1e-4)), 6)
        (0.25, 10.0)
    """

    alpha: Real
    scale: Real = 1.0
    _positive: ClassVar = ("alpha", "scale")

    @property
    def shape(self) -> Real:
        return 1 / self.alpha

    def _lowest(self) -> Real:
        return self.scale

    def _hazard(self, x: Array) -> Numbers:
        return self.alpha * jnp.log(x / self.scale)

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * jnp.exp(hazard / self.alpha)


@pytree
class Frechet(_ByHazard):
    """cdf exp(-(x / scale)^-alpha)."""

    alpha: Real
    scale: Real = 1.0
    _positive: ClassVar = ("alpha", "scale")

    @property
    def shape(self) -> Real:
        return 1 / self.alpha

    def _hazard(self, x: Array) -> Numbers:
        return -log1mexp((x / self.scale) ** -self.alpha)

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * (-log1mexp(hazard)) ** (-1 / self.alpha)


@pytree
class Burr(_ByHazard):
    """Burr's type XII: sf (1 + (x / scale)^c)^-d. It nears a Pareto law like x^-c."""

    c: Real
    d: Real
    scale: Real = 1.0
    _positive: ClassVar = ("c", "d", "scale")

    @property
    def shape(self) -> Real:
        return 1 / (self.c * self.d)

    def _hazard(self, x: Array) -> Numbers:
        return self.d * jax.nn.softplus(self.c * jnp.log(x / self.scale))

    def _from_hazard(self, hazard: Array) -> Numbers:
        return self.scale * jnp.exp((hazard / self.d + log1mexp(hazard / self.d)) / self.c)


@pytree
class Weibull(_ByHazard):
    """sf exp(-(x / scale)^c)."""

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
    """sf exp(-x / scale)."""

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
    """The normal law, whose maxima approach their Gumbel limit very slowly."""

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
    """Student's t law with `df` degrees of freedom."""

    df: Real
    loc: Real = 0.0
    scale: Real = 1.0
    _positive: ClassVar = ("df", "scale")

    @property
    def shape(self) -> Real:
        return 1 / self.df

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return student_logpdf((x - self.loc) / self.scale, self.df) - jnp.log(self.scale)

    def _standard_logcdf(self, z: Array) -> Array:
        return student_logcdf(z, self.df)

    def _standard_ppf(self, p: Array) -> Array:
        return student_ppf(p, self.df)

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
        return self.loc + self.scale * jax.random.t(key, self.df, shape, dtype)


@pytree
class Beta(Distribution):
    """The beta law on (0, 1), with density proportional to x^(a - 1) (1 - x)^(b - 1)."""

    a: Real
    b: Real
    _positive: ClassVar = ("a", "b")

    @property
    def shape(self) -> Real:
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

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
        return jax.random.beta(key, self.a, self.b, shape, dtype)


def _beta_logit(a: Real, b: Real, p: Array) -> Array:
    """The logit of the quantile, found from the nearer tail."""
    upper = p > 0.5
    a, b, target = (
        jnp.where(upper, b, a),
        jnp.where(upper, a, b),
        jnp.log(jnp.where(upper, 1 - p, p)),
    )

    def mismatch(t: Array) -> Array:
        return log_betainc(a, b, -jax.nn.softplus(-t), -jax.nn.softplus(t)) - target

    root = increasing_root(mismatch, -800, 800, jnp.zeros_like(target), 40, bisections=16)
    return jnp.where(upper, -root, root)


@pytree
class NormalMaximum(Distribution):
    """The law of the largest of `d` independent normals with mean 0 and deviation `scale`.

    Example:
        >>> sigma = np.sqrt(1.2**-4 * (1 - 1.2**-4))
        >>> evt.distributions.NormalMaximum(2, sigma).ppf([0.025, 0.975]).round(3).tolist()
        [-0.501, 1.119]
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
        """The mean."""
        return self._moment(1)

    def var(self) -> Array:
        """The variance."""
        return self._moment(2) - self._moment(1) ** 2

    def _moment(self, order: int) -> Array:
        nodes, weights = tanh_sinh(jnp.result_type(float, self.d, self.scale))
        return jnp.tensordot(weights, jax.vmap(self.isf)(nodes) ** order, 1, precision="highest")
