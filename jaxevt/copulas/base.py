"""What all copulas share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxevt._core.checks import as_key, as_shape
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.compilation.user_code import Extensible, Hooks
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.derivatives import partial_derivative
from jaxevt._core.numerics.special import gauss_legendre
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.parameters import Range, parameter
from jaxevt._core.pytree import Array, Data, Key, Numbers, Real, pytree, static
from jaxevt.distributions.base import as_parameter

# A density by differentiation costs 2^d evaluations of the cdf.
MOST_DIFFERENTIATED = 6


class Corner(NamedTuple):
    """The joint tail in one corner of the unit square."""

    eta: Real
    tau: Real
    chi: Real


@dataclass_transform(frozen_default=True, field_specifiers=(parameter, static))
class JointLaw(Extensible):
    r"""A law of several variables that can be sampled and knows its joint upper tail.

    This is the base of every class in `jaxevt.copulas`. Use one to simulate data, and compare an
    estimate with the true `chi`, `eta` or `tau`. These describe the chance :math:`p(t)` that two
    variables are both among their own largest share :math:`t`, as that share falls to 0:

    .. math:: \chi = \lim_{t \to 0} \frac{p(t)}{t}, \qquad
        \eta = \lim_{t \to 0} \frac{\log t}{\log p(t)}

    If :math:`\chi` is positive, the extremes keep coinciding however rare they are, and
    :math:`\eta` is 1. This is called asymptotic dependence. If :math:`\chi` is 0, the dependence
    fades, and :math:`\eta` says how fast.

    A subclass becomes a frozen dataclass and a pytree. Its parameters may be arrays, which
    broadcast to a batch of laws.

    Example:
        >>> law = evt.copulas.Gaussian(rho=0.5)
        >>> float(law.chi), float(law.eta)  # the dependence fades, but slowly
        (0.0, 0.75)

    References:
        Ledford and Tawn (1996), *Statistics for near independence in multivariate extreme values*.
    """

    def __init_subclass__(cls) -> None:
        pytree(cls)

    def __post_init__(self) -> None:
        for field in parameter_fields(type(self)):
            value = vars(self)[field.name] = as_parameter(getattr(self, field.name), field.name)
            Range.of(field).check(field.name, value)

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return getattr(self, "d", 2)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the parameters broadcast, with one law for each entry."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    def eta(self) -> Real:
        r"""How slowly do joint extremes become rare?

        This is the coefficient of tail dependence :math:`\eta`. The chance that two variables are
        both among their largest share :math:`t` falls like :math:`t^{1/\eta}`. It is 1 if the
        extremes keep coinciding, 1/2 for independent variables, and less if extremes avoid each
        other. `jaxevt.eta` estimates it from data.
        """
        return self._upper().eta

    @property
    def tau(self) -> Real:
        r"""How fast does the joint tail settle to its power law?

        This is the second-order index :math:`\tau`, and not `Copula.kendall_tau`. Among the largest
        share :math:`t`, the power law that `eta` describes has a relative error like
        :math:`t^\tau`. So a small index means more bias in estimates of `eta`. It is NaN where the
        power law is exact, or the law gives no index.
        """
        return self._upper().tau

    @property
    def chi(self) -> Real:
        """The limiting chance that one variable is extreme, given that another is.

        It is 0 if dependence fades in the upper tail, and 1 if large values always coincide.
        `Copula.chi_at` is its counterpart at a finite level.
        """
        return self._upper().chi

    def sample(self, key: Key, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws random rows from the law.

        Args:
            key: An integer seed or a JAX random key. The same key gives the same draws.
            sample_shape: How many rows to draw, as a shape such as ``(1000,)``.

        Returns:
            An array shaped sample_shape + batch_shape + (d,), for d variables. A copula's draws lie
            strictly between 0 and 1.

        Example:
            >>> evt.copulas.Frank(2.0).sample(0, (500,)).shape
            (500, 2)
        """
        return _sample(as_shape(sample_shape) + self.batch_shape, self, as_key(key))

    @classmethod
    def _example(cls, x: Array) -> "JointLaw":
        return cls(**{field.name: x for field in parameter_fields(cls)})

    def _hooks(self, x: Array) -> Hooks:
        key, coordinates = jax.random.key(0), (x,) * self.dimension
        plain = ["dimension", "batch_shape", "chi", "eta", "tau", "kendall_tau", "spearman_rho"]
        return {
            **dict.fromkeys([*plain, "_upper", "_lower"], ()),
            **dict.fromkeys(["_cdf", "_logpdf"], coordinates),
            **dict.fromkeys(["_conditional", "_reflected_cdf", "_reflected_conditional"], (x, x)),
            **dict.fromkeys(["cdf", "logpdf", "joint_tail"], (jnp.stack(coordinates),)),
            "_draw": (key, (1,), x.dtype),
            "sample": (key,),
        }

    def _upper(self) -> Corner:
        raise NotImplementedError

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        raise NotImplementedError


