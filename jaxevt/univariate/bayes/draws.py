"""Posterior draws, and the questions that they answer."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import Batched, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_level
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.sorting import quantile
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Data, PyTree, is_readable, pytree
from jaxevt._core.results.estimates import Interval, found_by
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.summary import Row, Summarised, Summary
from jaxevt._core.results.tabular import Tabular, Text, axes_of, named_entries, with_axes
from jaxevt._core.status import Status, failure, first_status, nan_unless, report
from jaxevt.univariate.fitted.answers import Answering
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.questions import AS_FITTED, Question

R = TypeVar("R", "Credible", "Predictive")


@pytree
class Credible(Tabular):
    """The posterior of one quantity, such as a return level.

    `Posterior.return_level` and `Posterior.estimate` return one. It is read like an `Estimate`,
    but its interval comes from the draws, and so follows their skew.

    Attributes:
        value: The median of the draws. It is not their mean, which for a far level can be
            infinite.
        se: The standard deviation of the draws. If one is infinite, as a period may be, so is this.
        status: A `Status` code. It is `INVALID` if some draws have no value.
        draws: The quantity under each draw of the parameters, along a last axis.

    Example:
        >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
        >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
        >>> levels = belief.return_level([10, 100])
        >>> levels.value.shape, levels.draws.shape
        ((2,), (2, 4000))
    """

    value: Array
    se: Array
    status: Array
    draws: Array

    @labelled()
    def interval(self, level: float = 0.95) -> Interval:
        """Gives the credible interval that leaves equal shares of the draws on both sides.

        At a level of 0.9, it runs from the 5% quantile of the draws to the 95% quantile.

        Args:
            level: The posterior probability that the interval holds.

        Returns:
            An `Interval` whose ends have the shape and the units of `value`.

        Example:
            >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
            >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
            >>> levels = belief.return_level([10, 100])
            >>> lower, upper = levels.interval(0.9)
            >>> print(upper - levels.value > levels.value - lower)  # it reaches further up
            [ True  True]
        """
        check_level(level)
        bounds = map_series(_equal_tails, {"draws": Batched(self.draws, 1), "level": level})
        return found_by("posterior", level, *bounds)


def _equal_tails(draws: Array, level: Array) -> Interval:
    bounds = quantile(draws, jnp.stack([1 - level, 1 + level]) / 2)
    return Interval(*nan_unless(~jnp.any(jnp.isnan(draws)), bounds))


@pytree
class Predictive(Tabular):
    """Return levels that allow for the doubt about the parameters.

    `Posterior.predictive_level` returns them. That doubt is in the levels already, so they have no
    interval of their own.

    Attributes:
        value: The levels, in the data's units.
        status: A `Status` code for each.

    Example:
        >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
        >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
        >>> design = belief.predictive_level([10, 100])
        >>> print(design.value[0].round(-1), design.status == evt.Status.OK)
        160.0 [ True  True]
    """

    value: Array
    status: Array


@pytree
class Posterior(Summarised, Answering[Credible]):
    """Draws of a fit's parameters from their Bayesian posterior.

    `posterior` returns one. It answers the questions of its fit, by putting them to each draw, with
    a `Credible`. Arrays have the shape of the batch, and then that of the draws.

    Attributes:
        draws: Those of each parameter, in the form of the fit's `params`. With covariates, they
            are the parameters where all covariates are zero.
        slopes: By the name of a parameter, the draws of its slopes, (..., draws, p) for p
            covariates.
        rate: For a `GPD` fit, the draws of the share of observations that exceed the threshold.
        effective_draws: How many independent draws they are worth, by the sampler's own account.
        status: A `Status` code for each series. The draws are NaN unless it is `OK`.
        fit: The fit that was passed to `posterior`.

    Example:
        >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
        >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
        >>> print(f"{np.mean(np.asarray(belief.draws.shape) > 0):.1f}")  # is the tail heavy?
        0.9
        >>> print((belief.return_level([10, 100]).value / 20).round() * 20)  # to the nearest 20
        [160. 240.]
    """

    draws: PyTree
    slopes: dict[str, Array]
    rate: Array | None
    effective_draws: Array
    status: Array
    fit: Fitted
    _vectors: Array

    @labelled("period")
    def predictive_level(
        self, period: Data, *, at: PyTree = None, over: PyTree = None
    ) -> Predictive:
        r"""Gives the one level to design for, which allows for the doubt about the parameters.

        It is the level :math:`z` whose chance of being passed, averaged over the :math:`S` draws,
        is 1 in the return period :math:`T`:

        .. math:: \frac{1}{S} \sum_{s=1}^S p_s(z) = \frac{1}{T}

        Here :math:`p_s(z)` is the chance that one block or observation passes the level under
        draw :math:`s`, and :math:`T` is counted in blocks or observations too. At long periods
        this level lies above the median of `return_level`.

        Args:
            period: The return period in the `period_unit`, a number or a grid.
            at, over: For a fit with covariates, their values or a path of them, as for
                `Fit.return_level`.

        Returns:
            A `Predictive` in the data's units, shaped batch + the points of `at` + period.

        Example:
            >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
            >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
            >>> design, median = belief.predictive_level([10, 100]), belief.return_level([10, 100])
            >>> print(design.value[1] > 1.02 * median.value[1])  # the 100-year level is higher
            True
        """
        question = self.fit._level_question(period, at, over)
        return self._by_draws("predictive_level", _predictive, question)

    def summary(self, level: float = 0.95) -> str:
        """Lays out each parameter's posterior mean, standard deviation and quantiles as a table.

        Args:
            level: The posterior probability between the outer two quantiles. The middle one is the
                median.

        Returns:
            The table as text. A batch is laid out as by `Fit.summary`.

        Example:
            >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
            >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
            >>> print(belief.summary(0.9))  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
            Posterior of a GEV fit (mle)
                   mean  sd  5%  50%  95%
            loc    ...
            scale  ...
            shape  ...
            OK: ...
            4,000 draws, worth ...
        """
        check_level(level)
        if not is_readable(self):
            return Text(repr(self))
        shares, rows = np.array([1 - level, 1, 1 + level]) / 2, []
        for name, own in self._named_draws().items():
            rows.append(Row(name, own.mean(-1), [own.std(-1), *np.quantile(own, shares, -1)]))
        least = np.fmin.reduce(np.ravel(self.effective_draws), initial=np.nan)
        worth = f"{'at least ' * bool(self.status.ndim)}{least:,.0f}"
        footer = f"{self._vectors.shape[-2]:,} draws, worth {worth}"
        found = Summary(self._title(), rows, self.status, [footer])
        columns = ["mean", "sd", *(f"{100 * share:g}%" for share in shares)]
        return found._replace(columns=columns).text(axes_of(self))

    def _title(self) -> str:
        return f"Posterior of a {self.fit._title()}"

    def _named_draws(self) -> dict[str, np.ndarray]:
        """Of each number that was drawn, (..., draws)."""
        ndim, fit = self.status.ndim + 1, self.fit
        if isinstance(fit, Fit):
            named = {name: getattr(self.draws, name) for name in fit.model.free}
            for name, slopes in self.slopes.items():
                labels = fit._covariate_names(name) or range(slopes.shape[-1])
                named |= {f"{name}_slopes_{own}": slopes[..., i] for i, own in enumerate(labels)}
            named |= {} if self.rate is None else {"rate": self.rate}
            return {name: np.asarray(draws) for name, draws in named.items()}
        return named_entries(self.draws, ndim)

    def _columns(self, named: bool) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name, draws in self._named_draws().items():
            columns |= {name: draws.mean(axis=-1).ravel(), f"{name}_sd": draws.std(axis=-1).ravel()}
        return columns | {"effective_draws": np.ravel(self.effective_draws)} | self._status_column()

    def _ask(self, name: str, question: Question) -> Credible:
        return self._by_draws(name, _credible, question)

    def _by_draws(self, name: str, kernel: Callable[..., R], question: Question) -> R:
        """The posterior has reported its own failures."""
        arguments, grids = self.fit._arguments(question)
        own = per_series({"vectors": self._vectors, "status": self.status}, self.status.ndim)
        answer = map_series(kernel, arguments | own, grids=grids, effort=self._vectors.shape[-2])
        if is_readable(answer.status):
            is_new = np.asarray(answer.status).T != np.asarray(self.status).T
            report(name, np.asarray(answer.status) * is_new.T, lambda: _NO_VALUE)
        return with_axes(answer, axes_of(self), [])


_NO_VALUE = "Some draws have no value there, as for a level that may lie short of the threshold"


def _of_draws(function: Callable[[Array], Array], vectors: Array) -> Array:
    return map_grid(function, vectors, 4096)


def _credible(
    fit: Fitted, question: Question, vectors: Array, status: Array, **grids: Array
) -> Credible:
    def one(entry: Question) -> Credible:
        draws = _of_draws(partial(entry, fit), vectors)
        own = first_status(failure(status), (jnp.any(jnp.isnan(draws)), Status.INVALID))
        spread = jnp.where(jnp.any(jnp.isinf(draws)), jnp.inf, jnp.std(draws))
        return Credible(*nan_unless(own == Status.OK, (quantile(draws, 0.5), spread)), own, draws)

    return question.for_each(one, grids)


def _predictive(
    fit: Fitted, question: Question, vectors: Array, status: Array, **grids: Array
) -> Predictive:
    sign, is_path = fit.model.sign, question.path is not None

    def one(entry: Question) -> Predictive:
        levels, period = sign * _of_draws(partial(entry, fit), vectors), entry.grids["period"]
        # It lies among the levels of the single draws, whose highest may be very far out.
        low, high = jnp.min(levels), jnp.max(levels)
        unit = jnp.mean(jnp.minimum(levels - low, jnp.std(levels[:8])))

        def mismatch(t: Array) -> Array:
            x = sign * (low + unit * jnp.sinh(t))
            excess = _of_draws(
                lambda at: fit._seen(at, entry).passings(x, period, is_path), vectors
            )
            return -jnp.log(jnp.mean(excess))

        top = jnp.minimum(jnp.arcsinh((high - low) / unit), 60)
        root = increasing_root(mismatch, 0, top, jnp.minimum(top / 2, 2), steps=60)
        value = sign * jnp.where(high > low, low + unit * jnp.sinh(root), low)
        is_unknown = jnp.any(jnp.isnan(levels)) | jnp.isnan(value)
        own = first_status(failure(status), (is_unknown, Status.INVALID))
        return Predictive(nan_unless(own == Status.OK, value), own)

    return question.for_each(one, grids)


def gathered(fit: Fitted, vectors: Array, effective: Array, status: Array) -> Posterior:
    arguments = per_series({"vectors": vectors, "fit": fit._bare()}, status.ndim)
    return Posterior(*map_series(_as_parameters, arguments), effective, status, fit, vectors)  # type: ignore[call-arg]


def _as_parameters(vectors: Array, fit: Fitted) -> tuple[PyTree, dict[str, Array], Array | None]:
    def parts(vector: Array) -> tuple[PyTree, dict[str, Array], Array | None]:
        seen = fit._seen(vector, AS_FITTED)
        return (seen.params, seen.slopes, seen.rate) if isinstance(fit, Fit) else (seen, {}, None)

    return nan_unless(~jnp.isnan(vectors[0, 0]), jax.vmap(parts)(vectors))
