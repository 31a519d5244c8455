"""Event attribution: the fit of a law that moves with covariates, and the event to ask it about."""

from collections.abc import Hashable, Mapping
from functools import partial

import jax
import numpy as np

from jaxevt._core.checks import check_choice
from jaxevt._core.inputs.arrays import as_float, as_series
from jaxevt._core.inputs.censored import Censored, as_bounds, uncensored
from jaxevt._core.inputs.labels import input_axes
from jaxevt._core.inputs.matching import (
    Layout,
    by_name,
    by_observation,
    by_series,
    covariate_names,
    read_layout,
)
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import Data, Numbers, Options, is_readable
from jaxevt._core.results.labelled import labelled
from jaxevt._core.results.tabular import notes_of, with_notes
from jaxevt._core.status import RecordWarning, Status, reported, unreported, warn
from jaxevt.distributions import GEV, GPD, Distribution
from jaxevt.jobs.climates import Attribution, Case, attributed
from jaxevt.univariate.estimation.arguments import read_model, read_observations, read_series
from jaxevt.univariate.estimation.fits import fit_over_threshold, fitted
from jaxevt.univariate.estimation.open_fits import read_family
from jaxevt.univariate.fitted.reach import warn_if_far_from_rows
from jaxevt.univariate.models.covariates import as_columns
from jaxevt.univariate.models.families import POINT_PROCESS, Family
from jaxevt.univariate.models.symmetries import Mover, symmetries


@labelled(by_series=("event",))
def attribution(
    x: Data | Censored,
    covariate: Data,
    event: Data,
    *,
    factual: Data,
    counterfactual: Data,
    model: str = "shift",
    family: type[Distribution] | None = None,
    tail: str = "upper",
    threshold: Data | Varying | None = None,
    k: int | None = None,
    per_year: Data | None = None,
    run: int | None = None,
    fixed: Mapping[str, Data] | None = None,
    resolution: Data | None = None,
    axis: int | None = None,
    clusters: Data | None = None,
) -> Attribution:
    r"""How much likelier, and how much stronger, has a change of climate made an event?

    It fits a law that moves with a covariate, such as the smoothed global mean temperature, and
    compares the event under two values of that covariate. One stands for the factual climate, in
    which the event happened, and the other for a counterfactual one, such as that before warming.
    The answer is as causal as the trend is: it says nothing of why the two move together.

    For the GEV, the covariate :math:`g` moves the location :math:`\mu` and the scale :math:`\sigma`
    by a slope :math:`\beta`, and the shape stays the same. With `model="shift"`,

    .. math:: \mu(g) = \mu_0 + \beta g, \qquad \sigma(g) = \sigma_0

    and with `model="scale"`,

    .. math:: \mu(g) = \mu_0 e^{\beta g}, \qquad \sigma(g) = \sigma_0 e^{\beta g}

    Here :math:`\mu_0` and :math:`\sigma_0` hold where the covariate is 0. Several covariates have a
    slope each. `Attribution` defines the quantities that follow from the fit.

    Args:
        x: The record, (..., n): yearly maxima, or with a threshold the whole series.
        covariate: Its value at each observation, (..., n), or (..., n, p) for several. Labels are
            matched to the data's.
        event: The value to ask about, in the units of `x`. It broadcasts against the batch.
        factual, counterfactual: The covariate in the two climates, such as 1.3 and 0 degrees of
            warming. They broadcast against the batch. Several covariates are given as (..., p), or
            in a dict by their names.
        model: "shift" adds a linear trend to every value, as suits temperature. "scale" multiplies
            every value by the exponential of one, as suits rainfall: the dispersion, which is the
            scale over the location, stays fixed.
        family: A `Distribution` class: by default the `GEV` or, with a threshold, the `GPD`. To
            shift, it needs a location parameter.
        tail: "lower" asks about values below the event, as of cold or drought.
        threshold, k, per_year, run: For the GPD, as in `fit_point_process`. The tail moves as a
            whole, so the rate of exceedance moves with it. A return period is then the mean time
            in years between values beyond the event, or between clusters of them with `run`.
        fixed, resolution, axis, clusters: As for `fit_gev`. What the trend moves cannot be fixed.

    Returns:
        An `Attribution`, with the `probability_ratio`, `intensity_change` and `return_period`,
        each in the shape of the batch.

    Example:
        >>> warming = np.linspace(0, 1.2, 70)
        >>> heat = evt.GEV(35 + 2 * warming, 1.5, -0.1).sample(0)
        >>> found = evt.attribution(heat, warming, 40, factual=1.2, counterfactual=0)
        >>> lower, upper = found.probability_ratio.interval()
        >>> bool(1 < lower < found.probability_ratio.value < upper)
        True

    References:
        Philip, Kew, van Oldenborgh et al. (2020), *A protocol for probabilistic extreme
        event attribution analyses*.
    """
    is_over = threshold is not None or k is not None
    kind = read_law(family, tail, is_over, per_year=per_year, run=run)
    if k is not None and np.ndim(k):
        raise ValueError("k must be one number: for several thresholds, pass those")
    mover, tied = read_mover(kind, model)
    kept = read_model(
        kind, x, tail=tail, fixed=fixed, run=run, penalty=None, optimizer=None, clusters=clusters
    )
    if stuck := {mover.name, *(tied or ())} & set(kept.fixed):
        raise ValueError(f"fixed has {stuck.pop()!r}, which model={model!r} moves: leave it free")
    kept, layout = kept._replace(tied=tied), read_layout(x, axis)
    observed, names = read_observations(kept, x, axis), covariate_names(covariate)
    if isinstance(covariate, Mapping):
        raise TypeError("covariate is a dict: for several, pass a DataFrame or an array (n, p)")
    covariate = by_observation("covariate", covariate, layout) if layout else covariate
    columns = as_columns("covariate", covariate, observed.x.shape[-1])
    climate = partial(_as_climate, names=names, size=columns.shape[-1], layout=layout)
    case = Case(
        as_float(event, "event"),
        climate("factual", factual),
        climate("counterfactual", counterfactual),
    )
    options: Options = {"fixed": fixed, "resolution": resolution, "clusters": clusters}
    options["covariates"] = {mover.name: columns}
    if is_over:
        fit = fit_over_threshold(kept, x, threshold, k, axis, False, per_year=per_year, **options)
    else:
        fit = fitted(kept, read_series(kept, observed, **options), x, axis)
    with_notes(fit, covariates={mover.name: names})
    with unreported():
        values = (
            Censored(*as_bounds(x, axis))
            if isinstance(x, Censored)
            else as_series(x, axis, "x", False)
        )
    warn_if_far_from_rows({"factual": case.factual, "counterfactual": case.counterfactual}, columns)
    if model == "scale" and not is_over:
        _warn_of_both_signs(observed.x)
    result = attributed(fit, mover, model == "scale", case, values, columns)
    with_notes(result, name=getattr(uncensored(x), "name", None), blocks=notes_of(fit).blocks)
    return reported("attribution", result, lambda: _advice(result))


