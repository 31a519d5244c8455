"""Copulas and other joint laws, each of which knows its true tail dependence.

A copula describes how variables depend on each other, apart from their own distributions. Fit one
with `jaxevt.fit_copula`, or sample from one to try an estimator where the truth is known.

The families differ most in whether their extremes keep coinciding, however far into the tail:

- Large values keep coinciding in the `ExtremeValue` families, such as `Logistic`.
- Small values do in `Clayton`, and both do in `StudentT`. `Survival` swaps the two tails.
- Neither do in `Gaussian`, `Frank`, `FGM` and `BenthKettler`, nor in `AliMikhailHaq` short of
  its upper end.

`SharedFactor`, `RandomScale`, `NoisyMultiple` and `AbsoluteT` are not copulas: they draw
heavy-tailed pairs on their own scale.
"""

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
