"""Fits of a copula to ranks."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_table
from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.linalg import matmul, transform_cov
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import failure, first_status, reported
from jaxevt.copulas import Logistic
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, make_bivariate_fit
from jaxevt.multivariate.joint.dependence_search import check_family, member, natural, search
from jaxevt.multivariate.ranks.tables import Table, complete_rows, rank_influence


@labelled(table=True)
def fit_copula(data: Data, *, family: type = Logistic) -> BivariateFit:
    """Maximises the likelihood of ranks / (n + 1), so that no margin has to be modelled.

    The errors are sandwich errors that allow for the ranks. Heavy ties, such as many zeros or a
    cap, bias the estimate: its status is then `IRREGULAR`. The gradient is zero.

    Args:
        data: (..., n, 2).
        family: A class from `copulas` that has parameters, or a subclass of `ExtremeValue`.

    Example:
        >>> pairs = evt.copulas.Logistic(0.5).sample(0, (2000,))
        >>> print(f"{evt.fit_copula(pairs).copula.alpha:.1f}")
        0.5
    """
    check_family(family)
    arguments = {"data": observations(as_table(data, columns=2), 2)}
    return reported("fit_copula", map_series(_of_data, arguments, options={"family": family}))


def _of_data(data: Array, family: type) -> BivariateFit:
    table = complete_rows(data)
    return fit_to_ranks(table, table.uniform(), family)


def _log_density(family: type, free: Array, u: Array, v: Array) -> Array:
    return member(family, natural(family, free))._logpdf(u, v)


def _derivatives(family: type, free: Array, u: Array) -> tuple[Array, Array, Array]:
    present = ~jnp.isnan(u[0])

    def nll(free: Array) -> Array:
        terms = _log_density(family, free, *jnp.where(present, u, 0.5))
        return -jnp.sum(jnp.where(present, terms, 0))

    return by_autodiff(nll, free)


def fit_to_ranks(table: Table, u: Array, family: type) -> BivariateFit:
    no_margins = jnp.zeros(0, u.dtype)
    found, estimated = search(
        partial(_derivatives, family), u, family, no_margins, slice(0), table.n, table.status
    )
    score = partial(jax.jacfwd(partial(_log_density, family)), found.point)
    influence = rank_influence(score, table, u)
    slope = matmul(
        jnp.stack(jax.jacfwd(partial(natural, family))(found.point)), found.inverse_hessian
    )
    cov = transform_cov(slope, matmul(influence.T, influence))
    values = jnp.stack(natural(family, found.point))
    status = first_status(failure(found.status), table.heavy_ties(u, tolerance=2))
    return make_bivariate_fit(
        "ranks", family, values, cov, -found.value, table.n, status, estimated
    )
