"""Matches labelled arguments to labelled data, for pandas, other frames and xarray alike."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxevt._core.inputs.arrays import as_numbers, namespace, observation_axis
from jaxevt._core.inputs.calendars import names_time, shown
from jaxevt._core.inputs.censored import Censored, uncensored
from jaxevt._core.inputs.columns import Index, Pandas, column_names, foreign_frame, is_pandas
from jaxevt._core.inputs.labels import (
    Axis,
    counterpart,
    dated,
    input_axes,
    is_unlabelled,
    is_xarray,
    labellings,
    locate,
)
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Data, PyTree, not_none
from jaxevt._core.status import RecordWarning, warn

CHANGING_RESOLUTION = "If it changes along the record, fit Censored(x - step / 2, x + step / 2)"
ONLY_MAPS = (
    "A fit from evt.xarray holds only maps: to test or plot a cell, fit it again with evt.fit_gev "
    "or the like"
)


@stored("Along")
class Along(NamedTuple):
    """One axis of the data: its length, and its `labellings`."""

    size: int
    axes: list[Axis]

    @property
    def axis(self) -> Axis:
        return self.axes[0]

    def places(self, name: str, given: Axis, values: Data | Censored | None) -> np.ndarray | None:
        """`locate` for an axis of an argument. Some of the labels must be found."""
        want = counterpart(given, self.axes)
        place = locate(name, given.labels, want, self.size, values)
        if place is not None and np.all(place < 0):
            raise ValueError(
                f"{name} is labelled {shown(given.labels)}, and lacks {shown(want)}, the labels "
                f"of the data: give it those or, to pair them by position, pass a plain array"
            )
        return place

    def all_places(
        self, name: str, given: Axis, values: Data | Censored | None
    ) -> np.ndarray | None:
        place = self.places(name, given, values)
        if place is not None and np.any(place < 0):
            absent = counterpart(given, self.axes)[place < 0]
            raise ValueError(f"{name} needs a value for each label, but lacks {shown(absent)}")
        return place


@stored("Layout")
class Layout(NamedTuple):
    """Labelled data: its axis of observations, the others in their order, and whether those are
    known by their names, as xarray's are. A fit keeps one without the `data`."""

    data: Pandas
    rows: Along
    others: list[Along]
    has_dims: bool
    axis: int | None = None  # as the user gave it


def read_layout(data: object, axis: int | None = None) -> Layout | None:
    """None for plain arrays, and for an `axis` that the estimator will refuse."""
    if is_xarray(data) and hasattr(data, "data_vars"):
        raise TypeError(
            f"got a Dataset. For data, pass one of its variables, such as ds['rain']. {ONLY_MAPS}"
        )
    axes = input_axes(data := uncensored(data))
    if not axes or not -len(axes) <= (row := observation_axis(data, axis)) < len(axes):
        return None
    shape = data.shape if (frame := foreign_frame(data)) is None else frame.shape
    alongs = [Along(size, labellings(each, data)) for size, each in zip(shape, axes, strict=True)]
    rows = alongs.pop(row)
    return Layout(data, rows, alongs, is_xarray(data), axis)


def _taken(values: np.ndarray, place: np.ndarray | None, axis: int) -> np.ndarray:
    if place is None:
        return values
    taken = np.take(values, place, axis)
    if np.all(place >= 0):
        return taken
    return np.where((place < 0).reshape(-1, *[1] * (values.ndim - 1 - axis)), np.nan, taken)


def _arranged(name: str, values: np.ndarray, axes: list[Axis], targets: list[Along]) -> np.ndarray:
    """Gives an array the axes `targets`, found by name, after any others that it has."""
    names, order = [axis.name for axis in axes], []
    for target in targets:
        if target.axis.name not in names:
            values, index = values[..., None], values.ndim
        else:
            index = names.index(target.axis.name)
            place = target.all_places(name, axes[index], np.moveaxis(values, index, 0))
            values = _taken(values, place, index)
        order.append(index)
    return np.moveaxis(values, order, range(-len(order), 0))


def _share_labels(first: Axis, second: Axis) -> bool:
    """Whether two axes have the same labels, in any order."""
    if first.labels is None or second.labels is None or len(first.labels) != len(second.labels):
        return False
    return set(first.labels) == set(second.labels)


