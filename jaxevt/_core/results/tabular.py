"""Results as tables, under the names that the user's data came with."""

import html
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxevt._core.inputs.columns import Index
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.optional import require
from jaxevt._core.pytree import Leaf, Numbers, PyTree, T, is_readable, is_traced
from jaxevt._core.status import Status, count_statuses

if TYPE_CHECKING:
    import pandas as pd

MOST_SHOWN = 20


class Notes(NamedTuple):
    """What a result knows of its data besides numbers.

    Attributes:
        series: The data's axes other than that of its observations; for a table, columns last.
        covariates: Their names, by parameter.
        is_dated: Whether the observations carried dates.
        blocks: What block maxima are apart, such as "years".
        period_unit: Of the return periods along this result's last axes.
        name: What the user calls the data, for a result that keeps it for a figure.
        interval: Of bounds, their method and their level.
        remark: A line to print under this result's table.
    """

    series: Sequence[Axis] = ()
    covariates: Mapping[Hashable, Sequence[Hashable] | None] | None = None
    is_dated: bool = False
    blocks: str = "blocks"
    period_unit: str | None = None
    name: Hashable = None
    interval: tuple[str, float | None] | None = None
    remark: str | None = None


class Tabular:
    """The base of the results that print as a table and convert to a pandas DataFrame.

    `Estimate` and `TestResult` are two of them. The arrays of such a result have one shape, which
    is that of its `status` if it has one. The table has a row for each entry, under the labels that
    the data came with. Those labels are kept beside the JAX pytree and not in it, so that new ones
    cause no compilation.

    Example:
        >>> result = evt.Estimate(value=np.array([4.3, 4.7]), se=np.array([0.06, 0.16]))
        >>> isinstance(result, evt.Tabular)
        True
        >>> result
        Estimate
           value    se  status
        0    4.3  0.06      OK
        1    4.7  0.16      OK
    """

    status: Leaf

    def to_frame(self) -> "pd.DataFrame":
        """Converts the result to a pandas DataFrame.

        Where covariates or columns have names, their slopes and margins come twice: numbered, and
        by name. The unit of any return periods is in the frame's ``attrs["period_unit"]``.

        Returns:
            A DataFrame with a row for each entry of the result, labelled as the input was, and a
            column for each quantity. Any status is given by its name.

        Example:
            >>> evt.Estimate(value=np.array([4.3, 4.7]), se=np.array([0.06, 0.16])).to_frame()
               value    se status
            0    4.3  0.06     OK
            1    4.7  0.16     OK
        """
        numbered = self._columns(named=False)
        columns = numbered | self._columns(named=True) | numbered
        frame = require("pandas", "pandas").DataFrame(columns, self._index())
        if unit := self._unit():
            frame.attrs["period_unit"] = unit
        return frame

    def _columns(self, named: bool) -> dict[str, np.ndarray]:
        shape, columns = self._shape(), {}
        leaves = jax.tree.leaves_with_path(self)
        names = [jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves]
        for name, (_, leaf) in zip(names, leaves, strict=True):
            if name.startswith("_") or name in ("status", "cov", "data", "threshold_values"):
                continue
            labels = self._entry_names(name) if named else None
            # A user's parameter may be called n, as a field is.
            if _column_name(name) not in names:
                name = _column_name(name)
            leaf = np.asarray(leaf)
            extra = leaf.shape[len(shape) :]
            if not extra:
                columns[name] = np.broadcast_to(leaf, shape).ravel()
            elif len(extra) == 1 and extra[0] <= MOST_SHOWN and not name.endswith("status"):
                entries = enumerate(range(extra[0]) if labels is None else labels)
                columns |= {f"{name}_{label}": leaf[..., i].ravel() for i, label in entries}
        return columns | self._status_column() if hasattr(self, "status") else columns

    def _status_column(self) -> dict[str, np.ndarray]:
        statuses = np.array([code.name for code in Status], object)
        return {"status": statuses[np.broadcast_to(self.status, self._shape()).ravel()]}

    def _entry_names(self, path: str) -> Sequence[Hashable] | None:
        """The user's names along the last axis of a field that has one more than the result."""
        return None

    def _label_parts(self) -> None:
        """Hands the labels on to any results inside this one."""

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    def _unit(self) -> str | None:
        return notes_of(self).period_unit

    def _index(self) -> Index | None:
        pd, shape = require("pandas", "pandas"), self._shape()
        axes = [
            axis or Axis(None, range(size)) for axis, size in zip(axes_of(self), shape, strict=True)
        ]
        levels = [
            axis.labels
            if isinstance(axis.labels, pd.Index)
            else pd.Index(axis.labels, name=axis.name)
            for axis in axes
        ]
        if len(levels) < 2:
            return levels[0] if levels else None
        return pd.MultiIndex.from_product(
            [level.to_flat_index() for level in levels], names=[axis.name for axis in axes]
        )

    def _shown_columns(self) -> dict[str, np.ndarray]:
        return self._columns(named=True)

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """The heading and the first rows, and the lines that go below them."""
        shape, axes, columns = self._shape(), axes_of(self), self._shown_columns()
        rows = [[*(axis.name or "" if axis else "" for axis in axes), *columns]]
        for row in range(min(math.prod(shape), MOST_SHOWN)):
            place = zip(axes, np.unravel_index(row, shape), strict=True)
            labels = [_cell(axis.labels[i], 10) if axis else i for axis, i in place]
            rows.append([*labels, *(values[row] for values in columns.values())])
        remarks = more_rows(math.prod(shape))
        return [[_cell(value) for value in row] for row in rows], remarks + self._remarks()

    def _remarks(self) -> list[str]:
        unit = self._unit()
        return [*filter(None, [unit and f"Return periods count {unit}", notes_of(self).remark])]

    def _is_printable(self) -> bool:
        return is_readable(self, scalars=True)

    def __repr__(self) -> str:
        if not self._is_printable():
            fields = getattr(self, "_asdict", lambda: vars(self))().items()
            listed = ", ".join(f"{name}={value!r}" for name, value in fields if name[0] != "_")
            return f"{type(self).__name__}({listed})"
        rows, remarks = self._cells()
        return "\n".join([type(self).__name__, *table(rows), *remarks])

    def _repr_html_(self) -> str | None:
        if not self._is_printable():
            return None
        rows, remarks = self._cells()

        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        lines = [tagged("th", rows[0]), *(tagged("td", row) for row in rows[1:])]
        return (
            f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>{tagged('p', remarks)}"
        )


