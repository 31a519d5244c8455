"""Knows a user's function by what it computes now.

JAX knows a function by its identity. That misses a change to a variable that it reads, and takes
each new lambda for a new program. So users' code is traced at every call, which is quick, and the
fingerprint of that trace says which compiled program to run.
"""

import contextvars
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial, PyTreeDef

from jaxevt._core.compilation.fingerprints import fingerprint
from jaxevt._core.compilation.settings import full_precision
from jaxevt._core.pickling import pickles_subclasses
from jaxevt._core.pytree import Array, Numbers, PyTree, is_traced, owned


@dataclasses.dataclass(frozen=True)
class Current:
    """A function that equals any other with the same `key`."""

    function: Callable[..., PyTree] = dataclasses.field(compare=False)
    key: Hashable

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)


def current(
    function: Callable[..., PyTree], *examples: PyTree, for_later: bool = False
) -> tuple[Partial, PyTree]:
    """A function of arguments like `examples` as a pytree, and the shapes of its result.

    The leaves are the arguments of a `Partial` and any tracers that the function reads, which so
    get their gradients. One that is kept `for_later` replays its trace, since the variables that it
    reads may have changed by then.
    """
    own, tree = jax.tree.flatten(function if isinstance(function, Partial) else Partial(function))

    def called(own: list[Numbers], *arguments: PyTree) -> PyTree:
        with full_precision():
            return jax.tree.unflatten(tree, own)(*arguments)

    program, shapes = jax.make_jaxpr(called, return_shape=True)(own, *examples)
    outputs: PyTreeDef = jax.tree.structure(shapes)
    key = fingerprint(program), outputs
    if not (for_later or is_traced(program.consts)):
        return Partial(Current(called, key), own), shapes
    jaxpr, constants = program.jaxpr, [None if is_traced(c) else c for c in program.consts]
    constants, own = owned((constants, own))
    variables = [*jaxpr.constvars, *jaxpr.invars]

    def replayed(tracers: list[Array], own: list[Numbers], *arguments: PyTree) -> PyTree:
        supply = iter(tracers)
        values = [next(supply) if constant is None else constant for constant in constants]
        values += jax.tree.leaves((own, arguments))
        # A kernel gets all floats in the precision of its data.
        values = [
            value.astype(variable.aval.dtype) if is_traced(value) else value
            for value, variable in zip(values, variables, strict=True)
        ]
        split = len(constants)
        return outputs.unflatten(jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:]))

    return Partial(Current(replayed, key), list(filter(is_traced, program.consts)), own), shapes


Hooks: TypeAlias = dict[str, tuple[object, ...]]


@pickles_subclasses
class Extensible:
    """A pytree that users subclass, and whose methods end up inside compiled programs."""

    def _hooks(self, x: Array) -> Hooks:
        """Arguments made from the number `x`, for each method that a subclass may define."""
        raise NotImplementedError

    @classmethod
    def _example(cls, x: Array) -> Self:
        """A member of the class, for one that is passed as a family."""
        raise NotImplementedError

    @classmethod
    def _users_methods(cls) -> set[str]:
        """The library's methods that run a user's code in this class."""
        ours = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
        return {
            name
            for base in cls.__mro__[:-1]
            for name, value in vars(base).items()
            if not is_ours(base) and name in ours and (name == "__call__" or name[:2] != "__")
            if callable(value) or isinstance(value, property)
        }


def is_ours(value: object) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] == "jaxevt"


def _is_extended(kind: object) -> bool:
    if not (isinstance(kind, type) and issubclass(kind, Extensible)):
        return False
    return not is_ours(kind) or bool(kind._users_methods())


def find_user_code(value: object) -> Iterator[object]:
    """The users' functions, classes and pytree nodes in a program's static description."""
    if isinstance(value, PyTreeDef):
        kind, fields = value.node_data() or (None, None)
        if _is_extended(kind):
            yield value
        yield from find_user_code((fields, *value.children()))
    elif isinstance(value, (tuple, list)):
        for item in value:
            yield from find_user_code(item)
    elif isinstance(value, Current) or _is_extended(value):
        yield value
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from find_user_code([*vars(value).values()])
    elif callable(value) and not isinstance(value, type) and not is_ours(value):
        yield value


def has_user_code(value: object) -> bool:
    return any(True for _ in find_user_code(value))


probing = contextvars.ContextVar("probing", default=False)


def version_of(code: object) -> Hashable:
    """What an item of `find_user_code` computes now. If that is unknown, it equals no other."""
    if not isinstance(code, (PyTreeDef, type)):
        return None

    def probe(x: Array) -> list[object]:
        if isinstance(code, PyTreeDef):
            member = code.unflatten([x] * code.num_leaves)
        else:
            member = code._example(x)  # type: ignore[union-attr]
        hooks = member._hooks(x)
        found = [(getattr(member, name), hooks[name]) for name in sorted(member._users_methods())]
        return [method(*arguments) if callable(method) else method for method, arguments in found]

    token = probing.set(True)
    try:
        program = jax.make_jaxpr(probe)(jax.ShapeDtypeStruct((), jnp.result_type(float)))
    except Exception:  # the real call gives any error that is the user's
        return object()
    finally:
        probing.reset(token)
    return object() if is_traced(program.consts) else fingerprint(program)
