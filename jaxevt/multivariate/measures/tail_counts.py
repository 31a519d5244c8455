"""The empirical stable tail dependence function and tail copula, and their special cases.

A value counts as extreme at x if its rank R, averaged over ties, exceeds n + 1/2 - k x. So
a margin of l is exactly 1. The errors allow for the ranks, but not for bias at finite k.
An estimate within 5 rows of the least or the most that it could be has no error, and the status
`IRREGULAR`. All of these depend only on ranks: their gradient is zero.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_positive, check_values
from jaxevt._core.inputs.arrays import as_float, as_k, as_table, namespace, order_depth
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import highest, lowest
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import Estimate, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, reported, small_count, tied_at_level
from jaxevt.multivariate.ranks.tables import complete_rows, counts_up_to


@labelled("points", "k", table=True)
def stdf(data: Data, points: Data, k: Data) -> Estimate:
    r"""How often is at least one column extreme, when each has a level of its own?

    The answer is the stable tail dependence function, which describes the whole dependence
    between extremes. At a point :math:`x = (x_1, \ldots, x_d)` it counts the rows in which some
    column :math:`j` is among its own :math:`k x_j` largest values:

    .. math:: \hat\ell(x) = \frac{1}{k} \#\{i : r_{ij} > n + 1/2 - k x_j \text{ for some } j\}

    Here :math:`r_{ij}` is the rank of row :math:`i` in column :math:`j`, among :math:`n` rows.
    The function runs from the largest coordinate, if the extremes always coincide, to the sum of
    the coordinates, if they never do.

    Args:
        data: A table, (..., n, d). Only complete rows count.
        points: Where to evaluate the function, (..., d), with no negative coordinate.
        k: How many of a column's largest values count as extreme: a number or a grid. A larger
            one gives less noise and more bias.

    Returns:
        An `Estimate` shaped batch + points + k.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
        >>> print(evt.stdf(pairs, [[1, 0], [1, 1]], k=200).value.round(1))
        [1.  1.4]

    References:
        Di Bernardino, Maume-Deschamps and Prieur (2013), *Estimating bivariate tail: a copula
        based approach*.
    """
    return reported("stdf", _counts(data, points, k, joint=False))


@labelled("points", "k", table=True)
def tail_copula(data: Data, points: Data, k: Data) -> Estimate:
    r"""How often are all columns extreme at once, when each has a level of its own?

    The answer is the tail copula, the counterpart of `stdf` for joint extremes. At a point
    :math:`x = (x_1, \ldots, x_d)` it counts the rows in which every column :math:`j` is among its
    own :math:`k x_j` largest values:

    .. math:: \hat R(x) = \frac{1}{k} \#\{i : r_{ij} > n + 1/2 - k x_j \text{ for all } j\}

    Here :math:`r_{ij}` is the rank of row :math:`i` in column :math:`j`, among :math:`n` rows,
    averaged over ties. The function runs from 0, if the extremes never coincide, to the smallest
    coordinate, if they always do. An estimate within 5 rows of either end has no error, and the
    status `IRREGULAR`. The errors allow for the ranks but not for bias. The gradient is zero.

    Args:
        data: A table, (..., n, d). Only complete rows count.
        points: Where to evaluate the function, (..., d), with no negative coordinate. An infinite
            coordinate leaves its column out.
        k: How many of a column's largest values count as extreme, as for `stdf`.

    Returns:
        An `Estimate` shaped batch + points + k.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
        >>> print(evt.tail_copula(pairs, [[1, 1], [1, np.inf]], k=200).value.round(1))
        [0.6 1. ]

    References:
        Schmidt and Stadtmüller (2006), *Non-parametric estimation of tail dependence*.
    """
    return reported("tail_copula", _counts(data, points, k, joint=True))


@labelled("k", table=True)
def extremal_coefficient(data: Data, k: Data) -> Estimate:
    r"""How many independent variables are the columns worth, in their extremes?

    The answer runs from 1, if the columns' extremes always coincide, to the number of columns, if
    they are independent. It is `stdf` at the point :math:`(1, \ldots, 1)`, so it counts the rows in
    which some column is among its own :math:`k` largest values:

    .. math:: \hat\theta = \frac{1}{k} \#\{i : r_{ij} > n + 1/2 - k \text{ for some } j\}

    Here :math:`r_{ij}` is the rank of row :math:`i` in column :math:`j`, among :math:`n` rows. An
    estimate within 5 rows of either end of its range has no error, and the status `IRREGULAR`. The
    gradient is zero.

    Args:
        data: A table, (..., n, d). Only complete rows count.
        k: How many of a column's largest values count as extreme, as for `stdf`.

    Returns:
        An `Estimate` shaped batch + k.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
        >>> print(f"{evt.extremal_coefficient(pairs, k=200).value:.1f}")  # the truth is sqrt(2)
        1.4

    References:
        Beirlant, Goegebeur, Segers and Teugels (2004), *Statistics of Extremes: Theory and
        Applications*.
    """
    data = as_table(data)
    return reported("extremal_coefficient", _counts(data, np.ones(data.shape[-1]), k, joint=False))


@labelled("ratio", "k", table=True)
def conditional_exceedance(data: Data, ratio: Data, k: Data) -> Estimate:
    r"""Given an extreme of the first variable, how likely is a still rarer one of the second?

    For example, with a `ratio` of 10: when the first passes its 10-year level, how often does the
    second pass its 100-year level? Let :math:`V_1` and :math:`V_2` be the two variables on the
    standard Pareto scale, where a value is its own return period in rows. For the ratio
    :math:`\lambda` this estimates the limit over high levels :math:`t`,

    .. math:: \lim_{t \to \infty} P(V_2 > \lambda t \mid V_1 > t) = R(1, 1 / \lambda)

    where :math:`R` is the function of `tail_copula`. The estimate is the share of the :math:`k`
    largest values of the first column whose partner is among the :math:`k / \lambda` largest of the
    second. Errors, statuses and the zero gradient are as for `tail_copula`.

    Args:
        data: Pairs, (..., n, 2), with the given variable first. Only complete rows count.
        ratio: How many times rarer the second variable's level is: a positive number or a grid.
        k: How many of the first column's largest values count as extreme: a number or a grid.

    Returns:
        An `Estimate` of the chance, shaped batch + ratio + k.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (5000,))
        >>> print(evt.conditional_exceedance(pairs, ratio=[1, 2], k=200).value.round(1))
        [0.6 0.4]

    References:
        Schmidt and Stadtmüller (2006), *Non-parametric estimation of tail dependence*.
    """
    ratio = as_float(ratio, "ratio")
    check_positive("ratio", ratio)
    xp = namespace(ratio)
    points = xp.stack([xp.ones_like(ratio), 1 / ratio], axis=-1)
    return reported("conditional_exceedance", _counts(as_table(data, columns=2), points, k, True))


def _counts(data: Data, points: Data, k: Data, joint: bool) -> Estimate:
    data, points = as_table(data), as_float(points, "points")
    n, d = data.shape[-2:]
    if points.shape[-1:] != (d,):
        raise ValueError(
            f"points has shape {points.shape}: pass (..., {d}), as data has {d} columns"
        )
    check_values("points", points, lambda v: v >= 0, "0 or more")
    k = as_k(k, n)
    return map_series(
        _of_table,
        {"data": observations(data, 2)},
        grids={"points": Batched(points, 1), "k": k},
        options={"joint": joint, "depth": order_depth(k, n)},
        iterates=False,
    )


def entry_k(from_top: Array, x: Array) -> Array:
    """The first k at which a value of this rank is among the k x largest."""
    # The nudge settles an exact tie the same way whatever the rounding of x.
    return jnp.floor((from_top - 0.5) / x * (1 + 4 * jnp.finfo(x.dtype).eps)) + 1


def _of_table(data: Array, points: Array, k: Array, joint: bool, depth: int) -> Estimate:
    table = complete_rows(data)
    from_top = table.from_top().T

    def at(x: Array) -> Estimate:
        entries = entry_k(from_top, x)
        first = (highest if joint else lowest)(entries, axis=1)
        total = counts_up_to(first, k, depth)
        # By homogeneity x[j] times the slope in x[j] counts the rows that column j decides.
        ratios = from_top / x
        decides = ratios == (jnp.max if joint else jnp.min)(ratios, axis=1, keepdims=True)
        shares = decides.astype(x.dtype) / jnp.maximum(jnp.sum(decides, 1, keepdims=True), 1)
        slopes = counts_up_to(first, k, depth, shares) / jnp.where(x > 0, k[:, None] * x, 1)

        # A row's score is its count less, for each column it is extreme in, that slope.
        def sums(j: Array) -> tuple[Array, Array]:
            own = entries[:, j]
            both = jnp.vectorize(
                lambda e: counts_up_to(jnp.maximum(e, own), k, depth), signature="(n)->(k)"
            )
            with_total = counts_up_to(jnp.maximum(first, own), k, depth)
            pairs = both(entries.T)
            square = jnp.sum(slopes.T * pairs, axis=0) - 2 * with_total
            tied, _ = tied_at_level(pairs[j], jnp.minimum(k * x[j], table.size))
            return slopes[:, j] * jnp.stack([-pairs[j], square]), tied

        terms, tied = lax.map(sums, jnp.arange(x.size))
        linear, square = total + jnp.sum(terms, axis=0)
        se = safe_sqrt(square - linear**2 / table.size) / k
        reach = jnp.max(jnp.where(jnp.isinf(x) & joint, 0, x))
        low, high = (0 * reach, jnp.min(x)) if joint else (reach, jnp.sum(x))
        is_exact = (low == high) | (joint & (jnp.sum(jnp.isfinite(x)) == 1)) | table.is_one_variable
        is_small, irregular = small_count(*(jnp.round(abs(total - k * end)) for end in (low, high)))
        status = first_status(
            failure(table.status_at(k)),
            (~(k * reach <= table.n), Status.INVALID),
            (jnp.any(tied, axis=0) | (is_small & ~is_exact), irregular),
        )
        return estimate(total / k, se, status, (low, high), is_exact=is_exact)

    return map_grid(at, lax.stop_gradient(points))
