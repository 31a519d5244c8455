"""The coordinates of diagnostic plots."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxevt._core.batching.axes import Batched, bucket, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small
from jaxevt._core.checks import as_key, check_level, replicate_numbers
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import argsort, ascending, quantile
from jaxevt._core.pytree import Array, Data, Key, PyTree, is_readable, pytree, replaced
from jaxevt._core.results.estimates import Interval
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular, with_axes, with_notes
from jaxevt._core.status import frozen_unless, nan_unless, usable
from jaxevt.distributions.base import guarded
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.estimation.batches import (
    fit_whole,
    map_model,
    penalty_of,
    with_spare_axis,
)
from jaxevt.univariate.fitted.base import Fitted, check_independent
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.residuals import (
    Standardiser,
    standard_log_probabilities,
    standard_quantile,
    standardiser,
)
from jaxevt.univariate.inference.parametric import at_same_times
from jaxevt.univariate.inference.turnbull import shares_up_to
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


@pytree
class Diagnostics(Tabular):
    """The coordinates of the plots that compare a fit with its data.

    It is the result of `diagnostics`. Each array is (..., n): it runs through the fitted values
    from least to most extreme, and is then filled up with NaN. It prints as a table, most
    extreme first.

    With covariates or a `Varying` threshold, the values share no distribution. So ``observed`` and
    ``model_quantile`` are then on a standard scale: Gumbel for maxima, exponential for exceedances.

    Attributes:
        observed: The maxima or exceedances.
        model_quantile: The fitted quantiles at ``probability``. Against ``observed`` they make the
            quantile-quantile (QQ) plot, which follows the diagonal if the fit is good.
        probability: The plotting positions, :math:`i / (m + 1)` for rank :math:`i` among :math:`m`
            values.
        model_probability: The fitted chance of a less extreme value. Against ``probability`` it
            makes the probability-probability (PP) plot, which should follow the diagonal too.
        reduced_variate: The quantile of the standard scale at ``probability``. Against
            ``observed`` it makes the Gumbel (or exponential) plot, which is straight for shape 0.
        return_period: The return period that each value's rank implies, in `Fit.period_unit`.
        probability_band: If ``replicates`` were asked for, the `Interval` where
            ``model_probability`` would lie if the fit were true; otherwise None. Each point has its
            own chance of lying outside, so a few will; `goodness_of_fit` judges them together.
        quantile_band: The same for ``observed``.

    Example:
        The three largest values, and where the fit expects them:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> points = evt.diagnostics(evt.fit_gev(maxima))
        >>> print(points.observed[-3:].round(), points.model_quantile[-3:].round())
        [ 95. 104. 118.] [ 88.  94. 103.]
    """

    observed: Array
    model_quantile: Array
    probability: Array
    model_probability: Array
    reduced_variate: Array
    return_period: Array
    probability_band: Interval | None = None
    quantile_band: Interval | None = None

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.observed)

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        if len(self._shape()) > 1:
            return super()._cells()
        places = np.flatnonzero(~np.isnan(self.probability))[::-1]
        shown = jax.tree.map(lambda values: np.asarray(values)[places], self)
        return Tabular._cells(with_axes(shown, [Axis(None, places)], []))


@labelled(data="x")
def diagnostics(
    fit: Fit | ModelFit,
    x: Data | Censored | None = None,
    *,
    covariates: PyTree = None,
    replicates: int | None = None,
    level: float = 0.95,
    key: Key = 0,
    axis: int | None = None,
) -> Diagnostics:
    r"""Compares a fit with its data, value by value, as the coordinates of diagnostic plots.

    Use it to check a fit in plots of your own; `jaxevt.plot.diagnostics` draws the usual ones. Of
    :math:`m` maxima or exceedances, the value :math:`x_i` of rank :math:`i` gets the plotting
    position

    .. math:: p_i = \frac{i}{m + 1}

    If the fitted distribution function :math:`F` is right, :math:`F(x_i)` is near :math:`p_i`,
    which the probability-probability (PP) plot shows. Likewise :math:`x_i` is near the quantile
    :math:`F^{-1}(p_i)`, which the quantile-quantile (QQ) plot shows. The result also has the
    coordinates of the Gumbel plot and of the plot against return periods.

    For `fit_r_largest` they are those of the block maxima. Of `Censored` data they show the exact
    values and the middles of narrow intervals, at Turnbull's positions, which allow for all the
    data.

    Args:
        fit: Any `Fit` or `ModelFit`.
        x, covariates, axis: Only for a fit that has lost its data, as for `Fit.with_data`.
        replicates: For bands round the points, how many samples to draw from the fit. Each is
            fitted again, since a fit lies closer to its own data than the true law does. By
            default there are no bands.
        level: The share of those samples that a band holds at each point.
        key: An integer seed or a JAX random key.

    Returns:
        `Diagnostics`, whose arrays are shaped batch + (n,).

    Example:
        The largest of 99 annual maxima is plotted at a period of 100 years:

        >>> x = evt.GEV(0, 1, 0.1).sample(0, (99,))
        >>> print(f"{evt.diagnostics(evt.fit_gev(x)).return_period[-1]:.0f}")
        100

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.

        Turnbull (1976), *The empirical distribution function with arbitrarily grouped, censored and
        truncated data*.
    """
    fit, series = fit_and_series("diagnostics", fit, x, covariates, axis)
    arguments = {"fit": per_series(fit._bare(), fit.status.ndim)}
    model = fit.model
    points = map_model(_diagnostics, model, series, arguments, whole_series=True, keeps_length=True)
    check_level(level)
    with_notes(points, period_unit=fit.period_unit)
    if replicates is None:
        return points
    check_independent(fit, "a simulation band")
    # Only the first places are filled, and a long series has few exceedances.
    most = points.probability.shape[-1]
    most = min(most, bucket(int(np.asarray(fit.n).max(initial=1)))) if is_readable(fit.n) else most
    of_replicates = {
        "fit": per_series(fit._bare(), fit.status.ndim, spare_axes=1),
        "penalty": penalty_of(fit),
        "positions": Batched(
            by_numpy_if_small(lambda p: p[..., None, :most], points.probability), 1
        ),
        "replicate": Batched(replicate_numbers(replicates, minimum=2)[1:]),
        "key": as_key(key),
    }
    spare = with_spare_axis(model, series)
    drawn = map_model(_variates_of_replicate, model, spare, of_replicates, whole_series=True)
    arguments |= {"drawn": Batched(drawn, 2), "level": level}
    bands = map_model(_bands, model, series, arguments, whole_series=True, keeps_length=True)
    return replaced(points, probability_band=bands[0], quantile_band=bands[1])


def _variates_of_replicate(
    series: Series,
    fit: Fitted,
    penalty: Partial | None,
    positions: Array,
    replicate: Array,
    key: Array,
    model: Model,
    width: int | None,
) -> Array:
    """A replicate's values on the standard scale of its own fit, at the data's positions."""
    series, fit, penalty = lax.stop_gradient((series, fit, penalty))
    series = at_same_times(series, fit, replicate, key, model)
    refit = fit_whole(series, penalty, model)
    _, y, p, shown, _ = _in_order(model, standardiser(model, refit, series), series)
    y = jnp.where(shown, jnp.clip(y, -1e3, 1e3), y[count(shown) - 1])
    found = jnp.interp(positions, jnp.where(shown, p, 2), y)
    return nan_unless(usable(refit.status) & ~jnp.isnan(positions), found)


def _bands(
    series: Series, fit: Fitted, drawn: Array, level: Array, model: Model, width: None
) -> tuple[Interval, Interval]:
    series, fit = lax.stop_gradient((series, fit))
    y = jax.vmap(quantile, (1, None), 1)(drawn, jnp.stack([1 - level, 1 + level]) / 2)
    y = jnp.pad(y, ((0, 0), (0, len(series.x) - y.shape[1])), constant_values=jnp.nan)
    log_cdf, log_sf = standard_log_probabilities(model, y)
    law, chances = standardiser(model, fit, series).law, jnp.exp(log_cdf)
    if not law.batch_shape:
        y = (model.sign * guarded(law, "isf", jnp.exp(log_sf)))[:: model.sign]
    return Interval(*chances), Interval(*y)


def _in_order(model: Model, fitted: Standardiser, series: Series) -> tuple[Array, ...]:
    """The values, their variates and positions, which are shown, and any rate they imply."""
    x, y, family = fitted.x, fitted.variate(fitted.x), model._family
    if model.censored:
        p, rate = _censored_positions(model, fitted, family.described(family.complete(series)))
        order = argsort(jnp.where(jnp.isnan(p), jnp.nan, y))
        return x[order], y[order], p[order], ~jnp.isnan(p[order]), rate
    m = count(~jnp.isnan(x))
    p = jnp.arange(1, y.size + 1, dtype=y.dtype) / (m + 1)
    return ascending(x), ascending(y), p, jnp.arange(y.size) < m, None  # type: ignore[return-value]


def _diagnostics(series: Series, fit: Fitted, model: Model, width: None) -> Diagnostics:
    ok, family = usable(fit.status), model._family
    fit, series = frozen_unless(ok, (fit, series))
    fitted = standardiser(model, fit, series)
    x, y, p, shown, rate = _in_order(model, fitted, series)
    rate = getattr(fit, "rate", 1) if rate is None else rate
    y, p = jnp.where(shown, y, 1), jnp.where(shown, p, 0.5)
    reduced = standard_quantile(model, p)
    observed, expected = y, reduced
    if not fitted.law.batch_shape:
        observed, expected = model.sign * x, model.sign * guarded(fitted.law, "ppf", p)
    period = 1 / (1 - p)
    if model.has_threshold:
        per_year = cast(Fit, fit).per_year
        period = family.period(period / (rate * (1 if per_year is None else per_year)))
    chance = jnp.exp(standard_log_probabilities(model, y)[0])
    return nan_unless(ok & shown, Diagnostics(observed, expected, p, chance, reduced, period))


def _censored_positions(model: Model, fitted: Standardiser, series: Series) -> tuple[Array, Array]:
    """The plotting positions, NaN for what is not shown; and the share that exceeds a threshold."""
    values = jnp.stack([series.x, *series.bounds])
    y, low, high = variates = jnp.where(jnp.isnan(series.x), jnp.nan, fitted.variate(values))
    if model.has_threshold:
        calm = (values <= series.threshold).at[1].set(series.x <= series.threshold)
        y, low, high = jnp.where(calm & ~jnp.isnan(series.x), -1, variates)
    shares = shares_up_to(y, low, high)
    rate = 1 - jnp.max(jnp.where(y == -1, shares, 0)) * model.has_threshold
    size = rate * count(~jnp.isnan(y)).astype(y.dtype)
    below, up_to = jnp.exp(standard_log_probabilities(model, variates[1:])[0])
    is_narrow = jnp.isfinite(values[2] - values[1]) & (up_to - below < 0.5) & ~jnp.isnan(fitted.x)
    # A bound that the law all but never passes, such as 0 for a flow, is an open side.
    is_narrow &= (
        (up_to - below < 0.05)
        | (jnp.minimum(below, 1 - up_to) > 1e-3 * (up_to - below))
        | model.has_threshold
    )
    p = jnp.maximum((shares - 1 + rate) / rate * size, 0.5) / (size + 1)
    return jnp.where(is_narrow, p, jnp.nan), rate
