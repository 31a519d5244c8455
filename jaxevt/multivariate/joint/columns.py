"""Arguments that name a column of a table, or say something of each."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from typing_extensions import TypeAliasType

from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.calendars import shown
from jaxevt._core.inputs.censored import Censored, uncensored
from jaxevt._core.inputs.columns import is_pandas
from jaxevt._core.inputs.labels import Axis, input_axes, is_unlabelled
from jaxevt._core.pytree import Data, N, PyTree

# "upper" or "lower": one for all the columns, one for each, or a dict of some.
ColumnTails = TypeAliasType("ColumnTails", str | Sequence[str] | Mapping[Hashable, str])


class Columns(NamedTuple):
    """How many a table has, and their names if it gives any."""

    size: int
    names: list[Hashable] | None

    @classmethod
    def of(cls, data: Data | Censored | None, size: int) -> "Columns":
        return cls.along(input_axes(uncensored(data)), size)

    @classmethod
    def along(cls, axes: Sequence[Axis], size: int) -> "Columns":
        """Those on the last of some axes."""
        labels = axes[-1].labels if axes else None
        return cls(size, None if is_unlabelled(labels) else list(labels))  # type: ignore[arg-type]

    @property
    def labels(self) -> list[Hashable]:
        return self.names or list(range(self.size))

    def place(self, name: str, key: Hashable) -> int:
        """Of the column with this name or, if there is none, this position."""
        is_flag = isinstance(key, (bool, np.bool_))
        is_label = not is_flag and (isinstance(key, tuple) or not np.asarray(key).ndim)
        found = [j for j, own in enumerate(self.names or ()) if is_label and own == key]
        if len(found) > 1:
            raise ValueError(
                f"{name} names {key!r}, as {len(found)} columns are called: rename them"
            )
        if found:
            return found[0]
        if isinstance(key, numbers.Integral) and not is_flag and -self.size <= int(key) < self.size:
            return int(key) % self.size
        names = f"one of {shown(np.fromiter(self.names, object))}, or " if self.names else ""
        raise ValueError(
            f"{name} names {key!r}, which is no column: use {names}a position from 0 to "
            f"{self.size - 1}"
        )

    def entries(self, name: str, value: object) -> PyTree:
        """By position, those of a dict or a pandas Series; None for anything else."""
        if not (isinstance(value, Mapping) or (is_pandas(value) and value.ndim == 1)):
            return None
        found = {self.place(name, key): entry for key, entry in value.items()}
        if len(found) < len(value):
            raise ValueError(f"{name} names a column twice")
        return found

    def tails(self, tail: ColumnTails) -> tuple[str, ...]:
        """From one for all, a list, or a dict that leaves out the upper ones."""
        if (entries := self.entries("tail", tail)) is not None:
            tail = [entries.get(j, "upper") for j in range(self.size)]
        tails = list(tail) if isinstance(tail, (list, tuple, np.ndarray)) else [tail] * self.size
        if len(tails) != self.size:
            raise ValueError(f"tail has {len(tails)} entries: pass one, or one for each column")
        for each in tails:
            check_choice("tail", each, ["upper", "lower"])
        return tuple(map(str, tails))


def signs_of(tails: Sequence[str]) -> np.ndarray:
    """What turns each column's tail upwards, and leaves its precision alone."""
    return np.array([1 if tail == "upper" else -1 for tail in tails], np.int8)


def turned(values: N, tails: Sequence[str]) -> N:
    """Values (..., d) with the lower tails turned upwards, or back."""
    if "lower" not in tails:
        return values
    signs = signs_of(tails).reshape(*[1] * (values.ndim - 1), -1)
    return by_numpy_if_small(lambda a: a * signs, values)
