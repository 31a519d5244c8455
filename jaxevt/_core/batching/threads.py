"""Spreads work over the cores of the host."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxevt._core.compilation.settings import applied, can_apply, differing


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
