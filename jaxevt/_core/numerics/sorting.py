"""All sorting. XLA's CPU sort is many times slower than NumPy's, so on CPU NumPy does it.

The functions work along the last axis and put NaN last. The platform is chosen when a
program is lowered, so one for a GPU holds no callback. The functions that several estimators
may call on the same data are jitted, which lets XLA see the calls as one.
"""

import os
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.typing import DTypeLike

from jaxevt._core.checks import check_choice
from jaxevt._core.compilation import modes
from jaxevt._core.numerics.loops import fori_loop, varying
from jaxevt._core.pytree import Array, ArrayLike, PyTree, Real

_BACKENDS = ("auto", "xla")
_chosen = os.environ.get("JAXEVT_SORT", "auto")
check_choice("JAXEVT_SORT", _chosen, _BACKENDS)
modes.allow_callbacks(_chosen == "auto")


def set_sort_backend(backend: str) -> None:
    """Chooses whether jaxevt may sort with NumPy, or only with JAX's compiler.

    On CPU, NumPy sorts many times faster than that compiler, XLA, but has to be called back from
    the compiled program. `jax.export` for CPU does not allow that, so choose "xla" before you
    export. The environment variable `JAXEVT_SORT` sets the default. A change clears JAX's caches.

    Args:
        backend: "auto" calls NumPy for large input on CPU, and otherwise uses XLA. "xla" never
            calls back into Python.

    Example:
        >>> evt.set_sort_backend("auto")  # the default; pass "xla" before jax.export
    """
    check_choice("backend", backend, _BACKENDS)
    modes.allow_callbacks(backend == "auto")


def by_platform(
    on_host: Callable[..., np.ndarray | None],
    in_xla: Callable[..., Array],
    result: PyTree,
    *arrays: Array,
    takes_out: bool = False,
) -> Array:
    """Runs `on_host` with NumPy arrays on CPU and `in_xla` elsewhere; neither has a derivative.

    `on_host` must accept leading batch axes. If it `takes_out`, it writes into that argument.
    `result` has the shape and dtype of one result.
    """
    arrays = lax.stop_gradient(arrays)
    if not modes.may_call_back():
        return in_xla(*arrays)

    # Unlike pure_callback this makes no JAX array inside the callback, which can deadlock.
    def fill(_context: object, out: ArrayLike, *buffers: ArrayLike) -> None:
        if takes_out:
            on_host(*map(np.asarray, buffers), out=np.asarray(out))
        else:
            np.asarray(out)[...] = on_host(*map(np.asarray, buffers))

    callback = buffer_callback(fill, result, vmap_method="broadcast_all")
    return modes.by_device(
        lambda *a: varying(callback(*a)), lambda *a: varying(in_xla(*a)), *arrays
    )


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _integer_keys(x: Array) -> Array:
    """Integers in the order of the floats, which XLA sorts several times faster."""
    x = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x == 0, 0, x))
    return _flip_negatives(lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"))


def _shaped(x: Array, length: int, dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*x.shape[:-1], length), dtype)


def argsort(x: Array) -> Array:
    """Indices that sort `x` upwards. Ties come in no particular order."""

    def in_xla(x: Array) -> Array:
        index = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
        return lax.sort((_integer_keys(x), index), num_keys=1, is_stable=False)[1]

    return by_platform(np.argsort, in_xla, _shaped(x, x.shape[-1], jnp.int32), x)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@modes.jit_by_mode
def smallest(x: Array, count: int) -> Array:
    """The `count` smallest values, upwards."""

    def on_host(x: np.ndarray, out: np.ndarray) -> None:
        if x.shape == out.shape:
            out[...] = x
            out.sort()
            return
        if 4 * count < x.shape[-1] > 1024:
            x = np.partition(x, count - 1)[..., :count]
        out[...] = np.sort(x)[..., :count]

    def in_xla(x: Array) -> Array:
        keys = lax.sort(_integer_keys(x), is_stable=False)[..., :count]
        return lax.bitcast_convert_type(_flip_negatives(keys), x.dtype)

    return by_platform(on_host, in_xla, _shaped(x, count, x.dtype), x, takes_out=True)