def _runs_along_rows(axis: Axis, layout: Layout) -> bool:
    series = [along.axis for along in layout.others]
    if axis.labels is None or any(_share_labels(axis, each) for each in series):
        return False
    if any(names_time(each.labels) for each in series):
        return False
    if names_time(axis.labels) or (layout.rows.size > 1 and _share_labels(axis, layout.rows.axis)):
        return True
    if not (dates := dated(layout.rows.axes)) or axis.labels.dtype.kind not in "iu":
        return False
    # As grouping by the year, the month or the day of the year leaves them.
    is_cycle = len(axis.labels) in (12, 365, 366) and set(axis.labels) == {
        *range(1, len(axis.labels) + 1)
    }
    return is_cycle or bool(np.isin(dates[0].labels.year, axis.labels).all())


def refuse_by_observation(name: str, value: Data, layout: Layout) -> None:
    """An argument with a value for each observation would be read as that many series."""
    data = layout.data
    same_dimension = layout.has_dims and layout.rows.axis.name in getattr(value, "dims", ())
    if not (same_dimension or any(_runs_along_rows(axis, layout) for axis in input_axes(value))):
        return
    # Some of a series' own values, such as x.nlargest(50), are a fair grid of thresholds.
    comparable = is_pandas(data) and data.index.is_unique and not layout.others
    if comparable and is_pandas(value) and data.reindex(value.index).equals(value):
        return
    if name == "resolution":
        raise ValueError(f"resolution must be one value for each series. {CHANGING_RESOLUTION}")
    raise ValueError(
        f"{name} varies along the observations, but must be one value for each series. To follow "
        "a season or a trend, give fit_gpd or fit_point_process a jaxevt.Varying threshold, "
        "subtract it from the data, or use covariates=. For one result at each of these values, "
        "pass them as a plain array"
    )


def by_series(name: str, value: Data, layout: Layout) -> Data:
    """A threshold or the like, as an array that broadcasts against the data's other axes."""
    if isinstance(value, Mapping) and layout.others:
        axes, value = [Axis(None, np.fromiter(value, object, len(value)))], [*value.values()]
    elif axes := input_axes(value):
        refuse_by_observation(name, value, layout)
    if not (axes and layout.others):
        return value
    values, names = np.asarray(as_numbers(value, name)), {a.axis.name for a in layout.others}
    if layout.has_dims and any(axis.name in names for axis in axes):
        return _arranged(name, values, axes, layout.others)
    if foreign_frame(value) is not None and len(values) == 1:
        values = values[0]  # as from frame.quantile(0.95)
    target = layout.others[-1]
    if values.shape[-1] == 1 < target.size and values.ndim > 1:
        if not _share_labels(axes[0], target.axis) or is_unlabelled(axes[0].labels):
            return values
        values, axes = values[:, 0], axes[:1]  # a Series that was made a frame
    return _taken(values, target.all_places(name, axes[-1], values.T), values.ndim - 1)


def lists_by_series(name: str, value: Data, layout: Layout) -> Data:
    """A table with a list of values for each series, as (series, values)."""
    axes = input_axes(value)
    if len(axes) != 2 or len(layout.others) != 1:
        return value
    values, (target,) = np.asarray(as_numbers(value, name)), layout.others
    if _share_labels(axes[1], target.axis) and not _share_labels(axes[0], target.axis):
        values, axes = values.T, axes[::-1]
    return _taken(values, target.all_places(name, axes[0], values), 0)


def row_dimension(axes: list[Axis], shape: Sequence[int], rows: Along) -> int:
    names = {each.name for each in rows.axes}
    clues = [
        (axis.name in names, names_time(axis.labels), size == rows.size, index)
        for index, (axis, size) in enumerate(zip(axes, shape, strict=True))
    ]
    return max(clues)[-1]


def _by_cell_and_row(name: str, value: Data | Censored, layout: Layout) -> np.ndarray:
    """A DataArray of covariates. A last dimension that the data lacks lists several."""
    axes, values = input_axes(value), np.asarray(as_numbers(value, name))
    row, others = row_dimension(axes, values.shape, layout.rows), layout.others
    rows = layout.rows
    values = _taken(values, rows.places(name, axes[row], np.moveaxis(values, row, 0)), row)
    if others and not layout.has_dims and row > 0:
        axes[row - 1] = axes[row - 1]._replace(name=others[-1].axis.name)
    if row == len(axes) - 1 or axes[-1].name in {along.axis.name for along in others}:
        values, axes = values[..., None], [*axes, Axis(object(), None)]
    axes[row] = Axis(object(), None)
    own = [Along(values.shape[i], [axes[i]]) for i in (row, -1)]
    return _arranged(name, values, axes, [*others, *own])


