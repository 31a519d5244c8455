"""Runs concrete input, padded, in chunks. That bounds memory, and on a CPU uses every core."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, flat_rows, is_batched
from jaxevt._core.batching.sizing import chunk_rows, chunk_slices, padded_length, size_of
from jaxevt._core.batching.threads import in_threads
from jaxevt._core.batching.tiling import Plan, run_first_rows, run_one
from jaxevt._core.compilation.devices import cores
from jaxevt._core.compilation.modes import Size
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.progress import waiting
from jaxevt._core.pytree import Array, Numbers

# Enough for a display of progress to move.
_CHUNKS_OF_RESAMPLING = 8


def _padded(array: Numbers, shape: tuple[int, ...]) -> Numbers:
    if array.shape == shape:
        return array
    if isinstance(array, jax.Array):
        return _padded_on_device(shape, array)
    padded = _aligned_empty(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    for axis, length in enumerate(array.shape):
        rest = (*map(slice, array.shape[:axis]), slice(length, None))
        padded[rest] = _blank(array.dtype)
    return padded


def _blank(dtype: Any) -> float:
    return np.nan if dtype.kind == "f" else 0


@compiled(static=1)
def _padded_on_device(shape: tuple[int, ...], array: Array) -> Array:
    gaps = [(0, full - own) for full, own in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, gaps, constant_values=_blank(array.dtype))


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that XLA's CPU runtime can use without copying it."""
    size = math.prod(shape) * dtype.itemsize
    if size < 1 << 16:
        return np.empty(shape, dtype)
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Job(NamedTuple):
    """A call on concrete input.

    Attributes:
        grid: The number of points in its grids.
        packed, given, narrow, retry: As for `map_series`.
        check_size: Gets the shapes and dtypes of one series' padded result before anything runs.
        crop: Takes the padding off an output that has one leading batch axis.
    """

    plan: Plan
    leaves: list[Any]
    batch: tuple[int, ...]
    grid: int
    packed: int | None
    given: int | None
    narrow: Callable[..., Any] | None
    retry: Callable[[Any], Any] | None
    check_size: Callable[..., None]
    crop: Callable[[Any], Any]


def run_alone(job: Job) -> Any:
    """The padded result for a batch of one, without a batch axis."""
    with waiting(1):
        if job.plan.is_row_by_row:
            return _run_chunk(job._replace(plan=_sized(job.plan, Size.SMALL)), slice(0, 1), 1)
        return jax.block_until_ready(_run_unbatched(job))


