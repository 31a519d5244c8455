"""Fits the conditional extremes model."""

import dataclasses
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, observations, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, check_choice, check_probability, check_values
from jaxevt._core.inputs.arrays import as_float, as_table, check_time_order, own_copy
from jaxevt._core.inputs.exceedance import settle_sorted
from jaxevt._core.numerics.reductions import extent
from jaxevt._core.numerics.sorting import largest
from jaxevt._core.pytree import Array, Data, Key, is_readable
from jaxevt._core.results.estimates import CORRELATION, Span
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import (
    Status,
    failure,
    first_status,
    nan_unless,
    reported,
    tied_at_level,
    usable,
)
from jaxevt.multivariate.conditional.model import ConditionalModel, Form, other_columns
from jaxevt.multivariate.conditional.regression import Regressed
from jaxevt.multivariate.conditional.replicates import (
    Levels,
    Tables,
    Tails,
    resamples,
    room_for,
    warn_of_failures,
    width_for,
    with_spread,
)
from jaxevt.multivariate.conditional.result import ConditionalFit
from jaxevt.multivariate.joint.columns import Columns, ColumnTails, turned
from jaxevt.multivariate.joint.pair_arguments import as_per_year
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.univariate.estimation.arguments import as_clusters
from jaxevt.univariate.models.parameters import Params


@labelled(table=True, by_column=("margin_quantile",), by_series=("quantile",))
def fit_conditional(
    data: Data,
    given: Hashable,
    *,
    quantile: Data = 0.7,
    margin_quantile: Data = 0.7,
    constrained: bool = False,
    tail: ColumnTails = "upper",
    per_year: Data | None = None,
    replicates: int | None = 200,
    block_size: int = 1,
    key: Key = 0,
    clusters: Data | None = None,
) -> ConditionalFit:
    """Fits how all other variables behave when one is extreme, whether or not they follow it.

    Use it for any number of variables, whose dependence may last, fade or be negative. Each column
    is first put on the Laplace scale, that of the density :math:`e^{-|x|} / 2`. This uses its
    ranks below a threshold, and a generalised Pareto (`GPD`) tail above it. Where the given column
    has a high value :math:`x` on that scale, each other one has the value

    .. math:: y = a x + x^b z

    with a residual :math:`z` whose law does not depend on :math:`x`. The slope :math:`a`, from -1
    to 1, says how far that column follows. The power :math:`b < 1` says how its spread grows. So
    :math:`a = 1` with :math:`b = 0` is dependence that lasts, and :math:`a = b = 0` is
    independence.

    The estimates maximise a likelihood that takes the residuals to be normal, over all powers from
    -5 to 1. Predictions do not assume that: they use the residuals themselves.

    Args:
        data: A table, (..., n, d), with a row for each observation. Only complete rows count.
        given: The name or else the position of the column that is extreme.
        quantile: The probability level, over 1/2, above which that column counts as extreme. It
            broadcasts against the batch, so a list gives a fit for each. The slope and the power
            should be stable along it.
        margin_quantile: The probability level of the GPD's threshold: one, or one for each column.
        constrained: Whether to rule out the slopes and powers under which, far out, a column would
            be more extreme than complete dependence makes it (Keef, Papastathopoulos and Tawn
            2013). Such a fit has a gradient of zero.
        tail: "lower" for columns whose low values are the extreme ones: one word, one for each
            column, or a dict such as ``{"rain": "lower"}``. A quantile of 0.7 then leaves the
            lowest 30%, and the slope is that between the columns with those tails turned upwards.
        per_year: The number of rows in a year, which makes return periods count years.
        replicates: The number of resamples of the rows that give the slope and the power their
            errors. Each has its margins fitted again. None saves nearly all the time. The two
            then have no errors, which an `Estimate` marks `IRREGULAR`; the fit's own status is as
            it would be.
        block_size: Resamples runs of so many rows, here and in the result's methods, for rows that
            depend on their neighbours.
        key: A seed or JAX random key for the resamples.
        clusters: Instead of runs, a label for each row, such as its storm. Whole clusters are then
            resampled.

    Returns:
        A `ConditionalFit` with the shape of the batch. If a power runs to an end of its range, or
        heavy ties move a threshold, the status is `IRREGULAR`.

    Example:
        >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
        >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
        >>> print(f"{fit.a.value[0]:.1f}")
        0.7

    References:
        Heffernan and Tawn (2004), *A conditional approach for multivariate extreme values*.

        Keef, Papastathopoulos and Tawn (2013), *Estimation of the conditional distribution of a
        multivariate variable given that one of its components is large: additional constraints
        for the Heffernan and Tawn model*.
    """
    check_choice("constrained", constrained, [False, True])
    table = as_table(data)
    (n, d), columns = table.shape[-2:], Columns.of(data, table.shape[-1])
    place, tails = columns.place("given", given), columns.tails(tail)
    quantile, edges = as_float(quantile, "quantile"), as_float(margin_quantile, "margin_quantile")
    check_values("quantile", quantile, lambda v: (v > 0.5) & (v < 1), "between 0.5 and 1")
    check_probability("margin_quantile", edges)
    if edges.shape[-1:] not in ((), (d,)):
        raise ValueError(
            f"margin_quantile has shape {edges.shape}: pass one, or one for each column"
        )
    if (block_size := as_count("block_size", block_size)) > 1:
        check_time_order(data)
        check_values("block_size", block_size, lambda v: 2 * v <= n, "at most half of the rows")
    if clusters is not None and block_size > 1:
        raise ValueError("pass block_size or clusters, which each say what is resampled together")
    numbers = as_clusters(clusters, n)
    x, yearly = turned(table, tails), as_per_year(per_year, 0)
    arguments = {
        "x": observations(x, 2),
        "quantile": Batched(quantile),
        "edges": Batched(edges, min(edges.ndim, 1)),
        "per_year": yearly,
    }
    levels, counts = map_series(_levels, arguments, iterates=False)
    form = Form(room_for(n), width_for(quantile, n), width_for(edges, n), block_size, constrained)
    record, replicate = Tables.of(x, levels, form, numbers), resamples(replicates, key)
    margins = record.tails(replicate)
    found = record.ask(_estimates, replicate, margins, {"given": np.int32(place)})
    parts = {"found": found, "margins": margins, "levels": levels, "counts": counts}
    parts = {name: per_series(part, levels.quantile.ndim) for name, part in parts.items()}
    fit = map_series(
        _summary, parts | {"given": np.int32(place)}, options={"tails": tails}, iterates=False
    )
    fit = dataclasses.replace(fit, given=place, data=own_copy(table), _form=form, _clusters=numbers)
    warn_of_failures("fit_conditional", fit.failed, fit.a.value, replicates)
    return reported("fit_conditional", fit, lambda: _advice(fit, columns))


