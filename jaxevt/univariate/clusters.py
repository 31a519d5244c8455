"""Clusters of exceedances in one series."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.pytree import Array


def gaps_before(exceeds: Array) -> Array:
    """For each position, the steps since the last earlier exceedance; 0 if there is none."""
    index = jnp.arange(exceeds.size, dtype=jnp.int32)
    latest = lax.cummax(jnp.where(exceeds, index, -1))
    previous = jnp.concatenate([jnp.full(1, -1, jnp.int32), latest[:-1]])
    return jnp.where(previous >= 0, index - previous, 0)


def is_cluster_peak(x: Array, threshold: Array, run: Array) -> Array:
    """Marks the first largest value of each cluster, which `run` quiet steps bring to an end."""
    exceeds, index = x > threshold, jnp.arange(x.size, dtype=jnp.int32)
    cluster = jnp.cumsum(exceeds & (gaps_before(exceeds) > run), dtype=jnp.int32)
    height = jnp.where(exceeds, lax.stop_gradient(x), -jnp.inf)
    at_top = exceeds & (height == jax.ops.segment_max(height, cluster, x.size)[cluster])
    return index == jax.ops.segment_min(jnp.where(at_top, index, x.size), cluster, x.size)[cluster]


def keep_cluster_peaks(x: Array, threshold: Array, run: Array) -> Array:
    """Lowers the other exceedances to the threshold: they still count as time observed."""
    lowered = (x > threshold) & ~is_cluster_peak(x, threshold, run)
    return jnp.where(lowered, threshold, x)
