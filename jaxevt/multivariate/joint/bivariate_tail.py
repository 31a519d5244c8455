"""The bivariate peaks-over-threshold estimator (Di Bernardino, Maume-Deschamps and Prieur 2013).

Over two thresholds, P(X > x, Y > y) is the share of rows over both, times G(a, b), where a and
b are the chances that an exceedance passes x and y under the GPD margins.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxevt._core.batching.axes import Batched, insert_axes, observations, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice, check_level, check_probability
from jaxevt._core.inputs.arrays import as_float, as_k, as_table, order_depth, own_copy
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import count, highest, running_sum
from jaxevt._core.numerics.sorting import ascending, positions, take
from jaxevt._core.pytree import Array, Data, Key, Options, not_none, pytree, static
from jaxevt._core.results.estimates import Interval
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.summary import Row, Summary
from jaxevt._core.status import (
    Status,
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
    r"""A joint tail of two variables that assumes no family of copulas.

    `fit_bivariate_tail` returns one. Each of the variables :math:`X` and :math:`Y` has a
    generalised Pareto (`GPD`) tail above its threshold. Let :math:`a` be the chance that an
    exceedance of the first threshold also passes the level :math:`x`, and :math:`b` the same for
    the second threshold and :math:`y`. With :math:`\zeta_{12}` the share of rows over both
    thresholds, the model is

    .. math:: P(X > x, Y > y) = \zeta_{12} \, G(a, b)

    So the function `G` says how much of the joint chance is left when each variable's own chance
    shrinks by a factor. `g_x` and `g_y` say the same when only one of them shrinks. If both shrink
    by one more factor :math:`c`, the joint chance shrinks by a power of it:

    .. math:: G(c a, c b) = c^\theta G(a, b)

    That power, the order of homogeneity :math:`\theta`, carries the estimate beyond the data. It
    is 1 if the dependence lasts however far out one goes, above 1 if it fades, and 2 for
    independent variables. It is the inverse of the coefficient of tail dependence, `eta`.
    `fit_bivariate_tail` says how each method uses these parts; "stdf" does without them.

    If a level is below its threshold, the answer is the share of the rows. But where the other
    level is above its own, and under 10 rows pass both, the answer comes from that one tail. With
    both below, a joint exceedance that no row supports is NaN, with a warning.

    Arrays are shaped batch + k unless noted.

    Attributes:
        margins: The GPD parameters of the two columns, each (..., 2); `loc` is the threshold.
        rate: The share of rows over each threshold, (..., 2).
        joint_rate: The share over both. If there is no such row, "safe" extrapolates a share of
            at most one row from the `k` jointly largest.
        theta: The order :math:`\theta` that "safe" extrapolates with. It is 1, unless `eta_test`
            rejects that at 5%; then it is 1 over the Hill estimate of `eta`. "safe" caps it at
            the smaller `rate` over `joint_rate`.
        k: How many of the largest rows the dependence was estimated from.
        status: A `Status` code.
        per_year: The number of rows in a year, or None.
        quantile: The probability level of the two thresholds.
        data: The pairs, (..., n, 2).
        method: How chances are computed: "safe", "literal" or "stdf".
        test: The method of that `eta_test`, "hill" or "unbiased".

    Example:
        >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
        >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
        >>> print(f"{model.joint_rate:.2f} {model.theta:.1f}")  # the true order is 4/3
        0.03 1.4
    """

    data: Array
    margins: Params
    rate: Array
    joint_rate: Array
    theta: Array
    k: Array
    status: Array
    per_year: Array | None
    quantile: Array
    _directions: Array
    method: str = static()
    test: str = static(default="hill")

    def G(self, x: Data, y: Data) -> Array:
        r"""How does the joint chance change when each variable's own chance is scaled?

        Let :math:`p(s, t)` be the chance that the first variable is in its top share :math:`s`,
        and the second in its top share :math:`t`. This method estimates, for small :math:`t`,

        .. math:: G(x, y) = \frac{p(x t, y t)}{p(t, t)}

        That is :math:`\min(x, y)` under complete dependence, and :math:`x y` under independence.
        Let :math:`r_i` and :math:`s_i` be the ranks of row :math:`i` in the two columns, with 1
        for the largest value. The methods "literal" and "stdf" take a ratio of counts of rows:

        .. math:: \hat G(x, y) = \frac{\#\{i : r_i < k x \text{ and } s_i < k y\}}
            {\#\{i : r_i < k \text{ and } s_i < k\}}

        Far out, that is 0 for want of rows. So "safe" takes the :math:`k` jointly largest rows,
        those with the least :math:`\max(r_i, s_i)`, and keeps only their directions
        :math:`(v_i, w_i) = (r_i, s_i) / \max(r_i, s_i)`. With the order :math:`\theta` of `theta`,
        it averages over them:

        .. math:: \hat G(x, y)
            = \frac{1}{k} \sum_i \min\left(\frac{x}{v_i}, \frac{y}{w_i}\right)^\theta

        This estimate has no steps, and scaling both arguments by :math:`c` scales it by
        :math:`c^\theta`. It has two guards. The most lopsided directions are drawn in, so that
        the joint chance falls no faster than either variable's own. And for points more lopsided
        than any row there is a floor, :math:`M^\theta (m / M)^{\max(\theta / 2, 1)}`, where
        :math:`m` is the smaller argument and :math:`M` the larger.

        Args:
            x, y: The factors on the chances of the first and the second variable, not levels in
                the data's units. Under 1 is further out. They broadcast against each other.

        Returns:
            The ratio, shaped batch + k + the shape of the factors. It is NaN for a negative one.

        Example:
            >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
            >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
            >>> print(f"{model.G(0.1, 0.1):.2f}")  # 0.1 if the dependence lasted, 0.01 with none
            0.04
        """
        return self._over_points(BivariateTail._ratio, as_points(x, y))

    def g_x(self, x: Data) -> Array:
        """How does the joint chance change when only the first variable's chance is scaled?

        This is `G` with the second variable left at its level:

        .. math:: g_X(x) = G(x, 1)

        Args:
            x: The factor on the first variable's chance. Under 1 is further out.

        Returns:
            The factor on the joint chance, shaped batch + k + the shape of `x`.

        Example:
            >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
            >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
            >>> print(f"{model.g_x(0.1):.2f}")  # a tenth of its own chance keeps more of the joint
            0.16
        """
        return self.G(x, 1.0)

    def g_y(self, y: Data) -> Array:
        """How does the joint chance change when only the second variable's chance is scaled?

        This is `G` with the first variable left at its level:

        .. math:: g_Y(y) = G(1, y)

        It equals `g_x` if the dependence is symmetric in the two variables.

        Args:
            y: The factor on the second variable's chance. Under 1 is further out.

        Returns:
            The factor on the joint chance, shaped batch + k + the shape of `y`.

        Example:
            >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
            >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
            >>> print(f"{model.g_x(0.1):.2f} {model.g_y(0.1):.2f}")
            0.16 0.16
        """
        return self.G(1.0, y)

    def theta_at(self, x: Data, y: Data | None = None) -> Array:
        r"""Estimates how fast the joint tail falls, from counts of rows at chosen points.

        Use it as a check on `theta`, the order of homogeneity: the estimates should be near that
        at all points. Whatever the fit's method, :math:`\hat G` here is the ratio of counts that
        `G` describes. With both arguments, it is compared with its value at the point in the same
        direction whose larger coordinate is 1:

        .. math:: \hat\theta = \frac{\log \hat G(x, y) - \log \hat G(x / M, y / M)}{\log M},
            \quad M = \max(x, y)

        With `x` alone, the estimate assumes that the dependence is symmetric in the two variables:

        .. math:: \hat\theta = \frac{\log \hat G(x, 1) - \log \hat G(1 / x, 1)}{\log x}

        Both are those of Di Bernardino, Maume-Deschamps and Prieur (2013).

        Args:
            x, y: Factors on the chances of the two variables, as for `G`.

        Returns:
            The estimates, shaped batch + k + the shape of the factors. They are NaN where a count
            or the denominator is 0.

        Example:
            >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
            >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
            >>> print(f"{model.theta_at(0.5):.1f} {model.theta:.1f}")
            1.3 1.4
        """
        if y is None:
            return self._over_points(BivariateTail._symmetric_theta, as_points(x, 1.0))
        return self._over_points(BivariateTail._theta, as_points(x, y))

    @labelled()
    def bootstrap(
        self, x: Data, y: Data, *, what: str = "sf", replicates: int = 1000, key: Key = 0
    ) -> Bootstrap:
        r"""Resamples the rows and fits everything again, for the error of a joint chance.

        The estimate rests on a test of whether the dependence lasts, which may be wrong. So the
        replicates make no test: each extrapolates with its own unbiased estimate of `eta`. Far
        beyond the data the interval is therefore wide, and need not have the estimate in its
        middle.

        The percentiles of a small chance :math:`p` lie too low. So on the scale of
        :math:`\log(-\log p)`, the result's interval reaches as far towards larger chances as
        towards smaller ones, but at most twice as far as the upper percentile.

        Calibration: with one level below its threshold, the interval covers up to 99%. Take it as
        cautious there.

        Args:
            x, y: The levels of the two columns, in the data's units. They broadcast against each
                other.
            what: "sf" for the chance that both levels are passed, or "cdf" for that of neither.
            replicates: The number of resamples.
            key: A seed or JAX random key for them.

        Returns:
            A `Bootstrap` shaped batch + k + the shape of the levels, with the standard error and
            `Bootstrap.interval`.

        Example:
            >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
            >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
            >>> chance = model.bootstrap(5, 5, replicates=40)  # use about 1,000 in earnest
            >>> print(f"{chance.value:.4f}", chance.interval().upper > 2 * chance.value)
            0.0008 True
        """
        check_choice("what", what, ["sf", "cdf"])
        chances = self._replicated(as_points(x, y), with_centre(replicates, key))
        values = chances.both if what == "sf" else 1 - chances.either
        return summarise_chance(values, self.status.ndim)

    @labelled()
    def theta_interval(self, level: float = 0.95) -> Interval:
        r"""Gives a confidence interval for how fast the joint tail falls.

        The interval is for `theta`, the order of homogeneity. With :math:`\hat\eta` the unbiased
        estimate of `eta` from :math:`k` rows, and :math:`z` the normal quantile for the confidence
        level (1.96 for 95%), its ends are

        .. math:: \frac{1 \pm 2 z / \sqrt{k}}{\max(\hat\eta, 0.1)}

        Neither end goes below 1, so the interval starts at 1 if the dependence may last. It is
        then widened, if need be, to hold `theta` itself.

        Calibration: it covers 99% to 100% where the dependence lasts or fades slowly, since it
        stops at 1. Take it as cautious, and use `eta` for a closer look at the rate.

        Args:
            level: The confidence level.

        Returns:
            An `Interval` whose ends are shaped batch + k.

        Example:
            >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
            >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
            >>> lower, upper = model.theta_interval()
            >>> print(f"{lower:.1f} {upper:.1f}")
            1.0 1.5
        """
        check_level(level)
        return Interval(*map_series(_theta_bounds, {"model": self._batched(), "level": level}))

    def _replicated(self, points: Batched, replicate: Replicate) -> Chances:
        arguments = {
            "points": points.array,
            "k": Batched(self.k),
            "quantile": Batched(self.quantile),
        }
        options: Options = {
            "method": self.method,
            "test": self.test,
            "depth": self._directions.shape[-2],
        }
        return resample(_chances_of, Batched(self.data, 2), arguments, replicate, **options)[0]

    def _title(self) -> str:
        return f"Bivariate tail ({self.method})"

    def _summary(self) -> Summary:
        rows = [Row("theta", self.theta), Row("share over both", self.joint_rate)]
        found = Summary(self._title(), rows + self._margin_rows(), self.status, self._footer)
        messages = {Status.OK: "the estimates stand"}
        return found._replace(remarks=self._verdict(), columns=["estimate"], messages=messages)

    def _verdict(self) -> list[str]:
        if self.method != "safe" or self.status.ndim or not usable(self.status):
            return []
        if self.theta == 1:
            return ["The dependence is taken to last"]
        return [f"The dependence is taken to fade, by eta_test(method={self.test!r})"]

    def _batched(self) -> Self:
        return dataclasses.replace(
            per_series(self, self.status.ndim), data=observations(self.data, 2)
        )

    def _counted(self, points: Array, combine: Callable[..., Array], offset: float = 0.0) -> Array:
        """The stdf l or the tail copula R, as Di Bernardino et al. (2013) count them.

        They take ranks over n - k x + 1, so a margin of l is (k - 1) / k.
        """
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
    """`_literal` with its side terms also from G, which makes it a distribution."""
    margins = model.rate * beyond
    both = jnp.minimum(model.joint_rate * model._smooth_ratio(beyond), jnp.min(margins, axis=1))
    return Chances(both, jnp.minimum(jnp.sum(margins, axis=1) - both, 1))


def _literal(model: BivariateTail, beyond: Array) -> Chances:
    """Equation 31 of the preprint of Di Bernardino et al. (2013), as printed."""
    sides = [beyond.at[:, j].set(1) for j in (0, 1)]
    joint, *single = (model._counted_ratio(points) for points in (beyond, *sides))
    strips = [jnp.exp(-model._counted(-jnp.log1p(-model.rate * side), jnp.any)) for side in sides]
    neither = 1 - jnp.sum(model.rate) + model.joint_rate
    cdf = model.joint_rate * (1 - sum(single) + joint) + sum(strips) - neither
    return Chances(model.joint_rate * joint, 1 - cdf)


def _by_stdf(model: BivariateTail, beyond: Array) -> Chances:
    """Equation 4 of the preprint of Di Bernardino et al. (2013).

    The stdf l is counted at max-norm 1 and scaled back.
    """
    margins = model.rate * beyond
    x = -jnp.log1p(-margins)
    norm, total = jnp.max(x, axis=1), jnp.sum(x, axis=1)
    counted = model._counted(x / jnp.where(norm > 0, norm, 1)[:, None], jnp.any, offset=0.5)
    stdf = jnp.clip(norm * counted, norm, total)
    both = jnp.prod(margins, axis=1) + jnp.exp(-total) * jnp.expm1(total - stdf)
    return Chances(both, -jnp.expm1(-stdf))


@labelled("k", table=True, by_series=("quantile",))
def fit_bivariate_tail(
    data: Data,
    k: Data,
    *,
    quantile: Data = 0.9,
    method: str = "safe",
    test: str = "hill",
    per_year: Data | None = None,
) -> BivariateTail:
    r"""Estimates joint probabilities beyond the data, whether or not the extremes are dependent.

    Use it for two variables when you would rather not choose a copula, or when their dependence
    may fade further out. Each gets a generalised Pareto (`GPD`) tail above a threshold, and the
    dependence comes from the ranks.

    Let :math:`\zeta_1`, :math:`\zeta_2` and :math:`\zeta_{12}` be the shares of rows over the
    first threshold, the second and both. Let :math:`a` and :math:`b` be the chances, under the two
    GPDs, that an exceedance also passes the level :math:`x` or :math:`y`. The function :math:`G`
    of `BivariateTail.G` says how much of the joint chance is left when the variables' own chances
    shrink by those factors. Above both thresholds, the three methods are as follows.

    **"safe"**, the default, takes

    .. math:: P(X > x, Y > y) = \min(\zeta_{12} G(a, b), \zeta_1 a, \zeta_2 b)

    It averages :math:`G` over the directions of the :math:`k` jointly largest rows, and carries it
    beyond them by the rule :math:`G(c a, c b) = c^\theta G(a, b)` for any factor :math:`c`. The
    order :math:`\theta` is 1, for dependence that lasts, unless `eta_test` rejects that at 5%.
    Then it is 1 over the Hill estimate of `eta`. The distribution function follows from this
    chance and the margins, so that all belong to one law. The answers are monotone, and within the
    Fréchet bounds, which the margins set on any joint law.

    **"literal"** is the estimator as Di Bernardino, Maume-Deschamps and Prieur (2013) published
    it. The chance of passing both levels is :math:`\zeta_{12} G(a, b)`, where :math:`G` is a ratio
    of counts among each column's :math:`k` largest values. The distribution function adds up the
    part over both thresholds and two overlapping strips, each below one threshold:

    .. math:: P(X \le x, Y \le y) = \zeta_{12} (1 - G(a, 1) - G(1, b) + G(a, b))
        + H(a, 1) + H(1, b) - \zeta_0

    Here :math:`\zeta_0` is the share of rows over neither threshold, and the strips come from

    .. math:: H(a, b) = \exp(-\ell(-\log(1 - \zeta_1 a), -\log(1 - \zeta_2 b)))

    The stable tail dependence function :math:`\ell(s, t)` is the number of rows whose rank from
    the top is under :math:`k s` in the first column or under :math:`k t` in the second, over
    :math:`k`. At high levels this method finds no ranks to count. It then gives a joint exceedance
    of 0, and its distribution function can leave the range from 0 to 1.

    **"stdf"** assumes that the dependence lasts, and takes

    .. math:: P(X \le x, Y \le y) = H(a, b)

    It counts :math:`\ell` as `stdf` does, at the point in the same direction whose larger
    coordinate is 1. It scales that count back in proportion, and keeps it between the larger
    coordinate and the sum of the two. Being a count, it is not monotone.

    Args:
        data: A table of all the pairs, extreme or not, (..., n, 2). Only complete rows count.
        k: How many of the largest rows give the dependence: a number or a grid. A larger one
            gives less noise and more bias.
        quantile: The probability level of the two thresholds.
        method: "safe", "literal" or "stdf", as above.
        test: The method of the `eta_test` that decides whether the dependence lasts. "hill" often
            takes weak dependence for one that fades, and then understates the joint tail.
            "unbiased" rarely does, but often misses a slow fade, and then overstates it. Choose
            that where too low a risk is the worse mistake.
        per_year: The number of rows in a year, which makes return periods count years.

    Returns:
        A `BivariateTail` shaped batch + k.

    Example:
        >>> pairs = evt.copulas.Gaussian(0.5).sample(0, (5000,))
        >>> model = evt.fit_bivariate_tail(-np.log(1 - pairs), k=200)
        >>> bool(1e-7 < model.sf(9.2, 9.2) < 1e-5)  # each level alone has a chance of 1e-4
        True

    References:
        Di Bernardino, Maume-Deschamps and Prieur (2013), *Estimating bivariate tail: a copula
        based approach*.

        Ledford and Tawn (1996), *Statistics for near independence in multivariate extreme values*.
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
    return reported("fit_bivariate_tail", dataclasses.replace(model, data=own_copy(data)))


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
    per_year: Array | None,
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
    rate = not_none(margins.rate)
    theta = jnp.where(statistic < _FIVE_PERCENT, 1 / index.value, 1)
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
    estimates = params, rate, joint_rate, theta
    return BivariateTail(data, *estimates, k, status, per_year, quantile, directions, method, test)


def _within_margin(directions: Array, budget: Array) -> Array:
    """Raises the smallest coordinates until the mean of their inverses is at most `budget`.

    That mean bounds the slope of G, and a joint tail may not fall faster than its margin.
    """
    inverses = ascending(1 / directions)
    size, before = count(~jnp.isnan(inverses)), running_sum(inverses) - inverses
    caps = (budget * size - before) / (size - jnp.arange(inverses.size, dtype=jnp.int32))
    return jnp.maximum(directions, 1 / jnp.nanmax(caps))
