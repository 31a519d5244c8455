"""Fits as text."""

import math
from typing import Any

import jax
import numpy as np

from jaxevt._core.pytree import is_readable
from jaxevt._core.results.tabular import axes_of, notes_of
from jaxevt._core.results.text import status_counts, table
from jaxevt._core.status import Status, count_statuses, usable

_MOST_LISTED = 12
_MOST_PARAMETERS = 20


def title(fit: Any) -> str:
    model = fit.model
    options = [model.method] + ["penalised"] * (model.penalty is not None)
    if model.tail == "lower":
        is_turned = model.law is not None and not model.mirrored
        options += ["lower tail, as the law of -x" if is_turned else "lower tail"]
    options += ["censored"] * model.censored + ["clustered errors"] * model.clustered
    options += ["rounded"] * (fit.resolution is not None) + ["varying threshold"] * model.varying
    options += [f"{model.tied[0]} in proportion to {model.tied[1]}"] if model.tied else []
    return f"{model._kind.title} fit ({', '.join(options)})"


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


def _rows(fit: Any) -> list[tuple[str, np.ndarray, np.ndarray | None]]:
    """Label, estimates and errors of each parameter; no errors for one that is not estimated."""
    rows: list[tuple[str, Any, Any]] = []
    family = fit.model._kind
    if not family.names:
        return _leaf_rows(fit)
    for name, value, se in zip(family.names, fit.params, fit.se, strict=True):
        if name not in family.given:
            rows.append((name, value, se if name in fit.model.free else None))
        elif not fit.model.varying:
            rows.append(("threshold", fit.threshold, None))
        if name in fit.slopes:
            slopes, label = fit.slopes[name], f"{family.ranges[name].link_name} {name}".strip()
            for i, own in enumerate(covariate_names(fit, name) or range(slopes.value.shape[-1])):
                rows.append((f"{label} slope {own}", slopes.value[..., i], slopes.se[..., i]))
    return rows


def _leaf_rows(fit: Any) -> list[tuple[str, np.ndarray, np.ndarray | None]]:
    """Those of a user's pytree, unless they are too many to read."""
    if _size(fit) > _MOST_PARAMETERS:
        return []
    rows: list[tuple[str, Any, Any]] = []
    pairs = zip(jax.tree.leaves_with_path(fit.params), jax.tree.leaves(fit.se), strict=True)
    for (path, value), se in pairs:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() else f"params{jax.tree_util.keystr(path)}"
        for entry in np.ndindex(value.shape[fit.status.ndim :]):
            rows.append((f"{name}{list(entry) or ''}", value[..., *entry], se[..., *entry]))
    return rows


def _size(fit: Any) -> int:
    return sum(math.prod(a.shape[fit.status.ndim :]) for a in jax.tree.leaves(fit.params))


def _number(value: Any, se: Any = None) -> str:
    """Five digits, or as many as it takes to show a change of a tenth of the error."""
    digits = 5
    if se is not None and se > 0 and abs(value) > se:
        digits = max(digits, min(15, int(np.log10(abs(value) / se)) + 3))
    return f"{value:.{digits}g}"


def headline(fit: Any) -> str:
    if not is_readable(fit):
        return f"<{title(fit) if fit.model else 'Fit'}, abstract>"
    fit = jax.device_get(fit)
    if fit.status.ndim:
        return f"<{title(fit)} of batch {fit.status.shape}: {status_counts(fit.status)}>"
    values = ", ".join(f"{label} {_with_error(value, se)}" for label, value, se in _rows(fit))
    values, counted = values or f"{_size(fit):,} parameters", f"n = {fit.n}"
    if fit.model.has_threshold:
        years = fit.years_observed
        counted += f" in {fit.n_total} observations" if years is None else f" in {years:.4g} years"
    return f"<{title(fit)}: {values}; {counted}, {Status(int(fit.status)).name}>"


def summary(fit: Any) -> str:
    if not is_readable(fit):
        return headline(fit)
    axes, fit = axes_of(fit), jax.device_get(fit)
    if not axes:
        lines = _single_lines(fit)
    elif len(axes) == 1 and 0 < fit.status.size <= _MOST_LISTED:
        lines = _listed_lines(fit, axes[0].labels if axes[0] else range(fit.status.size))
    else:
        lines = _batch_lines(fit)
    return "\n".join([*lines, _intervals(fit), _periods(fit)])


def _intervals(fit: Any) -> str:
    how = "" if fit.model.method == "mle" else " of a fit by method='mle'"
    return f"For intervals use profile_interval{how}: estimate ± 2 se covers too rarely"


def _listed_lines(fit: Any, labels: Any) -> list[str]:
    columns = _rows(fit)
    years = fit.years_observed if fit.model.has_threshold else None
    heads = [label for label, _, _ in columns] + ["years"] * (years is not None)
    rows = [["", *heads, "n", "status"]]
    for i, label in enumerate(labels):
        cells = [_with_error(value[i], None if se is None else se[i]) for _, value, se in columns]
        cells += [] if years is None else [f"{years[i]:.4g}"]
        rows.append([str(label), *cells, str(fit.n[i]), Status(fit.status[i]).name])
    return [f"{title(fit)} to {fit.status.size} series", *table(rows)]


def _with_error(value: Any, se: Any) -> str:
    return _number(value, se) + ("" if se is None else f" ± {se:.2g}")


def _single_lines(fit: Any) -> list[str]:
    counted = f"{fit.n:,} {'blocks' if fit.model._kind.has_extreme_tail else 'values'}"
    if fit.model.has_threshold:
        kind = "exceedances" if fit.model.run is None else "cluster peaks"
        level = f" of {fit.threshold:g}" if isinstance(fit.threshold, np.ndarray) else ""
        counted = f"{fit.n:,} {kind}{level} in {fit.n_total:,} observations"
    rows = [
        [label, _number(value, se), "fixed" if se is None else _number(se)]
        for label, value, se in _rows(fit)
    ]
    status = Status(int(fit.status))
    has_no_optimum = status == Status.IRREGULAR and fit.model.function and fit.model.optimizer
    message = "no standard errors without one sharp optimum" if has_no_optimum else status.message
    return [
        f"{title(fit)} to {counted}",
        *(table([["", "estimate", "se"], *rows]) if rows else [f"{_size(fit):,} parameters"]),
        f"log-likelihood {fit.loglik:.4f}, AIC {fit.aic:.4f}",
        f"{status.name}: {message}",
    ]


def _batch_lines(fit: Any) -> list[str]:
    lines = [f"{title(fit)} to {fit.status.size:,} series, batch {fit.status.shape}"]
    fitted, regular = usable(fit.status), fit.status == Status.OK
    if fitted.any():
        rows = [["", "5%", "median", "95%", "median se"]]
        for label, value, se in _rows(fit):
            error = np.median(se[regular]) if se is not None and regular.any() else np.nan
            spread = [_number(q, error) for q in np.quantile(value[fitted], [0.05, 0.5, 0.95])]
            rows.append([label, *spread, "fixed" if se is None else _number(error)])
        lines += table(rows)
    counts = count_statuses(fit.status)
    return lines + [f"{n:,} {code.name}: {code.message}" for code, n in counts.items()]
