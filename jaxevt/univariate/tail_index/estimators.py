"""Tail indices, and what a Pareto tail implies, from the k largest values of a series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_positive, check_probability, check_values
from jaxevt._core.inputs.arrays import as_float, as_k, as_series, as_upper_tail, order_depth
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.reductions import extent
from jaxevt._core.numerics.sorting import largest
from jaxevt._core.pytree import Array, Data, Leaf, Numbers
from jaxevt._core.results.estimates import NOT_NEGATIVE, PROBABILITY, Estimate, Span, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, reported, small_count, usable
from jaxevt.kernels import Kernel, Optimal
from jaxevt.univariate.tail_index.paths import index_estimate, order_status, tied_at_order


@labelled("k", by_series=("a", "tau"))
def tail_index(
    x: Data,
    k: Data,
    *,
    method: str | Kernel = "hill",
    a: Data = 1.0,
    tau: Data = 1.0,
    axis: int | None = None,
    tail: str = "upper",
) -> Estimate:
    r"""Estimates how heavy the tail of a series is, from its largest values.

    The result is the shape :math:`\xi` of the GEV and GPD (see `fit_gpd`), found without fitting
    either. If it is positive, the chance of passing a high level :math:`x` falls as
    :math:`x^{-1/\xi}`. One sort serves all :math:`k`, so pass a range and look for a stretch where
    the estimate is steady.

    Write :math:`X_{(j)}` for the value that is :math:`j`-th from the top, so that :math:`k` values
    lie above the threshold :math:`X_{(k+1)}`. Let :math:`L_j = \log(X_{(j)} / X_{(k+1)})`. Means
    below run over :math:`j = 1, \ldots, k`.

    For a positive shape, "hill" is :math:`H`, the mean of :math:`L_j`. The next two methods have
    less bias and more variance. A `jaxevt.kernels.Kernel`, with the weight function :math:`K`,
    gives the sum below, and "unbiased" is that of `jaxevt.kernels.Optimal`:

    .. math:: \hat\xi = \sum_{j=1}^k \frac{j}{k} K(j / k) \log \frac{X_{(j)}}{X_{(j+1)}}

    "epd" removes the bias that an extended Pareto distribution explains. With :math:`\tau` the
    argument `tau`, :math:`\rho = -\tau H`, and :math:`E` the mean of :math:`\exp(-\tau L_j)`,

    .. math::

        \hat\xi = H - H \frac{(1 - 2 \rho)(1 - \rho)^2}{\rho^3}
        \left( E - \frac{1}{1 - \rho} \right)

    Two methods suit any shape. With :math:`M` the mean of :math:`L_j^2`, "moment" is

    .. math:: \hat\xi = H + 1 - \frac{1}{2 (1 - H^2 / M)}

    and "pickands", which reaches down to :math:`4k` values, is

    .. math:: \hat\xi = \log_2 \frac{X_{(k)} - X_{(2k)}}{X_{(2k)} - X_{(4k)}}

    The errors are asymptotic, for independent values, and leave out bias. Values may be negative as
    long as the threshold is positive; where it is not, the status is `INVALID`. "pickands" needs no
    such thing.

    Calibration: "unbiased" is too low by 3 / k on an exact Pareto tail, and at k = 100 covers 89%.
    Use "epd", or `kernels.Normalized`, which scales its weights.

    Args:
        x: The series, (..., n).
        k: How many of the largest values to use: a number or a grid. A larger one gives less noise
            and more bias.
        method: "hill", "unbiased", "epd", "moment", "pickands" or a `jaxevt.kernels.Kernel`. As
            published, "unbiased" has a mean of 1 - 3 / k times the shape: for a small k, pass
            ``kernels.Normalized(kernels.Optimal(a))``, which scales its weights.
        a: For "unbiased", the value of :math:`\xi \tau` at which the bias vanishes.
        tau: For "epd", how fast the tail approaches a Pareto law. The relative gap between them at
            a level :math:`x` fades as :math:`x^{-\tau}`.
        axis: The axis of the observations.
        tail: "lower" for the tail of ``-x``.

    Returns:
        An `Estimate` of the shape parameter, shaped batch + k.

    Example:
        >>> x = evt.distributions.Pareto(2.0).sample(0, (3, 5000))  # the shape is 1 / 2
        >>> path = evt.tail_index(x, k=range(10, 500), method="moment").value
        >>> print(path.shape, f"{path.mean():.1f}")
        (3, 490) 0.5

    References:
        Hill (1975), *A simple general approach to inference about the tail of a distribution*.

        Dekkers, Einmahl and de Haan (1989), *A moment estimator for the index of an extreme-value
        distribution*.

        Pickands (1975), *Statistical inference using extreme order statistics*.

        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.

        Beirlant, Dierckx and Guillou (2011), *Bias-reduced estimators for bivariate tail
        modelling*.
    """
    name, setting = read_index_method(method, a, tau, ["moment", "pickands"])
    x = as_upper_tail(tail, as_series(x, axis))
    n, reach = x.shape[-1], 4 if name == "pickands" else 1
    k = as_k(k, n)
    check_values("k", k, lambda v: reach * v <= n, f"at most a quarter of {n} for 'pickands'")
    options = {"method": name, "depth": order_depth(reach * k, n)}
    arguments = {"x": observations(x), "setting": setting}
    index = map_series(_index, arguments, grids={"k": k}, options=options, iterates=False)
    return reported("tail_index", index)


def read_index_method(
    method: str | Kernel, a: Data, tau: Data, others: list[str]
) -> tuple[str, Kernel | Batched | None]:
    """The estimator's name, and its kernel or tau ready to broadcast against the batch."""
    if not isinstance(method, Kernel):
        check_choice("method", method, ["hill", "unbiased", "epd", *others])
    setting: Kernel | Numbers | None = method if isinstance(method, Kernel) else None
    if method == "unbiased":
        setting = Optimal(as_float(a, "a"))
    elif method == "epd":
        check_positive("tau", setting := as_float(tau, "tau"))
    name = "kernel" if isinstance(setting, Kernel) else str(method)
    return name, jax.tree.map(lambda leaf: Batched(as_float(leaf, "method")), setting)


