"""The bivariate peaks-over-threshold estimator (Di Bernardino, Maume-Deschamps and Prieur 2013).

Over two thresholds, P(X > x, Y > y) is the share of rows over both, times G(a, b), where a and
b are the chances that an exceedance passes x and y under the GPD margins.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxevt._core.batching.axes import Batched, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_level, check_probability
from jaxevt._core.inputs.arrays import as_float, as_k, as_table, order_depth
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count, highest, running_sum
from jaxevt._core.numerics.sorting import ascending, positions, take
from jaxevt._core.pytree import Array, Data, is_readable, pytree, static
from jaxevt._core.results.estimates import Interval
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.text import status_counts, typical
from jaxevt._core.results.text import table as as_text
from jaxevt._core.status import (
    failure,
    first_status,
    nan_unless,
    reported,
    tied_at_level,
    usable,
)
from jaxevt.distributions import GPD
from jaxevt.multivariate.joint.joint_model import Chances, JointModel, as_points, with_centre
from jaxevt.multivariate.joint.pair_arguments import as_per_year
from jaxevt.multivariate.joint.pair_estimation import fit_margins
from jaxevt.multivariate.measures.eta import tested_index
from jaxevt.multivariate.ranks.tables import complete_rows
from jaxevt.univariate.inference.bootstrap import resample
from jaxevt.univariate.inference.replicates import Bootstrap, summarise_chance
from jaxevt.univariate.inference.resampling import Replicate
from jaxevt.univariate.models.parameters import Params

_FIVE_PERCENT = -1.645
_ENOUGH_ROWS = 10  # for a count to stand as a joint probability
_LEAST_ETA = 0.1


@pytree
class BivariateTail(JointModel):
    """A nonparametric joint tail with GPD margins. Arrays are shaped batch + k unless noted.

    If a level is below its threshold, the answer is the empirical one. But where the other is above
    its own and under 10 rows pass both, it comes from that one tail. With both below, a joint
    exceedance that no row supports is NaN, with a warning.

    Attributes:
        margins: The GPD parameters of the two columns, each (..., 2); `loc` is the threshold.
        rate: The share of rows over each threshold, (..., 2).
        joint_rate: The share over both.
        theta: The order of homogeneity of G that the "safe" method extrapolates with: 1 over the
            Hill estimate of eta, or 1 unless `eta_test` rejects that at 5%.
        k: The number of upper order statistics.
        status: A `Status` code.
        per_year: Rows a year, or None.
        data: The pairs.
        method: "safe", "literal" or "stdf".
        test: The method of that `eta_test`.
    """

    data: Array
    margins: Params
    rate: Array
    joint_rate: Array
    theta: Array
    k: Array
    status: Array
    per_year: Any
    quantile: Array
    _directions: Array
    method: str = static()
    test: str = static(default="hill")

    def G(self, x: Data, y: Data) -> Array:
        """The joint tail at levels x t and y t, relative to that at t and t.

        For "safe" it is smooth and homogeneous; otherwise it is the paper's ratio of counts.
        """
        return self._over_points(BivariateTail._ratio, as_points(x, y))

    def g_x(self, x: Data) -> Array:
        """G(x, 1)."""
        return self.G(x, 1.0)

    def g_y(self, y: Data) -> Array:
        """G(1, y)."""
        return self.G(1.0, y)

    def theta_at(self, x: Data, y: Data | None = None) -> Array:
        """The paper's estimates of theta from counts; NaN where a count is 0.

        With `x` alone it compares g_x(x) with g_x(1 / x), which assumes a symmetric copula
        (equation 20). With `y` it compares G(x, y) with G at max-norm 1 (equation 19).
        """
        if y is None:
            return self._over_points(BivariateTail._symmetric_theta, as_points(x, 1.0))
        return self._over_points(BivariateTail._theta, as_points(x, y))

    @labelled()
    def bootstrap(
        self, x: Data, y: Data, *, what: str = "sf", replicates: int = 1000, key: Any = 0
    ) -> Bootstrap:
        """Resamples the rows and refits all, for the error and `interval()` of "sf" or "cdf".

        The estimate rests on a test of whether the dependence lasts, which may be wrong. So the
        replicates make none: each extrapolates with its own unbiased estimate of eta. Far beyond
        the data the interval is therefore wide, and need not have the estimate in its middle.
        The percentiles of a small chance lie too low. So on the scale of log(-log p) the interval
        reaches as far up as down, but at most twice as far as the upper percentile.

        Calibration: with one level below its threshold, the interval covers up to 99%. Take it as
        cautious there.
        """
        check_choice("what", what, ["sf", "cdf"])
        chances = self._replicated(as_points(x, y), with_centre(replicates, key))
        values = chances.both if what == "sf" else 1 - chances.either
        return summarise_chance(values, self.status.ndim)

    @labelled()
    def theta_interval(self, level: float = 0.95) -> Interval:
        """A confidence interval for `theta`, from the unbiased estimate of eta.

        It starts at 1 if the dependence may last, and always holds `theta` itself.

        Calibration: it covers 99% to 100% where the dependence lasts or fades slowly, since it
        stops at 1. Take it as cautious, and use `eta` for a closer look at the rate.
        """
        check_level(level)
        return Interval(*map_series(_theta_bounds, {"model": self._batched(), "level": level}))

    def _replicated(self, points: Batched, replicate: Replicate) -> Chances:
        arguments = {
            "points": points.array,
            "k": Batched(self.k),
            "quantile": Batched(self.quantile),
        }
        options: dict[str, Any] = {
            "method": self.method,
            "test": self.test,
            "depth": self._directions.shape[-2],
        }
        return resample(_chances_of, Batched(self.data, 2), arguments, replicate, **options)[0]

    def __repr__(self) -> str:
        if not is_readable(self):
            return f"<Bivariate tail ({self.method}), abstract>"
        rows = [("theta", self.theta), ("share over both", self.joint_rate)]
        rows += [row[:2] for row in self._margin_rows(self.margins)]
        cells = [[label, typical(values)] for label, values in rows]
        batch = f", batch {self.status.shape}" * bool(self.status.ndim)
        lines = [
            f"Bivariate tail ({self.method}){batch}: {status_counts(self.status)}",
            *as_text([["", "median" if batch else "estimate"], *cells]),
            f"Return periods count {self.period_unit}",
        ]
        return "\n".join(lines)

    def _has_estimate(self) -> Array:
        return usable(self.status)

    def _batched(self) -> Any:
        return dataclasses.replace(
            per_series(self, self.status.ndim), data=observations(self.data, 2)
        )

    def _counted(self, points: Array, combine: Any, offset: float = 0.0) -> Array:
        """The paper's l or R. It counts ranks over n - k x + 1, so a margin of l is (k - 1) / k."""
        from_top = complete_rows(self.data).from_top().T - offset
        rows = map_grid(lambda x: count(combine(from_top < self.k * x, axis=1)), points)
        return rows.astype(points.dtype) / self.k

    def _counted_ratio(self, points: Array) -> Array:
        rows = self._counted(jnp.vstack([points, jnp.ones(2, points.dtype)]), jnp.all)
        return rows[:-1] / rows[-1]

    def _smooth_ratio(self, points: Array) -> Array:
        """The counted G averaged over the unobserved radius, which homogeneity supplies."""
        kept = ~jnp.isnan(self._directions[:, 0])
        directions = jnp.where(kept[:, None], self._directions, 1)

        def at(point: Array) -> Array:
            vanishes = jnp.min(point) == 0
            point = jnp.where(vanishes, 1, point)
            average = jnp.mean(jnp.min(point / directions, axis=1) ** self.theta, where=kept)
            # Beyond the most lopsided direction seen the average falls too fast. This floor is
            # exact for independence, and a lower bound for dependent extremes.
            tilt = (jnp.min(point) / jnp.max(point)) ** jnp.maximum(self.theta / 2, 1)
            return jnp.where(vanishes, 0, jnp.maximum(average, jnp.max(point) ** self.theta * tilt))

        return map_grid(at, points, cpu_batch=16)

    def _ratio(self, points: Array) -> Array:
        ratio = self._smooth_ratio if self.method == "safe" else self._counted_ratio
        return nan_unless(usable(self.status) & jnp.all(points >= 0, axis=1), ratio(points))

    def _log_ratio(self, first: Array, second: Array, factor: Array) -> Array:
        theta = jnp.log(self._counted_ratio(first) / self._counted_ratio(second)) / jnp.log(factor)
        return nan_unless(usable(self.status) & jnp.isfinite(theta), theta)

    def _theta(self, points: Array) -> Array:
        norm = jnp.max(points, axis=1)
        return self._log_ratio(points, points / norm[:, None], norm)

    def _symmetric_theta(self, points: Array) -> Array:
        return self._log_ratio(points, 1 / points, points[:, 0])

    def _modelled(self, beyond: Array) -> Chances:
        return {"safe": _safe, "literal": _literal, "stdf": _by_stdf}[self.method](self, beyond)

    def _joint_tail(self, chances: Array) -> Array:
        return self._modelled(chances / self.rate[None]).both

    def _chances(self, points: Array) -> Chances:
        ok = usable(self.status)
        margins = jax.tree.map(lambda leaf: jnp.where(ok, leaf, 1), self.margins)
        beyond = GPD(*margins).sf(jnp.where(jnp.isnan(points), jnp.inf, points))
        tail, table = self._modelled(beyond), complete_rows(self.data)
        in_tail = table.columns > margins.loc[:, None]

        def outside(point: Array, beyond: Array, at_threshold: Array) -> Chances:
            over, high = table.columns > point[:, None], jnp.argmax(point >= margins.loc)
            rows, either = (count(f(over, axis=0)).astype(point.dtype) for f in (jnp.all, jnp.any))
            # The model gives the part with the other column in its tail too. The rest falls below
            # that column's level as often as it does in the rows that are in this tail alone.
            alone = in_tail[high] & ~in_tail[1 - high]
            share = count(alone & over[1 - high]) / jnp.maximum(count(alone), 1).astype(point.dtype)
            margin = self.rate[high] * beyond[high]
            both = at_threshold + share * jnp.maximum(margin - at_threshold, 0)
            both = jnp.minimum(both, _ENOUGH_ROWS / table.size)
            one_tail = Chances(both, margin + count(over[1 - high]) / table.size - both)
            empirical = Chances(nan_unless(rows > 0, rows) / table.size, either / table.size)
            is_modelled = (rows < _ENOUGH_ROWS) & jnp.any(point >= margins.loc)
            return jax.tree.map(partial(jnp.where, is_modelled), one_tail, empirical)

        others = map_grid(lambda each: outside(*each), (points, beyond, tail.both))
        is_inside = jnp.all(points >= margins.loc, axis=1)
        chances = jax.tree.map(partial(jnp.where, is_inside), tail, others)
        return nan_unless(ok & ~jnp.any(jnp.isnan(points), axis=1), chances)


