"""The joint likelihood of rows that are censored or rounded, and so lie in rectangles."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array
from jaxevt.multivariate.joint.row_terms import (
    Design,
    copula_params,
    copula_terms,
    margin_params,
    on_copula_scale,
)

_LOWEST_Y = -9.0  # a cdf of exp(-8000)


class Rectangles(NamedTuple):
    """Each side of each row as two weighted points, in the units of the separate fits.

    A wide interval is the cdf at its upper end less that at its lower. In a narrow one that
    would cancel, so it is the density at two Gauss-Legendre points. An exact value is one point.

    Attributes:
        z: The points, (column, point, row).
        share: Their signed weights.
        is_top: Which of them stand for an open upper end.
        is_density: (column, 1, row).
        weight, rate, design: As for `Rows`.
    """

    z: Array
    share: Array
    is_top: Array
    is_density: Array
    weight: Array
    rate: Array | None
    design: Design


def rectangles(
    bounds: tuple[Array, Array],
    params: tuple[Array, ...],
    weight: Array,
    rate: Array | None,
    design: Design,
) -> Rectangles:
    """From lower and upper bounds, each (2, m), and the `params` of the separate fits."""
    loc, unit, shape = (values[:, None, None] for values in params)
    ends = jnp.stack(bounds[::-1], axis=1)
    is_finite = jnp.isfinite(ends)
    ends = jnp.where(is_finite, ends, loc)
    # In the data's units, where equal ends are sure to cancel.
    width, ends = (ends[:, :1] - ends[:, 1:]) / unit, (ends - loc) / unit
    middle = jnp.mean(ends, axis=1, keepdims=True)
    narrow = float(jnp.finfo(ends.dtype).eps) ** (1 / 6) * jnp.maximum(1 + shape * middle, 0)
    is_density = jnp.all(is_finite, axis=1, keepdims=True) & (width <= narrow)
    sign = jnp.array([[1], [-1]], ends.dtype)
    return Rectangles(
        jnp.where(is_density, middle + sign * width / 12**0.5, ends),
        jnp.where(
            is_density,
            jnp.where(width > 0, width, 1) / 2,
            jnp.where(is_finite | (sign > 0), sign, 0),
        ),
        ~is_finite,
        is_density,
        weight,
        rate,
        design,
    )


def rectangle_value(family: type, theta: Array, sides: Rectangles) -> Array:
    """The negative log-likelihood."""
    loc, log_scale, shape = margin_params(theta, sides.rate, sides.design)[:, :, None]
    z = (sides.z - loc) * jnp.exp(-log_scale)
    # Off the support or far out, the cdf is 0 or 1, and no derivative may be taken.
    y = lax.stop_gradient(jnp.where(1 + shape * z > 0, shape_log(z, shape), -shape * jnp.inf))
    is_far = y > -0.25 * jnp.log(jnp.finfo(z.dtype).tiny)
    is_top = ~sides.is_density & (sides.is_top | is_far)
    is_inside = ~is_top & (y > _LOWEST_Y) & jnp.isfinite(y)
    rate = None if sides.rate is None else sides.rate[:, None, None]
    y = shape_log(jnp.where(is_inside, z, 0), shape)
    x, stretch = on_copula_scale(y, log_scale, shape, rate)
    share = jnp.where(is_inside | is_top, sides.share, 0)
    own = jnp.where(sides.is_density, stretch, 0) + jnp.log(jnp.where(share == 0, 1, abs(share)))

    def corners(values: Array) -> list[Array]:
        return jnp.broadcast_arrays(values[0, :, None], values[1, None])

    joint = copula_terms(family, sides.is_density, *corners(x), *copula_params(family, theta))
    joint = jnp.where(jnp.logical_or(*corners(is_top)), sum(corners(x * ~is_top)), joint)
    sign = jnp.multiply(*corners(jnp.sign(share)))
    logs = sum(corners(own)) - joint
    top = lax.stop_gradient(jnp.max(jnp.where(sign == 0, -jnp.inf, logs), axis=(0, 1)))
    # With the signs summed apart, a small rectangle far in the tail keeps its digits.
    rest = jnp.sum(sign * jnp.expm1(jnp.where(sign == 0, 0, logs - top)), axis=(0, 1))
    return -jnp.sum(sides.weight * (top + jnp.log(jnp.sum(sign, axis=(0, 1)) + rest)))


def rectangle_derivatives(
    family: type, theta: Array, sides: Rectangles
) -> tuple[Array, Array, Array]:
    """The negative log-likelihood, its gradient and its Hessian."""
    return by_autodiff(partial(rectangle_value, family, sides=sides), theta)
