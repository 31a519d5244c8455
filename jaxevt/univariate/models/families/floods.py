"""What is known of the likelihoods of the flood-frequency laws."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy.special import logit, ndtri

from jaxevt._core.inputs.censored import representative
from jaxevt._core.pytree import Array
from jaxevt.distributions import PearsonIII
from jaxevt.univariate.models.families.base import Arranged, Family, Shapes
from jaxevt.univariate.models.series import Points, Series

_ANY = (-math.inf, math.inf)


class LogisticFamily(Family):
    shapes: ClassVar = Shapes(
        logit, (-1, 1), (-0.5, 0.5), (-0.7, 0.7), (0.0, 0.5, -0.5, 0.8, -0.8, 0.93, -0.93)
    )


class LogNormalFamily(Family):
    shapes: ClassVar = Shapes(ndtri, _ANY, _ANY, (-1.5, 1.5), (0.0, 0.7, -0.7, 2.0, -2.0))


class PearsonFamily(Family):
    shapes: ClassVar = Shapes(
        ndtri, (-2, 2), (-(2**0.5), 2**0.5), (-1.4, 1.4), (0.0, 1.0, -1.0, 1.6, -1.6, 1.86, -1.86)
    )


class LogPearsonFamily(PearsonFamily):
    """Fitted as Pearson III to the decimal logs."""

    @property
    def law_of_points(self) -> Any:
        return PearsonIII

    def arranged(self, points: Points, series: Series, total: Array, width: int | None) -> Arranged:
        points = super().arranged(points, series, total, width).points
        if points.bounds is None:
            return Arranged(points._replace(x=_log10(points.x)))
        lower, upper = (jnp.where(jnp.isnan(points.x), jnp.nan, _log10(b)) for b in points.bounds)
        return Arranged(points._replace(x=representative(lower, upper), bounds=(lower, upper)))

    def log_stretch(self, points: Points) -> Any:
        exact = jnp.isfinite(points.x) & (points.bounds is None or ~points.is_interval)
        return -jnp.sum(jnp.where(exact, math.log(10) * points.x + math.log(math.log(10)), 0))


def _log10(x: Array) -> Array:
    positive = (x > 0) & (x < jnp.inf)
    return jnp.where(positive, jnp.log10(jnp.where(positive, x, 1)), jnp.where(x <= 0, -jnp.inf, x))
