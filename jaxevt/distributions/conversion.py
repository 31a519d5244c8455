"""From SciPy's frozen distributions."""

from typing import TYPE_CHECKING

from jaxevt.distributions.base import as_parameter
from jaxevt.distributions.extreme import GEV, GPD

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_FAMILIES: dict[str, tuple[type[GEV | GPD], int]] = {
    "genextreme": (GEV, -1),
    "genpareto": (GPD, 1),
    "gumbel_r": (GEV, 0),
    "expon": (GPD, 0),
}


def from_scipy(frozen: "rv_frozen") -> GEV | GPD:
    """Converts one of SciPy's extreme value distributions to its equal in jaxevt.

    It takes care of the sign of the shape, which SciPy's `genextreme` has the other way round.
    `GEV.to_scipy` and `GPD.to_scipy` convert back.

    Args:
        frozen: A frozen distribution, which is one that has been given its parameters. It is a
            `genextreme`, `gumbel_r`, `genpareto` or `expon` of `scipy.stats`.

    Returns:
        A `GEV` for the first two families, and a `GPD` for the other two.

    Raises:
        TypeError: For anything else.

    Example:
        >>> from scipy import stats
        >>> evt.distributions.from_scipy(stats.genextreme(-0.2, 10, scale=2))
        GEV(loc=10.0, scale=2.0, shape=0.2)
    """
    name = getattr(getattr(frozen, "dist", None), "name", "")
    if name not in _FAMILIES:
        raise TypeError(f"frozen must be a frozen {', '.join(_FAMILIES)}, but got {frozen!r}")
    family, sign = _FAMILIES[name]
    names = ("c", "loc", "scale") if sign else ("loc", "scale")
    given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    shape = as_parameter(given.get("c", 0), "c")
    return family(given.get("loc", 0), given.get("scale", 1), sign * shape)
