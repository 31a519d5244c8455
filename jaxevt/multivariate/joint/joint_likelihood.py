"""Fits of two margins and an extreme-value copula together."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.batching.mapping import is_concrete, map_series, reader_of
from jaxevt._core.batching.sizing import padded_length
from jaxevt._core.checks import check_positive
from jaxevt._core.inputs.arrays import as_float, as_table, namespace
from jaxevt._core.inputs.censored import Censored, as_bounds, out_of_intervals, representative
from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.numerics.loops import map_few
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import positions, take
from jaxevt._core.pytree import Array, Data, Numbers, is_readable
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, frozen_unless, reported, usable
from jaxevt.copulas import ExtremeValue, Logistic
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, make_bivariate_fit
from jaxevt.multivariate.joint.dependence_search import check_family, natural, search
from jaxevt.multivariate.joint.rectangles import rectangle_derivatives, rectangles
from jaxevt.multivariate.joint.row_terms import Rows, margin_params, row_derivatives
from jaxevt.multivariate.ranks.tables import Table, complete_rows
from jaxevt.univariate.estimation.arguments import at_threshold, check_one_of, read_threshold
from jaxevt.univariate.estimation.batches import fit_one
from jaxevt.univariate.estimation.mistakes import advice_on_bounds
from jaxevt.univariate.estimation.rounding import warn_of_rounding
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.families import EXCEEDANCES, MAXIMA
from jaxevt.univariate.models.families.extremes import straddles
from jaxevt.univariate.models.model import model_of
from jaxevt.univariate.models.series import Series


@labelled(table=True, by_column=("resolution",))
def fit_bivariate_gev(
    data: Data | Censored, *, family: type = Logistic, resolution: Data | None = None
) -> BivariateFit:
    """Fits GEV margins and an extreme-value copula to componentwise maxima.

    Args:
        data: (..., n, 2), or `Censored` bounds of that shape.
        family: A subclass of `copulas.ExtremeValue`.
        resolution: The step that the values were rounded to, or one for each column, with 0 for
            a column that was not rounded.
    """
    check_family(family, ExtremeValue)
    pair = _read_pair(data, resolution)
    warn_of_rounding(model_of(MAXIMA), pair)
    fit = map_series(_maxima, _batched(pair), options={"family": family})
    return reported("fit_bivariate_gev", fit, partial(advice_on_bounds, pair))


@labelled("k", table=True, by_column=("resolution",))
def fit_bivariate_gpd(
    data: Data | Censored,
    threshold: Data | None = None,
    *,
    k: Data | None = None,
    family: type = Logistic,
    per_year: Data | None = None,
    resolution: Data | None = None,
) -> BivariateFit:
    """Fits GPD tails and an extreme-value copula by the censored likelihood.

    A value at or below its threshold counts only as lying there. The rates of exceedance are
    held at their counts over n + 1. Below a threshold the fit answers NaN, with a warning.
    The model has dependent extremes: if `eta_test(method="unbiased")` rejects that, use
    `fit_bivariate_tail`.

    Args:
        data: (..., n, 2), or `Censored` bounds of that shape. No interval may have its threshold
            inside it.
        threshold: (..., 2), one for each column.
        k: Instead, puts each at its column's (k + 1)th largest value. The shape of k is
            appended to the batch.
        family: A subclass of `copulas.ExtremeValue`.
        per_year: Rows a year, which makes return periods count years.
        resolution: As for `fit_bivariate_gev`. Thresholds move to a half step, as in `fit_gpd`.
    """
    check_family(family, ExtremeValue)
    check_one_of(threshold, k)
    pair = _read_pair(data, resolution)
    columns, n, xp = pair.x, pair.x.shape[-1], namespace(pair.x)
    if k is not None:
        columns = xp.where(xp.isnan(columns).any(axis=-2, keepdims=True), np.nan, columns)
    elif (shape := as_float(threshold, "threshold").shape)[-1:] != (2,):
        raise ValueError(f"threshold has shape {shape}: pass (..., 2), one for each column")
    source = xp.swapaxes(pair.x, -1, -2) if isinstance(data, Censored) else data
    is_exact = pair.bounds is None and resolution is None
    levels, k_ndim, most = read_threshold(source, columns, threshold, k, -2, "upper", is_exact)
    if k is not None:
        levels = namespace(levels).moveaxis(levels, columns.ndim - 2, -1)
    x, bounds = jax.tree.map(lambda a: insert_axes(a, k_ndim, 2), (pair.x, pair.bounds))
    if k is not None and bounds is not None:
        levels = out_of_intervals(levels, *bounds)
    step = None if resolution is None else insert_axes(pair.resolution, k_ndim, 1)
    pair = at_threshold(
        model_of(EXCEEDANCES), Series(x, {}, {}, levels, bounds=bounds, resolution=step)
    )
    warn_of_rounding(model_of(EXCEEDANCES), pair)
    width = n if most is None else min(n, 2 * most)
    if x.size and is_concrete(pair):
        xp = reader_of(pair)
        over = xp.asarray(pair.x) > xp.asarray(pair.threshold, x.dtype)[..., None]
        counts = xp.count_nonzero(over[..., 0, :] | over[..., 1, :], axis=-1)
        width = padded_length(int(counts.max()) + 1, counts.size) - 1
    arguments = {**_batched(pair), "per_year": as_per_year(per_year, k_ndim)}
    options = {"family": family, "width": width}
    fit = map_series(_over_thresholds, arguments, options=options, packed=2 * (width + 1))
    return reported("fit_bivariate_gpd", fit, partial(_advice_on_thresholds, pair))


def _read_pair(data: Data | Censored, resolution: Data | None) -> Series:
    """The two columns as a batch of series, (..., 2, n)."""

    def columns(table: Data) -> Numbers:
        table = as_table(table, columns=2)
        return namespace(table).swapaxes(table, -1, -2)

    step = None
    if resolution is not None:
        step = as_float(resolution, "resolution")
        if step.shape[-1:] not in ((), (2,)):
            raise ValueError(f"resolution has shape {step.shape}: pass one, or one for each column")
        check_positive("resolution", namespace(step).where(step == 0, 1, step))
        step = step + np.zeros(2, step.dtype)
    if not isinstance(data, Censored):
        return Series(columns(data), {}, {}, resolution=step)
    lower, upper = as_bounds(Censored(columns(data.lower), columns(data.upper)), -1)
    return Series(representative(lower, upper), {}, {}, bounds=(lower, upper), resolution=step)


def _batched(pair: Series) -> dict[str, Any]:
    data, bounds = jax.tree.map(
        lambda a: observations(namespace(a).swapaxes(a, -1, -2), 2), (pair.x, pair.bounds)
    )
    level, step = jax.tree.map(lambda a: Batched(a, 1), (pair.threshold, pair.resolution))
    return {"pair": pair._replace(x=data, bounds=bounds, threshold=level, resolution=step)}


def _advice_on_thresholds(pair: Series) -> str:
    if pair.bounds is None or not is_readable(pair):
        return ""
    is_across = np.any(straddles(pair._replace(threshold=pair.threshold[..., None])))
    return advice_on_bounds(pair) or bool(is_across) * (
        "An interval has the threshold inside it: move the threshold to one of its ends"
    )


def as_per_year(per_year: Data | None, k_ndim: int) -> Batched | None:
    if per_year is None:
        return None
    per_year = as_float(per_year, "per_year")
    check_positive("per_year", per_year)
    return Batched(insert_axes(per_year, k_ndim, 0))


def fit_margins(columns: Array, threshold: Array | None) -> Fit:
    """The separate fits of two columns: GEV or, over thresholds, GPD."""
    return _fit_separately(Series(columns, {}, {}, threshold))


def _fit_separately(pair: Series) -> Fit:
    family = MAXIMA if pair.threshold is None else EXCEEDANCES
    model = model_of(family, censored=pair.bounds is not None)
    if (step := pair.resolution) is not None:
        pair = pair._replace(resolution=jnp.where(step == 0, jnp.finfo(step.dtype).tiny, step))

    def fit(series: Series) -> Fit:
        skipped = jnp.int32(0) if family.has_threshold else None
        return fit_one(series._replace(skipped=skipped), None, model, None)

    return map_few(fit, pair)


def _complete(pair: Series) -> tuple[Table, Series]:
    """From tables (n, 2), their complete rows as (2, n)."""
    table = complete_rows(pair.x)
    bounds = jax.tree.map(lambda end: jnp.where(table.present, end.T, jnp.nan), pair.bounds)
    return table, pair._replace(x=table.columns, bounds=bounds)


def _intervals(pair: Series) -> Any:
    step = None if pair.resolution is None else pair.resolution[:, None]
    return pair._replace(resolution=step).intervals()


def _maxima(pair: Series, family: type) -> BivariateFit:
    table, pair = _complete(pair)
    weight = table.present.astype(pair.x.dtype)
    return _fit(family, table, pair, pair.x, _intervals(pair), weight, None)


def _over_thresholds(pair: Series, per_year: Any, family: type, width: int) -> BivariateFit:
    table, pair = _complete(pair)
    level, dtype = pair.threshold[:, None], pair.x.dtype
    extreme = jnp.any(pair.x > level, axis=0)
    index = positions(extreme, width)

    def packed(values: Array) -> Array:
        # One more row, censored in both columns, stands for all that exceed neither threshold.
        return jnp.pad(take(values.T, index).T, ((0, 0), (1, 0)), constant_values=jnp.nan)

    columns, bounds = jax.tree.map(packed, (pair.x, _intervals(pair)))
    weight = (~jnp.isnan(columns[0])).astype(dtype)
    weight = weight.at[0].set((table.n - count(extreme)).astype(dtype))
    exceeds = columns > level
    columns = jnp.where(exceeds, columns, jnp.nan)
    if bounds is None:
        pair = pair._replace(x=columns)
    else:
        lower, upper = jnp.maximum(bounds[0], level), bounds[1]
        bounds = jnp.where(exceeds, lower, -jnp.inf), jnp.where(exceeds, upper, level)
    return _fit(family, table, pair, columns, bounds, weight, per_year)


def _fit(
    family: type,
    table: Table,
    pair: Series,
    columns: Array,
    bounds: Any,
    weight: Array,
    per_year: Any,
) -> BivariateFit:
    """`columns`, `bounds` and `weight` are the likelihood's rows; `pair` starts the margins."""
    separate, threshold = _fit_separately(lax.stop_gradient(pair)), pair.threshold
    status = first_status(failure(table.status), failure(jnp.max(separate.status)))
    loc, unit, shape = (jnp.where(usable(status), values, 1) for values in separate.params)
    start, rate = jnp.stack([0 * shape, 0 * shape, shape], axis=1), None
    if threshold is not None:
        loc, start = frozen_unless(usable(status), threshold), start[:, 1:]
        rate = separate.n.astype(unit.dtype) / (table.size + 1)
    rows: Any
    derivatives: Any
    if bounds is None:
        rows = Rows((columns - loc[:, None]) / unit[:, None], weight, rate)
        derivatives, exact = row_derivatives, separate.n
    else:
        rows = rectangles(bounds, (loc, unit, shape), weight, rate)
        derivatives, exact = rectangle_derivatives, jnp.sum(bounds[0] == bounds[1], axis=1)
    shapes = slice(start.shape[1] - 1, start.size, start.shape[1])
    found, estimated = search(
        partial(derivatives, family), rows, family, start.ravel(), shapes, table.n, status
    )

    def in_user_units(theta: Array) -> Array:
        shift, log_scale, shape = margin_params(theta, rate).T
        margins = jnp.stack([loc + unit * shift, unit * jnp.exp(log_scale), shape], axis=1)
        return jnp.concatenate([margins.ravel(), jnp.stack(natural(family, theta[start.size :]))])

    cov = transform_cov(jax.jacfwd(in_user_units)(found.point), found.inverse_hessian)
    loglik = -found.value - jnp.sum(exact.astype(unit.dtype) * jnp.log(unit))
    status = first_status(
        failure(found.status), (jnp.any(found.point[shapes] <= -0.5), Status.IRREGULAR)
    )
    kind, values = "gev" if threshold is None else "gpd", in_user_units(found.point)
    return make_bivariate_fit(
        kind, family, values, cov, loglik, table.n, status, estimated, rate, per_year
    )
