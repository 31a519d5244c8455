"""The test of a fit against its data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import as_key, check_choice, replicate_numbers
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.numerics.reductions import count
from jaxevt._core.numerics.sorting import ascending
from jaxevt._core.pytree import Array, Data, Key, Options, PyTree, is_readable, pytree
from jaxevt._core.results.estimates import TestResult
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, failure, first_status, nan_unless, reported, usable
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.estimation.batches import (
    can_share_program,
    fit_one,
    fit_row_by_row,
    map_model,
    penalty_of,
    with_spare_axis,
)
from jaxevt.univariate.estimation.rounding import warn_of_rounding
from jaxevt.univariate.fitted.base import Fitted, check_independent
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.residuals import standard_log_probabilities, standardiser
from jaxevt.univariate.inference.parametric import at_same_times
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_MOST_DRAWS_KEPT = 1 << 18


@pytree
class BootstrapTest(TestResult):
    """The outcome of a test whose p-value comes from simulated samples.

    It is the `TestResult` of `goodness_of_fit` and `copula_goodness_of_fit`. Arrays have the
    batch's shape.

    Attributes:
        statistic: The distance between the data and the fitted model.
        pvalue: The share of samples, the data among them, that lie at least as far from their own
            fit. A small one is evidence against the model.
        status: A `Status` code; both numbers are NaN unless it is `OK`.
        failed: How many simulated samples could not be refitted. The p-value leaves them out.

    Example:
        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> test = evt.goodness_of_fit(evt.fit_gev(maxima))
        >>> print(f"distance {test.statistic:.2f}, p-value {test.pvalue:.1f}, {test.failed} failed")
        distance 0.34, p-value 0.3, 0 failed
    """

    failed: Array


@labelled(data="x")
def goodness_of_fit(
    fit: Fit | ModelFit,
    x: Data | Censored | None = None,
    *,
    method: str = "anderson_darling",
    replicates: int = 999,
    key: Key = 0,
    covariates: PyTree = None,
    axis: int | None = None,
) -> BootstrapTest:
    r"""Tests whether the data could come from the fitted family of laws.

    A small p-value says that it could not. Let :math:`u_1 \le \cdots \le u_n` be the fitted
    distribution function at the :math:`n` maxima or exceedances. The Anderson-Darling statistic
    :math:`A^2` and the Kolmogorov-Smirnov statistic :math:`D` measure how far those are from
    evenly spread:

    .. math:: A^2 = -n - \frac{1}{n} \sum_{i=1}^n (2i - 1) (\log u_i + \log(1 - u_{n+1-i}))

    .. math:: D = \max_i \max\left(\frac{i}{n} - u_i, u_i - \frac{i - 1}{n}\right)

    Tables of these statistics assume known parameters and reject far too rarely. So samples are
    drawn from the fit, and each is fitted again in the same way. The p-value is the share of
    samples, the data among them, whose statistic is at least the data's.

    The null hypothesis includes independent values, and coarse rounding alone can make it fail
    unless the fit had ``resolution``. The samples are rounded and censored as the data was, and a
    value that is not exact counts at a random place in its interval. The gradient is zero.

    Calibration: for 250 excesses of scale 7 that are rounded to whole units, a true model is
    rejected 99% of the time. Pass `resolution` to the fit, which makes it 5%.

    Args:
        fit: Any `Fit` or `ModelFit`. Of one from `fit_r_largest`, the block maxima are tested.
        x, covariates, axis: Only for a fit that has lost its data, as for `Fit.with_data`.
        method: "anderson_darling", which weights the tails, or "kolmogorov_smirnov".
        replicates: The number of simulated samples.
        key: An integer seed or a JAX random key.

    Returns:
        A `BootstrapTest` with the shape of the fit's batch.

    Example:
        Maxima that do follow the fitted family give no evidence against it:

        >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
        >>> print(f"{evt.goodness_of_fit(evt.fit_gev(maxima)).pvalue:.1f}")
        0.3

    References:
        Stute, González Manteiga and Presedo Quindimil (1993), *Bootstrap based
        goodness-of-fit-tests*.
    """
    check_choice("method", method, ["anderson_darling", "kolmogorov_smirnov"])
    fit, series = fit_and_series("goodness_of_fit", fit, x, covariates, axis)
    model, ndim = fit.model, fit.status.ndim
    check_independent(fit, "goodness_of_fit")
    warn_of_rounding(model, series, is_tested=True)
    index = replicate_numbers(replicates)
    arguments = {
        "fit": per_series(fit._bare(), ndim, spare_axes=1),
        "penalty": penalty_of(fit),
        "replicate": Batched(index),
        "key": as_key(key),
    }
    series = with_spare_axis(model, series)
    options = {"method": method}
    if can_share_program(model, series) and _has_few_draws(fit, series, index.size):
        distances = _distances_in_stages(model, series, arguments, options)
    else:
        distances = map_model(_distance, model, series, arguments, options=options)
    arguments = {"distances": Batched(distances, 1), "status": Batched(fit.status)}
    test = map_series(rank_among_replicates, arguments)
    return reported("goodness_of_fit", test)


def _has_few_draws(fit: Fitted, series: Series, replicates: int) -> bool:
    """Whether there is one series, whose replicates can all be held at once."""
    n = series.x.shape[-1]
    if not is_readable(fit) or fit.n.size != 1 or series.x.size != n:
        return False
    return replicates * (fit.n.item() if fit.model.has_threshold else n) <= _MOST_DRAWS_KEPT


def _distances_in_stages(
    model: Model, series: Series, arguments: Options, options: Options
) -> Array:
    """With the program that made the fit for the refits, which spares compiling another."""
    own = {name: arguments[name] for name in ("fit", "replicate", "key")}
    drawn = series._replace(x=np.asarray(map_model(_replicate_values, model, series, own)))
    refits = fit_row_by_row(model, drawn)
    own["fit"] = per_series(refits._bare(), refits.status.ndim)
    return map_model(_distance_from, model, drawn, own, options=options, given=series.x.size)


def _replicate_values(width: int | None, **arguments: Any) -> Array:
    return at_same_times(**arguments).x


def _distance(
    series: Series,
    fit: Fitted,
    penalty: Partial | None,
    replicate: Array,
    key: Array,
    model: Model,
    width: int | None,
    method: str,
) -> Array:
    series, fit, penalty = lax.stop_gradient((series, fit, penalty))
    series = at_same_times(series, fit, replicate, key, model)
    refit = fit_one(series, penalty, model, width)
    return _distance_from(series, refit, replicate, key, model, width, method)


def _distance_from(
    series: Series,
    fit: Fitted,
    replicate: Array,
    key: Array,
    model: Model,
    width: int | None,
    method: str,
) -> Array:
    key = jax.random.fold_in(key, replicate)
    y = ascending(standardiser(model, fit, series).residuals(jax.random.fold_in(key, 1)))
    log_cdf, log_sf = standard_log_probabilities(model, y)
    n, i = count(~jnp.isnan(y)), jnp.arange(y.size, dtype=y.dtype)
    if method == "anderson_darling":
        distance = -n - jnp.nansum((2 * i + 1) * log_cdf + (2 * (n - i) - 1) * log_sf) / n
    else:
        distance = jnp.nanmax(jnp.abs(jnp.exp(log_cdf) - (i + 0.5) / n)) + 0.5 / n.astype(y.dtype)
    return nan_unless(usable(fit.status), distance)


def rank_among_replicates(distances: Array, status: Array) -> BootstrapTest:
    """The test from the observed statistic followed by its replicates, NaN where one failed."""
    observed, failed = distances[0], count(jnp.isnan(distances[1:]))
    pvalue = count(distances >= observed).astype(observed.dtype) / (distances.size - failed)
    status = first_status(
        failure(status),
        (jnp.isnan(observed), Status.INVALID),
        (failed == distances.size - 1, Status.NOT_CONVERGED),
    )
    statistic, pvalue = nan_unless(status == Status.OK, (observed, pvalue))
    return BootstrapTest(statistic, pvalue, status, failed)
