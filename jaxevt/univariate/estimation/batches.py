"""Batches the work on a model's series: the fit itself, and what refits or checks it later."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxevt._core.batching.axes import Batched, insert_axes, observations
from jaxevt._core.batching.mapping import map_series, runs_on_host
from jaxevt._core.compilation.user_code import current
from jaxevt._core.numerics.loops import varying
from jaxevt._core.status import Status
from jaxevt.univariate.estimation.closed_form import fit_directly
from jaxevt.univariate.estimation.maximum_likelihood import fit_by_likelihood
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.likelihood import BLOCK
from jaxevt.univariate.models.model import Model, Params
from jaxevt.univariate.models.samples import Series, drop_non_exceedances


def map_model(
    kernel: Callable[..., Any],
    model: Model,
    series: Series,
    arguments: Mapping[str, Any],
    *,
    most_exceedances: int | None = None,
    whole_series: bool = False,
    options: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Any:
    """`map_series` for a kernel that takes `series`, `model` and `width`.

    Unless it needs the `whole_series`, a threshold model's kernel gets only the exceedances.
    """
    n = series.x.shape[-model.data_ndim]
    width = narrow = None
    if model.has_threshold and n > BLOCK // 2 and not whole_series:
        if not series.covariates and runs_on_host([series, arguments, settings.get("grids")]):
            narrow = drop_non_exceedances
        elif n > BLOCK:
            width = most_exceedances or n
    batched = Series(
        observations(series.x, model.data_ndim),
        {name: observations(columns, 2) for name, columns in series.covariates.items()},
        jax.tree.map(Batched, series.fixed),
        jax.tree.map(Batched, series.threshold),
        jax.tree.map(Batched, series.per_year),
        Batched(np.zeros((), np.int32)) if model.has_threshold else None,
    )
    options = {**(options or {}), "model": model.essentials(), "width": width}
    return map_series(
        kernel, {"series": batched, **arguments}, options=options, narrow=narrow, **settings
    )


def with_spare_axis(model: Model, series: Series) -> Series:
    """Makes room at the end of the batch for an axis of replicates."""
    scalars = jax.tree.map(lambda leaf: leaf[..., None], series._replace(x=None, covariates={}))
    return scalars._replace(
        x=insert_axes(series.x, 1, model.data_ndim),
        covariates={name: insert_axes(c, 1, 2) for name, c in series.covariates.items()},
    )


def fit_series(model: Model, series: Series, most_exceedances: int | None = None) -> Fit:
    """Fits a batch, without a warning about failures."""
    if model.method != "mle":
        fit = map_model(fit_directly, model, series, {}, most_exceedances=most_exceedances)
    else:
        fit = map_model(
            fit_by_likelihood,
            model,
            series,
            {"penalty": penalty_as_tree(model.penalty, series.x.dtype)},
            most_exceedances=most_exceedances,
            retry=_has_stalled,
        )
    return fit._with_model(model)


def fit_one(series: Series, penalty: Any, model: Model, width: int | None) -> Fit:
    """Refits inside a kernel. A stalled search counts as a failed replicate, unrescued."""
    if model.method == "mle":
        return fit_by_likelihood(series, penalty, model, width, thorough=False)
    return fit_directly(series, model, width)


def _has_stalled(fit: Fit) -> bool:
    return bool(np.any(np.asarray(fit.status) == int(Status.NOT_CONVERGED)))


def penalty_as_tree(penalty: Callable[[Params], Any] | None, dtype: Any) -> Any:
    """The penalty as it is now, in a form that a kernel can take as an argument."""
    if penalty is None:
        return None
    return current(penalty, varying(Params(*[np.zeros((), dtype)] * 3)))[0]
