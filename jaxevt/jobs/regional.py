"""Regional frequency analysis by the index-flood method."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import as_key, check_values, replicate_numbers
from jaxevt._core.inputs.arrays import as_float, moved_axis, namespace
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.inputs.matching import by_series, read_layout
from jaxevt._core.numerics.reductions import count
from jaxevt._core.pytree import Array, Data, Key, Numbers, PyTree, is_readable
from jaxevt._core.results.tabular import axes_of, with_axes, with_notes
from jaxevt._core.status import (
    RecordWarning,
    Status,
    first_status,
    frozen_unless,
    nan_unless,
    reported,
    warn,
)
from jaxevt.distributions import GEV, GPD, Distribution, Kappa
from jaxevt.distributions.floods import GeneralizedLogistic, LogNormal3, PearsonIII
from jaxevt.distributions.lmoments import as_ratios, integrate
from jaxevt.jobs.growth import RegionalFit, growth_law
from jaxevt.jobs.regions import Pooled, homogeneous_region, pool
from jaxevt.jobs.sites import (
    SiteSummaries,
    discordancy,
    mean_correlation,
    read_records,
    site_status,
    summarise_sites,
    unit_of_records,
)
from jaxevt.univariate.estimation.any_law import has_quantiles
from jaxevt.univariate.estimation.arguments import read_model, read_params
from jaxevt.univariate.estimation.by_lmoments import from_lmoments, matched_orders
from jaxevt.univariate.estimation.open_fits import read_family

CANDIDATES = (GeneralizedLogistic, GEV, LogNormal3, PearsonIII, GPD)
_LEFT_OUT = "They are left out. A site needs four values that differ, a positive mean and t under 1"


def fit_regional(
    x: Data | SiteSummaries,
    *,
    family: type[Distribution] = GEV,
    fixed: Mapping[str, Data] | None = None,
    correlation: Data | None = None,
    replicates: int = 500,
    key: Key = 0,
    axis: int | None = None,
) -> RegionalFit:
    r"""Pools the short records of like sites into one growth curve, and tests that they are alike.

    Use it when each record is too short to give a rare level by itself. This is the index-flood
    method. Each site's values, divided by their mean, are taken to have one law, whose quantiles
    are the growth curve :math:`q`. So a site :math:`i` with the mean :math:`\bar x_i` has, for the
    return period :math:`T`, the level

    .. math:: z_i(T) = \bar x_i \, q(T)

    The law has the mean 1, and is fitted to the sites' L-moment ratios, which are measures of
    variation, skewness and kurtosis (see `SiteSummaries`). Each ratio :math:`t_i` is averaged with
    the record lengths :math:`n_i` as weights:

    .. math:: \bar t = \frac{\sum_i n_i t_i}{\sum_i n_i}

    A site with under four values, or whose mean is not positive, is left out with a status.
    `RegionalFit` defines the tests.

    Args:
        x: Yearly maxima or other positive values, (..., sites, n), with NaN for gaps. That may be a
            DataFrame with a column for each site, or a list or dict of records of any lengths. Or
            else `SiteSummaries`.
        family: The `Distribution` class of the growth curve, with up to four free parameters.
        fixed: Values by parameter name, such as `{"shape": 0}` for a Gumbel curve.
        correlation: That between two sites' values of one year, which widens the error bounds. By
            default it is the mean correlation of the normal scores (the ranks, turned into normal
            quantiles) that share a place along the records, so align those by year. For summaries
            the default is 0.
        replicates: The number of simulated regions, for the tests and for the error bounds.
        key: A seed or JAX random key for those simulations.
        axis: The axis of the observations. The last of the others counts the sites.

    Returns:
        A `RegionalFit`, with the tests, the `growth` curve and each site's `return_level`. Any
        axes before the sites are a batch of regions.

    Example:
        >>> sizes = np.linspace(50, 900, 20)[:, None]  # of 20 rivers, with 40 years each
        >>> region = evt.fit_regional(sizes * evt.GEV(1, 0.3, 0.1).sample(0, (20, 40)))
        >>> print(f"{region.growth(100).value:.1f}", bool(region.heterogeneity[0] < 2))
        2.3 True
        >>> region.return_level([10, 100]).interval(0.9).upper.shape
        (20, 2)

    References:
        Hosking and Wallis (1997), *Regional Frequency Analysis: An Approach Based on
        L-Moments*.
    """
    kind = read_family(family, "upper")
    model = read_model(kind, None, tail="upper", fixed=fixed, penalty=None, optimizer=None)
    if (layout := read_layout(x, axis)) and len(layout.others) > 1:
        regions = layout._replace(others=layout.others[:-1])
        if correlation is not None:
            correlation = by_series("correlation", correlation, regions)
        fixed = {k: by_series(f"fixed[{k!r}]", v, regions) for k, v in (fixed or {}).items()}
    held = read_params(model, "fixed", fixed)
    if not has_quantiles(family) or matched_orders(family, held)[-1] > 3:
        raise TypeError(f"{kind.title} needs quantiles, and parameters that four L-moments settle")
    numbers, key = replicate_numbers(replicates, minimum=20)[1:], as_key(key)
    summaries, table, axes = _read_sites(x, axis)
    if correlation is not None:
        correlation = as_float(correlation, "correlation")
        allowed = "one number for each region, from 0 to under 1"
        check_values("correlation", correlation, lambda v: (v >= 0) & (v < 1), allowed)
    elif not isinstance(x, SiteSummaries):
        _warn_if_unaligned(table)
        correlation = map_series(mean_correlation, {"table": observations(table, 2)})
    arguments = {
        "summaries": [Batched(values, 1) for values in summaries],
        "fixed": {name: Batched(value) for name, value in held.items()},
        "correlation": Batched(np.zeros(()) if correlation is None else correlation),
    }
    fit, kappa, kurtosis = map_series(_describe, arguments, options={"law": family})
    lengths = Batched(insert_axes(fit._lengths, 1, 1), 1)
    arguments = {"kappa": Batched(insert_axes(kappa, 1, 1), 1), "n": lengths, "key": key}
    drawn = map_series(
        homogeneous_region,
        arguments | {"replicate": Batched(numbers)},
        iterates=False,
        given=table.size * numbers.size // 16,
    )
    ndim = fit.status.ndim
    parts = {"drawn": drawn, "observed": Pooled(fit.ratios, fit.dispersion), "kurtosis": kurtosis}
    heterogeneity, goodness = map_series(_measures, per_series(parts, ndim))

    def per_region(values: Numbers, core: int) -> Numbers:
        shape = fit.status.shape + values.shape[-core:]
        return by_numpy_if_small(lambda a: namespace(a).broadcast_to(a, shape), values)

    fit = dataclasses.replace(
        fit,
        heterogeneity=heterogeneity,
        goodness={law.__name__: goodness[law.__name__] for law in CANDIDATES},
        _present=per_region(by_numpy_if_small(lambda a: a == a, table), 2),
        _key=per_region(jax.random.key_data(key), 1),
        _replicates=numbers.size,
    )
    with_axes(fit.sites, [], axes)
    with_axes(with_notes(fit, series=axes, blocks=unit_of_records(x, axis)), [], axes[:-1])
    reported("fit_regional, of the sites", fit.sites, lambda: _LEFT_OUT)
    return reported("fit_regional", fit)


def _read_sites(
    x: Data | SiteSummaries, axis: int | None
) -> tuple[Sequence[Numbers], Numbers, Sequence[Axis | None]]:
    """Their summaries, a table (..., n, sites) with NaN where there is no value, and any labels."""
    if not isinstance(x, SiteSummaries):
        records, axes = read_records(x, axis)
        return summarise_sites(records), moved_axis(records, -1, -2), axes
    if axis is not None or not is_readable(x.n):
        raise ValueError("SiteSummaries take no axis=, and their n must be known before tracing")
    n = np.nan_to_num(np.asarray(x.n), posinf=0)
    table = np.where(np.arange(max(n.max(initial=0), 1))[:, None] < n[..., None, :], 0, np.nan)
    return (x.n, x.mean, x.t, x.t3, x.t4, np.zeros(n.shape, np.int8)), table, axes_of(x)


def _warn_if_unaligned(table: Numbers) -> None:
    if is_readable(table):
        together = np.sum(~np.isnan(table), axis=-1)
        has_sites = np.sum(np.any(~np.isnan(table), axis=-2), axis=-1) > 2
        if np.any(has_sites & (np.sum(together == 1, axis=-1) > np.sum(together, axis=-1) / 4)):
            warn(
                "the sites have few labels in common, as with the dates of their peaks, so their "
                "correlation is unknown: index the records by year, or pass correlation=",
                RecordWarning,
            )


def _describe(
    summaries: Sequence[Array],
    fixed: Mapping[str, Array],
    correlation: Array,
    law: type[Distribution],
) -> tuple[RegionalFit, Array, dict[str, Array]]:
    """The region without its simulations, the kappa law for those, and each candidate's t4."""
    own = site_status(*summaries)
    is_used, (n, mean, *ratios, _) = own == Status.OK, summaries
    lengths, used = jnp.where(is_used, n, 0), jnp.where(is_used[:, None], jnp.stack(ratios, 1), 0)
    is_enough = count(is_used) > 1
    lengths, used = frozen_unless(is_enough, (lengths, used))
    sites = SiteSummaries(*(n, mean, *ratios, *discordancy(used, is_used), own))
    vars(sites)["n"] = jnp.nan_to_num(n).astype(jnp.int32)
    pooled = pool(used, lengths)
    params, is_found = growth_law(law, pooled.ratios, fixed, is_enough)
    status = first_status((~is_enough, Status.TOO_FEW), (~is_found, Status.BOUNDARY))

    constant = lax.stop_gradient(pooled.ratios)
    target = jnp.stack([1, constant[0], constant[0] * constant[1], constant[0] * constant[2]])
    members = {each: from_lmoments(each, target[:3], {}, is_enough) for each in CANDIDATES}
    kurtosis = {
        each.__name__: nan_unless(exists, as_ratios(integrate(each(*at)._nodes(n.dtype), 4)[0])[3])
        for each, (at, exists) in members.items()
    }
    # No kappa law lies above the generalised logistic, which then takes its place.
    is_above = constant[2] > kurtosis["GeneralizedLogistic"] - 1e-4
    kappa, exists = from_lmoments(Kappa, target, {}, is_enough & ~is_above)
    logistic = jnp.append(members[GeneralizedLogistic][0], -1)
    kappa = jnp.where(is_above, logistic, nan_unless(exists, kappa))
    shown = nan_unless(is_enough, pooled)
    named = read_family(law, "upper").params(nan_unless(status == Status.OK, params))
    parts: PyTree = None, {}, named, correlation, status, lengths, None, None, law, tuple(fixed)
    return RegionalFit(sites, *shown, *parts), kappa, kurtosis


def _measures(
    drawn: Pooled, observed: Pooled, kurtosis: Mapping[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """H and Z: how far the region lies from the simulated ones, in their standard deviations."""
    observed = lax.stop_gradient(observed)
    spread = jnp.std(drawn.dispersion, axis=0, ddof=1)
    heterogeneity = (observed.dispersion - jnp.mean(drawn.dispersion, axis=0)) / spread
    t4, simulated = observed.ratios[2], drawn.ratios[:, 2]
    unbiased, error = 2 * t4 - jnp.mean(simulated), jnp.std(simulated, ddof=1)
    return heterogeneity, {name: (own - unbiased) / error for name, own in kurtosis.items()}
