"""Quick refusals of requests that cannot fit in memory."""

import contextlib
import math
import os
import pathlib
import re
from collections.abc import Iterator

import jax

_PROCESS, _CGROUPS = pathlib.Path("/proc/self"), pathlib.Path("/sys/fs/cgroup")
_SIZE = re.compile(r"\s*([\d.]+(?:e[+-]?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
# Asking the system takes longer than making a result this small.
_ALWAYS_FITS = 1 << 20


def parse_size(variable: str, text: str) -> float:
    """The bytes that an environment variable gives as this text."""
    if text.strip().lower() == "inf":
        return math.inf
    if found := _SIZE.fullmatch(text):
        number, prefix, binary = found.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        with contextlib.suppress(ValueError):
            return float(number) * (1024 if binary else 1000) ** power
    raise ValueError(f"{variable}={text!r} is no size: use one like 2e9, 8GB or 512MiB")


def _read(path: pathlib.Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def cgroup_files(controller: str, older: str | None, newer: str | None) -> Iterator[str]:
    """A setting of this process's group and those above it, by its name in each interface."""
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        root, name = (controller, older) if controllers else ("", newer)
        if name is None or (controllers and controller not in controllers.split(",")):
            continue
        group = pathlib.PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if text := _read(_CGROUPS / root / folder / name).strip():
                yield text


def _ulimits() -> Iterator[tuple[int, str]]:
    """What is left of each, since JAX alone reserves gigabytes of address space."""
    import resource  # absent on Windows

    status = _read(_PROCESS / "status")
    for kind, field, flag in (
        (resource.RLIMIT_AS, "Size", "v"),
        (resource.RLIMIT_DATA, "Data", "d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = re.search(rf"Vm{field}:\s*(\d+)", status)
            yield max(limit - 1024 * int(used[1] if used else 0), 0), f"what ulimit -{flag} leaves"


def _system_limit() -> tuple[float, str]:
    if not hasattr(os, "sysconf"):
        return 1 << 36, "a large machine's memory"
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    settings = cgroup_files("memory", "memory.limit_in_bytes", "memory.max")
    groups = [(int(s), "the memory of this container or job") for s in settings if s.isdigit()]
    return min([(machine, "this machine's memory"), *groups, *_ulimits()])


def _in_words(size: float) -> str:
    power = min(int(math.log(max(size, 1), 1000)), 4)
    return f"{size / 1000**power:,.4g} {['bytes', 'kB', 'MB', 'GB', 'TB'][power]}"


def _device_limit(device: jax.Device | None) -> tuple[float, str] | None:
    """None for a device that has no memory of its own."""
    stats = (device and device.memory_stats()) or {}
    if not stats.get("bytes_limit"):
        return None
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0), f"the free memory of {device}"


def check_fits_in_memory(
    what: str, needed: int, shape: tuple[int, ...] | None = None, device: jax.Device | None = None
) -> None:
    """Refuses `needed` bytes for `what`, on the host or a `device`, from data of this `shape`."""
    if chosen := os.environ.get("JAXEVT_MAX_BYTES"):
        limit, source = parse_size("JAXEVT_MAX_BYTES", chosen), "JAXEVT_MAX_BYTES"
    elif needed > _ALWAYS_FITS:
        limit, source = _device_limit(device) or _system_limit()
        source += "; JAXEVT_MAX_BYTES sets another"
    else:
        return
    if needed > limit:
        transposed = (
            f". The data is shaped {shape}: check that it is not transposed, as series are "
            "(..., n) and tables (..., n, d)"
        )
        raise ValueError(
            f"{what} needs about {_in_words(needed)}, over the limit of {_in_words(limit)} "
            f"({source}): ask for less at a time{transposed if shape else ''}"
        )
