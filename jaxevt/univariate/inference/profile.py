"""Profile-likelihood intervals."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jax.tree_util import Partial

from jaxevt._core.batching.axes import per_series
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.numerics.linalg import matmul, positive_inverse
from jaxevt._core.numerics.loops import map_few
from jaxevt._core.optimize.plateau import leave_plateau, standard_error
from jaxevt._core.optimize.profile import profile_bound
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import Interval
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, frozen_unless, reported, usable
from jaxevt.univariate.estimation.again import read_fitted
from jaxevt.univariate.estimation.batches import map_model, penalty_as_tree
from jaxevt.univariate.estimation.functions import function_problem
from jaxevt.univariate.estimation.set_up import set_up
from jaxevt.univariate.fitted.base import bartlett_constant
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.levels import Tail
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.inference.free_rate import FreeRate
from jaxevt.univariate.models.likelihood import predictors
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


@labelled("period", data="x")
def profile_interval(
    fit: Fit | ModelFit,
    x: Data | Censored,
    what: str | Callable[[Any], Any],
    *,
    period: Data | None = None,
    level: float = 0.95,
    covariates: Any = None,
    at: Any = None,
    over: Any = None,
    small_sample: bool = False,
    axis: int | None = None,
) -> Interval:
    r"""Gives a confidence interval for a return level or a parameter, from the profile likelihood.

    This is the interval to report for a likelihood fit. Unlike the symmetric `Estimate.interval`
    it follows the skew of the likelihood, which matters for long return periods. It holds the
    values :math:`\psi` of the quantity that a likelihood-ratio test does not reject:

    .. math:: 2 (\hat\ell - \ell_p(\psi)) \le c

    Here :math:`\hat\ell` is the log-likelihood of the fit, and the profile :math:`\ell_p(\psi)` is
    the highest one among parameters that give the value :math:`\psi`. The cut-off :math:`c` is the
    quantile at ``level`` of the chi-squared law with one degree of freedom: 3.84 for 0.95.

    A side is infinite (0 for the scale) if the profile does not fall to the cut-off, or first runs
    into a region where the likelihood is unbounded, such as shape -1. The rate of exceedance of a
    `fit_gpd` is profiled too, and a penalty stays in the likelihood. For a `fit_model` with
    clusters, the cut-off grows by the ratio of the variance that allows for them (the sandwich
    variance) to the plain one.

    Calibration: with only 12 clusters the interval covers 87%, so pass `small_sample=True`.

    Args:
        fit: A `Fit` or `ModelFit` by maximum likelihood.
        x: The data that was fitted, again. Other data is refused, or reported as `INVALID`.
        what: The quantity: a parameter's name, or "return_level". With covariates it may be a name
            like "loc_slopes", which appends an axis for the covariates. Or any function of the
            parameters, as for `Fit.estimate`, such as ``lambda p: p.return_period(120)``.
        period: For "return_level", the return period: a number or a grid.
        level: The confidence level.
        covariates, axis: Those of the fit, again.
        at: Covariate values, as for `Fit.at`. For a parameter they default to zero.
        over: A path of covariate values, as for `Fit.return_level`.
        small_sample: Whether to widen the interval for a short record. Use it with under 100
            exceedances, or a trend in a short record. It multiplies the cut-off by a Bartlett
            factor, which was found by simulation: :math:`1 + 3/n` for :math:`n` maxima and
            :math:`1 + 6/n` for :math:`n` exceedances, with :math:`2/n` more for each covariate.

            With clusters it takes a quantile of Student's t law instead, and a steadier ratio:
            that of the clusters' squared scores (gradients of the log-likelihood) to the single
            values'. That trusts the law of each value.

    Returns:
        An `Interval` in the quantity's units. Its ends are shaped batch + the points of ``at`` +
        period, or batch + the function's own shape.

    Example:
        The interval of the 100-year level reaches much further up than down:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> fit = evt.fit_gev(maxima)
        >>> lower, upper = evt.profile_interval(fit, maxima, "return_level", period=100)
        >>> print(f"{fit.return_level(100).value:.0f}, from {lower:.0f} to {upper:.0f}")
        110, from 94 to 154

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    series = read_fitted(fit, x, covariates, axis)
    if fit.model.method != "mle":
        raise ValueError(f"the fit's method is {fit.model.method!r}: a profile needs 'mle'")
    check_level(level)
    if what in ("return_period", "exceedance_probability"):
        raise ValueError(f"for what={what!r}, pass a function: lambda p: p.{what}(value)")
    if (period is None) == (what == "return_level") or (period is None and over is not None):
        raise ValueError(
            f"what={what!r} with period={period!r}: only 'return_level' needs one, or takes over="
        )
    name, question, path, points, shape, choice = _read_what(fit, what, period, at, over)
    start = fit._one_params() if isinstance(fit, ModelFit) else None
    arguments = {
        "fit": per_series(fit._bare(), fit.status.ndim),
        "penalty": penalty_as_tree(fit.model, series.x.dtype, start),
        "question": question,
        "path": path,
        "points": points,
        "tail_probability": (1 - level) / 2,
        "bartlett": _correction(fit, small_sample),
    }
    grids = {"index": _numbered(shape), "choice": choice}
    sides = map_model(_profile, fit.model, series, arguments, grids=grids, options={"what": name})
    reported("profile_interval", sides, lambda: _advice(fit, sides.status))
    return Interval(sides.lower, sides.upper)


