"""A fit's objective around its optimum, from which its clustered errors and its profiles come."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jaxevt._core.batching.axes import per_series
from jaxevt._core.numerics.linalg import matmul, positive_inverse, sandwich
from jaxevt._core.numerics.reductions import count_clusters
from jaxevt._core.pytree import Array, PyTree, not_none
from jaxevt._core.status import Status, failure, first_status, frozen_unless
from jaxevt.univariate.estimation.batches import map_model, penalty_of
from jaxevt.univariate.estimation.functions import FunctionProblem, function_problem
from jaxevt.univariate.estimation.maximum_likelihood import set_up
from jaxevt.univariate.estimation.objective import Problem
from jaxevt.univariate.fitted.base import F, Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.questions import Clustering
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


def at_optimum(
    model: Model, series: Series, fit: Fitted, penalty: Partial | None, width: int | None
) -> tuple[Problem | FunctionProblem, Array]:
    """The fit's objective, and its solution in that objective's terms."""
    if not isinstance(fit, Fit):
        plain, _ = function_problem(model, series, penalty, fit.params)
        return plain.whitened()[0], plain.zero
    problem = set_up(model, series, model._family.select(series, width), penalty).problem
    coefficients = fit._as_regression(model._family).coefficients
    return problem, lax.stop_gradient(problem).theta_of(coefficients)


def with_clustered_errors(fit: F, series: Series) -> F:
    """With the sandwich in place of the inverse of the information."""
    arguments = {"fit": per_series(fit._bare(), fit.status.ndim), "penalty": penalty_of(fit)}
    changes = map_model(_clustered, fit.model, series, arguments, whole_series=True)
    return dataclasses.replace(fit, **changes)  # type: ignore[type-var]


def _clustered(
    series: Series, fit: Fitted, penalty: Partial | None, model: Model, width: None
) -> dict[str, PyTree]:
    series, fit, penalty = frozen_unless(fit.status == Status.OK, (series, fit, penalty))
    family, (problem, theta) = model._family, at_optimum(model, series, fit, penalty, None)
    x = family.described(family.complete(series)).x
    present = ~jnp.isnan(x if series.threshold is None else x + series.threshold)
    scores = family.by_observation(jax.jacfwd(problem.terms)(theta), len(x))
    inverse, _ = positive_inverse(problem.derivatives(theta)[2])
    influence = -matmul(scores, matmul(jax.jacfwd(problem.vector)(theta), inverse).T)
    used = present
    if model.has_threshold:
        used &= x > series.threshold
    if isinstance(fit, Fit) and family.has_rate:
        total = not_none(fit.n_total).astype(x.dtype)
        of_rate = jnp.where(present, used - not_none(fit.rate), 0) / total
        influence = jnp.hstack([influence, of_rate[:, None]])
    cov = sandwich(influence, series.clusters)
    number = count_clusters(used, series.clusters)
    status = first_status(
        failure(fit.status), (number <= theta.size, Status.IRREGULAR), (True, fit.status)
    )
    clustering = Clustering(sandwich(influence), number, cov[-1:] if family.has_rate else None)
    return fit._with_cov(cov, status) | {"_clustering": clustering}
