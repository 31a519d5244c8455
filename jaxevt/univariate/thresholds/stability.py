"""Diagnostics for choosing a threshold by eye."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_float, as_k, as_series, as_upper_tail, order_depth
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.exceedance import settle_sorted
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.reductions import counting, running_sum
from jaxevt._core.numerics.sorting import largest, take
from jaxevt._core.pytree import Array, Data, Options, pytree
from jaxevt._core.results.estimates import NOT_NEGATIVE, Estimate, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import axes_of, with_axes
from jaxevt._core.status import Status, first_status, reported
from jaxevt.univariate.estimation.arguments import check_one_of
from jaxevt.univariate.estimation.fits import fit_gpd
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.quantities import Quantity
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.fitted.tail import Tail


@labelled("k")
def mean_residual_life(
    x: Data,
    threshold: Data | None = None,
    *,
    k: Data | None = None,
    axis: int | None = None,
    tail: str = "upper",
) -> Estimate:
    r"""By how much, on average, do the values that pass a threshold exceed it?

    Plot this mean excess against the threshold to choose one for `fit_gpd`. If :math:`N_u` of the
    values :math:`x_i` exceed the threshold :math:`u`, it is

    .. math:: \hat e(u) = \frac{1}{N_u} \sum_{x_i > u} (x_i - u)

    Where a GPD with a shape :math:`\xi < 1` holds, it is a straight line of slope
    :math:`\xi / (1 - \xi)`. So take the lowest threshold above which the plot is straight.
    `Estimate.interval` of the result gives the bands.

    Calibration: the bands cover 89% with 60 exceedances of shape 0.3. For an interval of the mean
    excess, use `Fit.estimate` of a GPD fit.

    Args:
        x: The whole series, (..., n), not its excesses.
        threshold: Broadcasts against the batch, so one series with 50 thresholds gives 50 means.
        k: Instead of `threshold`, puts it at the (k + 1)th largest value: a number or a grid.
        axis: The axis of the observations.
        tail: "lower" for the mean distance below the threshold.

    Returns:
        An `Estimate` in the units of `x`. It has the shape of the batch broadcast against
        `threshold`, or batch + k.

    Example:
        >>> evt.mean_residual_life([1, 2, 4, 8], threshold=[1, 3]).value.round(2).tolist()
        [3.67, 3.0]

    References:
        Davison and Smith (1990), *Models for exceedances over high thresholds*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    check_one_of(threshold, k)
    own, x = getattr(x, "dtype", None), as_upper_tail(tail, as_series(x, axis))
    if k is not None:
        k = as_k(k, x.shape[-1])
        options, arguments = {"depth": order_depth(k, x.shape[-1])}, {"x": observations(x)}
        result = map_series(_at_order, arguments, grids={"k": k}, options=options, iterates=False)
        return reported("mean_residual_life", result)
    levels = as_upper_tail(tail, as_float(threshold, "threshold"))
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
    r"""GPD parameters that stay constant above any threshold at which the law holds.

    `parameter_stability` returns it, as a named tuple. Plot both estimates against `threshold`.

    Attributes:
        threshold: The thresholds, :math:`u`.
        modified_scale: An `Estimate` of :math:`\sigma - \xi u` at each, for the fitted scale
            :math:`\sigma` and shape :math:`\xi`. For a lower tail it is :math:`\sigma + \xi u`.
        shape: An `Estimate` of the shape at each.

    Example:
        >>> x = -np.log(np.arange(1, 121) / 121)  # exponential quantiles, whose shape is 0
        >>> lower, upper = evt.parameter_stability(x, [0.0, 0.5, 1.0]).shape.interval()
        >>> ((lower < 0) & (0 < upper)).tolist()
        [True, True, True]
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
    r"""Fits the GPD at a range of thresholds, to show where its parameters settle.

    Use it to choose a threshold for `fit_gpd`. If the GPD holds above one threshold, it holds above
    every higher one with the same shape :math:`\xi`. Its scale :math:`\sigma_u` changes with the
    threshold :math:`u`, but the modified scale does not:

    .. math:: \sigma^* = \sigma_u - \xi u

    So take the lowest threshold above which both stay constant within their errors.

    Args:
        x: The whole series, (..., n), not its excesses. It may be `Censored`.
        threshold: Broadcasts against the batch, so one series with 50 thresholds is 50 fits. It
            cannot be `Varying`.
        k: Instead of `threshold`, puts it at the (k + 1)th largest value: a number or a grid.
        run, axis, tail, resolution: As for `fit_gpd`.

    Returns:
        A `Stability`. Its parts have the shape of the batch broadcast against `threshold`, or batch
        + k.

    Example:
        >>> x = -np.log(np.arange(1, 121) / 121)  # exponential quantiles, whose scale is 1
        >>> scale = evt.parameter_stability(x, [0.0, 0.5, 1.0]).modified_scale
        >>> (abs(scale.value - 1) < 2 * scale.se).tolist()
        [True, True, True]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    options: Options = {"run": run, "axis": axis, "tail": tail, "resolution": resolution}
    return stability_of(fit_at_thresholds(x, threshold, k=k, **options))


def fit_at_thresholds(x: Data | Censored, threshold: Data | None, **options: Any) -> Fit:
    if isinstance(threshold, Varying):
        raise TypeError("threshold cannot be Varying here: subtract its values from x")
    return fit_gpd(x, threshold, **options)


def stability_of(fit: Fit) -> Stability:
    modified_scale = fit._by_delta_method(Question(_ModifiedScale()))
    estimates = modified_scale, Estimate(fit.params.shape, fit.se.shape, fit.status)
    return Stability(
        cast(Array, fit.threshold), *(with_axes(each, axes_of(fit), []) for each in estimates)
    )


@pytree
class _ModifiedScale(Quantity):
    def __call__(self, tail: Tail) -> Array:
        loc, scale, shape = tail.params
        return scale - shape * tail.sign * loc
