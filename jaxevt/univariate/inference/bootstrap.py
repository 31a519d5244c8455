"""The bootstrap of a fit, or of any statistic."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.batching.axes import (
    Batched,
    observations,
    per_series,
    with_spare_axes,
)
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, check_choice
from jaxevt._core.inputs.arrays import as_series, as_table, check_order_of, namespace
from jaxevt._core.inputs.censored import Censored, as_bounds, representative
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.inputs.matching import labels_by_observation, read_layout
from jaxevt._core.inputs.order import uses_of_order
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pytree import Array, Data, Key, Numbers, PyTree, T, is_traced, not_none
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import nan_unless, warn
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.estimation.arguments import as_clusters
from jaxevt.univariate.estimation.batches import map_model, with_spare_axis
from jaxevt.univariate.fitted.base import Fitted, check_independent
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.inference.parametric import drawn_from_fit
from jaxevt.univariate.inference.refits import FitBootstrap, bootstrap_of_fit
from jaxevt.univariate.inference.replicates import Bootstrap, summarise, warn_if_off_centre
from jaxevt.univariate.inference.resampling import (
    Replicate,
    SamplingFrame,
    replicates_of,
    rows_of,
    sampling_frame,
)
from jaxevt.univariate.inference.statistic import (
    as_it_is_now,
    of_series_alone,
    read_covariates,
    with_own_covariates,
    with_second_argument,
)
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_RUNS_IN_A_BLOCK = 10
_FEWEST_UNITS = 8


@labelled(data="x")
def bootstrap(
    statistic: Callable[..., PyTree] | Fit | ModelFit,
    x: Data | Censored | None = None,
    *,
    method: str = "nonparametric",
    replicates: int = 1000,
    key: Key = 0,
    block_size: int | None = None,
    clusters: Data | None = None,
    fit: Fit | ModelFit | None = None,
    covariates: PyTree = None,
    multivariate: bool = False,
    axis: int | None = None,
) -> Bootstrap:
    """Repeats a fit, or any statistic, on resamples of each series, for its errors and intervals.

    A resample is a new series of the same length, drawn from the data or from a fitted law. The
    spread of the statistic over many resamples stands for its uncertainty. Use it for a statistic
    of your own, or for blocks of dependent values. The intervals of a fit are bias-corrected and
    accelerated (BCa), as `Bootstrap.interval` explains.

    Missing values stay where they are. All series of a batch share their random numbers.

    For a level of a fit, the `Estimate.interval` of its own answer holds its level better.

    Args:
        statistic: A fit. Each resample is fitted with the same options and threshold. A fit that
            is declustered has its peaks resampled, and one with ``clusters`` those.

            Or a JAX function from one series to a number, an array or any pytree of them, such as
            a dict. An `Estimate` stands for its value and a `Fit` for its parameters. The function
            is read as it is at this call, and compiles once for each length of series.
        x: The data, (..., n), unless a fit has it. If it is `Censored`, so is what the statistic
            gets.
        method: How to draw a resample. "nonparametric" draws rows with replacement. "block" draws
            runs of consecutive rows, which wrap round the end of the series; that keeps serial
            dependence. "parametric" draws from the fit: for a threshold model the times of the
            exceedances too, unless the data is `Censored`. Its draws are rounded and censored as
            the data was.
        replicates: The number of resamples.
        key: An integer seed or a JAX random key.
        block_size: For "block", the number of rows in each run.
        clusters: For "nonparametric", a label for each row, such as its year or its storm. Whole
            clusters are then drawn until the series is full, so only the last may be cut.
        fit: For "parametric" with a function, the fit to draw from.
        covariates: With ``x``, its covariates. They travel with their rows. A function gets them as
            its second argument, or as ``covariates=``; if it reads them as variables instead, pass
            them here all the same.
        multivariate: Whether ``x`` is a table, (..., n, d), whose rows are resampled whole.
        axis: The axis of the observations.

    Returns:
        For a function, a `Bootstrap` of its result. For a fit, a `FitBootstrap` of its parameters,
        which also gives return levels and chances.

    Example:
        A 90% interval for the 10-year and the 100-year level:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> result = evt.bootstrap(evt.fit_gev(maxima))
        >>> levels = result.return_level([10, 100])
        >>> lower, upper = levels.interval(0.9)
        >>> print(lower.round(-1), levels.value.round(-1), upper.round(-1))
        [70. 90.] [ 80. 110.] [ 90. 140.]

    References:
        Davison and Hinkley (1997), *Bootstrap Methods and Their Application*.

        Efron (1987), *Better bootstrap confidence intervals*.
    """
    check_choice("method", method, ["nonparametric", "block", "parametric"])
    is_fit = isinstance(statistic, Fitted)
    if not (is_fit or callable(statistic)):
        raise TypeError(
            f"statistic must be a fit or a function of one series, but got {type(statistic)}"
        )
    if is_fit and (fit is not None or multivariate):
        raise ValueError("the first argument is a fit already: leave out fit= and multivariate=")
    needs = [("block_size", block_size, "block")] + [("fit", fit, "parametric")] * (not is_fit)
    for name, value, owner in needs:
        if (value is None) == (method == owner):
            raise ValueError(f"{name}= goes with method={owner!r}: pass both or neither")
    if clusters is not None and method != "nonparametric":
        raise ValueError(f"clusters= goes with method='nonparametric', not {method!r}")
    if isinstance(statistic, Fitted):
        own = fit_and_series("the bootstrap", statistic, x, covariates, axis)
        return _of_fit(*own, x is None, method, replicates, key, block_size, clusters)
    if fit is not None:
        return _from_fit(statistic, fit, x, replicates, key, covariates, axis)

    if x is None:
        raise TypeError("a statistic needs the data: pass it as x")
    as_given: Callable[[Array], Array | Censored]
    if isinstance(x, Censored):
        data, as_given = _as_pairs(x, axis, multivariate), _of_pairs
    else:
        data = Batched(as_table(x, "x"), 2) if multivariate else Batched(as_series(x, axis), 1)
        as_given = _itself
    n, example = data.core_shape[0], varying(np.empty(data.core_shape, data.array.dtype))
    layout = read_layout(x, -2 if multivariate else axis)
    rows = layout.rows.axes if layout else []
    size, numbers = _read_block_size(block_size, rows, n), _read_clusters(clusters, n)
    columns = read_covariates(
        covariates, n, layout and layout._replace(others=layout.others[: len(data.batch_shape)])
    )
    with uses_of_order() as uses:
        function = columns is not None and with_second_argument(statistic, even_if_optional=True)
        if function:
            function = partial(_after, as_given, function)
        elif columns is None:
            function = partial(of_series_alone, partial(_after, as_given, statistic))
        else:
            function, columns = with_own_covariates(
                partial(_after, as_given, statistic), example, columns, n
            )
        function, outputs = as_it_is_now(function, example, columns)
    replicate, arguments = replicates_of(replicates, key, n), {"statistic": function}
    values, ndim = resample(_apply, data, arguments, replicate, size, outputs, columns, numbers)
    result = summarise(values, ndim, int(replicate.groups))
    if "clusters" in uses and size == 1 and clusters is None:
        warn(
            "the statistic looks for clusters of extremes, which drawing single values breaks up: "
            "pass the fit in place of the statistic, or use clusters= or method='block'",
            UserWarning,
        )
    else:
        warn_if_off_centre(result, may_lose_trend="covariates" in uses and columns is None)
    return result


def _read_block_size(block_size: int | None, rows: list[Axis], n: int) -> int:
    size = 1 if block_size is None else as_count("block_size", block_size)
    if size > 1:
        check_order_of(rows[:1])
    if size > 1 and size >= n:
        raise ValueError(f"block_size={size} must be less than the length, {n}")
    if size > 1:
        _warn_if_few(-(-n // size), "blocks")
    return size


def _read_clusters(clusters: Data | None, n: int) -> Numbers | None:
    numbers = as_clusters(clusters, n)
    if numbers is not None and not is_traced(numbers) and n and not np.any(numbers):
        raise ValueError("clusters has one label, which leaves nothing to resample")
    if numbers is not None and not is_traced(numbers):
        _warn_if_few(len(np.unique(numbers)), "clusters")
    return numbers


def _warn_if_few(units: int, name: str) -> None:
    if 0 < units < _FEWEST_UNITS:
        warn(f"with only {units} {name} to draw from, the errors are much too small", UserWarning)


def _of_fit(
    fit: Fitted,
    series: Series,
    is_own: bool,
    method: str,
    replicates: int,
    key: Key,
    block_size: int | None,
    clusters: Data | None,
) -> FitBootstrap:
    n = series.x.shape[-fit.model.data_ndim]
    replicate = replicates_of(replicates, key, n)
    if method == "parametric":
        check_independent(fit, "the parametric bootstrap")
        return bootstrap_of_fit(fit, series, replicate, None)
    data = not_none(fit._observations)
    if is_own and data.layout and clusters is not None:
        clusters = labels_by_observation("clusters", clusters, data.layout)
    if fit.model.clustered and clusters is None and block_size is None:
        clusters = data.clusters
        if clusters is None:
            raise ValueError("the fit has clusters: pass the same clusters= again")
    function = None if jax.tree.leaves(series.covariates) else fit.model.function
    if function and function.for_series(fit._one_params(), None, n)[1].batch_shape == (n,):
        raise ValueError(
            "the model has a law for each row, but no covariates to move with the rows: give "
            "them to fit_model as covariates=, or use method='parametric'"
        )
    series = series._replace(clusters=_read_clusters(clusters, n))
    rows = data.layout.rows.axes if data.layout else []
    return bootstrap_of_fit(fit, series, replicate, _read_block_size(block_size, rows, n))


def _as_pairs(x: Censored, axis: int | None, multivariate: bool) -> Batched:
    """The bounds as one table, (..., n, 2) or (..., n, 2 d), with NaN where they say nothing."""
    bounds = (
        [as_table(end, "x") for end in (x.lower, x.upper)] if multivariate else as_bounds(x, axis)
    )
    xp = namespace(*bounds)
    bounds = [xp.where(xp.isnan(representative(*bounds)), np.nan, end) for end in bounds]
    return Batched((xp.concatenate if multivariate else xp.stack)(bounds, axis=-1), 2)


def _of_pairs(pairs: Array) -> Censored:
    return Censored(*(pairs.T if pairs.shape[-1] == 2 else jnp.split(pairs, 2, axis=-1)))


def _of_bounds(bounds: Array) -> Censored:
    return Censored(*bounds)


def _itself(x: Array) -> Array:
    return x


def _after(
    as_given: Callable[[Array], Array | Censored],
    statistic: Callable[..., PyTree],
    x: Array,
    *others: PyTree,
) -> PyTree:
    return statistic(as_given(x), *others)


def _apply(x: Array, number: Array, statistic: Partial, covariates: PyTree = None) -> PyTree:
    return statistic(x, covariates)


def resample(
    statistic: Callable[..., T],
    data: Batched,
    others: Mapping[str, PyTree],
    replicate: Replicate,
    block_size: int = 1,
    effort: int = 0,
    covariates: PyTree = None,
    clusters: Numbers | None = None,
    **options: Hashable,
) -> tuple[T, int]:
    """`statistic(x, number, **others, **options)` of each replicate, and the axis of those.

    `others` may be `Batched`. Any `covariates` are resampled too, and passed by that name.
    """
    leaves = [
        leaf for leaf in jax.tree.leaves((data, others, covariates)) if isinstance(leaf, Batched)
    ]
    # Resampled at a padded length, series of many lengths share what JAX keeps of that trace.
    x = observations(data.array, data.ndim)
    labels = None if clusters is None else observations(clusters)
    frame = map_series(sampling_frame, {"x": x, "clusters": labels}, keeps_length=True)
    frame = per_series(frame, len(data.batch_shape))
    frame = jax.tree.map(lambda leaf: observations(leaf.array) if leaf.ndim else leaf, frame)
    arguments = with_spare_axes(
        {"x": x, "covariates": covariates, "frame": frame, "others": others}
    )
    settings = {"statistic": statistic, "block_size": block_size, "options": tuple(options.items())}
    settings["length"] = data.core_shape[0]
    arguments = {"x": arguments.pop("x"), **arguments, "replicate": replicate}
    values = map_series(_resampled, arguments, options=settings, effort=effort)
    return values, max(len(leaf.batch_shape) for leaf in leaves)


def _resampled(
    x: Array,
    covariates: PyTree,
    frame: SamplingFrame,
    others: Mapping[str, PyTree],
    replicate: Replicate,
    statistic: Callable[..., T],
    block_size: int,
    options: tuple[tuple[str, object], ...],
    length: int,
) -> T:
    rows, exists = rows_of(replicate, frame, block_size)
    x, covariates = jax.tree.map(lambda values: values[rows][:length], (x, covariates))
    others = others if covariates is None else {**others, "covariates": covariates}
    return nan_unless(exists, statistic(x, replicate.number, **others, **dict(options)))


def _from_fit(
    statistic: Callable[..., PyTree],
    fit: Fitted,
    x: Data | Censored | None,
    replicates: int,
    key: Key,
    covariates: PyTree,
    axis: int | None,
) -> Bootstrap:
    fit, series = fit_and_series("the bootstrap", fit, x, covariates, axis)
    model = fit.model
    check_independent(fit, "the parametric bootstrap")
    shape, columns = series.x.shape[-model.data_ndim :], None
    if x is None and jax.tree.leaves(series.covariates):
        covariates = (
            series.covariates if model.function else jax.tree.map(_as_given, series.covariates)
        )
    function = covariates is not None and with_second_argument(statistic, even_if_optional=False)
    if function:
        columns = read_covariates(covariates, shape[0], read_layout(x, axis))
    function = function or partial(of_series_alone, statistic)
    function = partial(_after, _of_bounds if model.censored else _itself, function)
    example = varying(np.empty((2,) * model.censored + shape, series.x.dtype))
    function, outputs = as_it_is_now(function, example, columns)
    replicate = replicates_of(replicates, key, shape[0])
    arguments = {
        "fit": per_series(fit._bare(), fit.status.ndim, spare_axes=1),
        "covariates": with_spare_axes(columns, model.k_ndim * (x is not None) + 1),
        "statistic": function,
        "replicate": replicate,
    }
    block_size = min(_RUNS_IN_A_BLOCK * (model.run or 0), shape[0] // 10)
    options = {"length": shape[0], "block_size": max(block_size, 1)}
    spare = with_spare_axis(model, series)
    values = map_model(
        _parametric, model, spare, arguments, whole_series=True, options=options, effort=outputs
    )
    ndim = max(fit.status.ndim, series.x.ndim - model.data_ndim)
    return summarise(values, ndim, int(replicate.groups))


def _as_given(columns: Numbers) -> Numbers:
    """A fit has (..., n, 1) where its user had one covariate."""
    return columns[..., 0] if columns.shape[-1] == 1 else columns


def _parametric(
    series: Series,
    fit: Fitted,
    covariates: PyTree,
    statistic: Partial,
    replicate: Replicate,
    model: Model,
    width: None,
    length: int,
    block_size: int,
) -> PyTree:
    series, exists = drawn_from_fit(model, fit, series, replicate, block_size)
    if series.bounds is None:
        x = series.x[:length]
    else:
        x = jnp.stack(series.bounds[:: model.sign])[:, :length]
    covariates = jax.tree.map(lambda values: values[:length], covariates)
    return nan_unless(exists, statistic(model.sign * x, covariates))
