"""The questions that every fitted joint model answers in the same way."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Data, Key, Leaf, Numbers, PyTree, T, is_readable
from jaxevt._core.results.estimates import (
    NOT_NEGATIVE,
    PROBABILITY,
    Estimate,
    Inference,
    Interval,
    estimate,
    found_by,
    with_inference,
)
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.summary import Row, Summarised
from jaxevt._core.results.tabular import notes_of, with_notes
from jaxevt._core.status import Status, failure, first_status, unreported, usable, warn
from jaxevt.multivariate.joint.columns import Columns, turned
from jaxevt.univariate.fitted.base import warn_if_periods_count_rows
from jaxevt.univariate.fitted.questions import Names
from jaxevt.univariate.inference.replicates import Bootstrap, summarise_chance
from jaxevt.univariate.inference.resampling import Replicate, replicates_of
from jaxevt.univariate.models.parameters import Params

_WHICH = {"and": "both", "or": "either"}


class Chances(NamedTuple):
    """That all the levels are passed, and that at least one is; NaN if the model cannot say."""

    both: Array
    either: Array


def as_points(*levels: Data) -> Batched:
    names = ["x", "y", *(f"level {j}" for j in range(2, len(levels)))]
    arrays = list(map(as_float, levels, names))
    xp = namespace(*arrays)
    try:
        return Batched(xp.stack(xp.broadcast_arrays(*arrays), axis=-1), 1)
    except ValueError:
        others = " and ".join(
            f"{name} {a.shape}" for name, a in zip(names[1:], arrays[1:], strict=True)
        )
        raise ValueError(
            f"x has shape {arrays[0].shape} and {others}: they must broadcast"
        ) from None


def with_centre(replicates: int, key: Key) -> Replicate:
    """The data, the resamples, and the data once more: a jackknife of one group leaves it whole."""
    return replicates_of(replicates, key, 1)


@stored("Resampled")
class Resampled(NamedTuple):
    """The replicates of a chance, which give its interval."""

    result: Bootstrap
    methods: tuple[str, ...] = ("bootstrap",)

    def interval(self, level: float, method: str) -> Interval:
        lower, upper = self.result.interval(level)
        if is_readable(upper) and np.any(np.asarray(upper) == 0):
            warn(
                "interval: a level lies past the end point of nearly all draws, so its chance of "
                "0 rests on the model alone"
            )
        return Interval(lower, upper)


@stored("Periods")
class _Periods(NamedTuple):
    """The intervals of return periods, from those of their chances."""

    chances: Inference
    per_year: Numbers

    @property
    def methods(self) -> tuple[str, ...]:
        return self.chances.methods

    def interval(self, level: float, method: str) -> Interval:
        lower, upper = self.chances.interval(level, method)
        return Interval(*by_numpy_if_small(_as_periods, (upper, lower), self.per_year))


def _as_periods(chances: tuple[Array, ...], per_year: Numbers) -> list[Array]:
    per_year = per_year.reshape(per_year.shape + (1,) * (chances[0].ndim - per_year.ndim))
    return [1 / (chance * per_year) for chance in chances]


def _period_of(chance: Estimate, per_year: Array) -> Estimate:
    is_possible = chance.value != 0
    safe = jnp.where(is_possible, chance.value, 1)
    period = jnp.where(is_possible, 1 / (safe * per_year), jnp.inf)
    return estimate(period, chance.se / safe / (safe * per_year), chance.status, NOT_NEGATIVE)


def _with_error(value: Array, se: Array, status: Array) -> Estimate:
    own = first_status(failure(status), (jnp.isnan(value), Status.INVALID), (True, status))
    return estimate(value, se, own, PROBABILITY)


class JointModel(Summarised):
    """`x` and `y` broadcast against each other, and their shape is appended to the batch.

    A level is passed by a greater value or, in a column whose lower tail was fitted, a smaller one.
    """

    status: Array
    per_year: Array | None
    margins: PyTree
    rate: Leaf
    tails: tuple[str, ...] = ("upper", "upper")

    @property
    def period_unit(self) -> str:
        """What return periods count, such as "years", "observations" (rows) or "blocks"."""
        return "observations" if self.per_year is None else "years"

    def cdf(self, x: Data, y: Data | None = None, *others: Data) -> Array:
        r"""What is the chance that no variable passes its level?

        For the upper tails of two variables :math:`X` and :math:`Y`, this is the joint
        distribution function :math:`P(X \le x, Y \le y)`. In a column whose lower tail was fitted,
        it is a smaller value that passes a level.

        Args:
            x, y, others: The levels, as for `sf`.

        Returns:
            The chance for one row, shaped batch + the shape of the levels. It is NaN, with a
            warning, where the fit cannot answer, as below a threshold of `fit_bivariate_gpd`.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> print(f"{fit.cdf(0.99, 0.99):.3f}")  # 0.980 if they were independent
            0.986
        """
        model, points = self._at_levels(x, y, others, "or")
        return 1 - model._chance("cdf", "either", points)

    def sf(self, x: Data, y: Data | None = None, *others: Data) -> Array:
        """What is the chance that all the variables pass their levels?

        For the upper tails of two variables :math:`X` and :math:`Y`, this is the joint survival
        function :math:`P(X > x, Y > y)`. In a column whose lower tail was fitted, it is a smaller
        value that passes a level. The chance that at least one passes is 1 less `cdf`. For the
        chance with its error and interval, use `exceedance_probability`.

        Args:
            x, y, others: A level for each column, in the data's units or, for a fit to ranks, as
                probability levels. They broadcast against each other. A `ConditionalFit` also takes
                one argument: points (..., d), or a dict, Series or DataFrame of some columns.

        Returns:
            The chance for one row, shaped batch + the shape of the levels. It is NaN, with a
            warning, where the fit cannot answer, as below a threshold of `fit_bivariate_gpd`.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> print(f"{fit.sf(0.99, 0.99):.3f}")  # 0.0001 if they were independent
            0.006
        """
        model, points = self._at_levels(x, y, others, "and")
        return model._chance("sf", "both", points)

    @labelled()
    def exceedance_probability(
        self,
        x: Data,
        y: Data | None = None,
        *others: Data,
        event: str = "and",
        replicates: int | None = None,
        key: Key | None = None,
    ) -> Estimate:
        """What is the chance that a row passes all of some levels, or any, and how sure is that?

        The interval of a `BivariateFit` with margins comes from its profile likelihood, corrected
        for a small sample. For one to ranks, or without its data, it comes from 1,000 draws of the
        parameters. A `BivariateTail` or a `ConditionalFit` resamples its rows, and fits everything
        again to each resample.

        Args:
            x, y, others: The levels, as for `sf`.
            event: "and" for all the levels in one row, whose chance is `sf`; "or" for at least one,
                whose chance is 1 less `cdf`.
            replicates, key: For a fit that resamples, how often (by default 200, and 0 leaves the
                error out), and a seed or JAX random key.

        Returns:
            An `Estimate` from 0 to 1, shaped batch + the shape of the levels.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> chance = fit.exceedance_probability(0.99, 0.99)
            >>> lower, upper = chance.interval()
            >>> print(f"{chance:.4f}, from {lower:.4f} to {upper:.4f}")
            0.0062, from 0.0057 to 0.0066
        """
        model, points = self._at_levels(x, y, others, event)
        return model._event("exceedance_probability", points, _WHICH[event], replicates, key)

    @labelled()
    def return_period(
        self,
        x: Data,
        y: Data | None = None,
        *others: Data,
        event: str = "and",
        replicates: int | None = None,
        key: Key | None = None,
    ) -> Estimate:
        r"""How long is the mean wait for a row that passes all of some levels, or any?

        If one row has the chance :math:`p` of the event, and a year has :math:`m` rows, the return
        period is

        .. math:: T = \frac{1}{m p}

        Without `per_year` in the fit, :math:`m = 1` and the period counts rows of the data.

        Args:
            x, y, others: The levels, as for `sf`.
            event, replicates, key: As for `exceedance_probability`.

        Returns:
            An `Estimate` in the `period_unit`, shaped batch + the shape of the levels.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> print(round(float(fit.return_period(0.99, 0.99)), -1))  # each alone has 100
            160.0
            >>> print(round(float(fit.return_period(0.99, 0.99, event="or")), -1))
            70.0
        """
        model, points = self._at_levels(x, y, others, event)
        return self._as_period(
            model._event("return_period", points, _WHICH[event], replicates, key)
        )

    @labelled()
    def interval(
        self,
        x: Data,
        y: Data | None = None,
        *others: Data,
        what: str = "sf",
        event: str | None = None,
        level: float = 0.95,
        replicates: int | None = None,
        key: Key | None = None,
    ) -> Interval:
        """Gives the confidence interval of `sf`, `cdf` or `return_period`.

        It is the `Estimate.interval` of an `exceedance_probability`, or follows from that.

        Calibration: it leaves out the bias of a wrong family. For a t pair with k = 250 of 5,000
        rows, a logistic fit covers 87%. Take a smaller k, or use `fit_bivariate_tail`. Near
        independence, prefer a family whose range includes it, such as `Logistic`.

        Args:
            x, y, others: The levels, as for `sf`.
            what: The method whose answer needs an interval: "sf", "cdf" or "return_period".
            event: For "return_period", "and" (the default) or "or".
            level: The confidence level.
            replicates, key: As for `exceedance_probability`. With either, a `BivariateFit` draws
                its parameters so often, whether or not it has its data.

        Returns:
            An `Interval` whose ends are shaped batch + the shape of the levels.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> lower, upper = fit.interval(0.99, 0.99, what="return_period")
            >>> bool(lower < fit.return_period(0.99, 0.99) < upper)
            True
        """
        check_choice("what", what, ["sf", "cdf", "return_period"])
        check_level(level)
        if event is not None and what != "return_period":
            raise ValueError(f"event= goes with what='return_period', not {what!r}")
        event = event or ("or" if what == "cdf" else "and")
        model, points = self._at_levels(x, y, others, event)
        model._check_stationary("interval")
        source = model._inference(points, _WHICH[event], replicates, key)
        lower, upper = source.interval(level, method := source.methods[0])
        model._warn_of_gaps("interval", lower, ", or the fit has no errors")
        if what != "return_period":
            return found_by(
                method, level, *((lower, upper) if what == "sf" else (1 - upper, 1 - lower))
            )
        periods = by_numpy_if_small(_as_periods, (upper, lower), self._rows_a_year())
        return with_notes(found_by(method, level, *periods), period_unit=self.period_unit)

    def _at_levels(
        self, x: Data, y: Data | None, others: tuple[Data, ...], event: str
    ) -> tuple[Self, Batched]:
        """The model of the columns that have levels, and those as points."""
        check_choice("event", event, list(_WHICH))
        if y is None or others:
            raise TypeError("the fit has two columns: pass a level for each, x and y")
        return self, as_points(x, y)

    def _event(
        self, name: str, points: Batched, which: str, replicates: int | None, key: Key | None
    ) -> Estimate:
        """The chance, with the error of its replicates."""
        value = self._chance(name, which, points)
        source = None if replicates == 0 else self._resampled(points, which, replicates, key)
        se = source.result.se if source else by_numpy_if_small(lambda a: a * np.nan, value)
        parts = per_series({"value": value, "se": se, "status": self.status}, self.status.ndim)
        found = map_series(_with_error, parts, iterates=False)
        return with_inference(found, source) if source else found

    def _inference(
        self, points: Batched, which: str, replicates: int | None, key: Key | None
    ) -> Inference:
        return self._resampled(points, which, replicates, key)

    def _resampled(
        self, points: Batched, which: str, replicates: int | None, key: Key | None
    ) -> Resampled:
        replicate = with_centre(
            200 if replicates is None else replicates, 0 if key is None else key
        )
        chances = getattr(self._replicated(points, replicate), which)
        with unreported():
            return Resampled(summarise_chance(chances, self.status.ndim))

    def _rows_a_year(self) -> Numbers:
        warn_if_periods_count_rows(self)
        return np.ones((), np.float32) if self.per_year is None else self.per_year

    def _as_period(self, chance: Estimate) -> Estimate:
        per_year, source = self._rows_a_year(), chance._inference()
        arguments = {"chance": per_series(chance, self.status.ndim), "per_year": Batched(per_year)}
        found = map_series(_period_of, arguments, iterates=False)
        if source is not None:
            found = with_inference(found, _Periods(source, per_year), "_source" in vars(chance))
        return with_notes(found, period_unit=self.period_unit)

    def _table(self) -> Numbers | None:
        """The rows that were fitted, (..., n, d), in their own sign."""
        return vars(self)["data"]

    def _replicated(self, points: Batched, replicate: Replicate) -> Chances:
        """Of the batch, shaped batch + replicates + points. The first replicate is the fit."""
        raise NotImplementedError

    def _check_stationary(self, purpose: str) -> None:
        """Refuses a fit that has covariates."""

    @property
    def _upper_tail_margins(self) -> Params:
        return self.margins._replace(loc=turned(self.margins.loc, self.tails))

    def _tails_in_words(self) -> str:
        names = self._variables() or range(1, len(self.tails) + 1)
        lower = [str(name) for name, tail in zip(names, self.tails, strict=True) if tail == "lower"]
        return f" (lower tail of {', '.join(lower)})" * bool(lower)

    def _unit(self) -> str:
        return self.period_unit

    def _variables(self) -> list[Hashable] | None:
        """The names of the columns, if they have any."""
        return Columns.along(notes_of(self).series, len(self.tails)).names

    def _entry_names(self, path: str) -> Names:
        return self._variables() if path.startswith(("margins", "rate")) else None

    def _margin_rows(self, errors: Params | None = None) -> list[Row]:
        return [
            Row(f"{name} {variable}", values[..., j], [errors[i][..., j]] if errors else ())
            for j, variable in enumerate(self._variables() or (1, 2))
            for i, (name, values) in enumerate(self.margins._asdict().items())
        ]

    @property
    def _footer(self) -> list[str]:
        return [f"Return periods count {self.period_unit}"]

    def _chances(self, points: Array) -> Chances:
        """For one series, at points (m, 2)."""
        raise NotImplementedError

    def _joint_tail(self, chances: Array) -> Array:
        """For one series, the chance of passing both of two levels, from their own, (m, 2)."""
        raise NotImplementedError

    def _has_estimate(self) -> Array:
        return by_numpy_if_small(usable, self.status)

    def _over_points(self, method: Callable[..., T], points: Batched) -> T:
        arguments = {"model": self._batched()}
        return map_series(_apply, arguments, grids={"points": points}, options={"method": method})

    def _batched(self) -> Self:
        return per_series(self, self.status.ndim)

    def _chance(self, name: str, which: str, points: Batched) -> Array:
        self._check_stationary(name)
        chance = getattr(self._over_points(type(self)._chances, points), which)
        self._warn_of_gaps(name, chance)
        return chance

    def _warn_of_gaps(self, name: str, values: Array, other_cause: str = "") -> None:
        if not is_readable(values):
            return
        if refused := np.isnan(np.asarray(values)[np.asarray(self._has_estimate())]).sum():
            warn(
                f"{name}: {refused:,} of {values.size:,} results are NaN: "
                f"{self._why_no_answer()}{other_cause}"
            )

    def _why_no_answer(self) -> str:
        return (
            "a level is missing, or lies below its threshold, where neither the model nor the data "
            "can answer"
        )


def _apply(model: JointModel, points: Array, method: Callable[..., T]) -> T:
    return method(model, points)