def hill(x: Data, k: Data, *, axis: int | None = None, tail: str = "upper") -> Estimate:
    r"""Estimates the shape of a heavy tail by Hill's method.

    Use it where the tail is like a Pareto law, so that the shape :math:`\xi` is positive. With
    :math:`X_{(j)}` the value that is :math:`j`-th from the top, it is the mean log ratio of the
    :math:`k` largest values to the next one, which must be positive:

    .. math:: \hat\xi = \frac{1}{k} \sum_{j=1}^k \log \frac{X_{(j)}}{X_{(k+1)}}

    Its standard error is :math:`\hat\xi / \sqrt{k}`. It is the same as
    ``tail_index(x, k, method="hill")``.

    Calibration: the error leaves out bias, so for 5,000 Student values and k = 100 the interval
    covers 89%. For an interval, use `tail_index(x, k, method="epd")`.

    Args:
        x: The series, (..., n).
        k: How many of the largest values to use: a number or a grid. `choose_k` suggests one.
        axis, tail: As for `tail_index`.

    Returns:
        An `Estimate` of the shape parameter, shaped batch + k.

    Example:
        >>> print(f"{evt.hill([1, 2, 4, 8], k=2).value / np.log(2):.2f}")
        1.50

    References:
        Hill (1975), *A simple general approach to inference about the tail of a distribution*.
    """
    return tail_index(x, k, axis=axis, tail=tail)


@labelled("p", "k")
def weissman(
    x: Data, p: Data, k: Data, *, axis: int | None = None, tail: str = "upper"
) -> Estimate:
    r"""Which level does a heavy-tailed series pass with a given small probability?

    It extends a Pareto tail beyond the data, from the threshold :math:`X_{(k+1)}`, which is the (k
    + 1)th largest of the :math:`n` values and must be positive. With :math:`\hat\xi` the `hill`
    estimate of the shape, the level for the probability :math:`p` is

    .. math:: \hat x_p = X_{(k+1)} \left( \frac{k}{n p} \right)^{\hat\xi}

    It is meant for :math:`p` below :math:`k / n`.

    Calibration: the interval covers 98% for a Student tail, where the bias of the Hill estimate
    widens it. To allow for any shape, use `fit_gpd`.

    Args:
        x: The series, (..., n).
        p: The chance that one observation passes the level: a number or a grid.
        k: How many of the largest values to use: a number or a grid.
        axis, tail: As for `tail_index`.

    Returns:
        An `Estimate` of the level in the units of `x`, shaped batch + p + k.

    Example:
        >>> x = evt.distributions.Pareto(2.0).sample(0, (5000,))
        >>> bool(70 < evt.weissman(x, 1e-4, k=500).value < 140)  # the truth is 100
        True

    References:
        Weissman (1978), *Estimation of parameters and large quantiles based on the k largest
        observations*.
    """
    p = as_float(p, "p")
    check_probability("p", p)
    return _over_order_statistics("weissman", _quantile, x, axis, tail, p=p, k=k)


@labelled("value", "k")
def weissman_probability(
    x: Data, value: Data, k: Data, *, axis: int | None = None, tail: str = "upper"
) -> Estimate:
    r"""How likely is a heavy-tailed series to pass a given high level?

    This is the inverse of `weissman`. It extends a Pareto tail from the threshold
    :math:`X_{(k+1)}`, which is the (k + 1)th largest of the :math:`n` values and must be positive.
    With :math:`\hat\xi` the `hill` estimate of the shape, one observation passes the level
    :math:`v` with the chance

    .. math:: \hat p = \frac{k}{n} \left( \frac{v}{X_{(k+1)}} \right)^{-1 / \hat\xi}

    It is meant for levels beyond the threshold. The status is `INVALID` where the formula gives no
    probability.

    Calibration: for a chance of 1e-4 from 5,000 Pareto values the interval covers 90%. Use
    `fit_gpd`.

    Args:
        x: The series, (..., n).
        value: The level, in the units of `x`: a number or a grid.
        k: How many of the largest values to use: a number or a grid.
        axis, tail: As for `tail_index`.

    Returns:
        An `Estimate` of the chance, shaped batch + value + k.

    Example:
        >>> x = evt.distributions.Pareto(2.0).sample(0, (5000,))
        >>> print(f"{evt.weissman_probability(x, 100, k=500).value:.4f}")  # the truth is 0.0001
        0.0001

    References:
        Weissman (1978), *Estimation of parameters and large quantiles based on the k largest
        observations*.
    """
    value = as_upper_tail(tail, as_float(value, "value"))
    return _over_order_statistics(
        "weissman_probability", _probability, x, axis, tail, value=value, k=k
    )


