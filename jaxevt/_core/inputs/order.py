"""Lets a bootstrap learn that its statistic depends on where each value stands."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Literal

Use = Literal["clusters", "covariates"]
_listener = contextvars.ContextVar[set[Use] | None]("order_listener", default=None)


def note_that_order_matters(use: Use = "clusters") -> None:
    if (notes := _listener.get()) is not None:
        notes.add(use)


@contextlib.contextmanager
def uses_of_order() -> Iterator[set[Use]]:
    """A set that gains what the estimators called within it read the order for."""
    token = _listener.set(notes := set[Use]())
    try:
        yield notes
    finally:
        _listener.reset(token)
