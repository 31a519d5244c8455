"""Parameters that are linear in covariates."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.linalg import diagonal, matmul, transform_cov
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, PyTree
from jaxevt._core.results.estimates import Estimate, estimate
from jaxevt.univariate.models.covariates import Basis
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.likelihood import predictors
from jaxevt.univariate.models.parameters import Params


@stored("Regression")
class Regression(NamedTuple):
    """The coefficients of one series, on whitened covariates, where sums do not cancel.

    Attributes:
        coefficients: Each parameter's intercept and slopes, on its link scale.
        cov: The covariance of all of them, in that order.
        bases: By parameter name, the map from raw covariates.
    """

    coefficients: Params
    cov: Array
    bases: Mapping[str, Basis]

    def where(self, name: str) -> slice:
        """The place of a parameter's coefficients in `cov`."""
        sizes = [beta.shape[-1] for beta in self.coefficients]
        index = self.coefficients._fields.index(name)
        return slice(sum(sizes[:index]), sum(sizes[: index + 1]))

    @property
    def origin(self) -> dict[str, Array]:
        return {name: jnp.zeros_like(basis.center) for name, basis in self.bases.items()}

    def params(self, family: Family, covariates: Mapping[str, Array]) -> Params:
        """The parameters at raw covariate values, each (..., p)."""
        design = {name: basis(covariates[name]) for name, basis in self.bases.items()}
        return family.unlinked(predictors(self.coefficients, design, family.tie))

    def at(self, family: Family, covariates: Mapping[str, Array]) -> tuple[Array, Array]:
        """The parameters at one point, and their covariance."""

        def stacked(coefficients: PyTree) -> Array:
            return jnp.stack(self._replace(coefficients=coefficients).params(family, covariates))

        jacobian = jnp.hstack(jax.jacfwd(stacked)(self.coefficients))
        return stacked(self.coefficients), transform_cov(jacobian, self.cov)

    def moved_to(self, vector: Array) -> "Regression":
        """With other coefficients, listed as in `cov`."""
        parts = (vector[self.where(name)] for name in self.coefficients._fields)
        return self._replace(coefficients=type(self.coefficients)(*parts))

    def slopes(self, status: Array) -> dict[str, Estimate]:
        """The slopes on the raw covariates."""
        slopes = {}
        for name, basis in self.bases.items():
            block = self.cov[self.where(name), self.where(name)][1:, 1:]
            variance = diagonal(transform_cov(basis.whitener, block))
            value = matmul(basis.whitener, getattr(self.coefficients, name)[1:])
            slopes[name] = estimate(value, safe_sqrt(variance), status)
        return slopes
