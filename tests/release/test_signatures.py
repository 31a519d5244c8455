"""Every call that a release accepted still binds, in the same way. Additions pass."""

import ast
import importlib.metadata
import inspect
import os
import subprocess
import sys

import pytest

import jaxevt
from tests.support.processes import ROOT
from tests.support.public import signatures

RELEASES = ["102ccc5"]
Parameter = inspect.Parameter
_RIGHT = {"small_sample": "True"}
_ON_DEMAND = {"replicates": "None", "key": "None"}
# Defaults that gave a wrong result, with those that replace them. The changelog must name each.
CORRECTED = {
    "Attributed.interval": _RIGHT | {"method": "None"},
    "BivariateFit.interval": _ON_DEMAND,
    "BivariateTail.interval": _ON_DEMAND,
    "ConditionalFit.interval": _ON_DEMAND,
    "ConditionalFit.probability": {"replicates": "100"},
    "likelihood_ratio_test": _RIGHT,
    "profile_interval": _RIGHT,
    "risk.treaty_premium": {"replicates": "100"},
    "xarray.fit_distribution": _RIGHT | {"interval": "None"},
    "xarray.fit_gev": _RIGHT | {"interval": "None"},
    "xarray.fit_gpd": _RIGHT | {"interval": "None"},
}


def parsed(line):
    """The name and the parameters of a listed line. Defaults stay source text."""
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, None
    found = ast.parse(f"def f({rest}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    groups = [
        (found.args, defaults, Parameter.POSITIONAL_OR_KEYWORD),
        ([found.vararg], [None], Parameter.VAR_POSITIONAL),
        (found.kwonlyargs, found.kw_defaults, Parameter.KEYWORD_ONLY),
        ([found.kwarg], [None], Parameter.VAR_KEYWORD),
    ]
    return name, [
        Parameter(item.arg, kind, default=ast.unparse(default) if default else Parameter.empty)
        for items, defaults, kind in groups
        for item, default in zip(items, defaults, strict=True)
        if item
    ]


def still_binds(old, new):
    if old is None or new is None:
        return old is new

    def of_kind(parameters, kind):
        return [p for p in parameters if p.kind == kind]

    before, after = (of_kind(each, Parameter.POSITIONAL_OR_KEYWORD) for each in (old, new))
    if [p.name for p in after[: len(before)]] != [p.name for p in before]:
        return False
    if of_kind(old, Parameter.VAR_POSITIONAL) and len(after) > len(before):
        return False
    named = {p.name: p for p in new}
    for p in old:
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            if not of_kind(new, p.kind):
                return False
        elif p.name not in named or p.default not in (p.empty, named.pop(p.name).default):
            return False
    added = [p for p in named.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return all(p.default is not p.empty for p in added)


def corrected(name, old):
    defaults = CORRECTED.get(name.removeprefix("jaxevt."), {})
    if name == "jaxevt.Attributed":  # which only `attribution` makes, and is now an `Estimate`
        return parsed("f(value, se, status)")[1]
    return old and [p.replace(default=defaults.get(p.name, p.default)) for p in old]


def broken(released):
    current = dict(map(parsed, signatures()))
    assert len(released) > 800
    return [
        line
        for line, (name, old) in zip(released, map(parsed, released), strict=True)
        if name not in current or not still_binds(corrected(name, old), current[name])
    ]


def test_the_stored_list_binds():
    """For a copy without its history."""
    assert broken((ROOT / "tests/fixtures/signatures.txt").read_text("utf-8").splitlines()) == []


@pytest.mark.parametrize("commit", RELEASES)
def test_what_the_release_itself_lists_binds(commit, tmp_path):
    """It is taken from git, so that no edit hides a break."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode and not os.environ.get("CI"):
        pytest.skip(f"this copy lacks commit {commit}")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tmp_path, check=True)
    code = (
        "import jaxevt; from tests.support.public import signatures\n"
        "print(jaxevt.__file__, *signatures(), sep='\\n')"
    )
    listed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    source, *released = listed.splitlines()
    assert source.startswith(str(tmp_path.resolve()))
    assert broken(released) == []


def test_the_changelog_names_each_corrected_default():
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert [name for name in CORRECTED if f"`{name}`" not in changes] == []


def test_the_package_names_its_version_and_its_kernels():
    assert importlib.import_module("jaxevt.kernels") is jaxevt.kernels
    if not any(importlib.metadata.distributions(name="jaxevt")):
        pytest.skip("jaxevt is not installed")
    assert jaxevt.__version__ == importlib.metadata.version("jaxevt")


@pytest.mark.parametrize(
    ("new", "binds"),
    [
        ("f(x, k=1, *, tail='upper', **options)", True),
        ("f(x=None, k=1, s=2, *, axis=None, tail='upper', **rest)", True),
        ("f(x, k=1, tail='upper', **options)", True),
        ("f(data, k=1, *, tail='upper', **options)", False),
        ("f(x, s=2, k=1, *, tail='upper', **options)", False),
        ("f(x, *, k=1, tail='upper', **options)", False),
        ("f(x, k=2, *, tail='upper', **options)", False),
        ("f(x, k, *, tail='upper', **options)", False),
        ("f(x, k=1, *, axis, tail='upper', **options)", False),
        ("f(x, k=1, **options)", False),
        ("f(x, k=1, *, tail='upper')", False),
        ("f", False),
    ],
)
def test_the_guard_tells_additions_from_breaks(new, binds):
    old = parsed("f(x, k=1, *, tail='upper', **options)")[1]
    assert still_binds(old, parsed(new)[1]) == binds
