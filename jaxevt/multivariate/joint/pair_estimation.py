"""Maximises the likelihood of two margins and a copula, for one table."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from optax import GradientTransformation

from jaxevt._core.numerics.linalg import matmul, sandwich, transform_cov
from jaxevt._core.numerics.loops import map_few
from jaxevt._core.numerics.reductions import count, count_clusters, running_sum
from jaxevt._core.numerics.sorting import positions, take
from jaxevt._core.pytree import Array, PyTree, T, pytree, static
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, make_bivariate_fit
from jaxevt.multivariate.joint.columns import signs_of
from jaxevt.multivariate.joint.dependence_search import (
    RowLikelihood,
    natural,
    parameter_names,
    search,
)
from jaxevt.multivariate.joint.rectangles import (
    Rectangles,
    rectangle_derivatives,
    rectangle_value,
    rectangles,
)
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
from jaxevt.univariate.fitted.questions import Clustering
from jaxevt.univariate.models.covariates import Basis
from jaxevt.univariate.models.families import EXCEEDANCES, MAXIMA, Family
from jaxevt.univariate.models.model import model_of
from jaxevt.univariate.models.parameters import NAMES, Params
from jaxevt.univariate.models.series import Bounds, Series


class JointOptions(NamedTuple):
    family: type
    tails: tuple[str, ...]
    optimizer: GradientTransformation | None


class Start(NamedTuple):
    """A margin that was fitted alone: its coefficients, as a `Regression` has them."""

    coefficients: Params
    bases: dict[str, Basis]
    status: Array


class Terms(NamedTuple):
    """The rows of the likelihood: values and bounds (2, m), covariates, and what each weighs.

    Attributes:
        rate: The chances of exceeding the thresholds; None for maxima.
        place: For each row of the table, that which stands for it here.
    """

    x: Array
    bounds: Bounds | None
    covariates: PyTree
    weight: Array
    rate: Array | None
    place: Array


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
    return cast(Fit, fit_one(series._replace(skipped=skipped), None, model, None))


def _start(series: Series) -> Start:
    family = _family_of(series)
    if len(known := family.held(series)) < len(NAMES):
        fit = fit_alone(series)
        found = fit._as_regression(family)
        return Start(found.coefficients, dict(found.bases), fit.status)
    status = family.select(series._replace(skipped=jnp.int32(0))).status
    return Start(family.linked(known[name][None] for name in NAMES), {}, status)


def _starts(pair: Series) -> list[Start]:
    """Margins of the same form share their code."""
    if (step := pair.resolution) is not None:
        pair = pair._replace(resolution=jnp.where(step == 0, jnp.finfo(step.dtype).tiny, step))
    own = list(zip(pair.covariates, cast(PyTree, pair.fixed), strict=True))

    def column(tree: T, j: int) -> T:
        return jax.tree.map(lambda values: values[j], tree)

    bare = pair._replace(covariates={}, fixed={}, skipped=None, clusters=None)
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


def _intervals(pair: Series) -> Bounds | None:
    step = None if pair.resolution is None else pair.resolution[:, None]
    return pair._replace(resolution=step).intervals()


def terms_of(pair: Series, width: int | None) -> tuple[Table, Series, Terms]:
    """The complete rows, the columns that the margins are fitted to, and the likelihood's rows.

    Over thresholds, those have room for `width` extreme rows.
    """
    table, pair = _complete(pair)
    dtype, rows = pair.x.dtype, jnp.arange(pair.x.shape[1])
    if width is None:
        weight = table.present.astype(dtype)
        return table, pair, Terms(pair.x, _intervals(pair), pair.covariates, weight, None, rows)
    table, level = table._replace(n=table.n + pair.skipped), pair.threshold[:, None]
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
    place = jnp.where(extreme, running_sum(extreme.astype(jnp.int32)), 0)
    return table, pair, Terms(columns, bounds, covariates, weight, rate, place)


@pytree
class JointProblem:
    """The likelihood as a function of theta, which `margin_coefficients` lays out.

    Attributes:
        rows: In the units of some coefficients of the margins, `near` the optimum.
        loc, log_unit: Those units, for each margin.
        start: The margins' part of theta for those coefficients.
        pins: Its fixed entries, by place.
        constant: The log-likelihood of the data, less that of the rows.
    """

    family: type = static()
    tails: tuple[str, ...] = static()
    rows: Rows | Rectangles
    near: list[Params]
    bases: list[dict[str, Basis]]
    loc: Array
    log_unit: Array
    start: Array
    pins: dict[int, Array]
    constant: Array
    n: Array

    @property
    def likelihood(self) -> RowLikelihood:
        is_exact = isinstance(self.rows, Rows)
        parts = (
            (row_value, row_derivatives) if is_exact else (rectangle_value, rectangle_derivatives)
        )
        value, derivatives = (partial(each, self.family) for each in parts)
        return RowLikelihood(value, derivatives, self.rows, self.n)  # type: ignore[arg-type]

    @property
    def shapes(self) -> slice:
        size = 3 if self.rows.rate is None else 2
        return slice(size - 1, 2 * size, size)

    def coefficients(self, theta: Array) -> Array:
        """Those of the margins in the data's units, on their link scales; and the copula's."""
        parts, signs = [], signs_of(self.tails)
        for j, own in enumerate(margin_coefficients(theta, self.rows.rate, self.rows.design)):
            shift = signs[j] * (jnp.exp(self.log_unit[j]) * own.loc).at[0].add(self.loc[j])
            parts += [shift, own.scale.at[0].add(self.log_unit[j]), own.shape]
        return jnp.concatenate([*parts, jnp.stack(natural(self.family, theta[self.start.size :]))])

    def trends(self, theta: Array, cov: Array) -> Trends:
        cov = transform_cov(jax.jacfwd(self.coefficients)(theta), cov)
        return Trends.of(self.near, self.bases, self.coefficients(theta), cov)

    def parameters(self, theta: Array) -> Array:
        """In the order of a fit's `cov`, where any covariates are zero."""
        found = self.trends(theta, jnp.eye(theta.size, dtype=theta.dtype))
        return found.stationary(found.vector, found.origin)

    def vector(self, theta: Array) -> Array:
        """As a fit lists its estimates, but for the rates."""
        return self.coefficients(theta) if any(self.bases) else self.parameters(theta)


