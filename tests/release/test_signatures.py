"""Every call that a release accepted still binds, in the same way. Additions pass."""

import ast
import importlib.metadata
import inspect
import json
import os
import subprocess
import sys

import pytest

import jaxevt
from tests.support.processes import ROOT
from tests.support.public import public_objects, signatures

RELEASES = ["36a171f", "bf89040", "10c4ba5", "acdd3a6", "8513bc3", "a01d45a"]
# Each release is listed by its own script, which is at one of these paths.
LISTERS = ["tests/support/public.py", "docs/make_reference.py"]
# Defaults that gave a wrong result. A call that names the old value still gets it.
CORRECTED = {"jaxevt.plot.return_levels": ("interval='wald'", "interval=None")}
Parameter = inspect.Parameter


def parsed(line):
    """The name and the parameters of a listed line. Defaults stay source text."""
    name, bracket, rest = line.replace("Result types.", "jaxevt.").partition("(")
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


def broken(released):
    current = dict(map(parsed, signatures()))
    assert len(released) > 800
    released = [line.replace(*CORRECTED.get(line.partition("(")[0], ("", ""))) for line in released]
    return [
        line
        for line, (name, old) in zip(released, map(parsed, released), strict=True)
        if name not in current or not still_binds(old, current[name])
    ]


def test_the_stored_list_binds():
    """For a copy without its history."""
    assert broken((ROOT / "tests/fixtures/signatures.txt").read_text("utf-8").splitlines()) == []


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """Its signatures, and where it defined each thing. Taken from git, so no edit hides a break."""
    commit, folder = request.param, tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode and not os.environ.get("CI"):
        pytest.skip(f"this copy lacks commit {commit}")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    lister = next(path for path in LISTERS if (folder / path).exists())
    code = (
        f"import jaxevt, json, runpy; lister = runpy.run_path({lister!r})\n"
        "homes = [(v.__module__, v.__name__) for *_, v in lister['public_objects']()]\n"
        "print(json.dumps([jaxevt.__file__, [*lister['signatures']()], homes]))"
    )
    source, *listed = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder))
    assert source.startswith(str(folder.resolve()))
    return listed


def test_what_the_release_itself_lists_binds(release):
    assert broken(release[0]) == []


def test_public_things_still_import_from_where_the_release_defined_them(release):
    public = [value for *_, value in public_objects()]
    for module, name in release[1]:
        assert getattr(importlib.import_module(module), name) in public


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
