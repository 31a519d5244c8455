"""The decorator that matches an estimator's arguments by label, and labels its result."""

import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import jax
import numpy as np

from jaxevt._core.inputs import matching
from jaxevt._core.inputs.labels import Axis, dated, input_axes
from jaxevt._core.inputs.matching import Layout, covariate_names, read_layout
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import Data, Options, PyTree, is_traced
from jaxevt._core.results.tabular import Tabular, axes_of, notes_of, with_axes, with_notes

F = TypeVar("F", bound=Callable[..., object])
Matcher = Callable[[str, Data, Layout], Data]  # from an argument's name and value, and the layout


def labelled(
    *grids: str,
    points: str | None = None,
    table: bool = False,
    data: str | None = None,
    by_series: tuple[str, ...] = (),
    by_column: tuple[str, ...] = (),
    own: Mapping[str, Matcher] | None = None,
    unmatched: tuple[str, ...] = (),
) -> Callable[[F], F]:
    """Matches a function's arguments to its data by label, and carries the labels to its result.

    It knows the arguments that mean the same in the whole library: `axis`, `threshold`, `per_year`,
    `resolution`, `clusters`, `covariates` and `fixed`. It must be told of any other.

    Args:
        grids: The arguments whose shapes the function appends to the batch, in order.
        points: An argument of covariate values, whose points come before those grids.
        table: Whether the data is (..., n, d), and a DataFrame one table.
        data: The argument that holds the data, if that is not the first. A first argument that
            is an earlier result then hands on its labels.
        by_series: Arguments that have a value for each series, or for each table.
        by_column: Arguments that have a value for each column of a table, as a threshold has.
        own: For any other argument, the function of `matching` that matches it.
        unmatched: Arguments that the function matches itself.
    """
    matchers: dict[str, Matcher] = {
        **dict.fromkeys(("threshold", *by_column), matching.by_series),
        "clusters": matching.labels_by_observation,
        **(own or {}),
    }
    by_series = ("per_year", "resolution", *by_series)

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters
        names, defaults = list(parameters), {name: p.default for name, p in parameters.items()}

        @functools.wraps(function)
        def wrapper(*args: object, **kwargs: object) -> object:
            given: Options = defaults | dict(zip(names, args, strict=False)) | kwargs
            given |= dict.fromkeys(unmatched)
            first = given.get(names[0])
            earlier = first if isinstance(first, Tabular) else given.get("fit")
            changes, layout = _matched(given, data or names[0], earlier, table, by_series, matchers)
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
                if points and len(result._shape()) == len(axes_of(earlier)) + 1 + len(trailing):
                    trailing.insert(0, _axis_of_points(given[points]))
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
    given: Options,
    name: str,
    earlier: object,
    table: bool,
    by_series: tuple[str, ...],
    matchers: Mapping[str, Matcher],
) -> tuple[Options, Layout | None]:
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

    def each(argument: str, match: Callable[[str, str, Data], Data]) -> None:
        if isinstance(given.get(argument), Mapping):
            items = given[argument].items()
            changes[argument] = {k: match(k, f"{argument}[{k!r}]", value) for k, value in items}

    def covariates(key: str, label: str, value: Data) -> Data:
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
    for argument in (*by_series, *matchers):
        if input_axes(value := given.get(argument)) or isinstance(value, Mapping):
            match = matchers.get(argument, matching.by_series)
            changes[argument] = match(
                argument, given[argument], layout if argument in matchers else batch
            )
    if isinstance(threshold := given.get("threshold"), Varying):
        changes["threshold"] = matching.varying_like_data("threshold", threshold, layout, axis)
    return changes, layout


def in_order_of_result(name: str, result: PyTree, source: Tabular, other: Tabular) -> PyTree:
    """Parts of one result, its `source`, with their series in the order of another's."""
    own, wanted = axes_of(source), axes_of(other)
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


def _axis_of_points(values: PyTree) -> Axis | None:
    """The index of a table of covariates, or the values of the one covariate that varies."""
    if not isinstance(values, Mapping):
        return next(iter(input_axes(values)), None)
    varying = [(name, own) for name, own in values.items() if not is_traced(own) and np.ndim(own)]
    if len(varying) != 1 or np.ndim(varying[0][1]) != 1:
        return None
    return Axis(varying[0][0], np.asarray(varying[0][1]))


def grid_axes(name: str, values: Data | None) -> list[Axis | None]:
    if values is None or is_traced(values):
        return []
    values = np.asarray(values)
    if name == "points":
        return [None] * (values.ndim - 1)
    return [Axis(name, values)] if values.ndim == 1 else [None] * values.ndim
