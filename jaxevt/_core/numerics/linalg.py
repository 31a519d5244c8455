"""Small matrices. LAPACK calls cost more than the arithmetic at these sizes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.compilation import modes
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.sorting import by_platform
from jaxevt._core.pytree import Array


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision: by default a GPU would round float32 to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def transform_cov(jacobian: Array, cov: Array) -> Array:
    if len(cov) > 4:
        return matmul(matmul(jacobian, cov), jacobian.T)
    half = jnp.sum(jacobian[:, None, :] * cov, axis=-1)
    return jnp.sum(jacobian[:, None, :] * half, axis=-1)


def sandwich(influence: Array, clusters: Array | None = None) -> Array:
    """The covariance of an estimate, from what each observation adds to it, (n, p).

    Observations may depend on each other within `clusters`, whose numbers are under n.
    """
    if clusters is not None:
        influence = jax.ops.segment_sum(influence, clusters, len(influence))
    return matmul(influence.T, influence)


def diagonal(matrix: Array) -> Array:
    """By a strided slice, which fuses with its neighbours where a gather would not."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def positive_inverse(matrix: Array) -> tuple[Array, Array]:
    """Inverts a symmetric matrix, first adding to its diagonal what makes it positive definite.

    Returns:
        The inverse, and whether the matrix was positive definite as it stood.
    """
    size = len(matrix)
    limits = jnp.finfo(matrix.dtype)
    floors = 4 * limits.eps * jnp.abs(diagonal(matrix)) + limits.tiny**0.25

    def sweep(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, positive = state
        pivot = jnp.maximum(jnp.abs(swept[k, k]), floors[k])
        on_pivot = jnp.arange(size) == k
        row = jnp.where(on_pivot, -1, swept[k])
        rest = jnp.where(on_pivot | on_pivot[:, None], 0, swept)
        return rest - row[:, None] * row / pivot, positive & (swept[k, k] > floors[k])

    state = (matrix, jnp.array(True))
    if size <= 4 and not modes.is_tiny():
        for k in range(size):
            state = sweep(k, state)
    else:
        state = fori_loop(0, size, sweep, state)
    return -state[0], state[1]


def square_root(cov: Array) -> Array:
    """The Cholesky factor of a small covariance, whose entries may be of any size or constant."""

    def column(j: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, root = state
        is_free = (rest[j, j] > 0) & (jnp.arange(len(cov)) >= j)
        own = jnp.where(is_free, rest[j] / jnp.sqrt(jnp.where(is_free, rest[j, j], 1)), 0)
        return rest - jnp.outer(own, own), root.at[:, j].set(own)

    return fori_loop(0, len(cov), column, (cov, jnp.zeros_like(cov)))[1]


def symmetric_eigenvalues(matrix: Array) -> Array:
    """From the largest down, with no gradient. NumPy's routine skips the vectors; XLA's cannot."""
    known = jnp.all(jnp.isfinite(matrix))
    result = jax.ShapeDtypeStruct(matrix.shape[:1], matrix.dtype)
    values = by_platform(
        np.linalg.eigvalsh, jnp.linalg.eigvalsh, result, jnp.where(known, matrix, 0)
    )
    return jnp.where(known, values[::-1], jnp.nan)
