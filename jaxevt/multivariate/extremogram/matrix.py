"""The extremogram matrix of Cissokho (2018). It is made of counts, so its gradient is zero."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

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
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.linalg import symmetric_eigenvalues
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import largest
from jaxevt._core.pytree import Array, Data, Leaf, Numbers, Options, T
from jaxevt._core.results.estimates import PROBABILITY, Estimate, estimate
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
    r"""How often is each pair of columns extreme in the same row?

    The answer is a symmetric matrix that does for extremes what a covariance matrix does for
    ordinary values. With :math:`X_{ti}` the value in row :math:`t` and column :math:`i`, and
    :math:`u_i` the threshold of that column, its entries are

    .. math:: M_{ij} = \frac{1}{k} \#\{t : X_{ti} > s u_i \text{ and } X_{tj} > s u_j\}

    By default :math:`k` values of each column lie above its threshold. At :math:`s = 1` the
    diagonal is then 1, ties apart, and the other entries are those of `tail_dependence`. Pass the
    matrix to `principal_directions` to find the columns that are extreme together.

    A table that cannot be used gives NaN and a warning. So does a threshold that is not positive,
    unless :math:`s` is 1. The entries are counts, so the gradient is zero.

    Args:
        data: A table, (..., n, d). Only complete rows count.
        k: How many of a column's largest values lie above its threshold: a number or a grid.
        s: Multiples of the thresholds, which a value must pass to count: a number or a grid.
        threshold: "own" gives each column its own (k + 1)th largest value, so units do not matter.
            "common" gives all the first column's. Numbers, one or (..., d), are fixed levels: then
            leave out `k`, whose place the first column's number of exceedances takes.

    Returns:
        An array shaped batch + k + s + (d, d).

    Example:
        >>> table = evt.copulas.SharedFactor().sample(0, (1000,))
        >>> matrices = evt.extremogram_matrix(table, k=[50, 100], s=[1.0, 1.2, 1.5])
        >>> matrices.shape
        (2, 3, 2, 2)
        >>> print(matrices[1, 0].round(1))  # k = 100 and s = 1
        [[1.  0.4]
         [0.4 1. ]]

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """
    return reported(
        "extremogram_matrix", map_levels(_matrix, as_table(data), k, s, threshold)
    ).value


@labelled("k", "s", table=True)
def tail_dependence(
    data: Data, k: Data | None = None, s: Data = 1.0, *, threshold: Data = "own"
) -> Estimate:
    r"""When one of two variables is extreme, how likely is the other to be extreme too?

    The answer is the tail dependence coefficient :math:`\chi`, which is 0 if the extremes are
    independent and 1 if they always coincide. The estimate is the pair's entry in the
    `extremogram_matrix`. With :math:`(X_t, Y_t)` the pair in row :math:`t`, and :math:`u` and
    :math:`v` their thresholds,

    .. math:: \hat\chi = \frac{1}{k} \#\{t : X_t > s u \text{ and } Y_t > s v\}

    It is the coefficient itself at :math:`s = 1`. A larger :math:`s` counts only rows that pass
    both thresholds by that factor.

    The error allows for thresholds that come from the data. With under 5 joint exceedances, or
    under 5 short of :math:`k`, there is none, and the status is `IRREGULAR`. The gradient is zero.

    Args:
        data: Pairs, (..., n, 2). Only complete rows count.
        k: How many of a column's largest values lie above its threshold: a number or a grid.
        s: Multiples of the thresholds, at least 1: a number or a grid.
        threshold: As for `extremogram_matrix`.

    Returns:
        An `Estimate` shaped batch + k + s.

    Example:
        >>> table = evt.copulas.SharedFactor().sample(0, (1000,))
        >>> print(f"{evt.tail_dependence(table, k=100).value:.1f}")
        0.4

    References:
        Cissokho (2018), *Extremal covariance matrices*.

        Schmidt and Stadtmüller (2006), *Non-parametric estimation of tail dependence*.
    """
    check_values("s", as_float(s, "s"), lambda v: v >= 1, "1 or more")
    ranked = isinstance(threshold, str) and threshold == "own"
    result = map_levels(_coefficient, as_table(data, columns=2), k, s, threshold, ranked=ranked)
    return reported("tail_dependence", result)


class Directions(NamedTuple):
    """The eigenvalues and eigenvectors of an extremogram matrix.

    `principal_directions` returns it, as a named tuple.

    Attributes:
        eigenvalues: From the largest down, (..., d).
        vectors: The eigenvectors as columns, (..., d, d), in the same order. So ``vectors[..., 0]``
            belongs to the largest eigenvalue.

    Example:
        >>> matrix = [[1.0, 0.6, 0.0], [0.6, 1.0, 0.0], [0.0, 0.0, 1.0]]
        >>> values, vectors = evt.principal_directions(matrix)
        >>> print(values.round(1), vectors.shape)
        [1.6 1.  0.4] (3, 3)
    """

    eigenvalues: Array
    vectors: Array


def principal_directions(matrix: Data) -> Directions:
    r"""Finds the groups of variables that are extreme together.

    This is a principal component analysis of an `extremogram_matrix`, :math:`M`. It finds the
    eigenvalues :math:`\lambda` and eigenvectors :math:`v` for which :math:`M v = \lambda v`. The
    large entries of a leading vector mark a group, and its eigenvalue grows with the group's size
    and dependence. Each vector has length 1, and its largest entry in size is positive.

    Args:
        matrix: Symmetric matrices, (..., d, d). One with a NaN or an infinite entry gives NaN.

    Returns:
        The `Directions`, from the largest eigenvalue down.

    Example:
        >>> matrix = [[1.0, 0.6, 0.0], [0.6, 1.0, 0.0], [0.0, 0.0, 1.0]]
        >>> leading = evt.principal_directions(matrix).vectors[:, 0]
        >>> print(abs(leading).round(2))  # the first two variables form a group
        [0.71 0.71 0.  ]

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """
    return map_series(_directions, {"matrix": _as_matrices(matrix)})


def eigenvalues(matrix: Data) -> Array:
    """Computes the eigenvalues of symmetric matrices, without their vectors.

    It is faster than `principal_directions`, so use it for many matrices. For an
    `extremogram_matrix` of d columns with its default thresholds and multiple, the largest runs
    from 1, if no extremes coincide, to d, if all do.

    Args:
        matrix: Symmetric matrices, (..., d, d).

    Returns:
        The eigenvalues from the largest down, (..., d).

    Example:
        >>> print(evt.eigenvalues([[1.0, 0.6], [0.6, 1.0]]).round(1))
        [1.6 0.4]

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """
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


class ExtremeRows(NamedTuple):
    """A table at one k and s.

    Attributes:
        top: The largest values of each column, downwards; None for fixed thresholds.
        counts: The joint exceedances, (d, d).
        from_top: The ranks, if they were asked for.
    """

    table: Table
    top: Leaf
    k: Array
    s: Array
    counts: Array
    status: Array
    from_top: Leaf

    @property
    def matrix(self) -> Array:
        return self.counts.astype(self.s.dtype) / self.k


def map_levels(
    summary: Callable[..., T],
    data: Numbers,
    k: Data | None,
    s: Data,
    threshold: Data,
    arguments: Options | None = None,
    effort: int = 0,
    ranked: bool = False,
    **options: Hashable,
) -> T:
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
        levels, k = as_float(threshold, "threshold"), np.ones((), np.int32)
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
    arguments: Options,
    k: Array,
    s: Array,
    summary: Callable[..., T],
    common: bool,
    depth: int,
    ranked: bool,
    options: tuple[tuple[str, object], ...],
) -> T:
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

    def summarise(k: Array, s: Array, sets: Array, status: Array) -> T:
        level = ExtremeRows(table, top, k, s, overlaps(sets), status, from_top)
        return summary(level, **arguments, **dict(options))

    grid = [axis.ravel() for axis in jnp.meshgrid(k, s, indexing="ij")]
    ks, ss, levels, statuses = jax.vmap(scaled_levels)(*grid)
    sets = exceedance_sets(table.columns, levels)
    results = map_grid(lambda level: summarise(*level), (ks, ss, sets, statuses))
    return jax.tree.map(lambda a: a.reshape(k.size, s.size, *a.shape[1:]), results)


class _Matrix(NamedTuple):
    value: Array
    status: Array


def _matrix(level: ExtremeRows) -> _Matrix:
    return _Matrix(nan_unless(usable(level.status), level.matrix), level.status)


def _coefficient(level: ExtremeRows) -> Estimate:
    chi, joint, table = level.matrix[0, 1], level.counts[0, 1], level.table
    is_exact, is_tied = table.is_one_variable & (level.s == 1), jnp.array(False)
    if level.top is not None:
        attained = jnp.min(jnp.sum(level.top > level.top[:, level.k, None], axis=1))
        is_tied, _ = tied_at_level(attained, level.k)
    is_small, irregular = small_count(joint, level.k - joint)
    status = first_status(failure(level.status), (is_tied | (is_small & ~is_exact), irregular))
    variance = chi * (1 - chi) if level.from_top is None else _variance_of_own(level, chi)
    return estimate(chi, safe_sqrt(variance / level.k), status, PROBABILITY, is_exact=is_exact)


def _variance_of_own(level: ExtremeRows, chi: Array) -> Array:
    """k times it. A row's score is its count less a slope for each threshold that it passes."""
    k, own = level.k.astype(chi.dtype), jnp.diagonal(level.counts)[:, None].astype(chi.dtype)
    depth = level.from_top * own[::-1]  # a product keeps a draw exact, as a quotient would not
    # The slope in a column's threshold counts the joint exceedances that this column decides.
    decides = jnp.where(depth == depth[::-1], 0.5, depth > depth[::-1]).astype(chi.dtype)
    slopes = jnp.sum(jnp.where(jnp.all(level.from_top <= own, axis=0), decides, 0), axis=1) / k
    over_both = count(jnp.all(level.from_top <= k, axis=0)).astype(chi.dtype) / k
    return chi * (1 - 2 * jnp.sum(slopes)) + jnp.sum(slopes**2) + 2 * jnp.prod(slopes) * over_both
