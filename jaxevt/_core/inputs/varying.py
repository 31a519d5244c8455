"""Thresholds that have a value for each observation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.inputs.arrays import Marked, as_numbers, moved_axis, namespace, observation_axis
from jaxevt._core.inputs.columns import column_names
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.pytree import Data, Numbers, is_traced, pytree


@pytree
class Varying(Marked):
    """A threshold that has a value of its own for each observation.

    Pass it to `fit_gpd` or `fit_point_process` when what counts as extreme changes with the season
    or over the years. A plain array of thresholds would instead give one fit for each of them.
    `varying_threshold` makes one that follows a season or a covariate.

    Attributes:
        values: The thresholds, shaped (n,) for n observations, or as the data is. If they have
            labels they are matched to the data's, as covariates are. An observation whose
            threshold is NaN is left out.

    Example:
        >>> season = 5 * np.cos(2 * np.pi * np.arange(3650) / 365)
        >>> daily = season + evt.GPD().sample(0, (3650,))
        >>> fit = evt.fit_gpd(daily, evt.Varying(season + 3), per_year=365)
        >>> winter, summer = fit.return_level(50, at={"threshold": [-2, 8]}).value.tolist()
        >>> print(f"{summer - winter:.1f}")  # the level moves with the threshold
        10.0
    """

    values: Any
    _use = "only the threshold of fit_gpd and fit_point_process may vary"

    def __post_init__(self) -> None:
        if not input_axes(self.values):
            vars(self)["values"] = as_numbers(self.values, "values")
            if not self.values.ndim:
                raise ValueError("values is one number: pass it as the threshold, without Varying")


def as_levels(threshold: Varying, x: Data, axis: int | None, shape: tuple[int, ...]) -> Numbers:
    """The values as (..., n), for the user's `x`, which has been read to that `shape`."""
    values, own = as_numbers(threshold.values, "threshold"), observation_axis(x, axis)
    own = 0 if column_names(threshold.values) is not None else own % len(shape) - len(shape)
    for candidate in (own, -1):
        if -values.ndim <= candidate and values.shape[candidate] == shape[-1]:
            values = moved_axis(values, candidate, -1)
            return values if values.dtype.kind == "f" else values * 1.0
    raise ValueError(
        f"the Varying threshold has shape {values.shape}, but the series has {shape[-1]} "
        "observations: pass one value for each"
    )


def settled_levels(x: Numbers, levels: Numbers) -> Numbers:
    """In the precision of x, and moved onto each value that passes its own by rounding alone."""
    return by_numpy_if_small(_settled_levels, x, levels)


def _settled_levels(x: Numbers, levels: Numbers) -> Numbers:
    xp, eps = namespace(x, levels), max(float(jnp.finfo(a.dtype).eps) for a in (x, levels))
    levels = levels.astype(x.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        gap = x - levels
        is_tied = (gap > 0) & xp.isfinite(gap)
        is_tied &= (gap <= 4 * eps * xp.abs(levels)) | (x == levels.astype(np.float32))
    if not is_traced(gap):
        return xp.where(is_tied, x, levels) if is_tied.any() else levels
    return jnp.where(is_tied, lax.stop_gradient(x) + (levels - lax.stop_gradient(levels)), levels)
