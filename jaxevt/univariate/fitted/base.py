"""What all fits of one variable share: how they read a question, and the data that they keep."""

from collections.abc import Callable
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.batching.axes import numbered
from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.checks import check_values
from jaxevt._core.compilation.user_code import current, has_user_code
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pickling import attach
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, replaced
from jaxevt._core.results.estimates import Estimate, Interval
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.summary import Row, Summary
from jaxevt._core.results.tabular import Tabular, notes_of
from jaxevt._core.status import RecordWarning, usable, warn
from jaxevt.distributions import Distribution
from jaxevt.univariate.fitted import report
from jaxevt.univariate.fitted.answers import Answering
from jaxevt.univariate.fitted.data import Checksums, Observations
from jaxevt.univariate.fitted.paths import as_path
from jaxevt.univariate.fitted.quantities import (
    PathLevel,
    Quantity,
    ReturnLevel,
    UserFunction,
)
from jaxevt.univariate.fitted.questions import (
    AS_FITTED,
    Parametric,
    Question,
    warn_of_range,
)
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


class Fitted(Parametric, Answering[Estimate]):
    """A fit of one variable."""

    model: Model
    params: PyTree
    se: PyTree
    cov: Array | None
    loglik: Array
    aic: Array
    resolution: Array | None
    _source: Checksums | None

    @property
    def converged(self) -> Array:
        """Whether each series has an estimate, as it does with the status `OK` or `IRREGULAR`."""
        return by_numpy_if_small(usable, self.status)

    @labelled(data="x")
    def with_data(
        self,
        x: Data | Censored,
        *,
        covariates: PyTree = None,
        clusters: Data | None = None,
        axis: int | None = None,
    ) -> Self:
        """Gives a fit its data back, for profile intervals, tests, the bootstrap and figures.

        A fit has no data after it leaves your own `jit` or `vmap`, after `Fit.without_data`, or if
        an earlier release pickled it. Other data than the fit's is refused or, under `jit`, gets
        the status `INVALID`.

        Args:
            x: The data that was fitted. After `jaxevt.dated.fit_gpd` with a separation, that is
                `jaxevt.dated.decluster` of the record.
            covariates, clusters, axis: Those of the fit. Only the bootstrap needs the clusters.

        Returns:
            The same fit, with the data.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> fit = jax.jit(evt.fit_gev)(maxima)
            >>> fit.with_data(maxima).return_level(100).interval().method
            'profile'
        """
        from jaxevt.univariate.estimation.again import with_given_data  # which makes fits itself

        return with_given_data(self, x, covariates, axis, clusters)

    # Of the batch

    @property
    def _fitted(self) -> "Fitted":
        return self

    @property
    def _observations(self) -> Observations | None:
        return cast(Observations | None, self._data_kept)

    def _with_observations(self, data: Observations) -> Self:
        return attach(self.without_data(), "_data", data)

    def _has_user_code(self) -> bool:
        return has_user_code(self.model)  # which is quicker than to search the whole tree

    def _methods(self, question: Question) -> tuple[str, ...]:
        if self.model.clustered or self.model.function:  # for which no ellipsoid holds its level
            return "profile", "bootstrap"
        if self.model.method == "mle" and self._observations is not None:
            return "profile", "ellipsoid", "bootstrap"
        return "ellipsoid", "profile", "bootstrap"

    def _interval(self, question: Question, level: float, method: str) -> Interval:
        from jaxevt.univariate.inference.intervals import interval_by  # which makes fits itself

        return interval_by(method, self, question, level)

    def _with_model(self, model: Model) -> Self:
        return replaced(self, model=model)

    def _question(self, purpose: str, quantity: Quantity, at: Data | None) -> Question:
        points, shape = self._points(at, "at", purpose)
        return Question(quantity, points, numbered(shape))

    def _level_question(self, period: Data, at: Data | None, over: Data | None) -> Question:
        check_at_or_over(at, over)
        periods = as_float(period, "period")
        self._check_period(periods)
        if over is None:
            return self._question("return_level", ReturnLevel(periods), at)
        return Question(PathLevel(periods), path=as_path(*self._points(over, "over", ""), self))

    def _question_of(self, fn: str | Callable[[PyTree], Data]) -> Question:
        if isinstance(fn, str):
            return self._named(fn)
        function, shape = self._traced(fn)
        return Question(UserFunction(function, numbered(shape)), sees="params")

    def _traced(self, fn: Callable[..., Data], *others: PyTree) -> tuple[Partial, tuple[int, ...]]:
        """A user's function as it is now, and the shape of its result.

        It takes arguments like the `others`, and then what `_seen` gives.
        """
        if not callable(fn):
            raise TypeError(f"fn must be a function of the parameters, or a name, but got {fn!r}")

        def of_seen(fn: Partial, *arguments: PyTree) -> Array:
            value = fn(*arguments[:-1], self._for_users(arguments[-1]))
            if isinstance(value, (dict, Estimate)):
                raise TypeError(f"fn must return a number or an array, not {type(value).__name__}")
            return jnp.asarray(value, self.loglik.dtype)

        ndim, own = self.status.ndim, fn if isinstance(fn, Partial) else Partial(fn)
        one = jax.tree.map(lambda a: np.zeros(a.shape[ndim:], a.dtype), self._bare())
        seen = jax.eval_shape(lambda fit: fit._seen(fit._vector()[0], AS_FITTED), one)
        examples = varying((*others, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), seen)))
        function, result = current(Partial(of_seen, own), *examples, for_later=True)
        return function, result.shape

    def _ask(self, name: str, question: Question) -> Estimate:
        answer = self._by_delta_method(question)
        warn_of_range(name, answer, self.status)
        return self._with_intervals(answer, question)

    def _check_period(self, period: Numbers) -> None:
        check_period(period, self.model._family.has_rate, self.period_unit == "years")
        self._warn_of_periods()

    def _warn_of_periods(self) -> None:
        warn_if_periods_count_rows(self, "jaxevt.dated.fit_gpd works it out from the dates")

    def _points(
        self, given: Data | None, name: str, purpose: str
    ) -> tuple[PyTree, tuple[int, ...]]:
        """Covariate values with one axis of points, and the shape that those came in."""
        raise NotImplementedError

    def _named(self, name: str) -> Question:
        raise NotImplementedError

    def _for_users(self, seen: PyTree) -> PyTree:
        """What a user's function gets, from what `_seen` gives."""
        return seen

    def __repr__(self) -> str:
        return report.headline(self)

    def _title(self) -> str:
        return report.title(self)

    def _summary(self) -> Summary:
        return report.summary(self)

    def _rows(self) -> list[Row]:
        """Those of its summary."""
        raise NotImplementedError

    @property
    def _size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self._one_params()))

    @property
    def _coefficient_counts(self) -> dict[str, int]:
        """Of those that were estimated, by parameter where the library knows them."""
        return {"in all": self._size}

    def _one_params(self) -> PyTree:
        return jax.tree.map(lambda a: np.zeros(a.shape[self.status.ndim :], a.dtype), self.params)

    # Of one series

    def _with_cov(self, cov: Array, status: Array) -> dict[str, PyTree]:
        """The fields that change with the covariance of `_vector`."""
        raise NotImplementedError

    def _start(self, model: Model) -> PyTree:
        """The `Series.init` of a refit."""
        raise NotImplementedError

    def _upper_tail_law(self, model: Model, series: Series) -> Distribution:
        """That of each observation."""
        raise NotImplementedError


