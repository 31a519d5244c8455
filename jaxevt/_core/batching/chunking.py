"""Runs concrete input from the host.

It is padded to one of a few shapes, so that new lengths and batch sizes rarely compile, and
runs in chunks, which bounds memory and uses every core.
"""

import collections
import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxevt._core.batching.axes import bucket, flat_rows, is_batched
from jaxevt._core.batching.tiling import DEVICE_TILE, Plan, on_cpu, run_first_rows, run_one
from jaxevt._core.compilation.settings import applied, can_apply, differing

_CPU_CHUNK = 1 << 19  # array elements
# From this many series on, padding costs more than compiling for a closer length.
_LARGE_BATCH = 1000


def chunk_rows(leaves: list[Any], effort: int) -> int:
    sizes = [math.prod(leaf.core_shape) for leaf in leaves if is_batched(leaf)]
    elements = _CPU_CHUNK if on_cpu() else DEVICE_TILE
    return max(1, elements // bucket(max(effort, *sizes), 256))


def padded_length(length: int, batch_size: int) -> int:
    if batch_size < _LARGE_BATCH and length <= 1 << 15:
        return bucket(length)
    step = max(8, bucket(length, 1) // 16)
    return max(step, -(-length // step) * step)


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


def run_chunk(
    plan: Plan,
    leaves: list[Any],
    batch: tuple[int, ...],
    rows: slice,
    capacity: int,
    narrow: Callable[..., Any] | None,
    retry: Callable[[Any], Any] | None,
    check_size: Callable[[Any], None],
) -> Any:
    """`check_size` gets the shapes and dtypes of one series' padded result before anything runs."""
    size, count = math.prod(batch), rows.stop - rows.start
    arrays = [flat_rows(leaf, batch, np, rows) for leaf in leaves]
    if narrow:
        arrays, plan = _narrowed(plan, leaves, arrays, narrow)
    for i, (leaf, mapped) in enumerate(zip(leaves, plan.mapped, strict=True)):
        if is_batched(leaf):
            core = arrays[i].shape[mapped:]
            if leaf.padded:
                core = (padded_length(core[0], size), *core[1:])
            arrays[i] = _padded(arrays[i], (capacity,) * mapped + core)

    def run(plan: Plan) -> Any:
        if size == 1:
            program = run_one.prepare(plan, *arrays)
            check_size([(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(program.shapes)])
            return program.run()
        program = run_first_rows.prepare(plan, arrays, np.int32(count))
        check_size([(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(program.shapes)])
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], program.run())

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


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def in_chunks(run: Callable[..., Any], crop: Callable[..., Any], size: int, capacity: int) -> Any:
    workers = cores() if on_cpu() else 1
    rounds = -(-size // (capacity * workers))
    step = min(capacity, max(-(-size // (rounds * workers)), capacity // 16))
    chunks = [slice(start, min(start + step, size)) for start in range(0, size, step)]
    if len(chunks) == 1:
        return jax.tree.map(crop, run(chunks[0], capacity))
    outputs: dict[str, Any] = {}

    def work(rows: slice) -> None:
        part = jax.tree.map(crop, run(rows, capacity))
        blank = jax.tree.map(lambda a: _aligned_empty((size, *a.shape[1:]), a.dtype), part)
        whole = outputs.setdefault("whole", blank)
        jax.tree.map(lambda into, values: into.__setitem__(rows, values), whole, part)

    for _ in in_threads(work, chunks, workers):
        pass
    return outputs["whole"]


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], workers: int) -> Iterator[Any]:
    """`map` with a few items under way at once, under all of the caller's JAX settings."""
    if workers == 1 or not jax.sharding.get_abstract_mesh().empty:
        yield from map(function, items)
        return
    pool, pending = ThreadPoolExecutor(workers), collections.deque[Any]()
    try:
        # JAX's context managers hold for one thread only.
        settings = pool.submit(differing, dict(jax.config.values)).result()
        if not can_apply(settings):
            yield from map(function, items)
            return

        def work(item: Any) -> Any:
            with applied(settings):
                return function(item)

        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
