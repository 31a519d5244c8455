"""Names a program by all that it depends on, in a way that holds from one process to the next."""

import copyreg
import dataclasses
import enum
import functools
import hashlib
import os
import pathlib
import platform
import sys
import types
from collections.abc import Mapping

import jax
import jaxlib
import numpy as np
import optax
import scipy
from jax import stages
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial, PyTreeDef

from jaxevt._core.compilation import sources
from jaxevt._core.compilation.devices import visible_cores
from jaxevt._core.pickling import home_of
from jaxevt._core.pytree import Origin

_PLAIN = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (type(None), tuple, list, dict, Partial)
# What a processor's entry says of its kind, as opposed to its present speed or its number.
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa", "cpu\t")
_COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE")


class _NamelessError(Exception):
    """The value may mean something else in another process."""


# XLA reads these once, at a time that we cannot see.
_FLAGS_ON_IMPORT = [os.environ.get(name) for name in _COMPILER_VARIABLES]


@functools.cache
def _processor() -> list[str]:
    try:
        first = pathlib.Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:  # with nothing to go by, a program serves only the machine that made it
        return [platform.machine(), platform.processor(), platform.node()]
    return [platform.machine(), *(row for row in first.splitlines() if row.startswith(_CPU_FIELDS))]


def _surroundings(device: jax.Device) -> list[object]:
    settings = {
        name: sorted(map(str, value)) if isinstance(value, (set, frozenset)) else str(value)
        for name, value in jax.config.values.items()
    }
    return [
        sys.version,
        [library.__version__ for library in (jax, jaxlib, np, optax, scipy)],
        sorted(settings.items()),
        [_FLAGS_ON_IMPORT, [os.environ.get(name) for name in _COMPILER_VARIABLES]],
        [device.id, device.platform, device.device_kind, device.client.platform_version],
        getattr(device, "compute_capability", None),
        _processor(),
        # XLA splits long sums by the number of its threads.
        visible_cores(),
    ]


def _import_path(value: object, modules: set[str]) -> str:
    """Of a class or other object of ours. A user's is more than its name."""
    module, name = home_of(value), getattr(value, "__qualname__", "")
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    if module not in sources.TEXTS or found is not value:
        raise _NamelessError
    modules.add(module)
    return f"{module}.{name}"


def _describe_function(function: types.FunctionType, modules: set[str]) -> object:
    """By its place in our source, and the values that it closes over."""
    code = function.__code__
    path = pathlib.Path(code.co_filename)
    if not path.is_relative_to(sources.PACKAGE) or code.co_name == "<lambda>":
        raise _NamelessError
    modules.add(module := sources.module_at(path))
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    place = f"{module}:{code.co_firstlineno}:{code.co_qualname}"
    return place, _describe(cells, modules) if cells else None


def _is_key_dtype(value: object) -> bool:
    return type(value).__name__ == "KeyTy"


def _describe(value: object, modules: set[str]) -> object:
    """It adds to `modules` those that define the classes and functions which it meets."""
    kind, describe = type(value), functools.partial(_describe, modules=modules)
    if kind in _PLAIN:
        return value
    if type(value) is tuple or type(value) is list:
        return [kind.__name__, *map(describe, value)]
    if isinstance(value, enum.Enum):
        return [describe(kind), value.name]
    if isinstance(value, (np.dtype, np.generic, Origin)) or _is_key_dtype(value):
        return repr(value)
    if isinstance(value, PyTreeDef):
        return ["tree", describe(value.node_data()), *map(describe, value.children())]
    if isinstance(value, type):
        if value in (*_PLAIN, *_CONTAINERS):
            return value.__name__
        if (recipe := copyreg.dispatch_table.get(kind)) is not None:  # a class made at run time
            return describe(recipe(value))
        return _import_path(value, modules)
    if isinstance(value, tuple):
        return [describe(kind), *map(describe, value)]
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return [describe(kind), *(describe(getattr(value, field.name)) for field in fields)]
    if isinstance(value, types.FunctionType):
        return _describe_function(value, modules)
    if isinstance(value, functools.partial) and not isinstance(value, Partial):
        return ["partial", describe((value.func, value.args, sorted(value.keywords.items())))]
    return _import_path(value, modules)


def name_of(call: object, device: jax.Device) -> str | None:
    """The file name for a call, given as nested static values; None if it cannot have one."""
    if not sources.TEXTS or jax.process_count() > 1:
        return None
    # That module compiles the call, whether or not the call's own modules import it.
    modules = {"jaxevt._core.compilation.programs"}
    try:
        described = _describe(call, modules)
    except (_NamelessError, RecursionError):
        return None
    return _digest([described, sources.digests(modules), _surroundings(device)])


def name_of_program(
    traced: stages.Traced,
    lowered: stages.Lowered,
    options: Mapping[str, object],
    device: jax.Device,
) -> str:
    """The file name for machine code, which is the same for equal programs from any source."""
    jaxpr = traced.jaxpr.jaxpr
    # The text lacks the arguments that go unused, and has a name of its own for each trace.
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    text = lowered.as_text().replace(traced.fun_name, "", 1)
    ends = [jax.tree.leaves(lowered.args_info), traced.jaxpr.out_avals]
    return _digest([text, used, ends, sorted(options.items()), _surroundings(device)])


def _digest(parts: list[object]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
