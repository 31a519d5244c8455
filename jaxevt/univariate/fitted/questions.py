"""A question to a fit, and its answer by the delta method."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxevt._core.batching.axes import numbered, per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.compilation.user_code import has_user_code
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.numerics.derivatives import delta_method
from jaxevt._core.numerics.linalg import transform_cov
from jaxevt._core.pickling import attach, attached, stored
from jaxevt._core.pytree import Array, Numbers, PyTree, is_readable, owned, pytree, replaced, static
from jaxevt._core.results.estimates import Estimate, Interval, estimate, with_inference
from jaxevt._core.results.summary import Summarised
from jaxevt._core.results.tabular import axes_of, with_axes
from jaxevt._core.status import Status, failure, first_status, frozen_unless, is_quiet, usable, warn
from jaxevt.univariate.fitted.quantities import Quantity

Names: TypeAlias = Sequence[Hashable] | None  # those of covariates, if they have any
P = TypeVar("P", bound="Parametric")


@stored("FitQuestion")
@pytree
class Question:
    """A quantity, and the covariates at which it is wanted.

    Attributes:
        points: Covariate values, with one axis of points.
        point: The places of those, in the shape that they came in. It is the answer's first grid.
        path: Instead of points, a path of covariate values for each series.
        sees: What the quantity gets of a user's model: its "params", the `Tail` of its "law", or
            that as a "family" with named parameters. Of a pair it may see "margin 0" or "margin 1".
        model: That model as it is now, which only a kernel's question has.
    """

    quantity: Quantity
    points: PyTree = None
    point: Numbers = dataclasses.field(default_factory=partial(numbered, ()))
    path: PyTree = None
    sees: str = static(default="law")
    model: Partial | None = None

    def __call__(self, fit: "Parametric", vector: Array) -> Array:
        """One entry of the answer for one series, if the fit's estimates were `vector`."""
        return self.quantity(fit._seen(vector, self))

    @property
    def grids(self) -> dict[str, Numbers]:
        own = {name: getattr(self.quantity, name) for name in self.quantity.grids}
        return {"point": self.point, **own}

    def with_grids(self, point: Numbers | None, **own: Numbers | None) -> "Question":
        quantity = dataclasses.replace(self.quantity, **own)  # type: ignore[type-var]
        return dataclasses.replace(self, quantity=quantity, point=point)  # type: ignore[arg-type]

    def for_each(
        self,
        function: Callable[..., PyTree],
        grids: Mapping[str, Array],
        *more: Array,
        mapped: Callable[..., PyTree] = lambda function, *cells: jax.vmap(function)(*cells),
    ) -> PyTree:
        """In a kernel, `function(question, *more)` for each entry, with an axis for each grid."""
        names = list(self.grids)
        cells = jnp.meshgrid(*(grids[name] for name in names), *more, indexing="ij")

        def one(*cell: Array) -> PyTree:
            entry = self.with_grids(**dict(zip(names, cell, strict=False)))
            return function(entry, *cell[len(names) :])

        found = mapped(one, *map(jnp.ravel, cells))
        return jax.tree.map(lambda a: a.reshape(cells[0].shape + a.shape[1:]), found)


AS_FITTED = Question(Quantity(), sees="params")  # for `_seen`, at no covariates in particular


@stored("Clustering")
class Clustering(NamedTuple):
    """What a fit with clusters knows beyond its covariance.

    Attributes:
        single_cov: The sandwich that each value as its own cluster would give. A record without a
            great extreme has both a low estimate and a small sandwich. The same extremes rule this
            one, so in the ratio of the two most of that noise cancels.
        number: Of the clusters.
        rate_cov: For each rate of exceedance, its covariance with all of a fit's `_vector`.
    """

    single_cov: Array | None
    number: Array
    rate_cov: Array | None = None


@stored("Parent")
class Parent(NamedTuple):
    """The fit that another is the `at` of, and the points."""

    fit: "Parametric"
    points: PyTree
    point: Numbers


@stored("Asked")
class Asked(NamedTuple):
    """A fit and a question, from which the intervals of the answer are made on demand."""

    fit: "Parametric"
    question: Question

    @property
    def methods(self) -> tuple[str, ...]:
        return self.fit._methods(self.question)

    @property
    def lacks_data(self) -> bool:
        return self.methods[0] == "profile" and self.fit._data_kept is None

    def interval(self, level: float, method: str) -> Interval:
        return self.fit._interval(self.question, level, method)


