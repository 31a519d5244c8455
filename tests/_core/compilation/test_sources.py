"""A stored call is named after all the source that its trace can run."""

import ast
import pathlib
import sys
import types

import jax
import numpy as np
import pytest

import jaxevt as evt
from jaxevt._core.compilation import programs, sources
from tests.support.contract import CASES, batch


def test_every_import_of_ours_is_seen():
    for module, text in sources.TEXTS.items():
        expected = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("jaxevt") for alias in node.names), module
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, module
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                expected |= {name if name in sources.TEXTS else node.module for name in inner}
        assert expected & sources.TEXTS.keys() <= sources.digests([module]).keys(), module
    assert "jaxevt.jobs.idf" not in sources.digests(["jaxevt.univariate.estimation.fits"])


def attributed():
    x, law = batch("series")[0], evt.distributions.Normal
    evt.attribution(x, np.arange(100.0), 5, factual=99, counterfactual=0, family=law)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        attributed,
        lambda: evt.tail_index(batch("series")[0], 20, method=evt.kernels.Power(1)),
        lambda: evt.fit_gev(batch("series")[0], penalty=evt.martins_stedinger).return_level(9),
        lambda: CASES["contour"].call(batch("pairs")[0]),
    ],
)
def test_a_trace_runs_no_module_that_its_name_leaves_out(call, monkeypatch):
    named, ran, digests, jitted_anew = set(), [], sources.digests, programs.Compiled._jitted_anew

    def noted(modules):
        named.clear()
        named.update(found := digests(modules))
        return found

    def watched(self, suffix=""):
        """Only what is to be stored has a suffix."""
        jitted, files = jitted_anew(self, suffix), set()
        if not suffix:
            return jitted

        def trace(*arguments):
            sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
            try:
                return jitted.trace(*arguments)
            finally:
                sys.setprofile(None)
                ours = [p for p in map(pathlib.Path, files) if p.is_relative_to(sources.PACKAGE)]
                ran.append(set(map(sources.module_at, ours)) - named)

        return types.SimpleNamespace(trace=trace, clear_cache=jitted.clear_cache)

    monkeypatch.setattr(sources, "digests", noted)
    monkeypatch.setattr(programs.Compiled, "_jitted_anew", watched)
    monkeypatch.setattr(programs.Executable, "from_disk", lambda *_: None)
    jax.clear_caches()
    call()
    assert ran
    assert not set().union(*ran)
