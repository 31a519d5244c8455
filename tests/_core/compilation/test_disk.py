"""Programs on disk. Clearing JAX's caches stands in for a new process."""

import os
import stat
from unittest import mock

import jax
import numpy as np
import pytest

import jaxevt as evt
from jaxevt._core.compilation import disk, identity, sources
from jaxevt._core.compilation.executables import Executable, compiler_options
from jaxevt._core.compilation.modes import Size
from jaxevt._core.compilation.programs import compiled
from tests.support.checks import close, compilations

X = 1 + np.random.default_rng(0).pareto(2, 300)
HILL = np.mean(np.log(np.sort(X)[-20:] / np.sort(X)[-21]))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEVT_CACHE", str(tmp_path / "cache"))
    return disk.folder()


def hill():
    close(evt.hill(X, 20).value, HILL)


def was_loaded(call=hill):
    jax.clear_caches()
    with compilations() as found:
        call()
    return "load" in found


def was_traced():
    with mock.patch.object(Executable, "of_trace", wraps=Executable.of_trace) as of_trace:
        was_loaded()
    return of_trace.called


def call_and_code(folder):
    """The two files of a program."""
    return sorted(folder.iterdir(), key=lambda file: file.stat().st_size)


def test_a_program_is_kept_for_its_user_alone(folder):
    assert not was_loaded()
    assert was_loaded()
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())]
    assert modes == [0o700, 0o600, 0o600]


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def another_program(file):
    before = set(file.parent.iterdir())
    evt.tail_index(X, 20, method="moment" if len(before) == 2 else "pickands")
    others = set(file.parent.iterdir()) - before
    min(others, key=lambda other: abs(other.stat().st_size - file.stat().st_size)).replace(file)


def a_pipe(file):
    file.unlink()
    os.mkfifo(file)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        another_program,
        a_pipe,
        lambda file: file.write_bytes(file.read_bytes()[:100]),
        lambda file: file.write_bytes(b""),
        lambda file: file.chmod(0o666),
        lambda file: disk.write(file.name, b"whole, but no program"),
    ],
)
def test_a_bad_file_is_replaced(damage, folder):
    was_loaded()
    call, code = call_and_code(folder)
    damage(code)
    assert not was_loaded()
    assert was_loaded()
    damage(call)
    assert [was_traced(), was_traced()] == [True, False]


def test_another_users_files_are_neither_read_nor_touched(folder, monkeypatch):
    was_loaded()
    before, user = sorted(os.listdir(folder)), os.geteuid() + 1
    folder = folder.rename(folder.with_name(f"programs-{user}"))
    monkeypatch.setattr(os, "geteuid", lambda: user)
    assert disk.folder() == folder
    assert not was_loaded()
    assert not was_loaded()
    assert sorted(os.listdir(folder)) == before


def test_a_place_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXEVT_CACHE", str(tmp_path / "file"))
    assert not was_loaded()


def test_a_read_only_folder_is_read_and_left_alone(folder, monkeypatch):
    was_loaded()
    before = sorted(os.listdir(folder))
    # Permissions do not bind root, so this is how the system answers for a read-only mount.
    monkeypatch.setattr(os, "access", lambda path, mode, **_: not mode & os.W_OK)
    assert was_loaded()
    close(evt.ranks(X), np.argsort(np.argsort(X)) + 1)
    assert sorted(os.listdir(folder)) == before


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
        lambda patch: patch.setattr(identity, "_processor", lambda: ["another"]),
        lambda patch: patch.setattr("jaxlib.__version__", "0.0.1"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_other_surroundings_compile_anew(change, monkeypatch):
    was_loaded()
    change(monkeypatch)
    assert not was_loaded()


def edit(monkeypatch, module):
    monkeypatch.setitem(sources.TEXTS, f"jaxevt.{module}", sources.TEXTS[f"jaxevt.{module}"] + b"#")


def test_an_edit_to_what_a_call_does_not_import_costs_nothing(monkeypatch):
    was_loaded()
    edit(monkeypatch, "jobs.idf")
    assert not was_traced()


def test_other_source_is_traced_anew_but_an_equal_program_is_not_compiled(monkeypatch, folder):
    was_loaded()
    edit(monkeypatch, "univariate.tail_index.paths")
    assert [was_traced(), was_traced()] == [True, False]
    edit(monkeypatch, "_core.numerics.sorting")
    assert was_loaded()
    assert len(os.listdir(folder)) == 3 + 1


LONG = np.arange(5000.0)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda a, b: 2 * a, lambda a, b: 2 * b),
        (lambda a, b: {"low": 2 * a}, lambda a, b: {"high": 2 * a}),
        (lambda a, b: a * 1.0000000000000002, lambda a, b: a * 1.0000000000000004),
        (lambda a, b: a * LONG, lambda a, b: a * (LONG + (LONG == 2500))),
    ],
    ids=["argument", "tree", "last bit", "large constant"],
)
def test_programs_that_look_alike_are_told_apart(before, after, monkeypatch):
    a, b = np.float64(3), np.float64(5)
    monkeypatch.setattr(identity, "_describe", lambda *_: "one call")
    for function in (before, after):
        edit(monkeypatch, "_core.compilation.programs")
        for _ in range(2):
            jax.clear_caches()
            np.testing.assert_equal(jax.device_get(compiled()(function)(a, b)), function(a, b))
        assert was_loaded(lambda function=function: compiled()(function)(a, b))


def test_what_xla_flags_set_is_not_overridden(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiler_options(Size.SMALL)["xla_backend_optimization_level"] == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in compiler_options(Size.SMALL)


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
