"""The few shapes that concrete input is padded to, so that new lengths and batches rarely compile.

Sizes count array elements.
"""

import math
from collections.abc import Sequence

from jaxevt._core.batching.axes import bucket
from jaxevt._core.batching.tiling import Plan
from jaxevt._core.compilation.modes import Size
from jaxevt._core.compilation.survey import DEVICE_TILE

SMALL_INPUT = 1 << 16
# Resampling makes much work of a small input. Beyond this, NumPy's sorts are worth a compilation.
_SMALL_WORK = 1 << 25
_TINY_WORK = 1 << 10
_CPU_CHUNK, _ROW_BY_ROW_CHUNK = 1 << 19, 1 << 14
# From this many series on, padding costs more than compiling for a closer length.
_LARGE_BATCH = 1000


def padded_length(length: int, batch_size: int) -> int:
    if batch_size < _LARGE_BATCH and length <= 1 << 15:
        return bucket(length)
    step = max(8, bucket(length, 1) // 16)
    return max(step, -(-length // step) * step)


def size_of(plan: Plan, given: int, work: int, busiest: float = math.inf) -> Size:
    """Of a call on `given` numbers that makes `work` of them, and spends its time on `busiest`."""
    if not plan.mode.on_cpu or given > SMALL_INPUT or work > _SMALL_WORK:
        return Size.LARGE
    return Size.TINY if busiest <= _TINY_WORK else Size.SMALL


def chunk_rows(plan: Plan, series: int, shapes: Sequence[tuple[int, ...]]) -> int:
    """The rows of the program that runs a batch, given the shapes of one series' arguments."""
    elements = max(plan.effort, *map(math.prod, shapes))
    if not plan.mode.on_cpu:
        # A GPU computes every row, while a CPU skips the tiles that hold only padding.
        return max(1, min(DEVICE_TILE // bucket(elements, 256), bucket(series, 2)))
    if plan.is_row_by_row:
        return max(1, _ROW_BY_ROW_CHUNK // bucket(elements))
    return max(1, _CPU_CHUNK // bucket(elements, 256))


def retried_rows(plan: Plan, doubtful: int, capacity: int) -> int:
    """The rows of the program that takes some series of a chunk again. Few sizes are compiled."""
    rows = capacity if plan.mode.on_cpu else 1
    while rows < doubtful:
        rows *= 16
    return min(rows, capacity)


def chunk_slices(series: int, capacity: int, workers: int, fewest: int = 1) -> list[slice]:
    """Even shares for the workers, at least `fewest` unless they would be very short."""
    rounds = max(-(-series // (capacity * workers)), -(-fewest // workers))
    step = min(capacity, max(-(-series // (rounds * workers)), capacity // 16))
    return [slice(start, min(start + step, series)) for start in range(0, series, step)]