def parameter_fields(family: type) -> list[dataclasses.Field[object]]:
    return [field for field in dataclasses.fields(family) if "range" in field.metadata]


@compiled(static=1)
def _sample(shape: tuple[int, ...], law: JointLaw, key: Array) -> Array:
    draws = law._draw(key, shape, jnp.result_type(float, *jax.tree.leaves(law)))
    return strictly_inside(draws) if isinstance(law, Copula) else draws


def strictly_inside(u: Array) -> Array:
    limits = jnp.finfo(u.dtype)
    return jnp.where(u <= 0, limits.tiny, jnp.where(u >= 1, 1 - limits.epsneg, u))


def of_points(method: Callable[..., Array]) -> Callable[..., Array]:
    """Compiles a method of points (..., d), which it gets as d arrays."""

    @compiled()
    def at_points(self: "Copula", u: Array) -> Array:
        u = u.astype(jnp.result_type(u, *jax.tree.leaves(self)))
        shape = jnp.broadcast_shapes(u.shape[:-1], self.batch_shape)
        return method(self, jnp.unstack(jnp.broadcast_to(u, (*shape, self.dimension)), axis=-1))

    @functools.wraps(method)
    def public(self: "Copula", u: Data) -> Array:
        u = as_float(u, "u")
        if u.shape[-1:] != (self.dimension,):
            raise ValueError(f"u has shape {u.shape}: pass points (..., {self.dimension})")
        return at_points(self, u)

    return public


def _on_unit_cube(inside: Callable[..., Array], u: Sequence[Array]) -> Array:
    """A cdf, which is exact on the faces of the cube and within the Frechet bounds elsewhere."""
    points = jnp.clip(jnp.stack(u), 0, 1)
    lowest = jnp.min(points, axis=0)
    on_face = (lowest == 0) | (jnp.sum(points < 1, axis=0) <= 1)
    value = inside(*strictly_inside(jnp.where(on_face, 0.5, points)))
    return jnp.where(on_face, lowest, jnp.where(value > lowest, lowest, jnp.maximum(value, 0)))


