"""Univariate distributions."""

from jaxevt.distributions.base import Reflected
from jaxevt.distributions.extreme import GEV, GPD

__all__ = ["GEV", "GPD", "Reflected"]