def _safe(model: BivariateTail, beyond: Array) -> Chances:
    """Equation 31 with its side terms also from G, which makes it a distribution."""
    margins = model.rate * beyond
    both = jnp.minimum(model.joint_rate * model._smooth_ratio(beyond), jnp.min(margins, axis=1))
    return Chances(both, jnp.minimum(jnp.sum(margins, axis=1) - both, 1))


def _literal(model: BivariateTail, beyond: Array) -> Chances:
    """Equation 31 as printed."""
    sides = [beyond.at[:, j].set(1) for j in (0, 1)]
    joint, *single = (model._counted_ratio(points) for points in (beyond, *sides))
    strips = [jnp.exp(-model._counted(-jnp.log1p(-model.rate * side), jnp.any)) for side in sides]
    neither = 1 - jnp.sum(model.rate) + model.joint_rate
    cdf = model.joint_rate * (1 - sum(single) + joint) + sum(strips) - neither
    return Chances(model.joint_rate * joint, 1 - cdf)


def _by_stdf(model: BivariateTail, beyond: Array) -> Chances:
    """Equation 4, with l counted at max-norm 1 and scaled back."""
    margins = model.rate * beyond
    x = -jnp.log1p(-margins)
    norm, total = jnp.max(x, axis=1), jnp.sum(x, axis=1)
    counted = model._counted(x / jnp.where(norm > 0, norm, 1)[:, None], jnp.any, offset=0.5)
    stdf = jnp.clip(norm * counted, norm, total)
    both = jnp.prod(margins, axis=1) + jnp.exp(-total) * jnp.expm1(total - stdf)
    return Chances(both, -jnp.expm1(-stdf))