class Copula(JointLaw):
    r"""A joint law with uniform margins, which describes dependence and nothing else.

    Replace each variable by the chance of not exceeding it. The results :math:`U_1, \ldots, U_d`
    are uniform between 0 and 1, and the copula :math:`C` is their joint distribution function:

    .. math:: C(u_1, \ldots, u_d) = P(U_1 \le u_1, \ldots, U_d \le u_d)

    So a coordinate of 0.99 stands for that variable's 99% quantile. The methods take points shaped
    (..., d), whose leading axes broadcast against the parameters. This is a base class: use a
    family such as `Logistic`, `Gaussian` or `Clayton`.

    Example:
        >>> copula = evt.copulas.Logistic(0.5)
        >>> print(f"{copula.sf([0.99, 0.99]):.4f}")  # 0.0001 if they were independent
        0.0059

    References:
        Nelsen (2006), *An Introduction to Copulas*.
    """

    @of_points
    def cdf(self, u: Sequence[Array]) -> Array:
        """The chance that no variable exceeds its coordinate.

        Args:
            u: Points, (..., d). Coordinates outside 0 to 1 are moved to the nearer end.

        Returns:
            A chance for each point, (...), broadcast against the parameters.

        Example:
            >>> print(f"{evt.copulas.Logistic(0.5).cdf([0.9, 0.9]):.2f}")  # 0.81 if independent
            0.86
        """
        return _on_unit_cube(self._cdf, u)

    def sf(self, u: Data) -> Array:
        """The chance that both of two variables exceed their coordinates.

        This is the joint survival function. For a pair :math:`(U, V)` with the copula :math:`C` it
        is:

        .. math:: P(U > u, V > v) = 1 - u - v + C(u, v)

        For coordinates very close to 1, use `joint_tail`.

        Args:
            u: Points, (..., 2).

        Returns:
            A chance for each point, (...), broadcast against the parameters.

        Example:
            >>> print(f"{evt.copulas.Logistic(0.5).sf([0.9, 0.9]):.2f}")  # 0.01 if independent
            0.06
        """
        return self.joint_tail(1 - as_float(u, "u"))

    @of_points
    def joint_tail(self, u: Sequence[Array]) -> Array:
        """The chance that two rare events happen together, from the chance of each.

        It equals ``sf(1 - u)``, but keeps its accuracy for chances too small to subtract from 1.

        Args:
            u: Each variable's own chance of exceeding its level, (..., 2).

        Returns:
            The chance that both exceed their levels, (...), broadcast against the parameters.

        Example:
            >>> print(f"{evt.copulas.Logistic(0.5).joint_tail([1e-20, 1e-20]):.1e}")
            5.9e-21
        """
        self._require_pair("sf")
        return _on_unit_cube(self._reflected_cdf, u)

    @of_points
    def logpdf(self, u: Sequence[Array]) -> Array:
        """The logarithm of the density, whose sum over rows is a log-likelihood.

        Args:
            u: Points, (..., d).

        Returns:
            A value for each point, (...), broadcast against the parameters. It is -inf unless every
            coordinate lies strictly between 0 and 1.

        Example:
            >>> print(f"{evt.copulas.Clayton(1.0).logpdf([0.1, 0.1]):.2f}")
            1.07
        """
        points = jnp.stack(u)
        outside = jnp.any((points <= 0) | (points >= 1), axis=0)
        return jnp.where(outside, -jnp.inf, self._logpdf(*jnp.where(outside, 0.5, points)))

    def pdf(self, u: Data) -> Array:
        """The density, which says how much likelier a point is than under independence.

        Args:
            u: Points, (..., d).

        Returns:
            A value for each point, (...), broadcast against the parameters. It is 0 unless every
            coordinate lies strictly between 0 and 1.

        Example:
            >>> print(f"{evt.copulas.Clayton(1.0).pdf([0.1, 0.1]):.1f}")
            2.9
        """
        return jnp.exp(self.logpdf(u))

    @of_points
    def conditional_cdf(self, u: Sequence[Array]) -> Array:
        r"""The distribution function of the second variable, given the value of the first.

        For a pair :math:`(U, V)` with the copula :math:`C` it is:

        .. math:: P(V \le v \mid U = u) = \frac{\partial C(u, v)}{\partial u}

        Args:
            u: Points, (..., 2). Each holds the first variable's value, then the second's level.

        Returns:
            A chance for each point, (...), broadcast against the parameters.

        Example:
            >>> # With the first variable low, the second is nearly sure to be under its median.
            >>> print(f"{evt.copulas.Clayton(1.0).conditional_cdf([0.01, 0.5]):.2f}")
            0.98
        """
        self._require_pair("conditional_cdf")
        first, second = strictly_inside(jnp.stack(u))
        value = jnp.clip(self._conditional(first, second), 0, 1)
        return jnp.where(u[1] <= 0, 0, jnp.where(u[1] >= 1, 1, value))

    @standard_modes()
    def chi_at(self, u: Data) -> Array:
        r"""How strongly do the extremes of a pair coincide at a finite level?

        For the copula :math:`C` and the level :math:`u`, the measure is:

        .. math:: \chi(u) = 2 - \frac{\log C(u, u)}{\log u}

        It is 0 for independent variables and 1 for identical ones, and tends to `JointLaw.chi` as
        the level nears 1. For an `ExtremeValue` copula it is the same at every level.

        Args:
            u: Levels strictly between 0 and 1, such as 0.95 for each variable's 95% quantile.

        Returns:
            A value for each level, broadcast against the parameters.

        Example:
            >>> print(f"{evt.copulas.Logistic(0.5).chi_at(0.9):.2f}")
            0.59
        """
        u = as_float(u, "u")
        return 2 - jnp.log(self.cdf(jnp.stack([u, u], axis=-1))) / jnp.log(u)

    @standard_modes()
    def chibar_at(self, u: Data) -> Array:
        r"""How much dependence is left at a finite level, in a pair whose extremes drift apart?

        Use it where `chi_at` falls to 0. For a pair :math:`(U, V)` and the level :math:`u`, the
        measure is:

        .. math:: \bar\chi(u) = \frac{2 \log(1 - u)}{\log P(U > u, V > u)} - 1

        It lies between -1 and 1, and is 0 for independent variables. As the level nears 1 it tends
        to :math:`2 \eta - 1`, where :math:`\eta` is `JointLaw.eta`.

        Args:
            u: Levels strictly between 0 and 1, such as 0.95 for each variable's 95% quantile.

        Returns:
            A value for each level, broadcast against the parameters.

        Example:
            >>> copula = evt.copulas.Logistic(0.5)
            >>> print(f"{copula.chibar_at(0.9):.2f} {copula.chibar_at(0.9999):.2f}")  # it nears 1
            0.65 0.89
        """
        u = as_float(u, "u")
        return 2 * jnp.log1p(-u) / jnp.log(self.sf(jnp.stack([u, u], axis=-1))) - 1

    @standard_modes()
    def tail_ratio(self, points: Data, t: float) -> Array:
        r"""How does the chance of a joint extreme change as each variable's level moves?

        For a pair :math:`(U, V)`, a small chance :math:`t` and a point :math:`(x, y)`, the ratio
        is:

        .. math:: \frac{P(U > 1 - t x, V > 1 - t y)}{P(U > 1 - t, V > 1 - t)}

        As :math:`t` falls it tends to a function of the point alone. That limit describes the shape
        of the joint tail, whether or not the extremes keep coinciding.

        Args:
            points: The factors by which the two chances are multiplied, (..., 2).
            t: Each variable's chance of exceeding the level of reference.

        Returns:
            A ratio for each point, (...), broadcast against the parameters.

        Example:
            >>> # Halving both chances halves the joint one. Independence would quarter it.
            >>> print(f"{evt.copulas.Logistic(0.5).tail_ratio([0.5, 0.5], 0.001):.2f}")
            0.50
        """
        return self.joint_tail(t * as_float(points, "points")) / self.joint_tail([t, t])

    @standard_modes()
    def upper_tail_cdf(self, points: Data, t: float) -> Array:
        """The copula of a pair, given that both variables are large.

        Keep only the outcomes in which both variables are among their largest share `t`, and make
        the margins of those uniform again. This is their joint distribution function. It shows the
        dependence within the joint tail.

        Args:
            points: Where to evaluate it, (..., 2), with coordinates between 0 and 1.
            t: The share of each variable's values that count as large.

        Returns:
            A chance for each point, (...).

        Example:
            >>> # Independent variables stay independent in their tail.
            >>> print(f"{evt.copulas.Independence().upper_tail_cdf([0.5, 0.4], 0.01):.2f}")
            0.20
        """
        beyond = 1 - jnp.asarray(as_float(points, "points"))

        def mismatch(x: Array) -> Array:
            margins = [self.tail_ratio(x.at[..., 1 - j].set(1), t) for j in (0, 1)]
            return jnp.stack(margins, axis=-1) - beyond

        x = increasing_root(mismatch, 0, 1, beyond, steps=60)
        return 1 - jnp.sum(beyond, axis=-1) + self.tail_ratio(x, t)

    @property
    @compiled()
    def kendall_tau(self) -> Array:
        """Kendall's rank correlation of a pair, from -1 to 1.

        It is the chance that both variables put two random rows in the same order, less the chance
        that they do not.
        """
        by_u, by_v = (partial_derivative(self._cdf, index) for index in (0, 1))
        return 1 - 4 * self._over_square(lambda u, v: by_u(u, v) * by_v(u, v))

    @property
    @compiled()
    def spearman_rho(self) -> Array:
        """Spearman's rank correlation of a pair, from -1 to 1.

        It is the ordinary correlation of the two uniform variables.
        """
        return 12 * self._over_square(self._cdf) - 3

    def _over_square(self, integrand: Callable[[Array, Array], Array]) -> Array:
        nodes, weights = gauss_legendre(96, jnp.result_type(float, *jax.tree.leaves(self)))
        batch = (1,) * len(self.batch_shape)
        u, v = (
            axis.reshape(-1, *batch) + jnp.zeros(self.batch_shape, nodes.dtype)
            for axis in jnp.meshgrid(nodes, nodes)
        )
        return jnp.sum(jnp.outer(weights, weights).reshape(-1, *batch) * integrand(u, v), axis=0)

    def _require_pair(self, name: str) -> None:
        if self.dimension != 2:
            raise ValueError(f"{name} is for two variables, but this copula has {self.dimension}")

    def _cdf(self, *u: Array) -> Array:
        raise NotImplementedError

    def _conditional(self, u: Array, v: Array) -> Array:
        return partial_derivative(self._cdf, 0)(u, v)

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        """The cdf of (1 - U, 1 - V)."""
        return u + v - 1 + self._cdf(*strictly_inside(jnp.stack([1 - u, 1 - v])))

    def _reflected_conditional(self, u: Array, v: Array) -> Array:
        return partial_derivative(self._reflected_cdf, 0)(u, v)

    def _logpdf(self, *u: Array) -> Numbers:
        if len(u) > MOST_DIFFERENTIATED:
            raise ValueError(f"the density is limited to {MOST_DIFFERENTIATED} variables")
        return jnp.log(functools.reduce(partial_derivative, range(len(u)), self._cdf)(*u))

    def _lower(self) -> Corner:
        return self._upper()


