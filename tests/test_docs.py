"""The code in the docs runs, and prints what its comments say."""

import pydoc
import re

import pandas as pd
import pytest

from tests.support.checks import private_names_in
from tests.support.data import rain
from tests.support.optional import cloudpickle, skip_without_imports_of
from tests.support.processes import ROOT
from tests.support.public import public_objects

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = ("README.md",)


def code_of(page):
    """A block marked `python title=...` needs a cluster or a package that the tests lack."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.filterwarnings("ignore::jaxevt.StatusWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=() if p.name in QUICK else pytest.mark.slow)
        for p in PAGES
        if code_of(p)
    ],
)
def test_code(page, tmp_path, monkeypatch, capsys):
    skip_without_imports_of(code_of(page))
    monkeypatch.chdir(tmp_path)
    dates = pd.date_range("1914-01-01", periods=rain().size, name="date")
    pd.Series(rain(), dates, name="rain").to_csv("rain.csv")
    exec(compile(code_of(page), page.name, "exec"), names := {})
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"^print\(.*\)  # (.*)$", code_of(page), re.M)
    assert [line for line in promised if line not in printed] == [], printed
    # The pages make more kinds of result than there are fixtures.
    results = [value for value in names.values() if type(value).__module__.startswith("jaxevt")]
    assert private_names_in(cloudpickle.dumps(results)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_all_that_is_public():
    listed = [
        pydoc.locate(f"{module}.{name}")
        for page in (ROOT / "docs" / "reference").glob("*.rst")
        for module, entries in re.findall(
            r"currentmodule:: (\S+)\n\n.*?\n\n(.*?)\n(?:\n|$)", page.read_text("utf-8"), re.S
        )
        for name in entries.split()
    ]
    assert [name for _, name, value in public_objects() if value not in listed] == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text("utf-8")))
    assert {page.name for page in PAGES[1:]} - linked == {"index.md"}


def test_the_readme_gives_the_measured_speeds():
    text = " ".join(PAGES[0].read_text("utf-8").split())
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in (ROOT / "docs" / "performance.md").read_text("utf-8").splitlines()
        if line.count("|") == 6
    ]

    def measured(task, tool):
        first = next(i for i, row in enumerate(rows) if task in row[0])
        return next(row for row in rows[first:] if row[1] == tool)

    fits = "GEV likelihood fit with errors"
    claims = [
        f"takes {measured(fits, 'jaxevt')[2]} in a batch",
        f"{measured(fits, 'evd')[3][:-1]} times less than R's evd",
        f"{measured(fits, 'SciPy')[3][:-1]} times less than SciPy",
        f"{measured('cache empty', 'jaxevt')[2]} the first time",
        f"{measured('cache full', 'jaxevt')[2]} in every later process",
        f"evd takes {measured('cache full', 'evd')[2]}",
    ]
    assert [claim for claim in claims if claim not in text] == []
