"""Profile intervals, the bootstrap and Hill paths."""

import numpy as np

import jaxevt as evt
from benchmarks.fits import draws
from benchmarks.harness import Row, duration, in_evd, in_turns, rival, timed


def profile_rows():
    x = draws("gev", (2000, 60))
    ours = timed(lambda: evt.fit_gev(x).return_level(100).interval())
    textbook = evt.profile_interval(evt.fit_gev(x), "return_level", period=100, small_sample=False)
    each, bounds = ours.seconds / len(x), np.transpose(textbook)
    task = "Fit and profile interval of the 100-year level, n = 60, one of 2,000"
    yield Row(task, "jaxevt", duration(each), "", ours.compiling)
    if evd := in_evd("c(confint(profile(fgev(x, prob = 0.01), which = 'quantile')))", x[:30]):
        gaps = np.abs(evd[1] / bounds[:30] - 1).max(axis=1)
        failed = np.isnan(gaps).sum()
        notes = f"median relative gap {np.nanmedian(gaps):.0e}; no interval in {failed} of 30"
        yield rival("evd", evd[0], each, notes)
    bare = timed(lambda: evt.fit_gev(x).without_data().return_level(100).interval())
    task = "The same without the data, by the ellipsoid"
    yield Row(task, "jaxevt", duration(bare.seconds / len(x)), "", bare.compiling)


def hundred_year_level(x):
    return evt.fit_gev(x).return_level(100)


def bootstrap_rows():
    x = draws("gev", 100)
    ours = timed(lambda: evt.bootstrap(hundred_year_level, x, replicates=1000), 15)
    notes = f"error {ours.result.se:.2f}; {ours.compiling}"
    yield Row(
        "Bootstrap of that level, n = 100, 1,000 refits",
        "jaxevt",
        duration(ours.seconds),
        "",
        notes,
    )
    refit = "fgev(sample(x, replace = TRUE), std.err = FALSE)$estimate"
    level = f"{{ p <- {refit}; qgev(0.99, p[1], p[2], p[3]) }}"
    if evd := in_evd(f"sd(replicate(1000, {level}))", x[None]):
        yield rival("evd", evd[0], ours.seconds, f"error {evd[1]:.2f}")


def numpy_hill(x):
    logs, k = np.log(np.sort(x)[:, ::-1]), np.arange(1, x.shape[1])
    value = np.cumsum(logs[:, :-1], axis=1) / k - logs[:, 1:]
    return value, value / np.sqrt(k)


def hill_rows():
    x = 1 + draws("gpd", (2000, 1000))
    ours, theirs = in_turns(lambda: evt.hill(x, range(1, 1000)), lambda: numpy_hill(x))
    yield Row(
        "Hill paths with errors, 2,000 series of 1,000",
        "jaxevt",
        duration(ours.seconds),
        "",
        ours.compiling,
    )
    gap = np.max(np.abs(ours.result.value - theirs.result[0]))
    yield rival("NumPy", theirs.seconds, ours.seconds, f"agree to {gap:.0e}")


def rows():
    yield from profile_rows()
    yield from bootstrap_rows()
    yield from hill_rows()
