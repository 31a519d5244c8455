"""The extremogram of a time series (Davis and Mikosch 2009). Its gradient is zero."""

from collections.abc import Callable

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
    as_upper_tail,
    check_time_order,
    order_depth,
)
from jaxevt._core.inputs.matching import second_record
from jaxevt._core.inputs.order import note_that_order_matters
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import extent, running_sum
from jaxevt._core.numerics.sorting import ascending, largest, positions
from jaxevt._core.pytree import Array, Data, Key, pytree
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
    """The chance of an extreme at each lag after another extreme.

    `extremogram` returns it. Each array is shaped batch + lags + k. A value above `upper` is a sign
    that extremes cluster at that lag.

    Attributes:
        value: The estimated chance.
        lower, upper: A band that would hold the value, at each lag on its own, if the order of the
            observations meant nothing. For the uncertainty of the estimate itself, call
            `Extremogram.interval`.
        status: A `Status` code. It is `IRREGULAR` if the threshold lies in a large tie. All else is
            then for the fewer values beyond that tie.

    Example:
        >>> wave = np.sin(np.arange(100) / 10)  # its high values come in runs
        >>> result = evt.extremogram(wave, lags=[1, 30], k=10)
        >>> (result.value > result.upper).tolist()
        [True, False]
    """

    value: Array
    lower: Array
    upper: Array
    status: Array
    _trials: Array | None = None  # independent ones that would give the same variance

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        r"""Gives a confidence interval for each chance, allowing for clusters of extremes.

        Clustered extremes tell less than as many independent ones. So the spread between 40
        stretches of the record says how many independent trials, :math:`m`, the k extremes are
        worth. The interval is then that of Agresti and Coull for a share :math:`p`, so a count of 0
        has one too:

        .. math::

            c \pm z \sqrt{\frac{c (1 - c)}{m + z^2}}, \qquad c = \frac{m p + z^2 / 2}{m + z^2}

        Here :math:`z` is the normal quantile for the level, 1.96 at 95%. The bounds are cut to lie
        between 0 and 1.

        Calibration: where hardly any extremes coincide it is too wide, and covers 98.5%. To ask
        whether a lag has any dependence, use the band of `extremogram`.

        Args:
            level: The confidence level.

        Returns:
            An `Interval` whose bounds are shaped like `value`.

        Example:
            >>> wave = np.sin(np.arange(100) / 10)
            >>> result = evt.extremogram(wave, lags=[1, 30], k=10)
            >>> print(f"{result.value[1]:.1f}, at most {result.interval().upper[1]:.1f}")
            0.0, at most 0.3

        References:
            Agresti and Coull (1998), *Approximate is better than "exact" for interval estimation of
            binomial proportions*.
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


@labelled("lags", "k", own={"y": second_record})
def extremogram(
    x: Data,
    lags: Data,
    k: Data,
    *,
    y: Data | None = None,
    level: float = 0.95,
    replicates: int = 999,
    key: Key = 0,
    axis: int | None = None,
    tail: str = "upper",
) -> Extremogram:
    r"""After an extreme, how likely is another a given number of steps later?

    The extremogram does for extremes what the autocorrelation does for ordinary values. Use it to
    see how long they cluster, or whether those of one series lead those of another. At the lag
    :math:`h` it is the share of the :math:`k` largest values of :math:`x` that one of the :math:`k`
    largest of :math:`y` follows:

    .. math:: \hat\rho(h) = \frac{\#\{t : x_t > u \text{ and } y_{t+h} > v\}}{\#\{t : x_t > u\}}

    Here :math:`t` is the time, and the thresholds :math:`u` and :math:`v` are the (k + 1)th largest
    values of :math:`x` and :math:`y`. An extreme whose partner falls into a gap within the record
    is left out. One whose partner falls beyond an end counts as not followed. The result comes with
    a band from shuffled series, which shows what chance alone gives. The gradient is zero.

    Calibration: the counts are whole, so at k = 30 the 95% band holds 99% of the values of
    independent series. Use a larger k for a band that is exact.

    Args:
        x: The series, (..., n), evenly spaced in time.
        lags: Whole steps from the extreme of `x` to that of `y`. They may be negative.
        k: How many of a series' largest values count as extreme: a number or a grid.
        y: A second series at the same times, for the cross-extremogram; by default `x` itself.
        level: The coverage of the band.
        replicates: The number of permutations behind the band. `x` and `y` are shuffled apart.
        key: A seed or JAX random key for the permutations.
        axis: The axis of the observations.
        tail: "lower" for the smallest values.

    Returns:
        An `Extremogram` shaped batch + lags + k.

    Example:
        >>> evt.extremogram([9, 8, 0, 0, 7, 6, 0, 0], lags=[1, 2], k=4).value.tolist()
        [0.5, 0.0]

    References:
        Davis and Mikosch (2009), *The extremogram: a correlogram for extreme events*.
    """
    check_time_order(x)
    note_that_order_matters()
    x, lags = as_upper_tail(tail, as_series(x, axis)), as_float(lags, "lags")
    n = x.shape[-1]
    other = None if y is None else observations(as_upper_tail(tail, as_series(y, axis, "y")))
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

    def outcomes(starts: Array, is_extreme: Callable[[Array], Array]) -> tuple[Array, Array]:
        """For each lag and start, whether an extreme follows, and whether that is a trial."""
        later = starts + lags[:, None]
        inside = (starts < x.size) & (later >= 0) & (later < x.size)
        later = jnp.clip(later, 0, x.size - 1)
        seen, in_gap = present[-1, later], ~present[-1, later] & within_record[later]
        return inside & seen & is_extreme(later), (starts < x.size) & ~(inside & in_gap)

    def shares(starts: Array, is_extreme: Callable[[Array], Array]) -> Array:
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