class Parametric(Summarised):
    """A fit that is a vector of estimates. Its private methods are of one series, unless they say
    otherwise."""

    n: Array
    _clustering: Clustering | None
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def without_data(self) -> Self:
        """Drops the data, before you share a fit or to free its memory.

        Its intervals then come from the estimates and their covariance: see `Estimate.interval`.
        The labels of its series, and any `Varying` threshold, stay.

        Returns:
            The same fit, without the data.

        Example:
            >>> maxima = evt.GEV(loc=50, scale=10, shape=0.1).sample(0, (60,))
            >>> evt.fit_gev(maxima).without_data().return_level(100).interval().method
            'ellipsoid'
        """
        fit = replaced(self)
        for name in vars(self).keys() - {*self.__dataclass_fields__, "_notes", "_axes"}:
            del vars(fit)[name]
        return fit

    @property
    def _data_kept(self) -> object:
        return attached(self, "_data")

    @property
    def _parent_fit(self) -> Parent | None:
        return cast(Parent | None, attached(self, "_parent"))

    def _as_parent_of(self, other: P, points: PyTree, shape: tuple[int, ...]) -> P:
        """`other` is this batch at those points, and takes its intervals from this one."""
        parent = Parent(self, owned(points), numbered(shape))
        return attach(other, "_parent", parent, not self._has_user_code())

    def _with_intervals(self, answer: Estimate, question: Question) -> Estimate:
        """Of the batch."""
        asked = self._asked(question)
        is_own = asked.fit._has_user_code() or has_user_code(jax.tree.structure(asked.question))
        return with_inference(answer, asked, is_storable=not is_own)

    def _has_user_code(self) -> bool:
        return has_user_code(jax.tree.structure(self))

    def _slopes(self, own: Estimate, question: Question, names: Names) -> Estimate:
        """Of the batch, those of one parameter as an answer."""
        found, axis = self._with_intervals(own, question), Axis("covariate", names)
        return with_axes(found, axes_of(self), [axis]) if is_readable(own) else found

    def _asked(self, question: Question) -> Asked:
        if (parent := self._parent_fit) and parent.fit._data_kept is not None:
            return Asked(parent.fit, Question(owned(question.quantity), *parent[1:], sees="family"))
        return Asked(self, owned(question))

    def _methods(self, question: Question) -> tuple[str, ...]:
        """Here the library chooses an interval: the first of these."""
        raise NotImplementedError

    def _interval(self, question: Question, level: float, method: str) -> Interval:
        """Of the batch."""
        raise NotImplementedError

    def _bartlett_constant(self) -> int:
        """b, where a deviance from this fit's n points is about 1 + b / n times too large."""
        raise NotImplementedError

    def _bare(self) -> Self:
        """The batch without what kernels do not read, which would make them compile again."""
        raise NotImplementedError

    def _vector(self) -> tuple[Array, Array | None]:
        """All the estimates, and their covariance."""
        raise NotImplementedError

    def _seen(self, vector: Array, question: Question) -> PyTree:
        """What a quantity gets, for such a vector and one entry of a question."""
        raise NotImplementedError

    def _moved(self, vector: Array, step: Array) -> Array:
        """`vector + step` to first order, along scales on which the estimates are near normal."""
        raise NotImplementedError

    def _with_model_now(self, question: Question) -> Question:
        return question

    def _arguments(self, question: Question) -> tuple[dict[str, PyTree], dict[str, Numbers]]:
        """Of the batch: `fit` and `question` for `map_series`, and the grids."""
        grids = question.grids
        question = self._with_model_now(question).with_grids(**dict.fromkeys(grids))
        return {"fit": per_series(self._bare(), self.status.ndim), "question": question}, grids

    def _at(self, question: Question, rates: int) -> tuple[Array, Array, Clustering | None]:
        """The `_stationary` estimates at one point, their covariance, and what clusters add."""
        fit = with_stand_ins(self, usable(self.status))
        vector, cov = fit._vector()
        slopes = jax.jacfwd(fit._stationary)(vector, question)
        if cov is None:
            cov = jnp.zeros((len(slopes),) * 2, vector.dtype)
        else:
            cov = transform_cov(slopes, jnp.where(self.status == Status.OK, cov, 0))
        clustering = self._clustering and Clustering(
            None, self._clustering.number, cov[-rates:] if rates else None
        )
        size = len(cov) - rates
        return fit._stationary(vector, question)[:size], cov[:size, :size], clustering

    def _stationary(self, vector: Array, question: Question) -> Array:
        """The `_vector` of the fit at one point of its covariates."""
        tail = self._seen(vector, question)
        return jnp.stack([*tail.params, *[tail.rate] * tail.family.has_rate])

    def _by_delta_method(self, question: Question) -> Estimate:
        arguments, grids = self._arguments(question)
        return map_series(_answer, arguments, grids=grids)


