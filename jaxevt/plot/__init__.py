"""Matplotlib figures. Each function draws on `ax`, or on new axes, and returns them."""

from jaxevt.plot.conditional import conditional_residuals, conditional_stability
from jaxevt.plot.contours import contour
from jaxevt.plot.dependence import (
    angular_measure,
    chi,
    eigenvalues,
    eta,
    extremogram_matrix,
    joint_exceedance,
    pickands,
)
from jaxevt.plot.fits import diagnostics, profile, return_levels
from jaxevt.plot.posteriors import posterior
from jaxevt.plot.rainfall import idf
from jaxevt.plot.regions import comparison, growth_curve, lmoment_ratios
from jaxevt.plot.studies import bias_and_mse
from jaxevt.plot.thresholds import hill, mean_residual_life, parameter_stability
from jaxevt.plot.trends import attribution, trend

__all__ = [
    "angular_measure",
    "attribution",
    "bias_and_mse",
    "chi",
    "comparison",
    "conditional_residuals",
    "conditional_stability",
    "contour",
    "diagnostics",
    "eigenvalues",
    "eta",
    "extremogram_matrix",
    "growth_curve",
    "hill",
    "idf",
    "joint_exceedance",
    "lmoment_ratios",
    "mean_residual_life",
    "parameter_stability",
    "pickands",
    "posterior",
    "profile",
    "return_levels",
    "trend",
]
