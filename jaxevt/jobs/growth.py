"""The result of a regional analysis: its growth curve, and the simulated errors of that."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxevt._core.batching.axes import Batched, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_level
from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.sorting import quantile
from jaxevt._core.pytree import (
    Array,
    Data,
    Leaf,
    Numbers,
    PyTree,
    is_readable,
    is_traced,
    pytree,
    static,
)
from jaxevt._core.results.estimates import Estimate, Interval, estimate, found_by
from jaxevt._core.results.labelled import grid_axes, labelled
from jaxevt._core.results.summary import Row, Summarised, Summary
from jaxevt._core.results.tabular import (
    axes_of,
    notes_of,
    status_counts,
    table,
    with_axes,
    with_notes,
)
from jaxevt._core.status import Status, failure, first_status, frozen_unless, nan_unless, reported
from jaxevt.distributions.base import Distribution, guarded
from jaxevt.jobs.regions import as_site_ratios, correlated_region, pool, quantile_table
from jaxevt.jobs.sites import SiteSummaries
from jaxevt.univariate.estimation.by_lmoments import from_lmoments, matched_orders
from jaxevt.univariate.fitted.base import check_period
from jaxevt.univariate.models.parameters import Params

_MESSAGES = {Status.OK: "there is a growth curve", Status.TOO_FEW: "a region needs two sites"}
_VERDICTS = ("acceptably homogeneous", "possibly heterogeneous", "definitely heterogeneous")


def growth_law(
    law: type[Distribution], ratios: Array, fixed: Mapping[str, Array], active: Array
) -> tuple[Array, Array]:
    """The parameters of the law of mean 1 with these t, t3 and t4, and whether there is one."""
    target = jnp.concatenate([jnp.ones_like(ratios[:1]), ratios[:1], ratios[0] * ratios[1:]])
    return from_lmoments(law, target[: max(2, matched_orders(law, fixed)[-1] + 1)], fixed, active)


@pytree
class RegionalEstimate(Estimate):
    r"""A growth or return level of a region, with errors that come from simulation.

    It is the `Estimate` that `RegionalFit.growth` and `RegionalFit.return_level` give. Many regions
    like the fitted one are simulated and fitted again. With :math:`r_m` the ratio of the estimate
    to the truth in the simulated region :math:`m`, out of :math:`M`, the error of a value
    :math:`\hat q` is

    .. math:: \hat q \sqrt{\frac{1}{M} \sum_{m=1}^M (r_m - 1)^2}

    Attributes:
        value: The estimate.
        se: That root mean square error, in the units of the value. It includes any bias.
        status: A `Status` code for each value. One that is not positive is `IRREGULAR`.

    Example:
        >>> sizes = np.linspace(50, 900, 20)[:, None]  # of 20 rivers, with 40 years each
        >>> region = evt.fit_regional(sizes * evt.GEV(1, 0.3, 0.1).sample(0, (20, 40)))
        >>> growth = region.growth(100)
        >>> print(f"{growth.value:.1f} with an error of {growth.se:.1f}")
        2.3 with an error of 0.1
    """

    _ratios: Leaf = None  # of each simulated estimate to its truth, along a last axis

    @labelled()
    def interval(self, level: float = 0.95, *, method: str | None = None) -> Interval:
        r"""Gives error bounds, from how far the estimate strays in simulated regions.

        Let :math:`r_L` and :math:`r_U` be the lower and upper quantiles of the simulated ratio of
        estimate to truth, with the share `level` between them and equal shares outside. Hosking and
        Wallis (1997) bound a value :math:`\hat q` by

        .. math:: \hat q / r_U \quad \text{and} \quad \hat q / r_L

        But a region whose estimate is too low is also simulated with too little spread. So the
        upper bound is at least that of Hall (1988), which allows for this by the skewness
        :math:`\gamma` of the ratios' logs. With their mean :math:`\mu`, their standard deviation
        :math:`\sigma` and the normal quantile :math:`z`, it is

        .. math:: \hat q \exp\{\sigma z + \sigma \gamma (2 z^2 + 1) / 6 - \mu\}

        It is infinite if :math:`r_L \le 0`. The bounds take the family to be right.

        Args:
            level: The confidence level. Hosking and Wallis (1997) use 0.9.
            method: By default "simulation". To compare with other software, "ratios" gives the
                bounds of Hosking and Wallis as they stand, and "wald" uses the error alone.

        Returns:
            An `Interval`, (lower, upper), with each side in the shape and units of `value`.

        Example:
            >>> sizes = np.linspace(50, 900, 20)[:, None]  # of 20 rivers, with 40 years each
            >>> region = evt.fit_regional(sizes * evt.GEV(1, 0.3, 0.1).sample(0, (20, 40)))
            >>> lower, upper = region.return_level([10, 100]).interval(0.9)
            >>> print(f"{lower[0, 1]:.0f} to {upper[0, 1]:.0f}")  # the first site, at 100 years
            129 to 169

        References:
            Hosking and Wallis (1997), *Regional Frequency Analysis: An Approach Based on
            L-Moments*. Hall (1988), Theoretical comparison of bootstrap confidence intervals,
            *Annals of Statistics* 16.
        """
        check_level(level)
        check_choice("method", method, [None, "simulation", "ratios", "wald"])
        if method == "wald":
            return super().interval(level, method=method)
        arguments: dict[str, object] = {
            "ratios": Batched(self._ratios, 1),
            "value": Batched(self.value),
        }
        arguments |= {"level": level, "is_plain": method == "ratios"}
        return found_by(method or "simulation", level, *map_series(_error_bounds, arguments))


def _error_bounds(ratios: Array, value: Array, level: Array, is_plain: Array) -> Interval:
    low, high = quantile(ratios, jnp.stack([1 - level, 1 + level]) / 2)
    logs, z = jnp.log(ratios), ndtri((1 + level) / 2)
    variance, third = (jnp.nanmean((logs - jnp.nanmean(logs)) ** power) for power in (2, 3))
    skewed = jnp.sqrt(variance) * z + third / variance * (2 * z**2 + 1) / 6 - jnp.nanmean(logs)
    factor = jnp.where(is_plain, 1 / low, jnp.fmax(1 / low, jnp.exp(skewed)))
    return Interval(
        value / high, jnp.where(low <= 0, jnp.inf, value * jnp.where(low <= 0, 1, factor))
    )


class _Refits(NamedTuple):
    """Of each simulated region: the fit, each site's mean, and its true t over the region's."""

    params: Array
    means: Array
    stretches: Array


@pytree
class RegionalFit(Summarised):
    r"""The growth curve that the sites of a region share, and the tests of whether they do.

    `fit_regional` returns it. Arrays have the shape of the batch of regions, then their own.

    A site :math:`i` is described by three ratios of its L-moments, as in `SiteSummaries`: :math:`t`
    for variation, :math:`t_3` for skewness and :math:`t_4` for kurtosis. Let :math:`a_i`,
    :math:`b_i` and :math:`c_i` be its three ratios less the region's, and :math:`w_i` its share of
    all the observations. The spread between the sites has three measures:

    .. math::

        V_1 = \sqrt{\sum_i w_i a_i^2}, \quad V_2 = \sum_i w_i \sqrt{a_i^2 + b_i^2}, \quad
        V_3 = \sum_i w_i \sqrt{b_i^2 + c_i^2}

    Sampling alone makes some spread. To see how much, regions of independent sites with the same
    record lengths are simulated from one `Kappa` law, which has the region's ratios. If
    :math:`V_j` has the mean :math:`m_j` and the standard deviation :math:`s_j` in those, the
    heterogeneity is

    .. math:: H_j = (V_j - m_j) / s_j

    A family is judged by the kurtosis ratio :math:`\tau_4` that it has when it matches the region's
    other two. The simulations give the bias :math:`B` and the standard deviation :math:`s` of the
    region's own :math:`t_4`, and the family's score is

    .. math:: Z = (\tau_4 - t_4 + B) / s

    Attributes:
        sites: The `SiteSummaries`, with each site's discordancy and status.
        ratios: The region's :math:`t`, :math:`t_3` and :math:`t_4`, (..., 3). They are the means
            over the sites, weighted by their records' lengths.
        dispersion: The three measures of spread, :math:`V_1` to :math:`V_3`, (..., 3).
        heterogeneity: :math:`H_1` to :math:`H_3`, (..., 3). Go by the first: under 1 is acceptably
            homogeneous, and over 2 definitely heterogeneous. Correlation between the sites lowers
            it.
        goodness: The score :math:`Z` by the name of a family, for `GeneralizedLogistic`, `GEV`,
            `LogNormal3`, `PearsonIII` and `GPD`. A family fits if it is between -1.64 and 1.64.
            Like the heterogeneity, it is NaN if :math:`t_4` is too low for any kappa law.
        params: The parameters of the growth curve's law, whose mean is 1.
        correlation: That between sites, with which the errors are simulated.
        status: A `Status` code: `TOO_FEW` for under two sites.

    Example:
        >>> sizes = np.linspace(50, 900, 20)[:, None]  # of 20 rivers, with 40 years each
        >>> region = evt.fit_regional(sizes * evt.GEV(1, 0.3, 0.1).sample(0, (20, 40)))
        >>> print(region.ratios.round(1))
        [0.2 0.2 0.2]
        >>> print(f"{region.goodness['GEV']:.0f} {region.goodness['GeneralizedLogistic']:.0f}")
        1 3

    References:
        Hosking and Wallis (1997), *Regional Frequency Analysis: An Approach Based on
        L-Moments*.
    """

    sites: SiteSummaries
    ratios: Array
    dispersion: Array
    heterogeneity: Leaf
    goodness: Mapping[str, Array]
    params: PyTree
    correlation: Array
    status: Array
    _lengths: Array
    _present: Leaf
    _key: Leaf
    _law: type[Distribution] = static()
    _fixed: tuple[str, ...] = static()
    _replicates: int = static(default=0)

    @property
    def discordancy(self) -> Array:
        r"""How far each site's L-moment ratios lie from those of the others, (..., sites).

        Let :math:`u_i` be the three ratios of site :math:`i`, less their plain mean over all
        :math:`N` sites. Its discordancy is

        .. math:: D_i = \frac{N}{3} u_i^T \left( \sum_j u_j u_j^T \right)^{-1} u_i

        The mean over the sites is 1. Check the data of a site above 3, or above a lower limit with
        under 15 sites: `sites.is_discordant` says which. It is NaN with under five sites.
        """
        return self.sites.discordancy

    @property
    def dist(self) -> Distribution:
        """The fitted law of a site's values, once they are divided by their mean."""
        return self._law(**self.params._asdict())

    @property
    def period_unit(self) -> str:
        """What return periods count, which is "years" if the records are labelled so."""
        return notes_of(self).blocks

    def growth(self, period: Data) -> RegionalEstimate:
        """Gives the region's level for each return period, as a multiple of a site's mean.

        Use it at a site without a gauge, with an estimate of that site's mean. For a period
        :math:`T`, it is a quantile of `dist`, whose distribution function is :math:`F`:

        .. math:: q(T) = F^{-1}(1 - 1 / T)

        Its errors come from regions simulated with the fitted law, the same record lengths and the
        `correlation`. They are those of the region's average curve.

        Args:
            period: Return periods, in years for yearly maxima: a number or a grid.

        Returns:
            A `RegionalEstimate` without units, shaped batch + period.

        Example:
            >>> sizes = np.linspace(50, 900, 20)[:, None]  # of 20 rivers, with 40 years each
            >>> region = evt.fit_regional(sizes * evt.GEV(1, 0.3, 0.1).sample(0, (20, 40)))
            >>> print(f"{region.growth(100).value:.1f} times the mean flood")
            2.3 times the mean flood
        """
        return self._levels("growth", period, None)

    def return_level(self, period: Data) -> RegionalEstimate:
        r"""Gives the level that each site passes once in a return period, on average.

        For a site :math:`i` with the mean :math:`\bar x_i`, it scales the region's `growth`
        :math:`q(T)` at the period :math:`T`:

        .. math:: z_i(T) = \bar x_i \, q(T)

        Its errors also allow for that of the site's mean, and for as much difference between the
        sites' coefficients of L-variation as sampling does not explain.

        Args:
            period: Return periods, in years for yearly maxima: a number or a grid.

        Returns:
            A `RegionalEstimate` in the data's units, shaped batch + sites + period.

        Example:
            >>> sizes = np.linspace(50, 900, 20)[:, None]  # of 20 rivers, with 40 years each
            >>> region = evt.fit_regional(sizes * evt.GEV(1, 0.3, 0.1).sample(0, (20, 40)))
            >>> print(region.return_level([10, 100]).value[0].round())  # at the first site
            [ 91. 144.]
        """
        return self._levels("return_level", period, self.sites)

    def _title(self) -> str:
        return f"Regional {self._law.__name__} fit"

    def _summary(self) -> Summary:
        """The rows are the parameters of the growth curve."""
        rows = [Row(name, value) for name, value in self.params._asdict().items()]
        counts = {"sites": np.sum(self._lengths > 0, axis=-1), "H1": self.heterogeneity[..., 0]}
        footer = [f"Sites: {status_counts(self.sites.status)}"]
        found = Summary(self._title(), rows, self.status, footer, counts=counts, unit="regions")
        found = found._replace(columns=["growth curve"], messages=_MESSAGES)
        if self.status.ndim:
            return found
        about = f" to {counts['sites']} sites, {np.sum(self._lengths):,.0f} values"
        remarks = [] if self.status == Status.TOO_FEW else self._tests_in_words()
        return found._replace(about=about, remarks=remarks)

    def _tests_in_words(self) -> list[str]:
        (axis,), first = axes_of(self.sites), float(self.heterogeneity[0])
        names = np.asarray(axis.labels if axis else range(len(self.sites.n)), object)
        verdict = "" if np.isnan(first) else f": {_VERDICTS[(first >= 1) + (first >= 2)]}"
        fits = [
            [k, f"{z:.2f}", "yes" if abs(z) <= 1.64 else "no"] for k, z in self.goodness.items()
        ]
        discordant = ", ".join(map(str, names[np.asarray(self.sites.is_discordant)]))
        if np.isnan(self.sites.discordancy).all():
            discordant = "not tested, which takes five sites"
        return [
            f"{_listed(('t', 't3', 't4'), self.ratios, '.4f')}; correlation {self.correlation:.2f}",
            _listed(("H1", "H2", "H3"), self.heterogeneity, ".2f") + verdict,
            f"Discordant sites: {discordant or 'none'}",
            *table([["Family", "Z", "fits"], *fits]),
        ]

    def _is_printable(self) -> bool:
        return is_readable(self.status)

    def _columns(self, named: bool) -> dict[str, np.ndarray]:
        columns = {"sites": np.sum(self._lengths > 0, axis=-1)}
        for names, values in (
            (("t", "t3", "t4"), self.ratios),
            (("H1", "H2", "H3"), self.heterogeneity),
        ):
            columns |= dict(zip(names, np.moveaxis(np.asarray(values), -1, 0), strict=True))
        columns |= {f"Z_{name}": z for name, z in self.goodness.items()} | self.params._asdict()
        return {name: np.ravel(values) for name, values in columns.items()} | self._status_column()

    def _refits(self) -> _Refits:
        if (kept := vars(self).get("_kept_refits")) is not None:
            return kept
        ndim, options = self.status.ndim, {"law": self._law}
        known = lax.stop_gradient if is_traced(self) else lambda tree: tree
        params, lengths, correlation = known((self.params, self._lengths, self.correlation))
        quantiles = map_series(_table, {"params": per_series(params, ndim)}, options=options)
        xp = namespace(self._present, lengths) if is_traced(self) else np
        present = xp.where(
            xp.asarray(self._present) & (xp.asarray(lengths) > 0)[..., None, :], 0.0, np.nan
        )
        arguments = {
            "table": Batched(insert_axes(quantiles, 1, 1), 1),
            "present": observations(insert_axes(present, 1, 2), 2),
            "correlation": Batched(insert_axes(correlation, 1, 0)),
            "key": Batched(insert_axes(self._key, 1, 1), 1),
            "replicate": Batched(np.arange(self._replicates, dtype=np.int32)),
        }
        # Counted as input, the draws make a large program, which sorts them by NumPy.
        drawn = map_series(
            _simulated, arguments, iterates=False, given=present.size * self._replicates // 4
        )
        parts = {"drawn": drawn, "n": lengths, "params": params, "key": self._key}
        parts["observed"] = known(self.dispersion)
        found = map_series(
            _refit, per_series(parts, ndim), options=options | {"fixed": self._fixed}
        )
        if not is_traced(found):
            vars(self)["_kept_refits"] = found
        return found

    def _levels(self, name: str, period: Data, sites: SiteSummaries | None) -> RegionalEstimate:
        check_period(periods := as_float(period, "period"), False, False)
        parts = {"params": self.params, "status": self.status, "refits": self._refits()}
        grids: dict[str, Numbers] = {"period": periods}
        if sites is not None:
            parts["sites"] = sites.mean, sites.status
            grids = {"site": np.arange(sites.mean.shape[-1], dtype=np.int32), **grids}
        arguments, options = per_series(parts, self.status.ndim), {"law": self._law}
        found = map_series(_levels, arguments, grids=grids, options=options, pad_grids=False)
        with_axes(found, axes_of(sites or self), grid_axes("period", periods))
        with_notes(found, period_unit=self.period_unit)
        return reported(
            name, found, lambda: "A growth that is not positive has no error bounds", _FAILURES
        )