@labelled("k", table=True)
def fit_bivariate_tail(
    data: Data,
    k: Data,
    *,
    quantile: Data = 0.9,
    method: str = "safe",
    test: str = "hill",
    per_year: Data | None = None,
) -> BivariateTail:
    """Estimates joint probabilities beyond the data, whether or not the extremes are dependent.

    Args:
        data: (..., n, 2).
        k: How many jointly largest rows give G and theta. Its shape is appended to the batch.
        quantile: The probability level of the two thresholds.
        method: "safe" extrapolates G by homogeneity; above the thresholds its answers are
            monotone and within the Frechet bounds. "literal" is the paper's equation 31, in which
            k counts each column's largest values; it finds no ranks to count at high levels,
            and can leave [0, 1]. "stdf" is the paper's equation 4, which assumes dependent
            extremes and, being a count, is not monotone.
        test: The method of the `eta_test` that decides whether the dependence lasts. "hill" often
            takes weak dependence for one that fades, and then understates the joint tail.
            "unbiased" rarely does, but often misses a slow fade, and then overstates it. Choose
            that where too low a risk is the worse mistake.
        per_year: Rows a year, which makes return periods count years.

    Example:
        >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
        >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
        >>> bool(1e-7 < model.sf(9.2, 9.2) < 1e-5)
        True
    """
    check_choice("method", method, ["safe", "literal", "stdf"])
    check_choice("test", test, ["hill", "unbiased"])
    data, quantile = as_table(data, columns=2), as_float(quantile, "quantile")
    check_probability("quantile", quantile)
    k = as_k(k, data.shape[-2])
    data = insert_axes(data, k.ndim, 2)
    arguments = {
        "data": observations(data, 2),
        "k": Batched(k),
        "quantile": Batched(insert_axes(quantile, k.ndim, 0)),
        "per_year": as_per_year(per_year, k.ndim),
    }
    options = {"method": method, "test": test, "depth": order_depth(k, data.shape[-2])}
    model = map_series(_without_data, arguments, options=options)
    return reported("fit_bivariate_tail", dataclasses.replace(model, data=jnp.asarray(data)))


