"""What a release wrote opens, whole, and answers as it did then, wherever our code has moved."""

import copy
import dataclasses
import json
import operator
import pickle
import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxevt as evt
from jaxevt._core import migrations
from tests.support.checks import close, private_names_in
from tests.support.optional import skip_without
from tests.support.processes import ROOT, run_code
from tests.support.public import public_objects
from tests.support.stored import MAXIMA, Gumbel, answers, dataset_answers, numbers

FIXTURES = ROOT / "tests" / "fixtures"


def stored(kind):
    """By folder and name, what each fixture answered when it was written."""
    return {
        f"{file.parent.name}/{name}": then
        for file in sorted(FIXTURES.glob(f"{kind}-*/answers.json"))
        for name, then in json.loads(file.read_text()).items()
    }


PICKLES, NETCDF = stored("pickles"), stored("netcdf")


def unpickled(path):
    return pickle.loads((FIXTURES / f"{path}.pickle").read_bytes())


def assert_as_before(now, then):
    """A result may have gained fields, but has lost or changed none."""
    assert set(then) <= set(now)
    for path, expected in then.items():
        if np.asarray(expected).dtype.kind == "f":
            np.testing.assert_allclose(now[path], expected, 1e-7, 1e-12, err_msg=path, strict=True)
        else:
            assert now[path] == expected, path


@pytest.mark.parametrize("path", PICKLES)
def test_a_pickle_opens_whole_and_is_stored_again_under_public_names(path):
    fields = {name: then for name, then in PICKLES[path].items() if name.startswith("/fields")}
    assert fields
    assert_as_before(numbers({"fields": unpickled(path)}), fields)
    again = pickle.dumps(unpickled(path))
    assert private_names_in(again) == set()
    assert_as_before(numbers({"fields": pickle.loads(again)}), fields)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the data has dates, but the fit has no per_year")
@pytest.mark.parametrize("name", dict.fromkeys(path.split("/")[1] for path in PICKLES))
def test_a_pickle_answers_as_it_did(name):
    """All formats of a result are one test, since they share their programs."""
    for path in (path for path in PICKLES if path.endswith(f"/{name}")):
        for result in (unpickled(path), pickle.loads(pickle.dumps(unpickled(path)))):
            assert_as_before(answers(name, result), PICKLES[path])
        assert "abstract" not in repr(result)
        assert not hasattr(result, "summary") or len(result.summary().splitlines()) > 1


@pytest.mark.parametrize("path", NETCDF)
def test_netcdf_fits(path):
    skip_without("netCDF4")
    fit = xr.load_dataset(FIXTURES / f"{path}.nc")
    assert_as_before(dataset_answers(path.split("/")[1], fit), NETCDF[path])


@pytest.mark.parametrize(
    ("name", "unit"), [("gev", "blocks"), ("gpd", "years"), ("gpd_undated", "observations")]
)
def test_a_netcdf_fit_without_a_unit_of_periods_gains_one(name, unit):
    skip_without("netCDF4")
    fit = xr.load_dataset(FIXTURES / "netcdf-36a171f" / f"{name}.nc")
    assert evt.xarray.return_level(fit, 200).attrs["period_unit"] == unit
    assert "period_unit" not in fit.attrs


def test_every_public_result_class_has_a_fixture():
    """For a new one, add it to `results` in tests/support/stored.py, and run that file."""
    # The fields of these are their arguments, which the test of signatures guards.
    laws = (evt.Distribution, evt.copulas.JointLaw, evt.kernels.Kernel)
    classes = {
        value
        for *_, value in public_objects()
        if (dataclasses.is_dataclass(value) or hasattr(value, "_fields"))
        and not issubclass(value, laws)
    }
    assert {evt.Fit, evt.Interval, evt.Study} < classes
    assert classes - {type(unpickled(path)) for path in PICKLES} == set()


@pytest.mark.parametrize("folder", sorted({path.split("/")[0] for path in PICKLES}))
def test_stored_estimators_and_laws_are_found(folder):
    found = unpickled(f"{folder}/public_names")
    assert len(found) > 100
    assert found == {name: operator.attrgetter(name)(evt) for name in found}


def test_every_public_thing_is_pickled_by_its_public_name():
    things = [value for space, _, value in public_objects() if not re.search("plot|xarray", space)]
    assert private_names_in(pickle.dumps(things)) == set()
    assert private_names_in(pickle.dumps(migrations.upgraded)) == {"_core.migrations.upgraded"}


