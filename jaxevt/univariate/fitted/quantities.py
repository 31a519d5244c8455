"""The numbers that a fit can be asked for, each a function of its parameters."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax.tree_util import Partial

from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Numbers, PyTree, Real, pytree, static
from jaxevt._core.results.estimates import PROBABILITY, Span, Within
from jaxevt.univariate.fitted.tail import Tail


@pytree
class Quantity:
    """One number, from what a fit's parameters give: a `Tail`, unless it says otherwise.

    It is NaN where the fit has no answer. The same object serves the delta method, the profile,
    the bootstrap and the posterior.

    Attributes:
        grids: The fields that users may give as arrays, in the order of the answer's axes. A
            kernel sees one value of each.
        uses_rate: Whether it depends on a GPD's rate of exceedance.
        is_contrast: Whether it compares observations, as a slope does. Clusters may then help it.
    """

    grids: ClassVar[tuple[str, ...]] = ()
    uses_rate: ClassVar = True
    is_contrast: ClassVar = False

    def __call__(self, tail: PyTree) -> Array:
        raise NotImplementedError

    def within(self, tail: PyTree, value: Array, n: Array) -> Within:
        """The values that it can take, for a fit of n points."""
        return None

    def is_exact(self) -> Real:
        """Whether it is known without data."""
        return False

    def is_smooth(self, tail: PyTree) -> bool:
        """Whether it has a slope everywhere, and in closed form, which makes its profile quick."""
        return False

    def around(self, tail: PyTree) -> Self:
        """With a link that suits its estimate, which is that for `tail`."""
        return self

    def linked(self, tail: PyTree) -> Array:
        """The increasing function of it that is profiled."""
        return self(tail)

    def lowest(self) -> Array | None:
        """The `linked` value under which a bound is as good as none, if there is one."""
        return None

    def unlinked(self, tail: PyTree, value: Array) -> Array:
        return value


class WithPoles(Quantity):
    """A quantity that is infinite past an end point, and is bounded by way of a smooth slack.

    Attributes:
        is_either: Whether the data allows 0 / 0 to be either infinity, which then has no bounds.
    """

    is_either: Array

    def slack(self, tail: Tail, value: Array) -> Array:
        """Smooth in the parameters, and positive where `linked` exceeds the value."""
        raise NotImplementedError

    def is_undefined(self, tail: Tail) -> Array:
        """Whether it is 0 / 0."""
        raise NotImplementedError


class Level(Quantity):
    """A value in the data's units, which lies in the fitted tail."""

    def within(self, tail: Tail, value: Array, n: Array) -> Within:
        """A GPD's levels pass its threshold, but for those that a lower rate could bring under."""
        if tail.rate is None:
            return None
        loc, scale, _ = tail.params
        end = jnp.minimum(tail.sign * value - 4 * scale / jnp.sqrt(n), tail.sign * loc)
        far = jnp.full_like(end, jnp.inf)
        return (end, far) if tail.sign > 0 else (-far, -end)

    def is_smooth(self, tail: Tail) -> bool:
        family = tail.family
        return bool(family.shapes) and family.law_of_points is family.law and not family.mirrored


@stored("ReturnLevel")
@pytree
class ReturnLevel(Level):
    period: Numbers
    grids: ClassVar = ("period",)

    def __call__(self, tail: Tail) -> Array:
        return tail.return_level(jnp.asarray(self.period))


@stored("PathLevel")
@pytree
class PathLevel(Quantity):
    period: Numbers
    grids: ClassVar = ("period",)

    def __call__(self, tail: Tail) -> Array:
        return tail.level_over_path(jnp.asarray(self.period))


@stored("Chance")
@pytree
class Chance(Quantity):
    x: Numbers
    grids: ClassVar = ("x",)

    def __call__(self, tail: Tail) -> Array:
        return tail.chance(jnp.asarray(self.x))

    def linked(self, tail: Tail) -> Array:
        return tail.intensity(jnp.asarray(self.x))

    def unlinked(self, tail: Tail, value: Array) -> Array:
        return value if tail.rate is not None else -jnp.expm1(-value)

    def within(self, tail: Tail, value: Array, n: Array) -> Within:
        return PROBABILITY


@stored("ReturnPeriod")
@pytree
class ReturnPeriod(Quantity):
    x: Numbers
    grids: ClassVar = ("x",)

    def __call__(self, tail: Tail) -> Array:
        return tail.return_period(jnp.asarray(self.x))

    def linked(self, tail: Tail) -> Array:
        if tail.rate is not None:
            return self(tail)
        intensity = tail.intensity(jnp.asarray(self.x))
        return jnp.where(intensity == 0, jnp.inf, 1 / jnp.where(intensity == 0, 1, intensity))

    def unlinked(self, tail: Tail, value: Array) -> Array:
        if tail.rate is not None:
            return value
        is_inside = (value > 0) & (value < jnp.inf)
        period = -1 / jnp.expm1(-1 / jnp.where(is_inside, value, 1))
        return jnp.where(is_inside, period, jnp.maximum(value, 1))

    def within(self, tail: Tail, value: Array, n: Array) -> Within:
        return Span(1 if tail.per_year is None else 0)


class _Coefficient(Quantity):
    grids: ClassVar = ("place",)
    uses_rate: ClassVar = False

    def is_smooth(self, tail: Tail) -> bool:
        return True


@stored("Parameter")
@pytree
class Parameter(_Coefficient):
    """By its place, so that all share one program."""

    place: Numbers

    def __call__(self, tail: Tail) -> Array:
        return jnp.stack(tail.params)[self.place]

    def linked(self, tail: Tail) -> Array:
        return jnp.stack(tail.family.linked(tail.params))[self.place]

    def unlinked(self, tail: Tail, value: Array) -> Array:
        values = (jnp.where(self.place == i, value, 0) for i in range(len(tail.params)))
        return jnp.stack(tail.family.unlinked(values))[self.place]


@stored("Slope")
@pytree
class Slope(_Coefficient):
    parameter: str = static()
    place: Numbers
    is_contrast: ClassVar = True

    def __call__(self, tail: Tail) -> Array:
        return tail.slopes[self.parameter][self.place]


@pytree
class UserFunction(Quantity):
    """An entry of what a user's function returns."""

    function: Partial
    place: Numbers
    grids: ClassVar = ("place",)

    def __call__(self, tail: PyTree) -> Array:
        return jnp.ravel(self.function(tail))[self.place]


@pytree
class ModelParameter(UserFunction):
    """One of a user's model, which may be a slope."""

    is_contrast: ClassVar = True
