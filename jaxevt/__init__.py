"""Extreme value statistics in JAX."""

from jaxevt import copulas, dated, distributions, risk
from jaxevt._core.optional import lazy_submodules as _lazy_submodules
from jaxevt._core.results import Estimate, Interval, TestResult
from jaxevt._core.sorting import set_sort_backend
from jaxevt._core.status import (
    FillValueWarning,
    PrecisionWarning,
    RecordWarning,
    Status,
    StatusWarning,
)
from jaxevt.distributions import GEV, GPD
from jaxevt.multivariate.angular import angular_measure
from jaxevt.multivariate.bivariate_tail import fit_bivariate_tail
from jaxevt.multivariate.chi import chi, chibar
from jaxevt.multivariate.concordance import kendall_tau, spearman_rho
from jaxevt.multivariate.copula_tests import copula_goodness_of_fit, extreme_value_test
from jaxevt.multivariate.eta import eta, eta_test, second_order_tau
from jaxevt.multivariate.extremogram import (
    eigenvalues,
    extremogram_matrix,
    principal_directions,
    tail_dependence,
)
from jaxevt.multivariate.independence import independence_test
from jaxevt.multivariate.joint_likelihood import fit_bivariate_gev, fit_bivariate_gpd
from jaxevt.multivariate.margins import rank_transform, ranks
from jaxevt.multivariate.pairs import pairwise
from jaxevt.multivariate.pickands import pickands
from jaxevt.multivariate.pseudo_likelihood import fit_copula
from jaxevt.multivariate.serial import extremogram
from jaxevt.multivariate.tail_counts import (
    conditional_exceedance,
    extremal_coefficient,
    stdf,
    tail_copula,
)
from jaxevt.study.checkpoint import CheckpointError
from jaxevt.study.simulate import simulate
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

__getattr__ = _lazy_submodules(__name__, "plot", "xarray")

__all__ = [
    "GEV",
    "GPD",
    "CheckpointError",
    "Estimate",
    "FillValueWarning",
    "Fit",
    "Interval",
    "Params",
    "PrecisionWarning",
    "RecordWarning",
    "Status",
    "StatusWarning",
    "TestResult",
    "angular_measure",
    "block_maxima",
    "block_minima",
    "bootstrap",
    "chi",
    "chibar",
    "choose_k",
    "choose_threshold",
    "conditional_exceedance",
    "copula_goodness_of_fit",
    "copulas",
    "dated",
    "decluster",
    "diagnostics",
    "distributions",
    "eigenvalues",
    "eta",
    "eta_test",
    "extremal_coefficient",
    "extremal_index",
    "extreme_value_test",
    "extremogram",
    "extremogram_matrix",
    "fit_bivariate_gev",
    "fit_bivariate_gpd",
    "fit_bivariate_tail",
    "fit_copula",
    "fit_gev",
    "fit_gpd",
    "fit_point_process",
    "fit_r_largest",
    "goodness_of_fit",
    "hill",
    "independence_test",
    "kendall_tau",
    "kernels",
    "likelihood_ratio_test",
    "martins_stedinger",
    "mean_residual_life",
    "pairwise",
    "parameter_stability",
    "pickands",
    "principal_directions",
    "profile_interval",
    "r_largest",
    "rank_transform",
    "ranks",
    "risk",
    "second_order_tau",
    "set_sort_backend",
    "simulate",
    "spearman_rho",
    "stdf",
    "tail_copula",
    "tail_dependence",
    "tail_empirical_measure",
    "tail_index",
    "weissman",
    "weissman_probability",
]
