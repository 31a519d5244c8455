"""Value at risk, expected shortfall and the premium of a layer.

They describe one observation for a GPD fit, and one block maximum for the other fits. With
covariates, pass `fit.at(...)`. Short of a GPD's threshold they are NaN, with status `INVALID`.
Given the `Parameters` of `Fit.estimate` in place of a fit, they return plain numbers.
"""

import math
from typing import ClassVar

import jax.numpy as jnp

from jaxevt._core.checks import check_probability, check_values
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.special import gauss_legendre, shape_exp, shape_log
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Data, Numbers, Real, pytree
from jaxevt._core.results.estimates import NOT_NEGATIVE, Estimate, Within
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import nan_unless
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.quantities import Level, Quantity
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.fitted.tail import Tail
from jaxevt.univariate.fitted.view import Parameters

# A block maximum passes the level with this reduced variate all but surely.
_CERTAIN = -3.7


@labelled("level")
def value_at_risk(fit: Fit | Parameters, level: Data) -> Estimate:
    r"""Which loss is exceeded only with a given small chance?

    The answer is the value at risk, the quantile at the `level` :math:`q`. For a fit from
    `jaxevt.fit_gpd` it describes one observation. With the threshold :math:`u`, the share
    :math:`\zeta` of observations that exceed it, the scale :math:`\sigma` and the shape
    :math:`\xi`:

    .. math:: \mathrm{VaR}_q = u + \frac{\sigma}{\xi}
        \left(\left(\frac{\zeta}{1 - q}\right)^\xi - 1\right)

    For the other fits it describes one block maximum. For `jaxevt.fit_gev`, with the location
    :math:`\mu`:

    .. math:: \mathrm{VaR}_q = \mu + \frac{\sigma}{\xi} \left((-\log q)^{-\xi} - 1\right)

    At a shape of 0 the limits of these apply. For a fit to a lower tail, it is the value below
    which an outcome falls with the chance :math:`1 - q`.

    Args:
        fit: A `Fit` that was not declustered. With covariates, pass ``fit.at(...)``. It may also be
            the `Parameters` that `Fit.estimate` hands to a function.
        level: The chance of not passing the value, such as 0.99: a number or a grid.

    Returns:
        An `Estimate` in the units of the data, shaped batch + level.
        Short of a GPD's threshold it is NaN, with status `INVALID`. Given `Parameters`, the result
        is plain numbers.

    Example:
        >>> losses = evt.distributions.StudentT(4.0).sample(0, (5000,))
        >>> risk = evt.risk.value_at_risk(evt.fit_gpd(losses, k=250), 0.99)
        >>> print(f"{risk.value:.0f}")  # the truth is 3.7
        4

    References:
        McNeil, Frey and Embrechts (2005), *Quantitative Risk Management: Concepts, Techniques and
        Tools*.
    """
    _check_fit(fit, "value_at_risk")
    return _measure(fit, "value_at_risk", _ValueAtRisk(_beyond(fit, level)))


@labelled("level")
def expected_shortfall(fit: Fit | Parameters, level: Data) -> Estimate:
    r"""How large is the loss on average, when it passes the value at risk?

    Unlike `value_at_risk`, it reflects how bad the worst cases are. For a loss :math:`X` with the
    value at risk :math:`v` at the `level` :math:`q`, the expected shortfall is:

    .. math:: E[X \mid X > v] = v + \frac{1}{1 - q} \int_v^\infty P(X > x) \, dx

    The loss is one observation for a fit from `jaxevt.fit_gpd`, and one block maximum for the other
    fits. For a GPD with the threshold :math:`u`, the scale :math:`\sigma` and the shape
    :math:`\xi`, this comes to:

    .. math:: v + \frac{\sigma + \xi (v - u)}{1 - \xi}

    For a fit to a lower tail, it is the mean of the values below the value at risk.

    Args:
        fit: A `Fit` with a GEV or GPD tail that was not declustered. With covariates, pass
            ``fit.at(...)``. It may also be the `Parameters` that `Fit.estimate` hands to a
            function.
        level: The chance of not passing the value at risk, such as 0.99: a number or a grid.

    Returns:
        An `Estimate` in the units of the data, shaped batch + level. For
        a shape of 1 or more it is infinite, with status `IRREGULAR` and no error. Short of a GPD's
        threshold it is NaN, with status `INVALID`. Given `Parameters`, the result is plain numbers.

    Example:
        >>> losses = evt.distributions.StudentT(4.0).sample(0, (5000,))
        >>> shortfall = evt.risk.expected_shortfall(evt.fit_gpd(losses, k=250), 0.99)
        >>> print(f"{shortfall.value:.0f}")  # the truth is 5.2
        5

    References:
        McNeil, Frey and Embrechts (2005), *Quantitative Risk Management: Concepts, Techniques and
        Tools*.
    """
    _check_extreme(fit, "expected_shortfall")
    return _measure(fit, "expected_shortfall", _Shortfall(_beyond(fit, level)))


