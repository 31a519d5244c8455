"""The sites of a region, each summed up by its L-moments, and which of them stand apart."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, ndtri

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_float, as_numbers, as_series, namespace
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.columns import is_pandas
from jaxevt._core.inputs.labels import Axis, are_equal, input_axes
from jaxevt._core.inputs.matching import read_layout
from jaxevt._core.numerics.linalg import matmul, positive_inverse
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import rank
from jaxevt._core.optional import require
from jaxevt._core.pytree import Array, Data, Leaf, Numbers, owned, pytree
from jaxevt._core.results.tabular import Tabular, with_axes
from jaxevt._core.status import Status, failure, first_status
from jaxevt.univariate.estimation.lmoments import of_sample

_GIVEN = ("n", "mean", "t", "t3", "t4")


@pytree
class SiteSummaries(Tabular):
    r"""What a regional analysis needs to know of each site's record.

    Pass it to `fit_regional` in place of the records, when only their summaries are published.
    These are ratios of a record's first four L-moments, :math:`l_1` to :math:`l_4`, which are
    weighted sums of its sorted values (see `lmoments`). The first is the mean.

    .. math:: t = l_2 / l_1, \qquad t_3 = l_3 / l_2, \qquad t_4 = l_4 / l_2

    Each field is (..., sites). Those that you give as pandas Series name the sites by their index.

    Attributes:
        n: The length of the record.
        mean: Its mean, which is the site's index flood: the factor that scales the region's curve.
        t: Its coefficient of L-variation (L-CV), a measure of spread relative to the mean.
        t3: Its L-skewness.
        t4: Its L-kurtosis.
        discordancy: In a `RegionalFit`, how far the site's ratios lie from those of the others.
            `RegionalFit.discordancy` defines it.
        is_discordant: In a `RegionalFit`, whether that is so far that its data needs a check.
        status: In a `RegionalFit`, `OK` or why the site was left out.

    Example:
        >>> sites = evt.SiteSummaries([40, 55], [310, 95], [0.21, 0.25], [0.1, 0.2], [0.15, 0.12])
        >>> sites.t.shape
        (2,)
    """

    n: Leaf
    mean: Leaf
    t: Leaf
    t3: Leaf
    t4: Leaf
    discordancy: Leaf = None
    is_discordant: Leaf = None
    status: Leaf = None

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in _GIVEN}
        labelled = [axes for value in given.values() if (axes := input_axes(value))]
        if not all(are_equal(axes[-1].labels, labelled[0][-1].labels) for axes in labelled):
            raise ValueError(
                "the summaries have different labels: give them the same, in one order"
            )
        arrays = [as_float(value, name) for name, value in given.items()]
        if len(shapes := {array.shape for array in arrays[1:]}) > 1 or not arrays[1].ndim:
            raise ValueError(f"mean, t, t3 and t4 must each be (..., sites), but are {shapes}")
        arrays[0] = namespace(*arrays).broadcast_to(arrays[0], arrays[1].shape)
        vars(self).update(zip(_GIVEN, owned(arrays), strict=True))
        with_axes(self, [], labelled[0] if labelled else [])

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.mean)

    def _status_column(self) -> dict[str, np.ndarray]:
        return {} if self.status is None else super()._status_column()


def read_records(x: Data, axis: int | None) -> tuple[Numbers, list[Axis]]:
    """The records as (..., sites, n), and the labels of the axes before the last."""
    if is_pandas(x) and x.ndim == 1 and x.index.nlevels == 1 and x.dtype == object:
        axes, x = [Axis(x.index.name, x.index)], x.tolist()  # as from groupby(...).apply(list)
    elif isinstance(x, (list, tuple)) and x and all(is_pandas(s) and s.ndim == 1 for s in x):
        named = {each.name: each for each in x}
        return read_records(named if len(named) == len(x) else dict(enumerate(x)), axis)
    elif isinstance(x, Mapping) and x and all(map(is_pandas, x.values())):
        return read_records(require("pandas", "pandas").concat(x, axis=1, sort=False), axis)
    elif isinstance(x, Mapping):
        names = np.fromiter(x, object, len(x))
        axes, x = [Axis(None, names)], [as_numbers(each, f"x[{k!r}]") for k, each in x.items()]
    else:
        axes = [along.axis for along in layout.others] if (layout := read_layout(x, axis)) else []
    if (records := as_series(x, axis)).ndim < 2:
        raise ValueError(
            "x is one record: pass (..., sites, n), a DataFrame with a column for each site, a "
            "dict of records or SiteSummaries. For a Series on (site, year), use x.unstack(0)"
        )
    return records, axes


def unit_of_records(x: Data | SiteSummaries, axis: int | None) -> str:
    """What their values are apart, if the labels of all agree on it."""
    is_listed = isinstance(x, (Mapping, list, tuple))
    records = x.values() if isinstance(x, Mapping) else x if isinstance(x, (list, tuple)) else [x]
    layouts = (read_layout(each, None if is_listed else axis) for each in records)
    units = {block_unit(own.rows.axis.labels) if own else "blocks" for own in layouts}
    return units.pop() if len(units) == 1 else "blocks"


def summarise_sites(records: Numbers) -> tuple[Array, ...]:
    """n, mean, t, t3, t4 and a status."""
    return map_series(_of_record, {"x": observations(records)}, iterates=False)


def _of_record(x: Array) -> tuple[Array, ...]:
    (mean, spread, t3, t4), status = of_sample(x, 4)
    t = jnp.where(mean != 0, spread, jnp.nan) / jnp.where(abs(mean) > 0, mean, 1)
    return count(~jnp.isnan(x)).astype(x.dtype), mean, t, t3, t4, status


def site_status(n: Array, mean: Array, t: Array, t3: Array, t4: Array, own: Array) -> Array:
    rounding = 1e-4
    is_possible = (
        (mean > 0) & (t > 0) & (t < 1) & (abs(t3) < 1 + rounding) & jnp.isfinite(t4 + mean)
    )
    return first_status(
        failure(own),
        (~(n >= 4), Status.TOO_FEW),
        (~is_possible | (n != jnp.round(n)) | jnp.isinf(n), Status.INVALID),
    )


def discordancy(ratios: Array, is_used: Array) -> tuple[Array, Array]:
    """Of each site's three ratios, (sites, 3), and if it passes the 10% point of the largest."""
    sites = count(is_used).astype(ratios.dtype)
    centred = jnp.where(is_used[:, None], ratios - jnp.sum(ratios, axis=0)[None] / sites, 0)
    inverse, has_spread = positive_inverse(matmul(centred.T, centred))
    values = sites / 3 * jnp.sum(matmul(centred, inverse) * centred, axis=-1)
    is_known = is_used & has_spread & (sites > 4)
    # For normal ratios, 3 D / (sites - 1) is a beta variable (Wilks 1963).
    share = lax.stop_gradient(jnp.clip(3 * values / (sites - 1), 0, 1))
    is_rare = betainc(jnp.maximum(sites - 4, 1) / 2, 1.5, 1 - share) < 0.1 / sites
    return jnp.where(is_known, values, jnp.nan), is_known & (is_rare | (values > 3))


def mean_correlation(table: Array) -> Array:
    """Between the normal scores of two sites in one row of (n, sites), over all such pairs."""
    records = lax.stop_gradient(table.T)
    present = ~jnp.isnan(records)
    n = jnp.sum(present, axis=-1, keepdims=True).astype(table.dtype)
    scores = jnp.where(present, ndtri(rank(records, "average") / (n + 1)), 0)
    scores /= jnp.sqrt(jnp.maximum(jnp.sum(scores**2, axis=-1, keepdims=True), 1e-9) / (n + 1e-9))
    together = jnp.sum(present, axis=0).astype(table.dtype)
    products = jnp.sum(jnp.sum(scores, axis=0) ** 2) - jnp.sum(scores**2)
    return jnp.clip(products / jnp.maximum(jnp.sum(together * (together - 1)), 1), 0, 0.99)
