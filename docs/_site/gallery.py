"""How the gallery runs each example."""

import pathlib

import jax

OUTPUT = pathlib.Path(__file__).parents[2] / "build" / "examples"


def arguments(settings, script):
    source = pathlib.Path(script["src_file"])
    text = source.read_text("utf-8")
    if "with reproduction(" in text:
        return ["--quick", "--output", str(OUTPUT / source.stem)]
    return ["--quick"] if "--quick" in text else []


def default_precision(settings, script):
    """The examples share a process, and each must set its own precision."""
    jax.config.update("jax_enable_x64", False)
