"""Applies a function of NumPy arrays to each block of cells, eagerly or through Dask."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from jax.typing import DTypeLike

from jaxevt._core.compilation.settings import applied, numerical_settings
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.columns import DataArray, Dataset
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.optional import require
from jaxevt._core.pytree import Data, Numbers, Options, PyTree
from jaxevt._core.status import Status, report, unreported

xr = require("xarray", "xarray")
Input: TypeAlias = tuple[DataArray, list[str]]  # an array, and the dimensions that one cell has
Variables: TypeAlias = dict[str, tuple[list[str], DTypeLike]]  # the same dimensions, and the dtype
_BLANKS = {"status": Status.TOO_FEW, "n": 0, "n_total": 0, "years_observed": 0}


def check_dimension(data: Data, dim: str) -> None:
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data must be a DataArray, such as ds['rain'], not {type(data).__name__}")
    if dim not in data.dims:
        raise ValueError(f"dim={dim!r} is not a dimension of data: use one of {list(data.dims)}")


def _in_callers_settings(
    function: Callable[..., Sequence[Numbers]], settings: Mapping[str, object], *arrays: np.ndarray
) -> np.ndarray | tuple[np.ndarray, ...]:
    """A Dask worker knows nothing of the caller's JAX settings."""
    with applied(settings), unreported():
        results = tuple(map(np.asarray, function(*arrays)))
    return results if len(results) > 1 else results[0]


def apply_to_cells(
    function: Callable[..., Sequence[Numbers]],
    inputs: Sequence[Input],
    outputs: Variables,
    sizes: Mapping[str, int],
) -> Dataset:
    """A Dataset of `outputs`, each with its own dimensions and dtype, from (array, dimensions)."""

    def whole_along(array: DataArray, dims: list[str]) -> DataArray:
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


def apply_to_live_cells(
    function: Callable[..., Mapping[str, Numbers]],
    inputs: Mapping[str, Input],
    outputs: Variables,
    sizes: Mapping[str, int],
) -> Dataset:
    """Calls `function` on the cells where the first input, "x", has values. The rest are blank.

    Inputs are passed by name, and one called "fixed shape" as an entry of the dict `fixed`. An
    "upper" bound makes x `Censored`, and a "threshold" that has a dimension is `Varying`.
    """
    cores = {name: len(dims) for name, (_, dims) in inputs.items()}
    shapes = {name: (tuple(sizes[d] for d in dims), kind) for name, (dims, kind) in outputs.items()}
    on_block = partial(_of_live_cells, function, cores, shapes)
    return apply_to_cells(on_block, list(inputs.values()), outputs, sizes)


def _of_live_cells(
    function: Callable[..., Mapping[str, Numbers]],
    cores: Mapping[str, int],
    shapes: Mapping[str, tuple[tuple[int, ...], DTypeLike]],
    *arrays: np.ndarray,
) -> list[np.ndarray]:
    splits = [a.ndim - core for a, core in zip(arrays, cores.values(), strict=True)]
    batch = np.broadcast_shapes(*(a.shape[:end] for a, end in zip(arrays, splits, strict=True)))
    live, given = np.broadcast_to(~np.isnan(arrays[0]).all(axis=-1), batch), Options()
    for label, array, split in zip(cores, arrays, splits, strict=True):
        own, (name, _, entry) = array.shape[split:], label.partition(" ")
        is_shared = len(own) != 1 and array.size == np.prod(own)
        values = array.reshape(own) if is_shared else np.broadcast_to(array, batch + own)[live]
        given[name] = given.get(name, {}) | {entry: values} if entry else values
    results = {k: np.full(batch + s, _BLANKS.get(k, np.nan), t) for k, (s, t) in shapes.items()}
    if live.any():
        if "upper" in given:
            given["x"] = Censored(given["x"], given.pop("upper"))
        if cores.get("threshold"):
            given["threshold"] = Varying(given["threshold"])
        found = function(**given)
        for name, result in results.items():
            result[live] = found[name]
    return list(results.values())


def report_statuses(
    name: str, result: PyTree, data: DataArray, dim: str, advice: Callable[[], str] | None = None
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
