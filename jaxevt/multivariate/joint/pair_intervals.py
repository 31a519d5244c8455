"""The intervals of a parametric joint fit's answers, by each method."""

import jax
import jax.numpy as jnp

from jaxevt._core.batching.axes import with_spare_axes
from jaxevt._core.batching.mapping import map_series
from jaxevt._core.numerics.linalg import matmul, square_root
from jaxevt._core.pytree import Array, Key
from jaxevt._core.results.estimates import Interval
from jaxevt._core.status import Status, nan_unless, unreported
from jaxevt.multivariate.joint.bivariate_fit import BivariateFit
from jaxevt.multivariate.joint.joint_model import Resampled, with_centre
from jaxevt.multivariate.joint.pair_profile import profile_bounds
from jaxevt.univariate.fitted.questions import Question
from jaxevt.univariate.inference.bounds import warn_of_bounds
from jaxevt.univariate.inference.ellipsoid import ellipsoid_sides
from jaxevt.univariate.inference.replicates import summarise_chance
from jaxevt.univariate.inference.resampling import Replicate

_NO_BOUNDS = (
    "A level lies below its threshold, or the likelihood is flat at the edge of the family: try "
    "one that includes independence, such as Logistic"
)


def interval_by(method: str, fit: BivariateFit, question: Question, level: float) -> Interval:
    if method == "simulation":
        return simulated(fit, question, None, None).interval(level, method)
    if method == "ellipsoid":
        sides = ellipsoid_sides(fit, question, level)
    elif (pairs := fit._pairs) is None:
        raise ValueError("with clusters, an interval needs the data: use fit.with_data(x)")
    else:
        arguments, grids = fit._arguments(question)
        arguments |= pairs.arguments | {"level": level, "bartlett": float(fit._bartlett_constant())}
        sides = map_series(profile_bounds, arguments, grids=grids, options={"width": pairs.width})
    warn_of_bounds("interval", sides, fit._bare().status, lambda status: _NO_BOUNDS)
    return Interval(sides.lower, sides.upper)


def simulated(
    fit: BivariateFit, question: Question, replicates: int | None, key: Key | None
) -> Resampled:
    """A chance under draws of the parameters."""
    if fit._clustering is not None:
        raise ValueError("with clusters, only the profile holds: leave out replicates and key")
    arguments, grids = fit._arguments(question)
    replicate = with_centre(1000 if replicates is None else replicates, 0 if key is None else key)
    drawn = map_series(_drawn, with_spare_axes(arguments) | {"replicate": replicate}, grids=grids)
    with unreported():
        found = summarise_chance(drawn, fit.status.ndim, has_known_margins=fit.margins is None)
    return Resampled(found, ("simulation",))


def _drawn(fit: BivariateFit, question: Question, replicate: Replicate, **grids: Array) -> Array:
    """The draw is normal on scales that keep each parameter in its range."""
    vector, cov = fit._vector()
    noise = jax.random.normal(replicate.own_key, vector.shape, jnp.float32).astype(cov.dtype)
    step = matmul(square_root(jnp.nan_to_num(cov)), noise * (replicate.number > 0))
    moved = fit._moved(vector, step)
    return nan_unless(fit.status == Status.OK, question.for_each(lambda q: q(fit, moved), grids))
