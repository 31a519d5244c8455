"""Reads the arguments of a fit into a `Model` and a batch of `Series`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, check_choice, check_positive
from jaxevt._core.inputs.arrays import (
    as_float,
    as_k,
    as_series,
    check_time_order,
    order_depth,
    upturned,
)
from jaxevt._core.inputs.exceedance import as_threshold, settle, warn_of_threshold_by_observation
from jaxevt._core.numerics.sorting import largest
from jaxevt._core.pytree import Array, Data, is_readable
from jaxevt.univariate.estimation.closed_form import ESTIMATORS
from jaxevt.univariate.extraction.clusters import declustered
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.covariates import as_covariates, as_mapping
from jaxevt.univariate.models.model import NAMES, Model
from jaxevt.univariate.models.samples import Series


def read_model(
    family: str,
    method: str,
    tail: str,
    fixed: Any,
    covariates: Any,
    penalty: Any,
    optimizer: Any,
    run: int | None = None,
) -> Model:
    others = [*ESTIMATORS[family], "lmoments"] if family in ESTIMATORS else []
    check_choice("method", method, ["mle", *others])
    method = "pwm" if method == "lmoments" else method  # they give the same estimates
    fixed = as_mapping("fixed", fixed, '{"shape": 0}')
    if family == "gpd" and "loc" in fixed:
        raise ValueError("fixed has 'loc', which for a GPD is the threshold: pass threshold=")
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty must be a function of the parameters, but got {penalty!r}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one like optax.lbfgs(), but got {optimizer!r}")
    if method != "mle":
        given = {"covariates": covariates, "penalty": penalty, "optimizer": optimizer}
        unusable = [f"{name}=" for name, value in given.items() if value is not None]
        unusable += [f"a fixed {name}" for name in fixed if name != "shape" or method == "epm"]
        if unusable:
            raise ValueError(f"method={method!r} cannot take {unusable[0]}: use method='mle'")
    run = None if run is None else as_count("run", run)
    names = tuple(name for name in NAMES if name in fixed)
    model = Model(family, method, tail, names, run, 0, penalty, optimizer)
    if not model.free:
        raise ValueError(f"fixed has {list(fixed)}, which leaves nothing to fit: free a parameter")
    return model


def read_observations(model: Model, x: Data, axis: int | None) -> Data:
    """The data with its observations last; r-largest data as (..., n, r), sorted downwards."""
    if model.run is not None:
        check_time_order(x)
    if model.family != "r_largest":
        return upturned(model.tail, as_series(x, axis))
    if as_float(x, "x").ndim < 2:
        raise ValueError("x must be (..., blocks, r), with the r largest values of each block")
    x = upturned(model.tail, as_series(x, -1))
    return map_series(_downwards, {"x": Batched(x, 1)}) if x.size else x


def _downwards(x: Array) -> Array:
    return largest(x, x.size)


def read_series(
    model: Model,
    x: Data,
    fixed: Any,
    covariates: Any,
    threshold: Data = None,
    per_year: Data = None,
    grid_ndim: int = 0,
) -> Series:
    """Gathers what goes with upturned data `x`. Only `threshold` has the grid's axes already."""
    core = model.data_ndim
    values = {name: as_float(value, f"fixed[{name!r}]") for name, value in (fixed or {}).items()}
    if "scale" in values:
        check_positive("fixed['scale']", values["scale"])
    if "loc" in values:
        values["loc"] = upturned(model.tail, values["loc"])
    if per_year is not None:
        per_year = insert_axes(as_float(per_year, "per_year"), grid_ndim, 0)
        check_positive("per_year", per_year)
    design = as_covariates(covariates, x.shape[-core], model)
    x = insert_axes(x, grid_ndim, core)
    if model.run is not None:
        x = declustered(x, threshold, model.run).series
    return Series(
        x,
        {name: insert_axes(columns, grid_ndim, 2) for name, columns in design.items()},
        {name: insert_axes(value, grid_ndim, 0) for name, value in values.items()},
        threshold,
        per_year,
    )


def read_threshold(
    x: Data, values: Data, threshold: Data, k: Data, axis: int | None, tail: str
) -> tuple[Data, int, int | None]:
    """The upturned threshold, the axes it has from k, and the most exceedances it can leave.

    `x` is as the user gave it, and `values` is that read and upturned.
    """
    check_one_of(threshold, k)
    if k is None:
        warn_of_threshold_by_observation(threshold, values)
        return as_threshold(threshold, x, axis, tail, warns=True), 0, None
    levels, k_ndim, depth = thresholds_at(values, k)
    return settle(insert_axes(values, k_ndim, 1), levels, values.dtype), k_ndim, depth


def check_one_of(threshold: Data, k: Data) -> None:
    if (threshold is None) == (k is None):
        raise ValueError(
            f"pass exactly one of threshold and k, but got {'neither' if k is None else 'both'}"
        )


def thresholds_at(x: Data, k: Data) -> tuple[Data, int, int]:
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


def read_fitted(fit: Fit, x: Data, covariates: Any, axis: int | None) -> Series:
    """The series that `fit` came from, given its data again."""
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a jaxevt Fit, but got {type(fit).__name__}")
    model, given = fit.model, as_mapping("covariates", covariates, '{"loc": years}')
    if set(given) != set(fit.slopes):
        raise ValueError(
            f"covariates has {list(given)}, but the fit was made with covariates for "
            f"{list(fit.slopes)}: pass the same covariates= again"
        )
    x = read_observations(model, x, axis)
    threshold = upturned(model.tail, fit.threshold) if model.has_threshold else None
    series = read_series(model, x, None, given, threshold, None, model.k_ndim)
    for name, columns in series.covariates.items():
        if columns.shape[-1] != (size := fit.slopes[name].value.shape[-1]):
            raise ValueError(f"covariates[{name!r}] must have {size} columns, as in the fit")
    if not series.covariates and is_readable((fit.n, series.x)):
        _check_same_count(fit, series)
    values = fit.params._replace(loc=upturned(model.tail, fit.params.loc))._asdict()
    return series._replace(fixed={n: values[n] for n in model.fixed}, per_year=fit.per_year)


def _check_same_count(fit: Fit, series: Series) -> None:
    x = np.asarray(series.x)
    x = x[..., 0] if fit.model.family == "r_largest" else x
    used = (
        x > np.asarray(series.threshold, x.dtype)[..., None] if fit.model.has_threshold else x == x
    )
    counts = np.count_nonzero(used, axis=-1)
    if np.shape(counts) == fit.n.shape and np.any(counts != np.asarray(fit.n)):
        raise ValueError(
            "x is not the data of the fit: its number of values or exceedances differs from fit.n. "
            "After dated.fit_gpd with a separation, pass dated.decluster(...) of the record"
        )


def _thresholds(x: Array, k: Array, depth: int) -> Array:
    levels = largest(x, depth).at[k].get(mode="fill", fill_value=np.nan)
    return jnp.where(jnp.isnan(levels), jnp.inf, levels)  # too short a series has no exceedance
