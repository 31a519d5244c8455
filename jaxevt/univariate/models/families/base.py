"""A family: a law, and how a series is seen through it."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.derivatives import Jet, chain, pointwise_derivatives
from jaxevt._core.numerics.reductions import extent
from jaxevt._core.parameters import Range
from jaxevt._core.pytree import Array, Leaf, PyTree, Real
from jaxevt._core.status import Status, first_status, frozen_unless
from jaxevt.distributions import Distribution, Reflected
from jaxevt.distributions.base import guarded
from jaxevt.distributions.derived import given_chance, log_density
from jaxevt.distributions.extreme import ShapeLaw
from jaxevt.univariate.models.head_start import Guess
from jaxevt.univariate.models.intensity import reduced_jet
from jaxevt.univariate.models.likelihood import Tie, interval_terms, law_terms, survey_ends
from jaxevt.univariate.models.moments import Matching
from jaxevt.univariate.models.parameters import Params, params_type
from jaxevt.univariate.models.series import Points, Selection, Series

# By method, from sorted values, their number and any fixed shape, to what `Matching` gives.
Estimators: TypeAlias = Mapping[str, Matching | Callable[..., tuple[Array, Array, Array]]]


class Shapes(NamedTuple):
    """What is known of a `ShapeLaw`'s likelihood, which makes its search quick and sure.

    Attributes:
        variate: From a probability to the y that has it below.
        bounded: The shapes between which the density is bounded at its end point.
        regular: Those between which the usual errors hold.
        first: The range of the first start's shape.
        restarts: Tried in turn when that leads nowhere. With 0 every point is in the support.
    """

    variate: Callable[[Array], Array]
    bounded: tuple[float, float]
    regular: tuple[float, float]
    first: tuple[float, float]
    restarts: tuple[float, ...]


class Arranged(NamedTuple):
    """A series' points, with its counts if those are not the number of its values."""

    points: Points
    n: Array | None = None
    total: Array | None = None
    invalid: Array | bool = False


