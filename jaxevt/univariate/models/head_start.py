"""A start so near the optimum of a plain GEV or GPD likelihood that two full steps end the search.

Scale the values to s in [0, 1]. For the right curvature c, t = log(1 + (exp(c) - 1) s) / c is
Gumbel, or exponential, with some rate a, and the shape is c / a. Every c has the data in its
support, and the Gumbel location and the exponential rate have closed forms. So Newton's method has
one or two unknowns, and needs no safeguard. It runs in float32, since it only proposes a point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxevt._core.numerics.derivatives import materialised
from jaxevt._core.numerics.loops import while_loop
from jaxevt._core.numerics.reductions import total
from jaxevt._core.pytree import Array
from jaxevt.univariate.models.parameters import Params

_MOST_STEPS = 6
# The squared length, in standard errors, of a step that needs none after it.
_SHORT = 1e-4
# Below this curvature the closed forms cancel, and power series take over.
_NEARLY_FLAT = 0.2


class Guess(NamedTuple):
    curvature: Array
    rate: Array
    origin: Array  # the reduced variate at s = 0
    decrement: Array  # for each value; NaN where the Hessian is not positive definite


QuickStep = Callable[[Array, Array, Array, Array, Array], Guess]


def _straightened(s: Array, c: Array) -> tuple[Array, Array, Array]:
    """t, and its first two derivatives in c."""
    is_flat = jnp.abs(c) < _NEARLY_FLAT
    growth, per_c = materialised(jnp.expm1(c)), materialised(1 / jnp.where(is_flat, 1, c))
    # c t is the cumulant generating function of a Bernoulli variable with mean s.
    variance, tilt = s * (1 - s), 1 - 2 * s
    cumulants = [
        s,
        variance,
        variance * tilt,
        variance * (1 - 6 * variance),
        variance * tilt * (1 - 12 * variance),
        variance * (1 - variance * (30 - 120 * variance)),
    ]

    def series(order: int, terms: int) -> Array:
        added = jnp.zeros_like(s)
        for j in reversed(range(order, order + terms)):
            added = added * c + cumulants[j] * (math.perm(j, order) / math.factorial(j + 1))
        return added

    t = materialised(jnp.where(is_flat, series(0, 6), jnp.log(1 + growth * s) * per_c))
    share = (1 + growth) * s / (1 + growth * s)
    slope = (share - t) * per_c
    bend = (share * (1 - share) - 2 * slope) * per_c
    return t, jnp.where(is_flat, series(1, 5), slope), jnp.where(is_flat, series(2, 3), bend)


def _stretch(c: Array, mean: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    """Two derivatives in c of minus the mean log of dt/ds, from the means of t and of its own."""
    inverse = 1 / (jnp.exp(c) - 1)
    first = jnp.where(jnp.abs(c) < 0.5, 0.5 + c / 12 - c**3 / 720, 1 + inverse - 1 / c)
    second = jnp.where(jnp.abs(c) < 0.5, 1 / 12 - c**2 / 240, 1 / c**2 - inverse * (1 + inverse))
    return mean + c * slope - first, 2 * slope + c * bend - second


def exponential_step(s: Array, present: Array, n: Array, c: Array, _rate: Array) -> Guess:
    mean, slope, bend = (total(part) / n for part in _straightened(s, c))
    first, second = _stretch(c, mean, slope, bend)
    gradient, hessian = first + slope / mean, second + bend / mean - (slope / mean) ** 2
    move = jnp.clip(-gradient / jnp.abs(hessian), -2, 2)
    rate = 1 / (mean + move * (slope + move * bend / 2))
    return Guess(c + move, rate, 0 * c, jnp.where(hessian > 0, gradient**2 / hessian, jnp.nan))


def gumbel_step(s: Array, present: Array, n: Array, c: Array, a: Array) -> Guess:
    t, t_c, t_cc = _straightened(s, c)
    tail = jnp.where(present, jnp.exp(-a * t), 0)
    mean, slope, bend = (total(part) / n for part in (t, t_c, t_cc))
    weight = total(tail)
    # Moments of the values weighted by their tails.
    w, w_c, w_cc, ww, ww_c, w_cw_c = (
        total(tail * part) / weight for part in (t, t_c, t_cc, t * t, t * t_c, t_c * t_c)
    )
    first, second = _stretch(c, mean, slope, bend)
    # The gradient and the Hessian in c and log a.
    by_c, by_a = first + a * (slope - w_c), a * (mean - w) - 1
    cc = second + a * (bend - w_cc) + a * a * (w_cw_c - w_c**2)
    ca = a * (slope - w_c) + a * a * (ww_c - w * w_c)
    aa = a * (mean - w) + a * a * (ww - w**2)
    along, pivot = by_c - ca / aa * by_a, cc - ca**2 / aa
    move = jnp.clip(-along / jnp.abs(pivot), -2, 2)
    growth = jnp.clip(-(by_a + ca * move) / aa, -1, 1)
    origin = jnp.log(weight / n) - a * (w * growth + w_c * move)
    decrement = jnp.where(pivot > 0, along**2 / pivot + by_a**2 / aa, jnp.nan)
    return Guess(c + move, a * jnp.exp(growth), origin, decrement)


def head_start(
    step: QuickStep,
    x: Array,
    levels: tuple[Array, Array, Array],
    variates: tuple[Array, Array, Array],
    active: Array,
) -> Params:
    """The location, log scale and shape; NaN unless the steps settled on a regular fit.

    Args:
        step: `gumbel_step` for maxima, `exponential_step` for exceedances.
        x: The values, with NaN for those that do not count.
        levels: The lowest value or the threshold, one in the bulk, and the highest.
        variates: Their plotting positions.
        active: Whether the series is worth a search.
    """
    (low, middle, high), (y_low, y_middle, y_high) = levels, variates
    present, width = ~jnp.isnan(x), high - low
    s = jnp.where(present, (x - low) * (1 / width), 0).astype(jnp.float32)
    n = total(present.astype(jnp.float32))

    def advance(carry: tuple[Array, Guess, Array]) -> tuple[Array, Guess, Array]:
        count, (c, rate, _, _), _ = carry
        guess = step(s, present, n, c, rate)
        has_settled = n * guess.decrement < _SHORT
        return count + 1, guess, ~has_settled & (count + 1 < _MOST_STEPS)

    bend = (high - middle) * (y_middle - y_low) / ((middle - low) * (y_high - y_middle))
    rough = (2 * jnp.log(bend), y_high - y_low, 0 * low, jnp.nan * low)
    first = (jnp.int32(0), Guess(*(part.astype(jnp.float32) for part in rough)), active)
    found = while_loop(lambda carry: carry[-1], advance, first)[1]
    c, rate, origin, decrement = (part.astype(x.dtype) for part in found)
    shape = c / rate
    at_low = width * shape / jnp.expm1(c)
    params = low + at_low * jnp.expm1(-shape * origin) / shape, jnp.log(at_low) - shape * origin
    is_sound = (decrement < 1e-3) & (shape > -0.6) & (shape < 2)
    return Params(*(jnp.where(is_sound, value, jnp.nan) for value in (*params, shape)))
