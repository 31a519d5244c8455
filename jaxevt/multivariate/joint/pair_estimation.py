"""Maximises the likelihood of two margins and a copula, for one table."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.numerics.loops import map_few
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import positions, take
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, make_bivariate_fit
from jaxevt.multivariate.joint.columns import signs_of
from jaxevt.multivariate.joint.dependence_search import Likelihood, natural, parameter_names, search
from jaxevt.multivariate.joint.rectangles import rectangle_derivatives, rectangle_value, rectangles
from jaxevt.multivariate.joint.row_terms import (
    Rows,
    margin_coefficients,
    margin_params,
    row_derivatives,
    row_value,
)
from jaxevt.multivariate.joint.trends import Trends
from jaxevt.multivariate.ranks.tables import Table, complete_rows
from jaxevt.univariate.estimation.batches import fit_one
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.families import EXCEEDANCES, MAXIMA, Family
from jaxevt.univariate.models.model import model_of
from jaxevt.univariate.models.parameters import NAMES, Params
from jaxevt.univariate.models.series import Series


class Options(NamedTuple):
    family: type
    tails: tuple[str, ...]
    optimizer: Any


class _Start(NamedTuple):
    """A margin that was fitted alone: its coefficients, as a `Regression` has them."""

    coefficients: Params
    bases: Any
    status: Array


class _Terms(NamedTuple):
    """The rows of the likelihood: values and bounds (2, m), covariates, and what each weighs."""

    x: Array
    bounds: Any
    covariates: Any
    weight: Array


def fit_margins(columns: Array, threshold: Array) -> Fit:
    """The separate GPD fits of columns (d, n)."""
    return map_few(fit_alone, Series(columns, {}, {}, threshold))


def _family_of(series: Series) -> Family:
    return MAXIMA if series.threshold is None else EXCEEDANCES


def fit_alone(series: Series) -> Fit:
    """One margin by itself: a GEV or, over a threshold, a GPD."""
    family = _family_of(series)
    model = model_of(family, censored=series.bounds is not None, fixed=tuple(series.fixed))
    skipped = jnp.int32(0) if family.has_threshold else None
    return fit_one(series._replace(skipped=skipped), None, model, None)


def _start(series: Series) -> _Start:
    family = _family_of(series)
    if len(known := family.held(series)) < len(NAMES):
        fit = fit_alone(series)
        found = fit._as_regression(family)
        return _Start(found.coefficients, found.bases, fit.status)
    status = family.select(series._replace(skipped=jnp.int32(0))).status
    return _Start(family.linked(known[name][None] for name in NAMES), {}, status)


def _starts(pair: Series) -> list[_Start]:
    """Margins of the same form share their code."""
    if (step := pair.resolution) is not None:
        pair = pair._replace(resolution=jnp.where(step == 0, jnp.finfo(step.dtype).tiny, step))
    own = list(zip(pair.covariates, pair.fixed, strict=True))

    def column(tree: Any, j: int) -> Any:
        return jax.tree.map(lambda values: values[j], tree)

    bare = pair._replace(covariates={}, fixed={})
    if jax.tree.map(jnp.shape, own[0]) != jax.tree.map(jnp.shape, own[1]):
        series = [column(bare, j)._replace(covariates=own[j][0], fixed=own[j][1]) for j in (0, 1)]
        return list(map(_start, series))
    covariates, fixed = jax.tree.map(lambda *both: jnp.stack(both), *own)
    found = map_few(_start, bare._replace(covariates=covariates, fixed=fixed))
    return [column(found, j) for j in (0, 1)]


def _complete(pair: Series) -> tuple[Table, Series]:
    """From tables (n, 2), the rows that have both values and all covariates, as (2, n)."""
    table = complete_rows(MAXIMA.complete(pair).x)
    bounds = jax.tree.map(lambda end: jnp.where(table.present, end.T, jnp.nan), pair.bounds)
    return table, pair._replace(x=table.columns, bounds=bounds)


def _intervals(pair: Series) -> Any:
    step = None if pair.resolution is None else pair.resolution[:, None]
    return pair._replace(resolution=step).intervals()


def of_maxima(pair: Series, held: Mapping[str, Array], options: Options) -> BivariateFit:
    table, pair = _complete(pair)
    terms = _Terms(pair.x, _intervals(pair), pair.covariates, table.present.astype(pair.x.dtype))
    return _fit(options, table, pair, terms, held, None)


def over_thresholds(
    pair: Series,
    held: Mapping[str, Array],
    per_year: Any,
    unlisted: Array,
    options: Options,
    width: int,
) -> BivariateFit:
    """`unlisted` counts rows that exceed neither threshold, and are not in the table."""
    table, pair = _complete(pair)
    table = table._replace(n=table.n + unlisted)
    level, dtype = pair.threshold[:, None], pair.x.dtype
    extreme = jnp.any(pair.x > level, axis=0)
    index = positions(extreme, width)

    def packed(rows: Array) -> Array:
        # One more row, censored in both columns, stands for all that exceed neither threshold.
        return jnp.pad(take(rows, index), ((1, 0), (0, 0)), constant_values=jnp.nan)

    columns, bounds = jax.tree.map(lambda a: packed(a.T).T, (pair.x, _intervals(pair)))
    covariates = jax.tree.map(packed, pair.covariates)
    weight = (~jnp.isnan(columns[0])).astype(dtype)
    weight = weight.at[0].set((table.n - count(extreme)).astype(dtype))
    exceeds = columns > level
    columns = jnp.where(exceeds, columns, jnp.nan)
    if bounds is None:
        pair = pair._replace(x=columns, covariates=covariates)
    else:
        lower, upper = jnp.maximum(bounds[0], level), bounds[1]
        bounds = jnp.where(exceeds, lower, -jnp.inf), jnp.where(exceeds, upper, level)
    rate = jnp.sum(exceeds, axis=1).astype(dtype) / (table.size + 1)
    fit = _fit(options, table, pair, _Terms(columns, bounds, covariates, weight), held, rate)
    return dataclasses.replace(fit, per_year=per_year)


def _fit(
    options: Options,
    table: Table,
    pair: Series,
    terms: _Terms,
    held: Mapping[str, Array],
    rate: Array | None,
) -> BivariateFit:
    """The margins are first fitted apart, to `pair`. That gives the start and the units."""
    family, starts = options.family, _starts(lax.stop_gradient(pair))
    status = first_status(failure(table.status), failure(jnp.maximum(*(s.status for s in starts))))
    ok, names = usable(status), NAMES[0 if rate is None else 1 :]
    alone = jax.tree.map(lambda a: jnp.where(ok, a, 0), [s.coefficients for s in starts])
    loc, log_unit, shape = jnp.array([[beta[0] for beta in own] for own in alone]).T
    loc, unit = loc if rate is None else frozen_unless(ok, pair.threshold), jnp.exp(log_unit)
    design = tuple(
        {name: jnp.nan_to_num(basis(own[name])) for name, basis in start.bases.items()}
        for start, own in zip(starts, terms.covariates, strict=True)
    )

    def standard(j: int, name: str, value: Array) -> Array:
        if name == "scale":
            return jnp.log(value) - log_unit[j]
        return (value - loc[j]) / unit[j] if name == "loc" else value

    first = [shape[j, None] * (name == "shape") for j in (0, 1) for name in names]
    first += [
        getattr(alone[j], name)[1:] / (unit[j] if name == "loc" else 1)
        for j in (0, 1)
        for name in names
    ]
    start, fixed = jnp.concatenate(first), cast(Any, pair.fixed)
    pins = {
        j * len(names) + names.index(name): standard(j, name, value)
        for j, own in enumerate(fixed)
        for name, value in frozen_unless(ok, own).items()
    }
    parts: Any
    if terms.bounds is None:
        z, is_exact = (terms.x - loc[:, None]) / unit[:, None], ~jnp.isnan(terms.x)
        parts = row_value, row_derivatives, Rows(z, terms.weight, rate, design)
    else:
        sides = rectangles(terms.bounds, (loc, unit, shape), terms.weight, rate, design)
        parts = rectangle_value, rectangle_derivatives, sides
        is_exact = terms.bounds[0] == terms.bounds[1]
    likelihood = Likelihood(partial(parts[0], family), partial(parts[1], family), parts[2], table.n)
    shapes = slice(len(names) - 1, 2 * len(names), len(names))
    found, estimated = search(
        likelihood, family, start, shapes, status, held, pins, options.optimizer
    )
    signs = signs_of(options.tails)

    def in_user_units(theta: Array) -> Array:
        """The coefficients of the margins, on their link scales, and the copula's parameters."""
        parts = []
        for j, own in enumerate(margin_coefficients(theta, rate, design)):
            shift = signs[j] * (unit[j] * own.loc).at[0].add(loc[j])
            parts += [shift, own.scale.at[0].add(log_unit[j]), own.shape]
        return jnp.concatenate([*parts, jnp.stack(natural(family, theta[start.size :]))])

    cov = transform_cov(jax.jacfwd(in_user_units)(found.point), found.inverse_hessian)
    trends = Trends.of(alone, [s.bases for s in starts], in_user_units(found.point), cov)
    values, cov = trends.at(trends.origin)
    given = {
        3 * j + NAMES.index(name): signs[j] * value if name == "loc" else value
        for j, own in enumerate(fixed)
        for name, value in own.items()
    } | {6 + parameter_names(family).index(name): value for name, value in held.items()}
    loglik = -found.value - jnp.sum(jnp.sum(is_exact, axis=1).astype(unit.dtype) * log_unit)
    is_irregular = (margin_params(found.point, rate, design)[2] <= -0.5) & ~jnp.isnan(terms.x)
    status = first_status(failure(found.status), (jnp.any(is_irregular), Status.IRREGULAR))
    fit = make_bivariate_fit(
        family, values, cov, loglik, table.n, status, estimated, given, rate, trends
    )
    return dataclasses.replace(fit, tails=options.tails)
