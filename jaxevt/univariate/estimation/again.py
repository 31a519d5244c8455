"""The data of a fit as a `Series` again, for whatever checks, profiles or resamples it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxevt._core.batching.axes import per_series
from jaxevt._core.inputs.arrays import as_upper_tail
from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.matching import read_layout
from jaxevt._core.inputs.varying import Varying
from jaxevt._core.pytree import Array, Data, PyTree, is_readable, not_none, replaced
from jaxevt._core.status import Status
from jaxevt.univariate.estimation.arguments import as_clusters, read_observations, read_series
from jaxevt.univariate.estimation.batches import map_model
from jaxevt.univariate.estimation.optimum import with_clustered_errors
from jaxevt.univariate.fitted.base import F, Fitted
from jaxevt.univariate.fitted.data import Checksums, Observations, checksums_of
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.models.function import as_arrays
from jaxevt.univariate.models.model import Model
from jaxevt.univariate.models.parameters import as_mapping
from jaxevt.univariate.models.series import Series

_CHANGED = (
    "the data has been edited in place since it was fitted, and a fit refers to a large array "
    "without copying it: fit again, or pass the values as they were to fit.with_data"
)
_OTHER = "x is not the data of the fit: pass the same values and covariates, in the same units"
_OF_PEAKS = ". With a separation, that is dated.decluster(...) of the record"


def fit_and_series(
    purpose: str,
    fit: F,
    x: Data | Censored | None = None,
    covariates: PyTree = None,
    axis: int | None = None,
) -> tuple[F, Series]:
    """The fit with its own data, or with that which the user passes again; and that data."""
    if not isinstance(fit, Fitted):
        raise TypeError(f"fit must be a jaxevt Fit or ModelFit, but got {type(fit).__name__}")
    if x is not None:
        fit = with_given_data(fit, x, covariates, axis)
    elif covariates is not None or axis is not None:
        raise ValueError("covariates= and axis= go with x: the fit has its own, so leave them out")
    if (data := fit._observations) is None:
        raise ValueError(
            f"{purpose} needs the data, which this fit does not have, as after jit, without_data() "
            "or an old pickle: use fit.with_data(x). A fit from at() has none of its own"
        )
    if x is None and data.may_have_changed:
        fit = _checked(fit, data, _CHANGED)
    return fit, _as_series(fit, data)


def with_given_data(
    fit: F, x: Data | Censored, covariates: PyTree, axis: int | None, clusters: Data | None = None
) -> F:
    model, own = fit.model, fit._observations
    if isinstance(x, Censored) != model.censored:
        kind = "Censored" if model.censored else "not Censored"
        raise ValueError(f"x is not the data of the fit, which was {kind}: pass the same again")
    if clusters is not None and not model.clustered:
        raise ValueError("the fit has no clusters: fit again with clusters=, or leave them out")
    series = read_observations(model, x, axis)
    n = series.x.shape[-model.data_ndim]
    if isinstance(fit, Fit):
        series = _of_family(fit, series, covariates)
    else:
        given = as_arrays("covariates", covariates, read_layout(x, axis))
        function = not_none(model.function)
        function.check_like("covariates", given)
        if function.of(function.model, given, n) != function:
            raise ValueError("covariates must have the shapes that they had in the fit")
        series = series._replace(covariates=given)
    data = Observations.of(series._replace(clusters=as_clusters(clusters, n)), x, axis)
    if own is None or own.may_have_changed or not _are_equal(own[:3], data[:3]):
        complaint = _OTHER + _OF_PEAKS * model.has_threshold
        found = _checked(fit._with_observations(data), data, complaint)
    else:
        found = fit._with_observations(own)
    if clusters is not None:
        again = with_clustered_errors(fit, _as_series(fit, data)._replace(clusters=data.clusters))
        if is_readable(again.cov) and not np.allclose(
            _variances(again), _variances(fit), 1e-3, 0, True
        ):
            raise ValueError("clusters are not those of the fit: pass the same labels again")
        found = found._with_observations(data)
    return found


def _variances(fit: Fitted) -> np.ndarray:
    return np.diagonal(np.asarray(fit.cov), 0, -2, -1)


def _are_equal(first: PyTree, second: PyTree) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return is_readable((first, second)) and all(np.array_equal(*p, equal_nan=True) for p in pairs)


def _threshold(fit: Fit) -> Array | None:
    level = fit.threshold.values if isinstance(fit.threshold, Varying) else fit.threshold
    return None if level is None else as_upper_tail(fit.model.tail, level)


def _of_family(fit: Fit, observed: Series, covariates: PyTree) -> Series:
    given = as_mapping("covariates", covariates, '{"loc": years}', fit.model._family.names)
    if set(given) != set(sizes := fit._slope_counts):
        raise ValueError(
            f"covariates has {list(given)}, but the fit was made with covariates for "
            f"{list(sizes)}: pass the same covariates= again"
        )
    level = _threshold(fit)
    if fit.model.varying and (rows := not_none(level).shape[-1]) != observed.x.shape[-1]:
        raise ValueError(f"x is not the data of the fit, which had {rows} rows")
    series = read_series(fit.model, observed, covariates=given, threshold=level)
    for name, columns in series.covariates.items():
        if columns.shape[-1] != sizes[name]:
            raise ValueError(f"covariates[{name!r}] must have {sizes[name]} columns, as in the fit")
    return series


def _as_series(fit: Fitted, data: Observations) -> Series:
    model = fit.model
    series = Series(data.x, data.covariates, {}, bounds=data.bounds, resolution=fit.resolution)
    if not isinstance(fit, Fit):
        function = not_none(model.function)
        now, _ = function.for_series(fit._one_params(), data.covariates, data.x.shape[-1])
        return series._replace(function=now)
    fixed = model._family.turned(
        {name: getattr(fit.params, name) for name in model.fixed}, model.sign
    )
    return series._replace(fixed=fixed, threshold=_threshold(fit), per_year=fit.per_year)


def _checked(fit: F, data: Observations, complaint: str) -> F:
    """Refuses other data than the fit's or, where it cannot be read, gives it a status."""
    series = _as_series(fit, data)._replace(function=None)
    known = per_series({"source": fit._source, "n": fit.n, "status": fit.status}, fit.status.ndim)
    status, is_same = map_model(_is_the_same, fit.model, series, known)
    if status.shape != fit.status.shape:
        raise ValueError(f"x is not the data of the fit, whose batch is {fit.status.shape}")
    if not is_readable(is_same):
        return replaced(fit, status=status)
    if not np.all(np.asarray(is_same)):
        raise ValueError(complaint)
    return fit


def _is_the_same(
    series: Series,
    source: Checksums | None,
    n: Array,
    status: Array,
    model: Model,
    width: int | None,
) -> tuple[Array, Array]:
    if source is None:  # as in the oldest pickles
        is_same = model._family.select(series, width).n == n
    else:
        is_same = source.agree_with(checksums_of(model, series))
    return jnp.where(is_same, status, jnp.int8(Status.INVALID)), is_same
