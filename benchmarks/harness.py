"""Timing, fresh processes and R."""

import functools
import importlib.util
import json
import os
import pathlib
import platform
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np

ROOT = pathlib.Path(__file__).parent.parent


class Row(NamedTuple):
    """One line of the table. `ratio` is this tool's time over jaxevt's."""

    task: str
    tool: str
    time: str
    ratio: str = ""
    notes: str = ""


class Timing(NamedTuple):
    seconds: float
    first: float
    result: object

    @property
    def compiling(self):
        return f"first call {duration(self.first)}"


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def timed(function, repeats=7):
    """The median of warm calls, and the first call apart."""
    first, result = once(function)
    return Timing(float(np.median([once(function)[0] for _ in range(repeats)])), first, result)


def in_turns(*functions, rounds=5, repeats=3):
    """Timings made turn and turn about, so that the machine's drift does not set their ratios."""
    turns = [[timed(function, repeats) for function in functions] for _ in range(rounds)]
    return [
        own[0]._replace(seconds=np.median([t.seconds for t in own]))
        for own in zip(*turns, strict=True)
    ]


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def rival(tool, seconds, ours, notes=""):
    ratio = seconds / ours
    return Row(
        "",
        tool,
        duration(seconds),
        f"{ratio:,.{0 if ratio > 20 else 1 if ratio > 3 else 2}f}x",
        notes,
    )


def in_fresh_process(function, *arguments, cache="off"):
    """Calls a module-level function where nothing is allocated, nor compiled unless in `cache`."""
    code = (
        "import json, warnings, jax\n"
        "jax.config.update('jax_enable_x64', True); warnings.simplefilter('ignore')\n"
        f"from {function.__module__} import {function.__name__}\n"
        f"print(json.dumps({function.__name__}(*{arguments!r})))"
    )
    environment = os.environ | {"JAXEVT_CACHE": cache}
    run = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, env=environment
    )
    return json.loads(run.stdout.splitlines()[-1])


def peak_bytes():
    """The most memory this process has held. Linux's getrusage would count its parent's too."""
    status = pathlib.Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def has(package):
    """Whether a rival or a package of data is installed. If not, this says so."""
    if not (is_installed := importlib.util.find_spec(package) is not None):
        skipped(f"{package} is not installed")
    return is_installed


@functools.cache
def skipped(reason):
    print(f"Some rows are skipped: {reason}.", flush=True)


def evd_version():
    if not shutil.which("Rscript"):
        return None
    code = "cat(as.character(packageVersion('evd')))"
    run = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)
    return run.stdout.strip() or None


def in_evd(expression, rows):
    """Seconds a row and the values of an R expression in `x`; None without R's evd."""
    if not evd_version():
        skipped("R's evd is not installed")
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/in.txt", rows)
        script = f"""
            suppressMessages(library(evd)); options(warn = -1); pdf(NULL)
            rows <- unname(as.matrix(read.table("in.txt")))
            one <- function(x) tryCatch({{ {expression} }}, error = function(e) NA)
            invisible(one(rows[1, ]))
            seconds <- system.time(out <- lapply(1:nrow(rows), function(i) one(rows[i, ])))[[3]]
            cat(seconds, "\\n", file = "seconds.txt")
            write.table(do.call(rbind, out), "out.txt", na = "nan", row.names = F, col.names = F)
        """
        pathlib.Path(folder, "run.R").write_text(script)
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = float(np.loadtxt(f"{folder}/seconds.txt"))
        return seconds / len(rows), np.loadtxt(f"{folder}/out.txt")


def machine():
    # Not at the top: a fresh process may have an earlier jaxevt on its path.
    from jaxevt._core.compilation.devices import cores

    cpuinfo, processor = pathlib.Path("/proc/cpuinfo"), platform.processor()
    if cpuinfo.exists() and (name := re.search(r"model name\s*: (.*)", cpuinfo.read_text())):
        processor = name[1]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    return (
        f"{processor}, {cores()} cores, device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {versions}, evd {evd_version() or 'not installed'}."
    )


def write_between(page, name, text):
    """Replaces what stands between the markers of this name."""
    start, end = f"<!-- {name} -->\n", f"\n<!-- end of {name} -->"
    before, rest = page.read_text(encoding="utf-8").split(start)
    page.write_text(before + start + text + end + rest.split(end)[1], encoding="utf-8")


def write_table(name, text):
    write_between(ROOT / "docs" / "performance.md", name, text)
