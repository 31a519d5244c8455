import tracemalloc
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevt as evt
from jaxevt._core.compilation import devices, limits
from tests.support.processes import run_code

X = np.random.default_rng(0).random((1000, 1000))


@pytest.mark.parametrize(
    "call",
    [
        lambda: evt.ranks(X),
        lambda: evt.ranks(X.ravel()),
        lambda: jax.jit(evt.ranks)(X),
        lambda: evt.GEV().sample(0, X.shape),
        lambda: evt.GEV().cdf(X),
        lambda: evt.copulas.Logistic(0.5).sample(0, 500_000),
        lambda: evt.bootstrap(lambda v: jnp.tile(v, 10), X[0, :100], replicates=935),
    ],
)
def test_a_result_of_8_mb_is_refused_at_2_mb(call, monkeypatch):
    monkeypatch.setenv("JAXEVT_MAX_BYTES", "2e6")
    with pytest.raises(ValueError, match=r"needs about 8 MB, over the limit of 2 MB"):
        call()


def test_a_result_that_fits_is_made(monkeypatch):
    monkeypatch.setenv("JAXEVT_MAX_BYTES", "1.1MB")
    assert evt.ranks(X[:, :130]).nbytes == 1_040_000


def test_nothing_large_is_allocated_first():
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="replicates=1,000,000,000,000 needs about 4 TB"):
            evt.bootstrap(jnp.mean, X[0], replicates=10**12)
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "size"), [("8GB", 8e9), ("1.5 MiB", 1.5 * 2**20), ("2e6", 2e6), ("3k", 3e3)]
)
def test_sizes_may_have_units(text, size, monkeypatch):
    monkeypatch.setenv("JAXEVT_MAX_BYTES", text)
    limits.check_fits_in_memory("it", size)
    with pytest.raises(ValueError, match="over the limit"):
        limits.check_fits_in_memory("it", size + 1)


@pytest.mark.parametrize("text", ["lots", "-1", "1.2.3"])
def test_other_text_is_named(text, monkeypatch):
    monkeypatch.setenv("JAXEVT_MAX_BYTES", text)
    with pytest.raises(ValueError, match=f"JAXEVT_MAX_BYTES='{text}'.*8GB"):
        evt.ranks(X)


def pretend_cgroup(membership, files, tmp_path, monkeypatch):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000000"}),
        ("3:cpu:/\n2:memory:/docker/a", {"memory/memory.limit_in_bytes": "5000000\n"}),
    ],
)
def test_the_limit_of_a_cgroup(membership, files, tmp_path, monkeypatch):
    pretend_cgroup(membership, files, tmp_path, monkeypatch)
    with pytest.raises(ValueError, match=r"limit of 5 MB \(the memory of this container"):
        evt.ranks(X)


def test_the_limit_of_ulimit():
    code = """
import psutil, resource
evt.GEV().sample(0, 9)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
try:
    evt.GEV().sample(0, 2 * 10**8)
except ValueError as error:
    print(error)
"""
    assert "what ulimit -v leaves" in run_code(code)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ("0::/a", {"a/cpu.max": "max 100000"}, 64),
        (
            "4:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cores_within_a_cgroups_quota(membership, files, expected, tmp_path, monkeypatch):
    pretend_cgroup(membership, files, tmp_path, monkeypatch)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(devices, "_quota", devices._quota.__wrapped__)
    assert devices.cores() == expected


def test_a_result_on_a_device_must_fit_what_that_device_has_free():
    device = mock.Mock(
        **{"memory_stats.return_value": {"bytes_limit": 12 * 10**12, "bytes_in_use": 2 * 10**12}}
    )
    limits.check_fits_in_memory("it", 10**13, device=device)
    with pytest.raises(ValueError, match="limit of 10 TB"):
        limits.check_fits_in_memory("it", 10**13 + 1, device=device)
