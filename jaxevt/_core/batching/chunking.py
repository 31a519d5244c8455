"""Runs concrete input, padded, in chunks. That bounds memory, and on a CPU uses every core."""

import contextlib
import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxevt._core.batching.axes import (
    Argument,
    Batched,
    arrays_of,
    bucket,
    flat_rows,
    is_batched,
    places_of,
)
from jaxevt._core.batching.outputs import Joiner, Outputs, finished
from jaxevt._core.batching.padding import padded, padded_rows, with_rows
from jaxevt._core.batching.sizing import (
    chunk_rows,
    chunk_slices,
    padded_length,
    retried_rows,
    size_of,
)
from jaxevt._core.batching.threads import in_threads
from jaxevt._core.batching.tiling import Plan, run_first_rows, run_one
from jaxevt._core.compilation import devices
from jaxevt._core.compilation.modes import Size
from jaxevt._core.compilation.programs import size_in_bytes
from jaxevt._core.progress import waiting
from jaxevt._core.pytree import Numbers, Options, PyTree

# Enough for a display of progress to move.
_CHUNKS_OF_RESAMPLING = 8
# Threads that prepare a GPU's chunks. Each may have one waiting there.
_MOST_FEEDERS = 8
# Input that had to be copied to a GPU pays for copying back a result this many times as large.
_RESULT_OVER_INPUT = 4


class Job(NamedTuple):
    """A call on concrete input.

    Attributes:
        packed, given, narrow, retry: As for `map_series`.
        check_size: Gets the bytes that the result will take, before anything runs.
    """

    plan: Plan
    leaves: list[Argument]
    batch: tuple[int, ...]
    outputs: Outputs
    packed: int | None
    given: int | None
    narrow: Callable[..., Options] | None
    retry: Callable[[PyTree], np.ndarray] | None
    check_size: Callable[[int], None]

    @property
    def is_fed_by_host(self) -> bool:
        return not any(
            isinstance(leaf.array, jax.Array) for leaf in filter(is_batched, self.leaves)
        )


class _Chunk(NamedTuple):
    """The padded arguments of one run of a program, whose first `filled` rows hold series."""

    plan: Plan
    arrays: list[Numbers]
    filled: int


def run_alone(job: Job) -> PyTree:
    """The result for a batch of one."""
    with waiting(1):
        if job.plan.is_row_by_row:
            job = job._replace(plan=_sized(job.plan, Size.SMALL))
            result = _run_chunk(job, _row_by_row(job, slice(0, 1)))
        else:
            result = jax.block_until_ready(_run_unbatched(job))
    if not job.batch and job.outputs == Outputs((), None):
        return result
    return finished(job.outputs, job.batch, result, 0, devices.is_cheap_to_read(result))


def _run_unbatched(job: Job) -> PyTree:
    arrays, plan = _own_rows(job, slice(0, 1))
    given = max(map(np.size, arrays))
    arrays = [
        padded(array, _core(leaf, array.shape, 1)) if is_batched(leaf) else array
        for leaf, array in zip(job.leaves, arrays, strict=True)
    ]
    elements = max(plan.effort, *map(np.size, arrays))
    points = math.prod(map(math.prod, job.outputs.grids))
    plan = _sized(plan, size_of(plan, given, elements, (job.packed or elements) * points))

    def run(plan: Plan) -> PyTree:
        program = run_one.prepare(plan, *arrays)
        _check_size(job, program.shapes, batch_axes=0)
        return program.run()

    result = run(plan)
    return run(_thorough(plan)) if job.retry and job.retry(result) else result


def run_batch(job: Job) -> PyTree:
    plan, series = job.plan, math.prod(job.batch)
    shapes = [leaf.core_shape if is_batched(leaf) else np.shape(leaf) for leaf in job.leaves]
    given = job.given or max(map(np.size, arrays_of(job.leaves)))
    elements = max(plan.effort, *map(math.prod, shapes))
    size = Size.SMALL if plan.is_row_by_row else size_of(plan, given, series * elements)
    job = job._replace(plan=_sized(plan, size))
    capacity, workers = chunk_rows(job.plan, series, shapes), devices.cores()
    if plan.mode.on_cpu:
        is_resampled = 100 * given < series * elements
        fewest = _CHUNKS_OF_RESAMPLING if is_resampled else 1
        chunks = chunk_slices(series, capacity, workers, fewest)
    else:
        chunks = chunk_slices(series, capacity, 1)
        workers = min(workers, _MOST_FEEDERS) if job.is_fed_by_host else 1
    joiner = Joiner(job.outputs, job.batch)
    # A GPU runs one chunk at a time, which bounds its scratch, while the next ones are copied.
    turn = contextlib.nullcontext() if plan.mode.on_cpu else threading.Lock()

    def run(rows: slice) -> int:
        chunk = _chunk_of(job, rows, capacity)
        with turn:
            results = jax.block_until_ready(_run_chunk(job, chunk))
        joiner.add(rows, results, _joins_on_host(job, results))
        return rows.stop

    with waiting(series if chunks[1:] else 1) as wait:
        for done in in_threads(run, chunks, min(workers, len(chunks))):
            wait.done = done
    return joiner.result


def _joins_on_host(job: Job, results: PyTree) -> bool:
    if job.plan.mode.on_cpu or not job.is_fed_by_host:
        return bool(job.plan.mode.on_cpu)
    given = size_in_bytes([leaf.array for leaf in filter(is_batched, job.leaves)])
    size = math.prod(job.batch) * job.outputs.size_in_bytes(results, batch_axes=1)
    return size <= max(devices.CHEAP_COPY, _RESULT_OVER_INPUT * given)


