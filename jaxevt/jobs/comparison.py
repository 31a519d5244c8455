"""Several laws fitted to one record, side by side."""

from collections.abc import Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from typing_extensions import TypeAliasType

from jaxevt._core.inputs.censored import Censored
from jaxevt._core.inputs.labels import Axis
from jaxevt._core.pytree import Array, Data, Key, Options, is_traced, pytree, static
from jaxevt._core.results.tabular import Tabular, axes_of, with_axes, with_notes
from jaxevt._core.status import Status, reported, unreported, usable, without_repeats
from jaxevt.distributions import GEV
from jaxevt.distributions.floods import GeneralizedLogistic, LogNormal3, LogPearsonIII, PearsonIII
from jaxevt.univariate.estimation.open_fits import fit_distribution
from jaxevt.univariate.fitted.base import as_periods
from jaxevt.univariate.fitted.fit import Fit
from jaxevt.univariate.inference.hypotheses import goodness_of_fit

Families = TypeAliasType("Families", Sequence[type] | Mapping[str, type | Options])
_USUAL = {
    "Gumbel": {"family": GEV, "fixed": {"shape": 0}},
    **{
        law.__name__: law
        for law in (GEV, GeneralizedLogistic, LogNormal3, PearsonIII, LogPearsonIII)
    },
}


@pytree
class Comparison(Tabular):
    """Several laws fitted to one record, with how well each fits and what levels it gives.

    `compare_distributions` returns it, and defines the criterion and the weights. Arrays are shaped
    batch + families. Print it for a table.

    Attributes:
        loglik, aic: The log-likelihood and Akaike's information criterion (AIC), as in a `Fit`. A
            lower AIC is better. In a fit by L-moments, a value that the law does not allow makes
            them infinite.
        weight: Akaike's weight, the share of the evidence that goes to each family. Those within a
            factor of about 3 of the best are as good as it.
        pvalue: That of `goodness_of_fit`, if `replicates` were asked for; otherwise None.
        levels: The return levels in the data's units, along one more axis for the periods.
        period: Those return periods.
        status: A `Status` code for each fit.
        names: The names of the families, in order.

    Example:
        >>> x = evt.GEV(100, 30, 0.3).sample(0, (300,))
        >>> found = evt.compare_distributions(x, [evt.distributions.Normal, evt.GEV])
        >>> print(found.names, found.weight.round(2))
        ('Normal', 'GEV') [0. 1.]
    """

    loglik: Array
    aic: Array
    weight: Array
    pvalue: Array | None
    levels: Array
    status: Array
    _fits: list[Fit]
    names: tuple[str, ...] = static()
    period: tuple[float, ...] = static()

    @property
    def fits(self) -> dict[str, Fit]:
        """The `Fit` of each family by name, for its errors, intervals and figures."""
        return dict(zip(self.names, self._fits, strict=True))

    @property
    def best(self) -> str | np.ndarray | None:
        """The name of the family with the lowest `aic`, or for a batch an array of names.

        It is None for a series in which no family has a finite one.
        """
        weight = np.nan_to_num(np.asarray(self.weight))
        place = np.where(weight.any(axis=-1), weight.argmax(axis=-1), -1)
        return np.array([*self.names, None], object)[place]

    def _columns(self, named: bool) -> dict[str, np.ndarray]:
        columns = {name: getattr(self, name) for name in ("loglik", "aic", "weight", "pvalue")}
        columns |= {
            f"level_{t:g}": np.asarray(self.levels)[..., i] for i, t in enumerate(self.period)
        }
        kept = {name: np.ravel(values) for name, values in columns.items() if values is not None}
        return kept | self._status_column()


