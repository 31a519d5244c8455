"""What a conditional fit answers by simulation."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.batching.mapping import by_numpy_if_small, map_series
from jaxevt._core.checks import as_count, as_key, as_shape, check_probability
from jaxevt._core.inputs.arrays import as_float, moved_axis, namespace
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.numerics.special import shape_log
from jaxevt._core.pytree import Array, Data, Key, Numbers, Options, PyTree, Real, is_readable
from jaxevt._core.results.estimates import Estimate, Span, estimate, with_inference
from jaxevt._core.results.labelled import grid_axes
from jaxevt._core.results.tabular import axes_of, with_axes
from jaxevt._core.status import Status, nan_unless, report, usable
from jaxevt.multivariate.conditional import events
from jaxevt.multivariate.conditional.base import Conditional, warn_if_thin
from jaxevt.multivariate.conditional.region import as_region
from jaxevt.multivariate.conditional.replicates import (
    Skewed,
    resamples,
    warn_of_failures,
    with_spread,
)
from jaxevt.multivariate.joint.columns import signs_of, turned
from jaxevt.univariate.inference.replicates import with_error_of_fit
from jaxevt.univariate.inference.resampling import Replicate
from jaxevt.univariate.models.parameters import Params

_OUTSIDE = (
    "The model holds only from the fit's own quantile and threshold to the end point of "
    "the given column. In a lower tail too, a quantile of 0.99 is the rarest 1%"
)
_TOO_FEW_HITS = (
    "Under 5 events fall inside the region, or none outside it: raise draws. If it lies at low "
    "values of a column, fit that with tail='lower', since no event is below the data"
)


class Simulating(Conditional):
    """Events, and the means, quantiles and probabilities that come from them."""

    def sample(
        self,
        key: Key,
        sample_shape: int | Sequence[int] = (),
        *,
        given: Hashable | list[Hashable] = None,
        quantile: float | None = None,
        beyond: float | None = None,
    ) -> Array:
        """Simulates whole rows, given that one variable is extreme or that any is.

        Use it for scenarios that go beyond the record. On the Laplace scale, the given column is
        its level plus a standard exponential draw. The other columns follow from the model, with
        the residuals of one real row picked at random.

        Args:
            key: A seed or JAX random key.
            sample_shape: How many rows, as a number or a shape.
            given: The name or position of the column that is extreme, by default the fit's. With
                "any", or a list of columns, at least one of them is.
            quantile: How extreme that column is: beyond this quantile of its own. The default is
                the fit's, and it may be no lower.
            beyond: Instead, for one column, beyond this level in the data's units.

        Returns:
            Rows in the data's units, shaped `sample_shape` + batch + (d,).

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> bool(fit.sample(0, 1000, beyond=12)[:, 0].min() > 12)
            True
        """
        shape = as_shape(sample_shape)
        own, level, settings = self._condition(given, quantile, beyond)
        if level.ndim:
            raise ValueError(f"sample takes one quantile or level, but got the shape {level.shape}")
        size, d = math.prod(shape), len(self.tails)
        own |= {"key": as_key(key), "level": level}
        found = self._ask(events.sample, None, own, effort=size * d, size=max(size, 1), **settings)
        draws, status = self._of_data(found)
        self._report("sample", status)
        draws = moved_axis(turned(draws, self.tails), -2, 0)
        return by_numpy_if_small(lambda a: a[:size].reshape(*shape, *a.shape[1:]), draws)

    def conditional_mean(
        self,
        *,
        given: Hashable | list[Hashable] = None,
        quantile: Data | None = None,
        beyond: Data | None = None,
        replicates: int | None = 200,
        key: Key = 0,
    ) -> Estimate:
        r"""What is the mean of each variable, given that one is extreme or that any is?

        If the given column :math:`X_g` is beyond a level :math:`v`, the answer for column
        :math:`X_j` is

        .. math:: E[X_j \mid X_g > v]

        It is a weighted average over an even grid of the model's events, so it has no random
        noise. The mean of a tail of shape 1 or more may be infinite, with the status `IRREGULAR`.

        Its interval reaches further towards the extremes than back, the more so the further the
        mean lies beyond that column's threshold. For variables that move together in both
        directions, as market returns do, fit with both quantiles at 0.9 or more.

        Args:
            given, quantile, beyond: Which column is extreme, and how extreme, as for `sample`. The
                last two may be arrays.
            replicates: The number of resamples that give the error, as in the fit. None leaves it
                out, and the status is then `IRREGULAR`, as for any estimate without an error.
            key: A seed or JAX random key for them.

        Returns:
            An `Estimate` in the data's units, shaped batch + the shape of `quantile` or `beyond`
            + (d,).

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> fit.conditional_mean(quantile=[0.99, 0.999], replicates=None).value.shape
            (2, 2)
        """
        condition = given, quantile, beyond
        return self._over_events("conditional_mean", events.means, condition, {}, replicates, key)

    def conditional_quantile(
        self,
        p: Data,
        *,
        given: Hashable | list[Hashable] = None,
        quantile: Data | None = None,
        beyond: Data | None = None,
        replicates: int | None = 200,
        key: Key = 0,
    ) -> Estimate:
        r"""What level does each variable stay under with a chosen chance, given an extreme?

        If the given column :math:`X_g` is beyond a level :math:`v`, the answer for column
        :math:`X_j` is the level :math:`q` at which

        .. math:: P(X_j \le q \mid X_g > v) = p

        Args:
            p: The chance of staying under the level, such as 0.5 for the median: a number or a
                grid.
            given, quantile, beyond: Which column is extreme, and how extreme, as for `sample`. The
                last two may be arrays.
            replicates, key: As for `conditional_mean`.

        Returns:
            An `Estimate` in the data's units, shaped batch + the shape of `quantile` or `beyond`
            + that of `p` + (d,).

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> medians = fit.conditional_quantile(0.5, quantile=0.99, replicates=None)
            >>> print(medians.value.round())  # the second column follows, but not all the way
            [5. 4.]
        """
        check_probability("p", p := as_float(p, "p"))
        is_upper = signs_of(self.tails).reshape(*[1] * p.ndim, -1) > 0
        grids = {"p": Batched(namespace(p).where(is_upper, p[..., None], 1 - p[..., None]), 1)}
        arguments = events.quantiles, (given, quantile, beyond), grids, replicates, key
        return self._over_events("conditional_quantile", *arguments, grid_axes("p", p))

    def probability(
        self,
        region: Callable[[PyTree], Real],
        *,
        given: Hashable | list[Hashable] = None,
        quantile: Data | None = None,
        beyond: Data | None = None,
        draws: int = 100_000,
        replicates: int | None = 100,
        key: Key = 0,
    ) -> Estimate:
        """What is the chance that a row lies in a region, such as a total loss beyond a limit?

        Use it for events that `sf` and `cdf` cannot express. Events are simulated with each column
        in turn as the extreme one, and with weights that reach chances of 1e-12 and less. Rows in
        which no column is extreme count as they are. The gradient is zero.

        Args:
            region: A JAX function from one event to whether it lies inside. The event is a row in
                the data's units. It acts as an array (d,), and also takes the names of the columns.
            given, quantile, beyond: With any of these, the chance is that given an extreme, as for
                `conditional_mean`.
            draws: The number of events. If under 5 fall inside, the status is `IRREGULAR`.
            replicates: The number of resamples that give the fit's part of the error. Each has a
                tenth of the draws, but no fewer than 2,000 if there are so many. With None the
                error is that of the simulation alone, which says only whether `draws` is enough.
            key: A seed or JAX random key.

        Returns:
            An `Estimate` shaped batch + the shape of `quantile` or `beyond`.

        Example:
            >>> pairs = evt.GEV().ppf(evt.copulas.Gaussian(0.8).sample(0, (5000,)))
            >>> fit = evt.fit_conditional(pairs, 0, quantile=0.9, replicates=None)
            >>> chance = fit.probability(lambda event: event.sum() > 16, replicates=None)
            >>> bool(1e-5 < chance < 1e-3)
            True
        """
        is_conditional = any(each is not None for each in (given, quantile, beyond))
        everywhere = list(self.columns)
        own, level, settings = self._condition(
            given if is_conditional else everywhere, quantile, beyond
        )
        size, dtype = as_count("draws", draws, minimum=100), self.rate.dtype
        own["region"] = as_region(region, self._columns_of_data, self.tails, dtype)
        own["key"] = jax.random.fold_in(as_key(key), np.uint32(2**32 - 1))

        def simulated(replicate: Replicate | None, size: int) -> tuple[Array, ...]:
            options = {**settings, "is_conditional": is_conditional, "size": size}
            grids, effort = {"level": level}, size * len(self.tails)
            return self._ask(
                events.probabilities, replicate, own, grids=grids, effort=effort, **options
            )

        found = {"own": simulated(None, size), "others": None}
        if replicates is not None:
            found["others"] = simulated(
                resamples(replicates, key), max(size // 10, min(size, 2000))
            )
        parts = per_series(found, self.status.ndim)
        result, rows, failed = map_series(_with_error_of_fit, parts, iterates=False)
        warn_if_thin("probability", jnp.where(result.status == Status.OK, rows, jnp.nan))
        warn_of_failures("probability", failed, result.value, replicates)
        self._report("probability", result.status, if_irregular=_TOO_FEW_HITS)
        return with_axes(result, axes_of(self), _axes_of_condition(quantile, beyond))

    def _condition(
        self, given: Hashable | list[Hashable], quantile: Data | None, beyond: Data | None
    ) -> tuple[Options, Numbers, Options]:
        """The columns as an argument, the level, and whether that is a quantile."""
        columns = self._columns_of_data
        if isinstance(given, str) and given == "any" and given not in columns.labels:
            given = columns.labels
        names = given if isinstance(given, list) else [given]
        places = [self.given] if given is None else [columns.place("given", n) for n in names]
        if not places or len(set(places)) < len(places):
            raise ValueError(f"given must list one or more different columns, but got {given!r}")
        if beyond is None:
            level = as_float(np.nan if quantile is None else quantile, "quantile")
            check_probability("quantile", 0.5 if quantile is None else level)
        elif quantile is not None or len(places) > 1:
            raise ValueError("beyond= is a level of one column, and takes the place of quantile=")
        else:
            level = signs_of(self.tails)[places[0]] * as_float(beyond, "beyond")
        return {"givens": np.array(places, np.int32)}, level, {"is_quantile": beyond is None}

    def _over_events(
        self,
        name: str,
        question: Callable[..., tuple[Array, Array]],
        condition: tuple[Hashable | list[Hashable], Data | None, Data | None],
        grids: Mapping[str, Numbers | Batched],
        replicates: int | None,
        key: Key,
        axes: Sequence[Axis | None] = (),
    ) -> Estimate:
        own, level, settings = self._condition(*condition)
        replicate = None if replicates is None else resamples(replicates, key)
        effort = events.lattice_size(len(own["givens"])) * len(self.tails)
        grids = {"level": level, **grids}
        found = self._ask(question, replicate, own, grids=grids, effort=effort, **settings)
        parts = {"found": found, "margins": self._upper_tail_margins, "rate": self.rate}
        arguments = per_series(parts | {"n": self.n_total}, self.status.ndim)
        result, skewed, failed = map_series(
            _with_spread, arguments, options={"tails": self.tails}, iterates=False
        )
        result = result if replicates is None else with_inference(result, skewed)
        warn_of_failures(name, failed, result.value, replicates)
        self._report(name, result.status, replicates is None)
        axes = [*_axes_of_condition(*condition[1:]), *axes, Axis("column", self.columns)]
        return with_axes(result, axes_of(self), axes)

    def _report(
        self, name: str, status: Array, lacks_errors: bool = False, if_irregular: str = ""
    ) -> None:
        """Warns of the failures that the fit did not have already."""
        if is_readable(status):
            new = np.asarray(status) * (np.asarray(status).T > np.asarray(self.status).T).T
            advice = _OUTSIDE * bool(np.any(new == Status.INVALID))
            advice = advice or if_irregular * bool(new.max(initial=0) == Status.IRREGULAR)
            report(name, new, lambda: advice, [Status.IRREGULAR] * lacks_errors)


def _axes_of_condition(quantile: Data | None, beyond: Data | None) -> list[Axis | None]:
    return grid_axes("quantile", quantile) + grid_axes("beyond", beyond)


def _with_spread(
    found: tuple[Array, Array], margins: Params, rate: Array, n: Array, tails: tuple[str, ...]
) -> tuple[Estimate, Skewed, Array]:
    values, status = found
    result = with_spread(turned(values, tails), status)
    loc, scale, shape, size = (
        jnp.broadcast_to(own, values.shape[1:]) for own in (*margins, rate * n.astype(rate.dtype))
    )
    # The log of a level's error grows, for each error that the level moves, by about the shape's
    # error times the depth of the level in its tail. The constants are by simulation.
    is_beyond = (values[0] > loc) & (values[0] < jnp.inf)
    depth = shape_log(jnp.where(is_beyond, values[0] - loc, 0) / scale, shape)
    growth = 1.3 * (1 + depth) * (1 + jnp.maximum(shape, 0)) / jnp.sqrt(size)
    skewed = Skewed(result.value, result.se, turned(growth, tails))
    return result, skewed, jnp.sum(~usable(status[1:]), axis=0)


def _with_error_of_fit(
    own: tuple[Array, ...], others: tuple[Array, ...] | None
) -> tuple[Estimate, Array, Array]:
    chance, error, status, rows = (values[0] for values in own)
    failed = jnp.zeros(chance.shape, jnp.int32)
    if others is not None:
        is_known = usable(others[2][1:])
        draws, noise = (nan_unless(is_known, values[1:]) for values in others[:2])
        error = with_error_of_fit(chance, error, draws, noise)
        failed = jnp.sum(~is_known, axis=0, dtype=jnp.int32)
    return estimate(chance, error, status, Span(0, 1, is_logged=True)), rows, failed
