"""Turns what users pass into float arrays with NaN for missing values."""

import numbers
from collections.abc import Hashable, Sequence
from functools import partial
from types import ModuleType
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import bucket
from jaxevt._core.batching.mapping import by_numpy_if_small, reader_of
from jaxevt._core.batching.threads import in_blocks, over_series
from jaxevt._core.checks import check_choice, check_values
from jaxevt._core.inputs.calendars import as_dates
from jaxevt._core.inputs.columns import column_names, columns_of
from jaxevt._core.inputs.labels import Axis, input_axes, is_xarray
from jaxevt._core.pytree import Array, Data, N, Numbers, PyTree, is_traced
from jaxevt._core.status import FillValueWarning, PrecisionWarning, warn

# A series is damaged when float32 has fewer steps than this across its range.
_FEWEST_FLOAT32_STEPS = 2000
_FILL_VALUES = (
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -9999.99,
    -99999,
    -99999.9,
    -999999,
    -32767,
    -32768,
    1e20,
    -1e20,
    1e30,
    1e36,
)


class Marked:
    """Data in a wrapper that gives it a meaning, which plain numbers would lose."""

    _use: ClassVar[str]


def as_float(values: Data | None, name: str) -> Numbers:
    """A float array, kept on the host unless it is a JAX array already."""
    array = as_numbers(values, name)
    return array.astype(working_dtype(array.dtype), copy=False)


def as_series(x: Data, axis: int | None = None, name: str = "x", screens: bool = True) -> Numbers:
    """Univariate data, shaped (..., n). Unless this `screens` for fill values, the caller must."""
    if hasattr(x, "_fields"):
        raise TypeError(f"{name} is a {type(x).__name__}: pass its .{x._fields[0]}")
    dims: Sequence[Hashable] = getattr(x, "dims", ())
    if axis is None and (times := {"time", "year"} & set(dims[:-1])):
        warn(
            f"the observations of {name} are taken along its last dimension, {dims[-1]!r}, not "
            f"{times.pop()!r}: pass axis=, or use jaxevt.xarray",
            UserWarning,
        )
    array = as_numbers(x, name)
    if array.ndim == 0:
        raise ValueError(f"{name} is a single number: pass a series of observations")
    axis = observation_axis(x, axis)
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"axis={axis} is out of range for {name} of shape {array.shape}")
    return _cast_observations(moved_axis(array, axis, -1), -1, name, screens)


def as_table(data: Data, name: str = "data", columns: int | None = None) -> Numbers:
    """Multivariate data, shaped (..., n, d)."""
    array = as_numbers(data, name)
    if array.ndim < 2 or array.shape[-1] < 2 or columns not in (None, array.shape[-1]):
        is_wide = columns == 2 and array.ndim == 2 and 2 < array.shape[1] < array.shape[0]
        raise ValueError(
            f"{name} has shape {array.shape}: pass (..., n, {columns or 'd'}), with a row for "
            f"each observation and a column for each of {columns or 'two or more'} variables"
            + ". For a measure of every pair, use jaxevt.pairwise"
            * is_wide
        )
    return _cast_observations(array, -2, name)


def as_host_series(x: Data, name: str) -> np.ndarray:
    """A pandas object's values as (..., n), in their own precision whatever JAX's is."""
    array = np.asarray(as_numbers(x, name)).T
    warn_of_fill_values(array, name)
    return array.astype(np.result_type(array.dtype, np.float32), copy=False)


def check_time_order(x: Data) -> None:
    """For estimators that take the order of the values for that of time."""
    axes = input_axes(x)
    check_order_of(axes if is_xarray(x) else axes[:1])


def check_order_of(axes: list[Axis]) -> None:
    for dates in (as_dates(axis.labels) for axis in axes):
        if dates is not None and not (dates.is_monotonic_increasing and dates.is_unique):
            raise ValueError(
                "the dates of x are out of order or repeated: use jaxevt.dated, or sort them"
            )


