"""All that is known of how earlier releases stored their results.

It imports nothing of ours, and deals in names and plain dicts, so that no other change touches it.
"""

import functools
import math
import sys
import types
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import TYPE_CHECKING, Any, TypeAlias, cast

if TYPE_CHECKING:
    import xarray as xr

State: TypeAlias = dict[str, object]
Loader: TypeAlias = Callable[[int, str, State], object]

# Format 1 lacks only fields that have defaults, so it is read as format 2. Neither has its number.
FORMAT, LAST_UNNUMBERED = 4, 2


def _without(state: State, *names: str) -> State:
    return {name: part for name, part in state.items() if name not in names}


def _attribution_from_2(state: State) -> State:
    question = vars(state["_question"])
    moves = {f"_{name}": question[name] for name in ("parameter", "is_scaled", "gain")}
    return _without(state, "_question", "_kept_sides") | moves


def _fit_from_3(state: State) -> State:
    """Its source had sums of the covariates, where it now has a checksum of them."""
    source: Any = state.get("_source")
    return state | {"_source": source and source._replace(paired=None)}


# By format and kind, the step to the next format. The parts of a result take theirs before it does.
_STEPS: dict[int, dict[str, Callable[[State], State]]] = {
    2: {
        "Attribution": _attribution_from_2,
        "RegionalFit": lambda state: _without(state, "_kept_refits"),
    },
    3: {
        "Attributed": lambda state: state | {"se": cast(float, state["value"]) * math.nan},
        "Fit": _fit_from_3,
        "ModelFit": _fit_from_3,
        "Source": lambda state: _without(state, "sketches"),
    },
}


def upgraded(number: int, kind: str, state: State) -> State:
    """The fields of a pickle in this format, as they are in the present one."""
    for step in (_STEPS[each].get(kind) for each in range(number, FORMAT)):
        state = step(state) if step else state
    return state


def upgraded_dataset(fit: "xr.Dataset") -> "xr.Dataset":
    """A NetCDF fit with the attributes that its release did not write."""
    if "period_unit" in fit.attrs:
        return fit
    if "per_year" not in fit:
        return fit.assign_attrs(period_unit="blocks")
    # A GPD without dates had one observation a year.
    is_undated = float(fit["per_year"].max()) == 1
    return fit.assign_attrs(period_unit="observations" if is_undated else "years")


# Formats 1 and 2 name a class or function by the module that defined it. A study may hold any
# estimator among its scenarios. These are those modules, by package.
_FORMAT_1 = {
    "_core": "frames results status",
    "multivariate": """angular bivariate_tail chi concordance copula_fit copula_tests eta
        extremogram independence joint_likelihood margins pairs pickands pseudo_likelihood serial
        tail_counts""",
    "univariate": """blocks bootstrap clusters covariates diagnostics fitting hypotheses kernels
        model penalties profile regression result selection tail_index thresholds""",
}
_FORMAT_2 = {
    "_core": "parameters",
    "_core.inputs": "censored labels varying",
    "_core.results": "estimates tabular",
    "copulas": "base classical elliptical extreme_families extreme_value heavy_tailed",
    "dated": "blocks events",
    "distributions": "attraction base conversion extreme floods kappa parents transformed",
    "jobs": "attribution climates comparison growth idf regional sites",
    "multivariate.conditional": "fit model result",
    "multivariate.contours": "contour",
    "multivariate.extremogram": "independence matrix series",
    "multivariate.joint": """bivariate_fit bivariate_tail copula_tests joint_likelihood rank_fit
        trends""",
    "multivariate.measures": "angular chi eta pairwise pickands tail_counts",
    "multivariate.ranks": "concordance transforms",
    "risk": "measures treaties",
    "study": "tally",
    "univariate.bayes": "draws posterior",
    "univariate.estimation": "fits lmoments open_fits",
    "univariate.extraction": "blocks clusters",
    "univariate.fitted": "fit model_fit source view",
    "univariate.inference": "bootstrap diagnostics hypotheses profile refits replicates",
    "univariate.models": "covariates function likelihood model parameters penalties regression",
    "univariate.models.families": "base extremes floods",
    "univariate.tail_index": "estimators",
    "univariate.thresholds": "selection stability varying",
}
# The namespace that exports what such a module defined, unless its package or `jaxevt` does.
_NAMESPACES = {"univariate.kernels": "kernels", "_core.parameters": "distributions"}
# The classes inside the fields that `_STEPS` drops.
_DROPPED = """Question Sides _Refits Range Tie Family BlockMaxima PointProcess
    LogisticFamily LogNormalFamily PearsonFamily LogPearsonFamily"""


class _Dropped:
    def __new__(cls, *_fields: object) -> "_Dropped":
        return super().__new__(cls)


def serve_old_names(by_name: Mapping[str, object], load: Loader) -> None:
    """Lets `pickle` find the names of formats 1 and 2 in modules that no longer define them."""

    def own_params(names: tuple[str, ...], values: tuple[object, ...]) -> object:
        return load(LAST_UNNUMBERED, "OwnParams", dict(zip(names, values, strict=True)))

    gone = dict.fromkeys(_DROPPED.split(), _Dropped) | {"_unpickled": own_params}

    def find(namespace: str, name: str) -> object:
        if found := by_name.get(f"{namespace}.{name}") or by_name.get(name) or gone.get(name):
            return found
        raise AttributeError(name)

    for package, modules in [*_FORMAT_1.items(), *_FORMAT_2.items()]:
        for path in (f"{package}.{module}" for module in modules.split()):
            namespace = _NAMESPACES.get(path, path.partition(".")[0])
            vars(_module(f"jaxevt.{path}"))["__getattr__"] = functools.partial(find, namespace)


def _module(path: str) -> types.ModuleType:
    """An empty one if there is none, inside its packages, which `pickle` imports first."""
    if path not in sys.modules:
        _module(path.rpartition(".")[0])
        sys.modules[path] = module_from_spec(ModuleSpec(path, None))
    return sys.modules[path]
