"""Simulated regions: like the real one but homogeneous, for tests, or as fitted, for errors."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from scipy.special import ndtr

from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import highest
from jaxevt._core.numerics.sorting import ascending
from jaxevt._core.numerics.special import log1p, shape_exp
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import Distribution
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


def as_site_ratios(lmoments: Iterable[Array]) -> Array:
    """From (4, sites) to (sites, 3). XLA's compiler for GPUs fails on a stack here."""
    (first, second, third, fourth), place = (own[:, None] for own in lmoments), np.arange(3)[None]
    return jnp.where(place == 0, second / first, jnp.where(place == 1, third, fourth) / second)


def _standard_kappa(log_cdf: Array, shape: Array, h: Array) -> Array:
    """As `Kappa.ppf`, but faster: float64 has digits to spare, and needs no series near 0."""
    if log_cdf.dtype != jnp.float64:
        return shape_exp(-jnp.log(-shape_exp(log_cdf, h)), shape)
    shape, h = (jnp.where(abs(each) < 1e-5, 1e-5, each) for each in (shape, h))
    depth = jnp.maximum((1 - jnp.exp(h * log_cdf)) * (1 / h), 1e-13)
    return (jnp.exp(-shape * log1p(depth - 1)) - 1) * (1 / shape)


def homogeneous_region(kappa: Array, n: Array, replicate: Array, key: Array) -> Pooled:
    """Independent records of these lengths from one kappa law.

    They are drawn already in order, from the top (Renyi 1953), so none is stored or sorted. Their
    own noise dwarfs the rounding of 16 random bits for each step down, whose logs are in a table.
    """
    kappa, n = lax.stop_gradient((kappa, n))
    (shape, h), key = kappa[2:], jax.random.fold_in(key, replicate)
    logs = jnp.asarray(np.log((np.arange(2**16) + 0.5) / 2**16), n.dtype)

    def next_two(pair: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        (log_cdf, sums), bits = state, jax.random.bits(jax.random.fold_in(key, pair), n.shape, "u4")
        for half, own_bits in enumerate((bits >> 16, bits & 0xFFFF)):
            left = n - (2 * pair + half).astype(n.dtype)
            step = logs.at[own_bits.astype(jnp.int32)].get(mode="promise_in_bounds")
            log_cdf += step / jnp.maximum(left, 1)
            x = jnp.where(left > 0, _standard_kappa(log_cdf, shape, h), 0)
            weights = rank_weights(jnp.maximum(left - 1, 0), n, 4)
            sums = [own + weight * x for own, weight in zip(sums, weights, strict=True)]
        return log_cdf, sums

    zero, pairs = jnp.zeros_like(n), (highest(n, 0).astype(jnp.int32) + 1) // 2
    first, *others = fori_loop(0, pairs, next_two, (zero, [zero] * 4))[1]
    return pool(as_site_ratios([kappa[0] / kappa[1] * n + first, *others]), n)


def quantile_table(law: Distribution, dtype: DTypeLike) -> Array:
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
