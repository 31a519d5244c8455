import io
import threading

import jax
import numpy as np
import pytest

import jaxevt as evt
from jaxevt._core import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.was_written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        written = super().write(text)
        if text.strip():
            self.was_written.set()
        return written


@pytest.fixture
def screen(monkeypatch):
    """Made in the test, since pytest puts its own stream back after a fixture."""
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "_TICK", 0.002)
    monkeypatch.setenv("JAXEVT_CACHE", "off")

    def attach():
        monkeypatch.setattr("sys.stderr", terminal := Terminal())
        return terminal

    return attach


def test_a_compilation_names_its_call_and_clears_its_line(screen):
    terminal = screen()
    jax.clear_caches()
    evt.hill(np.arange(1.0, 9), 3)
    assert "jaxevt: compiling hill (" in terminal.getvalue()
    assert not terminal.getvalue().rstrip("\r").rsplit("\r")[-1].strip()


def test_a_count_is_shown(screen):
    terminal = screen()
    with progress.waiting(200) as wait:
        wait.done = 50
        assert terminal.was_written.wait(60)
    assert " 25%|" in terminal.getvalue()


@pytest.mark.parametrize(
    ("call", "name", "total"),
    [
        (lambda: evt.ranks(np.ones((9000, 100))), "ranks", 9000),
        (lambda: evt.bootstrap(lambda x: x.mean(), np.arange(200.0)), "bootstrap", 1 + 1000 + 64),
    ],
)
def test_batches_and_bootstraps_are_counted(call, name, total, screen, monkeypatch):
    screen()
    waits, end = [], progress._display.end
    monkeypatch.setattr(progress._display, "end", lambda wait: (waits.append(wait), end(wait)))
    call()
    assert (f"jaxevt: running {name}", total, total) in [(w.text, w.done, w.total) for w in waits]


@pytest.mark.parametrize("reason", ["a file", "asked", "a study", "a short wait"])
def test_silence(reason, screen, monkeypatch):
    terminal = screen()
    if reason == "a file":
        terminal.isatty = lambda: False
    if reason == "asked":
        monkeypatch.setenv("JAXEVT_PROGRESS", "off")
    if reason == "a short wait":
        monkeypatch.setattr(progress, "PATIENCE", 1e6)
    jax.clear_caches()
    evt.simulate(jax.random.normal, 0, 9, progress=False) if reason == "a study" else evt.ranks([1])
    assert not terminal.getvalue()
