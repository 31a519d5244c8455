"""The range of a law's parameter, and the scale on which that range is the whole line."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.checks import check_values
from jaxevt._core.pytree import Array, Leaf, Real


def parameter(
    low: float = -math.inf, high: float = math.inf, *, ends: str = "[]", **options: Any
) -> Any:
    """Declares a parameter of your own distribution or copula, with the range of its values.

    Use it in the body of the class, as you would `dataclasses.field`. A value outside the range is
    then refused, and fits keep within it.

    Args:
        low: The lower end of the range.
        high: The upper end of the range.
        ends: Which ends belong to the range: "[]" for both, "[)" for the lower, "(]" for the upper
            and "()" for neither.
        **options: Passed to `dataclasses.field`, such as `default`.

    Returns:
        A dataclass field that carries the range.

    Example:
        >>> class SkewLogistic(evt.Distribution):
        ...     a: float = evt.distributions.parameter(low=0, ends="()", default=1.0)
        ...
        ...     def cdf(self, x):
        ...         return jax.nn.sigmoid(x) ** self.a
        >>> SkewLogistic(a=-2)
        Traceback (most recent call last):
        ValueError: a must be in (0, inf), but got -2
    """
    return dataclasses.field(metadata={"range": (low, high), "ends": ends}, **options)


class Range(NamedTuple):
    """The values that a parameter may take."""

    low: float = -math.inf
    high: float = math.inf
    ends: str = "[]"

    @classmethod
    def of(cls, field: dataclasses.Field[object]) -> "Range":
        low, high = field.metadata.get("range", cls()[:2])
        return cls(low, high, field.metadata.get("ends", "[]"))

    def excludes(self, value: Leaf) -> Leaf:
        """NaN passes: it is how a failed series hands on its parameters."""
        below = value < self.low if self.ends[0] == "[" else value <= self.low
        return below | (value > self.high if self.ends[1] == "]" else value >= self.high)

    def check(self, name: str, value: Real) -> None:
        wanted = f"in {self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"
        wanted = "positive" if self == POSITIVE else wanted
        check_values(name, value, lambda value: ~self.excludes(value), wanted)

    @property
    def link_name(self) -> str:
        return ("", "log", "logit")[math.isfinite(self.low) + math.isfinite(self.high)]

    def link(self, value: Array) -> Array:
        """The value on the whole line: itself, or a log or a logit."""
        if not self.link_name:
            return value
        above = jnp.log(value - self.low) if math.isfinite(self.low) else 0 * value
        return above - jnp.log(self.high - value) if math.isfinite(self.high) else above

    def inverse_link(self, free: Array) -> Array:
        if math.isinf(self.low):
            return free if math.isinf(self.high) else self.high - jnp.exp(-free)
        if math.isinf(self.high):
            return self.low + jnp.exp(free) if self.low else jnp.exp(free)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(free)

    def moved(self, value: Array, step: Array) -> Array:
        """`value + step` to first order, along the link's scale, so that it stays in range."""
        return self.inverse_link(jnp.add(*jax.jvp(self.link, (value,), (step,))))


POSITIVE = Range(0, math.inf, "(]")