def warn_of_fill_values(array: np.ndarray, name: str) -> None:
    """A fill value is nearly always the smallest or the largest, so only those are looked at."""
    if not array.size:
        return
    for end in map(float, _ends(over_series(_ends, array))):
        if (
            any(abs(end - fill) <= 1e-6 * abs(fill) for fill in _FILL_VALUES)
            or 9.9e36 < abs(end) < 1e37
        ):
            warn(
                f"{name} holds {end:g}, which looks like a fill value: if so, set it to NaN",
                FillValueWarning,
                about=f"{end:g}",
            )


def _ends(array: np.ndarray) -> np.ndarray:
    return np.array([pick.reduce(array, axis=None) for pick in (np.fmin, np.fmax)])


def observation_axis(x: Data, axis: int | None) -> int:
    if axis is None:
        return -1 if column_names(x) is None else 0
    if not isinstance(axis, numbers.Integral):
        raise TypeError(f"axis must be an integer or None, but got {axis!r}")
    return int(axis)


def as_k(k: Data, n: int, minimum: int = 1) -> Numbers:
    """Numbers of upper order statistics, as integers from `minimum` to n - 1."""
    k = as_numbers(k, "k")
    if k.size == 0:
        raise ValueError("k is empty: pass at least one number of upper order statistics")
    check_values("k", k, lambda v: v == np.round(v), "a whole number of order statistics")
    check_values(
        "k",
        k,
        lambda v: (v >= minimum) & (v < n),
        f"at least {minimum} and less than the number of observations, {n}",
    )
    return k.astype(np.int32) if is_traced(k) else np.asarray(k, np.int32)


def order_depth(k: Numbers, n: int) -> int:
    """How many upper order statistics to find, in few enough sizes to share programs."""
    return n if is_traced(k) else min(bucket(int(np.max(k)) + 1), bucket(n))


def as_upper_tail(tail: str, values: N) -> N:
    """Turns a lower tail into an upper one, or back."""
    check_choice("tail", tail, ["upper", "lower"])
    if tail == "upper":
        return values
    if isinstance(values, np.ndarray):
        return cast(N, in_blocks(np.negative, values, values.dtype))
    return by_numpy_if_small(lambda a: -a, values)


def namespace(*arrays: object) -> ModuleType:
    """NumPy for host arrays, where each new shape is free, and otherwise `jax.numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def moved_axis(array: N, source: int, destination: int) -> N:
    """`moveaxis`. JAX's would compile, and copy the array, even where nothing moves."""
    if source - destination in (-array.ndim, 0, array.ndim):
        return array
    return by_numpy_if_small(lambda a: namespace(a).moveaxis(a, source, destination), array)


def own_copy(array: Numbers) -> Array:
    """For a result to hold: a JAX array, which later changes to the user's own do not reach."""
    return jax.device_put(by_numpy_if_small(lambda a: a.copy(), array))


def working_dtype(dtype: np.dtype) -> np.dtype:
    narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def as_numbers(values: object, name: str) -> Numbers:
    """An array of real numbers in their own precision, whatever JAX's is."""
    if isinstance(values, (list, tuple)):
        array = _from_nested(values, name)
    elif isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.nan, as_numbers(values.data, name))
    elif (names := column_names(values)) is not None and len(names):
        columns = [as_numbers(part, f"column {c!r} of {name}") for c, part in columns_of(values)]
        array = np.stack(columns).T
    elif isinstance(values, jax.Array):
        array = values
    elif isinstance(values, Marked):
        raise TypeError(f"{name} cannot be {type(values).__name__} here: {values._use}")
    elif values is None:
        raise TypeError(f"{name} must hold numbers, but got None")
    else:
        array = np.asarray(values)
    if array.dtype == object:
        array = _from_objects(np.asarray(array), name)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"):
        is_text = array.dtype.kind in "SUT"
        raise _not_numbers(name, "text" if is_text else str(array.dtype), array if is_text else ())
    return array


