"""What all distributions share: argument handling, edges of the support and sampling."""

import contextlib
import copy
import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxevt._core.checks import as_key, as_shape
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.user_code import Extensible, Hooks, is_ours
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.parameters import POSITIVE, Range
from jaxevt._core.pytree import Array, Data, Key, Numbers, Real, pytree, register
from jaxevt._core.status import frozen_unless
from jaxevt.distributions.derived import log_chance, log_density, quantile, raw
from jaxevt.distributions.lmoments import Nodes, quantile_nodes

# Not an attribute, which cloudpickle would take to a process where the class is not yet a pytree.
_COMPLETE = weakref.WeakSet[type]()


def elementwise(method: Callable[..., Numbers]) -> Callable[..., Array]:
    """Compiles a method of one array, which is NaN where that or a parameter is invalid."""

    @compiled()
    def at_values(self: "Distribution", x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, *jax.tree.leaves(self)))
        known = self._valid() & ~jnp.isnan(x)
        # Stand-ins keep a missing value's NaN out of the gradient of shared parameters.
        law = jax.tree.map(lambda leaf: jnp.where(known, leaf, 1).astype(x.dtype), self)
        return jnp.where(known, method(law, jnp.where(known, x, 0.5)), jnp.nan)

    @functools.wraps(method)
    def public(self: "Distribution", *args: Data, **kwargs: Data) -> Array:
        values = [*args, *kwargs.values()]
        if len(values) != 1 or not set(kwargs) <= {name}:
            raise TypeError(f"{method.__name__} takes one argument, {name}")
        return at_values(self, as_parameter(values[0], name))

    name = method.__code__.co_varnames[1]
    vars(public)["unchecked"] = method
    return public


def as_parameter(value: Data, name: str) -> Real:
    """Python numbers stay so, and take the precision of the arrays they meet."""
    return float(value) if type(value) is int or type(value) is float else as_float(value, name)