@dataclasses.dataclass(frozen=True)
class Family:
    """Each value is a draw from `law`. That is all it needs: a subclass adds what else it knows.

    Attributes:
        law: A `Distribution` class.
        mirrored: Whether a lower tail is that of the law itself, and not the upper tail of -x.
        tie: If covariates of the scale move the location in proportion.
    """

    law: type[Distribution]
    mirrored: bool = False
    tie: Tie | None = None

    has_threshold: ClassVar = False
    has_rate: ClassVar = False  # whether the law is only of values beyond the threshold
    has_extreme_tail: ClassVar = False  # whether the law is the GEV or the GPD
    is_padded: ClassVar = True
    data_ndim: ClassVar = 1
    given: ClassVar[tuple[str, ...]] = ()  # parameters that the threshold sets
    shapes: ClassVar[Shapes | None] = None
    estimators: ClassVar[Estimators] = {}
    bartlett: ClassVar[int | None] = None  # for `bartlett_constant`, if the shape is free
    quick_step: ClassVar["staticmethod[..., Guess] | None"] = (
        None  # for `head_start`, where all is free and the values exact
    )

    @property
    def name(self) -> str:
        return self.law.__name__

    @property
    def title(self) -> str:
        return self.name

    @cached_property
    def ranges(self) -> dict[str, Range]:
        return self.law._ranges()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.ranges)

    @property
    def is_positive(self) -> bool:
        """Whether the law has no negative values."""
        return self._has_nothing_below(0)

    @property
    def has_floor(self) -> bool:
        """Whether the law starts at 0 or at its location."""
        return self._has_nothing_below(-1)

    def _has_nothing_below(self, level: float) -> bool:
        """Going by a member that is located at -1."""
        if self.shapes is not None:
            return self.law_of_points is not self.law
        with jax.ensure_compile_time_eval():
            params = self.unlinked(
                jnp.array(-1 if name in ("loc", "mu") else 0.11) * 1.0 for name in self.names
            )
            density = log_density(self.law(**params._asdict()), level - jnp.array([0.01, 0.9]))
            return not jnp.any(jnp.isfinite(density))

    def params(self, values: Iterable[Real]) -> Params:
        return params_type(self.names)(*values)

    def linked(self, params: Iterable[Array]) -> Params:
        return self.params(map(Range.link, self.ranges.values(), params))

    def unlinked(self, at: Iterable[Leaf]) -> Params:
        return self.params(map(Range.inverse_link, self.ranges.values(), at))

    def moved(self, name: str, allowed: Range, value: Array, step: Array) -> Array:
        """An estimate plus a step to first order, on a scale where its error is near normal."""
        return allowed.moved(value, step)

    def loc_sign(self, sign: int) -> int:
        """-1 if `loc` changes sign with the data."""
        return sign if not self.mirrored and self.ranges.get("loc") == Range() else 1

    def turned(self, values: Mapping[str, Leaf], sign: int) -> dict[str, Leaf]:
        """Parameters in the sign of the data as those of the upper-tail data, or back."""
        flips = self.loc_sign(sign) < 0
        return {name: -v if flips and name == "loc" else v for name, v in values.items()}

    def upper_tail_law(self, params: PyTree, sign: int) -> Distribution:
        law = self.law(**self.turned(params._asdict(), sign))
        return Reflected(law) if self.mirrored else law

    # The likelihood

    @property
    def law_of_points(self) -> type[Distribution]:
        return self.law

    @property
    def shape_law(self) -> type[ShapeLaw]:
        """The same, for a family that knows its `shapes`."""
        return cast(type[ShapeLaw], self.law_of_points)

    def held(self, series: Series) -> Mapping[str, Array]:
        return series.fixed

    def select(self, series: Series, width: int | None = None) -> Selection:
        """The points of the likelihood. Exceedances are packed into `width`, if that is given."""
        leaves = jax.tree.leaves(series.covariates)
        invalid = jnp.array([jnp.any(jnp.isinf(values)) for values in leaves], bool).any()
        series = self.complete(series)
        x, design = series.x, self.design(series)
        for name, value in series.fixed.items():
            invalid |= ~jnp.isfinite(value) | self.ranges[name].excludes(value)
        for name, value in (series.pins or {}).items():
            invalid |= ~jnp.isnan(value) & (jnp.isinf(value) | self.ranges[name].excludes(value))
        if (step := series.resolution) is not None:
            invalid |= ~((step > 0) & jnp.isfinite(step)) & jnp.any(~jnp.isnan(x))
        whole = extent(x)
        points = Points(x, None, None, design, bounds=series.intervals())
        points, n, total, unfit = self.arranged(points, series, whole.n, width)
        values = points.x
        if points.density is not None:
            values = jnp.where(points.density, values, jnp.nan)
        used = whole if values is x else extent(values)
        invalid |= unfit | whole.has_infinite | used.has_infinite
        if points.bounds is not None:
            lower, upper = (extent(jnp.where(jnp.isnan(values), jnp.nan, b)) for b in points.bounds)
            used = used._replace(low=upper.low, high=lower.high)
        status = first_status(
            (invalid, Status.INVALID),
            (used.n <= self.estimated(series), Status.TOO_FEW),
            (used.low >= used.high, Status.DEGENERATE),
        )
        n, total = used.n if n is None else n, whole.n if total is None else total
        return Selection(points, values, used, n, total, status)

    def complete(self, series: Series) -> Series:
        """Without the observations that lack a covariate."""
        x = series.x
        for values in jax.tree.leaves(series.covariates):
            known = ~jnp.any(jnp.isnan(values).reshape(len(x), -1), axis=-1)
            x = jnp.where(known.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan)
        return series._replace(x=x)

    def design(self, series: Series) -> Mapping[str, Array]:
        return series.covariates

    def estimated(self, series: Series) -> Array | int:
        """The number of coefficients."""
        pinned = sum(jnp.where(jnp.isnan(value), 0, 1) for value in (series.pins or {}).values())
        slopes = sum(columns.shape[-1] for columns in series.covariates.values())
        return len(self.names) - len(self.given) - len(series.fixed) - pinned + slopes

    def arranged(self, points: Points, series: Series, total: Array, width: int | None) -> Arranged:
        if self.mirrored:
            bounds = points.bounds and (-points.bounds[1], -points.bounds[0])
            points = points._replace(x=-points.x, bounds=bounds)
        return Arranged(points)

    def log_stretch(self, points: Points) -> Real:
        """What the log-likelihood of the data has beyond that of the points."""
        return 0.0

    def floor(
        self, series: Series, selection: Selection
    ) -> tuple[Array, Array | None, Array | None]:
        """For starts: the values, a level that they all exceed, and the blocks they came from."""
        return selection.values, None, None

    def member(self, at: PyTree) -> Distribution:
        """The law of the points, from its parameters on their link scales."""
        return self.law_of_points(**self.unlinked(at)._asdict())

    def terms(self, at: PyTree, points: Points) -> Array:
        """What each point adds to the negative log-likelihood."""
        return law_terms(self.member(at), points)

    def by_observation(self, terms: Array, n: int) -> Array:
        """Sums an array with a row for each point to one for each observation."""
        return terms.reshape(n, -1, terms.shape[-1]).sum(axis=1)

    def derivatives(self, at: PyTree, points: Points, free: Sequence[int]) -> Jet:
        """The terms, with their derivatives in the parameters at the places `free`."""
        exact = self.exact_jet(at, points.exact, free)
        if points.bounds is None:
            return exact
        ends = self.log_cdf_jet(at, points.ends, free)
        below, up_to = (jax.tree.map(operator.itemgetter(end), ends) for end in (0, 1))
        between = chain(partial(self.interval_terms, points), below, up_to)
        return between.where(points.is_interval, exact)

    def interval_terms(self, points: Points, below: Array, up_to: Array) -> Array:
        return interval_terms(below, up_to)

    def exact_jet(self, at: PyTree, points: Points, free: Sequence[int]) -> Jet:
        x, present = points.x, ~jnp.isnan(points.x)
        counts = present
        if not points.design:  # any value that counts can stand in for the rest, which is cheaper
            x, counts = jnp.where(present, x, x[jnp.argmax(present)]), jnp.any(present)
        return self._by_autodiff(_minus_log_density, at, x, counts, free).where(present, 0)

    def log_cdf_jet(self, at: PyTree, ends: Array, free: Sequence[int]) -> Jet:
        inside, edge = survey_ends(self.member(at), ends)
        chance = partial(given_chance, side="cdf")
        return self._by_autodiff(chance, at, ends, inside, free).where(inside, edge)

    def _by_autodiff(
        self,
        function: Callable[[Distribution, Array], Array],
        at: PyTree,
        x: Array,
        counts: Array,
        free: Sequence[int],
    ) -> Jet:
        # What does not count may lie off the support, and its NaN must reach no gradient.
        at, x = frozen_unless(counts, (at, x))

        def of_free(*values: Array) -> Array:
            moved = dict(zip(free, values, strict=True))
            return function(self.member(moved.get(i, held) for i, held in enumerate(at)), x)

        return Jet(*pointwise_derivatives(of_free, [at[i] for i in free]))

    # The fitted law, as an upper tail

    def level(self, law: Distribution, chance: Array) -> Array:
        """The value that is passed with this chance."""
        return guarded(law, "isf", chance)

    def pooled(self, law: Distribution, x: Array) -> Array:
        """The chance of passing x in one period, along a path of laws on the last axis."""
        return jnp.mean(guarded(law, "sf", x), axis=-1)

    def described(self, series: Series) -> Series:
        """The series with one value for each observation."""
        return series

    def law_of_values(self, law: Distribution, threshold: Array) -> Distribution:
        """That of an observation or, if there is a threshold, of one that exceeds it."""
        return law

    def expected_beyond(self, law: Distribution, threshold: Array) -> Array | None:
        """Exceedances a year, if the law and not the count of them sets that."""
        return None

    def period(self, between_values: Array) -> Array:
        """The return period, from the mean time between values that pass a level."""
        return between_values

    def draw(self, law: Distribution, uniform: Array) -> Array:
        """Values like those of a series, from `law_of_values`."""
        return guarded(law, "ppf", uniform)


