"""Results as plain text."""

from typing import Any

import numpy as np

from jaxevt._core.pytree import Numbers
from jaxevt._core.status import count_statuses


class Text(str):
    """A string that a prompt or a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def typical(values: Any, digits: int = 5) -> str:
    """One value, or the median of a batch; blank if there is none."""
    known = np.asarray(values)[~np.isnan(values)]
    return f"{np.median(known):.{digits}g}" if known.size else ""


def table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def status_counts(status: Numbers) -> str:
    return ", ".join(f"{n:,} {code.name}" for code, n in count_statuses(status).items())
