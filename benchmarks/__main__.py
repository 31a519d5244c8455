"""Runs the benchmarks and prints their tables, or writes them into the performance page."""

import argparse
import importlib
import os
import warnings

import jax

from benchmarks.harness import machine, write_table

SUITES = [
    "first_answer",
    "fits",
    "univariate",
    "jobs",
    "dependence",
    "joint",
    "studies",
    "grids",
    "simple",
]


def table(suite):
    lines = ["| Task | Tool | Time | Over jaxevt's | Notes |", "|---|---|--:|--:|---|"]
    for row in importlib.import_module(f"benchmarks.{suite}").rows():
        lines.append("| " + " | ".join(row) + " |")
        print(lines[-1], flush=True)
    return "\n".join([*lines, "", machine()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {SUITES}; all by default")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    os.environ |= {"JAXEVT_CACHE": "off", "JAXEVT_PROGRESS": "off"}
    warnings.simplefilter("ignore")
    print(machine())
    for suite in arguments.suites or SUITES:
        text = table(suite)
        if arguments.write:
            write_table(suite, text)


if __name__ == "__main__":
    main()
