"""Environmental contours of any fit of two variables."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, observations
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, check_choice, check_values
from jaxevt._core.inputs.arrays import as_float, as_table
from jaxevt._core.inputs.matching import in_order_of
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.sorting import ascending, quantile
from jaxevt._core.pytree import (
    Array,
    Data,
    Numbers,
    Options,
    T,
    is_readable,
    is_traced,
    not_none,
)
from jaxevt._core.results.labelled import grid_axes
from jaxevt._core.results.tabular import (
    Tabular,
    TabularTrees,
    axes_of,
    notes_of,
    with_axes,
    with_notes,
)
from jaxevt._core.status import PrecisionWarning, nan_unless, usable, warn
from jaxevt.copulas import Copula
from jaxevt.distributions import GEV, Distribution
from jaxevt.multivariate.conditional.chances import Whole
from jaxevt.multivariate.conditional.model import ConditionalModel
from jaxevt.multivariate.conditional.result import ConditionalFit
from jaxevt.multivariate.contours.curves import CURVES
from jaxevt.multivariate.contours.joined import ConditionalLaw, ThresholdLaw, margins_of
from jaxevt.multivariate.contours.laws import CopulaLaw, Law, level_of
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.bivariate_tail import BivariateTail
from jaxevt.multivariate.joint.columns import Columns, signs_of, turned
from jaxevt.multivariate.joint.joint_model import JointModel
from jaxevt.multivariate.joint.pair_arguments import as_per_year
from jaxevt.multivariate.joint.pair_estimation import fit_margins
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.univariate.fitted.base import warn_if_periods_count_rows
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.questions import Names

_MARGIN_QUANTILE = 0.9
_LEAST_CHANCE, _LEAST_IN_FLOAT32 = 1e-13, 1e-6
_EFFORT = 1 << 18


class _Coordinates(NamedTuple):
    x: Array
    y: Array


class Contour(_Coordinates, TabularTrees):
    """The points along curves of equally extreme pairs, one curve for each return period.

    `contour` returns one. It unpacks as a pair of arrays, ready to plot.

    Attributes:
        x: The first variable at each point, shaped batch + period + (points,).
        y: The second, with the same shape.

    Example:
        >>> normal = [evt.distributions.Normal(0, 1)] * 2
        >>> curve = evt.contour(evt.copulas.Gaussian(0.6), 100, per_year=365, margins=normal)
        >>> print(curve.x.shape, f"{np.max(np.asarray(curve.y)):.1f}")
        (201,) 4.0
    """

    __repr__ = Tabular.__repr__

    def _trees(self) -> dict[str, Array]:
        names = cast(tuple[str, str], notes_of(self).name or self._fields)
        return dict(zip(self._fields if names[0] == names[1] else names, self, strict=True))


class _Drawing(NamedTuple):
    method: str
    points: int
    tails: tuple[str, ...]


def contour(
    model: JointModel | Copula,
    period: Data,
    *,
    method: str = "iform",
    points: int = 201,
    per_year: Data | None = None,
    margins: Sequence[Distribution | Fit] | Mapping[Hashable, Distribution | Fit] | None = None,
    data: Data | None = None,
    columns: Data | None = None,
) -> Contour:
    r"""Which pairs of values are as extreme as a return period?

    The answer is an environmental contour: a curve of the conditions to design for, such as wave
    heights and surges. For a period :math:`T`, and :math:`m` rows a year, one row has the chance

    .. math:: p = \frac{1}{m T}

    Without `per_year`, :math:`m = 1`. The methods differ in which event has that chance.

    - "iform", the inverse first-order reliability method, gives a closed curve. Let :math:`\Phi`
      be the standard normal distribution function. The curve is the circle of radius
      :math:`\Phi^{-1}(1 - p)` in the normal scores :math:`\Phi^{-1}(P(X \le x))` of the first
      variable and :math:`\Phi^{-1}(P(Y \le y \mid X = x))` of the second given the first. So it
      depends on the order of the columns (Winterstein et al. 1993).
    - "direct" gives a closed, convex curve. The half-plane beyond each of its tangents has the
      chance :math:`p`; at a corner, less (Huseby, Vanem and Natvig 2013).
    - "exceedance" gives an open curve, on which both levels are passed with that chance. For upper
      tails, :math:`P(X > x, Y > y) = p`.

    A fit to the tails alone is joined to its data below the thresholds. There the curve can only
    wrap the data, and goes no lower: for low extremes, fit with ``tail="lower"``. No draw is
    random, and the gradient is zero.

    Args:
        model: A `BivariateFit`, a `BivariateTail`, a `ConditionalFit`, or a
            `jaxevt.copulas.Copula`.
        period: The return period, a number or a grid. It is in years if there is a `per_year`, and
            otherwise in rows.
        method: "iform", "direct" or "exceedance", as above.
        points: How many to return along each curve. A closed one ends on its first.
        per_year: The number of rows in a year, for a model that has none.
        margins: For a copula, or a fit to ranks: the law of each variable, as a
            `jaxevt.distributions.Distribution` or a fit of one. Without them or `data`, the
            coordinates are probability levels.
        data: Instead, the table (n, 2). The margins are then its own, with a `GPD` tail over their
            90% quantiles. A result of `fit_bivariate_gpd` needs it only once it has passed through
            `jax.jit` or `jax.tree.map`, which drop its rows.
        columns: For a `ConditionalFit` of more variables, the names or positions of two.

    Returns:
        A `Contour` in the data's units, shaped batch + period + (points,). It is NaN where the fit
        has no estimate.

    Example:
        >>> normal = [evt.distributions.Normal(0, 1)] * 2
        >>> x, y = evt.contour(evt.copulas.Gaussian(0.6), 100, per_year=365, margins=normal)
        >>> print(f"{x[0]:.2f} {y[0]:.2f}")
        4.03 2.42

    References:
        Winterstein, Ude, Cornell, Bjerager and Haver (1993), *Environmental parameters for extreme
        response: inverse FORM with omission factors*.

        Huseby, Vanem and Natvig (2013), *A new approach to environmental contours for ocean
        engineering applications based on direct Monte Carlo simulations*.
    """
    check_choice("method", method, CURVES)
    if not isinstance(model, (JointModel, Copula)):
        raise TypeError(
            "model must be a fit of two variables, such as that of fit_bivariate_gpd, or a "
            f"copula, but got {type(model).__name__}"
        )
    model, names = _of_two(model, columns)
    period, yearly = as_float(period, "period"), _rows_a_year(model, per_year)
    _check_period(period, yearly, method)
    if isinstance(model, BivariateTail) and model.method != "safe" and method != "exceedance":
        raise ValueError(f"a fit by method={model.method!r} is no law: use its method 'safe'")
    tails = getattr(model, "tails", ("upper", "upper"))
    drawing = _Drawing(method, as_count("points", points, minimum=5), tails)
    arguments = _body(model, margins, data)
    if isinstance(model, ConditionalFit):
        own = {"per_year": as_per_year(yearly, 1)}
        settings = {"grids": {"period": period}, "effort": _EFFORT, "drawing": drawing}
        found = model._of_data(model._ask(_of_conditional, None, own, is_whole=True, **settings))
    else:
        # A copula without parameters has no array that would set the precision.
        arguments["per_year"] = as_per_year(
            np.ones((), period.dtype) if yearly is None else yearly, 0
        )
        grids, options = {"period": period}, {"drawing": drawing}
        found = map_series(
            _of_fit, arguments, grids=grids, options=options, effort=_EFFORT, pad_grids=False
        )
    result = Contour(*found)
    if is_traced(result):
        return result
    _warn_of_gaps(model, result, np.ndim(period))
    unit = "years" if yearly is not None else getattr(model, "period_unit", "observations")
    with_notes(result, name=names or Columns.of(data, 2).names, period_unit=unit)
    batch = axes_of(model) if isinstance(model, JointModel) else []
    return with_axes(result, batch, [*grid_axes("period", period), None])


def _of_two(model: JointModel | Copula, columns: Data | None) -> tuple[JointModel | Copula, Names]:
    """The model of two variables, and their names."""
    if isinstance(model, Copula):
        model._require_pair("a contour")
    else:
        model._check_stationary("a contour")
    names = None if isinstance(model, Copula) else model._variables()
    if not isinstance(model, ConditionalFit):
        if columns is not None:
            raise ValueError("columns= picks two variables of a ConditionalFit: leave it out")
        return model, names
    wanted = model.columns if columns is None else columns
    listed = wanted if isinstance(wanted, (list, tuple)) else []
    places = [model._columns_of_data.place("columns", each) for each in listed]
    if len(places) != 2 or places[0] == places[1]:
        raise ValueError(
            f"a contour is of two variables: pass columns= with two of {model.columns}"
        )
    return model._of_columns(places), names and [names[j] for j in places]


def _rows_a_year(model: JointModel | Copula, per_year: Data | None) -> Numbers | None:
    own = getattr(model, "per_year", None)
    if own is not None and per_year is not None:
        raise ValueError("the fit has its own per_year: leave per_year= out")
    if per_year is None and isinstance(model, JointModel):
        warn_if_periods_count_rows(model)
    return own if per_year is None else as_per_year(per_year, 0).array  # type: ignore[union-attr]


def _check_period(period: Numbers, per_year: Numbers | None, method: str) -> None:
    if is_traced((period, per_year)):
        return
    rows = np.multiply.outer(
        np.asarray(period, float), 1 if per_year is None else np.asarray(per_year)
    )
    fewest, wanted = 1 if method == "exceedance" else 2, f"and under {1 / _LEAST_CHANCE:g} rows"
    check_values("period", period, np.isfinite, "finite")
    check_values(
        "period",
        rows,
        lambda v: ~(v <= fewest) & ~(v * _LEAST_CHANCE >= 1),
        f"over {fewest} {wanted}",
    )
    if (
        period.dtype == np.float32
        and method != "exceedance"
        and np.any(rows * _LEAST_IN_FLOAT32 > 1)
    ):
        warn(
            "float32 blurs a contour whose chance is under 1e-6 a row: call "
            'jax.config.update("jax_enable_x64", True) first',
            PrecisionWarning,
        )


def _body(model: JointModel | Copula, margins: object, data: Data | None) -> Options:
    """The model as an argument, with what it needs besides: its rows, or laws for its margins."""
    has_margins = isinstance(model, JointModel) and model.margins is not None
    tail = model if isinstance(model, BivariateFit) and model.kind == "gpd" else None  # needs rows
    if margins is not None and (has_margins or data is not None):
        raise ValueError("margins= is for a copula or a fit to ranks, and takes the place of data=")
    if data is not None and has_margins and tail is None:
        raise ValueError("this fit has all it needs of its data: leave data= out")
    if isinstance(model, ConditionalFit):
        return {}
    rows = tail._table() if tail else None
    if data is not None:
        table = in_order_of("data", data, list(notes_of(model).series), -2)
        rows = as_table(table, columns=2)
    elif tail and rows is None:
        raise ValueError("this fit has lost its rows, as under jit: use fit.with_data(data)")
    rows = None if rows is None else turned(rows, getattr(model, "tails", ()))
    if tail and data is not None:
        _check_same_rows(tail, not_none(rows))
    return {
        "model": _broadcast(model) if isinstance(model, Copula) else model._batched(),
        "rows": None if rows is None else observations(rows, 2),
        "margins": (None, None) if margins is None else _broadcast(_laws(margins, model)),
    }


def _check_same_rows(fit: BivariateFit, rows: Numbers) -> None:
    if not is_readable((fit.rate, rows)):
        return
    rows, fitted = np.asarray(rows), np.asarray(fit.rate) * (np.asarray(fit.n)[..., None] + 1.0)
    over = rows > np.asarray(fit._upper_tail_margins.loc)[..., None, :]
    counts = np.sum(over & ~np.isnan(rows).any(axis=-1, keepdims=True), axis=-2)
    if np.any(abs(counts - fitted) > 0.5 + 1e-6 * fitted):
        raise ValueError("data is not that of the fit: its numbers of exceedances differ")


def _broadcast(laws: T) -> T:
    return jax.tree.map(lambda values: Batched(as_float(values, "a parameter")), laws)


def _laws(margins: object, model: JointModel | Copula) -> tuple[Distribution, ...]:
    names = None if isinstance(model, Copula) else model._variables()
    if (entries := Columns(2, names).entries("margins", margins)) is not None:
        margins = [entries[j] for j in sorted(entries)]
    laws = margins if isinstance(margins, (list, tuple)) else ()
    laws = [m.dist if isinstance(m, Fit) and not m.model.has_threshold else m for m in laws]
    if len(laws) != 2 or not all(isinstance(law, Distribution) for law in laws):
        raise TypeError(
            "margins must be two laws of all the values, such as [evt.GEV(...), evt.fit_gev(y)]. "
            "For GPD tails over the data's own body, pass data= instead"
        )
    return tuple(laws)


def _warn_of_gaps(model: JointModel | Copula, result: Contour, period_ndim: int) -> None:
    if not is_readable(result):
        return
    gaps = np.isnan(np.asarray(result.x) + np.asarray(result.y)).any(axis=-1)
    if isinstance(model, JointModel):
        known = np.asarray(model._has_estimate())
        gaps = gaps & known.reshape(known.shape + (1,) * period_ndim)
    if gaps.any():
        warn(
            f"contour: {gaps.sum():,} of {gaps.size:,} curves are NaN: a margin has no fit, or the "
            "fit given the other column failed"
        )


def _drawn(
    law: Law, ok: Array, period: Array, per_year: Array | None, drawing: _Drawing
) -> tuple[Array, Array]:
    chances = lax.stop_gradient(1 / (period if per_year is None else period * per_year))
    ok &= (chances > 0) & (chances < (1 if drawing.method == "exceedance" else 0.5))
    draw = partial(CURVES[drawing.method], law, points=drawing.points)
    curves = nan_unless(ok[:, None, None], map_grid(draw, jnp.where(ok, chances, 0.01)))
    return tuple(sign * curves[:, j] for j, sign in enumerate(signs_of(drawing.tails)))


def _of_conditional(
    model: ConditionalModel, period: Array, per_year: Array | None, drawing: _Drawing
) -> tuple[Array, ...]:
    whole = Whole.of(model.without_gradient())
    return _drawn(ConditionalLaw(whole), usable(whole.status), period, per_year, drawing)


def _of_fit(
    model: JointModel | Copula,
    rows: Array | None,
    margins: Sequence[Distribution | None],
    period: Array,
    per_year: Array,
    drawing: _Drawing,
) -> tuple[Array, Array]:
    model, rows, margins = lax.stop_gradient((model, rows, margins))
    fit = model if isinstance(model, JointModel) else None
    ok = fit._has_estimate() if fit else jnp.array(True)
    rows = model.data if isinstance(model, BivariateTail) else rows
    table = None if rows is None else complete_rows(rows)
    levels: list[Callable[[Array], Array]]
    if table is not None and fit and fit.margins is not None:
        own = margins_of(table.columns, fit._upper_tail_margins, fit.rate)
        law = ThresholdLaw(table.columns, own, fit._joint_tail)
        return _drawn(law, ok, period, per_year, drawing)
    if table is not None:
        thresholds = jax.vmap(quantile, (0, None))(table.columns, _MARGIN_QUANTILE)
        fits = fit_margins(table.columns, thresholds)
        own = margins_of(table.columns, fits.params, not_none(fits.rate))
        ok &= usable(jnp.max(fits.status))
        levels = [
            partial(_column(own, j).level, ordered=ascending(table.columns[j])) for j in (0, 1)
        ]
    elif fit and fit.margins is not None:
        levels = [level_of(_column(GEV(*fit._upper_tail_margins), j), 1) for j in (0, 1)]
    else:
        levels = list(map(level_of, margins, signs_of(drawing.tails)))
    copula = model if isinstance(model, Copula) else cast(BivariateFit, model).copula
    return _drawn(CopulaLaw(copula, levels), ok, period, per_year, drawing)


def _column(tree: T, j: int) -> T:
    return jax.tree.map(lambda values: values[j], tree)
