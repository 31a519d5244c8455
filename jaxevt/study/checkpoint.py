"""Checkpoints of a study. docs/studies.md describes the format."""

import contextlib
import io
import json
import os
import pathlib
import re
import time
from collections.abc import Iterator
from os import PathLike
from typing import Any

import jax
import numpy as np

from jaxevt.study.devices import from_leader
from jaxevt.study.lock import locked
from jaxevt.study.tally import Tally

FORMAT = 1
_STATE, _LOCK = "study.npz", "study.lock"
_PARTIAL = re.compile(r"(study|draws-\d+-\d+)\.npz\.\d+\.partial")


class CheckpointError(ValueError):
    """Raised when a simulation study cannot resume from its checkpoint folder.

    The checkpoint is damaged, in use by another run, or belongs to another study. `simulate` leaves
    it as it was. Pass another folder, wait for the other run, or remove the folder to start again.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = evt.simulate(jax.random.normal, 0, 1000, truth=0, checkpoint=folder)
        ...     try:
        ...         evt.simulate(jax.random.normal, 1, 1000, truth=0, checkpoint=folder)
        ...     except evt.CheckpointError as error:
        ...         print(str(error).split(": ")[1])
        its study differs in key
    """


def _pack(arrays: dict[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _unpack(payload: bytes) -> dict[str, np.ndarray]:
    """Reading each member to its end checks its CRC."""
    with np.load(io.BytesIO(payload), allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:
            raise ValueError("a checksum is wrong")
        return dict(archive)


def _write_atomically(path: pathlib.Path, payload: bytes) -> None:
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(payload)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    # The rename must reach the disk before a later file names it. Windows cannot do this.
    with contextlib.suppress(PermissionError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Checkpoint:
    """A folder that holds one study. Only the first process touches it."""

    def __init__(
        self,
        folder: str | PathLike[str],
        identity: dict[str, Any],
        probes: list[list[np.ndarray]],
        seconds: float,
        shared: bool,
    ) -> None:
        self.folder, self.identity, self.probes = pathlib.Path(folder), identity, probes
        self.seconds, self.shared = seconds, shared
        self.is_leader = not shared or jax.process_index() == 0
        self.files: list[list[list[int]]] = [[] for _ in probes]  # [start, stop) of kept draws
        self.saved_at = time.monotonic()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keeps every other run out of the folder."""
        with contextlib.ExitStack() as stack:
            answer = b"free"
            if self.is_leader:
                self.folder.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(locked(self.folder / _LOCK))
                except BlockingIOError:
                    answer = b"busy"
            if (from_leader(answer) if self.shared else answer) == b"busy":
                raise CheckpointError(
                    f"another run is using {self.folder}. Nothing was changed. "
                    "Wait until it ends, or pass another folder"
                )
            yield

    def load(self, replicates: int) -> list[Tally]:
        """The progress so far, which is none if the folder holds no study."""
        tallies = [Tally() for _ in self.probes]
        if state := self._read(_STATE):
            try:
                header = json.loads(state["header"].tobytes())
                self._check(header, state, replicates)
                self.files = header["draws"]
                tallies = [self._restore(index, header, state) for index in range(len(tallies))]
            except CheckpointError:
                raise
            except (KeyError, IndexError, TypeError, ValueError) as error:
                raise self._refusal(f"{_STATE} is damaged ({error!r})") from error
        if self.is_leader:
            for path in self.folder.iterdir():
                if _PARTIAL.fullmatch(path.name):
                    path.unlink(missing_ok=True)
        if not state:
            self.save(tallies)  # an unwritable folder should fail now, not after an hour
        return tallies

    def save_if_due(self, tallies: list[Tally]) -> None:
        if time.monotonic() - self.saved_at >= self.seconds:
            self.save(tallies)

    def save(self, tallies: list[Tally]) -> None:
        """Writes new draws first, so that the state never names a file that is not whole."""
        if not self.is_leader:
            return
        arrays: dict[str, np.ndarray] = {}
        for index, (tally, files) in enumerate(zip(tallies, self.files, strict=True)):
            start = files[-1][1] if files else 0
            if new := [draws for first, draws in tally.segments if first >= start]:
                draws = {
                    str(i): np.concatenate(parts) for i, parts in enumerate(zip(*new, strict=True))
                }
                _write_atomically(self.folder / f"draws-{index}-{start}.npz", _pack(draws))
                files.append([start, tally.done])
            arrays |= {f"{index}/{name}": total for name, total in tally.totals.items()}
            arrays |= {f"{index}/{i}/probe": probe for i, probe in enumerate(self.probes[index])}
        header = {
            "format": FORMAT,
            "study": self.identity,
            "done": [tally.done for tally in tallies],
            "totals": [list(tally.totals) for tally in tallies],
            "draws": self.files,
        }
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        _write_atomically(self.folder / _STATE, _pack(arrays))
        self.saved_at = time.monotonic()

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"cannot resume from {self.folder}: {reason}. Nothing was changed. "
            "Pass another folder, or remove this one to start again"
        )

    def _read(self, name: str) -> dict[str, np.ndarray] | None:
        payload = b"-"  # marks an absent file, as against an empty one
        if self.is_leader:
            with contextlib.suppress(FileNotFoundError):
                payload = b"+" + (self.folder / name).read_bytes()
        payload = from_leader(payload) if self.shared else payload
        if payload == b"-":
            return None
        try:
            arrays = _unpack(payload[1:])
        except Exception as error:  # damage surfaces as any of a dozen types
            raise self._refusal(f"{name} is damaged ({error})") from error
        if not arrays:
            raise self._refusal(f"{name} is damaged (it holds nothing)")
        return arrays

    def _check(self, header: dict[str, Any], state: dict[str, np.ndarray], replicates: int) -> None:
        if header["format"] != FORMAT:
            raise self._refusal(f"it has format {header['format']}, which needs a newer jaxevt")
        # A study goes on counting the kind of interval that it began with.
        self.identity["interval"] = header["study"].setdefault("interval", "wald")
        for name, value in self.identity.items():
            if (stored := header["study"][name]) != value:
                raise self._refusal(f"its study differs in {name}: {stored}, not {value}")
        if max(header["done"]) > replicates:
            raise self._refusal(f"it holds {max(header['done']):,} replicates, over {replicates:,}")
        for index, probes in enumerate(self.probes):
            for output, probe in enumerate(probes):
                stored = state[f"{index}/{output}/probe"]
                tolerance = float(np.finfo(probe.dtype).eps) ** 0.4
                size = np.max(np.abs(stored), axis=0, initial=0, where=np.isfinite(stored))
                if not np.allclose(probe, stored, 0, tolerance * size, equal_nan=True):
                    raise self._refusal("fn has changed: its first replicates give other values")

    def _restore(self, index: int, header: dict[str, Any], state: dict[str, np.ndarray]) -> Tally:
        totals = {name: state[f"{index}/{name}"] for name in header["totals"][index]}
        tally = Tally(header["done"][index], totals)
        for start, stop in self.files[index]:
            name = f"draws-{index}-{start}.npz"
            if (arrays := self._read(name)) is None:
                raise self._refusal(f"{name} is missing")
            draws = [arrays[str(output)] for output in range(len(self.probes[index]))]
            if any(len(values) != stop - start for values in draws):
                raise self._refusal(f"{name} is damaged (it has the wrong number of draws)")
            tally.segments.append((start, draws))
        return tally
