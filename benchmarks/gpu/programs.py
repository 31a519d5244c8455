"""The programs that an estimator would run on a GPU, and what can be seen in their traces."""

import functools
import itertools
import warnings
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxevt as evt
from jaxevt._core.batching import mapping, sizing, tiling
from jaxevt._core.compilation import modes, programs
from jaxevt._core.compilation.survey import DEVICE_TILE, equations, largest_array
from tests.support.contract import CASES
from tests.support.pretend import on_a_gpu

OBSERVATIONS = 1024
GROWTH = 8
ON_DEVICE = modes.Mode(on_cpu=False)


class Call(NamedTuple):
    """One program that the eager path ran, with its padded arguments."""

    plan: tiling.Plan
    leaves: list[Any]
    series: int

    @property
    def name(self):
        return self.plan.kernel.__name__.strip("_")

    @property
    def rows(self):
        return next(a.shape[0] for a, m in zip(self.leaves, self.plan.mapped, strict=True) if m)

    @property
    def one_series(self):
        return [
            jax.ShapeDtypeStruct(a.shape[m:], a.dtype)
            for a, m in zip(self.leaves, self.plan.mapped, strict=True)
        ]

    def times(self, factor):
        """As the eager path would size it for so many times the series."""
        shapes = [a.shape for a in self.one_series]
        rows = sizing.chunk_rows(self.plan, factor * self.series, shapes)
        leaves = [
            jax.ShapeDtypeStruct((rows,) * m + a.shape, a.dtype)
            for a, m in zip(self.one_series, self.plan.mapped, strict=True)
        ]
        return Call(self.plan, leaves, factor * self.series)

    def traced(self, sharding=None):
        arguments = [*self.leaves, jax.ShapeDtypeStruct((), np.int32)]
        *leaves, count = (
            jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding) for a in arguments
        )
        with modes.traced_in(self.plan.mode):
            whole = functools.partial(tiling.run_first_rows.__wrapped__, self.plan)
            return jax.jit(whole).trace(leaves, count)

    def kernel(self):
        with modes.traced_in(self.plan.mode):
            return jax.make_jaxpr(functools.partial(tiling.run_one, self.plan))(
                *self.one_series
            ).jaxpr


def data_for(name, dtype, observations=OBSERVATIONS):
    rng = np.random.default_rng(0)
    shared = rng.pareto(1, (2, observations, 1))
    pairs = (1 + np.maximum(shared, rng.pareto(1, (2, observations, 2)))) ** 0.5
    return (pairs if CASES[name].data == "pairs" else pairs[..., 0]).astype(dtype)


def record(name, dtype):
    """The calls for two series that lie on the device. They run, on the CPU."""
    calls, prepare = [], programs.Compiled.prepare

    def spy(self, *arguments):
        if self is tiling.run_first_rows:
            shapes = jax.eval_shape(lambda leaves: leaves, arguments[1])
            calls.append(Call(arguments[0], shapes, int(arguments[2])))
        return prepare(self, *arguments)

    with (
        on_a_gpu(),
        mock.patch.object(programs.Compiled, "prepare", spy),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", evt.StatusWarning)
        CASES[name].call(jax.device_put(data_for(name, dtype)))
    return list({(call.plan, tuple(call.leaves)): call for call in calls}.values())


def has_callback(jaxpr):
    return any("callback" in each.primitive.name for each in equations(jaxpr, on_cpu=False))


def has_rounded_product(jaxpr):
    """A GPU multiplies float32 matrices to ten bits unless it is told otherwise."""
    return any(
        each.primitive.name == "dot_general"
        and each.outvars[0].aval.dtype == np.float32
        and jax.lax.Precision.HIGHEST not in np.ravel(each.params["precision"])
        for each in equations(jaxpr, on_cpu=False)
    )


def _idle_loops(function, data, grid_copies):
    """The lengths, downwards, of the loops whose steps leave most of the device idle."""
    flat = mapping._flat_grid

    def longer(grid, pad):
        return np.concatenate([flat(grid, pad)] * grid_copies)

    with mock.patch.object(mapping, "_flat_grid", longer), modes.traced_in(ON_DEVICE):
        jaxpr = jax.make_jaxpr(lambda data: function(data))(data).jaxpr
    loops = (each for each in equations(jaxpr, on_cpu=False) if each.primitive.name == "scan")
    return sorted(
        (
            loop.params["length"]
            for loop in loops
            if largest_array(loop.params["jaxpr"].jaxpr, on_cpu=False) < DEVICE_TILE // 4
        ),
        reverse=True,
    )


def growing_loops(function, short, long):
    """Pairs of lengths that grow, by more than a logarithm would, with the data or the grids."""
    before, after = _idle_loops(function, short, 1), _idle_loops(function, long, GROWTH)
    return [(a, b) for a, b in itertools.zip_longest(before, after, fillvalue=1) if b > 1.5 * a + 1]
