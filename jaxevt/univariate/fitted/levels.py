"""Functions of a fitted tail, with delta-method errors."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevt._core.batching.axes import per_series
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.optimize.implicit import increasing_root
from jaxevt._core.pytree import Array, Numbers, is_readable, pytree, static
from jaxevt._core.results.estimates import Estimate, Span, delta_method, estimate
from jaxevt._core.status import Status, failure, first_status, is_quiet, usable, warn
from jaxevt.distributions.base import guarded
from jaxevt.univariate.models.families import Family

IN_THE_TAIL = "levels"  # in place of a `Span`: the values that the fitted tail speaks of


@pytree
class Tail:
    """What a return level or a risk measure needs of a fit. `rate` is None for block maxima.

    Where a profile moves the rate, `fitted_rate` still says which levels the fit speaks of.
    """

    family: Family = static()
    sign: int = static()
    params: Any
    cov: Any
    status: Any
    rate: Any = None
    n_total: Any = None
    per_year: Any = None
    fitted_rate: Any = None

    def ask(
        self,
        question: Callable[..., Any],
        name: str,
        within: Span | str | None = None,
        **grids: Numbers,
    ) -> Estimate:
        """Evaluates `question(tail, **grids)` with errors.

        That gives a value and its status, and may add where the value needs no data.
        """
        options = {"question": question, "is_level": (is_level := within == IN_THE_TAIL)}
        arguments = {
            "tail": per_series(self, self.status.ndim),
            "within": None if is_level else within,
        }
        answer = map_series(_answer, arguments, grids=grids, options=options)
        _warn_of_range(name, answer, self.status)
        return answer

    @property
    def law(self) -> Any:
        """The law of the upturned data: of a block maximum, or of a value over the threshold."""
        return self.family.upturned_law(self.params, self.sign)

    @property
    def yearly(self) -> Any:
        """The draws from the law in one unit of a return period."""
        return (
            1 if self.rate is None else self.rate * (1 if self.per_year is None else self.per_year)
        )

    def covers(self, chance: Array) -> Array:
        """Whether a level has this chance under the law. Short of a GPD's threshold none has."""
        rounding = 4 * jnp.finfo(chance.dtype).eps
        chance = chance if self.fitted_rate is None else chance * (self.rate / self.fitted_rate)
        return (chance > 0) & (chance < 1 if self.rate is None else chance <= 1 + rounding)

    def passings(self, x: Array, period: Array, is_path: bool) -> Array:
        """How often x is expected to be passed in a period, perhaps along a path of laws."""
        law, x = self.law, self.sign * x
        chance = self.family.pooled(law, x[..., None]) if is_path else guarded(law, "sf", x)
        return chance * period * self.yearly

    def level(self, chance: Array) -> tuple[Array, Array]:
        status = first_status((~self.covers(chance), Status.INVALID))
        return self.sign * self.family.level(self.law, chance), status


def _warn_of_range(name: str, answer: Estimate, own: Array) -> None:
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
        "itself unsure. profile_interval gives the range that the data allows": is_flat,
    }
    counts = {cause: np.count_nonzero(holds.T & is_new) for cause, holds in causes.items()}
    if found := [f"{n:,} of {status.size:,} results are {why}" for why, n in counts.items() if n]:
        warn(f"{name}: {'; '.join(found)}")


def return_level(tail: Tail, period: Array) -> tuple[Array, Array]:
    return tail.level(1 / (period * tail.yearly))


def exceedance_probability(tail: Tail, x: Array) -> tuple[Array, Array]:
    law, x = tail.law, tail.sign * x
    if tail.rate is None:
        return guarded(law, "sf", x), first_status((jnp.isnan(x), Status.INVALID))
    return tail.rate * law.sf(x), first_status((~(x >= law.loc), Status.INVALID))


def return_period(tail: Tail, x: Array) -> tuple[Array, Array]:
    chance, status = exceedance_probability(tail, x)
    chance *= 1 if tail.per_year is None else tail.per_year
    period = jnp.where(chance > 0, 1 / jnp.where(chance > 0, chance, 1), jnp.inf)
    return period, first_status(failure(status), (chance == 0, Status.IRREGULAR))


def level_over_path(family: Family, law: Any, chance: Array) -> Array:
    """The upturned level that the laws of a path, (m,), pass with this chance on average."""
    chance = chance[..., None]
    # It lies among the levels of the single laws. The margins keep it off the ends of that range.
    constant, p = lax.stop_gradient((law, chance))
    low = jnp.min(family.level(constant, jnp.minimum(2 * p, (1 + p) / 2)), axis=-1)
    width = jnp.max(family.level(constant, p / 2), axis=-1) - low

    def mismatch(share: Array) -> Array:
        return jnp.log(chance[..., 0] / family.pooled(law, (low + width * share)[..., None]))

    level = low + width * increasing_root(mismatch, 0, 1, 0 * low + 0.5, steps=100)
    if not family.has_rate:
        return level
    return jnp.where(jnp.all(level[..., None] >= law.loc, -1) & (p[..., 0] < 1), level, jnp.nan)


def with_rate(point: Array, cov: Array, rate: Array, n_total: Array) -> tuple[Array, Array]:
    """Appends a rate of exceedance, with its binomial variance, to other estimates."""
    binomial = rate * (1 - rate) / jnp.maximum(n_total, 1).astype(cov.dtype)
    return jnp.append(point, rate), jnp.pad(cov, (0, 1)).at[-1, -1].set(binomial)


def _range_of_level(tail: Tail, value: Array) -> tuple[Any, Any]:
    """A GPD's levels pass its threshold, but for those that a lower rate could bring under it."""
    loc, scale, _ = tail.params
    error_of_log_rate = (tail.rate * tail.n_total) ** -0.5
    end = jnp.minimum(tail.sign * value - 4 * error_of_log_rate * scale, tail.sign * loc)
    far = jnp.full_like(end, jnp.inf)
    return (end, far) if tail.sign > 0 else (-far, -end)


def _answer(
    tail: Tail, within: Any, question: Callable[..., Any], is_level: bool, **grids: Array
) -> Estimate:
    ok, size = usable(tail.status), len(tail.params)
    # Stand-ins for a failed series, whose NaN would reach the gradient of shared arguments.
    point = jnp.where(ok, jnp.stack(tail.params), 0.5)
    cov = jnp.where(tail.status == Status.OK, tail.cov, 0)
    per_year = None if tail.per_year is None else jnp.where(ok, tail.per_year, 1)
    if tail.rate is not None:
        point, cov = with_rate(point, cov, jnp.where(ok, tail.rate, 0.5), tail.n_total)

    def evaluate(point: Array) -> tuple[Array, ...]:
        params, rate = tail.params._make(point[:size]), None if tail.rate is None else point[size]
        return question(
            Tail(tail.family, tail.sign, params, None, None, rate, None, per_year), **grids
        )

    value, se, has_slope = delta_method(lambda point: evaluate(point)[0], point, cov)
    _, own, *is_known = evaluate(point)
    status = first_status(failure(tail.status), (True, jnp.maximum(own, tail.status)))
    if is_level and tail.rate is not None:
        within = _range_of_level(tail, value)
    return estimate(
        value, se, status, within, is_exact=has_slope | is_known[0] if is_known else has_slope
    )
