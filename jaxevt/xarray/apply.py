"""Applies a function of NumPy arrays to each block of cells, eagerly or through Dask."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxevt._core.compilation.settings import applied, numerical_settings
from jaxevt._core.optional import require
from jaxevt._core.status import unreported

xr = require("xarray", "xarray")


def check_dimension(data: Any, dim: str) -> None:
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data must be a DataArray, such as ds['rain'], not {type(data).__name__}")
    if dim not in data.dims:
        raise ValueError(f"dim={dim!r} is not a dimension of data: use one of {list(data.dims)}")


def _in_callers_settings(function: Callable[..., Any], settings: Any, *arrays: np.ndarray) -> Any:
    """A Dask worker knows nothing of the caller's JAX settings."""
    with applied(settings), unreported():
        results = tuple(map(np.asarray, function(*arrays)))
    return results if len(results) > 1 else results[0]


def apply_to_cells(
    function: Callable[..., Sequence[Any]],
    inputs: Sequence[tuple[Any, list[str]]],
    outputs: Mapping[str, tuple[list[str], Any]],
    sizes: Mapping[str, int],
) -> Any:
    """A Dataset of `outputs`, each with its own dimensions and dtype, from (array, dimensions)."""

    def whole_along(array: Any, dims: list[str]) -> Any:
        if array.chunks is None or all(len(array.chunksizes[dim]) == 1 for dim in dims):
            return array
        return array.chunk({dim: -1 if dim in dims else "auto" for dim in array.dims})

    results = xr.apply_ufunc(
        partial(_in_callers_settings, function, numerical_settings()),
        *(whole_along(*pair) for pair in inputs),
        input_core_dims=[dims for _, dims in inputs],
        output_core_dims=[dims for dims, _ in outputs.values()],
        output_dtypes=[dtype for _, dtype in outputs.values()],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": dict(sizes)},
        keep_attrs="drop_conflicts",
    )
    results = results if isinstance(results, tuple) else (results,)
    for result in results:
        result.attrs = {}
    return xr.Dataset(dict(zip(outputs, results, strict=True)))
