"""What is fitted, as opposed to the data it is fitted to."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxevt.univariate.models import families
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.likelihood import Tie
from jaxevt.univariate.models.parameters import Params


class Model(NamedTuple):
    """The options of a fit, kept so that profiles and bootstraps refit the same thing.

    Attributes:
        family: "gev", "gpd", "point_process", "r_largest", "model", or the name of `law`.
        method: How the parameters are estimated.
        tail: "upper" or "lower".
        fixed: Names of the parameters that the user fixed.
        run: The run length used to decluster, if any.
        k_ndim: How many trailing batch axes come from a grid of k.
        penalty: The user's penalty, if any.
        optimizer: The user's optimiser, if any.
        law: The `Distribution` class given to `fit_distribution`, unless that is the GEV.
        mirrored: Whether a lower tail is that of the law itself, and not the upper tail of -x.
        censored: Whether the data was `Censored`.
        varying: Whether the threshold was `Varying`.
        function: The function given to `fit_model`.
        clustered: Whether its errors allow for clusters.
        steps: The most steps that its optimiser takes.
        tied: The names of a location and a scale that covariates move in proportion, as in an
            `attribution` with `model="scale"`.
    """

    family: str
    method: str = "mle"
    tail: str = "upper"
    fixed: tuple[str, ...] = ()
    run: int | None = None
    k_ndim: int = 0
    penalty: Callable[[Params], Any] | None = None
    optimizer: Any = None
    law: Any = None
    mirrored: bool = False
    censored: bool = False
    varying: bool = False
    function: Any = None
    clustered: bool = False
    steps: int | None = None
    tied: tuple[str, str] | None = None

    @property
    def _kind(self) -> Family:
        family = families.find(self.family, self.law, self.mirrored)
        return dataclasses.replace(family, tie=Tie(*self.tied)) if self.tied else family

    @property
    def sign(self) -> int:
        """A lower tail is handled as the upper tail of -x."""
        return 1 if self.tail == "upper" else -1

    @property
    def has_threshold(self) -> bool:
        return self._kind.has_threshold

    @property
    def data_ndim(self) -> int:
        """The number of axes of one series."""
        return self._kind.data_ndim

    @property
    def free(self) -> tuple[str, ...]:
        """Names of the parameters that are estimated."""
        held = (*self.fixed, *self._kind.given)
        return tuple(name for name in self._kind.names if name not in held)

    def essentials(self) -> "Model":
        """Only what a kernel reads, so that the other options cause no compilation."""
        return self._replace(run=None, k_ndim=0, penalty=None, function=None)


def model_of(family: Family, **options: Any) -> Model:
    law = None if families.is_named(family) else family.law
    return Model(family.name, law=law, mirrored=family.mirrored, **options)
