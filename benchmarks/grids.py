"""Climate grids through xarray and Dask."""

import numpy as np
import xarray as xr
from scipy import stats

import jaxevt as evt
from benchmarks.first_answer import empty_and_full
from benchmarks.harness import (
    Row,
    duration,
    has,
    in_evd,
    in_fresh_process,
    once,
    peak_bytes,
    rival,
    timed,
)


def maxima(seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    values = 30 + 50 * (rng.exponential(size=(100, 180, 360)) ** -0.1 - 1)
    values[:, rng.random((180, 360)) < 0.7] = np.nan
    return values.astype(dtype)


def as_grid(values):
    return xr.DataArray(values, dims=("year", "lat", "lon"))


def cold_grid():
    grid = as_grid(maxima())
    cold, fit = once(lambda: evt.xarray.fit_gev(grid, dim="year", period=100, level=None))
    return (
        cold,
        once(lambda: evt.xarray.fit_gev(grid, dim="year", period=100, level=None))[0],
        fit["return_level"][0].values.tolist(),
    )


def scipy_level(x):
    return np.nan if np.isnan(x[0]) else stats.genextreme.isf(0.01, *stats.genextreme.fit(x))


def dask_grid(copies):
    import dask.array

    parts = [
        dask.array.from_delayed(dask.delayed(maxima)(i), (100, 180, 360), float)
        for i in range(copies)
    ]
    grid = as_grid(dask.array.concatenate(parts, axis=1))
    seconds, _ = once(
        lambda: evt.xarray.fit_gev(grid, dim="year", period=100, level=None)[
            "return_level"
        ].compute()
    )
    return seconds, peak_bytes() / 2**30, grid.nbytes / 2**30


def rows():
    (cold, warm, levels), (loaded, *_) = empty_and_full(cold_grid)
    task = "100-year levels with errors, 360 x 180 cells, 70% masked, in a new process"
    cells = maxima().reshape(100, -1).T
    cells = cells[~np.isnan(cells[:, 0])]
    evd = in_evd("fgev(x, prob = 0.01)$estimate[1]", cells[:500])
    for state, seconds in (("full", loaded), ("empty", cold)):
        yield Row(
            f"{task}, cache {state}", "jaxevt", duration(seconds), "", f"again: {duration(warm)}"
        )
        if evd:
            yield rival("evd", evd[0] * len(cells), seconds, "from 500 cells")
    grid = as_grid(maxima())
    bounded = timed(lambda: evt.xarray.fit_gev(grid, dim="year", period=100), 2)
    task = "The same with profile bounds, once compiled"
    yield Row(task, "jaxevt", duration(bounded.seconds), "", bounded.compiling)
    line = grid[:, 0]
    seconds, theirs = once(
        lambda: xr.apply_ufunc(scipy_level, line, input_core_dims=[["year"]], vectorize=True)
    )
    wrong = f"{int(np.sum(np.abs(theirs / levels - 1) > 0.01))} of {int(theirs.count())}"
    yield rival(
        "SciPy by apply_ufunc",
        180 * seconds,
        cold,
        f"from one latitude; {wrong} levels differ by over 1%",
    )
    for copies in (10, 40) if has("dask") else ():
        seconds, memory, size = in_fresh_process(dask_grid, copies)
        notes = f"{size:.1f} GiB of data, drawn in the run; the process peaks at {memory:.2f} GiB"
        yield Row(f"A Dask grid {copies} times as large", "jaxevt", duration(seconds), "", notes)
