"""Covariates: reading them, and putting them on a scale where a fit is well conditioned."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.inputs.arrays import as_float, as_series, moved_axis
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Data, Numbers, PyTree
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.parameters import as_mapping


def as_covariates(covariates: PyTree, n: int, model: Model) -> dict[str, Numbers]:
    """Each parameter's covariates as (..., n, p)."""
    design = {}
    given = as_mapping("covariates", covariates, '{"loc": years}', model._family.names)
    for name, values in given.items():
        label = f"covariates[{name!r}]"
        if name not in model.free:
            raise ValueError(f"{label} is given, but only {list(model.free)} are estimated")
        design[name] = as_columns(label, values, n)
    return design


def as_columns(name: str, values: Data, n: int) -> Numbers:
    shape = as_float(values, name).shape
    if shape[-1:] == (n,):
        return by_numpy_if_small(lambda a: a[..., None], as_series(values, -1, name))
    if shape[-2:-1] == (n,) and shape[-1]:
        return moved_axis(as_series(values, -2, name), -1, -2)
    raise ValueError(
        f"{name} has shape {shape}, but the series has {n} observations: "
        f"pass (..., {n}) for one covariate or (..., {n}, p) for several"
    )


@stored("Basis")
class Basis(NamedTuple):
    """Maps raw covariates to centred, uncorrelated ones of variance 1."""

    center: Array
    whitener: Array

    def __call__(self, columns: Array) -> Array:
        return matmul(columns - self.center, self.whitener)


def find_basis(columns: Array, present: Array) -> tuple[Basis, Array]:
    """The basis for the rows present, by Gram-Schmidt, and whether the columns have full rank."""
    columns, present = lax.stop_gradient(columns), present[:, None]
    n, size = jnp.sum(present).astype(columns.dtype), columns.shape[-1]
    # Measured from one of the rows, a constant column is exactly zero.
    origin = columns[jnp.argmax(present)]
    center = origin + jnp.sum(jnp.where(present, columns - origin, 0), axis=0) / n
    centered = jnp.where(present, columns - center, 0)
    magnitude = jnp.max(jnp.where(present, jnp.abs(columns), 0), axis=0)
    unit = jnp.where(magnitude > 0, magnitude, 1)

    def orthogonalise(k: Array, state: PyTree) -> tuple[Array, Array, Array]:
        residual, whitener, full_rank = state
        sd = jnp.sqrt(jnp.sum(residual[:, k] ** 2) / n)
        noise = jnp.finfo(sd.dtype).eps * jnp.sum(jnp.abs(whitener[:, k]) * unit)
        overlap = matmul(residual[:, k] / sd, residual) / n
        order = jnp.arange(size)
        weights = jnp.where(order > k, overlap, jnp.where(order == k, sd - 1, 0)) / sd
        residual, whitener = (a - a[:, k, None] * weights for a in (residual, whitener))
        return residual, whitener, full_rank & (sd > 4 * noise)

    first = (centered / unit, jnp.diag(1 / unit), jnp.array(True))
    _, whitener, full_rank = fori_loop(0, size, orthogonalise, first)
    basis = Basis(jnp.where(full_rank, center, 0), jnp.where(full_rank, whitener, 0))
    return basis, full_rank
