"""Notices what users often get wrong about a fit's data, and says how to put it right."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxevt._core.batching.mapping import reader_of, runs_on_host
from jaxevt._core.batching.threads import over_series
from jaxevt._core.inputs.columns import Index
from jaxevt._core.inputs.matching import warn_left_out
from jaxevt._core.pytree import Numbers, is_readable
from jaxevt._core.status import Status, is_quiet, reported
from jaxevt.univariate.fitted.base import F, Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.families import MAXIMA
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_MOST_BLOCKS = 1000  # no record of block maxima is this long


def warn_of_missing_covariates(model: Model, series: Series, labels: Index | None) -> None:
    named = {
        f"covariates{jax.tree_util.keystr(k)}": v
        for k, v in jax.tree.leaves_with_path(series.covariates)
    }
    has_columns = list(map(bool, model.function.shapes)) if model.function else [True] * len(named)
    if model.varying:
        named["threshold"], has_columns = series.threshold, [*has_columns, False]
    if is_quiet() or not is_readable(named):
        return
    xp = reader_of(named)
    gaps = {
        name: xp.isnan(xp.asarray(values)).any(axis=-1 if is_wide else ())
        for (name, values), is_wide in zip(named.items(), has_columns, strict=True)
    }
    if not any(gap.any() for gap in gaps.values()) or not is_readable(series.x):
        return
    present = ~np.isnan(np.asarray(model._family.described(series).x))
    present, *masks = np.broadcast_arrays(present, *gaps.values())
    lost = present & np.any(masks, axis=0)
    if lost.any():
        name = next(name for name, mask in zip(gaps, masks, strict=True) if (mask & lost).any())
        rows = lost.reshape(-1, lost.shape[-1]).any(axis=0)
        where = np.flatnonzero(rows) if labels is None else labels[rows]
        warn_left_out(name, lost.sum(), present.sum(), where)


def with_advice(name: str, fit: F, series: Series, expected: Sequence[Status] = ()) -> F:
    """The fit, after a warning that counts any failures and names their likeliest cause."""

    def advice() -> str:
        if cause := _advice_on_clusters(fit) or _advice_on_intervals(fit.model, series, fit.status):
            return cause
        if not isinstance(fit, Fit):
            return _advice_on_model(fit.model, fit.status)
        if not fit.model._family.has_extreme_tail:
            return _advice_on_support(fit.model, series)
        is_gev = fit.model.family == MAXIMA.name
        return (is_gev and _advice_on_raw_series(series.x)) or _advice_on_shape(fit)

    return reported(name, fit, advice, expected)


def _advice_on_raw_series(x: Numbers) -> str:
    """Why a GEV fit may have failed, if the data does not look like maxima."""
    if not x.size or not runs_on_host(x) or not over_series(_looks_raw, np.asarray(x)).any():
        return ""
    return (
        "x looks like a raw record, and the GEV is for its block maxima: take those first, with "
        "jaxevt.dated.block_maxima or jaxevt.block_maxima, or use fit_gpd. If x holds maxima "
        "already, jaxevt.Status(code).message says what else to try"
    )


def _looks_raw(x: np.ndarray) -> np.ndarray:
    present = np.sum(~np.isnan(x), axis=-1)
    ends = (pick.reduce(x, axis=-1, keepdims=True) for pick in (np.fmin, np.fmax))
    tied = np.maximum(*(np.sum(x == end, axis=-1) for end in ends))
    has_dry_days = (present > 100) & (tied > 0.2 * present) & (tied < present)
    return has_dry_days | (present > _MOST_BLOCKS)


def _advice_on_clusters(fit: Fitted) -> str:
    if fit._clustering is None:
        return ""
    size = sum(fit._coefficient_counts.values())
    number = np.asarray(fit._clustering.number)[np.asarray(fit.status) == Status.IRREGULAR]
    if not np.any(number <= size):
        return ""
    return (
        f"{number.min()} clusters are too few for the errors of {size} parameters: use smaller "
        "ones, such as years or storms, of which there should be 20 or more"
    )


def _advice_on_shape(fit: Fit) -> str:
    """Why a likelihood fit of the GEV or its kin has no errors, if that is all that is wrong."""
    if fit.model.method != "mle" or fit.slopes:
        return ""
    status, shape = np.broadcast_arrays(fit.status, fit.params.shape)
    is_short = (status == Status.IRREGULAR) & (shape <= -0.5)
    if not np.all(is_short | (status == Status.OK)):
        return ""
    other = (
        "try another threshold"
        if fit.model.has_threshold
        else "for low flows a law such as LogPearsonIII"
    )
    return (
        f"The shape is -1/2 or less (as low as {shape[is_short].min():.2f}). So short a tail has "
        f"estimates but no standard errors: use the interval() of an answer, or {other}"
    )


def advice_on_bounds(series: Series) -> str:
    """Why a fit to `Censored` data may be `INVALID`."""
    if series.bounds is None or not is_readable(series.bounds):
        return ""
    lower, upper = map(np.asarray, series.bounds)
    if np.any(np.isnan(lower) != np.isnan(upper)):
        return "An observation has NaN for one bound: an open side is -inf or inf"
    return "Some lower bounds are above their upper ones" if np.any(lower > upper) else ""


def _advice_on_intervals(model: Model, series: Series, status: Numbers) -> str:
    is_exact = series.bounds is None and series.resolution is None
    if is_exact or Status.INVALID not in np.asarray(status):
        return ""
    if model.data_ndim == 2:
        other = (
            "The intervals of a block may overlap, or its values not be in steps of the resolution"
        )
    else:
        other = (model.censored and model._family.has_rate) * (
            "An interval may have the threshold inside it: move the threshold to one of its ends, "
            "or use fit_point_process, which takes values below a perception threshold"
        )
    return advice_on_bounds(series) or other


def _advice_on_support(model: Model, series: Series) -> str:
    """Why a law of positive values may have failed."""
    if not is_readable(series.x) or not np.any(model.sign * np.asarray(series.x) <= 0):
        return ""
    return model._family.is_positive * (
        f"{model._family.title} is a law of positive values, but x has others: give those as "
        "Censored, below the least that can be measured"
    )


def _advice_on_model(model: Model, status: Numbers) -> str:
    """What the statuses mean for a user's function."""
    causes = {
        Status.DEGENERATE: "The data is constant, or cannot tell the parameters apart: one may be "
        "unused or stand for another. A network needs an optimizer",
        Status.IRREGULAR: "There are no errors at a sharp end point, without one sharp optimum, or "
        "with no more clusters than parameters",
        Status.NOT_CONVERGED: "Try more steps, or another learning rate"
        if model.optimizer
        else "Try a better init or float64. The model must be smooth in its parameters",
    }
    found = set(np.unique(status).tolist()) - {Status.OK}
    return ". ".join(causes[code] for code in sorted(found)) if found <= set(causes) else ""
