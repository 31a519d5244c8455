"""Checks of options. Each error names the argument, its value and the fix."""

import numbers
from collections.abc import Callable, Collection, Sequence

import jax
import numpy as np

from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.pytree import Array, Key, Numbers, Real, is_traced


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name}={value!r} is not known: use one of {list(choices)}")


def check_values(
    name: str, values: Real, is_valid: Callable[[np.ndarray], Numbers], wanted: str
) -> None:
    """Refuses concrete values that fail `is_valid`. Traced ones cannot be read, and pass."""
    if is_traced(values):
        return
    values = np.asarray(values)
    wrong = values[~np.asarray(is_valid(values))]
    if wrong.size:
        raise ValueError(f"{name} must be {wanted}, but got {wrong.flat[0]:g}")


def check_positive(name: str, values: Real) -> None:
    """NaN passes: it is how a failed series hands on its parameters."""
    check_values(name, values, lambda v: ~(v <= 0), "positive")


def check_probability(name: str, values: Real) -> None:
    check_values(name, values, lambda v: (v > 0) & (v < 1), "between 0 and 1, both excluded")


def check_level(level: float) -> None:
    check_probability("level (0.95 for 95%)", level)


def as_count(name: str, value: object, minimum: int = 1) -> int:
    """A Python integer, for options that fix the shape of a result."""
    if isinstance(value, (np.ndarray, jax.Array)) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number known before tracing, but got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}")
    return int(value)


def replicate_numbers(replicates: int, minimum: int = 1) -> np.ndarray:
    """0, which stands for the data itself, and then the number of each replicate."""
    count = as_count("replicates", replicates, minimum) + 1
    check_fits_in_memory(f"replicates={replicates:,}", 4 * count)
    return np.arange(count, dtype=np.int32)


def as_key(key: Key) -> Array:
    """A typed PRNG key from a key of either style or an integer seed."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key))
    if isinstance(key, (jax.Array, np.ndarray)):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.ndim == 0:
                return key  # type: ignore[return-value]
        elif key.ndim == 0 and np.issubdtype(key.dtype, np.integer):
            return jax.random.key(key)
        elif key.ndim == 1 and key.dtype == np.uint32:
            return jax.random.wrap_key_data(key)  # type: ignore[arg-type]
    raise TypeError(f"key must be an integer seed or one jax.random.key, but got {key!r}")


def as_shape(sample_shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = sample_shape if isinstance(sample_shape, (tuple, list)) else (sample_shape,)
    return tuple(as_count("sample_shape", size, minimum=0) for size in sizes)
