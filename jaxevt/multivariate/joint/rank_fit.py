"""Fits of a copula to ranks."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.linalg import matmul, transform_cov
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import failure, first_status, reported
from jaxevt.copulas import Logistic
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, make_bivariate_fit
from jaxevt.multivariate.joint.columns import Columns, turned
from jaxevt.multivariate.joint.dependence_search import (
    Likelihood,
    check_family,
    member,
    natural,
    parameter_names,
    search,
)
from jaxevt.multivariate.joint.pair_arguments import read_held
from jaxevt.multivariate.ranks.tables import Table, complete_rows, rank_influence
from jaxevt.univariate.estimation.arguments import check_optimizer


@labelled(table=True, unmatched=("fixed",))
def fit_copula(
    data: Data,
    *,
    family: type = Logistic,
    tail: Any = "upper",
    fixed: Mapping[str, Data] | None = None,
    optimizer: Any = None,
) -> BivariateFit:
    """Maximises the likelihood of ranks / (n + 1), so that no margin has to be modelled.

    The errors are sandwich errors that allow for the ranks. Heavy ties, such as many zeros or a
    cap, bias the estimate: its status is then `IRREGULAR`. The gradient is zero.

    Args:
        data: (..., n, 2).
        family: A class from `copulas` that has parameters, or a subclass of `ExtremeValue`.
        tail: As for `fit_bivariate_gev`. The copula is then that of the turned columns, and a
            probability level such as 0.01 is passed by the lowest 1% of its column.
        fixed: Values of some of the copula's parameters, such as `{"df": 4}`.
        optimizer: An optax optimiser to search with instead of Newton's method.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (2000,))
        >>> print(f"{evt.fit_copula(pairs).copula.alpha:.1f}")
        0.5
    """
    check_family(family)
    check_optimizer(optimizer)
    tails, held = Columns.of(data, 2).tails(tail), read_held(family, fixed, data)
    if len(held) == len(parameter_names(family)):
        raise ValueError(f"fixed has {list(held)}, which leaves nothing to fit: free a parameter")
    table = observations(turned(as_table(data, columns=2), tails), 2)
    arguments = {"data": table, "held": jax.tree.map(Batched, held)}
    fit = map_series(_of_data, arguments, options={"family": family, "optimizer": optimizer})
    return reported("fit_copula", dataclasses.replace(fit, tails=tails))


def _of_data(data: Array, held: Mapping[str, Array], family: type, optimizer: Any) -> BivariateFit:
    table = complete_rows(data)
    return fit_to_ranks(table, table.uniform(), family, held, optimizer)


def _log_density(family: type, free: Array, u: Array, v: Array) -> Array:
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
    optimizer: Any = None,
) -> BivariateFit:
    held, no_margins = held or {}, jnp.zeros(0, u.dtype)
    likelihood = Likelihood(partial(_value, family), partial(_derivatives, family), u, table.n)
    found, estimated = search(
        likelihood, family, no_margins, slice(0), table.status, held, {}, optimizer
    )
    score = partial(jax.jacfwd(partial(_log_density, family)), found.point)
    influence = rank_influence(score, table, u)
    slope = matmul(
        jnp.stack(jax.jacfwd(partial(natural, family))(found.point)), found.inverse_hessian
    )
    cov = transform_cov(slope, matmul(influence.T, influence))
    values = jnp.stack(natural(family, found.point))
    status = first_status(failure(found.status), table.heavy_ties(u, tolerance=2))
    given = {parameter_names(family).index(name): value for name, value in held.items()}
    return make_bivariate_fit(family, values, cov, -found.value, table.n, status, estimated, given)
