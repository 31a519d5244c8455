"""What `python -m benchmarks.accelerator` does with a failure, and with a GPU's results."""

import os
import re
import shlex
import shutil
import time

import numpy as np
import pytest

from benchmarks.accelerator import agreement, gauges, report, speed, workers
from benchmarks.accelerator.__main__ import TASKS, chosen, summary
from benchmarks.accelerator.places import compared
from benchmarks.accelerator.tasks import READY, Finding, Task
from tests.support.contract import CASES
from tests.support.data import port_pirie
from tests.support.processes import ROOT


def fine(_is_quick):
    return Finding(True, "fine")


def raises(_is_quick):
    raise ValueError("no such luck")


def crashes(_is_quick):
    os._exit(7)


def hangs(_is_quick):
    time.sleep(600)


def logged(_is_quick, path, seconds):
    def log(text):
        with open(path, "a") as file:
            file.write(text)

    time.sleep(seconds)
    log("c")
    yield READY
    log("(")
    time.sleep(0.2)
    log(")")
    yield Finding(True, "timed")


def findings(tasks, jobs, deadline=None):
    return {task.name: found for task, found, _ in workers.run(tasks, jobs, True, deadline)}


@pytest.mark.slow
def test_a_failure_costs_only_its_own_result():
    found = findings([Task("", f.__name__, f) for f in (raises, crashes, fine)], 1)
    assert [each.passed for each in found.values()] == [False, False, True]
    assert "no such luck" in found["raises"].detail
    assert "code 7" in found["crashes"].detail


def test_what_outlasts_the_deadline_is_named():
    found = findings([Task("", name, hangs) for name in "ab"], 1, time.monotonic() + 0.5)
    assert found == dict.fromkeys("ab", workers.UNFINISHED)


@pytest.mark.slow
def test_nothing_runs_beside_what_is_timed(tmp_path):
    tasks = [Task("", str(s), logged, (tmp_path / "log", s), is_timed=True) for s in (0, 1)]
    assert len(findings(tasks, 2)) == 2
    assert (tmp_path / "log").read_text() == "cc()()"


@pytest.mark.parametrize(
    ("found", "agrees"),
    [
        ({"value": [1 + 1e-8, np.nan, np.inf]}, True),
        ({"value": [1 + 1e-5, np.nan, np.inf]}, False),
        ({"value": [np.nan, np.nan, np.inf]}, False),
        ({"value": [1, 0, np.inf]}, False),
        ({"value": [1, np.nan, -np.inf]}, False),
        ({"value": np.float32([1, np.nan, np.inf])}, False),
        ({"value": [1, np.nan]}, False),
        ({"status": [0, 3]}, False),
        ({"more": [1.0]}, False),
    ],
)
def test_what_counts_as_agreeing(found, agrees):
    expected = {"value": np.array([1, np.nan, np.inf]), "status": np.array([0, 2])}
    found = expected | {name: np.asarray(values) for name, values in found.items()}
    assert compared(found, expected).passed is agrees


def test_parts_can_be_chosen():
    def names(*parts, is_quick=False):
        return [task.name for task in chosen(parts, is_quick)]

    assert {*names("contract")} == {f"{name} float{bits}" for name in CASES for bits in (32, 64)}
    assert names("chi", "study", is_quick=True) == ["A study", "chi float64", "chi float32"]
    assert {task.part for task in chosen([], True)} == {task.part for task in TASKS}
    assert not {task.part for task in TASKS} & {*CASES}
    assert chosen([], False)[-1].part == "gauges"
    with pytest.raises(ValueError, match="no such part: fitz"):
        names("fitz")


def test_every_test_of_a_real_record_is_run():
    users = [
        path for path in ROOT.glob("tests/*/**/test_*.py") if "local_table(" in path.read_text()
    ]
    listed = {
        ROOT / "tests" / f"{module.replace('.', '/')}.py": tests
        for module, tests in agreement.RECORDS.items()
    }
    assert {*users} == {*listed}
    assert all(f"def {test}():" in path.read_text() for path in users for test in listed[path])


def test_the_tracked_gauge_is_the_published_one():
    np.testing.assert_array_equal(gauges.records()["Port Pirie"], port_pirie())


@pytest.fixture
def manual(tmp_path):
    (tmp_path / "docs").mkdir()
    for page in ("README.md", "docs/performance.md"):
        shutil.copy(ROOT / page, tmp_path / page)
    return tmp_path


SECONDS = dict(zip(speed.COLUMNS, [0.05, 0.6, 0.9, 4, 3e-4], strict=True))
MADE_UP = report.Result(
    "fits", speed.GEV_FITS, True, "notes", SECONDS, 1, "Chip, device Card; Python", True, False
)


def test_a_gpus_results_rewrite_the_table_and_the_readme(manual):
    failed = MADE_UP._replace(part="contract", name="chi float32", passed=False, seconds=None)
    for result in (MADE_UP._replace(seconds=dict.fromkeys(SECONDS, 7)), failed, MADE_UP):
        report.append(manual, result)
    report.publish(report.read(manual), [speed.GEV_FITS, failed.name, "Ranks"], manual)
    page, readme = ((manual / name).read_text() for name in ("docs/performance.md", "README.md"))
    assert "| GEV fits | 50 ms | 600 ms | 900 ms | 4 s | 300 µs | notes |" in page
    assert re.search(
        r"one Card, .* 50 ms from\sthe device and 600 ms from NumPy, and 900 ms", readme
    )
    for text in (page, readme):
        assert "1 of 2 checks passed. These did not: chi float32. 1 more were not run." in text
        assert "timed on a GPU" not in text
    assert re.findall("met|MISSED", report.against_targets([MADE_UP])) == ["met", "MISSED", "met"]


@pytest.mark.parametrize(
    "other", [{"on_accelerator": False}, {"is_quick": True}, {"machine": "Another"}]
)
def test_no_other_results_go_into_the_manual(other, manual):
    with pytest.raises(ValueError, match=r"only a full run|several machines"):
        report.publish([MADE_UP, MADE_UP._replace(name="Ranks", **other)], [], manual)
    assert (manual / "README.md").read_text() == (ROOT / "README.md").read_text()


def test_a_damaged_line_of_results_is_named(tmp_path):
    report.append(tmp_path, MADE_UP)
    with open(tmp_path / "results.jsonl", "a") as file:
        file.write('{"part": "fi')
    with pytest.raises(ValueError, match=r"line 2 of .*results\.jsonl"):
        report.read(tmp_path)


def test_the_summary_has_each_error_and_the_command_that_finishes():
    tasks, on_cpu = chosen(["fits", "chi"], True), MADE_UP._replace(on_accelerator=False)
    failed = on_cpu._replace(passed=False, seconds=None)
    results = [
        on_cpu,
        failed._replace(name="GPD fits", detail=workers.UNFINISHED.detail),
        failed._replace(name="chi float64", detail="Traceback\n" + "x" * 500 + "\nOSError: why"),
    ]
    *_, device, error, advice, counts = summary(results, tasks, ["--quick"], 60).splitlines()
    assert "no GPU" in device
    assert error.endswith("chi float64: OSError: why")
    assert shlex.split(advice)[-4:] == [
        "benchmarks.accelerator",
        "--quick",
        "GPD fits",
        "chi float32",
    ]
    assert counts == "1 ok, 1 FAILED, 0 noted and 2 not finished, in 1.0 min."
