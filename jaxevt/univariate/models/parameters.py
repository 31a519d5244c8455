"""Tuples with an entry for each parameter of a law."""

import collections
import copyreg
import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeAlias, cast

from jaxevt._core.pickling import built_by, pickled_as
from jaxevt._core.pytree import Leaf, PyTree, Real


class Params(NamedTuple):
    r"""A named tuple with one entry for each parameter of a `GEV` or `GPD`.

    A `Fit` holds its estimates in one and their errors in another, and a penalty receives one.
    A law with other parameters has a tuple like this, with their names.

    Attributes:
        loc: The location :math:`\mu`, in the data's units. That of a GPD is its threshold.
        scale: The scale :math:`\sigma`, in the data's units.
        shape: The shape :math:`\xi`, which is positive for a heavy tail and negative for a bounded
            one. It is not the shape of an array.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> loc, scale, shape = evt.fit_gev(maxima).params
        >>> print(f"{loc:.0f} {scale:.0f} {shape:.2f}")
        52 11 0.05
    """

    loc: Leaf
    scale: Leaf
    shape: Leaf


NAMES = Params._fields
Penalty: TypeAlias = Callable[[Params], Real]


class _Made(type):
    """The type of the classes below. It lets a stored program name them."""


@functools.cache
def params_type(names: tuple[str, ...]) -> type[Params]:
    if names == NAMES:
        return Params
    plain = collections.namedtuple("Params", names)  # type: ignore[misc]
    made = _Made("Params", (plain,), {"__slots__": (), "__module__": __name__})
    return cast(type[Params], pickled_as("OwnParams", made))


def _made(names: tuple[str, ...]) -> type[Params]:
    return params_type(names)


copyreg.pickle(_Made, lambda made: (_made, (made._fields,)))  # type: ignore[attr-defined, arg-type, return-value]
built_by("OwnParams", lambda values: params_type(tuple(values))(**values))


def as_mapping(
    name: str, value: object, example: str, keys: Collection[str] = NAMES
) -> Mapping[str, PyTree]:
    """A dict keyed by parameter name."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict such as {example}, but got {type(value).__name__}")
    for key in value:
        if key not in keys:
            raise ValueError(f"{name} has the key {key!r}: its keys must be among {list(keys)}")
    return value