def slopes_of(answers: Callable[[P, PyTree], PyTree], doc: str) -> property:
    """The field `slopes`, whose estimates become `answers` on reading, so that no fit refers to
    itself."""

    def keep(fit: P, slopes: PyTree) -> None:
        vars(fit)["slopes"] = jax.tree.map(
            lambda own: Estimate(own.value, own.se, own.status),
            slopes,
            is_leaf=lambda node: isinstance(node, Estimate),
        )

    return property(lambda fit: answers(fit, vars(fit)["slopes"]), keep, doc=doc)


def with_rates(cov: Array, of_rates: Array, clustering: Clustering | None) -> Array:
    """Appends the covariance of the rates, which without clusters are independent of the rest."""
    size = len(of_rates)
    cov = jnp.pad(cov, (0, size))
    if clustering is None or clustering.rate_cov is None:
        return cov.at[-size:, -size:].set(of_rates)
    return cov.at[-size:].set(clustering.rate_cov).at[:, -size:].set(clustering.rate_cov.T)


def with_stand_ins(fit: PyTree, ok: Array) -> PyTree:
    """For a failed series, whose NaN would reach the gradient of shared arguments."""
    return jax.tree.map(lambda a: jnp.where(ok, a, 0.5) if a.dtype.kind == "f" else a, fit)


def _answer(fit: Parametric, question: Question, **grids: Array) -> Estimate:
    ok = usable(fit.status)
    fit, (question, grids) = with_stand_ins(fit, ok), frozen_unless(ok, (question, grids))
    vector, cov = fit._vector()

    def one(entry: Question) -> Estimate:
        if cov is None:
            value, se, has_slope = entry(fit, vector), jnp.nan * vector[0], jnp.array(False)
        else:
            known = jnp.where(fit.status == Status.OK, cov, 0)
            value, se, has_slope = delta_method(partial(entry, fit), vector, known)
        status = first_status(
            failure(fit.status),
            (jnp.isnan(value), Status.INVALID),
            (~jnp.isfinite(value + se), Status.IRREGULAR),
            (True, fit.status),
        )
        quantity = entry.quantity
        within = quantity.within(fit._seen(vector, entry), value, fit.n.astype(value.dtype))
        return estimate(value, se, status, within, is_exact=has_slope | quantity.is_exact())

    return question.for_each(one, grids)


def warn_of_range(name: str, answer: Estimate, own: Array) -> None:
    """The fit has reported its `own` failures; this reports only those of the question."""
    if is_quiet() or not is_readable((answer.status, own)):
        return
    status = np.asarray(answer.status)
    if not status.any():
        return
    is_new = status.T != np.asarray(own).T
    # Only a period is infinite past the end point: other answers are so for want of a mean.
    is_flat = (status == Status.IRREGULAR) & (np.isfinite(answer.value) | (name == "return_period"))
    causes = {
        "NaN with status INVALID: the argument is missing, or lies short of the threshold, where "
        "the fit is silent": status == Status.INVALID,
        "IRREGULAR, without an error: the argument lies past the fitted end point, which is "
        "itself unsure. interval() gives the range that the data allows": is_flat,
    }
    counts = {cause: np.count_nonzero(holds.T & is_new) for cause, holds in causes.items()}
    if found := [f"{n:,} of {status.size:,} results are {why}" for why, n in counts.items() if n]:
        warn(f"{name}: {'; '.join(found)}")
