"""Takes the padding off the results of chunks, and joins them."""

import math
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.padding import aligned_empty
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.pytree import Array, Numbers, PyTree

Shape = tuple[int, ...]


class Outputs(NamedTuple):
    """The axes that a kernel's outputs start with, and their lengths without padding.

    Attributes:
        grids: The shapes of the grids, of which the kernel gives each one flat axis.
        length: That of the series, if outputs start with the observations instead.
    """

    grids: tuple[Shape, ...]
    length: int | None

    def _kept(self, padded: Shape) -> Shape:
        by_observation = self.length is not None and bool(padded)
        first = [self.length or 0] if by_observation else [*map(math.prod, self.grids)]
        return (*map(min, first, padded), *padded[len(first) :])

    def shape(self, batch: Shape, padded: Shape) -> Shape:
        """Of a whole result, from that of one series' padded output."""
        return sum(self.grids, batch) + self._kept(padded)[len(self.grids) :]

    def size_in_bytes(self, results: PyTree, batch_axes: int) -> int:
        """Of one series' result, from padded ones that have one batch axis or none."""
        return sum(
            part.dtype.itemsize * math.prod(self._kept(part.shape[batch_axes:]))
            for part in jax.tree.leaves(results)
        )

    def cropped(self, part: Numbers) -> Numbers:
        """An output with one batch axis, without the padding of its other axes."""
        return part[(slice(None), *map(slice, self._kept(part.shape[1:])))]

    def reshaped(self, part: Numbers, batch: Shape) -> Numbers:
        """An output whose first rows are the whole batch, as the user gets it."""
        return self.cropped(part[: math.prod(batch)]).reshape(self.shape(batch, part.shape[1:]))


def finished(
    outputs: Outputs, batch: Shape, results: PyTree, batch_axes: int, on_host: bool
) -> PyTree:
    """The result of a call that was one chunk."""
    parts, tree = jax.tree.flatten(results)
    if on_host:
        wholes = _reshaped(outputs, batch, batch_axes, jax.device_get(parts))
    else:
        wholes = _reshaped_on_device.prepare(outputs, batch, batch_axes, parts).run()
    return jax.tree.unflatten(tree, wholes)


class Joiner:
    """Writes each chunk's results into the whole, so that the chunks are never all held.

    On the host that compiles nothing. On a device it compiles for each size of batch.
    """

    def __init__(self, outputs: Outputs, batch: Shape) -> None:
        self._outputs, self._batch, self._lock = outputs, batch, threading.Lock()
        self.result: PyTree = None

    def add(self, rows: slice, results: PyTree, on_host: bool) -> None:
        """Threads may add their chunks in any order, but all on the host or none."""
        outputs, count, series = self._outputs, rows.stop - rows.start, math.prod(self._batch)
        if count == series:
            self.result = finished(outputs, self._batch, results, 1, on_host)
            return
        parts, tree = jax.tree.flatten(results)
        kinds = tuple((outputs.shape(self._batch, a.shape[1:]), a.dtype) for a in parts)
        with self._lock:
            wholes = jax.tree.leaves(self.result)
            if on_host:
                wholes = wholes or [aligned_empty(*kind) for kind in kinds]
            else:
                wholes = wholes or _zeros.prepare(kinds).run()
                span = np.array([rows.start, count], np.int32)
                wholes = _written.prepare(outputs, series, wholes, parts, span).run()
            self.result = jax.tree.unflatten(tree, wholes)
        if on_host:
            for whole, part in zip(wholes, jax.device_get(parts), strict=True):
                part = outputs.cropped(part[:count])
                whole.reshape(series, *part.shape[1:])[rows] = part


def _reshaped(
    outputs: Outputs, batch: Shape, batch_axes: int, parts: list[Numbers]
) -> list[Numbers]:
    return [outputs.reshaped(part if batch_axes else part[None], batch) for part in parts]


_reshaped_on_device = compiled(static=3)(_reshaped)


@compiled(static=1)
def _zeros(kinds: tuple[tuple[Shape, np.dtype], ...]) -> list[Array]:
    return [jnp.zeros(*kind) for kind in kinds]


@compiled(static=2, donated=2)
def _written(
    outputs: Outputs, series: int, wholes: list[Array], parts: list[Array], span: Array
) -> list[Array]:
    start, count = span

    def write(whole: Array, part: Numbers) -> Array:
        part = outputs.cropped(part)
        row = jnp.arange(len(part), dtype=jnp.int32)
        places = jnp.where(row < count, start, series) + row
        flat = whole.reshape(series, *part.shape[1:])
        return flat.at[places].set(part, mode="drop", unique_indices=True).reshape(whole.shape)

    return list(map(write, wholes, parts))
