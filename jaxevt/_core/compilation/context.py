"""What `jit` would do with a call made now: stage it or run it, where, and under which settings."""

import weakref

import jax
import jax.numpy as jnp

from jaxevt._core.pytree import Array, PyTree, pytree, static


class _Store:
    def __init__(self) -> None:
        self.items = weakref.WeakKeyDictionary[object, PyTree]()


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


def store_of_settings() -> weakref.WeakKeyDictionary[object, PyTree] | None:
    """A place for what was compiled under JAX's present settings; None while staging.

    JAX traces `_context` once for each state of its settings, and forgets the trace when its
    caches are cleared. So what a trace holds is used, and dropped, as JAX's own programs are.
    """
    context = _context()
    return None if isinstance(context.constant, jax.core.Tracer) else context.store.items


def placement_of(leaves: list[object]) -> tuple[jax.sharding.Sharding | None, ...] | None:
    """The device that each leaf was put on, if any; None if one is traced or on a mesh."""
    devices = []
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            return None
        placed = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
        if placed is not None and (hasattr(placed, "mesh") or len(placed.device_set) > 1):
            return None
        devices.append(placed)
    return tuple(devices) if jax.sharding.get_abstract_mesh().empty else None
