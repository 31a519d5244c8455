"""What all fits of one variable share: their questions, and the data that they keep."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.batching.axes import numbered
from jaxevt._core.batching.single_steps import by_numpy_if_small
from jaxevt._core.checks import check_values
from jaxevt._core.compilation.user_code import current, has_user_code
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pickling import attach, attached, stored
from jaxevt._core.pytree import Array, Data, Numbers, PyTree, owned
from jaxevt._core.results.estimates import Estimate, Interval, with_inference
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, notes_of, with_notes
from jaxevt._core.results.text import Text
from jaxevt._core.status import RecordWarning, usable, warn
from jaxevt.distributions import Distribution
from jaxevt.univariate.fitted import report
from jaxevt.univariate.fitted.data import Checksums, Observations
from jaxevt.univariate.fitted.paths import as_path
from jaxevt.univariate.fitted.quantities import (
    Chance,
    PathLevel,
    Quantity,
    ReturnLevel,
    ReturnPeriod,
    UserFunction,
)
from jaxevt.univariate.fitted.questions import (
    AS_FITTED,
    Parametric,
    Parent,
    Question,
    warn_of_range,
)
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


@stored("Asked")
class Asked(NamedTuple):
    """A fit and a question, from which the intervals of the answer are made on demand."""

    fit: "Fitted"
    question: Question

    @property
    def methods(self) -> tuple[str, ...]:
        """Here the library chooses an interval: the first of these."""
        model = self.fit.model
        if model.clustered or model.function:  # for which no ellipsoid holds its level
            return "profile", "bootstrap"
        if model.method == "mle" and self.fit._observations is not None:
            return "profile", "ellipsoid", "bootstrap"
        return "ellipsoid", "profile", "bootstrap"

    @property
    def lacks_data(self) -> bool:
        return self.methods[0] == "profile" and self.fit._observations is None

    def interval(self, level: float, method: str) -> Interval:
        from jaxevt.univariate.inference.intervals import interval_by  # which makes fits itself

        return interval_by(method, self.fit, self.question, level)


class Fitted(Parametric):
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

    @property
    def period_unit(self) -> str:
        """What return periods count. It is "years" if the values are so labelled, or "blocks"."""
        return notes_of(self).blocks

    @labelled("period", points="at")
    def return_level(
        self,
        period: Data,
        *,
        at: Data | None = None,
        over: Data | None = None,
    ) -> Estimate:
        r"""Which level is passed once in a given period, on average?

        The 100-year level of annual maxima has a chance of 1 in 100 of being passed in any one
        year. For a `GEV` law with location :math:`\mu`, scale :math:`\sigma` and shape :math:`\xi`,
        the level for a period of :math:`T` blocks is

        .. math:: z_T = \mu + \frac{\sigma}{\xi} \left((-\log(1 - 1/T))^{-\xi} - 1\right)

        Any other law of maxima likewise gives its quantile at :math:`1 - 1/T`. For a `GPD` over the
        threshold :math:`u`, which a share :math:`\zeta` of the observations exceed, it is

        .. math:: z_T = u + \frac{\sigma}{\xi} \left((T m \zeta)^\xi - 1\right)

        where :math:`m` is ``per_year``, or 1 without it. The error and the interval include
        the uncertainty of that share. For a lower tail, the level is the one that the data falls
        below so rarely.

        Args:
            period: The return period, a number or a grid, in `Fit.period_unit`. That is blocks for
                maxima; for a GPD fit it is years, or observations without ``per_year``. A level
                that would lie short of the threshold is NaN with status `INVALID`.
            at: For a fit with covariates, their values, as for `Fit.at`. Each point gets a level.
            over: Instead, a path of such values in equal steps of time, as the days of a year or
                the years of a design life. The level is then the one that is passed once in
                ``period`` on average along the path. Axes before the path's own give each series of
                the batch its own path, as do a DataFrame's columns if they are the fit's series.

        Returns:
            An `Estimate` in the data's units, shaped batch + the points of ``at`` + period.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> levels = evt.fit_gev(maxima).return_level([10, 100])
            >>> print(levels.value.round(), levels.interval().upper.round())
            [ 79. 110.] [ 90. 155.]
        """
        return self._ask("return_level", self._level_question(period, at, over))

    @labelled("x", points="at")
    def return_period(self, x: Data, *, at: Data | None = None) -> Estimate:
        r"""How long is it, on average, between events that pass a given level?

        Use it to say how rare an observed event was. It is the inverse of `Fit.return_level`:

        .. math:: T(x) = \frac{1}{m \, p(x)}

        Here :math:`p(x)` is the `Fit.exceedance_probability` of the level :math:`x`, and :math:`m`
        is 1, or the ``per_year`` of a `fit_gpd` that has one. Past the fitted end point the period
        is infinite, with status `IRREGULAR`, and its interval still has a lower bound.

        Args:
            x: The level, in the data's units: a number or a grid.
            at: For a fit with covariates, their values, as for `Fit.at`.

        Returns:
            An `Estimate` in `Fit.period_unit`, shaped batch + the points of ``at`` + x.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).return_period([80, 100]).value.round())
            [11. 49.]
        """
        answer = self._ask("return_period", self._period_question(x, at))
        return with_notes(answer, period_unit=self.period_unit)

    @labelled("x", points="at")
    def exceedance_probability(self, x: Data, *, at: Data | None = None) -> Estimate:
        r"""What is the chance of passing a given level in one block, or in one observation?

        For maxima it is the chance :math:`1 - G(x)` in one block, where :math:`G` is the fitted
        distribution function and :math:`x` the level. For `fit_gpd` it is the chance in one
        observation:

        .. math:: p(x) = \zeta \left(1 + \xi \frac{x - u}{\sigma}\right)^{-1/\xi}

        Here :math:`\zeta` is the share of observations above the threshold :math:`u`,
        :math:`\sigma` the scale and :math:`\xi` the shape. In a declustered fit, that is the chance
        that an observation is a cluster's peak beyond the level. For a lower tail, to pass a level
        is to fall below it.

        Short of the threshold of a `fit_gpd` the model says nothing, and the result is NaN with
        status `INVALID`. Past the fitted end point it is 0, with status `IRREGULAR` and no error;
        its interval still has an upper bound.

        Args:
            x: The level, in the data's units: a number or a grid.
            at: For a fit with covariates, their values, as for `Fit.at`.

        Returns:
            An `Estimate` from 0 to 1, shaped batch + the points of ``at`` + x.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).exceedance_probability([80, 100]).value.round(2))
            [0.09 0.02]
        """
        answer = self._ask("exceedance_probability", self._chance_question(x, at))
        unit = "observation" if self.model._family.has_rate else self.period_unit.removesuffix("s")
        return with_notes(answer, remark=f"The chance is that of one {unit}")

    @labelled()
    def estimate(self, fn: str | Callable[[PyTree], Data]) -> Estimate:
        r"""Estimates a parameter, or any function of the parameters, with its error and interval.

        Use it for a quantity that has no method of its own, such as an end point or a ratio of two
        risks. The error comes from the delta method, which takes the function to be linear near the
        estimate:

        .. math:: \mathrm{se} = \sqrt{g^T V g}

        Here :math:`g` is the function's gradient, which JAX works out, and :math:`V` the covariance
        of the estimates.

        Args:
            fn: The name of a parameter, such as "shape", or of its slopes, such as "loc_slopes". Or
                a JAX function from the parameters of one series to a number or an array. Those of
                a `Fit` come as `Parameters`, and those of a `ModelFit` like its ``params``.

        Returns:
            An `Estimate` shaped batch + the function's own shape.

        Example:
            The upper end point of a law with a negative shape:

            >>> fit = evt.fit_gev(evt.GEV(10, 2, -0.25).sample(0, (5000,)))
            >>> print(f"{fit.estimate(lambda p: p.loc - p.scale / p.shape).value:.0f}")
            18
            >>> lower, upper = fit.estimate("shape").interval()
            >>> print(f"{lower:.2f} to {upper:.2f}")
            -0.28 to -0.25
        """
        return self._ask("estimate", self._question_of(fn))

    def summary(self) -> str:
        """Describes the fit in a table of its estimates, their errors and its status.

        For over 12 series, it shows the spread of the estimates and counts the statuses.

        Returns:
            The table, as text.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).summary())
            GEV fit (mle) to 60 blocks
                   estimate        se
            loc      52.146    1.6224
            scale    11.281     1.182
            shape  0.046...  0.087...
            log-likelihood -241.5..., AIC 489.1...
            OK: the estimate and its standard error stand
            ...
        """
        return Text(report.summary(self))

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
    def _observations(self) -> Observations | None:
        return cast(Observations | None, attached(self, "_data"))

    def _with_observations(self, data: Observations) -> Self:
        return attach(self.without_data(), "_data", data)

    def _as_parent_of(self, other: PyTree, points: PyTree, shape: tuple[int, ...]) -> PyTree:
        """`other` is this fit at those points, and takes its intervals from this one."""
        parent = Parent(self, owned(points), numbered(shape))
        return attach(other, "_parent", parent, not has_user_code(self.model))

    def _with_model(self, model: Model) -> Self:
        return dataclasses.replace(self, model=model)  # type: ignore[type-var]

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

    def _period_question(self, x: Data, at: Data | None) -> Question:
        warn_if_periods_count_rows(self, _BY_DATES)
        return self._question("return_period", ReturnPeriod(as_float(x, "x")), at)

    def _chance_question(self, x: Data, at: Data | None) -> Question:
        return self._question("exceedance_probability", Chance(as_float(x, "x")), at)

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

    def _with_intervals(self, answer: Estimate, question: Question) -> Estimate:
        fit: Fitted = self
        parent = cast(Parent | None, attached(self, "_parent"))
        if parent and (whole := cast(Fitted, parent.fit))._observations is not None:
            fit, question = whole, Question(question.quantity, *parent[1:], sees="family")
        question = owned(question)
        is_storable = not has_user_code((fit.model, jax.tree.structure(question)))
        return with_inference(answer, Asked(fit, question), is_storable)

    def _check_period(self, period: Numbers) -> None:
        check_period(period, self.model._family.has_rate, self.period_unit == "years")
        warn_if_periods_count_rows(self, _BY_DATES)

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

    def _bartlett_constant(self) -> int:
        """b, where a deviance from this fit's n points is about 1 + b / n times too large."""
        raise NotImplementedError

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


_BY_DATES = "jaxevt.dated.fit_gpd works it out from the dates"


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
