"""Fits of two margins and an extreme-value copula together."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.batching.chunking import padded_length
from jaxevt._core.batching.mapping import map_series, runs_on_host
from jaxevt._core.checks import check_positive
from jaxevt._core.inputs.arrays import as_float, as_table, namespace
from jaxevt._core.numerics.derivatives import pointwise_derivatives
from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import positions, take
from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, frozen_unless, reported, usable
from jaxevt.copulas import ExtremeValue, Logistic
from jaxevt.distributions.extreme import log_intensity
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, make_bivariate_fit
from jaxevt.multivariate.joint.dependence_search import check_family, member, natural, search
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.univariate.estimation.arguments import check_one_of, read_threshold
from jaxevt.univariate.estimation.batches import fit_one
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.families import EXCEEDANCES, MAXIMA
from jaxevt.univariate.models.model import model_of
from jaxevt.univariate.models.series import Series


@labelled(table=True)
def fit_bivariate_gev(data: Data, *, family: type = Logistic) -> BivariateFit:
    """Fits GEV margins and an extreme-value copula to componentwise maxima.

    Args:
        data: (..., n, 2).
        family: A subclass of `copulas.ExtremeValue`.
    """
    check_family(family, ExtremeValue)
    arguments = {"data": observations(as_table(data, columns=2), 2)}
    return reported("fit_bivariate_gev", map_series(_maxima, arguments, options={"family": family}))


@labelled("k", table=True)
def fit_bivariate_gpd(
    data: Data,
    threshold: Data | None = None,
    *,
    k: Data | None = None,
    family: type = Logistic,
    per_year: Data | None = None,
) -> BivariateFit:
    """Fits GPD tails and an extreme-value copula by the censored likelihood.

    A value at or below its threshold counts only as lying there. The rates of exceedance are
    held at their counts over n + 1. Below a threshold the fit answers NaN, with a warning.
    The model has dependent extremes: if `eta_test` rejects that, use `fit_bivariate_tail`.

    Args:
        data: (..., n, 2).
        threshold: (..., 2), one for each column.
        k: Instead, puts each at its column's (k + 1)th largest value. The shape of k is
            appended to the batch.
        family: A subclass of `copulas.ExtremeValue`.
        per_year: Rows a year, which makes return periods count years.
    """
    check_family(family, ExtremeValue)
    check_one_of(threshold, k)
    source, data = data, as_table(data, columns=2)
    n, xp = data.shape[-2], namespace(data)
    columns = xp.swapaxes(data, -1, -2)
    if k is not None:
        columns = xp.where(xp.isnan(columns).any(axis=-2, keepdims=True), np.nan, columns)
    elif (shape := as_float(threshold, "threshold").shape)[-1:] != (2,):
        raise ValueError(f"threshold has shape {shape}: pass (..., 2), one for each column")
    levels, k_ndim, most = read_threshold(source, columns, threshold, k, -2, "upper")
    if k is not None:
        levels = namespace(levels).moveaxis(levels, data.ndim - 2, -1)
    data = insert_axes(data, k_ndim, 2)
    width = n if most is None else min(n, 2 * most)
    if data.size and runs_on_host([data, levels]):
        over = np.asarray(data) > np.asarray(levels, data.dtype)[..., None, :]
        counts = np.count_nonzero(over[..., 0] | over[..., 1], axis=-1)
        width = padded_length(int(counts.max()) + 1, counts.size) - 1
    arguments = {
        "data": observations(data, 2),
        "threshold": Batched(levels, 1),
        "per_year": as_per_year(per_year, k_ndim),
    }
    fit = map_series(_censored, arguments, options={"family": family, "width": width})
    return reported("fit_bivariate_gpd", fit)


def as_per_year(per_year: Data | None, k_ndim: int) -> Batched | None:
    if per_year is None:
        return None
    per_year = as_float(per_year, "per_year")
    check_positive("per_year", per_year)
    return Batched(insert_axes(per_year, k_ndim, 0))


def fit_margins(columns: Array, threshold: Array | None) -> Fit:
    """The separate fits of two columns: GEV or, over thresholds, GPD."""

    def fit(x: Array, threshold: Array | None) -> Fit:
        if threshold is None:
            return fit_one(Series(x, {}, {}), None, model_of(MAXIMA), None)
        return fit_one(
            Series(x, {}, {}, threshold, None, jnp.int32(0)), None, model_of(EXCEEDANCES), None
        )

    return jax.vmap(fit)(columns, threshold)


class _Rows(NamedTuple):
    """The rows of a likelihood, in the units of the separate fits.

    Attributes:
        z: (2, m), measured from the location or threshold; NaN where censored.
        weight: How many rows of the data each stands for.
        rate: The chances of exceeding the thresholds; None for maxima.
    """

    z: Array
    weight: Array
    rate: Array | None


def _margin_params(theta: Array, rows: _Rows) -> Array:
    """(loc, log scale, shape) of each margin; a GPD's loc stays at its threshold."""
    if rows.rate is None:
        return theta[:6].reshape(2, 3)
    return jnp.pad(theta[:4].reshape(2, 2), ((0, 0), (1, 0)))


