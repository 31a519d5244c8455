"""Programs on disk. Clearing JAX's caches stands in for a new process."""

import os
import stat

import jax
import numpy as np
import pytest

import jaxevt as evt
from jaxevt._core.compilation import disk, identity
from tests.support.checks import close, compilations

X = 1 + np.random.default_rng(0).pareto(2, 300)
HILL = np.mean(np.log(np.sort(X)[-20:] / np.sort(X)[-21]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEVT_CACHE", str(tmp_path / "cache"))
    return disk.folder()


def was_loaded(call=lambda: close(evt.hill(X, 20).value, HILL)):
    jax.clear_caches()
    with compilations() as found:
        call()
    return "load" in found


def test_a_program_is_kept_for_its_user_alone(folder):
    assert not was_loaded()
    assert was_loaded()
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def another_program(file):
    evt.tail_index(X, 20, method="moment")
    (other,) = set(file.parent.iterdir()) - {file}
    other.replace(file)


def a_pipe(file):
    file.unlink()
    os.mkfifo(file)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        another_program,
        a_pipe,
        lambda file: file.write_bytes(file.read_bytes()[:1000]),
        lambda file: file.write_bytes(b""),
        lambda file: file.chmod(0o666),
        lambda file: disk.write(file.name, b"whole, but no program"),
    ],
)
def test_a_bad_file_is_replaced(damage, folder):
    was_loaded()
    damage(*folder.iterdir())
    assert not was_loaded()
    assert was_loaded()


def test_another_users_files_are_neither_read_nor_touched(folder, monkeypatch):
    was_loaded()
    (file,), user = folder.iterdir(), os.geteuid() + 1
    folder, before = folder.rename(folder.with_name(f"programs-{user}")), file.name
    monkeypatch.setattr(os, "geteuid", lambda: user)
    assert disk.folder() == folder
    assert not was_loaded()
    assert not was_loaded()
    assert [file.name for file in folder.iterdir()] == [before]


def test_a_place_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXEVT_CACHE", str(tmp_path / "file"))
    assert not was_loaded()


def test_a_read_only_folder_is_read_and_left_alone(folder):
    was_loaded()
    folder.chmod(0o500)
    try:
        assert was_loaded()
        close(evt.ranks(X), np.argsort(np.argsort(X)) + 1)
        assert len(list(folder.iterdir())) == 1 or os.access(folder, os.W_OK)  # root may write
    finally:
        folder.chmod(0o700)


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def refuse(*_):
        raise OSError("no space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert not was_loaded()
    assert not list(folder.iterdir())


@pytest.mark.parametrize(("name", "value"), [("JAXEVT_CACHE", "off"), ("JAXEVT_CACHE_SIZE", "0")])
def test_turned_off(name, value, monkeypatch):
    was_loaded()
    monkeypatch.setenv(name, value)
    assert not was_loaded()
    assert disk.folder() is None


def test_the_default_place(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXEVT_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert disk.folder().parent == tmp_path / "jaxevt"


def test_the_files_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setenv("JAXEVT_CACHE_SIZE", "35kB")
    names, content = [digit * 64 for digit in "0123"], np.random.default_rng(0).bytes(10_000)
    for age, name in enumerate(names[:3]):
        disk.write(name, content)
        os.utime(folder / name, (age, age))
    for name in ("notes.txt", f"{names[0]}.abc.part"):
        (folder / name).touch()
        os.utime(folder / name, (5, 5))
    assert disk.read(names[0]) == content
    disk.write(names[3], content)
    assert {file.name for file in folder.iterdir()} == {names[0], *names[2:], "notes.txt"}


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(identity, "_SOURCE", "edited"),
        lambda patch: patch.setattr(identity, "_processor", lambda: ["another"]),
        lambda patch: patch.setattr("jaxlib.__version__", "0.0.1"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_other_surroundings_compile_anew(change, monkeypatch):
    was_loaded()
    change(monkeypatch)
    assert not was_loaded()


def test_settings_choose_the_program():
    def draws(partitionable):
        with jax.threefry_partitionable(partitionable):
            return np.asarray(evt.GEV().sample(0, 5))

    jax.clear_caches()
    first = draws(True), draws(False)
    assert not np.allclose(*first)
    assert was_loaded(lambda: close((draws(False), draws(True)), first[::-1], 0))


def test_methods_made_by_one_decorator_are_told_apart():
    def call():
        close([evt.GEV().cdf(1.0), evt.GEV().sf(1.0)], [np.exp(-1 / np.e), -np.expm1(-1 / np.e)])

    assert [was_loaded(call), was_loaded(call)] == [False, True]


def test_a_users_code_is_never_kept(folder):
    for power in (1, 2):
        jax.clear_caches()
        kernel = evt.kernels.Custom(lambda t, power=power: (1 + power) * t**power)
        theirs, ours = (evt.tail_index(X, 20, method=k) for k in (kernel, evt.kernels.Power(power)))
        close(theirs.value, ours.value)
    jax.clear_caches()
    assert not was_loaded(lambda: evt.tail_index(X, 20, method=kernel))


@pytest.mark.slow
def test_results_with_other_parameter_names_are_kept():
    def call():
        fit = evt.fit_distribution(X, family=evt.distributions.LogNormal)
        close(fit.params, [np.log(X).std(), np.exp(np.log(X).mean())], 1e-6)
        fit.return_level(10)

    was_loaded(call)
    jax.clear_caches()
    with compilations() as found:
        call()
    assert found.count("load") == 2
