"""Checks and times jaxevt on whatever device JAX has, beside the same machine's CPU.

Without a GPU, the checks run the code that is meant for one on the CPU. A full run on a GPU
rewrites the table of docs/performance.md and the line of the README.
"""

import argparse
import os
import pathlib
import shlex
import sys
import tempfile
import time

from benchmarks.accelerator import agreement, behaviour, gauges, places, report, speed, workers
from benchmarks.accelerator.tasks import Task
from jaxevt._core.compilation.devices import cores

# What is timed comes first, while the deadline is far.
TASKS = [*speed.tasks(), *behaviour.tasks(), *agreement.tasks(), *gauges.tasks()]
PARTS = list(dict.fromkeys(task.part for task in TASKS))
MINUTES_ON_AN_ACCELERATOR = 7.75
# Of the time allowed, what is kept for the gauges.
LAST_SHARE = 0.12


def positive(text):
    if not float(text) > 0:
        raise ValueError(text)
    return float(text)


def parser():
    made = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = made.add_argument
    add("parts", nargs="*", help=f"any of {', '.join(PARTS)}; or a task, or an estimator's name")
    add("--output", type=pathlib.Path, default="output/accelerator", help="the results' folder")
    add("--quick", action="store_true", help="small sizes, and a sample of the checks")
    add("--jobs", type=int, help="processes at once; by default one for each core")
    add("--minutes", type=positive, help="the time allowed; by default under 8 on a GPU")
    add("--publish", action="store_true", help="only rewrite the manual, from the folder's results")
    return made


def names_of(task):
    return {task.part, task.name, task.name.split()[0] if task.part == "contract" else task.name}


def chosen(parts, is_quick):
    """`--quick` takes a sample of a part, but all that is asked for by its own name."""
    if unknown := set(parts).difference(*map(names_of, TASKS)):
        raise ValueError(
            f"no such part: {', '.join(sorted(unknown))}. There are {', '.join(PARTS)}"
        )
    return [
        task
        for task in TASKS
        if (names_of(task) - {task.part}) & set(parts)
        or (task.part in (parts or PARTS) and (task.in_quick or not is_quick))
    ]


def set_up_workers(cache):
    """They share the device, and what they compile, and each needs the CPU beside the device."""
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXEVT_PROGRESS": "off"}
    os.environ.setdefault("JAXEVT_CACHE", cache)
    os.environ.setdefault("JAXEVT_CACHE_SIZE", "5GB")
    if "cpu" not in (platforms := os.environ.get("JAX_PLATFORMS") or "cpu").split(","):
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"


def run(tasks, folder, is_quick, jobs, minutes):
    start = time.monotonic()
    ((_, found, _),) = workers.run([Task("", "machine", places.described)], 1, is_quick)
    on_accelerator, machine = found.passed is True, found.detail
    if found.passed is False:
        sys.exit(f"JAX does not start:\n{machine}")
    print(machine, f"Results go to {folder}.", sep="\n", flush=True)
    minutes = minutes or (on_accelerator and MINUTES_ON_AN_ACCELERATOR)
    last = [task for task in tasks if task.part == "gauges"]
    first = [task for task in tasks if task not in last]
    for group, share in ((first, 1 - LAST_SHARE * bool(last)), (last, 1)):
        deadline = start + 60 * minutes * share if minutes else None
        for task, finding, took in workers.run(group, jobs, is_quick, deadline):
            where = machine, on_accelerator, is_quick
            result = report.Result(task.part, task.name, *finding, round(took, 1), *where)
            report.append(folder, result)
            print(result.line, flush=True)
            yield result


def summary(results, seconds):
    """What a reader of the output's end needs."""
    failed = [result for result in results if result.passed is False]
    unfinished = [result.name for result in failed if result.detail == workers.UNFINISHED.detail]
    lines = ["", report.table(results), ""] if any(r.seconds for r in results) else [""]
    if results[0].on_accelerator and not results[0].is_quick:
        lines.append(report.against_targets(results))
    lines += [result.line[:300] for result in failed if result.name not in unfinished]
    if unfinished:
        lines.append(f"Time ran out. To finish, run again with: {shlex.join(unfinished)}")
    passed = sum(result.passed is True for result in results)
    noted = len(results) - passed - len(failed)
    lines.append(f"{passed} ok, {len(failed)} FAILED and {noted} noted, in {seconds / 60:.1f} min.")
    return "\n".join(lines)


def main():
    arguments, start = (options := parser()).parse_args(), time.monotonic()
    folder, names = arguments.output, [task.name for task in TASKS]
    try:
        if arguments.publish:
            if arguments.parts or arguments.quick or arguments.jobs or arguments.minutes:
                raise ValueError("--publish runs nothing, and takes only --output")
            return report.publish(report.read(folder), names)
        if arguments.jobs is not None and arguments.jobs < 1:
            raise ValueError("--jobs must be 1 or more")
        tasks = chosen(arguments.parts, arguments.quick)
        folder.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        options.error(str(error))
    with tempfile.TemporaryDirectory(prefix="jaxevt-accelerator-") as cache:
        set_up_workers(cache)
        jobs = arguments.jobs or cores()
        results = list(run(tasks, folder, arguments.quick, jobs, arguments.minutes))
    print(summary(results, time.monotonic() - start))
    is_full = results[0].on_accelerator and not (arguments.quick or arguments.parts)
    if is_full and any(r.name == speed.GEV_FITS and r.seconds for r in results):
        report.publish(results, names)
    return any(result.passed is False for result in results)


if __name__ == "__main__":
    sys.exit(main())
