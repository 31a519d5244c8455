"""Nonparametric estimators of Pickands' dependence function. Their gradient is zero."""

import jax.numpy as jnp
from jax import lax

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_values
from jaxevt._core.inputs.arrays import as_float, as_table
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import Estimate, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, reported
from jaxevt.multivariate.ranks.tables import complete_rows, rank_influence

_KNOTS = 201


@labelled("t", table=True)
def pickands(data: Data, t: Data, *, method: str = "cfg", constrained: bool = False) -> Estimate:
    r"""Estimates the dependence between the block maxima of two variables, without a model.

    Use it on pairs such as the annual maxima at two stations. It estimates Pickands' dependence
    function :math:`A(t)`, which is the stable tail dependence function (see `stdf`) at the point
    :math:`(1 - t, t)`. That function is 1 throughout for independent maxima, and
    :math:`\max(t, 1 - t)` for completely dependent ones.

    Let :math:`U_i` and :math:`V_i` be the ranks of row :math:`i` in the two columns, divided by
    :math:`n + 1`, for :math:`n` rows. With :math:`S_i = -\log U_i` and :math:`T_i = -\log V_i`, all
    methods start from

    .. math:: m_i(t) = \min\left(\frac{S_i}{1 - t}, \frac{T_i}{t}\right)

    "pickands" is 1 over the mean of the :math:`m_i(t)`. "hall_tajvidi" is the same, with :math:`S`
    and :math:`T` first divided by their means. "cfg", after Capéraà, Fougères and Genest, averages
    logarithms and is corrected to be 1 at both ends:

    .. math::

        \log \hat A(t) = \frac{1}{n} \sum_{i=1}^n
        \left[ (1 - t) \log S_i + t \log T_i - \log m_i(t) \right]

    The errors allow for the ranks, and the gradient is zero. Heavy ties, such as many zeros or a
    cap, bias the estimate: its status is then `IRREGULAR`.

    Calibration: with 50 weakly dependent pairs, the interval of "cfg" covers 90%. For so few, use
    "pickands".

    Args:
        data: Pairs of maxima, (..., n, 2), each taken over its own variable. Only complete rows
            count.
        t: Weights of the second variable, from 0 to 1. The R package evd weights the first.
        method: "cfg", "pickands" or "hall_tajvidi".
        constrained: Makes the estimate a valid dependence function. It is cut to lie between
            :math:`\max(t, 1 - t)` and 1, and replaced by the largest convex function below it, on
            201 knots. The errors stay those of the raw estimate.

    Returns:
        An `Estimate` shaped batch + t.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (2000,))
        >>> print(evt.pickands(pairs, [0, 0.5, 1]).value.round(1))
        [1.  0.7 1. ]

    References:
        Pickands (1981), *Multivariate extreme value distributions*.

        Capéraà, Fougères and Genest (1997), *A nonparametric estimation procedure for bivariate
        extreme value copulas*.

        Hall and Tajvidi (2000), *Distribution and dependence-function estimation for bivariate
        extreme-value distributions*.
    """
    check_choice("method", method, ["cfg", "pickands", "hall_tajvidi"])
    t = as_float(t, "t")
    check_values("t", t, lambda v: (v >= 0) & (v <= 1), "from 0 to 1")
    arguments = {"data": observations(as_table(data, columns=2), 2)}
    options = {"method": method, "constrained": constrained}
    return reported(
        "pickands",
        map_series(_of_table, arguments, grids={"t": t}, options=options, iterates=False),
    )


def _convex_minorant(values: Array) -> Array:
    """On equally spaced knots, by the max-min formula for its slopes."""
    knot = jnp.arange(values.size, dtype=values.dtype)
    steps = knot - knot[:, None]
    chords = jnp.where(steps > 0, (values - values[:, None]) / jnp.maximum(steps, 1), jnp.inf)
    least = lax.cummin(chords, axis=1, reverse=True)
    slopes = jnp.max(jnp.where(steps > 0, least, -jnp.inf), axis=0)[1:]
    return values[0] + jnp.pad(jnp.cumsum(slopes), (1, 0))


def _of_table(data: Array, t: Array, method: str, constrained: bool) -> Estimate:
    table = complete_rows(data)
    u = table.uniform()
    means = jnp.nanmean(-jnp.log(u), axis=1) if method == "hall_tajvidi" else jnp.ones(2, u.dtype)

    def term(t: Array, u: Array, v: Array) -> Array:
        x, y = -jnp.log(u) / means[0], -jnp.log(v) / means[1]
        first = x * t < y * (1 - t)
        xi = jnp.where(first, x, y) / jnp.where(first, 1 - t, t)
        return (1 - t) * jnp.log(x) + t * jnp.log(y) - jnp.log(xi) if method == "cfg" else xi

    def raw(t: Array) -> Array:
        mean = jnp.nanmean(jnp.where(table.present, term(t, *u), jnp.nan))
        return jnp.exp(mean) if method == "cfg" else 1 / mean

    def with_error(t: Array) -> tuple[Array, Array]:
        value, influence = raw(t), rank_influence(lambda u, v: term(t, u, v), table, u)
        slope = value if method == "cfg" else value**2
        se = slope * safe_sqrt(jnp.sum(influence**2)) / table.size
        return value, jnp.where((t > 0) & (t < 1), se, 0)

    t = lax.stop_gradient(t)
    value, se = map_grid(with_error, t)
    if constrained:
        knots = jnp.linspace(0, 1, _KNOTS, dtype=t.dtype)
        bounded = jnp.clip(map_grid(raw, knots), jnp.maximum(knots, 1 - knots), 1)
        value = jnp.interp(t, knots, _convex_minorant(bounded))
        value = jnp.clip(value, jnp.maximum(t, 1 - t), 1)
    is_exact = (t == 0) | (t == 1) | table.is_one_variable
    status = first_status(
        failure(table.status), (table.heavy_ties(u)[0] & ~is_exact, Status.IRREGULAR)
    )
    within = jnp.maximum(t, 1 - t), jnp.ones_like(t)
    return estimate(value, se, status, within, is_exact=is_exact)
