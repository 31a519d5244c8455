"""Result types that many estimators return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxevt._core.checks import check_level
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.pytree import Array, pytree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, TabularTrees
from jaxevt._core.status import Status, nan_unless, usable


class _Bounds(NamedTuple):
    lower: Array
    upper: Array


class Interval(_Bounds, TabularTrees):
    """A confidence interval, (lower, upper). A side that the data does not bound is infinite."""

    __repr__ = Tabular.__repr__

    def _trees(self) -> dict[str, Any]:
        return self._asdict()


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

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        """The normal (Wald) interval, value -+ z * se."""
        check_level(level)
        return _wald_interval(self.value, self.se, (1 - level) / 2)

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
def _wald_interval(value: Array, se: Array, tail: Array) -> Interval:
    margin = -ndtri(jnp.asarray(tail, se.dtype)) * se
    return Interval(value - margin, value + margin)


def estimate(value: Array, se: Array, status: Array) -> Estimate:
    """An `Estimate` that is blank wherever its status says so."""
    value, se, status = jnp.broadcast_arrays(value, se, status)
    return Estimate(nan_unless(usable(status), value), nan_unless(status == Status.OK, se), status)


def safe_sqrt(variance: Array) -> Array:
    """A square root whose gradient at an exact zero, as for a fixed parameter, is zero."""
    positive = variance > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1)), 0 * variance)


def delta_method(
    function: Callable[[Array], Array], point: Array, cov: Array
) -> tuple[Array, Array]:
    """The value of `function` at `point`, and its standard error given that point's covariance."""
    value, slope = function(point), jax.jacfwd(function)(point)
    # Scaled, because the variance of a probability of 1e-200 underflows and its error need not.
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(slope), axis=-1, keepdims=True))
    slope = slope / jnp.where(size > 0, size, 1)
    variance = jnp.sum(slope[..., :, None] * cov * slope[..., None, :], axis=(-2, -1))
    return value, size[..., 0] * safe_sqrt(variance)
