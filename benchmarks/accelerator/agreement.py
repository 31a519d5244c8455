"""Whether the device gives the right answers: the CPU's, SciPy's and the published ones."""

import importlib
import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from benchmarks.accelerator.places import all_data_stays, compared, on_cpu, on_gpu_path
from benchmarks.accelerator.tasks import Finding, Task
from tests.support.checks import jit_for_one_call
from tests.support.contract import CASES, batch, floats
from tests.support.oracle import best_interior_maximum, hard_samples

PRECISIONS = ("float64", "float32")
QUICK = {"hill float32", "eigenvalues float64", "hard gpd float64", "test_moose_river"}
# Each of these compiles for a minute or more.
LONG = [
    "fit_bivariate_gpd",
    "ConditionalFit",
    "attribution",
    "fit_bivariate_gev",
    "compare_distributions",
    "fit_idf",
    "fit_conditional",
    "posterior",
]
# The tests that hold the real records of JAXEVT_TEST_DATA to their reference values.
RECORDS = {
    "jobs.test_attribution": ["test_phoenix", "test_fort_collins"],
    "jobs.test_idf": ["test_montreal"],
    "jobs.test_regional": ["test_the_cascades"],
    "multivariate.joint.test_bivariate_tail": ["test_loss_alae"],
    "multivariate.joint.test_copula_fits": ["test_pickands_function_of_loss_alae", "test_wind"],
    "risk.test_treaties": ["test_danish_claims_with_their_zeros"],
    "univariate.bayes.test_posterior": ["test_kamp"],
    "univariate.estimation.test_any_function": ["test_montreal_rainfall_curves"],
    "univariate.estimation.test_censored": ["test_the_kamp_with_its_historical_floods"],
    "univariate.estimation.test_lmoments": ["test_moose_river"],
    "univariate.models.test_models": ["test_fremantle_with_raw_years", "test_r_largest_of_venice"],
    "univariate.thresholds.test_varying": ["test_wooster_minima"],
}


def estimator(_is_quick, name, precision):
    """Values, errors and statuses from NumPy and from the device, and gradients under `jit`."""
    case = CASES[name]
    with on_cpu():
        data = batch(case.data).astype(precision)

    def total(x):
        result = case.call(x)
        return sum(jnp.sum(jnp.where(jnp.isfinite(a), a, 0)) for a in floats(result)), result

    def gradient_and_result(jit):
        """One program gives both, since compiling is most of the time."""
        if not case.gradient:
            return None, case.call(data)
        gradient, result = jit(jax.grad(total, has_aux=True))(data)
        # Which of a constant series' values counts as its largest is up to the sort.
        gradient, is_constant = np.array(gradient), np.ptp(data.reshape(len(data), -1), 1) == 0
        gradient[is_constant] = np.sort(gradient[is_constant], axis=1)
        return gradient, result

    with jax.enable_x64(precision == "float64"):
        with on_cpu():
            gradient, result = gradient_and_result(jit_for_one_call)
        expected = {"from NumPy": result, "from the device": result, "gradient": gradient}
        with on_gpu_path():
            found = {"from NumPy": case.call(data), "gradient": gradient_and_result(jax.jit)[0]}
            with all_data_stays():
                found["from the device"] = case.call(jax.device_put(data))
    arrays = (leaf for leaf in jax.tree.leaves(found) if isinstance(leaf, jax.Array))
    if any(array.devices() != {jax.devices()[0]} for array in arrays):
        return Finding(False, "a result is not on the device")
    return compared(found, expected, precision)


def hard(is_quick, family, precision):
    """Short and wild samples, against an exhaustive search with SciPy."""
    x = hard_samples(family, 1200 if is_quick else 4000, seed=1)[0].astype(precision)
    best = np.array([best_interior_maximum(family, series)[0] for series in x.astype(float)])
    exists, is_double = ~np.isnan(best), precision == "float64"

    def fitted(place):
        with jax.enable_x64(is_double), place():
            fit = jax.device_get(evt.fit_gev(x) if family == "gev" else evt.fit_gpd(x, 0))
        is_best = -fit.loglik[exists] <= best[exists] + (1e-3 if is_double else 1e-2)
        return fit.status, np.count_nonzero(~is_best)

    (status, missed), (cpu_status, cpu_missed) = fitted(on_gpu_path), fitted(on_cpu)
    differing = np.count_nonzero(status != cpu_status)
    # In float32 rounding decides some of these samples, and differently on each device.
    allowed = 0 if is_double else len(x) // 100
    return Finding(
        bool(missed <= cpu_missed + allowed and differing <= allowed),
        f"misses {missed} of {exists.sum():,} optima, and the CPU {cpu_missed}; "
        f"{differing} of {len(x):,} statuses differ",
    )


def record(_is_quick, module, test):
    if not os.environ.get("JAXEVT_TEST_DATA"):
        return Finding(None, "skipped: JAXEVT_TEST_DATA names no folder")
    with on_gpu_path():
        getattr(importlib.import_module(f"tests.{module}"), test)()
    return Finding(True, "it has the reference values")


def tasks():
    def contract(names):
        return [
            Task("contract", f"{name} {precision}", estimator, (name, precision))
            for name in names
            for precision in PRECISIONS
        ]

    # The long ones start first, so that no core is left with one when the others have finished.
    found = contract(LONG)
    found += [
        Task("hard", f"hard {family} {precision}", hard, (family, precision))
        for family in ("gev", "gpd")
        for precision in PRECISIONS
    ]
    found += [
        Task("records", test, record, (module, test))
        for module, tests in RECORDS.items()
        for test in tests
    ]
    found += contract(name for name in CASES if name not in LONG)
    return [task._replace(in_quick=task.name in QUICK) for task in found]
