"""Frozen dataclasses that JAX can see through."""

import dataclasses
import functools
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from typing_extensions import TypeAliasType


class ArrayLike(Protocol):
    """What NumPy can read, such as a pandas object or a DataArray."""

    def __array__(self) -> np.ndarray: ...


Array: TypeAlias = jax.Array
# Data that has been read: an array on the host or on a device. `Real` may also be a plain number.
Numbers: TypeAlias = np.ndarray | jax.Array
Real: TypeAlias = Numbers | float
Key: TypeAlias = int | jax.Array  # a seed, or a random key
# What users pass: those, a frame, nested lists with None for gaps, or a dict by column.
# This kind of alias keeps its name in help(), which would spell out a plain one for each argument.
Data = TypeAliasType("Data", Real | ArrayLike | Sequence[Any] | Mapping[Any, Any])
# Arrays in any of JAX's containers, such as a user's parameters. No type can say more of those.
PyTree = TypeAliasType("PyTree", Any)

Options: TypeAlias = dict[str, Any]  # keyword arguments, on their way to what reads them
# An array of one series, as a kernel sees it. Around the kernel, the same field may hold the batch
# or its `Batched` mark, and None where the model has no such part. Reading it is checked.
Leaf: TypeAlias = jax.Array | Any
T = TypeVar("T")
N = TypeVar("N", bound=Numbers)


def not_none(value: T | None) -> T:
    """For a field that only some kinds of result have, in code that only those reach."""
    assert value is not None
    return value


def static(**options: Any) -> Any:
    """Marks a field as part of the tree's structure rather than as a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass and registers it as a pytree.

    JAX rebuilds trees around placeholders, so rebuilding skips `__post_init__`,
    which is then free to check and convert what a user passed.
    """
    is_result = hasattr(cls, "_repr_html_")
    return register(
        dataclasses.dataclass(frozen=True, eq=False, repr=not is_result)(cls), is_result
    )


class Origin:
    """The result that a tree's structure was taken from, for what it keeps beside its leaves.

    That is its labels, its data and the like. All origins are equal, so none causes a compilation.
    """

    def __init__(self, result: object = None) -> None:
        self._result = None if result is None else weakref.ref(result)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Origin"

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Origin, ()

    def hand_on(self, copy: object) -> None:
        """All of it if the copy has the same numbers. Other numbers keep only their units."""
        result = self._result and self._result()
        if result is None or not is_readable(copy, scalars=True) or is_traced(result):
            return
        pairs = jax.tree.leaves(result), jax.tree.leaves(copy)
        if len(pairs[0]) == len(pairs[1]) and all(map(_are_same, *pairs)):
            vars(copy).update(vars(result) | vars(copy))
        elif notes := vars(result).get("_notes"):
            vars(copy)["_notes"] = {name: notes[name] for name in notes.keys() - {"series"}}


def _are_same(first: Numbers, second: Numbers) -> bool:
    if first is second:
        return True
    is_comparable = is_readable(first) and not getattr(first, "is_deleted", bool)()
    is_comparable = is_comparable and not jax.dtypes.issubdtype(first.dtype, jax.dtypes.prng_key)
    return is_comparable and np.array_equal(first, second, equal_nan=True)


NO_ORIGIN = Origin()


def register(cls: type[T], is_result: bool = False) -> type[T]:
    """Registers a dataclass as a pytree. A class that is one already raises `ValueError`."""

    @functools.cache
    def names() -> tuple[list[str], list[str]]:
        """At first use: cloudpickle makes a class before it gives it its fields."""
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        constants = [field.name for field in fields if field.metadata.get("static")]
        return [field.name for field in fields if field.name not in constants], constants

    def flatten(node: T) -> tuple[list[object], PyTree]:
        values, (leaves, constants) = vars(node), names()
        structure = tuple(values[name] for name in constants)
        if is_result:
            structure += (Origin(node) if len(values) > len(leaves + constants) else NO_ORIGIN,)
        return [values[name] for name in leaves], structure

    def flatten_with_keys(node: T) -> tuple[list[PyTree], PyTree]:
        children, structure = flatten(node)
        return list(
            zip(map(jax.tree_util.GetAttrKey, names()[0]), children, strict=True)
        ), structure

    def unflatten(structure: Sequence[PyTree], children: Iterable[object]) -> T:
        node, (leaves, constants) = object.__new__(cls), names()
        vars(node).update(zip(leaves + constants, (*children, *structure), strict=not is_result))
        if is_result:
            structure[-1].hand_on(node)
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def replaced(result: T, **changes: object) -> T:
    """A copy with other fields that, unlike `dataclasses.replace`, keeps its labels and data."""
    vars(copy := object.__new__(type(result))).update(vars(result) | changes)
    return copy


def owned(tree: T) -> T:
    """For a result that keeps its inputs, which their owner may go on to edit in place."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: object, scalars: bool = False) -> bool:
    """Whether the leaves are arrays, or Python's `scalars`, whose values this process holds."""
    leaves, kinds = jax.tree.leaves(tree), (np.ndarray, np.generic, jax.Array)
    arrays = all(isinstance(leaf, kinds + (int, float) * scalars) for leaf in leaves)
    if not leaves or not arrays or is_traced(leaves):
        return False
    return all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves)
