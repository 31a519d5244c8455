"""What a replicate returns, and what there is to summarise in it."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxevt._core.pytree import Array, PyTree
from jaxevt._core.results.estimates import Estimate, Interval, TestResult
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit

Output: TypeAlias = Estimate | Interval | TestResult | Array


class Outcome(NamedTuple):
    """One output of a replicate; None for what it lacks. The indicators are NaN if undecided."""

    value: Array | None = None
    covered: Array | None = None
    rejected: Array | None = None


class Scoring(NamedTuple):
    """The level of intervals and tests, and the method of estimates' intervals."""

    level: float
    method: str | None


def _is_output(node: PyTree) -> bool:
    return isinstance(node, (Estimate, Interval, TestResult, Fitted))


def _leaf(place: int, params: PyTree) -> Array:
    return jax.tree.leaves(params)[place]


def with_fits_as_estimates(result: PyTree) -> PyTree:
    """A `Fit` stands for the estimates of its parameters."""

    def parameters(node: PyTree) -> PyTree:
        if not isinstance(node, Fitted):
            return node
        if isinstance(node, Fit):
            return node.params._make(map(node.estimate, node.params._fields))
        leaves, tree = jax.tree.flatten(node.params)
        return jax.tree.unflatten(
            tree, (node.estimate(partial(_leaf, i)) for i in range(len(leaves)))
        )

    return jax.tree.map(parameters, result, is_leaf=_is_output)


def split_outputs(result: PyTree) -> tuple[list[Output], PyTreeDef]:
    """The outputs and their tree."""
    outputs, tree = jax.tree.flatten(with_fits_as_estimates(result), _is_output)
    if not outputs:
        raise ValueError("fn returned nothing to summarise: return an estimate, or a tree of them")
    return outputs, tree


def output_kind(output: Output) -> str:
    kinds = {Estimate: "estimate", Interval: "interval", TestResult: "test"}
    return next((name for kind, name in kinds.items() if isinstance(output, kind)), "array")


def output_shape(output: Output) -> tuple[int, ...]:
    return jax.tree.leaves(output)[0].shape


def align_truth(truth: PyTree, outputs: list[Output], tree: PyTreeDef) -> list[np.ndarray | None]:
    """The true value of each output, from a tree that may stop short of the outputs' own."""
    if isinstance(truth, list) and all(isinstance(item, (int, float)) for item in truth):
        truth = np.array(truth) if jax.tree_util.treedef_is_leaf(tree) else truth
    aligned: list[np.ndarray | None] = [None] * len(outputs)

    def spread(value: object, indices: PyTree) -> None:
        for index in jax.tree.leaves(indices) if value is not None else []:
            aligned[index] = np.broadcast_to(np.asarray(value, float), output_shape(outputs[index]))

    try:
        jax.tree.map(
            spread,
            truth,
            jax.tree.unflatten(tree, range(len(outputs))),
            is_leaf=lambda v: v is None,
        )
    except (ValueError, TypeError) as error:
        shapes = jax.tree.unflatten(tree, [str(output_shape(output)) for output in outputs])
        raise ValueError(
            f"truth={truth!r} does not match the outputs of fn, {shapes}: pass one number, "
            "or the same tree with None where there is no true value"
        ) from error
    return aligned


def outcome(output: Output, truth: Array | None, scoring: Scoring) -> Outcome:
    level = scoring.level

    def indicator(holds: Array, *parts: Array) -> Array:
        return jnp.where(jnp.any(jnp.isnan(jnp.stack(parts)), axis=0), jnp.nan, holds * 1.0)

    if isinstance(output, TestResult):
        # A permutation p-value can equal 1 - level exactly, which rounding must not undo.
        return Outcome(
            output.statistic, None, indicator(output.pvalue <= 1 - level + 1e-7, output.pvalue)
        )
    if isinstance(output, Interval):
        if truth is None:
            raise ValueError(
                "fn returns an Interval, whose coverage needs its true value in truth="
            )
        return Outcome(None, indicator((output.lower <= truth) & (truth <= output.upper), *output))
    if isinstance(output, Estimate):
        if truth is None:
            return Outcome(output.value)
        bounds = output.interval(level, method=scoring.method)
        return outcome(bounds, truth, scoring)._replace(value=output.value)
    return Outcome(jnp.asarray(output) * 1.0)


def draw_of(output: Output) -> Array:
    """What `keep_draws` keeps: the value, the p-value, or the two bounds on a last axis."""
    if isinstance(output, Interval):
        return jnp.stack(output, axis=-1)
    if isinstance(output, TestResult):
        return output.pvalue
    return output.value if isinstance(output, Estimate) else jnp.asarray(output) * 1.0
