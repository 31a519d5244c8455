"""Fits y = a x + x^b z to one column, where x is the extreme one and both have Laplace margins.

The likelihood takes z to be normal. For a given b that is a weighted regression, which gives a and
the moments of z in closed form. So the search has one unknown, and a grid over all its range finds
the highest maximum, where a local search in four unknowns may stick at a lower one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.numerics.derivatives import partial_derivative
from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array
from jaxevt._core.status import Status, failure, first_status, frozen_unless, usable
from jaxevt.multivariate.conditional.constraints import allowed_slope

FEWEST_ROWS = 10
# At b = 1 the mean of z would stand for a.
LOWEST_B, HIGHEST_B = -5.0, 0.999
_FAR = [LOWEST_B, -4, -3, -2.4, -1.9, -1.5, -1.2]
_GRID = np.concatenate([_FAR, np.arange(-7, 7) / 7, [0.94, HIGHEST_B]])
# Constraints put kinks and gaps in the profile. Every a is allowed at b = 0, which is on the grid.
_FINE_GRID = np.concatenate([_FAR, np.arange(-25, 25) / 25, [HIGHEST_B]])
_HALVINGS = 22


class Regressed(NamedTuple):
    """The estimates for one column; `mu` and `sigma` are the mean and the deviation of z."""

    a: Array
    b: Array
    mu: Array
    sigma: Array
    loglik: Array
    status: Array


class _Rows(NamedTuple):
    """Those that are absent have x = 1 and y = 0."""

    x: Array
    y: Array
    present: Array

    def mean(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.present, terms, 0)) / jnp.sum(self.present).astype(
            terms.dtype
        )


def _profile(rows: _Rows, constrained: bool, b: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    """The least negative log-likelihood of a row, less a constant, and the a and z that give it."""
    log_x = jnp.log(rows.x)
    shrink = jnp.exp(-b * log_x)
    x, y = rows.x * shrink, rows.y * shrink
    x_mean, y_mean = rows.mean(x), rows.mean(y)
    x, y = x - x_mean, y - y_mean
    a, is_allowed = jnp.clip(rows.mean(x * y) / rows.mean(x * x), -1, 1), jnp.array(True)
    if constrained:
        a, is_allowed = allowed_slope(*rows, shrink, a, b)
    variance = rows.mean((y - a * x) ** 2)
    value = jnp.log(variance) / 2 + b * rows.mean(log_x)
    return jnp.where(is_allowed, value, jnp.inf), (a, y_mean - a * x_mean, variance)


def _troughs(values: Array) -> Array:
    """The places of the two lowest local minima; the lowest twice if it is alone."""
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    padded, best = jnp.pad(values, 1, constant_values=jnp.inf), jnp.argmin(values)
    is_other = (values < padded[:-2]) & (values <= padded[2:]) & (jnp.arange(len(values)) != best)
    second = jnp.argmin(jnp.where(is_other, values, jnp.inf))
    return jnp.stack([best, jnp.where(jnp.any(is_other), second, best)])


def _by_newton(value: Callable[[Array], Array], low: Array, start: Array, high: Array) -> Array:
    return increasing_root(partial_derivative(value, 0), low, high, start, steps=60)


def _by_halving(value: Callable[[Array], Array], low: Array, start: Array, high: Array) -> Array:
    def closer(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, lowest, reach = state
        tried = jnp.clip(best + jnp.array([-1, 1], best.dtype) * reach, low, high)
        values = jax.vmap(value)(tried)
        side = jnp.argmin(values)
        is_better = values[side] < lowest
        return jnp.where(is_better, tried[side], best), jnp.fmin(values[side], lowest), reach / 2

    reach = jnp.maximum(start - low, high - start) / 2
    return fori_loop(0, _HALVINGS, closer, (start, value(start), reach))[0]


def regress(x: Array, y: Array, present: Array, status: Array, constrained: bool) -> Regressed:
    """x must be positive. `status` is that of the margins. A `constrained` fit has no gradient."""
    rows = _Rows(jnp.where(present, x, 1), jnp.where(present, y, 0), present)
    eps, n = float(jnp.finfo(x.dtype).eps), jnp.sum(present).astype(x.dtype)
    on_a_line = ~(_profile(lax.stop_gradient(rows), False, 0 * n)[1][2] > eps)
    status = first_status(
        failure(status), (n < FEWEST_ROWS, Status.TOO_FEW), (on_a_line, Status.DEGENERATE)
    )
    rows = frozen_unless(usable(status) & (not constrained), rows)

    def value(b: Array) -> Array:
        return _profile(rows, constrained, b)[0]

    grid = jnp.asarray(_FINE_GRID if constrained else _GRID, x.dtype)
    places = _troughs(lax.stop_gradient(jax.vmap(value)(grid)))
    brackets = [grid[jnp.clip(places + step, 0, len(grid) - 1)] for step in (-1, 0, 1)]
    # In a bracket of no width, a search ends at once.
    is_wanted = usable(status) & jnp.array([True, places[0] != places[1]])
    brackets = [jnp.where(is_wanted, end, brackets[1]) for end in brackets]
    search = partial(_by_halving if constrained else _by_newton, value)
    found = lax.map(lambda ends: search(*ends), brackets)
    values, others = jax.vmap(partial(_profile, rows, constrained))(found)
    b, lowest, (a, mu, variance) = jax.tree.map(
        lambda both: jnp.where(is_wanted[1] & (values[1] < values[0]), both[1], both[0]),
        (found, values, others),
    )
    at_edge = (b < LOWEST_B + 1e-4) | (b > HIGHEST_B - 1e-4)
    status = first_status(
        failure(status), (~jnp.isfinite(lowest), Status.NOT_CONVERGED), (at_edge, Status.IRREGULAR)
    )
    loglik = -n * (lowest + (1 + math.log(2 * math.pi)) / 2)
    estimates = frozen_unless(status == Status.OK, (a, b, mu, jnp.sqrt(variance), loglik))
    return Regressed(*estimates, status)
