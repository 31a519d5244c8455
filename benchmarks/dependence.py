"""Tail dependence, beside the fastest NumPy we could write."""

import numpy as np

import jaxevt as evt
from benchmarks.harness import Row, duration, in_fresh_process, once, peak_bytes, rival, timed


def numpy_joint_ranks(pairs):
    """The sorted ranks from the top of the smaller of each pair. It assumes no ties or gaps."""
    columns = np.ascontiguousarray(pairs.swapaxes(-1, -2))
    from_top = np.empty(columns.shape, np.int32)
    np.put_along_axis(from_top, np.argsort(columns), np.arange(columns.shape[-1], 0, -1), -1)
    return np.sort(np.maximum(from_top[..., 0, :], from_top[..., 1, :]))


def numpy_eta(pairs, first_k=5):
    j = np.arange(1.0, pairs.shape[-2])
    scaled = j * np.diff(np.log(np.arange(1.0, j.size + 2))[numpy_joint_ranks(pairs) - 1])
    value = (4 / j * np.cumsum(scaled, -1) - 6 / j**2 * np.cumsum(j * scaled, -1))[
        ..., first_k - 1 :
    ]
    return value, 2 * np.abs(value) / np.sqrt(j[first_k - 1 :])


def eta_rows():
    pairs = np.array(evt.copulas.Frank(2.0).sample(0, (1000, 500)))
    ours, theirs = (
        timed(lambda: evt.eta(pairs, range(5, 500)), 25),
        timed(lambda: numpy_eta(pairs), 25),
    )
    yield Row(
        "eta paths, k = 5..499, 1,000 samples of 500",
        "jaxevt",
        duration(ours.seconds),
        "",
        ours.compiling,
    )
    gap = np.nanmax(np.abs(ours.result.value - theirs.result[0]))
    yield rival(
        "NumPy", theirs.seconds, ours.seconds, f"agree to {gap:.0e}; no ties or gaps allowed"
    )


def numpy_spectra(table, ks, ss):
    ordered, matrices = np.sort(table.T), []
    for k in ks:
        for s in ss:
            over = (table > s * ordered[:, -k - 1]).astype(np.float32)
            matrices.append((over.T @ over).astype(float) / k)
    return np.linalg.eigvalsh(matrices)[:, ::-1]


def extremogram_rows():
    rng = np.random.default_rng(0)
    table, ks, ss = 1 + rng.pareto(4, (10_000, 100)), np.arange(50, 501, 50), np.linspace(1, 1.4, 5)
    ours = timed(lambda: evt.eigenvalues(evt.extremogram_matrix(table, ks, ss)))
    theirs = timed(lambda: numpy_spectra(table, ks, ss))
    task = "Extremogram matrices and eigenvalues, n = 10,000, d = 100, 10 k by 5 s"
    yield Row(task, "jaxevt", duration(ours.seconds), "", ours.compiling)
    gap = np.max(np.abs(ours.result.reshape(50, 100) - theirs.result))
    yield rival("NumPy", theirs.seconds, ours.seconds, f"agree to {gap:.0e}")
    small = table[:1000, :5].copy()
    test = timed(lambda: evt.independence_test(small, 50), 25)
    yield Row(
        "Independence test, n = 1,000, d = 5, 999 permutations",
        "jaxevt",
        duration(test.seconds),
        "",
        test.compiling,
    )


def ten_million():
    pairs = np.random.default_rng(0).pareto(4, (10_000_000, 2))

    def analyse():
        k = [1000, 100_000]
        return (
            evt.eta(pairs, k),
            evt.stdf(pairs, [1, 1], k),
            evt.chi(pairs, 0.99),
            evt.extremogram_matrix(pairs, k),
            evt.kendall_tau(pairs),
        )

    return once(analyse)[0], peak_bytes() / 2**30


def rows():
    yield from eta_rows()
    yield from extremogram_rows()
    seconds, memory = in_fresh_process(ten_million)
    task = "eta, l, chi, extremogram and Kendall's tau of 10 million pairs, from a cold start"
    yield Row(task, "jaxevt", duration(seconds), "", f"the process peaks at {memory:.1f} GiB")
