"""Extremes along a named dimension of xarray objects. Dask-backed ones stay lazy."""

from jaxevt.xarray.blocks import block_maxima, block_minima
from jaxevt.xarray.events import attribution
from jaxevt.xarray.fits import fit_distribution, fit_gev, fit_gpd
from jaxevt.xarray.levels import return_level

__all__ = [
    "attribution",
    "block_maxima",
    "block_minima",
    "fit_distribution",
    "fit_gev",
    "fit_gpd",
    "return_level",
]
