"""Runs chunks of replicates on all devices, of one process or of many."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh, PartitionSpec

from jaxevt._core.batching.threads import in_threads
from jaxevt._core.batching.tiling import CPU_STRAIGHT_TILE, CPU_TILE
from jaxevt._core.compilation import devices
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.compilation.survey import DEVICE_TILE, equations, largest_array
from jaxevt._core.compilation.user_code import Current
from jaxevt._core.pytree import Array, Data, PyTree, Real
from jaxevt.study.moments import chunk_moments, chunk_share
from jaxevt.study.outcomes import Outcome, Output, Scoring, draw_of, outcome, split_outputs

_TILES_A_CHUNK = 64
_OUTPUTS_A_CHUNK = 1 << 20


class ChunkPlan(NamedTuple):
    """A chunk gives each device of the mesh `tiles` tiles of `tile` replicates."""

    mesh: Mesh
    tile: int
    tiles: int

    @property
    def chunk(self) -> int:
        return self.mesh.size * self.tile * self.tiles

    @property
    def threads(self) -> int:
        """XLA leaves a lone CPU device's other cores idle."""
        is_alone = self.mesh.size == 1 and devices.is_cpu(self.mesh.devices[0])
        return devices.cores() if is_alone else 1


def plan_layout(
    program: ClosedJaxpr, chosen: Sequence[jax.Device], replicates: int, chunk_size: int | None
) -> ChunkPlan:
    on_cpu = devices.is_cpu(chosen[0])
    largest = largest_array(program.jaxpr, on_cpu)
    iterates = any(each.primitive.name == "while" for each in equations(program.jaxpr, on_cpu))
    elements = (2 * CPU_TILE if iterates else CPU_STRAIGHT_TILE) if on_cpu else DEVICE_TILE
    layout = ChunkPlan(Mesh(np.array(chosen), "replicates"), max(1, elements // largest), 1)
    if chunk_size is None:
        outputs = sum(aval.size for aval in program.out_avals)
        rows = min(layout.tile * _TILES_A_CHUNK, _OUTPUTS_A_CHUNK // max(outputs, 1), 1 << 16)
        lanes = len(chosen) * layout.threads
        rounds = math.ceil(replicates / (max(rows, 1) * lanes))
        rows = math.ceil(replicates / (rounds * lanes))
    else:
        rows = math.ceil(min(chunk_size, replicates) / len(chosen))
    tiles = math.ceil(rows / layout.tile)
    return layout._replace(tile=math.ceil(rows / tiles), tiles=tiles)


def _outputs(
    replicate: Current, key_data: Array, impl: str, index: Array, numbers: list[Real]
) -> list[Output]:
    key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=impl), index)
    return split_outputs(replicate(key, numbers))[0]


@compiled(static=3)
def first_draws(
    replicate: Current, impl: str, count: int, key_data: Array, numbers: list[Real]
) -> list[Array]:
    """All that the first replicates return, by which a checkpoint knows its function."""

    def one(index: Array) -> list[Array]:
        return [draw_of(output) for output in _outputs(replicate, key_data, impl, index, numbers)]

    return lax.map(one, jnp.arange(count, dtype=jnp.uint32))


@compiled(static=5)
def _chunk(
    replicate: Current,
    impl: str,
    layout: ChunkPlan,
    scoring: Scoring,
    keep_draws: bool,
    *arguments: PyTree,
) -> tuple[list[Outcome], list[Array]]:
    rows, alone = layout.tile * layout.tiles, layout.mesh.size == 1

    def on_device(
        key_data: Array, numbers: list[Real], truths: list[Array | None], start: Array, count: Array
    ) -> tuple[list[Outcome], list[Array]]:
        def one(index: Array) -> tuple[list[Outcome], list[Array]]:
            outputs = _outputs(replicate, key_data, impl, index, numbers)
            outcomes = [outcome(*pair, scoring) for pair in zip(outputs, truths, strict=True)]
            return outcomes, [draw_of(output) for output in outputs] if keep_draws else []

        device = 0 if alone else lax.axis_index("replicates").astype(jnp.uint32)
        place = device * rows + jnp.arange(rows, dtype=jnp.uint32)
        run = jax.jit(jax.vmap(one))
        shapes = jax.eval_shape(run, place[: layout.tile])

        def run_tile(places: Array) -> tuple[list[Outcome], list[Array]]:
            # Besides skipping tiles past the end, the branch lets XLA merge repeated sorts.
            blank = partial(jax.tree.map, jnp.zeros_like, shapes)
            return lax.cond(places[0] < count, lambda: run(start + places), blank)

        tiles = lax.map(run_tile, place.reshape(layout.tiles, layout.tile))
        outcomes, draws = jax.tree.map(lambda a: a.reshape(rows, *a.shape[2:]), tiles)
        summaries = (chunk_moments, chunk_share, chunk_share)
        totals = [
            Outcome(
                *(
                    v if v is None else f(v, place < count)
                    for f, v in zip(summaries, each, strict=True)
                )
            )
            for each in outcomes
        ]
        if alone:
            return jax.tree.map(lambda total: total[None], totals), draws
        return lax.all_gather(totals, "replicates"), lax.all_gather(draws, "replicates", tiled=True)

    if alone:
        return on_device(*arguments)
    whole = PartitionSpec()
    return jax.shard_map(
        on_device, mesh=layout.mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(*arguments)


def run_chunks(
    replicate: Current,
    key: Array,
    numbers: list[Real],
    truths: Data,
    indices: range,
    layout: ChunkPlan,
    scoring: Scoring,
    keep_draws: bool,
) -> Iterator[tuple[int, list[Outcome], list[np.ndarray]]]:
    """For each chunk in order: its size, each device's totals, and the draws if they are kept."""
    settings = (replicate, str(jax.random.key_impl(key)), layout, scoring, keep_draws)
    shared = jax.device_get((jax.random.key_data(key), numbers, truths))
    if layout.mesh.size == 1:
        shared = jax.device_put(shared, layout.mesh.devices[0])

    def run(start: int) -> tuple[int, list[Outcome], list[np.ndarray]]:
        count = min(layout.chunk, indices.stop - start)
        totals, draws = jax.device_get(
            _chunk.prepare(*settings, *shared, np.uint32(start), np.uint32(count)).run()
        )
        return count, totals, [values[:count] for values in draws]

    return in_threads(run, indices[:: layout.chunk], layout.threads)


def from_leader(payload: bytes) -> bytes:
    """The first process's bytes, in every process, so that no shared disk is needed."""
    size = int(multihost_utils.broadcast_one_to_all(np.uint32(len(payload))))
    own = np.frombuffer(payload.ljust(size)[:size], np.uint8)
    return np.asarray(multihost_utils.broadcast_one_to_all(own), np.uint8).tobytes()
