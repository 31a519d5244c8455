"""Keeps a run's results in its folder, and makes the manual's table from them."""

import datetime
import json
import pathlib
from typing import NamedTuple

from benchmarks.accelerator.speed import COLUMNS, GEV_FITS
from benchmarks.harness import ROOT, duration, write_between

# For a million GEV fits on an H100: seconds from the device and from NumPy; its gain on the CPU.
TARGETS = 0.1, 0.5, 10


class Result(NamedTuple):
    """A task's `Finding`, with what it took and where."""

    part: str
    name: str
    passed: bool | None
    detail: str
    seconds: dict[str, float] | None
    took: float
    machine: str
    on_accelerator: bool
    is_quick: bool

    @property
    def line(self):
        verdict = {True: "ok", False: "FAILED", None: "noted"}[self.passed]
        times = [f"{column}: {duration(time)}" for column, time in (self.seconds or {}).items()]
        return f"{verdict:6} {self.part}, {self.name}: " + "; ".join([*times, self.detail])


def begin(folder, machine, is_quick):
    with open(folder / "results.txt", "a", encoding="utf-8") as file:
        now = datetime.datetime.now().astimezone()
        file.write(f"# {now:%Y-%m-%d %H:%M %Z}{', --quick' * is_quick}: {machine}\n")


def append(folder, result):
    with open(folder / "results.jsonl", "a", encoding="utf-8") as file:
        file.write(json.dumps(result._asdict()) + "\n")
    with open(folder / "results.txt", "a", encoding="utf-8") as file:
        file.write(result.line + "\n")


def read(folder):
    """The latest result of each task."""
    path, latest = pathlib.Path(folder, "results.jsonl"), {}
    for number, line in enumerate(path.read_text("utf-8").splitlines(), 1):
        try:
            result = Result(**json.loads(line))
        except (ValueError, TypeError):
            raise ValueError(f"line {number} of {path} is not a result: delete it") from None
        latest[result.name] = result
    return list(latest.values())


def _gev_times(results):
    times = next((r.seconds for r in results if r.name == GEV_FITS and r.seconds), None)
    return times and [times[column] for column in COLUMNS[:3]]


def against_targets(results):
    if not (times := _gev_times(results)):
        return "The GEV fits were not timed."
    (device, numpy, cpu), (most, most_from_numpy, least) = times, TARGETS
    figures = {
        f"under {most} s from the device": device < most,
        f"under {most_from_numpy} s from NumPy": numpy < most_from_numpy,
        f"{least} times the CPU's speed": cpu / device >= least,
    }
    verdicts = (f"{target}: {'met' if is_met else 'MISSED'}" for target, is_met in figures.items())
    return "The targets for an H100: " + "; ".join(verdicts) + "."


def table(results):
    lines = ["| Task | " + " | ".join(COLUMNS) + " | Notes |", "|---|" + "--:|" * 5 + "---|"]
    for result in (result for result in results if result.seconds):
        times = [duration(t) if (t := result.seconds.get(column)) else "" for column in COLUMNS]
        lines.append("| " + " | ".join([result.name, *times, result.detail]) + " |")
    return "\n".join(lines)


def _checks(results, names):
    judged = {result.name: result.passed for result in results if result.passed is not None}
    failed = [name for name, passed in judged.items() if not passed]
    text = f"{len(judged) - len(failed)} of {len(judged)} checks passed."
    if failed:
        text += f" These did not: {', '.join(failed)}."
    skipped = len({*names} - {r.name for r in results if not r.detail.startswith("skipped")})
    return text + (f" {skipped} more were not run." if skipped else "")


def publish(results, names, root=ROOT):
    """Rewrites the performance page's table and the README's line. `names` are all the tasks'."""
    if not all(result.on_accelerator and not result.is_quick for result in results):
        raise ValueError("only a full run on an accelerator goes into the manual")
    if len({result.machine for result in results}) > 1:
        raise ValueError("these results are from several machines: give each its own folder")
    if not (times := _gev_times(results)):
        raise ValueError("the README quotes the GEV fits: run the part 'fits' into this folder")
    (device, numpy, cpu), machine, checks = times, results[0].machine, _checks(results, names)
    text = f"{table(results)}\n\n{checks}\n\n{machine}"
    write_between(root / "docs" / "performance.md", "accelerator", text)
    kind = machine.partition("device ")[2].partition(";")[0]
    line = (
        f"On one {kind}, a million float64 GEV fits of 100 values take {duration(device)} from\n"
        f"the device and {duration(numpy)} from NumPy, and {duration(cpu)} on that machine's CPU "
        f"cores\n(`python -m benchmarks.accelerator`). {checks}"
    )
    write_between(root / "README.md", "accelerator", line)
