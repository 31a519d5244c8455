"""The posterior of a likelihood fit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxevt._core.batching.axes import per_series
from jaxevt._core.checks import as_count, as_key
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.numerics.linalg import positive_inverse
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.pytree import Array, Data, Key, PyTree, not_none
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status, first_status, nan_unless, reported, usable
from jaxevt.distributions.base import Distribution
from jaxevt.univariate.bayes.draws import Posterior, gathered
from jaxevt.univariate.bayes.priors import Prior, read_prior
from jaxevt.univariate.bayes.sampler import sample
from jaxevt.univariate.bayes.support import within_support
from jaxevt.univariate.estimation.again import fit_and_series
from jaxevt.univariate.estimation.batches import map_model, penalty_of
from jaxevt.univariate.estimation.maximum_likelihood import set_up
from jaxevt.univariate.estimation.optimum import at_optimum
from jaxevt.univariate.fitted.base import Fitted, check_independent
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.fitted.questions import AS_FITTED
from jaxevt.univariate.inference.free_rate import FreeRate
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.series import Series

_ELEMENTS_AT_ONCE = 1 << 14
_ADVICE = {
    Status.NOT_CONVERGED: "The draws did not mix, as happens when a short record leaves the "
    "posterior improper or very irregular: give the shape, or each parameter, a prior",
    Status.BOUNDARY: "The posterior runs off to infinity, or a fit_model has no estimate to start "
    "from: use a proper prior, or a penalty in the fit",
    Status.INVALID: "The data or covariates are not the fit's, or are invalid",
}


@labelled(data="x")
def posterior(
    fit: Fit | ModelFit,
    x: Data | Censored | None = None,
    *,
    prior: Prior | None = None,
    draws: int = 4000,
    key: Key = 0,
    covariates: PyTree = None,
    axis: int | None = None,
) -> Posterior:
    r"""Draws the parameters of each series from their Bayesian posterior.

    Use it to bring in what you know beyond the record, or for a design level that allows for the
    doubt about the parameters. Given the data :math:`x`, the density of the parameters
    :math:`\theta` is in proportion to the fit's likelihood :math:`L` times the prior :math:`\pi`:

    .. math:: p(\theta \mid x) \propto L(\theta; x) \, \pi(\theta)

    The sampler fits a mixture to that density by importance sampling, and resamples its points.
    Unless the match is close, each then takes Metropolis-Hastings steps of its own. The draws are
    all but independent, so there is no burn-in and no thinning.

    A series whose draws cannot be trusted is `NOT_CONVERGED`. One whose likelihood has no maximum
    is still sampled, except for `fit_model`. All series of a batch share their random numbers, and
    the gradient is zero.

    Args:
        fit: Any fit by likelihood. Its fixed values stay fixed, and its penalty is minus the log
            of a factor of the prior. For a `GPD`, the rate of exceedance is drawn too.
        x, covariates, axis: Only for a fit that has lost its data, as for `Fit.with_data`.
        prior: By default it is flat in the location, the log of the scale, the shape and any
            slopes; for `fit_model`, in your parameters. There are two ways to give another.

            One is a dict of independent laws, each for a parameter, for its slopes
            ("loc_slopes"), or for the level of a return period, as in
            ``{"shape": Normal(0.1, 0.2), 500: Normal(480, 80)}``. A parameter's law replaces its
            flat prior, and a level's density multiplies the rest. The laws broadcast against the
            batch, by label if their parameters have labels. They may be frozen laws of SciPy's.
            With covariates, a parameter's law is for its value where they are 0, so centre them.

            The other is a function of the parameters, as for `Fit.estimate`. It returns the log of
            a factor that multiplies the flat prior.
        draws: How many to return for each series.
        key: A seed or JAX random key.

    Returns:
        A `Posterior`, whose draws are shaped batch + (draws,).

    Example:
        >>> fit = evt.fit_gev(evt.GEV(100, 20, 0.1).sample(0, (40,)))
        >>> belief = evt.posterior(fit, prior={"shape": evt.distributions.Normal(0.1, 0.15)})
        >>> belief.draws.shape.shape, belief.return_level([10, 100]).interval(0.9).upper.shape
        ((4000,), (2,))

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008), *Adaptive importance sampling in general
        mixture classes*.

        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.
    """
    fit, series = fit_and_series("a posterior", fit, x, covariates, axis)
    size = as_count("draws", draws, minimum=2)
    if fit.model.method != "mle":
        raise ValueError(f"the fit's method is {fit.model.method!r}: a posterior needs 'mle'")
    check_independent(fit, "a posterior")
    if fit.cov is None:
        raise ValueError(
            "the fit has too many parameters for this sampler, which suits some dozens"
        )
    question, laws = read_prior(fit, prior, fit._observations and fit._observations.layout)
    arguments = {
        "fit": per_series(fit._bare(), fit.status.ndim),
        "penalty": penalty_of(fit),
        "prior": question,
        "laws": laws,
        "key": as_key(key),
    }
    options = {"draws": size}
    found = map_model(
        _draw, fit.model, series, arguments, options=options, effort=max(size, 2048), packed=1 << 20
    )
    result = gathered(fit, *found)

    def advice() -> str:
        codes = set(np.unique(result.status).tolist()) - {Status.OK}
        return ". ".join(_ADVICE[code] for code in sorted(codes)) if codes <= set(_ADVICE) else ""

    return reported("posterior", result, advice)


def _draw(
    series: Series,
    fit: Fitted,
    penalty: Partial | None,
    prior: Partial | None,
    laws: list[Distribution] | None,
    key: Array,
    model: Model,
    width: int | None,
    draws: int,
) -> tuple[Array, Array, Array]:
    """Draws (draws, p) of the fit's `_vector`, how many they are worth, and the status."""
    series, fit, penalty, prior, laws = lax.stop_gradient((series, fit, penalty, prior, laws))
    problem, centre = at_optimum(model, series, fit, penalty, width)
    cov, is_sharp = positive_inverse(problem.derivatives(centre)[2])
    has_mode, n = usable(fit.status), fit.n.astype(centre.dtype)
    # A user's model or penalty may have changed since the fit.
    is_other = has_mode & ~(
        abs(problem.loglik(centre, problem.value(centre)) - fit.loglik) < 1e-2 + 1e-5 * n
    )
    can_start = has_mode
    if series.function is None:
        can_start = fit.status <= Status.NOT_CONVERGED
        starts = set_up(model, series, model._family.select(series, width), penalty).starts
        centre = jnp.where(has_mode, centre, starts[0])
    # Near an end point the curvature at the mode says little of the bulk.
    is_sharp &= (fit.status == Status.OK) | (series.function is not None)
    cov = jnp.where(is_sharp, cov, jnp.eye(centre.size, dtype=n.dtype) / n)
    size, elements = centre.size, problem.points.x.size
    as_theta = partial(within_support, problem)
    if isinstance(fit, Fit) and model._family.has_rate:
        problem = free = FreeRate(problem, not_none(fit.rate), not_none(fit.n_total))  # type: ignore[assignment]
        centre, cov = jnp.pad(centre, (0, 1)), free.widened(cov)

    def log_density(point: Array) -> Array:
        theta, log_jacobian = as_theta(point)
        own = log_jacobian - problem.value(theta)
        return (
            own
            if prior is None
            else own + jnp.sum(prior(laws, fit._seen(problem.vector(theta), AS_FITTED)))
        )

    def target(points: Array) -> Array:
        return map_grid(log_density, points.T, max(_ELEMENTS_AT_ONCE // elements, 1))

    points, effective, is_mixed = sample(target, centre, cov, key, draws, can_start & ~is_other)
    points = jax.vmap(as_theta, 1, (1, 0))(points)[0]
    # A flat direction ends only where its exponential overflows.
    ranges = [model._family.ranges[name] for name in model.free for _ in range(_size(series, name))]
    logs = np.array([i for i in range(size) if ranges and ranges[i].link_name], int)
    runs_off = jnp.mean(jnp.any(abs(points - centre[:, None])[logs] > 25, axis=0)) > 0.01
    status = first_status(
        (~can_start, fit.status),
        (is_other, Status.INVALID),
        (~is_mixed, Status.NOT_CONVERGED),
        (runs_off, Status.BOUNDARY),
    )
    vectors = jax.vmap(problem.vector, 1)(points)
    effective = nan_unless(can_start & ~is_other, effective)
    return nan_unless(status == Status.OK, vectors), effective, status


def _size(series: Series, name: str) -> int:
    return 1 + (series.covariates[name].shape[-1] if name in series.covariates else 0)
