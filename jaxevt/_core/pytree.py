"""Frozen dataclasses that JAX can see through."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from typing_extensions import TypeAliasType


class ArrayLike(Protocol):
    """What NumPy can read, such as a pandas object or a DataArray."""

    def __array__(self) -> Any: ...


Array: TypeAlias = jax.Array
# Data that has been read: an array on the host or on a device. `Real` may also be a plain number.
Numbers: TypeAlias = np.ndarray | jax.Array
Real: TypeAlias = Numbers | float
# What users pass: those, a frame, nested lists with None for gaps, or a dict by column.
# This kind of alias keeps its name in help(), which would spell out a plain one for each argument.
Data = TypeAliasType("Data", Real | ArrayLike | Sequence[Any] | Mapping[Any, Any])

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field as part of the tree's structure rather than as a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass and registers it as a pytree.

    JAX rebuilds trees around placeholders, so rebuilding skips `__post_init__`,
    which is then free to check and convert what a user passed.
    """
    prints_as_table = hasattr(cls, "_repr_html_")
    return register(dataclasses.dataclass(frozen=True, eq=False, repr=not prints_as_table)(cls))


def register(cls: type[T]) -> type[T]:
    """Registers a dataclass as a pytree. A class that is one already raises `ValueError`."""

    @functools.cache
    def names() -> tuple[list[str], list[str]]:
        """At first use: cloudpickle makes a class before it gives it its fields."""
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        constants = [field.name for field in fields if field.metadata.get("static")]
        return [field.name for field in fields if field.name not in constants], constants

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        values, (leaves, constants) = vars(node), names()
        return [values[name] for name in leaves], tuple(values[name] for name in constants)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(
            zip(map(jax.tree_util.GetAttrKey, names()[0]), children, strict=True)
        ), structure

    def unflatten(structure: Any, children: Any) -> T:
        node, (leaves, constants) = object.__new__(cls), names()
        vars(node).update(zip(leaves + constants, (*children, *structure), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def owned(tree: T) -> T:
    """For a result that keeps its inputs, which their owner may go on to edit in place."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: Any) -> bool:
    """Whether the leaves are arrays whose values this process holds."""
    leaves = jax.tree.leaves(tree)
    arrays = all(isinstance(leaf, (np.ndarray, np.generic, jax.Array)) for leaf in leaves)
    if not leaves or not arrays or is_traced(leaves):
        return False
    return all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves)
