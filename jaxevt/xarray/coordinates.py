"""Puts a DataArray's dates in order, and the arguments that go with it on its coordinates."""

from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np

from jaxevt._core.inputs.arrays import as_numbers
from jaxevt._core.inputs.calendars import as_dates
from jaxevt._core.inputs.columns import DataArray, Pandas, is_pandas
from jaxevt._core.inputs.labels import Axis, axis_of, dated, input_axes, labellings
from jaxevt._core.inputs.matching import (
    Along,
    Layout,
    by_name,
    labels_by_observation,
    read_layout,
    refuse_by_observation,
    row_dimension,
    warn_left_out,
)
from jaxevt._core.pytree import Data, PyTree, Real
from jaxevt._core.status import RecordWarning, warn
from jaxevt.dated.records import read_dates
from jaxevt.dated.spacing import read_spacing
from jaxevt.dated.timeline import Timeline, read_timeline
from jaxevt.univariate.estimation.arguments import as_clusters
from jaxevt.univariate.fitted.reach import warn_if_far_from_rows
from jaxevt.xarray.apply import apply_to_cells, xr


def find_dates(data: DataArray, dim: str) -> list[Axis]:
    """The index of `dim` if it holds dates, or else every coordinate along it that does."""
    return dated(labellings(Axis(dim, data.indexes.get(dim)), data))


def in_time_order(data: DataArray, dim: str) -> tuple[DataArray, Timeline]:
    found = find_dates(data, dim)
    if not found:
        raise TypeError(f"the coordinate {dim!r} holds no dates: open it with decode_times=True")
    if len(found) > 1:
        names = [axis.name for axis in found]
        raise ValueError(f"the coordinates {names} all hold dates along {dim!r}: keep one of them")
    dates = read_dates(found[0].labels)
    ordered = data if dates.order is None else data.isel({dim: dates.order})
    if dates.starts is not None:
        kept, dtype = ordered.isel({dim: dates.starts}), np.result_type(data.dtype, "f4")
        merged = apply_to_cells(
            lambda values: [dates.arrange(values).astype(dtype)],
            [(data, [dim])],
            {"value": (["_dates"], dtype)},
            {"_dates": dates.starts.size},
        )
        ordered = kept.transpose(..., dim).copy(data=merged["value"].data)
    return ordered, read_timeline(dates.index)


def has_usable_dates(data: DataArray, dim: str, per_year: Data | None) -> bool:
    """Dates beside the index may be those of pooled records or of events, which give no years."""
    found = find_dates(data, dim)
    if not found or found[0].name == dim:
        return bool(found)
    if per_year is not None:
        return False
    if len(found) == 1 and found[0].labels.is_unique and not found[0].labels.hasnans:
        timeline = read_timeline(read_dates(found[0].labels).index)
        times = timeline.seconds
        if times.size > 1 and read_spacing(times, timeline.year_seconds).is_regular:
            return True
    warn(
        f"the dates in {[axis.name for axis in found]} are not those of one regular record, so "
        "return periods count observations and not years: pass per_year; or, for irregular dates, "
        "max_gap or absent",
        RecordWarning,
    )
    return False


def tied_to_rows(covariates: PyTree, data: DataArray, dim: str) -> PyTree:
    """Ties covariates that have no labels along `dim` to the rows, before those are sorted."""

    def tied(given: PyTree) -> PyTree:
        if isinstance(given, (list, tuple)):
            return [tied(item) for item in given]
        is_bare = isinstance(given, xr.DataArray) and dim in given.dims and dim not in given.indexes
        if is_bare and given.sizes[dim] == data.sizes[dim] and not find_dates(given, dim):
            return given.assign_coords({dim: (dim, find_dates(data, dim)[0].labels)})
        return given

    if not isinstance(covariates, Mapping) or not find_dates(data, dim):
        return covariates
    return {name: tied(given) for name, given in covariates.items()}


def _layout(data: DataArray, dim: str) -> Layout:
    return cast(Layout, read_layout(data, data.dims.index(dim)))


def _as_array(name: str, value: Pandas, dim: Hashable) -> DataArray:
    """A pandas Series as a DataArray along the dimension that its index names, or else `dim`."""
    index = value.index.to_flat_index() if value.index.nlevels > 1 else value.index
    own = dim if value.index.name is None else value.index.name
    return xr.DataArray(as_numbers(value, name), {own: index.rename(own)}, own, value.name)


