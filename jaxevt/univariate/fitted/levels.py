"""Functions of a fitted tail, with delta-method errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.numerics.special import shape_exp
from jaxevt._core.pytree import Array, Data, is_readable, pytree, static
from jaxevt._core.results.estimates import Estimate, delta_method, estimate
from jaxevt._core.status import Status, failure, first_status, usable, warn
from jaxevt.distributions import GEV, GPD
from jaxevt.univariate.models.model import Params


@pytree
class Tail:
    """What a return level or a risk measure needs of a fit. `rate` is None for block maxima."""

    sign: int = static()
    params: Params
    cov: Array
    status: Array
    rate: Any = None
    n_total: Any = None
    per_year: Any = None

    def ask(self, question: Callable[..., Any], name: str, **grids: Data) -> Estimate:
        """Evaluates `question(tail, **grids)`, which gives a value and its status, with errors."""
        arguments = {"tail": per_series(self, self.status.ndim)}
        answer = map_series(_answer, arguments, grids=grids, options={"question": question})
        self.warn_of_range(name, answer.status)
        return answer

    def warn_of_range(self, name: str, status: Array) -> None:
        """The fit has reported its own failures; this reports only those of the question."""
        if not is_readable((status, self.status)):
            return
        status, own = jax.device_get((status, self.status))
        beyond = (status == Status.INVALID).sum()
        beyond -= (own == Status.INVALID).sum() * (status.size // max(own.size, 1))
        if beyond:
            warn(
                f"{name}: {beyond:,} of {status.size:,} results are NaN with status INVALID: "
                "the argument is missing, or lies short of the threshold, where the fit is silent"
            )

    @property
    def law(self) -> Any:
        """The law of the upturned data: of a block maximum, or of a value over the threshold."""
        loc, scale, shape = self.params
        return (GEV if self.rate is None else GPD)(self.sign * loc, scale, shape)

    def reduced_variate(self, period: Array) -> Array:
        """The y whose level is passed once in `period`; negative short of a GPD's threshold."""
        if self.rate is None:
            return -jnp.log(-jnp.log1p(-1 / period))
        return jnp.log(period * self.rate * (1 if self.per_year is None else self.per_year))

    def level(self, y: Array) -> Array:
        return self.params.loc + self.sign * self.params.scale * shape_exp(y, self.params.shape)

    def covers(self, y: Array) -> Array:
        rounding = 4 * jnp.finfo(y.dtype).eps
        return jnp.isfinite(y) & ((y >= -rounding) | (self.rate is None))


def return_level(tail: Tail, period: Array) -> tuple[Array, Array]:
    y = tail.reduced_variate(period)
    return tail.level(y), first_status((~tail.covers(y), Status.INVALID))


def exceedance_probability(tail: Tail, x: Array) -> tuple[Array, Array]:
    law, x = tail.law, tail.sign * x
    if tail.rate is None:
        return law.sf(x), first_status((jnp.isnan(x), Status.INVALID))
    return tail.rate * law.sf(x), first_status((~(x >= law.loc), Status.INVALID))


def _answer(tail: Tail, question: Callable[..., Any], **grids: Array) -> Estimate:
    ok, over_threshold = usable(tail.status), tail.rate is not None
    # Stand-ins for a failed series, whose NaN would reach the gradient of shared arguments.
    point = jnp.stack([*tail.params, tail.rate] if over_threshold else tail.params)
    point = jnp.where(ok, point, 0.5)
    cov = jnp.where(tail.status == Status.OK, tail.cov, 0)
    per_year = None if tail.per_year is None else jnp.where(ok, tail.per_year, 1)
    if over_threshold:
        binomial = point[3] * (1 - point[3]) / jnp.maximum(tail.n_total, 1).astype(cov.dtype)
        cov = jnp.pad(cov, (0, 1)).at[3, 3].set(binomial)

    def evaluate(point: Array) -> tuple[Array, Array]:
        rate = point[3] if over_threshold else None
        moved = Tail(tail.sign, Params(*point[:3]), cov, tail.status, rate, None, per_year)
        return question(moved, **grids)

    value, se = delta_method(lambda point: evaluate(point)[0], point, cov)
    own = evaluate(point)[1]
    return estimate(
        value, se, first_status(failure(tail.status), (True, jnp.maximum(own, tail.status)))
    )
