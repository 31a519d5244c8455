"""Notices a point far outside the covariates, as when a year is given for a temperature."""

from collections.abc import Mapping

import numpy as np

from jaxevt._core.pytree import Data, Numbers, is_readable
from jaxevt._core.status import RecordWarning, is_quiet, usable, warn
from jaxevt.univariate.models.regression import Regression

_FARTHEST = 50  # standard deviations; projections to 2100 stay within it
_MOST_SERIES = 1000  # that are looked at


def warn_if_far_from_rows(points: Mapping[str, Numbers], columns: Numbers) -> None:
    """The points go by their argument's name. All arrays are (..., p), for p covariates."""
    if is_readable((points, columns)):
        rows = np.reshape(np.asarray(columns, float), (-1, columns.shape[-1]))
        if len(rows := rows[np.isfinite(rows).all(axis=1)]):
            mean, sd = rows.mean(axis=0), rows.std(axis=0)
            for name, values in points.items():
                _warn_if_far(name, values, mean, sd)


def warn_if_far_from_fit(
    name: str, points: Mapping[str, Numbers], regression: Regression | None, status: Numbers
) -> None:
    """The covariates of a batch are pooled, since every series is asked at every point."""
    if regression is None or not is_readable((points, regression.bases, status)):
        return
    fitted = np.flatnonzero(usable(np.asarray(status)))
    fitted = fitted[:: 1 + fitted.size // _MOST_SERIES]
    for key, basis in regression.bases.items() if fitted.size else ():
        size = basis.center.shape[-1]
        means = np.asarray(basis.center).reshape(-1, size)[fitted].astype(float)
        whiteners = np.asarray(basis.whitener).reshape(-1, size, size)[fitted].astype(float)
        variances = np.sum(np.linalg.inv(whiteners) ** 2, axis=-2)
        sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        _warn_if_far(f"{name}[{key!r}]", points[key], means.mean(axis=0), sd)


def _warn_if_far(name: str, values: Data, mean: np.ndarray, sd: np.ndarray) -> None:
    values = np.asarray(values, float).reshape(-1, mean.size)
    is_far = np.isfinite(values) & (np.abs(values - mean) > _FARTHEST * sd) & (sd > 0)
    if is_far.any() and not is_quiet():
        row, column = np.argwhere(is_far)[0]
        warn(
            f"{name} lies far outside the covariate: {values[row, column]:.6g} is over {_FARTHEST} "
            f"standard deviations from its mean of {mean[column]:.4g}. Give values in the "
            "covariate's own units, such as degrees and not years",
            RecordWarning,
        )
