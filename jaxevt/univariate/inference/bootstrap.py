"""The bootstrap of any statistic."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_count, as_key, check_choice, check_level, replicate_numbers
from jaxevt._core.compilation.user_code import current
from jaxevt._core.inputs.arrays import as_series, as_table, check_time_order, namespace
from jaxevt._core.inputs.censored import Censored, as_bounds, representative, uncensored
from jaxevt._core.numerics.loops import varying
from jaxevt._core.numerics.reductions import count, running_sum
from jaxevt._core.numerics.sorting import positions, quantile
from jaxevt._core.pytree import Array, Data, is_traced, pytree
from jaxevt._core.results.estimates import Estimate, Interval, safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import TabularTrees
from jaxevt._core.status import nan_unless, usable, warn
from jaxevt.univariate.estimation.again import read_fitted
from jaxevt.univariate.estimation.batches import map_model, with_spare_axis
from jaxevt.univariate.fitted.base import Fitted, check_independent
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.redraw import redraw
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


@pytree
class Bootstrap(TabularTrees):
    """A statistic and its replicates. Each field is a pytree like the statistic's result.

    Attributes:
        value: The statistic of the data, shaped batch + its own shape.
        se: The standard deviation of the replicates.
        bias: Their mean less `value`.
        failed: How many replicates were NaN. The summaries leave those out, so if they are
            many, the summaries describe only the samples that could be fitted.
        draws: The replicates, along a last axis.
    """

    value: Any
    se: Any
    bias: Any
    failed: Any
    draws: Any

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        """The percentile interval."""
        check_level(level)

        def bound(probability: float) -> Any:
            return jax.tree.map(
                lambda draws: map_series(
                    quantile, {"x": Batched(draws, 1), "probability": probability}
                ),
                self.draws,
            )

        return Interval(bound((1 - level) / 2), bound((1 + level) / 2))

    def _trees(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("value", "se", "bias", "failed")}


@labelled(data="x")
def bootstrap(
    statistic: Callable[[Any], Any],
    x: Data | Censored,
    *,
    method: str = "nonparametric",
    replicates: int = 1000,
    key: Any = 0,
    block_size: int | None = None,
    fit: Fit | ModelFit | None = None,
    covariates: Any = None,
    multivariate: bool = False,
    axis: int | None = None,
) -> Bootstrap:
    """Recomputes a statistic on resamples of each series.

    Missing values stay where they are. All series of a batch share their random numbers.

    Args:
        statistic: A JAX function from one series to a pytree of numbers. An `Estimate` stands
            for its value and a `Fit` for its parameters. It is read as it is at this call, and
            compiles once for each length of series.
        x: The data, (..., n). If it is `Censored`, so is what the statistic gets.
        method: "nonparametric" draws values with replacement. "block" draws circular blocks of
            `block_size` values, which keeps serial dependence. "parametric" draws from `fit`.
        replicates: The number of resamples.
        key: A seed or PRNG key.
        block_size: For "block".
        fit, covariates: For "parametric", a fit to `x` and its covariates. Under a threshold
            model the series is resampled and its exceedances are then drawn afresh, so that
            their number varies; with covariates, declustering, censoring or a `Varying` threshold
            they keep their times. Draws are rounded and censored as the data was.
        multivariate: Whether `x` is (..., n, d), and its rows are resampled whole.
        axis: The axis of the observations.

    Example:
        >>> x = evt.GEV(0, 1, 0.1).sample(0, (80,))
        >>> result = evt.bootstrap(lambda x: evt.fit_gev(x).return_level([10, 100]), x)
        >>> result.interval(0.9).lower.shape, result.failed.tolist()
        ((2,), [0, 0])
    """
    check_choice("method", method, ["nonparametric", "block", "parametric"])
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of one series, but got {type(statistic)}")
    for name, value, owner in (("block_size", block_size, "block"), ("fit", fit, "parametric")):
        if (value is None) == (method == owner):
            raise ValueError(f"{name}= goes with method={owner!r}: pass both or neither")
    if fit is not None:
        return _from_fit(statistic, fit, read_fitted(fit, x, covariates, axis), replicates, key)
    if covariates is not None:
        warn(
            f"method={method!r} resamples the values without their covariates, which destroys any "
            "trend: use method='parametric'",
            UserWarning,
        )
    if isinstance(x, Censored):
        data, statistic = _as_pairs(x, axis, multivariate), partial(_of_pairs, statistic)
    else:
        data = Batched(as_table(x, "x"), 2) if multivariate else Batched(as_series(x, axis), 1)
    size = 1 if block_size is None else as_count("block_size", block_size)
    if size > 1:
        check_time_order(uncensored(x))
    if size > 1 and size >= data.core_shape[0]:
        raise ValueError(f"block_size={size} must be less than the length, {data.core_shape[0]}")
    statistic, outputs = _as_it_is_now(statistic, data.core_shape, data.array.dtype)
    return resample(_apply, data, {"statistic": statistic}, replicates, key, size, outputs)


def _as_pairs(x: Censored, axis: int | None, multivariate: bool) -> Batched:
    """The bounds as one table, (..., n, 2) or (..., n, 2 d), with NaN where they say nothing."""
    bounds = (
        [as_table(end, "x") for end in (x.lower, x.upper)] if multivariate else as_bounds(x, axis)
    )
    xp = namespace(*bounds)
    bounds = [xp.where(xp.isnan(representative(*bounds)), np.nan, end) for end in bounds]
    return Batched((xp.concatenate if multivariate else xp.stack)(bounds, axis=-1), 2)


def _of_pairs(statistic: Callable[[Any], Any], pairs: Array) -> Any:
    return statistic(Censored(*(pairs.T if pairs.shape[-1] == 2 else jnp.split(pairs, 2, axis=-1))))


def _of_bounds(statistic: Callable[[Any], Any], bounds: Array) -> Any:
    return statistic(Censored(*bounds))


def _as_it_is_now(statistic: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Any, int]:
    """The statistic as an argument for a kernel, and how many numbers it returns."""
    example = varying(np.empty(shape, dtype))
    function, shapes = current(lambda x: as_numbers(statistic(x)), example)
    return function, sum(leaf.size for leaf in jax.tree.leaves(shapes))


def _apply(x: Array, statistic: Any) -> Any:
    return statistic(x)


def resample(
    statistic: Callable[..., Any],
    data: Batched,
    others: Mapping[str, Any],
    replicates: int,
    key: Any,
    block_size: int = 1,
    effort: int = 0,
    **options: Any,
) -> Bootstrap:
    """The bootstrap of `statistic(resample, **others, **options)`; `others` may be `Batched`."""
    batched = [leaf for leaf in (data, *others.values()) if isinstance(leaf, Batched)]

    def with_room(leaf: Any) -> Any:
        spare = isinstance(leaf, Batched)
        return Batched(insert_axes(leaf.array, 1, leaf.ndim), leaf.ndim) if spare else leaf

    x, others = jax.tree.map(with_room, (data, others))
    urn = map_series(_fill_urn, {"x": observations(data.array, data.ndim)}, keeps_length=True)
    urn = per_series(urn, len(data.batch_shape), spare_axes=1)
    # Resampled at a padded length, series of many lengths share what JAX keeps of that trace.
    x, values, slot = (observations(a.array, a.ndim) for a in (x, urn.values, urn.slot))
    urn = urn._replace(values=values, slot=slot)
    arguments = {"x": x, "urn": urn, "others": others, **_replicates(replicates, key)}
    settings = {"statistic": statistic, "block_size": block_size, "options": tuple(options.items())}
    settings["length"] = data.core_shape[0]
    values = map_series(_resampled, arguments, options=settings, effort=effort)
    return _summarise(values, max(len(leaf.batch_shape) for leaf in batched))


def _replicates(replicates: int, key: Any) -> dict[str, Any]:
    return {"replicate": Batched(replicate_numbers(replicates, minimum=2)), "key": as_key(key)}


def _from_fit(statistic: Any, fit: Any, series: Series, replicates: int, key: Any) -> Bootstrap:
    check_independent(fit, "the parametric bootstrap")
    model = fit.model
    arguments = _replicates(replicates, key)
    arguments["fit"] = per_series(fit._bare(), fit.status.ndim, spare_axes=1)
    shape = series.x.shape[-model.data_ndim :]
    if model.censored:
        statistic = partial(_of_bounds, statistic)
    example = (2,) * model.censored + shape
    arguments["statistic"], outputs = _as_it_is_now(statistic, example, series.x.dtype)
    is_tied = jax.tree.leaves(series.covariates) or model.run or model.censored or model.varying
    options = {"length": shape[0], "keep_times": bool(is_tied)}
    spare = with_spare_axis(model, series)
    values = map_model(
        _parametric, model, spare, arguments, whole_series=True, options=options, effort=outputs
    )
    return _summarise(values, max(fit.status.ndim, series.x.ndim - model.data_ndim))


def as_numbers(result: Any) -> Any:
    """A statistic's result with each `Estimate` and `Fit` replaced by what it estimates."""

    def unwrap(node: Any) -> Any:
        if isinstance(node, ModelFit):
            return node.params
        if isinstance(node, Fit):
            slopes = {f"{name}_slopes": slope.value for name, slope in node.slopes.items()}
            return {**node.params._asdict(), **slopes} if slopes else node.params
        return node.value if isinstance(node, Estimate) else jnp.asarray(node) * 1.0

    return jax.tree.map(unwrap, result, is_leaf=lambda node: isinstance(node, (Fitted, Estimate)))


