"""The extremogram of a time series (Davis and Mikosch 2009). Its gradient is zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, as_key, check_level, check_values
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.inputs.arrays import (
    as_float,
    as_k,
    as_series,
    check_time_order,
    order_depth,
    upturned,
)
from jaxevt._core.inputs.order import note_that_order_matters
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import extent, running_sum
from jaxevt._core.numerics.sorting import ascending, largest, positions
from jaxevt._core.pytree import Array, Data, pytree
from jaxevt._core.results.estimates import PROBABILITY, Interval, cut_to
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular
from jaxevt._core.status import (
    FEWEST_COUNTED,
    Status,
    failure,
    first_status,
    nan_unless,
    reported,
    usable,
)
from jaxevt.multivariate.extremogram.row_sets import (
    contains,
    map_replicates,
    random_sets,
    words_for,
)
from jaxevt.univariate.tail_index.paths import order_status, tied_at_order

_STRETCHES = 40


@pytree
class Extremogram(Tabular):
    """The chance of an extreme at each lag after another, shaped batch + lags + k.

    Attributes:
        value: The estimate.
        lower, upper: A pointwise band for it if the order of the values meant nothing. For the
            uncertainty of the estimate itself, call `interval`.
        status: A `Status` code. It is `IRREGULAR` if the threshold lies in a large tie. All else is
            then for the fewer values beyond that tie.
    """

    value: Array
    lower: Array
    upper: Array
    status: Array
    _trials: Any = None  # independent ones that would give the same variance

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        """A confidence interval for each value, which allows for clusters of extremes.

        It is that of Agresti and Coull (1998) for a share, so a count of 0 has one too. The spread
        between 40 stretches of the record says how many independent trials the k are worth.

        Calibration: where hardly any extremes coincide it is too wide, and covers 98.5%. To ask
        whether a lag has any dependence, use the band of `extremogram`.
        """
        check_level(level)
        if self._trials is None:
            raise ValueError("this result was stored without its errors: call extremogram again")
        return _share_interval(self.value, self._trials, (1 - level) / 2)

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        rows, remarks = super()._cells()
        return rows, [
            *remarks,
            "lower and upper bound shuffled series; interval() bounds the value",
        ]


@compiled()
def _share_interval(share: Array, trials: Array, tail: Array) -> Interval:
    z = -ndtri(jnp.asarray(tail, share.dtype))
    center = (share * trials + z**2 / 2) / (trials + z**2)
    margin = z * jnp.sqrt(center * (1 - center) / (trials + z**2))
    return cut_to(PROBABILITY, Interval(center - margin, center + margin), share)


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

    Calibration: the counts are whole, so at k = 30 the 95% band holds 99% of the values of
    independent series. Use a larger k for a band that is exact.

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
    note_that_order_matters()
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

    def outcomes(starts: Array, is_extreme: Any) -> tuple[Array, Array]:
        """For each lag and start, whether an extreme follows, and whether that is a trial."""
        later = starts + lags[:, None]
        inside = (starts < x.size) & (later >= 0) & (later < x.size)
        later = jnp.clip(later, 0, x.size - 1)
        seen, in_gap = present[-1, later], ~present[-1, later] & within_record[later]
        return inside & seen & is_extreme(later), (starts < x.size) & ~(inside & in_gap)

    def shares(starts: Array, is_extreme: Any) -> Array:
        hits, trials = (jnp.sum(each, axis=1) for each in outcomes(starts, is_extreme))
        return hits.astype(x.dtype) / trials

    def worth(extreme: Array, starts: Array, value: Array) -> Array:
        """The number of independent trials that would vary as much as the stretches do."""
        hits, trials = outcomes(starts, lambda later: extreme[-1, later])
        stretch = jnp.floor((slot + 0.5) / spans.n[-1] * _STRETCHES).astype(jnp.int32)
        stretch = jnp.clip(stretch, 0, _STRETCHES - 1)
        # Each threshold is an order statistic, which takes away half of the share's slope.
        scores = jax.ops.segment_sum(
            (hits - value[:, None] / 2 * trials).T, stretch[starts], _STRETCHES
        )
        partners = jax.ops.segment_sum(extreme[-1].astype(x.dtype), stretch, _STRETCHES)
        n = jnp.sum(trials, axis=1).astype(x.dtype)
        scores -= partners[:, None] / jnp.sum(partners) * value * n / 2
        spread = jnp.sum(scores**2, axis=0) * _STRETCHES / (_STRETCHES - 3)
        is_known = (jnp.minimum(value, 1 - value) * n >= FEWEST_COUNTED - 0.5) & (spread > 0)
        return jnp.where(is_known, n**2 * value * (1 - value) / jnp.where(is_known, spread, 1), n)

    def at(k: Array) -> Extremogram:
        extreme = series > top[:, k, None]
        status = jnp.max(jax.vmap(lambda top, span: order_status(top, span, k, False))(top, spans))
        starts = positions(extreme[0], depth)
        value = shares(starts, lambda later: extreme[-1, later])
        sizes = jnp.where(usable(status), jnp.sum(extreme, axis=1, dtype=jnp.int32), 0)

        def shuffled(key: Array) -> Array:
            sets, members = random_sets(key, sizes, spans.n, words_for(x.size), depth)
            starts = jnp.where(members[0] >= 0, times[members[0]], x.size)
            return shares(starts, lambda later: contains(sets[-1], slot[later]))

        work = words_for(x.size) + depth * lags.size
        null = ascending(jnp.nan_to_num(map_replicates(shuffled, key, replicates, work).T))
        cut = jnp.maximum(jnp.floor(outside * (replicates + 1) + 1e-3).astype(jnp.int32), 1)
        is_tied = jnp.any(jax.vmap(tied_at_order, (0, None))(top, k))
        status = first_status(
            failure(status), (jnp.isnan(value), Status.TOO_FEW), (is_tied, Status.IRREGULAR)
        )
        shown = nan_unless(usable(status), (value, null[:, cut - 1], null[:, -cut]))
        return Extremogram(
            *shown, status, nan_unless(usable(status), worth(extreme, starts, value))
        )

    return jax.tree.map(jnp.transpose, map_grid(at, k))
