"""Fits of one series by the estimators that need no search of the likelihood."""

import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.numerics.sorting import ascending
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.univariate.estimation.by_lmoments import fit_by_lmoments
from jaxevt.univariate.fitted.fit import Fit, make_fit
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


def fit_directly(series: Series, model: Model, width: int | None) -> Fit:
    if model.method == "lmoments":
        return fit_by_lmoments(series, model)
    family = model._family
    selection = family.select(series, width)
    estimator, held = family.estimators[model.method], family.held(series)
    ordered, n = ascending(selection.values), selection.n.astype(series.x.dtype)
    _, low, high = selection.extent

    def attempt(ordered: Array, origin: Array, shape: Array | None) -> tuple[Array, Array, Array]:
        unit = high - lax.stop_gradient(origin)
        params, cov, regular = estimator((ordered - origin) / unit, n, shape)
        units = jnp.stack([unit, unit, jnp.ones_like(unit)])
        return (units * params).at[0].add(origin), units * cov * units[:, None], regular

    inputs = (ordered, held.get("loc", low), held.get("shape"))
    # Whether there is a solution must be known before gradients are let in.
    params, _, regular = attempt(*lax.stop_gradient(inputs))
    status = first_status(
        failure(selection.status),
        (~(jnp.all(jnp.isfinite(params)) & (params[1] > 0)), Status.BOUNDARY),
        (~regular, Status.IRREGULAR),
    )
    inputs = frozen_unless(usable(status), inputs)
    params, cov, _ = attempt(*inputs)
    logpdf = family.law(*params).logpdf(inputs[0])
    loglik = jnp.sum(jnp.where(jnp.isnan(ordered), 0, logpdf))
    signs = jnp.array([model.sign, 1, 1], params.dtype)
    cov = transform_cov(jnp.diag(signs), cov)
    return make_fit(model, series, selection, signs * params, cov, loglik, status)
