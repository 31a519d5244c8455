"""Tail indices, and what a Pareto tail implies, from the k largest values of a series."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_positive, check_probability, check_values
from jaxevt._core.inputs.arrays import as_float, as_k, as_series, order_depth, upturned
from jaxevt._core.numerics.reductions import extent
from jaxevt._core.numerics.sorting import largest
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import (
    NOT_NEGATIVE,
    PROBABILITY,
    Estimate,
    Span,
    estimate,
    safe_sqrt,
)
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, reported, small_count, usable
from jaxevt.kernels import Kernel, Optimal
from jaxevt.univariate.tail_index.paths import index_estimate, order_status, tied_at_order


@labelled("k")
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
    """The shape of the tail from the k largest values, for all k from one sort.

    The errors are asymptotic, for independent values, and leave out bias. Values may be
    negative as long as the threshold X(k + 1) is positive; where it is not, the status is
    `INVALID`. "pickands" needs no such thing.

    Calibration: "unbiased" is too low by 3 / k on an exact Pareto tail, and at k = 100 covers 89%.
    Use "epd", or `kernels.Normalized`, which scales its weights.

    Args:
        x: The series, (..., n).
        k: One or more numbers of upper order statistics; its shape is appended to the batch.
        method: For a positive shape, "hill", or with less bias and more variance "unbiased"
            (the optimal kernel), "epd" (extended Pareto) or a `kernels.Kernel`. For any shape,
            "moment" (Dekkers, Einmahl and de Haan 1989) or "pickands", which uses 4k values.
            As published, "unbiased" has a mean of 1 - 3 / k times the shape: for a small k, pass
            `kernels.Normalized(kernels.Optimal(a))`, which scales its weights.
        a: For "unbiased", shape times tau, at which the bias vanishes.
        tau: For "epd", the power of 1 / x at which the tail approaches a Pareto law.
        axis: The axis of the observations.
        tail: "lower" for the tail of -x.

    Example:
        >>> x = evt.distributions.Pareto(2.0).sample(0, (3, 5000))
        >>> evt.tail_index(x, k=range(10, 500), method="moment").value.shape
        (3, 490)
    """
    name, setting = read_index_method(method, a, tau, ["moment", "pickands"])
    x = upturned(tail, as_series(x, axis))
    n, reach = x.shape[-1], 4 if name == "pickands" else 1
    k = as_k(k, n)
    check_values("k", k, lambda v: reach * v <= n, f"at most a quarter of {n} for 'pickands'")
    options = {"method": name, "depth": order_depth(reach * k, n)}
    arguments = {"x": observations(x), "setting": setting}
    index = map_series(_index, arguments, grids={"k": k}, options=options, iterates=False)
    return reported("tail_index", index)


def read_index_method(method: Any, a: Data, tau: Data, others: list[str]) -> tuple[str, Any]:
    """The estimator's name, and its kernel or tau ready to broadcast against the batch."""
    setting: Any = None
    if isinstance(method, Kernel):
        method, setting = "kernel", method
    else:
        check_choice("method", method, ["hill", "unbiased", "epd", *others])
    if method == "unbiased":
        method, setting = "kernel", Optimal(as_float(a, "a"))
    elif method == "epd":
        setting = as_float(tau, "tau")
        check_positive("tau", setting)
    return method, jax.tree.map(lambda leaf: Batched(as_float(leaf, "method")), setting)


def hill(x: Data, k: Data, *, axis: int | None = None, tail: str = "upper") -> Estimate:
    """The mean of log(X(i) / X(k + 1)) over the k largest values, with error value / sqrt(k).

    The same as `tail_index(x, k, method="hill")`.

    Calibration: the error leaves out bias, so for 5,000 Student values and k = 100 the interval
    covers 89%. For an interval, use `tail_index(x, k, method="epd")`.

    Example:
        >>> print(f"{evt.hill([1, 2, 4, 8], k=2).value / np.log(2):.2f}")
        1.50
    """
    return tail_index(x, k, axis=axis, tail=tail)


@labelled("p", "k")
def weissman(
    x: Data, p: Data, k: Data, *, axis: int | None = None, tail: str = "upper"
) -> Estimate:
    """The level passed with probability `p`: X(k + 1) (k / (n p))^hill, shaped batch + p + k.

    It is meant for p below k / n.

    Calibration: the interval covers 98% for a Student tail, where the bias of the Hill estimate
    widens it. To allow for any shape, use `fit_gpd` and `profile_interval`.

    Example:
        >>> x = evt.distributions.Pareto(2.0).sample(0, (5000,))
        >>> bool(70 < evt.weissman(x, 1e-4, k=500).value < 140)
        True
    """
    p = as_float(p, "p")
    check_probability("p", p)
    return _over_order_statistics("weissman", _quantile, x, axis, tail, p=p, k=k)


@labelled("value", "k")
def weissman_probability(
    x: Data, value: Data, k: Data, *, axis: int | None = None, tail: str = "upper"
) -> Estimate:
    """The chance of passing `value`, the inverse of `weissman`, shaped batch + value + k.

    It is meant for values beyond X(k + 1), and `INVALID` where the formula gives no probability.

    Calibration: for a chance of 1e-4 from 5,000 Pareto values the interval covers 90%. Use
    `fit_gpd` and `profile_interval`.
    """
    value = upturned(tail, as_float(value, "value"))
    return _over_order_statistics(
        "weissman_probability", _probability, x, axis, tail, value=value, k=k
    )


@labelled("k", "s")
def tail_empirical_measure(
    x: Data, k: Data, s: Data = 1.0, *, axis: int | None = None, tail: str = "upper"
) -> Estimate:
    """The number of values over s X(k + 1), divided by k, shaped batch + k + s.

    For a Pareto tail it is near s^(-1 / shape). It is a count, so its gradient is zero.

    Example:
        >>> evt.tail_empirical_measure(np.arange(1, 22), k=20, s=[1, 11]).value.tolist()
        [1.0, 0.5]
    """
    s = as_float(s, "s")
    check_positive("s", s)
    return _over_order_statistics("tail_empirical_measure", _measure, x, axis, tail, k=k, s=s)


def _over_order_statistics(
    name: str, kernel: Any, x: Data, axis: int | None, tail: str, **grids: Any
) -> Estimate:
    x = upturned(tail, as_series(x, axis))
    grids["k"] = as_k(grids["k"], x.shape[-1])
    options = {"depth": order_depth(grids["k"], x.shape[-1]), "tail": tail}
    return reported(
        name,
        map_series(kernel, {"x": observations(x)}, grids=grids, options=options, iterates=False),
    )


def _index(x: Array, setting: Any, k: Array, method: str, depth: int) -> Estimate:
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
    return estimate(upturned(tail, level), se, status, within if tail == "upper" else Span(high=0))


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
