"""Extreme value statistics in JAX."""

from jaxevt import distributions, risk
from jaxevt._core.results import Estimate, Interval, TestResult
from jaxevt._core.sorting import set_sort_backend
from jaxevt._core.status import PrecisionWarning, Status, StatusWarning
from jaxevt.distributions import GEV, GPD
from jaxevt.univariate import kernels
from jaxevt.univariate.blocks import block_maxima, block_minima, r_largest
from jaxevt.univariate.bootstrap import bootstrap
from jaxevt.univariate.clusters import decluster, extremal_index
from jaxevt.univariate.diagnostics import diagnostics
from jaxevt.univariate.fitting import fit_gev, fit_gpd, fit_point_process, fit_r_largest
from jaxevt.univariate.hypotheses import goodness_of_fit, likelihood_ratio_test
from jaxevt.univariate.model import Params
from jaxevt.univariate.penalties import martins_stedinger
from jaxevt.univariate.profile import profile_interval
from jaxevt.univariate.result import Fit
from jaxevt.univariate.selection import choose_k, choose_threshold
from jaxevt.univariate.tail_index import (
    hill,
    tail_empirical_measure,
    tail_index,
    weissman,
    weissman_probability,
)
from jaxevt.univariate.thresholds import mean_residual_life, parameter_stability

__all__ = [
    "GEV",
    "GPD",
    "Estimate",
    "Fit",
    "Interval",
    "Params",
    "PrecisionWarning",
    "Status",
    "StatusWarning",
    "TestResult",
    "block_maxima",
    "block_minima",
    "bootstrap",
    "choose_k",
    "choose_threshold",
    "decluster",
    "diagnostics",
    "distributions",
    "extremal_index",
    "fit_gev",
    "fit_gpd",
    "fit_point_process",
    "fit_r_largest",
    "goodness_of_fit",
    "hill",
    "kernels",
    "likelihood_ratio_test",
    "martins_stedinger",
    "mean_residual_life",
    "parameter_stability",
    "profile_interval",
    "r_largest",
    "risk",
    "set_sort_backend",
    "tail_empirical_measure",
    "tail_index",
    "weissman",
    "weissman_probability",
]
