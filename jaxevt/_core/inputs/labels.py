"""The labels that data comes with, and where one set of labels lies in another."""

import contextlib
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from jaxevt._core.inputs.calendars import as_dates, locate_times, names_time, shown
from jaxevt._core.inputs.columns import DataArray, Index, column_names, is_pandas
from jaxevt._core.optional import require
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Data, Numbers
from jaxevt._core.status import RecordWarning, warn


@stored("Axis")
class Axis(NamedTuple):
    """The name and the labels of an axis. Either may be None."""

    name: Hashable
    labels: Index


def is_xarray(value: object) -> TypeGuard[DataArray]:
    return hasattr(value, "dims") and hasattr(value, "indexes")


def axis_of(array: DataArray, dim: Hashable) -> Axis:
    """Years that start in another month than January come as Periods, as they do in `dated`."""
    labels = array.indexes.get(dim)
    if dim == "year" and labels is not None and (month := array[dim].attrs.get("start_month")):
        first = 12 * (np.asarray(labels, np.int64) - 1970) + int(month) - 1
        labels = require("pandas", "pandas").PeriodIndex.from_ordinals(first, freq="M", name=dim)
    return Axis(dim, labels)


def input_axes(value: object) -> list[Axis]:
    """The axes of a pandas object, another data frame or a DataArray; none for plain arrays."""
    if is_pandas(value):
        return [Axis(labels.name, labels) for labels in value.axes]
    if is_xarray(value):
        return [axis_of(value, dim) for dim in value.dims]
    names = column_names(value)
    return [] if names is None else [Axis(None, None), Axis(None, names)]


def labelled_like(other: object, values: Numbers) -> Data:
    """Values under the labels of a pandas object or DataArray of their shape, if `other` is one."""
    if is_pandas(other):
        return type(other)(np.asarray(values), *other.axes)
    return other.copy(data=np.asarray(values)) if is_xarray(other) else values


def labellings(axis: Axis, owner: object = None) -> list[Axis]:
    """An axis and its other labels: the levels of a MultiIndex, or coordinates of `owner`."""
    found, labels = [axis], axis.labels
    if getattr(labels, "nlevels", 1) > 1:
        found += [Axis(name, labels.get_level_values(i)) for i, name in enumerate(labels.names)]
    elif is_xarray(owner):
        along = [c for name, c in owner.coords.items() if c.dims == (axis.name,) != (name,)]
        found += [Axis(c.name, c.variable.to_index().rename(c.name)) for c in along]
    return found


def dated(axes: Sequence[Axis]) -> list[Axis]:
    """Those of the `labellings` that hold dates; the axis alone if it does."""
    found = [Axis(axis.name, as_dates(axis.labels)) for axis in axes]
    found = found if found[0].labels is None else found[:1]
    return [axis for axis in found if axis.labels is not None]


def is_unlabelled(labels: Index) -> bool:
    """Whether labels only number the rows from 0, as pandas' do by default."""
    if labels is None:
        return True
    is_numbered = getattr(labels, "dtype", np.dtype(object)).kind in "iu"
    return is_numbered and not names_time(labels) and np.array_equal(labels, range(len(labels)))


def are_equal(first: Index, second: Index) -> bool:
    if hasattr(first, "equals") and type(first) is type(second):
        return bool(first.equals(second))
    return len(first) == len(second) and all(map(operator.eq, first, second))


def counterpart(given: Axis, targets: Sequence[Axis]) -> Index:
    """Of the `labellings` of an axis of the data, the labels to match `given` against."""
    labelled = [axis for axis in targets if axis.labels is not None]
    named = [axis for axis in labelled if axis.name == given.name is not None]
    are_dates = all(as_dates(axis.labels) is not None for axis in (given, targets[0]))
    if are_dates or len(targets) == 1:
        return targets[0].labels
    if getattr(given.labels, "nlevels", 1) > 1 and as_dates(given.labels) is None:
        return targets[0].labels
    times = [axis for axis in labelled if names_time(axis.labels)]
    if not named and getattr(targets[0].labels, "nlevels", 1) > 1 and given.labels is not None:
        named = [axis for axis in labelled[1:] if axis.labels.isin(given.labels).any()]
    return (named or (times if not is_unlabelled(given.labels) else []) or targets)[0].labels


def _loose_key(label: Hashable) -> Hashable:
    """The same for 7 and "7", and for a coordinate in either precision."""
    if isinstance(label, tuple):
        return tuple(map(_loose_key, label))
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        number = float(label)  # type: ignore[arg-type]
        return number if number.is_integer() else float(np.float32(number))
    return label


def _by_value(have: Index, want: Index) -> np.ndarray:
    names = [list(getattr(labels, "names", ())) for labels in (have, want)]
    if len(set(names[0])) == len(names[0]) > 1 and set(names[0]) == set(names[1]):
        have = have.reorder_levels(names[1])
    if hasattr(have, "get_indexer") and getattr(have, "nlevels", 1) == getattr(want, "nlevels", 1):
        place = have.get_indexer(want)
    else:
        places = {label: i for i, label in enumerate(have)}
        place = np.array([places.get(label, -1) for label in want], np.intp)
    if np.all(place >= 0):
        return place
    loose = {_loose_key(label): i for i, label in enumerate(have)}
    if len(loose) == len(have):
        place[place < 0] = [loose.get(_loose_key(label), -1) for label in want[place < 0]]
    return place


def _are_midyears(labels: Index) -> bool:
    return labels.dtype.kind == "f" and bool(np.all((labels % 1 == 0.5) & (labels > 1000)))


def _distinct(name: str, have: Index, values: object) -> np.ndarray:
    """The places of the labels without their repeats, which must repeat their values too."""
    if getattr(have, "is_unique", True):
        return np.arange(len(have))
    first = np.flatnonzero(~have.duplicated())
    values = np.asarray(values)
    kept = values[first[have[first].get_indexer(have)]]
    differs = ((values != kept) & ((values == values) | (kept == kept))).reshape(len(have), -1)
    if differs.any():
        repeated = shown(have[differs.any(axis=1)].unique())
        raise ValueError(f"{name} has different values under one label: {repeated}. Keep one each")
    return first


def locate(name: str, have: Index, want: Index, size: int, values: object) -> np.ndarray | None:
    """For each of the data's labels, its place among those of an argument, or -1.

    Args:
        name: Of the argument.
        have, want: The labels of the argument and of the data; None where there are none.
        size: The length of the data's axis.
        values: The argument with that axis first. It is read only if labels repeat.

    Returns:
        None if the argument is in the data's order already, or can only be taken to be.
    """
    if have is None or want is None or not (len(have) and size) or are_equal(have, want):
        return None
    first, place = _distinct(name, have, values), None
    numbered = is_unlabelled(have) or is_unlabelled(want)
    if not numbered and any(names_time(each) or _are_midyears(each) for each in (have, want)):
        place = locate_times(name, have[first], want)
    if place is None:
        place = _by_value(have[first], want)
    if np.all(place >= 0) or not numbered:
        return np.where(place < 0, -1, first[place])
    problem = f"{name} is labelled {shown(have)}, and the data {shown(want)}"
    if len(have) != size:
        raise ValueError(f"{problem}: give them the same labels")
    warn(
        f"{problem}, so they are paired by position. Give them the same labels or, if the order "
        f"is right, pass {name} as a plain array",
        RecordWarning,
    )
    return None