def _levels(
    x: Array, quantile: Array, edges: Array, per_year: Array | None
) -> tuple[Levels, tuple[Array, Array | None]]:
    """The thresholds are values of the data."""
    table = complete_rows(x)

    def of_column(column: Array, edge: Array) -> tuple[Array, ...]:
        share = jnp.stack([edge, quantile]) * (1 - 4 * jnp.finfo(x.dtype).eps)
        nominal = jnp.maximum(table.n - jnp.maximum(jnp.ceil(share * table.size), 1), 0)
        top, span = largest(column, len(column)), extent(column)
        levels, over = settle_sorted(top, top[nominal.astype(jnp.int32)])
        is_tied, irregular = tied_at_level(over, nominal)
        status = first_status(
            (
                span.has_infinite | ~((quantile > 0.5) & (jnp.max(share) < 1) & (edge > 0)),
                Status.INVALID,
            ),
            (span.n < 2, Status.TOO_FEW),
            (span.low == span.high, Status.DEGENERATE),
            (jnp.any(is_tied), irregular),
        )
        return *levels, status

    edges = jnp.broadcast_to(edges, x.shape[1:])
    margin, dependence, status = jax.vmap(of_column)(table.columns, edges)
    return Levels(margin, dependence, status, quantile), (table.n, per_year)


def _estimates(model: ConditionalModel, given: Array) -> tuple[Regressed, Array]:
    direction = model.direction(given)
    return direction.others, direction.n


def _summary(
    found: tuple[Regressed, Array],
    margins: Tails,
    levels: Levels,
    counts: tuple[Array, Array | None],
    given: Array,
    tails: tuple[str, ...],
) -> ConditionalFit:
    """From the data's own fit, and then those of its resamples."""
    (others, n), own = found, jax.tree.map(lambda values: values[0], margins)
    tied = jnp.maximum(levels.status[given], levels.status[other_columns(given, len(tails))])
    status = first_status(failure(others.status[0]), (True, jnp.maximum(others.status[0], tied)))
    statuses = others.status.at[0].set(status)
    params = Params(turned(levels.margin, tails), own.scale, own.shape)
    return ConditionalFit(
        a=with_spread(others.a, statuses, CORRELATION),
        b=with_spread(others.b, statuses, Span(high=1)),
        **nan_unless(usable(status), {k: getattr(others, k)[0] for k in ("mu", "sigma", "loglik")}),
        failed=jnp.sum(~usable(statuses[1:]), axis=0, dtype=jnp.int32),
        margins=nan_unless(usable(own.status), params),
        rate=nan_unless(usable(own.status), own.rate),
        threshold=nan_unless(usable(levels.status), turned(levels.dependence, tails)),
        quantile=levels.quantile,
        n=n[0],
        n_total=counts[0],
        status=jnp.max(status),
        per_year=counts[1],
        data=None,  # type: ignore[arg-type]
        _margin_status=own.status,
        given=0,
        tails=tails,
        _form=None,  # type: ignore[arg-type]
    )


def _advice(fit: ConditionalFit, columns: Columns) -> str:
    """Names the columns at fault."""
    if not is_readable(fit):
        return ""
    margins = np.asarray(fit._margin_status).reshape(-1, columns.size).max(axis=0)
    others = np.insert(np.asarray(fit.a.status).reshape(-1, columns.size - 1), fit.given, 0, axis=1)
    has_failed = margins.max() > Status.IRREGULAR
    codes = margins if has_failed else np.minimum(others.max(axis=0), np.max(fit.status))
    code = Status(codes.max())
    named = [repr(name) for name, own in zip(columns.labels, codes, strict=True) if own == code]
    if code == Status.IRREGULAR:
        return (
            "Heavy ties move a threshold from its quantile, or b runs to an end of its range: try "
            "other quantiles, and see b.status for the columns"
        )
    listed = ", ".join(named[:5]) + ", ..." * (len(named) > 5)
    if has_failed:
        return (
            f"The margin of column {listed} has no GPD: {code.message}. Try another margin_quantile"
        )
    return f"For column {listed}, {code.message}"
