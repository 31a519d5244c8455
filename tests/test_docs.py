"""The code in the docs runs, and prints what its comments say."""

import re

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from tests.support.data import rain
from tests.support.processes import ROOT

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
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    dates = pd.date_range("1914-01-01", periods=rain().size, name="date")
    pd.Series(rain(), dates, name="rain").to_csv("rain.csv")
    exec(compile(code_of(page), page.name, "exec"), {})
    plt.close("all")
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"^print\(.*\)  # (.*)$", code_of(page), re.M)
    assert [line for line in promised if line not in printed] == [], printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
