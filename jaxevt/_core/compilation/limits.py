"""Quick refusals of requests that cannot fit in memory."""

import contextlib
import math
import os
import pathlib
import re
from collections.abc import Iterator

_PROCESS, _CGROUPS = pathlib.Path("/proc/self"), pathlib.Path("/sys/fs/cgroup")
_SIZE = re.compile(r"\s*([\d.]+(?:e[+-]?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
# Asking the system takes longer than making a result this small.
_ALWAYS_FITS = 1 << 20


def _parse_size(text: str) -> float:
    if text.strip().lower() == "inf":
        return math.inf
    if found := _SIZE.fullmatch(text):
        number, prefix, binary = found.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        with contextlib.suppress(ValueError):
            return float(number) * (1024 if binary else 1000) ** power
    raise ValueError(f"JAXEVT_MAX_BYTES={text!r} is no size: use one like 2e9, 8GB or 512MiB")


def _read(path: pathlib.Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and those above it, in either version of the interface."""
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = pathlib.PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _read(_CGROUPS / root / folder / name).strip()).isdigit():
                yield int(text)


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
    groups = [(limit, "the memory of this container or job") for limit in _cgroup_limits()]
    return min([(machine, "this machine's memory"), *groups, *_ulimits()])


def _in_words(size: float) -> str:
    power = min(int(math.log(max(size, 1), 1000)), 4)
    return f"{size / 1000**power:,.4g} {['bytes', 'kB', 'MB', 'GB', 'TB'][power]}"


def check_fits_in_memory(what: str, needed: int, shape: tuple[int, ...] | None = None) -> None:
    """Refuses `needed` bytes for `what`, which comes from data of this `shape` if one is given."""
    if chosen := os.environ.get("JAXEVT_MAX_BYTES"):
        limit, source = _parse_size(chosen), "JAXEVT_MAX_BYTES"
    elif needed > _ALWAYS_FITS:
        limit, source = _system_limit()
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
