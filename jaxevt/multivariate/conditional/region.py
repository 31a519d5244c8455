"""A region that a user writes as a function of one event."""

import numbers
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxevt._core.compilation.user_code import current
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pytree import Array, Real
from jaxevt.multivariate.joint.columns import Columns, turned


class Event(np.lib.mixins.NDArrayOperatorsMixin):
    """The values of one row. It acts as their array, and also gives each by its column's name."""

    def __init__(self, values: Array, columns: Columns) -> None:
        self._values, self._columns = values, columns

    def __getitem__(self, key: Hashable | list[Hashable]) -> Array:
        names = self._columns.names or ()
        if isinstance(key, list):
            return jnp.stack([self[each] for each in key])
        # JAX would clip a position that is out of range.
        if isinstance(key, (str, numbers.Integral)) or any(
            key is n or (isinstance(key, type(n)) and key == n) for n in names
        ):
            return self._values[self._columns.place("the region", key)]
        return self._values[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        is_column = name in (self._columns.names or ()) and not hasattr(self._values, name)
        return self[name] if is_column else getattr(self._values, name)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __jax_array__(self) -> Array:
        return self._values

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Array:
        function = getattr(jnp, ufunc.__name__)
        arrays = (each._values if isinstance(each, Event) else each for each in inputs)
        return (function if method == "__call__" else getattr(function, method))(*arrays, **options)


def as_region(
    region: Callable[[Event], Real], columns: Columns, tails: tuple[str, ...], dtype: DTypeLike
) -> Partial:
    """As an argument for a kernel: from an upper-tail event to whether it lies inside."""
    if not callable(region):
        raise TypeError(f"region must be a function of one event, but got {region!r}")

    def inside(event: Array) -> Array:
        found = jnp.asarray(region(Event(turned(event, tails), columns)))
        if found.shape or found.dtype != bool:
            raise TypeError(
                "region must return one True or False for the one event that it gets, but "
                f"returned {found.dtype} of shape {found.shape}: join conditions with & and |"
            )
        return found

    try:
        return current(inside, varying(np.zeros(columns.size, dtype)))[0]
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "region must be a JAX function: join conditions with &, | and ~, not with and, or, not "
            "or if, and use jax.numpy in place of numpy"
        ) from error
