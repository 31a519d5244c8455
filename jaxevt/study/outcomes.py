"""What a replicate returns, and what there is to summarise in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxevt._core.pytree import Array
from jaxevt._core.results.estimates import Estimate, Interval, TestResult
from jaxevt.univariate.fitted.base import Fitted


class Outcome(NamedTuple):
    """One output of a replicate; None for what it lacks. The indicators are NaN if undecided."""

    value: Any = None
    covered: Any = None
    rejected: Any = None


def _is_output(node: Any) -> bool:
    return isinstance(node, (Estimate, Interval, TestResult, Fitted))


def split_outputs(result: Any) -> tuple[list[Any], Any]:
    """The outputs and their tree. A `Fit` stands for the estimates of its parameters."""

    def parameters(node: Any) -> Any:
        if not isinstance(node, Fitted):
            return node
        return jax.tree.map(Estimate, node.params, node.se)

    outputs, tree = jax.tree.flatten(
        jax.tree.map(parameters, result, is_leaf=_is_output), _is_output
    )
    if not outputs:
        raise ValueError("fn returned nothing to summarise: return an estimate, or a tree of them")
    return outputs, tree


def output_kind(output: Any) -> str:
    kinds = {Estimate: "estimate", Interval: "interval", TestResult: "test"}
    return next((name for kind, name in kinds.items() if isinstance(output, kind)), "array")


def output_shape(output: Any) -> tuple[int, ...]:
    return jax.tree.leaves(output)[0].shape


def align_truth(truth: Any, outputs: list[Any], tree: Any) -> list[np.ndarray | None]:
    """The true value of each output, from a tree that may stop short of the outputs' own."""
    if isinstance(truth, list) and all(isinstance(item, (int, float)) for item in truth):
        truth = np.array(truth) if jax.tree_util.treedef_is_leaf(tree) else truth
    aligned: list[Any] = [None] * len(outputs)

    def spread(value: Any, indices: Any) -> None:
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


def outcome(output: Any, truth: Array | None, level: float) -> Outcome:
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
        holds = jnp.abs(output.value - truth) <= ndtri((1 + level) / 2) * output.se
        return Outcome(output.value, indicator(holds, output.value, output.se))
    return Outcome(jnp.asarray(output) * 1.0)


def draw_of(output: Any) -> Array:
    """What `keep_draws` keeps: the value, the p-value, or the two bounds on a last axis."""
    if isinstance(output, Interval):
        return jnp.stack(output, axis=-1)
    if isinstance(output, TestResult):
        return output.pvalue
    return output.value if isinstance(output, Estimate) else jnp.asarray(output) * 1.0
