"""Covariate values at which a fit is asked: points for `at`, and paths through time for `over`."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxevt._core.batching.axes import Batched
from jaxevt._core.inputs.columns import column_names, columns_of, is_pandas
from jaxevt._core.inputs.labels import Axis, input_axes, is_xarray
from jaxevt._core.inputs.matching import Along, Layout, by_observation, like_data, order_of
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import Data, PyTree
from jaxevt._core.results.tabular import notes_of

if TYPE_CHECKING:
    from jaxevt.univariate.fitted.base import Fitted


def by_parameter(name: str, given: Data, names: Mapping[str, Sequence[Hashable] | None]) -> Data:
    """Values by parameter, from one table or dict of the covariates under their own names.

    `names` has those of each parameter's covariates, where they are known.
    """
    if column_names(given) is not None:
        table = dict(columns_of(given))
    elif isinstance(given, Mapping) or hasattr(given, "data_vars"):
        table = dict(given)  # type: ignore[arg-type]
    elif is_pandas(given):  # one row of a table
        table = given.to_dict()  # type: ignore[union-attr]
    else:
        return given
    own = {key: [key] if key == "threshold" else labels or [] for key, labels in names.items()}
    wanted = list(dict.fromkeys(label for labels in own.values() for label in labels))
    if set(table) == set(names) or not set(table) & set(wanted) - set(names):
        return table
    if not all(own.values()):
        raise ValueError(f"some covariates had no names: give {name} by parameter, {list(names)}")
    # A table may hold much else, but a key of a dict that goes unused is a mistake.
    if set(wanted) - set(table) or (isinstance(given, dict) and set(table) - set(wanted)):
        raise ValueError(f"{name} has values for {list(table)}, but the covariates are {wanted}")
    table = in_one_order(name, {label: table[label] for label in wanted})
    return {
        key: table[labels[0]] if len(labels) == 1 else {label: table[label] for label in labels}
        for key, labels in own.items()
    }


def in_one_order(
    name: str, given: object, series: Sequence[Hashable] = (), named: Collection[Hashable] = ()
) -> PyTree:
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


def series_first(name: str, value: PyTree, fit: "Fitted", covariates: PyTree) -> PyTree:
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
        values = np.asarray(by_observation(name, value, Layout(value, along, others, True)))
        return values[..., 0] if covariates is None and len(rows) == 1 else values
    if not others or covariates is None or set(covariates) & set(axes[1].labels):
        return value
    layout = Layout(value, Along(len(value), axes[:1]), others, False)
    return like_data(name, value, layout).T[..., None]


def as_path(points: PyTree, shape: tuple[int, ...], fit: "Fitted") -> PyTree:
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


def example_of(path: PyTree) -> PyTree:
    """Zeros in the shape of one series' path."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.core_shape, leaf.array.dtype), path)
