"""The replicates of a parametric bootstrap: when a series exceeds, and then by how much."""

import jax
import jax.numpy as jnp

from jaxevt._core.pytree import Array
from jaxevt._core.status import nan_unless, usable
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.redraw import redraw
from jaxevt.univariate.inference.resampling import (
    Replicate,
    group_left_out,
    random_rows,
    sampling_frame,
)
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


def at_same_times(
    series: Series, fit: Fitted, replicate: Array, key: Array, model: Model
) -> Series:
    """A replicate to check a fit against, which exceeds when the data does. 0 is the data."""
    drawn = redraw(model, fit, series, jax.random.fold_in(key, replicate))
    x, bounds = jax.tree.map(
        lambda own, new: jnp.where(
            usable(fit.status), jnp.where(replicate == 0, own, new), jnp.nan
        ),
        (series.x, series.bounds),
        (drawn.x, drawn.bounds),
    )
    return series._replace(x=x, bounds=bounds, init=fit._start(model))


def drawn_from_fit(
    model: Model, fit: Fitted, series: Series, replicate: Replicate, block_size: int = 1
) -> tuple[Series, Array]:
    """The series of a replicate, and whether it has one. The jackknife blanks its group.

    Blocks keep the peaks of a declustered series apart, for a statistic that declusters again.
    """
    times_key, sizes_key = jax.random.split(replicate.own_key)
    frame = sampling_frame(model._family.described(model._family.complete(series)).x)
    drawn = series
    if model.has_threshold and not model.censored:
        rows = random_rows(times_key, frame, block_size)
        is_plain = not (series.covariates or model.varying)
        x = series.x[rows] if is_plain else _at_new_times(model, fit, series, rows, times_key)
        drawn = series._replace(x=jnp.where(frame.slot < 0, series.x, x))
    drawn = redraw(model, fit, drawn, sizes_key)
    is_out, exists = group_left_out(replicate, frame.units, frame.slot)

    def chosen(own: Array, new: Array) -> Array:
        kept = nan_unless(~is_out.reshape(-1, *[1] * (own.ndim - 1)), own)
        return jnp.where(replicate.number > 0, nan_unless(usable(fit.status), new), kept)

    x, bounds = jax.tree.map(chosen, (series.x, series.bounds), (drawn.x, drawn.bounds))
    return series._replace(x=x, bounds=bounds), exists


def _at_new_times(model: Model, fit: Fitted, series: Series, rows: Array, key: Array) -> Array:
    """The series with new exceedances, which are just over the threshold. The covariates stay."""
    level, exceeded = series.threshold, series.x > series.threshold
    yearly = model._family.expected_beyond(fit._upper_tail_law(model, series), level)
    if yearly is None:
        exceeds = exceeded[rows]
    else:
        uniform = jax.random.uniform(jax.random.fold_in(key, 1), exceeded.shape, jnp.float32)
        exceeds = uniform < yearly / series.per_year
    if series.resolution is None:
        over, calm = level + 1e-3 * (1 + jnp.abs(level)), level
    else:
        over, calm = level + series.resolution / 2, level - series.resolution / 2
    return jnp.where(exceeds, over, jnp.where(exceeded, calm, series.x))
