"""Result types that many estimators return."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxevt._core.checks import check_level
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.pytree import Array, Real, pytree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, TabularTrees
from jaxevt._core.status import Status, first_status, nan_unless, usable


class _Bounds(NamedTuple):
    lower: Array
    upper: Array


class Interval(_Bounds, TabularTrees):
    """A confidence interval, (lower, upper). A side that the data does not bound is infinite."""

    __repr__ = Tabular.__repr__

    def _trees(self) -> dict[str, Any]:
        return self._asdict()


@jax.tree_util.register_static
class Span(NamedTuple):
    """The values that a quantity can take."""

    low: float = -math.inf
    high: float = math.inf


PROBABILITY, CORRELATION, NOT_NEGATIVE = Span(0, 1), Span(-1, 1), Span(0)


@pytree
class Estimate(Tabular):
    """An estimate with its standard error.

    Attributes:
        value: The estimate; NaN where there is none.
        se: Its standard error; NaN where none is valid.
        status: A `Status` code for each value.
    """

    value: Array
    se: Array
    status: Any = 0
    _within: Any = None  # a `Span`, or a pair of arrays like `value`

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        """The normal (Wald) interval, value -+ z * se, cut off at the range of the quantity.

        So that of a probability stays between 0 and 1. It always holds the estimate. It is too
        short on the long side of a skew quantity, such as a return level: for anything that comes
        from a likelihood fit, report `profile_interval`.
        """
        check_level(level)
        return _wald_interval(self.value, self.se, self._within, (1 - level) / 2)

    def _shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)


@pytree
class TestResult(Tabular):
    """The outcome of a hypothesis test.

    Attributes:
        statistic: The test statistic.
        pvalue: The chance of one as extreme under the null.
        status: A `Status` code; both numbers are NaN unless it is `OK`.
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
