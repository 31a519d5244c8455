"""What all distributions share: argument handling, edges of the support and sampling."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxevt._core.checks import as_key, as_shape, check_positive
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.user_code import Extensible
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.pytree import Array, Data, pytree


def elementwise(method: Callable[..., Array]) -> Callable[..., Array]:
    """Compiles a method of one array, which is NaN where that or a parameter is invalid."""

    @compiled()
    def at_values(self: Any, x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, *jax.tree.leaves(self)))
        known = self._valid() & ~jnp.isnan(x)
        # Stand-ins keep a missing value's NaN out of the gradient of shared parameters.
        law = jax.tree.map(lambda leaf: jnp.where(known, leaf, 1).astype(x.dtype), self)
        return jnp.where(known, method(law, jnp.where(known, x, 0.5)), jnp.nan)

    @functools.wraps(method)
    def public(self: Any, *args: Any, **kwargs: Any) -> Array:
        values = [*args, *kwargs.values()]
        if len(values) != 1 or not set(kwargs) <= {name}:
            raise TypeError(f"{method.__name__} takes one argument, {name}")
        return at_values(self, as_parameter(values[0], name))

    name = method.__code__.co_varnames[1]
    return public


def as_parameter(value: Data, name: str) -> Data:
    """Python numbers stay so, and take the precision of the arrays they meet."""
    return float(value) if type(value) in (int, float) else as_float(value, name)


class Distribution(Extensible):
    """A continuous law whose parameters broadcast. Subclasses are pytrees."""

    _positive: ClassVar[tuple[str, ...]] = ("scale",)

    def __post_init__(self) -> None:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in names:
            vars(self)[name] = as_parameter(getattr(self, name), name)
            if name in self._positive:
                check_positive(name, getattr(self, name))
        try:
            self.batch_shape  # noqa: B018
        except ValueError:
            shapes = {name: jnp.shape(getattr(self, name)) for name in names}
            raise ValueError(f"the parameters' shapes do not broadcast: {shapes}") from None

    def _hooks(self, x: Array) -> dict[str, tuple[Any, ...]]:
        of_values = ["pdf", "cdf", "sf", "logpdf", "logcdf", "logsf", "ppf", "isf"]
        return {
            **dict.fromkeys(of_values, (x,)),
            **dict.fromkeys(["mean", "var", "support", "_valid"], ()),
            "_draw": (jax.random.key(0), (1,), x.dtype),
        }

    def _valid(self) -> Array:
        valid = jnp.array(True)
        for name, value in vars(self).items():
            valid &= jnp.isfinite(value) & ((value > 0) | (name not in self._positive))
        return valid

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    def logpdf(self, x: Data) -> Array:
        raise NotImplementedError

    def logcdf(self, x: Data) -> Array:
        raise NotImplementedError

    def logsf(self, x: Data) -> Array:
        raise NotImplementedError

    def ppf(self, p: Data) -> Array:
        raise NotImplementedError

    def isf(self, p: Data) -> Array:
        raise NotImplementedError

    @elementwise
    def pdf(self, x: Data) -> Array:
        """The density; 0 outside the support."""
        return jnp.exp(self.logpdf(x))

    @elementwise
    def cdf(self, x: Data) -> Array:
        """P(X <= x)."""
        return jnp.exp(self.logcdf(x))

    @elementwise
    def sf(self, x: Data) -> Array:
        """P(X > x), accurate far into the tail."""
        return jnp.exp(self.logsf(x))

    def support(self) -> tuple[Array, Array]:
        """The lower and upper end points."""
        return self.ppf(0.0), self.ppf(1.0)

    def sample(self, key: Any, sample_shape: Any = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`. `key` may be an integer seed."""
        return _sample(as_shape(sample_shape) + self.batch_shape, self, as_key(key))

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.isf(open_uniform(key, shape, dtype))


@compiled(static=1)
def _sample(shape: tuple[int, ...], law: Distribution, key: Array) -> Array:
    return law._draw(key, shape, jnp.result_type(float, *jax.tree.leaves(law)))


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that are never 0 or 1, whose quantiles would be infinite."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def quantile_with_ends(
    p: Array, inside: Callable[[Array], Array], at_zero: Data, at_one: Data
) -> Array:
    """`inside(p)` between 0 and 1, the given end points at them, and NaN beyond."""
    interior = (p > 0) & (p < 1)
    ends = jnp.where(p == 0, at_zero, jnp.where(p == 1, at_one, jnp.nan))
    return jnp.where(interior, inside(jnp.where(interior, p, 0.5)), ends)


@pytree
class Reflected(Distribution):
    """The law of -X, which is how a fit to a lower tail answers in the data's own sign.

    Attributes:
        law: The law of X.
    """

    law: Any

    def __post_init__(self) -> None:
        if not isinstance(self.law, Distribution):
            raise TypeError(f"law must be a jaxevt distribution, but got {self.law!r}")

    def _valid(self) -> Array:
        return self.law._valid()

    @elementwise
    def logpdf(self, x: Data) -> Array:
        return self.law.logpdf(-x)

    @elementwise
    def logcdf(self, x: Data) -> Array:
        return self.law.logsf(-x)

    @elementwise
    def logsf(self, x: Data) -> Array:
        return self.law.logcdf(-x)

    @elementwise
    def ppf(self, p: Data) -> Array:
        return -self.law.isf(p)

    @elementwise
    def isf(self, p: Data) -> Array:
        return -self.law.ppf(p)

    def mean(self) -> Array:
        return -self.law.mean()

    def var(self) -> Array:
        return self.law.var()

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
        return -self.law._draw(key, shape, dtype)
