"""Reads the arguments of a fit into a `Model` and a batch of `Series`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from optax import GradientTransformation

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import as_count, check_choice, check_positive
from jaxevt._core.inputs.arrays import (
    as_float,
    as_k,
    as_series,
    as_upper_tail,
    check_time_order,
    namespace,
    order_depth,
)
from jaxevt._core.inputs.censored import (
    Censored,
    as_bounds,
    beside_threshold,
    representative,
    uncensored,
)
from jaxevt._core.inputs.exceedance import (
    as_threshold,
    between_steps,
    settle,
    warn_of_threshold_by_observation,
)
from jaxevt._core.inputs.matching import CHANGING_RESOLUTION
from jaxevt._core.numerics.sorting import argsort, largest
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, is_traced
from jaxevt._core.status import RecordWarning, warn
from jaxevt.univariate.extraction.clusters import declustered
from jaxevt.univariate.models.covariates import as_covariates
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.model import Model, model_of
from jaxevt.univariate.models.parameters import as_mapping
from jaxevt.univariate.models.series import Bounds, Pair, Series


def read_model(
    family: Family,
    x: object,
    *,
    method: str = "mle",
    tail: str,
    fixed: Mapping[str, Data] | None = None,
    run: int | None = None,
    **given: Any,
) -> Model:
    """`given` has the penalty, the optimiser, and what else only a likelihood takes."""
    check_choice("method", method, ["mle", *family.estimators, "lmoments"])
    check_choice("tail", tail, ["upper", "lower"])
    asked = method
    if method == "lmoments" and "pwm" in family.estimators:
        method = "pwm"  # which gives the same estimates in closed form
    fixed = as_mapping("fixed", fixed, '{"shape": 0}', family.names)
    if set(fixed) & set(family.given):
        raise ValueError("fixed has 'loc', which for a GPD is the threshold: pass threshold=")
    penalty, optimizer, censored = given["penalty"], given["optimizer"], isinstance(x, Censored)
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty must be a function of the parameters, but got {penalty!r}")
    check_optimizer(optimizer)
    if method != "mle":
        unusable = [f"{name}=" for name, value in given.items() if value is not None]
        may_fix = {"lmoments": family.names, "epm": ()}.get(method, ("shape",))
        unusable += [f"a fixed {name}" for name in fixed if name not in may_fix]
        if unusable := unusable + ["Censored data"] * censored:
            raise ValueError(f"method={asked!r} cannot take {unusable[0]}: use method='mle'")
    model = model_of(
        family,
        method=method,
        tail=tail,
        fixed=tuple(name for name in family.names if name in fixed),
        run=None if run is None else as_count("run", run),
        penalty=penalty,
        optimizer=optimizer,
        censored=censored,
        clustered=given.get("clusters") is not None,
    )
    if fixed and not model.free:
        raise ValueError(f"fixed has {list(fixed)}, which leaves nothing to fit: free a parameter")
    return model


def check_optimizer(optimizer: GradientTransformation | None) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one like optax.lbfgs(), but got {optimizer!r}")


def read_observations(model: Model, x: Data | Censored, axis: int | None) -> Series:
    """The data with its observations last; r-largest data as (..., n, r), sorted downwards."""
    if model.run:
        check_time_order(uncensored(x))
    if model.data_ndim == 2:
        axis = -1
        if as_float(uncensored(x), "x").ndim < 2:
            raise ValueError("x must be (..., blocks, r), with the r largest values of each block")
    if isinstance(x, Censored):
        ends = tuple(as_upper_tail(model.tail, end) for end in as_bounds(x, axis))
        bounds: Pair = ends[:: model.sign]
        values = representative(*bounds)
    else:
        values, bounds = as_upper_tail(model.tail, as_series(x, axis)), None
    if model.data_ndim == 2 and values.size:
        rows, of_bounds = jax.tree.map(lambda a: Batched(a, 1), (values, bounds))
        values, bounds = map_series(_downwards, {"x": rows, "bounds": of_bounds})
    return Series(values, {}, {}, bounds=bounds)


def _downwards(x: Array, bounds: Bounds | None) -> tuple[Array, Bounds | None]:
    if bounds is None:
        return largest(x, x.size), None
    order = argsort(jnp.where(jnp.isnan(x), jnp.inf, -x))
    return jax.tree.map(lambda values: values[order], (x, bounds))


def read_params(model: Model, name: str, given: object, grid_ndim: int = 0) -> dict[str, Numbers]:
    """Values by parameter name, as those of the upper-tail data."""
    family, values = model._family, {}
    for key, value in as_mapping(name, given, '{"shape": 0}', family.names).items():
        values[key] = insert_axes(as_float(value, f"{name}[{key!r}]"), grid_ndim, 0)
        family.ranges[key].check(f"{name}[{key!r}]", values[key])
    return family.turned(values, model.sign)


def as_positive(name: str, value: Data | None, grid_ndim: int = 0) -> Numbers | None:
    if value is None:
        return None
    array = insert_axes(as_float(value, name), grid_ndim, 0)
    check_positive(name, array)
    return array


def as_resolution(step: Data | None, shape: tuple[int, ...], grid_ndim: int = 0) -> Numbers | None:
    """For series of this `shape`."""
    own = () if step is None else as_float(step, "resolution").shape
    if own[-1:] == shape[-1:] != shape[-2:-1] and shape[-1] > 5:
        warn(
            f"resolution has {shape[-1]:,} values, as x has, and gives one result for each. "
            + CHANGING_RESOLUTION,
            RecordWarning,
        )
    return as_positive("resolution", step, grid_ndim)


def as_clusters(clusters: Data | None, n: int) -> Numbers | None:
    """The number of each observation's cluster, from labels of any kind."""
    if clusters is None:
        return None
    labels = clusters if isinstance(clusters, jax.Array) else np.asarray(clusters)
    if labels.shape != (n,):
        raise ValueError(
            f"clusters has shape {labels.shape}: pass one label for each of {n} values"
        )
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=n)[1].astype(np.int32)
    listed, numbers = np.asarray(labels).tolist(), dict[Hashable, int]()
    if any(each is None or type(each).__name__ == "NAType" or each != each for each in listed):
        raise ValueError("clusters has missing labels: give each observation one")
    return np.array([numbers.setdefault(each, len(numbers)) for each in listed], np.int32)