def test_pickles_open_after_all_private_code_has_moved(tmp_path):
    moved = shutil.copytree(ROOT / "jaxevt", tmp_path / "jaxevt")
    packages = ["_core", "univariate", "multivariate", "jobs", "study"]
    renamed = [*packages, "distributions.extreme", "copulas.extreme_families"]
    for file in moved.rglob("*.py"):
        code = re.sub(rf"\bjaxevt\.({'|'.join(renamed)})\b", r"\g<0>_moved", file.read_text())
        if file.name != "migrations.py":
            code = re.sub(r"(?<!stored\(\")\b(Regression|Question|Axis)\b", r"New\1", code)
        file.write_text(code)
    for name in renamed:
        (path,) = moved.glob(name.replace(".", "/") + ".py" * ("." in name))
        path.rename(path.with_stem(f"{path.stem}_moved"))
    code = (
        "import json, pathlib, pickle, sys, jax; jax.config.update('jax_enable_x64', True)\n"
        f"sys.path.insert(1, {str(ROOT)!r})\n"
        "found = {path: pickle.loads(pathlib.Path(path).read_bytes()) for path in sys.argv[1:]}\n"
        "from tests.support.stored import numbers; import jaxevt.univariate_moved\n"
        "print(json.dumps([numbers({'fields': result}) for result in found.values()]))"
    )
    files = [FIXTURES / f"{path}.pickle" for path in PICKLES]
    found = json.loads(subprocess.check_output([sys.executable, "-c", code, *files], cwd=tmp_path))
    for now, then in zip(found, PICKLES.values(), strict=True):
        assert_as_before(now, {name: then[name] for name in then if name.startswith("/fields")})


def test_a_migration_reaches_a_field_that_was_renamed(monkeypatch):
    def renamed(state):
        return {"value": state["estimate"], "se": state["se"]}

    monkeypatch.setitem(migrations._STEPS, 2, {"Estimate": renamed})
    found = evt._unpickle(2, "Estimate", {"estimate": 3.0, "se": 0.5})
    assert (found.value, found.se, found.status) == (3.0, 0.5, evt.Status.OK)


@pytest.mark.parametrize(("number", "kind"), [(migrations.FORMAT + 1, "Fit"), (3, "Unheard")])
def test_what_a_later_release_wrote_is_refused(number, kind):
    with pytest.raises(ValueError, match="needs a newer jaxevt"):
        evt._unpickle(number, kind, {})


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_labels(copied):
    for name in ("gev", "interval"):
        result = unpickled(f"pickles-2/{name}")
        assert copied(result).to_frame().equals(result.to_frame())


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_result_can_be_copied_while_it_is_traced(copied):
    assert jax.jit(lambda x: copied(evt.Estimate(2 * x, x)).value)(3.0) == 6


@pytest.mark.parametrize("x64", [True, False])
def test_arrays_come_back_as_they_were(x64):
    with jax.enable_x64(x64):
        parts = {"z": jnp.asarray(0.5), "a": [jnp.arange(3), jnp.ones(2, "float32"), np.ones(2)]}
        found = pickle.loads(pickle.dumps(evt.Estimate(parts, 1.0))).value
        assert list(found) == ["z", "a"]
        for now, then in zip(jax.tree.leaves(found), jax.tree.leaves(parts), strict=True):
            assert (type(now), jax.typeof(now)) == (type(then), jax.typeof(then))
            np.testing.assert_array_equal(now, then)


def test_float64_keeps_its_digits_where_x64_is_off():
    fit = unpickled("pickles-2/gev")
    pickled, level = pickle.dumps(fit), np.asarray(fit.return_level(100).value)
    with jax.enable_x64(False):
        opened = pickle.loads(pickled)
        close(opened.return_level(100).value, level, 1e-5)
        again = pickle.dumps(opened)
    assert numbers(pickle.loads(again)) == numbers(fit)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_users_law_keeps_its_digits_too(copied):
    law = copied(Gumbel(jnp.array([1e9 + 0.5]), jnp.array([2.0])))
    assert isinstance(law.loc, jax.Array)
    assert private_names_in(pickled := pickle.dumps(law)) == set()
    with jax.enable_x64(False):
        assert pickle.loads(pickled).loc.tolist() == [1e9 + 0.5]


OWN_CLASSES = """
import cloudpickle
class Located(evt.Distribution):
    loc: float
class Gumbel(Located):
    scale: float
    def logcdf(self, x, law=evt.GEV):
        return law(self.loc, self.scale).logcdf(x)
class Gumbels(evt.copulas.ExtremeValue):
    power: float
    def stdf(self, x, y):
        return (x**self.power + y**self.power) ** (1 / self.power)
print(cloudpickle.dumps((Gumbel(1.0, 2.0), Gumbels(2.0))).hex())
"""


def test_a_users_classes_from_another_process_name_only_what_is_public():
    skip_without("cloudpickle")
    pickled = bytes.fromhex(run_code(OWN_CLASSES))
    assert private_names_in(pickled) == set()
    law, copula = pickle.loads(pickled)
    assert jax.tree.leaves((law, copula)) == [1, 2, 2]
    close(law.cdf(3.0), stats.gumbel_r(1, 2).cdf(3))
    close(copula.chi, 2 - np.sqrt(2))


def test_a_stored_fit_can_still_be_tested_against_a_new_one():
    stored, gumbel = unpickled("pickles-1/gev"), evt.fit_gev(MAXIMA, fixed={"shape": 0})
    test = evt.likelihood_ratio_test(gumbel, stored, small_sample=False)
    close(test.pvalue, stats.chi2(1).sf(2 * (stored.loglik - gumbel.loglik)))