def _margin_terms(rows: _Rows, j: int, *params: Array) -> tuple[Array, Array]:
    """Minus the log of a margin's cdf, and for values that are seen the log of its slope."""
    loc, log_scale, shape = params if rows.rate is None else (jnp.zeros_like(params[0]), *params)
    seen = ~jnp.isnan(rows.z[j])
    y = shape_log(jnp.where(seen, rows.z[j] - loc, 0) * jnp.exp(-log_scale), shape)
    x, stretch = jnp.exp(-y), log_intensity(y, log_scale, shape)
    if rows.rate is not None:
        x = -jnp.log1p(-rows.rate[j] * x)
        stretch += jnp.log(rows.rate[j]) + x
    return x, jnp.where(seen, stretch, 0)


def _copula_terms(family: type, rows: _Rows, x: Array, y: Array, *free: Array) -> Array:
    value, first, second, both = member(family, natural(family, free))._log_slopes(x, y)
    seen = ~jnp.isnan(rows.z)
    return value - jnp.where(
        seen[0], jnp.where(seen[1], both, first), jnp.where(seen[1], second, 0)
    )


def _derivatives(family: type, theta: Array, rows: _Rows) -> tuple[Array, Array, Array]:
    """The negative log-likelihood, its gradient and its Hessian, by the chain rule.

    Each row's terms have only a few inputs, which makes this several times faster than
    differentiating the sum twice.
    """
    size, params = 3 if rows.rate is None else 2, jnp.unstack(theta)
    margins = [
        pointwise_derivatives(partial(_margin_terms, rows, j), params[j * size : (j + 1) * size])
        for j in (0, 1)
    ]
    (x, x_stretch), (y, y_stretch) = (margin[0] for margin in margins)
    value, slopes, bends = pointwise_derivatives(
        partial(_copula_terms, family, rows), (x, y, *params[2 * size :])
    )

    # For each parameter: the input of the copula that it moves, its place there, and how fast.
    routes = [(j, a, margins[j][1][a][0]) for j in (0, 1) for a in range(size)]
    routes += [(j, 0, 1) for j in range(2, len(slopes))]

    def first(j: int, a: int, speed: Any) -> Array:
        return slopes[j] * speed - (margins[j][1][a][1] if j < 2 else 0)

    def second(j: int, a: int, speed: Any, other: int, b: int, other_speed: Any) -> Array:
        term = bends[j][other] * speed * other_speed
        if j == other < 2:
            term += slopes[j] * margins[j][2][a][b][0] - margins[j][2][a][b][1]
        return term

    def added(terms: Array) -> Array:
        return jnp.sum(rows.weight * terms)

    indices = range(len(routes))
    upper = {(p, q): added(second(*routes[p], *routes[q])) for p in indices for q in indices[p:]}
    hessian = jnp.array([[upper[min(p, q), max(p, q)] for q in indices] for p in indices])
    return (
        added(value - x_stretch - y_stretch),
        jnp.array([added(first(*r)) for r in routes]),
        hessian,
    )


def _maxima(data: Array, family: type) -> BivariateFit:
    table = complete_rows(data)
    return _fit(family, table, table.columns, table.present.astype(data.dtype), None, None)


def _censored(
    data: Array, threshold: Array, per_year: Any, family: type, width: int
) -> BivariateFit:
    table = complete_rows(data)
    extreme = jnp.any(table.columns > threshold[:, None], axis=0)
    # One more row, censored in both columns, stands for all that exceed neither threshold.
    columns = jnp.pad(
        take(table.columns.T, positions(extreme, width)).T,
        ((0, 0), (1, 0)),
        constant_values=jnp.nan,
    )
    weight = (
        (~jnp.isnan(columns[0]))
        .astype(data.dtype)
        .at[0]
        .set((table.n - count(extreme)).astype(data.dtype))
    )
    columns = jnp.where(columns > threshold[:, None], columns, jnp.nan)
    return _fit(family, table, columns, weight, threshold, per_year)


def _fit(
    family: type, table: Any, columns: Array, weight: Array, threshold: Any, per_year: Any
) -> BivariateFit:
    separate = fit_margins(*lax.stop_gradient((columns, threshold)))
    status = first_status(failure(table.status), failure(jnp.max(separate.status)))
    loc, unit, shape = (jnp.where(usable(status), values, 1) for values in separate.params)
    start, rate = jnp.stack([0 * shape, 0 * shape, shape], axis=1), None
    if threshold is not None:
        loc, start = frozen_unless(usable(status), threshold), start[:, 1:]
        rate = separate.n.astype(unit.dtype) / (table.size + 1)
    rows = _Rows((columns - loc[:, None]) / unit[:, None], weight, rate)
    shapes = slice(start.shape[1] - 1, start.size, start.shape[1])
    found, estimated = search(
        partial(_derivatives, family), rows, family, start.ravel(), shapes, table.n, status
    )

    def in_user_units(theta: Array) -> Array:
        shift, log_scale, shape = _margin_params(theta, rows).T
        margins = jnp.stack([loc + unit * shift, unit * jnp.exp(log_scale), shape], axis=1)
        return jnp.concatenate([margins.ravel(), jnp.stack(natural(family, theta[start.size :]))])

    cov = transform_cov(jax.jacfwd(in_user_units)(found.point), found.inverse_hessian)
    loglik = -found.value - jnp.sum(separate.n * jnp.log(unit))
    status = first_status(
        failure(found.status), (jnp.any(found.point[shapes] <= -0.5), Status.IRREGULAR)
    )
    kind, values = "gev" if threshold is None else "gpd", in_user_units(found.point)
    return make_bivariate_fit(
        kind, family, values, cov, loglik, table.n, status, estimated, rate, per_year
    )
