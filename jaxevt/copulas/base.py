"""What all copulas share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.checks import as_key, as_shape
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.compilation.user_code import Extensible
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.derivatives import partial_derivative
from jaxevt._core.numerics.special import gauss_legendre
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.parameters import Range, parameter
from jaxevt._core.pytree import Array, Data, Numbers, Real, pytree, static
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
    """A law of d variables that can be sampled and knows its joint upper tail.

    A subclass becomes a frozen dataclass and a pytree. Its parameters broadcast.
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
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    def eta(self) -> Real:
        """The coefficient of tail dependence: the joint tail at level t is like t^(1 / eta)."""
        return self._upper().eta

    @property
    def tau(self) -> Real:
        """The second-order index: that tail's relative error is like t^tau, or NaN."""
        return self._upper().tau

    @property
    def chi(self) -> Real:
        """The limiting chance that one variable is extreme, given that another is."""
        return self._upper().chi

    def sample(self, key: Any, sample_shape: Any = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + (d,)`. `key` may be an integer seed."""
        return _sample(as_shape(sample_shape) + self.batch_shape, self, as_key(key))

    @classmethod
    def _example(cls, x: Array) -> "JointLaw":
        return cls(**{field.name: x for field in parameter_fields(cls)})

    def _hooks(self, x: Array) -> dict[str, tuple[Any, ...]]:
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

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        raise NotImplementedError


def parameter_fields(family: type) -> list[Any]:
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
    def at_points(self: Any, u: Array) -> Array:
        u = u.astype(jnp.result_type(u, *jax.tree.leaves(self)))
        shape = jnp.broadcast_shapes(u.shape[:-1], self.batch_shape)
        return method(self, jnp.unstack(jnp.broadcast_to(u, (*shape, self.dimension)), axis=-1))

    @functools.wraps(method)
    def public(self: Any, u: Data) -> Array:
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
    """A joint law with uniform margins. Points `u` are (..., d)."""

    @of_points
    def cdf(self, u: Sequence[Array]) -> Array:
        """The chance that no variable exceeds its coordinate."""
        return _on_unit_cube(self._cdf, u)

    def sf(self, u: Data) -> Array:
        """The chance that both of two variables exceed their coordinates."""
        return self.joint_tail(1 - as_float(u, "u"))

    @of_points
    def joint_tail(self, u: Sequence[Array]) -> Array:
        """sf(1 - u), which keeps its accuracy for chances `u` too small to subtract from 1."""
        self._require_pair("sf")
        return _on_unit_cube(self._reflected_cdf, u)

    @of_points
    def logpdf(self, u: Sequence[Array]) -> Array:
        """The log density; -inf outside the open unit cube."""
        points = jnp.stack(u)
        outside = jnp.any((points <= 0) | (points >= 1), axis=0)
        return jnp.where(outside, -jnp.inf, self._logpdf(*jnp.where(outside, 0.5, points)))

    def pdf(self, u: Data) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(u))

    @of_points
    def conditional_cdf(self, u: Sequence[Array]) -> Array:
        """For a pair (U, V), P(V <= v | U = u)."""
        self._require_pair("conditional_cdf")
        first, second = strictly_inside(jnp.stack(u))
        value = jnp.clip(self._conditional(first, second), 0, 1)
        return jnp.where(u[1] <= 0, 0, jnp.where(u[1] >= 1, 1, value))

    @standard_modes()
    def chi_at(self, u: Data) -> Array:
        """For a pair, chi(u) = 2 - log C(u, u) / log u."""
        u = as_float(u, "u")
        return 2 - jnp.log(self.cdf(jnp.stack([u, u], axis=-1))) / jnp.log(u)

    @standard_modes()
    def chibar_at(self, u: Data) -> Array:
        """For a pair, chibar(u) = 2 log(1 - u) / log P(U > u, V > u) - 1."""
        u = as_float(u, "u")
        return 2 * jnp.log1p(-u) / jnp.log(self.sf(jnp.stack([u, u], axis=-1))) - 1

    @standard_modes()
    def tail_ratio(self, points: Data, t: float) -> Array:
        """The joint tail at chances t * points over that at (t, t). As t falls it tends to G."""
        return self.joint_tail(t * as_float(points, "points")) / self.joint_tail([t, t])

    @standard_modes()
    def upper_tail_cdf(self, points: Data, t: float) -> Array:
        """The copula of a pair, given that both are among the largest share `t`."""
        beyond = 1 - jnp.asarray(as_float(points, "points"))

        def mismatch(x: Array) -> Array:
            margins = [self.tail_ratio(x.at[..., 1 - j].set(1), t) for j in (0, 1)]
            return jnp.stack(margins, axis=-1) - beyond

        x = increasing_root(mismatch, 0, 1, beyond, steps=60)
        return 1 - jnp.sum(beyond, axis=-1) + self.tail_ratio(x, t)

    @property
    @compiled()
    def kendall_tau(self) -> Array:
        """Kendall's rank correlation."""
        by_u, by_v = (partial_derivative(self._cdf, index) for index in (0, 1))
        return 1 - 4 * self._over_square(lambda u, v: by_u(u, v) * by_v(u, v))

    @property
    @compiled()
    def spearman_rho(self) -> Array:
        """Spearman's rank correlation."""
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
    """The law of 1 - U for a pair U from `copula`, which swaps its lower and upper tails.

    Example:
        >>> float(evt.copulas.Survival(evt.copulas.Clayton(1.0)).chi)
        0.5
    """

    copula: Any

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

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        return 1 - self.copula._draw(key, shape, dtype)
