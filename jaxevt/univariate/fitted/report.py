"""Fits as text."""

import math
from typing import Any

import jax
import numpy as np

from jaxevt._core.pytree import is_readable
from jaxevt._core.results.summary import Row, Summary, with_error
from jaxevt._core.results.tabular import axes_of, notes_of
from jaxevt._core.results.text import status_counts
from jaxevt._core.status import Status

_MOST_PARAMETERS = 20


def title(fit: Any, name: str = "") -> str:
    model = fit.model
    options = [model.method] + ["penalised"] * (model.penalty is not None)
    if model.tail == "lower":
        is_turned = model.law is not None and not model.mirrored
        options += ["lower tail, as the law of -x" if is_turned else "lower tail"]
    options += ["censored"] * model.censored + ["clustered errors"] * model.clustered
    options += ["rounded"] * (fit.resolution is not None) + ["varying threshold"] * model.varying
    options += [f"{model.tied[0]} in proportion to {model.tied[1]}"] if model.tied else []
    return f"{name or model._family.title} fit ({', '.join(options)})"


def covariate_names(fit: Any, parameter: str) -> list[Any] | None:
    names = (notes_of(fit).covariates or {}).get(parameter)
    return names if names and len(names) == fit.slopes[parameter].value.shape[-1] else None


def _periods(fit: Any) -> str:
    if fit.period_unit == "observations":
        return "Without per_year, return periods count observations"
    line, years = f"Return periods count {fit.period_unit}", getattr(fit, "years_observed", None)
    if years is None or not np.any(years > 0):
        return line
    low, high = (f"{pick(years[years > 0]):,.4g}" for pick in (np.min, np.max))
    return f"{line}; {low if low == high else f'{low} to {high}'} were observed"


def _rows(fit: Any) -> list[Row]:
    """Label, estimates and errors of each parameter; no errors for one that is not estimated."""
    rows = []
    family = fit.model._family
    if not family.names:
        return _leaf_rows(fit)
    for name, value, se in zip(family.names, fit.params, fit.se, strict=True):
        if name not in family.given:
            rows.append(Row(name, value, se if name in fit.model.free else None))
        elif not fit.model.varying:
            rows.append(Row("threshold", fit.threshold, None))
        if name in fit.slopes:
            slopes, label = fit.slopes[name], f"{family.ranges[name].link_name} {name}".strip()
            for i, own in enumerate(covariate_names(fit, name) or range(slopes.value.shape[-1])):
                rows.append(Row(f"{label} slope {own}", slopes.value[..., i], slopes.se[..., i]))
    return rows


def _leaf_rows(fit: Any) -> list[Row]:
    """Those of a user's pytree, unless they are too many to read."""
    if _size(fit) > _MOST_PARAMETERS:
        return []
    rows = []
    pairs = zip(jax.tree.leaves_with_path(fit.params), jax.tree.leaves(fit.se), strict=True)
    for (path, value), se in pairs:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() else f"params{jax.tree_util.keystr(path)}"
        for entry in np.ndindex(value.shape[fit.status.ndim :]):
            rows.append(Row(f"{name}{list(entry) or ''}", value[..., *entry], se[..., *entry]))
    return rows


def _size(fit: Any) -> int:
    return sum(math.prod(a.shape[fit.status.ndim :]) for a in jax.tree.leaves(fit.params))


def headline(fit: Any, name: str = "") -> str:
    if not is_readable(fit):
        return f"<{title(fit, name) if fit.model else 'Fit'}, abstract>"
    fit = jax.device_get(fit)
    if fit.status.ndim:
        return f"<{title(fit, name)} of batch {fit.status.shape}: {status_counts(fit.status)}>"
    values = ", ".join(f"{label} {with_error(value, se)}" for label, value, se, _ in _rows(fit))
    values, counted = values or f"{_size(fit):,} parameters", f"n = {fit.n}"
    if fit.model.has_threshold:
        years = fit.years_observed
        counted += f" in {fit.n_total} observations" if years is None else f" in {years:.4g} years"
    return f"<{title(fit, name)}: {values}; {counted}, {Status(int(fit.status)).name}>"


def summary(fit: Any, name: str = "") -> str:
    if not is_readable(fit):
        return headline(fit, name)
    axes, fit = axes_of(fit), jax.device_get(fit)
    rows, model, years = _rows(fit), fit.model, None
    if model.has_threshold:
        years = fit.years_observed
    counts = {"n": fit.n} if years is None else {"years": years, "n": fit.n}
    unsharp = {Status.IRREGULAR: "no standard errors without one sharp optimum"}
    messages = unsharp if model.function and model.optimizer else {}
    of_one = ("", "") if axes else _of_one(fit, name, bool(rows))
    found = Summary(
        f"{title(fit, name)} to", rows, fit.status, of_one, counts, messages, _periods(fit)
    )
    return found.text(axes)


def _of_one(fit: Any, name: str, has_rows: bool) -> tuple[str, str]:
    counted = f"{fit.n:,} {'blocks' if fit.model._family.has_extreme_tail else 'values'}"
    if fit.model.has_threshold:
        kind = "exceedances" if fit.model.run is None else "cluster peaks"
        level = f" of {fit.threshold:g}" if isinstance(fit.threshold, np.ndarray) else ""
        counted = f"{fit.n:,} {kind}{level} in {fit.n_total:,} observations"
    return (
        f"{title(fit, name)} to {counted}" + ("" if has_rows else f"\n{_size(fit):,} parameters"),
        f"log-likelihood {fit.loglik:.4f}" + f", AIC {fit.aic:.4f}" * (not fit.model.clustered),
    )
