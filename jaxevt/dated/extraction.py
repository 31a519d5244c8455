"""Block extremes, peaks and fits of series (..., n) on a timeline, for pandas and xarray alike."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.arrays import as_numbers, as_upper_tail
from jaxevt._core.inputs.censored import Censored, beside_threshold, representative
from jaxevt._core.inputs.columns import Index
from jaxevt._core.inputs.exceedance import settle
from jaxevt._core.inputs.varying import Varying, settled_levels
from jaxevt._core.pytree import Data, PyTree, is_traced, not_none, replaced
from jaxevt.dated.coverage import LEAST_SHARE, Rules, accounts, time_observed, warn_of_doubts
from jaxevt.dated.records import Record, check_order
from jaxevt.dated.timeline import Blocking, Duration, Timeline, as_seconds
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.covariates import as_covariates
from jaxevt.univariate.models.families import EXCEEDANCES
from jaxevt.univariate.models.model import model_of


def block_extremes(
    values: np.ndarray,
    timeline: Timeline,
    blocking: Blocking,
    rules: Rules,
    min_share: float,
    names: Index | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's maximum, its position or -1, and the share of the block that was observed."""
    flat = values.reshape(-1, values.shape[-1])
    shape = (len(flat), blocking.seconds.size)
    top, place, share = np.full(shape, np.nan, values.dtype), np.full(shape, -1), np.zeros(shape)
    member = blocking.of_month[timeline.month - timeline.first_month]
    counted = np.flatnonzero(member >= 0)
    blocks, starts = np.unique(member[counted], return_index=True)
    for block, rows in zip(blocks, np.split(counted, starts[1:]), strict=False):
        part = flat[:, rows]
        top[:, block] = np.fmax.reduce(part, axis=-1)
        place[:, block] = rows[np.argmax(part == top[:, [block]], axis=-1)]

    doubts: dict[int, float] = {}
    for members, account in accounts(timeline, flat, rules):
        own = np.minimum(blocking.total(account.by_month) / blocking.seconds, 1)
        is_read = ~np.isnan(top[members[0]])
        share[members] = own = np.where(is_read & ~(blocking.total(account.has_outage) > 0), 1, own)
        inner = own[is_read][1:-1]  # a record may well start and end within a block
        dropped = np.count_nonzero(inner < min(min_share, LEAST_SHARE))
        if rules.counts_gaps and account.is_doubtful:
            doubts |= dict.fromkeys(members, account.share)
        elif rules == Rules(None, None) and dropped > max(1, (1 - LEAST_SHARE) * inner.size):
            doubts |= dict.fromkeys(members, inner.mean())
    warn_of_doubts(doubts, len(flat), names, rules)
    is_kept = ~np.isnan(top) & (share >= min_share - 1e-9)
    found = np.where(is_kept, top, np.nan), np.where(is_kept, place, -1), share
    return tuple(part.reshape(*values.shape[:-1], -1) for part in found)  # type: ignore[return-value]


def settled_threshold(
    values: np.ndarray, threshold: Data | Varying, tail: str, stored: np.dtype
) -> np.ndarray:
    """In the precision of the values, which were `stored` in that dtype, whatever JAX's is."""
    level = np.asarray(as_numbers(threshold, "threshold"), np.float16 if stored == "f2" else float)
    level = as_upper_tail(tail, level.astype(values.dtype))
    return as_upper_tail(tail, np.asarray(settle(as_upper_tail(tail, values), level, values.dtype)))


def settled_varying(values: np.ndarray, levels: np.ndarray, tail: str) -> Varying:
    return Varying(
        as_upper_tail(
            tail, settled_levels(as_upper_tail(tail, values), as_upper_tail(tail, levels))
        )
    )


def stand_ins(x: np.ndarray | Censored) -> np.ndarray:
    """Series, or for `Censored` ones a value in each interval."""
    return representative(x.lower, x.upper) if isinstance(x, Censored) else x


def _by_reading(level: np.ndarray | Varying) -> np.ndarray:
    return level.values if isinstance(level, Varying) else level[..., None]


def starts_cluster(timeline: Timeline, rows: np.ndarray, separation: object) -> np.ndarray:
    """Which of these rows of exceedances come more than `separation` after the one before."""
    longest = 0 if separation is None else as_seconds("separation", separation)
    return np.diff(timeline.seconds[rows], prepend=-np.inf) > longest


