"""Times the main jobs on the device, beside the CPU, plain JAX and the memory's bandwidth."""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxevt as evt
from benchmarks.accelerator import plain
from benchmarks.accelerator.places import compared, has_accelerator, on_cpu
from benchmarks.accelerator.tasks import READY, Finding, Task
from benchmarks.harness import duration, once

COLUMNS = ("From the device", "From NumPy", "CPU cores", "Plain JAX", "Floor")
GEV_FITS = "GEV fits"
QUICK_SHARE, SECONDS_OF_REPEATS = 500, 1.0
K, S = np.arange(10, 501, 10), np.linspace(1, 2, 20)
LAW = (10.0, 2.0, 0.1)


class Job(NamedTuple):
    """A call on a batch.

    Attributes:
        what: Follows the number of series in the table.
        shape: Of the data.
        draw: From exponential values to the data.
        rival: For one series. Its first output is what `answer` takes from our result.
        rival_share: The rival gets one series in so many, and its time is scaled.
        tolerance: Of our results, where a search stops short of rounding.
    """

    part: str
    what: str
    shape: tuple[int, ...]
    draw: Callable
    call: Callable
    answer: Callable
    rival: Callable
    rival_share: int = 1
    tolerance: float | None = None


def gev(exponential):
    return LAW[0] + LAW[1] / LAW[2] * (exponential ** -LAW[2] - 1)


def pareto(exponential):
    return np.exp(exponential / 4)


def profile(x):
    return evt.fit_gev(x).return_level(100).interval()


def shape(fit):
    return fit.params.shape


def value(estimate):
    return estimate.value


_fits = Job(
    "fits",
    "series of 100 values, with errors",
    (10**6, 100),
    gev,
    evt.fit_gev,
    shape,
    plain.gev_shape,
    8,
)
JOBS = {
    GEV_FITS: _fits,
    "GPD fits": _fits._replace(
        draw=lambda exponential: 20 * np.expm1(0.1 * exponential),
        call=lambda x: evt.fit_gpd(x, 0),
        rival=plain.gpd_shape,
    ),
    "Profile intervals": Job(
        "profiles",
        "GEV fits to 60 values, with bounds of the 100-year level",
        (10**5, 60),
        gev,
        profile,
        lambda bounds: bounds.lower,
        plain.profile,
        rival_share=16,
        tolerance=1e-5,
    ),
    "Ranks": Job(
        "tails",
        "series of 1,000 values",
        (20_000, 1000),
        pareto,
        evt.ranks,
        jnp.asarray,
        plain.ranks,
    ),
    "Hill paths": Job(
        "tails",
        "series of 1,000 values, every k",
        (20_000, 1000),
        pareto,
        partial(evt.hill, k=range(1, 1000)),
        value,
        plain.hill,
    ),
    "eta paths": Job(
        "tails",
        "samples of 500 pairs, k from 5",
        (20_000, 500, 2),
        pareto,
        partial(evt.eta, k=range(5, 500)),
        value,
        plain.eta,
    ),
    "Tail counts": Job(
        "tails",
        "series of 1,000 values, 50 k by 20 s",
        (20_000, 1000),
        pareto,
        partial(evt.tail_empirical_measure, k=K, s=S),
        value,
        partial(plain.tail_counts, k=K, s=S),
    ),
    "Extremogram eigenvalues": Job(
        "matrices",
        "tables of 10,000 rows and 100 columns, 10 k by 5 s",
        (16, 10_000, 100),
        pareto,
        lambda table: evt.eigenvalues(evt.extremogram_matrix(table, K[4::5], S[:10:2])),
        jnp.asarray,
        partial(plain.spectra, k=K[4::5], s=S[:10:2]),
        rival_share=2,
    ),
}


def seconds_of(function, is_quick=False):
    """The median of up to nine warm calls, or one."""
    times = [once(function)[0]]
    while len(times) < (1 if is_quick else 9) and sum(times) < SECONDS_OF_REPEATS:
        times.append(once(function)[0])
    return float(np.median(times))


def bandwidth(is_quick):
    """Bytes a second, read and written, of a pass in place over an array beyond any cache."""
    held = [jnp.ones(1 << (24 if is_quick else 28))]
    step = jax.jit(lambda array: 2 - array, donate_argnums=0)

    def one_pass():
        held.append(step(held.pop()))
        return held

    once(one_pass)
    return 2 * held[0].nbytes / seconds_of(one_pass)