def read_series(
    model: Model,
    observed: Series,
    *,
    fixed: Mapping[str, Data] | None = None,
    covariates: PyTree = None,
    threshold: Data | None = None,
    per_year: Data | None = None,
    resolution: Data | None = None,
    clusters: Data | None = None,
) -> Series:
    """Gathers what goes with the upper-tail data. Only `threshold` has the axes of k already."""
    core, grid = model.data_ndim, model.k_ndim
    design = as_covariates(covariates, observed.x.shape[-core], model)
    x, bounds = jax.tree.map(lambda a: insert_axes(a, grid, core), (observed.x, observed.bounds))
    series = Series(
        x,
        {name: insert_axes(columns, grid, 2) for name, columns in design.items()},
        read_params(model, "fixed", fixed, grid),
        threshold,
        as_positive("per_year", per_year, grid),
        bounds=bounds,
        resolution=as_resolution(resolution, observed.x.shape[: observed.x.ndim - core + 1], grid),
        clusters=as_clusters(clusters, observed.x.shape[-core]),
    )
    return series if threshold is None else at_threshold(model, series)


def at_threshold(model: Model, series: Series) -> Series:
    """Settles which values exceed, and then declusters them."""
    x, bounds, threshold = series.x, series.bounds, series.threshold

    def on_steps(
        x: Numbers, bounds: Sequence[Numbers] | None, at: Numbers, step: Numbers
    ) -> Numbers:
        xp = namespace(x, at, step)
        exact = x if bounds is None else xp.where(bounds[0] == bounds[1], x, np.nan)
        if model.varying:
            return between_steps(exact, at, step[..., None])
        return between_steps(xp.max(xp.where(xp.isnan(exact), -np.inf, exact), axis=-1), at, step)

    if series.resolution is not None and x.size:
        threshold = by_numpy_if_small(on_steps, x, bounds, threshold, series.resolution)
    level = threshold if model.varying else insert_axes(threshold, 1, 0)
    if bounds is not None:
        x, *bounds = by_numpy_if_small(beside_threshold, x, *bounds, level)
    if model.run and bounds is None and not model.varying:
        x = declustered(x, threshold, model.run).series
    elif model.run:
        is_peak = declustered(x - level, np.zeros((), x.dtype), model.run).is_peak
        is_moved = (x > level) & ~is_peak
        x, bounds = jax.tree.map(
            lambda a: namespace(a, is_moved).where(is_moved, level, a), (x, bounds)
        )
    return series._replace(x=x, bounds=bounds and tuple(bounds), threshold=threshold)


def read_threshold(
    x: Data,
    values: Numbers,
    threshold: Data | None,
    k: Data | None,
    axis: int | None,
    tail: str,
    warns: bool = True,
) -> tuple[Numbers, int, int | None]:
    """The upper-tail threshold, the axes it has from k, and the most exceedances it can leave.

    `x` is as the user gave it, and `values` is that read as an upper tail.
    """
    check_one_of(threshold, k)
    if threshold is not None:
        warn_of_threshold_by_observation(threshold, values)
        return as_threshold(threshold, x, axis, tail, warns=warns), 0, None
    levels, k_ndim, depth = thresholds_at(values, cast(Data, k))
    return settle(insert_axes(values, k_ndim, 1), levels, values.dtype), k_ndim, depth


def check_one_of(threshold: object, k: object) -> None:
    if (threshold is None) == (k is None):
        raise ValueError(
            f"pass exactly one of threshold and k, but got {'neither' if k is None else 'both'}"
        )


def thresholds_at(x: Numbers, k: Data) -> tuple[Numbers, int, int]:
    """The (k + 1)th largest values, the axes they have from k, and a bound on k."""
    k = as_k(k, x.shape[-1])
    depth = order_depth(k, x.shape[-1])
    levels = map_series(
        _thresholds,
        {"x": observations(x)},
        grids={"k": k},
        options={"depth": depth},
        iterates=False,
    )
    return levels, k.ndim, depth


def _thresholds(x: Array, k: Array, depth: int) -> Array:
    levels = largest(x, depth).at[k].get(mode="fill", fill_value=np.nan)
    return jnp.where(jnp.isnan(levels), jnp.inf, levels)  # too short a series has no exceedance
