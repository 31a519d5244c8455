"""The result of a bootstrap: its replicates, their summaries and their intervals."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxevt._core.batching.axes import Batched
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import moved_axis
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import quantile
from jaxevt._core.pickling import attached
from jaxevt._core.pytree import Array, Data, PyTree, is_traced, pytree, static
from jaxevt._core.results.estimates import Inference, Interval, found_by
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import TabularTrees
from jaxevt._core.status import is_quiet, nan_unless, warn

_MOST_STRETCH = 2  # of the upper percentile's distance from the centre


@pytree
class Bootstrap(TabularTrees):
    """A statistic, its values on resamples of the data, and the errors that they imply.

    It is the result of `bootstrap`. The statistic of one resample is called a replicate. Each field
    is laid out like the statistic's result: an array for an array, a dict for a dict, and so on.

    Attributes:
        value: The statistic of the data, shaped batch + its own shape.
        se: Its standard error, the standard deviation of the replicates. It is infinite if one of
            them is, as a return period may be; `Bootstrap.interval` still holds.
        bias: The mean of the replicates, less ``value``.
        failed: How many replicates were NaN. The summaries leave those out, so if they are
            many, the summaries describe only the samples that could be fitted.
        draws: The replicates, along a last axis.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> levels = evt.bootstrap(evt.fit_gev(maxima)).return_level([10, 100])
        >>> print(levels.se.round(), levels.failed, levels.draws.shape)
        [ 4. 13.] [0 0] (2, 1000)
    """

    value: PyTree
    se: PyTree
    bias: PyTree
    failed: PyTree
    draws: PyTree
    _acceleration: PyTree = None
    _method: str | None = static(default=None)  # that its maker recommends
    _centre: Array | None = None  # for an interval of a chance

    @labelled()
    def interval(self, level: float = 0.95, *, method: str | None = None) -> Interval:
        r"""Gives a confidence interval whose ends are quantiles of the replicates.

        The percentile interval at level 0.95 takes the quantiles at :math:`p = 0.025` and
        :math:`p = 0.975`. The bias-corrected and accelerated (BCa) interval allows for bias and
        skew, by moving each :math:`p` to

        .. math:: \Phi\left(b + \frac{b + z}{1 - a (b + z)}\right), \quad z = \Phi^{-1}(p)

        Here :math:`\Phi` is the standard normal distribution function, and :math:`\Phi(b)` is the
        share of replicates below the estimate. The acceleration :math:`a` is a sixth of the
        estimate's skewness. It comes from a jackknife, which leaves out each of up to 64 groups of
        rows in turn. For a fit's chance or period, the default interval holds the chances whose
        level has a BCa interval round the one that was asked about.

        Calibration: for the 100-year level of 40 maxima, "percentile" covers as little as 83%, and
        "bca" 92%. Use "bca".

        Args:
            level: The confidence level.
            method: "bca", which needs about 1,000 replicates, or "percentile". The default is "bca"
                for the bootstrap of a fit. For a statistic of your own it is "percentile", so ask
                for "bca". A `BivariateTail` has its own default.

        Returns:
            An `Interval` whose lower and upper ends are each laid out like ``value``.

        Example:
            The correction raises the upper end of the 100-year level:

            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> levels = evt.bootstrap(evt.fit_gev(maxima)).return_level([10, 100])
            >>> print(levels.interval(0.9, method="percentile").upper[1].round(-1))
            130.0
            >>> print(levels.interval(0.9, method="bca").upper[1].round(-1))
            140.0

        References:
            Efron (1987), *Better bootstrap confidence intervals*.
        """
        check_level(level)
        check_choice("method", method, [None, "bca", "percentile"])
        self._warn_if_too_few(level)
        if method is None and self._method == "inverse":
            if (inverted := cast(Inference | None, attached(self, "_source"))) is None:
                raise ValueError(
                    "this chance or period has lost the refits that its interval needs, as it does "
                    "on leaving jit or vmap: call interval() before that"
                )
            return found_by("bootstrap", level, *inverted.interval(level, "bootstrap"))
        if method is None and self._centre is not None:
            parts = {"draws": Batched(self.draws, 1), "centre": Batched(self._centre)}
            parts["value"] = Batched(self.value)
            return found_by(
                "bootstrap", level, *map_series(_bounds_of_chance, {**parts, "level": level})
            )
        is_corrected = (method or self._method) == "bca"
        if is_corrected and self._acceleration is None:
            raise ValueError("method='bca' needs a jackknife, which this result does not have")
        options = {"holds_value": method is None and self._method is not None}

        def bounds(value: Array, draws: Array, acceleration: Array) -> tuple[Array, Array]:
            arguments = {"draws": Batched(draws, 1), "value": Batched(value), "level": level}
            arguments["acceleration"] = Batched(acceleration) if is_corrected else None
            return map_series(_bounds, arguments, options=options)

        third = self._acceleration if is_corrected else self.value
        ends = _fields(jax.tree.structure(self.value), bounds, self.value, self.draws, third)
        return found_by("bootstrap", level, *ends)

    def _warn_if_too_few(self, level: float) -> None:
        sizes = [draws.shape[-1] for draws in jax.tree.leaves(self.draws)]
        if sizes and not is_traced(level) and (sizes[0] + 1) * (1 - level) < 2 - 1e-9:
            warn(
                f"{sizes[0]} replicates cannot reach the ends of a {100 * level:g}% interval, "
                "which is therefore too short: use about 1,000",
                UserWarning,
            )

    def _trees(self) -> dict[str, PyTree]:
        return {name: getattr(self, name) for name in ("value", "se", "bias", "failed")}


def _fields(
    tree: PyTree, function: Callable[..., tuple[Array, ...]], *trees: PyTree
) -> list[PyTree]:
    """One tree for each output of a function of the trees' leaves."""
    parts = map(function, *map(jax.tree.leaves, trees))
    return [jax.tree.unflatten(tree, field) for field in zip(*parts, strict=True)]


