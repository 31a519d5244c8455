"""Fits of a copula to ranks."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
from optax import GradientTransformation

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.linalg import matmul, sandwich, transform_cov
from jaxevt._core.numerics.reductions import count_clusters
from jaxevt._core.pytree import Array, Data, Numbers
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, reported
from jaxevt.copulas import Logistic
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, make_bivariate_fit
from jaxevt.multivariate.joint.columns import Columns, ColumnTails, turned
from jaxevt.multivariate.joint.dependence_search import (
    RowLikelihood,
    check_family,
    member,
    natural,
    parameter_names,
    search,
)
from jaxevt.multivariate.joint.pair_arguments import Pairs, read_held
from jaxevt.multivariate.ranks.tables import Table, complete_rows, rank_influence
from jaxevt.univariate.estimation.arguments import as_clusters, check_optimizer
from jaxevt.univariate.models.series import Series


@labelled(table=True, unmatched=("fixed",))
def fit_copula(
    data: Data,
    *,
    family: type = Logistic,
    tail: ColumnTails = "upper",
    fixed: Mapping[str, Data] | None = None,
    optimizer: GradientTransformation | None = None,
    clusters: Data | None = None,
) -> BivariateFit:
    r"""Fits a family of copulas to the ranks of a pair, so that no margin has to be modelled.

    Use it when the dependence itself is the question, or to compare families. With
    :math:`r_i` and :math:`s_i` the ranks of row :math:`i` in the two columns, among :math:`n`
    rows, the parameters :math:`\theta` maximise the pseudo-log-likelihood

    .. math:: \sum_{i=1}^n \log c_\theta\left(\frac{r_i}{n + 1}, \frac{s_i}{n + 1}\right)

    Here :math:`c_\theta` is the density of the copula. Tied values share their average rank. The
    standard errors are sandwich errors, which allow for the ranks being estimates too. Heavy ties,
    such as many zeros or a cap, bias the estimate: its status is then `IRREGULAR`. The gradient in
    the data is zero.

    Args:
        data: A table of pairs, (..., n, 2). Only complete rows count.
        family: A class from `jaxevt.copulas` that has parameters, or your own subclass of
            `jaxevt.copulas.ExtremeValue`. Pass the class, not an instance.
        tail: As for `fit_bivariate_gev`. The copula is then that of the columns with their lower
            tails turned upwards, and a probability level such as 0.01 is passed by the lowest 1%
            of its column.
        fixed: Values at which to hold some of the copula's parameters, such as ``{"df": 4}``.
        optimizer: An optax optimiser to search with instead of Newton's method.
        clusters: A label for each row, as for `fit_gev`.

    Returns:
        A `BivariateFit` with the shape of the batch. Its methods take probability levels, from 0
        to 1, in place of levels in the data's units.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (500,))
        >>> print(f"{evt.fit_copula(pairs).copula.alpha:.1f}")
        0.5

    References:
        Genest, Ghoudi and Rivest (1995), *A semiparametric estimation procedure of dependence
        parameters in multivariate families of distributions*.
    """
    check_family(family)
    check_optimizer(optimizer)
    tails, held = Columns.of(data, 2).tails(tail), read_held(family, fixed, data)
    if len(held) == len(parameter_names(family)):
        raise ValueError(f"fixed has {list(held)}, which leaves nothing to fit: free a parameter")
    table = observations(turned(as_table(data, columns=2), tails), 2)
    numbers = jax.tree.map(observations, as_clusters(clusters, table.core_shape[0]))
    pairs = Pairs(Series(table, ({}, {}), {}, clusters=numbers), jax.tree.map(Batched, held))
    fit = map_series(_of_data, pairs.arguments, options={"family": family, "optimizer": optimizer})
    return reported("fit_copula", dataclasses.replace(fit, tails=tails)._keeping(pairs))


def _of_data(
    pair: Series, held: Mapping[str, Array], family: type, optimizer: GradientTransformation | None
) -> BivariateFit:
    table = complete_rows(pair.x)
    return fit_to_ranks(table, table.uniform(), family, held, optimizer, pair.clusters)


def _log_density(family: type, free: Array, u: Array, v: Array) -> Numbers:
    return member(family, natural(family, free))._logpdf(u, v)


def _value(family: type, free: Array, u: Array) -> Array:
    present = ~jnp.isnan(u[0])
    terms = _log_density(family, free, *jnp.where(present, u, 0.5))
    return -jnp.sum(jnp.where(present, terms, 0))


def _derivatives(family: type, free: Array, u: Array) -> tuple[Array, Array, Array]:
    return by_autodiff(partial(_value, family, u=u), free)


def fit_to_ranks(
    table: Table,
    u: Array,
    family: type,
    held: Mapping[str, Array] | None = None,
    optimizer: GradientTransformation | None = None,
    clusters: Array | None = None,
) -> BivariateFit:
    held, no_margins = held or {}, jnp.zeros(0, u.dtype)
    likelihood = RowLikelihood(partial(_value, family), partial(_derivatives, family), u, table.n)
    found, estimated = search(
        likelihood, family, no_margins, slice(0), table.status, held, {}, optimizer
    )
    score = partial(jax.jacfwd(partial(_log_density, family)), found.point)
    influence = rank_influence(score, table, u)
    slope = matmul(
        jnp.stack(jax.jacfwd(partial(natural, family))(found.point)), found.inverse_hessian
    )
    cov = transform_cov(slope, sandwich(influence, clusters))
    values = jnp.stack(natural(family, found.point))
    is_few = clusters is not None and count_clusters(table.present, clusters) <= values.size
    status = first_status(
        failure(found.status), table.heavy_ties(u, tolerance=2), (is_few, Status.IRREGULAR)
    )
    given = {parameter_names(family).index(name): value for name, value in held.items()}
    return make_bivariate_fit(family, values, cov, -found.value, table.n, status, estimated, given)