def _minus_log_density(law: Distribution, x: Array) -> Array:
    return -log_density(law, x)


class ShapeFamily(Family):
    """That of a `ShapeLaw`, whose derivatives are quicker by way of its reduced variate y."""

    def log_cdf_jet(self, at: Params, ends: Array, free: Sequence[int]) -> Jet:
        law = self.shape_law
        y, z = reduced_jet(law, at, ends, free)
        # Well above the lowest y, so that no derivative overflows.
        inside = jnp.isfinite(z) & (y.value > 0.3 * law._lowest_y(ends.dtype))

        def log_cdf(y: Array, shape: Array) -> Array:
            return law._standard_logcdf(jnp.where(inside, y, 1), law._bend_per_shape * shape)

        found = chain(log_cdf, y, Jet.of_input(at.shape, 2, free))
        return found.where(inside, jnp.where(z > 0, 0, -jnp.inf).astype(ends.dtype))


@dataclasses.dataclass(frozen=True)
class FunctionFamily(Family):
    """The law comes from a user's function, which may know the length of the series."""

    is_padded: ClassVar = False

    @property
    def name(self) -> str:
        return "model"

    @property
    def title(self) -> str:
        return "Model"

    @property
    def ranges(self) -> dict[str, Range]:
        return {}

    def complete(self, series: Series) -> Series:
        """The model is shown another row's covariates in place of those that do not count."""
        series = super().complete(series)
        present = ~jnp.isnan(series.x)

        def filled(values: Array) -> Array:
            has_gap = jnp.any(jnp.isnan(values).reshape(len(present), -1), axis=-1)
            return jnp.where(
                has_gap.reshape(-1, *[1] * (values.ndim - 1)), values[jnp.argmax(present)], values
            )

        return series._replace(covariates=jax.tree.map(filled, series.covariates))

    def design(self, series: Series) -> Mapping[str, Array]:
        return {}

    def upper_tail_law(self, params: Distribution, sign: int) -> Distribution:
        return params if sign > 0 else Reflected(params)

    def estimated(self, series: Series) -> int:
        return 1
