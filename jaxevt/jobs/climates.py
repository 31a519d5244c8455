"""An event in two climates: what a fit with a trend says of it, and how surely."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, insert_axes, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.batching.single_steps import by_numpy_if_small
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, is_readable, is_traced, owned, pytree, static
from jaxevt._core.results.estimates import Estimate, Interval
from jaxevt._core.results.tabular import Tabular, axes_of, notes_of, with_axes, with_notes
from jaxevt._core.results.text import Text, status_counts, table
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    frozen_unless,
    nan_unless,
    reported,
    unreported,
    usable,
    warn,
)
from jaxevt.distributions.base import guarded
from jaxevt.univariate.estimation.again import read_fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.inference.bootstrap import bootstrap
from jaxevt.univariate.inference.margins import profile_by_margins
from jaxevt.univariate.inference.profile import Sides
from jaxevt.univariate.inference.replicates import most_failed, summarise
from jaxevt.univariate.models.families import Family

# The entry of a `Question`'s answer that each quantity is a monotone function of.
_ENTRIES = {"probability_ratio": 0, "intensity_change": 1, "relative_change": 1, "return_period": 2}


@stored("Case")
class Case(NamedTuple):
    """An event, and the covariates (..., p) of the two climates."""

    event: Any
    factual: Any
    counterfactual: Any

    def batched(self, spare_axes: int = 0) -> "Case":
        cores = zip(self, (0, 1, 1), strict=True)
        return Case(*(Batched(insert_axes(a, spare_axes, core), core) for a, core in cores))


@pytree
class Question:
    """Gives the log of the ratio, the move between the climates, and the log of the period.

    Attributes:
        parameter: That which has the covariates.
        is_scaled: Whether the move is the log of a factor, and not a shift.
        gain: The move for a unit of that parameter.
    """

    family: Family = static()
    sign: int = static()
    parameter: str = static()
    is_scaled: bool = static()
    gain: float = static()

    def __call__(self, case: Case, fit: Fit, vector: Array) -> Array:
        now, then = self._log_rates(case, fit, vector)
        # Past both end points, the ratio keeps the value that it has between them.
        move = self._move(case, fit, vector)
        outwards = self.sign * move * (case.event if self.is_scaled else 1)
        is_possible, limit = jnp.maximum(now, then) > -jnp.inf, jnp.copysign(jnp.inf, outwards)
        return jnp.stack([jnp.where(is_possible, now - then, limit), move, -now])

    def is_undefined(self, case: Case, fit: Fit, vector: Array, entry: Array) -> Array:
        """Whether the entry is a ratio of two chances that are 0."""
        return (entry == 0) & jnp.all(self._log_rates(case, fit, vector) == -jnp.inf)

    def margin(self, case: Case, fit: Fit, vector: Array, entry: Array, value: Array) -> Array:
        """By how much an entry passes a value, measured in the data's units, where all is smooth.

        It sets the event against the level that would be as rare as that value makes it.
        """
        is_ratio, event = entry == 0, self.sign * case.event
        is_likelier = is_ratio & (value >= 0)
        climates = jnp.stack([case.factual, case.counterfactual])
        common, rare = jnp.where(is_likelier, climates, climates[::-1])
        known = jnp.where(is_ratio, self._log_rate(self._law(fit, vector, common), event), 0)
        log_rate = known - jnp.where(is_ratio & ~is_likelier, -value, value)
        gap = event - self._level(self._law(fit, vector, rare), log_rate)
        gap = jnp.where(is_ratio & ~is_likelier, -gap, gap)
        return jnp.where(entry == 1, self._move(case, fit, vector) - value, gap)

    def _law(self, fit: Fit, vector: Array, climate: Array) -> Any:
        params = fit._regression.moved_to(vector).params(self.family, {self.parameter: climate})
        return self.family.upturned_law(params, self.sign)

    def _move(self, case: Case, fit: Fit, vector: Array) -> Array:
        regression, name = fit._regression.moved_to(vector), self.parameter
        step = matmul(case.factual - case.counterfactual, regression.bases[name].whitener)
        is_turned = self.sign < 0 and not (self.is_scaled or self.family.mirrored or name == "loc")
        gain = -self.gain if is_turned else self.gain  # such a parameter is that of -x
        return gain * matmul(step, getattr(regression.coefficients, name)[1:])

    def _log_rates(self, case: Case, fit: Fit, vector: Array) -> Array:
        law = self._law(fit, vector, jnp.stack([case.factual, case.counterfactual]))
        return self._log_rate(law, jnp.stack([self.sign * case.event] * 2))

    def _log_rate(self, law: Any, x: Array) -> Array:
        """Of values beyond x, in one unit of a return period."""
        if not self.family.has_threshold:
            return guarded(law, "logsf", x)
        return law._of_y(x, jnp.negative, jnp.inf, -jnp.inf)

    def _level(self, law: Any, log_rate: Array) -> Array:
        limits = jnp.finfo(log_rate.dtype)
        reach = -0.3 * float(np.log(limits.tiny))
        if self.family.has_threshold:
            return law._from_y(-jnp.clip(log_rate, -reach, reach))
        return self.family.level(law, jnp.exp(jnp.clip(log_rate, -reach, -(limits.eps**0.5))))

    def quantity(self, name: str, entry: Array, event: Array) -> Array:
        if _ENTRIES[name] != 1:
            return jnp.exp(entry)
        if name == "relative_change":
            return jnp.expm1(entry)
        return -event * jnp.expm1(-entry) if self.is_scaled else entry

    @property
    def names(self) -> list[str]:
        return quantities(self.is_scaled)


def quantities(is_scaled: bool) -> list[str]:
    return [name for name in _ENTRIES if is_scaled or name != "relative_change"]


def _answers(fit: Fit, question: Question, case: Case) -> tuple[dict[str, Array], Array]:
    is_known = jnp.all(jnp.isfinite(jnp.hstack(case)))
    if fit.threshold is not None:
        is_known &= question.sign * (case.event - fit.threshold) >= 0
    fit, case = frozen_unless(usable(fit.status) & is_known, (fit, case))
    entries = question(case, fit, fit._vector()[0])
    status = first_status(
        failure(fit.status),
        (~is_known | jnp.any(jnp.isnan(entries)), Status.INVALID),
        (entries[2] == jnp.inf, Status.IRREGULAR),
        (True, fit.status),
    )
    values = {n: question.quantity(n, entries[_ENTRIES[n]], case.event) for n in question.names}
    return nan_unless(usable(status), values), status


def _ask(fit: Fit, question: Question, case: Case) -> Any:
    arguments = {"fit": per_series(fit._bare(), fit.status.ndim), "question": question}
    return map_series(_answers, arguments | {"case": case})


def _bounds(
    sides: Sides, move: Sides, event: Array, status: Array, question: Question, name: str
) -> Interval:
    ends = jnp.stack([sides.lower, sides.upper])
    if name == "probability_ratio":
        # Near the end point, the least trend either way makes one climate infinitely likelier.
        is_void = jnp.isinf(ends[0]) & (ends[0] == ends[1]) & (move.lower < 0) & (move.upper > 0)
        ends = jnp.where(is_void, jnp.array([-jnp.inf, jnp.inf], ends.dtype), ends)
    ends = question.quantity(name, ends, event)
    falls = (event < 0) & (name == "intensity_change") & question.is_scaled
    return Interval(*nan_unless(usable(status), jnp.where(falls, ends[::-1], ends)))


@pytree
class Attributed(Tabular):
    """One quantity of an `Attribution`, such as the probability ratio.

    It has no standard error, since such quantities are very skew and can be infinite. Ask for its
    `interval` instead.

    Attributes:
        value: Its estimate, in the shape of the batch.
        status: A `Status` code for each value.

    Example:
        >>> warming = np.linspace(0, 1.2, 70)
        >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
        >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
        >>> print(f"{found.intensity_change.value:.0f} degrees hotter")
        2 degrees hotter
    """

    value: Array
    status: Array
    _of: Any
    _name: str = static()

    def interval(
        self,
        level: float = 0.95,
        *,
        method: str = "profile",
        small_sample: bool = False,
        replicates: int | None = None,
        key: Any = None,
    ) -> Interval:
        """Gives a confidence interval for this quantity.

        A side that the data does not bound is infinite, or 0. In float32, a profile bound at which
        the event's chance is under 1e-11 is only approximate.

        Args:
            level: The confidence level.
            method: "profile" for the values that a likelihood-ratio test does not reject.
                "bootstrap" for the percentiles of refits to the record's rows, drawn with
                replacement, as in Philip et al. (2020). Refits that fail are left out, with a
                warning if they are enough to fill one tail.
            small_sample: For "profile", widens the interval to suit a short record, as in
                `profile_interval`.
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
    _x: Any
    _columns_of_covariate: Any
    _parameter: str = static()
    _is_scaled: bool = static()
    _gain: float = static()

    @property
    def _question(self) -> Question:
        model = self.fit.model
        return Question(model._kind, model.sign, self._parameter, self._is_scaled, self._gain)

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
        if not self._question.is_scaled:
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
            A table with a row for each quantity. For a batch, it shows the 5%, 50% and 95%
            points of the estimates over the series, and the median of each bound.

        Example:
            >>> warming = np.linspace(0, 1.2, 70)
            >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
            >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
            >>> print(found.summary())  # doctest: +ELLIPSIS +NORMALIZE_WHITESPACE
            Attribution by a GEV law that shifts
                               estimate  lower  upper
            probability ratio    8.5...  2.2...  8...
            intensity change     2.3...  1.0...  3.7...
            return period        6.0...  3.3...  12...
            95% profile intervals; return periods count blocks; 1 OK
        """
        if not is_readable(self.status):
            return repr(self)
        columns = self._with_bounds(level, **options)
        if self.status.ndim:
            rows = [["", "5% of series", "median", "95% of series", "median lower", "upper"]]
            fitted = np.ravel(usable(self.status))
        else:
            rows = [["", "estimate", "lower", "upper"]]
        for name in self._question.names:
            cells = [columns[name + part] for part in ("", "_lower", "_upper")]
            if self.status.ndim:
                shares = [(cells[0], q) for q in (0.05, 0.5)] + [(cells[0], 0.95)]
                cells = [_share(c[fitted], q) for c, q in shares + [(c, 0.5) for c in cells[1:]]]
            rows.append([name.replace("_", " "), *(f"{np.ravel(c)[0]:.4g}" for c in cells)])
        how = f"{100 * level:g}% {options.get('method', 'profile')} intervals"
        remarks = f"{how}; return periods count {self._unit()}; {status_counts(self.status)}"
        return Text("\n".join([self._title(), *table(rows), remarks]))

    def to_frame(self, level: float | None = 0.95, **options: Any) -> Any:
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

    @property
    def _covariates(self) -> dict[str, Any]:
        return {self._question.parameter: self._columns_of_covariate}

    def _title(self) -> str:
        law = "GPD" if self.fit.model.has_threshold else self._question.family.title
        moves = "scales" if self._question.is_scaled else "shifts"
        return (
            f"Attribution by a {law} law that {moves}{', lower tail' * (self._question.sign < 0)}"
        )

    def _attributed(self, name: str) -> Attributed:
        return self._like_self(Attributed(self._values[name], self.status, self, name), name)

    def _like_self(self, result: Any, name: str) -> Any:
        with_notes(result, period_unit=self._unit() if name == "return_period" else None)
        return with_axes(result, axes_of(self), [])

    def _unit(self) -> str:
        return "years" if self.fit.model.has_threshold else notes_of(self).blocks

    def _label_parts(self) -> None:
        notes = notes_of(self)
        with_notes(self.fit, series=notes.series, is_dated=notes.is_dated)
        with_axes(self.fit, [], list(notes.series))._label_parts()

    def _columns(self, named: bool) -> dict[str, Any]:
        columns = {name: np.ravel(self._values[name]) for name in self._question.names}
        return columns | self._status_column()

    def _with_bounds(self, level: float, **options: Any) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for name, bounds in self._intervals(self._question.names, level, **options).items():
            parts = {"": self._values[name], "_lower": bounds.lower, "_upper": bounds.upper}
            columns |= {name + part: np.ravel(values) for part, values in parts.items()}
        return columns

    def _intervals(
        self,
        names: list[str],
        level: float,
        method: str = "profile",
        *,
        small_sample: bool = False,
        replicates: int | None = None,
        key: Any = None,
    ) -> dict[str, Interval]:
        check_level(level)
        check_choice("method", method, ["profile", "bootstrap"])
        given = {"replicates": replicates, "key": key}
        given = {name: value for name, value in given.items() if value is not None}
        if unused := list(given) if method == "profile" else ["small_sample"] * small_sample:
            raise ValueError(f"{unused[0]}= does not go with method={method!r}")
        if method == "profile":
            found = self._profiled(names, level, small_sample)
        else:
            found = self._resampled(names, level, given)
        return {name: self._like_self(found[name], name) for name in names}

    def _profiled(self, names: list[str], level: float, small_sample: bool) -> dict[str, Interval]:
        entries, case = {_ENTRIES[name] for name in names}, self._case.batched()
        entries |= {1} if "probability_ratio" in names else set()
        sides = {entry: self._sides(entry, level, small_sample) for entry in sorted(entries)}
        # Between equal climates nothing changes, whatever the parameters are.
        differ = jnp.any(self._case.factual != self._case.counterfactual, axis=-1)
        if not is_readable(differ) or not np.all(differ):
            for entry in set(sides) - {_ENTRIES["return_period"]}:
                sides[entry] = jax.tree.map(partial(_zero_unless, differ), sides[entry])
        if is_readable(sides):
            worst = np.max([each.status for each in sides.values()], axis=0)
            reported("interval", Estimate(worst, worst, worst * usable(np.asarray(self.status))))
        shared = {"event": case.event, "status": Batched(self.status), "question": self._question}
        return {
            name: map_series(
                _bounds,
                jax.tree.map(
                    Batched, {"sides": (own := sides[_ENTRIES[name]]), "move": sides.get(1, own)}
                )
                | shared,
                options={"name": name},
            )
            for name in names
        }

    def _sides(self, entry: int, level: float, small_sample: bool) -> Sides:
        """Kept, since one entry serves several quantities, and the summary all of them."""
        kept = vars(self).setdefault("_kept_sides", {})
        asked = None if is_traced(level) else (entry, float(level), small_sample)
        if asked in kept:
            return kept[asked]
        series, case = read_fitted(self.fit, self._x, self._covariates, None), self._case.batched()
        has_either_sign: Any = np.zeros(self.status.shape, bool)
        if entry == _ENTRIES["probability_ratio"]:
            move = self._sides(_ENTRIES["intensity_change"], level, small_sample)
            has_either_sign = by_numpy_if_small(lambda m: (m.lower < 0) & (m.upper > 0), move)
        options = entry, level, small_sample, has_either_sign
        found = profile_by_margins(self.fit, series, self._question, case, *options)
        if asked and not is_traced(found):
            kept[asked] = found
        return found

    def _resampled(self, names: list[str], level: float, options: Any) -> dict[str, Interval]:
        with unreported():
            refits: Any = bootstrap(self.fit, self._x, covariates=self._covariates, **options)
            values, _ = _ask(refits._refits, self._question, self._case.batched(spare_axes=1))
            values = {name: values[name] for name in names}
            found = summarise(values, self.status.ndim, refits._groups, "percentile")
            bounds = found.interval(level)
        drawn = options.get("replicates", 1000)
        if is_readable(found) and (most := most_failed(found)) > drawn * (1 - level) / 2:
            warn(f"interval: up to {most:,} of {drawn:,} refits failed: use method='profile'")
        return {name: Interval(bounds.lower[name], bounds.upper[name]) for name in names}


def _zero_unless(is_kept: Array, values: Array) -> Array:
    return jnp.where(jnp.broadcast_to(is_kept, values.shape), values, 0)


def _share(values: np.ndarray, share: float) -> float:
    """A quantile that is one of the values, since some may be infinite."""
    values = values[~np.isnan(values)]
    return np.quantile(values, share, method="nearest") if values.size else np.nan


def attributed(fit: Fit, question: Question, case: Case, x: Any, columns: Any) -> Attribution:
    values, status = _ask(fit, question, case.batched())
    moves = question.parameter, question.is_scaled, question.gain
    return Attribution(fit, status, values, *owned((case, x, columns)), *moves)
