import contextlib
import gc
import os
import re
import sys
import tempfile
from unittest import mock

import jax
import numpy as np
import pytest

import jaxevt
from jaxevt._core.compilation import programs

jax.config.update("jax_enable_x64", True)
# The workers of a run share their programs, and leave the user's cache alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxevt-tests-")
    os.environ["JAXEVT_CACHE"] = _cache.name
os.environ["MPLBACKEND"] = "agg"
# Tracing makes millions of objects; by default a tenth of the time goes to searching them.
gc.set_threshold(50_000)

# The tests of a file share their programs, so what make test has no time for goes by whole files.
SLOW = (
    "jaxevt/",
    "tests/_core/inputs/test_matching.py",
    "tests/_core/batching/test_no_hangs.py",
    "tests/_core/batching/test_on_a_gpu.py",
    "tests/_core/compilation/test_processes.py",
    "tests/distributions/",
    "tests/multivariate/conditional/",
    "tests/multivariate/contours/",
    "tests/multivariate/joint/",
    "tests/multivariate/measures/test_eta.py",
    "tests/multivariate/extremogram/test_extremogram.py",
    "tests/jobs/",
    "tests/plot/",
    "tests/risk/test_treaties.py",
    "tests/study/test_checkpoint.py",
    "tests/study/test_devices.py",
    "tests/test_errors.py",
    "tests/test_examples.py",
    "tests/univariate/estimation/test_any_",
    "tests/univariate/estimation/test_censored.py",
    "tests/univariate/estimation/test_fit_robustness.py",
    "tests/univariate/estimation/test_fit_transforms.py",
    "tests/univariate/fitted/",
    "tests/univariate/models/test_models.py",
    "tests/univariate/inference/",
    "tests/univariate/thresholds/",
    "tests/xarray/",
)
# The tests whose programs run for long, are themselves the subject, or end where rounding says.
NEEDS_POLISH = re.compile(
    "spread|cover|_size|hold|errors_|calibrat|rate_is_profiled|hard_samples|against_scipy|bands"
    "|true_law|five_variables|quadrature|kamp|cascades|discordancy|simulat|runs_off_for_ever"
    "|test_docs|test_examples|/study/|/compilation/|test_programs"
)


def pytest_addoption(parser):
    parser.addoption(
        "--unpolished",
        action="store_true",
        help="leave machine code unoptimised, in the tests that mostly compile",
    )


@pytest.fixture(autouse=True)
def _unpolished(request):
    flag = "jax_disable_most_optimizations"
    is_wanted = request.config.getoption("--unpolished") and flag in jax.config.values
    if not is_wanted or NEEDS_POLISH.search(request.node.nodeid):
        yield
        return

    def options(size, usual=programs.compiler_options):
        return usual(size) | {"xla_backend_optimization_level": 0}

    jax.config.update(flag, True)
    with mock.patch.object(programs, "compiler_options", options):
        yield
    jax.config.update(flag, False)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(evt=jaxevt, jax=jax, np=np)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel holds memory mappings, of which a process may have 65,000."""
    yield
    with contextlib.suppress(FileNotFoundError), open("/proc/self/maps") as maps:
        if sum(1 for _ in maps) > 25_000:
            jax.clear_caches()
            gc.collect()


def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("long_for"):
            if item.callspec.id in mark.args:
                item.add_marker(pytest.mark.long)
        if item.nodeid.startswith(SLOW) or item.get_closest_marker("long"):
            item.add_marker(pytest.mark.slow)
        for mark in item.iter_markers("slow_for"):
            if any(text in f"[{item.callspec.id}]" for text in mark.args):
                item.add_marker(pytest.mark.slow)
