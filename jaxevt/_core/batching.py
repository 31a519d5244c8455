"""Runs a function written for one series over a batch.

Concrete input is padded on the host to one of a few shapes, so that new lengths and batch
sizes rarely compile, and runs in chunks, which bounds memory and uses every core. Traced
input keeps its shape. Either way the series advance in tiles: on CPU a small tile stays in
cache, and a series that needs many iterations holds up only its tile.
"""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.limits import check_fits_in_memory
from jaxevt._core.pytree import Array, Data, is_traced

# Sizes in array elements.
_CPU_TILE, _CPU_STRAIGHT_TILE, _CPU_CHUNK = 1 << 11, 1 << 15, 1 << 19
_DEVICE_TILE = 1 << 24
_SHORTEST = 128
# From this many series on, padding costs more than compiling for a closer length.
_LARGE_BATCH = 1000


@dataclasses.dataclass(frozen=True)
class Batched:
    """An array whose last `ndim` axes belong to one series and whose others are batch axes."""

    array: Data
    ndim: int = 0
    padded: bool = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.array.shape[: self.array.ndim - self.ndim]

    @property
    def core_shape(self) -> tuple[int, ...]:
        return self.array.shape[self.array.ndim - self.ndim :]


def observations(array: Data, ndim: int = 1) -> Batched:
    """Marks data whose first core axis counts observations, and may be padded with NaN."""
    return Batched(array, ndim, padded=True)


def insert_axes(array: Data, count: int, core_ndim: int) -> Data:
    """Makes room at the end of the batch for the axes of a grid."""
    if not count:
        return array
    split = array.ndim - core_ndim
    return array.reshape(array.shape[:split] + (1,) * count + array.shape[split:])


def per_series(tree: Any, batch_ndim: int, spare_axes: int = 0) -> Any:
    """Marks each leaf of an earlier result, whose first `batch_ndim` axes are the batch."""

    def mark(leaf: Data) -> Batched:
        core = leaf.ndim - batch_ndim
        return Batched(insert_axes(leaf, spare_axes, core), core)

    return jax.tree.map(mark, tree)


class _Plan(NamedTuple):
    """What a compiled program depends on, besides the shapes of its arguments."""

    kernel: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]
    tree: Any
    mapped: tuple[bool, ...]
    effort: int
    cpu_tile: int


