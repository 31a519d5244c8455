"""Clusters of exceedances: their peaks, and the extremal index that measures them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, check_choice
from jaxevt._core.inputs.arrays import as_series, as_upper_tail, check_time_order
from jaxevt._core.inputs.exceedance import as_threshold, warn_of_threshold_by_observation
from jaxevt._core.inputs.order import note_that_order_matters
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.reductions import count, extent
from jaxevt._core.pytree import Array, Data, Numbers
from jaxevt._core.results.estimates import PROBABILITY, Estimate, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, first_status, reported, small_count


class Peaks(NamedTuple):
    """A series in which each cluster of exceedances is reduced to its peak.

    It is the result of `decluster`.

    Attributes:
        series: The series, (..., n), with each exceedance that is no peak moved to the threshold.
            It is as long as before, so a fit to it counts events at the right rate.
        is_peak: True at the peaks, (..., n), so that ``x[is_peak]`` lists them.
        n: The number of clusters in each series.

    Example:
        >>> x = np.array([0, 4, 6, 0, 5, 0, 0, 3])
        >>> peaks = evt.decluster(x, 1, run=2)
        >>> print(peaks.n, x[peaks.is_peak])
        2 [6 3]
    """

    series: Array
    is_peak: Array
    n: Array


@labelled()
def decluster(
    x: Data, threshold: Data, *, run: int = 1, axis: int | None = None, tail: str = "upper"
) -> Peaks:
    """Keeps only the peak of each cluster of exceedances, so that each event counts once.

    One storm or heatwave can exceed a threshold for days on end, but a fit takes its values to be
    independent. This groups exceedances that lie close together in time, and keeps the most
    extreme of each group; of equal ones, the first. `fit_gpd` with ``run`` does this and the fit
    in one step.

    Args:
        x: The series, (..., n), evenly spaced in time.
        threshold: The level that an extreme value exceeds. It broadcasts against the batch.
        run: A cluster ends after this many consecutive values that do not exceed, missing
            ones included.
        axis: The axis of the observations. In the result they are last.
        tail: "upper" for values above the threshold, or "lower" for values below it.

    Returns:
        `Peaks`, with the declustered series, the places of its peaks and their number.

    Example:
        The values 4, 6 and 5 are one cluster, since a single calm value does not end it:

        >>> evt.decluster([0, 4, 6, 0, 5, 0, 0, 3], 1, run=2).series.tolist()
        [0.0, 1.0, 6.0, 0.0, 1.0, 0.0, 0.0, 3.0]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    return declustered(*_read(x, threshold, axis, tail), run, tail)


def declustered(x: Numbers, threshold: Numbers, run: int, tail: str = "upper") -> Peaks:
    """`decluster` for series and a threshold that are read already."""
    arguments = _arguments(x, threshold, run)
    return map_series(_decluster, arguments, options={"tail": tail}, keeps_length=True)


@labelled()
def extremal_index(
    x: Data,
    threshold: Data,
    *,
    method: str = "intervals",
    run: int = 1,
    axis: int | None = None,
    tail: str = "upper",
) -> Estimate:
    r"""Do the extremes of a series come singly, or in clusters?

    The extremal index :math:`\theta` is one over the mean size of a cluster of exceedances: 1 if
    they come singly, and 0.5 if they come in pairs. If it is well below 1, `decluster` before you
    fit. The intervals estimator uses the :math:`m` gaps :math:`T_i` from one exceedance to the
    next, counted in values that are present:

    .. math:: \hat\theta = \frac{2 \left(\sum_i (T_i - 1)\right)^2}{m \sum_i (T_i - 1)(T_i - 2)}

    If no gap is over 2, it is :math:`2 (\sum_i T_i)^2 / (m \sum_i T_i^2)` instead. Either is capped
    at 1. The runs estimator is the number of clusters over the number of exceedances.

    The error treats the gaps, or the clusters, as independent. The estimate depends only on which
    values exceed, so its gradient is zero.

    Args:
        x: The series, (..., n), evenly spaced in time.
        threshold: The level that an extreme value exceeds. It broadcasts against the batch.
        method: "intervals", which needs no run length, or "runs".
        run: For "runs", how many consecutive values that do not exceed end a cluster.
        axis, tail: As for `decluster`.

    Returns:
        An `Estimate` from 0 to 1, with the batch's shape.

    Example:
        Every four exceedances make three clusters:

        >>> spells = np.tile([0, 4, 6, 0, 5, 0, 0, 3], 5)
        >>> float(evt.extremal_index(spells, 1, method="runs").value)
        0.75

    References:
        Ferro and Segers (2003), *Inference for clusters of extreme values*.
    """
    check_choice("method", method, ["intervals", "runs"])
    options = {"method": method, "tail": tail}
    arguments = _arguments(*_read(x, threshold, axis, tail), run)
    return reported("extremal_index", map_series(_extremal_index, arguments, options=options))


