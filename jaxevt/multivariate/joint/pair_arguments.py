"""Reads the arguments of a parametric joint fit, each column as a univariate fit would."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.checks import check_positive
from jaxevt._core.inputs.arrays import as_float, as_table, moved_axis, namespace
from jaxevt._core.inputs.censored import Censored, as_bounds, representative
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.inputs.matching import (
    Layout,
    by_observation,
    by_series,
    covariate_names,
    read_layout,
)
from jaxevt._core.parameters import Range
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Data, Numbers, PyTree
from jaxevt._core.status import without_repeats
from jaxevt.copulas.base import parameter_fields
from jaxevt.multivariate.joint.columns import Columns, signs_of, turned
from jaxevt.multivariate.joint.dependence_search import parameter_names
from jaxevt.univariate.estimation.arguments import as_clusters, as_positive, read_params
from jaxevt.univariate.estimation.mistakes import warn_of_missing_covariates
from jaxevt.univariate.fitted.questions import Names
from jaxevt.univariate.models.covariates import as_covariates
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.model import model_of
from jaxevt.univariate.models.parameters import NAMES, as_mapping
from jaxevt.univariate.models.series import Series


class Extras(NamedTuple):
    """What a fit is told of its parameters.

    Attributes:
        fixed, covariates: For each margin, as a `Series` has them.
        held: The fixed parameters of the copula.
        names: For each margin, what the user calls each parameter's covariates.
    """

    fixed: tuple[dict[str, Numbers], ...]
    covariates: tuple[dict[str, Numbers], ...]
    held: dict[str, Numbers]
    names: tuple[dict[str, Names], ...]


def read_pair(data: Data | Censored, resolution: Data | None, tails: tuple[str, ...]) -> Series:
    """The two upper-tail columns, as a batch of series (..., 2, n)."""

    def columns(table: Numbers) -> Numbers:
        return moved_axis(turned(table, tails), -1, -2)

    step = None
    if resolution is not None:
        step = as_float(resolution, "resolution")
        if step.shape[-1:] not in ((), (2,)):
            raise ValueError(f"resolution has shape {step.shape}: pass one, or one for each column")
        check_positive("resolution", namespace(step).where(step == 0, 1, step))
        step = step + np.zeros(2, step.dtype)
    if not isinstance(data, Censored):
        return Series(columns(as_table(data, columns=2)), {}, {}, resolution=step)
    ends = [columns(as_table(end, columns=2)) for end in (data.lower, data.upper)]
    is_upper = signs_of(tails)[:, None] > 0
    ends = [namespace(*ends).where(is_upper, *each) for each in (ends, ends[::-1])]
    lower, upper = as_bounds(Censored(*ends), -1)
    return Series(representative(lower, upper), {}, {}, bounds=(lower, upper), resolution=step)


def _of_batch(layout: Layout | None) -> Layout | None:
    return layout and layout._replace(others=layout.others[:-1])


def _matched(label: str, value: Data, layout: Layout | None) -> Data:
    return by_series(label, value, layout) if layout else value


def read_held(
    family: type,
    fixed: Mapping[str, Data] | None,
    data: Data | Censored,
    others: tuple[str, ...] = (),
) -> dict[str, Numbers]:
    """The copula's fixed parameters. `fixed` may also have the `others`."""
    names, held = parameter_names(family), {}
    fixed = as_mapping("fixed", fixed, f'{{"{names[0]}": 0.5}}', [*others, *names])
    for field in parameter_fields(family):
        if field.name not in fixed:
            continue
        label = f"fixed[{field.name!r}]"
        if field.name in others:
            raise ValueError(f"{label} could be the copula's or a margin's: rename the copula's")
        value = _matched(label, fixed[field.name], _of_batch(read_layout(data, -2)))
        held[field.name] = as_float(value, label)
        Range.of(field).check(label, held[field.name])
    return held


def _fixed_by_column(
    label: str, value: Data, columns: Columns, layout: Layout | None
) -> dict[int, Data]:
    if isinstance(value, (list, tuple)) and len(value) == 2 and any(v is None for v in value):
        value = dict(enumerate(value))
    if (entries := columns.entries(label, value)) is not None:
        return {
            j: _matched(label, v, _of_batch(layout)) for j, v in entries.items() if v is not None
        }
    values = as_float(_matched(label, value, layout) if input_axes(value) else value, label)
    if values.shape[-1:] not in ((), (1,), (2,)):
        raise ValueError(f"{label} has shape {values.shape}: pass one, or one for each column")
    return {j: values[..., j % values.shape[-1]] if values.ndim else values for j in (0, 1)}


