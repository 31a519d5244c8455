"""An event in two climates: what a fit with a trend says of it, and how surely."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, with_spare_axes
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.numerics.derivatives import delta_method
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import (
    Array,
    Key,
    Numbers,
    Options,
    PyTree,
    T,
    is_readable,
    is_traced,
    owned,
    pytree,
    static,
)
from jaxevt._core.results.estimates import Estimate, Interval, found_by
from jaxevt._core.results.summary import Row, Summary
from jaxevt._core.results.tabular import Tabular, axes_of, notes_of, with_axes, with_notes
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    frozen_unless,
    nan_unless,
    report,
    unreported,
    usable,
    warn,
)
from jaxevt.distributions import GEV
from jaxevt.distributions.base import guarded
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.quantities import WithPoles
from jaxevt.univariate.fitted.questions import AS_FITTED, Question
from jaxevt.univariate.fitted.tail import Tail
from jaxevt.univariate.inference.bootstrap import bootstrap
from jaxevt.univariate.inference.bounds import Sides
from jaxevt.univariate.inference.intervals import sides_by
from jaxevt.univariate.inference.refits import FitBootstrap
from jaxevt.univariate.inference.replicates import most_failed, summarise
from jaxevt.univariate.models.symmetries import Mover

if TYPE_CHECKING:
    import pandas as pd

# The entry of `Change` that each quantity is a monotone function of.
_ENTRIES = {"probability_ratio": 0, "intensity_change": 1, "relative_change": 1, "return_period": 2}
_MESSAGES = {
    Status.OK: "the estimates and their intervals stand",
    Status.IRREGULAR: "the event is past the end point, or the shape extreme: go by the intervals",
}


@stored("Case")
class Case(NamedTuple):
    """An event, and the covariates (..., p) of the two climates."""

    event: PyTree
    factual: PyTree
    counterfactual: PyTree

    def batched(self) -> "Case":
        return Case(*map(Batched, self, (0, 1, 1)))


@pytree
class Change(WithPoles):
    """By its `entry`: the log of the ratio, the move between climates, or the log of the period.

    Attributes:
        parameter: That which has the covariates.
        is_scaled: Whether the move is the log of a factor, and not a shift.
        gain: The move for a unit of that parameter.
    """

    parameter: str = static()
    is_scaled: bool = static()
    gain: float = static()
    case: Case
    entry: PyTree
    is_either: PyTree

    def __call__(self, tail: Tail) -> Array:
        now, then = self._log_rates(tail)
        # Past both end points, the ratio keeps the value that it has between them.
        move = self._move(tail)
        outwards = tail.sign * move * (self.case.event if self.is_scaled else 1)
        is_possible, limit = jnp.maximum(now, then) > -jnp.inf, jnp.copysign(jnp.inf, outwards)
        entries = jnp.stack([jnp.where(is_possible, now - then, limit), move, -now])
        return entries[self.entry]

    def is_undefined(self, tail: Tail) -> Array:
        return (self.entry == 0) & jnp.all(self._log_rates(tail) == -jnp.inf)

    def slack(self, tail: Tail, value: Array) -> Array:
        """It sets the event against the level that would be as rare as that value makes it."""
        is_ratio, event = self.entry == 0, tail.sign * self.case.event
        is_likelier = is_ratio & (value >= 0)
        climates = jnp.stack([self.case.factual, self.case.counterfactual])
        common, rare = jnp.where(is_likelier, climates, climates[::-1])
        known = jnp.where(is_ratio, _log_rate(tail.at({self.parameter: common}), event), 0)
        log_rate = known - jnp.where(is_ratio & ~is_likelier, -value, value)
        gap = event - _level(tail.at({self.parameter: rare}), log_rate)
        gap = jnp.where(is_ratio & ~is_likelier, -gap, gap)
        return jnp.where(self.entry == 1, self._move(tail) - value, gap)

    def _move(self, tail: Tail) -> Array:
        is_own = self.is_scaled or tail.family.mirrored or self.parameter == "loc"
        gain = self.gain if is_own else tail.sign * self.gain  # such a parameter is that of -x
        step = self.case.factual - self.case.counterfactual
        return gain * matmul(step, tail.slopes[self.parameter])

    def _log_rates(self, tail: Tail) -> Array:
        both = tail.at({self.parameter: jnp.stack([self.case.factual, self.case.counterfactual])})
        return _log_rate(both, jnp.stack([tail.sign * self.case.event] * 2))

    def reported(self, name: str, entry: Array) -> Array:
        """The quantity of that name, from its entry."""
        if _ENTRIES[name] != 1:
            return jnp.exp(entry)
        if name == "relative_change":
            return jnp.expm1(entry)
        return -self.case.event * jnp.expm1(-entry) if self.is_scaled else entry


def _log_rate(tail: Tail, x: Array) -> Array:
    """Of upper-tail values beyond x, in one unit of a return period."""
    if not tail.family.has_threshold:
        return guarded(tail.law, "logsf", x)
    return cast(GEV, tail.law)._of_y(x, jnp.negative, jnp.inf, -jnp.inf)


def _level(tail: Tail, log_rate: Array) -> Array:
    limits = jnp.finfo(log_rate.dtype)
    reach = -0.3 * float(np.log(limits.tiny))
    if tail.family.has_threshold:
        return cast(GEV, tail.law)._from_y(-jnp.clip(log_rate, -reach, reach))
    return tail.family.level(tail.law, jnp.exp(jnp.clip(log_rate, -reach, -(limits.eps**0.5))))


def quantities(is_scaled: bool) -> list[str]:
    return [name for name in _ENTRIES if is_scaled or name != "relative_change"]


def _answers(fit: Fit, question: Question, threshold: Array | None) -> dict[str, Estimate]:
    change = cast(Change, question.quantity)
    is_known = jnp.all(jnp.isfinite(jnp.hstack(change.case)))
    if threshold is not None:
        is_known &= fit.model.sign * (change.case.event - threshold) >= 0
    fit, change = frozen_unless(usable(fit.status) & is_known, (fit, change))
    change, names = dataclasses.replace(change, entry=np.arange(3)), quantities(change.is_scaled)
    vector, cov = fit._vector()

    def values(vector: Array) -> Array:
        entries = change(fit._seen(vector, AS_FITTED))
        # An infinite entry has no slope, and its NaN must reach no other's.
        entries = frozen_unless(jnp.isfinite(entries), entries)
        return jnp.stack([change.reported(name, entries[_ENTRIES[name]]) for name in names])

    found, se, _ = delta_method(values, vector, jnp.where(fit.status == Status.OK, cov, 0))
    status = first_status(
        failure(fit.status),
        (~is_known | jnp.any(jnp.isnan(found)), Status.INVALID),
        (found[-1] == jnp.inf, Status.IRREGULAR),
        (True, fit.status),
    )
    se = nan_unless((status == Status.OK) & jnp.isfinite(found + se), se)
    found = nan_unless(usable(status), found)
    return {name: Estimate(found[i], se[i], status) for i, name in enumerate(names)}


def _ask(fit: Fit, change: Change) -> dict[str, Estimate]:
    arguments, _ = fit._arguments(Question(change))
    level = None if isinstance(fit.threshold, Varying) else fit.threshold
    return map_series(_answers, arguments | {"threshold": jax.tree.map(Batched, level)})


def _bounds(sides: Sides, status: Array, change: Change, name: str) -> Interval:
    ends = change.reported(name, jnp.stack([sides.lower, sides.upper]))
    falls = (change.case.event < 0) & (name == "intensity_change") & change.is_scaled
    return Interval(*nan_unless(usable(status), jnp.where(falls, ends[::-1], ends)))


@pytree
class Attributed(Estimate):
    """One quantity of an `Attribution`, such as the probability ratio.

    It is an `Estimate`. Such quantities are very skew and can be infinite, so report the `interval`
    and not the error.

    Attributes:
        value: Its estimate, in the shape of the batch.
        se: Its error by the delta method; NaN where it is infinite.
        status: A `Status` code for each value.

    Example:
        >>> warming = np.linspace(0, 1.2, 70)
        >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
        >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
        >>> print(f"{found.intensity_change.value:.0f} degrees hotter")
        2 degrees hotter
    """

    _of: PyTree = None
    _name: str = static(default="")

    def interval(
        self,
        level: float = 0.95,
        *,
        method: str | None = None,
        small_sample: bool = True,
        replicates: int | None = None,
        key: Key | None = None,
    ) -> Interval:
        """Gives a confidence interval for this quantity.

        A side that the data does not bound is infinite, or 0. In float32, a profile bound at which
        the event's chance is under 1e-11 is only approximate.

        Args:
            level: The confidence level.
            method: By default "profile": the values that a likelihood-ratio test does not reject.
                "bootstrap" for the percentiles of refits to the record's rows, drawn with
                replacement, as in Philip et al. (2020). Refits that fail are left out, with a
                warning if they are enough to fill one tail.
            small_sample: As for `profile_interval`.
            replicates, key: For "bootstrap", the number of refits and a seed or JAX random key: by
                default 1,000, from the seed 0.

        Returns:
            An `Interval`, (lower, upper), with each side in the shape and units of `value`.

        Example:
            >>> warming = np.linspace(0, 1.2, 70)
            >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
            >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
            >>> lower, upper = found.intensity_change.interval()
            >>> print(f"{lower:.0f} to {upper:.0f} degrees hotter")
            1 to 4 degrees hotter

        References:
            Philip, Kew, van Oldenborgh et al. (2020), *A protocol for probabilistic extreme
            event attribution analyses*.
        """
        if method == "wald" and small_sample and replicates is None and key is None:
            return super().interval(level, method=method)
        options = {"small_sample": small_sample, "replicates": replicates, "key": key}
        return self._of._intervals([self._name], level, method, **options)[self._name]


@pytree
class Attribution(Tabular):
    r"""An event in the factual climate, set against the same event in the counterfactual one.

    `attribution` returns it. Let :math:`p_1` be the chance that a block, such as a year, passes the
    event in the factual climate, and :math:`p_0` that in the counterfactual one. For a fit over a
    threshold they are instead mean numbers of such values a year. Then

    .. math:: \text{probability ratio} = p_1 / p_0, \qquad \text{return period} = 1 / p_1

    The `intensity_change` and `relative_change` say how much larger the event has become. All four
    are `Attributed`: each has a `value` and an `interval()`. `summary` and `to_frame` give them
    all. The result keeps the record, from which intervals are made on demand.

    Attributes:
        fit: The `Fit` behind them. Its one entry of `slopes` is the trend; for `model="scale"`,
            that in the log of the values.
        status: A `Status` code. It is `IRREGULAR` also if the event lies past the end point that
            was fitted for the factual climate. Profile intervals still hold then.

    Example:
        >>> warming = np.linspace(0, 1.2, 70)
        >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
        >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
        >>> print(f"once in {found.return_period.value:.0f} years")  # a block is a year
        once in 6 years
    """

    fit: Fit
    status: Array
    _values: dict[str, Array]
    _case: Case
    _x: Numbers | Censored
    _columns_of_covariate: Numbers
    _parameter: str = static()
    _is_scaled: bool = static()
    _gain: float = static()
    _errors: dict[str, Array] | None = None

    def _change(self, entry: int = 0, is_either: PyTree = np.False_) -> Change:
        moves, case = (self._parameter, self._is_scaled, self._gain), self._case.batched()
        return Change(*moves, case, np.int32(entry), Batched(is_either))

    @property
    def _names(self) -> list[str]:
        return quantities(self._is_scaled)

    @property
    def _fit(self) -> Fit:
        """With its data, which this result has as leaves, and so keeps through `jit`."""
        if self.fit._observations is not None:
            return self.fit
        return self.fit.with_data(self._x, covariates={self._parameter: self._columns_of_covariate})

    @property
    def probability_ratio(self) -> Attributed:
        """How many times likelier the event is than it would have been.

        It is infinite if the event lies past the end point of the counterfactual climate, which is
        the most extreme value that the law allows. Report the lower bound of its interval then.
        """
        return self._attributed("probability_ratio")

    @property
    def intensity_change(self) -> Attributed:
        r"""The event, less the value that would have been as rare in the counterfactual climate.

        It is in the units of the data. With the trend's slope :math:`\beta`, and the factual less
        the counterfactual covariate :math:`\Delta g`, it is :math:`\beta \Delta g` for a shift. For
        `model="scale"` and an event :math:`x` it is :math:`x (1 - e^{-\beta \Delta g})`.
        """
        return self._attributed("intensity_change")

    @property
    def relative_change(self) -> Attributed:
        r"""The change of intensity as a share of the counterfactual value, so that 0.07 is 7%.

        Only `model="scale"` has it. It is :math:`e^{\beta \Delta g} - 1`, for the trend's slope
        :math:`\beta` and the factual less the counterfactual covariate :math:`\Delta g`.
        """
        if not self._is_scaled:
            raise AttributeError("only model='scale' has a relative_change: use intensity_change")
        return self._attributed("relative_change")

    @property
    def return_period(self) -> Attributed:
        """The mean wait for such an event in the factual climate, in `fit.period_unit`."""
        return self._attributed("return_period")

    def summary(self, level: float = 0.95, **options: Any) -> str:
        """Lists the quantities with their confidence intervals, as text.

        Args:
            level: The confidence level.
            **options: For `Attributed.interval`, such as `method`.

        Returns:
            A table with a row for each quantity. A batch is laid out as by `Fit.summary`.

        Example:
            >>> warming = np.linspace(0, 1.2, 70)
            >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
            >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
            >>> print(found.summary())  # doctest: +ELLIPSIS +NORMALIZE_WHITESPACE
            Attribution by a GEV law that shifts
                               estimate  lower  upper
            probability ratio    8.5...  2.2...  9...
            intensity change     2.3...  1.0...  3.8...
            return period        6.0...  3.2...  12...
            OK: the estimates and their intervals stand
            95% profile intervals; return periods count blocks
        """
        if not is_readable(self.status):
            return repr(self)
        found = self._intervals(self._names, level, **options)
        rows = [Row(k.replace("_", " "), self._values[k], list(found[k])) for k in self._names]
        how = f"{100 * level:g}% {options.get('method') or 'profile'} intervals"
        footer = f"{how}; return periods count {self._unit()}"
        own = Summary(self._title(), rows, self.status, [footer], messages=_MESSAGES)
        return own._replace(columns=["estimate", "lower", "upper"]).text(axes_of(self))

    def to_frame(self, level: float | None = 0.95, **options: Any) -> "pd.DataFrame":
        """Puts the quantities and their confidence intervals in a pandas DataFrame.

        Args:
            level: The confidence level. None leaves the bounds out.
            **options: For `Attributed.interval`, such as `method`.

        Returns:
            A DataFrame with a row for each series. Its columns are each quantity, its bounds
            under names that end in ``_lower`` and ``_upper``, and the status.

        Example:
            >>> warming = np.linspace(0, 1.2, 70)
            >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
            >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
            >>> found.to_frame().columns[:3].tolist()
            ['probability_ratio', 'probability_ratio_lower', 'probability_ratio_upper']
        """
        frame = super().to_frame()
        if level is None:
            if options:
                raise ValueError(f"{next(iter(options))}= is for intervals, but level is None")
            return frame
        columns = self._with_bounds(level, **options)
        return frame.assign(**columns)[[*columns, "status"]]

    def _title(self) -> str:
        law = "GPD" if self.fit.model.has_threshold else self.fit.model._family.title
        moves = "scales" if self._is_scaled else "shifts"
        return (
            f"Attribution by a {law} law that {moves}{', lower tail' * (self.fit.model.sign < 0)}"
        )

    def _attributed(self, name: str) -> Attributed:
        value = self._values[name]
        se = self._errors[name] if self._errors else value * np.nan  # which old pickles lack
        return self._like_self(Attributed(value, se, self.status, _of=self, _name=name), name)

    def _like_self(self, result: T, name: str) -> T:
        with_notes(result, period_unit=self._unit() if name == "return_period" else None)
        return with_axes(result, axes_of(self), [])

    def _unit(self) -> str:
        return "years" if self.fit.model.has_threshold else notes_of(self).blocks

    def _label_parts(self) -> None:
        notes = notes_of(self)
        with_notes(self.fit, series=notes.series, is_dated=notes.is_dated)
        with_axes(self.fit, [], list(notes.series))

    def _columns(self, named: bool) -> dict[str, np.ndarray]:
        columns = {name: np.ravel(self._values[name]) for name in self._names}
        return columns | self._status_column()

    def _with_bounds(self, level: float, **options: Any) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name, bounds in self._intervals(self._names, level, **options).items():
            parts = {"": self._values[name], "_lower": bounds.lower, "_upper": bounds.upper}
            columns |= {name + part: np.ravel(values) for part, values in parts.items()}
        return columns

    def _intervals(
        self,
        names: list[str],
        level: float,
        method: str | None = None,
        *,
        small_sample: bool = True,
        replicates: int | None = None,
        key: Key | None = None,
    ) -> dict[str, Interval]:
        check_level(level)
        check_choice("method", method := method or "profile", ["profile", "bootstrap"])
        given = {"replicates": replicates, "key": key}
        given = {name: value for name, value in given.items() if value is not None}
        if unused := list(given) if method == "profile" else ["small_sample"] * (not small_sample):
            raise ValueError(f"{unused[0]}= does not go with method={method!r}")
        if method == "profile":
            found = self._profiled(names, level, small_sample)
        else:
            found = self._resampled(names, level, given)
        return {
            name: self._like_self(found_by(method, level, *found[name]), name) for name in names
        }

    def _profiled(self, names: list[str], level: float, small_sample: bool) -> dict[str, Interval]:
        entries = {_ENTRIES[name] for name in names}
        sides = {entry: self._sides(entry, level, small_sample) for entry in sorted(entries)}
        # Between equal climates nothing changes, whatever the parameters are.
        differ = jnp.any(self._case.factual != self._case.counterfactual, axis=-1)
        if not is_readable(differ) or not np.all(differ):
            for entry in set(sides) - {_ENTRIES["return_period"]}:
                sides[entry] = jax.tree.map(partial(_zero_unless, differ), sides[entry])
        if is_readable(sides):
            worst = np.max([each.status for each in sides.values()], axis=0)
            report("interval", worst * usable(np.asarray(self.status)))
        shared = {"status": Batched(self.status), "change": self._change()}
        own = {name: {"sides": jax.tree.map(Batched, sides[_ENTRIES[name]])} for name in names}
        return {
            name: map_series(_bounds, own[name] | shared, options={"name": name}) for name in own
        }

    def _sides(self, entry: int, level: float, small_sample: bool) -> Sides:
        """Kept, since one entry serves several quantities, and the summary all of them."""
        kept = vars(self).setdefault("_kept_sides", {})
        asked = None if is_traced(level) else (entry, float(level), small_sample)
        if asked in kept:
            return kept[asked]
        has_either_sign: Numbers = np.zeros(self.status.shape, bool)
        if entry == _ENTRIES["probability_ratio"]:
            move = self._sides(_ENTRIES["intensity_change"], level, small_sample)
            has_either_sign = by_numpy_if_small(lambda m: (m.lower < 0) & (m.upper > 0), move)
        question = Question(self._change(entry, has_either_sign))
        found = sides_by("profile", self._fit, question, level, small_sample)
        if asked and not is_traced(found):
            kept[asked] = found
        return found

    def _resampled(self, names: list[str], level: float, options: Options) -> dict[str, Interval]:
        with unreported():
            refits = cast(FitBootstrap, bootstrap(self._fit, **options))
            answers = _ask(cast(Fit, refits._refits), with_spare_axes(self._change()))
            values = {name: answers[name].value for name in names}
            found = summarise(values, self.status.ndim, refits._groups, "percentile")
            bounds = found.interval(level)
        drawn = found.draws[names[0]].shape[-1]
        if is_readable(found) and (most := most_failed(found)) > drawn * (1 - level) / 2:
            warn(f"interval: up to {most:,} of {drawn:,} refits failed: use method='profile'")
        return {name: Interval(bounds.lower[name], bounds.upper[name]) for name in names}


def _zero_unless(is_kept: Array, values: Array) -> Array:
    return jnp.where(jnp.broadcast_to(is_kept, values.shape), values, 0)


def attributed(
    fit: Fit, mover: Mover, is_scaled: bool, case: Case, x: Numbers | Censored, columns: Numbers
) -> Attribution:
    moves = mover.name, is_scaled, mover.gain
    found = _ask(fit, Change(*moves, case.batched(), None, None))
    values, errors = (
        {k: getattr(each, part) for k, each in found.items()} for part in ("value", "se")
    )
    status = found["return_period"].status
    return Attribution(fit, status, values, *owned((case, x, columns)), *moves, errors)