@smallest.defjvp
def _smallest_jvp(count: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (x,), (x_dot,) = primals, tangents
    order = argsort(x)[..., :count]
    return jnp.take_along_axis(x, order, -1), jnp.take_along_axis(x_dot, order, -1)


def ascending(x: Array) -> Array:
    return smallest(x, x.shape[-1])


def largest(x: Array, count: int) -> Array:
    """The `count` largest values, downwards, padded with NaN if there are fewer."""
    top = -smallest(-x, min(count, x.shape[-1]))
    gap = [(0, 0)] * (x.ndim - 1) + [(0, count - top.shape[-1])]
    return jnp.pad(top, gap, constant_values=jnp.nan)


def quantile(x: Array, probability: Real) -> Array:
    """Interpolated quantiles of one series, skipping NaN."""
    ordered, last = ascending(x), jnp.maximum(jnp.sum(~jnp.isnan(x)) - 1, 0)
    position = jnp.asarray(probability, x.dtype) * last.astype(x.dtype)
    below = jnp.floor(position)
    low = ordered[below.astype(jnp.int32)]
    high = ordered[jnp.ceil(position).astype(jnp.int32)]
    return jnp.where(low == high, low, low + (position - below) * (high - low))


def host_positions(mask: np.ndarray, width: int) -> np.ndarray:
    """`positions` for NumPy arrays with any leading axes."""
    n = mask.shape[-1]
    rows, columns = np.divmod(np.flatnonzero(mask), n)
    counts = np.bincount(rows, minlength=mask.size // n)
    slots = np.arange(rows.size) - (np.cumsum(counts) - counts)[rows]
    index = np.full((counts.size, width + 1), n, np.int32)
    index[rows, np.minimum(slots, width)] = columns
    return index[:, :width].reshape(*mask.shape[:-1], width)


def positions(mask: Array, width: int) -> Array:
    """Where one series' mask first holds, `width` times; then the index past the end."""

    def in_xla(mask: Array) -> Array:
        slot = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, width)
        empty = jnp.full(width, mask.size, jnp.int32)
        return empty.at[slot].set(jnp.arange(mask.size, dtype=jnp.int32), mode="drop")

    on_host = partial(host_positions, width=width)
    return by_platform(on_host, in_xla, _shaped(mask, width, jnp.int32), mask)


def count_above(top: Array, levels: Array) -> Array:
    """How many of `top`, which falls and may end in NaN, exceed each level."""
    rounds = len(top).bit_length()

    def halve(done: Array, above: Array) -> Array:
        further = above + (jnp.int32(1 << rounds - 1) >> done)
        exceeds = top.at[further - 1].get(mode="clip", wrap_negative_indices=False) > levels
        return jnp.where(exceeds, further, above)

    found = fori_loop(jnp.int32(0), jnp.int32(rounds), halve, jnp.zeros(levels.shape, jnp.int32))
    return jnp.minimum(found, len(top))


def take(x: Array, index: Array) -> Array:
    """Rows of `x`, with NaN for an index past the end."""
    return x.at[index].get(mode="fill", fill_value=np.nan)


def lexsort(keys: Array) -> Array:
    """Indices that sort by the first row of `keys`, (m, n), with ties settled by the next.

    Rows that still tie keep their order. Integer keys must lie from 0 to n + 1.
    """
    bits = (keys.shape[1] + 1).bit_length()
    are_ranks = jnp.issubdtype(keys.dtype, jnp.integer)

    def on_host(keys: np.ndarray) -> np.ndarray:
        rows = np.moveaxis(keys, -2, 0)
        if not are_ranks or bits * (len(rows) + 1) > 63:
            return np.lexsort(rows[::-1])
        # NumPy sorts numbers many times faster than it finds their order.
        packed = np.arange(keys.shape[-1], dtype=np.int64)
        for place, row in enumerate(rows[::-1], 1):
            packed = packed | row.astype(np.int64) << bits * place
        return np.sort(packed) & (1 << bits) - 1

    def in_xla(keys: Array) -> Array:
        index = jnp.arange(keys.shape[1], dtype=jnp.int32)
        rows = keys if are_ranks else _integer_keys(keys)
        return lax.sort((*rows, index), num_keys=len(keys))[-1]

    return by_platform(on_host, in_xla, jax.ShapeDtypeStruct(keys.shape[1:], jnp.int32), keys)


def _sorted_ranks(starts: np.ndarray, ties: str) -> np.ndarray:
    """Ranks of sorted values, from where each run of equal ones starts."""
    n = starts.shape[-1]
    place = np.arange(1, n + 1, dtype=np.int32)
    ends = np.roll(starts, -1, axis=-1)
    low = np.maximum.accumulate(np.where(starts, place, 0), axis=-1)
    high = np.minimum.accumulate(np.where(ends, place, n)[..., ::-1], axis=-1)[..., ::-1]
    return low if ties == "min" else high if ties == "max" else (low + high) / 2


def _host_order(rows: np.ndarray, coarse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices that sort each row of integer keys, and the sorted keys."""
    n, flat = rows.shape[1], rows.ravel()
    offsets = np.arange(0, rows.size, n)[:, None]
    if coarse.size:
        # NumPy sorts 32-bit integers many times faster than it argsorts. So sort coarse keys
        # with the index in their last bits, and swap the few near ties that come out wrong.
        low = np.int32((1 << (n - 1).bit_length()) - 1)
        packed = coarse.reshape(rows.shape) & ~low | np.arange(n, dtype=np.int32)
        packed.sort()
        order = (packed & low) + offsets
        ordered = flat[order]
        for _ in range(8):
            swap = np.flatnonzero(ordered.ravel()[:-1] > ordered.ravel()[1:])
            swap = swap[(swap + 1) % n > 0]
            if not swap.size:
                return order, ordered
            if 8 * swap.size > rows.size:
                break
            swap = swap[np.diff(swap, prepend=-2) > 1]
            for array in (order.ravel(), ordered.ravel()):
                array[swap], array[swap + 1] = array[swap + 1], array[swap]
    order = np.argsort(rows) + offsets
    return order, flat[order]


def _coarse_keys(x: Array) -> Array:
    """int32 keys spread over each series' own range, which order it but for near ties."""
    keys, missing = _integer_keys(x.astype(jnp.float32)).astype(jnp.float32), jnp.isnan(x)
    low = jnp.min(keys, axis=-1, keepdims=True, initial=jnp.inf)
    high = jnp.max(jnp.where(missing, low, keys), axis=-1, keepdims=True, initial=-jnp.inf)
    share = jnp.where(missing, 1.01, (keys - low) / jnp.maximum(high - low, 1))
    return (share * 2e9).astype(jnp.int32)


def _host_rank(keys: np.ndarray, coarse: np.ndarray, ties: str) -> np.ndarray:
    order, ordered = _host_order(keys.reshape(-1, keys.shape[-1]), coarse)
    starts = np.ones(order.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=starts[:, 1:])
    del ordered
    ranks = np.empty(keys.size, f"f{keys.itemsize}")
    untied = np.arange(1, keys.shape[-1] + 1, dtype=ranks.dtype)
    ranks[order] = untied if starts.all() else _sorted_ranks(starts, ties)
    return ranks.reshape(keys.shape)


@modes.jit_by_mode
def rank(x: Array, ties: str) -> Array:
    """Ranks from 1, shared among ties as their "average", "min" or "max". NaN stays NaN."""

    def one_in_xla(keys: Array, _coarse: Array) -> Array:
        index = jnp.arange(keys.size, dtype=jnp.int32)
        keys, order = lax.sort((keys, index), num_keys=1, is_stable=False)
        starts = (keys != jnp.roll(keys, 1)).at[0].set(True)
        low = lax.cummax(jnp.where(starts, index, 0)).astype(x.dtype) + 1
        high = lax.cummin(jnp.where(jnp.roll(starts, -1), index, keys.size), reverse=True) + 1
        shared = {"min": low, "max": high, "average": (low + high) / 2}[ties].astype(x.dtype)
        return shared.at[order].set(shared, unique_indices=True)

    # Each NaN gets a key of its own, so that padding does not look like a tie.
    keys, missing = _integer_keys(lax.stop_gradient(x)), jnp.isnan(x)
    keys += jnp.where(missing, lax.broadcasted_iota(keys.dtype, x.shape, x.ndim - 1) % 2**21, 0)
    coarse = _coarse_keys(lax.stop_gradient(x[..., : 1024 * (x.shape[-1] <= 1024)]))
    in_xla = jnp.vectorize(one_in_xla, signature="(n),(m)->(n)")
    result = _shaped(x, x.shape[-1], x.dtype)
    return jnp.where(
        missing, jnp.nan, by_platform(partial(_host_rank, ties=ties), in_xla, result, keys, coarse)
    )


def smallest_ranks(ranks: Array, count: int) -> Array:
    """`smallest` for ranks, which float32 holds exactly up to 2^23 and sorts faster."""
    exact = ranks.astype(jnp.float32) if ranks.shape[-1] < 1 << 23 else ranks
    return smallest(exact, min(count, ranks.shape[-1])).astype(ranks.dtype)
