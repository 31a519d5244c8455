"""Checks the estimators that are named, or all, and prints a line for each of their programs."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.gpu.check import examine
from benchmarks.harness import write_table
from jaxevt._core.compilation.devices import cores
from tests.support.contract import CASES

MAIN = [
    "fit_gev",
    "fit_point_process",
    "profile_interval",
    "goodness_of_fit",
    "hill",
    "independence_test",
    "fit_copula",
    "fit_bivariate_gpd",
]
HEADER = [
    "| Estimator | Program | Kernels | Scratch, 2 series | Of 100,000, at once | Their scratch |",
    "|---|---|--:|--:|--:|--:|",
]


def kernels(row):
    return int(row.split("|")[3].replace(",", ""))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", help="names from tests/support/contract.py")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.estimators) - set(CASES):
        parser.error(f"no such estimator: {sorted(unknown)}")
    names = arguments.estimators or (MAIN if arguments.write else list(CASES))
    os.environ["JAXEVT_CACHE"] = "off"
    lines, faults = list(HEADER), []
    # A process for each estimator, since the compiler keeps much memory.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores(), 4), context, max_tasks_per_child=1) as pool:
        for rows, found in pool.map(examine, names):
            print(*rows, *found, sep="\n", flush=True)
            lines, faults = lines + sorted(rows, key=kernels)[-1:], faults + found
    if faults:
        sys.exit(f"{len(faults)} faults")
    if arguments.write:
        write_table("gpu", "\n".join(lines))


if __name__ == "__main__":
    main()
