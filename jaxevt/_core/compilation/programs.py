"""Compiles functions, and bounds the memory that their programs hold.

`jax.jit` keeps a program for as long as its function lives, and each holds hundreds of memory
maps, of which Linux allows 65,000. Here each shape gets a `jit` of its own, which can be dropped.
"""

import collections
import contextlib
import functools
import math
import threading
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxevt._core.compilation.fingerprints import fingerprint
from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.compilation.user_code import find_user_code, probing, version_of
from jaxevt._core.pytree import Array, is_traced


class _Entry(NamedTuple):
    jitted: Any
    weight: int = 1
    shapes: Any = None


class _Pool:
    """Jitted functions, of which those used longest ago go once the weights pass a limit."""

    def __init__(self, limit: int) -> None:
        self.limit, self.load, self.lock = limit, 0, threading.Lock()
        self.entries = collections.OrderedDict[Hashable, _Entry]()

    def get(self, key: Hashable) -> _Entry | None:
        with self.lock:
            if (entry := self.entries.get(key)) is not None:
                self.entries.move_to_end(key)
            return entry

    def add(self, key: Hashable, entry: _Entry) -> _Entry:
        """Returns what is kept under the key, which another thread may have put there first."""
        dropped = []
        with self.lock:
            if key not in self.entries:
                self.entries[key], self.load = entry, self.load + entry.weight
            entry = self.entries[key]
            while self.load > self.limit and len(self.entries) > 1:
                dropped.append(self.entries.popitem(last=False)[1])
                self.load -= dropped[-1].weight
        for old in dropped:
            # A trace can refer to its own function, which JAX would then never let go.
            old.jitted.clear_cache()
        return entry

    def remove(self, key: Hashable) -> None:
        with self.lock:
            if (entry := self.entries.pop(key, None)) is not None:
                self.load -= entry.weight


# Programs weigh about as many memory maps as they take. Traces take none, and are counted.
_OWN, _USERS, _TRACES = _Pool(25_000), _Pool(12_000), _Pool(128)
_MOST_OF_USERS = 32


@jax.jit
def _constant() -> Array:
    return jnp.zeros((), bool)


def is_staging() -> bool:
    """Whether a call now would become part of a larger program, instead of running."""
    return is_traced(_constant())


def _memory_maps(jaxpr: Any) -> int:
    seen, waiting = {jaxpr}, [jaxpr]
    while waiting:
        for equation in waiting.pop().eqns:
            inner = set(core.jaxprs_in_params(equation.params)) - seen
            seen |= inner
            waiting += inner
    return 50 + sum(len(each.eqns) for each in seen) // 6


class Program:
    """A call that is traced but not yet run.

    Attributes:
        shapes: Of its result.
    """

    def __init__(self, run: Callable[[], Any], shapes: Any) -> None:
        self._run, self.shapes = run, shapes

    def run(self) -> Any:
        with standard_modes(), interruptible():
            return self._run()


class Compiled:
    """Like `jax.jit` with the first `static` arguments static. It takes no keywords."""

    def __init__(self, function: Callable[..., Any], static: int = 0) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, static

    def __call__(self, *arguments: Any) -> Any:
        program = self.prepare(*arguments)
        if not is_traced(arguments[self._static :]):
            check_fits_in_memory("the result", size_in_bytes(program.shapes))
        return program.run()

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def prepare(self, *arguments: Any) -> Program:
        static = arguments[: self._static]
        leaves, tree = jax.tree.flatten(arguments[self._static :])
        kinds = [(getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves]
        key: Any = (self, static, tree, tuple(kinds), jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        if entry := _OWN.get(key):
            return Program(functools.partial(entry.jitted, *arguments), entry.shapes)

        user_code = list(find_user_code((static, tree)))
        if user_code and probing.get():
            return Program(functools.partial(self._function, *arguments), None)
        key = (key, *map(version_of, user_code)) if user_code else key
        jitted = (_TRACES.get(key) or _TRACES.add(key, _Entry(self._jitted_anew()))).jitted
        with standard_modes():
            traced, staging = jitted.trace(*arguments), is_staging()
        program, shapes = traced.jaxpr, traced.out_info
        if not (staging or user_code):
            _TRACES.remove(key)
            _OWN.add(key, _Entry(jitted, _memory_maps(program.jaxpr), shapes))
        # A program has more inputs than the call if a user's code reads tracers.
        if staging or not user_code or len(program.in_avals) != len(leaves):
            return Program(functools.partial(jitted, *arguments), shapes)
        shared, outputs = _shared(program), jax.tree.structure(shapes)
        return Program(lambda: jax.tree.unflatten(outputs, shared(*leaves)), shapes)

    def _jitted_anew(self) -> Any:
        @functools.wraps(self._function)
        def own(*arguments: Any) -> Any:
            return self._function(*arguments)

        return jax.jit(own, static_argnums=range(self._static))


def _shared(program: Any) -> Any:
    """The one compiled function for all programs that equal this."""
    key = fingerprint(program)
    if found := _USERS.get(key):
        return found.jitted
    weight = max(_memory_maps(program.jaxpr), _USERS.limit // _MOST_OF_USERS)
    jitted = jax.jit(lambda *leaves: core.jaxpr_as_fun(program)(*leaves))
    return _USERS.add(key, _Entry(jitted, weight)).jitted


def compiled(static: int = 0) -> Callable[[Callable[..., Any]], Compiled]:
    """The decorator for every function that users can reach with shapes or code of their own."""
    return functools.partial(Compiled, static=static)


def size_in_bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C inside one of NumPy's sorts reaches Python as an error of XLA's."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise
