"""The law that a fit's parameters give, and the levels and chances of its tail."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax

from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, PyTree, Real, pytree, static
from jaxevt._core.status import nan_unless
from jaxevt.distributions import Distribution, Reflected
from jaxevt.distributions.base import guarded
from jaxevt.univariate.models.families import Family
from jaxevt.univariate.models.regression import Regression


@pytree
class Tail:
    """What a return level or a risk measure needs of a fit. Values are in the data's own sign.

    Attributes:
        params: The family's or, for a user's model, the law that it returned.
        regression: Their coefficients, if they depend on covariates. They are then those at zero.
        rate, per_year: Of a law that holds only over a threshold.
        fitted_rate: Where an interval moves the rate, this still says which levels the fit speaks
            of.
    """

    family: Family = static()
    sign: int = static()
    params: PyTree
    regression: Regression | None = None
    rate: Array | None = None
    per_year: Array | None = None
    fitted_rate: Array | None = None

    def at(self, points: Mapping[str, Array]) -> "Tail":
        """At covariate values, each (..., p)."""
        params = self.params
        if self.regression is not None:
            params = self.regression.params(self.family, points)
        if "threshold" in points:
            params = params._replace(loc=points["threshold"][..., 0])
        params = params._make(jnp.broadcast_arrays(*params))
        return dataclasses.replace(self, params=params, regression=None)

    @property
    def law(self) -> Distribution:
        """The law of the upper-tail data: of a block maximum, or of a value over the threshold."""
        return self.family.upper_tail_law(self.params, self.sign)

    @property
    def dist(self) -> Distribution:
        """The law of the data in its own sign."""
        if self.family.mirrored:
            return self.family.law(*self.params)
        return self.law if self.sign > 0 else Reflected(self.law)

    @property
    def slopes(self) -> dict[str, Array]:
        if (found := self.regression) is None:
            return {}
        return {
            name: matmul(basis.whitener, getattr(found.coefficients, name)[1:])
            for name, basis in found.bases.items()
        }

    @property
    def yearly(self) -> Real:
        """The draws from the law in one unit of a return period."""
        if self.rate is None:
            return 1
        return self.rate if self.per_year is None else self.rate * self.per_year

    def level(self, chance: Array) -> Array:
        """That which a draw from the law passes with this chance; NaN short of a threshold."""
        level = self.sign * self.family.level(self.law, chance)
        if self.rate is None:
            return nan_unless((chance > 0) & (chance < 1), level)
        if self.fitted_rate is not None:
            chance = chance * (self.rate / self.fitted_rate)
        return nan_unless((chance > 0) & (chance <= 1 + 4 * jnp.finfo(chance.dtype).eps), level)

    def chance(self, x: Array) -> Array:
        """That one block or observation passes x; NaN short of a threshold."""
        law, x = self.law, self.sign * x
        if self.rate is None:
            return nan_unless(~jnp.isnan(x), guarded(law, "sf", x))
        return nan_unless(x >= self.sign * self.params.loc, self.rate * law.sf(x))

    def intensity(self, x: Array) -> Array:
        """As `chance` where that is small. For a block it is -log cdf, which keeps its digits where
        the chance is near 1."""
        if self.rate is not None:
            return self.chance(x)
        return nan_unless(~jnp.isnan(x), -guarded(self.law, "logcdf", self.sign * x))

    def return_level(self, period: Array) -> Array:
        return self.level(1 / (period * self.yearly))

    def return_period(self, x: Array) -> Array:
        chance = self.chance(x) * (1 if self.per_year is None else self.per_year)
        return jnp.where(chance == 0, jnp.inf, 1 / jnp.where(chance == 0, 1, chance))

    def passings(self, x: Array, period: Array, is_path: bool) -> Array:
        """How often x is expected to be passed in a period, perhaps along a path of laws."""
        law, x = self.law, self.sign * x
        chance = self.family.pooled(law, x[..., None]) if is_path else guarded(law, "sf", x)
        return chance * period * self.yearly

    def level_over_path(self, period: Array) -> Array:
        """That which the laws of a path, (m,), pass once in a period on average."""
        family, law, chance = self.family, self.law, 1 / (period * self.yearly)[..., None]
        # It lies among the levels of the single laws. The margins keep it off the ends of those.
        constant, p = lax.stop_gradient((law, chance))
        low = jnp.min(family.level(constant, jnp.minimum(2 * p, (1 + p) / 2)), axis=-1)
        width = jnp.max(family.level(constant, p / 2), axis=-1) - low

        def mismatch(share: Array) -> Array:
            return jnp.log(chance[..., 0] / family.pooled(law, (low + width * share)[..., None]))

        level = low + width * increasing_root(mismatch, 0, 1, 0 * low + 0.5, steps=100)
        if family.has_rate:
            is_over = jnp.all(level[..., None] >= self.sign * self.params.loc, -1)
            level = nan_unless(is_over & (p[..., 0] < 1), level)
        return self.sign * level
