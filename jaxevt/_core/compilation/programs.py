"""Compiles functions, and bounds the memory that their programs hold.

`jax.jit` keeps a program for as long as its function lives, and each holds hundreds of memory
maps, of which Linux allows 65,000. Here each shape gets a `jit` of its own, which can be dropped.
A call that runs at once, and holds only our code, gets an `Executable`, which can also be stored.
"""

import collections
import contextlib
import dataclasses
import functools
import math
import secrets
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.extend import core
from jax.tree_util import PyTreeDef

from jaxevt._core.compilation import disk, modes
from jaxevt._core.compilation.context import is_staging, placement_of, store_of_settings
from jaxevt._core.compilation.devices import default_device
from jaxevt._core.compilation.executables import (
    Executable,
    collector_paused,
    compiler_options,
)
from jaxevt._core.compilation.fingerprints import fingerprint
from jaxevt._core.compilation.identity import name_of
from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.compilation.modes import Mode
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.compilation.survey import memory_maps
from jaxevt._core.compilation.user_code import find_user_code, has_user_code, probing, version_of
from jaxevt._core.progress import waiting
from jaxevt._core.pytree import PyTree, is_traced

Jitted: TypeAlias = Any  # JAX has no public type with its `trace` and `clear_cache`


@dataclasses.dataclass(frozen=True, eq=False)
class _Entry:
    """Without `jitted`, it keeps an `Executable` alive for each state of JAX's settings."""

    jitted: Jitted
    weight: int = 1
    shapes: PyTree = None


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
            if old.jitted is not None:
                old.jitted.clear_cache()
        return entry

    def remove(self, key: Hashable) -> None:
        with self.lock:
            if (entry := self.entries.pop(key, None)) is not None:
                self.load -= entry.weight


# Programs weigh about as many memory maps as they take. Traces take none, and are counted.
_OWN, _USERS, _TRACES = _Pool(25_000), _Pool(12_000), _Pool(128)
_MOST_OF_USERS = 32
# A lock for each program that is being loaded or traced, so that threads do not repeat the work.
_building = weakref.WeakValueDictionary[Hashable, Any]()


class _Call(NamedTuple):
    """All that a program depends on, besides the settings that JAX keeps track of."""

    function: Hashable
    static: tuple[Hashable, ...]
    tree: PyTreeDef
    kinds: tuple[object, ...]
    mode: Hashable
    placement: Sequence[PyTree] | None = None


class Program:
    """A call that is traced but not yet run.

    Attributes:
        shapes: Of its result.
    """

    def __init__(self, run: Callable[[], PyTree], shapes: PyTree) -> None:
        self._run, self.shapes = run, shapes

    def run(self) -> PyTree:
        with standard_modes(), interruptible():
            return self._run()