class Survival(Copula):
    r"""Turns a copula round, so that its lower and upper tails swap.

    Use it to give large values the dependence that a family such as `Clayton` has among small ones.
    If the row :math:`U` comes from `copula`, this is the law of :math:`1 - U`. For a pair with the
    copula :math:`C`, its distribution function is:

    .. math:: \hat C(u, v) = u + v - 1 + C(1 - u, 1 - v)

    Its `JointLaw.chi`, `JointLaw.eta` and `JointLaw.tau` are thus those of the original's lower
    tail. The rank correlations do not change. `Copula.cdf` takes up to six variables.

    Attributes:
        copula: The `Copula` to turn round.

    Example:
        >>> float(evt.copulas.Survival(evt.copulas.Clayton(1.0)).chi)
        0.5

    References:
        Nelsen (2006), *An Introduction to Copulas*.
    """

    copula: Copula

    def __post_init__(self) -> None:
        if not isinstance(self.copula, Copula):
            raise TypeError(f"copula must be a Copula, such as Clayton(1.0), not {self.copula!r}")

    @property
    def dimension(self) -> int:
        return self.copula.dimension

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.copula.batch_shape

    @property
    def kendall_tau(self) -> Array:
        return self.copula.kendall_tau

    @property
    def spearman_rho(self) -> Array:
        return self.copula.spearman_rho

    def _cdf(self, *u: Array) -> Array:
        if len(u) == 2:
            return self.copula._reflected_cdf(*u)
        if len(u) > MOST_DIFFERENTIATED:
            raise ValueError(f"a survival cdf is limited to {MOST_DIFFERENTIATED} variables")
        # Inclusion and exclusion over the corners of the box.
        corners = np.array(list(np.ndindex(*[2] * len(u))), bool)
        points = jnp.stack(u, axis=-1)
        terms = jax.vmap(lambda corner: self.copula.cdf(jnp.where(corner, 1 - points, 1)))(corners)
        return jnp.tensordot(
            jnp.asarray((-1) ** corners.sum(axis=1), points.dtype), terms, 1, precision="highest"
        )

    def _reflected_cdf(self, u: Array, v: Array) -> Array:
        return self.copula._cdf(u, v)

    def _conditional(self, u: Array, v: Array) -> Array:
        return self.copula._reflected_conditional(u, v)

    def _reflected_conditional(self, u: Array, v: Array) -> Array:
        return self.copula._conditional(u, v)

    def _logpdf(self, *u: Array) -> Numbers:
        return self.copula._logpdf(*strictly_inside(1 - jnp.stack(u)))

    def _upper(self) -> Corner:
        return self.copula._lower()

    def _lower(self) -> Corner:
        return self.copula._upper()

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return 1 - self.copula._draw(key, shape, dtype)
