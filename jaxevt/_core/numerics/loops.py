"""JAX's loops, made to work inside a user's `shard_map`.

There a loop's state must be marked as varying over devices from the start, even if it is constant.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.compilation import modes
from jaxevt._core.compilation.survey import DEVICE_TILE, largest_array
from jaxevt._core.pytree import Array, PyTree, T

State = TypeVar("State")


def varying(tree: State) -> State:
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(leaf: Array) -> Array:
        unmarked = tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying)
        return lax.pcast(leaf, unmarked, to="varying") if unmarked else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(
    running: Callable[[State], Array], step: Callable[[State], State], first: State
) -> State:
    return lax.while_loop(running, lambda state: varying(step(state)), varying(first))


def fori_loop(
    start: Array | int, stop: Array | int, step: Callable[[Array, State], State], first: State
) -> State:
    return lax.fori_loop(start, stop, lambda i, state: varying(step(i, state)), varying(first))


def fold(step: Callable[[State, PyTree], State], first: State, items: PyTree) -> State:
    """The last state of a scan."""
    last, _ = lax.scan(lambda state, x: (varying(step(state, x)), None), varying(first), items)
    return last


def bisected(is_short: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The narrow brackets, (2, ...), where a condition that is true at `low` stops holding."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        short = is_short(middle := (ends[0] + ends[1]) / 2)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return jnp.stack(fori_loop(0, steps, halve, (low, high)))


def map_few(function: Callable[..., T], *items: PyTree) -> T:
    """`vmap`, but in turn in a tiny CPU program: batching loops takes longer than running them."""
    if modes.is_tiny():
        return lax.map(lambda each: function(*each), items)
    return jax.vmap(function)(*items)


def map_grid(function: Callable[[PyTree], T], items: PyTree, cpu_batch: int = 1) -> T:
    """`lax.map`, in batches that suit a CPU's cache, or else as large as fill a GPU."""
    length = len(jax.tree.leaves(items)[0])

    def in_batches(function: Callable[[PyTree], T], most: int, items: PyTree) -> T:
        if most <= 1 or not length:
            return lax.map(function, items)
        steps = -(-length // most)
        size = -(-length // steps)
        index = np.minimum(np.arange(steps * size), length - 1).reshape(steps, size)
        results = lax.map(jax.vmap(function), jax.tree.map(lambda a: jnp.asarray(a)[index], items))
        return jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:length], results)

    def on_device(items: PyTree) -> T:
        one, jitted = (
            jax.eval_shape(partial(jax.tree.map, lambda a: a[0]), items),
            jax.jit(function),
        )
        largest = largest_array(jax.make_jaxpr(jitted)(one).jaxpr, on_cpu=False)
        return in_batches(jitted, DEVICE_TILE // largest, items)

    if length <= 1:
        return lax.map(function, items)
    # A function of its own, since `lax.map` would reuse a trace made for the other device.
    return modes.by_device(partial(in_batches, partial(function), cpu_batch), on_device, items)
