"""Draws a series afresh from its fit, and rounds and censors it as the data was."""

import jax.numpy as jnp

from jaxevt._core.inputs.censored import beside_threshold, representative
from jaxevt._core.numerics.reductions import count, running_sum
from jaxevt._core.numerics.sorting import lexsort
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import guarded, open_uniform
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.residuals import Standardiser, standardiser
from jaxevt.univariate.models.families.extremes import straddles
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


def redraw(model: Model, fit: Fitted, series: Series, key: Array) -> Series:
    """The upper-tail series with each value that the model describes drawn afresh from it."""
    fitted, x = standardiser(model, fit, series), series.x
    described = ~jnp.isnan(fitted.x)
    if series.bounds is not None:
        return _censored(model, fitted, series, key)
    # Draws are dealt in order to the values described, so padding and narrowing change nothing.
    uniform = open_uniform(key, x.shape, x.dtype)[running_sum(described.astype(jnp.int32)) - 1]
    drawn = _rounded(model._family.draw(fitted.law, uniform), x, series.resolution)
    is_drawn = described.reshape(-1, *[1] * (x.ndim - 1)) & ~jnp.isnan(x)
    return series._replace(x=jnp.where(is_drawn, drawn, x))


def _rounded(drawn: Array, recorded: Array, step: Array | None) -> Array:
    return drawn if step is None else recorded + step * jnp.round((drawn - recorded) / step)


def _censored(model: Model, fitted: Standardiser, series: Series, key: Array) -> Series:
    """An interval keeps its width and its grid, and an open side its limit."""
    x, (lower, upper), level = series.x, series.bounds, series.threshold
    uniform, *chances = jnp.moveaxis(open_uniform(key, (*x.shape, 4), x.dtype), -1, 0)
    drawn, is_drawn = model._family.draw(fitted.law, uniform), ~jnp.isnan(x)
    is_interval = is_drawn & (lower < upper)
    width = jnp.where(is_interval, upper - lower, 0)
    if model.has_threshold:
        exceeds = x > level
        if (yearly := model._family.expected_beyond(fitted.whole, level)) is not None:
            # Behind a limit, we do not know which observations exceeded.
            hides = jnp.any(straddles(series))
            exceeds = jnp.where(hides, chances[2] < yearly / series.per_year, exceeds)
            drawn = jnp.where(exceeds, drawn, level)
        is_drawn &= exceeds | (x > level) | straddles(series)
        is_left, is_right = straddles(series) & (upper < jnp.inf), is_interval & (upper == jnp.inf)
    else:
        # A bound that the law all but never passes, such as 0 for a flood, is an open side.
        below, up_to = guarded(fitted.law, "logcdf", jnp.stack([lower.T, upper.T]))
        above, beyond = guarded(fitted.law, "logsf", jnp.stack([lower.T, upper.T]))
        is_left = is_interval & ((lower == -jnp.inf) | (below < up_to - 7).T)
        is_right = is_interval & ~is_left & ((upper == jnp.inf) | (beyond < above - 7).T)

    is_cell = is_interval & ~is_left & ~is_right
    width = jnp.where(is_cell, width, 1)
    start = lower + width * jnp.floor((drawn - lower) / width)
    exact = _rounded(drawn, jnp.nanmax(jnp.where(is_interval, jnp.nan, x)), series.resolution)
    low, high = jnp.where(is_cell, start, exact), jnp.where(is_cell, start + width, exact)
    floor = _limits(jnp.where(is_left, upper, x), is_left, chances[0])
    ceiling = -_limits(-jnp.where(is_right, lower, x), is_right, chances[1])
    if x.ndim == 2:  # the values of a block share one gauge
        floor, ceiling = jnp.max(floor, -1, keepdims=True), jnp.min(ceiling, -1, keepdims=True)
    is_under, is_over = drawn < floor, drawn > ceiling
    low = jnp.where(is_under, -jnp.inf, jnp.where(is_over, ceiling, jnp.maximum(low, floor)))
    high = jnp.where(is_under, floor, jnp.where(is_over, jnp.inf, jnp.minimum(high, ceiling)))
    if model.has_threshold:
        is_calm = (drawn <= level) & ~is_under
        low = jnp.where(is_calm, level, jnp.where(is_under, low, jnp.maximum(low, level)))
        high = jnp.where(is_calm, level, high)
    bounds = jnp.where(is_drawn, low, lower), jnp.where(is_drawn, jnp.maximum(high, low), upper)
    x = jnp.where(is_drawn, representative(*bounds), x)
    if model.has_threshold:
        x, *bounds = beside_threshold(x, *bounds, level)  # type: ignore[assignment]
    return series._replace(x=x, bounds=tuple(bounds))


def _limits(values: Array, is_limit: Array, uniform: Array) -> Array:
    """The level below which each observation would have gone unseen; -inf if there is none.

    For those that were seen it is drawn from the Kaplan-Meier law of the limits, given that it
    lies below the value (the conditional bootstrap of Davison and Hinkley 1997).
    """
    flat, marked = values.ravel(), is_limit.ravel()
    order = lexsort(
        jnp.stack([jnp.where(jnp.isnan(flat), jnp.inf, flat), marked.astype(flat.dtype)])
    )
    place = jnp.arange(1, flat.size + 1, dtype=flat.dtype)
    hazard = jnp.where(marked[order], jnp.minimum(-jnp.log1p(-1 / place), 40), 0)
    total = running_sum(hazard)
    picked = jnp.searchsorted(total, total + jnp.log(uniform.ravel()[order]))
    exists = total > -jnp.log(uniform.ravel()[order])
    limit = jnp.where(exists & (place <= count(~jnp.isnan(flat))), flat[order][picked], -jnp.inf)
    return jnp.where(
        is_limit, values, jnp.zeros_like(flat).at[order].set(limit).reshape(values.shape)
    )
