"""The grid of scenarios, and each one's function of a key."""

import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxevt._core.compilation.settings import full_precision
from jaxevt._core.pytree import Array, PyTree, Real
from jaxevt._core.status import warn


def as_scenarios(scenarios: Mapping[str, Sequence[object]] | None) -> dict[str, list[object]]:
    if scenarios is not None and not isinstance(scenarios, Mapping):
        raise TypeError(
            f"scenarios must be a dict of lists, like {{'n': [50, 100]}}, not {scenarios!r}"
        )
    for name, values in (scenarios or {}).items():
        if isinstance(values, (str, Mapping)) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"scenarios[{name!r}] must list one or more values, but is {values!r}")
    return {
        name: cast(np.ndarray, values).tolist() if getattr(values, "ndim", 0) == 1 else list(values)
        for name, values in (scenarios or {}).items()
    }


def combinations(scenarios: Mapping[str, list[object]]) -> list[dict[str, object]]:
    return [
        dict(zip(scenarios, row, strict=True)) for row in itertools.product(*scenarios.values())
    ]


class _Traced:
    """The place of a value that is an argument of the compiled program."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """`fn` with a scenario's constants. Scenarios that differ only in floats share one."""

    fn: Callable[..., PyTree]
    tree: PyTreeDef
    constants: tuple[object, ...]

    def __call__(self, key: Array, numbers: list[Real]) -> PyTree:
        supply = iter(numbers)
        leaves = [next(supply) if leaf is _Traced else leaf for leaf in self.constants]
        with full_precision():
            return self.fn(key, **jax.tree.unflatten(self.tree, leaves))


def bind(fn: Callable[..., PyTree], scenario: Mapping[str, object]) -> tuple[Scenario, list[Real]]:
    leaves, tree = jax.tree.flatten(dict(scenario))
    traced = [isinstance(leaf, (float, np.floating, np.ndarray, jax.Array)) for leaf in leaves]
    pairs = list(zip(leaves, traced, strict=True))
    constants = tuple(_Traced if is_traced else leaf for leaf, is_traced in pairs)
    return Scenario(fn, tree, constants), [leaf for leaf, is_traced in pairs if is_traced]


def trace(replicate: Scenario, key: Array, numbers: list[Real]) -> tuple[ClosedJaxpr, PyTree]:
    """The program of one replicate, and its result as shapes."""
    try:
        program, result = jax.make_jaxpr(replicate, return_shape=True)(key, numbers)
    except jax.errors.JAXTypeError as error:
        error.add_note(
            "simulate compiles fn, so it must use jaxevt and jax.numpy, not SciPy or NumPy"
        )
        raise
    used = (variable for equation in program.jaxpr.eqns for variable in equation.invars)
    if not any(variable is program.jaxpr.invars[0] for variable in used):
        warn(
            "simulate: fn ignores its key, so all replicates are the same: draw with it",
            UserWarning,
        )
    return program, result


def describe(value: object) -> object:
    """A JSON value that is the same for the same scenario in any process."""
    if value is None or isinstance(value, (str, bool, int)):
        return value
    if isinstance(value, Mapping):
        return [[str(name), describe(item)] for name, item in value.items()]
    if isinstance(value, (list, tuple)):
        return [describe(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [
            type(value).__name__,
            describe({f.name: getattr(value, f.name) for f in dataclasses.fields(value)}),
        ]
    if isinstance(value, (float, range, np.generic, np.ndarray, jax.Array)):
        array = np.asarray(value, "<f8")
        return (
            repr(array.tolist()) if array.size <= 8 else hashlib.sha256(array.tobytes()).hexdigest()
        )
    return getattr(value, "__name__", type(value).__name__)
