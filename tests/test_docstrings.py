"""Every public docstring has the parts that a newcomer looks for, in one order, and is true."""

import ast
import dataclasses
import doctest
import inspect
import re

import jax
import numpy as np
import pytest

import jaxevt as evt
from jaxevt import copulas, distributions, kernels
from tests.support.processes import ROOT
from tests.support.public import members, public_objects

ORDER = ["Args", "Attributes", "Returns", "Raises", "Example", "References"]
# What arranges or draws data has no method of its own to credit.
WITHOUT_A_SOURCE = re.compile(
    r"jaxevt\.plot\.|.*\.(parameter|from_scipy|set_sort_backend|pairwise|ranks|years_observed"
    r"|Reflected|Independence|Custom|Normalized)$"
)
NEEDS_THE_PAPER = re.compile(r"\b(equation|theorem|eq\.) \(?\d|\bthe (paper|thesis)\b", re.I)


def documented():
    """Each thing once, under the name of its first owner. An override may inherit its text."""
    seen = set()
    for space, name, value in public_objects():
        found = [(f"{space}.{name}", value, inspect.cleandoc(value.__doc__ or ""))]
        for member, each in members(value) if inspect.isclass(value) else ():
            if each.__doc__ or not inspect.getdoc(getattr(value, member)):
                found.append((f"{space}.{name}.{member}", each, inspect.getdoc(each) or ""))
        for path, each, text in found:
            if each not in seen:
                seen.add(each)
                yield pytest.param(path, each, text, id=path)


def sections(text):
    prose, *rest = re.split(rf"^({'|'.join(ORDER)}):\n", text, flags=re.M)
    return prose, dict(zip(rest[::2], rest[1::2], strict=True))


def described(body):
    heads = re.findall(r"^    ([*\w][*\w, ]*):", body, re.M)
    return sorted(name.lstrip("*") for head in heads for name in head.split(", "))


def expected_names(value):
    if not inspect.isclass(value):
        names = inspect.signature(value).parameters
    elif dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = getattr(value, "_fields", ())
    return sorted(name for name in names if name != "self" and not name.startswith("_"))


def is_a_method_of_the_field(path, value):
    if inspect.isclass(value):
        return issubclass(value, (distributions.Distribution, copulas.JointLaw, kernels.Kernel))
    return not any(part[0].isupper() for part in path.split(".")[:-1])


@pytest.mark.parametrize(("path", "value", "text"), list(documented()))
def test_parts(path, value, text):
    prose, found = sections(text)
    assert re.fullmatch(r"[A-Z].*[.?]", prose.partition("\n\n")[0].strip()), "open with one line"
    assert not NEEDS_THE_PAPER.search(prose + found.get("Args", "") + found.get("Attributes", ""))
    assert list(found) == [title for title in ORDER if title in found]
    # Sphinx takes what stands before a colon in these lines for a type.
    assert ": " not in found.get("Returns", "").partition("\n")[0]
    if isinstance(value, property):
        assert ": " not in prose.partition("\n")[0]
        return
    assert ">>> " in found.get("Example", "")
    if inspect.isclass(value):
        assert set(expected_names(value)) <= set(described(found.get("Attributes", "")))
    else:
        assert described(found.get("Args", "")) == expected_names(value)
        assert "Returns" in found or inspect.signature(value).return_annotation in (None, "None")
    if is_a_method_of_the_field(path, value) and not WITHOUT_A_SOURCE.match(path):
        assert re.search(r"[\w.] \((1[789]|20)\d\d\)", found.get("References", ""))


def examples():
    """From the source: doctest would pass over what is published under another module's name."""
    for file in sorted((ROOT / "jaxevt").rglob("*.py")):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            has_text = isinstance(node, (ast.Module, ast.ClassDef, ast.FunctionDef))
            if has_text and ">>> " in (text := ast.get_docstring(node) or ""):
                name = ".".join(filter(None, [module, getattr(node, "name", "")]))
                yield pytest.param(file, node.body[0].lineno - 1, text, id=name)


@pytest.mark.slow
@pytest.mark.parametrize(("file", "line", "text"), list(examples()))
def test_example(file, line, text):
    names, report = {"evt": evt, "jax": jax, "np": np, "__name__": "__main__"}, []
    example = doctest.DocTestParser().get_doctest(text, names, file.name, str(file), line)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failed, attempted = runner.run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)
