"""The parameters of one series, as a user's function of them sees them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.inputs.matching import by_name
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.pytree import Array, Data, Numbers
from jaxevt._core.results.tabular import notes_of
from jaxevt._core.status import usable
from jaxevt.distributions import Reflected
from jaxevt.univariate.fitted import levels
from jaxevt.univariate.fitted.levels import Tail
from jaxevt.univariate.fitted.paths import in_one_order, series_first
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.parameters import as_mapping
from jaxevt.univariate.models.regression import Regression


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
    names: Mapping[str, Any]
    is_of_peaks: bool

    def points(
        self, given: Any, name: str = "at", fit: Any = None
    ) -> tuple[dict[str, Numbers], tuple[int, ...]]:
        """Covariate values as (points, p) by name, and the shape that the points came in.

        With a `fit`, they may be labelled by its series, whose axes then come first.
        """
        given = as_mapping(name, given, '{"loc": 2050}', [*self.family.names, "threshold"])
        if set(given) != set(self.sizes) or not given:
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
            example = ", ".join(f"{name!r}: ..." for name in self.sizes)
            raise ValueError(
                f"{purpose} depends on the covariates of this fit: "
                f"choose their values with fit.at({{{example}}}), or at= where there is one"
            )


def as_users_law(tail: Tail) -> Any:
    """The law of the data in its own sign."""
    if tail.family.mirrored:
        return tail.law.law
    return tail.law if tail.sign > 0 else Reflected(tail.law)


class Parameters:
    """What the function in `Fit.estimate` or `profile_interval` gets: one series' parameters.

    It has them by name, as `p.shape`, and unpacks as `Fit.params` does. With covariates they are
    those at zero. The methods give plain numbers, and their arguments broadcast. The
    measures of `jaxevt.risk` take it in place of a fit.

    Example:
        >>> x = evt.GEV(10, 2, 0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(x, covariates={"loc": np.arange(1961, 2021)})
        >>> def ratio(p):
        ...     now, then = p.at({"loc": 2020}), p.at({"loc": 1961})
        ...     return now.exceedance_probability(15) / then.exceedance_probability(15)
        >>> fit.estimate(ratio).se.shape
        ()
    """

    def __init__(self, tail: Tail, regression: Regression | None, needs: Needs) -> None:
        self._tail, self._regression, self._needs = tail, regression, needs

    def __getattr__(self, name: str) -> Any:
        if name == "_tail":
            raise AttributeError(name)
        return getattr(self._tail.params, name)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._tail.params)

    def __len__(self) -> int:
        return len(self._tail.params)

    def __getitem__(self, index: Any) -> Any:
        return self._tail.params[index]

    def __repr__(self) -> str:
        return repr(self._tail.params)

    @property
    def rate(self) -> Any:
        """For a GPD fit, the share of observations that exceed the threshold."""
        return self._tail.rate

    @property
    def slopes(self) -> dict[str, Array]:
        """By parameter name, the slopes (p,) on its covariates."""
        found = self._regression
        return {
            name: matmul(basis.whitener, getattr(found.coefficients, name)[1:])
            for name, basis in (found.bases.items() if found else ())
            if found
        }

    @property
    def dist(self) -> Any:
        """The law, as `Fit.dist`."""
        self._needs.refuse("dist")
        return as_users_law(self._tail)

    def at(self, covariates: Mapping[str, Data]) -> "Parameters":
        """The parameters at covariate values, which are as for `Fit.at`."""
        return self._at(*self._needs.points(covariates))

    def return_level(self, period: Data, *, over: Mapping[str, Data] | None = None) -> Array:
        """As `Fit.return_level`."""
        periods = jnp.asarray(as_float(period, "period"), self[0].dtype)
        if over is None:
            return self._asked(levels.return_level, periods)
        path, shape = self._needs.points(over, "over")
        if len(shape) > 1:
            raise ValueError(f"over has points of shape {shape}: pass one path, for one series")
        return self._level_over(path, periods)

    def exceedance_probability(self, x: Data) -> Array:
        """As `Fit.exceedance_probability`."""
        return self._asked(levels.exceedance_probability, as_float(x, "x"))

    def return_period(self, x: Data) -> Array:
        """As `Fit.return_period`."""
        return self._asked(levels.return_period, as_float(x, "x"))

    def _asked(self, question: Any, *values: Numbers) -> Array:
        self._needs.refuse(question.__name__)
        value, status, *_ = question(self._tail, *(jnp.asarray(v, self[0].dtype) for v in values))
        return jnp.where(usable(status), value, jnp.nan)

    def _at(self, points: Mapping[str, Any], shape: tuple[int, ...]) -> "Parameters":
        params, family = self._tail.params, self._needs.family
        points = {name: jnp.asarray(v, self[0].dtype) for name, v in points.items()}
        if self._regression is not None:
            params = self._regression.params(family, points)
        if "threshold" in points:
            params = params._replace(loc=points["threshold"][:, 0])
        params = params._make(value.reshape(shape) for value in jnp.broadcast_arrays(*params))
        settled = dataclasses.replace(self._needs, sizes={}, names={})
        return Parameters(dataclasses.replace(self._tail, params=params), None, settled)

    def _level_over(self, points: Mapping[str, Any], period: Array) -> Array:
        tail = self._at(points, (-1,))._tail
        return tail.sign * levels.level_over_path(tail.family, tail.law, 1 / (period * tail.yearly))