def _correction(fit: Any, is_wanted: bool) -> float:
    """The Bartlett constant. With clusters, it only says whether their correction is wanted."""
    if not fit.model.clustered:
        return bartlett_constant(fit, is_wanted)
    return float(is_wanted)


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _read_what(fit: Any, what: Any, period: Any, at: Any, over: Any) -> tuple[Any, ...]:
    """A name that is profiled in standard units, or else a question; and the grids of either."""
    family, is_function = fit.model._kind, isinstance(fit, ModelFit)
    if is_function and fit.cov is None:
        raise ValueError("a profile needs the Hessian, which so many parameters do not have")
    if not callable(what):
        if is_function:
            names = list(fit.params) if isinstance(fit.params, Mapping) else []
        else:
            names = [*fit.model.free, *(f"{name}_slopes" for name in fit.slopes)]
        check_choice("what", what, [*names, "return_level"])
    if period is not None:
        fit._check_period(choice := as_float(period, "period"))
        is_standard = family.shapes and family.law_of_points is family.law and not family.mirrored
        if not is_standard or over is not None or fit.model.varying:
            return _as_question(fit, *fit._level_question(choice, at, over))
        if at is None:
            fit._tail("return_level")
    elif callable(what) or is_function:
        if at is not None:
            raise ValueError("at= goes with a name: let the function choose its own covariates")
        return _as_question(fit, fit._of_parameters(what if callable(what) else itemgetter(what)))
    elif what in fit.model.free:
        choice = _numbered(())
    else:
        choice = _numbered(fit.slopes[what.removesuffix("_slopes")].value.shape[-1:])
    return what, None, None, *(({}, ()) if at is None else fit._points(at)), choice


def _as_question(fit: Any, question: Any, path: Any = None) -> tuple[Any, ...]:
    question, shape = fit._as_it_is_now(question, path)
    return None, question, path, {}, (), _numbered(shape)


def _advice(fit: Any, status: Array) -> str:
    if not np.any((np.asarray(status).T == Status.INVALID) & np.asarray(fit.converged).T):
        return ""
    if fit.model.penalty is not None:
        return "The data, or a variable that the penalty reads, may have changed since the fit"
    return "The data or covariates may not be the fit's, or the fit has no answer to what was asked"


class Sides(NamedTuple):
    lower: Array
    upper: Array
    status: Array


def at_optimum(
    model: Model, series: Series, fit: Any, penalty: Any, width: int | None
) -> tuple[Any, Array, Any]:
    """The fit's objective, its solution in that objective's terms, and any bases of covariates."""
    if series.function is not None:
        plain, _ = function_problem(model, series, penalty, fit.params)
        return plain.whitened()[0], plain.zero, {}
    problem, _, bases, *_ = set_up(model, series, model._kind.select(series, width), penalty)
    coefficients = fit._as_regression(model._kind).coefficients
    return problem, lax.stop_gradient(problem).theta_of(coefficients), bases


def checked_optimum(problem: Any, optimum: Array, fit: Any) -> tuple[Array, Array, Array]:
    """The objective there, its inverse Hessian, and a status that is `INVALID` for other data."""
    lowest, gradient, hessian = problem.derivatives(optimum)
    cov, _ = positive_inverse(hessian)
    is_flat = matmul(gradient, matmul(cov, gradient)) < 1e-2
    same = jnp.abs(problem.loglik(optimum, lowest) - fit.loglik) < 1e-2 + 1e-5 * fit.n
    return lowest, cov, first_status(failure(fit.status), (~(is_flat & same), Status.INVALID))


def critical_root(tail_probability: Array, bartlett: Array, fit: Any) -> Array:
    """The square root of the deviance at which an interval ends."""
    stretch = jnp.sqrt(1 + bartlett / fit.n.astype(bartlett.dtype))
    return (-ndtri(tail_probability) * stretch).astype(fit.loglik.dtype)


def _as_student(normal: Array, clusters: Array) -> Array:
    """Student's quantile by Fisher's expansion, for a variance that was divided by their number."""
    freedom, square = clusters.astype(normal.dtype) - 1, normal**2
    stretch = 1 + (square + 1) / (4 * freedom) + (5 * square**2 + 16 * square + 3) / 96 / freedom**2
    return normal * stretch * jnp.sqrt(1 + 1 / freedom)


def _entry(question: Any, fit: Any, choice: Array, vector: Array) -> Array:
    return jnp.ravel(question(fit, vector))[choice]


