"""The extremogram of a time series (Davis and Mikosch 2009). Its gradient is zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, as_key, check_level, check_values
from jaxevt._core.inputs.arrays import (
    as_float,
    as_k,
    as_series,
    check_time_order,
    order_depth,
    upturned,
)
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count, extent, running_sum
from jaxevt._core.numerics.sorting import ascending, largest, positions
from jaxevt._core.pytree import Array, Data, pytree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported, usable
from jaxevt.multivariate.extremogram.row_sets import (
    contains,
    map_replicates,
    random_sets,
    words_for,
)
from jaxevt.univariate.tail_index.paths import order_status


@pytree
class Extremogram(Tabular):
    """The chance of an extreme at each lag after another, shaped batch + lags + k.

    Attributes:
        value: The estimate.
        lower, upper: A pointwise band for it if the order of the values meant nothing.
        status: A `Status` code.
    """

    value: Array
    lower: Array
    upper: Array
    status: Array


@labelled("lags", "k")
def extremogram(
    x: Data,
    lags: Data,
    k: Data,
    *,
    y: Data | None = None,
    level: float = 0.95,
    replicates: int = 999,
    key: Any = 0,
    axis: int | None = None,
    tail: str = "upper",
) -> Extremogram:
    """The share of the k largest values of `x` that one of the k largest of `y` follows.

    An extreme whose partner falls into a gap within the record is left out.

    Args:
        x: The series, (..., n), evenly spaced in time.
        lags: Steps from the extreme of `x` to that of `y`; they may be negative.
        k: Numbers of upper order statistics.
        y: A second series, for the cross-extremogram; by default `x` itself.
        level: The coverage of the band.
        replicates: The number of permutations behind the band. `x` and `y` are shuffled apart.
        key: A seed or PRNG key for them.
        axis: The axis of the observations.
        tail: "lower" for the smallest values.

    Example:
        >>> evt.extremogram([9, 8, 0, 0, 7, 6, 0, 0], lags=[1, 2], k=4).value.tolist()
        [0.5, 0.0]
    """
    check_time_order(x)
    x, lags = upturned(tail, as_series(x, axis)), as_float(lags, "lags")
    n = x.shape[-1]
    other = None if y is None else observations(upturned(tail, as_series(y, axis, "y")))
    if other is not None and other.core_shape != (n,):
        raise ValueError(f"y has {other.core_shape[0]} observations and x {n}: align them first")
    check_values("lags", lags, lambda v: (v == np.round(v)) & (abs(v) < n), f"whole and under {n}")
    check_level(level)
    k = as_k(k, n)
    result = map_series(
        _of_series,
        {"x": observations(x), "y": other, "key": as_key(key), "outside": (1 - level) / 2},
        grids={"lags": lags.astype(np.int32), "k": k},
        options={"depth": order_depth(k, n), "replicates": as_count("replicates", replicates)},
        effort=1 << 16,
        pad_grids=False,
    )
    return reported("extremogram", result)


def _of_series(
    x: Array,
    y: Array | None,
    key: Array,
    outside: Array,
    lags: Array,
    k: Array,
    depth: int,
    replicates: int,
) -> Extremogram:
    series = lax.stop_gradient(jnp.stack([x] if y is None else [x, y]))
    present, top, spans = ~jnp.isnan(series), largest(series, depth), jax.vmap(extent)(series)
    # Shuffles move values among the times that have one, which are numbered by `slot`.
    times, slot = positions(present[0], x.size), running_sum(present[-1].astype(jnp.int32)) - 1
    within_record = (slot >= 0) & (slot < spans.n[-1] - 1)

    def shares(starts: Array, is_extreme: Any) -> Array:
        later = starts + lags[:, None]
        inside = (starts < x.size) & (later >= 0) & (later < x.size)
        later = jnp.clip(later, 0, x.size - 1)
        seen, in_gap = present[-1, later], ~present[-1, later] & within_record[later]
        trials = count(starts < x.size) - jnp.sum(inside & in_gap, axis=1)
        return jnp.sum(inside & seen & is_extreme(later), axis=1).astype(x.dtype) / trials

    def at(k: Array) -> Extremogram:
        extreme = series > top[:, k, None]
        status = jnp.max(jax.vmap(lambda top, span: order_status(top, span, k, False))(top, spans))
        value = shares(positions(extreme[0], depth), lambda later: extreme[-1, later])
        sizes = jnp.where(usable(status), jnp.sum(extreme, axis=1, dtype=jnp.int32), 0)

        def shuffled(key: Array) -> Array:
            sets, members = random_sets(key, sizes, spans.n, words_for(x.size), depth)
            starts = jnp.where(members[0] >= 0, times[members[0]], x.size)
            return shares(starts, lambda later: contains(sets[-1], slot[later]))

        work = words_for(x.size) + depth * lags.size
        null = ascending(jnp.nan_to_num(map_replicates(shuffled, key, replicates, work).T))
        cut = jnp.maximum(jnp.floor(outside * (replicates + 1) + 1e-3).astype(jnp.int32), 1)
        status = first_status(failure(status), (jnp.isnan(value), Status.TOO_FEW))
        return Extremogram(
            *nan_unless(usable(status), (value, null[:, cut - 1], null[:, -cut])), status
        )

    return jax.tree.map(jnp.transpose, map_grid(at, k))
