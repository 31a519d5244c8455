import contextlib

import jax
import numpy as np
import pytest

import jaxevt

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(evt=jaxevt, jax=jax, np=np)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled kernel holds memory mappings, of which a process may have 65,000."""
    yield
    with contextlib.suppress(FileNotFoundError), open("/proc/self/maps") as maps:
        if sum(1 for _ in maps) > 25_000:
            jax.clear_caches()


def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("slow_for"):
            if any(text in f"[{item.callspec.id}]" for text in mark.args):
                item.add_marker(pytest.mark.slow)