def map_series(
    kernel: Callable[..., Any],
    arguments: Mapping[str, Any],
    *,
    grids: Mapping[str, Data] | None = None,
    options: Mapping[str, Any] | None = None,
    effort: int = 0,
    narrow: Callable[[dict[str, Any]], dict[str, Any]] | None = None,
    retry: Callable[[Any], Any] | None = None,
    keeps_length: bool = False,
    pad_grids: bool = True,
    iterates: bool = True,
) -> Any:
    """Calls `kernel(**arguments, **grids, **options)` for each series of a batch.

    Args:
        kernel: A module-level function of one series, so that its compilation is reused.
        arguments: Pytrees. `Batched` leaves broadcast against each other and other leaves are
            shared. Floats take the dtype of the first `Batched` leaf.
        grids: Arrays that the kernel gets flat. Each of its outputs starts with one axis a grid.
            A `Batched` one is a grid of points, and keeps its core axes.
        options: Hashable values that select the program.
        effort: Elements that one series works on, where that exceeds the size of its input.
        narrow: Drops observations that the kernel would ignore from a chunk of concrete
            arguments, each with one leading axis.
        retry: Says from a chunk's result whether to run it again with `thorough=True`.
            Concrete input so compiles the thorough kernel only on need; traced input always does.
        keeps_length: Whether the kernel's non-scalar outputs start with the observation axis.
        pad_grids: Whether a grid value costs so little that padding beats compiling.
        iterates: Whether series can hold each other up. If not, tiles are larger.

    Returns:
        The kernel's pytree, each leaf shaped batch + grid shapes + its own shape.
    """
    grids, options = grids or {}, dict(options or {})
    batch = _batch_shape(arguments)
    first = next(leaf for leaf in jax.tree.leaves([*arguments.values()]) if _is_batched(leaf))
    size = math.prod(batch)
    eager = size > 0 and runs_on_host([arguments, grids])
    grids = {name: grid if _is_batched(grid) else Batched(grid) for name, grid in grids.items()}
    pad = pad_grids and eager and size < 64
    flat_grids = {name: _flat_grid(grid, pad) for name, grid in grids.items()}
    leaves, tree = jax.tree.flatten({**arguments, **flat_grids})
    leaves = [_cast(leaf, first.array.dtype, eager) for leaf in leaves]
    mapped = tuple(_is_batched(leaf) and math.prod(leaf.batch_shape) != 1 for leaf in leaves)
    effort = max(effort, math.prod(len(grid) for grid in flat_grids.values()))
    if retry:
        options["thorough"] = not eager
    tile = _CPU_TILE if iterates else _CPU_STRAIGHT_TILE
    plan = _Plan(kernel, tuple(options.items()), tree, mapped, effort, tile)
    grid_shapes = [grid.batch_shape for grid in grids.values()]
    results = size * math.prod(sum(grid_shapes, ()))
    check_fits_in_memory("the result", first.array.shape, 2 * first.array.dtype.itemsize * results)

    def crop(leaf: Data) -> Data:
        """Takes the padding off an output that has one leading batch axis."""
        lengths = [math.prod(shape) for shape in grid_shapes]
        if keeps_length and leaf.ndim > 1:
            lengths = [first.core_shape[0]]
        return leaf[(slice(None), *map(slice, lengths))]

    def final_shape(core: tuple[int, ...]) -> tuple[int, ...]:
        return sum(grid_shapes, batch) + core[len(grid_shapes) :]

    if not eager:
        result = _run_traced(plan, [_rows(leaf, batch, jnp) for leaf in leaves])
        return jax.tree.map(lambda a: crop(a).reshape(final_shape(crop(a).shape[1:])), result)
    if size == 1:
        result = _run_chunk(plan, leaves, batch, slice(0, 1), 1, narrow, retry)
        if not (batch or grids or keeps_length):
            return result
        result = jax.tree.map(lambda leaf: crop(np.asarray(leaf)[None]), result)
    else:
        run = partial(_run_chunk, plan, leaves, batch, narrow=narrow, retry=retry)
        result = _in_chunks(run, crop, size, _chunk_rows(leaves, effort))
    return jax.device_put(jax.tree.map(lambda a: a.reshape(final_shape(a.shape[1:])), result))


def bucket(length: int, smallest: int = _SHORTEST) -> int:
    """The power of two, `smallest` or more, that a length is padded to."""
    return max(smallest, 1 << (max(length, 1) - 1).bit_length())


