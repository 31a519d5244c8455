"""Fresh interpreters, for what cannot be set up twice in one."""

import os
import pathlib
import subprocess
import sys

ROOT = pathlib.Path(__file__).parents[2]
PRELUDE = """
import atexit, gc; gc.set_threshold(500_000); atexit.register(gc.freeze)  # as conftest.py does
import jax, numpy as np, jaxevt as evt; jax.config.update('jax_enable_x64', True)
"""


def start(*arguments, devices=1):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command,
        env=environment,
        cwd=ROOT,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def output_of(process, seconds=600):
    try:
        out, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return out


def run_code(code, **options):
    return output_of(start("-c", PRELUDE + code, **options))
