"""Fits of two margins and an extreme-value copula together."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from optax import GradientTransformation

from jaxevt._core.batching.axes import insert_axes, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small, is_concrete, map_series, reader_of
from jaxevt._core.batching.sizing import padded_length
from jaxevt._core.inputs.arrays import as_float, as_numbers, moved_axis, namespace
from jaxevt._core.inputs.calendars import block_unit
from jaxevt._core.inputs.censored import Censored, out_of_intervals
from jaxevt._core.inputs.matching import in_order_of, read_layout
from jaxevt._core.inputs.order import note_that_order_matters
from jaxevt._core.pytree import Data, Numbers, PyTree, is_readable
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import notes_of, with_notes
from jaxevt._core.status import RecordWarning, reported, warn
from jaxevt.copulas import ExtremeValue, Logistic
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.columns import Columns, ColumnTails, turned
from jaxevt.multivariate.joint.dependence_search import check_family
from jaxevt.multivariate.joint.pair_arguments import (
    Extras,
    Pairs,
    as_pairs,
    as_per_year,
    read_extras,
    read_pair,
)
from jaxevt.multivariate.joint.pair_estimation import JointOptions, fit_pair
from jaxevt.multivariate.joint.pair_profile import is_fit_of
from jaxevt.univariate.estimation.arguments import (
    at_threshold,
    check_one_of,
    check_optimizer,
    read_threshold,
)
from jaxevt.univariate.estimation.mistakes import advice_on_bounds
from jaxevt.univariate.estimation.rounding import warn_of_rounding
from jaxevt.univariate.models.families import EXCEEDANCES, MAXIMA
from jaxevt.univariate.models.families.extremes import straddles
from jaxevt.univariate.models.model import model_of
from jaxevt.univariate.models.series import Series

labelled_pair = partial(
    labelled, table=True, by_column=("resolution",), unmatched=("fixed", "covariates")
)


@labelled_pair()
def fit_bivariate_gev(
    data: Data | Censored,
    *,
    family: type = Logistic,
    resolution: Data | None = None,
    tail: ColumnTails = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    optimizer: GradientTransformation | None = None,
    clusters: Data | None = None,
) -> BivariateFit:
    r"""Fits the joint law of two series of block maxima, such as yearly highs at two gauges.

    Each row holds the two maxima of one block, which need not have come at the same time. Each
    column has a generalised extreme value (`GEV`) law, and an extreme-value copula :math:`C` joins
    them:

    .. math:: P(X \le x, Y \le y) = C(F_1(x), F_2(y))

    The distribution function of column :math:`j`, with location :math:`\mu_j`, scale
    :math:`\sigma_j` and shape :math:`\xi_j`, is

    .. math:: F_j(x)
        = \exp\left(-\left(1 + \xi_j \frac{x - \mu_j}{\sigma_j}\right)^{-1/\xi_j}\right)

    One likelihood is maximised over the parameters of the margins and of the copula together.

    Args:
        data: A table of maxima, (..., n, 2), or `Censored` bounds of that shape. Only complete
            rows count.
        family: The copula's class, a subclass of `jaxevt.copulas.ExtremeValue`.
        resolution: The step that the values were rounded to, or one for each column, with 0 for
            a column that was not rounded.
        tail: "upper" for maxima or "lower" for minima: one word, one for each column, or a dict
            such as ``{"rain": "lower"}``. Parameters and levels stay in the sign of the data.
        fixed: Values at which to hold parameters, the copula's or the margins', by name. A value
            for the margins serves both, as in ``{"shape": 0}``; or give one for each, as in
            ``{"shape": [0, None]}`` or ``{"shape": {"wave": 0}}``.
        covariates: As for `fit_gev`. ``{"loc": years}`` gives each margin a slope of its own, and
            ``{"loc": {"wave": years}}`` only that one. The copula does not vary.
        optimizer: An optax optimiser to search with instead of Newton's method.
        clusters: A label for each row, as for `fit_gev`.

    Returns:
        A `BivariateFit` with the shape of the batch. Its return periods count blocks.

    Example:
        >>> maxima = evt.GEV(10, 2, 0).ppf(evt.copulas.Logistic(0.5).sample(0, (500,)))
        >>> fit = evt.fit_bivariate_gev(maxima, fixed={"shape": 0})
        >>> print(f"{fit.copula.alpha:.1f}", fit.margins.shape)
        0.5 [0. 0.]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    options = _read_options(data, family, tail, optimizer)
    pair = read_pair(data, resolution, options.tails)
    extras = read_extras(MAXIMA, family, data, pair, options.tails, fixed, covariates)
    warn_of_rounding(model_of(MAXIMA), pair)
    pairs, settings = as_pairs(pair, extras, clusters), {"options": options, "width": None}
    arguments = pairs.arguments | {"per_year": None}
    fit = map_series(fit_pair, arguments, options=settings)._keeping(pairs)
    if layout := read_layout(data, -2):
        with_notes(fit, blocks=block_unit(layout.rows.axis.labels))
    return reported("fit_bivariate_gev", _noted(fit, extras), partial(advice_on_bounds, pair))