@labelled("retention", "limit")
def layer_premium(fit: Fit | Parameters, retention: Data, limit: Data = math.inf) -> Estimate:
    r"""What does a layer of insurance pay on average?

    A layer pays the part of a claim :math:`X` above the `retention` :math:`r`, up to the `limit`
    :math:`L`. Its expected payment is the pure premium, with no loading for costs or profit:

    .. math:: E[\min(\max(X - r, 0), L)] = \int_r^{r + L} P(X > x) \, dx

    For a fit from `jaxevt.fit_gpd` the premium is for one claim or, if the fit has `per_year`, for
    a year of them. In a declustered fit only cluster peaks pay. For the other fits it is for one
    block maximum. For a lower tail the layer pays :math:`r - X`, up to the limit.

    Args:
        fit: A `Fit` with a GEV or GPD tail. With covariates, pass ``fit.at(...)``. It may also be
            the `Parameters` that `Fit.estimate` hands to a function.
        retention: The loss at which payment starts: a number or a grid.
        limit: The most that one claim is paid, which is the width of the layer: a number or a grid.
            By default there is none.

    Returns:
        An `Estimate` in the units of the data, shaped batch + retention + limit.
        Without a limit it is infinite for a shape of 1 or more, with status
        `IRREGULAR`. For a retention short of a GPD's threshold it is NaN, with status `INVALID`.
        Given `Parameters`, the result is plain numbers.

    Example:
        >>> losses = evt.distributions.StudentT(4.0).sample(0, (5000,))
        >>> premium = evt.risk.layer_premium(evt.fit_gpd(losses, k=250), retention=3, limit=2)
        >>> print(f"{premium.value:.2f}")  # for one claim
        0.02

    References:
        Albrecher, Beirlant and Teugels (2017), *Reinsurance: Actuarial and Statistical Aspects*.
    """
    retention, limit = as_float(retention, "retention"), as_float(limit, "limit")
    check_values("limit", limit, lambda v: v >= 0, "the width of the layer, 0 or more")
    _check_extreme(fit, "layer_premium")
    return _measure(fit, "layer_premium", _Premium(retention, limit))


def _measure(fit: Fit | Parameters, name: str, quantity: Quantity) -> Estimate:
    if not isinstance(fit, Parameters):
        return fit._ask(name, fit._question(name, quantity, None))
    tail, question = fit._settled(name), Question(quantity)
    if jnp.ndim(fit[0]):
        raise ValueError(f"{name} takes the parameters at one point of the covariates")
    grids = {key: fit._read(grid, key).ravel() for key, grid in question.grids.items()}
    found = question.for_each(lambda entry: entry.quantity(tail), grids)
    return found.reshape(sum(map(jnp.shape, question.grids.values()), ()))


def _beyond(fit: Fit | Parameters, level: Data) -> Numbers:
    if fit._needs.is_of_peaks:
        raise ValueError(
            "a fit to cluster peaks understates a single observation: leave out run= or separation="
        )
    check_probability("level (0.99 for 99%)", as_float(level, "level"))
    return 1 - as_float(level, "level")


def _check_fit(fit: object, purpose: str) -> None:
    if not isinstance(fit, (Fit, Parameters)):
        raise TypeError(
            f"{purpose} takes a fit, such as that of fit_gpd, but got {type(fit).__name__}. Ask a "
            f"bootstrap or a posterior for result.estimate(lambda p: evt.risk.{purpose}(p, ...)), "
            "and pass a fit of fit_model as fit.at(...)"
        )


def _check_extreme(fit: Fit | Parameters, purpose: str) -> None:
    _check_fit(fit, purpose)
    if not (family := fit._needs.family).has_extreme_tail:
        raise ValueError(
            f"{purpose} needs a GEV or GPD fit, not one of {family.title}: write it as a "
            "function of the parameters, for fit.estimate"
        )


@stored("ValueAtRisk")
@pytree
class _ValueAtRisk(Level):
    p: Numbers
    grids: ClassVar = ("p",)

    def __call__(self, tail: Tail) -> Array:
        return tail.level(jnp.asarray(self.p if tail.rate is None else self.p / tail.rate))


@stored("Shortfall")
@pytree
class _Shortfall(_ValueAtRisk):
    def __call__(self, tail: Tail) -> Array:
        p, level = self.p, super().__call__(tail)
        y = -jnp.log(-jnp.log1p(-p)) if tail.rate is None else jnp.log(tail.rate / p)
        mean = level + tail.sign * _area(tail, y, y, jnp.array(True)) / p
        return jnp.where((tail.params.shape >= 1) & ~jnp.isnan(level), tail.sign * jnp.inf, mean)

    def is_smooth(self, tail: Tail) -> bool:
        return False


@stored("Premium")
@pytree
class _Premium(Quantity):
    retention: Numbers
    limit: Numbers
    grids: ClassVar = ("retention", "limit")

    def __call__(self, tail: Tail) -> Array:
        loc, scale, shape = tail.params
        unlimited = jnp.isinf(self.limit)
        start = tail.sign * (self.retention - loc) / scale
        stop = start + jnp.where(unlimited, 0, self.limit) / scale
        floor = shape_exp(_CERTAIN, shape) if tail.rate is None else jnp.zeros_like(shape)
        certain = jnp.where(unlimited, floor, jnp.minimum(stop, floor)) - jnp.minimum(start, floor)

        def reduced(z: Array) -> tuple[Array, Array]:
            z = jnp.where(z < floor, floor, z)
            past_end = 1 + shape * z <= 0
            return shape_log(jnp.where(past_end, 0, z), shape), past_end

        (low, nothing), (high, to_the_end) = reduced(start), reduced(stop)
        area = _area(tail, low, high, unlimited | to_the_end)
        premium = scale * certain + jnp.where(nothing, 0, area)
        premium *= 1 if tail.per_year is None else tail.per_year
        outside = ~jnp.isfinite(start) | ((start < 0) & (tail.rate is not None))
        return nan_unless(~outside, jnp.where(unlimited & (shape >= 1), jnp.inf, premium))

    def within(self, tail: Tail, value: Array, n: Array) -> Within:
        return NOT_NEGATIVE

    def is_exact(self) -> Real:
        return self.limit == 0


def _area(tail: Tail, low: Array, high: Array, endless: Array) -> Array:
    """The integral of the survival function between two reduced variates, or from `low` on."""
    _, scale, shape = tail.params

    def exponential(decay: Array, low: Array, high: Array) -> Array:
        whole = 1 / jnp.where(decay > 0, decay, 1)
        part = shape_exp(jnp.where(endless, 0, high - low), -decay)
        return jnp.exp(-decay * low) * jnp.where(endless, whole, part)

    if tail.rate is not None:
        return scale * tail.rate * exponential(1 - shape, low, high)
    # For maxima: above y = 0 the series of 1 - exp(-exp(-y)), below it quadrature.
    low, high = jnp.broadcast_arrays(low, high)
    axes = (slice(None),) + (None,) * low.ndim
    order = jnp.arange(1, 19, dtype=low.dtype)
    terms = exponential(order[axes] - shape, jnp.maximum(low, 0), jnp.maximum(high, 0))
    upper = jnp.sum(-jnp.cumprod(-1 / order)[axes] * terms, axis=0)
    nodes, weights = gauss_legendre(24, low.dtype)
    start = jnp.minimum(low, 0)
    width = jnp.where(endless, 0, jnp.minimum(high, 0)) - start
    y = start + width * nodes[axes]
    lower = width * jnp.sum(weights[axes] * jnp.exp(shape * y) * -jnp.expm1(-jnp.exp(-y)), axis=0)
    return scale * (upper + lower)