class Distribution(Extensible):
    r"""The base of all continuous laws, which you can subclass to fit a law of your own.

    Every law has a density, probabilities, quantiles and random draws, under SciPy's names where
    SciPy has them. Its parameters are numbers or arrays that broadcast together, so one object can
    stand for a batch of laws. They also broadcast against the argument of a method. The library's
    methods give NaN wherever that argument or a parameter is NaN.

    To define a law, annotate its parameters as in a dataclass, and write the functions that you
    know in `jax.numpy`, elementwise. One of `logcdf`, `logsf`, `cdf` and `sf` is enough. The
    density :math:`f` then comes from automatic differentiation of the distribution function
    :math:`F`, which gives the chance that the variable :math:`X` is at most :math:`x`:

    .. math:: F(x) = P(X \le x), \qquad f(x) = F'(x)

    Quantiles come from a search, which leaves the end points NaN. Off the support, your formula
    may give NaN. A parameter called `scale` is positive, and `parameter` declares any other range.
    A subclass becomes a frozen dataclass and a JAX pytree. Pass it to `fit_distribution` to fit it.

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

    References:
        Johnson, Kotz and Balakrishnan (1994), *Continuous Univariate Distributions, Volume 1*.
    """

    _positive: ClassVar[tuple[str, ...]] = ("scale",)

    def __new__(cls, *args: Data, **kwargs: Data) -> Self:
        cls._complete()
        return super().__new__(cls)

    @classmethod
    def _complete(cls) -> None:
        """At first use, and not when the class is made: its author may be about to do the same."""
        if cls in _COMPLETE:
            return
        _COMPLETE.add(cls)
        for parent in cls.__bases__:
            if issubclass(parent, Distribution) and not is_ours(parent):
                parent._complete()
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
        if not dataclasses.is_dataclass(cls):
            return {}
        return {
            field.name: Range.of(field)
            if "range" in field.metadata or field.name not in cls._positive
            else POSITIVE
            for field in dataclasses.fields(cls)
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

    def _hooks(self, x: Array) -> Hooks:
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
        """The shape that the parameters broadcast to, which is () for a single law."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @elementwise
    def logpdf(self, x: Array) -> Array:
        """Gives the logarithm of the density.

        Its sum over independent observations is their log-likelihood.

        Args:
            x: The values, a number or an array.

        Returns:
            The natural logarithm of `pdf`, and -inf outside the support.
            Its shape is that of `x` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GPD().logpdf(3.0):.1f}")  # the density is exp(-x)
            -3.0
        """
        return _guarded_density(self, x)

    @elementwise
    def logcdf(self, x: Array) -> Array:
        r"""Gives the logarithm of the chance of not exceeding a level.

        This is :math:`\log P(X \le x)`, for a variable :math:`X` that has this law. Use it far
        into the lower tail, where `cdf` would round to 0.

        Args:
            x: The levels, a number or an array.

        Returns:
            The natural logarithm of `cdf`, from -inf to 0.
            Its shape is that of `x` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GEV().logcdf(-7.0):.0f}")
            -1097
        """
        return log_chance(self, x, "cdf")

    @elementwise
    def logsf(self, x: Array) -> Array:
        r"""Gives the logarithm of the chance of exceeding a level.

        This is the log survival function :math:`\log P(X > x)`, for a variable :math:`X` that has
        this law. Use it far into the upper tail, where `sf` would round to 0.

        Args:
            x: The levels, a number or an array.

        Returns:
            The natural logarithm of `sf`, from -inf to 0.
            Its shape is that of `x` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GPD().logsf(1000.0):.0f}")
            -1000
        """
        return log_chance(self, x, "sf")

    @elementwise
    def ppf(self, p: Array) -> Array:
        r"""Which level has a given chance of not being exceeded?

        This is the quantile function, the inverse of `cdf`. It gives the level :math:`x` at which
        :math:`P(X \le x) = p`, for a variable :math:`X` that has this law. For a rare high level,
        `isf` keeps more digits.

        Args:
            p: The chance of a value below the level, from 0 to 1: a number or an array.

        Returns:
            The level in the units of the variable, and NaN for a chance outside 0 to 1.
            Its shape is that of `p` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GEV(loc=100, scale=20, shape=0.1).ppf(0.5):.0f}")  # the median
            107
        """
        return quantile(self, p, "ppf")

    @elementwise
    def isf(self, p: Array) -> Array:
        """Which level has a given chance of being exceeded?

        This is the inverse of the survival function `sf`. It gives the level :math:`x` at which
        :math:`P(X > x) = p`, for a variable :math:`X` that has this law. For a law of annual
        maxima, a chance of 0.01 gives the 100-year return level.

        Args:
            p: The chance of a value above the level, from 0 to 1: a number or an array.

        Returns:
            The level in the units of the variable, and NaN for a chance outside 0 to 1.
            Its shape is that of `p` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GEV(loc=100, scale=20, shape=0.1).isf(0.01):.0f}")
            217
        """
        return quantile(self, p, "isf")

    @elementwise
    def pdf(self, x: Array) -> Array:
        """Gives the probability density.

        The density is the slope of the distribution function `cdf`.

        Args:
            x: The values, a number or an array.

        Returns:
            The density per unit of the variable, and 0 outside the support.
            Its shape is that of `x` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GPD(loc=30, scale=5).pdf(30.0):.2f}")
            0.20
        """
        return jnp.exp(_guarded_density(self, x))

    @elementwise
    def cdf(self, x: Array) -> Array:
        r"""What is the chance of not exceeding a level?

        This is the cumulative distribution function :math:`P(X \le x)`, for a variable :math:`X`
        that has this law.

        Args:
            x: The levels, a number or an array.

        Returns:
            The chance, from 0 to 1.
            Its shape is that of `x` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GEV(loc=100, scale=20, shape=0.1).cdf(150.0):.2f}")
            0.90
        """
        return jnp.exp(log_chance(self, x, "cdf"))

    @elementwise
    def sf(self, x: Array) -> Array:
        """What is the chance of exceeding a level?

        This is the survival function :math:`P(X > x)`, for a variable :math:`X` that has this law.
        It stays accurate far into the tail, where 1 minus `cdf` would round to 0.

        Args:
            x: The levels, a number or an array.

        Returns:
            The chance, from 0 to 1.
            Its shape is that of `x` broadcast with `batch_shape`.

        Example:
            >>> print(f"{evt.GPD().sf(50.0):.1e}")
            1.9e-22
        """
        return jnp.exp(log_chance(self, x, "sf"))

    def support(self) -> tuple[Array, Array]:
        """Gives the least and the greatest value that the law allows.

        Returns:
            The lower and upper end points, each shaped `batch_shape`. A side with no bound is
            infinite. Both are NaN for a law of your own that defines neither `ppf` nor `isf`.

        Example:
            >>> lower, upper = evt.GEV(loc=10, scale=2, shape=-0.25).support()
            >>> print(lower, upper)
            -inf 18.0
        """
        return self.ppf(0.0), self.ppf(1.0)

    def sample(self, key: Key, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws independent random values from the law.

        Args:
            key: An integer seed or a JAX random key. The same key gives the same draws.
            sample_shape: How many to draw from each law of the batch: a number or a shape.

        Returns:
            An array shaped `sample_shape` + `batch_shape`. The draws of a batch of laws thus run
            along the first axis, whereas fits take their observations along the last by default.

        Example:
            >>> evt.GEV(loc=[10, 20, 30]).sample(0, (50,)).shape
            (50, 3)
        """
        return _sample(as_shape(sample_shape) + self.batch_shape, self, as_key(key))

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        return self.isf(open_uniform(key, shape, dtype))

    def _nodes(self, dtype: DTypeLike) -> Nodes:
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


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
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
    r"""The mirror image of a law, which turns a model of maxima into one of minima.

    If a variable :math:`X` has the law `law`, this is the law of :math:`-X`. It is how a fit to a
    lower tail answers in the data's own sign. Its distribution function is

    .. math:: F(x) = P(X \ge -x)

    Attributes:
        law: The `Distribution` of the variable before its sign is changed.

    Example:
        >>> coldest = evt.distributions.Reflected(evt.GEV(loc=10, scale=2))
        >>> print(f"{coldest.ppf(0.01):.1f}")  # the 100-year low
        -19.2
    """

    law: Distribution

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
        """Gives the mean, which is minus that of the original law.

        The original law must have a `mean` method.

        Returns:
            The mean in the units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.Reflected(evt.GPD(scale=2)).mean():.1f}")
            -2.0
        """
        return -self.law.mean()  # type: ignore[attr-defined]

    def var(self) -> Array:
        """Gives the variance, which is that of the original law.

        The original law must have a `var` method.

        Returns:
            The variance in the squared units of the variable, shaped `batch_shape`.

        Example:
            >>> print(f"{evt.distributions.Reflected(evt.GPD(scale=2)).var():.1f}")
            4.0
        """
        return self.law.var()  # type: ignore[attr-defined]

    def _draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Numbers:
        return -self.law._draw(key, shape, dtype)
