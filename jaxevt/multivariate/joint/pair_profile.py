"""The profile likelihood of a chance or a slope, under two margins and a copula."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.numerics.linalg import diagonal, matmul, positive_inverse, square_root
from jaxevt._core.optimize.solver import Objective
from jaxevt._core.parameters import Range
from jaxevt._core.pytree import Array, pytree, static
from jaxevt._core.status import Status, failure, first_status, usable
from jaxevt.copulas.base import parameter_fields
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit, JointChance
from jaxevt.multivariate.joint.columns import signs_of
from jaxevt.multivariate.joint.dependence_search import holding, unbounded, with_pins
from jaxevt.multivariate.joint.pair_estimation import (
    JointOptions,
    JointProblem,
    Start,
    joint_problem,
    terms_of,
)
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.univariate.estimation.objective import LOWEST_SHAPE
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.inference.bounds import Optimum, Sides, bounds, normal_quantile
from jaxevt.univariate.models.families import MAXIMA
from jaxevt.univariate.models.series import Series

_INSIDE = 1e-4  # how far the ends of a copula's range are moved in, as in the fit
# A chance of passing both levels follows the lighter of two fitted tails, and so comes out too low.
# By simulation, its upper cut-off needs 1 + this / sqrt(n), for n maxima or exceedances.
_BIAS_OF_BOTH = {"gev": 1.3, "gpd": 2}


def _folded(t: Array, allowed: Range) -> Array:
    """A parameter from the whole line. An end of its range is then a minimum like any other."""
    low, high = allowed.low + _INSIDE, allowed.high - _INSIDE
    if math.isinf(low) and math.isinf(high):
        return t
    if math.isinf(low) or math.isinf(high):
        return high - t**2 if math.isinf(low) else low + t**2
    return low + (high - low) * jnp.sin(t) ** 2


def _unfolded(value: Array, allowed: Range) -> Array:
    low, high = allowed.low + _INSIDE, allowed.high - _INSIDE
    if math.isinf(low) and math.isinf(high):
        return value
    if math.isinf(low) or math.isinf(high):
        return jnp.sqrt(jnp.maximum(high - value if math.isinf(low) else value - low, _INSIDE))
    return jnp.arcsin(jnp.sqrt(jnp.clip((value - low) / (high - low), _INSIDE, 1 - _INSIDE)))


@pytree
class _Profiled:
    """Its argument has the margins' part of theta, the copula `_folded`, and then any rates.

    Attributes:
        pins: The fixed entries of the problem's theta.
        rate_root: The rates are taken as normal on the log scale. This gives them from standard
            normal entries.
    """

    problem: JointProblem
    pins: dict[int, Array]
    rate: Array | None
    rate_root: Array
    ranges: tuple[Range, ...] = static()

    def _split(self, point: Array) -> list[Array]:
        return jnp.split(point, [point.size - len(self.rate_root)])

    def _theta(self, own: Array) -> Array:
        size = self.problem.start.size
        pairs = zip(own[size:], self.ranges, strict=True)
        free = [unbounded(_folded(t, allowed), *allowed[:2]) for t, allowed in pairs]
        return with_pins(jnp.concatenate([own[:size], jnp.stack(free)]), self.pins)

    def vector(self, point: Array) -> Array:
        own, rest = self._split(point)
        vector = self.problem.vector(self._theta(own))
        if self.rate is None:
            return vector
        return jnp.append(vector, self.rate * jnp.exp(matmul(self.rate_root, rest) / self.rate))

    def value(self, point: Array) -> Array:
        (own, rest), problem = self._split(point), self.problem
        return problem.likelihood.value(self._theta(own), problem.rows) + jnp.sum(rest**2) / 2

    def derivatives(self, point: Array) -> tuple[Array, Array, Array]:
        """By the chain rule, since each entry of theta follows from one of the point."""
        (own, rest), problem = self._split(point), self.problem
        ones = jnp.ones_like(own)
        (theta, slope), (_, bend) = jax.jvp(
            lambda t: jax.jvp(self._theta, (t,), (ones,)), (own,), (ones,)
        )
        value, gradient, hessian = problem.likelihood.derivatives(theta, problem.rows)
        hessian = hessian * jnp.outer(slope, slope) + jnp.diag(gradient * bend)
        hessian = jnp.pad(hessian, (0, rest.size)) + jnp.diag(jnp.append(0 * own, 0 * rest + 1))
        is_pinned = np.isin(np.arange(point.size), [*self.pins])
        value += jnp.sum(rest**2) / 2
        return holding(is_pinned, value, jnp.append(gradient * slope, rest), hessian)

    def objective(self) -> Objective:
        return Objective(
            self.value,
            self.derivatives,
            lambda point, direction: 0.5 / jnp.max(jnp.abs(self._split(direction)[0])),
            lambda point: jnp.any(point[self.problem.shapes] < LOWEST_SHAPE),
            self.problem.n,
        )


def _at_optimum(
    pair: Series, held: Mapping[str, Array], fit: BivariateFit, width: int | None
) -> tuple[_Profiled, Array, Array]:
    """The likelihood in the fit's own units, its optimum, and whether the data is the fit's."""
    if width is not None:
        listed = terms_of(pair._replace(skipped=0), width)[0].n
        pair = pair._replace(skipped=fit.n - listed)
    table, pair, terms = terms_of(pair, width)
    family, starts = type(fit.copula), []
    for j, sign in enumerate(signs_of(fit.tails)):
        if fit._trends is not None:
            own, _, bases = fit._trends.margins[j]
        else:
            own, bases = MAXIMA.linked(each[j][None] for each in fit.margins), {}
        starts.append(Start(own._replace(loc=sign * own.loc), dict(bases), fit.status))
    problem = joint_problem(
        JointOptions(family, fit.tails, None), table, pair, terms, starts, usable(fit.status)
    )
    fields, pins = parameter_fields(family), dict(problem.pins)
    for place, field in enumerate(fields, problem.start.size):
        if field.name in held:
            pins[place] = unbounded(held[field.name], *field.metadata["range"])
    ranges = tuple(map(Range.of, fields))
    root = (
        jnp.zeros((0, 0), fit.loglik.dtype) if fit.rate is None else square_root(fit._rates_cov())
    )
    folded = [
        _unfolded(getattr(fit.copula, f.name), own) for f, own in zip(fields, ranges, strict=True)
    ]
    point = jnp.concatenate(
        [lax.stop_gradient(problem.start), jnp.stack(folded), jnp.zeros(len(root), root.dtype)]
    )
    found = _Profiled(problem, pins, fit.rate, root, ranges)
    loglik = lax.stop_gradient(problem.constant - found.value(point))
    return found, point, _is_near(loglik, fit)


def is_fit_of(
    pair: Series, held: Mapping[str, Array], fit: BivariateFit, width: int | None
) -> Array:
    if fit.margins is not None:
        return _at_optimum(pair, held, fit, width)[2] | ~usable(fit.status)
    table = complete_rows(pair.x)
    terms = fit.copula._logpdf(*jnp.where(table.present[None], table.uniform(), 0.5))
    is_same = _is_near(jnp.sum(terms, where=table.present), fit) & (table.n == fit.n)
    return is_same | ~usable(fit.status)


def _is_near(loglik: Array, fit: BivariateFit) -> Array:
    return jnp.abs(loglik - fit.loglik) < 1e-2 + 1e-4 * fit.n


def profile_bounds(
    pair: Series,
    held: Mapping[str, Array],
    fit: BivariateFit,
    question: Question,
    level: Array,
    bartlett: Array,
    width: int | None,
    **grids: Array,
) -> Sides:
    fit = lax.stop_gradient(fit)
    likelihood, point, is_same = _at_optimum(pair, held, fit, width)
    lowest, _, hessian = lax.stop_gradient(likelihood).derivatives(point)
    cov, is_minimum = positive_inverse(hessian)
    # Near independence, some families' likelihood is flat, and no search would find its way out.
    is_flat = (fit.status != Status.OK) & ~(is_minimum & (jnp.max(diagonal(cov)) < 10))
    status = first_status(failure(fit.status), (~is_same | is_flat, Status.INVALID))
    n = fit.n if fit.rate is None else fit.n * jnp.min(fit.rate)
    optimum, z = Optimum(point, lowest, cov, status), normal_quantile(level, bartlett, n)
    is_of_both = isinstance(own := question.quantity, JointChance) and ~own.is_either
    upper = 1 + is_of_both * _BIAS_OF_BOTH[fit.kind] / jnp.sqrt(n.astype(z.dtype))
    return bounds(likelihood, optimum, fit, question, grids, z, upper=upper)
