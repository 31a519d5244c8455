"""From one raw series to the points of its likelihood, and whether they can be fitted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.numerics.reductions import Extent, count, extent
from jaxevt._core.numerics.sorting import host_positions, positions, take
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, first_status
from jaxevt.univariate.models.likelihood import BLOCK, Sample
from jaxevt.univariate.models.model import Model


class Series(NamedTuple):
    """One series and all that goes with it, with a lower tail already turned upwards.

    Attributes:
        x: The observations, (n,); for the r-largest model (n, r), downwards in each block.
        covariates: (n, p) by parameter name.
        fixed: Values by parameter name.
        threshold: For the models that have one.
        per_year: Observations a year, if given.
        skipped: How many observations below the threshold were left out of `x`.
    """

    x: Any
    covariates: Mapping[str, Any]
    fixed: Mapping[str, Any]
    threshold: Any = None
    per_year: Any = None
    skipped: Any = None


class Extremes(NamedTuple):
    """What a fit uses of a series.

    Attributes:
        sample: The points of the likelihood, in the data's units.
        values: The points that are observations; NaN elsewhere.
        extent: Their number and range.
        n: The number of blocks, or of exceedances.
        total: The number of observations that are not missing.
        status: Whether a fit can be tried.
    """

    sample: Sample
    values: Array
    extent: Extent
    n: Array
    total: Array
    status: Array


def select_extremes(model: Model, series: Series, width: int | None = None) -> Extremes:
    """Builds the sample. Exceedances are packed into `width` points, if that is given."""
    x, design, invalid = series.x, series.covariates, jnp.array(False)
    for columns in design.values():
        invalid |= jnp.any(jnp.isinf(columns))
        complete = ~jnp.any(jnp.isnan(columns), axis=-1)
        x = jnp.where(complete.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan)
    for name, value in series.fixed.items():
        invalid |= ~jnp.isfinite(value) | ((value <= 0) & (name == "scale"))

    whole = used = extent(x)
    n = total = whole.n
    if model.has_threshold:
        total = total + series.skipped
        invalid |= (total > 0) & ~(series.threshold > -jnp.inf)
        if series.per_year is not None:
            invalid |= (total > 0) & ~((series.per_year > 0) & jnp.isfinite(series.per_year))
        sample = _exceedances(x, design, series.threshold, width)
        used = extent(sample.x)
        n = used.n
        if model.family == "point_process":
            sample = _with_threshold_points(sample, x, series, total)
        elif width is not None and width > BLOCK:
            sample = sample._replace(filled=n)
    elif model.family == "r_largest":
        sample, n = _r_largest(x, design), count(~jnp.isnan(x[:, 0]))
    else:
        sample = Sample(x, None, jnp.ones((), x.dtype), design)

    values = sample.x if sample.density is None else jnp.where(sample.density, sample.x, jnp.nan)
    parameters = len(model.free) + sum(columns.shape[-1] for columns in design.values())
    status = first_status(
        (invalid | whole.has_infinite, Status.INVALID),
        (used.n <= parameters, Status.TOO_FEW),
        (used.low == used.high, Status.DEGENERATE),
    )
    return Extremes(sample, values, used, n, total, status)


def _exceedances(
    x: Array, design: Mapping[str, Array], threshold: Array, width: int | None
) -> Sample:
    if width is None:
        return Sample(jnp.where(x > threshold, x, jnp.nan), None, None, design)
    index = positions(x > threshold, -(-width // BLOCK) * BLOCK if width > BLOCK else width)
    design = {name: take(columns, index) for name, columns in design.items()}
    return Sample(take(x, index), None, None, design)


def _with_threshold_points(sample: Sample, x: Array, series: Series, total: Array) -> Sample:
    if series.covariates:
        level = jnp.where(jnp.isnan(x), jnp.nan, series.threshold)
        years = jnp.ones_like(x) / series.per_year
    else:
        level, years = series.threshold[None], (total.astype(x.dtype) / series.per_year)[None]
    is_observation = jnp.arange(level.size + sample.x.size) >= level.size
    design = jax.tree.map(lambda *parts: jnp.concatenate(parts), series.covariates, sample.design)
    exposure = jnp.concatenate([years, jnp.zeros_like(sample.x)])
    return Sample(jnp.concatenate([level, sample.x]), is_observation, exposure, design)


def _r_largest(x: Array, design: Mapping[str, Array]) -> Sample:
    r = x.shape[-1]
    is_last = jnp.arange(1, r + 1) == jnp.sum(~jnp.isnan(x), axis=-1, keepdims=True)
    design = {name: jnp.repeat(columns, r, axis=0) for name, columns in design.items()}
    return Sample(x.ravel(), None, is_last.ravel().astype(x.dtype), design)


def drop_non_exceedances(arguments: dict[str, Any]) -> dict[str, Any]:
    """Narrows a host chunk, so that a long series costs one pass and shares a short program."""
    series = arguments["series"]
    x, n = series.x, series.x.shape[-1]
    kept = x > series.threshold[:, None]
    finite = np.isfinite(x)
    present = np.full(len(x), n, np.int32)
    if not finite.all():
        kept |= np.isinf(x)
        present = present - np.count_nonzero(np.isnan(x), axis=-1)
    counts = np.count_nonzero(kept, axis=-1)
    index = host_positions(kept, max(counts.max(), 1))
    values = np.where(index < n, np.take_along_axis(x, np.minimum(index, n - 1), -1), np.nan)
    skipped = (present - counts).astype(np.int32)
    return {**arguments, "series": series._replace(x=values, skipped=skipped)}
