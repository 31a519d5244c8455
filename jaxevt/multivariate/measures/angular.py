"""The empirical angular measure: the directions in which the largest rows point."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, check_choice
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.inputs.arrays import as_float, as_k, as_table
from jaxevt._core.numerics.sorting import largest, lexsort, positions, take
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Data, Key, pytree
from jaxevt._core.results.estimates import Interval
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    nan_unless,
    reported,
    tied_at_level,
    usable,
)
from jaxevt.copulas import MaxLinear
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.multivariate.ranks.transforms import standard_level
from jaxevt.univariate.inference.bootstrap import resample
from jaxevt.univariate.inference.replicates import summarise
from jaxevt.univariate.inference.resampling import replicates_of

_NORMS = {"l1": 1, "l2": 2, "max": jnp.inf}


@pytree
class AngularMeasure:
    """The directions in which the largest rows of a table point, each with a mass.

    `angular_measure` returns it. It is a discrete measure on the unit sphere, under which each
    coordinate integrates to about 1. Mass near an axis stands for one variable that is extreme
    alone, and mass near the diagonal for variables that are extreme together.

    Attributes:
        points: The directions, (..., k, d), in the order of their coordinates. Each has length 1 in
            the chosen norm.
        weights: Their masses, (..., k). Rows that tie with the (k + 1)th largest are left out:
            their places, at the end, have weight 0.
        status: A `Status` code for each table.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
        >>> measure = evt.angular_measure(pairs, 100, constrained=True)
        >>> print(measure.points.shape, (measure.weights @ measure.points).round(2))
        (100, 2) [1. 1.]
    """

    points: Array
    weights: Array
    status: Array
    _replicates: tuple[Array, Array] | None = None  # their points and weights

    @standard_modes()
    def cdf(self, w: Data) -> Array:
        r"""How much mass lies where the first variable makes up at most a given share?

        With :math:`\theta_i` the directions and :math:`m_i` their masses, it is

        .. math:: H(w) = \sum_i m_i \, 1\{\theta_{i1} \le w (\theta_{i1} + \ldots + \theta_{id})\}

        where :math:`1\{\cdot\}` is 1 if its condition holds and 0 if not. It rises to the total
        mass, which is not 1: in the "l1" norm it is about the number of columns, :math:`d`.

        Args:
            w: Shares of the first coordinate in the sum of all, from 0 to 1.

        Returns:
            The masses, an array shaped batch + w.

        Example:
            >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
            >>> measure = evt.angular_measure(pairs, 100, constrained=True)
            >>> print(measure.cdf([0.0, 0.5, 1.0]).round())
            [0. 1. 2.]
        """
        return _mass_up_to(self.points, self.weights, w)

    @standard_modes()
    def interval(self, w: Data, level: float = 0.95) -> Interval:
        """Gives a bootstrap confidence interval for the mass up to each share.

        The bounds are percentiles of `AngularMeasure.cdf` over resamples of the rows, so
        `angular_measure` must have been given `replicates`. They hold for each share on its own,
        not for the whole curve at once.

        Calibration: near w = 1/2 the interval is about a third too wide, and covers 99%. Take it
        as cautious there.

        Args:
            w: Shares of the first coordinate in the sum of all, from 0 to 1.
            level: The confidence level.

        Returns:
            An `Interval` whose bounds are shaped batch + w.

        Example:
            >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
            >>> measure = evt.angular_measure(pairs, 100, constrained=True, replicates=50)
            >>> lower, upper = measure.interval([0.0, 0.5, 1.0])
            >>> bool(lower[1] < 1 < upper[1])  # a symmetric pair has half of its mass on each side
            True
        """
        if self._replicates is None:
            raise ValueError("an interval needs resamples: pass replicates=500 to angular_measure")
        masses = _mass_up_to(self._replicates[0], self._replicates[1], w)
        return summarise(masses, self.status.ndim, 0, "percentile").interval(level)

    @property
    def copula(self) -> MaxLinear:
        """The extreme-value copula that has this measure, once its margins are scaled to 1.

        It is a `jaxevt.copulas.MaxLinear` with one factor for each direction.
        """
        return MaxLinear(jnp.swapaxes(self.points * self.weights[..., None], -1, -2))


def _mass_up_to(points: Array, weights: Array, w: Data) -> Array:
    w, share = as_float(w, "w"), points[..., 0] / jnp.sum(points, axis=-1)
    below = jnp.sum(weights[..., None] * (share[..., None] <= w.ravel()), axis=-2)
    return below.reshape(weights.shape[:-1] + w.shape)


def angular_measure(
    data: Data,
    k: int,
    *,
    norm: str = "l1",
    constrained: bool = False,
    replicates: int | None = None,
    key: Key = 0,
) -> AngularMeasure:
    r"""In which directions do the largest rows of a table point?

    The answer is the empirical angular (or spectral) measure. It shows whether the variables are
    extreme together or one at a time, without a model. Each row :math:`i` is first put on the
    standard Pareto scale, and split into a length :math:`R_i` and a direction :math:`\theta_i`:

    .. math::

        V_{ij} = \frac{n + 1}{n + 1 - r_{ij}}, \qquad R_i = \| V_i \|, \qquad
        \theta_i = V_i / R_i

    Here :math:`r_{ij}` is the rank of row :math:`i` in column :math:`j`, among :math:`n` rows. The
    directions of the :math:`k` longest rows are kept. Each has the mass :math:`R_{(k+1)} / n`,
    where :math:`R_{(k+1)}` is the length of the next longest row. Only ranks matter, so the
    gradient is zero.

    Args:
        data: A table, (..., n, d). Only complete rows count.
        k: How many rows to keep. It is one number, not a grid, as it sets the shape of the result.
        norm: How to measure the length of a row: "l1" (the sum), "l2" (Euclidean) or "max".
        constrained: For pairs, reweights by empirical likelihood so that each coordinate integrates
            to exactly 1, as it does under the true measure.
        replicates: How many resamples of the rows to keep, for `AngularMeasure.interval`.
        key: A seed or JAX random key for the resamples.

    Returns:
        An `AngularMeasure` with k directions and masses for each table.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
        >>> print(f"{evt.angular_measure(pairs, 100, constrained=True).weights.sum():.6f}")
        2.000000

    References:
        Einmahl and Segers (2009), *Maximum empirical likelihood estimation of the spectral measure
        of an extreme-value distribution*.
    """
    check_choice("norm", norm, _NORMS)
    data, k = as_table(data, columns=2 if constrained else None), as_count("k", k)
    as_k(k, data.shape[-2])
    options = {"k": k, "norm": norm, "constrained": constrained}
    measure = map_series(_of_table, {"data": observations(data, 2)}, options=options)
    if replicates is not None:
        replicate = replicates_of(replicates, key)
        drawn, _ = resample(_of_resample, Batched(data, 2), {}, replicate, **options)  # type: ignore[arg-type]
        measure = dataclasses.replace(measure, _replicates=drawn)
    return reported("angular_measure", measure)


def _of_resample(data: Array, number: Array, **options: Any) -> tuple[Array, Array]:
    measure = _of_table(data, **options)
    return measure.points, measure.weights


def _of_table(data: Array, k: int, norm: str, constrained: bool) -> AngularMeasure:
    table = complete_rows(data)
    ranks = table.from_top()
    pareto = standard_level("pareto", ranks, table.size)
    radius = nan_unless(table.present, jnp.linalg.norm(pareto, _NORMS[norm], axis=0))
    edge = largest(radius, k + 1)[k]
    outside = radius > edge * (1 + 8 * jnp.finfo(radius.dtype).eps)
    points = take((pareto / radius).T, positions(outside, k))
    points = points[lexsort(points.T)]
    kept = ~jnp.isnan(points[:, 0])
    points = jnp.where(kept[:, None], points, data.shape[1] ** (-1 / _NORMS[norm]))
    weights = jnp.where(kept, edge / table.size, 0)
    status = first_status(failure(table.status_at(jnp.int32(k))), (~kept[0], Status.DEGENERATE))
    if constrained:
        gaps = points[:, 0] - points[:, 1]
        low, high = jnp.min(gaps), jnp.max(gaps)
        status = first_status(failure(status), ((low < 0) != (high > 0), Status.BOUNDARY))
        weights = jnp.where(kept, 1 / (1 + _multiplier(gaps, low, high) * gaps), 0)
        weights /= jnp.sum(weights * points[:, 0])
    ties = tied_at_level(jnp.sum(kept), k), tied_at_level(k + _widest_tie(ranks, k) / 2, k)
    status = first_status(failure(status), *ties)
    return AngularMeasure(*nan_unless(usable(status), (points, weights)), status)


def _widest_tie(ranks: Array, k: int) -> Array:
    """The most rows of one column that share the rank nearest k, and so blur the directions."""
    distance = jnp.abs(ranks - k)
    return jnp.max(jnp.sum(distance == jnp.nanmin(distance, axis=-1, keepdims=True), axis=-1))


def _multiplier(gaps: Array, low: Array, high: Array) -> Array:
    """The Lagrange multiplier at which the reweighted gaps have mean zero."""
    inward = 1 - 0.5 / gaps.size  # no point can have more than all the weight

    def imbalance(multiplier: Array) -> Array:
        return -jnp.sum(gaps / (1 + multiplier * gaps))

    root = increasing_root(imbalance, -inward / high, -inward / low, jnp.zeros_like(low), 60)
    return jnp.where((low < 0) & (high > 0), root, 0)
