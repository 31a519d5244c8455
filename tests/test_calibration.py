"""The calibration page is complete and true, and what it shows is within the promised limits."""

import dataclasses
import inspect
import operator
import re
import typing

import numpy as np
import pytest

import jaxevt as evt
from calibration import spot_checks
from calibration.harness import TABLES, read
from tests.support.checks import close, ignore_statuses
from tests.support.processes import ROOT

CELLS = [cell for name in TABLES for cell in read(name)]
REMEDY = "measure it again with make calibration STUDIES={}"


def carries_uncertainty(kind):
    kinds = [each for each in (kind, *typing.get_args(kind)) if inspect.isclass(each)]
    fields = [typing.get_type_hints(each) for each in kinds if each.__module__.startswith("jaxevt")]
    return (
        evt.Interval in kinds
        or isinstance(kind, typing.TypeVar)  # an answer of a fit, its bootstrap or its posterior
        or any(hasattr(each, "interval") for each in kinds)
        or any(
            {"se", "pvalue"} & set(own) or any(map(carries_uncertainty, own.values()))
            for own in fields
        )
    )


def public_callables():
    for space, prefix in ((evt, ""), (evt.risk, "risk.")):
        for name in space.__all__:
            if inspect.isfunction(value := getattr(space, name)):
                yield prefix + name, value
            elif dataclasses.is_dataclass(value):
                methods = inspect.getmembers(value, inspect.isfunction)
                yield from ((f"{name}.{own}", f) for own, f in methods if own[0] != "_")


def test_every_error_and_p_value_has_a_row():
    def returns(function):
        return inspect.signature(function).return_annotation

    measured = {operator.attrgetter(cell.function)(evt) for cell in CELLS}
    needed = {name: f for name, f in public_callables() if carries_uncertainty(returns(f))}
    assert {"hill", "eta_test", "parameter_stability", "diagnostics", "Fit.estimate"} < set(needed)
    # These only pass on errors that other rows measure.
    passed_on = {"ModelFit.at", "IDFFit.at", "IDFFit.interval"}
    passed_on |= {"compare_distributions", "pairwise"}
    assert {name for name, f in needed.items() if f not in measured} == passed_on


def test_what_is_marked_holds_its_level():
    marked = [cell for cell in CELLS if cell.promise]
    assert len(marked) > 300
    assert [c for c in marked if not c.promise[0] <= c.percent <= c.promise[1]] == []


def test_a_docstring_gives_the_worst_figure_of_a_row_that_is_off_and_a_remedy():
    rows = {}
    for cell in filter(operator.attrgetter("is_off"), CELLS):
        rows.setdefault((cell.function, cell.words), []).append(cell)
    unnamed = []
    for (function, words), cells in rows.items():
        worst = max(cells, key=lambda c: abs(c.percent - (5 if c.is_test else 95))).percent
        _, _, note = inspect.getdoc(operator.attrgetter(function)(evt)).partition("Calibration:")
        figures = map(float, re.findall(r"([\d.]+)%", note))
        is_named = any(abs(figure - worst) <= 1.5 for figure in figures)
        if not (is_named and re.search(r"\b(use|pass|report|take)\b", note, re.I)):
            unnamed.append((function, words, worst))
    assert unnamed == []


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_as_the_study_wrote_it(name):
    assert spot_checks.kept()[name]["digest"] == spot_checks.digest(name), REMEDY.format(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_its_first_samples_are_as_when_a_table_was_measured(name):
    now, then = spot_checks.computed(name), spot_checks.kept()[name]["rows"]
    assert list(now) == list(then), REMEDY.format(name)
    for label, numbers in then.items():
        size = np.max(np.abs(numbers), where=np.isfinite(numbers), initial=0)
        words = f"{label}: {REMEDY.format(name)}"
        np.testing.assert_allclose(now[label], numbers, 0, 1e-4 * size, err_msg=words)


@ignore_statuses
@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("counts", 1),
        ("lasting", 1),
        ("clustering", 1),
        pytest.param("moments", 1, marks=pytest.mark.long),
    ],
)
@pytest.mark.optimised
def test_the_page_shows_what_the_study_gives(name, column):
    case = list(TABLES[name].cases)[column]
    shown = {f"{c.function}: {c.words}": c.percent for c in read(name) if c.case == case}
    found = TABLES[name].measure(case)
    assert list(found) == list(shown)
    close([percent for percent, _ in found.values()], list(shown.values()), 0, 0.3)


def test_the_readme_gives_the_measured_coverage():
    found = [
        round(cell.percent)
        for cell in read("maxima")
        if (cell.function, cell.words.strip(" ★")) == ("Fit.return_level", "100-year level")
        and cell.case.startswith("n = 30")
    ]
    assert f"covers {min(found)} to {max(found)}%" in (ROOT / "README.md").read_text("utf-8")
