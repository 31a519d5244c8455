import contextlib
import gc
import os
import pathlib
import sys

import pytest

# Compiled programs outlast the run, and the user's own cache is left alone. These are set before
# JAX is imported, and in the environment, which workers and subprocesses inherit.
CACHE = pathlib.Path(__file__).parent / ".programs_cache"
os.environ |= {
    "JAXEVT_CACHE": str(CACHE / "jaxevt"),
    "JAXEVT_CACHE_SIZE": "3GB",
    "JAX_COMPILATION_CACHE_DIR": str(CACHE / "jax"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    "MPLBACKEND": "agg",
}

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
gc.set_threshold(500_000)


@pytest.fixture(autouse=True)
def _tidy():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    # Traces are millions of objects. Each is searched for cycles once, and not at every collection.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel holds memory mappings, of which a process may have 65,000."""
    yield
    with contextlib.suppress(FileNotFoundError), open("/proc/self/maps") as maps:
        if sum(1 for _ in maps) > 25_000:
            jax.clear_caches()
            gc.unfreeze()
            gc.collect()
