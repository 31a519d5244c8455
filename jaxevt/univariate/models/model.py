"""What is fitted, as opposed to the data it is fitted to."""

import dataclasses
from typing import Any, NamedTuple

from optax import GradientTransformation

from jaxevt.distributions.base import Distribution
from jaxevt.univariate.models import families
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.function import Function
from jaxevt.univariate.models.likelihood import Tie
from jaxevt.univariate.models.parameters import Penalty


class Model(NamedTuple):
    """The options that a fit was made with.

    Every fit keeps them as its ``model``, so that profiles and bootstraps refit the same thing.
    You read one, but never need to make one.

    Attributes:
        family: What was fitted: "gev", "gpd", "point_process", "r_largest", "model" for
            `fit_model`, or the name of ``law``.
        method: How the parameters were estimated, such as "mle" for maximum likelihood.
        tail: "upper" for large values, or "lower" for small ones.
        fixed: The names of the parameters that were held at given values.
        run: The run length that was used to decluster, or 0 if that was a ``separation`` in time.
            It is None if every exceedance was fitted.
        k_ndim: How many trailing axes of the batch come from a grid of ``k``.
        penalty: The function that was added to the negative log-likelihood, if any.
        optimizer: The optax optimiser, if any.
        law: The `Distribution` class given to `fit_distribution`, unless that is the `GEV`.
        mirrored: Whether a lower tail is that of the law itself, and not the upper tail of the
            negated data.
        censored: Whether the data was `Censored`.
        varying: Whether the threshold was `Varying`.
        function: The function given to `fit_model`.
        clustered: Whether the errors allow for clusters.
        steps: The most steps that the optimiser of `fit_model` takes.
        tied: The names of a location and a scale that covariates move in proportion, as in an
            `attribution` with ``model="scale"``.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> model = evt.fit_gev(maxima, fixed={"shape": 0}).model
        >>> model.family, model.method, model.fixed, model.free
        ('gev', 'mle', ('shape',), ('loc', 'scale'))
    """

    family: str
    method: str = "mle"
    tail: str = "upper"
    fixed: tuple[str, ...] = ()
    run: int | None = None
    k_ndim: int = 0
    penalty: Penalty | None = None
    optimizer: GradientTransformation | None = None
    law: type[Distribution] | None = None
    mirrored: bool = False
    censored: bool = False
    varying: bool = False
    function: Function | None = None
    clustered: bool = False
    steps: int | None = None
    tied: tuple[str, str] | None = None

    @property
    def _family(self) -> Family:
        family = families.find(self.family, self.law, self.mirrored)
        return dataclasses.replace(family, tie=Tie(*self.tied)) if self.tied else family

    @property
    def sign(self) -> int:
        """The sign that makes the tail an upper one, which is 1, or -1 for a lower tail."""
        return 1 if self.tail == "upper" else -1

    @property
    def has_threshold(self) -> bool:
        """Whether only values beyond a threshold are fitted, as in `fit_gpd`."""
        return self._family.has_threshold

    @property
    def data_ndim(self) -> int:
        """The number of axes of one series, which is 2 for `fit_r_largest` and otherwise 1."""
        return self._family.data_ndim

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated, and not fixed or set by the threshold."""
        held = (*self.fixed, *self._family.given)
        return tuple(name for name in self._family.names if name not in held)

    def essentials(self) -> "Model":
        """Drops the options that the compiled fitting program does not read.

        Fits that differ only in those options then share one program. The library calls this
        itself; an analysis has no need of it.

        Returns:
            A `Model` with ``run``, ``k_ndim``, ``penalty``, ``function`` and ``clustered`` at their
            defaults.

        Example:
            >>> evt.Model("gpd", run=3).essentials() == evt.Model("gpd")
            True
        """
        return self._replace(run=None, k_ndim=0, penalty=None, function=None, clustered=False)

    def _of_law(self) -> "Model":
        """Only what it takes to make the law from its parameters."""
        law = {name: getattr(self, name) for name in ("tail", "law", "mirrored", "tied")}
        return Model(self.family, **law)


def model_of(family: Family, **options: Any) -> Model:
    law = None if families.is_named(family) else family.law
    return Model(family.name, law=law, mirrored=family.mirrored, **options)
