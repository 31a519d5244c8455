"""The L-moments of a sample."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count
from jaxevt._core.inputs.arrays import as_float, as_series
from jaxevt._core.numerics.reductions import extent
from jaxevt._core.numerics.sorting import ascending
from jaxevt._core.pytree import Array, Data
from jaxevt._core.status import Status, first_status, nan_unless, report
from jaxevt.distributions import Distribution
from jaxevt.distributions.lmoments import as_ratios, integrate


def lmoments(x: Data | Distribution, order: int = 4, *, axis: int | None = None) -> Array:
    r"""Describes a sample's centre, spread and skew by L-moments, which one outlier sways little.

    L-moments play the part of ordinary moments, but are linear in the sorted values. Hydrologists
    use them to choose and fit laws for short records. The one of order :math:`r` is

    .. math:: \lambda_r = \frac{1}{r} \sum_{j=0}^{r-1} (-1)^j \binom{r-1}{j} E[X_{r-j:r}]

    where :math:`X_{i:r}` is the value of rank :math:`i`, from the smallest, among :math:`r` draws.
    For a sample, the expectation :math:`E` is the mean over all subsets of :math:`r` values, which
    is unbiased.

    The result starts with the mean :math:`\lambda_1` and the L-scale :math:`\lambda_2`, which is
    half the mean distance between two values. From the third on it holds the ratios
    :math:`\lambda_r / \lambda_2`: the L-skewness, the L-kurtosis and so on. Those of a law lie
    between -1 and 1, though a tiny sample's may not. The coefficient of L-variation (L-CV) is
    :math:`\lambda_2 / \lambda_1`.

    Args:
        x: The values, (..., n), with NaN for missing ones; or a `Distribution`, for the law's own
            L-moments.
        order: How many to give.
        axis: The axis of the observations.

    Returns:
        An array (..., order). The first two entries are in the data's units, and the rest have
        none. An entry is NaN, with a warning, if the series has fewer values than its order or an
        infinite value, if it is a ratio of a constant series, or if the law has no mean.

    Example:
        >>> mean, l_scale, l_skewness, l_kurtosis = evt.lmoments([1, 2, 3, 4, 10]).round(2)
        >>> print(mean, l_scale, l_skewness, l_kurtosis)
        4.0 2.0 0.5 0.5

    References:
        Hosking (1990), *L-moments: analysis and estimation of distributions using linear
        combinations of order statistics*.
    """
    options = {"order": as_count("order", order)}
    if isinstance(x, Distribution):
        if axis is not None:
            raise ValueError("axis= is for data, but x is a law")
        law = jax.tree.map(lambda leaf: Batched(as_float(leaf, "x")), x)
        values, status = map_series(_of_law, {"law": law}, options=options, effort=128)
    else:
        arguments = {"x": observations(as_series(x, axis))}
        values, status = map_series(of_sample, arguments, options=options, iterates=False)
    report("lmoments", status)
    return values


def rank_weights(place: Array, n: Array, order: int) -> list[Array]:
    """n times the weight, in each L-moment, of the value that has `place` others below it."""
    weights, centred = [jnp.zeros_like(n), jnp.ones_like(n)], 2 * place - n + 1
    for r in range(order - 1):
        step = (2 * r + 1) * centred * weights[-1] - r * (n + r) * weights[-2]
        weights.append(step / ((r + 1) * jnp.maximum(n - r - 1, 1)))
    return weights[1:]


def sample_lmoments(x: Array, order: int) -> Array:
    """Not as ratios. They are 0 for an empty series."""
    span = extent(x)
    n, place = span.n.astype(x.dtype), jnp.arange(x.size, dtype=x.dtype)
    origin = lax.stop_gradient(jnp.nan_to_num(span.low, posinf=0, neginf=0))
    ordered = ascending(jnp.where(jnp.isinf(x), jnp.nan, x))
    ordered = jnp.where(jnp.isnan(ordered), 0, ordered - origin)
    weights = rank_weights(jnp.minimum(place, n - 1), n, order)
    sums = jnp.stack([jnp.sum(weight * ordered) for weight in weights])
    return (sums / jnp.maximum(n, 1)).at[0].add(origin)


def of_sample(x: Array, order: int) -> tuple[Array, Array]:
    span, values, orders = extent(x), sample_lmoments(x, order), jnp.arange(order)
    is_constant = span.low == span.high
    status = first_status(
        (span.has_infinite, Status.INVALID),
        (span.n < order, Status.TOO_FEW),
        (is_constant & (order > 2), Status.DEGENERATE),
    )
    if order > 2:
        values = jnp.where(orders < 2, values, values / jnp.where(values[1] > 0, values[1], 1))
    is_known = (orders < span.n) & ~span.has_infinite & ((orders < 2) | ~is_constant)
    return nan_unless(is_known, values), status


def _of_law(law: Distribution, order: int) -> tuple[Array, Array]:
    values, has_mean = integrate(law._nodes(jax.tree.leaves(law)[0].dtype), order)
    is_known = has_mean & law._valid()
    return nan_unless(is_known, as_ratios(values)), first_status((~is_known, Status.INVALID))