def _bounds(
    draws: Array, value: Array, level: Array, acceleration: Array | None, holds_value: bool
) -> tuple[Array, Array]:
    chances = jnp.stack([1 - level, 1 + level]) / 2
    if acceleration is not None:
        n = count(~jnp.isnan(draws)).astype(draws.dtype)
        below = (count(draws < value) + count(draws <= value)).astype(draws.dtype) / 2
        bias = ndtri(jnp.clip(below, 0.5, n - 0.5) / n)
        z = bias + ndtri(chances)
        chances = ndtr(bias + z / jnp.maximum(1 - acceleration * z, 1e-3))
    lower, upper = quantile(draws, jax.lax.stop_gradient(jnp.nan_to_num(chances)))
    if holds_value:
        return jnp.minimum(lower, value), jnp.maximum(upper, value)
    return nan_unless(acceleration is None or ~jnp.isnan(value), (lower, upper))


def bca_bounds(values: Array, groups: int, level: Array) -> tuple[Array, Array]:
    """From a statistic of the data, its resamples and then its jackknife."""
    value, _, _, _, draws, acceleration = _moments(values, groups)
    return _bounds(draws, value, level, acceleration, holds_value=True)


def _bounds_of_chance(
    draws: Array, value: Array, centre: Array, level: Array
) -> tuple[Array, Array]:
    """Equally far to both sides on the scale of log(-log p).

    A small chance is mostly underestimated, and its replicates again, so their upper percentile is
    too low. The side towards 0 shows the true spread, except near an end point, where it has none.
    """
    is_large = centre > 0.5
    draws, middle = (_to_scale(jnp.where(is_large, 1 - p, p)) for p in (draws, centre))
    reach = quantile(jnp.abs(draws - middle), level)
    top = quantile(draws, (1 + level) / 2)
    upper = jnp.maximum(top, middle + jnp.minimum(reach, _MOST_STRETCH * (top - middle)))
    small, large = jnp.exp(-jnp.exp(-jnp.stack([middle - reach, upper])))
    tiny = 2 * jnp.finfo(small.dtype).tiny
    small, large = jnp.where(small < tiny, 0, small), jnp.where(large < tiny, 0, large)
    lower, upper = jnp.where(is_large, 1 - large, small), jnp.where(is_large, 1 - small, large)
    return jnp.minimum(lower, value), jnp.maximum(upper, value)


def _to_scale(chance: Array) -> Array:
    limits = jnp.finfo(chance.dtype)
    return -jnp.log(-jnp.log(jnp.clip(chance, limits.tiny, 1 - limits.eps)))


def summarise_chance(values: Array, batch_ndim: int, has_known_margins: bool = False) -> Bootstrap:
    """From a chance of the data, of its resamples and last the centre of its interval.

    Known margins leave no bias from extrapolation, and percentiles stay within the model's range.
    """
    batch = (slice(None),) * batch_ndim
    rest, centre = by_numpy_if_small(lambda a: (a[*batch, :-1], a[*batch, -1]), values)
    if has_known_margins:
        return summarise(rest, batch_ndim, 0, "percentile")
    result = summarise(rest, batch_ndim, 0)
    return dataclasses.replace(result, _centre=centre)


