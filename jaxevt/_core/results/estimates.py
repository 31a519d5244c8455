"""Result types that many estimators return."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxevt._core.checks import check_level
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Real, pytree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, TabularTrees
from jaxevt._core.status import Status, first_status, nan_unless, usable


class _Bounds(NamedTuple):
    lower: Array
    upper: Array


class Interval(_Bounds, TabularTrees):
    """The lower and upper bounds of a confidence interval.

    It is a named tuple, so it unpacks as ``lower, upper``. A side that the data does not bound is
    infinite. `Estimate.interval` and `profile_interval` are among the calls that return one.

    Attributes:
        lower: The lower bounds, shaped as the estimate is and in its units.
        upper: The upper bounds, likewise.

    Example:
        >>> lower, upper = evt.Estimate(np.array(100.0), np.array(10.0)).interval()
        >>> print(f"{lower:.1f} to {upper:.1f}")
        80.4 to 119.6
    """

    __repr__ = Tabular.__repr__

    def _trees(self) -> dict[str, Any]:
        return self._asdict()


@stored("Span")
@jax.tree_util.register_static
class Span(NamedTuple):
    """The values that a quantity can take."""

    low: float = -math.inf
    high: float = math.inf


PROBABILITY, CORRELATION, NOT_NEGATIVE = Span(0, 1), Span(-1, 1), Span(0)


@pytree
class Estimate(Tabular):
    """An estimate with its standard error.

    Most estimators return one. Its arrays have one shape, which is that of the batch of series
    followed by those of any grids, such as return periods. It prints as a table.

    Attributes:
        value: The estimate, or NaN where there is none.
        se: Its standard error, in the same units, or NaN where none is valid.
        status: A `Status` code for each value, which gives the reason for any NaN.

    Example:
        >>> shape = evt.hill([1, 2, 4, 8], k=2)
        >>> print(f"{shape.value:.2f} {shape.se:.2f}", evt.Status(int(shape.status)).name)
        1.04 0.74 OK
    """

    value: Array
    se: Array
    status: Any = 0
    _within: Any = None  # a `Span`, or a pair of arrays like `value`

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        r"""Gives a confidence interval of so many standard errors on each side of the estimate.

        This is the normal, or Wald, interval. With the estimate :math:`\hat\theta`, its standard
        error :math:`s` and the standard normal quantile :math:`z` at (1 + `level`) / 2, it is

        .. math:: \hat\theta \pm z s

        It is cut off at the range of the quantity, so that of a probability stays between 0 and 1.
        It always holds the estimate. It is too short on the long side of a skewed quantity, such as
        a return level. For anything that comes from a likelihood fit, report `profile_interval`.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            An `Interval` whose bounds are shaped as `value` is. They are NaN where `se` is.

        Example:
            >>> flood = evt.Estimate(value=np.array(100.0), se=np.array(10.0))
            >>> lower, upper = flood.interval(0.9)
            >>> print(f"{lower:.0f} to {upper:.0f}")
            84 to 116
        """
        check_level(level)
        return _wald_interval(self.value, self.se, self._within, (1 - level) / 2)

    def _shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)


@pytree
class TestResult(Tabular):
    """The outcome of a hypothesis test.

    A small p-value is evidence against the null hypothesis, which each test states. The arrays have
    one shape, with an entry for each test that was made.

    Attributes:
        statistic: The test statistic.
        pvalue: The chance of a statistic at least as extreme, if the null hypothesis is true.
        status: A `Status` code. The p-value is NaN unless it is `OK`.

    Example:
        >>> pairs = evt.copulas.Clayton(2.0).sample(0, (300,))
        >>> test = evt.extreme_value_test(pairs)
        >>> print(evt.Status(int(test.status)).name, "rejected:", test.pvalue < 0.05)
        OK rejected: True
    """

    __test__ = False  # keeps pytest from collecting it in users' test modules

    statistic: Array
    pvalue: Array
    status: Array


@compiled()
def _wald_interval(value: Array, se: Array, within: Any, tail: Array) -> Interval:
    margin = -ndtri(jnp.asarray(tail, se.dtype)) * se
    bounds = Interval(value - margin, value + margin)
    return bounds if within is None else cut_to(within, bounds, value)


def cut_to(within: Any, bounds: Interval, value: Array) -> Interval:
    """An estimate that is itself out of range takes the place of that end."""
    low, high = jnp.minimum(within[0], value), jnp.maximum(within[1], value)
    return Interval(*(jnp.clip(bound, low, high) for bound in bounds))


def estimate(
    value: Array, se: Array, status: Array, within: Any = None, *, is_exact: Real = False
) -> Estimate:
    """An `Estimate` that is blank wherever its status says so.

    Args:
        within: The range of the quantity: a `Span`, or a pair of arrays.
        is_exact: Where the value is known without data. Elsewhere an error of 0 is none.
    """
    has_error = ((se > 0) | ((se == 0) & is_exact)) & (se < jnp.inf)
    status = first_status((status != Status.OK, status), (~has_error, Status.IRREGULAR))
    value, se, status = jnp.broadcast_arrays(value, se, status)
    if within is not None and not isinstance(within, Span):
        within = tuple(jnp.broadcast_to(jax.lax.stop_gradient(end), value.shape) for end in within)
    value, se = nan_unless(usable(status), value), nan_unless(status == Status.OK, se)
    return Estimate(value, se, status, within)


def safe_sqrt(variance: Array) -> Array:
    """A square root whose gradient at an exact zero, as for a fixed parameter, is zero."""
    positive = variance > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1)), 0 * variance)


def delta_method(
    function: Callable[[Array], Array], point: Array, cov: Array
) -> tuple[Array, Array, Array]:
    """The value of `function` at `point`, its error given that point's covariance, and whether it
    has a slope there. If so, an error of 0 is that of fixed parameters, and exact."""
    value, slope = function(point), jax.jacfwd(function)(point)
    # Scaled, because the variance of a probability of 1e-200 underflows and its error need not.
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(slope), axis=-1, keepdims=True))
    slope = slope / jnp.where(size > 0, size, 1)
    variance = jnp.sum(slope[..., :, None] * cov * slope[..., None, :], axis=(-2, -1))
    return value, size[..., 0] * safe_sqrt(variance), size[..., 0] > 0
