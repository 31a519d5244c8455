"""The test of extremal independence, by the largest eigenvalue of the extremogram matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched
from jaxevt._core.checks import as_count, as_key, check_choice, check_positive, check_values
from jaxevt._core.inputs.arrays import as_float, as_table
from jaxevt._core.numerics.linalg import symmetric_eigenvalues
from jaxevt._core.numerics.reductions import count
from jaxevt._core.pytree import Array, Data, is_traced, pytree
from jaxevt._core.results.estimates import TestResult
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported, usable, warn
from jaxevt.distributions import NormalMaximum
from jaxevt.multivariate.extremogram.matrix import Level, map_levels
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
    """A `TestResult` with the extremogram matrix's `eigenvalues`, (..., d), largest first."""

    eigenvalues: Array


@labelled("k", "s", table=True)
def independence_test(
    data: Data,
    k: Data | None = None,
    s: Data = 1.2,
    *,
    calibration: str = "permutation",
    replicates: int = 999,
    key: Any = 0,
    alpha: Data | None = None,
    threshold: Data = "own",
) -> IndependenceTest:
    """Tests whether the extremes of the columns are independent. The gradient is zero.

    Neither calibration is exact for columns that are dependent at finite levels and independent
    only in the limit, such as correlated normals, nor for serially dependent rows. `eta_test`
    tests the opposite null.

    Calibration: at the 5% level, "asymptotic" rejects 1.4% of independent pairs, and 98% of tables
    with 20 columns. Use the default, by permutation.

    Args:
        data: (..., n, d), with positive thresholds unless s is 1.
        k: Numbers of upper order statistics, which give each column its own threshold.
        s: Multiples of the thresholds. The result is shaped batch + k + s.
        calibration: "permutation" compares the largest eigenvalue with those of tables whose
            columns are shuffled independently. It is exact for independent columns.
            "asymptotic" compares sqrt(k) (largest eigenvalue - s^-alpha), on both sides, with
            the maximum of d normals. It needs Pareto-like tails of one index, s other than 1
            and few columns, and warns if they are too many.
        replicates: The number of permutations.
        key: A seed or PRNG key for them.
        alpha: For "asymptotic", the tail index; by default 1 over the mean Hill estimate.
        threshold: As for `extremogram_matrix`. The limit leaves out the variance that a "common"
            or fixed one adds, so the asymptotic test then rejects too often.

    Example:
        >>> table = evt.copulas.SharedFactor().sample(0, (1000,))
        >>> float(evt.independence_test(table, k=50).pvalue)
        0.001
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
    level: Level, statistic: Array, pvalue: Array, eigenvalues: Array, defined: Array | bool
) -> IndependenceTest:
    status = first_status(
        failure(level.status),
        (~jnp.asarray(defined), Status.INVALID),
        (count(jnp.diagonal(level.counts) > 0) < 2, Status.TOO_FEW),
    )
    statistic, pvalue, eigenvalues = nan_unless(usable(status), (statistic, pvalue, eigenvalues))
    return IndependenceTest(statistic, pvalue, status, eigenvalues)


def _permuted(level: Level, key: Array, replicates: int) -> IndependenceTest:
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


def _asymptotic(level: Level, alpha: Array | None) -> tuple[IndependenceTest, Array]:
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
