"""The extremogram matrix of Cissokho (2018). It is made of counts, so its gradient is zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_positive, check_values
from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.inputs.arrays import as_float, as_k, as_table, namespace, order_depth
from jaxevt._core.inputs.exceedance import as_threshold
from jaxevt._core.numerics.linalg import symmetric_eigenvalues
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import largest
from jaxevt._core.pytree import Array, Data, Numbers
from jaxevt._core.results.estimates import PROBABILITY, Estimate, estimate, safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    nan_unless,
    reported,
    small_count,
    tied_at_level,
    usable,
)
from jaxevt.multivariate.extremogram.row_sets import exceedance_sets, overlaps
from jaxevt.multivariate.ranks.tables import Table, complete_rows


@labelled(table=True)
def extremogram_matrix(
    data: Data, k: Data | None = None, s: Data = 1.0, *, threshold: Data = "own"
) -> Array:
    """Entry (i, j) is the number of rows with X_i > s u_i and X_j > s u_j, over k.

    A table that cannot be used gives NaN and a warning. So does a threshold that is not
    positive, unless s is 1.

    Args:
        data: (..., n, d).
        k: Numbers of upper order statistics.
        s: Multiples of the thresholds.
        threshold: "own" gives each column its own u = X(k + 1), so units do not matter.
            "common" gives all the first column's. Numbers, one or (..., d), are fixed levels:
            then leave out k, whose place the first column's number of exceedances takes.

    Returns:
        An array shaped batch + k + s + (d, d).

    Example:
        >>> table = evt.copulas.SharedFactor().sample(0, (1000,))
        >>> evt.extremogram_matrix(table, k=[50, 100], s=[1.0, 1.2, 1.5]).shape
        (2, 3, 2, 2)
    """
    return reported(
        "extremogram_matrix", map_levels(_matrix, as_table(data), k, s, threshold)
    ).value


@labelled("k", "s", table=True)
def tail_dependence(
    data: Data, k: Data | None = None, s: Data = 1.0, *, threshold: Data = "own"
) -> Estimate:
    """The tail dependence coefficient chi of a pair: its entry in the extremogram matrix.

    The error allows for thresholds that come from the data. With under 5 joint exceedances, or
    under 5 short of k, there is none, and the status is `IRREGULAR`. The arguments are those of
    `extremogram_matrix`, with s at least 1.
    """
    check_values("s", as_float(s, "s"), lambda v: v >= 1, "1 or more")
    ranked = isinstance(threshold, str) and threshold == "own"
    result = map_levels(_coefficient, as_table(data, columns=2), k, s, threshold, ranked=ranked)
    return reported("tail_dependence", result)


class Directions(NamedTuple):
    """Eigenvalues from the largest down, (..., d), and their vectors as columns, (..., d, d)."""

    eigenvalues: Array
    vectors: Array


def principal_directions(matrix: Data) -> Directions:
    """The eigenvectors of extremogram matrices: the groups of variables that are extreme together.

    Each vector has length 1, and its largest entry is positive.
    """
    return map_series(_directions, {"matrix": _as_matrices(matrix)})


def eigenvalues(matrix: Data) -> Array:
    """The eigenvalues alone of symmetric matrices, from the largest down, which is faster."""
    return map_series(symmetric_eigenvalues, {"matrix": _as_matrices(matrix)}, iterates=False)


def _as_matrices(matrix: Data) -> Batched:
    matrix = as_float(matrix, "matrix")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"matrix has shape {matrix.shape}: pass square matrices, (..., d, d)")
    return Batched(matrix, 2)


def _directions(matrix: Array) -> Directions:
    known = jnp.all(jnp.isfinite(matrix))
    values, vectors = jnp.linalg.eigh(jnp.where(known, matrix, 0))
    leading = jnp.take_along_axis(vectors, jnp.argmax(jnp.abs(vectors), axis=0)[None], axis=0)
    return nan_unless(known, Directions(values[::-1], (vectors * jnp.sign(leading))[:, ::-1]))


class Level(NamedTuple):
    """A table at one k and s.

    Attributes:
        top: The largest values of each column, downwards; None for fixed thresholds.
        counts: The joint exceedances, (d, d).
        from_top: The ranks, if they were asked for.
    """

    table: Table
    top: Any
    k: Array
    s: Array
    counts: Array
    status: Array
    from_top: Any

    @property
    def matrix(self) -> Array:
        return self.counts.astype(self.s.dtype) / self.k


def map_levels(
    summary: Callable[..., Any],
    data: Numbers,
    k: Any,
    s: Data,
    threshold: Data,
    arguments: dict[str, Any] | None = None,
    effort: int = 0,
    ranked: bool = False,
    **options: Any,
) -> Any:
    """Calls `summary(level, **arguments, **options)` for each table, k and s."""
    n, d = data.shape[-2:]
    s, fixed = as_float(s, "s"), None
    check_positive("s", s)
    if isinstance(threshold, str):
        check_choice("threshold", threshold, ["own", "common"])
        if k is None:
            raise ValueError("k is missing: pass it, or fixed levels as threshold=")
        k = as_k(k, n)
    elif k is not None:
        raise ValueError("k and a fixed threshold are both given: pass one of them")
    else:
        levels, k = as_float(threshold, "threshold"), np.int32(1)
        if levels.shape[-1:] not in ((), (1,), (d,)):
            raise ValueError(f"threshold has shape {levels.shape}: pass one level or (..., {d})")
        levels = namespace(levels).broadcast_to(levels, (*levels.shape[:-1], d))
        fixed = Batched(as_threshold(levels, data, -2), 1)
    matrices = k.size * s.size * max(1, data.size // max(n * d, 1))
    check_fits_in_memory("the extremogram", data.dtype.itemsize * d * d * matrices, data.shape)
    settings = {
        "summary": summary,
        "common": fixed is None and threshold == "common",
        "depth": order_depth(k, n),
        "ranked": ranked,
        "options": tuple(options.items()),
    }
    return map_series(
        _at_levels,
        {"data": observations(data, 2), "fixed": fixed, "arguments": arguments or {}},
        grids={"k": k, "s": s},
        options=settings,
        effort=max(effort, k.size * s.size * d * d),
        pad_grids=False,
    )


def _at_levels(
    data: Array,
    fixed: Array | None,
    arguments: dict[str, Any],
    k: Array,
    s: Array,
    summary: Callable[..., Any],
    common: bool,
    depth: int,
    ranked: bool,
    options: Any,
) -> Any:
    data, fixed, s = lax.stop_gradient((data, fixed, s))
    table = complete_rows(data)
    top = largest(table.columns, depth) if fixed is None else None
    from_top = table.from_top() if ranked else None

    def scaled_levels(k: Array, s: Array) -> tuple[Array, ...]:
        if top is not None:
            levels, status = top[:1, k] if common else top[:, k], table.status_at(k)
        elif fixed is not None:
            levels, k = fixed, count(table.columns[0] > fixed[0])
            status = first_status(failure(table.status), (k == 0, Status.TOO_FEW))
        scalable = jnp.all((levels > 0) | ((s == 1) & ~jnp.isnan(levels)))
        status = first_status(failure(status), (~scalable, Status.INVALID))
        return k, s, jnp.broadcast_to(s * levels, data.shape[1:]), status

    def summarise(k: Array, s: Array, sets: Array, status: Array) -> Any:
        level = Level(table, top, k, s, overlaps(sets), status, from_top)
        return summary(level, **arguments, **dict(options))

    grid = [axis.ravel() for axis in jnp.meshgrid(k, s, indexing="ij")]
    ks, ss, levels, statuses = jax.vmap(scaled_levels)(*grid)
    sets = exceedance_sets(table.columns, levels)
    results = map_grid(lambda level: summarise(*level), (ks, ss, sets, statuses))
    return jax.tree.map(lambda a: a.reshape(k.size, s.size, *a.shape[1:]), results)


class _Matrix(NamedTuple):
    value: Array
    status: Array


def _matrix(level: Level) -> _Matrix:
    return _Matrix(nan_unless(usable(level.status), level.matrix), level.status)


def _coefficient(level: Level) -> Estimate:
    chi, joint, table = level.matrix[0, 1], level.counts[0, 1], level.table
    is_exact, is_tied = table.is_one_variable & (level.s == 1), jnp.array(False)
    if level.top is not None:
        attained = jnp.min(jnp.sum(level.top > level.top[:, level.k, None], axis=1))
        is_tied, _ = tied_at_level(attained, level.k)
    is_small, irregular = small_count(joint, level.k - joint)
    status = first_status(failure(level.status), (is_tied | (is_small & ~is_exact), irregular))
    variance = chi * (1 - chi) if level.from_top is None else _variance_of_own(level, chi)
    return estimate(chi, safe_sqrt(variance / level.k), status, PROBABILITY, is_exact=is_exact)


def _variance_of_own(level: Level, chi: Array) -> Array:
    """k times it. A row's score is its count less a slope for each threshold that it passes."""
    k, own = level.k.astype(chi.dtype), jnp.diagonal(level.counts)[:, None].astype(chi.dtype)
    depth = level.from_top * own[::-1]  # a product keeps a draw exact, as a quotient would not
    # The slope in a column's threshold counts the joint exceedances that this column decides.
    decides = jnp.where(depth == depth[::-1], 0.5, depth > depth[::-1]).astype(chi.dtype)
    slopes = jnp.sum(jnp.where(jnp.all(level.from_top <= own, axis=0), decides, 0), axis=1) / k
    over_both = count(jnp.all(level.from_top <= k, axis=0)).astype(chi.dtype) / k
    return chi * (1 - 2 * jnp.sum(slopes)) + jnp.sum(slopes**2) + 2 * jnp.prod(slopes) * over_both