def _without_data(**arguments: Any) -> BivariateTail:
    """The data is put back unpadded, and once for all k."""
    return dataclasses.replace(_fit(**arguments), data=None)  # type: ignore[arg-type]


def _theta_bounds(model: BivariateTail, level: Array) -> tuple[Array, Array]:
    """The values that a test like `eta_test` would not reject."""
    table, depth = complete_rows(model.data), len(model._directions)
    index = tested_index(table, table.from_top(), model.k, depth, "unbiased")[0].value
    reach = 2 * ndtri((1 + level) / 2) / jnp.sqrt(model.k.astype(index.dtype))
    lower, upper = jnp.maximum(
        jnp.stack([1 - reach, 1 + reach]) / jnp.maximum(index, _LEAST_ETA), 1
    )
    return jnp.minimum(lower, model.theta), jnp.maximum(upper, model.theta)


def _chances_of(data: Array, number: Array, points: Array, **settings: Any) -> Chances:
    model = _fit(data, per_year=None, is_replicate=number != 0, **settings)
    chances = model._chances(points.reshape(-1, 2))
    return jax.tree.map(lambda chance: chance.reshape(points.shape[:-1]), chances)


def _fit(
    data: Array,
    k: Array,
    quantile: Array,
    per_year: Any,
    method: str,
    test: str,
    depth: int,
    is_replicate: Array | None = None,
) -> BivariateTail:
    table = complete_rows(data)
    place = jnp.ceil(quantile * table.size * (1 - 4 * jnp.finfo(data.dtype).eps)).astype(jnp.int32)
    threshold = ascending(table.columns)[:, jnp.maximum(place - 1, 0)]
    margins = fit_margins(table.columns, threshold)
    from_top = table.from_top()
    index, deepest, statistic = tested_index(table, from_top, k, depth, "hill")
    if test == "unbiased" or is_replicate is not None:
        unbiased, _, its_statistic = tested_index(table, from_top, k, depth, "unbiased")
        statistic = its_statistic if test == "unbiased" else statistic
    is_tied, irregular = tied_at_level(margins.n, table.n - place)
    status = first_status(
        failure(index.status), failure(jnp.max(margins.status)), (jnp.any(is_tied), irregular)
    )
    # An error in theta grows with every decade extrapolated, so it is 1 unless that is rejected.
    rate, theta = margins.rate, jnp.where(statistic < _FIVE_PERCENT, 1 / index.value, 1)
    theta = jnp.maximum(theta, 1) if test == "unbiased" else theta
    if is_replicate is not None:
        theta = jnp.where(is_replicate, 1 / jnp.clip(unbiased.value, _LEAST_ETA, 1), theta)
    joint_rate = count(jnp.all(table.columns > threshold[:, None], axis=0)) / table.size
    if method == "safe":
        # With no row over both thresholds, the share comes from the k rows instead.
        implied = k / table.size * (jnp.min(rate) * table.size / deepest[k]) ** theta
        joint_rate = jnp.where(joint_rate > 0, joint_rate, jnp.minimum(implied, 1 / table.size))
        theta = jnp.minimum(theta, jnp.min(rate) / joint_rate)
    deeper = highest(from_top, axis=0)
    directions = take((from_top / deeper).T, positions(deeper < deepest[k], depth))
    directions = jax.vmap(_within_margin, (1, 0), 1)(directions, rate / (theta * joint_rate))
    params, rate, joint_rate, theta = nan_unless(
        usable(status), (margins.params, rate, joint_rate, theta)
    )
    return BivariateTail(
        data,
        params,
        rate,
        joint_rate,
        theta,
        k,
        status,
        per_year,
        quantile,
        directions,
        method,
        test,
    )


def _within_margin(directions: Array, budget: Array) -> Array:
    """Raises the smallest coordinates until the mean of their inverses is at most `budget`.

    That mean bounds the slope of G, and a joint tail may not fall faster than its margin.
    """
    inverses = ascending(1 / directions)
    size, before = count(~jnp.isnan(inverses)), running_sum(inverses) - inverses
    caps = (budget * size - before) / (size - jnp.arange(inverses.size, dtype=jnp.int32))
    return jnp.maximum(directions, 1 / jnp.nanmax(caps))
