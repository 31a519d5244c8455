"""The fits of any law, and of any function that gives one."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from optax import GradientTransformation

from jaxevt._core.checks import as_count, check_choice
from jaxevt._core.inputs.arrays import as_float
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.matching import read_layout
from jaxevt._core.pytree import Data, Options, PyTree, Real, is_traced
from jaxevt._core.results.labelled import labelled
from jaxevt._core.status import Status
from jaxevt.distributions import Distribution, Reflected
from jaxevt.univariate.estimation.any_law import has_quantiles
from jaxevt.univariate.estimation.arguments import (
    as_clusters,
    as_resolution,
    read_model,
    read_observations,
    read_params,
    read_series,
)
from jaxevt.univariate.estimation.fits import fitted
from jaxevt.univariate.estimation.functions import FEW_PARAMETERS, MOST_WITH_HESSIAN
from jaxevt.univariate.estimation.mistakes import (
    with_advice,
)
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.fitted.model_fit import ModelFit
from jaxevt.univariate.models import families
from jaxevt.univariate.models.function import Function, as_arrays


@labelled()
def fit_distribution(
    x: Data | Censored,
    *,
    family: type[Distribution],
    method: str = "mle",
    axis: int | None = None,
    tail: str = "upper",
    fixed: Mapping[str, Data] | None = None,
    covariates: Mapping[str, Data] | None = None,
    penalty: Callable[[PyTree], Real] | None = None,
    optimizer: GradientTransformation | None = None,
    resolution: Data | None = None,
    init: Mapping[str, Data] | None = None,
    clusters: Data | None = None,
) -> Fit:
    r"""Fits any law, one of `jaxevt.distributions` or your own, by likelihood or L-moments.

    Use it when a guideline prescribes another law, such as log-Pearson III for floods, or to
    compare laws. The result answers all the questions that one from `fit_gev` does. By default
    the estimate :math:`\hat\theta` of the parameters :math:`\theta` maximises the log-likelihood
    of the values :math:`x_i` under the law's density :math:`f`:

    .. math:: \hat\theta = \arg\max_\theta \sum_i \log f(x_i; \theta)

    Args:
        x: The values, (..., n), such as annual maxima, with NaN for missing ones; or `Censored`
            bounds on them.
        family: The law to fit: a `Distribution` class, not an instance.
        method: "mle" for maximum likelihood. "lmoments" gives the law the sample's first L-moments
            (see `lmoments`), one for each free parameter, with large-sample errors. It takes
            ``fixed`` and ``tail``, and the status is `BOUNDARY` if no member of the family has
            those L-moments. For `LogPearsonIII` they are those of the logs. For the GEV it is the
            "pwm" of `fit_gev`.
        axis, fixed, penalty, optimizer, resolution, clusters: As for `fit_gev`.
        tail: "lower" asks about small values. A law on the whole line is then fitted to ``-x``, as
            in `fit_gev`, and ``loc`` is given in the data's sign. A law that starts at 0 or at
            ``loc``, as the Weibull does, is fitted to ``x`` itself, and its own lower tail answers.
        covariates: As for `fit_gev`. They act on the log of a positive parameter, and on the logit
            of one that has two limits.
        init: Values to start from, by parameter name. The search rarely needs them.

    Returns:
        A `Fit` with the batch's shape, whose ``params`` have the law's own names.

    Example:
        >>> from jaxevt.distributions import PearsonIII
        >>> floods = PearsonIII(500, 150, 0.8).sample(0, (3, 80))
        >>> evt.fit_distribution(floods, family=PearsonIII)
        <PearsonIII fit (mle) of batch (3,): 3 OK>

    References:
        Hosking (1990), *L-moments: analysis and estimation of distributions using linear
        combinations of order statistics*.
    """
    kind = read_family(family, tail)
    options: Options = {"covariates": covariates, "resolution": resolution, "clusters": clusters}
    search: Options = {"method": method, "penalty": penalty, "optimizer": optimizer, "init": init}
    model = read_model(kind, x, tail=tail, fixed=fixed, **options, **search)
    if model.method == "lmoments" and not has_quantiles(family):
        raise TypeError(f"L-moments need the quantiles of {kind.title}: give it logcdf or ppf")
    observed = read_observations(model, x, axis)
    series = read_series(model, observed, fixed=fixed, **options)
    series = series._replace(init=read_params(model, "init", init))
    if both := set(series.init) & set(model.fixed):
        raise ValueError(f"{both.pop()!r} is in both init and fixed: give it in one")
    return with_advice("fit_distribution", fitted(model, series, x, axis), series)


def read_family(law: type[Distribution], tail: str) -> families.Family:
    if not (isinstance(law, type) and issubclass(law, Distribution) and law._ranges()):
        raise TypeError(
            "family must be a Distribution class whose parameters are annotated, such as "
            f"evt.distributions.PearsonIII, but got {law!r}"
        )
    if law is Reflected:
        raise TypeError("family cannot be Reflected: pass the law itself, with tail='lower'")
    if not (law._defines("logpdf") or law._defines("pdf") or has_quantiles(law)):
        raise TypeError(f"{law.__name__} defines no density and no cdf: give it logpdf or logcdf")
    family = families.of_law(law)
    return families.of_law(law, True) if tail == "lower" and family.has_floor else family


@labelled(data="x")
def fit_model(
    model: Callable[[PyTree, PyTree], Distribution],
    x: Data | Censored,
    init: PyTree,
    *,
    covariates: PyTree = None,
    clusters: Data | None = None,
    axis: int | None = None,
    tail: str | None = None,
    penalty: Callable[[PyTree], Real] | None = None,
    optimizer: GradientTransformation | None = None,
    steps: int | None = None,
    resolution: Data | None = None,
) -> ModelFit:
    r"""Fits your own function, from parameters and covariates to a law, by maximum likelihood.

    Use it when the linear covariates of `fit_gev` cannot express your model, as when warming
    multiplies both location and scale. The estimate :math:`\hat\theta` of the parameters
    :math:`\theta` is

    .. math:: \hat\theta = \arg\max_\theta \sum_i \log f(x_i; \theta, c_i)

    where :math:`f` is the density of the law that your function gives for observation
    :math:`x_i` with covariates :math:`c_i`. Parameters and data may be in any units, and the start
    may be rough. Parameters that the data cannot tell apart give the status `DEGENERATE`.

    Args:
        model: A JAX function. ``model(params, covariates)`` returns a `Distribution` that
            broadcasts against one series. Each row's law must come from that row's covariates
            alone: centre them on a constant, and not on their own mean inside the function.
        x: The observations, (..., n), with NaN for missing ones; or `Censored` bounds on them.
        init: The parameters to start from: a dict of numbers, or any other pytree (nested dicts,
            lists and tuples of arrays). All series share it.
        covariates: An array or a pytree of arrays, each (..., n) or (..., n, p). A DataFrame
            reaches the model as a dict of columns. Labels are matched to the data's, and rows with
            NaN are left out.
        axis: The axis of the observations.
        tail: "lower" makes return levels those of small values. That is the default if the model
            returns a `Reflected` law, as for minima; otherwise the default is "upper".
        penalty: A function of the parameters that is added to the negative log-likelihood.
        optimizer: An optax optimiser to search with instead of Newton's method. It sees the mean
            negative log-likelihood, and up to 12 parameters in standard units. A neural network,
            which has no single optimum, keeps its trained weights and gets the status
            `IRREGULAR`: it has no errors.
        steps: The most steps that the optimiser takes: 5,000 by default.
        resolution, clusters: As for `fit_gev`.

    Returns:
        A `ModelFit` with the batch's shape, whose ``params`` are laid out like ``init``.

    Example:
        Extreme rain that grows by 7% for each degree of warming:

        >>> def scaled(p, warming):
        ...     factor = jax.numpy.exp(p["rate"] * warming)
        ...     return evt.GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])
        >>> warming = np.linspace(0, 1.2, 500)
        >>> truth = {"loc": 60, "scale": 15, "shape": 0.1, "rate": 0.07}
        >>> rain = scaled(truth, warming).sample(0)
        >>> init = {"loc": 1, "scale": 1, "shape": 0, "rate": 0}
        >>> fit = evt.fit_model(scaled, rain, init, covariates=warming)
        >>> print(f"rate {fit.params['rate']:.2f}, standard error {fit.se['rate']:.2f}")
        rate 0.09, standard error 0.04
        >>> print(fit.at([0, 1.2]).return_level(100).value.round())
        [149. 165.]

    References:
        Coles (2001), *An Introduction to Statistical Modeling of Extreme Values*.

        White (1982), *Maximum likelihood estimation of misspecified models*.
    """
    if not callable(model) or isinstance(model, type):
        raise TypeError(
            f"model must be a function of (params, covariates), but got {model!r}. For a law by "
            "itself, use fit_distribution"
        )
    check_choice("tail", tail, [None, "upper", "lower"])
    if steps is not None and optimizer is None:
        raise ValueError("steps= counts those of an optimiser: pass optimizer= too")
    options: Options = {"penalty": penalty, "optimizer": optimizer}
    kept = read_model(families.FUNCTION, x, tail="upper", **options)
    observed = read_observations(kept, x, axis)
    n, dtype = observed.x.shape[-1], observed.x.dtype
    start = jax.tree.map(lambda a: as_float(a, "init").astype(dtype), as_arrays("init", init))
    size = _check_start(start, optimizer)
    given = as_arrays("covariates", covariates, read_layout(x, axis))
    function = Function.of(model, given, n)
    now, law = function.for_series(start, given, n)
    if isinstance(law, Reflected) and tail == "upper":
        raise ValueError("the model returns a Reflected law, which is for tail='lower'")
    if tail == "lower" or isinstance(law, Reflected):
        kept = kept._replace(tail="lower", mirrored=True)
        observed = observed._replace(
            x=-observed.x, bounds=observed.bounds and (-observed.bounds[1], -observed.bounds[0])
        )
    if clusters is not None and size > MOST_WITH_HESSIAN:
        raise ValueError(f"clusters= changes only the errors, and {size:,} parameters have none")
    kept = kept._replace(
        function=function,
        clustered=clusters is not None,
        steps=None if steps is None else as_count("steps", steps),
    )
    series = observed._replace(
        covariates=given,
        resolution=as_resolution(resolution, observed.x.shape),
        init=start,
        function=now,
        clusters=as_clusters(clusters, n),
    )
    fit = fitted(kept, series, x, axis)
    # A network has no errors by its nature, which is no news to whoever trains one.
    is_network = optimizer is not None and size > FEW_PARAMETERS
    return with_advice("fit_model", fit, series, [Status.IRREGULAR] * is_network)


def _check_start(start: PyTree, optimizer: GradientTransformation | None) -> int:
    leaves = jax.tree.leaves(start)
    size = sum(leaf.size for leaf in leaves)
    if not size or not (is_traced(start) or all(np.isfinite(leaf).all() for leaf in leaves)):
        raise ValueError('init must hold finite numbers to start from, such as {"loc": 1, ...}')
    if size > MOST_WITH_HESSIAN and optimizer is None:
        raise ValueError(
            f"{size:,} parameters are too many for Newton's method: pass an optimizer, such as "
            "optax.adam(1e-2) or optax.lbfgs()"
        )
    return size
