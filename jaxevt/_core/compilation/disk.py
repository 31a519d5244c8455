"""The folder in which compiled programs outlast their process.

Loading a program runs whatever it holds. So a file is read only if it is the user's own, nobody
else may write to it, and its checksum covers both its name and its content. No lock is needed:
files appear by a rename, and a file that has gone is just compiled again.
"""

import contextlib
import hashlib
import math
import os
import pathlib
import re
import stat
import sys
import tempfile
import time
import zlib

from jaxevt._core.compilation.limits import parse_size

_OFF, _ON = ("off", "0", "false", "no", "none"), ("", "on", "1", "true", "yes")
_OUR_FILES = re.compile(r"[0-9a-f]{64}(\.\w+\.part)?")
_CHECKSUM_BYTES = 32
_ABANDONED_SECONDS = 3600
# By folder, when it was last listed and its size since. Listing thousands of files at each write
# would take longer than compiling, so what other processes write is counted once a minute.
_sizes: dict[pathlib.Path, tuple[float, int]] = {}
_LISTED_SECONDS = 60


def _users_caches() -> pathlib.Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return pathlib.Path(chosen)
    return pathlib.Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _capacity() -> float:
    chosen = os.environ.get("JAXEVT_CACHE_SIZE") or "500MB"
    return 0 if chosen.lower() in _OFF else parse_size("JAXEVT_CACHE_SIZE", chosen)


def folder() -> pathlib.Path | None:
    """Where programs go, or None if they are not to be kept."""
    chosen = os.environ.get("JAXEVT_CACHE", "").strip()
    if chosen.lower() in _OFF or not _capacity():
        return None
    try:
        root = _users_caches() / "jaxevt" if chosen.lower() in _ON else pathlib.Path(chosen)
        # A folder of its own, so that a shared place such as a scratch disk serves too.
        user = f"-{os.geteuid()}" if hasattr(os, "geteuid") else ""
        return root.expanduser() / f"programs{user}"
    except RuntimeError:  # there is no home
        return None


def _is_private(found: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows guards a profile by its own means
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> bytes | None:
    """What was written under a name, if it is whole and can be trusted."""
    if (place := folder()) is None:
        return None
    flags = sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK"))
    try:
        with open(place / name, "rb", opener=lambda path, own: os.open(path, own | flags)) as file:
            found = os.fstat(file.fileno())
            if not (stat.S_ISREG(found.st_mode) and _is_private(found)):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(place / name)
    return zlib.decompress(content)


def can_write() -> bool:
    """Makes the folder if need be."""
    if (place := folder()) is None:
        return False
    try:
        place.mkdir(0o700, parents=True, exist_ok=True)
        found = place.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and _is_private(found) and os.access(place, os.W_OK)


def write(name: str, content: bytes) -> None:
    """Keeps `content` if the folder allows it. `name` is 64 hexadecimal digits."""
    if (place := folder()) is None or not can_write():
        return
    content, capacity = zlib.compress(content, 1), _capacity()
    with contextlib.suppress(OSError):
        if len(content) + _CHECKSUM_BYTES <= capacity:
            handle, part = tempfile.mkstemp(".part", f"{name}.", place)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(part, place / name)
            finally:
                pathlib.Path(part).unlink(missing_ok=True)
        listed, size = _sizes.get(place, (-math.inf, 0))
        size += len(content) + _CHECKSUM_BYTES
        if size > capacity or time.monotonic() - listed > _LISTED_SECONDS:
            listed, size = time.monotonic(), _trimmed(place, capacity)
        _sizes[place] = listed, size


def _trimmed(place: pathlib.Path, capacity: float) -> int:
    """The size without what was used longest ago, and what a killed process left half written."""
    files = []
    for path in place.iterdir():
        if _OUR_FILES.fullmatch(path.name):
            with contextlib.suppress(OSError):
                files.append((path.lstat(), path))
    size = kept = 0
    for found, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        size += found.st_size
        is_abandoned = path.suffix and time.time() - found.st_mtime > _ABANDONED_SECONDS
        if size > capacity or is_abandoned:
            with contextlib.suppress(OSError):
                path.unlink()
        else:
            kept += found.st_size
    return kept
