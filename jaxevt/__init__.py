"""Extreme value statistics in JAX."""

import sys as _sys

from jaxevt import copulas, dated, distributions, kernels, risk
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.sorting import set_sort_backend
from jaxevt._core.optional import lazy_submodules as _lazy_submodules
from jaxevt._core.pickling import _unpickle as _unpickle
from jaxevt._core.pickling import publish as _publish
from jaxevt._core.results.estimates import Estimate, Interval, TestResult
from jaxevt._core.results.tabular import Tabular
from jaxevt._core.status import (
    FillValueWarning,
    PrecisionWarning,
    RecordWarning,
    Status,
    StatusWarning,
)
from jaxevt.distributions import GEV, GPD, Distribution
from jaxevt.jobs.attribution import attribution
from jaxevt.jobs.climates import Attributed, Attribution
from jaxevt.jobs.comparison import Comparison, compare_distributions
from jaxevt.jobs.growth import RegionalEstimate, RegionalFit
from jaxevt.jobs.idf import IDFFit, fit_idf
from jaxevt.jobs.regional import fit_regional
from jaxevt.jobs.sites import SiteSummaries
from jaxevt.multivariate.conditional.fit import fit_conditional
from jaxevt.multivariate.conditional.result import ConditionalFit
from jaxevt.multivariate.contours.contour import Contour, contour
from jaxevt.multivariate.extremogram.independence import IndependenceTest, independence_test
from jaxevt.multivariate.extremogram.matrix import (
    Directions,
    eigenvalues,
    extremogram_matrix,
    principal_directions,
    tail_dependence,
)
from jaxevt.multivariate.extremogram.series import Extremogram, extremogram
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.bivariate_tail import BivariateTail, fit_bivariate_tail
from jaxevt.multivariate.joint.copula_tests import copula_goodness_of_fit, extreme_value_test
from jaxevt.multivariate.joint.joint_likelihood import fit_bivariate_gev, fit_bivariate_gpd
from jaxevt.multivariate.joint.rank_fit import fit_copula
from jaxevt.multivariate.measures.angular import AngularMeasure, angular_measure
from jaxevt.multivariate.measures.chi import chi, chibar
from jaxevt.multivariate.measures.eta import eta, eta_test, second_order_tau
from jaxevt.multivariate.measures.pairwise import pairwise
from jaxevt.multivariate.measures.pickands import pickands
from jaxevt.multivariate.measures.tail_counts import (
    conditional_exceedance,
    extremal_coefficient,
    stdf,
    tail_copula,
)
from jaxevt.multivariate.ranks.concordance import kendall_tau, spearman_rho
from jaxevt.multivariate.ranks.transforms import rank_transform, ranks
from jaxevt.study.checkpoint import CheckpointError
from jaxevt.study.simulate import simulate
from jaxevt.study.tally import Study
from jaxevt.univariate.bayes.draws import Credible, Posterior, Predictive
from jaxevt.univariate.bayes.posterior import posterior
from jaxevt.univariate.estimation.fits import fit_gev, fit_gpd, fit_point_process, fit_r_largest
from jaxevt.univariate.estimation.lmoments import lmoments
from jaxevt.univariate.estimation.open_fits import fit_distribution, fit_model
from jaxevt.univariate.extraction.blocks import block_maxima, block_minima, r_largest
from jaxevt.univariate.extraction.clusters import Peaks, decluster, extremal_index
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.view import Parameters
from jaxevt.univariate.inference.bootstrap import bootstrap
from jaxevt.univariate.inference.diagnostics import Diagnostics, diagnostics
from jaxevt.univariate.inference.hypotheses import BootstrapTest, goodness_of_fit
from jaxevt.univariate.inference.intervals import profile_interval
from jaxevt.univariate.inference.nested import LikelihoodRatioTest, likelihood_ratio_test
from jaxevt.univariate.inference.refits import FitBootstrap
from jaxevt.univariate.inference.replicates import Bootstrap
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.penalties import martins_stedinger
from jaxevt.univariate.tail_index.estimators import (
    hill,
    tail_empirical_measure,
    tail_index,
    weissman,
    weissman_probability,
)
from jaxevt.univariate.thresholds.selection import Choice, choose_k, choose_threshold
from jaxevt.univariate.thresholds.stability import (
    Stability,
    mean_residual_life,
    parameter_stability,
)
from jaxevt.univariate.thresholds.varying import varying_threshold

__version__ = "0.2.0"

__getattr__ = _lazy_submodules(__name__, "plot", "xarray")

__all__ = [
    "GEV",
    "GPD",
    "AngularMeasure",
    "Attributed",
    "Attribution",
    "BivariateFit",
    "BivariateTail",
    "Bootstrap",
    "BootstrapTest",
    "Censored",
    "CheckpointError",
    "Choice",
    "Comparison",
    "ConditionalFit",
    "Contour",
    "Credible",
    "Diagnostics",
    "Directions",
    "Distribution",
    "Estimate",
    "Extremogram",
    "FillValueWarning",
    "Fit",
    "FitBootstrap",
    "IDFFit",
    "IndependenceTest",
    "Interval",
    "LikelihoodRatioTest",
    "Model",
    "ModelFit",
    "Parameters",
    "Params",
    "Peaks",
    "Posterior",
    "PrecisionWarning",
    "Predictive",
    "RecordWarning",
    "RegionalEstimate",
    "RegionalFit",
    "SiteSummaries",
    "Stability",
    "Status",
    "StatusWarning",
    "Study",
    "Tabular",
    "TestResult",
    "Varying",
    "angular_measure",
    "attribution",
    "block_maxima",
    "block_minima",
    "bootstrap",
    "chi",
    "chibar",
    "choose_k",
    "choose_threshold",
    "compare_distributions",
    "conditional_exceedance",
    "contour",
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
    "fit_conditional",
    "fit_copula",
    "fit_distribution",
    "fit_gev",
    "fit_gpd",
    "fit_idf",
    "fit_model",
    "fit_point_process",
    "fit_r_largest",
    "fit_regional",
    "goodness_of_fit",
    "hill",
    "independence_test",
    "kendall_tau",
    "kernels",
    "likelihood_ratio_test",
    "lmoments",
    "martins_stedinger",
    "mean_residual_life",
    "pairwise",
    "parameter_stability",
    "pickands",
    "posterior",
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
    "varying_threshold",
    "weissman",
    "weissman_probability",
]

_publish(_sys.modules[__name__], distributions, copulas, dated, kernels, risk)
