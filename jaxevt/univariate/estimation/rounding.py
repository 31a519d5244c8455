"""Notices data that is rounded too coarsely to be fitted, or tested, as if it were exact.

The limits come from simulation. At them the bias is about 0.7 standard errors, or a test of fit
rejects a true law twice as often as it should.
"""

import math

import numpy as np

from jaxevt._core.batching.mapping import runs_on_host
from jaxevt._core.batching.threads import over_series
from jaxevt._core.status import RecordWarning, is_quiet, warn
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_SCREENED, _MOST_EXAMINED, _FEWEST = 32, 16, 10


def warn_of_rounding(model: Model, series: Series, is_tested: bool = False) -> None:
    is_exact = series.resolution is None and series.bounds is None
    if not (is_exact and runs_on_host((series.x, series.threshold))):
        return
    x = np.asarray(model._family.described(series).x)
    levels = np.asarray(series.threshold if model.has_threshold else -np.inf)
    if model.varying:  # a threshold that moves by other amounts than the steps evens them out
        x, levels = np.round(x - levels, 9), np.zeros(())
    try:
        batch, size = np.broadcast_shapes(x.shape[:-1], levels.shape), math.prod(x.shape[:-1])
    except ValueError:
        return  # the fit names the argument whose shape is wrong
    is_a_path = math.prod(batch) > size and is_quiet()  # as in a figure of thresholds
    if x.shape[-1] < _FEWEST or is_a_path or not (repeats := over_series(_has_repeats, x)).any():
        return
    suspects = np.argwhere(np.broadcast_to(repeats, batch))
    x, levels = np.broadcast_to(x, batch + x.shape[-1:]), np.broadcast_to(levels, batch)
    for index in map(tuple, suspects[:: len(suspects) // _MOST_EXAMINED + 1]):
        if step := _harmful_step(x[index][x[index] > levels[index]], levels[index], is_tested):
            harm = "makes the test reject a true law" if is_tested else "biases the fit"
            warn(
                f"{'some series are' if size > 1 else 'x is'} rounded to steps of about "
                f"{step:.3g}, which {harm}: pass that step as resolution= to a likelihood fit",
                RecordWarning,
            )
            return


def _has_repeats(x: np.ndarray) -> np.ndarray:
    """From a sample of each series, so that a large batch costs little. Gaps may hide some."""
    n = x.shape[-1]
    sample = np.sort(x[..., :: max(1, min(n // _SCREENED, 64))], axis=-1)
    is_sparse = np.isnan(sample[..., sample.shape[-1] // 2]) & ~np.isnan(sample[..., 0])
    return (sample[..., 1:] == sample[..., :-1]).any(axis=-1) | is_sparse


def _harmful_step(values: np.ndarray, level: float, is_tested: bool) -> float:
    """The step of the values that a fit uses, or 0 if it does no harm."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    n, is_tail = int(counts.sum()), level > -np.inf
    if n < _FEWEST or len(distinct) < 2:
        return 0
    # Where the values lie thickest, rounding leaves no step unused.
    ends = np.cumsum(counts) / n
    low, high = np.searchsorted(ends, (0, 0.5) if is_tail else (0.25, 0.75))
    low, high = min(low, len(distinct) - 2), max(high, low + 1)
    thick = distinct[low : high + 1]
    if np.median(counts[low : high + 1]) < 2:
        return 0
    step = float(np.median(np.diff(thick)))
    scale = (thick[-1] - thick[0] + step * is_tail) / (math.log(2) if is_tail else 1.57)
    coarseness = step / scale * math.sqrt(n)
    if is_tested:
        return step * (coarseness > (1.1 if is_tail else 1.8))
    # What is recorded over a threshold has truly passed the half step below its lowest value.
    offset = abs(distinct[0] - step / 2 - level) / step if is_tail else 0
    return step * (coarseness * min(offset, 0.5) > 0.6 or coarseness * step / scale > 10)
