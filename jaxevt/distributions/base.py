"""What all distributions share: argument handling, edges of the support and sampling."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxevt._core.checks import as_key, as_shape
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.user_code import Extensible
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.parameters import POSITIVE, Range
from jaxevt._core.pytree import Array, Numbers, Real, pytree, register
from jaxevt._core.status import frozen_unless
from jaxevt.distributions.derived import log_chance, log_density, quantile, raw
from jaxevt.distributions.lmoments import Nodes, quantile_nodes


def elementwise(method: Callable[..., Numbers]) -> Callable[..., Array]:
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
    vars(public)["unchecked"] = method
    return public


def as_parameter(value: Any, name: str) -> Real:
    """Python numbers stay so, and take the precision of the arrays they meet."""
    return float(value) if type(value) in (int, float) else as_float(value, name)


class Distribution(Extensible):
    """A continuous law whose parameters broadcast. Subclass it to fit a law of your own.

    Annotate the parameters as in a dataclass, and write the functions that you know in
    `jax.numpy`, elementwise. One of `logcdf`, `logsf`, `cdf` and `sf` is enough: the density then
    comes from autodiff, and quantiles from a search, which leaves the end points NaN. Off the
    support a formula may give NaN. A parameter called `scale` is positive, and `parameter`
    declares any other range. A subclass becomes a frozen dataclass and a pytree.

    Example:
        >>> import jax.numpy as jnp
        >>> class Gumbel(evt.Distribution):
        ...     loc: float
        ...     scale: float
        ...
        ...     def logcdf(self, x):
        ...         return -jnp.exp((self.loc - x) / self.scale)
        >>> print(f"{Gumbel(10, 2).isf(0.01):.3f}")
        19.200
    """

    _positive: ClassVar[tuple[str, ...]] = ("scale",)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        cls._complete()
        return super().__new__(cls)

    @classmethod
    def _complete(cls) -> None:
        """At first use, and not when the class is made: its author may be about to do the same."""
        if "_is_complete" in vars(cls):
            return
        cls._is_complete = True  # type: ignore[attr-defined]
        maker = next(base for base in cls.__mro__ if "__init__" in vars(base))
        if maker is not object and "__dataclass_fields__" not in vars(maker):
            return
        if maker is not cls and vars(cls).get("__annotations__"):
            dataclasses.dataclass(frozen=True, eq=False)(cls)
        if dataclasses.is_dataclass(cls):
            with contextlib.suppress(ValueError):
                register(cls)

    @classmethod
    def _ranges(cls) -> dict[str, Range]:
        """Each parameter's name and range."""
        cls._complete()
        fields: Any = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        return {
            field.name: Range.of(field)
            if "range" in field.metadata or field.name not in cls._positive
            else POSITIVE
            for field in fields
            if not field.metadata.get("static")
        }

    @classmethod
    def _defines(cls, name: str) -> bool:
        return getattr(cls, name) is not getattr(Distribution, name)

    @classmethod
    def _example(cls, x: Array) -> Self:
        return cls(**dict.fromkeys(cls._ranges(), x))

    def __post_init__(self) -> None:
        for name, allowed in (ranges := self._ranges()).items():
            if input_axes(given := getattr(self, name)):  # a prior is matched to series by these
                vars(self).setdefault("_labelled", {})[name] = copy.copy(given)
            if not isinstance(given, Distribution):
                vars(self)[name] = as_parameter(getattr(self, name), name)
                allowed.check(name, getattr(self, name))
        try:
            self.batch_shape  # noqa: B018
        except ValueError:
            shapes = {name: jnp.shape(getattr(self, name)) for name in ranges}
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
        ranges = self._ranges()
        for name, value in vars(self).items():
            if isinstance(value, Distribution):
                valid &= value._valid()
            elif name in ranges or not ranges:
                allowed = ranges.get(name, POSITIVE if name in self._positive else Range())
                valid &= jnp.isfinite(value) & ~jnp.asarray(allowed.excludes(value))
        return valid

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @elementwise
    def logpdf(self, x: Array) -> Array:
        """The log density; -inf outside the support."""
        return _guarded_density(self, x)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        """log P(X <= x)."""
        return log_chance(self, x, "cdf")

    @elementwise
    def logsf(self, x: Array) -> Array:
        """log P(X > x)."""
        return log_chance(self, x, "sf")

    @elementwise
    def ppf(self, p: Array) -> Array:
        """The level with probability `p` below it."""
        return quantile(self, p, "ppf")

    @elementwise
    def isf(self, p: Array) -> Array:
        """The level with probability `p` above it."""
        return quantile(self, p, "isf")

    @elementwise
    def pdf(self, x: Array) -> Array:
        """The density; 0 outside the support."""
        return jnp.exp(_guarded_density(self, x))

    @elementwise
    def cdf(self, x: Array) -> Array:
        """P(X <= x)."""
        return jnp.exp(log_chance(self, x, "cdf"))

    @elementwise
    def sf(self, x: Array) -> Array:
        """P(X > x), accurate far into the tail."""
        return jnp.exp(log_chance(self, x, "sf"))

    def support(self) -> tuple[Array, Array]:
        """The lower and upper end points."""
        return self.ppf(0.0), self.ppf(1.0)

    def sample(self, key: Any, sample_shape: Any = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`. `key` may be an integer seed."""
        return _sample(as_shape(sample_shape) + self.batch_shape, self, as_key(key))

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
        return self.isf(open_uniform(key, shape, dtype))

    def _nodes(self, dtype: Any) -> Nodes:
        """For integrals over one member of the family."""
        return quantile_nodes(self, dtype)


def _guarded_density(law: Distribution, x: Array) -> Array:
    if law._defines("logpdf") and not law._users_methods():
        return raw(law, "logpdf")(x)
    inside = log_density(*jax.lax.stop_gradient((law, x))) > -jnp.inf
    return jnp.where(inside, log_density(*frozen_unless(inside, (law, x))), -jnp.inf)


def guarded(law: Distribution, name: str, values: Numbers) -> Array:
    """One of a law's functions, with the library's care for NaN and edges if a user wrote it."""
    return getattr(Distribution if law._users_methods() else type(law), name)(law, values)


@compiled(static=1)
def _sample(shape: tuple[int, ...], law: Distribution, key: Array) -> Numbers:
    return law._draw(key, shape, jnp.result_type(float, *jax.tree.leaves(law)))


def open_uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform draws that are never 0 or 1, whose quantiles would be infinite."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def quantile_with_ends(
    p: Array, inside: Callable[[Array], Numbers], at_zero: Real, at_one: Real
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

    @elementwise
    def logpdf(self, x: Array) -> Array:
        return guarded(self.law, "logpdf", -x)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        return guarded(self.law, "logsf", -x)

    @elementwise
    def logsf(self, x: Array) -> Array:
        return guarded(self.law, "logcdf", -x)

    @elementwise
    def ppf(self, p: Array) -> Array:
        return -self.law.isf(p)

    @elementwise
    def isf(self, p: Array) -> Array:
        return -self.law.ppf(p)

    def mean(self) -> Array:
        return -self.law.mean()

    def var(self) -> Array:
        return self.law.var()

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: Any) -> Numbers:
        return -self.law._draw(key, shape, dtype)
