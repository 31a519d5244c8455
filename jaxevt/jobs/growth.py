"""The result of a regional analysis: its growth curve, and the simulated errors of that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import Batched, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_level
from jaxevt._core.inputs.arrays import as_float, namespace
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.sorting import quantile
from jaxevt._core.pytree import Array, Data, is_readable, is_traced, pytree, static
from jaxevt._core.results.estimates import Estimate, Interval, estimate
from jaxevt._core.results.labelled import grid_axes, labelled
from jaxevt._core.results.tabular import Tabular, axes_of, with_axes
from jaxevt._core.results.text import Text, status_counts, table
from jaxevt._core.status import Status, failure, first_status, frozen_unless, nan_unless, reported
from jaxevt.distributions.base import guarded
from jaxevt.jobs.regions import as_site_ratios, correlated_region, pool, quantile_table
from jaxevt.jobs.sites import SiteSummaries
from jaxevt.univariate.estimation.by_lmoments import from_lmoments, matched_orders
from jaxevt.univariate.fitted.fit import check_period

_VERDICTS = ("acceptably homogeneous", "possibly heterogeneous", "definitely heterogeneous")


def growth_law(law: Any, ratios: Array, fixed: Any, active: Array) -> tuple[Array, Array]:
    """The parameters of the law of mean 1 with these t, t3 and t4, and whether there is one."""
    target = jnp.concatenate([jnp.ones_like(ratios[:1]), ratios[:1], ratios[0] * ratios[1:]])
    return from_lmoments(law, target[: max(2, matched_orders(law, fixed)[-1] + 1)], fixed, active)


@pytree
class RegionalEstimate(Estimate):
    """An `Estimate` whose `se` is the root mean square error in simulated regions."""

    _ratios: Any = None  # of each simulated estimate to its truth, along a last axis

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        """Error bounds: the estimate over the quantiles of its simulated ratio to the truth.

        Hosking and Wallis (1997) use the level 0.9. The bounds take the family to be right.
        """
        check_level(level)
        arguments = {"ratios": Batched(self._ratios, 1), "value": Batched(self.value)}
        return map_series(_error_bounds, arguments | {"level": level})


def _error_bounds(ratios: Array, value: Array, level: Array) -> Interval:
    low, high = quantile(ratios, jnp.stack([1 - level, 1 + level]) / 2)
    return Interval(value / high, jnp.where(low <= 0, jnp.inf, value / jnp.where(low <= 0, 1, low)))


class _Refits(NamedTuple):
    """Of each simulated region: the fit, each site's mean, and its true t over the region's."""

    params: Array
    means: Array
    stretches: Array


@pytree
class RegionalFit(Tabular):
    """The result of `fit_regional`. Arrays have the shape of the batch of regions, then their own.

    Attributes:
        sites: The `SiteSummaries`, with each site's discordancy and status.
        ratios: The region's t, t3 and t4: the sites' means, weighted by their records' lengths.
        dispersion: V1, V2 and V3: the sites' spread in t, in (t, t3) and in (t3, t4).
        heterogeneity: H1, H2 and H3: by how many standard deviations each passes that of regions
            simulated from one kappa law. Go by H1: under 1 is acceptably homogeneous, and over 2
            definitely heterogeneous. Correlation between the sites lowers it.
        goodness: By the name of a family, Z: how far its L-kurtosis lies from the region's, in
            standard deviations. A family fits if Z is between -1.64 and 1.64. Like H, it is NaN
            if the region's L-kurtosis is too low for any kappa law.
        params: Those of the growth curve's law, whose mean is 1.
        correlation: That between sites, with which the errors are simulated.
        status: A `Status` code: `TOO_FEW` for under two sites.
    """

    sites: SiteSummaries
    ratios: Array
    dispersion: Array
    heterogeneity: Any
    goodness: Any
    params: Any
    correlation: Array
    status: Array
    _lengths: Array
    _present: Any
    _key: Any
    _law: Any = static()
    _fixed: tuple[str, ...] = static()
    _replicates: int = static(default=0)

    @property
    def discordancy(self) -> Array:
        """How far each site's t, t3 and t4 lie from the others', (..., sites); its mean is 1.

        Check the data of a site above 3, or above a lower limit with under 15 sites:
        `sites.is_discordant` says which. It is NaN with under five sites.
        """
        return self.sites.discordancy

    @property
    def dist(self) -> Any:
        """The law of a site's values over their mean."""
        return self._law(**self.params._asdict())

    def growth(self, period: Data) -> RegionalEstimate:
        """The region's level for each return period, as a multiple of a site's mean.

        Its errors come from regions simulated with the fitted law, the same record lengths and the
        `correlation`. They are those of the region's average curve. It is shaped batch + period.

        Calibration: if sites correlate by 0.5, the 95% bounds at 100 years cover 89%. For a
        design flood use `return_level`, whose bounds cover 93% there.
        """
        return self._levels("growth", period, None)

    def return_level(self, period: Data) -> RegionalEstimate:
        """Each site's level, which is its mean times the `growth`: batch + sites + period.

        Its errors also allow for that of the site's mean, and for as much variation of t between
        the sites as sampling does not explain.
        """
        return self._levels("return_level", period, self.sites)

    def summary(self) -> str:
        """The tests and the growth curve's law as text; for a batch of regions, a table."""
        if not is_readable(self.status) or self.status.ndim:
            return Text(super().__repr__())
        sites, title = self.sites, f"Regional {self._law.__name__} fit"
        lines = [
            f"{title} to {np.sum(self._lengths > 0)} sites, {np.sum(self._lengths):,.0f} values"
        ]
        if self.status == Status.TOO_FEW:
            return Text(f"{lines[0]}: {Status.TOO_FEW.name}")
        (axis,), first = axes_of(sites), float(self.heterogeneity[0])
        names = np.asarray(axis.labels if axis else range(len(sites.n)), object)
        verdict = "" if np.isnan(first) else f": {_VERDICTS[(first >= 1) + (first >= 2)]}"
        fits = [
            [name, f"{z:.2f}", "yes" if abs(z) <= 1.64 else "no"]
            for name, z in self.goodness.items()
        ]
        discordant = ", ".join(map(str, names[np.asarray(sites.is_discordant)]))
        lines += [
            _listed(("t", "t3", "t4"), self.ratios, ".4f")
            + f"; correlation {self.correlation:.2f}",
            _listed(("H1", "H2", "H3"), self.heterogeneity, ".2f") + verdict,
            f"Discordant sites: {discordant or 'none'}",
            *table([["Family", "Z", "fits"], *fits]),
            "Growth curve: " + _listed(self.params._fields, self.params, ".5g"),
            f"{Status(int(self.status)).name}; sites: {status_counts(sites.status)}",
        ]
        return Text("\n".join(lines))

    def __repr__(self) -> str:
        return self.summary() if is_readable(self.status) else "<Regional fit, abstract>"

    def _is_printable(self) -> bool:
        return is_readable(self.status)

    def _columns(self, named: bool) -> dict[str, Any]:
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
        grids: dict[str, Any] = {"period": periods}
        if sites is not None:
            parts["sites"] = sites.mean, sites.status
            grids = {"site": np.arange(sites.mean.shape[-1], dtype=np.int32), **grids}
        arguments, options = per_series(parts, self.status.ndim), {"law": self._law}
        found = map_series(_levels, arguments, grids=grids, options=options, pad_grids=False)
        with_axes(found, axes_of(sites or self), grid_axes("period", periods))
        return reported(
            name, found, lambda: "A growth that is not positive has no error bounds", _FAILURES
        )


# The fit has reported these.
_FAILURES = [code for code in Status if code != Status.IRREGULAR]


def _listed(names: Any, values: Any, style: str) -> str:
    return ", ".join(f"{name} {value:{style}}" for name, value in zip(names, values, strict=True))


def _table(params: Any, law: Any) -> Array:
    return quantile_table(law(**params._asdict()), params[0].dtype)


def _simulated(table: Array, key: Array, **others: Any) -> Array:
    return correlated_region(
        table=table, key=jax.random.fold_in(jax.random.wrap_key_data(key), 1 << 30), **others
    )


def _refit(
    drawn: Array,
    n: Array,
    params: Any,
    key: Array,
    observed: Array,
    law: Any,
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
    params: Any,
    status: Array,
    refits: _Refits,
    period: Array,
    law: Any,
    site: Any = None,
    sites: Any = None,
) -> RegionalEstimate:
    def curve(values: Any) -> Array:
        return guarded(law(**params._make(values)._asdict()), "isf", 1 / period)

    value = truth = curve(frozen_unless(status == Status.OK, params))
    drawn = jax.vmap(curve, out_axes=-1)(refits.params)
    if site is None:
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
