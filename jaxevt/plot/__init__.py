"""Matplotlib figures. Each function draws on `ax`, or on new axes, and returns them."""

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
from jaxevt.plot.studies import bias_and_mse
from jaxevt.plot.thresholds import hill, mean_residual_life, parameter_stability

__all__ = [
    "angular_measure",
    "bias_and_mse",
    "chi",
    "diagnostics",
    "eigenvalues",
    "eta",
    "extremogram_matrix",
    "hill",
    "joint_exceedance",
    "mean_residual_life",
    "parameter_stability",
    "pickands",
    "profile",
    "return_levels",
]
