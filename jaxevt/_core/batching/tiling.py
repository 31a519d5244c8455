"""The compiled loops over tiles of series.

On CPU a small tile stays in cache, and a series that needs many iterations holds up only its tile.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef

from jaxevt._core.batching.axes import bucket
from jaxevt._core.compilation import modes
from jaxevt._core.compilation.modes import Mode
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.survey import DEVICE_TILE, largest_array
from jaxevt._core.pytree import Array, PyTree

# In array elements: for a search, for one whose series nearly all take as long, and for no search.
CPU_TILE, CPU_STEADY_TILE, CPU_STRAIGHT_TILE = 1 << 11, 1 << 13, 1 << 15
ROW_BY_ROW = 1


class Plan(NamedTuple):
    """What a compiled program depends on, besides the shapes of its arguments."""

    kernel: Callable[..., PyTree]
    options: tuple[tuple[str, object], ...]
    tree: PyTreeDef
    mapped: tuple[bool, ...]
    effort: int
    cpu_tile: int
    mode: Mode = Mode()

    @property
    def is_row_by_row(self) -> bool:
        return self.cpu_tile == ROW_BY_ROW


_mode_of = operator.attrgetter("mode")


@compiled(static=1, mode=_mode_of)
def run_one(plan: Plan, *leaves: Array) -> PyTree:
    return plan.kernel(**jax.tree.unflatten(plan.tree, leaves), **dict(plan.options))


def _tiler(plan: Plan, leaves: list[Array], on_cpu: bool) -> tuple[int, Callable[..., PyTree]]:
    """Series a tile, and the function from a tile of the mapped leaves to its results."""

    def run_own(own: list[Array]) -> PyTree:
        supply = iter(own)
        merged = [next(supply) if m else a for a, m in zip(leaves, plan.mapped, strict=True)]
        return run_one(plan, *merged)

    def run_unbatched(own: list[Array]) -> PyTree:
        return jax.tree.map(lambda a: a[None], run_own([a[0] for a in own]))

    if on_cpu:
        sizes = [math.prod(np.shape(a)[m:]) for a, m in zip(leaves, plan.mapped, strict=True)]
        tile = max(1, plan.cpu_tile // bucket(max(plan.effort, *sizes), 64))
    else:
        # A kernel takes its grids and replicates all at once there, so only its trace can tell.
        one = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in _mapped(plan, leaves)]
        largest = largest_array(jax.make_jaxpr(run_own)(one).jaxpr, on_cpu=False)
        tile = max(1, DEVICE_TILE // bucket(largest, 64))
    return tile, jax.vmap(run_own) if tile > 1 else run_unbatched


def _mapped(plan: Plan, leaves: list[Array]) -> list[Array]:
    return [leaf for leaf, mapped in zip(leaves, plan.mapped, strict=True) if mapped]


@compiled(static=1)
def run_traced(plan: Plan, leaves: list[Array]) -> PyTree:
    own = _mapped(plan, leaves)
    if not own:
        return jax.tree.map(lambda a: a[None], run_one(plan, *leaves))
    size = len(own[0])

    def in_tiles(on_cpu: bool, own: list[Array]) -> PyTree:
        tile, run = _tiler(plan, leaves, on_cpu)
        if size <= tile > 1:
            return run(own)
        tiles = -(-size // tile)
        tile = -(-size // max(tiles, 1)) or 1
        own = [jnp.concatenate([a, *[a[: tiles * tile - size]]]) for a in own]
        result = lax.map(run, [a.reshape(tiles, tile, *a.shape[1:]) for a in own])
        return jax.tree.map(lambda a: a.reshape(tiles * tile, *a.shape[2:])[:size], result)

    if size <= _tiler(plan, leaves, on_cpu=True)[0]:
        return in_tiles(True, own)
    if (on_cpu := modes.on_cpu()) is not None:
        return in_tiles(on_cpu, own)
    # Unlike `by_device`, this lets both branches use one trace of the kernel.
    return lax.platform_dependent(
        own, cpu=partial(in_tiles, True), default=partial(in_tiles, False)
    )


@compiled(static=1, mode=_mode_of)
def run_first_rows(plan: Plan, leaves: list[Array], count: Array) -> PyTree:
    """Runs the tiles that cover `count` rows, so that one program serves every batch size.

    Returns:
        The rows of results and, from a program that also serves a lone series, the first apart.
    """
    own = _mapped(plan, leaves)
    tile, run = _tiler(plan, leaves, bool(plan.mode.on_cpu))
    if not plan.mode.on_cpu and 1 < tile >= len(own[0]):
        return run(own), None
    tile, run = min(tile, len(own[0])), jax.jit(run)

    def run_tile(index: Array | int) -> PyTree:
        return run([lax.dynamic_slice_in_dim(a, index * tile, tile) for a in own])

    def step(index: Array, results: PyTree) -> PyTree:
        store = partial(lax.dynamic_update_slice_in_dim, start_index=index * tile, axis=0)
        return jax.tree.map(store, results, run_tile(index))

    shapes = jax.eval_shape(run_tile, 0)
    blank = jax.tree.map(lambda a: jnp.zeros((len(own[0]), *a.shape[1:]), a.dtype), shapes)
    results = lax.fori_loop(0, (count + tile - 1) // tile, step, blank)
    return results, jax.tree.map(lambda a: a[0], results) if plan.is_row_by_row else None
