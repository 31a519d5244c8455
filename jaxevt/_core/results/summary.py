"""The summary of any fit: a table of its estimates, laid out to suit the size of its batch."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxevt._core.inputs.labels import Axis
from jaxevt._core.pytree import Numbers
from jaxevt._core.results.text import Text, table
from jaxevt._core.status import Status, count_statuses, usable

_MOST_LISTED = 12


class Row(NamedTuple):
    """One estimate of each series. Without errors, its `remark` stands in their place."""

    label: str
    value: Numbers
    se: Numbers | None
    remark: str = "fixed"


class Summary(NamedTuple):
    """What a fit has to say, in arrays on the host.

    Attributes:
        title: The words before the number of series in a batch.
        of_one: For a single fit, the lines before and after its table.
        counts: For a short list of fits, the columns between their estimates and their status.
        messages: Any statuses that mean something else than usual here.
    """

    title: str
    rows: Sequence[Row]
    status: Numbers
    of_one: tuple[str, str]
    counts: Mapping[str, Numbers]
    messages: Mapping[Status, str]
    footer: str

    def text(self, axes: Sequence[Axis | None]) -> Text:
        size = self.status.size
        if not axes:
            lines = self._single()
        elif len(axes) == 1 and 0 < size <= _MOST_LISTED:
            lines = self._listed(axes[0].labels if axes[0] else range(size))
        else:
            lines = self._quantiles()
        return Text("\n".join([*lines, self.footer]))

    def _explained(self, code: Status) -> str:
        return f"{code.name}: {self.messages.get(code, code.message)}"

    def _single(self) -> list[str]:
        cells = [
            [label, _number(value, se), remark if se is None else _number(se)]
            for label, value, se, remark in self.rows
        ]
        lines = table([["", "estimate", "se"], *cells]) if cells else []
        return [self.of_one[0], *lines, self.of_one[1], self._explained(Status(int(self.status)))]

    def _listed(self, labels: Iterable[object]) -> list[str]:
        rows = [["", *(row.label for row in self.rows), *self.counts, "status"]]
        for i, label in enumerate(labels):
            cells = [with_error(r.value[i], None if r.se is None else r.se[i]) for r in self.rows]
            for own in self.counts.values():
                cells.append(format(own[i], ".4g" if own.dtype.kind == "f" else ""))
            rows.append([str(label), *cells, Status(int(self.status[i])).name])
        return [f"{self.title} {self.status.size} series", *table(rows)]

    def _quantiles(self) -> list[str]:
        lines = [f"{self.title} {self.status.size:,} series, batch {self.status.shape}"]
        fitted, regular = usable(self.status), self.status == Status.OK
        if fitted.any():
            rows = [["", "5%", "median", "95%", "median se"]]
            for label, value, se, remark in self.rows:
                error = np.median(se[regular]) if se is not None and regular.any() else np.nan
                spread = [_number(q, error) for q in np.quantile(value[fitted], [0.05, 0.5, 0.95])]
                rows.append([label, *spread, remark if se is None else _number(error)])
            lines += table(rows)
        counts = count_statuses(self.status)
        return lines + [f"{n:,} {self._explained(code)}" for code, n in counts.items()]


def _number(value: Numbers | float, se: Numbers | float | None = None) -> str:
    """Five digits, or as many as it takes to show a change of a tenth of the error."""
    digits = 5
    if se is not None and se > 0 and np.abs(value) > se:
        digits = max(digits, min(15, int(np.log10(np.abs(value) / se)) + 3))
    return f"{value:.{digits}g}"


def with_error(value: Numbers, se: Numbers | None) -> str:
    return _number(value, se) + ("" if se is None else f" ± {se:.2g}")
