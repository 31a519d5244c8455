"""Values that are equal when two traced programs compute the same thing."""

import hashlib
import weakref
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core, linear_util

from jaxevt._core.pytree import is_traced


class Fingerprint:
    """The equations and constants of a program, without the names of its variables."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self.parts == other.parts


class _Identity(NamedTuple):
    """Stands for an object that cannot be hashed, and keeps its id from being reused."""

    value: object

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


# The library's inner programs recur as the same objects, so each is walked once.
_known: weakref.WeakKeyDictionary[core.Jaxpr | core.ClosedJaxpr, Fingerprint] = (
    weakref.WeakKeyDictionary()
)


def fingerprint(program: core.Jaxpr | core.ClosedJaxpr) -> Fingerprint:
    """Of a jaxpr, with its constants if it has any."""
    if (found := _known.get(program)) is not None:
        return found
    jaxpr, numbers = getattr(program, "jaxpr", program), dict[core.Var, int]()

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _of_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def defined(variables: Sequence[core.Var]) -> tuple[Hashable, ...]:
        return tuple((name(variable), variable.aval) for variable in variables)

    parts = [defined([*jaxpr.constvars, *jaxpr.invars])]
    parts.append(tuple(map(_of_array, getattr(program, "consts", ()))))
    for equation in jaxpr.eqns:
        # A reduction holds its Python function beside the jaxpr that was traced from it.
        params = {key: value for key, value in equation.params.items() if key != "computation"}
        params.pop("name", None)
        if equation.primitive.name == "custom_vmap_call":  # its rule is made anew at each trace
            params["rule"] = params["rule"].__qualname__
        inputs, outputs = tuple(map(name, equation.invars)), defined(equation.outvars)
        # The context holds the settings that were in force, such as how random bits are made.
        parts.append((equation.primitive, inputs, outputs, _of_param(params), equation.ctx))
    parts.append(tuple(map(name, jaxpr.outvars)))
    found = _known[program] = Fingerprint(tuple(parts))
    return found


def _of_array(value: object) -> Hashable:
    if is_traced(value):
        return jax.typeof(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return str(value.dtype), _of_array(jax.random.key_data(value))
    array = np.asarray(value)
    if array.dtype == object:
        return _Identity(value)
    content = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(content).digest() if array.ndim else content


def _of_param(value: object) -> Hashable:
    if isinstance(value, (core.Jaxpr, core.ClosedJaxpr)):
        return fingerprint(value)
    if isinstance(value, (tuple, list)):
        return tuple(map(_of_param, value))
    if isinstance(value, Mapping):
        return tuple((key, _of_param(item)) for key, item in value.items())
    if isinstance(value, (np.ndarray, jax.Array)):
        return _of_array(value)
    if isinstance(value, linear_util.WrappedFun):
        # A derivative rule is wrapped anew at each trace, and follows from the function it is for.
        return value.debug_info.func_src_info
    if str(getattr(value, "__module__", "")).startswith("jaxevt._core.numerics.sorting"):
        # Our callbacks stand beside the XLA code that they equal.
        return value.__qualname__  # type: ignore[attr-defined]
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
