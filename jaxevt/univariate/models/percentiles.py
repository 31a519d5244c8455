"""The elemental percentile estimator of the GPD (Castillo and Hadi 1997)."""

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.sorting import quantile
from jaxevt._core.numerics.special import shape_exp
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array

_REPLICATES = 400


def _estimate(ordered: Array, n: Array, start: Array, steps: int) -> Array:
    """Medians of the GPDs that pass through each ordered excess and the largest."""
    top = ordered[n.astype(jnp.int32) - 1]
    paired = ordered < top  # a tie with the largest has no solution
    # Padding gets a harmless pair, so that it cannot put NaN into a gradient.
    excess = jnp.where(paired, ordered, top / 2)
    rank = jnp.where(paired, jnp.arange(1, ordered.size + 1, dtype=n.dtype), 1)
    y, y_top = -jnp.log1p(-rank / (n + 1)), jnp.log1p(n)

    def mismatch(shape: Array) -> Array:
        # A positive shape is turned round, so that no exponential overflows.
        decay = jnp.where(shape > 0, -shape, shape)
        ratio = shape_exp(y_top, decay) / shape_exp(y, decay)
        return jnp.where(shape > 0, shape * (y_top - y), 0) + jnp.log(ratio * excess / top)

    start = start + jnp.zeros_like(y)
    shape = increasing_root(mismatch, start - 200, start + 200, start, steps)
    scale = jnp.where(shape * y < 60, excess / shape_exp(y, jnp.minimum(shape, 60 / y)), 0)
    medians = [quantile(jnp.where(paired, values, jnp.nan), 0.5) for values in (scale, shape)]
    return jnp.stack([jnp.zeros_like(top), *medians])


def elemental_percentiles(ordered: Array, n: Array, _shape: None) -> tuple[Array, Array, Array]:
    """The parameters, their covariance, and whether that is valid.

    The estimate leans on the sample maximum and has no normal limit, so its covariance comes
    from a parametric bootstrap, with a fixed seed so that the result is a function of the data.
    """
    params = _estimate(ordered, n, jnp.zeros_like(n), steps=60)
    _, scale, shape = params
    remaining = n - jnp.arange(ordered.size, dtype=n.dtype)

    def replicate(key: Array) -> Array:
        # Renyi's representation gives ordered exponentials without a sort.
        gaps = jax.random.exponential(key, ordered.shape, jnp.float32).astype(n.dtype) + 1e-7
        y = jnp.cumsum(gaps / jnp.maximum(remaining, 1))
        draws = jnp.where(remaining > 0, shape_exp(jnp.where(remaining > 0, y, 0), shape), jnp.nan)
        return _estimate(draws, n, shape, steps=6)

    keys = jax.random.split(jax.random.key(0), _REPLICATES)
    draws = map_grid(replicate, keys, cpu_batch=20).at[:, 1].multiply(scale)
    deviations = draws - jnp.mean(draws, axis=0)
    cov = matmul(deviations.T, deviations) / (_REPLICATES - 1)
    return params, cov, jnp.all(jnp.isfinite(cov))
