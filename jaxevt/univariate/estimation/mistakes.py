"""Notices what users often get wrong about a fit's data, and says how to put it right."""

from typing import Any

import numpy as np

from jaxevt._core.batching.mapping import runs_on_host
from jaxevt._core.inputs.matching import warn_left_out
from jaxevt._core.pytree import Data, is_readable
from jaxevt._core.status import is_quiet
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.samples import Series

_MOST_BLOCKS = 1000  # no record of block maxima is this long


def warn_of_missing_covariates(model: Model, series: Series, labels: Any) -> None:
    if is_quiet() or not is_readable(series.covariates):
        return
    gaps = {name: np.isnan(np.asarray(c)).any(axis=-1) for name, c in series.covariates.items()}
    if not any(gap.any() for gap in gaps.values()) or not is_readable(series.x):
        return
    x = np.asarray(series.x)
    present = ~np.isnan(x[..., 0] if model.family == "r_largest" else x)
    present, *masks = np.broadcast_arrays(present, *gaps.values())
    lost = present & np.any(masks, axis=0)
    if lost.any():
        name = next(name for name, mask in zip(gaps, masks, strict=True) if (mask & lost).any())
        rows = lost.reshape(-1, lost.shape[-1]).any(axis=0)
        where = np.flatnonzero(rows) if labels is None else labels[rows]
        warn_left_out(f"covariates[{name!r}]", lost.sum(), present.sum(), where)


def advice_on_raw_series(x: Data) -> str:
    """Why a GEV fit may have failed, if the data does not look like maxima."""
    if not x.size or not runs_on_host(x):
        return ""
    x = np.asarray(x)
    present = np.sum(~np.isnan(x), axis=-1)
    ends = (pick.reduce(x, axis=-1, keepdims=True) for pick in (np.fmin, np.fmax))
    tied = np.maximum(*(np.sum(x == end, axis=-1) for end in ends))
    has_dry_days = (present > 100) & (tied > 0.2 * present) & (tied < present)
    if not np.any(has_dry_days | (present > _MOST_BLOCKS)):
        return ""
    return (
        "x looks like a raw record, and the GEV is for its block maxima: take those first, with "
        "jaxevt.dated.block_maxima or jaxevt.block_maxima, or use fit_gpd. If x holds maxima "
        "already, jaxevt.Status(code).message says what else to try"
    )
