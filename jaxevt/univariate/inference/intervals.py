"""The intervals of a fit's answers, by each method."""

from collections.abc import Callable

import numpy as np

from jaxevt._core.checks import check_level
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.pytree import Data, PyTree
from jaxevt._core.results.estimates import Interval, found_by
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.estimation.batches import map_model, penalty_of
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.inference.bootstrap import bootstrap
from jaxevt.univariate.inference.bounds import Sides, warn_of_bounds
from jaxevt.univariate.inference.ellipsoid import ellipsoid_sides
from jaxevt.univariate.inference.profile import profile_bounds
from jaxevt.univariate.models.series import Series


def interval_by(method: str, fit: Fitted, question: Question, level: float) -> Interval:
    if method == "bootstrap":
        return bootstrap(fit)._by_refits("bootstrap", question).interval(level)  # type: ignore[arg-type, attr-defined]
    return _reported("interval", sides_by(method, fit, question, level), fit, method, level)


def sides_by(
    method: str, fit: Fitted, question: Question, level: float, small_sample: bool = True
) -> Sides:
    if method == "profile":
        return _profiled(*fit_and_series("a profile", fit), question, level, small_sample)
    if isinstance(fit, ModelFit) or fit.model.clustered:
        raise ValueError("with clusters or for your own model, no ellipsoid holds: use the profile")
    # By simulation, the estimates of other laws than the GEV and the GPD are further from normal.
    return ellipsoid_sides(fit, question, level, small_sample * (3 if fit.model.law else 1))


def _profiled(
    fit: Fitted, series: Series, question: Question, level: float, small_sample: bool
) -> Sides:
    if fit.model.method != "mle":
        raise ValueError(f"the fit's method is {fit.model.method!r}: a profile needs 'mle'")
    if fit.cov is None:
        raise ValueError("a profile needs the Hessian, which so many parameters do not have")
    arguments, grids = fit._arguments(question)
    bartlett = float(fit._bartlett_constant() * small_sample)
    arguments |= {"penalty": penalty_of(fit), "level": level, "bartlett": bartlett}
    return map_model(profile_bounds, fit.model, series, arguments, grids=grids)


def _reported(name: str, sides: Sides, fit: Fitted, method: str, level: float) -> Interval:
    warn_of_bounds(name, sides, fit.status, lambda status: _advice(fit, status, method))
    return found_by(method, level, sides.lower, sides.upper)


def _advice(fit: Fitted, status: np.ndarray, method: str) -> str:
    if method == "ellipsoid" and np.any(status == Status.IRREGULAR):
        is_mle = fit.model.method == "mle"
        remedy = "fit.with_data(x), for a profile" if is_mle else "method='bootstrap'"
        return f"A fit without errors has no ellipsoid: use {remedy}"
    if not np.any(status == Status.INVALID):
        return ""
    if fit.model.penalty is not None or fit.model.function is not None:
        return "A variable that the model or the penalty reads may have changed since the fit"
    return "The fit has no answer to what was asked"


@labelled("period", data="x")
def profile_interval(
    fit: Fit | ModelFit,
    x: Data | Censored | Callable[[PyTree], Data] | None = None,
    what: str | Callable[[PyTree], Data] | None = None,
    *,
    period: Data | None = None,
    level: float = 0.95,
    covariates: PyTree = None,
    at: PyTree = None,
    over: PyTree = None,
    small_sample: bool = True,
    axis: int | None = None,
) -> Interval:
    r"""Gives the profile-likelihood interval of a return level, a parameter or any function.

    It is the `Estimate.interval` of a likelihood fit's answers, so that is the shorter way to it.
    The interval holds the values :math:`\psi` of the quantity that a likelihood-ratio test does not
    reject:

    .. math:: 2 (\hat\ell - \ell_p(\psi)) \le c \, (1 + b / n)

    Here :math:`\hat\ell` is the log-likelihood of the fit, and the profile :math:`\ell_p(\psi)` is
    the highest one among parameters that give the value :math:`\psi`. The cut-off :math:`c` is the
    quantile at ``level`` of the chi-squared law with one degree of freedom: 3.84 for 0.95. The last
    factor is Bartlett's, for :math:`n` values. By simulation, :math:`b` is 3 for maxima and 6 for
    exceedances, or else the number of parameters, with 2 more for each covariate.

    A side is infinite (0 for the scale) if the profile does not fall to the cut-off, or first runs
    into a region where the likelihood is unbounded, such as shape -1. The rate of exceedance of a
    `fit_gpd` is profiled too, and a penalty stays in the likelihood. With clusters, the cut-off is
    from Student's t law, and grows by the design effect: the ratio of the clusters' squared scores
    (gradients of the log-likelihood) to the single values'. For all but slopes, it is at least the
    normal cut-off times the largest design effect of any parameter.

    Args:
        fit: A `Fit` or `ModelFit` by maximum likelihood.
        x: Only for a fit that has lost its data, as for `Fit.with_data`. Otherwise ``what`` may
            take its place.
        what: "return_level", or a name or a function as for `Fit.estimate`.
        period: For "return_level", the return period: a number or a grid.
        level: The confidence level.
        covariates, axis: With ``x``, those of the fit.
        at: Covariate values, as for `Fit.at`. For a parameter they default to zero.
        over: A path of covariate values, as for `Fit.return_level`.
        small_sample: False gives the textbook's interval, to compare with other software. It has
            no Bartlett factor and, with clusters, takes the ratio of the sandwich variance to the
            plain one.

    Returns:
        An `Interval` in the quantity's units. Its ends are shaped batch + the points of ``at`` +
        period, or batch + the function's own shape.

    Example:
        >>> fit = evt.fit_gev(evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,)))
        >>> bounds = evt.profile_interval(fit, "return_level", period=100, small_sample=False)
        >>> print(f"{bounds.lower:.0f} to {bounds.upper:.0f}")
        94 to 154

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    x, what = data_and_quantity(x, what)
    fit, series = fit_and_series("a profile", fit, x, covariates, axis)
    check_level(level)
    if what in ("return_period", "exceedance_probability"):
        raise ValueError(f"for what={what!r}, use fit.{what}(value).interval()")
    if (period is None) == (what == "return_level") or (period is None and over is not None):
        raise ValueError(
            f"what={what!r} with period={period!r}: only 'return_level' needs one, or takes over="
        )
    if period is not None:
        question = fit._level_question(period, at, over)
    elif at is None:
        question = fit._question_of(what)
    elif isinstance(fit, Fit) and what in fit.model._family.names:
        question = fit._question(str(what), fit._question_of(what).quantity, at)
    else:
        raise ValueError("at= goes with a parameter's name: a function chooses its own covariates")
    sides = _profiled(fit, series, question, level, small_sample)
    return _reported("profile_interval", sides, fit, "profile", level)


def data_and_quantity(x: PyTree, what: PyTree) -> tuple[PyTree, PyTree]:
    """From a call that may leave out the first."""
    if what is None and not (isinstance(x, str) or callable(x)):
        raise TypeError("what is missing: pass 'return_level', a parameter's name or a function")
    return (None, x) if what is None else (x, what)
