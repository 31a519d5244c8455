"""One table of the calibration page: what is simulated, and how its cells are read back."""

import dataclasses
import pathlib
import re
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxevt as evt

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "calibration.md"
POWER = "Power: "
PROMISES = {"★": (93, 97), "☆": (92, 100)}  # the coverage that a row's mark stands for
TABLES = {}


@dataclasses.dataclass(frozen=True)
class Table:
    """A row for each output of `replicate`, and a column for each case.

    Attributes:
        replicate: From a key and a case's values to a dict. Its keys are "function: words", and its
            values tests, or pairs of an estimate or interval and the truth.
        cases: Those values by the column's title. Floats share one compiled program.
    """

    replicate: Callable
    title: str
    samples: int
    cases: dict[str, dict]

    def measure(self, case, samples=None):
        """By row, the percentage covered or rejected, and that of samples without an answer."""
        order, samples = {}, samples or self.samples

        def replicate(key, values):
            rows = self.replicate(key, **values)
            order.update(dict.fromkeys(rows))
            return {label: around_zero(output) for label, output in rows.items()}

        study = evt.simulate(
            replicate, 0, samples, truth=0, scenarios={"values": [self.cases[case]]}
        )
        rates = {
            label: study.coverage[label]
            if study.rejection_rate[label] is None
            else study.rejection_rate[label]
            for label in order
        }
        return {
            label: (100 * rate.item(), 100 * study.failed[label].item() / samples)
            for label, rate in rates.items()
        }

    def render(self):
        columns = {case: self.measure(case) for case in self.cases}
        lines = [["Function", "Of", *self.cases], ["---", "---", *["--:"] * len(self.cases)]]
        for label in next(iter(columns.values())):
            name, words = label.split(": ", 1)
            cells = [
                Cell(name, words, case, *found[label], self.is_of_tests)
                for case, found in columns.items()
            ]
            lines.append([f"`{name}`", words, *map(str, cells)])
        text = " ".join(self.replicate.__doc__.split())
        rows = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"### {self.title}\n\n{text} {self.samples:,} samples.\n\n{rows}"

    @property
    def is_of_tests(self):
        return any(case.startswith(POWER) for case in self.cases)


def table(title, samples, cases):
    def register(replicate):
        TABLES[replicate.__name__] = Table(replicate, title, samples, cases)
        return replicate

    return register


def around_zero(output):
    if isinstance(output, evt.TestResult):
        return output
    found, truth = output
    lower, upper = found if isinstance(found, evt.Interval) else found.interval()
    return evt.Interval(jnp.squeeze(lower - truth), jnp.squeeze(upper - truth))


def first(n, x):
    """The first n rows, with NaN for the rest, so that all lengths share a program."""
    return jnp.where((jnp.arange(len(x)) < n).reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan)


def each_of(estimate, truths):
    """The interval of each entry, with its truth."""
    return zip(map(evt.Interval, *estimate.interval()), truths, strict=True)


class Cell(NamedTuple):
    function: str
    words: str
    case: str
    percent: float
    unanswered: float
    is_test: bool

    @property
    def promise(self):
        """The range that a marked row must lie in."""
        found = None if self.case.startswith(POWER) else PROMISES.get(self.words[-1])
        return (0, 6.5) if found and self.is_test else found

    @property
    def is_off(self):
        """Whether it is outside the range that needs no warning in the docstring."""
        low, high = (2, 6.5) if self.is_test else self.promise or (90, 98)
        is_judged = not self.case.startswith(POWER) and not np.isnan(self.percent)
        return is_judged and not low <= round(self.percent, 1) <= high

    def __str__(self):
        if np.isnan(self.percent):
            return "none"
        text = f"**{self.percent:.1f}**" if self.is_off else f"{self.percent:.1f}"
        return text + f" ({self.unanswered:.0f})" * (self.unanswered >= 2)


def _section(name):
    return re.compile(rf"(<!-- {name} -->\n)(.*?)(<!-- /{name} -->)", re.S)


def write(name, text):
    page, found = _section(name).subn(lambda m: f"{m[1]}{text}\n{m[3]}", PAGE.read_text("utf-8"))
    if not found:
        raise SystemExit(
            f"{PAGE} has no place for {name}: add <!-- {name} --> and <!-- /{name} -->"
        )
    PAGE.write_text(page, "utf-8")


def text_of(name):
    return _section(name).search(PAGE.read_text("utf-8"))[2]


def read(name):
    """The cells of a table, as the page has them."""
    lines = text_of(name).splitlines()
    heading, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
    for function, words, *texts in rows:
        for case, text in zip(heading[2:], texts, strict=True):
            percent, unanswered, *_ = *map(float, re.findall(r"[\d.]+", text) or ["nan", 100]), 0
            yield Cell(
                function.strip("`"), words, case, percent, unanswered, TABLES[name].is_of_tests
            )
