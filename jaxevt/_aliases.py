"""Keeps the import paths of earlier releases working, and with them the pickles that name them."""

import functools
import importlib
import sys
import types
from typing import Any

# For each package: a released module, and the modules that now hold what it did.
_MOVED = {
    "_core": {
        "axes": "batching.axes",
        "batching": "batching.mapping",
        "frames": "results.tabular",
        "inputs": "inputs.arrays",
        "labels": "inputs.labels",
        "reductions": "numerics.reductions",
        "results": "results.estimates",
        "sorting": "numerics.sorting",
    },
    "univariate": {
        "blocks": "extraction.blocks",
        "bootstrap": "inference.bootstrap",
        "clusters": "extraction.clusters",
        "covariates": "models.covariates",
        "diagnostics": "inference.diagnostics",
        "fitting": "estimation.fits",
        "hypotheses": "inference.hypotheses",
        "kernels": ".kernels",
        "model": "models.model",
        "penalties": "models.penalties",
        "profile": "inference.profile",
        "regression": "models.regression",
        "result": "fitted.fit",
        "selection": "thresholds.selection",
        "tail_index": "tail_index.estimators",
        "thresholds": "thresholds.stability",
    },
    "multivariate": {
        "angular": "measures.angular",
        "bivariate_tail": "joint.bivariate_tail",
        "chi": "measures.chi",
        "concordance": "ranks.concordance",
        "copula_fit": "joint.bivariate_fit",
        "copula_tests": "joint.copula_tests",
        "eta": "measures.eta",
        "extremogram": "extremogram.matrix",
        "independence": "extremogram.independence",
        "joint_likelihood": "joint.joint_likelihood",
        "margins": "ranks.transforms",
        "pairs": "measures.pairwise",
        "pickands": "measures.pickands",
        "pseudo_likelihood": "joint.rank_fit",
        "serial": "extremogram.series",
        "tail_counts": "measures.tail_counts",
    },
}


def install() -> None:
    for package, modules in _MOVED.items():
        parent = importlib.import_module(f"jaxevt.{package}")
        for old, new in modules.items():
            target = importlib.import_module(f".{new}", parent.__name__)
            alias = sys.modules.setdefault(f"{parent.__name__}.{old}", target)
            if alias is not target:  # a package has taken the module's name
                vars(alias)["__getattr__"] = functools.partial(_look_up, target)
            setattr(parent, old, alias)


def _look_up(target: types.ModuleType, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(target, name)
