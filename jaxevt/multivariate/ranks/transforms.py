"""Ranks, and the standard margins that come from them. Their gradient is zero."""

import jax.numpy as jnp

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.arrays import as_series, observation_axis
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import rank
from jaxevt._core.pytree import Array, Data


def ranks(x: Data, *, axis: int | None = None, ties: str = "average") -> Array:
    """Ranks from 1 for the smallest value, in an array like `x`. NaN stays NaN.

    Args:
        x: The series, (..., n). For the columns of (..., n, d), pass `axis=-2`.
        axis: The axis of the observations.
        ties: Tied values share their "average", "min" or "max" rank, whatever their order.

    Example:
        >>> evt.ranks([3.0, 1.0, np.nan, 3.0]).tolist()
        [2.5, 1.0, nan, 2.5]
    """
    return _transform(x, None, axis, ties)


def rank_transform(
    x: Data, margins: str = "uniform", *, axis: int | None = None, ties: str = "average"
) -> Array:
    """The quantiles of a standard law at rank / (n + 1), in an array like `x`.

    `margins` is "uniform", "pareto", "frechet" or "exponential". See `ranks` for the rest.

    Example:
        >>> evt.rank_transform([5, 9, 7], "pareto").round(2).tolist()
        [1.33, 4.0, 2.0]
    """
    check_choice("margins", margins, ["uniform", "pareto", "frechet", "exponential"])
    return _transform(x, margins, axis, ties)


def standard_level(margins: str, from_top: Array, n: Array) -> Array:
    """The value with this rank from the top, on a standard margin."""
    if margins == "uniform":
        return (n + 1 - from_top) / (n + 1)
    if margins == "frechet":
        return 1 / jnp.log1p(from_top / (n + 1 - from_top))
    pareto = (n + 1) / from_top
    return pareto if margins == "pareto" else jnp.log(pareto)


def _transform(x: Data, margins: str | None, axis: int | None, ties: str) -> Array:
    check_choice("ties", ties, ["average", "min", "max"])
    arguments, options = {"x": observations(as_series(x, axis))}, {"margins": margins, "ties": ties}
    result = map_series(_of_series, arguments, options=options, keeps_length=True, iterates=False)
    return jnp.moveaxis(result, -1, observation_axis(x, axis))


def _of_series(x: Array, margins: str | None, ties: str) -> Array:
    if margins is None:
        return rank(x, ties)
    from_top = rank(-x, {"min": "max", "max": "min"}.get(ties, ties))
    return standard_level(margins, from_top, count(~jnp.isnan(x)).astype(x.dtype))
