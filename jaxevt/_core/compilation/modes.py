"""What a kernel may ask about the program that it is traced into."""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
from jax import lax

from jaxevt._core.pytree import Array, PyTree, T


class Size(enum.IntEnum):
    """How much a program has to do, which sets how much its compilation may cost."""

    TINY = 0  # as SMALL, and its machine code is left unpolished
    SMALL = 1  # it takes no short cuts that need more code, and never calls back into Python
    LARGE = 2


class Mode(NamedTuple):
    """By default that of a program which is part of a user's, and so may run anywhere."""

    size: Size = Size.LARGE
    on_cpu: bool | None = None


_allows_callbacks = True
_mode = contextvars.ContextVar("mode", default=Mode())  # noqa: B039


def is_small() -> bool:
    return _mode.get().size < Size.LARGE


def is_tiny() -> bool:
    """Whether nothing but the length of the code matters."""
    return _mode.get() == Mode(Size.TINY, on_cpu=True)


def on_cpu() -> bool | None:
    """None if the program may run anywhere."""
    return _mode.get().on_cpu


def may_call_back() -> bool:
    """Into Python. A program that does cannot be kept on disk."""
    return _allows_callbacks and not is_small()


def allow_callbacks(allowed: bool) -> None:
    global _allows_callbacks
    if allowed != _allows_callbacks:
        _allows_callbacks = allowed
        jax.clear_caches()


def in_force() -> tuple[bool, Mode]:
    return _allows_callbacks, _mode.get()


@contextlib.contextmanager
def traced_in(mode: Mode) -> Iterator[None]:
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


def by_device(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arguments: PyTree) -> T:
    """Calls one of two functions. If the device is not known yet, both are traced."""
    if (is_known := _mode.get().on_cpu) is not None:
        return (on_cpu if is_known else elsewhere)(*arguments)

    def within(function: Callable[..., T], is_on_cpu: bool) -> Callable[..., T]:
        def branch(*arguments: PyTree) -> T:
            with traced_in(_mode.get()._replace(on_cpu=is_on_cpu)):
                return function(*arguments)

        return branch

    return lax.platform_dependent(
        *arguments, cpu=within(on_cpu, True), default=within(elsewhere, False)
    )


def jit_by_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """`jax.jit` with all arguments but the first static, and a trace for each mode."""
    jitted = jax.jit(lambda x, options, _modes: function(x, *options), static_argnums=(1, 2))

    @functools.wraps(function)
    def call(x: Array, *options: Hashable) -> Array:
        return jitted(x, options, in_force())

    return call