F = TypeVar("F", bound=Fitted)


def warn_if_periods_count_rows(fit: Tabular, remedy: str = "") -> None:
    """Whoever passes dated data has periods in years in mind."""
    if fit._unit() == "observations" and notes_of(fit).is_dated:
        warn(
            "the data has dates, but the fit has no per_year, so return periods count "
            f"observations and not years: pass per_year= when fitting{remedy and '; ' + remedy}",
            RecordWarning,
        )


def check_period(period: Numbers, has_rate: bool, yearly: bool) -> None:
    if has_rate and yearly:
        check_values("period", period, lambda v: v > 0, "a positive number of years")
    else:
        unit = "observation" if has_rate else "block"
        check_values("period", period, lambda v: v > 1, f"more than 1 {unit}")
    check_values("period", period, np.isfinite, "finite (see dist.support() for end points)")


def check_at_or_over(at: Data | None, over: Data | None) -> None:
    if at is not None and over is not None:
        raise ValueError("pass at= for a level at each point, or over= for one level over them all")


def check_independent(fit: Fitted, purpose: str) -> None:
    if fit.model.clustered:
        raise ValueError(
            f"{purpose} takes the observations to be independent, but the fit has clusters: use "
            "the intervals of its answers"
        )


def as_periods(period: Data) -> np.ndarray:
    periods = np.atleast_1d(np.asarray(as_float(period, "period")))
    if periods.ndim > 1:
        raise ValueError(f"period has shape {periods.shape}: pass one number or a list")
    return periods
