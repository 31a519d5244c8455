"""Estimators that vectorised NumPy can also do in a few lines."""

import numpy as np
from scipy import stats

import jaxevt as evt
from benchmarks.harness import Row, duration, in_turns, rival

K = np.arange(10, 500)
U = np.linspace(0.5, 0.98, 49)


def mean_excess(x):
    top = -np.sort(-x)
    mean, square = np.cumsum(top, 1)[:, K - 1] / K, np.cumsum(top**2, 1)[:, K - 1] / K
    return mean - top[:, K], np.sqrt((square - mean**2) / (K - 1))


def counts_up_to(bins, size):
    flat = bins.astype(int) + size * np.arange(len(bins))[:, None]
    return np.bincount(flat.ravel(), minlength=size * len(bins)).reshape(-1, size).cumsum(1)


def extremal_coefficient(pairs):
    return (counts_up_to(stats.rankdata(-pairs, axis=1).min(2), 1001)[:, K] / K,)


def chi(pairs):
    below = counts_up_to(stats.rankdata(pairs, axis=1).max(2), 1001)[:, (1001 * U).astype(int)]
    return (2 - np.log(below / 1000) / np.log(U),)


def spearman(pairs):
    ranks = stats.rankdata(pairs, axis=1) - 500.5
    return (ranks.prod(2).mean(1) * 12 / (1000**2 - 1),)


def rows():
    pairs = np.array(evt.GPD(1, 1, 0.2).ppf(evt.copulas.Logistic(0.6).sample(0, (1000, 1000))))
    x = pairs[..., 0].copy()
    tasks = {
        "Ranks": (lambda: evt.ranks(x), lambda: (stats.rankdata(x, axis=1),)),
        "Maxima of blocks of 50": (
            lambda: evt.block_maxima(x, 50),
            lambda: (x.reshape(1000, -1, 50).max(2),),
        ),
        "Mean excess at 490 k, with errors": (
            lambda: evt.mean_residual_life(x, k=K).value,
            lambda: mean_excess(x),
        ),
        "Extremal coefficient at 490 k": (
            lambda: evt.extremal_coefficient(pairs, K).value,
            lambda: extremal_coefficient(pairs),
        ),
        "chi at 49 levels": (lambda: evt.chi(pairs, U).value, lambda: chi(pairs)),
        "Spearman's rho": (lambda: evt.spearman_rho(pairs).value, lambda: spearman(pairs)),
        "Kendall's tau": (
            lambda: evt.kendall_tau(pairs).value,
            lambda: (stats.kendalltau(*pairs.T, axis=0).statistic,),
        ),
    }
    for task, functions in tasks.items():
        ours, theirs = in_turns(*functions)
        yield Row(task, "jaxevt", duration(ours.seconds), "", ours.compiling)
        gap = np.max(np.abs(ours.result - theirs.result[0]))
        yield rival("NumPy, SciPy", theirs.seconds, ours.seconds, f"agree to {gap:.0e}")