def _profile(
    series: Series,
    fit: Any,
    penalty: Any,
    question: Any,
    path: Any,
    points: Mapping[str, Array],
    tail_probability: Array,
    bartlett: Array,
    index: Array,
    choice: Array,
    model: Model,
    width: int | None,
    what: str | None,
) -> Sides:
    fit, family = lax.stop_gradient(fit), model._kind
    question = None if question is None else Partial(lambda ask, *rest: ask(*rest), question, path)
    problem, optimum, bases = at_optimum(model, series, fit, penalty, width)
    constant = lax.stop_gradient(problem)
    lowest, cov, status = checked_optimum(constant, optimum, fit)
    normal, parameter = (
        critical_root(tail_probability, bartlett * (not model.clustered), fit),
        (what or "").removesuffix("_slopes"),
    )
    over = (fit.rate, None, fit.per_year) if family.has_rate else ()
    tail = Tail(family, model.sign, fit.params, None, None, *over)
    whole, frees_rate = problem, family.has_rate and what in (None, "return_level")
    if frees_rate:
        whole = FreeRate(problem, fit.rate, fit.n_total)
        constant, optimum, cov = (
            lax.stop_gradient(whole),
            jnp.pad(optimum, (0, 1)),
            whole.widened(cov),
        )

    def quantity(theta: Array, problem: Any, design: Any, choice: Array, question: Any) -> Array:
        """What is profiled: a question's answer, or else in standard units and on a link scale."""
        if what is None:
            return _entry(question, fit, choice, problem.vector(theta))
        yearly = tail.yearly
        if frees_rate:
            yearly *= problem.rate_at(theta) / fit.rate
            theta, problem = theta[:-1], problem.problem
        if parameter != what:
            return matmul(bases[parameter].whitener[choice], theta[problem.slices[parameter]][1:])
        at = jax.tree.map(jnp.squeeze, predictors(problem.coefficients(theta), design, problem.tie))
        if what == "return_level":
            return family.level(family.member(at), 1 / (choice * yearly))
        return getattr(at, what)

    def in_user_units(value: Array) -> Array:
        if what is None:
            return value
        if what == "return_level":
            return model.sign * (problem.center + problem.spread * value)
        origin, unit = problem.units(parameter)
        sign = problem.sign if parameter == "loc" else 1
        if parameter != what:
            return sign * unit * value
        return family.ranges[what].inverse_link(sign * (origin + unit * value))

    def side(index: Array, choice: Array, sign: Array) -> tuple[Array, Array]:
        design = {
            name: basis(points[name][index] if points else jnp.zeros_like(basis.center))
            for name, basis in bases.items()
        }
        asked = design, choice, question

        def signed(theta: Array) -> Array:
            return sign * quantity(theta, constant, *lax.stop_gradient(asked))

        objective, z = constant.objective(), normal
        covered = tail.covers(1 / (choice * tail.yearly)) if what == "return_level" else True
        plateau = leave_plateau(objective, signed, optimum, cov, z) if what is None else None
        start = optimum if plateau is None else plateau.start
        se = standard_error(signed, start, cov)
        has_slope = jnp.isfinite(signed(start) + se) & (se > 0)
        covered &= has_slope if plateau is None else has_slope | plateau.is_on
        if model.clustered:
            answer = partial(_entry, question, fit, choice)
            robust = standard_error(answer, vector := constant.vector(start), fit.cov)
            single = standard_error(answer, vector, fit._clustering.single_cov)
            steady = robust / single * _as_student(z, fit._clustering.number)
            widened = jnp.where(bartlett > 0, steady, robust / se * z)
            z = lax.stop_gradient(jnp.where(has_slope, widened, z))
            covered &= z > 0
        own = first_status(failure(status), (~covered, Status.INVALID))
        bound = profile_bound(objective, signed, optimum, lowest, se, z, usable(own), plateau)
        found = usable(own) & (bound.status == Status.OK)
        # One more Newton step. By the envelope theorem it also carries the exact gradient.
        live, asked = frozen_unless(found, (whole, asked))
        rise = live.value(bound.point) - live.value(optimum)
        value = quantity(bound.point, live, *asked)
        value += sign * (z**2 / 2 - rise) / jnp.where(found, bound.slope, 1)
        unbounded = usable(own) & (bound.status == Status.BOUNDARY)
        value = jnp.where(found, value, jnp.where(unbounded, sign * jnp.inf, jnp.nan))
        return in_user_units(value), first_status(failure(own), (jnp.isnan(value), bound.status))

    grid = jnp.meshgrid(index, choice, jnp.array([-1, 1], normal.dtype), indexing="ij")
    bounds, statuses = map_few(side, *(axis.ravel() for axis in grid))
    bounds, statuses = bounds.reshape(grid[0].shape), statuses.reshape(grid[0].shape)
    flipped = model.sign < 0 if what == "return_level" else parameter == "loc" and problem.sign < 0
    return Sides(bounds[..., int(flipped)], bounds[..., 1 - flipped], jnp.max(statuses, axis=-1))
