"""Extremes of pandas Series and DataFrames that are indexed by date."""

from jaxevt.dated.blocks import Blocks, block_maxima, block_minima
from jaxevt.dated.durations import duration_maxima
from jaxevt.dated.exceedances import decluster, fit_gpd, peaks, years_observed

__all__ = [
    "Blocks",
    "block_maxima",
    "block_minima",
    "decluster",
    "duration_maxima",
    "fit_gpd",
    "peaks",
    "years_observed",
]
