"""The coefficient of tail dependence, eta (Ledford and Tawn 1996; Goegebeur and Guillou 2013).

It is the tail index of Z, the smaller of a pair on standard margins. Everything here depends
only on ranks, so its gradient is zero.
"""

from collections.abc import Callable, Hashable

import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr

from jaxevt._core.batching.axes import observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_values
from jaxevt._core.inputs.arrays import as_k, as_table, order_depth
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.reductions import Extent, highest
from jaxevt._core.numerics.sorting import smallest_ranks
from jaxevt._core.pytree import Array, Data, Options, T
from jaxevt._core.results.estimates import PROBABILITY, Estimate, TestResult, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    nan_unless,
    reported,
    small_count,
)
from jaxevt.kernels import Kernel, Normalized, Optimal
from jaxevt.multivariate.ranks.tables import Table, complete_rows, counts_up_to
from jaxevt.multivariate.ranks.transforms import standard_level
from jaxevt.univariate.tail_index.estimators import read_index_method
from jaxevt.univariate.tail_index.paths import index_estimate


@labelled("k", table=True, by_series=("a", "tau"))
def eta(
    data: Data,
    k: Data,
    *,
    method: str | Kernel = "unbiased",
    a: Data = 1.0,
    tau: Data = 1.0,
    margins: str = "pareto",
) -> Estimate:
    r"""How fast do joint extremes of two variables become rare as the level rises?

    The answer is the coefficient of tail dependence, :math:`\eta`. It is 1 if the extremes stay
    dependent, and 1/2 if the variables are independent. In between, the variables are associated
    but their extremes part company in the end.

    Each column is put on a standard heavy-tailed scale, as by `rank_transform`. With :math:`Z` the
    smaller of the two values in a row, the chance that both pass a high level :math:`z` is

    .. math:: P(Z > z) \approx c \, z^{-1/\eta}

    for some constant :math:`c`. So :math:`\eta` is the shape of the tail of :math:`Z`, and
    `tail_index` gives the formulas of most methods. The exception is "regression". With
    :math:`Z_{(j)}` the value that is :math:`j`-th from the top, it maximises the likelihood of

    .. math:: j \log \frac{Z_{(j)} - Z_{(k+1)}}{Z_{(j+1)} - Z_{(k+1)}}, \qquad j < k

    taken as exponential variables with mean :math:`\eta / (1 - (j/k)^\eta)`.

    Only ranks matter, so the gradient is zero. For all pairs of a wider table, call
    ``pairwise(eta, table, k)``.

    Calibration: the errors are for eta < 1. At 1 they are too wide, and cover 99% to 99.5%: to ask
    whether eta is 1, use `eta_test`.

    Args:
        data: Pairs, (..., n, 2). Only complete rows count.
        k: How many of the largest values of :math:`Z` to use: a number or a grid. A larger one
            gives less noise and more bias.
        method: "hill"; "unbiased", the kernel `jaxevt.kernels.Optimal`; "regression"; "epd", from
            the extended Pareto distribution; or a `jaxevt.kernels.Kernel`. As published, "unbiased"
            has a mean of 1 - 3 / k times the truth: `jaxevt.kernels.Normalized` scales its weights
            to mend that.
        a: For "unbiased", the value of :math:`\eta \tau` at which the bias vanishes.
        tau: For "epd", the second-order index :math:`\tau`. The relative error of the power law
            above fades as :math:`z^{-\tau}`.
        margins: The standard scale, "pareto" or "frechet".

    Returns:
        An `Estimate` shaped batch + k.

    Example:
        >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (3, 500))
        >>> path = evt.eta(pairs, k=range(5, 500)).value
        >>> path.shape
        (3, 495)
        >>> bool(0.6 < path[:, 100:300].mean() < 0.9)  # the truth is 0.75
        True

    References:
        Ledford and Tawn (1996), *Statistics for near independence in multivariate extreme values*.

        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.

        Beirlant and Vandewalle (2002), *Some comments on the estimation of a dependence index in
        bivariate extreme value in statistics*.

        Beirlant, Dierckx and Guillou (2011), *Bias-reduced estimators for bivariate tail
        modelling*.
    """
    name, setting = read_index_method(method, a, tau, ["regression"])
    check_choice("margins", margins, ["pareto", "frechet"])
    return reported(
        "eta", _over_k(_eta, data, k, {"setting": setting}, method=name, margins=margins)
    )


