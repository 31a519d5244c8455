"""What is fitted, as opposed to the data it is fitted to."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Params(NamedTuple):
    """One entry for each parameter of a GEV or GPD. The `loc` of a GPD is its threshold."""

    loc: Any
    scale: Any
    shape: Any


NAMES = Params._fields


class Model(NamedTuple):
    """The options of a fit, kept so that profiles and bootstraps refit the same thing.

    Attributes:
        family: "gev", "gpd", "point_process" or "r_largest".
        method: How the parameters are estimated.
        tail: "upper" or "lower".
        fixed: Names of the parameters that the user fixed.
        run: The run length used to decluster, if any.
        k_ndim: How many trailing batch axes come from a grid of k.
        penalty: The user's penalty, if any.
        optimizer: The user's optimiser, if any.
    """

    family: str
    method: str = "mle"
    tail: str = "upper"
    fixed: tuple[str, ...] = ()
    run: int | None = None
    k_ndim: int = 0
    penalty: Callable[[Params], Any] | None = None
    optimizer: Any = None

    @property
    def sign(self) -> int:
        """A lower tail is fitted as the upper tail of -x."""
        return 1 if self.tail == "upper" else -1

    @property
    def has_threshold(self) -> bool:
        return self.family in ("gpd", "point_process")

    @property
    def data_ndim(self) -> int:
        """The number of axes of one series."""
        return 2 if self.family == "r_largest" else 1

    @property
    def free(self) -> tuple[str, ...]:
        """Names of the parameters that are estimated."""
        names = NAMES[1:] if self.family == "gpd" else NAMES
        return tuple(name for name in names if name not in self.fixed)

    def essentials(self) -> "Model":
        """Only what a kernel reads, so that the other options cause no compilation."""
        return self._replace(run=None, k_ndim=0, penalty=None)
