"""Simulated regions: like the real one but homogeneous, for tests, or as fitted, for errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr

from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import highest
from jaxevt._core.numerics.sorting import ascending
from jaxevt._core.numerics.special import log1p, shape_exp
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import open_uniform
from jaxevt.distributions.derived import quantile
from jaxevt.univariate.estimation.lmoments import rank_weights

_SCORES = np.linspace(-5.5, 5.5, 353)


class Pooled(NamedTuple):
    """The means of the sites' t, t3 and t4, by record length, and three measures of spread."""

    ratios: Array
    dispersion: Array


def pool(ratios: Array, n: Array) -> Pooled:
    """From (sites, 3). A site whose n is 0 does not count."""
    weights, ratios = n / jnp.sum(n), jnp.where(n[:, None] > 0, ratios, 0)
    mean = jnp.sum(weights[:, None] * ratios, axis=0)
    squares = jnp.where(n[:, None] > 0, (ratios - mean[None]) ** 2, 1)
    distances = jnp.sqrt(squares[:, :2] + squares[:, 1:])
    of_t = jnp.sqrt(jnp.sum(weights * squares[:, 0]))
    return Pooled(mean, jnp.append(of_t, jnp.sum(weights[:, None] * distances, axis=0)))


def as_site_ratios(lmoments: Any) -> Array:
    first, second, third, fourth = lmoments
    return jnp.stack([second / first, third / second, fourth / second], axis=-1)


def homogeneous_region(kappa: Array, n: Array, replicate: Array, key: Array) -> Pooled:
    """Independent records of these lengths from one kappa law.

    They are drawn already in order, from the top (Renyi 1953), so none is stored or sorted.
    """
    (loc, scale, shape, h), n = lax.stop_gradient((kappa, n))
    key = jax.random.fold_in(key, replicate)

    def next_lower(drawn: Array, state: Any) -> Any:
        log_cdf, sums = state
        left = jnp.maximum(n - drawn.astype(n.dtype), 1)
        uniform = open_uniform(jax.random.fold_in(key, drawn), n.shape, jnp.float32)
        log_cdf += log1p(-uniform.astype(n.dtype)) / left
        odds = -shape_exp(log_cdf, h)
        y = -(log1p(odds - 1) if n.dtype == jnp.float64 else jnp.log(odds))
        x = jnp.where(drawn < n, shape_exp(y, shape), 0)
        weights = rank_weights(left - 1, n, 4)
        return log_cdf, [own + weight * x for own, weight in zip(sums, weights, strict=True)]

    zero = jnp.zeros_like(n)
    _, sums = fori_loop(0, highest(n, 0).astype(jnp.int32), next_lower, (zero, [zero] * 4))
    return pool(as_site_ratios([loc / scale * n + sums[0], *sums[1:]]), n)


def quantile_table(law: Any, dtype: Any) -> Array:
    """At equal steps of a normal score, which spares a simulation the law's own quantiles."""
    tails = jnp.asarray(ndtr(_SCORES[: _SCORES.size // 2 + 1]), dtype)
    return jnp.concatenate([quantile(law, tails, "ppf"), quantile(law, tails[-2::-1], "isf")])


def correlated_region(
    present: Array, table: Array, correlation: Array, replicate: Array, key: Array
) -> Array:
    """The L-moments (4, sites) of records from one law, in the places (n, sites) that are not NaN.

    The normal scores of one row have the same correlation between all sites.
    """
    own_key, shared_key = jax.random.split(jax.random.fold_in(key, replicate))
    own = jax.random.normal(own_key, present.shape, jnp.float32)
    shared = jax.random.normal(shared_key, (len(present), 1), jnp.float32)
    weight, own, shared = (each.astype(table.dtype) for each in (correlation, own, shared))
    scores = jnp.sqrt(weight) * shared + jnp.sqrt(1 - weight) * own
    scores = ascending(jnp.where(jnp.isnan(present), jnp.nan, scores).T)
    place = (jnp.nan_to_num(scores) - float(_SCORES[0])) / float(_SCORES[1] - _SCORES[0])
    below = jnp.clip(place.astype(jnp.int32), 0, table.size - 2)
    x = table[below] + (place - below) * (table[below + 1] - table[below])
    n = jnp.sum(~jnp.isnan(present), axis=0).astype(x.dtype)[:, None]
    weights = rank_weights(jnp.arange(len(present), dtype=x.dtype)[None], n, 4)
    terms = [jnp.where(jnp.isnan(scores), 0, weight * x) for weight in weights]
    return jnp.stack([jnp.sum(each, axis=-1) for each in terms]) / jnp.maximum(n.T, 1)
