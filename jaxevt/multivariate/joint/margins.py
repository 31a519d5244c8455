"""Margins that are the data's own below a threshold and a GPD above it, and the scales they map to.

The *depth* of a level is minus the log of its chance of being passed. Unlike a probability, it
keeps its digits at both ends.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxevt._core.numerics.special import normal_logcdf, shape_exp, shape_log
from jaxevt._core.pytree import Array
from jaxevt.univariate.models.parameters import Params

_MEDIAN = math.log(2)


def to_laplace(depth: Array) -> Array:
    """The value of that depth under the density exp(-|y|) / 2."""
    is_high, is_lowest = depth > _MEDIAN, depth == 0
    low = jnp.log(-2 * jnp.expm1(-jnp.where(is_high | is_lowest, _MEDIAN, depth)))
    return jnp.where(is_high, depth - _MEDIAN, jnp.where(is_lowest, -jnp.inf, low))


def from_laplace(y: Array) -> Array:
    return jnp.where(y > 0, y + _MEDIAN, -jnp.log1p(-jnp.exp(jnp.minimum(y, 0)) / 2))


def to_normal(depth: Array) -> Array:
    return jnp.where(depth > _MEDIAN, -1, 1) * ndtri(
        jnp.minimum(jnp.exp(-depth), -jnp.expm1(-depth))
    )


def from_normal(score: Array) -> Array:
    return -normal_logcdf(-score)


class Margin(NamedTuple):
    """One upper-tail variable.

    Attributes:
        tail: The GPD, whose `loc` is the threshold.
        rate: The chance of passing that.
        size: What a rank is divided by, to give the cdf below it.
    """

    tail: Params
    rate: Array
    size: Array

    def depth(self, x: Array, rank: Array) -> Array:
        """Of levels, given how many values of the data are at most each."""
        threshold, scale, shape = self.tail
        is_over = x > threshold
        is_inside = is_over & (x < jnp.inf) & (scale + shape * (x - threshold) > 0)
        excess = shape_log((jnp.where(is_inside, x, threshold) - threshold) / scale, shape)
        modelled = jnp.where(is_inside, excess - jnp.log(self.rate), jnp.inf)
        return jnp.where(is_over, modelled, -jnp.log1p(-rank.astype(x.dtype) / self.size))

    def level(self, depth: Array, ordered: Array) -> Array:
        """The inverse. It interpolates between the `ordered` values, which may end in NaN."""
        threshold, scale, shape = self.tail
        excess = depth + jnp.log(self.rate)
        place = jnp.clip(-jnp.expm1(-depth) * self.size - 1, 0, len(ordered) - 1)
        index = jnp.floor(place)
        low, high = (
            jnp.fmin(ordered.at[index.astype(jnp.int32) + step].get(mode="clip"), threshold)
            for step in (0, 1)
        )
        modelled = threshold + scale * shape_exp(jnp.maximum(excess, 0), shape)
        return jnp.where(excess <= 0, low + (place - index) * (high - low), modelled)