def _cell(value: object, digits: int = 5) -> str:
    return f"{value:.{digits}g}" if isinstance(value, (float, np.floating)) else str(value)


def _column_name(path: str) -> str:
    """params_loc is loc, and se_loc is loc_se."""
    for prefix, suffix in (
        ("params_", ""),
        ("copula_", ""),
        ("se_", "_se"),
        ("margins_se_", "_se"),
        ("margins_", ""),
    ):
        if path.startswith(prefix):
            return path.removeprefix(prefix) + suffix
    return path.removesuffix("_value")


class TabularTrees(Tabular):
    """A result whose fields are each a tree like a user's statistic."""

    def _trees(self) -> dict[str, PyTree]:
        raise NotImplementedError

    def _shape(self) -> tuple[int, ...]:
        """The leading axes that all the leaves have."""
        sizes = zip(*map(np.shape, jax.tree.leaves(self._trees())), strict=False)
        return tuple(same[0] for same in itertools.takewhile(lambda s: len(set(s)) == 1, sizes))

    def _outputs(self) -> dict[str, dict[str, np.ndarray]]:
        """For each number that the statistic returns, its column of each field."""
        trees, ndim, outputs = self._trees(), len(self._shape()), {}
        for row in zip(*map(jax.tree.leaves_with_path, trees.values()), strict=True):
            path = jax.tree_util.keystr(row[0][0], simple=True, separator="_")
            for entry in np.ndindex(np.shape(row[0][1])[ndim:]):
                columns = [np.asarray(leaf)[..., *entry].ravel() for _, leaf in row]
                name = "_".join(filter(None, [path, *map(str, entry)]))
                outputs[name] = dict(zip(trees, columns, strict=True))
        return outputs

    def _columns(self, named: bool) -> dict[str, np.ndarray]:
        return {
            f"{name}_{field}" if name else field: column
            for name, fields in self._outputs().items()
            for field, column in fields.items()
        }

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        if self._shape() or len(outputs := self._outputs()) < 2:
            return super()._cells()
        rows = [[name, *(_cell(c[0]) for c in fields.values())] for name, fields in outputs.items()]
        return [["", *self._trees()], *rows[:MOST_SHOWN]], more_rows(len(rows)) + self._remarks()


def more_rows(size: int) -> list[str]:
    return [f"and {size - MOST_SHOWN:,} more rows"] * (size > MOST_SHOWN)


def axes_of(result: Tabular) -> list[Axis | None]:
    """The labels of each axis of a result, where they are known."""
    return list(vars(result).get("_axes", [None] * len(result._shape())))


def notes_of(result: PyTree) -> Notes:
    return Notes(**getattr(result, "_notes", {}))


def with_notes(result: T, **notes: object) -> T:
    # A dict, so that pickles outlast any change to `Notes`.
    vars(result)["_notes"] = getattr(result, "_notes", {}) | notes
    return result


def with_axes(result: T, leading: Sequence[Axis | None], trailing: Sequence[Axis | None]) -> T:
    """Labels the first and the last axes of a result, if they are of the right lengths."""
    if isinstance(result, Tabular) and not is_traced(result):
        shape = result._shape()
        axes = [*leading, *[None] * (len(shape) - len(leading) - len(trailing)), *trailing]
        if len(axes) == len(shape):
            vars(result)["_axes"] = [
                axis if axis and axis.labels is not None and len(axis.labels) == n else None
                for axis, n in zip(axes, shape, strict=True)
            ]
    return result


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