def _check_size(job: Job, shapes: PyTree, batch_axes: int) -> None:
    """A GPU holds the padded results of a chunk beside the whole."""
    size = math.prod(job.batch) * job.outputs.size_in_bytes(shapes, batch_axes)
    job.check_size(size if job.plan.mode.on_cpu else size + size_in_bytes(shapes))


def _sized(plan: Plan, size: Size) -> Plan:
    return plan._replace(mode=plan.mode._replace(size=size))


def _thorough(plan: Plan) -> Plan:
    return plan._replace(options=(*plan.options[:-1], ("thorough", True)))


def _own_rows(job: Job, rows: slice) -> tuple[list[Numbers], Plan]:
    arrays = [flat_rows(leaf, job.batch, rows) for leaf in job.leaves]
    return _narrowed(job.plan, job.leaves, arrays, job.narrow) if job.narrow else (arrays, job.plan)


def _core(leaf: Batched, shape: tuple[int, ...], series: int) -> tuple[int, ...]:
    return (padded_length(shape[0], series), *shape[1:]) if leaf.padded else shape


def _chunk_of(job: Job, rows: slice, capacity: int) -> _Chunk:
    count, series = rows.stop - rows.start, math.prod(job.batch)
    if job.plan.is_row_by_row:
        return _row_by_row(job, rows)
    if not job.plan.mode.on_cpu:
        # A narrowed length differs from chunk to chunk, and is padded as a lone series' is.
        series = 1 if job.narrow else bucket(series)

    def of_leaf(leaf: Argument, narrowed: Numbers | None, is_mapped: bool) -> Numbers:
        if not is_batched(leaf):
            return leaf
        if is_mapped and isinstance(leaf.array, jax.Array):
            shape = (capacity, *_core(leaf, leaf.core_shape, series))
            return padded_rows(leaf.array, places_of(leaf, job.batch, rows), shape)
        array = flat_rows(leaf, job.batch, rows) if narrowed is None else narrowed
        core = _core(leaf, array.shape[is_mapped:], series)
        array = padded(array, (capacity,) * is_mapped + core)
        return array if job.plan.mode.on_cpu else jax.device_put(array)

    narrowed, plan = _own_rows(job, rows) if job.narrow else ([None] * len(job.leaves), job.plan)
    return _Chunk(plan, list(map(of_leaf, job.leaves, narrowed, plan.mapped)), count)


def _row_by_row(job: Job, rows: slice) -> _Chunk:
    """Nothing about the batch may show in its program, not even what its series share."""
    (arrays, plan), count = _own_rows(job, rows), rows.stop - rows.start
    shapes = [
        _core(leaf, array.shape[mapped:], 1) if is_batched(leaf) else None
        for leaf, array, mapped in zip(job.leaves, arrays, plan.mapped, strict=True)
    ]
    capacity = chunk_rows(plan, 1, [shape for shape in shapes if shape is not None])
    arrays = [
        array
        if shape is None
        else padded(array if mapped else np.repeat(array[None], count, 0), (capacity, *shape))
        for array, shape, mapped in zip(arrays, shapes, plan.mapped, strict=True)
    ]
    return _Chunk(plan._replace(mapped=tuple(shape is not None for shape in shapes)), arrays, count)


def _run_chunk(job: Job, chunk: _Chunk) -> PyTree:
    """Its padded results; those of a batch of one without their batch axis."""
    first_plan = chunk.plan

    def run(chunk: _Chunk) -> PyTree:
        program = run_first_rows.prepare(chunk.plan, chunk.arrays, np.int32(chunk.filled))
        if chunk.plan is first_plan:  # by a second run, the whole may take its memory already
            _check_size(job, program.shapes[0], batch_axes=1)
        results, first = program.run()
        return first if math.prod(job.batch) == 1 else results

    results = run(chunk)
    doubtful = np.flatnonzero(np.ravel(job.retry(results))[: chunk.filled] if job.retry else ())
    if not doubtful.size:
        return results
    plan = _thorough(chunk.plan)
    if len(doubtful) == chunk.filled:
        return run(chunk._replace(plan=plan))
    capacity = len(jax.tree.leaves(results)[0])
    size = retried_rows(plan, len(doubtful), capacity)
    arrays = [
        padded_rows(array, doubtful, (size, *array.shape[1:])) if mapped else array
        for array, mapped in zip(chunk.arrays, plan.mapped, strict=True)
    ]
    return with_rows(results, doubtful, run(_Chunk(plan, arrays, len(doubtful))))


def _narrowed(
    plan: Plan, leaves: list[Argument], arrays: list[Numbers], narrow: Callable[..., Options]
) -> tuple[list[Numbers], Plan]:
    """Narrowing can give each series its own part of a shared array, which is then mapped."""
    shared = [is_batched(leaf) and not m for leaf, m in zip(leaves, plan.mapped, strict=True)]
    before = [array[None] if s else array for array, s in zip(arrays, shared, strict=True)]
    after = jax.tree.leaves(narrow(jax.tree.unflatten(plan.tree, before)))
    shared = [s and len(array) == 1 for s, array in zip(shared, after, strict=True)]
    mapped = tuple(is_batched(leaf) and not s for leaf, s in zip(leaves, shared, strict=True))
    arrays = [array[0] if s else array for array, s in zip(after, shared, strict=True)]
    return arrays, plan._replace(mapped=mapped)
