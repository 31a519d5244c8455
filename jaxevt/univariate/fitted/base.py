"""What all fits of one variable share: the estimate of any function of their parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.batching.axes import per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.batching.single_steps import by_numpy_if_small
from jaxevt._core.compilation.user_code import current
from jaxevt._core.numerics.loops import varying
from jaxevt._core.pytree import Array, Numbers
from jaxevt._core.results.estimates import Estimate, delta_method, estimate
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import Tabular
from jaxevt._core.status import Status, failure, first_status, frozen_unless, reported, usable
from jaxevt.univariate.fitted.paths import example_of
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series


class Fitted(Tabular):
    """A fit of one variable. Its private methods are of one series, unless they say otherwise."""

    model: Model
    params: Any
    se: Any
    loglik: Array
    n: Array
    resolution: Any

    @property
    def converged(self) -> Array:
        """Whether each series has an estimate, as it does with the status `OK` or `IRREGULAR`."""
        return by_numpy_if_small(usable, self.status)

    @labelled()
    def estimate(self, fn: Callable[[Any], Any]) -> Estimate:
        r"""Estimates any function of the parameters, with its standard error.

        Use it for a quantity that has no method of its own, such as an end point or a ratio of two
        risks. The error comes from the delta method, which takes the function to be linear near the
        estimate:

        .. math:: \mathrm{se} = \sqrt{g^T V g}

        Here :math:`g` is the function's gradient, which JAX works out, and :math:`V` the covariance
        of the estimates. For an interval that follows the skew of the likelihood, pass the same
        function to `profile_interval`.

        Args:
            fn: A JAX function from the parameters of one series to a number or an array. Those of
                a `Fit` come as `Parameters`, and those of a `ModelFit` like its ``params``.

        Returns:
            An `Estimate` shaped batch + the function's own shape.

        Example:
            The upper end point of a law with a negative shape:

            >>> fit = evt.fit_gev(evt.GEV(10, 2, -0.25).sample(0, (5000,)))
            >>> print(f"{fit.estimate(lambda p: p.loc - p.scale / p.shape).value:.0f}")
            18
        """
        return self._estimate("estimate", self._of_parameters(fn))

    def _estimate(self, name: str, question: Partial, path: Any = None) -> Estimate:
        """Of the batch. `question` is a function of one series' path, bare fit and `_vector`."""
        fit, question = (
            per_series(self._bare(), self.status.ndim),
            self._as_it_is_now(question, path)[0],
        )
        answer = map_series(_answer, {"fit": fit, "question": question, "path": path})
        if not isinstance(answer.status, jax.core.Tracer):
            status = by_numpy_if_small(_where_worse, answer.status, self.status)
            reported(name, Estimate(answer.value, answer.se, status), _no_value)
        return answer

    def _of_parameters(self, fn: Any) -> Partial:
        """A user's function as a question."""
        if not callable(fn):
            raise TypeError(f"fn must be a function of the parameters, but got {fn!r}")
        view = self._viewer()

        def question(fn: Any, path: None, fit: Any, vector: Array) -> Array:
            value = fn(view(fit, vector))
            if isinstance(value, (dict, Estimate)):
                raise TypeError(f"fn must return a number or an array, not {type(value).__name__}")
            return jnp.asarray(value, vector.dtype)

        return Partial(question, fn if isinstance(fn, Partial) else Partial(fn))

    def _as_it_is_now(
        self, question: Partial, path: Any, *more: np.ndarray
    ) -> tuple[Partial, tuple[int, ...]]:
        """A question as an argument for a kernel, and the shape of its answer.

        `more` are examples of any further arguments that it takes.
        """
        ndim = self.status.ndim
        one = jax.tree.map(lambda a: np.zeros(a.shape[ndim:], a.dtype), self._bare())
        vector = jax.eval_shape(type(self)._vector, one)[0]
        examples = example_of(path), one, np.zeros(vector.shape, vector.dtype), *more
        found, shape = current(question, *varying(examples))
        return found, shape.shape

    def _bare(self) -> Self:
        """The batch without what kernels do not read, which would make them compile again."""
        return self._with_model(None)

    def _with_model(self, model: Any) -> Self:
        return dataclasses.replace(self, model=model)  # type: ignore[type-var]

    def _vector(self) -> tuple[Array, Any]:
        """All the estimates, and their covariance."""
        raise NotImplementedError

    def _viewer(self) -> Callable[[Any, Array], Any]:
        """The function from a bare fit and a `_vector` to what a user's function gets."""
        raise NotImplementedError

    def _level_question(self, period: Numbers, at: Any, over: Any) -> tuple[Partial, Any]:
        """The return levels at covariate values or over a path: the question, and any path."""
        raise NotImplementedError

    def _passing_question(self, period: Numbers, at: Any, over: Any) -> Partial:
        """Its inverse, which also takes such levels: how often each is passed in its period."""
        raise NotImplementedError

    def _start(self, model: Model) -> Any:
        """The `Series.init` of a refit."""
        raise NotImplementedError

    def _upturned_law(self, model: Model, series: Series) -> Any:
        """That of each observation."""
        raise NotImplementedError


def _no_value() -> str:
    return "There is no finite value or slope there, as short of a threshold or past an end point"


def _where_worse(status: Array, own: Array) -> Array:
    """An answer's status, but `OK` where the fit's `own` has told as much."""
    return status * (status > own.reshape(own.shape + (1,) * (status.ndim - own.ndim)))


def _answer(fit: Any, question: Callable[..., Array], path: Any) -> Estimate:
    ok = usable(fit.status)
    # Stand-ins for a failed series, whose NaN would reach the gradient of shared arguments.
    fit = jax.tree.map(lambda a: jnp.where(ok, a, 0.5) if a.dtype.kind == "f" else a, fit)
    question, path = frozen_unless(ok, (question, path))
    point, cov = fit._vector()
    if cov is None:
        value = question(path, fit, point)
        se, has_slope = jnp.full_like(value, jnp.nan), jnp.array(False)
    else:
        cov = jnp.where(fit.status == Status.OK, cov, 0)
        value, se, has_slope = delta_method(lambda point: question(path, fit, point), point, cov)
    status = first_status(
        failure(fit.status),
        (jnp.isnan(value), Status.INVALID),
        (~jnp.isfinite(value + se), Status.IRREGULAR),
        (True, fit.status),
    )
    return estimate(value, se, status, is_exact=has_slope)


def check_at_or_over(at: Any, over: Any) -> None:
    if at is not None and over is not None:
        raise ValueError("pass at= for a level at each point, or over= for one level over them all")


def bartlett_constant(fit: Any, is_wanted: bool) -> float:
    """c, where a deviance from this fit's n points is about 1 + c / n times too large."""
    if not is_wanted:
        return 0.0
    if fit.model._kind.bartlett is None or "shape" in fit.model.fixed:
        raise ValueError("small_sample= is for GEV, GPD and point-process fits with a free shape")
    return fit.model._kind.bartlett + 2.0 * sum(s.value.shape[-1] for s in fit.slopes.values())


def check_independent(fit: Fitted, purpose: str) -> None:
    if fit.model.clustered:
        raise ValueError(
            f"{purpose} takes the observations to be independent, but the fit has clusters: use "
            "its errors, or profile_interval"
        )
