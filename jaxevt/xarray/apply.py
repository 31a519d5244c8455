"""Applies a function of NumPy arrays to each block of cells, eagerly or through Dask."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxevt._core.compilation.settings import applied, numerical_settings
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data, PyTree
from jaxevt._core.status import Status, report, unreported

xr = require("xarray", "xarray")
_BLANKS = {"status": Status.TOO_FEW, "n": 0, "n_total": 0, "years_observed": 0}


def check_dimension(data: Data, dim: str) -> None:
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


def of_live_cells(
    function: Callable[..., Mapping[str, Any]],
    cores: Sequence[int],
    outputs: Mapping[str, tuple[tuple[int, ...], Any]],
    *arrays: np.ndarray,
) -> list[np.ndarray]:
    """Calls `function` on the cells where the first array has values, and leaves the rest blank.

    `cores` counts each array's own axes, and `outputs` has the shape and dtype of each result.
    """
    pairs = list(zip(arrays, cores, strict=True))
    batch = np.broadcast_shapes(*(a.shape[: a.ndim - core] for a, core in pairs))
    live = np.broadcast_to(~np.isnan(arrays[0]).all(axis=-1), batch)

    def chosen(array: np.ndarray, core: int) -> np.ndarray:
        own = array.shape[array.ndim - core :]
        if core != 1 and array.size == np.prod(own):
            return array.reshape(own)
        return np.broadcast_to(array, batch + own)[live]

    found = function(*(chosen(*pair) for pair in pairs)) if live.any() else {}
    results = []
    for name, (shape, dtype) in outputs.items():
        results.append(np.full(batch + shape, _BLANKS.get(name, np.nan), dtype))
        if found:
            results[-1][live] = found[name]
    return results


def report_statuses(
    name: str, result: PyTree, data: Any, dim: str, advice: Callable[[], str] | None = None
) -> None:
    """Gives `status` its CF flags and, unless it is lazy, warns of the cells that have data."""
    status = result["status"]
    status.attrs = {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(code.name for code in Status),
    }
    if status.chunks is None:
        codes = status.values[data.notnull().any(dim).broadcast_like(status).values]
        report(name, codes, advice)