def fit_bivariate_gpd(
    data: Data | Censored,
    threshold: Data | None = None,
    *,
    k: Data | None = None,
    family: type = Logistic,
    per_year: Data | None = None,
    resolution: Data | None = None,
    tail: ColumnTails = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    optimizer: GradientTransformation | None = None,
    clusters: Data | None = None,
) -> BivariateFit:
    r"""Fits the joint tail of two variables above a threshold for each.

    Use it for a whole record of pairs, such as daily waves and surges, whose extremes come
    together. Above its threshold :math:`u_j`, column :math:`j` has a generalised Pareto (`GPD`)
    tail with scale :math:`\sigma_j` and shape :math:`\xi_j`:

    .. math:: F_j(x) = 1 - \zeta_j \left(1 + \xi_j \frac{x - u_j}{\sigma_j}\right)^{-1/\xi_j}

    The rate of exceedance :math:`\zeta_j` is held at the number of exceedances over :math:`n + 1`,
    for :math:`n` rows. An extreme-value copula :math:`C` joins these distribution functions:

    .. math:: P(X \le x, Y \le y) = C(F_1(x), F_2(y))

    The likelihood is censored: a value at or below its threshold counts only as lying there. So
    below a threshold the fit answers NaN, with a warning. But it keeps its rows, from which
    `contour` draws that part.

    The model takes the dependence to last however far out one goes. If `eta_test` with
    ``method="unbiased"`` rejects that, use `fit_conditional` or `fit_bivariate_tail`.

    Args:
        data: A table of all the pairs, extreme or not, (..., n, 2), or `Censored` bounds of that
            shape. No interval may have its threshold inside it. Only complete rows count. For
            rows that come in storms, use `jaxevt.dated.fit_bivariate_gpd`.
        threshold: One for each column, (..., 2), in the data's units.
        k: Instead, how many values of each column lie above its threshold, which is then the
            next largest. The shape of a grid is appended to the batch.
        family: The copula's class, a subclass of `jaxevt.copulas.ExtremeValue`.
        per_year: The number of rows in a year, which makes return periods count years.
        resolution: As for `fit_bivariate_gev`. Thresholds move to a half step, as in `fit_gpd`.
        tail, fixed, covariates, optimizer, clusters: As for `fit_bivariate_gev`. Covariates move
            the scale or the shape, and not the rates of exceedance.

    Returns:
        A `BivariateFit` shaped batch + k.

    Example:
        >>> pairs = -np.log(1 - evt.copulas.Logistic(0.5).sample(0, (500,)))
        >>> fit = evt.fit_bivariate_gpd(pairs, [2, 2])
        >>> print(f"{fit.copula.chi:.1f}")  # the chance that one is extreme, if the other is
        0.7

    References:
        Ledford and Tawn (1996), *Statistics for near independence in multivariate extreme values*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    given = {"per_year": per_year, "resolution": resolution, "clusters": clusters}
    model = {"family": family, "tail": tail, "fixed": fixed, "covariates": covariates}
    return fit_over_thresholds(data, threshold, k=k, optimizer=optimizer, **given, **model)  # type: ignore[arg-type]


@labelled_pair("k")
def fit_over_thresholds(
    data: Data | Censored,
    threshold: Data | None,
    skipped: int = 0,
    *,
    k: Data | None = None,
    family: type = Logistic,
    per_year: Data | None = None,
    resolution: Data | None = None,
    tail: ColumnTails = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    optimizer: GradientTransformation | None = None,
    clusters: Data | None = None,
) -> BivariateFit:
    """`skipped` counts rows that exceed neither threshold, and are not in the table."""
    options = _read_options(data, family, tail, optimizer)
    check_one_of(threshold, k)
    pair = read_pair(data, resolution, options.tails)
    extras = read_extras(EXCEEDANCES, family, data, pair, options.tails, fixed, covariates)
    pair, k_ndim, most = _at_thresholds(pair, data, threshold, k, options.tails)
    warn_of_rounding(model_of(EXCEEDANCES), pair)
    width = pair.x.shape[-1] if most is None else min(pair.x.shape[-1], 2 * most)
    if pair.x.size and is_concrete(pair):
        xp = reader_of(pair)
        x, level = xp.asarray(pair.x), xp.asarray(pair.threshold, pair.x.dtype)[..., None]
        over, low = (
            [is_so(x[..., j, :], level[..., j, :]) for j in (0, 1)]
            for is_so in (xp.greater, xp.less_equal)
        )
        counts = xp.count_nonzero(over[0] | over[1], axis=-1)
        width = padded_length(int(counts.max()) + 1, counts.size) - 1
        has_one_low = (low[0] | low[1]).any(axis=-1)
        is_selected = (counts > 10) & has_one_low & ~(low[0] & low[1]).any(axis=-1)
        if not skipped and is_selected.any():
            warn(
                "every row passes a threshold, as in a list of events, so the dependence looks far "
                "too weak: fit all the rows, or the whole record with dated.fit_bivariate_gpd",
                RecordWarning,
            )
    pairs = as_pairs(pair._replace(skipped=np.int32(skipped)), extras, clusters, k_ndim, width)
    arguments = pairs.arguments | {"per_year": as_per_year(per_year, k_ndim)}
    settings = {"options": options, "width": width}
    fit = map_series(fit_pair, arguments, options=settings, packed=2 * (width + 1))
    fit = _noted(fit, extras)._keeping(pairs)
    return reported("fit_bivariate_gpd", fit, partial(_advice_on_thresholds, pair))


def _read_options(
    data: Data | Censored, family: type, tail: ColumnTails, optimizer: GradientTransformation | None
) -> JointOptions:
    check_family(family, ExtremeValue)
    check_optimizer(optimizer)
    return JointOptions(family, Columns.of(data, 2).tails(tail), optimizer)


def _noted(fit: BivariateFit, extras: Extras) -> BivariateFit:
    if not any(extras.covariates):
        return fit
    note_that_order_matters("covariates")
    names = {(j, name): own for j, each in enumerate(extras.names) for name, own in each.items()}
    return with_notes(fit, covariates=names)


def _complete_pairs(columns: Numbers) -> Numbers:
    xp = namespace(columns)
    return xp.where(xp.isnan(columns).any(axis=-2, keepdims=True), np.nan, columns)


def _at_thresholds(
    pair: Series,
    data: Data | Censored,
    threshold: Data | None,
    k: Data | None,
    tails: tuple[str, ...],
) -> tuple[Series, int, int | None]:
    """The pair with its thresholds, the axes that k adds, and the most exceedances it can leave."""
    columns = pair.x
    if k is not None:
        columns = by_numpy_if_small(_complete_pairs, columns)
    elif (shape := as_float(threshold, "threshold").shape)[-1:] != (2,):
        raise ValueError(f"threshold has shape {shape}: pass (..., 2), one for each column")
    else:
        threshold = turned(as_numbers(threshold, "threshold"), tails)
    if isinstance(data, Censored):
        source = moved_axis(pair.x, -1, -2)
    else:
        source = turned(as_numbers(data, "data"), tails) if "lower" in tails else data
    is_exact = pair.bounds is None and pair.resolution is None
    levels, k_ndim, most = read_threshold(source, columns, threshold, k, -2, "upper", is_exact)
    if k is not None:
        levels = moved_axis(levels, columns.ndim - 2, -1)
    x, bounds = jax.tree.map(lambda a: insert_axes(a, k_ndim, 2), (pair.x, pair.bounds))
    if k is not None and bounds is not None:
        levels = out_of_intervals(levels, *bounds)
    step = None if pair.resolution is None else insert_axes(pair.resolution, k_ndim, 1)
    pair = Series(x, {}, {}, levels, bounds=bounds, resolution=step)
    return at_threshold(model_of(EXCEEDANCES), pair), k_ndim, most


def _advice_on_thresholds(pair: Series) -> str:
    if pair.bounds is None or not is_readable(pair):
        return ""
    is_across = np.any(straddles(pair._replace(threshold=pair.threshold[..., None])))
    return advice_on_bounds(pair) or bool(is_across) * (
        "An interval has the threshold inside it: move the threshold to one of its ends"
    )


def read_again(
    fit: BivariateFit, data: Data | Censored, covariates: PyTree, resolution: Data | None
) -> Pairs:
    """The data of a fit, which is refused if it is not that."""
    data = in_order_of("data", data, list(notes_of(fit).series), -2)
    pair, is_tail = read_pair(data, resolution, fit.tails), fit.kind == "gpd"
    margin, family = EXCEEDANCES if is_tail else MAXIMA, type(fit.copula)
    fixed = fit._as_fixed() if fit.margins else None
    extras = read_extras(margin, family, data, pair, fit.tails, fixed, covariates)
    sizes = [{name: v.shape[-1] for name, v in own.items()} for own in extras.covariates]
    if sizes != [own.sizes for own in fit._needs]:
        raise ValueError("covariates are not those of the fit: pass the same covariates= again")
    if is_tail:
        pair = at_threshold(model_of(margin), pair._replace(threshold=fit._upper_tail_margins.loc))
    pairs = as_pairs(pair, extras, None, width=pair.x.shape[-1] if is_tail else None)
    arguments = pairs.arguments | {"fit": per_series(fit._bare(), fit.status.ndim)}
    is_same = map_series(is_fit_of, arguments, options={"width": pairs.width})
    if is_readable(is_same) and not np.all(np.asarray(is_same)):
        storms = ". With a separation, that is dated.joint_events(...).peaks" * is_tail
        raise ValueError(
            f"this is not the data of the fit: pass the same values and covariates{storms}"
        )
    return pairs
