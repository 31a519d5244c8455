"""The columns of any data frame: pandas, or through narwhals polars, Arrow and others."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeGuard

import jax
import numpy as np
from typing_extensions import TypeAliasType

from jaxevt._core.pytree import Data, not_none

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from narwhals import DataFrame

# The types of optional packages, for modules that must import without them.
Index = TypeAliasType("Index", "pd.Index")  # the labels of an axis; a plain array may stand in
Pandas = TypeAliasType("Pandas", "pd.Series | pd.DataFrame")
DataArray = TypeAliasType("DataArray", "xr.DataArray")
Dataset = TypeAliasType("Dataset", "xr.Dataset")
Frame = TypeAliasType("Frame", "DataFrame[Any]")  # any other library's, through narwhals

_NO_FRAMES = (np.ndarray, jax.Array, list, tuple, dict, str, int, float, np.generic, type(None))


def is_pandas(value: object) -> TypeGuard[Pandas]:
    return hasattr(value, "iloc")


def foreign_frame(value: object) -> Frame | None:
    """A frame that is not pandas' as a narwhals DataFrame; None for all else."""
    if isinstance(value, _NO_FRAMES) or is_pandas(value) or hasattr(value, "dims"):
        return None
    import narwhals  # here, so that only users of such frames wait for it

    frame = narwhals.from_native(value, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        raise TypeError(f"this {type(value).__name__} is lazy: collect or compute it first")
    return frame if isinstance(frame, narwhals.DataFrame) else None


def column_names(value: object) -> Index | None:
    """Those of a frame; None for all else."""
    if is_pandas(value):
        return value.columns if value.ndim == 2 else None
    frame = foreign_frame(value)
    return None if frame is None else np.array(frame.columns, object)


def columns_of(frame: object) -> list[tuple[Hashable, Data]]:
    """Each column's name and values."""
    if is_pandas(frame):
        return list(frame.items())
    return [
        (column.name, column.to_numpy()) for column in not_none(foreign_frame(frame)).iter_columns()
    ]