@labelled("k", table=True)
def second_order_tau(data: Data, k: Data) -> Estimate:
    r"""How fast does the joint tail of two variables approach a power law?

    The answer is the second-order index :math:`\tau`, which governs the bias of `eta`: a small one
    means a bias that fades slowly. On the standard Pareto scale, both variables pass a high level
    :math:`z` with a chance of about :math:`c z^{-1/\eta} (1 + b z^{-\tau})`. Here :math:`\eta` is
    what `eta` estimates, and :math:`b` and :math:`c` are constants.

    Let :math:`N(m)` count the rows in which both values are among the :math:`m` largest of their
    columns. The estimate uses the counts at :math:`k`, :math:`2k`, :math:`4k` and :math:`8k`:

    .. math::

        \hat\tau = -\log_2 \left| \frac{q(k) - q(2k)}{q(2k) - q(4k)} \right|, \qquad
        q(m) = \frac{N(m)}{N(2m)}

    It is consistent, but so noisy that samples of under a million rows say little. Only ranks
    matter, so the gradient is zero.

    Calibration: the interval covers 99.6% with 5,000 rows, and 84% with 50,000, where the bias
    shows. Use the default of `eta`, which needs no tau.

    Args:
        data: Pairs, (..., n, 2). Only complete rows count.
        k: How many of a column's largest values the first count uses: a number or a grid, at most
            an eighth of the rows.

    Returns:
        An `Estimate` shaped batch + k.

    Example:
        >>> pairs = evt.copulas.Independence().sample(0, (5000,))
        >>> bool(evt.second_order_tau(pairs, k=500).se > 0.5)  # 5,000 rows say little
        True

    References:
        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
    """
    n = as_table(data, columns=2).shape[-2]
    check_values("k", as_k(k, n), lambda v: 8 * v <= n, f"at most an eighth of the rows, {n}")
    return reported("second_order_tau", _over_k(_tau, data, k, {}, reach=8))


@labelled("k", table=True)
def eta_test(data: Data, k: Data, *, method: str = "hill") -> TestResult:
    r"""Tests whether the extremes of two variables stay dependent however high the level.

    The null is that they do, which is that the coefficient :math:`\eta` of `eta` is 1. A small
    p-value speaks against models with lasting dependence, such as extreme-value copulas.
    `independence_test` tests the opposite null. Pass ``method="unbiased"``, and a k of 50 to 100
    but at most a tenth of the rows.

    The statistic :math:`T` is the distance of an estimate :math:`\hat\eta` from 1, in standard
    errors under the null. For "unbiased" it is

    .. math:: T = \frac{\hat\eta - 1}{2 / \sqrt{k}}

    For "hill" the error is estimated from the ranks, and the distance is corrected for the bias
    that ranks cause at a small :math:`k`. The p-value is the chance that a standard normal variable
    lies below :math:`T`.

    Calibration: at the 5% level, "unbiased" with k = 50 rejects up to 6.2% of samples whose
    dependence lasts, and 0.6% or 0.9% if it is strong. A larger k finds a fade more often, but
    wrongly rejects more too: of 5,000 pairs from `StudentT(0, 4)`, 12% at k = 100 and 48% at 250.
    "hill" rejects 36% for `Logistic(0.8)` at k = n / 20, and 90% at n / 10. Use "unbiased".

    Args:
        data: Pairs, (..., n, 2). Only complete rows count.
        k: How many of the most extreme rows to use, as for `eta`: a number or a grid.
        method: "unbiased" takes the kernel `jaxevt.kernels.Optimal` with its weights scaled by
            `jaxevt.kernels.Normalized`. "hill" is the test of Draisma et al. (2004), which takes
            weak dependence for none.

    Returns:
        A `TestResult` shaped batch + k.

    Example:
        >>> pairs = evt.copulas.Independence().sample(0, (5000,))
        >>> bool(evt.eta_test(pairs, 200, method="unbiased").pvalue < 0.05)
        True

    References:
        Draisma, Drees, Ferreira and de Haan (2004), *Bivariate tail estimation: dependence in
        asymptotic independence*.

        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
    """
    check_choice("method", method, ["hill", "unbiased"])
    return reported("eta_test", _over_k(_test, data, k, {}, method=method))


