"""The fit of one block of cells, as NumPy arrays, wherever Dask runs it."""

import contextlib
import dataclasses
import pickle
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.arrays import as_host_series
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.optional import require
from jaxevt._core.pytree import Array, Numbers, Options
from jaxevt._core.results.estimates import Estimate
from jaxevt.dated.coverage import Rules
from jaxevt.dated.extraction import (
    declustered,
    fit_in_years,
    settled_threshold,
    settled_varying,
    stand_ins,
)
from jaxevt.dated.timeline import Duration, Timeline
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.questions import Asked, Clustering
from jaxevt.univariate.inference.intervals import sides_by
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.parameters import Penalty

LEVELS = ("return_level", "return_level_se", "return_level_lower", "return_level_upper")


def levels_of(
    levels: Estimate, level: float | None, method: str, small_sample: bool = True
) -> dict[str, Array]:
    """The variables of return levels; without a confidence `level`, they have no bounds."""
    if level is None:
        bounds = []
    elif small_sample:
        bounds = list(levels.interval(level, method=method))
    else:
        fit, question = cast(Asked, levels._inference())
        bounds = list(sides_by(method, cast(Fit, fit), question, level, False)[:2])
    return dict(zip(LEVELS, (levels.value, levels.se, *bounds), strict=False))


class Dating(NamedTuple):
    """The dates of a threshold fit, and the options that use them."""

    timeline: Timeline
    separation: Duration | None
    rules: Rules


class KeptPenalty:
    """A penalty as it was at the call, for a fit that Dask runs later."""

    def __init__(self, penalty: Penalty, family: Family) -> None:
        self.family = family
        self.penalty, self.values = penalty, self._sampled(penalty)
        # This copies the variables that it reads, unless it can be imported by name.
        with contextlib.suppress(Exception):
            self.penalty = pickle.loads(require("cloudpickle", "xarray").dumps(penalty))

    def _sampled(self, penalty: Penalty) -> np.ndarray:
        points = np.array([[0.3, -0.4, -0.2], [40, 2.2, 0.1], [-5, -2.3, 0.4]])
        free = (jnp.resize(point, (len(self.family.names),)) for point in points)
        return np.array([np.sum(penalty(self.family.unlinked(point))) for point in free])

    def unchanged(self) -> Penalty:
        if not np.allclose(self._sampled(self.penalty), self.values, 1e-6, 0, equal_nan=True):
            raise ValueError(
                "a variable that the penalty reads has changed since this lazy fit was set up: "
                "compute the fit first, or bind the value with functools.partial"
            )
        return self.penalty


@dataclasses.dataclass(frozen=True)
class Request:
    """All that a worker needs besides its arrays. Results are where the covariates are zero."""

    function: Callable[..., Fit]
    family: Family
    dating: Dating | None
    periods: np.ndarray | None
    level: float | None
    interval: str
    small_sample: bool
    options: Options

    def _fit(
        self, x: np.ndarray | Censored, given: Options, design: Mapping[str, np.ndarray] | None
    ) -> Fit:
        options = {"covariates": design, **self.options}
        if isinstance(options.get("penalty"), KeptPenalty):
            options["penalty"] = options["penalty"].unchanged()
        if self.dating is None:
            return self.function(x, **given, **options)
        (timeline, separation, rules), tail = self.dating, options.get("tail", "upper")
        level, per_year = given.pop("threshold", None), given.pop("per_year", None)
        if separation is not None:
            stored = stand_ins(x).dtype
            x = jax.tree.map(lambda values: as_host_series(values.T, "data"), x)
            if isinstance(level, Varying):
                level = settled_varying(stand_ins(x), level.values, tail)
            else:
                level = settled_threshold(stand_ins(x), level, tail, stored)
            x = declustered(x, timeline, level, separation, tail)

        def fit(per_year: np.ndarray) -> Fit:
            return self.function(x, level, per_year=per_year, **given, **options)

        if per_year is not None:
            return fit(per_year)
        return fit_in_years(fit, stand_ins(x), design, timeline, rules, None, level)

    def __call__(
        self,
        x: np.ndarray | Censored,
        covariates: Mapping[str, np.ndarray] | None = None,
        over: Mapping[str, np.ndarray] | None = None,
        **given: Any,
    ) -> dict[str, Numbers]:
        at = {name: np.zeros(c.shape[-1]).squeeze() for name, c in (covariates or {}).items()}
        if isinstance(given.get("threshold"), Varying):
            at["threshold"] = np.zeros(())
        fit = self._fit(x, given, covariates)
        found = vars(fit) | fit.params._asdict()
        found["years_observed"] = fit.years_observed if self.family.has_threshold else fit.n
        found |= {f"{name}_se": se for name, se in fit.se._asdict().items()}
        for name, slopes in fit.slopes.items():
            found |= {f"{name}_slopes": slopes.value, f"{name}_slopes_se": slopes.se}
        if self.periods is not None:
            levels = fit.return_level(self.periods, at=None if over else at or None, over=over)
            found |= levels_of(levels, self.level, self.interval, self.small_sample)
        if fit.model.clustered and self.family.has_rate:
            found["rate_cov"] = cast(Clustering, fit.at(at or None)._clustering).rate_cov[..., 0, :]  # type: ignore[index]
        return found
