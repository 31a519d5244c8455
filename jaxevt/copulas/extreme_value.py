"""Extreme-value copulas, in which all follows from the stable tail dependence function."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.derivatives import partial_derivative
from jaxevt._core.numerics.special import tanh_sinh
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Data, Numbers
from jaxevt.copulas.base import Copula, Corner
from jaxevt.distributions.base import open_uniform


class ExtremeValue(Copula):
    """C(u, v) = exp(-l(-log u, -log v)). A subclass declares its parameters and defines `stdf`.

    With more than two variables, the summaries are those of the first pair.

    Example:
        >>> class Mixed(evt.copulas.ExtremeValue):
        ...     theta: float = evt.copulas.parameter(0, 1)
        ...
        ...     def stdf(self, x, y):
        ...         return x + y - self.theta * x * y / (x + y)
        >>> float(Mixed(0.5).chi), Mixed(0.5).sample(0, (100,)).shape
        (0.25, (100, 2))
    """

    def stdf(self, *x: Any) -> Array:
        """The stable tail dependence function l, elementwise in one positive array a variable."""
        raise NotImplementedError

    def pickands(self, t: Data) -> Array:
        """Pickands' function A(t) = l(1 - t, t). R's evd has A(1 - t)."""
        return _pickands(0, self, as_float(t, "t"))

    @standard_modes()
    def exponent_measure(self, *z: Data) -> Array:
        """V(z) = l(1 / z), minus the log of the joint cdf on unit Frechet margins."""
        limits = jnp.finfo(jnp.result_type(float))
        return self.stdf(
            *(jnp.maximum(1 / jnp.asarray(as_float(v, "z")), limits.tiny**0.25) for v in z)
        )

    def spectral_density(self, w: Data) -> Array:
        """The density A''(w) of the angular measure H, at the first variable's share w."""
        return _pickands(2, self, as_float(w, "w"))

    @standard_modes()
    def spectral_cdf(self, w: Data) -> Array:
        """H[0, w] = 1 + A'(w), which has total mass 2."""
        w = as_float(w, "w")
        edges = jnp.where(w == 0, self.spectral_atoms[0], jnp.where(w < 0, 0, 2))
        return jnp.where((w <= 0) | (w >= 1), edges, 1 + _pickands(1, self, w))

    @property
    @compiled()
    def spectral_atoms(self) -> tuple[Array, Array]:
        """The masses of H at 0 and 1: the shares of the second and first variable that are lone.

        They are limits of the slope of A, which a family that nears them slowly should override.
        """
        one = self._ones()
        depth = -0.1 * math.log(jnp.finfo(one.dtype).tiny)

        def limit(slope: Callable[[Array], Array]) -> Array:
            # Aitken's step is exact for a slope that nears its limit like a power.
            first, second, third = (slope(one * math.exp(-depth * j)) for j in (1, 2, 3))
            before, after = second - first, third - second
            moving = jnp.abs(before - after) > 100 * jnp.finfo(one.dtype).eps
            rest = jnp.where(moving, after**2 / jnp.where(moving, before - after, 1), 0)
            return jnp.clip(third + rest, 0, 1)

        by_x, by_y = (partial_derivative(self._pair, index) for index in (0, 1))
        return limit(lambda small: by_y(one, small)), limit(lambda small: by_x(small, one))

    @property
    @compiled()
    def extremal_coefficient(self) -> Array:
        """l(1, ..., 1), the effective number of independent variables."""
        return self.stdf(*[self._ones()] * self.dimension)

    @property
    @compiled()
    def kendall_tau(self) -> Array:
        """The integral of t (1 - t) / A dA', taken by parts so that atoms need no care."""

        def integrand(t: Array) -> Array:
            ratio = _pickands(1, self, t) / _pickands(0, self, t)
            return ratio * (2 * t - 1 + t * (1 - t) * ratio)

        return self._over_interval(integrand)

    @property
    @compiled()
    def spearman_rho(self) -> Array:
        """12 times the integral of (1 + A)^-2, less 3."""
        return 12 * self._over_interval(lambda t: (1 + _pickands(0, self, t)) ** -2) - 3

    def _hooks(self, x: Array) -> dict[str, tuple[Any, ...]]:
        own = {"stdf": (x,) * self.dimension, "_log_slopes": (x, x), "_pair": (x, x)}
        properties = dict.fromkeys(["spectral_atoms", "extremal_coefficient"], ())
        return super()._hooks(x) | own | properties | {"pickands": (x,)}

    def _ones(self) -> Array:
        return jnp.ones(self.batch_shape, jnp.result_type(float, *jax.tree.leaves(self)))

    def _pair(self, x: Array, y: Array) -> Array:
        absent = jnp.full_like(x, jnp.finfo(x.dtype).tiny ** 0.25)
        return self.stdf(x, y, *[absent] * (self.dimension - 2))

    def _over_interval(self, integrand: Callable[[Array], Array]) -> Array:
        """In panels, with nodes crowded at their ends, since A bends sharply at 1 / 2."""
        one, panels = self._ones(), 16
        nodes, weights = tanh_sinh(one.dtype, 81)
        t = (jnp.arange(panels, dtype=one.dtype)[:, None] + nodes).ravel() / panels
        t = jnp.clip(t, jnp.finfo(one.dtype).eps, 1 - jnp.finfo(one.dtype).eps)
        terms = jax.vmap(lambda t, weight: weight * integrand(t * one))(
            t, jnp.tile(weights, panels)
        )
        return jnp.sum(terms, axis=0) / panels

    def _log_slopes(self, x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """l, and the logs of l_x, l_y and l_x l_y - l_xy: the pieces of a censored likelihood."""
        ones = jnp.ones_like(x)

        def with_slope(y: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self._pair(x, y), (x,), (ones,))

        (value, by_x), (by_y, mixed) = jax.jvp(with_slope, (y,), (ones,))
        # Rounding can push a vanishing derivative below zero.
        floor = jnp.finfo(x.dtype).tiny ** 0.3
        by_x, by_y = jnp.maximum(by_x, floor), jnp.maximum(by_y, floor)
        return value, jnp.log(by_x), jnp.log(by_y), jnp.log(by_x * by_y + jnp.maximum(-mixed, 0))

    def _cdf(self, *u: Array) -> Array:
        return jnp.exp(-self.stdf(*(-jnp.log(coordinate) for coordinate in u)))

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        x, y = -jnp.log1p(-u), -jnp.log1p(-v)
        return u * v + (1 - u) * (1 - v) * jnp.expm1(jnp.maximum(x + y - self._pair(x, y), 0))

    def _logpdf(self, *u: Array) -> Numbers:
        if len(u) > 2:
            return super()._logpdf(*u)
        x, y = -jnp.log(u[0]), -jnp.log(u[1])
        value, _, _, joint = self._log_slopes(x, y)
        return x + y - value + joint

    def _upper(self) -> Corner:
        chi = _chi(self)
        dependent = chi > 8 * jnp.finfo(chi.dtype).eps
        tau = jnp.where(dependent & (chi < 1), 1.0, jnp.nan)
        return Corner(jnp.where(dependent, 1.0, 0.5) + 0 * chi, tau, chi)

    def _lower(self) -> Corner:
        chi = _chi(self)
        return Corner(1 / (2 - chi), jnp.nan * chi, jnp.where(chi >= 1, 1.0, 0.0))

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        self._require_pair("sampling from stdf alone")
        u, p = open_uniform(key, (2, *shape), dtype)
        x = -jnp.log(u)

        def mismatch(log_y: Array) -> Array:
            value, by_x, _, _ = self._log_slopes(x, jnp.exp(log_y))
            return jnp.log(p) - (x - value + by_x)

        log_y = increasing_root(mismatch, -40, 4.5, jnp.log(x), steps=45, bisections=6)
        return jnp.stack([u, jnp.exp(-jnp.exp(log_y))], axis=-1)


@compiled()
def _chi(copula: ExtremeValue) -> Array:
    return jnp.clip(2 - copula._pair(copula._ones(), copula._ones()), 0, 1)


@compiled(static=1)
def _pickands(order: int, copula: ExtremeValue, t: Array) -> Array:
    """A or its derivative; at the ends A is 1 and the derivatives are NaN."""
    t = t * copula._ones()
    inside = (t > 0) & (t < 1)

    def function(t: Array) -> Array:
        return copula._pair(1 - t, t)

    derivative: Callable[..., Array] = function
    for _ in range(order):
        derivative = partial_derivative(derivative, 0)
    at_end = jnp.where(((t == 0) | (t == 1)) & (order == 0), 1, jnp.nan)
    return jnp.where(inside, derivative(jnp.where(inside, t, 0.5)), at_end)