class _Urn(NamedTuple):
    """The observations that are present, side by side, and the slot that each came from."""

    values: Array
    slot: Array  # -1 for a missing one
    n: Array


def _fill_urn(x: Array) -> _Urn:
    present = ~jnp.isnan(x) if x.ndim == 1 else ~jnp.any(jnp.isnan(x), axis=-1)
    slot = jnp.where(present, running_sum(present.astype(jnp.int32)) - 1, -1)
    return _Urn(x[positions(present, len(x))], slot, jnp.maximum(count(present), 1))


def _resample(x: Array, urn: _Urn, key: Array, block_size: int) -> Array:
    uniform = jax.random.bits(key, (-(-len(x) // block_size),), jnp.uint32)
    starts = (uniform % urn.n.astype(jnp.uint32)).astype(jnp.int32)
    picks = starts[urn.slot // block_size] + urn.slot % block_size
    drawn = urn.values[jnp.where(picks < urn.n, picks, picks - urn.n)]
    return jnp.where(urn.slot.reshape(-1, *[1] * (x.ndim - 1)) >= 0, drawn, x)


def _resampled(
    x: Array,
    urn: _Urn,
    others: Any,
    replicate: Array,
    key: Array,
    statistic: Any,
    block_size: int,
    options: Any,
    length: int,
) -> Any:
    drawn = _resample(x, urn, jax.random.fold_in(key, replicate), block_size)
    return as_numbers(
        statistic(jnp.where(replicate == 0, x, drawn)[:length], **others, **dict(options))
    )


def _parametric(
    series: Series,
    fit: Any,
    replicate: Array,
    key: Array,
    model: Model,
    width: None,
    statistic: Any,
    length: int,
    keep_times: bool,
) -> Any:
    times_key, sizes_key = jax.random.split(jax.random.fold_in(key, replicate))
    original = series
    if model.has_threshold and not keep_times:
        series = series._replace(x=_resample(series.x, _fill_urn(series.x), times_key, 1))

    def as_given(series: Series) -> Array:
        if series.bounds is None:
            return model.sign * series.x[:length]
        return model.sign * jnp.stack(series.bounds[:: model.sign])[:, :length]

    drawn = nan_unless(usable(fit.status), as_given(redraw(model, fit, series, sizes_key)))
    return statistic(jnp.where(replicate == 0, as_given(original), drawn))


def _summarise(values: Any, batch_ndim: int) -> Bootstrap:
    leaves, tree = jax.tree.flatten(values)
    parts = [
        map_series(_moments, {"values": Batched(jnp.moveaxis(leaf, batch_ndim, -1), 1)})
        for leaf in leaves
    ]
    result = Bootstrap(*(jax.tree.unflatten(tree, field) for field in zip(*parts, strict=True)))
    failed = jax.tree.leaves(result.failed)
    if not is_traced(failed) and (most := max(np.max(np.asarray(n), initial=0) for n in failed)):
        warn(f"bootstrap: up to {most:,} replicates failed: see result.failed")
    return result


def _moments(values: Array) -> tuple[Array, ...]:
    value, draws = values[0], values[1:]
    known = ~jnp.isnan(draws)
    n = count(known)
    mean = jnp.sum(jnp.where(known, draws, 0)) / n
    variance = jnp.sum(jnp.where(known, draws - mean, 0) ** 2) / (n - 1)
    return value, nan_unless(n > 1, safe_sqrt(variance)), mean - value, draws.size - n, draws
