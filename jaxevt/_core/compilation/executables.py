"""Machine code for one call: loaded from disk, or else traced, compiled and stored."""

import contextlib
import copyreg
import functools
import gc
import pickle
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jaxevt._core.compilation import disk
from jaxevt._core.compilation.modes import Size
from jaxevt._core.compilation.survey import memory_maps
from jaxevt._core.progress import waiting

_PICKLING = threading.Lock()


def compiler_options(size: Size) -> dict[str, Any]:
    """For a CPU. The older emitter compiles sooner, and its code can take half as long again."""
    if size == Size.LARGE:
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": int(size > Size.TINY)}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if size == Size.TINY:  # it makes three kernels of each sum
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes millions of objects, and a tenth of its time would go to searching them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Executable:
    """A function of arrays. If it is not on disk, it compiles when it is first called.

    Attributes:
        shapes: Of its result.
        weight: Its memory maps.
    """

    def __init__(self, shapes: Any, weight: int) -> None:
        self.shapes, self.weight, self._lock = shapes, weight, threading.Lock()
        self._compiled: Any = None
        self._recipe: Any = None

    @classmethod
    def of_trace(cls, traced: Any, name: str | None, options: dict[str, Any]) -> "Executable":
        made = cls(traced.out_info, memory_maps(traced.jaxpr.jaxpr))
        made._recipe = traced, name, options
        return made

    @classmethod
    def from_disk(cls, name: str, device: Any) -> "Executable | None":
        if (content := disk.read(name)) is None:
            return None
        try:
            (code, inputs, outputs), weight = pickle.loads(content)
            if b"lapack_" in code:
                _start_lapack()
            loaded = serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
            found = cls(loaded.out_info, weight)
        except Exception:  # whatever the cause, compiling mends it
            return None
        found._compiled = loaded
        return found

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with waiting(), self._lock:
                if self._compiled is None:
                    self._compile(*self._recipe)
        return self._compiled(*arguments)

    def _compile(self, traced: Any, name: str | None, options: dict[str, Any]) -> None:
        with collector_paused():
            lowered = traced.lower()
        self._compiled, self._recipe = lowered.compile(options or None), None
        if name is not None:
            # A program that calls back into Python cannot be pickled.
            with contextlib.suppress(Exception):
                with _keys_by_name():
                    parts = serialize_executable.serialize(self._compiled)
                disk.write(name, pickle.dumps((parts, self.weight)))


@functools.cache
def _key_type(generator: str) -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl=generator)).dtype


@contextlib.contextmanager
def _keys_by_name() -> Iterator[None]:
    """A plain pickle would copy a key's generator, and JAX would hand that copy to later keys.

    `jax.random.poisson` refuses those, in the user's code too. Any other generator is not stored.
    """
    names = {_key_type(name): name for name in ("threefry2x32", "rbg", "unsafe_rbg")}
    kind = type(next(iter(names)))
    with _PICKLING:
        copyreg.pickle(kind, lambda dtype: (_key_type, (names[dtype],)))
        try:
            yield
        finally:
            del copyreg.dispatch_table[kind]


@functools.cache
def _start_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. A loaded program would crash before."""
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