def _over_k(
    kernel: Callable[..., T],
    data: Data,
    k: Data,
    arguments: Options,
    reach: int = 1,
    **options: Hashable,
) -> T:
    data = as_table(data, columns=2)
    n = data.shape[-2]
    k = as_k(k, n)
    options["depth"] = order_depth(reach * k, n)
    return map_series(
        kernel,
        {"data": observations(data, 2), **arguments},
        grids={"k": k},
        options=options,
        iterates=options.get("method") == "regression",
    )


def joint_index(
    table: Table, from_top: Array, k: Array, depth: int, method: str, setting: object, margins: str
) -> tuple[Estimate, Array]:
    """The estimates of eta, and the ranks from the top that the largest Z stand for."""
    deeper = jnp.maximum(from_top[0], from_top[1])
    joint = smallest_ranks(deeper, depth)
    top = standard_level(margins, joint, table.size)
    index = index_estimate(method, top, Extent(table.n, jnp.zeros_like(top[0]), top[0]), k, setting)
    status = first_status(failure(table.status), (True, index.status))
    return estimate(index.value, index.se, status, PROBABILITY), joint


def _eta(data: Array, setting: object, k: Array, depth: int, method: str, margins: str) -> Estimate:
    table = complete_rows(data)
    return joint_index(table, table.from_top(), k, depth, method, setting, margins)[0]


def _tau(data: Array, k: Array, depth: int) -> Estimate:
    table = complete_rows(data)
    levels = k * 2 ** jnp.arange(4)[:, None]
    counts = counts_up_to(highest(table.from_top("min"), axis=0), levels, depth)
    ratios = counts[:-1] / counts[1:]
    near, far = ratios[0] - ratios[1], ratios[1] - ratios[2]
    # Given the count above it each count is binomial, so the three ratios are uncorrelated.
    slopes = jnp.stack([1 / near, 1 / near + 1 / far, 1 / far]) / jnp.log(2)
    variance = jnp.sum(slopes**2 * ratios * (1 - ratios) / counts[1:], axis=0)
    status = first_status(
        failure(table.status_at(8 * k - 1)),
        (counts[0] == 0, Status.TOO_FEW),
        ((near == 0) | (far == 0), Status.DEGENERATE),
        small_count(counts[0]),
    )
    return estimate(-jnp.log2(jnp.abs(near / far)), safe_sqrt(variance), status)


def _test(data: Array, k: Array, depth: int, method: str) -> TestResult:
    table = complete_rows(data)
    index, _, statistic = tested_index(table, table.from_top(), k, depth, method)
    return TestResult(
        *nan_unless(index.status == Status.OK, (statistic, ndtr(statistic))), index.status
    )


def tested_index(
    table: Table, from_top: Array, k: Array, depth: int, method: str
) -> tuple[Estimate, Array, Array]:
    """What `joint_index` gives, and the statistic of `eta_test`."""
    if method == "hill":
        index, joint = joint_index(table, from_top, k, depth, "hill", None, "pareto")
        return index, joint, _distance_from_one(from_top, index.value, joint, k, depth)
    index, joint = joint_index(table, from_top, k, depth, "kernel", Normalized(Optimal()), "pareto")
    # The ranks would allow a smaller error, but then what bias is left spoils the size.
    return index, joint, (index.value - 1) * jnp.sqrt(k.astype(from_top.dtype)) / 2


def _distance_from_one(from_top: Array, hill: Array, joint: Array, k: Array, depth: int) -> Array:
    """The Hill estimate of eta less 1, in standard errors under eta = 1."""
    size, deeper = k.astype(hill.dtype), highest(from_top, axis=0)
    chi = jnp.minimum(size / joint[k], 1)
    # The slopes of the joint tail in its two margins are the shares of rows that each decides.
    entry = jnp.searchsorted(joint, deeper, side="right").astype(hill.dtype)
    decides = (1 + jnp.sign(from_top[0] - from_top[1])) / 2
    first = counts_up_to(jnp.where(jnp.isnan(deeper), jnp.nan, entry), k, depth, decides) / size
    variance = (1 - chi) * (1 - 2 * chi * first * (1 - first)) / size
    # On exact ranks, as under complete dependence, Hill falls short of 1 by a known amount.
    shortfall = 1 - jnp.log1p(size) + gammaln(size + 1) / size
    return (hill - 1 + chi * shortfall) / jnp.sqrt(variance + (shortfall / 2) ** 2)