def _close_bucket(length: int) -> int:
    step = max(8, bucket(length, 1) // 16)
    return max(step, -(-length // step) * step)


def _is_batched(leaf: Any) -> bool:
    return isinstance(leaf, Batched)


def _batch_shape(arguments: Mapping[str, Any]) -> tuple[int, ...]:
    leaves = [leaf for leaf in jax.tree.leaves(dict(arguments)) if _is_batched(leaf)]
    try:
        return np.broadcast_shapes(*(leaf.batch_shape for leaf in leaves))
    except ValueError:
        shapes = {
            jax.tree_util.keystr(path[1:] or path, simple=True, separator=" "): leaf.batch_shape
            for path, leaf in jax.tree.leaves_with_path(dict(arguments))
            if _is_batched(leaf) and leaf.batch_shape
        }
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"batch shapes do not broadcast: {listed}. Give one value, or one for each series"
        ) from None


@jax.jit
def _probe() -> Array:
    return jnp.zeros((), bool)


def runs_on_host(tree: Any) -> bool:
    """Whether NumPy can read the arguments for free, and a jit call would give values."""
    arrays = [leaf.array if _is_batched(leaf) else leaf for leaf in jax.tree.leaves(tree)]
    if is_traced(arrays) or is_traced(_probe()):
        return False
    return all(
        [device.platform for device in array.devices()] == ["cpu"]
        for array in arrays
        if isinstance(array, jax.Array) and array.ndim
    )


def _flat_grid(grid: Batched, pad: bool) -> Data:
    size = math.prod(grid.batch_shape)
    if is_traced(grid.array):
        return grid.array.reshape(size, *grid.core_shape)
    flat = np.asarray(grid.array).reshape(size, *grid.core_shape)
    return flat[np.minimum(np.arange(bucket(size, 16)), size - 1)] if pad and size > 4 else flat


def _cast(leaf: Any, dtype: Any, eager: bool) -> Any:
    if _is_batched(leaf):
        array = np.asarray(leaf.array) if eager else leaf.array
        return Batched(_cast(array, dtype, eager), leaf.ndim, leaf.padded)
    if isinstance(leaf, float):
        return np.asarray(leaf, dtype)
    if hasattr(leaf, "dtype") and leaf.dtype != dtype and jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.astype(dtype)
    return leaf


def _rows(leaf: Any, batch: tuple[int, ...], xp: Any, rows: slice | None = None) -> Any:
    """A leaf with its batch axes flattened to one, or to none if all series share it."""
    if not _is_batched(leaf):
        return leaf
    array, core = leaf.array, leaf.core_shape
    if leaf.padded and core[0] == 0:
        core = (1, *core[1:])
        array = np.full(leaf.batch_shape + core, np.nan, array.dtype)
    if math.prod(leaf.batch_shape) == 1:
        return array.reshape(core)
    if leaf.batch_shape != batch:
        array = xp.broadcast_to(array, batch + core)
    if rows is None:
        return array.reshape(math.prod(batch), *core)
    if len(batch) == 1 or array.flags.c_contiguous:
        return array.reshape(-1, *core)[rows]
    return array[np.unravel_index(np.arange(rows.start, rows.stop), batch)]


def _call(plan: _Plan, *leaves: Any) -> Any:
    return plan.kernel(**jax.tree.unflatten(plan.tree, leaves), **dict(plan.options))


_run_one = jax.jit(_call, static_argnums=0)


def _tiler(plan: _Plan, leaves: list[Any], elements: int) -> tuple[int, Callable[..., Any]]:
    """Series a tile, and the function from a tile of the mapped leaves to its results."""
    sizes = [math.prod(np.shape(a)[m:]) for a, m in zip(leaves, plan.mapped, strict=True)]
    tile = max(1, elements // bucket(max(plan.effort, *sizes), 64))

    def run_one(own: list[Any]) -> Any:
        supply = iter(own)
        merged = [next(supply) if m else a for a, m in zip(leaves, plan.mapped, strict=True)]
        return _run_one(plan, *merged)

    def run_unbatched(own: list[Any]) -> Any:
        return jax.tree.map(lambda a: a[None], run_one([a[0] for a in own]))

    return tile, jax.vmap(run_one) if tile > 1 else run_unbatched


def _mapped(plan: _Plan, leaves: list[Any]) -> list[Any]:
    return [leaf for leaf, mapped in zip(leaves, plan.mapped, strict=True) if mapped]


@partial(jax.jit, static_argnums=0)
def _run_traced(plan: _Plan, leaves: list[Any]) -> Any:
    own = _mapped(plan, leaves)
    if not own:
        return jax.tree.map(lambda a: a[None], _run_one(plan, *leaves))
    size = len(own[0])

    def in_tiles(elements: int, own: list[Any]) -> Any:
        tile, run = _tiler(plan, leaves, elements)
        if size <= tile > 1:
            return run(own)
        tiles = -(-size // tile)
        tile = -(-size // max(tiles, 1)) or 1
        own = [jnp.concatenate([a, *[a[: tiles * tile - size]]]) for a in own]
        result = lax.map(run, [a.reshape(tiles, tile, *a.shape[1:]) for a in own])
        return jax.tree.map(lambda a: a.reshape(tiles * tile, *a.shape[2:])[:size], result)

    if size <= _tiler(plan, leaves, plan.cpu_tile)[0]:
        return in_tiles(plan.cpu_tile, own)
    on_cpu, on_device = partial(in_tiles, plan.cpu_tile), partial(in_tiles, _DEVICE_TILE)
    return lax.platform_dependent(own, cpu=on_cpu, default=on_device)


@partial(jax.jit, static_argnums=0)
def _run_first_rows(plan: _Plan, leaves: list[Any], count: Array) -> Any:
    """Runs the tiles that cover `count` rows, so that one program serves every batch size."""
    own = _mapped(plan, leaves)
    tile, run = _tiler(plan, leaves, plan.cpu_tile if _is_cpu() else _DEVICE_TILE)
    tile, run = min(tile, len(own[0])), jax.jit(run)

    def run_tile(index: Any) -> Any:
        return run([lax.dynamic_slice_in_dim(a, index * tile, tile) for a in own])

    def step(index: Array, results: Any) -> Any:
        store = partial(lax.dynamic_update_slice_in_dim, start_index=index * tile, axis=0)
        return jax.tree.map(store, results, run_tile(index))

    shapes = jax.eval_shape(run_tile, 0)
    blank = jax.tree.map(lambda a: jnp.zeros((len(own[0]), *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(0, (count + tile - 1) // tile, step, blank)


def _is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _chunk_rows(leaves: list[Any], effort: int) -> int:
    sizes = [math.prod(leaf.core_shape) for leaf in leaves if _is_batched(leaf)]
    elements = _CPU_CHUNK if _is_cpu() else _DEVICE_TILE
    return max(1, elements // bucket(max(effort, *sizes), 256))


def _padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape == shape:
        return array
    padded = _aligned_empty(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    for axis, length in enumerate(array.shape):
        rest = (*map(slice, array.shape[:axis]), slice(length, None))
        padded[rest] = np.nan if array.dtype.kind == "f" else 0
    return padded


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that XLA's CPU runtime can use without copying it."""
    size = math.prod(shape) * dtype.itemsize
    if size < 1 << 16:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _run_chunk(
    plan: _Plan,
    leaves: list[Any],
    batch: tuple[int, ...],
    rows: slice,
    capacity: int,
    narrow: Callable[..., Any] | None,
    retry: Callable[[Any], Any] | None,
) -> Any:
    size, count = math.prod(batch), rows.stop - rows.start
    arrays = [_rows(leaf, batch, np, rows) for leaf in leaves]
    if narrow:
        arrays, plan = _narrowed(plan, leaves, arrays, narrow)
    for i, (leaf, mapped) in enumerate(zip(leaves, plan.mapped, strict=True)):
        if _is_batched(leaf):
            core = arrays[i].shape[mapped:]
            if leaf.padded:
                close = size >= _LARGE_BATCH or core[0] > 1 << 15
                core = (_close_bucket(core[0]) if close else bucket(core[0]), *core[1:])
            arrays[i] = _padded(arrays[i], (capacity,) * mapped + core)

    def run(plan: _Plan) -> Any:
        if size == 1:
            return _run_one(plan, *arrays)
        result = _run_first_rows(plan, arrays, np.int32(count))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)

    result = run(plan)
    if retry and retry(result):
        return run(plan._replace(options=(*plan.options[:-1], ("thorough", True))))
    return result


def _narrowed(
    plan: _Plan, leaves: list[Any], arrays: list[Any], narrow: Callable[..., Any]
) -> tuple[list[Any], _Plan]:
    """Narrowing can give each series its own part of a shared array, which is then mapped."""
    shared = [_is_batched(leaf) and not m for leaf, m in zip(leaves, plan.mapped, strict=True)]
    before = [array[None] if s else array for array, s in zip(arrays, shared, strict=True)]
    after = jax.tree.leaves(narrow(jax.tree.unflatten(plan.tree, before)))
    shared = [s and len(array) == 1 for s, array in zip(shared, after, strict=True)]
    mapped = tuple(_is_batched(leaf) and not s for leaf, s in zip(leaves, shared, strict=True))
    arrays = [array[0] if s else array for array, s in zip(after, shared, strict=True)]
    return arrays, plan._replace(mapped=mapped)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _in_chunks(run: Callable[..., Any], crop: Callable[..., Any], size: int, capacity: int) -> Any:
    workers = _cores() if _is_cpu() else 1
    rounds = -(-size // (capacity * workers))
    step = min(capacity, max(-(-size // (rounds * workers)), capacity // 16))
    chunks = [slice(start, min(start + step, size)) for start in range(0, size, step)]
    if len(chunks) == 1:
        return jax.tree.map(crop, run(chunks[0], capacity))
    # JAX's context managers hold for one thread only.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]
    outputs: dict[str, Any] = {}

    def work(rows: slice) -> None:
        with jax.enable_x64(x64), jax.default_device(device):
            part = jax.tree.map(crop, run(rows, capacity))
        blank = jax.tree.map(lambda a: _aligned_empty((size, *a.shape[1:]), a.dtype), part)
        whole = outputs.setdefault("whole", blank)
        jax.tree.map(lambda into, values: into.__setitem__(rows, values), whole, part)

    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(work, chunks))
    finally:
        pool.shutdown(cancel_futures=True)
    return outputs["whole"]
