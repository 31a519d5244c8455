"""Simulation studies."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from scipy import stats

import jaxevt as evt
from benchmarks.dependence import numpy_joint_ranks
from benchmarks.harness import (
    Row,
    duration,
    in_fresh_process,
    in_turns,
    once,
    peak_bytes,
    rival,
    timed,
)

K = np.arange(5, 500)


def closed_forms(key):
    pairs = evt.copulas.Frank(2.0).sample(key, (500,))
    settings = [{"method": "hill"}, {"a": 1.0}, {"a": 0.5}, {"method": "epd"}]
    return [evt.eta(pairs, K, **setting).value for setting in settings]


def numpy_closed_forms(rng, size, joint_ranks=numpy_joint_ranks):
    u, p = rng.random((2, *size, 500))
    v = -np.log1p(p * np.expm1(-2) / (p + (1 - p) * np.exp(-2 * u))) / 2
    ranks, j = joint_ranks(np.stack([u, v], axis=-1)), np.arange(1.0, 500)
    scaled = j * np.diff(np.log(ranks))
    hill = np.cumsum(scaled, -1) / j
    paths = [hill]
    for a in (1, 0.5):
        rising = np.cumsum(j**a * scaled, -1) / j ** (1 + a)
        paths.append((1 + a) * ((1 + a) * hill - (1 + 2 * a) * rising) / a**2)
    with np.errstate(all="ignore"):
        gap = np.cumsum(ranks[..., :-1], -1) / (j * ranks[..., 1:]) - 1 / (1 + hill)
        paths.append(hill + (1 + 2 * hill) * ((1 + hill) / hill) ** 2 * gap)
    return np.stack(paths)[..., 4:]


def closed_form_rows():
    replicates, rng = 14_000, np.random.default_rng(0)

    def vectorised():
        parts = (numpy_closed_forms(rng, (200,)) for _ in range(replicates // 200))
        return sum(np.stack([p.sum(1), ((p - 0.5) ** 2).sum(1)]) for p in parts) / replicates

    def by_scipy(pairs):
        return np.sort(stats.rankdata(-pairs, axis=0).max(axis=1))

    ours, theirs = in_turns(
        lambda: evt.simulate(closed_forms, 0, replicates, truth=0.5).mean,
        vectorised,
        rounds=3,
        repeats=1,
    )
    task = "Four closed-form eta paths with mean and MSE, 14,000 samples of 500"
    yield Row(task, "jaxevt", duration(ours.seconds), "", ours.compiling)
    gap = np.max(np.abs(np.array(ours.result)[:, 195] - theirs.result[0, :, 195]))
    yield rival(
        "NumPy, vectorised", theirs.seconds, ours.seconds, f"means at k = 200 agree to {gap:.0e}"
    )
    seconds, _ = once(lambda: [numpy_closed_forms(rng, (), by_scipy) for _ in range(1000)])
    yield rival(
        "NumPy, a loop over replicates", 14 * seconds, ours.seconds, "each path vectorised over k"
    )


def gev_replicate(key):
    level = evt.fit_gev(evt.GEV(0.0, 1.0, 0.1).sample(key, (100,))).return_level(100)
    return evt.Estimate(level.value, level.se)  # Wald's interval, so that the time is the fits'


def gev_study(replicates):
    truth = float(evt.GEV(0.0, 1.0, 0.1).isf(0.01))
    seconds, coverage = once(
        lambda: evt.simulate(gev_replicate, 0, replicates, truth=truth).coverage
    )
    return seconds, peak_bytes() / 2**30, float(coverage)


def pinned_study(address, processes, rank):
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[rank]])
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    return timed(lambda: evt.simulate(gev_replicate, 0, 100_000).mean, 3).seconds


def over_processes(count):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with ThreadPoolExecutor(count) as pool:
        return max(
            pool.map(
                lambda rank: in_fresh_process(pinned_study, address, count, rank), range(count)
            )
        )


def rows():
    yield from closed_form_rows()
    for replicates in (100_000, 1_000_000):
        seconds, memory, coverage = in_fresh_process(gev_study, replicates)
        notes = f"the process peaks at {memory:.2f} GiB; Wald coverage {coverage:.3f}"
        yield Row(
            f"{replicates:,} GEV 100-year levels, from a cold start",
            "jaxevt",
            duration(seconds),
            "",
            notes,
        )
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1:
        two = over_processes(2)
        yield Row("100,000 of them, warm, a core for each process", "two processes", duration(two))
        yield rival("one process", over_processes(1), two)
