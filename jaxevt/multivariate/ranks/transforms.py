"""Ranks, and the standard margins that come from them. Their gradient is zero."""

import jax.numpy as jnp

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.arrays import as_series, moved_axis, observation_axis
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import rank
from jaxevt._core.pytree import Array, Data


def ranks(x: Data, *, axis: int | None = None, ties: str = "average") -> Array:
    """Ranks the values of each series, from 1 for the smallest.

    A missing value (NaN) takes no rank and stays NaN. The gradient is zero.

    Args:
        x: The series, (..., n). For the columns of a table (..., n, d), pass ``axis=-2``.
        axis: The axis of the observations.
        ties: Tied values share their "average", "min" or "max" rank, whatever their order.

    Returns:
        The ranks, as floats in an array shaped like `x`.

    Example:
        >>> evt.ranks([3.0, 1.0, np.nan, 3.0]).tolist()
        [2.5, 1.0, nan, 2.5]
    """
    return _transform(x, None, axis, ties)


def rank_transform(
    x: Data, margins: str = "uniform", *, axis: int | None = None, ties: str = "average"
) -> Array:
    r"""Puts each series on a standard scale by its ranks.

    Use it to study the dependence between variables apart from their own laws and units. A value of
    rank :math:`r`, among :math:`n` that are present, has the probability level
    :math:`u = r / (n + 1)`. It becomes the quantile of a standard law at that level:

    - "uniform": :math:`u`
    - "pareto": :math:`1 / (1 - u)`
    - "frechet": :math:`-1 / \log u`
    - "exponential": :math:`-\log(1 - u)`

    A missing value (NaN) stays NaN. The gradient is zero.

    Args:
        x: The series, (..., n). For the columns of a table (..., n, d), pass ``axis=-2``.
        margins: The standard law: "uniform", "pareto", "frechet" or "exponential".
        axis, ties: As for `ranks`.

    Returns:
        The values on the new scale, in an array shaped like `x`.

    Example:
        >>> evt.rank_transform([5, 9, 7], "pareto").round(2).tolist()
        [1.33, 4.0, 2.0]

    References:
        Beirlant, Goegebeur, Segers and Teugels (2004), *Statistics of Extremes: Theory and
        Applications*.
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
    return moved_axis(result, -1, observation_axis(x, axis))


def _of_series(x: Array, margins: str | None, ties: str) -> Array:
    if margins is None:
        return rank(x, ties)
    from_top = rank(-x, {"min": "max", "max": "min"}.get(ties, ties))
    return standard_level(margins, from_top, count(~jnp.isnan(x)).astype(x.dtype))
