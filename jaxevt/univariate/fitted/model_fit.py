"""The fit of a user's function, and the questions it answers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxevt._core.batching.axes import per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.numerics.linalg import diagonal, transform_cov
from jaxevt._core.pickling import stored
from jaxevt._core.pytree import Array, Data, Numbers, is_readable, pytree, static
from jaxevt._core.results.estimates import Estimate, safe_sqrt
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import notes_of
from jaxevt._core.results.text import Text
from jaxevt._core.status import Status, frozen_unless, nan_unless, usable
from jaxevt.distributions import Reflected
from jaxevt.distributions.base import guarded
from jaxevt.univariate.fitted import report
from jaxevt.univariate.fitted.base import Fitted, check_at_or_over
from jaxevt.univariate.fitted.fit import Fit, check_period, reported_params
from jaxevt.univariate.fitted.levels import level_over_path
from jaxevt.univariate.fitted.paths import as_path, in_one_order, series_first
from jaxevt.univariate.fitted.source import source_of
from jaxevt.univariate.models import families
from jaxevt.univariate.models.function import Function
from jaxevt.univariate.models.model import Model, model_of
from jaxevt.univariate.models.series import Series


@stored("Clustering")
class Clustering(NamedTuple):
    """The sandwich that each value as its own cluster would give, and the number of clusters.

    A record without a great extreme has both a low estimate and a small sandwich. The same extremes
    rule this one, so in the ratio of the two most of that noise cancels.
    """

    single_cov: Array
    number: Array


@pytree
class ModelFit(Fitted):
    """The fitted parameters of your own model, with their errors.

    It is the result of `fit_model`. `ModelFit.at` turns it into an ordinary `Fit` at chosen
    covariate values. Arrays have the batch's shape, and then any of their own.

    Attributes:
        params: The estimates, laid out like the ``init`` of `fit_model`.
        se: Their standard errors, laid out likewise; NaN unless the status is `OK`.
        cov: Their covariance, in the order of the flattened leaves, which for a dict is that of
            its sorted keys. It is None for over 200 parameters.
        loglik: The log-likelihood at the estimate, without any penalty.
        aic: Akaike's information criterion, twice the number of parameters less twice ``loglik``.
            Lower is better. It takes the observations to be independent.
        n: The number of observations that were fitted.
        status: A `Status` code.
        resolution: The step that the values were rounded to, or None.
        model: The options of the fit, as a `Model`.

    Example:
        >>> def scaled(p, warming):
        ...     factor = jax.numpy.exp(p["rate"] * warming)
        ...     return evt.GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])
        >>> warming = np.linspace(0, 1.2, 500)
        >>> truth = {"loc": 60, "scale": 15, "shape": 0.1, "rate": 0.07}
        >>> rain = scaled(truth, warming).sample(0)
        >>> init = {"loc": 1, "scale": 1, "shape": 0, "rate": 0}
        >>> fit = evt.fit_model(scaled, rain, init, covariates=warming)
        >>> print(f"location {fit.params['loc']:.0f}, standard error {fit.se['loc']:.1f}")
        location 60, standard error 1.5
    """

    params: Any
    se: Any
    cov: Any
    loglik: Array
    aic: Array
    n: Array
    status: Array
    resolution: Any
    model: Model = static()
    _source: Any = None
    _clustering: Any = None

    @property
    def period_unit(self) -> str:
        """What return periods count, as for `Fit.period_unit`; each observation is one block."""
        return notes_of(self).blocks

    @labelled()
    def at(self, covariates: Any = None) -> Fit:
        """Gives the model's law at chosen values of its covariates, as an ordinary fit.

        The result has the law's own parameters with their errors, and gives return levels, return
        periods and chances. Its `Fit.dist` is the law itself.

        Args:
            covariates: Values laid out like those of the fit, with any leading axes in place of
                the observations. Those axes broadcast together. None if the model has none.

        Returns:
            A `Fit`, with the leading axes of the values appended to its batch.

        Example:
            >>> def scaled(p, warming):
            ...     factor = jax.numpy.exp(p["rate"] * warming)
            ...     return evt.GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])
            >>> warming = np.linspace(0, 1.2, 500)
            >>> truth = {"loc": 60, "scale": 15, "shape": 0.1, "rate": 0.07}
            >>> rain = scaled(truth, warming).sample(0)
            >>> init = {"loc": 1, "scale": 1, "shape": 0, "rate": 0}
            >>> fit = evt.fit_model(scaled, rain, init, covariates=warming)
            >>> print(fit.at([0, 1.2]).params.loc.round())
            [60. 67.]
        """
        function = self.model.function
        points, shape = self._points(covariates, "at")
        now, law = function.now(self._one_params(), points)
        shape = law.batch_shape if points is None else shape
        is_turned = isinstance(law, Reflected)
        law = law.law if is_turned else law
        if len(jax.tree.leaves(law)) != len(law._ranges()):
            raise TypeError(
                f"the parameters of {type(law).__name__} are not plain numbers: call the model on "
                "fit.params, or use fit.estimate"
            )
        family = families.of_law(type(law), self.model.tail == "lower" and not is_turned)
        model = model_of(family, tail=self.model.tail)
        arguments = {
            "fit": per_series(self._bare(), self.status.ndim),
            "now": now,
            "points": points,
        }
        index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        found = map_series(_fit_at, arguments, grids={"index": index}, options={"model": model})
        return found._with_model(model._replace(clustered=self.model.clustered))

    @labelled("period")
    def return_level(self, period: Data, *, at: Any = None, over: Any = None) -> Estimate:
        """Which level is passed once in a given number of observations, on average?

        For a period of :math:`T` observations, the level :math:`z_T` solves

        .. math:: 1 - F(z_T) = 1 / T

        where :math:`F` is the distribution function of the model's law at the chosen covariates.
        For a lower tail, the left side is :math:`F(z_T)`. The standard error comes from the delta
        method, as in `Fit.estimate`.

        Calibration: with 12 clusters the Wald interval covers 85%. Use some dozens of them, and
        `profile_interval`.

        Args:
            period: The return period, a number or a grid. It counts observations, which are years
                if the data is annual maxima.
            at: Covariate values, as for `ModelFit.at`. Each point gets a level.
            over: Instead, a path of them, such as the years of a design life. The level is then
                passed once in ``period`` on average along the path. Axes before the path's own give
                each series of the batch its own path.

        Returns:
            An `Estimate` in the data's units, shaped batch + the points of ``at`` + period.

        Example:
            >>> def scaled(p, warming):
            ...     factor = jax.numpy.exp(p["rate"] * warming)
            ...     return evt.GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])
            >>> warming = np.linspace(0, 1.2, 500)
            >>> truth = {"loc": 60, "scale": 15, "shape": 0.1, "rate": 0.07}
            >>> rain = scaled(truth, warming).sample(0)
            >>> init = {"loc": 1, "scale": 1, "shape": 0, "rate": 0}
            >>> fit = evt.fit_model(scaled, rain, init, covariates=warming)
            >>> print(fit.return_level(100, at=[0, 1.2]).value.round())
            [149. 165.]
        """
        periods = as_float(period, "period")
        self._check_period(periods)
        return self._estimate("return_level", *self._level_question(periods, at, over))

    def summary(self) -> str:
        """Describes the fit in a table of its estimates, their errors and its status.

        For over 12 series, it shows the spread of the estimates and counts the statuses.

        Returns:
            The table, as text.

        Example:
            >>> def scaled(p, warming):
            ...     factor = jax.numpy.exp(p["rate"] * warming)
            ...     return evt.GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])
            >>> warming = np.linspace(0, 1.2, 500)
            >>> truth = {"loc": 60, "scale": 15, "shape": 0.1, "rate": 0.07}
            >>> rain = scaled(truth, warming).sample(0)
            >>> init = {"loc": 1, "scale": 1, "shape": 0, "rate": 0}
            >>> fit = evt.fit_model(scaled, rain, init, covariates=warming)
            >>> print(fit.summary())
            Model fit (mle) to 500 values
                   estimate        se
            loc      60.154    1.5...
            rate   0.085...  0.035...
            scale    15.447    0.6...
            shape  0.092...  0.033...
            ...
        """
        return Text(report.summary(self))

    def __repr__(self) -> str:
        return report.headline(self)

    def _check_period(self, period: Numbers) -> None:
        check_period(period, False, False)

    def _one_params(self) -> Any:
        return jax.tree.map(lambda a: np.zeros(a.shape[self.status.ndim :], a.dtype), self.params)

    def _vector(self) -> tuple[Array, Any]:
        return ravel_pytree(self.params)[0], self.cov

    def _viewer(self) -> Callable[[Any, Array], Any]:
        return lambda fit, vector: ravel_pytree(fit.params)[1](vector)

    def _points(self, given: Any, name: str) -> tuple[Any, tuple[int, ...]]:
        function: Function = self.model.function
        given = in_one_order(name, given, [axis.name for axis in notes_of(self).series])
        if name == "over":
            given = jax.tree.map(lambda a: series_first(name, a, self, None), given)
        points, shape = function.points(given, name)
        if is_readable((self.params, points)) and np.any(fitted := np.asarray(self.converged)):
            first = tuple(np.argwhere(fitted)[0])
            function.check_by_row(jax.tree.map(lambda a: np.asarray(a)[first], self.params), points)
        return points, shape

    def _level_question(self, period: Numbers, at: Any, over: Any) -> tuple[Partial, Any]:
        check_at_or_over(at, over)
        function: Function = self.model.function
        points, shape = self._points(*((at, "at") if over is None else (over, "over")))
        view, sign = self._viewer(), self.model.sign

        def question(points: Any, period: Array, path: Any, fit: Any, vector: Array) -> Array:
            law = function.call(view(fit, vector), points if over is None else path)
            law, chance = law if sign > 0 else Reflected(law), 1 / period.astype(vector.dtype)
            if over is not None:
                return sign * level_over_path(families.FUNCTION, law, chance)
            own = law.batch_shape if points is None else (math.prod(shape),)
            levels = families.FUNCTION.level(law, chance.reshape(-1, *[1] * len(own)))
            levels = jnp.moveaxis(jnp.broadcast_to(levels, (chance.size, *own)), 0, -1)
            return sign * levels.reshape((own if points is None else shape) + period.shape)

        if over is None:
            return Partial(question, points, period), None
        return Partial(question, None, period), as_path(points, shape, self)

    def _passing_question(self, period: Numbers, at: Any, over: Any) -> Partial:
        function, view, sign = self.model.function, self._viewer(), self.model.sign
        points = self._points(at, "at")[0] if over is None else None

        def question(
            points: Any, period: Array, path: Any, fit: Any, vector: Array, x: Array
        ) -> Array:
            law = function.call(view(fit, vector), points if over is None else path)
            law, x = law if sign > 0 else Reflected(law), sign * x
            if over is not None:
                return families.FUNCTION.pooled(law, x[..., None]) * period.astype(x.dtype)
            chance = guarded(law, "sf", x.reshape(-1, period.size).T)
            return (chance * period.astype(x.dtype).reshape(-1, 1)).T.reshape(x.shape)

        return Partial(question, points, period)

    def _start(self, model: Model) -> Any:
        return self.params

    def _upturned_law(self, model: Model, series: Series) -> Any:
        law = series.function(self.params, series.covariates)
        return law if model.sign > 0 else Reflected(law)


def make_model_fit(
    model: Model, series: Series, params: Any, cov: Any, loglik: Array, n: Array, status: Array
) -> ModelFit:
    vector, unravel = ravel_pytree(params)
    se = jnp.full_like(vector, jnp.nan) if cov is None else safe_sqrt(diagonal(cov))
    params, loglik = nan_unless(usable(status), (params, loglik))
    se, cov = nan_unless(status == Status.OK, (unravel(se), cov))
    aic = 2 * vector.size - 2 * loglik
    source, step = source_of(model, series), series.resolution
    return ModelFit(params, se, cov, loglik, aic, n, status, step, model, source)


def _fit_at(fit: ModelFit, now: Any, points: Any, index: Array, model: Model) -> Fit:
    ok, family = usable(fit.status), model._kind
    vector, unravel = ravel_pytree(fit.params)
    vector = jnp.where(ok, vector, 0.5)

    def stacked(vector: Array) -> Array:
        law = frozen_unless(ok, now)(unravel(vector), frozen_unless(ok, points))
        law = law.law if isinstance(law, Reflected) else law
        values = family.turned({name: getattr(law, name) for name in family.names}, model.sign)
        table = jnp.stack(jnp.broadcast_arrays(*(values[name] for name in family.names)), axis=-1)
        table = table.reshape(-1, table.shape[-1]).astype(vector.dtype)
        return table[jnp.minimum(index, len(table) - 1)]

    values = stacked(vector)
    if fit.cov is None:
        cov = jnp.zeros(values.shape + values.shape[-1:], values.dtype)
    else:
        known = jnp.where(fit.status == Status.OK, fit.cov, 0)
        cov = jax.vmap(transform_cov, (0, None))(jax.jacfwd(stacked)(vector), known)

    def at_point(values: Array, cov: Array) -> Fit:
        is_valid = family.upturned_law(family.params(values), model.sign)._valid()
        status = jnp.where(is_valid | ~ok, fit.status, jnp.int8(Status.INVALID))
        unused: Any = dict.fromkeys(["threshold", "rate", "n_total", "per_year", "_regression"])
        shared: Any = {
            "loglik": fit.loglik,
            "aic": fit.aic,
            "n": fit.n,
            "slopes": {},
            "model": model,
        }
        return Fit(**reported_params(family, values, cov, status), **unused, **shared)

    return jax.vmap(at_point)(values, cov)
