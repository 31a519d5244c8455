"""A threshold that follows a season or a covariate, by quantile regression."""

import numbers

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, check_probability
from jaxevt._core.inputs.arrays import (
    as_float,
    as_series,
    as_upper_tail,
    moved_axis,
    observation_axis,
)
from jaxevt._core.inputs.columns import Index
from jaxevt._core.inputs.labels import dated, labelled_like
from jaxevt._core.inputs.matching import Layout, by_observation, read_layout
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.linalg import matmul, positive_inverse
from jaxevt._core.numerics.reductions import extent
from jaxevt._core.numerics.searches import search_loop
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, is_traced
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, first_status, frozen_unless, report
from jaxevt.univariate.models.covariates import as_columns, find_basis

_MOST_STEPS = 200


@labelled(by_series=("quantile",))
def varying_threshold(
    x: Data,
    quantile: Data,
    *,
    covariates: Data | None = None,
    cycle: float | str | None = None,
    harmonics: int | None = None,
    axis: int | None = None,
    tail: str = "upper",
) -> Varying:
    r"""Finds a threshold that is exceeded equally often in all seasons, or along a covariate.

    Use it where a constant threshold would pick its exceedances from one season, or from one end of
    a trend. It is a linear quantile regression. The threshold at the time :math:`t` is
    :math:`u_t = \beta \cdot z_t`, where :math:`z_t` holds a 1, the sines and cosines of the cycle,
    and the covariates. For the values :math:`x_t` and the quantile :math:`q`, the coefficients
    :math:`\beta` minimise

    .. math:: \sum_t \left[ q \max(x_t - u_t, 0) + (1 - q) \max(u_t - x_t, 0) \right]

    Pass the result to `fit_gpd` or `fit_point_process`, whose errors take it as known.

    Args:
        x: The whole series, (..., n).
        quantile: The share of values that do not exceed, such as 0.95, in either tail. Pass one, or
            one for each series.
        covariates: What the threshold follows, (..., n) or (..., n, p) for p of them, matched to
            the data by any labels. Pass these, `cycle` or both.
        cycle: The length of a cycle in rows, such as 365.25; or "year", to go by the dates of `x`.
        harmonics: How many pairs of sines and cosines describe the cycle: 2 by default.
        axis: The axis of the observations.
        tail: "lower" for a threshold that values fall below.

    Returns:
        A `Varying` whose `values` have the shape, units and labels of `x`. They are NaN for a
        series that failed.

    Example:
        >>> daily = 5 * np.cos(2 * np.pi * np.arange(3650) / 365) + evt.GPD().sample(0, (3650,))
        >>> threshold = evt.varying_threshold(daily, 0.95, cycle=365)
        >>> print(f"{evt.fit_gpd(daily, threshold).rate:.2f}")
        0.05

    References:
        Koenker and Bassett (1978), *Regression quantiles*.
    """
    values, layout = as_upper_tail(tail, as_series(x, axis)), read_layout(x, axis)
    share, n = as_float(quantile, "quantile"), values.shape[-1]
    check_probability("quantile", share)
    if np.broadcast_shapes(share.shape, values.shape[:-1]) != values.shape[:-1]:
        raise ValueError(f"quantile has shape {share.shape}: pass one, or one for each series")
    if cycle is None and (covariates is None or harmonics is not None):
        raise ValueError("pass cycle=, with any harmonics, or covariates=, for it to follow")
    parts: list[Numbers] = (
        [] if cycle is None else [_waves(cycle, harmonics, n, layout).astype(values.dtype)]
    )
    if covariates is not None:
        matched = by_observation("covariates", covariates, layout) if layout else covariates
        parts.append(as_columns("covariates", matched, n))
    arguments = {
        "x": observations(values),
        "columns": [observations(part, 2) for part in parts],
        "quantile": Batched(share),
    }
    levels, status = map_series(_regress, arguments, keeps_length=True)
    report("varying_threshold", status)
    levels = as_upper_tail(tail, levels)
    levels = moved_axis(levels, -1, observation_axis(x, axis) % values.ndim - values.ndim)
    if is_traced(levels) or levels.ndim != values.ndim:
        return Varying(levels)
    return Varying(labelled_like(x, levels))


def _waves(cycle: float | str, harmonics: int | None, n: int, layout: Layout | None) -> np.ndarray:
    found = dated(layout.rows.axes) if layout else []
    dates: Index = found[0].labels if found else None
    dates = dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
    if isinstance(cycle, str) and cycle == "year":
        if dates is None:
            raise ValueError("cycle='year' needs x to have dates: else pass its length in rows")
        days = (
            np.asarray(dates.day_of_year if hasattr(dates, "tz") else dates.dayofyear)
            - 1
            + np.asarray(dates.hour) / 24
        )
        length = {"360_day": 360, "noleap": 365, "all_leap": 366}
        phase = days / length.get(getattr(dates, "calendar", ""), 365.25)
    elif isinstance(cycle, numbers.Real) and 2 < float(cycle) < np.inf:
        steps = np.diff(dates.asi8) if dates is not None and n > 2 else np.ones(1)
        if steps.min() <= 0 or steps.max() > 1.5 * steps.min():
            raise ValueError("cycle counts rows, but the dates of x have gaps: pass cycle='year'")
        phase = np.arange(n) / float(cycle)
    else:
        raise ValueError(f"cycle must be 'year' or a number of rows over 2, but got {cycle!r}")
    orders = np.arange(1, 1 + as_count("harmonics", 2 if harmonics is None else harmonics))
    angles = 2 * np.pi * phase[:, None] * orders
    return np.hstack([np.sin(angles), np.cos(angles)])


