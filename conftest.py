import contextlib
import gc
import os
import pathlib
import sys

import jax
import pytest

# Compiled programs outlast the run, and the user's own cache is left alone.
CACHE = pathlib.Path(__file__).parent / ".programs_cache"
OF_JAX = {
    "jax_compilation_cache_dir": str(CACHE / "jax"),
    "jax_persistent_cache_min_compile_time_secs": 0.0,
}
os.environ |= {
    "JAXEVT_CACHE": str(CACHE / "jaxevt"),
    "JAXEVT_CACHE_SIZE": "3GB",
    "MPLBACKEND": "agg",
}
# JAX has read the environment already, but that of a subprocess has not.
for name, value in OF_JAX.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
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
