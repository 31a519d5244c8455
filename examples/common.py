"""The command line and the output that the reproductions share."""

import argparse
import contextlib
import pathlib
import time
import warnings

import jax
import matplotlib.pyplot as plt

import jaxevt as evt


class Run:
    def __init__(self, quick: bool, folder: pathlib.Path):
        self.quick, self.folder = quick, folder

    def figure(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=130)

    def table(self, name, frame):
        frame.to_csv(self.folder / f"{name}.csv")
        print(f"\n{name}\n{frame.to_string(float_format=lambda value: f'{value:.3g}')}")


@contextlib.contextmanager
def reproduction(name, description):
    parser = argparse.ArgumentParser(description=description.rpartition("=")[2])
    parser.add_argument("--quick", action="store_true", help="a small version, to try it out")
    parser.add_argument("--output", type=pathlib.Path, default=pathlib.Path("output", name))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", evt.StatusWarning)  # the tables count the failures
        yield Run(arguments.quick, arguments.output)
    print(f"\nWrote {arguments.output} in {time.perf_counter() - start:.0f} s")
