"""What only a real device can show: its sorts, its cache, its memory and its products."""

import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxevt as evt
from benchmarks.accelerator.places import all_data_stays, has_accelerator, on_gpu_path
from benchmarks.accelerator.tasks import READY, Finding, Task
from benchmarks.fits import draws
from benchmarks.harness import duration, in_fresh_process, in_turns, once, timed
from jaxevt._core.compilation import devices, disk
from tests.support.checks import compilations


def awkward_ranks(_is_quick):
    values = [np.nan, -np.nan, 0.0, -0.0, np.inf, -np.inf, 1.0, 1.0, -1.5, 1e-30, 1e30]
    wrong = []
    for precision, n in (("float64", 100), ("float32", 5000)):
        x = np.random.default_rng(0).choice(values, (3, n)).astype(precision)
        for ties in ("average", "max"):
            with on_gpu_path():
                found = evt.ranks(x, ties=ties)
            expected = stats.rankdata(x, ties, axis=-1, nan_policy="omit")
            wrong += [] if np.array_equal(found, expected, equal_nan=True) else [(precision, ties)]
    return Finding(not wrong, f"unlike SciPy's: {wrong}" if wrong else "they equal SciPy's")


def first_calls():
    """Eigenvalues call cuSOLVER or LAPACK, which a loaded program must find again."""
    table = 1 + draws("gpd", (2, 500, 40))
    with on_gpu_path(), compilations() as found:
        values = evt.eigenvalues(evt.extremogram_matrix(table, 50))
    stored = sorted(path.name for path in disk.folder().iterdir())
    return stored, found.count("load"), np.asarray(values).tolist()


def disk_cache(_is_quick):
    with tempfile.TemporaryDirectory() as folder:
        (stored, _, expected), (after, loaded, found) = (
            in_fresh_process(first_calls, cache=folder) for _ in range(2)
        )
    is_same = np.allclose(found, expected, 1e-12, 1e-12)
    return Finding(
        bool(len(stored) == 4 and loaded == 2 and after == stored and is_same),
        f"the first stores {len(stored)} of the 4 files of its 2 programs; the second loads "
        f"{loaded} programs, and gets {'the same' if is_same else 'other'} eigenvalues",
    )


def batch_sizes(_is_quick):
    x = 1 + draws("gpd", (2048, 200))
    with on_gpu_path():
        evt.hill(x, [20, 50])
        with compilations() as found:
            for size in (1025, 1300, 2047):
                for place in (np.asarray, jax.device_put):
                    evt.hill(place(x[:size]), [20, 50])
    return Finding(not found, f"three new sizes compile {len(found)} programs")


def _regression(precision):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(512, 4))
    x = design @ [300, -200, 100, 50] + rng.normal(size=(64, 512))
    return evt.fit_model(
        lambda p, design: evt.distributions.Normal(design @ p["b"], p["scale"]),
        x.astype(precision),
        {"b": np.array([290.0, -190, 110, 40]), "scale": 20.0},
        covariates=design.astype(precision),
        clusters=np.arange(512) % 16,
    ), np.linalg.lstsq(design, x.T)[0].T


def products(_is_quick):
    """With factors of ten bits, a mean near 300 would be off by several standard errors."""
    with on_gpu_path(), jax.enable_x64(False):
        fit, exact = _regression("float32")
        again = _regression("float32")[0]
    worst = np.max(abs(np.asarray(fit.params["b"]) - exact) / np.asarray(fit.se["b"]))
    repeats = "repeat" if np.array_equal(fit.cov, again.cov) else "do not repeat"
    return Finding(
        bool(worst < 0.05),
        f"within {worst:.0e} errors of least squares; its sums by cluster {repeats} bit for bit",
    )


def memory(_is_quick):
    """A result of over half the device's memory could not be joined from its parts."""
    yield READY
    stats = jax.devices()[0].memory_stats() if has_accelerator() else {"bytes_limit": 1 << 26}
    k = np.resize(np.arange(1, 64), 1 << 14)
    series = int(0.55 * stats["bytes_limit"] / (17 * k.size))
    x = jax.device_put(1 + draws("gpd", (series, 64)))
    with on_gpu_path(), all_data_stays():
        found = evt.hill(x, k)
        size, last = sum(leaf.nbytes for leaf in jax.tree.leaves(found)), found.value[-1, 9]
        del found
        try:
            evt.hill(np.ones((10**6, 4)), np.ones(10**7, int))
        except ValueError as error:
            refusal = str(error).partition(": ask")[0]
        else:
            refusal = ""
    logs = np.log(np.sort(x[-1]))
    is_right = np.isclose(last, logs[-10:].mean() - logs[-11], 1e-9)
    is_refused = ("memory of " + str(jax.devices()[0]) if has_accelerator() else "limit") in refusal
    yield Finding(bool(is_right and is_refused), f"{size / 1e9:.3g} GB is made; {refusal}")


def one_hard_series(_is_quick):
    clean = draws("gev", (4096, 100))
    hard = np.insert(clean[1:], 77, np.minimum(clean[0], np.quantile(clean[0], 0.6)), axis=0)
    with on_gpu_path():
        evt.fit_gev(clean)
        yield READY
        usual, slow = in_turns(lambda: evt.fit_gev(clean), lambda: evt.fit_gev(hard), rounds=3)
    ratio = slow.seconds / usual.seconds
    yield Finding(None, f"{ratio:.2f} times the {duration(usual.seconds)} of 4,096 plain series")


def copy_or_compile(_is_quick):
    """The two costs that `CHEAP_COPY` lies between."""
    x = jax.device_put(1 + draws("gpd", (devices.CHEAP_COPY // 8000, 1000)))

    def call():
        return evt.hill(jnp.copy(x), 50)  # JAX would keep the host's copy of x itself

    with on_gpu_path():
        call()
        yield READY
        copied = timed(call)
        with all_data_stays():
            first, stays = once(call)[0], timed(call)
    yield Finding(
        None,
        f"Hill on {x.nbytes / 1e6:.1f} MB takes {duration(copied.seconds)} by way of the host, "
        f"and {duration(stays.seconds)} on the device after a first call of {duration(first)}",
    )


def tasks():
    return [
        Task("device", "one hard series", one_hard_series, is_timed=True),
        Task("device", "copy or compile", copy_or_compile, is_timed=True),
        Task("device", "large results", memory, is_timed=True),
        Task("device", "a second process", disk_cache),
        Task("device", "a float32 model", products),
        Task("device", "ranks of NaN, zeros and ties", awkward_ranks),
        Task("device", "batch sizes", batch_sizes),
    ]
