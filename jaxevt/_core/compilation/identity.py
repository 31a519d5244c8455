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
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
import scipy
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial, PyTreeDef

from jaxevt._core.compilation.devices import visible_cores

_PACKAGE = pathlib.Path(__file__).parents[2]
_PLAIN = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (type(None), tuple, list, dict, Partial)
# What a processor's entry says of its kind, as opposed to its present speed or its number.
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa", "cpu\t")
_COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE")


class _NamelessError(Exception):
    """The value may mean something else in another process."""


def _digest_of_source() -> str | None:
    digest = hashlib.sha256()
    try:
        for path in sorted(_PACKAGE.rglob("*.py")):
            digest.update(f"{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes() + b"\0")
    except OSError:
        return None
    return digest.hexdigest() if __file__.endswith(".py") and _PACKAGE.is_dir() else None


# Read on import: an upgrade under a running process must not lend the old code its name.
_SOURCE = _digest_of_source()
# XLA reads these once, at a time that we cannot see.
_FLAGS_ON_IMPORT = [os.environ.get(name) for name in _COMPILER_VARIABLES]


@functools.cache
def _processor() -> list[str]:
    try:
        first = pathlib.Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:  # with nothing to go by, a program serves only the machine that made it
        return [platform.machine(), platform.processor(), platform.node()]
    return [platform.machine(), *(row for row in first.splitlines() if row.startswith(_CPU_FIELDS))]


def _surroundings(device: Any) -> list[Any]:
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


def _import_path(value: Any) -> str:
    """Of a class or other object of ours. A user's is more than its name."""
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    if module.partition(".")[0] != "jaxevt" or found is not value:
        raise _NamelessError
    return f"{module}.{name}"


def _describe_function(function: types.FunctionType) -> Any:
    """By its place in our source, and the values that it closes over."""
    code = function.__code__
    path = pathlib.Path(code.co_filename)
    if not path.is_relative_to(_PACKAGE) or code.co_name == "<lambda>":
        raise _NamelessError
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    place = f"{path.relative_to(_PACKAGE)}:{code.co_firstlineno}:{code.co_qualname}"
    return place, _describe(cells) if cells else None


def _is_key_dtype(value: Any) -> bool:
    return type(value).__name__ == "KeyTy"


def _describe(value: Any) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (tuple, list):
        return [kind.__name__, *map(_describe, value)]
    if isinstance(value, (np.dtype, np.generic, enum.Enum)) or _is_key_dtype(value):
        return repr(value)
    if isinstance(value, PyTreeDef):
        return ["tree", _describe(value.node_data()), *map(_describe, value.children())]
    if isinstance(value, type):
        if value in (*_PLAIN, *_CONTAINERS):
            return value.__name__
        if (recipe := copyreg.dispatch_table.get(kind)) is not None:  # a class made at run time
            return _describe(recipe(value))
        return _import_path(value)
    if isinstance(value, tuple):
        return [_describe(kind), *map(_describe, value)]
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return [_describe(kind), *(_describe(getattr(value, field.name)) for field in fields)]
    if isinstance(value, types.FunctionType):
        return _describe_function(value)
    if isinstance(value, functools.partial) and not isinstance(value, Partial):
        return ["partial", _describe((value.func, value.args, sorted(value.keywords.items())))]
    return _import_path(value)


def name_of(call: Any, device: Any) -> str | None:
    """The file name for a call, given as nested static values; None if it cannot have one."""
    if _SOURCE is None or jax.process_count() > 1:
        return None
    try:
        return _digest([_SOURCE, _describe(call), _surroundings(device)])
    except (_NamelessError, RecursionError):
        return None


def name_of_program(traced: Any, lowered: Any, options: Mapping[str, object], device: Any) -> str:
    """The file name for machine code, which is the same for equal programs from any source."""
    jaxpr = traced.jaxpr.jaxpr
    # The text lacks the arguments that go unused, and has a name of its own for each trace.
    _, used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    text = lowered.as_text().replace(traced.fun_name, "", 1)
    ends = [jax.tree.leaves(lowered.args_info), traced.jaxpr.out_avals]
    return _digest([text, used, ends, sorted(options.items()), _surroundings(device)])


def _digest(parts: list[object]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
