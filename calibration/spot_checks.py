"""The first samples of each table, kept beside the page to show that its code is still the same.

A few samples cannot tell a coverage, but a change to a method moves their bounds and p-values.
"""

import hashlib
import json
import pathlib
import warnings

import jax
import numpy as np

import jaxevt as evt
from calibration.harness import TABLES, around_zero, text_of
from jaxevt.study.scenarios import describe

FILE = pathlib.Path(__file__).with_suffix(".json")
SAMPLES = 2


def computed(name):
    """By row of the first column, each sample's p-value, or its bounds less the truth."""
    found, values = {}, next(iter(TABLES[name].cases.values()))
    # One at a time, these calls share their programs with each other and with the tests.
    for number in range(SAMPLES):
        with warnings.catch_warnings(action="ignore"):  # the study shows none either
            rows = TABLES[name].replicate(jax.random.fold_in(jax.random.key(0), number), **values)
            for label, row in rows.items():
                found.setdefault(label, []).extend(_numbers(around_zero(row)))
    return found


def _numbers(output):
    numbers = [output.pvalue] if isinstance(output, evt.TestResult) else output
    return [float(f"{np.asarray(number).item():.7g}") for number in numbers]


def digest(name):
    """Of a table's text on the page, and of the cases that it is to measure."""
    parts = [text_of(name), TABLES[name].samples, describe(TABLES[name].cases)]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def kept():
    return json.loads(FILE.read_text("utf-8"))


def keep(name):
    """For a table that has just been measured and written."""
    tables = kept() | {name: {"digest": digest(name), "rows": computed(name)}}
    lines = (f'"{each}": {json.dumps(tables[each])}' for each in TABLES if each in tables)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
