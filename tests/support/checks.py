"""Assertions that many tests share."""

import contextlib
import io
import pickle
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

from tests.support.public import public_objects

ignore_statuses = pytest.mark.filterwarnings("ignore::jaxevt.StatusWarning")
ignore_rounding = pytest.mark.filterwarnings("ignore:.* rounded to steps:jaxevt.RecordWarning")


@contextlib.contextmanager
def compilations():
    """A list that gains an item for each program that is compiled, or loaded from disk."""
    found = []

    def listen(event, seconds, **_):
        if "backend_compile" in event:
            found.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)

    def load(*arguments, original=serialize_executable.deserialize_and_load):
        loaded = original(*arguments)
        found.append("load")
        return loaded

    try:
        with mock.patch.object(serialize_executable, "deserialize_and_load", load):
            yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def jit_for_one_call(function):
    """`jax.jit`, without the work on machine code that only pays for a program that runs long."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=options)


def close(actual, expected, rtol=1e-9, atol=0.0, *, gaps=False):
    """With `gaps`, NaN may stand in the same places of both."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=gaps)


def trees_close(actual, expected, rtol=1e-9, atol=1e-12, *, gaps=False):
    pairs = list(zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True))
    assert pairs
    for a, b in pairs:
        close(a, b, rtol, atol, gaps=gaps)


def row(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def directional_difference(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def difference_hessian(function, point, steps):
    moves = np.diag(steps)

    def entry(a, b):
        return sum(s * t * function(point + s * a + t * b) for s in (1, -1) for t in (1, -1))

    return np.array([[entry(a, b) for a in moves] for b in moves]) / (4 * np.outer(steps, steps))


def assert_exports_for_cuda(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in module


def private_names_in(pickled):
    """What a pickle names of ours, besides public things and the loader, and of JAX's."""
    names = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickled)).load()
    names -= {"jaxevt._unpickle", *(f"{space}.{name}" for space, name, _ in public_objects())}
    return {name.removeprefix("jaxevt.") for name in names if name.startswith("jax")}