def _on(
    name: str, value: DataArray, own: Hashable, along: Along, complete: bool = True
) -> DataArray:
    """`value` with its dimension `own` as the data's, and NaN where it lacks a label."""
    candidates = labellings(axis_of(value, own), value)
    given = candidates[0] if own in value.indexes else (dated(candidates) or candidates)[0]
    find = along.all_places if complete else along.places
    place = find(name, given, value.transpose(own, ...))
    value = value.drop_vars([c for c in value.coords if own in value[c].dims])
    if place is not None:
        value = value.isel({own: place})
        value = value if place.min() >= 0 else value.where(xr.DataArray(place >= 0, dims=own))
    if value.sizes[own] != along.size:
        raise ValueError(
            f"{name} has {value.sizes[own]} values along {own!r} and no labels to match them by, "
            f"but the data has {along.size}"
        )
    return value if own == along.axis.name else value.rename({own: along.axis.name})


def _on_cells(name: str, value: DataArray, layout: Layout, complete: bool = True) -> DataArray:
    for along in layout.others:
        if along.axis.name in value.dims:
            value = _on(name, value, along.axis.name, along, complete)
    return value.reset_coords(drop=True)


def over_cells(name: str, value: Data, data: DataArray, dim: str) -> DataArray:
    """A threshold or the like as a DataArray whose cells are the data's."""
    layout = _layout(data, dim)
    refuse_by_observation(name, value, layout)
    if isinstance(value, Mapping):
        value = xr.DataArray([*value.values()], [("_", [*value])]).to_series().rename_axis(None)
    if is_pandas(value) and value.ndim == 1:
        sole = layout.others[0].axis.name if len(layout.others) == 1 else None
        if value.index.nlevels > 1:
            value = value.to_xarray()
        elif value.index.name in data.dims or sole is not None:
            value = _as_array(name, value.rename_axis(sole or value.index.name), sole)
    if not isinstance(value, xr.DataArray) and np.ndim(cast(Real, value)):
        raise TypeError(f"{name} must be a number or a DataArray, so that its cells are known")
    return _on_cells(name, xr.DataArray(value), layout)


def _covariate(name: str, given: Data, layout: Layout) -> DataArray:
    dim = layout.rows.axis.name
    value = layout.data[given] if isinstance(given, str) else given
    if is_pandas(value):
        if (dates := as_dates(value.index)) is not None:
            value = value.set_axis(dates.rename(dates.name or "_dates"))
        value = value.to_xarray() if value.index.nlevels > 1 else _as_array(name, value, dim)
    cells = {along.axis.name for along in layout.others}
    axes = [axis for axis in input_axes(value) if axis.name not in cells]
    if not (isinstance(value, xr.DataArray) and axes and value.dtype.kind in "fiub"):
        raise TypeError(f"{name} must be numeric DataArrays along {dim!r}, such as time.dt.year")
    own = axes[row_dimension(axes, [value.sizes[axis.name] for axis in axes], layout.rows)].name
    return _on_cells(name, _on(name, value, own, layout.rows, False), layout, False)


def design_of(
    data: DataArray, dim: str, parameter: str, covariates: PyTree, name: str = ""
) -> DataArray:
    """One parameter's covariates, stacked along a dimension of their own."""
    name, layout, given = name or f"covariates[{parameter!r}]", _layout(data, dim), []
    for item in covariates if isinstance(covariates, (list, tuple)) else [covariates]:
        is_frame = is_pandas(item) and item.ndim == 2
        given += [column for _, column in item.items()] if is_frame else [item]
    columns = [_covariate(name, item, layout) for item in given]
    labels = [str(i if column.name is None else column.name) for i, column in enumerate(columns)]
    stacked = f"{parameter}_covariate"
    design = xr.concat(xr.broadcast(*columns), stacked).assign_coords({stacked: labels})
    if design.chunks is None:
        _warn_of_gaps(name, design.isnull().any(stacked), data, layout)
    return design


def clusters_of(data: DataArray, dim: str, given: Data) -> np.ndarray:
    """The cluster of each row, from labels along `dim` or the name of a coordinate."""
    value: PyTree = data[given] if isinstance(given, str) else given
    if np.ndim(value) != 1:
        raise ValueError(f"clusters must have one label for each value along {dim!r}")
    labels = labels_by_observation("clusters", value, _layout(data, dim))
    return np.asarray(as_clusters(labels, data.sizes[dim]))


