"""JAX's settings: those that hold for one thread only, and those that our programs set aside."""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import jax

from jaxevt._core.pytree import not_none

# Our kernels broadcast and mix types freely, and would take minutes step by step.
_STANDARD = {
    "jax_numpy_rank_promotion": "allow",
    "jax_numpy_dtype_promotion": "standard",
    "jax_disable_jit": False,
}
_NUMERICAL = (
    "jax_enable_x64",
    "jax_threefry_partitionable",
    "jax_default_prng_impl",
    "jax_default_matmul_precision",
)


def _manager(name: str) -> Callable[[object], contextlib.AbstractContextManager[None]] | None:
    return getattr(jax, name.removeprefix("jax_"), None)


def can_apply(settings: Mapping[str, object]) -> bool:
    """Whether JAX has a context manager for each of these."""
    return all(callable(_manager(name)) for name in settings)


@contextlib.contextmanager
def applied(settings: Mapping[str, object]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(not_none(_manager(name))(value))
        yield


def differing(settings: Mapping[str, object]) -> dict[str, object]:
    """Those of `settings` that are not in force in this thread."""
    here = jax.config.values
    return {name: value for name, value in settings.items() if here[name] != value}


def numerical_settings() -> dict[str, object]:
    """The settings that change results, for a worker in another process."""
    return {name: getattr(jax.config, name) for name in _NUMERICAL}


def full_precision() -> contextlib.AbstractContextManager[None]:
    """For a user's code. A GPU would round a float32 product to 10 bits, unless JAX is set."""
    is_chosen = jax.config.jax_default_matmul_precision is not None  # type: ignore[attr-defined]
    return contextlib.nullcontext() if is_chosen else jax.default_matmul_precision("highest")


@contextlib.contextmanager
def standard_modes() -> Iterator[None]:
    """A context, or a decorator, in which our own arithmetic runs."""
    are_standard = all(getattr(jax.config, name) == value for name, value in _STANDARD.items())
    with contextlib.nullcontext() if are_standard else applied(_STANDARD), full_precision():
        yield