def covariates_by_column(name: str, given: object, columns: Columns) -> list[dict[str, Data]]:
    """Each margin's entries. One that is no dict is for both."""
    found: list[dict[str, PyTree]] = [{}, {}]
    for key, value in as_mapping(name, given, '{"loc": years}').items():
        entries = columns.entries(f"{name}[{key!r}]", value) if isinstance(value, Mapping) else None
        for j, own in (dict.fromkeys((0, 1), value) if entries is None else entries).items():
            found[j][key] = own
    return found


@without_repeats
def read_extras(
    margin: Family,
    family: type,
    data: Data | Censored,
    pair: Series,
    tails: tuple[str, ...],
    fixed: Mapping[str, Data] | None,
    covariates: Mapping[str, Data] | None,
) -> Extras:
    held, fixed = read_held(family, fixed, data, NAMES), fixed or {}
    columns, layout = Columns.of(data, 2), read_layout(data, -2)
    batch, rows = _of_batch(layout), layout and layout.rows.axis.labels
    values: list[dict[str, Data]] = [{}, {}]
    for name in (name for name in NAMES if name in fixed):
        if name in margin.given:
            raise ValueError("fixed has 'loc', which for a GPD is the threshold: pass threshold=")
        for j, own in _fixed_by_column(f"fixed[{name!r}]", fixed[name], columns, layout).items():
            values[j][name] = own
    found = []
    for j, given in enumerate(covariates_by_column("covariates", covariates, columns)):
        model = model_of(margin, tail=tails[j], fixed=tuple(values[j]))
        names = {name: covariate_names(value) for name, value in given.items()}
        if batch:
            given = {k: by_observation(f"covariates[{k!r}]", v, batch) for k, v in given.items()}
        if design := as_covariates(given, pair.x.shape[-1], model):
            warn_of_missing_covariates(model, Series(pair.x[..., j, :], design, {}), rows)
        found.append((read_params(model, "fixed", values[j]), design, names))
    own, designs, labels = zip(*found, strict=True)
    free = 2 * (len(NAMES) - len(margin.given)) + len(parameter_names(family))
    if len(held) + sum(map(len, own)) == free:
        raise ValueError(f"fixed has {list(fixed)}, which leaves nothing to fit: free a parameter")
    return Extras(own, designs, held, labels)


@stored("Pairs")
class Pairs(NamedTuple):
    """A batch of tables as a kernel takes it, which is also what a joint fit keeps of its data.

    Attributes:
        held: The fixed parameters of the copula.
        width: Over thresholds, the most rows that pass one.
    """

    pair: Series
    held: dict[str, Batched]
    width: int | None = None

    @property
    def arguments(self) -> dict[str, PyTree]:
        return {"pair": self.pair, "held": self.held}


def as_pairs(
    pair: Series, extras: Extras, clusters: Data | None, k_ndim: int = 0, width: int | None = None
) -> Pairs:
    """The pair has the axes of any k already."""
    data, bounds = jax.tree.map(
        lambda a: observations(moved_axis(a, -1, -2), 2), (pair.x, pair.bounds)
    )
    level, step = jax.tree.map(lambda a: Batched(a, 1), (pair.threshold, pair.resolution))
    designs = jax.tree.map(lambda a: observations(insert_axes(a, k_ndim, 2), 2), extras.covariates)
    fixed, held = jax.tree.map(
        lambda a: Batched(insert_axes(a, k_ndim, 0)), (extras.fixed, extras.held)
    )
    numbers = jax.tree.map(observations, as_clusters(clusters, pair.x.shape[-1]))
    marked = Series(data, designs, fixed, level, bounds=bounds, resolution=step, clusters=numbers)
    return Pairs(marked._replace(skipped=pair.skipped), held, width)


def as_per_year(per_year: Data | None, k_ndim: int) -> Batched | None:
    return jax.tree.map(Batched, as_positive("per_year", per_year, k_ndim))
