"""Any estimator of a pair, for all pairs of a table."""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import numpy as np

from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.compilation.programs import size_in_bytes
from jaxevt._core.inputs.arrays import as_table, moved_axis, namespace
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.pytree import Data, Numbers, T
from jaxevt._core.results.tabular import Tabular, axes_of, with_axes
from jaxevt._core.status import reported, unreported

_ELEMENTS_AT_ONCE = 1 << 24


def pairwise(
    estimator: Callable[..., T], data: Data, *args: object, symmetric: bool = True, **kwargs: object
) -> T:
    """Applies an estimator for two variables to every pair of columns of a table.

    Use it for a matrix of dependence between stations or assets. Entry (i, j) is
    ``estimator(pairs, *args, **kwargs)``, where ``pairs`` holds columns i and j. Each pair uses the
    rows in which both its values are present.

    Args:
        estimator: A function of a batch of pairs, such as `eta`, `chi` or `kendall_tau`.
        data: A table, (..., n, d).
        *args: Further positional arguments for the estimator.
        symmetric: Whether (j, i) gives the same as (i, j), which halves the work. Pass False if the
            order of the two columns matters, as it does for `pickands`.
        **kwargs: Keyword arguments for the estimator.

    Returns:
        The estimator's result, with two more axes (d, d) at the end of each array.

    Example:
        >>> table = evt.copulas.Logistic(0.5, d=4).sample(0, (500,))
        >>> evt.pairwise(evt.eta, table, k=[50, 100]).value.shape
        (2, 4, 4)
    """
    names, data = input_axes(data)[-1:], as_table(data)
    d, axis = data.shape[-1], data.ndim - 2
    check_fits_in_memory("pairwise", 20 * d * d, data.shape)  # the indices of the pairs alone
    first, second = np.triu_indices(d) if symmetric else np.indices((d, d)).reshape(2, -1)
    place = np.empty((d, d), np.int32)
    place[second, first] = np.arange(first.size)
    place[first, second] = np.arange(first.size)
    columns, pairs = moved_axis(data, -1, -2), np.stack([first, second], axis=1)
    step = max(1, _ELEMENTS_AT_ONCE * d // max(2 * data.size, 1))
    parts = []
    for i in range(0, len(pairs), step):
        some = pairs[i : i + step]
        tables = by_numpy_if_small(lambda a, some: a[..., some, :].mT, columns, some)
        with unreported():
            parts.append(estimator(tables, *args, **kwargs))
        check_fits_in_memory("pairwise", size_in_bytes(parts[-1]) // len(some) * d * d, data.shape)

    def as_matrix(*leaves: Numbers) -> Numbers:
        xp = namespace(*leaves)
        return xp.moveaxis(xp.concatenate(leaves, axis), axis, -1)[..., place]

    result = jax.tree.map(partial(by_numpy_if_small, as_matrix), *parts)
    if not isinstance(result, Tabular):
        return result
    leading = [*[None] * axis, *axes_of(cast(Tabular, parts[0]))[axis + 1 :]]
    return cast(T, reported("pairwise", with_axes(result, leading, names * 2)))
