"""Result types that many estimators return."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.compilation.programs import compiled
from jaxevt._core.pickling import attach, attached, stored
from jaxevt._core.pytree import Array, Numbers, PyTree, Real, is_traced, pytree, static
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, TabularTrees, notes_of, with_notes
from jaxevt._core.status import Status, first_status, nan_unless, usable

METHODS = {
    "profile": "profile likelihood",
    "ellipsoid": "confidence ellipsoid",
    "bootstrap": "bootstrap",
    "simulation": "simulation",
    "ratios": "simulated ratios",
    "posterior": "credible",
    "wald": "Wald",
}


class _Bounds(NamedTuple):
    lower: Array
    upper: Array


class Interval(_Bounds, TabularTrees):
    """The lower and upper bounds of a confidence interval.

    `Estimate.interval` returns one. It is a named tuple, so it unpacks as ``lower, upper``. A side
    that the data does not bound is infinite. It prints with its level and its method.

    Attributes:
        lower: The lower bounds, shaped as the estimate is and in its units.
        upper: The upper bounds, likewise.

    Example:
        >>> lower, upper = evt.Estimate(np.array(100.0), np.array(10.0)).interval()
        >>> print(f"{lower:.1f} to {upper:.1f}")
        80.4 to 119.6
    """

    __repr__ = Tabular.__repr__

    @property
    def method(self) -> str | None:
        """How the bounds were found, such as "profile". None if that is lost, as under `jit`."""
        return (notes_of(self).interval or [None])[0]

    def _trees(self) -> dict[str, PyTree]:
        return self._asdict()

    def _remarks(self) -> list[str]:
        method, level = notes_of(self).interval or (None, None)
        how = [f"{100 * level:g}% {METHODS[method]} interval"] if method and level else []
        return how + super()._remarks()


def found_by(method: str, level: float, lower: Array, upper: Array) -> Interval:
    known = None if is_traced(level) or np.ndim(level) else float(level)
    return with_notes(Interval(lower, upper), interval=(method, known))


@stored("Span")
@jax.tree_util.register_static
class Span(NamedTuple):
    """The values that a quantity can take, and whether it is its log that is near normal."""

    low: float = -math.inf
    high: float = math.inf
    is_logged: bool = False


PROBABILITY, CORRELATION, NOT_NEGATIVE = Span(0, 1), Span(-1, 1), Span(0)
Within: TypeAlias = Span | tuple[Numbers, Numbers] | None


class Inference(Protocol):
    """What an estimate came from, which gives it better intervals than its error can."""

    @property
    def methods(self) -> tuple[str, ...]:
        """Those that may be asked for. The first is the one that holds its level."""

    def interval(self, level: float, method: str) -> Interval: ...


@pytree
class Estimate(Tabular):
    """An estimate with its standard error, which gives its confidence interval.

    Most estimators return one. Its arrays have one shape, which is that of the batch of series
    followed by those of any grids, such as return periods. It prints as a table. In arithmetic,
    in ``<`` or ``>`` and in a format such as ``f"{level:.2f}"``, it stands for its value.

    Attributes:
        value: The estimate, or NaN where there is none.
        se: Its standard error, in the same units, or NaN where none is valid.
        status: A `Status` code for each value, which gives the reason for any NaN.

    Example:
        >>> shape = evt.hill([1, 2, 4, 8], k=2)
        >>> print(f"{shape.value:.2f} {shape.se:.2f}", evt.Status(int(shape.status)).name)
        1.04 0.74 OK
    """

    value: Array
    se: Array
    status: Array = 0  # type: ignore[assignment]
    _within: Within = None
    _needs_inference: bool = static(default=False, kw_only=True)

    @labelled()
    def interval(self, level: float = 0.95, *, method: str | None = None) -> Interval:
        r"""Gives the confidence interval that holds its level.

        The library chooses the method, and the result prints with it.

        - "profile", for an answer of a likelihood fit. It holds the values that a likelihood-ratio
          test does not reject, with a correction for a small sample: see `profile_interval`.
        - "ellipsoid", for a fit by moments or without its data. It is the range of the quantity
          over a confidence ellipsoid of the parameters, on scales where those are near normal.
        - "bootstrap" or "simulation", where the estimate's error came from that.
        - "wald", for an estimate that is near normal itself, such as Hill's. With the value
          :math:`\hat\theta`, its error :math:`s` and the normal quantile :math:`z`, it is
          :math:`\hat\theta \pm z s`, cut off at the range of the quantity. For a simulated
          chance or premium it is that of the log.

        Calibration: asked of a fit, "wald" covers only 84% for the 100-year level of 40 maxima. Use
        the default.

        An answer loses its fit on leaving your own `jit` or `vmap`. Ask for the interval inside.

        Args:
            level: The confidence level, between 0 and 1.
            method: Another method, to compare with. An answer of a fit takes "profile",
                "ellipsoid", "bootstrap" or "wald", as far as the fit allows.

        Returns:
            An `Interval` whose bounds are shaped as `value` is. They are NaN where there is none.

        Example:
            The interval of a 100-year level reaches much further up than down:

            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> flood = evt.fit_gev(maxima).return_level(100)
            >>> lower, upper = flood.interval()
            >>> print(f"{flood:.0f}, from {lower:.0f} to {upper:.0f}")
            110, from 94 to 155
        """
        check_level(level)
        inference = self._inference()
        if inference is None and self._needs_inference and method != "wald":
            raise ValueError(
                "this estimate has lost the fit that its interval needs, as it does on leaving jit "
                "or vmap, in tree.map, or in a pickle if it rests on your own code: call "
                "interval() before that, or keep the fit and ask it again"
            )
        methods = (*(inference.methods if inference else ()), "wald")
        check_choice("method", method := methods[0] if method is None else method, methods)
        if inference and method != "wald":
            return found_by(method, level, *inference.interval(level, method))
        bounds = _wald_interval(self.value, self.se, self._within, (1 - level) / 2)
        return found_by(method, level, *bounds)

    def _inference(self) -> Inference | None:
        return cast(Inference | None, attached(self, "_source"))

    def _remarks(self) -> list[str]:
        found = self._inference()
        how = [f"interval() gives the {METHODS[found.methods[0]]} interval"] if found else []
        if getattr(found, "lacks_data", False):
            how = ["interval() needs the data, which the fit's with_data() gives back"]
        return super()._remarks() + how

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __round__(self, digits: int | None = None) -> Array:
        return round(self.value, digits)  # type: ignore[arg-type]

    def __neg__(self) -> Array:
        return -self.value

    def __abs__(self) -> Array:
        return abs(self.value)

    def __format__(self, style: str) -> str:
        return format(self.value, style) if style else str(self)

    def _shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)


def _of_values(name: str, is_reflected: bool) -> Callable[[Estimate, object], Array]:
    def method(self: Estimate, other: object) -> Array:
        pair = self.value, other.value if isinstance(other, Estimate) else other
        return getattr(operator, name)(*pair[:: -1 if is_reflected else 1])

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "lt", "le", "gt", "ge"):
    setattr(Estimate, f"__{_name}__", _of_values(_name, False))
    if len(_name) > 2:
        setattr(Estimate, f"__r{_name}__", _of_values(_name, True))


def with_inference(found: Estimate, inference: Inference, is_storable: bool = True) -> Estimate:
    """The estimate with the source of its intervals. Should it lose that, it refuses them."""
    marked = Estimate(found.value, found.se, found.status, found._within, _needs_inference=True)
    return attach(marked, "_source", inference, is_storable)


@pytree
class TestResult(Tabular):
    """The outcome of a hypothesis test.

    A small p-value is evidence against the null hypothesis, which each test states. The arrays have
    one shape, with an entry for each test that was made.

    Attributes:
        statistic: The test statistic.
        pvalue: The chance of a statistic at least as extreme, if the null hypothesis is true.
        status: A `Status` code. The p-value is NaN unless it is `OK`.

    Example:
        >>> pairs = evt.copulas.Clayton(2.0).sample(0, (300,))
        >>> test = evt.extreme_value_test(pairs)
        >>> print(evt.Status(int(test.status)).name, "rejected:", test.pvalue < 0.05)
        OK rejected: True
    """

    __test__ = False  # keeps pytest from collecting it in users' test modules

    statistic: Array
    pvalue: Array
    status: Array


@compiled()
def _wald_interval(value: Array, se: Array, within: Within, tail: Array) -> Interval:
    margin = -ndtri(jnp.asarray(tail, se.dtype)) * se
    bounds = Interval(value - margin, value + margin)
    if isinstance(within, Span) and within.is_logged:
        factor = jnp.exp(margin / jnp.where(value > 0, value, 1))
        bounds = Interval(value / factor, value * factor)
    return bounds if within is None else cut_to(within, bounds, value)


def cut_to(within: Span | tuple[Numbers, Numbers], bounds: Interval, value: Array) -> Interval:
    """An estimate that is itself out of range takes the place of that end."""
    low, high = jnp.minimum(within[0], value), jnp.maximum(within[1], value)
    return Interval(*(jnp.clip(bound, low, high) for bound in bounds))


def estimate(
    value: Array, se: Array, status: Array, within: Within = None, *, is_exact: Real = False
) -> Estimate:
    """An `Estimate` that is blank wherever its status says so.

    Args:
        within: The range of the quantity: a `Span`, or a pair of arrays.
        is_exact: Where the value is known without data. Elsewhere an error of 0 is none.
    """
    has_error = ((se > 0) | ((se == 0) & is_exact)) & (se < jnp.inf)
    status = first_status((status != Status.OK, status), (~has_error, Status.IRREGULAR))
    value, se, status = jnp.broadcast_arrays(value, se, status)
    if within is not None and not isinstance(within, Span):
        low, high = (jnp.broadcast_to(jax.lax.stop_gradient(end), value.shape) for end in within)
        within = low, high
    value, se = nan_unless(usable(status), value), nan_unless(status == Status.OK, se)
    return Estimate(value, se, status, within)
