"""The GEV and GPD, flood-frequency laws, parent laws for studies, and domains of attraction."""

from jaxevt._core.parameters import parameter
from jaxevt.distributions.attraction import (
    Attraction,
    Norming,
    domain_of_attraction,
    local_shape,
    norming_constants,
)
from jaxevt.distributions.base import Distribution, Reflected
from jaxevt.distributions.conversion import from_scipy
from jaxevt.distributions.extreme import GEV, GPD
from jaxevt.distributions.floods import GeneralizedLogistic, LogNormal3, LogPearsonIII, PearsonIII
from jaxevt.distributions.kappa import Kappa
from jaxevt.distributions.parents import (
    Beta,
    Burr,
    Exponential,
    Frechet,
    Normal,
    NormalMaximum,
    Pareto,
    StudentT,
    Weibull,
)
from jaxevt.distributions.transformed import FisherF, Gamma, LogGamma, Logistic, LogNormal

__all__ = [
    "GEV",
    "GPD",
    "Attraction",
    "Beta",
    "Burr",
    "Distribution",
    "Exponential",
    "FisherF",
    "Frechet",
    "Gamma",
    "GeneralizedLogistic",
    "Kappa",
    "LogGamma",
    "LogNormal",
    "LogNormal3",
    "LogPearsonIII",
    "Logistic",
    "Normal",
    "NormalMaximum",
    "Norming",
    "Pareto",
    "PearsonIII",
    "Reflected",
    "StudentT",
    "Weibull",
    "domain_of_attraction",
    "from_scipy",
    "local_shape",
    "norming_constants",
    "parameter",
]
