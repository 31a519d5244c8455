"""Runs the calibration study, and writes its tables into docs/calibration.md."""

import argparse
import time
import warnings

import jax

import jaxevt as evt
from calibration import spot_checks
from calibration.harness import TABLES, write

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", help=f"any of {list(TABLES)}; all by default")
names = parser.parse_args().tables or list(TABLES)
if unknown := set(names) - set(TABLES):
    parser.error(f"no such table: {sorted(unknown)}")
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", evt.StatusWarning)  # the cells count the failures
for name in names:
    start, text = time.perf_counter(), TABLES[name].render()
    write(name, text)
    spot_checks.keep(name)
    print(f"{text}\n\n{name} took {time.perf_counter() - start:.0f} s\n", flush=True)
