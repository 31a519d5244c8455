"""The bootstrap of any statistic."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching import Batched, insert_axes, map_series, per_series
from jaxevt._core.checks import as_count, as_key, check_choice, check_level
from jaxevt._core.inputs import as_series, as_table
from jaxevt._core.pytree import Array, Data, is_traced, pytree
from jaxevt._core.reductions import count, running_sum
from jaxevt._core.results import Estimate, Interval, safe_sqrt
from jaxevt._core.sorting import positions, quantile
from jaxevt._core.status import nan_unless, usable, warn
from jaxevt.univariate.arguments import read_fitted
from jaxevt.univariate.model import Model
from jaxevt.univariate.residuals import redraw
from jaxevt.univariate.result import Fit
from jaxevt.univariate.runner import map_model, with_spare_axis
from jaxevt.univariate.samples import Series


@pytree
class Bootstrap:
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


def bootstrap(
    statistic: Callable[[Array], Any],
    x: Data,
    *,
    method: str = "nonparametric",
    replicates: int = 1000,
    key: Any = 0,
    block_size: int | None = None,
    fit: Fit | None = None,
    covariates: Mapping[str, Data] | None = None,
    multivariate: bool = False,
    axis: int | None = None,
) -> Bootstrap:
    """Recomputes a statistic on resamples of each series.

    Missing values stay where they are. All series of a batch share their random numbers.

    Args:
        statistic: A JAX function from one series to a pytree of numbers. An `Estimate` stands
            for its value and a `Fit` for its parameters. Each new function compiles anew.
        x: The data, (..., n).
        method: "nonparametric" draws values with replacement. "block" draws circular blocks of
            `block_size` values, which keeps serial dependence. "parametric" draws from `fit`.
        replicates: The number of resamples.
        key: A seed or PRNG key.
        block_size: For "block".
        fit, covariates: For "parametric", a fit to `x` and its covariates. Under a threshold
            model the series is resampled and its exceedances are then drawn afresh, so that
            their number varies; with covariates or declustering they keep their times.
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
    # Replicate 0 is the data itself.
    index = np.arange(as_count("replicates", replicates, minimum=2) + 1, dtype=np.int32)
    arguments: dict[str, Any] = {"replicate": Batched(index), "key": as_key(key)}
    if fit is not None:
        series = with_spare_axis(fit.model, read_fitted(fit, x, covariates, axis))
        arguments["fit"] = per_series(fit.with_model(None), fit.status.ndim, spare_axes=1)
        options = {"statistic": statistic, "length": series.x.shape[-fit.model.data_ndim]}
        options["keep_times"] = bool(series.covariates) or fit.model.run is not None
        values = map_model(
            _parametric, fit.model, series, arguments, whole_series=True, options=options
        )
        batch_ndim = max(fit.status.ndim, series.x.ndim - fit.model.data_ndim - 1)
    else:
        x, core = (as_table(x, "x"), 2) if multivariate else (as_series(x, axis), 1)
        size = 1 if block_size is None else as_count("block_size", block_size)
        if size > 1 and size >= x.shape[-core]:
            raise ValueError(f"block_size={size} must be less than the length, {x.shape[-core]}")
        arguments = {"x": Batched(insert_axes(x, 1, core), core), **arguments}
        options = {"statistic": statistic, "block_size": size}
        values, batch_ndim = map_series(_resampled, arguments, options=options), x.ndim - core
    result = _summarise(values, batch_ndim)
    if not is_traced(result.failed) and any(map(np.any, jax.tree.leaves(result.failed))):
        most = max(np.max(failed) for failed in jax.tree.leaves(result.failed))
        warn(f"bootstrap: up to {most:,} of {replicates:,} replicates failed: see result.failed")
    return result


def as_numbers(result: Any) -> Any:
    """A statistic's result with each `Estimate` and `Fit` replaced by what it estimates."""

    def unwrap(node: Any) -> Any:
        if isinstance(node, Fit):
            slopes = {f"{name}_slopes": slope.value for name, slope in node.slopes.items()}
            return {**node.params._asdict(), **slopes} if slopes else node.params
        return node.value if isinstance(node, Estimate) else jnp.asarray(node) * 1.0

    return jax.tree.map(unwrap, result, is_leaf=lambda node: isinstance(node, (Fit, Estimate)))


def _resample(x: Array, key: Array, block_size: int) -> Array:
    present = ~jnp.isnan(x) if x.ndim == 1 else ~jnp.any(jnp.isnan(x), axis=-1)
    n, slot = jnp.maximum(count(present), 1), running_sum(present.astype(jnp.int32)) - 1
    starts = jax.random.randint(key, (-(-len(x) // block_size),), 0, n, jnp.int32)
    picks = positions(present, len(x))[(starts[slot // block_size] + slot % block_size) % n]
    return jnp.where(present if x.ndim == 1 else present[:, None], x[picks], x)


def _resampled(x: Array, replicate: Array, key: Array, statistic: Any, block_size: int) -> Any:
    drawn = _resample(x, jax.random.fold_in(key, replicate), block_size)
    return as_numbers(statistic(jnp.where(replicate == 0, x, drawn)))


def _parametric(
    series: Series,
    fit: Fit,
    replicate: Array,
    key: Array,
    model: Model,
    width: None,
    statistic: Any,
    length: int,
    keep_times: bool,
) -> Any:
    times_key, sizes_key = jax.random.split(jax.random.fold_in(key, replicate))
    original = series.x
    if model.has_threshold and not keep_times:
        series = series._replace(x=_resample(original, times_key, 1))
    drawn = nan_unless(usable(fit.status), redraw(model, fit, series, sizes_key))
    return as_numbers(statistic(model.sign * jnp.where(replicate == 0, original, drawn)[:length]))


def _summarise(values: Any, batch_ndim: int) -> Bootstrap:
    leaves, tree = jax.tree.flatten(values)
    parts = [
        map_series(_moments, {"values": Batched(jnp.moveaxis(leaf, batch_ndim, -1), 1)})
        for leaf in leaves
    ]
    return Bootstrap(*(jax.tree.unflatten(tree, field) for field in zip(*parts, strict=True)))


def _moments(values: Array) -> tuple[Array, ...]:
    value, draws = values[0], values[1:]
    known = ~jnp.isnan(draws)
    n = count(known)
    mean = jnp.sum(jnp.where(known, draws, 0)) / n
    variance = jnp.sum(jnp.where(known, draws - mean, 0) ** 2) / (n - 1)
    return value, nan_unless(n > 1, safe_sqrt(variance)), mean - value, draws.size - n, draws
