"""Penalties for `penalty=`: functions of `Params` added to the negative log-likelihood."""

import math

import jax.numpy as jnp

from jaxevt._core.pytree import Array
from jaxevt.univariate.models.parameters import Params

_LOG_BETA = math.lgamma(6) + math.lgamma(9) - math.lgamma(15)


def martins_stedinger(params: Params) -> Array:
    """Minus the log of the flood-frequency prior of Martins and Stedinger (2000).

    The prior makes shape + 1/2 a Beta(9, 6) variable: the shape has mean 0.1 and standard
    deviation 0.122, and lies between -0.5 and 0.5. It steadies fits to short records.

    Calibration: with 30 maxima, the interval of the shape covers 99.5% if the shape is 0.1, but 77%
    if it is -0.2. Unless you believe the prior, take intervals from a fit without it.

    Example:
        >>> x = evt.GEV(0, 1, 0.1).sample(1, (20,))
        >>> bool(abs(evt.fit_gev(x, penalty=evt.martins_stedinger).params.shape) < 0.5)
        True
    """
    inside = jnp.abs(params.shape) < 0.5
    shape = jnp.where(inside, params.shape, 0)
    value = _LOG_BETA - 8 * jnp.log(0.5 + shape) - 5 * jnp.log(0.5 - shape)
    return jnp.where(inside, value, jnp.inf)