def _widened(long: Pandas, columns: Axis) -> Pandas | None:
    """A Series on (column, row) as a frame with those columns; None if it is not one."""
    levels = [i for i in range(2) if long.index.get_level_values(i).isin(columns.labels).any()]
    named = [i for i in levels if long.index.names[i] == columns.name]
    return long.unstack((named or levels)[0]) if levels else None


def _warn_of_other_years(name: str, values: np.ndarray, columns: Index, rows: Along) -> None:
    """A frame without an index keeps its years in a column, which may be meant as its labels."""
    dates = dated(rows.axes)
    years = np.asarray(dates[0].labels.year if dates else rows.axis.labels)
    if years.dtype.kind not in "iuf" or years.shape != values.shape[:1] or not np.all(years > 1000):
        return
    for column, own in zip(columns, values.T, strict=True):
        if 4 * np.isin(own, years).sum() > own.size and not np.array_equal(own, years):
            warn(
                f"{name} has no index, so it is paired by position, but its column {column!r} "
                "differs from the years of the data. To match by it, pass a pandas frame with that "
                f"index; if the order is right, pass {name} as a plain array",
                RecordWarning,
            )


def by_observation(name: str, value: Data, layout: Layout) -> Data:
    """Covariates in the order of the data's rows, with NaN for those that they lack."""
    axes, series = input_axes(value), [along.axis for along in layout.others]
    if not axes:
        return value
    if is_xarray(value) and len(axes) > 1:
        return _by_cell_and_row(name, value, layout)
    is_wide = len(series) == 1 and getattr(layout.rows.axis.labels, "nlevels", 1) == 1
    if is_wide and is_pandas(value) and value.index.nlevels == 2 and not names_time(value.index):
        parts = [value] if value.ndim == 1 else [column for _, column in value.items()]
        wide = [_widened(part, series[0]) for part in parts]
        if wide[0] is not None:
            return np.stack([like_data(name, not_none(own), layout).T for own in wide], axis=-1)
    values = np.asarray(as_numbers(value, name))
    if axes[0].labels is None and values.ndim == 2:
        _warn_of_other_years(name, values, axes[1].labels, layout.rows)
    repeats_columns = len(axes) == 2 and series and _share_labels(axes[1], series[-1])
    if repeats_columns and values.shape[1] > 1 and not is_unlabelled(axes[1].labels):
        warn(
            f"{name} has the columns of the data, and each is a covariate of every series. To "
            "give each series its own, pass frame.unstack(); to keep them all, rename them",
            RecordWarning,
        )
    return _taken(values, layout.rows.places(name, axes[0], values), 0)


def like_data(name: str, value: Data, layout: Layout) -> np.ndarray:
    """A frame or a series with the rows, and then the columns, of the data."""
    axes, values = input_axes(value), np.asarray(as_numbers(value, name))
    if len(axes) == 2:
        values = _taken(values, layout.others[-1].all_places(name, axes[1], values.T), 1)
    return _taken(values, layout.rows.places(name, axes[0], values), 0)


def varying_like_data(name: str, threshold: Varying, layout: Layout, axis: int | None) -> Varying:
    """With its values at the data's rows, and in the order of the data's axes."""
    value = threshold.values
    if not (axes := input_axes(value)):
        return threshold
    if is_xarray(value) and len(axes) > 1:
        values = _by_cell_and_row(name, value, layout)
        if values.shape[-1] == 1:
            rows = observation_axis(layout.data, axis) % (len(layout.others) + 1)
            return Varying(np.moveaxis(values[..., 0], -1, rows - len(layout.others) - 1))
    elif len(axes) <= len(layout.others) + 1:
        return Varying(like_data(name, value, layout))
    raise ValueError(f"{name} has an axis that the data lacks: pass one threshold for each series")


