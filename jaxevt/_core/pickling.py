"""Pickles that do not say where our code is.

A result is pickled as a call of one loader, with the number of the format, the name of its kind and
its fields by name. So are its JAX arrays. A class or a function is pickled under its public name.
"""

import copy
import copyreg
import dataclasses
import functools
import inspect
import types
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxevt._core import migrations
from jaxevt._core.migrations import FORMAT, State

C = TypeVar("C", bound=type)
T = TypeVar("T")
_BUILDERS: dict[str, Callable[[State], object]] = {}
_KINDS: dict[type, str] = {}
_BY_NAME: dict[str, object] = {}
_HOMES: dict[int, str] = {}


def _unpickle(number: int, kind: str, state: State) -> object:
    """Pickles call this as `jaxevt._unpickle`, so that name and these arguments must stay."""
    if number > FORMAT:
        raise ValueError(f"this pickle has format {number}, which needs a newer jaxevt")
    state = migrations.upgraded(number, kind, state)
    if kind not in _BUILDERS:
        raise ValueError(f"this pickle holds a {kind!r}, which needs a newer jaxevt")
    return _BUILDERS[kind](_mapped(_unwrapped, state))


_unpickle.__module__ = "jaxevt"


def stored(kind: str) -> Callable[[C], C]:
    """Lets a result hold a private dataclass or named tuple. Renaming it leaves `kind` as it is."""

    def register(cls: C) -> C:
        _BY_NAME[kind] = pickled_as(kind, cls)
        built_by(kind, functools.partial(_built, cls))
        return pickles_subclasses(cls) if dataclasses.is_dataclass(cls) else cls

    return register


def pickles_subclasses(cls: C) -> C:
    """A user's subclass is pickled under its own name, but its arrays as ours are."""
    cls.__getstate__ = _get_state  # type: ignore[method-assign, assignment]
    cls.__setstate__ = _set_state  # type: ignore[attr-defined]
    return cls


def pickled_as(kind: str, cls: C) -> C:
    """For this class alone: a user's subclass is pickled under its own name."""
    _KINDS[cls] = kind
    copyreg.pickle(cls, _reduced)
    return cls


def built_by(kind: str, builder: Callable[[State], object]) -> None:
    _BUILDERS[kind] = builder


def publish(*namespaces: types.ModuleType) -> None:
    """Gives each public thing the name of the first namespace that exports it."""
    for namespace in reversed(namespaces):
        for name in namespace.__all__:
            if inspect.ismodule(value := getattr(namespace, name)):
                continue
            _HOMES.setdefault(id(value), value.__module__)
            value.__module__ = namespace.__name__
            kind = f"{namespace.__name__}.{name}".removeprefix("jaxevt.")
            _BY_NAME[kind] = value
            if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
                stored(kind)(value)
    migrations.serve_old_names(_BY_NAME, _unpickle)


def home_of(value: object) -> str:
    """The module that defines something, whichever one publishes it."""
    return _HOMES.get(id(value)) or getattr(value, "__module__", None) or ""


def attach(result: T, name: str, value: object, is_storable: bool = True) -> T:
    """Keeps something beside a result's leaves. What no pickle could hold is left out of it."""
    vars(result)[name if is_storable else f"_kept{name}"] = value
    return result


def attached(result: object, name: str) -> object:
    return vars(result).get(name) or vars(result).get(f"_kept{name}")


def _reduced(value: object) -> tuple[Callable[..., object], tuple[int, str, State]]:
    """What a result keeps only to save time, under a name that starts `_kept`, is left out."""
    state = getattr(value, "_asdict", dict)() | getattr(value, "__dict__", {})
    state = {name: part for name, part in state.items() if not name.startswith("_kept")}
    return _unpickle, (FORMAT, _KINDS[type(value)], _mapped(_wrapped, state))


@dataclasses.dataclass
class _Array:
    """JAX's own pickle names its private code, and is rounded on opening if x64 is off."""

    array: jax.Array

    def __reduce__(self) -> tuple[Callable[..., object], tuple[int, str, State]]:
        state = {"values": np.asarray(self.array), "is_weak": jax.typeof(self.array).weak_type}
        return _unpickle, (FORMAT, "Array", state)

    def __deepcopy__(self, memo: dict[int, object]) -> jax.Array:
        return copy.deepcopy(self.array, memo)


def _array(state: State) -> object:
    """It stays a NumPy array if JAX would round it."""
    values = np.asarray(state["values"])
    if jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype:
        return values
    return jax.device_put(values.item() if state["is_weak"] and not values.ndim else values)


built_by("Array", _array)


def _wrapped(part: object) -> object:
    if isinstance(part, jax.Array) and not jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
        return _Array(part)
    return part


def _unwrapped(part: object) -> object:
    """`copy.copy` hands the loader what `_reduced` gave, as it is."""
    return part.array if isinstance(part, _Array) else part


def _mapped(function: Callable[[object], object], state: State) -> State:
    """Through plain containers alone. Unlike `jax.tree.map`, it keeps the order of a dict."""

    def through(part: object) -> object:
        if type(part) is dict:
            return _mapped(function, part)
        if type(part) is tuple or type(part) is list:
            return type(part)(map(through, part))
        return function(part)

    return {name: through(part) for name, part in state.items()}


def _built(cls: type, state: State) -> object:
    """Without `__post_init__`, which has run once. A field that was added takes its default."""
    if not issubclass(cls, tuple):
        return _filled(object.__new__(cls), state)
    fields = cls._fields  # type: ignore[attr-defined]
    value = cls(**{name: state[name] for name in fields if name in state})
    if labels := {name: part for name, part in state.items() if name not in fields}:
        vars(value).update(labels)
    return value


def _filled(value: object, state: State) -> object:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    vars(value).update({f.name: f.default for f in fields if f.default is not dataclasses.MISSING})
    vars(value).update(state)
    return value


def _get_state(value: object) -> State:
    return _mapped(_wrapped, vars(value))


def _set_state(value: object, state: State) -> None:
    """Only a user's subclass comes this way, and the pickles that had no loader."""
    kind, state = _KINDS.get(type(value)), _mapped(_unwrapped, state)
    _filled(value, migrations.upgraded(migrations.LAST_UNNUMBERED, kind, state) if kind else state)
