"""What a study has counted so far, and the result that follows from it."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxevt._core.optional import require
from jaxevt._core.pytree import PyTree
from jaxevt._core.results.tabular import Text, table
from jaxevt.study.moments import describe_moments, describe_share, merge_moments
from jaxevt.study.outcomes import Outcome

if TYPE_CHECKING:
    import pandas as pd

_SUMMARIES = ("mean", "sd", "bias", "mse", "coverage", "rejection_rate")


@dataclasses.dataclass
class Tally:
    """One scenario's progress.

    Attributes:
        done: The number of replicates counted.
        totals: By "output/kind", running moments or counts.
        segments: The first replicate of each stretch of kept draws, and its draws by output.
    """

    done: int = 0
    totals: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    segments: list[tuple[int, list[np.ndarray]]] = dataclasses.field(default_factory=list)

    def add(self, count: int, outcomes: list[Outcome], draws: list[np.ndarray]) -> None:
        totals = dict(self.totals)
        for index, outcome in enumerate(outcomes):
            for kind, by_device in outcome._asdict().items():
                name = f"{index}/{kind}"
                for part in () if by_device is None else by_device:
                    if kind == "value":
                        totals[name] = merge_moments(totals.get(name), part)
                    else:
                        totals[name] = totals.get(name, 0) + part.astype(np.int64)
        self.segments += [(self.done, draws)] if draws else []
        self.done, self.totals = self.done + count, totals

    def describe(self, index: int, truth: np.ndarray | None) -> dict[str, np.ndarray]:
        value, covered, rejected = (self.totals.get(f"{index}/{kind}") for kind in Outcome._fields)
        summary = {} if value is None else describe_moments(value, truth)
        counted = next(total[0] for total in (rejected, value, covered) if total is not None)
        summary["failed"] = self.done - counted.astype(np.int64)
        if covered is not None:
            summary |= describe_share("coverage", covered) | {"no_interval": self.done - covered[0]}
        if rejected is not None:
            summary |= describe_share("rejection_rate", rejected)
        if self.segments:
            draws = np.concatenate([values[index] for _, values in self.segments])
            summary["draws"] = np.moveaxis(draws, 0, -1)
        return summary


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of a simulation study, such as bias and coverage, for each scenario.

    `simulate` returns it. Each summary is a tree like the one that the study's function returns,
    with None where the summary does not apply. Its leaves are NumPy arrays, shaped scenario grid +
    the output's own shape. A name that ends in ``_se`` is a Monte Carlo standard error, which says
    how much a summary would vary from one seed to another.

    Attributes:
        replicates: The number of replicates of each scenario.
        scenarios: The values along each axis of the scenario grid, by name.
        mean: The mean of the estimates, or of a test's statistic.
        mean_se: The Monte Carlo error of `mean`.
        sd: The standard deviation of the estimates, or of a test's statistic.
        sd_se: The Monte Carlo error of `sd`.
        bias: The mean less the true value.
        bias_se: The Monte Carlo error of `bias`.
        mse: The mean squared error, which is the mean squared distance from the true value.
        mse_se: The Monte Carlo error of `mse`.
        coverage: The share of intervals that hold the true value.
        coverage_se: The Monte Carlo error of `coverage`.
        rejection_rate: The share of p-values of at most 1 - `level`. It is a test's size if the
            null hypothesis is true, and otherwise its power.
        rejection_rate_se: The Monte Carlo error of `rejection_rate`.
        failed: How many replicates gave NaN or an infinite estimate. The summaries leave them out.
        no_interval: How many replicates `coverage` leaves out, for want of an estimate or an error.
        draws: With `keep_draws`, each replicate's estimate, p-value or pair of bounds. The
            replicates run along a last axis.

    Example:
        >>> study = evt.simulate(jax.random.normal, 0, 1000, truth=0)
        >>> print(f"{study.sd:.0f} {study.bias_se:.2f} {study.coverage}")  # no intervals to count
        1 0.03 None
    """

    replicates: int
    scenarios: dict[str, list[object]]
    mean: PyTree
    mean_se: PyTree
    sd: PyTree
    sd_se: PyTree
    bias: PyTree
    bias_se: PyTree
    mse: PyTree
    mse_se: PyTree
    coverage: PyTree
    coverage_se: PyTree
    rejection_rate: PyTree
    rejection_rate_se: PyTree
    failed: PyTree
    no_interval: PyTree
    draws: PyTree

    def rows(self) -> list[dict[str, object]]:
        """Lists the summaries as the rows of a table.

        Returns:
            A list with one dict for each scenario and each number in the outputs. A dict holds the
            scenario's values, the number's name under "output", the summaries that apply with their
            Monte Carlo errors, and "failed".

        Example:
            >>> (row,) = evt.simulate(jax.random.normal, 0, 1000, truth=0).rows()
            >>> print(*row)
            output mean mean_se sd sd_se bias bias_se mse mse_se failed
        """
        named = jax.tree.leaves_with_path(self.failed)
        tree: PyTreeDef = jax.tree.structure(self.failed)
        names = [name + suffix for name in _SUMMARIES for suffix in ("", "_se")] + ["failed"]
        fields = {name: tree.flatten_up_to(getattr(self, name)) for name in names}
        grid, rows = len(self.scenarios), []
        for output, (path, failed) in enumerate(named):
            label = jax.tree_util.keystr(path, simple=True, separator=".")
            for index in np.ndindex(failed.shape):
                row = {
                    name: v[i] for (name, v), i in zip(self.scenarios.items(), index, strict=False)
                }
                row["output"] = label + (str(list(index[grid:])) if index[grid:] else "")
                known = {name: v[output] for name, v in fields.items() if v[output] is not None}
                rows.append(row | {name: values[index].item() for name, values in known.items()})
        return rows

    def to_frame(self) -> "pd.DataFrame":
        """Converts the summaries to a pandas DataFrame.

        Returns:
            A DataFrame of `Study.rows`, with a row for each scenario and each number in the
            outputs.

        Example:
            >>> frame = evt.simulate(jax.random.normal, 0, 1000, truth=0).to_frame()
            >>> frame[["mean_se", "failed"]].round(2)
               mean_se  failed
            0     0.03       0
        """
        return require("pandas", "pandas").DataFrame(self.rows())

    def summary(self, most: int = 30) -> str:
        """Lays out the summaries as a table of text, without their Monte Carlo errors.

        Args:
            most: How many rows to show at most. A last line counts any others.

        Returns:
            A title, a heading and the first rows of `Study.rows`, as one string.

        Example:
            >>> text = evt.simulate(jax.random.normal, 0, 1000, truth=0).summary()
            >>> title, heading, row = text.splitlines()
            >>> print(title, heading.split())
            <Study of 1,000 replicates> ['mean', 'sd', 'bias', 'mse', 'failed']
        """
        rows = self.rows()
        names = [*self.scenarios, "output", *_SUMMARIES, "failed"]
        names = [name for name in names if any(row.get(name, "") != "" for row in rows)]
        cells = [[_cell(row.get(name, "")) for name in names] for row in rows[:most]]
        rest = [f"and {len(rows) - most:,} more rows"] * (len(rows) > most)
        return Text("\n".join([repr(self), *table([names, *cells]), *rest]))

    def __repr__(self) -> str:
        grid = " x ".join(f"{len(values)} {name}" for name, values in self.scenarios.items())
        return f"<Study of {self.replicates:,} replicates{grid and ' for ' + grid}>"


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def make_study(
    tallies: list[Tally],
    truths: list[list[np.ndarray | None]],
    tree: PyTreeDef,
    scenarios: dict[str, list[object]],
) -> Study:
    grid = tuple(map(len, scenarios.values()))
    described = [
        [tally.describe(index, truth[index]) for tally, truth in zip(tallies, truths, strict=True)]
        for index in range(tree.num_leaves)
    ]

    def stacked(name: str, summaries: list[dict[str, np.ndarray]]) -> np.ndarray | None:
        known = next((summary[name] for summary in summaries if name in summary), None)
        if known is None:
            return None
        values = np.stack([summary.get(name, np.nan * known) for summary in summaries])
        return values.reshape(grid + known.shape)

    names = [field.name for field in dataclasses.fields(Study)][2:]
    trees = [
        jax.tree.unflatten(tree, [stacked(name, each) for each in described]) for name in names
    ]
    return Study(tallies[0].done, scenarios, *trees)
