"""The member of any family that has given L-moments, and the fit that rests on it."""

import math
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.numerics.linalg import matmul, transform_cov
from jaxevt._core.optimize.implicit import differentiable
from jaxevt._core.optimize.solver import Objective, minimize
from jaxevt._core.pytree import Array, pytree, static
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.distributions.base import Distribution, guarded
from jaxevt.distributions.lmoments import as_ratios, covariance, integrate
from jaxevt.univariate.estimation.lmoments import sample_lmoments
from jaxevt.univariate.estimation.maximum_likelihood import problem_derivatives
from jaxevt.univariate.estimation.starts import Anchors, guessed_params
from jaxevt.univariate.fitted.fit import Fit, make_fit
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series
from jaxevt.univariate.models.symmetries import Symmetries, symmetries


def matched_orders(law: type[Distribution], held: Collection[str]) -> tuple[int, ...]:
    """The places of the first L-moments that tell the free parameters apart."""
    (shift, _, spread, is_symmetric), size = symmetries(law), len(law._ranges()) - len(held)
    silent = {2, 4, 6, 8} if is_symmetric else set()
    silent |= {0} if is_symmetric and shift and shift.name in held else set()
    silent |= {1} if shift and spread and spread.name in held and shift.name not in held else set()
    return tuple(r for r in range(size + len(silent)) if r not in silent)[:size]


@pytree
class _Match:
    """A sum of squares that is 0 at the answer. A location or scale follows from the rest.

    Attributes:
        target: The L-moments, not as ratios.
        held: Fixed parameters, on their link scales.
        solved: The parameters that need no search: none, a factor, or a location and a scale.
    """

    target: Array
    held: Mapping[str, Array]
    family: Family = static()
    orders: tuple[int, ...] = static()
    movers: Symmetries = static()
    solved: tuple[str, ...] = static()

    @property
    def sought(self) -> list[str]:
        return [name for name in self.family.names if name not in (*self.held, *self.solved)]

    @property
    def units(self) -> Array:
        shift = self.movers.shift
        unit = lax.stop_gradient(self.target[1])
        return jnp.array(
            [unit if shift and n == shift.name else 1 for n in self.sought], unit.dtype
        )

    def standard(self, theta: Array) -> tuple[dict[str, Array], Array, Array]:
        """The parameters with 0 for those solved, that law's L-moments, and whether it has any."""
        at = dict.fromkeys(self.solved, jnp.zeros((), theta.dtype)) | dict(self.held)
        at |= dict(zip(self.sought, theta * self.units, strict=True))
        law = self.family.member(at[name] for name in self.family.names)
        return at, *integrate(law._nodes(theta.dtype), len(self.target))

    def misses(self, theta: Array) -> Array:
        own, orders = self.standard(theta)[1], np.array(self.orders)
        if not self.solved:
            return ((own - self.target) / self.target[1])[orders]
        own, target = (as_ratios(v).at[0].set(jnp.arcsinh(v[0] / v[1])) for v in (own, self.target))
        return (own - target)[orders[2:] if len(self.solved) == 2 else np.delete(orders, 1)]

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        slopes, misses = jax.jacfwd(lambda at: (self.misses(at),) * 2, has_aux=True)(theta)
        return jnp.sum(misses**2) / 2, matmul(misses, slopes), matmul(slopes.T, slopes)

    def objective(self) -> Objective:
        return Objective(
            lambda theta: jnp.sum(self.misses(theta) ** 2) / 2,
            self.derivatives,
            lambda theta, direction: 0.5 / jnp.max(jnp.abs(direction) / (1 + jnp.abs(theta))),
            lambda theta: jnp.array(False),
            jnp.int32(1),
            takes_final_step=True,
        )

    def starts(self) -> Array:
        y = jnp.array([-1.2, 0.4, 4], self.target.dtype)
        x = self.target[0] + self.target[1] / math.log(2) * (y - np.euler_gamma)
        guesses = guessed_params(self.family, Anchors(tuple(x), tuple(y)))  # type: ignore[arg-type]
        columns = [self.family.ranges[name].link(guesses[name]) for name in self.sought]
        return jnp.stack(columns, axis=1) / self.units[None]

    def params(self, theta: Array) -> tuple[Array, Array]:
        at, own, has_mean = self.standard(theta)
        factor, (_, mover, _, _) = self.target[1] / own[1], self.movers
        if len(self.solved) == 2:
            at |= dict(
                zip(self.solved, (self.target[0] - factor * own[0], jnp.log(factor)), strict=True)
            )
        elif self.solved and mover:
            at[mover.name] = jnp.log(factor) / mover.gain
        return jnp.stack(self.family.unlinked(at[name] for name in self.family.names)), has_mean


def from_lmoments(
    law: type[Distribution], target: Array, fixed: Mapping[str, Array], active: Array
) -> tuple[Array, Array]:
    """The parameters of the member that has these L-moments (not ratios), and if there is one."""
    family, movers, orders = Family(law), symmetries(law), matched_orders(law, fixed)
    choices = [(movers.shift, movers.spread), (movers.factor,)] if orders[:2] == (0, 1) else []
    names = [tuple(mover.name for mover in each if mover) for each in choices if all(each)]
    solved = next((each for each in names if not set(each) & set(fixed)), ())
    held = {name: family.ranges[name].link(value) for name, value in fixed.items()}
    # At an L-skewness of -1 or 1, all values but one are tied.
    extreme = jnp.abs(target[2:3]) > (1 - 1e3 * jnp.finfo(target.dtype).eps) * target[1]
    active &= (target[1] > 0) & ~(jnp.any(extreme) & (2 in orders))
    match = _Match(target, held, family, orders, movers, solved)
    theta, constant = jnp.zeros(0, target.dtype), lax.stop_gradient(match)
    if match.sought:
        solution = minimize(constant.objective(), constant.starts(), active)
        active &= usable(solution.status)
        theta = differentiable(problem_derivatives, solution, match).point
    params, has_mean = frozen_unless(active, match).params(theta)
    return params, active & has_mean & jnp.all(jnp.isfinite(params))


def fit_by_lmoments(series: Series, model: Model) -> Fit:
    family, selection = model._family, model._family.select(series)
    law, ok = family.law_of_points, usable(selection.status)
    fixed, points = frozen_unless(ok, (series.fixed, selection.points))
    order = max(2, matched_orders(law, fixed)[-1] + 1)

    def solve(target: Array) -> tuple[Array, tuple[Array, Array]]:
        params, is_found = from_lmoments(law, target, fixed, ok)
        return params, (params, is_found)

    slopes, (params, is_found) = jax.jacfwd(solve, has_aux=True)(sample_lmoments(points.x, order))
    slopes, params, x = frozen_unless(is_found, (slopes, params, points.x))
    member = law(**family.params(params)._asdict())
    of_sample, is_regular = covariance(member._nodes(params.dtype), order)
    status = first_status(
        failure(selection.status), (~is_found, Status.BOUNDARY), (~is_regular, Status.IRREGULAR)
    )
    signs = jnp.array(
        [family.loc_sign(model.sign) if n == "loc" else 1 for n in family.names], x.dtype
    )
    of_sample = jnp.where(is_regular, of_sample, 0) / selection.n.astype(x.dtype)
    loglik = jnp.sum(jnp.where(jnp.isnan(x), 0, guarded(member, "logpdf", x)))
    cov = transform_cov(signs[:, None] * slopes, of_sample)
    loglik += family.log_stretch(points)
    return make_fit(model, series, selection, signs * params, cov, loglik, status)
