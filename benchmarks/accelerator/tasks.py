"""What a run is made of, and what it finds."""

from collections.abc import Callable
from typing import NamedTuple

# A task that times something yields this once it has compiled, and goes on when nothing else runs.
READY = "ready"


class Task(NamedTuple):
    """`function(is_quick, *arguments)` returns a `Finding`. If it `is_timed`, it yields one."""

    part: str
    name: str
    function: Callable
    arguments: tuple = ()
    is_timed: bool = False
    in_quick: bool = True


class Finding(NamedTuple):
    """`passed` is None for what is only noted or was skipped. `seconds` has times by column."""

    passed: bool | None
    detail: str
    seconds: dict[str, float] | None = None
