"""JAX's loops, made to work inside a user's `shard_map`.

There a loop's state must be marked as varying over devices from the start, even if it is constant.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def varying(tree: Any) -> Any:
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Any) -> Any:
        unmarked = tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying)
        return lax.pcast(leaf, unmarked, to="varying") if unmarked else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(running: Callable[[Any], Any], step: Callable[[Any], Any], first: Any) -> Any:
    return lax.while_loop(running, lambda state: varying(step(state)), varying(first))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, Any], Any], first: Any) -> Any:
    return lax.fori_loop(start, stop, lambda i, state: varying(step(i, state)), varying(first))


def fold(step: Callable[[Any, Any], Any], first: Any, items: Any) -> Any:
    """The last state of a scan."""
    return lax.scan(lambda state, item: (varying(step(state, item)), None), varying(first), items)[
        0
    ]
