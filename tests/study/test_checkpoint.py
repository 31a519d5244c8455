import errno
import json
import os
import pathlib
import shutil
import time

import numpy as np
import pytest

import jaxevt as evt
from tests.support.checks import trees_close
from tests.support.processes import PRELUDE, start
from tests.support.studies import replicate, study, summaries

pytestmark = pytest.mark.slow
VERSION_1 = pathlib.Path(__file__).parents[1] / "fixtures" / "checkpoint-1"
OFTEN = {"chunk_size": 20, "checkpoint_seconds": 0}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "saved")


def test_a_version_1_checkpoint_opens_whole_and_extends(saved):
    trees_close(summaries(study(40, checkpoint=saved)), summaries(study(40)))
    assert contents(saved) == contents(VERSION_1)
    trees_close(summaries(study(100, checkpoint=saved, **OFTEN)), summaries(study(100, **OFTEN)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": 4}, "differs in key"),
        ({"scenarios": {"scale": [1.0, 3.0]}}, "differs in scenarios"),
        ({"truth": 1}, "differs in truth"),
        ({"level": 0.9}, "differs in level"),
        ({"replicates": 30}, "holds 40 replicates"),
        ({"fn": lambda key, scale: replicate(key, scale)["mean"], "truth": 0}, "in outputs"),
        ({"fn": lambda key, scale: replicate(key, 1.001 * scale)}, "fn has changed"),
    ],
)
def test_another_study_is_refused_and_left_alone(saved, change, words):
    with pytest.raises(evt.CheckpointError, match=words):
        study(**{"replicates": 60, "checkpoint": saved} | change)
    assert contents(saved) == contents(VERSION_1)


@pytest.mark.parametrize("name", ["study.npz", "draws-1-0.npz"])
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-30], lambda b: b[:200] + bytes([b[200] ^ 1]) + b[201:]]
)
def test_damage_is_refused_and_left_alone(saved, name, damage):
    (saved / name).write_bytes(damage((saved / name).read_bytes()))
    before = contents(saved)
    with pytest.raises(evt.CheckpointError, match="damaged"):
        study(60, checkpoint=saved)
    assert contents(saved) == before


def test_a_later_format_and_a_lost_file_are_named(saved):
    (saved / "draws-0-0.npz").unlink()
    with pytest.raises(evt.CheckpointError, match="missing"):
        study(60, checkpoint=saved)
    np.savez(saved / "study.npz", header=np.frombuffer(b'{"format": 2}', np.uint8))
    with pytest.raises(evt.CheckpointError, match="newer jaxevt"):
        study(60, checkpoint=saved)


@pytest.mark.parametrize("failing", range(1, 12))
def test_a_full_disk_at_any_write_loses_nothing(tmp_path, monkeypatch, failing):
    calls = iter(range(1, 1000))

    def fsync(descriptor):
        if next(calls) >= failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="space"):
            study(100, checkpoint=tmp_path, **OFTEN)
    resumed = study(100, checkpoint=tmp_path, **OFTEN)
    trees_close(summaries(resumed), summaries(study(100, **OFTEN)), 0, 0)
    assert not list(tmp_path.glob("*.partial"))


def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    def done():
        if not (tmp_path / "study.npz").exists():
            return 0
        with np.load(tmp_path / "study.npz") as state:
            return sum(json.loads(state["header"].tobytes())["done"])

    call = f"study(10**6, checkpoint={str(tmp_path)!r}, **{OFTEN})"
    for target in (100, 700):
        process = start("-c", f"{PRELUDE}from tests.support.studies import study\n{call}")
        while done() < target and process.poll() is None:
            time.sleep(0.013)
        process.kill()
        assert process.communicate()[1] == ""
    replicates = done() + 60
    resumed = study(replicates, checkpoint=tmp_path, **OFTEN)
    trees_close(summaries(resumed), summaries(study(replicates, **OFTEN)), 0, 0)


def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path):
    call = f"study(10**7, checkpoint={str(tmp_path)!r}, chunk_size=20, checkpoint_seconds=1e6)"
    process = start("-c", f"{PRELUDE}from tests.support.studies import study\n{call}")
    try:
        while not (tmp_path / "study.npz").exists() and process.poll() is None:
            time.sleep(0.013)
        before = contents(tmp_path)
        with pytest.raises(evt.CheckpointError, match="another run is using"):
            study(40, checkpoint=tmp_path)
        assert contents(tmp_path) == before
    finally:
        process.kill()
        process.communicate()
    trees_close(summaries(study(40, checkpoint=tmp_path)), summaries(study(40)))
    assert not (tmp_path / "study.lock").exists()
