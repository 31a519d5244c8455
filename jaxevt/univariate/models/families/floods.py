"""What is known of the likelihoods of the flood-frequency laws."""

import math
from collections.abc import Sequence
from typing import ClassVar, cast

import jax.numpy as jnp
from jax.scipy.special import logit, ndtri

from jaxevt._core.inputs.censored import representative
from jaxevt._core.numerics.derivatives import Jet, chain
from jaxevt._core.pytree import Array
from jaxevt.distributions import PearsonIII
from jaxevt.distributions.base import Distribution
from jaxevt.distributions.floods import SkewedLaw
from jaxevt.univariate.models.families.base import Arranged, ShapeFamily, Shapes
from jaxevt.univariate.models.intensity import reduced_jet
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.series import Points, Series

_ANY = (-math.inf, math.inf)


class _Skewed(ShapeFamily):
    def exact_jet(self, at: Params, points: Points, free: Sequence[int]) -> Jet:
        law = cast(type[SkewedLaw], self.law_of_points)
        y, z = reduced_jet(law, at, points.x, free)

        def term(y: Array, log_scale: Array, shape: Array) -> Array:
            return -law._logpdf_at(y, log_scale, law._bend_per_shape * shape)

        found = chain(term, y, *(Jet.of_input(at[i], i, free) for i in (1, 2)))
        return found.where(jnp.isfinite(z), jnp.where(jnp.isnan(z), 0, jnp.abs(z)))


class LogisticFamily(_Skewed):
    shapes: ClassVar = Shapes(
        logit, (-1, 1), (-0.5, 0.5), (-0.7, 0.7), (0.0, 0.5, -0.5, 0.8, -0.8, 0.93, -0.93)
    )


class LogNormalFamily(_Skewed):
    shapes: ClassVar = Shapes(ndtri, _ANY, _ANY, (-1.5, 1.5), (0.0, 0.7, -0.7, 2.0, -2.0))


class PearsonFamily(_Skewed):
    shapes: ClassVar = Shapes(
        ndtri, (-2, 2), (-(2**0.5), 2**0.5), (-1.4, 1.4), (0.0, 1.0, -1.0, 1.6, -1.6, 1.86, -1.86)
    )


class LogPearsonFamily(PearsonFamily):
    """Fitted as Pearson III to the decimal logs."""

    @property
    def law_of_points(self) -> type[Distribution]:
        return PearsonIII

    def arranged(self, points: Points, series: Series, total: Array, width: int | None) -> Arranged:
        points = super().arranged(points, series, total, width).points
        if points.bounds is None:
            return Arranged(points._replace(x=_log10(points.x)))
        lower, upper = (jnp.where(jnp.isnan(points.x), jnp.nan, _log10(b)) for b in points.bounds)
        return Arranged(points._replace(x=representative(lower, upper), bounds=(lower, upper)))

    def log_stretch(self, points: Points) -> Array:
        exact = jnp.isfinite(points.x) & (points.bounds is None or ~points.is_interval)
        return -jnp.sum(jnp.where(exact, math.log(10) * points.x + math.log(math.log(10)), 0))


def _log10(x: Array) -> Array:
    positive = (x > 0) & (x < jnp.inf)
    return jnp.where(positive, jnp.log10(jnp.where(positive, x, 1)), jnp.where(x <= 0, -jnp.inf, x))
