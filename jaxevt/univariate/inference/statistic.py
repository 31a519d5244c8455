"""Reads a user's statistic: what it returns, and how it gets the covariates of a resample."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, Partial

from jaxevt._core.batching.axes import Batched, arrays_of, observations
from jaxevt._core.compilation.settings import full_precision
from jaxevt._core.compilation.user_code import current
from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.inputs.columns import column_names
from jaxevt._core.inputs.matching import Layout, by_observation
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, is_traced
from jaxevt._core.results.estimates import Estimate
from jaxevt._core.status import warn
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.models.function import as_arrays, own_axes

Statistic = Callable[[PyTree, PyTree], PyTree]  # of a series and its covariates


def as_estimates(result: PyTree) -> PyTree:
    """A statistic's result with each `Estimate` and `Fit` replaced by what it estimates."""

    def unwrap(node: PyTree) -> PyTree:
        if isinstance(node, ModelFit):
            return node.params
        if isinstance(node, Fit):
            slopes = {f"{name}_slopes": slope.value for name, slope in node.slopes.items()}
            return {**node.params._asdict(), **slopes} if slopes else node.params
        return node.value if isinstance(node, Estimate) else jnp.asarray(node) * 1.0

    return jax.tree.map(unwrap, result, is_leaf=lambda node: isinstance(node, (Fitted, Estimate)))


def read_covariates(covariates: PyTree, n: int, layout: Layout | None) -> PyTree:
    """A pytree of `observations`. A frame in a dict is one array, as a fit takes it."""
    if isinstance(covariates, Mapping):
        covariates = {
            name: value if column_names(value) is None else _as_matrix(name, value, layout)
            for name, value in covariates.items()
        }

    def marked(path: KeyPath, values: np.ndarray) -> Batched:
        own = own_axes(f"covariates{jax.tree_util.keystr(path)}", values, n)
        return observations(values, 1 + len(own))

    return jax.tree.map_with_path(marked, as_arrays("covariates", covariates, layout))


def _as_matrix(name: str, frame: Data, layout: Layout | None) -> Numbers:
    label = f"covariates[{name!r}]"
    return as_float(by_observation(label, frame, layout) if layout else frame, label)


def with_second_argument(
    statistic: Callable[..., PyTree], *, even_if_optional: bool
) -> Statistic | None:
    """The statistic as a function of a series and its covariates, if it takes those."""
    try:
        _, *others = inspect.signature(statistic).parameters.values()
    except (TypeError, ValueError):  # it has no signature, or no named argument
        return None
    named = next((p for p in others if p.name == "covariates"), None)
    if named and named.kind != named.POSITIONAL_ONLY:
        is_wanted = even_if_optional or named.default is named.empty
        return (lambda x, covariates: statistic(x, covariates=covariates)) if is_wanted else None
    is_positional = others and others[0].kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD
    return statistic if is_positional and others[0].default is others[0].empty else None


def of_series_alone(statistic: Callable[..., PyTree], x: Data, covariates: None) -> PyTree:
    return statistic(x)


def with_own_covariates(
    statistic: Callable[..., PyTree], example: PyTree, covariates: PyTree, n: int
) -> tuple[Statistic, PyTree]:
    """For a statistic that reads the covariates as variables, a `Statistic` and what it then takes.

    They are the constants of its trace that have an axis of rows. If any of those is not one of
    the `covariates`, nothing says whether it should move with the rows, and none does.
    """
    trace = jax.make_jaxpr(lambda x: as_estimates(statistic(x)), return_shape=True)
    with full_precision():
        program, shapes = trace(example)
    given = arrays_of(covariates)
    by_row = {i: c for i, c in enumerate(program.consts) if n in np.shape(c) and _varies(c)}
    axes = {i: np.shape(c).index(n) for i, c in by_row.items()}
    if not by_row or not all(_is_among(c, given, n) for c in by_row.values()):
        warn(
            "the values are resampled without their covariates, which destroys any trend: let the "
            "statistic take them as its second argument, or pass a fit in its place",
            UserWarning,
        )
        return partial(of_series_alone, statistic), None

    def replayed(x: Data, moved: dict[int, Array]) -> PyTree:
        constants = list(program.consts)
        for i, values in moved.items():
            constants[i] = jnp.moveaxis(values, 0, axes[i]).astype(by_row[i].dtype)
        found = jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    rows_first = {i: namespace(c).moveaxis(c, axes[i], 0) for i, c in by_row.items()}
    return replayed, jax.tree.map(lambda c: observations(c, c.ndim), rows_first)


def _varies(constant: Numbers) -> bool:
    return is_traced(constant) or len(np.unique(constant)) > 1


def _is_among(constant: Numbers, covariates: list[Numbers], n: int) -> bool:
    if is_traced(constant):
        return any(constant is each for each in covariates)

    def columns(array: Numbers) -> np.ndarray:
        values = np.asarray(array, np.float32)
        return np.moveaxis(values, values.shape.index(n), -1).reshape(-1, n)

    known = [column for each in covariates if not is_traced(each) for column in columns(each)]
    return all(
        not _varies(column) or any(np.array_equal(column, each, equal_nan=True) for each in known)
        for column in columns(constant)
    )


def as_it_is_now(statistic: Statistic, example: PyTree, covariates: PyTree) -> tuple[Partial, int]:
    """The statistic as an argument for a kernel, and how many numbers it returns."""

    def one(leaf: Batched) -> np.ndarray:
        is_float = jnp.issubdtype(leaf.array.dtype, jnp.floating)
        return np.zeros(leaf.core_shape, example.dtype if is_float else leaf.array.dtype)

    examples = example, varying(jax.tree.map(one, covariates))
    function, shapes = current(lambda *given: as_estimates(statistic(*given)), *examples)
    return function, sum(leaf.size for leaf in jax.tree.leaves(shapes))
