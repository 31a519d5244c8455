"""Keeps a batch that is spread over devices where it is."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxevt._core.batching.axes import Argument, Batched, arrays_of, is_batched
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.pytree import Numbers, PyTree, is_traced

Run = Callable[[list[Argument], tuple[int, ...]], PyTree]


@dataclasses.dataclass(frozen=True)
class _Job:
    """A closure that `jit` can recognise again by its key."""

    run: Run = dataclasses.field(compare=False)
    key: Hashable


def over_shards(run: Run, leaves: list[Argument], batch: tuple[int, ...], key: Hashable) -> PyTree:
    """Calls `run(leaves, batch)` on each device's part of the batch. `key` identifies `run`."""
    found = (_layout(leaf, batch) for leaf in leaves if is_batched(leaf))
    sharding = next((layout for layout in found if layout is not None), None)
    if sharding is None:
        return run(leaves, batch)
    arrays = arrays_of(leaves)
    marks = tuple((leaf.ndim, leaf.padded) if is_batched(leaf) else None for leaf in leaves)
    specs = tuple(_spec(leaf, sharding.spec) for leaf in leaves)
    if not is_traced(arrays):
        arrays = jax.device_put(arrays, [NamedSharding(sharding.mesh, spec) for spec in specs])
    return _run_sharded(_Job(run, key), sharding, specs, marks, sharding.shard_shape(batch), arrays)


def _layout(leaf: Batched, batch: tuple[int, ...]) -> NamedSharding | None:
    """How a leaf spreads the batch axes over a mesh, if it is on one."""
    array = leaf.array
    sharding = jax.typeof(array).sharding if is_traced(array) else getattr(array, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return None
    own = (*sharding.spec, *[None] * array.ndim)[: len(leaf.batch_shape)]
    return NamedSharding(sharding.mesh, PartitionSpec(*[None] * (len(batch) - len(own)), *own))


def _spec(leaf: PyTree, spread: PartitionSpec) -> PartitionSpec:
    shape = leaf.batch_shape if is_batched(leaf) else ()
    axes = tuple(spread)[len(spread) - len(shape) :]
    return PartitionSpec(
        *(axis if size > 1 else None for axis, size in zip(axes, shape, strict=True))
    )


@compiled(static=5)
def _run_sharded(
    job: _Job,
    sharding: NamedSharding,
    specs: tuple[PartitionSpec, ...],
    marks: tuple[tuple[int, bool] | None, ...],
    batch: tuple[int, ...],
    arrays: list[Numbers],
) -> PyTree:
    def local(*arrays: Numbers) -> PyTree:
        pairs = zip(arrays, marks, strict=True)
        return job.run([Batched(array, *mark) if mark else array for array, mark in pairs], batch)

    if sharding.mesh.explicit_axes:
        arrays = [
            jax.sharding.reshard(a, NamedSharding(sharding.mesh, s))
            for a, s in zip(arrays, specs, strict=True)
        ]
    # Results are by series, so there is nothing for the check of varying axes to find.
    return jax.shard_map(
        local, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(*arrays)
