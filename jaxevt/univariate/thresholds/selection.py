"""Automatic choices of a threshold and of k."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, as_key
from jaxevt._core.inputs.arrays import as_float, as_series, as_upper_tail
from jaxevt._core.inputs.exceedance import as_threshold, settle
from jaxevt._core.inputs.matching import lists_by_series
from jaxevt._core.numerics.reductions import count, extent, running_sum
from jaxevt._core.numerics.sorting import largest, quantile
from jaxevt._core.pytree import Array, Data, Key, Numbers, pytree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular
from jaxevt._core.status import Status, first_status, nan_unless, reported
from jaxevt.distributions import GPD
from jaxevt.univariate.estimation.batches import fit_one
from jaxevt.univariate.models.families import EXCEEDANCES
from jaxevt.univariate.models.likelihood import BLOCK
from jaxevt.univariate.models.model import model_of
from jaxevt.univariate.models.series import Series
from jaxevt.univariate.tail_index.paths import log_spacings

_QUANTILES = 500
_FEWEST_EXCEEDANCES = 10
_CRITICAL_TREND = 1.25


@pytree
class Choice(Tabular):
    """A threshold that was chosen automatically, and the scores behind the choice.

    `choose_threshold` and `choose_k` return it. Plot `scores` against `candidates` to see how clear
    the choice is.

    Attributes:
        threshold: The choice for each series, in the units of the data; NaN if none could be made.
        k: The number of values beyond it; 0 if none could be made.
        candidates: The thresholds that were compared, along the last axis.
        scores: The criterion at each of them; NaN where there is none.
        status: A `Status` code for each series.

    Example:
        >>> tail = 10 - np.log(np.arange(1, 81) / 81)  # exponential above 10
        >>> x = np.concatenate([np.linspace(0, 9, 40), tail])
        >>> choice = evt.choose_threshold(x, [0, 5, 10])
        >>> print(choice.k, choice.candidates[np.nanargmin(choice.scores)])
        80 10.0
    """

    threshold: Array
    k: Array
    candidates: Array
    scores: Array
    status: Array

    def _shown_columns(self) -> dict[str, np.ndarray]:
        columns = super()._shown_columns()
        return {name: columns[name] for name in ("threshold", "k", "status")}


@labelled(own={"candidates": lists_by_series})
def choose_threshold(
    x: Data,
    candidates: Data | None = None,
    *,
    replicates: int = 100,
    key: Key = 0,
    axis: int | None = None,
    tail: str = "upper",
) -> Choice:
    r"""Chooses the threshold above which the GPD describes a series best.

    Use it before `fit_gpd` when there are too many series to judge by eye. For each candidate
    :math:`u` it resamples the excesses over :math:`u`, and fits the GPD to each resample. The score
    is the mean absolute gap between fitted and sample quantiles:

    .. math::

        d(u) = \frac{1}{500 B} \sum_{b=1}^B \sum_{j=1}^{500}
        \left| F_b(j / 501) - Q_b(j / 501) \right|

    Here :math:`F_b` is the fitted quantile function of resample :math:`b`, out of :math:`B`, and
    :math:`Q_b` is its sample quantile function. The score grows with both bias and variance, and
    the lowest wins. A candidate with fewer than 10 excesses, or for which most refits fail, scores
    NaN; other failed refits are left out of the mean. The choice has zero gradient, and later
    errors do not allow for it.

    Args:
        x: The series, (..., n), of independent values.
        candidates: Thresholds along the last axis; by default the 0, 5, ..., 95% quantiles.
        replicates: The number of resamples for each candidate, :math:`B`.
        key: A seed or JAX random key for the resamples.
        axis: The axis of the observations.
        tail: "lower" for values below the threshold.

    Returns:
        A `Choice` for each series. Its threshold and scores are in the units of `x`.

    Example:
        >>> tail = 10 - np.log(np.arange(1, 81) / 81)  # exponential above 10
        >>> x = np.concatenate([np.linspace(0, 9, 40), tail])
        >>> float(evt.choose_threshold(x, [0, 5, 10]).threshold)
        10.0

    References:
        Murphy, Tawn and Varty (2024), *Automated threshold selection and associated inference
        uncertainty for univariate extremes*.
    """
    source, x = x, lax.stop_gradient(as_upper_tail(tail, as_series(x, axis)))
    levels: Numbers
    top, levels = _sorted_with_quantiles(x)
    if candidates is None:
        levels = settle(insert_axes(x, 1, 1), levels, x.dtype)
    elif as_float(candidates, "candidates").shape[-1:] in ((), (0,)):
        raise ValueError("candidates must list thresholds along its last axis")
    else:
        levels = as_threshold(candidates, source, axis, tail, name="candidates", grid_ndim=1)
        levels = lax.stop_gradient(levels)
    arguments = {
        "top": observations(insert_axes(top, 2, 1)),
        "threshold": Batched(levels[..., None]),
        "replicate": Batched(np.arange(as_count("replicates", replicates), dtype=np.int32)),
        "key": as_key(key),
    }
    gaps = map_series(_quantile_gap, arguments, effort=_QUANTILES)
    arguments = {"x": observations(x), "levels": Batched(levels, 1), "gaps": Batched(gaps, 2)}
    return reported("choose_threshold", map_series(_closest, arguments, options={"tail": tail}))


def _sorted_with_quantiles(x: Numbers) -> tuple[Array, Array]:
    arguments = {"x": observations(x)}
    top = map_series(_descending, arguments, keeps_length=True)
    return top, map_series(_default_candidates, arguments)


def _descending(x: Array) -> Array:
    return largest(x, x.size)


def _default_candidates(x: Array) -> Array:
    return quantile(x, np.arange(20) / 20)


def _quantile_gap(top: Array, threshold: Array, replicate: Array, key: Array) -> Array:
    n, position = count(top > threshold), jnp.arange(top.size)
    # Ordered uniforms from exponential gaps pick an ordered resample, without a sort.
    gaps = jax.random.exponential(jax.random.fold_in(key, replicate), (top.size + 1,), top.dtype)
    arrivals = running_sum(gaps)
    picks = jnp.minimum((n * arrivals[:-1] / arrivals[n]).astype(jnp.int32), n - 1)
    excess = jnp.where(position < n, top[picks] - threshold, jnp.nan)

    series = Series(excess, {}, {}, jnp.zeros_like(threshold), None, jnp.int32(0))
    fit = fit_one(series, None, model_of(EXCEEDANCES), top.size if top.size > BLOCK else None)
    p = jnp.arange(1, _QUANTILES + 1, dtype=top.dtype) / (_QUANTILES + 1)
    below, fraction = jnp.divmod(p * (n - 1), 1)
    high, low = excess[below.astype(jnp.int32)], excess[below.astype(jnp.int32) + 1]
    gap = jnp.mean(jnp.abs(GPD(*fit.params).isf(p) - (high + fraction * (low - high))))
    return nan_unless(n >= _FEWEST_EXCEEDANCES, gap)


def _closest(x: Array, levels: Array, gaps: Array, tail: str) -> Choice:
    mostly_fitted = 2 * jnp.sum(~jnp.isnan(gaps), axis=-1) > gaps.shape[-1]
    scores = nan_unless(mostly_fitted, jnp.nanmean(gaps, axis=-1))
    best, span = levels[jnp.nanargmin(scores)], extent(x)
    status = first_status(
        (span.has_infinite, Status.INVALID),
        ((span.n > 1) & (span.low == span.high), Status.DEGENERATE),
        (count(x > jnp.nanmin(levels)) < _FEWEST_EXCEEDANCES, Status.TOO_FEW),
        (~jnp.any(mostly_fitted), Status.BOUNDARY),
    )
    best = nan_unless(status == Status.OK, best)
    return Choice(
        as_upper_tail(tail, best), count(x > best), as_upper_tail(tail, levels), scores, status
    )


@labelled()
def choose_k(x: Data, *, axis: int | None = None, tail: str = "upper") -> Choice:
    r"""Chooses how many of the largest values the Hill estimator should use.

    It looks for the depth at which the tail stops being like a Pareto law. With :math:`X_{(j)}` the
    value that is :math:`j`-th from the top, the scaled log spacings
    :math:`U_j = j \log(X_{(j)} / X_{(j+1)})` have no trend under such a law. The standardised trend
    of the first :math:`k` is

    .. math:: T_k = \sqrt{\frac{3}{k}} \, \frac{\sum_{j=1}^k (k + 1 - 2j) U_j}{\sum_{j=1}^k U_j}

    The score at :math:`k` is the root mean square of the trends from :math:`k / 2` to
    :math:`3k / 2`. It needs a :math:`k` of 10 or more, and positive values down to that depth. The
    choice is the :math:`k` from which the score stays above 1.25. If it never does, the choice is
    the largest :math:`k` with a score. The choice has zero gradient.

    Calibration: the choice accepts some bias for less variance, so Hill's interval at that k covers
    52% for a Student tail. For an interval, use `tail_index(x, k, method="epd")`.

    Args:
        x: The series, (..., n), with a heavy tail.
        axis: The axis of the observations.
        tail: "lower" for the tail of ``-x``.

    Returns:
        A `Choice` for each series, whose `k` suits `hill`. Its candidates are all n values from the
        most extreme down, which are the thresholds for k = 0, 1, ..., n - 1.

    Example:
        >>> x = evt.distributions.StudentT(3.0).sample(0, (5000,))  # the shape is 1 / 3
        >>> bool(0.2 < evt.hill(x, evt.choose_k(x).k).value < 0.55)
        True

    References:
        Guillou and Hall (2001), *A diagnostic for selecting the threshold in extreme value
        analysis*.
    """
    arguments = {"x": observations(as_upper_tail(tail, as_series(x, axis)))}
    choice = map_series(_first_trend, arguments, options={"tail": tail}, keeps_length=True)
    return reported("choose_k", choice)


def _first_trend(x: Array, tail: str) -> Choice:
    top, span = largest(lax.stop_gradient(x), x.size), extent(x)
    k = jnp.arange(x.size, dtype=jnp.int32)
    j = k.astype(x.dtype)
    scaled = j * jnp.pad(log_spacings(top), (1, 0))
    total = running_sum(scaled)
    trend = (j + 1) - 2 * running_sum(j * scaled) / total
    squares = running_sum(jnp.where(total > 0, 3 * trend**2 / j, 0))
    half = k // 2
    scored = (k >= _FEWEST_EXCEEDANCES) & (k + half < count(top > 0)) & (total > 0)
    window = squares[k + half] - squares[k - half - 1]
    scores = nan_unless(scored, jnp.sqrt(window / (2 * half + 1)))
    last_calm = jnp.max(jnp.where(scores < _CRITICAL_TREND, k, -1))
    best = jnp.clip(last_calm + 1, jnp.argmax(scored), jnp.max(jnp.where(scored, k, 0)))
    status = first_status(
        (span.has_infinite, Status.INVALID),
        ((span.n > 1) & (span.low == span.high), Status.DEGENERATE),
        (~jnp.any(scored), Status.TOO_FEW),
    )
    ok, levels = status == Status.OK, as_upper_tail(tail, top)
    chosen = jnp.where(ok, best, 0).astype(jnp.int32)
    return Choice(nan_unless(ok, levels[best]), chosen, levels, scores, status)
