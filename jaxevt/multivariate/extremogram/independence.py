"""The test of extremal independence, by the largest eigenvalue of the extremogram matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched
from jaxevt._core.checks import as_count, as_key, check_choice, check_positive, check_values
from jaxevt._core.inputs.arrays import as_float, as_table
from jaxevt._core.numerics.linalg import symmetric_eigenvalues
from jaxevt._core.numerics.reductions import count
from jaxevt._core.pytree import Array, Data, Key, is_traced, pytree
from jaxevt._core.results.estimates import TestResult
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported, usable, warn
from jaxevt.distributions import NormalMaximum
from jaxevt.multivariate.extremogram.matrix import ExtremeRows, map_levels
from jaxevt.multivariate.extremogram.row_sets import (
    map_replicates,
    overlaps,
    random_sets,
    words_for,
)
from jaxevt.univariate.tail_index.paths import hill

# In standard deviations of the limit; beyond it the asymptotic test is oversized.
_TOLERABLE_DRIFT = 0.75


@pytree
class IndependenceTest(TestResult):
    """The outcome of a test that the extremes of a table's columns are independent.

    `independence_test` returns it. It is a `TestResult` that also holds the eigenvalues of the
    `extremogram_matrix`. One that stands far above the rest points to columns that are extreme
    together.

    Attributes:
        statistic: The largest eigenvalue; for the asymptotic test, centred and scaled.
        pvalue: The chance of so extreme a statistic if the extremes are independent.
        status: A `Status` code. The numbers are NaN unless it is `OK`.
        eigenvalues: All the eigenvalues, (..., d), largest first.

    Example:
        >>> table = evt.copulas.SharedFactor().sample(0, (1000,))
        >>> test = evt.independence_test(table, k=50)
        >>> test.eigenvalues.shape, bool(test.statistic == test.eigenvalues[0])
        ((2,), True)
    """

    eigenvalues: Array


@labelled("k", "s", table=True, by_series=("alpha",))
def independence_test(
    data: Data,
    k: Data | None = None,
    s: Data = 1.2,
    *,
    calibration: str = "permutation",
    replicates: int = 999,
    key: Key = 0,
    alpha: Data | None = None,
    threshold: Data = "own",
) -> IndependenceTest:
    r"""Tests whether the extremes of the columns are independent.

    A small p-value says that extremes coincide more often than by chance. The test looks at
    :math:`\lambda`, the largest eigenvalue of the `extremogram_matrix`, which joint extremes raise.
    There are two ways to turn it into a p-value.

    "permutation" shuffles each column on its own, :math:`B` times. If :math:`b` of the shuffled
    tables have an eigenvalue at least as large, the p-value is :math:`(1 + b) / (1 + B)`. This is
    exact for independent columns.

    "asymptotic" needs Pareto-like tails, whose chance of passing a level :math:`x` falls as
    :math:`x^{-\alpha}` with one index :math:`\alpha` for all columns. Its statistic is

    .. math:: T = \sqrt{k} \, (\lambda - p), \qquad p = s^{-\alpha}

    It compares :math:`T`, on both sides, with the largest of :math:`d` independent normal
    variables, one for each column, of mean 0 and variance :math:`p \, |1 - p|`. It also needs
    :math:`s` other than 1 and few columns, and warns if they are too many.

    Neither is exact for columns that are dependent at finite levels and independent only in the
    limit, such as correlated normals, nor for serially dependent rows. `eta_test` tests the
    opposite null. The gradient is zero.

    Calibration: at the 5% level, "asymptotic" rejects 1.4% of independent pairs, and 98% of tables
    with 20 columns. Use the default, by permutation.

    Args:
        data: A table, (..., n, d). Only complete rows count. The thresholds must be positive unless
            `s` is 1.
        k: How many of a column's largest values lie above its own threshold: a number or a grid.
        s: Multiples of the thresholds, which a value must pass to count: a number or a grid.
        calibration: "permutation" or "asymptotic".
        replicates: The number of permutations, :math:`B`.
        key: A seed or JAX random key for the permutations.
        alpha: For "asymptotic", the index :math:`\alpha`, which is 1 over the shape. By default it
            is 1 over the mean of the columns' `hill` estimates.
        threshold: As for `extremogram_matrix`. The limit leaves out the variance that a "common" or
            fixed one adds, so the asymptotic test then rejects too often.

    Returns:
        An `IndependenceTest` shaped batch + k + s.

    Example:
        >>> table = evt.copulas.SharedFactor().sample(0, (1000,))
        >>> float(evt.independence_test(table, k=50).pvalue)
        0.001

    References:
        Cissokho (2018), *Extremal covariance matrices*.
    """
    check_choice("calibration", calibration, ["permutation", "asymptotic"])
    data = as_table(data)
    if calibration == "permutation":
        if alpha is not None:
            raise ValueError("alpha is for calibration='asymptotic': permutations need none")
        replicates = as_count("replicates", replicates)
        arguments = {"key": as_key(key)}
        test = map_levels(
            _permuted, data, k, s, threshold, arguments, 1 << 16, replicates=replicates
        )
        return reported("independence_test", test)
    check_values(
        "s", as_float(s, "s"), lambda v: v != 1, "other than 1, where the limit is constant"
    )
    if alpha is None and not isinstance(threshold, str):
        raise ValueError("alpha is missing: a fixed threshold has no k to estimate it from")
    if alpha is not None:
        alpha = as_float(alpha, "alpha")
        check_positive("alpha", alpha)
    test, drift = map_levels(
        _asymptotic, data, k, s, threshold, {"alpha": jax.tree.map(Batched, alpha)}
    )
    if not is_traced(drift) and np.any(np.asarray(drift) > _TOLERABLE_DRIFT):
        warn(
            f"independence_test: with {data.shape[-1]} columns, chance coincidences move the "
            f"statistic by up to {np.nanmax(drift):.1f} standard deviations, so the asymptotic "
            "test rejects too often: use calibration='permutation'"
        )
    return reported("independence_test", test)


def _result(
    level: ExtremeRows, statistic: Array, pvalue: Array, eigenvalues: Array, defined: Array | bool
) -> IndependenceTest:
    status = first_status(
        failure(level.status),
        (~jnp.asarray(defined), Status.INVALID),
        (count(jnp.diagonal(level.counts) > 0) < 2, Status.TOO_FEW),
    )
    statistic, pvalue, eigenvalues = nan_unless(usable(status), (statistic, pvalue, eigenvalues))
    return IndependenceTest(statistic, pvalue, status, eigenvalues)


def _permuted(level: ExtremeRows, key: Array, replicates: int) -> IndependenceTest:
    (d, rows), dtype = level.table.columns.shape, level.s.dtype
    sizes, words = jnp.where(usable(level.status), jnp.diagonal(level.counts), 0), words_for(rows)

    def largest_eigenvalue(key: Array) -> Array:
        sets, _ = random_sets(key, sizes, level.table.n, words)
        return symmetric_eigenvalues(overlaps(sets).astype(dtype))[0]

    null = map_replicates(largest_eigenvalue, key, replicates, d * (words + d))
    eigenvalues = symmetric_eigenvalues(level.counts.astype(dtype))
    # Counts often tie, and rounding must not break a tie in favour of rejecting.
    as_large = count(null >= eigenvalues[0] * (1 - 64 * jnp.finfo(dtype).eps))
    pvalue = (1 + as_large).astype(dtype) / (replicates + 1)
    return _result(level, eigenvalues[0] / level.k, pvalue, eigenvalues / level.k, True)


def _asymptotic(level: ExtremeRows, alpha: Array | None) -> tuple[IndependenceTest, Array]:
    d, k = len(level.counts), level.k.astype(level.s.dtype)
    if alpha is None:
        alpha = 1 / jnp.mean(jax.vmap(lambda top: hill(top, level.k)[0])(level.top))
    share = level.s**-alpha
    limit = NormalMaximum(d, jnp.sqrt(share * jnp.abs(1 - share)))
    eigenvalues = symmetric_eigenvalues(level.matrix)
    statistic = jnp.sqrt(k) * (eigenvalues[0] - share)
    pvalue = 2 * jnp.minimum(limit.cdf(statistic), limit.sf(statistic))
    test = _result(level, statistic, pvalue, eigenvalues, ~jnp.isnan(pvalue))
    drift = (d - 1) * share**2 * k**1.5 / level.table.size / limit.scale
    return test, nan_unless(usable(test.status), drift)