def read_law(
    family: type[Distribution] | None, tail: str, is_over: bool, **of_threshold: object
) -> Family:
    if is_over:
        if family not in (None, GPD):
            raise ValueError("over a threshold the law is the GPD: leave out family=")
        if of_threshold["per_year"] is None:
            raise ValueError(
                "a threshold needs per_year, the observations a year: 365.25 for whole years of "
                "days, or 92 for those of one summer"
            )
        return POINT_PROCESS
    if family is GPD:
        raise ValueError("the GPD is a law of exceedances: pass threshold= or k=, and per_year=")
    if unused := [name for name, value in of_threshold.items() if value is not None]:
        raise ValueError(f"{unused[0]}= goes with a threshold: pass threshold= or k=")
    return read_family(GEV if family is None else family, tail)


def read_mover(family: Family, model: str) -> tuple[Mover, tuple[str, str] | None]:
    """The parameter that takes the covariates, and any location and scale that move together."""
    check_choice("model", model, ["shift", "scale"])
    shift, factor, spread, _ = symmetries(family.law)
    if model == "shift" and shift:
        return shift, None
    if model == "scale" and factor:
        return factor, None
    if model == "scale" and shift and spread:
        return spread, (shift.name, spread.name)
    if model == "shift":
        remedy = "use model='scale'" if factor else "write the trend for fit_model"
        raise ValueError(
            f"no parameter of {family.title} adds to all its values, so it cannot shift: {remedy}, "
            "or take a law with a location, such as PearsonIII or LogNormal3"
        )
    raise ValueError(
        f"no parameter of {family.title} multiplies all its values, so it cannot scale. A scale "
        "must be called scale, or be declared positive with jaxevt.distributions.parameter"
    )


def _as_climate(
    name: str, given: Data, names: list[Hashable] | None, size: int, layout: Layout | None
) -> Numbers:
    """The covariates in one climate, (..., p)."""

    def by_cell(value: Data) -> Data:
        is_labelled = input_axes(value) or isinstance(value, Mapping)
        return by_series(name, value, layout) if layout and is_labelled else value

    if isinstance(given, Mapping) and (size > 1 or list(given) == names):
        given = by_name(name, {key: by_cell(value) for key, value in given.items()}, names)
    else:
        given = by_cell(given) if size == 1 else by_name(name, given, names)
    values = as_float(given, name)
    if size == 1:
        return values[..., None]
    if values.shape[-1:] != (size,):
        raise ValueError(
            f"{name} has shape {values.shape}, but there are {size} covariates: give a value for "
            f"each{f', in a list or a dict of {names}' if names else ''}"
        )
    return values


def _warn_of_both_signs(x: Numbers) -> None:
    if is_readable(x):
        below, above = np.sum(np.asarray(x) < 0, axis=-1), np.sum(np.asarray(x) > 0, axis=-1)
        if np.any(np.minimum(below, above) > 0.1 * (below + above)):
            warn(
                "model='scale' multiplies the distance from 0, but x lies on both sides of it, as "
                "anomalies do: pass the values themselves, or use model='shift'",
                RecordWarning,
            )


def _advice(result: Attribution) -> str:
    if not is_readable(result.status):
        return ""
    status, own = np.broadcast_arrays(*jax.device_get((result.status, result.fit.status)))
    return advice_on_events(status[own < status])


def advice_on_events(statuses: np.ndarray) -> str:
    """For statuses whose cause lies in the event. Those of a fit have their own messages."""
    causes = {
        Status.IRREGULAR: "The event lies past the fitted end point in the factual climate, so its "
        "period is infinite: include it in the record, or report the bounds of the intervals",
        Status.INVALID: "The event or a climate is missing, or the event is short of the threshold",
    }
    return ". ".join(why for code, why in causes.items() if np.any(statuses == code))
