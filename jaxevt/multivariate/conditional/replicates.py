"""Runs a question on the model of a table and of its resamples, whose margins are fitted anew.

The table is ranked once, and a resample's ranks are then counted, not sorted. The thresholds stay
at their levels. The margins have a program of their own, which all questions share.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxevt._core.batching.axes import Batched, bucket, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_key
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count, running_sum
from jaxevt._core.numerics.sorting import positions, rank, take
from jaxevt._core.numerics.special import shape_exp
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Key, Leaf, Numbers, PyTree, T, is_readable, is_traced
from jaxevt._core.results.estimates import Estimate, Interval, Within, estimate
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    frozen_unless,
    is_quiet,
    tie_tolerance,
    usable,
    warn,
)
from jaxevt.multivariate.conditional.model import COLUMNS_AT_ONCE, ConditionalModel, Direction, Form
from jaxevt.multivariate.joint.margins import Margin
from jaxevt.multivariate.joint.pair_estimation import fit_alone
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.univariate.inference.replicates import variance_of
from jaxevt.univariate.inference.resampling import Replicate, replicates_of, rows_of, sampling_frame
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.series import Series


class Levels(NamedTuple):
    """For each upper-tail column: its GPD's threshold, that of the dependence, and its status."""

    margin: Leaf
    dependence: Leaf
    status: Leaf
    quantile: Leaf


class Tails(NamedTuple):
    """The GPD of each column."""

    scale: Leaf
    shape: Leaf
    rate: Leaf
    status: Leaf


