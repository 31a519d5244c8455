"""Says what a long wait is for, on a terminal or in a notebook."""

import contextlib
import dataclasses
import os
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

from jaxevt._core.pytree import Options

PATIENCE = 2.0  # seconds
_TICK = 0.2
# Compilations this close together are felt as one wait.
_PAUSE = 0.5
_BAR = "{desc} {percentage:3.0f}%|{bar}| {remaining} left"
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclasses.dataclass(eq=False)
class Wait:
    """A compilation or, if it has a `total`, so many pieces of work."""

    name: str = ""
    total: int | None = None
    since: float = 0.0
    done: int = 0

    @property
    def text(self) -> str:
        return f"jaxevt: {'running' if self.total else 'compiling'} {self.name or 'a program'}"

    @property
    def is_counted(self) -> bool:
        return (self.total or 0) > 1


class _Display:
    """One line for all threads, drawn by a thread of its own, since XLA holds the caller's."""

    def __init__(self) -> None:
        self.lock, self.waits, self.silencers = threading.RLock(), list[Wait](), 0
        self.shown: Wait | None = None
        self.bar: Any = None
        self.is_watched, self.since, self.until = False, 0.0, -_PAUSE

    def begin(self, wait: Wait) -> None:
        with self.lock:
            wait.since = now = time.monotonic()
            if wait.total is None:
                if now - self.until > _PAUSE and all(other.total for other in self.waits):
                    self.since = now
                wait.since = self.since
            self.waits.append(wait)
            if not self.is_watched:
                self.is_watched = True
                threading.Thread(target=self.watch, name="jaxevt progress", daemon=True).start()

    def end(self, wait: Wait) -> None:
        with self.lock:
            if wait in self.waits:
                self.waits.remove(wait)
            if wait.total is None:
                self.until = time.monotonic()
            if wait is self.shown:
                self.show(None)

    def watch(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                if not self.waits:
                    self.is_watched = False
                    return
                due = [wait for wait in self.waits if time.monotonic() - wait.since > PATIENCE]
                self.show(min(due, key=lambda wait: bool(wait.total), default=None))

    def show(self, wait: Wait | None) -> None:
        from tqdm import tqdm  # slow to import

        with contextlib.suppress(OSError, ValueError):  # the stream was closed
            if wait is not self.shown:
                bar, self.bar, self.shown = self.bar, None, wait
                if bar is not None:
                    bar.close()
            if wait is None:
                return
            if self.bar is None:
                style = _BAR if wait.is_counted else "{desc}"
                count: Options = {"total": wait.total, "initial": wait.done, "mininterval": 0}
                self.bar = tqdm(desc=wait.text, bar_format=style, leave=False, position=0, **count)
            if wait.is_counted:
                self.bar.update(wait.done - self.bar.n)
            else:
                seconds = time.monotonic() - wait.since
                self.bar.set_description_str(f"{wait.text} ({seconds:.0f} s)")


_display = _Display()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_display.__init__)  # type: ignore[misc]


def is_wanted() -> bool:
    """Whether a person is likely to be watching, and has not asked for quiet."""
    if os.environ.get("JAXEVT_PROGRESS", "").lower() in ("off", "0", "false", "no"):
        return False
    try:
        return sys.stderr.isatty() or "ipykernel" in sys.modules
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def _public_call() -> str:
    """The outermost of our public functions that this thread is in."""
    frame: FrameType | None = sys._getframe()
    name = ""
    while frame:
        code = frame.f_code
        if code.co_filename.startswith(_PACKAGE) and "_core" not in frame.f_globals["__name__"]:
            is_public = "<" not in code.co_qualname and not code.co_name.startswith("_")
            name = code.co_name if is_public else name
        frame = frame.f_back
    return name


@contextlib.contextmanager
def waiting(total: int | None = None) -> Iterator[Wait]:
    """Around a compilation, or around `total` pieces of work that the caller counts in `done`."""
    wait = Wait(total=total)
    if _display.silencers or not is_wanted():
        yield wait
        return
    # A worker thread is in no public function, but its caller is waiting too.
    wait.name = _public_call() or next((other.name for other in _display.waits[:1]), "")
    _display.begin(wait)
    try:
        yield wait
    finally:
        _display.end(wait)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """In every thread, since a call's workers wait too."""
    with _display.lock:
        _display.silencers += 1
    try:
        yield
    finally:
        with _display.lock:
            _display.silencers -= 1