def _regress(x: Array, columns: list[Array], quantile: Array) -> tuple[Array, Array]:
    raw = jnp.hstack(columns)
    known = ~jnp.any(jnp.isnan(raw), axis=-1)
    present = known & ~jnp.isnan(x)
    span = extent(jnp.where(present, x, jnp.nan))
    basis, full_rank = find_basis(raw, present)
    status = first_status(
        (span.has_infinite | jnp.any(jnp.isinf(raw)), Status.INVALID),
        (span.n <= raw.shape[1] + 1, Status.TOO_FEW),
        ((span.low == span.high) | ~full_rank, Status.DEGENERATE),
    )
    x, raw = frozen_unless(status == Status.OK, (x, raw))
    design = basis(jnp.where(known[:, None], raw, basis.center))
    design = jnp.pad(design, ((0, 0), (1, 0)), constant_values=1)
    center, unit = lax.stop_gradient(_center_and_unit(jnp.where(present, x, jnp.nan)))
    y = jnp.where(present, x - center, 0) / unit
    beta, weight, solved = _interior_point(
        *lax.stop_gradient((jnp.where(present[:, None], design, 0), y, quantile)),
        present,
        status == 0,
    )
    # The line passes through a few observations, and moves as they do.
    miss = y - matmul(design, beta)
    inverse, _ = positive_inverse(matmul(design.T * weight, design))
    beta += matmul(inverse, matmul(weight * (miss - lax.stop_gradient(miss)), design))
    levels = center + unit * matmul(design, beta)
    is_on = present & (jnp.abs(miss) < float(jnp.finfo(x.dtype).eps) ** 0.55)
    status = first_status((status > 0, status), (~solved, Status.NOT_CONVERGED))
    return jnp.where(known & (status == Status.OK), jnp.where(is_on, x, levels), jnp.nan), status


def _center_and_unit(x: Array) -> tuple[Array, Array]:
    center = jnp.nanmean(x)
    return center, jnp.nanmean(jnp.abs(x - center))


def _interior_point(
    design: Array, y: Array, quantile: Array, present: Array, active: Array
) -> tuple[Array, Array, Array]:
    """The primal-dual method of Portnoy and Koenker (1997).

    With residuals over - under, it maximises y a over 0 <= a <= 1, where a has the same sums with
    the design as the constant 1 - quantile. `rest` is 1 - a.

    Returns:
        The coefficients; weights that pick out the observations on the line; and whether it ended.
    """
    n, eps = jnp.sum(present).astype(y.dtype), float(jnp.finfo(y.dtype).eps)

    def gap(a: Array, rest: Array, over: Array, under: Array) -> Array:
        return jnp.sum(jnp.where(present, a * under + rest * over, 0))

    def weights(a: Array, rest: Array, over: Array, under: Array) -> Array:
        return jnp.where(present, 1 / (over / rest + under / a), 0)

    def longest(*pairs: tuple[Array, Array]) -> Array:
        ratios = [jnp.where(present & (move < 0), -value / move, jnp.inf) for value, move in pairs]
        return jnp.minimum(0.99 * jnp.min(jnp.stack(ratios)), 1)

    def step(state: PyTree) -> PyTree:
        steps, beta, (a, rest, over, under), pace, _ = state
        target = pace * gap(a, rest, over, under) / (2 * n)
        weight = weights(a, rest, over, under)
        pull = y - matmul(design, beta) + target * (1 / a - 1 / rest)
        inverse, _ = positive_inverse(matmul(design.T * weight, design))
        move = matmul(inverse, matmul(weight * pull + a - (1 - quantile), design))
        a_move = weight * (pull - matmul(design, move))
        over_move = (target + over * a_move) / rest - over
        under_move = (target - under * a_move) / a - under
        first = longest((a, a_move), (rest, -a_move))
        second = longest((over, over_move), (under, under_move))
        moved = (
            a + first * a_move,
            rest - first * a_move,
            jnp.where(present, over + second * over_move, 1),
            jnp.where(present, under + second * under_move, 1),
        )
        pace = jnp.clip((1 - jnp.minimum(first, second)) ** 2, 0.05, 0.5)
        running = (gap(*moved) > eps**0.6 * 1e-2) & (steps < _MOST_STEPS)
        return steps + 1, beta + second * move, moved, pace, running

    ones = jnp.ones_like(y)
    inner = ones - quantile, ones * quantile, jnp.maximum(y, 0) + 1, jnp.maximum(-y, 0) + 1
    first = (jnp.int32(0), jnp.zeros_like(design[0]), inner, 0.2 + 0 * n, active)
    _, beta, inner, _, _ = search_loop(lambda state: state[-1], step, first)
    weight = weights(*inner)
    return beta, weight / jnp.max(weight), gap(*inner) < eps**0.4 * n
