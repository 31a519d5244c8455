"""What would make an estimator slow, or run out of memory, on a GPU."""

import jax
import numpy as np

from benchmarks.gpu import a100, programs
from jaxevt._core.compilation.survey import largest_array
from tests.support.contract import CASES

BATCHES = (2, 100_000)
# Scratch may be so many times the largest array of the series at hand, and in all a quarter of
# the smaller A100's memory.
SCRATCH_RATIO, MOST_SCRATCH, TRIFLE = 64, 10 * 2**30, 4 * 2**20
LONGEST_LOOP = programs.OBSERVATIONS // 4


def megabytes(size):
    return f"{size / 1e6:,.{0 if size > 1e7 else 2}f} MB"


def faults_of_trace(jaxpr):
    if programs.has_callback(jaxpr):
        yield "it calls back to the host"
    if programs.has_rounded_product(jaxpr):
        yield "a float32 product lacks the highest precision"


def faults_of_build(built, work):
    if built.scratch > min(SCRATCH_RATIO * work + TRIFLE, MOST_SCRATCH):
        yield f"{megabytes(built.scratch)} of scratch for arrays of {megabytes(work)}"
    if built.longest_loop >= LONGEST_LOOP:
        yield f"a serial loop of {built.longest_loop} steps"


def examine(name):
    """A line of the table for each program in float64, and the faults."""
    case, rows, faults = CASES[name], [], []
    for dtype in map(np.dtype, ("float32", "float64")):
        with jax.enable_x64(dtype.itemsize == 8):
            short = programs.data_for(name, dtype)[0]
            long = programs.data_for(name, dtype, programs.GROWTH * len(short))[0]
            found = [
                f"a serial loop grows from {a} steps to {b}"
                for a, b in programs.growing_loops(case.call, short, long)
            ]
            faults += [f"FAULT in {name}, {dtype}: {fault}" for fault in found]
            for call in programs.record(name, dtype):
                kernel = call.kernel()
                found, each = list(faults_of_trace(kernel)), largest_array(kernel, on_cpu=False)
                calls = [call.times(series // BATCHES[0]) for series in BATCHES]
                builds = [a100.build(sized) for sized in calls]
                for sized, built in zip(calls, builds, strict=True):
                    at_hand = min(sized.rows, sized.series)
                    found += faults_of_build(built, at_hand * each * dtype.itemsize)
                faults += [f"FAULT in {name}, {call.name}, {dtype}: {fault}" for fault in found]
                if dtype.itemsize == 8:
                    few, many = builds
                    cells = (
                        f"`{name}`",
                        call.name,
                        many.kernels,
                        megabytes(few.scratch),
                        f"{calls[1].rows:,}",
                        megabytes(many.scratch),
                    )
                    rows.append("| " + " | ".join(map(str, cells)) + " |")
    return rows, faults
