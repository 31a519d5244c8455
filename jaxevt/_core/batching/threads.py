"""Spreads work over the cores of the host."""

import collections
import contextvars
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxevt._core.compilation.devices import cores
from jaxevt._core.compilation.settings import applied, can_apply, differing

_ELEMENTS_OF_A_BLOCK = 1 << 20
Item = TypeVar("Item")
Made = TypeVar("Made")


def in_threads(
    function: Callable[[Item], Made], items: Iterable[Item], workers: int
) -> Iterator[Made]:
    """`map` with a few items under way at once, under all of the caller's settings."""
    if workers == 1 or not jax.sharding.get_abstract_mesh().empty:
        yield from map(function, items)
        return
    pool, pending = ThreadPoolExecutor(workers), collections.deque[Future[Made]]()
    try:
        # JAX's context managers hold for one thread only.
        settings = pool.submit(differing, dict(jax.config.values)).result()
        if not can_apply(settings):
            yield from map(function, items)
            return

        def work(item: Item) -> Made:
            with applied(settings):
                return function(item)

        for item in items:
            pending.append(pool.submit(contextvars.copy_context().run, work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _over_blocks(function: Callable[[slice], Made], array: np.ndarray) -> list[Made]:
    step = max(1, _ELEMENTS_OF_A_BLOCK * len(array) // array.size)
    blocks = [slice(start, start + step) for start in range(0, len(array), step)]
    return list(in_threads(function, blocks, min(cores(), len(blocks))))


def over_series(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, core_ndim: int = 1
) -> np.ndarray:
    """Calls a function on blocks of a batch, on every core, and concatenates its results."""
    if array.ndim <= core_ndim or array.size <= _ELEMENTS_OF_A_BLOCK:
        return function(array)
    return np.concatenate(_over_blocks(lambda rows: function(array[rows]), array))


def in_blocks(
    function: Callable[[np.ndarray], np.ndarray], array: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """`function(array).astype(dtype)` on every core."""
    if array.size <= _ELEMENTS_OF_A_BLOCK:
        return function(array).astype(dtype, copy=False)
    result = np.empty_like(array, dtype)
    _over_blocks(lambda rows: np.copyto(result[rows], function(array[rows]), "unsafe"), array)
    return result
