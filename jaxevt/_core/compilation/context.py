"""What `jit` would do with a call made now: stage it or run it, where, and under which settings."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp

from jaxevt._core.pytree import Array, pytree, static


class _Store:
    def __init__(self) -> None:
        self.items = weakref.WeakKeyDictionary[Any, Any]()


@pytree
class _Context:
    constant: Array
    store: _Store = static()


@jax.jit
def _context() -> _Context:
    return _Context(jnp.zeros((), bool), _Store())


def is_staging() -> bool:
    """Whether a call now would become part of a larger program, instead of running."""
    return isinstance(_context().constant, jax.core.Tracer)


def store_of_settings() -> weakref.WeakKeyDictionary[Any, Any] | None:
    """A place for what was compiled under JAX's present settings; None while staging.

    JAX traces `_context` once for each state of its settings, and forgets the trace when its
    caches are cleared. So what a trace holds is used, and dropped, as JAX's own programs are.
    """
    context = _context()
    return None if isinstance(context.constant, jax.core.Tracer) else context.store.items


def placement_of(leaves: list[Any]) -> tuple[Any, ...] | None:
    """The device that each leaf was put on, if any; None if one is traced or on a mesh."""
    devices = []
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            return None
        is_placed = isinstance(leaf, jax.Array) and leaf.committed
        if is_placed and (hasattr(leaf.sharding, "mesh") or len(leaf.devices()) > 1):
            return None
        devices.append(leaf.sharding if is_placed else None)
    return tuple(devices) if jax.sharding.get_abstract_mesh().empty else None