def _run_unbatched(job: Job) -> Any:
    arrays, plan = _own_rows(job, slice(0, 1))
    given = max(map(np.size, arrays))
    arrays = [
        _padded(array, _core(leaf, array.shape, 1)) if is_batched(leaf) else array
        for leaf, array in zip(job.leaves, arrays, strict=True)
    ]
    elements = max(plan.effort, *map(np.size, arrays))
    size = size_of(plan, given, elements, (job.packed or elements) * job.grid)

    def run(plan: Plan) -> Any:
        program = run_one.prepare(plan, *arrays)
        job.check_size(*[(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(program.shapes)])
        return program.run()

    return _with_retry(run, _sized(plan, size), job.retry)


def run_batch(job: Job) -> Any:
    """The result with one leading batch axis."""
    plan, series = job.plan, math.prod(job.batch)
    shapes = [leaf.core_shape if is_batched(leaf) else np.shape(leaf) for leaf in job.leaves]
    given = job.given or max(
        np.size(leaf.array if is_batched(leaf) else leaf) for leaf in job.leaves
    )
    elements = max(plan.effort, *map(math.prod, shapes))
    size = Size.SMALL if plan.is_row_by_row else size_of(plan, given, series * elements)
    job = job._replace(plan=_sized(plan, size))
    capacity = chunk_rows(job.plan, series, shapes)
    workers = cores() if plan.mode.on_cpu else 1
    is_resampled = plan.mode.on_cpu and 100 * given < series * elements
    chunks = chunk_slices(series, capacity, workers, _CHUNKS_OF_RESAMPLING if is_resampled else 1)

    def run(rows: slice) -> Any:
        return jax.tree.map(job.crop, _run_chunk(job, rows, capacity))

    if len(chunks) == 1:
        with waiting(1):
            return run(chunks[0])
    outputs: dict[str, Any] = {}

    def store(rows: slice) -> None:
        part = run(rows)
        blank = jax.tree.map(lambda a: _aligned_empty((series, *a.shape[1:]), a.dtype), part)
        whole = outputs.setdefault("whole", blank)
        jax.tree.map(lambda into, values: into.__setitem__(rows, values), whole, part)

    parts = []
    with waiting(series) as wait:
        done = in_threads(store if plan.mode.on_cpu else run, chunks, workers)
        for part, rows in zip(done, chunks, strict=True):
            parts.append(jax.block_until_ready(part))
            wait.done = rows.stop
    return outputs.get("whole") if outputs else jax.tree.map(lambda *a: jnp.concatenate(a), *parts)


def _sized(plan: Plan, size: Size) -> Plan:
    return plan._replace(mode=plan.mode._replace(size=size))


def _own_rows(job: Job, rows: slice) -> tuple[list[Any], Plan]:
    arrays = [flat_rows(leaf, job.batch, rows) for leaf in job.leaves]
    return _narrowed(job.plan, job.leaves, arrays, job.narrow) if job.narrow else (arrays, job.plan)


def _core(leaf: Batched, shape: tuple[int, ...], series: int) -> tuple[int, ...]:
    return (padded_length(shape[0], series), *shape[1:]) if leaf.padded else shape


def _run_chunk(job: Job, rows: slice, capacity: int) -> Any:
    (arrays, plan), count = _own_rows(job, rows), rows.stop - rows.start
    series = 1 if plan.is_row_by_row else math.prod(job.batch)
    shapes = [
        _core(leaf, array.shape[mapped:], series) if is_batched(leaf) else None
        for leaf, array, mapped in zip(job.leaves, arrays, plan.mapped, strict=True)
    ]
    if plan.is_row_by_row:
        # Nothing about the batch may show in the program, not even what its series share.
        capacity = chunk_rows(plan, series, [shape for shape in shapes if shape is not None])
        arrays = [
            np.repeat(array[None], count, axis=0) if shape is not None and not mapped else array
            for array, shape, mapped in zip(arrays, shapes, plan.mapped, strict=True)
        ]
        plan = plan._replace(mapped=tuple(shape is not None for shape in shapes))
    arrays = [
        array if shape is None else _padded(array, (capacity,) * mapped + shape)
        for array, shape, mapped in zip(arrays, shapes, plan.mapped, strict=True)
    ]

    def run(plan: Plan) -> Any:
        program = run_first_rows.prepare(plan, arrays, np.int32(count))
        job.check_size(*[(a.shape[1:], a.dtype) for a in jax.tree.leaves(program.shapes[0])])
        results, first = program.run()
        if math.prod(job.batch) == 1:
            return first
        read = np.asarray if plan.mode.on_cpu else jnp.asarray
        return jax.tree.map(lambda leaf: read(leaf)[:count], results)

    return _with_retry(run, plan, job.retry)


def _with_retry(run: Callable[[Plan], Any], plan: Plan, retry: Callable[[Any], Any] | None) -> Any:
    result = run(plan)
    if retry and retry(result):
        return run(plan._replace(options=(*plan.options[:-1], ("thorough", True))))
    return result


def _narrowed(
    plan: Plan, leaves: list[Any], arrays: list[Any], narrow: Callable[..., Any]
) -> tuple[list[Any], Plan]:
    """Narrowing can give each series its own part of a shared array, which is then mapped."""
    shared = [is_batched(leaf) and not m for leaf, m in zip(leaves, plan.mapped, strict=True)]
    before = [array[None] if s else array for array, s in zip(arrays, shared, strict=True)]
    after = jax.tree.leaves(narrow(jax.tree.unflatten(plan.tree, before)))
    shared = [s and len(array) == 1 for s, array in zip(shared, after, strict=True)]
    mapped = tuple(is_batched(leaf) and not s for leaf, s in zip(leaves, shared, strict=True))
    arrays = [array[0] if s else array for array, s in zip(after, shared, strict=True)]
    return arrays, plan._replace(mapped=mapped)
