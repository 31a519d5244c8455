"""The data that a fit keeps, and the checksums by which it knows that data again."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.matching import Layout, read_layout
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Data, Numbers, PyTree
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Bounds, Series

_MOST_BYTES_COPIED = 1 << 20


@stored("Observations")
class Observations(NamedTuple):
    """A batch of `Series` as it was fitted, less what the fit itself holds, with the user's labels.

    Attributes:
        name, attrs: What the user calls the data, and its units, as a DataArray has them.
    """

    x: Numbers
    bounds: Bounds | None
    covariates: PyTree
    clusters: Numbers | None
    layout: Layout | None
    name: Hashable
    attrs: Mapping[str, str]

    @classmethod
    def of(cls, series: Series, given: Data | Censored, axis: int | None) -> "Observations":
        """Small arrays are copied, since their owner may go on to edit them."""
        parts = series.x, series.bounds, series.covariates, series.clusters
        x, bounds, covariates, clusters = jax.tree.map(
            lambda a: a.copy() if _is_small(a) else a, parts
        )
        ends = [given.lower, given.upper] if isinstance(given, Censored) else [given]
        names = {getattr(end, "name", None) for end in ends}
        units = getattr(ends[0], "attrs", {}).get("units")
        layout = read_layout(given, axis)
        layout = layout and layout._replace(data=None)
        name, attrs = names.pop() if len(names) == 1 else None, {"units": units} if units else {}
        return cls(x, bounds, covariates, clusters, layout, name, attrs)

    @property
    def may_have_changed(self) -> bool:
        arrays = jax.tree.leaves((self.x, self.bounds, self.covariates))
        return any(isinstance(a, np.ndarray) and not _is_small(a) for a in arrays)


def _is_small(array: Numbers) -> bool:
    return isinstance(array, np.ndarray) and array.nbytes <= _MOST_BYTES_COPIED


@stored("Source")
class Checksums(NamedTuple):
    """Neither depends on the order of the rows, on padding or on the precision of the fit.

    Attributes:
        checksum: Of the values that were fitted.
        paired: Of those together with their covariates, if there are any.
    """

    checksum: Array
    paired: Array | None = None

    def agree_with(self, other: "Checksums") -> Array:
        same = [a == b for a, b in zip(self, other, strict=True) if a is not None and b is not None]
        return jnp.all(jnp.stack(same))


def _mixed(bits: Array) -> Array:
    for factor in (0x9E3779B1, 0x85EBCA6B):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    return bits ^ (bits >> 15)


def _scrambled(values: Array) -> Array:
    """32 bits that look random, from each value in single precision; 0 for NaN."""
    values = lax.stop_gradient(values).astype(jnp.float32).reshape(len(values), -1)
    return _mixed(jnp.where(jnp.abs(values) > 0, lax.bitcast_convert_type(values, jnp.uint32), 0))


def checksums_of(model: Model, series: Series) -> Checksums:
    whole = x = model._family.complete(series).x
    if model.has_threshold:
        x = jnp.where(x > series.threshold, x, jnp.nan)
    bits = _scrambled(model.sign * x).sum(axis=1, dtype=jnp.uint32)
    if not (covariates := jax.tree.leaves(series.covariates)):
        return Checksums(jnp.sum(bits, dtype=jnp.uint32))
    columns = jnp.hstack(list(map(_scrambled, covariates)))
    weights = 2 * jnp.arange(1, columns.shape[1] + 1, dtype=jnp.uint32)[None] + 1
    paired = _mixed(bits + jnp.sum(columns * weights, axis=1, dtype=jnp.uint32))
    counts = ~jnp.isnan((x if model._family.has_rate else whole).reshape(len(x), -1)[:, 0])
    return Checksums(*(jnp.sum(a, dtype=jnp.uint32) for a in (bits, jnp.where(counts, paired, 0))))
