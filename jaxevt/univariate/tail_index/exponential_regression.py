"""The exponential regression estimator of a tail index (Beirlant and Vandewalle 2002).

The jth scaled log ratio of successive excesses over X(k + 1) is taken to be exponential, with
rate (1 - (j / k)^index) / index.
"""

import jax.numpy as jnp
import numpy as np

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.special import log1p, shape_exp
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array

_LOWEST, _HIGHEST = -8, 30
_NODES_A_PANEL = 10


def _interpolation(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in log j, and the matrix that carries a smooth function from them to j = 1..size.

    With ten Chebyshev nodes for each unit of log j, it is good to 1e-11 for an index near 1.
    """
    logs = np.log(np.arange(1, size + 1))
    local = np.polynomial.chebyshev.chebpts1(_NODES_A_PANEL)
    vander = np.polynomial.chebyshev.chebvander
    weights = vander(2 * (logs % 1) - 1, local.size - 1) @ np.linalg.inv(
        vander(local, local.size - 1)
    )
    panels = np.arange(int(logs[-1]) + 1)
    matrix = (logs[:, None, None] // 1 == panels[:, None]) * weights[:, None, :]
    return (panels[:, None] + (local + 1) / 2).ravel(), matrix.reshape(size, -1)


def regression(top: Array, k: Array, _: object) -> tuple[Array, Array]:
    """The estimates, and k times their variances."""
    j = jnp.arange(1, top.size, dtype=top.dtype)
    # The score is smooth in log j, so along a path of k each search sums over nodes instead.
    compress = k.size >= 32 and 128 <= j.size <= 1 << 14
    if compress:
        nodes, matrix = (jnp.asarray(a, top.dtype) for a in _interpolation(j.size))
        counts_by_node = jnp.cumsum(jnp.pad(matrix, ((1, 0), (0, 0))), axis=0)

    def at(k: Array) -> Array:
        excess = top[1:] - top[k]
        used = excess > 0  # a tie with the threshold has no ratio
        ratios = j * log1p(jnp.where(used, top[:-1] - top[1:], 0) / jnp.where(used, excess, 1))
        logs, counts, sums = jnp.log(j), used.astype(top.dtype), ratios
        if compress:
            logs, counts, sums = nodes, counts_by_node[jnp.sum(used)], matmul(ratios, matrix)
        depth = jnp.where(counts != 0, jnp.log(k.astype(top.dtype)) - logs, 1)

        def descent(index: Array) -> Array:
            rate, slope = shape_exp(depth, -index), shape_exp(depth, -index, 1)
            return jnp.sum(slope * (counts / rate - sums))

        index = increasing_root(descent, _LOWEST, _HIGHEST, jnp.full((), 0.5, top.dtype), steps=60)
        found = (index > _LOWEST + 0.01) & (index < _HIGHEST - 0.01) & jnp.any(sums != 0)
        return jnp.where(found, index, jnp.nan)

    index = map_grid(at, k, (1 << 13) // top.size)
    return index, (1 + index) ** 2
