"""Brings the arguments of a chunk to the shapes of its program, on the host or on a device."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.compilation.programs import compiled
from jaxevt._core.pytree import Array, Numbers, T


def padded(array: Numbers, shape: tuple[int, ...]) -> Numbers:
    """With NaN, or 0 in an array that holds no floats, after the values of each axis."""
    if array.shape == shape:
        return array
    if isinstance(array, jax.Array):
        return _padded_on_device(shape, array)
    larger = aligned_empty(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    for axis, length in enumerate(array.shape):
        rest = (*map(slice, array.shape[:axis]), slice(length, None))
        larger[rest] = _blank(array.dtype)
    return larger


def padded_rows(array: Numbers, rows: np.ndarray, shape: tuple[int, ...]) -> Numbers:
    """Some series of an array, by their places in its flattened batch, padded to `shape`."""
    if isinstance(array, jax.Array):
        return _rows_on_device(shape, array, _places(rows, shape[0]))
    return padded(_flat(array, len(shape) - 1)[rows], shape)


def with_rows(tree: T, rows: np.ndarray, padded: T) -> T:
    """The arrays of a tree, with some rows replaced by the first ones of a padded tree."""
    (leaves, structure), new = jax.tree.flatten(tree), jax.tree.leaves(padded)
    return jax.tree.unflatten(structure, _replaced(leaves, _places(rows, len(new[0])), new))


def _places(rows: np.ndarray, size: int) -> np.ndarray:
    """Padded with places past the end of any array."""
    return np.pad(rows.astype(np.int32), (0, size - len(rows)), constant_values=2**31 - 1)


def _flat(array: Numbers, core_ndim: int) -> Numbers:
    split = array.ndim - core_ndim
    return array.reshape(math.prod(array.shape[:split]), *array.shape[split:])


def _blank(dtype: np.dtype) -> float:
    return np.nan if dtype.kind == "f" else 0


@compiled(static=1)
def _padded_on_device(shape: tuple[int, ...], array: Array) -> Array:
    gaps = [(0, full - own) for full, own in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, gaps, constant_values=_blank(array.dtype))


@compiled(static=1)
def _rows_on_device(shape: tuple[int, ...], array: Array, places: Array) -> Array:
    flat = _flat(array, len(shape) - 1)
    return _padded_on_device(shape, jnp.take(flat, places, 0, fill_value=_blank(array.dtype)))


@compiled()
def _replaced(arrays: list[Array], places: Array, new: list[Array]) -> list[Array]:
    return [a.at[places].set(rows, mode="drop") for a, rows in zip(arrays, new, strict=True)]


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that XLA's CPU runtime can use without copying it."""
    size = math.prod(shape) * dtype.itemsize
    if size < 1 << 16:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
