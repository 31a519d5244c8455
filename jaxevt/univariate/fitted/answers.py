"""The questions that a fit of one variable, its bootstrap and its posterior all answer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.pytree import Data, PyTree
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, notes_of, with_notes
from jaxevt.univariate.fitted.quantities import Chance, ReturnPeriod
from jaxevt.univariate.fitted.questions import Question

if TYPE_CHECKING:
    from jaxevt.univariate.fitted.base import Fitted

R = TypeVar("R", bound=Tabular)


class Answering(Tabular, Generic[R]):
    """The fit reads each question, and a subclass answers it in its own way."""

    @property
    def period_unit(self) -> str:
        """What return periods count, such as "years", or "blocks" of unknown length."""
        return notes_of(self).blocks if self._fitted is self else self._fitted.period_unit

    @labelled("period", points="at")
    def return_level(self, period: Data, *, at: Data | None = None, over: Data | None = None) -> R:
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
            The level in the data's units, shaped batch + the points of ``at`` + period.
            It is an `Estimate` from a fit, a `Bootstrap` from refits, or a posterior's `Credible`.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> levels = evt.fit_gev(maxima).return_level([10, 100])
            >>> print(levels.value.round(), levels.interval().upper.round())
            [ 79. 110.] [ 90. 155.]
        """
        return self._ask("return_level", self._fitted._level_question(period, at, over))

    @labelled("x", points="at")
    def return_period(self, x: Data, *, at: Data | None = None) -> R:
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
            The period in `Fit.period_unit`, shaped batch + the points of ``at`` + x.
            It is an `Estimate` from a fit, a `Bootstrap` from refits, or a posterior's `Credible`.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).return_period([80, 100]).value.round())
            [11. 49.]
        """
        self._fitted._warn_of_periods()
        question = self._fitted._question("return_period", ReturnPeriod(as_float(x, "x")), at)
        return with_notes(self._ask("return_period", question), period_unit=self.period_unit)

    @labelled("x", points="at")
    def exceedance_probability(self, x: Data, *, at: Data | None = None) -> R:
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
            The chance, from 0 to 1, shaped batch + the points of ``at`` + x.
            It is an `Estimate` from a fit, a `Bootstrap` from refits, or a posterior's `Credible`.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).exceedance_probability([80, 100]).value.round(2))
            [0.09 0.02]
        """
        name, fit = "exceedance_probability", self._fitted
        answer = self._ask(name, fit._question(name, Chance(as_float(x, "x")), at))
        unit = "observation" if fit.model._family.has_rate else self.period_unit.removesuffix("s")
        return with_notes(answer, remark=f"The chance is that of one {unit}")

    @labelled()
    def estimate(self, fn: str | Callable[[PyTree], Data]) -> R:
        r"""Estimates a parameter, or any function of the parameters, with its error and interval.

        Use it for a quantity that has no method of its own, such as an end point or a ratio of two
        risks. A fit's error comes from the delta method, which takes the function to be linear near
        the estimate:

        .. math:: \mathrm{se} = \sqrt{g^T V g}

        Here :math:`g` is the function's gradient, which JAX works out, and :math:`V` the covariance
        of the estimates.

        Args:
            fn: The name of a parameter, such as "shape", or of its slopes, such as "loc_slopes". Or
                a JAX function from the parameters of one series to a number or an array. Those of
                a `Fit` come as `Parameters`, and those of a `ModelFit` like its ``params``.

        Returns:
            Its value, shaped batch + the function's own shape.
            It is an `Estimate` from a fit, a `Bootstrap` from refits, or a posterior's `Credible`.

        Example:
            The upper end point of a law with a negative shape:

            >>> fit = evt.fit_gev(evt.GEV(10, 2, -0.25).sample(0, (5000,)))
            >>> print(f"{fit.estimate(lambda p: p.loc - p.scale / p.shape).value:.0f}")
            18
            >>> lower, upper = fit.estimate("shape").interval()
            >>> print(f"{lower:.2f} to {upper:.2f}")
            -0.28 to -0.25
        """
        return self._ask("estimate", self._fitted._question_of(fn))

    @property
    def _fitted(self) -> "Fitted":
        return vars(self)["fit"]

    def _ask(self, name: str, question: Question) -> R:
        raise NotImplementedError
