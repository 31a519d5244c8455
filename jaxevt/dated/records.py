"""Reads a pandas object with a time index."""

from typing import Any, NamedTuple

import numpy as np

from jaxevt._core.inputs import as_host_series
from jaxevt._core.optional import require
from jaxevt.dated.timeline import Timeline, read_timeline


class Record(NamedTuple):
    """A Series or DataFrame in time order, with its values as (n,) or (columns, n)."""

    source: Any
    index: Any
    values: np.ndarray
    timeline: Timeline

    def like_source(self, values: Any, index: Any) -> Any:
        pd = require("pandas", "pandas")
        if self.values.ndim == 1:
            return pd.Series(values, index, name=self.source.name)
        frame = pd.DataFrame(dict(enumerate(values)), index)
        return frame.set_axis(self.source.columns, axis=1)


def read_record(data: Any) -> Record:
    pd = require("pandas", "pandas")
    if not isinstance(data, (pd.Series, pd.DataFrame)):
        raise TypeError(f"data must be a pandas Series or DataFrame, but got {type(data).__name__}")
    index = data.index.to_timestamp() if isinstance(data.index, pd.PeriodIndex) else data.index
    if not isinstance(index, pd.DatetimeIndex):
        if index.inferred_type not in ("date", "datetime", "datetime64"):
            raise TypeError(
                f"the index of data holds {index.inferred_type} values, not dates: convert it with "
                "pd.to_datetime(data.index, format=...), or set the date column as the index"
            )
        index = pd.DatetimeIndex(index)
    if index.hasnans:
        raise ValueError(f"the index has {index.isna().sum()} missing dates: drop those rows")
    order = index.argsort(kind="stable")
    index, values = index[order], as_host_series(data, "data")[..., order]
    if index.has_duplicates:
        starts = np.flatnonzero(~index.duplicated())
        low, high = (pick.reduceat(values, starts, axis=-1) for pick in (np.fmin, np.fmax))
        index, values, differs = index[starts], high, np.atleast_2d(low < high).any(axis=0)
        if differs.any():
            raise ValueError(
                f"{differs.sum()} dates have conflicting values, the first {index[differs][0]}: "
                "choose one, as with data.groupby(level=0).max(), or give the index its time zone"
            )
    return Record(data, index, values, read_timeline(index))
