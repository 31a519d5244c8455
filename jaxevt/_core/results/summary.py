"""The summary of any fit: a table of its estimates, laid out to suit the size of its batch."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxevt._core.inputs.labels import Axis
from jaxevt._core.pytree import Numbers, is_readable
from jaxevt._core.results.tabular import (
    MOST_SHOWN,
    Tabular,
    Text,
    axes_of,
    more_rows,
    status_counts,
    table,
)
from jaxevt._core.status import Status, count_statuses, usable

_MOST_LISTED = 12


class Row(NamedTuple):
    """One estimate of each series, and its `others` columns. Without those it has a `remark`."""

    label: str
    value: Numbers
    others: Sequence[Numbers] = ()
    remark: str = ""

    def briefly(self, *place: int, has_error: bool = True) -> str:
        value, *others = (each[place] for each in (self.value, *self.others))
        if others and has_error:
            return f"{_number(value, others[0])} ± {others[0]:.2g}"
        return _number(value) + (f" ({others[0]:.3g} to {others[1]:.3g})" if others else "")


class Summary(NamedTuple):
    """What a fit has to say.

    Attributes:
        about, remarks: For a single fit, the words after its title and the lines after its table.
        counts: For a short list of fits, the columns between their estimates and their status.
        messages: Any statuses that mean something else than usual here.
        columns: The headings of a row's value, and of its error and more, or else of two bounds.
        unit: What the entries of the batch are.
        are_alike: Whether those may be pooled, if they are too many to list.
    """

    title: str
    rows: Sequence[Row]
    status: Numbers
    footer: Sequence[str]
    about: str = ""
    remarks: Sequence[str] = ()
    counts: Mapping[str, Numbers] = {}
    messages: Mapping[Status, str] = {}
    columns: Sequence[str] = ("estimate", "se")
    unit: str = "series"
    are_alike: bool = True

    def text(self, axes: Sequence[Axis | None]) -> Text:
        rows, status = jax.device_get((self.rows, self.status))
        own, size = self._replace(rows=rows, status=status), np.size(status)
        title = f"{self.title} for {size:,} {self.unit}"
        if not axes:
            lines = [self.title + self.about, *own._single()]
        elif 0 < size <= _MOST_LISTED or not self.are_alike:
            lines = [title + self.about, *own._listed(axes)]
        else:
            lines = [f"{title}, batch {status.shape}{self.about}", *own._quantiles()]
        return Text("\n".join([*lines, *self.footer]))

    @property
    def _has_errors(self) -> bool:
        return "lower" not in self.columns

    def _explained(self, code: Status) -> str:
        return f"{code.name}: {self.messages.get(code, code.message)}"

    def _cells(self, row: Row, values: Iterable[Numbers], others: Sequence[Numbers]) -> list[str]:
        error = others[0] if others and self._has_errors else None
        rest = list(map(_number, others)) or [row.remark] * (len(self.columns) - 1)
        return [row.label, *(_number(value, error) for value in values), *rest]

    def _single(self) -> list[str]:
        cells = [self._cells(row, [row.value], row.others) for row in self.rows]
        lines = table([["", *self.columns], *cells]) if cells else []
        return [*lines, *self.remarks, self._explained(Status(int(self.status)))]

    def _listed(self, axes: Sequence[Axis | None]) -> list[str]:
        rows = [["", *(row.label for row in self.rows), *self.counts, "status"]]
        for place in itertools.islice(np.ndindex(self.status.shape), MOST_SHOWN):
            label = " ".join(str(a.labels[i] if a else i) for a, i in zip(axes, place, strict=True))
            cells = [row.briefly(*place, has_error=self._has_errors) for row in self.rows]
            for own in self.counts.values():
                cells.append(format(own[place], ".4g" if own.dtype.kind == "f" else ""))
            rows.append([label, *cells, Status(int(self.status[place])).name])
        return table(rows) + more_rows(self.status.size)

    def _quantiles(self) -> list[str]:
        fitted = usable(self.status)
        rows = [["", "5%", "median", "95%", *(f"median {name}" for name in self.columns[1:])]]
        for row in self.rows:
            spread = [_quantile(row.value[fitted], share) for share in (0.05, 0.5, 0.95)]
            rows.append(self._cells(row, spread, [_quantile(a[fitted], 0.5) for a in row.others]))
        counts = [
            f"{n:,} {self._explained(code)}" for code, n in count_statuses(self.status).items()
        ]
        return table(rows) * bool(fitted.any()) + counts


class Summarised(Tabular):
    """A fit that prints its estimates."""

    def summary(self) -> str:
        """Describes the fit in a table of its estimates, with their errors and its status.

        For over 12 series, it shows the spread of the estimates and counts the statuses.

        Returns:
            The table, as text.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> print(evt.fit_gev(maxima).summary())
            GEV fit (mle) to 60 blocks
                   estimate        se
            loc      52.146    1.6224
            scale    11.281     1.182
            shape  0.046...  0.087...
            log-likelihood -241.5..., AIC 489.1...
            OK: the estimate and its standard error stand
            ...
        """
        return self._summary().text(self._axes_of_rows()) if is_readable(self) else Text(repr(self))

    def __repr__(self) -> str:
        if not is_readable(self):
            return f"<{self._title()}, abstract>"
        return self._headline() if self.status.ndim else self.summary()

    def _headline(self) -> str:
        return f"<{self._title()} of batch {self.status.shape}: {status_counts(self.status)}>"

    def _axes_of_rows(self) -> list[Axis | None]:
        return axes_of(self)

    def _title(self) -> str:
        raise NotImplementedError

    def _summary(self) -> Summary:
        raise NotImplementedError


def _quantile(values: Numbers, share: float) -> np.ndarray:
    """One of the values, if some are infinite."""
    known = np.asarray(values)[~np.isnan(values)]
    if not known.size:
        return np.array(np.nan)
    return np.quantile(known, share, method="nearest" if np.isinf(known).any() else "linear")


def _number(value: Numbers, se: Numbers | None = None) -> str:
    """Five digits, or as many as it takes to show a change of a tenth of the error."""
    digits = 5
    if se is not None and 0 < se < np.abs(value) < np.inf:
        digits = max(digits, min(15, int(np.log10(np.abs(value) / se)) + 3))
    return f"{value:.{digits}g}"
