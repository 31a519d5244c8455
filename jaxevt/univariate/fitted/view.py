"""The parameters of one series, as a user's function of them sees them."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.inputs.matching import by_name
from jaxevt._core.pytree import Array, Data, Numbers
from jaxevt._core.results.tabular import notes_of
from jaxevt.distributions import Distribution
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.paths import by_parameter, in_one_order, series_first
from jaxevt.univariate.fitted.tail import Tail
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.parameters import as_mapping


@dataclasses.dataclass(frozen=True)
class Needs:
    """What a fit's law depends on.

    Attributes:
        sizes: The number of covariates of each parameter that has any; a threshold counts as one.
        names: What the user called those covariates, where known.
        is_of_peaks: Whether the law is that of cluster peaks.
    """

    family: Family
    sizes: Mapping[str, int]
    names: Mapping[str, Sequence[Hashable] | None]
    is_of_peaks: bool

    def points(
        self, given: Data, name: str = "at", fit: Fitted | None = None
    ) -> tuple[dict[str, Numbers], tuple[int, ...]]:
        """Covariate values as (points, p) by name, and the shape that the points came in.

        With a `fit`, they may be labelled by its series, whose axes then come first.
        """
        if not self.sizes:
            raise ValueError(f"this fit has no covariates: leave out {name}")
        given = by_parameter(name, given, {key: self.names.get(key) for key in self.sizes})
        given = as_mapping(name, given, '{"loc": 2050}', [*self.family.names, "threshold"])
        if set(given) != set(self.sizes):
            raise ValueError(
                f"{name} has values for {list(given)}, but the parameters with covariates "
                f"are {list(self.sizes)}: give values for exactly those"
            )
        points, several = {}, [key for key, size in self.sizes.items() if size > 1]
        series = [] if fit is None else [axis.name for axis in notes_of(fit).series]
        for key, values in in_one_order(name, given, series, several).items():
            label, size = f"{name}[{key!r}]", self.sizes[key]
            if fit is not None:
                own = None if size > 1 else self.names.get(key) or []
                values = series_first(label, values, fit, own)
            values = as_float(by_name(label, values, self.names.get(key)), label)
            if size == 1 and (values.ndim < 2 or values.shape[-1] != 1):
                values = values[..., None]
            if values.shape[-1:] != (size,):
                raise ValueError(f"{label} has shape {values.shape}: pass (..., {size})")
            points[key] = values
        try:
            shape = np.broadcast_shapes(*(values.shape[:-1] for values in points.values()))
        except ValueError:
            shapes = {key: values.shape[:-1] for key, values in points.items()}
            raise ValueError(f"the points of {name} do not broadcast: {shapes}") from None
        return {
            key: namespace(v).broadcast_to(v, (*shape, v.shape[-1])).reshape(-1, v.shape[-1])
            for key, v in points.items()
        }, shape

    def refuse(self, purpose: str) -> None:
        if self.sizes:
            own = [self.names.get(name) or [None] for name in self.sizes]
            known = dict.fromkeys(label for labels in own for label in labels)
            example = ", ".join(
                f"{name!r}: ..." for name in (self.sizes if None in known else known)
            )
            raise ValueError(
                f"{purpose} depends on the covariates of this fit: "
                f"choose their values with fit.at({{{example}}}), or at= where there is one"
            )


class Parameters:
    """The parameters of one series, as your function in `Fit.estimate` receives them.

    You never make one yourself. It has the parameters by name, as ``p.shape``, and unpacks as
    `Params` does. With covariates they are those at zero. Its methods are like those of `Fit`, but
    give plain numbers without errors, and their arguments broadcast. The measures of `jaxevt.risk`
    take it in place of a fit.

    Example:
        How many times likelier has a trend made it to pass 90?

        >>> years = np.arange(1961, 2021)
        >>> maxima = evt.GEV(50, 10, 0.1).sample(0, (60,)) + 0.3 * (years - 1961)
        >>> fit = evt.fit_gev(maxima, covariates={"loc": years})
        >>> def ratio(p):
        ...     now, then = p.at({"loc": 2020}), p.at({"loc": 1961})
        ...     return now.exceedance_probability(90) / then.exceedance_probability(90)
        >>> print(f"{fit.estimate(ratio).value:.0f}")
        7
    """

    def __init__(self, tail: Tail, needs: Needs) -> None:
        self._tail, self._needs = tail, needs

    def __getattr__(self, name: str) -> Array:
        if name == "_tail":
            raise AttributeError(name)
        return getattr(self._tail.params, name)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._tail.params)

    def __len__(self) -> int:
        return len(self._tail.params)

    def __getitem__(self, index: int) -> Array:
        return self._tail.params[index]

    def __repr__(self) -> str:
        return repr(self._tail.params)

    @property
    def rate(self) -> Array | None:
        """For `fit_gpd`, the share of observations that exceed the threshold; otherwise None."""
        return self._tail.rate

    @property
    def slopes(self) -> dict[str, Array]:
        """By parameter name, the slopes on its covariates, with one entry for each covariate."""
        return self._tail.slopes

    @property
    def dist(self) -> Distribution:
        """The law that these parameters give, as for `Fit.dist`."""
        self._needs.refuse("dist")
        return self._tail.dist

    def at(self, covariates: Data) -> "Parameters":
        """Gives the parameters at chosen values of the covariates.

        Args:
            covariates: Their values, as for `Fit.at`.

        Returns:
            `Parameters` without covariates, with an entry for each point.

        Example:
            How far has the location moved?

            >>> years = np.arange(1961, 2021)
            >>> maxima = evt.GEV(50, 10, 0.1).sample(0, (60,)) + 0.3 * (years - 1961)
            >>> fit = evt.fit_gev(maxima, covariates={"loc": years})
            >>> rise = fit.estimate(lambda p: p.at({"loc": 2020}).loc - p.at({"loc": 1961}).loc)
            >>> print(f"{rise.value:.0f}, standard error {rise.se:.0f}")
            25, standard error 5
        """
        return self._at(*self._needs.points(covariates))

    def return_level(self, period: Data, *, over: Data | None = None) -> Array:
        """Which level is passed once in a given period, under these parameters?

        It is the value of `Fit.return_level`, without its error.

        Args:
            period: The return period, in `Fit.period_unit`.
            over: One path of covariate values, as for `Fit.return_level`. For the level at a
                single point, call `Parameters.at` first.

        Returns:
            The level, in the data's units; NaN if it would lie short of the threshold.

        Example:
            How much higher is the 100-year level than the 10-year one?

            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> fit = evt.fit_gev(maxima)
            >>> gap = fit.estimate(lambda p: p.return_level(100) - p.return_level(10))
            >>> print(f"{gap.value:.0f}, standard error {gap.se:.0f}")
            31, standard error 9
        """
        periods = self._read(period, "period")
        if over is None:
            return self._settled("return_level").return_level(periods)
        path, shape = self._needs.points(over, "over")
        if len(shape) > 1:
            raise ValueError(f"over has points of shape {shape}: pass one path, for one series")
        return self._at(path, (-1,))._tail.level_over_path(periods)

    def exceedance_probability(self, x: Data) -> Array:
        """What is the chance of passing a given level, under these parameters?

        It is the value of `Fit.exceedance_probability`, without its error.

        Args:
            x: The level, in the data's units.

        Returns:
            The chance in one block or, for `fit_gpd`, in one observation, where it is NaN short of
            the threshold.

        Example:
            The chance of passing 100 at least once in 30 years:

            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> fit = evt.fit_gev(maxima)
            >>> risk = fit.estimate(lambda p: 1 - (1 - p.exceedance_probability(100)) ** 30)
            >>> print(f"{risk.value:.2f}")
            0.46
        """
        return self._settled("exceedance_probability").chance(self._read(x, "x"))

    def return_period(self, x: Data) -> Array:
        """How long is it between events that pass a given level, under these parameters?

        It is the value of `Fit.return_period`, without its error.

        Args:
            x: The level, in the data's units.

        Returns:
            The mean time, in `Fit.period_unit`. It is infinite past the end point, and NaN short
            of the threshold of a `fit_gpd`.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(f"{evt.fit_gev(maxima).estimate(lambda p: p.return_period(80)).value:.0f}")
            11
        """
        return self._settled("return_period").return_period(self._read(x, "x"))

    def _read(self, values: Data, name: str) -> Array:
        return jnp.asarray(as_float(values, name), self[0].dtype)

    def _settled(self, purpose: str) -> Tail:
        self._needs.refuse(purpose)
        return self._tail

    def _at(self, points: Mapping[str, Numbers], shape: tuple[int, ...]) -> "Parameters":
        shaped = {k: self._read(v, k).reshape(*shape, v.shape[-1]) for k, v in points.items()}
        return Parameters(
            self._tail.at(shaped), dataclasses.replace(self._needs, sizes={}, names={})
        )
