"""The end of a run: real gauges fitted, and a study of one, on the device's own tuned path."""

import pathlib
from unittest import mock

import jax
import numpy as np

import jaxevt as evt
from benchmarks.accelerator.places import has_accelerator
from benchmarks.accelerator.tasks import Finding, Task
from benchmarks.harness import duration, once
from jaxevt._core.batching import tiling
from jaxevt._core.compilation.modes import Mode, Size
from jaxevt.study import simulate

# From R's evd 2.3-6.1: the location, scale and shape, their errors, and the 100-year level.
BY_EVD = {
    "Port Pirie": [3.874751, 0.198049, -0.050117, 0.027933, 0.020248, 0.098256, 4.688413],
    "River Nidd": [103.12928, 36.13716, 0.321063, 7.618713, 6.596315, 0.217875, 483.50925],
}
# So many copies of each gauge make a batch that gets the program for large input.
COPIES = 1024


def records():
    lines = pathlib.Path(__file__).with_suffix(".csv").read_text("utf-8").splitlines()
    rows = (line.split(",") for line in lines if not line.startswith("#"))
    return {name: np.array(values, float) for name, *values in rows}


def fitted(_is_quick):
    gauges, rng = records(), np.random.default_rng(0)
    shuffled = [[rng.permutation(x) for _ in range(COPIES)] for x in gauges.values()]
    program = tiling.run_first_rows
    with mock.patch.object(program, "prepare", wraps=program.prepare) as spy:
        fit = evt.fit_gev(shuffled)
    mode = spy.call_args.args[0].mode
    is_tuned = mode == Mode(Size.LARGE, on_cpu=not has_accelerator())
    level = fit.return_level(100)
    found = np.stack([*fit.params, *fit.se, level.value], axis=-1)
    is_right = np.allclose(found, np.array([BY_EVD[name] for name in gauges])[:, None], 2e-3)
    told = [
        f"{name}: 100-year level {value:.4g} ± {se:.3g}"
        for name, value, se in zip(gauges, level.value[:, 0], level.se[:, 0], strict=True)
    ]
    path = f"{mode.size.name.lower()} input on a {'CPU' if mode.on_cpu else 'GPU'}"
    told.append(f"{'as' if is_right else 'unlike'} evd's, by the program for {path}")
    return Finding(bool(is_right and is_tuned), "; ".join(told))


def studied(is_quick):
    loc, scale, shape, *_, truth = BY_EVD["Port Pirie"]
    law, replicates = evt.GEV(loc, scale, shape), 4000 if is_quick else 200_000

    def replicate(key):
        return evt.fit_gev(law.sample(key, (65,))).return_level(100)

    with mock.patch.object(simulate, "run_chunks", wraps=simulate.run_chunks) as spy:
        seconds, study = once(lambda: evt.simulate(replicate, 0, replicates, truth=truth))
    layout = spy.call_args.args[5]
    is_tuned = (
        list(layout.mesh.devices) == jax.devices() and (layout.tile > 1000) == has_accelerator()
    )
    # The spread of the estimates is near the error of the real record's, 0.159.
    is_right = (
        abs(study.bias) < 0.02 and 0.13 < study.sd < 0.19 and study.failed < replicates / 1000
    )
    return Finding(
        bool(is_right and is_tuned),
        f"{replicates:,} records like Port Pirie's, {layout.tile:,} at a time, in "
        f"{duration(seconds)} with compiling: the 100-year level has bias {study.bias:.3f} and "
        f"spread {study.sd:.3f}, and its interval covers {study.coverage:.1%}",
    )


def tasks():
    return [Task("gauges", "real gauges", fitted), Task("gauges", "a study of one", studied)]
