"""Which axes of an array are the batch, and which belong to one series."""

import dataclasses
import math
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from typing_extensions import TypeIs

from jaxevt._core.compilation.devices import is_cheap_to_read
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Numbers, PyTree, is_traced

_SHORTEST = 128


@stored("Batched")
@dataclasses.dataclass(frozen=True)
class Batched:
    """An array whose last `ndim` axes belong to one series and whose others are batch axes."""

    array: Numbers
    ndim: int = 0
    padded: bool = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.array.shape[: self.array.ndim - self.ndim]

    @property
    def core_shape(self) -> tuple[int, ...]:
        return self.array.shape[self.array.ndim - self.ndim :]


Argument: TypeAlias = Batched | Numbers  # a leaf of a kernel's arguments, shared if unmarked


def observations(array: Numbers, ndim: int = 1) -> Batched:
    """Marks data whose first core axis counts observations, and may be padded with NaN."""
    return Batched(array, ndim, padded=True)


def is_batched(leaf: object) -> TypeIs[Batched]:
    return isinstance(leaf, Batched)


def arrays_of(tree: PyTree) -> list[Numbers]:
    """The leaves, without their marks."""
    return [leaf.array if is_batched(leaf) else leaf for leaf in jax.tree.leaves(tree)]


def insert_axes(array: Numbers, count: int, core_ndim: int) -> Numbers:
    """Makes room at the end of the batch for the axes of a grid."""
    if not count:
        return array
    split = array.ndim - core_ndim
    shape = array.shape[:split] + (1,) * count + array.shape[split:]
    # JAX would compile, and keep, a program for each shape.
    if isinstance(array, jax.Array) and not is_traced(array) and is_cheap_to_read(array):
        if not array.committed:
            return np.asarray(array).reshape(shape)
        if len(array.devices()) == 1:
            return jax.device_put(np.asarray(array).reshape(shape), *array.devices())
    return array.reshape(shape)


def per_series(tree: PyTree, batch_ndim: int, spare_axes: int = 0) -> PyTree:
    """Marks each leaf of an earlier result, whose first `batch_ndim` axes are the batch."""

    def mark(leaf: Numbers) -> Batched:
        core = leaf.ndim - batch_ndim
        return Batched(insert_axes(leaf, spare_axes, core), core)

    return jax.tree.map(mark, tree)


def with_spare_axes(tree: PyTree, count: int = 1) -> PyTree:
    """Makes room at the end of the batch of each `Batched` leaf, as for replicates."""

    def widened(leaf: Batched | Numbers) -> Batched | Numbers:
        if not isinstance(leaf, Batched):
            return leaf
        return Batched(insert_axes(leaf.array, count, leaf.ndim), leaf.ndim, leaf.padded)

    return jax.tree.map(widened, tree)


def numbered(shape: tuple[int, ...]) -> np.ndarray:
    """The place of each entry of such an array, as a grid for a kernel."""
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def bucket(length: int, smallest: int = _SHORTEST) -> int:
    """The power of two, `smallest` or more, that a length is padded to."""
    return max(smallest, 1 << (max(length, 1) - 1).bit_length())


def flat_rows(leaf: Argument, batch: tuple[int, ...], rows: slice | None = None) -> Numbers:
    """A leaf with its batch axes flattened to one, or to none if all series share it.

    Only an array on the host can give some `rows`.
    """
    if not is_batched(leaf):
        return leaf
    array, core = leaf.array, leaf.core_shape
    if leaf.padded and core[0] == 0:
        core = (1, *core[1:])
        array = np.full(
            leaf.batch_shape + core, np.nan if array.dtype.kind == "f" else 0, array.dtype
        )
    if math.prod(leaf.batch_shape) == 1:
        return array.reshape(core)
    if leaf.batch_shape != batch:
        xp = jnp if rows is None else np
        array = xp.broadcast_to(array, batch + core)
    if rows is None:
        return array.reshape(math.prod(batch), *core)
    if len(batch) == 1 or cast(np.ndarray, array).flags.c_contiguous:
        return array.reshape(-1, *core)[rows]
    return array[np.unravel_index(np.arange(rows.start, rows.stop), batch)]


def places_of(leaf: Batched, batch: tuple[int, ...], rows: slice) -> np.ndarray:
    """Where some series of the flattened batch lie in the leaf's own, which broadcasts to it."""
    index = np.unravel_index(np.arange(rows.start, rows.stop), batch)[-len(leaf.batch_shape) :]
    return np.ravel_multi_index(index, leaf.batch_shape, mode="clip")
