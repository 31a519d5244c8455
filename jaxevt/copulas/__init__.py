"""Copulas and other joint laws, each of which knows its true tail dependence."""

from jaxevt._core.parameters import parameter
from jaxevt.copulas.base import Copula, JointLaw, Survival
from jaxevt.copulas.classical import FGM, AliMikhailHaq, BenthKettler, Clayton, Frank, Independence
from jaxevt.copulas.elliptical import Gaussian, StudentT
from jaxevt.copulas.extreme_families import (
    AsymmetricLogistic,
    ExtremalT,
    Galambos,
    HuslerReiss,
    Logistic,
    MaxLinear,
    Mixed,
)
from jaxevt.copulas.extreme_value import ExtremeValue
from jaxevt.copulas.heavy_tailed import AbsoluteT, NoisyMultiple, RandomScale, SharedFactor

__all__ = [
    "FGM",
    "AbsoluteT",
    "AliMikhailHaq",
    "AsymmetricLogistic",
    "BenthKettler",
    "Clayton",
    "Copula",
    "ExtremalT",
    "ExtremeValue",
    "Frank",
    "Galambos",
    "Gaussian",
    "HuslerReiss",
    "Independence",
    "JointLaw",
    "Logistic",
    "MaxLinear",
    "Mixed",
    "NoisyMultiple",
    "RandomScale",
    "SharedFactor",
    "StudentT",
    "Survival",
    "parameter",
]
