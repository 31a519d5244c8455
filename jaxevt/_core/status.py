"""What became of each series, and how a failure is kept to that series."""

import contextlib
import contextvars
import enum
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.pytree import Array, Leaf, Numbers, Real, T, is_readable

P = ParamSpec("P")
Advice = Callable[[], str]  # asked only if something failed


class Status(enum.IntEnum):
    """Says whether the estimate for one series can be used, and if not, why.

    A problem with one series never stops a batch. That series gets a status instead, and the call
    gives one `StatusWarning`. Results hold the codes in an integer array, `status`, which you can
    compare with the members of this enumeration. From `BOUNDARY` on, the estimate and its standard
    error are both NaN. The one exception is a copula fit, which keeps its estimate at `BOUNDARY`.

    Attributes:
        OK: 0. The estimate and its standard error stand.
        IRREGULAR: 1. There is an estimate, but no valid standard error. The cause may be an extreme
            shape, heavy ties, a count of under 5 or a level past an end point.
        BOUNDARY: 2. There is no optimum inside the parameter space.
        NOT_CONVERGED: 3. The search stopped short of an optimum.
        TOO_FEW: 4. There are too few observations, or too few beyond the threshold.
        DEGENERATE: 5. The values are constant, or the covariates are collinear.
        INVALID: 6. There are infinite values, or values outside the method's range.

    Example:
        >>> print(evt.Status(4).name, "-", evt.Status(4).message)
        TOO_FEW - too few observations, or too few beyond the threshold
    """

    OK = 0
    IRREGULAR = 1
    BOUNDARY = 2
    NOT_CONVERGED = 3
    TOO_FEW = 4
    DEGENERATE = 5
    INVALID = 6

    @property
    def message(self) -> str:
        """A sentence on what the status means and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the estimate and its standard error stand",
    Status.IRREGULAR: "no valid standard error, at an extreme shape, with heavy ties, from a count "
    "of under 5 or past an end point: try another threshold or, for a fit's answer, interval()",
    Status.BOUNDARY: "no optimum inside the parameter space: "
    "try another method, a penalty or a fixed parameter",
    Status.NOT_CONVERGED: "the search stopped short of an optimum: try float64 or fewer parameters",
    Status.TOO_FEW: "too few observations, or too few beyond the threshold",
    Status.DEGENERATE: "the values or covariates do not vary enough to estimate from",
    Status.INVALID: "infinite values, or values outside the method's range: check the data",
}


class StatusWarning(RuntimeWarning):
    """Warns that some series of a call have no estimate, or no valid standard error.

    A call gives one such warning, which counts the results with each `Status` other than `OK`. The
    result's `status` says which they are. Under `jax.jit` there is no warning, so read `status`.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = evt.fit_gev([3.1, 4.2])
        >>> print(caught[0].category.__name__, evt.Status(int(fit.status)).name)
        StatusWarning TOO_FEW
    """


class FillValueWarning(RuntimeWarning):
    """Warns that the data holds a number that usually stands for a missing value.

    It comes when the smallest or the largest value is a code such as -9999 or 9.97e36. That value
    is still used as data. If it does mark a gap, replace it with NaN.

    Example:
        >>> import warnings
        >>> try:
        ...     with warnings.catch_warnings(action="error", category=evt.FillValueWarning):
        ...         evt.fit_gev([3.1, 4.2, -9999, 3.8, 5.0])
        ... except evt.FillValueWarning as warning:
        ...     print(warning)
        x holds -9999, which looks like a fill value: if so, set it to NaN
    """


class PrecisionWarning(RuntimeWarning):
    """Warns that single precision is too coarse for the data or the question.

    JAX computes in float32 by default. That cannot hold small changes in a large number, such as
    1e9 plus noise, nor the squares of very large or very small numbers. It also blurs a `contour`
    of very rare events. Call ``jax.config.update("jax_enable_x64", True)`` first, or else shift and
    rescale the data.

    Example:
        >>> import warnings
        >>> try:
        ...     with jax.enable_x64(False):
        ...         with warnings.catch_warnings(action="error", category=evt.PrecisionWarning):
        ...             evt.fit_gev(1e9 + np.arange(30.0))
        ... except evt.PrecisionWarning as warning:
        ...     print(str(warning).partition(":")[0])
        float32 cannot hold the variation of 1 series in x
    """


class RecordWarning(UserWarning):
    """Warns that the labels, dates or ties of a record decide part of the answer.

    The call still gives a result, but check that it is the one you meant. For instance, a covariate
    may lack some of the data's years, or the data may be rounded coarsely enough to spoil a fit.
    The message says what was found and, where an option settles it, names that option.

    Example:
        >>> import warnings
        >>> import pandas as pd
        >>> floods = pd.Series(np.arange(30.0), index=range(1991, 2021))
        >>> warming = pd.Series(np.linspace(0, 1, 28), index=range(1991, 2019))
        >>> try:
        ...     with warnings.catch_warnings(action="error", category=evt.RecordWarning):
        ...         evt.fit_gev(floods, covariates={"loc": warming})
        ... except evt.RecordWarning as warning:
        ...     print(str(warning).partition(",")[0])
        2 of 30 observations are left out
    """


def first_status(*cases: tuple[Real, Real]) -> Array:
    """The status of the first (condition, status) pair that holds, or else `OK`."""
    status = jnp.int8(Status.OK)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int8), status)
    return status


def tied_at_level(attained: Real, nominal: Real) -> tuple[Array, Status]:
    """A case for `first_status`: ties move a count of exceedances by more than chance would."""
    return jnp.abs(attained - nominal) > tie_tolerance(nominal), Status.IRREGULAR


FEWEST_COUNTED = 5


def small_count(*counts: Real) -> tuple[Array, Status]:
    """A case for `first_status`: the error of so small a count is least when it is most wrong."""
    return jnp.asarray(functools.reduce(jnp.minimum, counts)) < FEWEST_COUNTED, Status.IRREGULAR


def tie_tolerance(nominal: Real) -> Array:
    return 2 + 2 * jnp.sqrt(nominal)


def usable(status: Leaf) -> Array:
    """Whether there is an estimate."""
    return status <= int(Status.IRREGULAR)


def failure(status: Array) -> tuple[Array, Array]:
    """A case for `first_status` that passes on the failure of an earlier step."""
    return ~usable(status), status


def nan_unless(keep: Real, tree: T) -> T:
    """Blanks a result, and with it the gradient that would flow back through it."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, jnp.nan), tree)


