"""Fits of one variable as text."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxevt._core.pytree import is_readable
from jaxevt._core.results.summary import Summary
from jaxevt._core.status import Status

if TYPE_CHECKING:
    from jaxevt.univariate.fitted.base import Fitted


def title(fit: "Fitted") -> str:
    if not (model := fit.model):
        return "Fit"
    options = [model.method] + ["penalised"] * (model.penalty is not None)
    if model.tail == "lower":
        is_turned = model.law is not None and not model.mirrored
        options += ["lower tail, as the law of -x" if is_turned else "lower tail"]
    options += ["censored"] * model.censored + ["clustered errors"] * model.clustered
    options += ["rounded"] * (fit.resolution is not None) + ["varying threshold"] * model.varying
    options += [f"{model.tied[0]} in proportion to {model.tied[1]}"] if model.tied else []
    return f"{model._family.title} fit ({', '.join(options)})"


def _periods(unit: str, years: np.ndarray | None) -> str:
    if unit == "observations":
        return "Without per_year, return periods count observations"
    if years is None or not np.any(years > 0):
        return f"Return periods count {unit}"
    low, high = (f"{pick(years[years > 0]):,.4g}" for pick in (np.min, np.max))
    observed = low if low == high else f"{low} to {high}"
    return f"Return periods count {unit}; {observed} were observed"


def headline(fit: "Fitted") -> str:
    if not is_readable(fit):
        return f"<{title(fit)}, abstract>"
    if fit.status.ndim:
        return fit._headline()
    values = ", ".join(f"{row.label} {row.briefly()}" for row in jax.device_get(fit._rows()))
    values, counted = values or f"{fit._size:,} parameters", f"n = {fit.n}"
    if fit.model.has_threshold:
        total, years = vars(fit)["n_total"], getattr(fit, "years_observed", None)
        counted += f" in {total} observations" if years is None else f" in {years:.4g} years"
    return f"<{title(fit)}: {values}; {counted}, {Status(int(fit.status)).name}>"


def summary(fit: "Fitted") -> Summary:
    model, rows = fit.model, fit._rows()
    years = jax.device_get(getattr(fit, "years_observed", None))
    counts = {"years": years} if model.has_threshold and years is not None else {}
    unsharp = {Status.IRREGULAR: "no standard errors without one sharp optimum"}
    messages = unsharp if model.function and model.optimizer else {}
    found = Summary(title(fit), rows, fit.status, [_periods(fit.period_unit, years)])
    found = found._replace(counts=counts | {"n": fit.n}, messages=messages)
    if fit.status.ndim:
        return found
    counted = f"{fit.n:,} {'blocks' if model._family.has_extreme_tail else 'values'}"
    if model.has_threshold:
        kind, word = ("exceedances", "of") if model.run is None else ("cluster peaks", "beyond")
        level = None if model.varying else vars(fit)["threshold"]
        level = "" if level is None else f" {word} {level:g}"
        counted = f"{fit.n:,} {kind}{level} in {vars(fit)['n_total']:,} observations"
    scores = f"log-likelihood {fit.loglik:.4f}" + f", AIC {fit.aic:.4f}" * (not model.clustered)
    remarks = [f"{fit._size:,} parameters"] * (not rows) + [scores]
    return found._replace(about=f" to {counted}", remarks=remarks)
