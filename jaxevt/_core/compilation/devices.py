"""Where a call runs, and what that place has."""

import functools
import math
import os

import jax

from jaxevt._core.compilation.limits import cgroup_files
from jaxevt._core.pytree import PyTree

# Bytes. Copying so many from a GPU and back is meant to take far less than compiling a program.
CHEAP_COPY = 1 << 23


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def default_device() -> jax.Device:
    """Where a call runs whose arguments were not put on a device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_on_host(array: object) -> bool:
    """Whether NumPy can read a concrete array for free."""
    if not isinstance(array, jax.Array):
        return True
    devices = array.devices()
    return len(devices) == 1 and is_cpu(min(devices))


def is_cheap_to_read(tree: PyTree) -> bool:
    """Whether its concrete arrays are on the host, or small enough to be copied there."""
    away = [array for array in jax.tree.leaves(tree) if not is_on_host(array) and array.ndim]
    is_whole = all(len(array.devices()) == 1 for array in away)
    return is_whole and sum(array.nbytes for array in away) <= CHEAP_COPY


@functools.cache
def _quota() -> float:
    """The cores' worth of time that this process's cgroups allow it."""
    pairs = [text.split() for text in cgroup_files("cpu", None, "cpu.max")]
    older = (cgroup_files("cpu", f"cpu.cfs_{part}_us", None) for part in ("quota", "period"))
    pairs += [[quota, period] for quota, period in zip(*older, strict=False)]
    shares = [int(pair[0]) / int(pair[1]) for pair in pairs if pair[0].isdigit()]
    return min(shares, default=math.inf)


def visible_cores() -> int:
    """Those that this process may run on, whatever its quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def cores() -> int:
    return math.ceil(min(visible_cores(), _quota()))