def frozen_unless(keep: Real, tree: T) -> T:
    """Keeps the values of inputs but, unless `keep`, stops their gradient, NaN included."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, jax.lax.stop_gradient(leaf)), tree)


def count_statuses(status: Real) -> dict[Status, int]:
    """How many series have each status that occurs."""
    status = np.asarray(status)
    if not status.any():
        return {Status.OK: status.size}
    counts = {code: np.count_nonzero(status == int(code)) for code in Status}
    return {code: int(count) for code, count in counts.items() if count}


_said: contextvars.ContextVar[set[object] | None] = contextvars.ContextVar("said", default=None)


def without_repeats(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that reads the same data in several steps, each of which may warn of it."""

    # As a decorator, a context manager would put a frame of contextlib's in the user's place.
    @functools.wraps(function)
    def once_each(*args: P.args, **kwargs: P.kwargs) -> T:
        token = _said.set(set())
        try:
            return function(*args, **kwargs)
        finally:
            _said.reset(token)

    return once_each


def warn(message: str, category: type[Warning] = StatusWarning, about: object = None) -> None:
    """Warns at the user's line, however deep in the package the call is.

    Warnings are repeats if they are `about` the same thing, or else have the same message.
    """
    if (said := _said.get()) is not None:
        if (topic := (category, message if about is None else about)) in said:
            return
        said.add(topic)
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_quiet = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def unreported() -> Iterator[None]:
    """Holds back the warnings of inner calls, for a caller that gives its own."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def is_quiet() -> bool:
    return _quiet.get()


def report(
    name: str, status: Numbers, advice: Advice | None = None, expected: Sequence[Status] = ()
) -> None:
    """One warning that counts the failures, but for those `expected`, with any likelier cause."""
    if not is_readable(status) or _quiet.get():
        return
    counts = count_statuses(status)
    counts = {code: n for code, n in counts.items() if code not in (Status.OK, *expected)}
    if counts:
        causes = "; ".join(f"{n:,} {code.name} ({code.message})" for code, n in counts.items())
        if advice and (cause := advice()):
            causes = ", ".join(f"{n:,} {code.name}" for code, n in counts.items()) + f". {cause}"
        warn(f"{name}: {sum(counts.values()):,} of {status.size:,} results are not OK: {causes}")


def reported(
    name: str, result: T, advice: Advice | None = None, expected: Sequence[Status] = ()
) -> T:
    report(name, result.status, advice, expected)  # type: ignore[attr-defined]
    return result