# The fit has reported these.
_FAILURES = [code for code in Status if code != Status.IRREGULAR]


def _listed(names: Sequence[str], values: Array, style: str) -> str:
    return ", ".join(f"{name} {value:{style}}" for name, value in zip(names, values, strict=True))


def _table(params: Params, law: type[Distribution]) -> Array:
    return quantile_table(law(**params._asdict()), params[0].dtype)


def _simulated(table: Array, key: Array, **others: Array) -> Array:
    return correlated_region(
        table=table, key=jax.random.fold_in(jax.random.wrap_key_data(key), 1 << 30), **others
    )


def _refit(
    drawn: Array,
    n: Array,
    params: PyTree,
    key: Array,
    observed: Array,
    law: type[Distribution],
    fixed: tuple[str, ...],
) -> _Refits:
    """Gives the simulated sites (replicates, 4, sites) different t, and fits each region."""
    alike = jax.vmap(lambda own: pool(as_site_ratios(own), n))(drawn)
    unexplained = jnp.maximum(observed[0] ** 2 - jnp.nanmean(alike.dispersion[:, 0] ** 2), 0)
    key = jax.random.fold_in(jax.random.wrap_key_data(key), 1 << 29)
    noise = jax.random.normal(key, drawn[:, 0].shape, jnp.float32).astype(n.dtype)
    stretches = jnp.exp(noise * jnp.sqrt(unexplained) / jnp.nanmean(alike.ratios[:, 0]))
    stretches /= jnp.sum(stretches * n[None], axis=-1, keepdims=True) / jnp.sum(n)
    drawn = (stretches[:, None] * drawn).at[:, 0].add(1 - stretches)
    held = {name: getattr(params, name) for name in fixed}

    def refit(own: Array) -> Array:
        ratios = pool(as_site_ratios(own), n).ratios
        found, exists = growth_law(law, ratios, held, jnp.all(jnp.isfinite(ratios)))
        return nan_unless(exists, found)

    return _Refits(map_grid(refit, drawn, 32), drawn[:, 0], stretches)