@labelled("k", "s")
def tail_empirical_measure(
    x: Data, k: Data, s: Data = 1.0, *, axis: int | None = None, tail: str = "upper"
) -> Estimate:
    r"""How many values pass a multiple of the threshold, for each that passes the threshold?

    Use it to check a Pareto tail without fitting one. The threshold :math:`X_{(k+1)}` is the (k +
    1)th largest of the values :math:`X_i`, and must be positive. At the multiple :math:`s`,

    .. math:: \hat T(s) = \frac{1}{k} \#\{i : X_i > s X_{(k+1)}\}

    For a Pareto tail of shape :math:`\xi` it is near :math:`s^{-1/\xi}`, a straight line on
    logarithmic axes. It is a count, so its gradient is zero.

    Args:
        x: The series, (..., n).
        k: How many values lie above the threshold: a number or a grid.
        s: Positive multiples of the threshold: a number or a grid.
        axis, tail: As for `tail_index`.

    Returns:
        An `Estimate` shaped batch + k + s.

    Example:
        >>> evt.tail_empirical_measure(np.arange(1, 22), k=20, s=[1, 11]).value.tolist()
        [1.0, 0.5]

    References:
        Resnick (2007), *Heavy-Tail Phenomena: Probabilistic and Statistical Modeling*.
    """
    s = as_float(s, "s")
    check_positive("s", s)
    return _over_order_statistics("tail_empirical_measure", _measure, x, axis, tail, k=k, s=s)


def _over_order_statistics(
    name: str, kernel: Callable[..., Estimate], x: Data, axis: int | None, tail: str, **grids: Leaf
) -> Estimate:
    x = as_upper_tail(tail, as_series(x, axis))
    grids["k"] = as_k(grids["k"], x.shape[-1])
    options = {"depth": order_depth(grids["k"], x.shape[-1]), "tail": tail}
    return reported(
        name,
        map_series(kernel, {"x": observations(x)}, grids=grids, options=options, iterates=False),
    )


def _index(x: Array, setting: object, k: Array, method: str, depth: int) -> Estimate:
    return index_estimate(method, largest(x, max(2, min(depth, x.size))), extent(x), k, setting)


def _pareto_tail(x: Array, k: Array, depth: int) -> tuple[Array, Array, Array, Array]:
    """Threshold, rate, Hill estimate and status for each k, with stand-ins for failures."""
    top, span = largest(x, depth), extent(x)
    index = index_estimate("hill", top, span, k, None)
    parts = top[k], k.astype(x.dtype) / span.n, index.value
    threshold, rate, shape = (jnp.where(usable(index.status), part, 1) for part in parts)
    return threshold, rate, shape, index.status


def _quantile(x: Array, p: Array, k: Array, depth: int, tail: str) -> Estimate:
    threshold, rate, shape, status = _pareto_tail(x, k, depth)
    reach = jnp.log(rate / p[:, None])
    level = threshold * jnp.exp(shape * reach)
    se, within = level * shape * jnp.sqrt((1 + reach**2) / k), NOT_NEGATIVE
    return estimate(
        as_upper_tail(tail, level), se, status, within if tail == "upper" else Span(high=0)
    )


def _probability(x: Array, value: Array, k: Array, depth: int, tail: str) -> Estimate:
    threshold, rate, shape, status = _pareto_tail(x, k, depth)
    defined = ((value > 0) & (value < jnp.inf))[:, None]
    reach = jnp.log(jnp.where(defined, value[:, None], 1) / threshold) / shape
    p = rate * jnp.exp(-reach)
    status = first_status(failure(status), (~defined | (p > 1), Status.INVALID), (True, status))
    return estimate(p, p * jnp.sqrt((1 + reach**2) / k), status, PROBABILITY)


def _measure(x: Array, k: Array, s: Array, depth: int, tail: str) -> Estimate:
    top = jax.lax.stop_gradient(largest(x, x.size))
    counts, size = jnp.searchsorted(-top, -s * top[k][:, None]), k[:, None]
    over = counts.astype(x.dtype) / size
    is_small, irregular = small_count(counts, jnp.abs(size - counts))
    status = first_status(
        failure(order_status(top, extent(x), k)[:, None]),
        (tied_at_order(top, k)[:, None] | (is_small & (s != 1)), irregular),
    )
    se = safe_sqrt(over * jnp.abs(1 - over) / size)
    return estimate(over, se, status, NOT_NEGATIVE, is_exact=s == 1)
