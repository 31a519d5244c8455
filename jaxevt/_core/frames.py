"""Results as pandas tables, under the names that the user's data came with."""

import functools
import html
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxevt._core.optional import require
from jaxevt._core.pytree import is_readable, is_traced
from jaxevt._core.status import Status

F = TypeVar("F", bound=Callable[..., Any])
_HTML_ROWS = 20


class Axis(NamedTuple):
    name: Any
    labels: Any


class Tabular:
    """A result whose arrays have one shape, that of its `status` if it has one.

    Labels live beside the pytree, not in it, so that they cause no compilation.
    """

    status: Any

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each result, labelled as the input was."""
        return require("pandas", "pandas").DataFrame(self._columns(), self._index())

    def _columns(self) -> dict[str, Any]:
        shape, columns = self._shape(), {}
        for path, leaf in jax.tree.leaves_with_path(self):
            name = jax.tree_util.keystr(path, simple=True, separator="_")
            if name.startswith("_") or name in ("status", "cov", "data"):
                continue
            name, leaf = _column_name(name), np.asarray(leaf)
            extra = leaf.shape[len(shape) :]
            if not extra:
                columns[name] = np.broadcast_to(leaf, shape).ravel()
            elif len(extra) == 1 and extra[0] <= _HTML_ROWS and not name.endswith("status"):
                columns |= {f"{name}_{i}": leaf[..., i].ravel() for i in range(extra[0])}
        if not hasattr(self, "status"):
            return columns
        names = np.array([code.name for code in Status], object)
        return columns | {"status": names[np.broadcast_to(self.status, shape).ravel()]}

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    def _index(self) -> Any:
        pd, shape = require("pandas", "pandas"), self._shape()
        axes = [
            axis or Axis(None, range(size)) for axis, size in zip(axes_of(self), shape, strict=True)
        ]
        levels = [
            pd.Index(axis.labels, name=axis.name)
            if isinstance(axis.labels, (range, np.ndarray))
            else axis.labels
            for axis in axes
        ]
        if len(levels) < 2:
            return levels[0] if levels else None
        return pd.MultiIndex.from_product(
            [level.to_flat_index() for level in levels], names=[axis.name for axis in axes]
        )

    def _repr_html_(self) -> str | None:
        if not is_readable(getattr(self, "status", self)):
            return None
        shape, columns = self._shape(), self._columns()
        axes, size = axes_of(self), int(np.prod(shape))

        def line(tag: str, cells: Any) -> str:
            texts = (
                f"{cell:.5g}" if isinstance(cell, (float, np.floating)) else str(cell)
                for cell in cells
            )
            return (
                "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"
            )

        lines = [line("th", [*(axis.name or "" if axis else "" for axis in axes), *columns])]
        for row in range(min(size, _HTML_ROWS)):
            place = zip(axes, np.unravel_index(row, shape), strict=True)
            labels = [axis.labels[i] if axis else i for axis, i in place]
            lines.append(line("td", [*labels, *(values[row] for values in columns.values())]))
        rest = f"<p>and {size - _HTML_ROWS:,} more rows</p>" if size > _HTML_ROWS else ""
        return f"<table>{''.join(lines)}</table>{rest}"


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


def axes_of(result: Tabular) -> list[Axis | None]:
    """The labels of each axis of a result, where they are known."""
    return list(vars(result).get("_axes", [None] * len(result._shape())))


def with_axes(result: Any, leading: list[Any], trailing: list[Any]) -> Any:
    """Labels the first and the last axes of a result, if they are of the right lengths."""
    if isinstance(result, Tabular) and not is_traced(result):
        shape = result._shape()
        axes = [*leading, *[None] * (len(shape) - len(leading) - len(trailing)), *trailing]
        if len(axes) == len(shape):
            fitting = [
                axis if axis and len(axis.labels) == n else None
                for axis, n in zip(axes, shape, strict=True)
            ]
            vars(result)["_axes"] = fitting
    return result


def frame_axis(frame: Any, axis: int | None = None) -> list[Axis]:
    """The series of a DataFrame; nothing for other data."""
    if not (hasattr(frame, "columns") and hasattr(frame, "index")):
        return []
    labels = frame.columns if axis is None or axis % 2 == 0 else frame.index
    return [Axis(labels.name, labels)]


def labelled(*grids: str, table: bool = False) -> Callable[[F], F]:
    """Carries labels from a function's first argument, and from the named grids, to its result.

    Thresholds and the like that come with labels are matched to the data by them.

    Args:
        grids: The arguments whose shapes the function appends to the batch, in order.
        table: Whether a DataFrame is one table rather than a batch of series.
    """

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters
        names, defaults = list(parameters), {name: p.default for name, p in parameters.items()}

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            given = defaults | dict(zip(names, args, strict=False)) | kwargs
            source, trailing = given.get(names[0]), []
            data = given.get("x") if isinstance(source, Tabular) else source
            if hasattr(data, "iloc"):
                given |= _matched_by_label(data, given)
                args = (*(given[name] for name in names[: len(args)]), *args[len(names) :])
                kwargs = {name: given[name] for name in kwargs}
            result = function(*args, **kwargs)
            for name in grids:
                if given[name] is not None:
                    trailing += _grid_axes(name, given[name])
            if isinstance(source, Tabular):
                return with_axes(result, axes_of(source), trailing)
            return with_axes(
                result, [] if table else frame_axis(source, given.get("axis")), trailing
            )

        return cast(F, wrapper)

    return decorate


def _matched_by_label(source: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Puts pandas arguments in the order of a pandas source's columns, or of its rows."""

    def matched(name: str, value: Any, labels: Any, strict: bool) -> Any:
        if isinstance(value, dict):
            return {key: matched(name, item, labels, strict) for key, item in value.items()}
        index = getattr(value, "index", None)
        if not hasattr(value, "iloc") or index.equals(labels):  # type: ignore[union-attr]
            return value
        if value.index.is_unique and labels.isin(value.index).all():
            return value.reindex(labels)
        if strict and type(index).__name__ != "RangeIndex":
            absent = list(labels.difference(value.index))
            raise ValueError(f"{name} must have one value for each column, but lacks {absent}")
        return value

    changes = {}
    for axis in frame_axis(source, given.get("axis")):
        for name in {"threshold", "per_year", "fixed"} & set(given):
            changes[name] = matched(name, given[name], axis.labels, True)
    if given.get("covariates") is not None and given.get("axis") in (None, 0):
        changes["covariates"] = matched("covariates", given["covariates"], source.index, False)
    return changes


def _grid_axes(name: str, values: Any) -> list[Axis | None]:
    if is_traced(values):
        return []
    values = np.asarray(values)
    if name == "points":
        return [None] * (values.ndim - 1)
    return [Axis(name, values)] if values.ndim == 1 else [None] * values.ndim
