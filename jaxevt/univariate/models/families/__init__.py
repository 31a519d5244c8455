"""The families, and the one place where a name or a law is looked up."""

from jaxevt import distributions as laws
from jaxevt.distributions.base import Distribution
from jaxevt.univariate.models.families import extremes, floods
from jaxevt.univariate.models.families.base import Family, FunctionFamily

MAXIMA, EXCEEDANCES = extremes.BlockMaxima(laws.GEV), extremes.Exceedances(laws.GPD)
POINT_PROCESS, R_LARGEST = extremes.PointProcess(laws.GEV), extremes.RLargest(laws.GEV)
FUNCTION = FunctionFamily(Distribution)
_BY_NAME = {each.name: each for each in (MAXIMA, EXCEEDANCES, POINT_PROCESS, R_LARGEST)}
_BY_LAW = {
    laws.GeneralizedLogistic: floods.LogisticFamily,
    laws.LogNormal3: floods.LogNormalFamily,
    laws.PearsonIII: floods.PearsonFamily,
    laws.LogPearsonIII: floods.LogPearsonFamily,
}


def of_law(law: type[Distribution], mirrored: bool = False) -> Family:
    if law is laws.GEV and not mirrored:
        return MAXIMA
    return _BY_LAW.get(law, Family)(law, mirrored)


def find(name: str, law: type[Distribution] | None = None, mirrored: bool = False) -> Family:
    """The family that a fit was stored under."""
    if law is not None:
        return of_law(law, mirrored)
    return FunctionFamily(Distribution, mirrored) if name == FUNCTION.name else _BY_NAME[name]


def is_named(family: Family) -> bool:
    """Whether its name alone is enough to `find` it."""
    return isinstance(family, FunctionFamily) or family in _BY_NAME.values()