def _not_numbers(name: str, held: str, items: Numbers | tuple[()]) -> TypeError:
    """One code such as "Ice" makes a file's whole column text, so it is the one to show."""
    hint = ""
    for text in (str(item) for item in np.ravel(items) if isinstance(item, str)):
        try:
            float(text)
        except ValueError:
            held = f"the text {text!r}"
            hint = ". If that marks a missing value, pass it to pandas.read_csv in na_values"
            break
    return TypeError(f"{name} must hold real numbers, but holds {held}: convert it first{hint}")


def _from_objects(array: np.ndarray, name: str) -> Numbers:
    if array.size and array.ndim and all(np.ndim(item) for item in array.flat):
        return _from_nested(array.tolist(), name)

    def number(item: object) -> float:
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            return np.nan
        if not isinstance(item, numbers.Number | np.bool_) or isinstance(item, complex):
            kind = "the text" if isinstance(item, (str, bytes)) else "the value"
            raise _not_numbers(name, f"{kind} {item!r}", array)
        return float(item)  # type: ignore[arg-type]

    return np.array([number(item) for item in array.flat]).reshape(array.shape)


def _from_nested(items: Sequence[PyTree], name: str) -> Numbers:
    """Stacks nested lists, padding the shorter ones with NaN."""
    nested = len(items) and (isinstance(items[0], (list, tuple)) or np.ndim(items[0]))
    if not nested:
        try:
            return jnp.asarray(items) if is_traced(items) else np.asarray(items)
        except ValueError:
            raise ValueError(f"{name} mixes numbers and series: nest them equally deep") from None
    rows = [as_numbers(item, name) for item in items]
    if len({row.ndim for row in rows}) > 1:
        raise ValueError(f"{name} mixes numbers and series: nest them equally deep")
    xp = jnp if is_traced(rows) else np
    shape = np.max([row.shape for row in rows], axis=0)

    def padded(row: Numbers) -> Numbers:
        widths = [(0, int(gap)) for gap in shape - row.shape]
        if not np.any(widths):
            return row
        return xp.pad(xp.asarray(row) * 1.0, widths, constant_values=np.nan)

    return xp.stack([padded(row) for row in rows])


def _cast_observations(array: Numbers, axis: int, name: str, screens: bool = True) -> Numbers:
    if screens and isinstance(array, np.ndarray):
        warn_of_fill_values(array, name)
    dtype = working_dtype(array.dtype)
    narrowing = dtype == np.float32 and array.dtype != dtype and array.dtype.itemsize >= 4
    if narrowing and array.size and not is_traced(array):
        _warn_if_float32_damages(array, axis, name)
    if array.dtype == dtype or not isinstance(array, np.ndarray):
        return array.astype(dtype, copy=False)
    with np.errstate(over="ignore"):
        return in_blocks(np.asarray, array, dtype)


def _warn_if_float32_damages(array: Numbers, axis: int, name: str) -> None:
    ends: list[Numbers]
    if reader_of(array) is np:
        picks = (partial(pick.reduce, axis=axis) for pick in (np.fmin, np.fmax))
        ends = [over_series(pick, np.asarray(array), -axis) for pick in picks]
    else:
        ends = [pick(array, axis=axis) for pick in (jnp.nanmin, jnp.nanmax)]
    low, high = (np.asarray(end, float) for end in ends)
    limits = np.finfo(np.float32)
    size = np.maximum(abs(low), abs(high))
    with np.errstate(invalid="ignore"):
        coarse = high - low < _FEWEST_FLOAT32_STEPS * float(limits.eps) * size
    # Variances are squares, so they leave float32's range long before the data does.
    extreme = (size > float(limits.max) ** 0.5) | (size < float(limits.tiny) ** 0.5)
    damaged = np.count_nonzero((high > low) & np.isfinite(size) & (coarse | extreme))
    if damaged:
        warn(
            f"float32 cannot hold the variation of {damaged:,} series in {name}: call "
            'jax.config.update("jax_enable_x64", True) first, or shift and rescale the data',
            PrecisionWarning,
        )
