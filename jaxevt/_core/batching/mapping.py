"""Runs a function written for one series over a batch."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxevt._core.batching.axes import Argument, Batched, arrays_of, bucket, flat_rows, is_batched
from jaxevt._core.batching.chunking import Job, run_alone, run_batch
from jaxevt._core.batching.outputs import Outputs
from jaxevt._core.batching.sharding import over_shards
from jaxevt._core.batching.tiling import CPU_STRAIGHT_TILE, CPU_TILE, Plan, run_traced
from jaxevt._core.compilation import devices
from jaxevt._core.compilation.context import is_staging
from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.compilation.modes import Mode
from jaxevt._core.compilation.programs import size_in_bytes
from jaxevt._core.pytree import Numbers, Options, PyTree, T, is_traced


def map_series(
    kernel: Callable[..., T],
    arguments: Mapping[str, PyTree],
    *,
    grids: Mapping[str, Numbers | Batched] | None = None,
    options: Mapping[str, object] | None = None,
    effort: int = 0,
    packed: int | None = None,
    given: int | None = None,
    narrow: Callable[[Options], Options] | None = None,
    retry: Callable[[T], np.ndarray] | None = None,
    keeps_length: bool = False,
    pad_grids: bool = True,
    iterates: bool = True,
    cpu_tile: int | None = None,
) -> T:
    """Calls `kernel(**arguments, **grids, **options)` for each series of a batch.

    Args:
        kernel: A module-level function of one series, so that its compilation is reused.
        arguments: Pytrees. `Batched` leaves broadcast against each other and other leaves are
            shared. Floats take the dtype of the first `Batched` leaf.
        grids: Arrays that the kernel gets flat. Each of its outputs starts with one axis a grid.
            A `Batched` one is a grid of points, and keeps its core axes.
        options: Hashable values that select the program.
        effort: Elements that one series works on, where that exceeds the size of its input.
        packed: Elements that it keeps of one series before the real work, where those are fewer.
        given: The size of the user's data, if a batch is that of its replicates.
        narrow: Drops observations that the kernel would ignore from a chunk of concrete
            arguments, each with one leading axis.
        retry: Says from a chunk's result which series to run again with `thorough=True`.
            Concrete input so compiles the thorough kernel only on need; traced input always does.
        keeps_length: Whether the kernel's non-scalar outputs start with the observation axis.
        pad_grids: Whether a grid value costs so little that padding beats compiling.
        iterates: Whether series can hold each other up. If not, tiles are larger.
        cpu_tile: The elements of a tile, in place of what `iterates` implies. With `ROW_BY_ROW`,
            for input that `runs_on_cpu`, one small program takes any number of series in turn.

    Returns:
        The kernel's pytree, each leaf shaped batch + grid shapes + its own shape.
    """
    grids, options = grids or {}, dict(options or {})
    batch = batch_shape(arguments)
    first = next(leaf for leaf in jax.tree.leaves([*arguments.values()]) if is_batched(leaf))
    size = math.prod(batch)
    eager = size > 0 and is_concrete([arguments, grids])
    device = committed_device([arguments, grids]) if eager else None
    target = device or devices.default_device()
    marked = {name: g if isinstance(g, Batched) else Batched(g) for name, g in grids.items()}
    pad = pad_grids and eager and size <= 64
    flat_grids = {name: _flat_grid(grid, pad) for name, grid in marked.items()}
    leaves, tree = jax.tree.flatten({**arguments, **flat_grids})
    if eager:
        leaves = _read_if_cheap(leaves)
    leaves = [_cast(leaf, first.array.dtype) for leaf in leaves]
    mapped = tuple(is_batched(leaf) and math.prod(leaf.batch_shape) != 1 for leaf in leaves)
    effort = max(effort, math.prod(len(grid) for grid in flat_grids.values()))
    if retry:
        options["thorough"] = not eager
    tile = cpu_tile or (CPU_TILE if iterates else CPU_STRAIGHT_TILE)
    mode = Mode(on_cpu=devices.is_cpu(target)) if eager else Mode()
    plan = Plan(kernel, tuple(options.items()), tree, mapped, effort, tile, mode)
    grid_shapes = tuple(grid.batch_shape for grid in marked.values())
    outputs = Outputs(grid_shapes, first.core_shape[0] if keeps_length else None)

    @functools.cache
    def check_size(needed: int) -> None:
        check_fits_in_memory("the result", needed, first.array.shape, target)

    # No result is smaller than this, which is known without tracing.
    check_size(size * math.prod(map(math.prod, outputs.grids)))

    def on_device(leaves: list[Argument], batch: tuple[int, ...]) -> PyTree:
        program = run_traced.prepare(plan, [flat_rows(leaf, batch) for leaf in leaves])
        check_size(size * outputs.size_in_bytes(program.shapes, batch_axes=1))
        return jax.tree.map(lambda leaf: outputs.reshaped(leaf, batch), program.run())

    if not eager:
        return over_shards(on_device, leaves, batch, (plan, outputs))
    job = Job(plan, leaves, batch, outputs, packed, given, narrow, retry, check_size)
    with jax.default_device(device) if device else contextlib.nullcontext():
        result = run_batch(job) if size > 1 else run_alone(job)
    is_placed = not (device or batch or grids or keeps_length)
    return result if is_placed else jax.device_put(result, device)


def committed_device(tree: PyTree) -> jax.Device | None:
    """As in plain JAX, a result goes where its input was put."""
    placed = (a.devices() for a in arrays_of(tree) if isinstance(a, jax.Array) and a.committed)
    return next((min(each) for each in placed if len(each) == 1), None)


def batch_shape(arguments: Mapping[str, PyTree]) -> tuple[int, ...]:
    leaves = [leaf for leaf in jax.tree.leaves(dict(arguments)) if is_batched(leaf)]
    try:
        return np.broadcast_shapes(*(leaf.batch_shape for leaf in leaves))
    except ValueError:
        shapes = {
            jax.tree_util.keystr(path[1:] or path, simple=True, separator=" "): leaf.batch_shape
            for path, leaf in jax.tree.leaves_with_path(dict(arguments))
            if is_batched(leaf) and leaf.batch_shape
        }
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"batch shapes do not broadcast: {listed}. Give one value, or one for each series"
        ) from None


def is_concrete(tree: PyTree) -> bool:
    """Whether a jit call on the arguments would give values, on one device."""
    if is_traced(arrays := arrays_of(tree)) or is_staging():
        return False
    return all(len(a.devices()) == 1 for a in arrays if isinstance(a, jax.Array) and a.ndim)


def runs_on_host(tree: PyTree) -> bool:
    """Whether the arguments are concrete, and NumPy can read them at little cost."""
    return is_concrete(tree) and devices.is_cheap_to_read(arrays_of(tree))


def runs_on_cpu(tree: PyTree) -> bool:
    """Whether the work on them is done there too."""
    return runs_on_host(tree) and devices.is_cpu(committed_device(tree) or devices.default_device())


def reader_of(tree: PyTree) -> ModuleType:
    """NumPy or `jax.numpy`: that which gives values from concrete arrays, moving them least."""
    return jnp if is_concrete(tree) and not runs_on_host(tree) else np


def _read_if_cheap(leaves: list[Argument]) -> list[Argument]:
    """NumPy slices and pads without compiling, but large data on a device stays there."""
    is_cheap = devices.is_cheap_to_read(arrays_of(leaves))

    def read(leaf: Batched) -> Batched:
        stays = not is_cheap and np.size(leaf.array) > 1 and not devices.is_on_host(leaf.array)
        return leaf if stays else dataclasses.replace(leaf, array=np.asarray(leaf.array))

    return [read(leaf) if is_batched(leaf) else leaf for leaf in leaves]


def _flat_grid(grid: Batched, pad: bool) -> Numbers:
    size = math.prod(grid.batch_shape)
    if is_traced(grid.array):
        return grid.array.reshape(size, *grid.core_shape)
    flat = np.asarray(grid.array).reshape(size, *grid.core_shape)
    return flat[np.minimum(np.arange(bucket(size, 16)), size - 1)] if pad and size > 4 else flat


def _cast(leaf: PyTree, dtype: DTypeLike) -> PyTree:
    if is_batched(leaf):
        return dataclasses.replace(leaf, array=_cast(leaf.array, dtype))
    if isinstance(leaf, float):
        return np.asarray(leaf, dtype)
    if hasattr(leaf, "dtype") and leaf.dtype != dtype and jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.astype(dtype)
    return leaf


def by_numpy_if_small(step: Callable[..., T], *trees: object) -> T:
    """`step(*trees)`, for a step between our programs, which JAX would compile for each batch size.

    The step must take either kind of array. Its result is where JAX's is.
    """
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    is_known = any(array.ndim for array in arrays) and is_concrete(arrays)
    if not is_known or size_in_bytes(arrays) > devices.CHEAP_COPY:
        return step(*trees)
    with np.errstate(all="ignore"):
        return jax.device_put(step(*jax.device_get(trees)), committed_device(arrays))