def _rivals_series(count, share):
    """A CPU takes as long for each series of a smaller batch."""
    return max(1, count // (share if has_accelerator() else share**2))


def _with_rival(agreement, what, ours, theirs, seconds):
    shared = min(len(ours), len(theirs))
    near = np.isclose(theirs[:shared], np.asarray(ours)[:shared], 0.01, 0.002)
    share = np.mean(near.reshape(shared, -1).all(axis=1))
    rival = f"Plain JAX ran {len(theirs):,}; it is within 1% of ours in {share:.1%}"
    return Finding(agreement.passed, f"{what}; {agreement.detail}. {rival}", seconds)


def batch(is_quick, name):
    job = JOBS[name]
    count = max(2, job.shape[0] // (QUICK_SHARE if is_quick else 1))
    x = job.draw(np.random.default_rng(0).standard_exponential((count, *job.shape[1:])))
    resident, some = jax.device_put(x), jax.device_put(x[: _rivals_series(count, job.rival_share)])
    rival = jax.jit(jax.vmap(job.rival))

    def by_cpu():
        with on_cpu():
            return job.call(x)

    calls = lambda: job.call(resident), lambda: job.call(x), by_cpu, lambda: rival(some)
    found, from_numpy, expected, theirs = (jax.device_get(call()) for call in calls)
    agreement = compared([found, from_numpy], [expected] * 2, tolerance=job.tolerance)
    yield READY
    seconds = [seconds_of(call, is_quick) for call in calls]
    seconds[-1] *= count / len(some)
    moved = x.nbytes + sum(leaf.nbytes for leaf in jax.tree.leaves(found))
    seconds = dict(zip(COLUMNS, [*seconds, moved / bandwidth(is_quick)], strict=True))
    what = f"{count:,} {job.what}"
    yield _with_rival(agreement, what, job.answer(found), theirs[0], seconds)


def _replicate(key):
    level = evt.fit_gev(evt.GEV(*LAW).sample(key, (100,))).return_level(100)
    return evt.Estimate(level.value, level.se)  # Wald's interval, so that the time is the fits'


def study(is_quick):
    count, truth = 10**6 // (QUICK_SHARE if is_quick else 1), float(evt.GEV(*LAW).isf(0.01))
    some = np.arange(_rivals_series(count, 8))

    @jax.jit
    @jax.vmap
    def rival(index):
        x = evt.GEV(*LAW).sample(jax.random.fold_in(jax.random.key(0), index), (100,))
        return x, *plain.hundred_year_level(x)

    def on(devices):
        found = evt.simulate(_replicate, 0, count, truth=truth, devices=devices)
        return found.mean, found.sd, found.coverage

    x, theirs, _ = jax.device_get(rival(some))
    ours = evt.fit_gev(x[:500]).return_level(100).value
    calls = lambda: on(jax.devices()[:1]), lambda: on(jax.devices("cpu")), lambda: rival(some)
    # A few intervals in a million end within rounding of the truth.
    agreement = compared(calls[0](), calls[1](), tolerance=1e-5)
    yield READY
    device, cpu, by_rival = (seconds_of(call, is_quick) for call in calls)
    floor = count * x[0].nbytes / bandwidth(is_quick)
    times = device, None, cpu, by_rival * count / len(some), floor
    seconds = {column: time for column, time in zip(COLUMNS, times, strict=True) if time}
    what = f"{count:,} replicates: 100 GEV values drawn and fitted, and the 100-year level scored"
    yield _with_rival(agreement, what, ours, theirs, seconds)


def loops_on_the_device(is_quick):
    """By default each step of a loop waits for the host. XLA reads this when it starts."""
    flag = "--xla_gpu_enable_command_buffer=+WHILE"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flag}"
    x = jax.device_put(gev(np.random.default_rng(0).standard_exponential(_fits.shape)))
    evt.fit_gev(x)
    yield READY
    seconds = duration(seconds_of(lambda: evt.fit_gev(x)))
    yield Finding(None, f"with {flag}, the GEV fits take {seconds} from the device")


def tasks():
    return [
        *(Task(job.part, name, batch, (name,), is_timed=True) for name, job in JOBS.items()),
        Task("study", "A study", study, is_timed=True),
        Task("fits", "command buffers", loops_on_the_device, is_timed=True, in_quick=False),
    ]