def find_peaks(
    values: np.ndarray,
    timeline: Timeline,
    level: np.ndarray | Varying,
    separation: Duration | None,
    tail: str,
) -> np.ndarray:
    """Marks the most extreme value of each cluster of exceedances."""
    heights, edge = as_upper_tail(tail, values), as_upper_tail(tail, _by_reading(level))
    exceeds = heights > edge
    heights = heights - edge if isinstance(level, Varying) else heights
    if separation is None:
        return exceeds
    series, rows = np.divmod(np.flatnonzero(exceeds), exceeds.shape[-1])
    starts = starts_cluster(timeline, rows, separation) | (np.diff(series, prepend=-1) > 0)
    by_height = np.lexsort((-np.broadcast_to(heights, exceeds.shape)[exceeds], np.cumsum(starts)))
    is_peak = np.zeros(exceeds.shape, bool)
    is_peak.ravel()[(series * exceeds.shape[-1] + rows)[by_height][starts]] = True
    return is_peak


def declustered(
    x: np.ndarray | Censored,
    timeline: Timeline,
    level: np.ndarray | Varying,
    separation: Duration | None,
    tail: str,
) -> np.ndarray | Censored:
    """The series, even `Censored`, with each exceedance that is no peak moved to the threshold."""
    if separation is None:
        return x
    values, edge = stand_ins(x), _by_reading(level)
    if isinstance(x, Censored):
        bounds = (x.lower, x.upper) if tail == "upper" else (-x.upper, -x.lower)
        turned = beside_threshold(as_upper_tail(tail, values), *bounds, as_upper_tail(tail, edge))
        values = as_upper_tail(tail, turned[0])
    exceeds = find_peaks(values, timeline, level, None, tail)
    is_moved = exceeds & ~find_peaks(values, timeline, level, separation, tail)
    return jax.tree.map(lambda own: np.where(is_moved, edge, own), x)


def fit_in_years(
    fit: Callable[[np.ndarray], Fit],
    values: np.ndarray,
    covariates: PyTree,
    timeline: Timeline,
    rules: Rules,
    names: Index | None = None,
    level: np.ndarray | Varying | None = None,
) -> Fit:
    """Calls `fit(per_year)` so that return periods count the years that were observed."""
    if not rules.counts_gaps and not is_traced(covariates):
        # A reading without its covariates is not fitted, so its time does not count.
        for columns in as_covariates(covariates, values.shape[-1], model_of(EXCEEDANCES)).values():
            values = np.where(np.isnan(columns).any(axis=-1), np.nan, values)
        if isinstance(level, Varying):
            values = np.where(np.isnan(level.values), np.nan, values)
    years, slots = time_observed(timeline, values, rules, names)
    readings = np.sum(~np.isnan(values), axis=-1)
    per_year = np.where(readings > 0, slots, 1) / np.where(readings > 0, years, 1)
    result = fit(per_year)
    if not rules.counts_gaps:
        return result
    # The rows that are not listed are observations too.
    ratio = np.where(readings > 0, slots, 1) / np.maximum(readings, 1)
    ratio = ratio.reshape(ratio.shape + (1,) * result.model.k_ndim)
    total = np.round(np.asarray(result.n_total) * ratio)
    with np.errstate(invalid="ignore"):
        rate = jnp.asarray(np.asarray(result.n) / total, not_none(result.rate).dtype)
    return replaced(result, n_total=jnp.asarray(total, result.n.dtype), rate=rate)


def check_options(
    threshold: object, separation: Duration | None, per_year: object, rules: Rules
) -> None:
    if separation is not None:
        as_seconds("separation", separation)
        if threshold is None:
            raise ValueError("separation sets apart clusters over a threshold: pass one, not k")
    if per_year is not None and rules != Rules(None, None):
        raise ValueError(
            "per_year takes the place of the dates, so max_gap and absent would have no effect: "
            "pass per_year or those"
        )


def check_clusters(clusters: Data | None, rules: Rules, record: Record | None = None) -> None:
    if clusters is not None and rules.counts_gaps:
        raise ValueError(
            f"with absent={rules.absent!r}, the readings that are not listed have no clusters: "
            "fill them in, or leave clusters= out"
        )
    if clusters is not None and record is not None:
        check_order("clusters", clusters, record)