@without_repeats
def compare_distributions(
    x: Data | Censored,
    families: Families | None = None,
    *,
    period: Data = (10, 100),
    method: str = "mle",
    replicates: int | None = None,
    key: Key | None = None,
    tail: str = "upper",
    resolution: Data | None = None,
    axis: int | None = None,
) -> Comparison:
    r"""Fits several laws to a record, and tabulates how well each fits and what levels it gives.

    One record rarely tells these laws apart, so the spread of the levels among the good ones is
    part of their uncertainty. `jaxevt.plot.comparison` draws them over the data.

    A family :math:`i` with :math:`m_i` free parameters and the log-likelihood :math:`\ell_i` is
    scored by Akaike's information criterion (AIC), :math:`A_i`, where lower is better. Its weight
    :math:`w_i` turns that score into a share among all the families:

    .. math:: A_i = 2 m_i - 2 \ell_i, \qquad w_i = \frac{e^{-A_i / 2}}{\sum_j e^{-A_j / 2}}

    Args:
        x: The values, (..., n), such as yearly maxima.
        families: `Distribution` classes. Or a dict from a name to a class, or to options for
            `fit_distribution`, as in `{"Gumbel": {"family": evt.GEV, "fixed": {"shape": 0}}}`.
            By default: Gumbel, `GEV`, generalised logistic, lognormal, Pearson III and its log.
            One of these that cannot be fitted has its status in the table, and gives no warning.
        period: The return periods of the table: one number or a list.
        method: "mle" for maximum likelihood, or "lmoments" to match the sample's `lmoments`.
        replicates, key: If there are `replicates`, each fit gets an Anderson-Darling test by
            `goodness_of_fit`, with that many simulated samples. They are drawn from `key`, a seed
            or JAX random key; by default 0.
        tail, resolution, axis: As for `fit_distribution`. For a lower tail, "GEV" and "Gumbel" are
            the laws of minima. Most of the usual laws then allow levels under 0.

    Returns:
        A `Comparison`, whose arrays are shaped batch + families.

    Example:
        >>> x = evt.GEV(100, 30, 0.3).sample(0, (300,))
        >>> evt.compare_distributions(x, [evt.distributions.Normal, evt.GEV]).best
        'GEV'

    References:
        Burnham and Anderson (2002), *Model Selection and Multimodel Inference*.
    """
    periods = as_periods(period)
    if key is not None and replicates is None:
        raise ValueError("key seeds the tests of fit: pass replicates too, or leave it out")
    key = 0 if key is None else key
    shared: Options = {"method": method, "tail": tail, "resolution": resolution, "axis": axis}
    with unreported():
        fits = {n: fit_distribution(x, **shared | own) for n, own in _read(families).items()}
        rows = [
            (fit.loglik, fit.aic, fit.status, fit.return_level(periods).value)
            for fit in fits.values()
        ]
        tests = [
            goodness_of_fit(fit, replicates=replicates, key=key).pvalue
            for fit in fits.values()
            if replicates is not None
        ]
    xp: ModuleType = jnp if is_traced(rows) else np
    first = next(iter(fits.values()))
    loglik, aic, status, levels = (
        xp.stack(part, first.status.ndim) for part in zip(*rows, strict=True)
    )
    counts = usable(status) & xp.isfinite(aic)
    finite = xp.where(counts, aic, np.inf)
    least = xp.min(finite, axis=-1, keepdims=True)
    share = xp.exp((xp.where(xp.isfinite(least), least, 0) - finite) / 2)
    weight = xp.where(
        usable(status), share / xp.maximum(xp.sum(share, -1, keepdims=True), 1), np.nan
    )
    pvalue = xp.stack(tests, -1) if tests else None
    arrays = loglik, aic, weight.astype(aic.dtype), pvalue, levels, status
    arrays = arrays if xp is jnp else jax.device_put(arrays)
    fields = *arrays, [*fits.values()], tuple(fits), tuple(periods.tolist())
    result = Comparison(*fields)  # type: ignore[arg-type]
    with_notes(result, period_unit=first.period_unit)
    with_axes(result, axes_of(first), [Axis("family", np.array(list(fits), object))])
    expected = [Status.IRREGULAR]  # the table has no errors to lose
    if families is None and xp is np and counts.any(axis=-1).all():
        expected = [*Status]  # some of the usual laws do not suit most records
    return reported("compare_distributions", result, None, expected)


def _read(families: Families | None) -> dict[str, Options]:
    families = _USUAL if families is None else families
    if isinstance(families, (type, str)) or not families:
        raise TypeError(f"families must be a list or a dict of laws, but got {families!r}")
    if not isinstance(families, Mapping):
        names = [getattr(law, "__name__", repr(law)) for law in families]
        if len(set(names)) < len(names):
            raise ValueError(f"families repeats a name, {names}: pass a dict with one for each")
        families = dict(zip(names, families, strict=True))
    options = {
        str(k): dict(v) if isinstance(v, Mapping) else {"family": v} for k, v in families.items()
    }
    for name, own in options.items():
        if shared := {"covariates", "tail", "resolution", "axis"} & set(own):
            raise ValueError(f"families[{name!r}] has {shared.pop()}=, which laws cannot differ in")
    return options
