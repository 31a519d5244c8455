"""Extreme value statistics in JAX."""

from jaxevt._core.results import Estimate, Interval
from jaxevt._core.sorting import set_sort_backend
from jaxevt._core.status import PrecisionWarning, Status, StatusWarning
from jaxevt.distributions import GEV, GPD, Reflected
from jaxevt.univariate.fitting import fit_gev, fit_gpd
from jaxevt.univariate.model import Params
from jaxevt.univariate.penalties import martins_stedinger
from jaxevt.univariate.result import Fit

__all__ = [
    "GEV",
    "GPD",
    "Estimate",
    "Fit",
    "Interval",
    "Params",
    "PrecisionWarning",
    "Reflected",
    "Status",
    "StatusWarning",
    "fit_gev",
    "fit_gpd",
    "martins_stedinger",
    "set_sort_backend",
]
