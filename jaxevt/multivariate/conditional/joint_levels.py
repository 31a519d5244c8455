"""What a conditional fit answers as the other joint fits do."""

from typing import Any, Self

import numpy as np

from jaxevt._core.batching.axes import Batched
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.columns import column_names, columns_of
from jaxevt._core.pytree import Array, Data
from jaxevt._core.results.estimates import Interval
from jaxevt._core.results.labelled import labelled
from jaxevt.multivariate.conditional.base import Conditional, warn_if_thin
from jaxevt.multivariate.conditional.chances import STEPS, chances
from jaxevt.multivariate.joint.columns import signs_of, turned
from jaxevt.multivariate.joint.joint_model import Chances, as_points, with_centre
from jaxevt.univariate.inference.resampling import Replicate


class Passing(Conditional):
    """The chances of passing levels, of any number of columns."""

    def sf(self, x: Any, y: Data | None = None, *others: Data) -> Array:
        r"""What is the chance that a row passes all of some levels?

        For upper tails this is the joint survival function,
        :math:`P(X_j > x_j \text{ for all } j)`, where :math:`X_j` is column :math:`j` and
        :math:`x_j` its level. In a column whose lower tail was fitted, it is a smaller value that
        passes a level.

        Each part of the tail comes from the fit given the column that is the most extreme there.
        Rows in which no column is extreme count as they are, so the levels may be high or low. If
        the chance rests on the residuals of fewer than 5 rows there is a warning: it may then be
        far too low.

        Args:
            x, y, others: A level for each column, in the data's units. They broadcast against
                each other. Or pass one argument: points (..., d), or a dict, Series or DataFrame
                by column, which may leave columns out.

        Returns:
            The chance for one row, shaped batch + the shape of the levels.

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> bool(fit.sf(7, 7) == fit.sf([7, 7]) < fit.sf({1: 7}))
            True
        """
        model, points = self._at_levels(x, y, others)
        return model._chance("sf", "both", points)

    def cdf(self, x: Any, y: Data | None = None, *others: Data) -> Array:
        r"""What is the chance that a row passes none of some levels?

        For upper tails this is the joint distribution function,
        :math:`P(X_j \le x_j \text{ for all } j)`, where :math:`X_j` is column :math:`j` and
        :math:`x_j` its level.

        Args:
            x, y, others: A level for each column, or one argument that holds them, as for `sf`.

        Returns:
            The chance for one row, shaped batch + the shape of the levels.

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> print(f"{fit.cdf(4, 4):.2f}")
            0.97
        """
        model, points = self._at_levels(x, y, others, unbounded=np.inf)
        return 1 - model._chance("cdf", "either", points)

    def return_period(
        self, x: Any, y: Data | None = None, *others: Data, event: str = "and"
    ) -> Array:
        r"""How long is the mean wait for a row that passes all of some levels, or any?

        If one row has the chance :math:`p` of the event, and a year has :math:`m` rows, the return
        period is

        .. math:: T = \frac{1}{m p}

        Without `per_year` in the fit, :math:`m = 1` and the period counts rows of the data.

        Args:
            x, y, others: A level for each column, or one argument that holds them, as for `sf`.
            event: "and" for all the levels in one row, whose chance is `sf`; "or" for at least
                one, whose chance is 1 less `cdf`.

        Returns:
            The period in the `period_unit`, shaped batch + the shape of the levels.

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> print(f"{fit.return_period(4, 4):.0f} {fit.return_period(4, 4, event='or'):.0f}")
            124 33
        """
        model, points = self._at_levels(x, y, others, np.inf if event == "or" else -np.inf)
        return model._period(points, event)

    @labelled()
    def interval(
        self,
        x: Any,
        y: Data | None = None,
        *others: Data,
        what: str = "sf",
        event: str | None = None,
        level: float = 0.95,
        replicates: int = 1000,
        key: Any = 0,
    ) -> Interval:
        """Gives a confidence interval for a joint probability or return period.

        It resamples the rows, in runs of the fit's `block_size`, and fits the margins and the
        dependence again to each resample.

        Args:
            x, y, others: A level for each column, or one argument that holds them, as for `sf`.
            what: The method whose answer needs an interval: "sf", "cdf" or "return_period".
            event: For "return_period", "and" (the default) or "or".
            level: The confidence level.
            replicates: The number of resamples.
            key: A seed or JAX random key for them.

        Returns:
            An `Interval` whose ends are shaped batch + the shape of the levels.

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> lower, upper = fit.interval(4, 4, replicates=40)  # use about 1,000 in earnest
            >>> print(f"{lower:.3f} {fit.sf(4, 4):.3f} {upper:.3f}")
            0.006 0.008 0.010
        """
        is_of_any = what == "cdf" or event == "or"
        model, points = self._at_levels(x, y, others, np.inf if is_of_any else -np.inf)
        return model._interval(points, what, event, level, with_centre(replicates, key))

    def _at_levels(
        self, x: Any, y: Any, others: tuple[Any, ...], unbounded: float = -np.inf
    ) -> tuple[Self, Batched]:
        """The model of the columns that have levels, and those as points."""
        columns, is_alone = self._columns_of_data, y is None and not others
        if is_alone and column_names(x) is not None:
            x = dict(columns_of(x))
        if not is_alone or (levels := columns.entries("x", x)) is None:
            points = Batched(as_float(x, "x"), 1) if is_alone else as_points(x, y, *others)
            if points.array.shape[-1:] != (columns.size,):
                raise ValueError(
                    f"the fit has {columns.size} columns: pass a level for each, or a dict of some"
                )
            return self, points
        if not levels:
            raise ValueError("x is empty: pass a level for at least one column")
        if len(levels) == 1:
            spare = int(0 in levels)
            levels[spare] = signs_of(self.tails)[spare] * unbounded
        places = sorted(levels)
        return self._of_columns(places), as_points(*(levels[j] for j in places))

    def _chances_of(self, points: Batched, replicate: Replicate | None) -> tuple[Chances, Array]:
        grids = {"points": Batched(turned(points.array, self.tails), 1)}
        effort = STEPS * self._form.width * len(self.tails)
        return self._ask(chances, replicate, {}, grids=grids, effort=effort)

    def _replicated(self, points: Batched, replicate: Replicate) -> Chances:
        return self._chances_of(points, replicate)[0]

    def _chance(self, name: str, which: str, points: Batched) -> Array:
        found, rows = self._of_data(self._chances_of(points, None))
        self._warn_of_gaps(name, chance := getattr(found, which))
        if which == "both":
            warn_if_thin(name, rows)
        return chance

    def _why_no_answer(self) -> str:
        return "a level is missing, or the fit given another column failed"