def joint_problem(
    options: JointOptions, table: Table, pair: Series, terms: Terms, starts: list[Start], ok: Array
) -> JointProblem:
    rate, names = terms.rate, NAMES[0 if terms.rate is None else 1 :]
    near = jax.tree.map(lambda a: jnp.where(ok, a, 0), [s.coefficients for s in starts])
    loc, log_unit, shape = jnp.array([[beta[0] for beta in own] for own in near]).T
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
        getattr(near[j], name)[1:] / (unit[j] if name == "loc" else 1)
        for j in (0, 1)
        for name in names
    ]
    pins = {
        j * len(names) + names.index(name): standard(j, name, value)
        for j, own in enumerate(cast(PyTree, pair.fixed))
        for name, value in frozen_unless(ok, own).items()
    }
    rows: Rows | Rectangles
    if terms.bounds is None:
        rows = Rows((terms.x - loc[:, None]) / unit[:, None], terms.weight, rate, design)
        is_exact = ~jnp.isnan(terms.x)
    else:
        rows = rectangles(terms.bounds, (loc, unit, shape), terms.weight, rate, design)
        is_exact = terms.bounds[0] == terms.bounds[1]
    constant = -jnp.sum(jnp.sum(is_exact, axis=1).astype(unit.dtype) * log_unit)
    own = near, [s.bases for s in starts], loc, log_unit, jnp.concatenate(first), pins, constant
    return JointProblem(options.family, options.tails, rows, *own, table.n)


def fit_pair(
    pair: Series,
    held: Mapping[str, Array],
    per_year: Array | None,
    options: JointOptions,
    width: int | None,
) -> BivariateFit:
    """The margins are first fitted apart. That gives the start and the units."""
    family, (table, pair, terms) = options.family, terms_of(pair, width)
    starts = _starts(lax.stop_gradient(pair))
    status = first_status(failure(table.status), failure(jnp.maximum(*(s.status for s in starts))))
    problem = joint_problem(options, table, pair, terms, starts, usable(status))
    start = problem.start, problem.shapes, status, held, problem.pins, options.optimizer
    (theta, value, cov, status), estimated = search(problem.likelihood, family, *start)
    shapes = margin_params(theta, terms.rate, problem.rows.design)[2]
    is_irregular, clustering = jnp.any((shapes <= -0.5) & ~jnp.isnan(terms.x)), None
    if pair.clusters is not None:
        known = frozen_unless(usable(status), (problem, theta, cov))
        cov, clustering = _clustered(*known, table, pair, terms)
        is_irregular |= clustering.number <= theta.size
    signs, trends = signs_of(options.tails), problem.trends(theta, cov)
    given = {
        3 * j + NAMES.index(name): signs[j] * value if name == "loc" else value
        for j, own in enumerate(cast(PyTree, pair.fixed))
        for name, value in own.items()
    } | {6 + parameter_names(family).index(name): value for name, value in held.items()}
    status = first_status(failure(status), (is_irregular, Status.IRREGULAR))
    values, loglik = problem.parameters(theta), problem.constant - value
    cov = transform_cov(jax.jacfwd(problem.parameters)(theta), cov)
    fit = make_bivariate_fit(
        family, values, cov, loglik, table.n, status, estimated, given, terms.rate, trends
    )
    return dataclasses.replace(fit, tails=options.tails, per_year=per_year, _clustering=clustering)


def _clustered(
    problem: JointProblem, theta: Array, inverse: Array, table: Table, pair: Series, terms: Terms
) -> tuple[Array, Clustering]:
    """The sandwich of theta. A row's term is the likelihood's slope in its weight."""

    def weighted(theta: Array, weight: Array) -> Array:
        return problem.likelihood.value(theta, problem.rows._replace(weight=weight))

    scores = jax.jacfwd(jax.grad(weighted, 1))(theta, terms.weight)[terms.place]
    present = table.present[:, None]
    of_theta = -matmul(jnp.where(present, scores, 0), inverse)
    influence = matmul(of_theta, jax.jacfwd(problem.vector)(theta).T)
    used = table.present if terms.rate is None else terms.place > 0
    number, rate_cov = count_clusters(used, pair.clusters), None
    if terms.rate is not None:
        exceeds = pair.threshold[None] < table.columns.T
        of_rates = jnp.where(present, exceeds - terms.rate[None], 0) / table.size
        influence = jnp.hstack([influence, of_rates])
        rate_cov = sandwich(influence, pair.clusters)[-2:]
    return sandwich(of_theta, pair.clusters), Clustering(sandwich(influence), number, rate_cov)
