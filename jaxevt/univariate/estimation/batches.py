"""Batches the work on a model's series: the fit itself, and what refits or checks it later."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.batching.axes import Batched, bucket, insert_axes
from jaxevt._core.batching.mapping import (
    batch_shape,
    by_numpy_if_small,
    is_concrete,
    map_series,
    runs_on_cpu,
    runs_on_host,
)
from jaxevt._core.batching.sizing import SMALL_INPUT
from jaxevt._core.batching.tiling import CPU_STEADY_TILE, ROW_BY_ROW
from jaxevt._core.compilation.user_code import current
from jaxevt._core.inputs.arrays import as_upper_tail, namespace
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pytree import Numbers, PyTree, T, replaced
from jaxevt._core.status import Status
from jaxevt.univariate.estimation.closed_form import fit_directly
from jaxevt.univariate.estimation.functions import fit_function
from jaxevt.univariate.estimation.maximum_likelihood import fit_by_likelihood, has_head_start
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.models.likelihood import BLOCK
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series, drop_non_exceedances

_NO_DERIVATIVE = (
    "A fit needs two derivatives of the law in its parameters, which JAX lacks for some special "
    "functions. For gammainc(a, x), take the log from "
    "jaxevt.distributions.PearsonIII(a, a**0.5, 2 / a**0.5).logcdf(x), which has them."
)


def map_model(
    kernel: Callable[..., T],
    model: Model,
    series: Series,
    arguments: Mapping[str, PyTree],
    *,
    most_exceedances: int | None = None,
    whole_series: bool = False,
    options: Mapping[str, object] | None = None,
    **settings: Any,
) -> T:
    """`map_series` for a kernel that takes `series`, `model` and `width`.

    Unless it needs the `whole_series`, a threshold model's kernel gets only the exceedances.
    """
    n = series.x.shape[-model.data_ndim]
    width = narrow = None
    if model.has_threshold and n > BLOCK // 2 and not whole_series:
        is_plain = not (series.covariates or model.censored or model.varying)
        if is_plain and runs_on_host([series, arguments, settings.get("grids")]):
            narrow = drop_non_exceedances
        elif n > BLOCK and not model.censored:
            width = most_exceedances or (bucket(n) if is_concrete([series, arguments]) else n)
    is_padded = model._family.is_padded or n == 0
    batched = _by_core(
        model, series, lambda array, core: Batched(array, core, is_padded and core > 0)
    )
    if model.has_threshold:
        batched = batched._replace(skipped=Batched(np.zeros((), np.int32)))
    options = {**(options or {}), "model": model.essentials(), "width": width}
    try:
        return map_series(
            kernel, {"series": batched, **arguments}, options=options, narrow=narrow, **settings
        )
    except NotImplementedError as error:
        if "Differentiation rule" in str(error):
            error.add_note(_NO_DERIVATIVE)
        raise


def _by_core(model: Model, series: Series, change: Callable[[Numbers, int], object]) -> Series:
    """Changes each array that has batch axes, given the number of axes that one series has."""

    def changed(tree: PyTree, core: int) -> PyTree:
        return None if tree is None else jax.tree.map(lambda array: change(array, core), tree)

    leaves, tree = jax.tree.flatten(series.covariates)
    cores = [1 + len(own) for own in model.function.shapes] if model.function else [2] * len(leaves)
    return series._replace(
        x=change(series.x, model.data_ndim),
        bounds=changed(series.bounds, model.data_ndim),
        covariates=jax.tree.unflatten(tree, map(change, leaves, cores)),
        threshold=changed(series.threshold, int(model.varying)),
        clusters=changed(series.clusters, 1),
        fixed=changed(series.fixed, 0),
        pins=changed(series.pins, 0),
        per_year=changed(series.per_year, 0),
        resolution=changed(series.resolution, 0),
        init=series.init if model.function else changed(series.init or None, 0),
    )


def with_spare_axis(model: Model, series: Series) -> Series:
    """Makes room at the end of the batch for an axis of replicates."""
    return _by_core(model, series, lambda array, core: insert_axes(array, 1, core))


def fit_series(model: Model, series: Series, most_exceedances: int | None = None) -> Fitted:
    """Fits a batch, without a warning about failures."""
    fit: Fitted
    if model.method != "mle":
        fit = map_model(fit_directly, model, series, {}, most_exceedances=most_exceedances)
    elif can_share_program(model, series) and 0 < _elements(model, series) <= SMALL_INPUT:
        fit = fit_row_by_row(model, series)
    else:
        fit = map_model(
            cast(Callable[..., Fitted], fit_function if model.function else fit_by_likelihood),
            model,
            series,
            {"penalty": _penalty_now(model, series.x.dtype, series.init)},
            most_exceedances=most_exceedances,
            retry=partial(_may_do_better, model),
            cpu_tile=CPU_STEADY_TILE if has_head_start(model, series, model.penalty) else None,
        )
    if model.varying:
        levels = as_upper_tail(model.tail, series.threshold)
        shape = fit.status.shape + levels.shape[-1:]
        levels = by_numpy_if_small(lambda a: namespace(a).broadcast_to(a, shape), levels)
        fit = replaced(fit, threshold=Varying(levels))
    return fit._with_model(model)


def _elements(model: Model, series: Series) -> int:
    return math.prod(batch_shape({"series": _by_core(model, series, Batched)})) * series.x.shape[-1]


def can_share_program(model: Model, series: Series) -> bool:
    """Whether this is a GEV or GPD fit with no option but fixed values, on the CPU."""
    is_plain = model.method == "mle" and not model.varying and series.x.size > 0
    is_plain = is_plain and has_head_start(model, series._replace(fixed={}), model.penalty)
    return is_plain and runs_on_cpu(series)


def fit_row_by_row(model: Model, series: Series) -> Fitted:
    """By the one program that serves a fit, those with fixed values, small batches and refits."""
    # A fixed value of NaN is invalid, as an infinite one is.
    given = {name: np.where(np.isnan(np.asarray(v)), np.inf, v) for name, v in series.fixed.items()}
    model = model._replace(fixed=())
    pins = {name: given.get(name, np.full((), np.nan, series.x.dtype)) for name in model.free}
    series, retry = series._replace(fixed={}, pins=pins), partial(_may_do_better, model)
    return map_model(
        fit_by_likelihood, model, series, {"penalty": None}, retry=retry, cpu_tile=ROW_BY_ROW
    )


def fit_one(series: Series, penalty: Partial | None, model: Model, width: int | None) -> Fitted:
    """Refits inside a kernel. Where the starts are good, a stalled search is left as a failure."""
    if model.method != "mle":
        return fit_directly(series, model, width)
    if series.function is not None:
        return fit_function(series, penalty, model, None, thorough=True)
    return fit_by_likelihood(series, penalty, model, width, thorough=model._family.shapes is None)


def fit_whole(series: Series, penalty: Partial | None, model: Model) -> Fitted:
    """`fit_one` for a kernel that has the whole series. A GPD then reads only its exceedances."""
    is_packed = model._family.has_rate and len(series.x) > BLOCK and not model.censored
    return fit_one(series, penalty, model, len(series.x) if is_packed else None)


def _may_do_better(model: Model, fit: Fitted) -> np.ndarray:
    """From a rough start, a law of which nothing is known can fail in more ways than one."""
    doubtful = [Status.NOT_CONVERGED] + [Status.BOUNDARY] * (model._family.shapes is None)
    doubtful += [Status.DEGENERATE] * bool(model.function)
    is_done = model.function and model.optimizer
    return (np.asarray(fit.status)[..., None] == ([] if is_done else doubtful)).any(axis=-1)


def penalty_of(fit: Fitted) -> Partial | None:
    return _penalty_now(fit.model, fit.loglik.dtype, fit._one_params())


def _penalty_now(model: Model, dtype: np.dtype, params: PyTree) -> Partial | None:
    """The penalty as it is now, in a form that a kernel can take as an argument.

    A user's model must give the `params` of one series.
    """
    if model.penalty is None:
        return None
    if not model.function:
        params = model._family.params(np.zeros((), dtype) for _ in model._family.names)
    return current(model.penalty, varying(params))[0]
