"""Extreme-value copulas, in which all follows from the stable tail dependence function."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.compilation.user_code import Hooks
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.derivatives import partial_derivative
from jaxevt._core.numerics.special import tanh_sinh
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Data, Numbers
from jaxevt.copulas.base import Copula, Corner
from jaxevt.distributions.base import open_uniform


class ExtremeValue(Copula):
    r"""The base of the copulas that arise between block maxima.

    Use one of its families, such as `Logistic`, for the yearly maxima of several variables or their
    values over high thresholds. All follows from the stable tail dependence function :math:`\ell`,
    which is `stdf`. The distribution function is:

    .. math:: C(u_1, \ldots, u_d) = \exp(-\ell(-\log u_1, \ldots, -\log u_d))

    Unless the variables are independent, their large values keep coinciding: `JointLaw.chi` is
    :math:`2 - \ell(1, 1)` and `JointLaw.eta` is 1. In the lower tail dependence fades, unless the
    variables are identical.

    Kendall's rank correlation :math:`\tau_K` and Spearman's :math:`\rho_S` come from Pickands'
    function :math:`A(t) = \ell(1 - t, t)`. The first integral is taken by parts, so corners in
    :math:`A` need no care:

    .. math:: \tau_K = \int_0^1 \frac{t (1 - t)}{A(t)} \, dA'(t), \qquad
        \rho_S = 12 \int_0^1 \frac{dt}{(1 + A(t))^2} - 3

    With more than two variables, the summaries are those of the first pair, except for
    `extremal_coefficient`.

    To make a family of your own, subclass this, declare the parameters with `parameter` and define
    `stdf`. A pair can then be fitted and sampled.

    Example:
        >>> class Mixed(evt.copulas.ExtremeValue):
        ...     theta: float = evt.copulas.parameter(0, 1)
        ...
        ...     def stdf(self, x, y):
        ...         return x + y - self.theta * x * y / (x + y)
        >>> float(Mixed(0.5).chi), Mixed(0.5).sample(0, (100,)).shape
        (0.25, (100, 2))

    References:
        Pickands (1981), *Multivariate extreme value distributions*.

        Beirlant, Goegebeur, Segers and Teugels (2004), *Statistics of Extremes: Theory and
        Applications*.
    """

    def stdf(self, *x: Array) -> Array:
        r"""How often is at least one variable extreme, when each has a level of its own?

        The answer is the stable tail dependence function :math:`\ell`. Let each uniform variable
        :math:`U_j` pass its level with the small chance :math:`t x_j`. Then:

        .. math:: \ell(x_1, \ldots, x_d) =
            \lim_{t \to 0} \frac{1}{t} P(U_j > 1 - t x_j \text{ for some } j)

        It runs from the largest coordinate, if the extremes always coincide, to the sum of the
        coordinates, if they never do. Each family defines it, and `jaxevt.stdf` estimates it from
        data.

        Args:
            *x: One positive number or array for each variable.

        Returns:
            The function's values, elementwise, broadcast against the parameters.

        Example:
            >>> print(f"{evt.copulas.Logistic(0.5).stdf(3.0, 4.0):.1f}")
            5.0
        """
        raise NotImplementedError

    def pickands(self, t: Data) -> Array:
        r"""Pickands' dependence function, one curve that holds all the dependence of a pair.

        It is the stable tail dependence function :math:`\ell`, or `stdf`, along a line:

        .. math:: A(t) = \ell(1 - t, t)

        It is 1 throughout for independent variables, and sags to :math:`\max(t, 1 - t)` for
        identical ones. R's evd weights the first variable instead, so its function is
        :math:`A(1 - t)`.

        Args:
            t: The weights of the second variable, from 0 to 1.

        Returns:
            A value from 1/2 to 1 for each weight, broadcast against the parameters. It is NaN for a
            weight out of range.

        Example:
            >>> print(evt.copulas.Logistic(0.5).pickands([0, 0.25, 0.5, 1]).round(2))
            [1.   0.79 0.71 1.  ]
        """
        return _pickands(0, self, as_float(t, "t"))

    @standard_modes()
    def exponent_measure(self, *z: Data) -> Array:
        r"""Minus the logarithm of the joint distribution function, on unit Fréchet margins.

        Many texts state a model in this form. A unit Fréchet variable stays under :math:`z` with
        the chance :math:`e^{-1/z}`. All the variables stay under their levels with the chance
        :math:`e^{-V}`, where:

        .. math:: V(z_1, \ldots, z_d) = \ell(1 / z_1, \ldots, 1 / z_d)

        Here :math:`\ell` is the stable tail dependence function, `stdf`.

        Args:
            *z: One positive level, or array of levels, for each variable. An infinite level leaves
                its variable out.

        Returns:
            The measure, elementwise, broadcast against the parameters.

        Example:
            >>> print(f"{evt.copulas.Logistic(0.5).exponent_measure(1 / 3, 1 / 4):.1f}")
            5.0
        """
        limits = jnp.finfo(jnp.result_type(float))
        return self.stdf(
            *(jnp.maximum(1 / jnp.asarray(as_float(v, "z")), limits.tiny**0.25) for v in z)
        )

    def spectral_density(self, w: Data) -> Array:
        """How is an extreme event typically shared between two variables?

        This is the density :math:`h` of the angular measure that `spectral_cdf` describes, at the
        first variable's share :math:`w`. It is the second derivative of Pickands' function
        :math:`A`:

        .. math:: h(w) = A''(w)

        A peak near 1/2 means that the variables are extreme together. Peaks near 0 and 1 mean that
        they are extreme alone. Point masses, such as `spectral_atoms`, are left out.

        Args:
            w: The first variable's shares, strictly between 0 and 1.

        Returns:
            A density for each share, broadcast against the parameters. It is NaN at 0 and 1.

        Example:
            >>> print(evt.copulas.Logistic(0.5).spectral_density([0.1, 0.5]).round(1))
            [1.3 2.8]
        """
        return _pickands(2, self, as_float(w, "w"))

    @standard_modes()
    def spectral_cdf(self, w: Data) -> Array:
        """How much of the extremes lies where the first variable has at most a given share?

        Put both variables on unit Fréchet margins, and keep the outcomes with a very large sum. The
        angular, or spectral, measure :math:`H` is the law of the first variable's share of that
        sum, scaled to a total mass of 2. Up to the share :math:`w` it has the mass:

        .. math:: H[0, w] = 1 + A'(w)

        Here :math:`A'` is the slope of Pickands' function, `pickands`.

        Args:
            w: The first variable's shares, from 0 to 1.

        Returns:
            A mass from 0 to 2 for each share, broadcast against the parameters.

        Example:
            >>> print(evt.copulas.Logistic(0.5).spectral_cdf([0.25, 0.5, 1]).round(2))
            [0.37 1.   2.  ]
        """
        w = as_float(w, "w")
        edges = jnp.where(w == 0, self.spectral_atoms[0], jnp.where(w < 0, 0, 2))
        return jnp.where((w <= 0) | (w >= 1), edges, 1 + _pickands(1, self, w))

    @property
    @compiled()
    def spectral_atoms(self) -> tuple[Array, Array]:
        """The shares of the second and of the first variable's extremes that come alone.

        These are the point masses at 0 and at 1 of the angular measure that `spectral_cdf`
        describes. They are found as limits of the slope of `pickands`. A family whose slope nears
        its limits slowly should override this property.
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
        """The effective number of independent variables.

        It is `stdf` with every coordinate at 1. It runs from 1, if the extremes always coincide, to
        the number of variables, if they are independent.
        """
        return self.stdf(*[self._ones()] * self.dimension)

    @property
    @compiled()
    def kendall_tau(self) -> Array:

        def integrand(t: Array) -> Array:
            ratio = _pickands(1, self, t) / _pickands(0, self, t)
            return ratio * (2 * t - 1 + t * (1 - t) * ratio)

        return self._over_interval(integrand)

    @property
    @compiled()
    def spearman_rho(self) -> Array:
        return 12 * self._over_interval(lambda t: (1 + _pickands(0, self, t)) ** -2) - 3

    def _hooks(self, x: Array) -> Hooks:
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

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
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
