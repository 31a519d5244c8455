"""The L-moments of any law, and their covariance in a sample, by quadrature.

The r-th is the integral of the quantile function against a Legendre polynomial (Hosking 1990).
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from scipy.special import expit, sici

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.pytree import Array
from jaxevt._core.status import frozen_unless
from jaxevt.distributions.derived import log_chance, quantile

if TYPE_CHECKING:
    from jaxevt.distributions.base import Distribution


class Nodes(NamedTuple):
    """Values, upwards and in equal steps of a smooth variable; their cdf; their probabilities."""

    x: Array
    below: Array
    weights: Array


def quantile_nodes(law: "Distribution", dtype: DTypeLike) -> Nodes:
    """By the tanh-sinh rule, which suits a quantile function that is infinite at its ends."""
    limits = np.finfo(dtype)
    # A quantile that is derived from a user's formula may not hold far into the tail.
    is_sure = not law._users_methods() or (law._defines("ppf") and law._defines("isf"))
    depth = -0.42 * np.log(limits.tiny) if is_sure else -np.log(20 * limits.eps)
    t, step = np.linspace(0, np.arcsinh(float(depth) / np.pi), 41, retstep=True)
    tail = expit(-np.pi * np.sinh(t))
    weights = step * np.pi * np.cosh(t) * tail * (1 - tail)
    chances = jnp.asarray(tail, dtype)
    x = jnp.concatenate([quantile(law, chances[::-1], "ppf"), quantile(law, chances[1:], "isf")])
    below, weights = np.r_[tail[::-1], 1 - tail[1:]], np.r_[weights[::-1], weights[1:]]
    if not (law._defines("ppf") or law._defines("isf")):
        # Where the cdf jumps, as at an atom at 0, the root of its search has no derivative.
        found = jnp.exp(log_chance(*jax.lax.stop_gradient((law, x)), "cdf"))
        x = frozen_unless(jnp.abs(found / jnp.asarray(below, dtype) - 1) < 0.01, x)
    return Nodes(x, jnp.asarray(below, dtype), jnp.asarray(weights, dtype))


@functools.cache
def _sinc_integrals(size: int) -> np.ndarray:
    return 0.5 + sici(np.pi * np.subtract.outer(np.arange(size), np.arange(size)))[0] / np.pi


def running_integral(terms: Array) -> Array:
    """Up to each node, along the last axis, of terms that vanish at both ends (Stenger 1981)."""
    return matmul(terms, jnp.asarray(_sinc_integrals(terms.shape[-1]).T, terms.dtype))


def _legendre(p: Array, order: int) -> Array:
    rows = [jnp.ones_like(p), 2 * p - 1]
    for r in range(1, order - 1):
        rows.append(((2 * r + 1) * rows[1] * rows[r] - r * rows[r - 1]) / (r + 1))
    return jnp.stack(rows[:order])


def _centred(nodes: Nodes) -> tuple[Array, Array]:
    middle = nodes.x[nodes.x.size // 2]
    return nodes.x - middle, middle


def _converges(terms: Array, share: float) -> Array:
    """Whether the outermost of these positive terms no longer count."""
    return terms[0] + terms[-1] < share * jnp.sum(terms)


def integrate(nodes: Nodes, order: int) -> tuple[Array, Array]:
    """The first L-moments, not as ratios, and whether the law has the mean that they need."""
    x, middle = _centred(nodes)
    values = jnp.sum(_legendre(nodes.below, order) * (nodes.weights * x)[None], axis=-1)
    return values.at[0].add(middle), _converges(nodes.weights * jnp.abs(x), 1e-3)


def covariance(nodes: Nodes, order: int) -> tuple[Array, Array]:
    """n times that of the sample's L-moments, and whether the law has the variance for it."""
    x, weights = _centred(nodes)[0][None], nodes.weights[None]
    polynomials = functools.partial(_legendre, order=order)
    values, slopes = jax.jvp(polynomials, (nodes.below,), (jnp.ones_like(nodes.below),))
    influence = x * values - running_integral(weights * x * slopes)
    influence -= jnp.sum(weights * influence, axis=-1, keepdims=True)
    return matmul(influence * weights, influence.T), _converges((weights * x * x)[0], 0.01)


def as_ratios(values: Array) -> Array:
    """From the third on, L-moments are given over the second. They are along the first axis."""
    return jnp.concatenate([values[:2], values[2:] / values[1:2]]) if len(values) > 2 else values
