"""A mixture of Student t laws that is fitted to weighted points (Cappe et al. 2008).

Points are the columns of a (d, n) array.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.linalg import diagonal, matmul, positive_inverse, square_root
from jaxevt._core.numerics.special import log1p
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import open_uniform

# The last component is wide, and finds what the others have missed.
_WIDE_SHARE, _WIDE_VARIANCE = 0.05, 4.0
_MOST_FOR_A_MIXTURE = 10


def _times(matrices: Array, points: Array) -> Array:
    """(k, d, d) by (k, d, n). A small product is quicker as a sum that fuses."""
    if matrices.shape[-1] > 6:
        return matmul(matrices, points)
    parts = [matrices[..., j, None] * points[:, None, j] for j in range(matrices.shape[-1])]
    return sum(parts[1:], parts[0])


class Mixture(NamedTuple):
    """The components' shares (k,), centres (k, d) and scale matrices (k, d, d)."""

    shares: Array
    centres: Array
    scales: Array

    @classmethod
    def around(cls, centre: Array, cov: Array, key: Array) -> "Mixture":
        size = 3 if 1 < centre.size <= _MOST_FOR_A_MIXTURE else 1
        noise = jax.random.normal(key, (size + 1, centre.size), jnp.float32).astype(cov.dtype)
        offsets = 0.5 * (size > 1) * matmul(noise.at[-1].set(0), square_root(cov).T)
        shares = jnp.array([(1 - _WIDE_SHARE) / size] * size + [_WIDE_SHARE], cov.dtype)
        return cls(shares, centre[None] + offsets, jnp.stack([cov] * size + [_WIDE_VARIANCE * cov]))

    @property
    def freedom(self) -> int:
        """Even, and growing with d, so that not too many points fall far out."""
        return 4 + 2 * (self.centres.shape[1] // 2)

    def draw(self, key: Array, n: int) -> Array:
        (_, d), dtype, half = self.centres.shape, self.centres.dtype, self.freedom // 2
        first, second = jax.random.split(key)
        uniform = open_uniform(first, (half + 1, n), jnp.float32)
        radius = (-sum(jnp.log(each) for each in uniform[1:]) / half) ** -0.5
        standard = (jax.random.normal(second, (d, n), jnp.float32) * radius[None]).astype(dtype)
        points = self.centres[..., None] + _times(
            jax.vmap(square_root)(self.scales), standard[None]
        )
        chosen, edges = points[-1], jnp.cumsum(self.shares)
        for k in reversed(range(len(points) - 1)):
            chosen = jnp.where(uniform[:1].astype(dtype) < edges[k], points[k], chosen)
        return chosen

    def _parts(self, points: Array) -> tuple[Array, Array]:
        """Each component's density times its share, but for a constant; and squared distances."""
        gaps, d = points[None] - self.centres[..., None], len(points)
        terms = gaps * _times(jax.vmap(positive_inverse)(self.scales)[0], gaps)
        distances = sum((terms[:, j] for j in range(1, d)), terms[:, 0])
        sizes = jnp.sum(jnp.log(jax.vmap(diagonal)(jax.vmap(square_root)(self.scales))), axis=-1)
        power = -(self.freedom + d) / 2 * log1p(distances / self.freedom)
        return (self.shares * jnp.exp(sizes[-1] - sizes))[:, None] * jnp.exp(power), distances

    def log_density(self, points: Array) -> Array:
        """But for a constant."""
        parts = self._parts(points)[0]
        return jnp.log(sum(parts[1:], parts[0]))

    def refitted(self, points: Array, weights: Array) -> "Mixture":
        """One step of expectation and maximisation. The weights sum to 1."""
        (parts, distances), d = self._parts(points), len(points)
        tiny = jnp.finfo(weights.dtype).tiny
        own = parts[:-1] / (jnp.sum(parts[:-1], axis=0, keepdims=True) + tiny)
        own = weights[None] * jnp.concatenate([own, jnp.ones_like(parts[:1])])
        pull = (own * (self.freedom + d) / (self.freedom + distances)).at[-1].set(weights)
        shares = jnp.sum(own, axis=-1) + tiny
        centres = matmul(pull, points.T) / (jnp.sum(pull, axis=-1, keepdims=True) + tiny)
        gaps = points[None] - centres[..., None]
        scales = matmul(gaps * pull[:, None], gaps.swapaxes(1, 2)) / shares[:, None, None]
        scales = scales.at[-1].multiply(_WIDE_VARIANCE)
        # A component that rests on few points stays near what it was.
        effective = shares**2 / (jnp.sum(own**2, axis=-1) + tiny)
        trust = (effective / (effective + 2 * d))[:, None]
        centres = trust * centres + (1 - trust) * self.centres
        scales = trust[..., None] * scales + (1 - trust[..., None]) * self.scales
        shares = (shares[:-1] + 0.02) / jnp.sum(shares[:-1] + 0.02) * (1 - _WIDE_SHARE)
        return Mixture(jnp.append(shares, self.shares[-1]), centres, scales)
