"""Extremes of pandas Series and DataFrames that are indexed by date."""

from jaxevt.dated.blocks import Blocks, block_maxima, block_minima
from jaxevt.dated.durations import duration_maxima
from jaxevt.dated.events import Events, fit_bivariate_gpd, joint_events
from jaxevt.dated.exceedances import decluster, fit_gpd, peaks, years_observed

__all__ = [
    "Blocks",
    "Events",
    "block_maxima",
    "block_minima",
    "decluster",
    "duration_maxima",
    "fit_bivariate_gpd",
    "fit_gpd",
    "joint_events",
    "peaks",
    "years_observed",
]
