"""Intervals from the profile likelihood."""

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jaxevt._core.numerics.linalg import matmul, positive_inverse
from jaxevt._core.pytree import Array, not_none
from jaxevt._core.status import Status, failure, first_status
from jaxevt.univariate.estimation.optimum import at_optimum
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.inference.bounds import (
    Likelihood,
    Optimum,
    Sides,
    bounds,
    normal_quantile,
)
from jaxevt.univariate.inference.free_rate import FreeRate
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


def profile_bounds(
    series: Series,
    fit: Fitted,
    penalty: Partial | None,
    question: Question,
    level: Array,
    bartlett: Array,
    model: Model,
    width: int | None,
    **grids: Array,
) -> Sides:
    """A `bartlett` of 0 asks for no correction for a small sample, with clusters too."""
    fit = lax.stop_gradient(fit)
    problem, point = at_optimum(model, series, fit, penalty, width)
    constant = lax.stop_gradient(problem)
    lowest, gradient, hessian = constant.derivatives(point)
    cov, _ = positive_inverse(hessian)
    # A user's model or penalty may have changed since the fit.
    is_flat = matmul(gradient, matmul(cov, gradient)) < 1e-2
    is_same = jnp.abs(constant.loglik(point, lowest) - fit.loglik) < 1e-2 + 1e-5 * fit.n
    status = first_status(failure(fit.status), (~(is_flat & is_same), Status.INVALID))
    likelihood: Likelihood = problem
    needs_rate = question.quantity.uses_rate or fit._clustering is not None
    if isinstance(fit, Fit) and model._family.has_rate and needs_rate:
        likelihood = free = FreeRate(problem, not_none(fit.rate), not_none(fit.n_total))
        point, cov = jnp.pad(point, (0, 1)), free.widened(cov)
    optimum, z = Optimum(point, lowest, cov, status), normal_quantile(level, bartlett, fit.n)
    return bounds(likelihood, optimum, fit, question, grids, z, is_corrected=bartlett > 0)
