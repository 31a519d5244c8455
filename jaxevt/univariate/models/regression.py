"""Parameters that are linear in covariates."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.linalg import diagonal, matmul, transform_cov
from jaxevt._core.pytree import Array
from jaxevt._core.results.estimates import Estimate, estimate, safe_sqrt
from jaxevt.univariate.models.covariates import Basis
from jaxevt.univariate.models.likelihood import predictors
from jaxevt.univariate.models.model import NAMES, Params


class Regression(NamedTuple):
    """The coefficients of one series, on whitened covariates, where sums do not cancel.

    Attributes:
        coefficients: Intercept and slopes of the location, the log scale and the shape.
        cov: The covariance of all of them, in that order.
        bases: By parameter name, the map from raw covariates.
    """

    coefficients: Params
    cov: Array
    bases: Mapping[str, Basis]

    def where(self, name: str) -> slice:
        """The place of a parameter's coefficients in `cov`."""
        sizes, index = [beta.shape[-1] for beta in self.coefficients], NAMES.index(name)
        return slice(sum(sizes[:index]), sum(sizes[: index + 1]))

    def params(self, covariates: Mapping[str, Array]) -> Params:
        """The parameters at raw covariate values, each (..., p)."""
        design = {name: basis(covariates[name]) for name, basis in self.bases.items()}
        loc, log_scale, shape = predictors(self.coefficients, design)
        return Params(loc, jnp.exp(log_scale), shape)

    def at(self, covariates: Mapping[str, Array]) -> tuple[Array, Array]:
        """(loc, scale, shape) at one point, and their covariance."""

        def stacked(coefficients: Params) -> Array:
            return jnp.stack(self._replace(coefficients=coefficients).params(covariates))

        jacobian = jnp.hstack(jax.jacfwd(stacked)(self.coefficients))
        return stacked(self.coefficients), transform_cov(jacobian, self.cov)

    def slopes(self, status: Array) -> dict[str, Estimate]:
        """The slopes on the raw covariates."""
        slopes = {}
        for name, basis in self.bases.items():
            block = self.cov[self.where(name), self.where(name)][1:, 1:]
            variance = diagonal(transform_cov(basis.whitener, block))
            value = matmul(basis.whitener, getattr(self.coefficients, name)[1:])
            slopes[name] = estimate(value, safe_sqrt(variance), status)
        return slopes
