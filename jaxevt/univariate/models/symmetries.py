"""Which parameters shift a law, and which multiply it.

Their names need not tell: the `loc` of a log-Pearson III law multiplies it. So a law's density is
asked, at a few members of the family.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxevt._core.compilation.user_code import version_of
from jaxevt._core.pytree import Array, Options
from jaxevt.distributions.base import Distribution
from jaxevt.distributions.derived import log_density
from jaxevt.distributions.extreme import ShapeLaw
from jaxevt.distributions.kappa import Kappa
from jaxevt.univariate.models.families import Family

_VALUES = np.array([-7, -2.1, -0.6, 0.07, 0.2, 0.45, 0.6, 0.83, 1.15, 1.7, 2.3, 3.1, 4.4, 6.5, 11])
_MEMBERS = np.array([[0.31, 0.52, 0.17], [0.64, 0.13, 0.36]])


class Mover(NamedTuple):
    """A parameter, and how far a unit of its link scale moves the values, or their log."""

    name: str
    gain: float = 1.0


class Symmetries(NamedTuple):
    """Each is None if the family has no such parameter.

    Attributes:
        shift: That which adds to every value.
        factor: That which multiplies every value.
        spread: That which multiplies their distances from `shift`, whose gain is then 1.
        is_symmetric: Whether the law is its own mirror image about `shift`.
    """

    shift: Mover | None = None
    factor: Mover | None = None
    spread: Mover | None = None
    is_symmetric: bool = False


def symmetries(law: type[Distribution]) -> Symmetries:
    if issubclass(law, (ShapeLaw, Kappa)) and not law._users_methods():
        return Symmetries(Mover("loc"), None, Mover("scale"))
    return _measured(cast(Hashable, law), version_of(law), jnp.result_type(float))


@functools.lru_cache(64)
def _measured(law: type[Distribution], version: Hashable, dtype: DTypeLike) -> Symmetries:
    family = Family(law)
    members = np.stack([np.resize(member, len(family.names)) for member in _MEMBERS], axis=1)
    at, x = np.repeat(members, _VALUES.size, axis=1), np.tile(_VALUES, len(_MEMBERS))

    def density(inputs: Array) -> Array:
        return log_density(law(**family.unlinked(inputs[:-1])._asdict()), inputs[-1])

    def survey(inputs: Array) -> tuple[Array, Array, Array]:
        slopes = jax.vmap(jax.jacfwd(density), 1, 1)(inputs)
        mirrored = [density(inputs.at[-1].set(2 * own - inputs[-1])) for own in inputs[:-1]]
        return density(inputs), slopes, jnp.stack(mirrored)

    with jax.ensure_compile_time_eval():
        inputs = jnp.asarray(np.vstack([at, x]), dtype)
        quickly: Options = {"xla_backend_optimization_level": 0}
        value, slopes, mirrored = jax.device_get(
            jax.jit(survey).lower(inputs).compile(quickly)(inputs)
        )
    inside = np.isfinite(value + slopes.sum(axis=0)) & (value > -30)
    at, x, slopes = at[:, inside], x[inside], slopes[:, inside]

    def mover(effect: np.ndarray) -> Mover | None:
        """The parameter whose slope is a constant multiple of this one."""
        for name, slope in zip(family.names, slopes, strict=False):
            gain = slope @ effect / max(effect @ effect, 1e-30)
            if effect.size > 3 and np.linalg.norm(slope - gain * effect) < 1e-3 * abs(slope).max():
                return Mover(name, round(gain) if abs(gain - round(gain)) < 1e-4 else float(gain))
        return None

    shift, factor = mover(-slopes[-1]), mover(-1 - x * slopes[-1])
    if shift is None or shift.gain != 1 or family.ranges[shift.name].link_name:
        return Symmetries(shift, factor)
    place = family.names.index(shift.name)
    spread = mover(-1 - (x - at[place]) * slopes[-1])
    is_symmetric = np.allclose(mirrored[place, inside], value[inside], 1e-3, 1e-3)
    return Symmetries(shift, factor, spread if spread and spread.gain == 1 else None, is_symmetric)