def summarise(values: Data, batch_ndim: int, groups: int, method: str | None = None) -> Bootstrap:
    """From a statistic of the data, its resamples and then its jackknife, after the batch axes."""

    def of_leaf(leaf: Array) -> tuple[Array, ...]:
        arguments = {"values": Batched(moved_axis(leaf, batch_ndim, -1), 1)}
        return map_series(_moments, arguments, options={"groups": groups})

    result = Bootstrap(*_fields(jax.tree.structure(values), of_leaf, values), _method=method)  # type: ignore[misc]
    if not (is_quiet() or is_traced(result)) and (most := most_failed(result)):
        warn(f"bootstrap: up to {most:,} replicates failed: see result.failed")
    return result


def most_failed(result: Bootstrap) -> int:
    """Over its values. Where the data has none, there was nothing to replicate."""
    pairs = zip(*map(jax.tree.leaves, (result.failed, result.value)), strict=True)
    return max(int(np.max(np.asarray(n)[~np.isnan(value)], initial=0)) for n, value in pairs)


def variance_of(draws: Array) -> Array:
    """Of replicates along the first axis, without those that failed."""
    known = ~jnp.isnan(draws)
    n = jnp.sum(known, axis=0).astype(draws.dtype)
    mean = jnp.sum(jnp.where(known, draws, 0), axis=0) / jnp.maximum(n, 1)
    squares = jnp.where(known, draws - mean[None], 0) ** 2
    return nan_unless(n > 1, jnp.sum(squares, axis=0) / jnp.maximum(n - 1, 1))


def with_error_of_fit(value: Array, error: Array, draws: Array, errors: Array) -> Array:
    """The whole error of a simulated value, from its own `error` and from its replicates.

    Those are simulated too, so what their own `errors` explain is taken off their variance.
    """
    unit = jnp.where(value > 0, value, 1)  # a small chance's square would underflow
    noise = jnp.nanmean((errors / unit[None]) ** 2, axis=0)
    of_fit = jnp.maximum(variance_of(draws / unit[None]) - noise, 0)
    return unit * safe_sqrt((error / unit) ** 2 + of_fit)


def _moments(values: Array, groups: int) -> tuple[Array, ...]:
    value, draws, left_out = jnp.split(values, [1, values.size - groups])
    se = jnp.where(jnp.any(jnp.isinf(draws)), jnp.inf, safe_sqrt(variance_of(draws)))
    found = value[0], se, jnp.nanmean(draws) - value[0], count(jnp.isnan(draws)), draws
    return (*found, _acceleration(jax.lax.stop_gradient(left_out))) if groups else found


def _acceleration(left_out: Array) -> Array:
    """A sixth of the skewness of the estimate, from the jackknife; 0 if that shows nothing."""
    known = jnp.isfinite(left_out)
    influence = jnp.where(known, jnp.mean(left_out, where=known) - left_out, 0)
    size = jnp.max(jnp.abs(influence))
    rounding = 16 * jnp.finfo(size.dtype).eps * jnp.max(jnp.where(known, jnp.abs(left_out), 0))
    skew = jnp.sum((influence / size) ** 3) / jnp.sum((influence / size) ** 2) ** 1.5
    return jnp.where(size > rounding, skew / 6, 0)


def warn_if_off_centre(result: Bootstrap, may_lose_trend: bool) -> None:
    """Resamples that fall mostly on one side of the estimate are not like the data.

    If the statistic fits covariates that were not resampled, a much smaller shift tells.
    """
    pairs = zip(jax.tree.leaves(result.value), jax.tree.leaves(result.draws), strict=True)
    most = 0.75 if may_lose_trend else 0.99
    for value, draws in () if is_quiet() or is_traced(result) else pairs:
        value, draws = np.asarray(value)[..., None], np.asarray(draws)
        with np.errstate(invalid="ignore"):
            rounding = 100 * np.finfo(draws.dtype).eps * np.abs(value)
            sides = (draws > value + rounding).sum(-1), (draws < value - rounding).sum(-1)
        n = (~np.isnan(draws)).sum(-1)
        is_off = (np.maximum(*sides) > most * n)[n >= 100]
        # In a large batch, chance alone shifts a few by the smaller amount.
        if np.count_nonzero(is_off) > may_lose_trend * is_off.size / 10:
            warn(
                f"bootstrap: over {most:.0%} of the replicates lie on one side of the estimate, so "
                "they are not like the data. For a trend pass covariates=, and for serial "
                "dependence clusters= or method='block'",
                UserWarning,
            )
            return
