"""Checks and times jaxevt on whatever device JAX has, beside the same machine's CPU.

Without a GPU, the checks run the code that is meant for one on the CPU. A full run on a GPU
rewrites the table of docs/performance.md and the line of the README.
"""

import argparse
import contextlib
import os
import pathlib
import shlex
import signal
import sys
import tempfile
import time

from benchmarks.accelerator import agreement, behaviour, gauges, places, report, speed, workers
from benchmarks.accelerator.tasks import Task
from jaxevt._core.compilation.devices import cores

# What is timed comes first, while the deadline is far.
TASKS = [*speed.tasks(), *behaviour.tasks(), *agreement.tasks(), *gauges.tasks()]
PARTS = list(dict.fromkeys(task.part for task in TASKS))
CHOICES = (
    f"{', '.join(PARTS)}; an estimator, such as fit_gpd, for its checks against the CPU; "
    f"or a task as a run prints it, such as '{speed.GEV_FITS}'"
)
MINUTES_ON_AN_ACCELERATOR = 7.75
# Of the time allowed, what is kept for the gauges.
LAST_SHARE = 0.12
COMMAND = "python -m benchmarks.accelerator"
NO_GPU = "JAX found no GPU, so all of this is the CPU's."


def positive(text):
    if not float(text) > 0:
        raise ValueError(text)
    return float(text)


def parser():
    made = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    add = made.add_argument
    add("parts", nargs="*", help=f"any of {CHOICES}")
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
        raise ValueError(f"no such part: {', '.join(sorted(unknown))}. Choose {CHOICES}")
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
    if not on_accelerator and not (os.environ.get("JAX_PLATFORMS") or "cpu").startswith("cpu"):
        sys.exit("JAX_PLATFORMS asks for a GPU, but JAX finds none: see docs/gpu.md to install it")
    print(
        machine, f"Results go to {folder}.", *[NO_GPU] * (not on_accelerator), sep="\n", flush=True
    )
    report.begin(folder, machine, is_quick)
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


def summary(results, tasks, options, seconds):
    """What a reader of the output's end needs. `options` are those that a further run repeats."""
    ended = [result for result in results if result.detail != workers.UNFINISHED.detail]
    failed = [result for result in ended if result.passed is False]
    left = [task.name for task in tasks if task.name not in {result.name for result in ended}]
    lines = ["", report.table(ended), ""] if any(r.seconds for r in ended) else [""]
    if any(not result.on_accelerator for result in results):
        lines.append(NO_GPU)
    elif any(not result.is_quick for result in results):
        lines.append(report.against_targets(ended))
    # A traceback's last line has the error.
    lines += [r._replace(detail=r.detail.splitlines()[-1]).line[:300] for r in failed]
    if left:
        lines.append(f"To finish, run: {COMMAND} {shlex.join([*options, *left])}")
    passed = sum(result.passed is True for result in ended)
    lines.append(
        f"{passed} ok, {len(failed)} FAILED, {len(ended) - passed - len(failed)} noted and "
        f"{len(left)} not finished, in {seconds / 60:.1f} min."
    )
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
        if folder.is_file():
            raise ValueError(f"--output takes a folder, but {folder} is a file")
        tasks = chosen(arguments.parts, arguments.quick)
        folder.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        options.error(str(error))
    # A run that is stopped from outside also ends its workers, and says what is left.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    results = []
    with tempfile.TemporaryDirectory(prefix="jaxevt-accelerator-") as cache:
        set_up_workers(cache)
        found = run(tasks, folder, arguments.quick, arguments.jobs or cores(), arguments.minutes)
        with contextlib.suppress(KeyboardInterrupt), contextlib.closing(found):
            results.extend(found)  # what came before an interruption stays
    repeated = ["--output", str(folder), *["--quick"] * arguments.quick]
    print(summary(results, tasks, repeated, time.monotonic() - start))
    is_whole = len(results) == len(tasks)
    is_full = is_whole and results[0].on_accelerator and not (arguments.quick or arguments.parts)
    if is_full and any(r.name == speed.GEV_FITS and r.seconds for r in results):
        report.publish(results, names)
    return not is_whole or any(result.passed is False for result in results)


if __name__ == "__main__":
    sys.exit(main())
