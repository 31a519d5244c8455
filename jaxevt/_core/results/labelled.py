"""The decorator that matches an estimator's arguments by label, and labels its result."""

import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxevt._core.inputs import matching
from jaxevt._core.inputs.labels import Axis, dated, input_axes
from jaxevt._core.inputs.matching import Layout, covariate_names, read_layout
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import is_traced
from jaxevt._core.results.tabular import Tabular, axes_of, notes_of, with_axes, with_notes

F = TypeVar("F", bound=Callable[..., Any])
# Arguments with one value for each series, besides a threshold and fixed values.
_BY_SERIES = ("per_year", "a", "tau", "quantile", "alpha", "resolution", "event")


def labelled(
    *grids: str,
    table: bool = False,
    data: str | None = None,
    by_column: tuple[str, ...] = (),
    unmatched: tuple[str, ...] = (),
) -> Callable[[F], F]:
    """Matches a function's arguments to its data by label, and carries the labels to its result.

    Args:
        grids: The arguments whose shapes the function appends to the batch, in order.
        table: Whether the data is (..., n, d), and a DataFrame one table.
        data: The argument that holds the data, if that is not the first. A first argument that
            is an earlier result then hands on its labels.
        by_column: Arguments that have a value for each column of a table, as a threshold has.
        unmatched: Arguments that the function matches itself.
    """

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters
        names, defaults = list(parameters), {name: p.default for name, p in parameters.items()}

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            given = defaults | dict(zip(names, args, strict=False)) | kwargs
            given |= dict.fromkeys(unmatched)
            first = given.get(names[0])
            earlier = first if isinstance(first, Tabular) else given.get("fit")
            changes, layout = _matched(given, data or names[0], earlier, table, by_column)
            if changes:
                args = (*map(changes.get, names, args), *args[len(names) :])
                kwargs = {name: changes.get(name, value) for name, value in kwargs.items()}
            result = function(*args, **kwargs)
            if not isinstance(result, Tabular):
                return result
            trailing = [axis for name in grids for axis in grid_axes(name, given[name])]
            if isinstance(earlier, Tabular):
                with_notes(result, **getattr(earlier, "_notes", {}))
                if "period" in grids and given["period"] is not None:
                    with_notes(result, period_unit=earlier.period_unit)  # type: ignore[attr-defined]
                return with_axes(result, axes_of(earlier), trailing)
            series = [along.axis for along in layout.others] if layout else []
            if layout:
                with_notes(result, series=series, is_dated=bool(dated(layout.rows.axes)))
            if isinstance(design := given.get("covariates"), Mapping) and design:
                with_notes(result, covariates={k: covariate_names(v) for k, v in design.items()})
            batch = series[: len(series) - (table or bool(given.get("multivariate")))]
            # A threshold may add axes before the data's own; a statistic adds its own after.
            with_axes(result, *((batch, []) if "statistic" in given else ([], batch + trailing)))
            result._label_parts()
            return result

        return cast(F, wrapper)

    return decorate


def _matched(
    given: dict[str, Any], name: str, earlier: Any, table: bool, by_column: tuple[str, ...]
) -> tuple[dict[str, Any], Layout | None]:
    """The arguments that matching changes, and the layout of the data if it has labels."""
    data, changes = given.get(name), {}
    notes = notes_of(earlier)
    table = table or bool(given.get("multivariate")) or getattr(earlier, "_is_of_tables", False)
    axis = -2 if table else given.get("axis")
    layout = None if isinstance(data, Tabular) else read_layout(data, axis)
    if layout is not None and notes.series:
        changes[name] = matching.in_order_of(name, data, list(notes.series), axis)
        layout = read_layout(changes[name], axis)
    batch = layout._replace(others=layout.others[:-1]) if layout and table else layout

    def each(argument: str, match: Callable[[str, str, Any], Any]) -> None:
        if isinstance(given.get(argument), Mapping):
            items = given[argument].items()
            changes[argument] = {k: match(k, f"{argument}[{k!r}]", value) for k, value in items}

    def covariates(key: str, label: str, value: Any) -> Any:
        names = (notes.covariates or {}).get(key)
        columns = covariate_names(value)
        value = matching.by_observation(label, value, batch) if batch else value
        if names and columns and len(columns) > 1:
            return matching.in_named_order(label, value, columns, names)
        return value

    each("covariates", covariates if name != "self" else lambda _, __, value: value)
    if layout is None or batch is None:
        return changes, None
    for argument in ["fixed"] + ["init"] * ("fixed" in given):  # a model's own start is shared
        each(argument, lambda _, label, value: matching.by_series(label, value, batch))
    matchers: dict[str, Callable[[str, Any], Any]] = {
        **dict.fromkeys(_BY_SERIES, functools.partial(matching.by_series, layout=batch)),
        **dict.fromkeys(
            ("threshold", *by_column), functools.partial(matching.by_series, layout=layout)
        ),
        "candidates": functools.partial(matching.lists_by_series, layout=layout),
        "labels": functools.partial(matching.labels_by_observation, layout=layout),
        "clusters": functools.partial(matching.labels_by_observation, layout=layout),
        "y": functools.partial(matching.second_record, layout=layout, axis=axis),
    }
    for argument, match in matchers.items():
        if input_axes(value := given.get(argument)) or isinstance(value, Mapping):
            changes[argument] = match(argument, value)
    if isinstance(threshold := given.get("threshold"), Varying):
        changes["threshold"] = matching.varying_like_data("threshold", threshold, layout, axis)
    return changes, layout


def in_order_of_result(name: str, result: Any, other: Tabular) -> Any:
    """A result with its series in the order of another's."""
    own, wanted = axes_of(result), axes_of(other)
    if len(own) != len(wanted) or not any(own):
        return result
    names = [[axis and axis.name for axis in axes] for axes in (own, wanted)]
    if len(set(names[0]) - {None}) == len(own) and set(names[0]) == set(names[1]):
        order = [names[0].index(each) for each in names[1]]
        result = jax.tree.map(lambda a: a.transpose(*order, *range(len(order), a.ndim)), result)
        own = [own[index] for index in order]
    for index, (have, want) in enumerate(zip(own, wanted, strict=True)):
        if (place := matching.order_of(name, have, want)) is not None:
            result = jax.tree.map(operator.methodcaller("take", place, index), result)
    return result


def grid_axes(name: str, values: Any) -> list[Axis | None]:
    if values is None or is_traced(values):
        return []
    values = np.asarray(values)
    if name == "points":
        return [None] * (values.ndim - 1)
    return [Axis(name, values)] if values.ndim == 1 else [None] * values.ndim
