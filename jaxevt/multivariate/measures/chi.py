"""Dependence measures of a pair at finite levels. They depend only on ranks."""

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_probability
from jaxevt._core.inputs.arrays import as_float, as_table
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.reductions import highest, lowest
from jaxevt._core.numerics.sorting import rank, smallest_ranks
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import CORRELATION, Estimate, Span, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    reported,
    small_count,
    tied_at_level,
    usable,
)
from jaxevt.multivariate.ranks.tables import complete_rows


@labelled("u", table=True)
def chi(data: Data, u: Data) -> Estimate:
    r"""How strongly do two variables depend on each other at a high quantile?

    Plot the answer against the probability level :math:`u`. As :math:`u` nears 1 it tends to the
    chance that one variable is extreme given that the other is. That limit is 0 if the extremes are
    independent, and 1 if they always coincide.

    .. math:: \hat\chi(u) = 2 - \frac{\log \hat C(u)}{\log u}

    Here :math:`\hat C(u)` is the share of the :math:`n` rows in which both ranks are at most
    :math:`u (n + 1)`. If the curve falls towards 0, `chibar` measures the dependence that is left.

    The errors allow for the ranks, so the bands of `Estimate.interval` are narrower than binomial
    ones. Where under 5 rows lie above the level in both columns, in neither or in one alone, there
    is no error, and the status is `IRREGULAR`. The gradient is zero.

    Calibration: if 5 joint rows are expected the interval covers 98%, and if 2 are, 89% of the few
    samples that have one. Use levels that 20 rows pass together.

    Args:
        data: Pairs, (..., n, 2). Only complete rows count.
        u: Probability levels between 0 and 1, such as 0.95: a number or a grid.

    Returns:
        An `Estimate` shaped batch + u.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (20_000,))
        >>> print(evt.chi(pairs, [0.5, 0.9]).value.round(1))
        [0.6 0.6]

    References:
        Coles, Heffernan and Tawn (1999), *Dependence measures for extreme value analyses*.
    """
    return reported("chi", _over_levels(data, u, bar=False))


@labelled("u", table=True)
def chibar(data: Data, u: Data) -> Estimate:
    r"""How much dependence is left at a high quantile, in a pair whose extremes part company?

    Use it beside `chi`, which tends to 0 for all such pairs and so cannot tell them apart. At the
    probability level :math:`u` it is

    .. math:: \bar\chi(u) = \frac{2 \log(1 - u)}{\log \hat S(u)} - 1

    where :math:`\hat S(u)` is the share of the :math:`n` rows in which both ranks are over
    :math:`u (n + 1)`. It is 0 for independent variables. As :math:`u` nears 1 it tends to
    :math:`2 \eta - 1`, where :math:`\eta` is the coefficient that `eta` estimates. That limit is 1
    if the extremes stay dependent. Errors, statuses and the zero gradient are as for `chi`.

    Calibration: if only 2 joint rows are expected, the 3% of samples that reach 5 all overstate it,
    and the interval covers 0%. Use levels that 20 rows pass together.

    Args:
        data: Pairs, (..., n, 2). Only complete rows count.
        u: Probability levels between 0 and 1, such as 0.95: a number or a grid.

    Returns:
        An `Estimate` shaped batch + u.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (20_000,))
        >>> low, high = evt.chibar(pairs, [0.5, 0.9]).value
        >>> bool(low < high < 1)  # it climbs towards 1, as these extremes stay dependent
        True

    References:
        Coles, Heffernan and Tawn (1999), *Dependence measures for extreme value analyses*.
    """
    return reported("chibar", _over_levels(data, u, bar=True))


def _over_levels(data: Data, u: Data, bar: bool) -> Estimate:
    u = as_float(u, "u")
    check_probability("u", u)
    arguments = {"data": observations(as_table(data, columns=2), 2)}
    return map_series(_of_table, arguments, grids={"u": u}, options={"bar": bar}, iterates=False)


def _of_table(data: Array, u: Array, bar: bool) -> Estimate:
    table = complete_rows(data)
    ranks = rank(table.columns, "average")
    edge = (lowest if bar else highest)(ranks, axis=0)
    # The nudge keeps a rank that is exactly at the level below it, whatever the rounding of u.
    limit = u * (table.size + 1) * (1 + 2 * jnp.finfo(u.dtype).eps)
    ordered = smallest_ranks(jnp.vstack([edge, ranks]), edge.size)
    counts = jax.vmap(lambda ranks: jnp.searchsorted(ranks, limit, side="right"))(ordered)
    rows, below = table.n - counts[0] if bar else counts[0], counts[1:]
    tied, irregular = tied_at_level(
        jnp.where(u > 0.5, table.n - below, below), jnp.minimum(u, 1 - u) * table.size
    )
    apart = jnp.sum(table.n - below if bar else below, axis=0) - 2 * rows
    is_small, is_exact = small_count(rows, apart, table.n - rows - apart)[0], table.is_one_variable
    status = first_status(
        failure(table.status),
        ((rows == 0) | (rows == table.n), Status.TOO_FEW),
        (jnp.any(tied, axis=0) | (is_small & ~is_exact), irregular),
    )
    margin = 1 - u if bar else u
    joint = jnp.where(usable(status), rows.astype(u.dtype) / table.size, 0.5)
    power = jnp.log(joint) / jnp.log(margin)
    # The slope of the joint probability in each margin, as if it were a power of the margin.
    slope = power * joint / (2 * margin)
    variance = (
        joint * (1 - joint)
        - 4 * slope * joint * (1 - margin)
        + 2 * slope**2 * (margin + joint - 2 * margin**2)
    )
    se = safe_sqrt(variance / table.size) / (joint * -jnp.log(margin))
    if bar:
        return estimate(2 / power - 1, 2 * se / power**2, status, CORRELATION, is_exact=is_exact)
    return estimate(2 - power, se, status, Span(high=1), is_exact=is_exact)
