"""Penalties for `penalty=`: functions of `Params` added to the negative log-likelihood."""

import math

import jax.numpy as jnp

from jaxevt._core.pytree import Array
from jaxevt.univariate.models.parameters import Params

_LOG_BETA = math.lgamma(6) + math.lgamma(9) - math.lgamma(15)


def martins_stedinger(params: Params) -> Array:
    r"""Steadies a fit to a short record, by pulling its shape towards values usual for floods.

    Pass it as the ``penalty`` of `fit_gev`. It is minus the log of a prior density for the shape
    :math:`\xi`, under which :math:`\xi + 1/2` follows a Beta(9, 6) law:

    .. math:: \log B(9, 6) - 8 \log(1/2 + \xi) - 5 \log(1/2 - \xi)

    Here :math:`B` is the beta function. Under this prior the shape has mean 0.1 and standard
    deviation 0.122, and lies between -0.5 and 0.5.

    Calibration: with 30 maxima, the interval of the shape covers 99.5% if the shape is 0.1, but 77%
    if it is -0.2. Unless you believe the prior, take intervals from a fit without it.

    Args:
        params: The `Params` of one series. Only the shape is read.

    Returns:
        The amount to add to the negative log-likelihood. It is infinite unless the shape lies
        between -0.5 and 0.5.

    Example:
        The shape of 20 maxima, without the penalty and with it:

        >>> x = evt.GEV(0, 1, 0.1).sample(1, (20,))
        >>> plain, steadied = evt.fit_gev(x), evt.fit_gev(x, penalty=evt.martins_stedinger)
        >>> print(f"{plain.params.shape:.2f} {steadied.params.shape:.2f}")
        -0.03 0.09

    References:
        Martins and Stedinger (2000), *Generalized maximum-likelihood generalized extreme-value
        quantile estimators for hydrologic data*.
    """
    inside = jnp.abs(params.shape) < 0.5
    shape = jnp.where(inside, params.shape, 0)
    value = _LOG_BETA - 8 * jnp.log(0.5 + shape) - 5 * jnp.log(0.5 - shape)
    return jnp.where(inside, value, jnp.inf)
