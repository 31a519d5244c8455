"""Data that is known only to lie between bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.inputs.arrays import Marked, as_numbers, as_series, namespace, observation_axis
from jaxevt._core.inputs.calendars import shown
from jaxevt._core.inputs.columns import is_pandas
from jaxevt._core.inputs.labels import are_equal, input_axes, is_xarray, labelled_like
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data, N, Numbers, pytree


@pytree
class Censored(Marked):
    """Observations that are known only to lie between two bounds.

    Use it for historical floods, a gauge that tops out, or claims at a policy limit. Pass it in
    place of the data `x` of a likelihood fit. In a fit to block maxima with distribution function
    :math:`F`, an observation between the bounds :math:`a` and :math:`b` enters the likelihood
    with the chance :math:`F(b) - F(a)` in place of a density.

    Equal bounds are an exact value, and an infinite bound is an open side. So a year in which no
    flood passed a perception threshold of 300, the least that would have been recorded, is
    (-inf, 300). NaN in both bounds is a missing observation. NaN in one alone, or bounds in the
    wrong order, give the series the status `INVALID`.

    Attributes:
        lower: The lower bound of each observation, as an array, pandas object or DataArray.
        upper: The upper bound, likewise. The two broadcast together.

    Example:
        >>> x = evt.GEV(100, 20, 0.1).sample(0, (200,))
        >>> gauge = evt.Censored(np.minimum(x, 150), np.where(x > 150, np.inf, x))  # tops out
        >>> evt.fit_gev(gauge).n.item()
        200
    """

    lower: Any
    upper: Any
    _use = "only fits by a full likelihood, and their checks, take it"

    def __post_init__(self) -> None:
        vars(self).update(zip(("lower", "upper"), _alike(self.lower, self.upper), strict=True))

    @property
    def labelled(self) -> Any:
        """The bound that carries pandas or xarray labels, or `lower` if both or neither do."""
        return self.upper if input_axes(self.upper) and not input_axes(self.lower) else self.lower

    def _map(self, function: Callable[[Any], Any]) -> "Censored":
        return Censored(function(self.lower), function(self.upper))

    def __repr__(self) -> str:
        lower, upper = self.lower, self.upper
        if not all(isinstance(end, np.ndarray) or is_pandas(end) for end in (lower, upper)):
            return f"Censored(lower={lower!r}, upper={upper!r})"
        lower, upper = as_numbers(lower, "lower"), as_numbers(upper, "upper")
        exact, bounded = np.sum(lower == upper), np.sum(lower < upper)
        return f"<Censored of shape {lower.shape}: {exact:,} exact, {bounded:,} between bounds>"


def _alike(lower: Data, upper: Data) -> tuple[Data, Data]:
    """Both bounds in one shape, under any labels that one of them has."""
    if is_xarray(lower) and is_xarray(upper):
        xr = require("xarray", "xarray")
        lower, upper = xr.broadcast(*xr.align(lower, upper, join="exact"))
        return lower, upper.transpose(*lower.dims)
    axes = input_axes(lower), input_axes(upper)
    if all(axes):
        labels = [[() if axis.labels is None else axis.labels for axis in each] for each in axes]
        if len(axes[0]) != len(axes[1]) or not all(map(are_equal, *labels)):
            first, second = (" by ".join(shown(own) for own in each if len(own)) for each in labels)
            raise ValueError(f"lower is labelled {first}, and upper {second}: they must agree")
        return lower, upper
    return _like(upper, lower, "lower"), _like(lower, upper, "upper")


def _like(other: Data, bound: Data, name: str) -> Data:
    if input_axes(bound):
        return bound
    values, own = as_numbers(bound, name), other if is_xarray(other) else as_numbers(other, "bound")
    if type(bound) in (int, float) and own.dtype.kind == "f":
        values = values.astype(own.dtype)  # a plain number takes the precision of the data
    try:
        shape = own.shape if input_axes(other) else np.broadcast_shapes(own.shape, values.shape)
        return labelled_like(other, namespace(values).broadcast_to(values, shape))
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, and the other bound {own.shape}: they must agree"
        ) from None


def uncensored(x: Any) -> Any:
    """What carries the labels of `x`."""
    return x.labelled if isinstance(x, Censored) else x


def as_bounds(x: Censored, axis: int | None) -> tuple[Numbers, Numbers]:
    """Each as (..., n), in one precision."""
    if not is_xarray(x.labelled):
        axis = observation_axis(x.labelled, axis)
    lower, upper = as_series(x.lower, axis, "lower"), as_series(x.upper, axis, "upper")
    dtype = np.promote_types(lower.dtype, upper.dtype)
    return lower.astype(dtype), upper.astype(dtype)


def representative(lower: N, upper: N) -> N:
    """A value for each pair: the middle or the finite end; NaN for none; infinite for a mistake."""
    return by_numpy_if_small(_representative, lower, upper)


def _representative(lower: N, upper: N) -> N:
    xp = namespace(lower, upper)
    low, high = xp.isfinite(lower), xp.isfinite(upper)
    first, second = xp.where(low, lower, 0), xp.where(high, upper, 0)
    value = xp.where(low & high, first / 2 + second / 2, first + second)
    says_nothing = (xp.isnan(lower) & xp.isnan(upper)) | ((lower == -np.inf) & (upper == np.inf))
    return xp.where(says_nothing, np.nan, xp.where((lower <= upper) & (low | high), value, np.inf))


def beside_threshold(
    x: N, lower: Numbers, upper: Numbers, level: Numbers
) -> tuple[N, Numbers, Numbers]:
    """Values and bounds such that a value exceeds `level` just if its whole interval does."""
    xp = namespace(x, lower, upper, level)
    is_interval = (lower < upper) & xp.isfinite(x)
    rounding = 8 * xp.finfo(x.dtype).eps * xp.where(xp.isfinite(level), abs(level), 0)
    with np.errstate(invalid="ignore"):
        lower, upper = (
            xp.where(is_interval & (abs(end - level) <= rounding), level, end)
            for end in (lower, upper)
        )
    over = xp.maximum(x, level + rounding + xp.finfo(x.dtype).tiny ** 0.5)
    moved = xp.where((lower >= level) & (upper > level), over, xp.minimum(x, level))
    return xp.where(is_interval, moved, x), lower, upper


def out_of_intervals(level: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """A threshold that the user did not choose, raised to the top of any interval around it."""
    xp, at = namespace(level, lower, upper), level[..., None]
    around = (lower < at) & (at < upper) & (upper < np.inf)
    return xp.max(xp.where(around, upper, at), axis=-1, initial=-np.inf)
