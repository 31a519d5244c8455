"""The margins of a joint fit, where they are linear in covariates."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.arrays import namespace
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Numbers, PyTree
from jaxevt.multivariate.joint.columns import Columns
from jaxevt.univariate.fitted.paths import by_parameter
from jaxevt.univariate.fitted.view import Needs
from jaxevt.univariate.models.covariates import Basis
from jaxevt.univariate.models.families import MAXIMA
from jaxevt.univariate.models.parameters import NAMES, Params, as_mapping
from jaxevt.univariate.models.regression import Regression


@stored("Trends")
class Trends(NamedTuple):
    """The coefficients of one table.

    Attributes:
        margins: Those of each, with their own part of the covariance.
        vector: All of those, and then the copula's parameters.
        cov: The covariance of that.
    """

    margins: tuple[Regression, ...]
    vector: Array
    cov: Array

    @classmethod
    def of(
        cls, like: Sequence[Params], bases: Sequence[Mapping[str, Basis]], vector: Array, cov: Array
    ) -> "Trends":
        """`like` has coefficients of the right shapes for each margin."""
        margins, start = [], 0
        for coefficients, basis in zip(like, bases, strict=True):
            own = slice(start, start := start + sum(beta.size for beta in coefficients))
            margins.append(Regression(coefficients, cov[own, own], basis).moved_to(vector[own]))
        return cls(tuple(margins), vector, cov)

    @property
    def slope_count(self) -> int:
        return sum(len(own.cov) - 3 for own in self.margins)

    @property
    def origin(self) -> list[dict[str, Array]]:
        return [own.origin for own in self.margins]

    def moved(self, vector: Array) -> tuple[Regression, ...]:
        """The margins with the coefficients of such a vector."""
        first, second = self.margins
        return first.moved_to(vector), second.moved_to(vector[len(first.cov) :])

    def stationary(self, vector: Array, covariates: Sequence[Mapping[str, Array]]) -> Array:
        """Both margins' parameters at one point, and then the rest of such a vector."""
        pairs = zip(self.moved(vector), covariates, strict=True)
        values = [value for own, point in pairs for value in own.params(MAXIMA, point)]
        return jnp.concatenate([jnp.stack(values), vector[6 + self.slope_count :]])


def read_points(
    covariates: PyTree, needs: Sequence[Needs], columns: Columns
) -> tuple[list[dict[str, Numbers]], tuple[int, ...]]:
    """For each margin its covariate values as (points, p), and the shape of the points."""
    labels = {key: [n for own in needs for n in own.names.get(key) or ()] for key in NAMES}
    labels = {key: [*dict.fromkeys(labels[key])] for own in needs for key in own.sizes}
    given = as_mapping("at", by_parameter("at", covariates, labels), '{"loc": 2050}')
    names = {name for own in needs for name in own.sizes}
    if set(given) != names or not names:
        raise ValueError(
            f"at has values for {list(given)}, but the parameters with covariates are "
            f"{sorted(names)}: give values for exactly those"
        )
    shares = {name: _by_margin(name, value, needs, columns) for name, value in given.items()}
    found = []
    for j, need in enumerate(needs):
        own = {name: share[j] for name, share in shares.items() if j in share}
        found.append(need.points(own) if own or need.sizes else ({}, ()))
    shape = np.broadcast_shapes(*(own for _, own in found))

    def spread(own: tuple[int, ...], values: Numbers) -> Numbers:
        size = values.shape[1]
        whole = namespace(values).broadcast_to(values.reshape(*own, size), (*shape, size))
        return whole.reshape(-1, size)

    return [jax.tree.map(partial(spread, own), points) for points, own in found], shape


def _by_margin(
    name: str, value: object, needs: Sequence[Needs], columns: Columns
) -> dict[int, PyTree]:
    """A dict is by covariate if it has their names, and otherwise by column."""
    labels = {j: own.names[name] or () for j, own in enumerate(needs) if name in own.sizes}
    if not isinstance(value, Mapping):
        return dict.fromkeys(labels, value)
    if set(value) <= {label for own in labels.values() for label in own}:
        return {j: {key: value[key] for key in own if key in value} for j, own in labels.items()}
    return columns.entries(f"at[{name!r}]", value)
