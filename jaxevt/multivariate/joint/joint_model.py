"""The questions that every fitted joint model answers in the same way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.inputs.labels import is_unlabelled
from jaxevt._core.pytree import Array, Data, is_readable
from jaxevt._core.results.estimates import Interval
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, notes_of, with_notes
from jaxevt._core.status import unreported, warn
from jaxevt.multivariate.joint.columns import turned
from jaxevt.univariate.fitted.fit import warn_if_periods_count_rows
from jaxevt.univariate.inference.replicates import summarise_chance
from jaxevt.univariate.inference.resampling import Replicate, replicates_of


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


def with_centre(replicates: int, key: Any) -> Replicate:
    """The data, the resamples, and the data once more: a jackknife of one group leaves it whole."""
    return replicates_of(replicates, key, 1)


class JointModel(Tabular):
    """`x` and `y` broadcast against each other, and their shape is appended to the batch.

    A level is passed by a greater value or, in a column whose lower tail was fitted, a smaller one.
    """

    status: Array
    per_year: Any
    margins: Any
    tails: tuple[str, ...] = ("upper", "upper")

    @property
    def period_unit(self) -> str:
        """What return periods count, such as "years", "observations" (rows) or "blocks"."""
        return "observations" if self.per_year is None else "years"

    def cdf(self, x: Data, y: Data) -> Array:
        r"""What is the chance that neither variable passes its level?

        For the upper tails of two variables :math:`X` and :math:`Y`, this is the joint
        distribution function :math:`P(X \le x, Y \le y)`. In a column whose lower tail was fitted,
        it is a smaller value that passes a level.

        Args:
            x, y: The levels of the two columns, in the data's units or, for a fit to ranks, as
                probability levels. They broadcast against each other.

        Returns:
            The chance for one row, shaped batch + the shape of the levels. It is NaN, with a
            warning, where the fit cannot answer, as below a threshold of `fit_bivariate_gpd`.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> print(f"{fit.cdf(0.99, 0.99):.3f}")  # 0.980 if they were independent
            0.986
        """
        return 1 - self._chance("cdf", "either", as_points(x, y))

    def sf(self, x: Data, y: Data) -> Array:
        """What is the chance that both variables pass their levels?

        For the upper tails of two variables :math:`X` and :math:`Y`, this is the joint survival
        function :math:`P(X > x, Y > y)`. In a column whose lower tail was fitted, it is a smaller
        value that passes a level. The chance that at least one passes is 1 less `cdf`.

        Args:
            x, y: The levels of the two columns, in the data's units or, for a fit to ranks, as
                probability levels. They broadcast against each other.

        Returns:
            The chance for one row, shaped batch + the shape of the levels. It is NaN, with a
            warning, where the fit cannot answer, as below a threshold of `fit_bivariate_gpd`.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> print(f"{fit.sf(0.99, 0.99):.3f}")  # 0.0001 if they were independent
            0.006
        """
        return self._chance("sf", "both", as_points(x, y))

    def return_period(self, x: Data, y: Data, *, event: str = "and") -> Array:
        r"""How long is the mean wait until both levels are passed at once, or either is?

        If one row has the chance :math:`p` of the event, and a year has :math:`m` rows, the return
        period is

        .. math:: T = \frac{1}{m p}

        Without `per_year` in the fit, :math:`m = 1` and the period counts rows of the data.

        Args:
            x, y: The levels of the two columns, in the data's units or, for a fit to ranks, as
                probability levels. They broadcast against each other.
            event: "and" for both levels in one row, whose chance is `sf`; "or" for at least one,
                whose chance is 1 less `cdf`.

        Returns:
            The period in the `period_unit`, shaped batch + the shape of the levels.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> print(round(float(fit.return_period(0.99, 0.99)), -1))  # each alone has 100
            160.0
            >>> print(round(float(fit.return_period(0.99, 0.99, event="or")), -1))
            70.0
        """
        return self._period(as_points(x, y), event)

    @labelled()
    def interval(
        self,
        x: Data,
        y: Data,
        *,
        what: str = "sf",
        event: str | None = None,
        level: float = 0.95,
        replicates: int = 1000,
        key: Any = 0,
    ) -> Interval:
        """Gives a confidence interval for a joint probability or return period.

        A `BivariateFit` draws its parameters and rates of exceedance from their normal
        approximation, and computes the answer for each draw. If it has no standard errors, the
        interval is NaN. A `BivariateTail` resamples its rows, as in `BivariateTail.bootstrap`.

        Calibration: from 50 weakly dependent pairs of maxima it covers 99%. Take it as cautious
        in so short a record. Near independence, prefer a family whose range includes it, such as
        `Logistic`: from 100 pairs, `Clayton(0.2)` and `Galambos(0.3)` cover 87% and 90%. A logistic
        fit to the 250 largest of 5,000 `StudentT` pairs covers 88%: use higher thresholds, such as
        k = 100, or `fit_bivariate_tail`.

        Args:
            x, y: The levels of the two columns, in the data's units or, for a fit to ranks, as
                probability levels. They broadcast against each other.
            what: The method whose answer needs an interval: "sf", "cdf" or "return_period".
            event: For "return_period", "and" (the default) or "or".
            level: The confidence level.
            replicates: The number of draws or resamples.
            key: A seed or JAX random key for them.

        Returns:
            An `Interval` whose ends are shaped batch + the shape of the levels.

        Example:
            >>> fit = evt.fit_copula(evt.copulas.Logistic(0.5).sample(0, (500,)))
            >>> lower, upper = fit.interval(0.99, 0.99, what="return_period")
            >>> bool(lower < fit.return_period(0.99, 0.99) < upper)
            True
        """
        return self._interval(as_points(x, y), what, event, level, with_centre(replicates, key))

    def _period(self, points: Batched, event: str) -> Array:
        check_choice("event", event, ["and", "or"])
        which = "both" if event == "and" else "either"
        return self._as_period(self._chance("return_period", which, points))

    def _interval(
        self, points: Batched, what: str, event: str | None, level: float, replicate: Replicate
    ) -> Interval:
        self._check_stationary("interval")
        check_choice("what", what, ["sf", "cdf", "return_period"])
        check_choice("event", event, [None, "and", "or"])
        check_level(level)
        if event is not None and what != "return_period":
            raise ValueError(f"event= goes with what='return_period', not {what!r}")
        chances = self._replicated(points, replicate)
        chance = chances.either if what == "cdf" or event == "or" else chances.both
        with unreported():
            result = summarise_chance(chance, self.status.ndim, self._has_known_margins())
        lower, upper = result.interval(level)
        self._warn_of_gaps("interval", lower, ", or the fit has no errors")
        if is_readable(upper) and np.any(np.asarray(upper) == 0):
            warn(
                "interval: a level lies past the end point of nearly all draws, so its chance of "
                "0 rests on the model alone"
            )
        if what != "return_period":
            return Interval(lower, upper) if what == "sf" else Interval(1 - upper, 1 - lower)
        periods = self._as_period(jnp.stack([upper, lower], axis=-1))
        return with_notes(Interval(*jnp.moveaxis(periods, -1, 0)), period_unit=self.period_unit)

    def _as_period(self, chance: Array) -> Array:
        warn_if_periods_count_rows(self)
        if self.per_year is None:
            return 1 / chance
        return 1 / (chance * jnp.expand_dims(self.per_year, range(self.status.ndim, chance.ndim)))

    def _replicated(self, points: Batched, replicate: Replicate) -> Chances:
        """Of the batch, shaped batch + replicates + points. The first replicate is the fit."""
        raise NotImplementedError

    def _has_known_margins(self) -> bool:
        return False

    def _check_stationary(self, purpose: str) -> None:
        """Refuses a fit that has covariates."""

    @property
    def _upturned_margins(self) -> Any:
        return self.margins._replace(loc=turned(self.margins.loc, self.tails))

    def _tails_in_words(self) -> str:
        names = self._variables() or range(1, len(self.tails) + 1)
        lower = [str(name) for name, tail in zip(names, self.tails, strict=True) if tail == "lower"]
        return f" (lower tail of {', '.join(lower)})" * bool(lower)

    def _unit(self) -> str:
        return self.period_unit

    def _variables(self) -> list[Any] | None:
        """The names of the columns, if they have any."""
        labels = series[-1].labels if (series := notes_of(self).series) else None
        return None if is_unlabelled(labels) else list(labels)  # type: ignore[arg-type]

    def _entry_names(self, path: str) -> Any:
        return self._variables() if path.startswith(("margins", "rate")) else None

    def _margin_rows(self, values: Any, errors: Any = None) -> list[tuple[str, Any, Any]]:
        """Label, estimates and errors of each parameter of the margins."""
        rows = []
        for j, variable in enumerate(self._variables() or (1, 2)):
            for i, name in enumerate(values._fields):
                se = np.nan if errors is None else errors[i][..., j]
                rows.append((f"{name} {variable}", values[i][..., j], se))
        return rows

    def _chances(self, points: Array) -> Chances:
        """For one series, at points (m, 2)."""
        raise NotImplementedError

    def _joint_tail(self, chances: Array) -> Array:
        """For one series, the chance of passing both of two levels, from their own, (m, 2)."""
        raise NotImplementedError

    def _has_estimate(self) -> Array:
        raise NotImplementedError

    def _over_points(self, method: Callable[..., Any], points: Batched) -> Any:
        arguments = {"model": self._batched()}
        return map_series(_apply, arguments, grids={"points": points}, options={"method": method})

    def _batched(self) -> Any:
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


def _apply(model: Any, points: Array, method: Callable[..., Any]) -> Any:
    return method(model, points)
