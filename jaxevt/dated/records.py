"""Reads a record that has dates: a pandas object, or another library's frame."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxevt._core.inputs.arrays import as_host_series
from jaxevt._core.inputs.calendars import as_dates, shown
from jaxevt._core.inputs.columns import Frame, Index, Pandas, columns_of, foreign_frame, is_pandas
from jaxevt._core.inputs.labels import input_axes, is_unlabelled
from jaxevt._core.inputs.matching import Layout, read_layout
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data, Numbers
from jaxevt.dated.timeline import Timeline, read_timeline

_TEXT = ("String", "Categorical", "Enum")


class Dates(NamedTuple):
    """The dates of a record, put in order and without their repeats.

    Attributes:
        index: Those dates.
        order: The rows in time order; None if they are.
        starts: Where each date starts among the ordered rows; None if none repeats.
    """

    index: Index
    order: np.ndarray | None
    starts: np.ndarray | None

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Series (..., rows) as (..., dates)."""
        values = values if self.order is None else values[..., self.order]
        if self.starts is None:
            return values
        low, high = (pick.reduceat(values, self.starts, axis=-1) for pick in (np.fmin, np.fmax))
        differs = (low < high).reshape(-1, len(self.index)).any(axis=0)
        if differs.any():
            raise ValueError(
                f"{differs.sum()} dates have conflicting values, the first {self.index[differs][0]}"
                ". If they are of different stations, pivot to a column for each. If not, choose "
                "one, as with data.groupby(level=0).max(), or give them their time zone"
            )
        return high


def read_dates(index: Index) -> Dates:
    """From a `DatetimeIndex`, `PeriodIndex` or `CFTimeIndex`."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.hasnans:
        raise ValueError(f"the index has {index.isna().sum()} missing dates: drop those rows")
    order = None if index.is_monotonic_increasing else index.argsort(kind="stable")
    index = index if order is None else index[order]
    starts = np.flatnonzero(~index.duplicated()) if index.has_duplicates else None
    return Dates(index if starts is None else index[starts], order, starts)


class Record(NamedTuple):
    """A Series or DataFrame in time order, with its values as (n,) or (columns, n)."""

    source: Pandas
    dates: Dates
    values: np.ndarray
    timeline: Timeline
    was_long: bool

    @property
    def is_rearranged(self) -> bool:
        return self.was_long or self.dates.order is not None or self.dates.starts is not None

    @property
    def layout(self) -> Layout:
        return cast(Layout, read_layout(self.source))

    @property
    def names(self) -> Index | None:
        return self.source.columns if self.values.ndim == 2 else None

    def like_source(self, values: Numbers | Sequence[Numbers], index: Index = None) -> Pandas:
        pd, index = require("pandas", "pandas"), self.dates.index if index is None else index
        if self.values.ndim == 1:
            return pd.Series(values, index, name=self.source.name)
        return pd.DataFrame(dict(enumerate(values)), index).set_axis(self.names, axis=1)


def check_order(name: str, values: Data, record: Record) -> None:
    """Values without labels go with the rows as they came."""
    axes = input_axes(values)
    if (not axes or is_unlabelled(axes[0].labels)) and record.is_rearranged:
        kind = (
            "a Varying threshold with its"
            if name == "threshold"
            else f"{name.partition('[')[0]} with their"
        )
        raise ValueError(f"the dates are out of order or repeated: pass {kind} dates")


def _date_columns(frame: Frame) -> list[str]:
    return [
        name for name, kind in frame.schema.items() if type(kind).__name__ in ("Date", "Datetime")
    ]


def has_dates(data: Data) -> bool:
    """Whether this is another library's frame with a column of dates."""
    return (frame := foreign_frame(data)) is not None and bool(_date_columns(frame))


def as_pandas(data: Data) -> Pandas:
    """Another library's frame, indexed by its column of dates. All else is left as it is."""
    if (frame := foreign_frame(data)) is None:
        return data
    pd, times = require("pandas", "pandas"), _date_columns(frame)
    if len(times) != 1:
        raise TypeError(f"the frame must have one column of dates, but has {times or 'none'}")
    column = frame[times[0]]
    zone = getattr(column.dtype, "time_zone", None)
    column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None) if zone else column
    index = pd.DatetimeIndex(column.to_numpy(), name=times[0])
    index = index.tz_localize("UTC").tz_convert(zone) if zone else index
    table = pd.DataFrame(dict(columns_of(frame.drop(times[0]).to_native())), index)
    # With a row for each station and date, columns of text name the stations.
    keys = [name for name, kind in frame.schema.items() if type(kind).__name__ in _TEXT]
    if not keys or index.is_unique:
        return table
    table = table.set_index(keys, append=True)
    return table.iloc[:, 0] if table.shape[1] == 1 else table


def _widened(data: Pandas) -> Pandas:
    """A record on (station, date), with a column for each station."""
    index = data.index
    times = [i for i, level in enumerate(index.levels) if as_dates(level) is not None]
    if len(times) != 1:
        raise TypeError(f"one level of the index must hold dates, but {len(times)} do")
    if index.has_duplicates:
        repeats = data.groupby(level=list(range(index.nlevels)), observed=True, dropna=False)
        data, low = repeats.max(), repeats.min()
        if (differs := np.asarray(low < data).reshape(len(data), -1).any(axis=1)).any():
            raise ValueError(f"these rows have conflicting values: {shown(data.index[differs])}")
    others = [level for level in range(index.nlevels) if level != times[0]]
    return data.unstack(others) if others else data.set_axis(data.index.get_level_values(0))


def read_record(data: Pandas | Data) -> Record:
    data = as_pandas(data)
    if not is_pandas(data):
        hint = (
            ": for xarray, use jaxevt.xarray, or pass data.to_pandas()"
            if hasattr(data, "dims")
            else ""
        )
        raise TypeError(
            "data must be a pandas Series or DataFrame indexed by date, or another frame with a "
            f"column of dates, but got {type(data).__name__}{hint}"
        )
    is_long = hasattr(data.index, "levels") and as_dates(data.index) is None
    data = _widened(data) if is_long else data
    if (index := as_dates(data.index)) is None:
        raise TypeError(
            f"the index of data holds {data.index.inferred_type} values, not dates: convert it "
            "with pd.to_datetime(data.index, format=...), or set the date column as the index"
        )
    dates = read_dates(index)
    values = dates.arrange(as_host_series(data, "data"))
    return Record(data, dates, values, read_timeline(dates.index), is_long)
