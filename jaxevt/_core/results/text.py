"""Results as plain text."""

import jax
import numpy as np

from jaxevt._core.pytree import Numbers, PyTree
from jaxevt._core.status import count_statuses


class Text(str):
    """A string that a prompt or a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def status_counts(status: Numbers) -> str:
    return ", ".join(f"{n:,} {code.name}" for code, n in count_statuses(status).items())


def named_entries(tree: PyTree, batch_ndim: int) -> dict[str, np.ndarray]:
    """Each number of a user's parameters, over the batch, under a name such as ``trend[1]``."""
    entries = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() else f"params{jax.tree_util.keystr(path)}"
        for entry in np.ndindex(leaf.shape[batch_ndim:]):
            entries[f"{name}{list(entry) or ''}"] = np.asarray(leaf)[..., *entry]
    return entries
