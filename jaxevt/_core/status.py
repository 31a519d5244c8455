"""What became of each series, and how a failure is kept to that series."""

import contextlib
import contextvars
import enum
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.pytree import Array, Real, is_readable

P = ParamSpec("P")
T = TypeVar("T")


class Status(enum.IntEnum):
    """The outcome for one series. Results hold these as an integer array.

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
        """What the status means and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the estimate and its standard error stand",
    Status.IRREGULAR: "no valid standard error, at an extreme shape, with heavy ties, from a count "
    "of under 5 or past an end point: try another threshold or, for a fit, profile_interval",
    Status.BOUNDARY: "no optimum inside the parameter space: "
    "try another method, a penalty or a fixed parameter",
    Status.NOT_CONVERGED: "the search stopped short of an optimum: try float64 or fewer parameters",
    Status.TOO_FEW: "too few observations, or too few beyond the threshold",
    Status.DEGENERATE: "the values or covariates do not vary enough to estimate from",
    Status.INVALID: "infinite values, or values outside the method's range: check the data",
}


class StatusWarning(RuntimeWarning):
    """Some series of a call have a status other than `OK`."""


class FillValueWarning(RuntimeWarning):
    """The data holds a number that usually stands for a missing value."""


class PrecisionWarning(RuntimeWarning):
    """float32 cannot hold the data that was passed."""


class RecordWarning(UserWarning):
    """The labels, dates or ties of a record decide part of the answer, and need a look."""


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


def usable(status: Any) -> Array:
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


_said: contextvars.ContextVar[set[Any] | None] = contextvars.ContextVar("said", default=None)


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


def warn(message: str, category: type[Warning] = StatusWarning, about: Any = None) -> None:
    """Warns at the user's line, however deep in the package the call is.

    Warnings are repeats if they are `about` the same thing, or else have the same message.
    """
    if (said := _said.get()) is not None:
        if (topic := (category, message if about is None else about)) in said:
            return
        said.add(topic)
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: Any = sys._getframe()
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


def reported(
    name: str, result: T, advice: Callable[[], str] | None = None, expected: Sequence[Status] = ()
) -> T:
    """Returns `result`, after one warning that counts its failures if it has any.

    `advice` may know their cause, and then takes the place of the statuses' general messages.
    An `expected` status is no failure.
    """
    status = result.status  # type: ignore[attr-defined]
    if not is_readable(status) or _quiet.get():
        return result
    counts = count_statuses(status)
    counts = {code: n for code, n in counts.items() if code not in (Status.OK, *expected)}
    if counts:
        causes = "; ".join(f"{n:,} {code.name} ({code.message})" for code, n in counts.items())
        if advice and (cause := advice()):
            causes = ", ".join(f"{n:,} {code.name}" for code, n in counts.items()) + f". {cause}"
        warn(f"{name}: {sum(counts.values()):,} of {status.size:,} results are not OK: {causes}")
    return result
