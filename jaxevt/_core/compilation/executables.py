"""Machine code for one call: loaded from disk, or else traced, compiled and stored."""

import contextlib
import copyreg
import functools
import gc
import os
import pickle
import threading
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import stages
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxevt._core.compilation import disk
from jaxevt._core.compilation.identity import name_of_program
from jaxevt._core.compilation.modes import Size
from jaxevt._core.compilation.survey import memory_maps
from jaxevt._core.progress import waiting
from jaxevt._core.pytree import PyTree

_PICKLING = threading.Lock()


def compiler_options(size: Size) -> dict[str, int | str]:
    """For a CPU. The older emitter compiles sooner, and its code can take half as long again."""
    if size == Size.LARGE:
        return {}
    options: dict[str, int | str] = {"xla_backend_optimization_level": int(size > Size.TINY)}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if size == Size.TINY:  # it makes three kernels of each sum
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    chosen = os.environ.get("XLA_FLAGS", "")  # a user's choice stands
    return {name: value for name, value in options.items() if f"--{name}=" not in chosen}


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

    It is stored as two files. That of the call is named after our source, and spares the trace. It
    refers to the machine code, which is named after the program, and so outlasts an upgrade.

    Attributes:
        shapes: Of its result.
        weight: Its memory maps.
    """

    def __init__(self, shapes: PyTree, weight: int) -> None:
        self.shapes, self.weight, self._lock = shapes, weight, threading.Lock()
        self._compiled: stages.Compiled | None = None
        self._recipe: PyTree = None

    @classmethod
    def of_trace(
        cls,
        traced: stages.Traced,
        name: str | None,
        options: dict[str, int | str],
        device: jax.Device,
    ) -> "Executable":
        made = cls(traced.out_info, memory_maps(traced.jaxpr.jaxpr))
        made._recipe = traced, name, options, device
        return made

    @classmethod
    def from_disk(cls, name: str, device: jax.Device) -> "Executable | None":
        if (content := disk.read(name)) is None:
            return None
        try:
            program, inputs, outputs, weight = pickle.loads(content)
        except Exception:  # whatever the cause, compiling mends it
            return None
        if (loaded := _loaded(program, inputs, outputs, device)) is None:
            return None
        found = cls(loaded.out_info, weight)
        found._compiled = loaded
        return found

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._compiled is None:
            with waiting(), self._lock:
                if self._compiled is None:
                    self._compiled, self._recipe = self._compile(*self._recipe), None
        return self._compiled(*arguments)

    def _compile(
        self,
        traced: stages.Traced,
        name: str | None,
        options: dict[str, int | str],
        device: jax.Device,
    ) -> stages.Compiled:
        with collector_paused():
            lowered = traced.lower()
        if name is None:
            return lowered.compile(options or None)
        program = name_of_program(traced, lowered, options, device)
        trees = jax.tree.structure(lowered.args_info), lowered.out_tree
        found = _loaded(program, *trees, device)
        compiled = found or lowered.compile(options or None)
        # A program that calls back into Python cannot be pickled.
        with contextlib.suppress(Exception):
            if found is None:
                with _keys_by_name():
                    code, *_ = serialize_executable.serialize(compiled)
                disk.write(program, code)
            disk.write(name, pickle.dumps((program, *trees, self.weight)))
        return compiled


def _loaded(
    program: str, inputs: PyTreeDef, outputs: PyTreeDef, device: jax.Device
) -> stages.Compiled | None:
    if (code := disk.read(program)) is None:
        return None
    try:
        if b"lapack_" in code:
            _start_lapack()
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    except Exception:  # whatever the cause, compiling mends it
        return None


@functools.cache
def _key_type(generator: str) -> DTypeLike:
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
