"""Covariate values at which a fit is asked: points for `at`, and paths through time for `over`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxevt._core.batching.axes import Batched
from jaxevt._core.inputs.columns import is_pandas
from jaxevt._core.inputs.labels import Axis, input_axes, is_xarray
from jaxevt._core.inputs.matching import Along, Layout, by_observation, like_data, order_of
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.results.tabular import notes_of


def in_one_order(name: str, given: Any, series: Sequence[Any] = (), named: Any = ()) -> Any:
    """A dict of entries, with the labelled ones in the order of the first one's rows.

    Args:
        series: Names of dimensions that count series, and not rows.
        named: The keys of entries in which one axis alone lists covariates, and not rows.
    """
    if not isinstance(given, Mapping):
        return given
    ordered, first = {}, None
    for key, value in given.items():
        ordered[key] = value = value.values if isinstance(value, Varying) else value
        axes = input_axes(value)
        rows = next((axis for axis in axes if axis.name not in series or is_pandas(value)), None)
        if rows is None or rows.labels is None or (key in named and len(axes) == 1):
            continue
        first = first or rows
        if len(rows.labels) != len(first.labels):
            continue
        if (place := order_of(f"{name}[{key!r}]", rows, first)) is not None:
            ordered[key] = value.isel({rows.name: place}) if is_xarray(value) else value.take(place)
    return ordered


def series_first(name: str, value: Any, fit: Any, covariates: Any) -> Any:
    """A labelled path for each of a fit's series as a plain array; any other as it is.

    `covariates` are the names that a frame's columns have if they are not series.
    """
    axes, series = input_axes(value), list(notes_of(fit).series)
    if len(axes) < 2:
        return value
    batch = fit.status.shape[: fit.status.ndim - fit.model.k_ndim]
    series = series or [Axis(None, None)] * len(batch)
    others = [
        Along(*pair) for pair in zip(batch[-len(series) :], ([s] for s in series), strict=False)
    ]
    if is_xarray(value):
        rows = [axis for axis in axes if axis.name not in {each.name for each in series}]
        if len(rows) in (0, len(axes)):
            return value
        along = Along(value.sizes[rows[0].name], rows[:1])
        values = by_observation(name, value, Layout(value, along, others))
        return values[..., 0] if covariates is None and len(rows) == 1 else values
    if not others or covariates is None or set(covariates) & set(axes[1].labels):
        return value
    return like_data(name, value, Layout(value, Along(len(value), axes[:1]), others)).T[..., None]


def as_path(points: Any, shape: tuple[int, ...], fit: Any) -> Any:
    """From flattened points and the shape that they came in, each series' path for a kernel."""
    *own, steps = shape or (1,)
    batch, own = fit.status.shape, own + [1] * fit.model.k_ndim * bool(own)
    fits = len(own) <= len(batch) and all(
        a in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)
    )
    if not (fits and steps):
        raise ValueError(
            f"over has points of shape {shape}, and the fit the batch {batch}: pass one path "
            "(steps,), or one for each series (..., steps)"
        )
    return jax.tree.map(lambda a: Batched(a.reshape(*own, steps, *a.shape[1:]), a.ndim), points)


def example_of(path: Any) -> Any:
    """Zeros in the shape of one series' path."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.core_shape, leaf.array.dtype), path)