def in_order_of(name: str, value: PyTree, series: list[Axis], axis: int | None) -> PyTree:
    """A record with its series in the order of an earlier one's, still with its labels."""
    if isinstance(value, Censored):
        return value._map(lambda bound: in_order_of(name, bound, series, axis))
    layout = read_layout(value, axis)
    if layout is None or len(layout.others) != len(series):
        return value
    axes, rows = input_axes(value), observation_axis(value, axis) % (len(series) + 1)
    if is_xarray(value) and {a.axis.name for a in layout.others} == {s.name for s in series}:
        dims = [each.name for each in series]
        value = value.transpose(*dims[:rows], layout.rows.axis.name, *dims[rows:])
        axes = input_axes(value)
    for index, wanted in zip([i for i in range(len(axes)) if i != rows], series, strict=True):
        if (place := order_of(name, axes[index], wanted)) is None:
            continue
        if is_xarray(value):
            value = value.isel({axes[index].name: place})
        elif is_pandas(value):
            value = value.take(place, index)
        else:
            value = not_none(foreign_frame(value))[:, place].to_native()
    return value


def order_of(name: str, have: Axis | None, want: Axis | None) -> np.ndarray | None:
    """How to reorder one set of series to pair off with another; None to leave them."""
    if not (have and want) or want.labels is None or not getattr(have.labels, "is_unique", True):
        return None
    place = locate(name, have.labels, want.labels, len(want.labels), None)
    if place is None or np.all(place >= 0):
        return place
    warn(
        f"{name} is labelled {shown(have.labels)}, and its counterpart {shown(want.labels)}, so "
        "they are paired by position: give them the same labels",
        RecordWarning,
    )
    return None


def labels_by_observation(name: str, value: Data, layout: Layout) -> Data:
    """The block of each of the data's rows."""
    axes, values = input_axes(value), np.asarray(value)
    return _taken(values, layout.rows.all_places(name, axes[0], values), 0) if axes else value


def second_record(name: str, value: Data, layout: Layout) -> Data:
    """Series that pair off with the data's, at the data's rows. Their axes stay as they are."""
    axis = layout.axis
    value = in_order_of(name, value, [along.axis for along in layout.others], axis)
    own = read_layout(value, axis)
    if own is None:
        return value
    values = np.asarray(as_numbers(value, name))
    rows = observation_axis(value, axis) % values.ndim
    place = layout.rows.places(name, own.rows.axis, np.moveaxis(values, rows, 0))
    if place is None:
        return value
    if np.any(place < 0):
        absent = counterpart(own.rows.axis, layout.rows.axes)[place < 0]
        warn_left_out(name, len(absent), layout.rows.size, absent)
    return np.moveaxis(_taken(values, place, rows), rows, -1 if axis is None else axis)


def warn_left_out(name: str, lost: int, total: int, labels: Data) -> None:
    warn(
        f"{lost:,} of {total:,} observations are left out, because {name} has no value for them"
        f"{'' if labels is None else f': {shown(labels)}'}",
        RecordWarning,
    )


def covariate_names(value: Data) -> list[Hashable] | None:
    """What a user calls one parameter's covariates, if anything."""
    if (columns := column_names(value)) is not None:
        return None if is_unlabelled(columns) else list(columns)
    name = getattr(value, "name", None)
    return None if name is None or name == "" else [name]


def by_name(name: str, value: Data, names: Sequence[Hashable] | None) -> Data:
    """Values of covariates, with any that are labelled put in the order of their `names`."""
    if names is None:
        if isinstance(value, Mapping):
            raise TypeError(f"{name} is a dict, but the fit's covariates had no names: pass a list")
        return value
    if isinstance(value, Mapping):
        if set(value) != set(names):
            raise ValueError(f"{name} has values for {list(value)}, but must for {names}")
        if len(names) == 1:
            return value[names[0]]
        parts = [as_numbers(value[each], name) for each in names]
        xp = namespace(*parts)
        return xp.stack(xp.broadcast_arrays(*parts), axis=-1)
    axes = input_axes(value)
    # Along one axis, values of a lone covariate are points, whatever their labels.
    if not axes or (len(names) == 1 and len(axes) == 1):
        return value
    values = np.asarray(as_numbers(value, name))
    if len(names) == 1 == values.shape[-1]:
        return values
    return in_named_order(name, values, axes[-1].labels, names)


def in_named_order(name: str, value: Data, have: Index, names: Sequence[Hashable]) -> Data:
    """Covariates (..., p) that are called `have`, in the order of `names`."""
    if have is None or list(have) == names:
        return value
    values = np.asarray(as_numbers(value, name))
    have, want = (np.fromiter(labels, object, len(labels)) for labels in (have, names))
    if list(have) == list(range(len(have))):
        have = np.arange(len(have))
    place = Along(len(names), [Axis(None, want)]).all_places(name, Axis(None, have), None)
    return _taken(values, place, values.ndim - 1)
