"""The fit of a user's function, and the questions it answers."""

import dataclasses
from collections.abc import Mapping
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxevt._core.batching.axes import numbered
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.checks import check_choice
from jaxevt._core.numerics.derivatives import safe_sqrt
from jaxevt._core.numerics.linalg import diagonal
from jaxevt._core.pytree import Array, PyTree, is_readable, not_none, pytree, static
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.summary import Row
from jaxevt._core.results.tabular import named_entries, notes_of
from jaxevt._core.status import Status, frozen_unless, nan_unless, usable
from jaxevt.distributions import Distribution, Reflected
from jaxevt.univariate.fitted.base import Fitted
from jaxevt.univariate.fitted.data import Checksums, checksums_of
from jaxevt.univariate.fitted.fit import Fit, reported_params
from jaxevt.univariate.fitted.paths import example_of, in_one_order, series_first
from jaxevt.univariate.fitted.quantities import ModelParameter, Quantity
from jaxevt.univariate.fitted.questions import Clustering, Question
from jaxevt.univariate.fitted.tail import Tail
from jaxevt.univariate.models import families
from jaxevt.univariate.models.function import Function
from jaxevt.univariate.models.model import Model, model_of
from jaxevt.univariate.models.series import Series

_MOST_PRINTED = 20


@pytree
class ModelFit(Fitted):
    """The fitted parameters of your own model, with their errors.

    It is the result of `fit_model`. It answers as a `Fit` does, with each observation as one block,
    and `ModelFit.at` turns it into one at chosen covariate values. Arrays have the batch's shape,
    and then any of their own.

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

    params: PyTree
    se: PyTree
    cov: Array | None
    loglik: Array
    aic: Array
    n: Array
    status: Array
    resolution: Array | None
    model: Model = static()
    _source: Checksums | None = None
    _clustering: Clustering | None = None

    @labelled(points="covariates")
    def at(self, covariates: PyTree = None) -> Fit:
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
        points, shape = self._points(covariates, "at", "at")
        question = Question(Quantity(), points, numbered(shape), sees="family")
        arguments, grids = self._arguments(question)
        found = map_series(_fit_at, arguments, grids=grids)
        found = found._with_model(found.model._replace(clustered=self.model.clustered))
        return self._as_parent_of(found, points, shape)

    @property
    def _function(self) -> Function:
        return not_none(self.model.function)

    def _rows(self) -> list[Row]:
        if self._size > _MOST_PRINTED:
            return []
        values, errors = (named_entries(own, self.status.ndim) for own in (self.params, self.se))
        return [Row(name, value, [errors[name]]) for name, value in values.items()]

    def _bare(self) -> "ModelFit":
        unread: PyTree = dict.fromkeys(["se", "aic", "resolution", "_source"])
        return dataclasses.replace(self, **unread, model=self.model._of_law())

    def _points(self, given: PyTree, name: str, purpose: str) -> tuple[PyTree, tuple[int, ...]]:
        function = self._function
        given = in_one_order(name, given, [axis.name for axis in notes_of(self).series])
        if name == "over":
            given = jax.tree.map(lambda a: series_first(name, a, self, None), given)
        points, shape = function.points(given, name)
        if points is None:  # the model may read covariates of its own
            return None, function.now(self._one_params(), None)[1].batch_shape
        if is_readable((self.params, points)) and np.any(fitted := np.asarray(self.converged)):
            first = tuple(np.argwhere(fitted)[0])
            function.check_by_row(jax.tree.map(lambda a: np.asarray(a)[first], self.params), points)
        return points, shape

    def _with_model_now(self, question: Question) -> Question:
        if question.sees == "params":
            return question
        one = jax.tree.map(lambda a: np.zeros((1, *a.shape[1:]), a.dtype), question.points)
        now, _ = self._function.now(
            self._one_params(), example_of(question.path) if question.path is not None else one
        )
        return dataclasses.replace(question, model=now)

    def _named(self, name: str) -> Question:
        names = list(self.params) if isinstance(self.params, Mapping) else []
        check_choice("the parameter", name, names)
        function, shape = self._traced(itemgetter(name))
        return Question(ModelParameter(function, numbered(shape)), sees="params")

    def _bartlett_constant(self) -> int:
        """As for a law of three parameters, if any more were slopes."""
        return max(self._size, 2 * self._size - 3)

    def _vector(self) -> tuple[Array, Array | None]:
        return ravel_pytree(self.params)[0], self.cov

    def _seen(self, vector: Array, question: Question) -> PyTree:
        params, sign = ravel_pytree(self.params)[1](vector), self.model.sign
        if question.model is None:
            return params
        if question.path is not None:
            return Tail(families.FUNCTION, sign, question.model(params, question.path))
        law = question.model(
            params, jax.tree.map(lambda a: a[question.point][None], question.points)
        )
        law = jax.tree.map(lambda a: a.ravel()[jnp.minimum(question.point, a.size - 1)], law)
        if question.sees == "law":
            return Tail(families.FUNCTION, sign, law)
        is_turned = isinstance(law, Reflected)
        law = law.law if is_turned else law
        if len(jax.tree.leaves(law)) != len(law._ranges()):
            raise TypeError(
                f"the parameters of {type(law).__name__} are not plain numbers: call the model on "
                "fit.params, or use fit.estimate"
            )
        family = families.of_law(type(law), sign < 0 and not is_turned)
        values = family.turned({name: getattr(law, name) for name in family.names}, sign)
        return Tail(family, sign, family.params(values.values()))

    def _with_cov(self, cov: Array | None, status: Array) -> dict[str, PyTree]:
        return _errors(self.params, cov, status)

    def _start(self, model: Model) -> PyTree:
        return self.params

    def _upper_tail_law(self, model: Model, series: Series) -> Distribution:
        law = not_none(series.function)(self.params, series.covariates)
        return law if model.sign > 0 else Reflected(law)


def _errors(params: PyTree, cov: Array | None, status: Array) -> dict[str, PyTree]:
    vector, unravel = ravel_pytree(params)
    se = jnp.full_like(vector, jnp.nan) if cov is None else safe_sqrt(diagonal(cov))
    return nan_unless(status == Status.OK, {"se": unravel(se), "cov": cov}) | {"status": status}


def make_model_fit(
    model: Model,
    series: Series,
    params: PyTree,
    cov: Array | None,
    loglik: Array,
    n: Array,
    status: Array,
) -> ModelFit:
    loglik = nan_unless(usable(status), loglik)
    return ModelFit(
        params=nan_unless(usable(status), params),
        **_errors(params, cov, status),
        loglik=loglik,
        aic=2 * ravel_pytree(params)[0].size - 2 * loglik,
        n=n,
        resolution=series.resolution,
        model=model,
        _source=checksums_of(model, series),
    )


def _fit_at(fit: ModelFit, question: Question, point: Array) -> Fit:
    ok = usable(fit.status)
    question = frozen_unless(ok, question)

    def at_point(entry: Question) -> Fit:
        vector = fit._vector()[0]
        tail, (values, own, clustering) = fit._seen(vector, entry), fit._at(entry, 0)
        status = jnp.where(tail.law._valid() | ~ok, fit.status, jnp.int8(Status.INVALID))
        unused: PyTree = dict.fromkeys(["threshold", "rate", "n_total", "per_year", "_regression"])
        return Fit(
            **reported_params(tail.family, values, own, status),
            **unused,
            loglik=fit.loglik,
            aic=2 * vector.size - 2 * fit.loglik,
            n=fit.n,
            slopes={},
            model=model_of(tail.family, tail=fit.model.tail),
            _clustering=clustering,
        )

    return question.for_each(at_point, {"point": point})
