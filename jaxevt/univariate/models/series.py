"""One series as it came, and as the points of its likelihood."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.numerics.reductions import Extent
from jaxevt._core.numerics.sorting import host_positions
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Leaf, Options, PyTree

Bounds: TypeAlias = tuple[Array, Array]
Pair: TypeAlias = Bounds | Any  # as a `Leaf` is to an array


@stored("Series")
class Series(NamedTuple):
    """One series and all that goes with it, with a lower tail already turned upwards.

    Attributes:
        x: The observations, (n,); for the r-largest model (n, r), downwards in each block.
        covariates: (n, p) by parameter name; for a user's model, its pytree.
        fixed: Values by parameter name.
        threshold: For the models that have one; (n,) if it varies.
        per_year: Observations a year, if given.
        skipped: How many observations below the threshold were left out of `x`.
        bounds: Of censored data, the lower and upper ones. `x` then stands in for each pair.
        resolution: The step that exact values were rounded to.
        init: Parameters to start from.
        function: A user's model.
        clusters: The number of each observation's cluster.
        pins: In place of `fixed`, a value or NaN for every parameter that could be, so that one
            program serves each choice. The search then has no derivative.
    """

    x: Leaf
    covariates: PyTree
    fixed: Mapping[str, Leaf]
    threshold: Leaf = None
    per_year: Leaf = None
    skipped: Leaf = None
    bounds: Pair = None
    resolution: Leaf = None
    init: PyTree = None
    function: Partial | None = None
    clusters: Leaf = None
    pins: Mapping[str, Leaf] | None = None

    def intervals(self) -> tuple[Array, Array] | None:
        """The bounds of each value, from censoring or rounding; None if all are exact."""
        if self.resolution is None:
            return self.bounds
        lower, upper = self.bounds or (self.x, self.x)
        half = jnp.where(lower == upper, self.resolution / 2, 0)
        return lower - half, upper + half


class Points(NamedTuple):
    """The terms of one series' likelihood.

    Attributes:
        x: Their values; NaN for points that do not count.
        density: Whether each is an observation; None for all.
        exposure: The weight of the expected number of extremes beyond it; None for 0.
        design: Covariates (n, p) by parameter name, without a column of ones.
        filled: If known, how many leading points hold all that count.
        bounds: Lower and upper ones, if some values are not exact.
        ties: Of the r largest with bounds, each one's place among those that share its interval,
            negative in the lowest interval of a block.
    """

    x: Array
    density: Array | None
    exposure: Array | None
    design: Mapping[str, Array]
    filled: Array | None = None
    bounds: Pair = None
    ties: Array | None = None

    @property
    def is_interval(self) -> Array:
        return ~jnp.isnan(self.x) & (self.bounds[0] < self.bounds[1])

    @property
    def exact(self) -> "Points":
        """Without the intervals."""
        if self.bounds is None:
            return self
        return self._replace(x=jnp.where(self.is_interval, jnp.nan, self.x), bounds=None)

    @property
    def ends(self) -> Array:
        """The bounds of the intervals, (2, n). Other points get the whole line."""
        lower, upper = self.bounds
        return jnp.stack(
            [jnp.where(self.is_interval, *pair) for pair in ((lower, -jnp.inf), (upper, jnp.inf))]
        )


class Selection(NamedTuple):
    """What a fit uses of a series.

    Attributes:
        points: Those of the likelihood.
        values: The points that are observations; NaN elsewhere.
        extent: Their number, and the range that the support must cover.
        n: The number of blocks, or of exceedances.
        total: The number of observations that are not missing.
        status: Whether a fit can be tried.
    """

    points: Points
    values: Array
    extent: Extent
    n: Array
    total: Array
    status: Array


def drop_non_exceedances(arguments: Options) -> Options:
    """Narrows a host chunk, so that a long series costs one pass and shares a short program."""
    series = arguments["series"]
    x, n = series.x, series.x.shape[-1]
    kept = x > series.threshold[:, None]
    finite = np.isfinite(x)
    present = np.full(len(x), n, np.int32)
    if not finite.all():
        kept |= np.isinf(x)
        present = present - np.count_nonzero(np.isnan(x), axis=-1)
    counts = np.count_nonzero(kept, axis=-1)
    index = host_positions(kept, max(counts.max(), 1))
    values = np.where(index < n, np.take_along_axis(x, np.minimum(index, n - 1), -1), np.nan)
    skipped = (present - counts).astype(np.int32)
    return {**arguments, "series": series._replace(x=values, skipped=skipped)}
