"""What a conditional fit answers as the other joint fits do."""

from typing import Self

import numpy as np

from jaxevt._core.batching.axes import Batched
from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.columns import column_names, columns_of
from jaxevt._core.pytree import Array, Data
from jaxevt.multivariate.conditional.base import Conditional, warn_if_thin
from jaxevt.multivariate.conditional.chances import STEPS, chances
from jaxevt.multivariate.joint.columns import signs_of, turned
from jaxevt.multivariate.joint.joint_model import Chances, as_points
from jaxevt.univariate.inference.resampling import Replicate


class Passing(Conditional):
    """The chances of passing levels, of any number of columns."""

    def _at_levels(
        self, x: Data, y: Data | None, others: tuple[Data, ...], event: str
    ) -> tuple[Self, Batched]:
        check_choice("event", event, ["and", "or"])
        columns, is_alone = self._columns_of_data, y is None and not others
        if is_alone and column_names(x) is not None:
            x = dict(columns_of(x))
        if not is_alone or (levels := columns.entries("x", x)) is None:
            points = Batched(as_float(x, "x"), 1) if is_alone else as_points(x, y, *others)  # type: ignore[arg-type]
            if points.array.shape[-1:] != (columns.size,):
                raise ValueError(
                    f"the fit has {columns.size} columns: pass a level for each, or a dict of some"
                )
            return self, points
        if not levels:
            raise ValueError("x is empty: pass a level for at least one column")
        if len(levels) == 1:
            spare = int(0 in levels)
            levels[spare] = signs_of(self.tails)[spare] * (np.inf if event == "or" else -np.inf)
        places = sorted(levels)
        return self._of_columns(places), as_points(*(levels[j] for j in places))

    def _chances_of(self, points: Batched, replicate: Replicate | None) -> tuple[Chances, Array]:
        grids = {"points": Batched(turned(points.array, self.tails), 1)}
        effort = STEPS * self._form.width * len(self.tails)
        return self._ask(chances, replicate, {}, is_whole=True, grids=grids, effort=effort)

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
