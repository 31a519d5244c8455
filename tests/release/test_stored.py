"""What a release wrote opens, whole, and answers as it did then."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxevt as evt
from tests.support.checks import close
from tests.support.optional import skip_without
from tests.support.processes import ROOT
from tests.support.stored import MAXIMA, answers, dataset_answers

PICKLES, NETCDF = (ROOT / "tests" / "fixtures" / name for name in ("pickles-1", "netcdf-1"))
THEN = {folder: json.loads((folder / "answers.json").read_text()) for folder in (PICKLES, NETCDF)}


def unpickled(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


def assert_as_before(now, then):
    """A result may have gained fields, but has lost or changed none."""
    assert set(then) <= set(now)
    for path, expected in then.items():
        if np.asarray(expected).dtype.kind == "f":
            np.testing.assert_allclose(now[path], expected, 1e-7, 1e-12, err_msg=path, strict=True)
        else:
            assert now[path] == expected, path


@pytest.mark.parametrize("name", THEN[PICKLES])
def test_pickles(name):
    result = unpickled(name)
    assert_as_before(answers(name, result), THEN[PICKLES][name])
    assert "abstract" not in repr(result)
    assert not hasattr(result, "summary") or len(result.summary().splitlines()) > 1


@pytest.mark.parametrize("name", THEN[NETCDF])
def test_netcdf_fits(name):
    skip_without("netCDF4")
    assert_as_before(dataset_answers(xr.load_dataset(NETCDF / f"{name}.nc")), THEN[NETCDF][name])


def test_every_released_result_type_has_a_pickle():
    lines = (ROOT / "tests" / "fixtures" / "signatures.txt").read_text().splitlines()
    released = {line.split(".")[1].split("(")[0] for line in lines if line.startswith("Result")}
    released |= {"Fit", "Params", "Estimate", "Interval", "TestResult", "Blocks"}
    stored = {base.__name__ for name in THEN[PICKLES] for base in type(unpickled(name)).__mro__}
    assert released <= stored


def test_a_stored_fit_can_still_be_tested_against_a_new_one():
    stored, gumbel = unpickled("gev"), evt.fit_gev(MAXIMA, fixed={"shape": 0})
    test = evt.likelihood_ratio_test(gumbel, stored)
    close(test.pvalue, stats.chi2(1).sf(2 * (stored.loglik - gumbel.loglik)))