class Compiled:
    """Like `jax.jit` with the first `static` arguments static. It takes no keywords.

    `mode` gives, from the static arguments, that of a call which runs at once. The result
    may take the memory of the argument in the place `donated`.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        static: int = 0,
        mode: Callable[..., Mode] | None = None,
        donated: int | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._mode, self._donated = function, static, mode, donated

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self.prepare(*arguments)
        if not is_traced(arguments[self._static :]):
            check_fits_in_memory(
                "the result", size_in_bytes(program.shapes), None, default_device()
            )
        return program.run()

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., PyTree]:
        return self if instance is None else types.MethodType(self, instance)

    def prepare(self, *arguments: PyTree) -> Program:
        static = arguments[: self._static]
        leaves, tree = jax.tree.flatten(arguments[self._static :])
        mode = jax.config.jax_enable_x64, modes.in_force()  # type: ignore[attr-defined]
        key: Any = _Call(self, static, tree, tuple(map(_kind, leaves)), mode)
        if (placement := placement_of(leaves)) is not None:
            with standard_modes():
                executable = self._executable(key._replace(placement=placement), arguments)
            if executable is not None:
                bound = functools.partial(executable, *arguments[self._static :])
                return Program(bound, executable.shapes)
        if entry := _OWN.get(key):
            return Program(functools.partial(entry.jitted, *arguments), entry.shapes)

        user_code = list(find_user_code((static, tree)))
        if user_code and probing.get():
            return Program(functools.partial(self._function, *arguments), None)
        key = (key, *map(version_of, user_code)) if user_code else key
        known = _TRACES.get(key)
        jitted = (known or _TRACES.add(key, _Entry(self._jitted_anew()))).jitted
        with standard_modes(), contextlib.nullcontext() if known else waiting():
            traced, staging = jitted.trace(*arguments), is_staging()
        program, shapes = traced.jaxpr, traced.out_info
        if not (staging or user_code):
            _TRACES.remove(key)
            _OWN.add(key, _Entry(jitted, memory_maps(program.jaxpr), shapes))
        # A program has more inputs than the call if a user's code reads tracers.
        if staging or not user_code or len(program.in_avals) != len(leaves):
            return Program(functools.partial(jitted, *arguments), shapes)
        shared, outputs = _shared(program), jax.tree.structure(shapes)

        def run() -> PyTree:
            with waiting() if shared.is_new else contextlib.nullcontext():
                return jax.tree.unflatten(outputs, shared.jitted(*leaves))

        return Program(run, shapes)

    def _executable(self, key: _Call, arguments: tuple[PyTree, ...]) -> Executable | None:
        """For a call that runs at once, and holds none of a user's code."""
        if (known := store_of_settings()) is None:
            return None
        if (entry := _OWN.get(key)) and (found := known.get(entry)):
            return found
        if has_user_code((key.static, key.tree)):
            return None
        with waiting(), _building.setdefault(key, threading.RLock()):
            if (entry := _OWN.get(key)) and (found := known.get(entry)):
                return found
            found = self._load_or_trace(key, arguments)
            known[_OWN.add(key, _Entry(None, found.weight))] = found
        return found

    def _load_or_trace(self, key: _Call, arguments: tuple[PyTree, ...]) -> Executable:
        placed = [sharding and min(sharding.device_set) for sharding in key.placement or ()]
        device = next(filter(None, placed), None) or default_device()
        where = [sharding and str(sharding) for sharding in key.placement or ()]
        call = key._replace(function=self._function, placement=where)
        name = name_of(call, device) if disk.folder() else None
        if name is not None and (found := Executable.from_disk(name, device)):
            return found
        name = name if name and disk.can_write() else None
        # What comes out of JAX's own cache serialises without its code. A new name never does.
        jitted = self._jitted_anew(f"_{secrets.token_hex(8)}" if name else "")
        mode = self._mode(*key.static) if self._mode else Mode()
        with modes.traced_in(mode), collector_paused():
            traced = jitted.trace(*arguments)
        jitted.clear_cache()
        options = compiler_options(mode.size) if device.platform == "cpu" else {}
        return Executable.of_trace(traced, name, options, device)

    def _jitted_anew(self, suffix: str = "") -> Jitted:
        @functools.wraps(self._function)
        def own(*arguments: PyTree) -> PyTree:
            return self._function(*arguments)

        own.__name__ += suffix
        return jax.jit(own, static_argnums=range(self._static), donate_argnums=self._donated)


def _kind(leaf: PyTree) -> tuple[object, ...]:
    if not hasattr(leaf, "dtype"):
        return (type(leaf),)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


class _Shared(NamedTuple):
    jitted: Jitted
    is_new: bool


def _shared(program: core.ClosedJaxpr) -> _Shared:
    """The one compiled function for all programs that equal this."""
    key = fingerprint(program)
    if found := _USERS.get(key):
        return _Shared(found.jitted, False)
    weight = max(memory_maps(program.jaxpr), _USERS.limit // _MOST_OF_USERS)
    jitted = jax.jit(lambda *leaves: core.jaxpr_as_fun(program)(*leaves))
    return _Shared(_USERS.add(key, _Entry(jitted, weight)).jitted, True)


def compiled(
    static: int = 0, mode: Callable[..., Mode] | None = None, donated: int | None = None
) -> Callable[[Callable[..., PyTree]], Compiled]:
    """The decorator for every function that users can reach with shapes or code of their own."""
    return functools.partial(Compiled, static=static, mode=mode, donated=donated)


def size_in_bytes(shapes: PyTree) -> int:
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
