"""A loop whose length differs much from one series to the next.

Under `vmap` a plain loop steps every series until the slowest has ended. A CPU bounds that waste
by small tiles, but a GPU takes tens of thousands of series at once. This loop gathers the last few
that are still running, and finishes them alone. Each series takes the same steps either way.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxevt._core.compilation import modes
from jaxevt._core.numerics.loops import State, varying, while_loop
from jaxevt._core.numerics.reductions import count
from jaxevt._core.pytree import Array, PyTree

# Both take what the loop reads, and its state.
Running: TypeAlias = Callable[[list[Array], PyTree], Array]
Step: TypeAlias = Callable[[list[Array], PyTree], PyTree]

# First one series in 16 is gathered, and then one in 32 of those, since a hard series can take a
# hundred times the usual steps. Each gathering compiles the step once more.
_ONE_IN = (16, 32)
# In array elements: more than any tile of a CPU.
_LEAST_WORK = 1 << 16


def search_loop(
    running: Callable[[State], Array], step: Callable[[State], State], first: State
) -> State:
    """`while_loop`, with no derivative."""
    if modes.on_cpu():
        return while_loop(running, step, first)
    first = varying(lax.stop_gradient(first))
    test, tested = _with_explicit_inputs(running, first)
    body, read = _with_explicit_inputs(lambda state: varying(step(state)), first)
    loop = _batchable(
        lambda inputs, state: test(inputs[: len(tested)], state),
        lambda inputs, state: body(inputs[len(tested) :], state),
    )
    return loop(lax.stop_gradient([*tested, *read]), first)


def _with_explicit_inputs(
    function: Callable[[State], object], example: State
) -> tuple[Step, list[Array]]:
    """The function with the arrays that it closes over as a first argument, and those arrays."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, tree = program.jaxpr, jax.tree.structure(shapes)

    def explicit(inputs: list[Array], state: PyTree) -> PyTree:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, inputs, *jax.tree.leaves(state)))

    return jax.jit(explicit), list(program.consts)


def _batchable(running: Running, step: Step) -> Step:
    @custom_vmap
    def loop(inputs: list[Array], state: PyTree) -> PyTree:
        return lax.while_loop(partial(running, inputs), partial(step, inputs), state)

    @loop.def_vmap
    def batched(
        size: int, is_mapped: list[PyTree], inputs: list[Array], state: PyTree
    ) -> tuple[PyTree, PyTree]:
        axes = [0 if mapped else None for mapped in is_mapped[0]]
        state = jax.tree.map(
            lambda a, mapped: a if mapped else lax.broadcast(a, (size,)), state, is_mapped[1]
        )
        each_running = jax.vmap(running, (axes, 0))

        def step_if_running(inputs: list[Array], state: PyTree) -> PyTree:
            keep = partial(lax.select, running(inputs, state))
            return jax.tree.map(keep, step(inputs, state), state)

        each_step = jax.vmap(step_if_running, (axes, 0))
        mapped = [a for a, axis in zip(inputs, axes, strict=True) if axis == 0]
        if _is_worth_gathering(size, [*mapped, *jax.tree.leaves(state)]):
            state = _gathering(each_running, each_step, inputs, axes, state, _ONE_IN)
        else:  # an outer `vmap` may yet gather, with this batch as one series
            state = _batchable(lambda *both: jnp.any(each_running(*both)), each_step)(inputs, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop


def _is_worth_gathering(size: int, arrays: list[Array]) -> bool:
    is_sharded = any(any(jax.typeof(array).sharding.spec) for array in arrays)
    is_large = size >= _ONE_IN[0] and sum(array.size for array in arrays) >= _LEAST_WORK
    return is_large and not is_sharded


def _gathering(
    running: Running,
    step: Step,
    inputs: list[Array],
    axes: list[int | None],
    state: PyTree,
    one_in: tuple[int, ...],
) -> PyTree:
    """Steps all series until few are left, and then does the same with those."""
    size = len(jax.tree.leaves(state)[0])
    few = size // one_in[0] if one_in else 0
    state = lax.while_loop(
        lambda state: count(running(inputs, state)) > few, partial(step, inputs), state
    )
    if not few:
        return state
    is_left = running(inputs, state)
    slots = jnp.where(is_left, jnp.cumsum(is_left, dtype=jnp.int32) - 1, few)
    # Spare slots hold a series that has ended, and so do not count as running.
    ended_row, every_row = jnp.argmin(is_left).astype(jnp.int32), jnp.arange(size, dtype=jnp.int32)
    rows = jnp.full(few, ended_row).at[slots].set(every_row, mode="drop")
    gathered = [a if axis is None else a[rows] for a, axis in zip(inputs, axes, strict=True)]
    slow = jax.tree.map(lambda a: a[rows], state)
    ended = _gathering(running, step, gathered, axes, slow, one_in[1:])
    choose = partial(jax.vmap(lax.select), is_left)
    return jax.tree.map(lambda new, old: choose(new[slots], old), ended, state)
