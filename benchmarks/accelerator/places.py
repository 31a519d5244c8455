"""The device, the CPU beside it, and how near their results are."""

import contextlib
from unittest import mock

import jax
import numpy as np

from benchmarks.accelerator.tasks import Finding
from benchmarks.harness import machine
from jaxevt._core.compilation import devices
from tests.support.contract import answers
from tests.support.pretend import on_a_gpu

# By the bytes of a float: the relative gap allowed, and the size below which a number is noise.
TOLERANCE, NOISE = {4: 1e-2, 8: 1e-6}, {4: 1e-3, 8: 1e-6}


def has_accelerator():
    return jax.default_backend() != "cpu"


def described(_is_quick):
    """It passes on an accelerator, and only notes a CPU."""
    return Finding(has_accelerator() or None, machine())


def on_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def on_gpu_path():
    """Without a GPU its code runs on the CPU, so that a comparison still has two sides."""
    return contextlib.nullcontext() if has_accelerator() else on_a_gpu()


def all_data_stays():
    """Small data on the device is then padded and cut there, as large data is."""
    return mock.patch.object(devices, "CHEAP_COPY", 0)


def gap(found, expected, noise):
    """The largest relative one; infinite if whole numbers, NaN or infinite values differ."""
    found, expected = np.asarray(found), np.asarray(expected)
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return np.inf
    is_number = np.isfinite(expected) & (expected.dtype.kind == "f")
    if not np.array_equal(found[~is_number], expected[~is_number], equal_nan=True):
        return np.inf
    found, expected = found[is_number].astype(float), expected[is_number].astype(float)
    if not expected.size:
        return 0.0
    # An entry near 0, as of a covariance, is measured against its neighbours.
    scale = abs(expected) + 0.01 * np.mean(abs(expected)) + noise
    return float(np.nan_to_num(np.max(abs(found - expected) / scale), nan=np.inf, posinf=np.inf))


def compared(found, expected, dtype=float, tolerance=None):
    """Two trees of arrays."""
    size, found, expected = np.dtype(dtype).itemsize, answers(found), answers(expected)
    if found.keys() != expected.keys() or not found:
        return Finding(False, f"it gives {list(found)}, and the CPU {list(expected)}")
    gaps = {path: gap(found[path], expected[path], NOISE[size]) for path in found}
    worst, tolerance = max(gaps, key=gaps.get), tolerance or TOLERANCE[size]
    if gaps[worst] <= tolerance:
        near = f"within {gaps[worst]:.0e} of" if gaps[worst] else "equal to"
        return Finding(True, f"{near} the CPU's results")
    return Finding(False, f"{worst} is {gaps[worst]:.1e} from the CPU's, over {tolerance:.0e}")