def _warn_of_gaps(name: str, gaps: DataArray, data: DataArray, layout: Layout) -> None:
    if not gaps.any():
        return
    # Lazy data is not read for this, so all of it counts as present.
    present = data.notnull() if data.chunks is None else xr.ones_like(gaps)
    present, lost = xr.broadcast(present, gaps & present)
    rows = lost.any([dim for dim in lost.dims if dim != layout.rows.axis.name]).values
    labels = (dated(layout.rows.axes) or layout.rows.axes)[0].labels
    if rows.any():
        where = np.flatnonzero(rows) if labels is None else labels[rows]
        warn_left_out(name, int(lost.sum()), int(present.sum()), where)


def warn_if_far(name: str, values: DataArray, design: DataArray, parameter: str) -> None:
    """Lazy covariates are not read for this."""
    points, rows = (each.transpose(..., f"{parameter}_covariate").data for each in (values, design))
    warn_if_far_from_rows({name: points}, rows)


def point_of(
    parameter: str, at: PyTree, design: DataArray, data: DataArray, dim: str, name: str = ""
) -> DataArray:
    """One value of each of a parameter's covariates, for all cells or for each."""
    name, stacked = name or f"at[{parameter!r}]", f"{parameter}_covariate"
    labels = design.indexes[stacked].tolist()
    if isinstance(at, xr.DataArray) and stacked in at.dims:
        at = {label: at.sel({stacked: label}, drop=True) for label in at[stacked].values}
    if isinstance(at, Mapping):
        if set(at) != set(labels):
            raise ValueError(f"{name} has values for {list(at)}, but must for {labels}")
        at = [at[label] for label in labels]
    elif len(labels) == 1 and input_axes(at) and np.size(at) > 1:
        at = [at]
    elif not isinstance(at, (list, tuple)) or not any(map(input_axes, at)):
        at = np.asarray(by_name(name, at, labels)).ravel()
        if len(labels) == 1 and at.size > 1:
            at = [xr.DataArray(at, dims="at")]
    if len(at) != len(labels):
        raise ValueError(f"{name} must give one value for each of the covariates {labels}")
    values = [over_cells(name, value, data, dim) for value in at]
    return xr.concat(xr.broadcast(*values), stacked)


def path_of(
    parameter: str, given: DataArray, design: DataArray, data: DataArray, dim: str
) -> DataArray:
    """A path of a parameter's covariates, for all cells or for each, along its own dimension."""
    name, stacked = f"over[{parameter!r}]", f"{parameter}_covariate"
    labels, layout = design.indexes[stacked].tolist(), _layout(data, dim)
    cells = {along.axis.name for along in layout.others}
    if by_key := isinstance(given, Mapping) and set(given) == set(labels):
        given = [xr.DataArray(given[label]) for label in labels]
    if isinstance(given, (list, tuple)) and all(isinstance(item, xr.DataArray) for item in given):
        if sorted(str(item.name) for item in given) == sorted(labels) and not by_key:
            given = sorted(given, key=lambda item: labels.index(str(item.name)))
        items, given = given, xr.concat(xr.broadcast(*given), stacked, coords="minimal")
        if any(given.sizes[own] != size for item in items for own, size in item.sizes.items()):
            raise ValueError(f"the paths in {name} have different labels: give them the same")
    if isinstance(given, xr.DataArray) and (stacked in given.dims or cells & set(given.dims)):
        if stacked in given.indexes:
            given = given.sel({stacked: labels})
        path = _on_cells(
            name, given if stacked in given.dims else given.expand_dims(stacked), layout
        )
    else:
        values = np.asarray(as_numbers(by_name(name, given, labels), name))
        values = values[..., None] if len(labels) == 1 and values.ndim < 2 else values
        path = xr.DataArray(values).rename({f"dim_{values.ndim - 1}": stacked})
    steps = [own for own in path.dims if own != stacked and own not in cells]
    if len(steps) > 1 or path.sizes[stacked] != len(labels):
        raise ValueError(
            f"{name} must be one path of {labels}, or a DataArray with one for each cell"
        )
    path = path.drop_vars([*steps, stacked], errors="ignore")
    own = f"_path of {parameter}"
    return path.rename({steps[0]: own}) if steps else path.expand_dims(own)
