"""What a fit keeps of its data: enough to tell whether another fit's model contains its own."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array
from jaxevt.univariate.models.covariates import find_basis
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_SUMS = 24


@stored("Source")
class Source(NamedTuple):
    """Neither field depends on the order of the rows, on padding or on the precision of the fit.

    Attributes:
        checksum: Of the values that were fitted.
        sketches: By parameter, sums (24, p) of its covariates under signs that the values decide.
            A linear relation between covariates holds between their sums too.
    """

    checksum: Array
    sketches: Mapping[str, Array]

    def contains(self, other: "Source") -> Array:
        """Whether the values are the same, and these covariates span the other's."""
        holds = self.checksum == other.checksum
        for name in self.sketches.keys() & other.sketches.keys():
            holds &= _spans(self.sketches[name], other.sketches[name])
        return holds


def differ(first: Source | None, second: Source) -> Array:
    """Whether two fits are known to be of other values. Older pickles have no source."""
    return jnp.array(False) if first is None else first.checksum != second.checksum


def _spans(large: Array, small: Array) -> Array:
    basis, full_rank = find_basis(large, jnp.ones(_SUMS, bool))
    directions, small = basis(large), small - jnp.mean(small, axis=0)
    rest = small - matmul(directions, matmul(directions.T, small)) / _SUMS
    # Too many covariates, or too few distinct values, leave the sums unable to tell.
    return ~full_rank | jnp.all(jnp.sum(rest**2, axis=0) <= 1e-5 * jnp.sum(small**2, axis=0))


def _scrambled(values: Array) -> Array:
    """32 bits that look random, from each value in single precision; 0 for NaN."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
    bits = jnp.where(jnp.abs(values) > 0, bits, 0)
    for factor in (0x9E3779B1, 0x85EBCA6B):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    return bits ^ (bits >> 15)


def source_of(model: Model, series: Series) -> Source:
    family = model._kind
    x = lax.stop_gradient(family.complete(series).x)
    if model.has_threshold:
        x = jnp.where(x > series.threshold, x, jnp.nan)
    bits = _scrambled(model.sign * x).reshape(len(x), -1).sum(axis=1, dtype=jnp.uint32)
    used, sketches = ~jnp.isnan(x.reshape(len(x), -1)[:, :1]), {}
    for name, columns in family.design(series).items():
        signs = (bits >> jnp.arange(_SUMS, dtype=jnp.uint32)[:, None] & 1).astype(x.dtype) - 0.5
        columns = jnp.where(used, lax.stop_gradient(columns), 0)
        centred = jnp.where(
            used, columns - jnp.sum(columns, axis=0) / jnp.sum(used).astype(x.dtype), 0
        )
        sketches[name] = matmul(signs, centred)
    return Source(jnp.sum(bits, dtype=jnp.uint32), sketches)