def _levels(
    params: Params,
    status: Array,
    refits: _Refits,
    period: Array,
    law: type[Distribution],
    site: Array | None = None,
    sites: tuple[Array, Array] | None = None,
) -> RegionalEstimate:
    def curve(values: Iterable[Array]) -> Array:
        return guarded(law(**type(params)._make(values)._asdict()), "isf", 1 / period)

    value = truth = curve(frozen_unless(status == Status.OK, params))
    drawn = jax.vmap(curve, out_axes=-1)(refits.params)
    if sites is None:
        ratios = drawn / truth[:, None]
    else:
        mean, own = (each[site][:, None] for each in sites)
        means, stretches = (each.T[site][:, None] for each in (refits.means, refits.stretches))
        ratios = means * drawn[None] / (1 + stretches * (truth - 1)[None, :, None])
        value = jnp.where(own == Status.OK, mean, 1) * value[None]
        status = first_status(failure(status), failure(own))
    ratios = lax.stop_gradient(ratios)
    status = first_status(failure(status), (~(value > 0), Status.IRREGULAR))
    found = estimate(value, value * jnp.sqrt(jnp.nanmean((ratios - 1) ** 2, axis=-1)), status)
    ratios = nan_unless((found.status == Status.OK)[..., None], ratios)
    return RegionalEstimate(found.value, found.se, found.status, None, ratios)