def room_for(rows: int) -> int:
    """One of four sizes an octave: few enough to share programs, with little padding to pay for."""
    step = bucket(rows, 64) // 8
    return max(-(-rows // step), 4) * step


def width_for(quantile: Numbers, n: int) -> int:
    """Room for the rows over a quantile. A resample that has more loses some at random."""
    most = n if is_traced(quantile) else math.ceil((1 - float(np.min(quantile, initial=1))) * n)
    return room_for(min(most + 4 * math.isqrt(most) + 4, n))


def _mixed(bits: Array) -> Array:
    """A hash of 32-bit integers."""
    for _ in range(2):
        bits = (bits ^ bits >> 15) * jnp.uint32(2654435761)
    return bits ^ bits >> 15


def _ranked(x: Array) -> Array:
    """Ties take their highest rank, unless they are as many as the zeros of daily rain.

    At one point, those would give residuals that straddle its edge, and half of the simulated dry
    days would be wet. So they are spread over their ranks, by a hash of the row's values: neither
    the order of the rows nor that of the columns then matters.
    """
    table = complete_rows(x)
    low, high = (
        jnp.nan_to_num(rank(table.columns, end)).astype(jnp.int32) for end in ("min", "max")
    )
    own = jnp.where(table.present[None], _mixed(high.astype(jnp.uint32)), 0)
    of_row = _mixed(jnp.sum(own, axis=0, dtype=jnp.uint32))[None]
    of_column = jnp.sum(own * of_row, axis=1, dtype=jnp.uint32)[:, None]
    step = _mixed(of_row + of_column) % (high - low + 1).astype(jnp.uint32)
    is_heavy = high - low > tie_tolerance(table.size)
    return (high - is_heavy * step.astype(jnp.int32)).T


def _resample(
    x: Array, ranks: Array, clusters: Array | None, replicate: Replicate, form: Form
) -> tuple[Array, Array]:
    x, ranks, clusters = jax.tree.map(lambda a: a[: form.length], (x, ranks, clusters))
    frame = sampling_frame(x, clusters)
    rows = rows_of(replicate, frame, form.block_size)[0]
    is_present, columns = frame.slot[:, None] >= 0, jnp.arange(x.shape[1])[None]
    places = jnp.where(is_present, ranks[rows] - 1, len(x) - 1)
    tally = jnp.zeros(x.shape, jnp.int32).at[places, columns].add(is_present.astype(jnp.int32))
    return jnp.where(is_present, x[rows], jnp.nan), running_sum(tally)[places, columns]


def _tails(
    x: Array, ranks: Array, clusters: Array | None, levels: Levels, replicate: Replicate, form: Form
) -> Tails:
    x = _resample(x, ranks, clusters, replicate, form)[0]
    n = jnp.maximum(count(~jnp.isnan(x[:, 0])), 1).astype(x.dtype)

    def one(column: tuple[Array, Array, Array]) -> Tails:
        x, threshold, status = column
        x, threshold = frozen_unless(usable(status), (x, threshold))
        over = take(x, positions(x > threshold, form.tail_width))
        fit = fit_alone(Series(over, {}, {}, threshold))
        # Repeats of a resample's largest value can leave no interior maximum. It then takes the
        # edge, the uniform law, since to drop it would make the errors too small.
        at_edge = (fit.status == Status.BOUNDARY) & (replicate.number > 0)
        top = jnp.max(jnp.where(over > threshold, over, threshold)) - threshold
        scale = jnp.where(
            at_edge, top * (1 + 1 / jnp.maximum(fit.n, 1).astype(x.dtype)), fit.params.scale
        )
        status = first_status(failure(status), (~usable(fit.status) & ~at_edge, fit.status))
        rate = count(x > threshold).astype(x.dtype) / n
        return Tails(scale, jnp.where(at_edge, -1, fit.params.shape), rate, status)

    return map_grid(one, (x.T, levels.margin, levels.status), COLUMNS_AT_ONCE)


def _asked(
    x: Array,
    ranks: Array,
    clusters: Array | None,
    levels: Levels,
    tails: Tails,
    whole: Direction | None,
    replicate: Replicate,
    form: Form,
    question: Callable[..., T],
    settings: tuple[tuple[str, object], ...],
    **own: PyTree,
) -> T:
    x, ranks = _resample(x, ranks, clusters, replicate, form)
    ok, size = usable(tails.status), count(~jnp.isnan(x[:, 0])).astype(x.dtype) + 1
    *params, rate, thresholds = (
        jnp.where(ok, values, 0.5) for values in (levels.margin, *tails[:3], levels.dependence)
    )
    margins = Margin(Params(*params), rate, jnp.broadcast_to(size, rate.shape))
    model = ConditionalModel(
        x, ranks, form, margins, tails.status, thresholds, levels.quantile, whole
    )
    return question(model, **own, **dict(settings))


class Tables(NamedTuple):
    """A batch of tables as the arguments of a kernel, with an axis to spare for replicates."""

    arguments: Mapping[str, PyTree]
    form: Form

    @classmethod
    def of(cls, x: Numbers, levels: Levels, form: Form, clusters: Numbers | None) -> "Tables":
        """From upper-tail tables (..., n, d)."""
        ranks = map_series(_ranked, {"x": observations(x, 2)}, keeps_length=True, iterates=False)
        tables = jax.tree.map(lambda a: observations(insert_axes(a, 1, 2), 2), (x, ranks))
        levels = per_series(levels, levels.quantile.ndim, spare_axes=1)
        return cls(
            {
                "x": tables[0],
                "ranks": tables[1],
                "levels": levels,
                "clusters": jax.tree.map(observations, clusters),
            },
            form,
        )

    def tails(self, replicate: Replicate) -> Tails:
        """Each shaped batch + replicates + columns."""
        arguments = {**self.arguments, "replicate": replicate}
        return map_series(_tails, arguments, options={"form": self.form})

    def ask(
        self,
        question: Callable[..., T],
        replicate: Replicate,
        tails: Tails,
        own: Mapping[str, PyTree],
        *,
        grids: Mapping[str, Numbers | Batched] | None = None,
        effort: int = 0,
        whole: Direction | None = None,
        **settings: object,
    ) -> T:
        """`question(model, **own, **grids, **settings)`, shaped batch + replicates + the rest."""
        margins = jax.tree.map(lambda values: Batched(values, 1), tails)
        arguments = {**self.arguments, "tails": margins, "replicate": replicate, **own}
        arguments["whole"] = whole and per_series(whole, whole.n.ndim - 1)
        options = {"form": self.form, "question": question, "settings": tuple(settings.items())}
        return map_series(
            _asked, arguments, grids=grids, options=options, effort=effort, pad_grids=False
        )


def all_directions(model: ConditionalModel) -> Direction:
    return map_grid(model.direction, jnp.arange(model.x.shape[1]))


def resamples(replicates: int | None, key: Key) -> Replicate:
    """The data, and then so many."""
    if replicates is not None:
        return replicates_of(replicates, key)
    return Replicate(Batched(np.zeros(1, np.int32)), as_key(key), np.int32(0))


def with_spread(values: Array, status: Array, within: Within = None) -> Estimate:
    """From a value of the data and then those of its resamples, each with its status."""
    values = jnp.where(usable(status), values, jnp.nan)
    has_most = 2 * jnp.sum(~jnp.isnan(values[1:]), axis=0) >= len(values) - 1
    error = safe_sqrt(jnp.where(has_most, variance_of(values[1:]), jnp.nan))
    return estimate(values[0], error, status[0], within)


@stored("Skewed")
class Skewed(NamedTuple):
    """The interval of a level in a tail, whose resamples spread too little when it is too low.

    Attributes:
        growth: That of the log of the error, for each error that the level moves outwards. It is
            negative for a lower tail.
    """

    value: Array
    se: Array
    growth: Array

    @property
    def methods(self) -> tuple[str, ...]:
        return ("bootstrap",)

    def interval(self, level: float, method: str) -> Interval:
        return map_series(_skewed_bounds, {"own": jax.tree.map(Batched, self), "level": level})


def _skewed_bounds(own: Skewed, level: Array) -> Interval:
    z = ndtri((1 + level) / 2)
    down, up = (jnp.maximum(shape_exp(z, side * own.growth), z) for side in (-1, 1))
    return Interval(own.value - down * own.se, own.value + up * own.se)


def warn_of_failures(name: str, failed: Array, value: Array, replicates: int | None) -> None:
    """A few resamples of a short record always fail, and hardly move an error."""
    if not replicates or is_quiet() or not is_readable((failed, value)):
        return
    if (most := np.max(np.asarray(failed)[~np.isnan(value)], initial=0)) > replicates / 10:
        warn(
            f"{name}: up to {most:,} of {replicates:,} replicates failed, and the errors describe "
            "only the rest: try lower quantiles"
        )
