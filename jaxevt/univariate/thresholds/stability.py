"""Diagnostics for choosing a threshold by eye."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_float, as_k, as_series, order_depth, upturned
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.exceedance import settle_sorted
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.reductions import counting, running_sum
from jaxevt._core.numerics.sorting import largest, take
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import NOT_NEGATIVE, Estimate, estimate, safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import axes_of, with_axes
from jaxevt._core.status import Status, first_status, reported
from jaxevt.univariate.estimation.arguments import check_one_of
from jaxevt.univariate.estimation.fits import fit_gpd
from jaxevt.univariate.fitted.levels import Tail


@labelled("k")
def mean_residual_life(
    x: Data,
    threshold: Data | None = None,
    *,
    k: Data | None = None,
    axis: int | None = None,
    tail: str = "upper",
) -> Estimate:
    """The mean excess over each threshold. It is linear where a GPD with shape < 1 holds.

    `threshold` and `k` are as for `fit_gpd`; `interval()` of the result gives the bands.

    Calibration: the bands cover 89% with 60 exceedances of shape 0.3. For an interval of the mean
    excess, use `profile_interval` of a GPD fit.

    Example:
        >>> evt.mean_residual_life([1, 2, 4, 8], threshold=[1, 3]).value.round(2).tolist()
        [3.67, 3.0]
    """
    check_one_of(threshold, k)
    own, x = getattr(x, "dtype", None), upturned(tail, as_series(x, axis))
    if k is not None:
        k = as_k(k, x.shape[-1])
        options, arguments = {"depth": order_depth(k, x.shape[-1])}, {"x": observations(x)}
        result = map_series(_at_order, arguments, grids={"k": k}, options=options, iterates=False)
        return reported("mean_residual_life", result)
    levels = upturned(tail, as_float(threshold, "threshold"))
    levels = levels.astype(own) if own == np.float16 else levels
    # Thresholds along the last batch axis of one series share that series' sort.
    shared = levels.ndim > 0 and x.shape[-2:-1] in ((), (1,))
    if shared:
        x = x.reshape(x.shape[:-2] + x.shape[-1:])
    else:
        levels = levels[..., None]
    arguments = {"x": observations(x), "levels": observations(levels)}
    result = map_series(_at_levels, arguments, iterates=False)
    kept = slice(levels.shape[-1]) if shared else 0
    return reported("mean_residual_life", jax.tree.map(lambda leaf: leaf[..., kept], result))


def _at_order(x: Array, k: Array, depth: int) -> Estimate:
    top = largest(x, x.size)
    levels = take(top, k)  # too short a series has no exceedance
    return _mean_excess(top, jnp.where(jnp.isnan(levels), jnp.inf, levels), depth)


def _at_levels(x: Array, levels: Array) -> Estimate:
    return _mean_excess(largest(x, x.size), levels, x.size)


def _mean_excess(top: Array, levels: Array, depth: int) -> Estimate:
    """No level has more than `depth` exceedances."""
    has_infinite, is_empty = jnp.any(jnp.isinf(top)), jnp.isnan(top[0])
    levels, n = settle_sorted(top, levels)
    top = top[:depth]
    j = counting(top.size, top.dtype)
    top = jnp.where(jnp.isfinite(top), top, 0)
    # Sums of spacings, and Welford's update, so that nothing cancels.
    above_next = running_sum(j[:-1] * (top[:-1] - top[1:])) / j[:-1]
    above_own = jnp.pad(above_next * j[:-1] / j[1:], (1, 0))
    squares = running_sum(jnp.pad(above_next**2 * j[:-1] / j[1:], (1, 0)))
    last, size = jnp.maximum(n - 1, 0), jnp.maximum(n, 2).astype(top.dtype)
    status = first_status(
        (has_infinite | (~(levels > -jnp.inf) & ~is_empty), Status.INVALID),
        (n < 2, Status.TOO_FEW),
        (squares[last] == 0, Status.DEGENERATE),
    )
    se = safe_sqrt(squares[last] / (size * (size - 1)))
    return estimate(above_own[last] + (top[last] - levels), se, status, NOT_NEGATIVE)


class Stability(NamedTuple):
    """GPD parameters that stay constant above any threshold at which the law holds.

    Attributes:
        threshold: The thresholds.
        modified_scale: scale - shape * threshold (plus, for a lower tail).
        shape: The shape.
    """

    threshold: Array
    modified_scale: Estimate
    shape: Estimate

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self._asdict().items())


def parameter_stability(
    x: Data | Censored,
    threshold: Data | None = None,
    *,
    k: Data | None = None,
    run: int | None = None,
    axis: int | None = None,
    tail: str = "upper",
    resolution: Data | None = None,
) -> Stability:
    """Fits the GPD at each threshold. The arguments are those of `fit_gpd`."""
    if isinstance(threshold, Varying):
        raise TypeError("threshold cannot be Varying here: subtract its values from x")
    fit = fit_gpd(x, threshold, k=k, run=run, axis=axis, tail=tail, resolution=resolution)
    modified_scale = fit._tail("parameter_stability").ask(_modified_scale, "parameter_stability")
    estimates = modified_scale, Estimate(fit.params.shape, fit.se.shape, fit.status)
    return Stability(fit.threshold, *(with_axes(each, axes_of(fit), []) for each in estimates))


def _modified_scale(tail: Tail) -> tuple[Array, Array]:
    loc, scale, shape = tail.params
    return scale - shape * tail.sign * loc, first_status()
