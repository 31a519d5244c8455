"""Programs on disk, between real processes."""

import pathlib
import shutil

import pytest

from tests.support.processes import PRELUDE, ROOT, output_of, run_code, start

pytestmark = pytest.mark.slow
ANALYSIS = """
import hashlib
from benchmarks.first_answer import analysis, records
names = []
jax.monitoring.register_event_duration_secs_listener(lambda _, __, **k: names.append(str(k)))
maxima, daily, pairs = records()
results = analysis(maxima, daily, pairs)
# These sort, and call LAPACK.
results += [evt.kendall_tau(pairs), evt.independence_test(pairs, 50), evt.hill(daily, 99)]
results += [evt.goodness_of_fit(evt.fit_gpd(daily, 20), daily)]
content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(results))
print(hashlib.sha256(content).hexdigest())
print(any("run_" in name or "wald" in name for name in names))
"""


@pytest.fixture(autouse=True)
def _empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEVT_CACHE", str(tmp_path / "cache"))


def test_a_second_process_neither_traces_nor_compiles():
    first, second = (run_code(ANALYSIS).split() for _ in range(2))
    assert [first[1], second[1]] == ["True", "False"]
    assert first[0] == second[0]


def test_a_loaded_program_leaves_keys_fit_for_poisson_draws(tmp_path):
    code = """
evt.extremogram(np.sin(np.arange(200.0)), [1], 20, replicates=9)
print(jax.jit(lambda key: jax.random.poisson(key, 30.0))(jax.random.key(0)))
"""
    first = run_code(code)
    assert any(path.is_file() for path in (tmp_path / "cache").rglob("*"))
    assert run_code(code) == first


@pytest.mark.long
def test_many_processes_with_little_room(monkeypatch):
    monkeypatch.setenv("JAXEVT_CACHE_SIZE", "40kB")
    code = """
for n in (100, 200, 400) * 2:
    jax.clear_caches()
    print(evt.hill(2.0 ** np.arange(n), 3).value / np.log(2))
"""
    for process in [start("-c", PRELUDE + code) for _ in range(4)]:
        assert list(map(float, output_of(process).split())) == pytest.approx([2] * 6)


def test_beside_the_cache_of_jax(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "theirs"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    code = "print(evt.hill(2.0 ** np.arange(9), 3).value / np.log(2))"
    run_code(code)
    shutil.rmtree(tmp_path / "cache")
    assert [float(run_code(code)) for _ in range(2)] == pytest.approx([2, 2])


def test_an_edit_to_the_source_takes_effect(tmp_path):
    shutil.copytree(ROOT / "jaxevt", tmp_path / "jaxevt", ignore=shutil.ignore_patterns("*.pyc"))
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n{PRELUDE}"
    code += "print(evt.hill(2.0 ** np.arange(9), 3).value / np.log(2))"
    assert float(output_of(start("-c", code))) == pytest.approx(2)
    file = pathlib.Path(tmp_path, "jaxevt/univariate/tail_index/paths.py")
    file.write_text(file.read_text().replace("return log1p(gaps)", "return 5 * log1p(gaps)"))
    assert float(output_of(start("-c", code))) == pytest.approx(10)


def test_importing_and_fitting_change_no_setting():
    code = """
import gc, jax, optax
before = dict(jax.config.values)
import jaxevt
jaxevt.hill([1, 2, 4], 2)
print(before.items() <= jax.config.values.items(), gc.isenabled())
"""
    assert output_of(start("-c", code)) == "True True\n"