def _read(x: Data, threshold: Data, axis: int | None, tail: str) -> tuple[Numbers, Numbers]:
    check_time_order(x)
    values = as_series(x, axis)
    warn_of_threshold_by_observation(threshold, values)
    return values, as_upper_tail(tail, as_threshold(threshold, x, axis, tail))


def _arguments(x: Numbers, threshold: Numbers, run: int) -> dict[str, Batched | int]:
    note_that_order_matters()
    return {"x": observations(x), "threshold": Batched(threshold), "run": as_count("run", run)}


def _gaps_before(exceeds: Array, time: Array) -> Array:
    """At each exceedance but the first, the time since the one before; elsewhere 0."""
    latest = lax.cummax(jnp.where(exceeds, time, -1))
    previous = jnp.concatenate([jnp.full(1, -1, time.dtype), latest[:-1]])
    return jnp.where(exceeds & (previous >= 0), time - previous, 0)


def _cluster_labels(exceeds: Array, run: Array) -> Array:
    time = jnp.arange(exceeds.size, dtype=jnp.int32)
    return jnp.cumsum(_gaps_before(exceeds, time) > run, dtype=jnp.int32)


def _decluster(x: Array, threshold: Array, run: Array, tail: str) -> Peaks:
    height = lax.stop_gradient(as_upper_tail(tail, x))
    exceeds, index = height > as_upper_tail(tail, threshold), jnp.arange(x.size, dtype=jnp.int32)
    cluster, height = _cluster_labels(exceeds, run), jnp.where(exceeds, height, -jnp.inf)
    at_top = exceeds & (height == jax.ops.segment_max(height, cluster, x.size)[cluster])
    first = jax.ops.segment_min(jnp.where(at_top, index, x.size), cluster, x.size)
    is_peak = index == first[cluster]
    return Peaks(jnp.where(exceeds & ~is_peak, threshold, x), is_peak, count(is_peak))


def _extremal_index(x: Array, threshold: Array, run: Array, method: str, tail: str) -> Estimate:
    exceeds = as_upper_tail(tail, x) > as_upper_tail(tail, threshold)
    if method == "runs":
        sizes = jax.ops.segment_sum(exceeds.astype(x.dtype), _cluster_labels(exceeds, run), x.size)
        counted = sizes > 0
        mean = jnp.mean(sizes, where=counted)
        value, influence, informative = 1 / mean, 1 - sizes / mean, count(sizes > 1)
    else:
        gaps = _gaps_before(exceeds, jnp.cumsum(~jnp.isnan(x), dtype=jnp.int32)).astype(x.dtype)
        counted, long = gaps > 0, jnp.max(gaps) > 2
        first = jnp.where(long, gaps - 1, gaps)
        second = jnp.where(long, (gaps - 1) * (gaps - 2), gaps**2)
        mean, square = (jnp.mean(moment, where=counted) for moment in (first, second))
        value, influence = 2 * mean**2 / square, 2 * first / mean - second / square - 1
        informative = count(counted)
    se = value * safe_sqrt(jnp.mean(influence**2, where=counted) / count(counted))
    span = extent(x)
    status = first_status(
        (span.has_infinite | (jnp.isnan(threshold) & (span.n > 0)), Status.INVALID),
        (count(exceeds) < 2, Status.TOO_FEW),
        (count(exceeds) == span.n, Status.DEGENERATE),
        small_count(informative),
    )
    return estimate(jnp.minimum(value, 1), se, status, PROBABILITY)
