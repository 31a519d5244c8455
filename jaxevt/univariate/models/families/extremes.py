"""The GEV, GPD, point-process and r-largest models, which share closed-form derivatives."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.numerics.derivatives import Jet
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import positions, take
from jaxevt._core.numerics.special import shape_exp
from jaxevt._core.parameters import Range
from jaxevt._core.pytree import Array, PyTree, Real
from jaxevt.distributions import GPD
from jaxevt.distributions.base import Distribution
from jaxevt.distributions.extreme import GEV, ShapeLaw
from jaxevt.univariate.models.families.base import Arranged, ShapeFamily, Shapes
from jaxevt.univariate.models.head_start import exponential_step, gumbel_step
from jaxevt.univariate.models.intensity import count_terms, intensity_derivatives, intensity_terms
from jaxevt.univariate.models.likelihood import BLOCK
from jaxevt.univariate.models.moments import GEV_PWM, GPD_MOMENTS, GPD_PWM
from jaxevt.univariate.models.parameters import Params
from jaxevt.univariate.models.percentiles import elemental_percentiles
from jaxevt.univariate.models.series import Points, Selection, Series


def gumbel_variate(p: Array) -> Array:
    return -jnp.log(-jnp.log(p))


class _Extremes(ShapeFamily):
    has_extreme_tail: ClassVar = True
    is_process: ClassVar = False  # whether an interval has an expected count, not a probability
    shapes: ClassVar = Shapes(
        gumbel_variate,
        (-1, math.inf),
        (-0.5, math.inf),
        (-0.7, 1.5),
        (0.0, -0.5, -0.8, -0.93, 0.7, 2.0),
    )

    def moved(self, name: str, allowed: Range, value: Array, step: Array) -> Array:
        """The shape's error grows as 1 + shape, and its estimate is biased low.

        A log scale would allow for the first. Twice its curvature allows for both, by simulation.
        """
        if name != "shape":
            return super().moved(name, allowed, value, step)
        return value + shape_exp(step, 2 / jnp.maximum(1 + value, 0.5))

    def terms(self, at: PyTree, points: Points) -> Array:
        if points.bounds is None:
            return intensity_terms(at, points)
        return self.derivatives(at, points, []).value

    def exact_jet(self, at: Params, points: Points, free: Sequence[int]) -> Jet:
        return intensity_derivatives(at, points, free)

    def interval_terms(self, points: Points, below: Array, up_to: Array) -> Array:
        if self.is_process:
            return count_terms(points, below, up_to)
        return super().interval_terms(points, below, up_to)

    def level(self, law: Distribution, chance: Array) -> Array:
        return cast(ShapeLaw, law)._from_y(-jnp.log(-jnp.log1p(-chance)))


class BlockMaxima(_Extremes):
    name, title = "gev", "GEV"
    estimators: ClassVar = {"pwm": GEV_PWM}
    bartlett: ClassVar = 3
    quick_step = staticmethod(gumbel_step)

    def arranged(self, points: Points, series: Series, total: Array, width: int | None) -> Arranged:
        return Arranged(points._replace(exposure=jnp.ones((), points.x.dtype)))


class RLargest(_Extremes):
    name, title = "r_largest", "r-largest"
    data_ndim: ClassVar = 2
    is_process: ClassVar = True

    def arranged(self, points: Points, series: Series, total: Array, width: int | None) -> Arranged:
        x, ties, overlap = points.x, None, jnp.array(False)
        r, present = x.shape[-1], ~jnp.isnan(x)
        is_last = jnp.arange(1, r + 1) == jnp.sum(present, axis=-1, keepdims=True)
        if points.bounds is not None:
            ties, overlap = _shared_intervals(x, *points.bounds)
        design = {name: jnp.repeat(columns, r, axis=0) for name, columns in points.design.items()}
        flat = jax.tree.map(jnp.ravel, (x, is_last.astype(x.dtype), points.bounds, ties))
        points = Points(flat[0], None, flat[1], design, None, *flat[2:])
        return Arranged(points, count(present[:, 0]), None, overlap)

    def log_stretch(self, points: Points) -> Real:
        """Values that share an interval could have come in any order."""
        return 0.0 if points.ties is None else -jnp.sum(jnp.log(jnp.abs(points.ties)))

    def floor(
        self, series: Series, selection: Selection
    ) -> tuple[Array, Array | None, Array | None]:
        return selection.values, None, selection.n.astype(selection.values.dtype)

    def described(self, series: Series) -> Series:
        largest = partial(jax.tree.map, lambda values: values[..., 0])
        x, bounds = by_numpy_if_small(largest, (series.x, series.bounds))
        return series._replace(x=x, bounds=bounds)

    def draw(self, law: Distribution, uniform: Array) -> Array:
        arrivals = jnp.cumsum(-jnp.log(uniform), axis=-1)
        return jax.vmap(cast(ShapeLaw, law)._from_y, 1, 1)(-jnp.log(arrivals))


def _shared_intervals(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """`Points.ties`, and whether two intervals of a block overlap, which leaves no order."""
    x, lower, upper = lax.stop_gradient((x, lower, upper))
    present, column = ~jnp.isnan(x), jnp.arange(x.shape[-1])
    width = jnp.minimum(upper - lower, jnp.roll(upper - lower, 1, -1))
    rounding = jnp.where(jnp.isfinite(width), 0.01 * width, 0)

    def repeats(end: Array) -> Array:
        before = jnp.roll(end, 1, -1)
        return (end == before) | (jnp.abs(end - before) <= rounding)

    follows = present & (column > 0)
    same = follows & (lower < upper) & repeats(lower) & repeats(upper)
    overlap = jnp.any(follows & ~same & (upper > jnp.roll(lower, 1, -1) + rounding))
    first = lax.cummax(jnp.where(present & ~same, column, 0), axis=1)
    place = jnp.where(present, column - first + 1, 1).astype(x.dtype)
    return jnp.where(first == first[:, -1:], -place, place), overlap


class _OverThreshold(_Extremes):
    has_threshold: ClassVar = True
    bartlett: ClassVar = 6

    def exceedances(
        self,
        points: Points,
        series: Series,
        total: Array,
        width: int | None,
        origin: Array | None = None,
    ) -> Arranged:
        level, x, bounds = series.threshold, points.x, points.bounds
        if level.ndim:
            total = count(~jnp.isnan(x) & ~jnp.isnan(level))
            invalid = jnp.any(level == -jnp.inf)
        else:
            total = total + series.skipped
            invalid = (total > 0) & ~(level > -jnp.inf)
        if series.per_year is not None:
            invalid |= (total > 0) & ~((series.per_year > 0) & jnp.isfinite(series.per_year))
        exceeds, bounds = x > level, bounds and (jnp.maximum(bounds[0], level), bounds[1])
        if origin is not None:
            x, bounds = jax.tree.map(lambda values: values - origin, (x, bounds))
        if width is None:
            points = points._replace(x=jnp.where(exceeds, x, jnp.nan), bounds=bounds)
        else:
            index = positions(exceeds, -(-width // BLOCK) * BLOCK if width > BLOCK else width)
            points = jax.tree.map(lambda a: take(a, index), points._replace(x=x, bounds=bounds))
        return Arranged(points, None, total, invalid)


def straddles(series: Series) -> Array:
    """Which intervals have the threshold inside them."""
    lower, upper = series.bounds
    return ~jnp.isnan(series.x) & (lower < series.threshold) & (series.threshold < upper)


class Exceedances(_OverThreshold):
    name, title = "gpd", "GPD"
    has_rate: ClassVar = True
    given: ClassVar = ("loc",)
    estimators: ClassVar = {
        "pwm": GPD_PWM,
        "moments": GPD_MOMENTS,
        "epm": elemental_percentiles,
    }
    quick_step = staticmethod(exponential_step)

    def held(self, series: Series) -> Mapping[str, Array]:
        level = series.threshold
        return {**series.fixed, "loc": jnp.zeros((), level.dtype) if level.ndim else level}

    def arranged(self, points: Points, series: Series, total: Array, width: int | None) -> Arranged:
        origin = series.threshold if series.threshold.ndim else None
        found = self.exceedances(points, series, total, width, origin)
        if series.bounds is not None:
            found = found._replace(invalid=found.invalid | jnp.any(straddles(series)))
        if width is None or width <= BLOCK:
            return found
        filled = count(~jnp.isnan(found.points.x))
        return found._replace(points=found.points._replace(filled=filled))

    def floor(
        self, series: Series, selection: Selection
    ) -> tuple[Array, Array | None, Array | None]:
        return selection.values, self.held(series)["loc"], None

    def level(self, law: Distribution, chance: Array) -> Array:
        return cast(ShapeLaw, law)._from_y(-jnp.log(chance))

    def law_of_values(self, law: Distribution, threshold: Array) -> GPD:
        assert isinstance(law, GPD)
        return GPD(threshold, law.scale, law.shape)


class PointProcess(_OverThreshold):
    name, title = "point_process", "Point-process"
    is_process: ClassVar = True

    def arranged(self, points: Points, series: Series, total: Array, width: int | None) -> Arranged:
        found, level = self.exceedances(points, series, total, width), series.threshold
        peaks, x = found.points, points.x
        if series.bounds is not None:
            # Of such an observation we know only that nothing passed its upper bound.
            level = jnp.where(straddles(series), series.bounds[1], level)
        if points.design or level.ndim or series.clusters is not None:
            level = jnp.where(jnp.isnan(x) | (level == jnp.inf), jnp.nan, level)
            years = jnp.ones_like(x) / series.per_year
        else:
            level, years = level[None], (jnp.asarray(found.total, x.dtype) / series.per_year)[None]
        levels = Points(level, None, years, points.design, bounds=peaks.bounds and (level, level))
        peaks = peaks._replace(exposure=jnp.zeros_like(peaks.x))
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), levels, peaks)
        return found._replace(points=both._replace(density=jnp.arange(both.x.size) >= level.size))

    def floor(
        self, series: Series, selection: Selection
    ) -> tuple[Array, Array | None, Array | None]:
        values, level = selection.values, series.threshold
        years = selection.total.astype(values.dtype) / series.per_year
        if not level.ndim:
            return values, level, years
        typical = jnp.nanmean(jnp.where(level < jnp.inf, level, jnp.nan))
        return jnp.where(series.x > level, series.x - level + typical, jnp.nan), typical, years

    def by_observation(self, terms: Array, n: int) -> Array:
        return terms[:n] + terms[n:]

    def pooled(self, law: Distribution, x: Array) -> Array:
        return -jnp.expm1(jnp.mean(law.logcdf(x), axis=-1))

    def law_of_values(self, law: Distribution, threshold: Array) -> GPD:
        assert isinstance(law, GEV)
        return GPD(threshold, law.scale + law.shape * (threshold - law.loc), law.shape)

    def expected_beyond(self, law: Distribution, threshold: Array) -> Array:
        return -law.logcdf(threshold)

    def period(self, between_values: Array) -> Array:
        return -1 / jnp.expm1(-1 / between_values)  # its periods are those of the yearly maximum
