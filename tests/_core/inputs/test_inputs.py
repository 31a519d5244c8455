import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxevt as evt
from jaxevt._core.inputs.arrays import as_series

NAN = np.nan


@pytest.mark.parametrize(
    "given",
    [
        [[1, 2, 3], [4, 5]],
        [np.array([1, 2, 3]), (4.0, 5.0, None)],
        np.array([[1, 2, 3], [4, 5]], dtype=object),
        np.ma.masked_equal([[1, 2, 3], [4, 5, -99]], -99),
        [np.ma.masked_equal(r, -99) for r in ([1, 2, 3], [4, 5, -99])],
        pd.DataFrame({"a": [1, 2, 3], "b": pd.array([4, 5, pd.NA], dtype="Int64")}),
    ],
)
def test_missing_values_become_nan(given):
    np.testing.assert_array_equal(as_series(given), [[1, 2, 3], [4, 5, NAN]])


def test_axis():
    assert as_series(np.zeros((2, 3, 4)), axis=0).shape == (3, 4, 2)
    assert as_series(pd.DataFrame(np.zeros((2, 3))), axis=1).shape == (2, 3)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        (["1", "2"], TypeError, "text"),
        (pd.DataFrame({"a": [1], "flow": ["2"]}), TypeError, "column 'flow'"),
        (np.array([1j]), TypeError, "complex"),
        (np.array(["2020-01-01"], "M8[D]"), TypeError, "datetime"),
        (np.array([1], "m8[D]"), TypeError, "timedelta"),
        (None, TypeError, "None"),
        (3.0, ValueError, "single number"),
        ([1, [2, 3]], ValueError, "mixes"),
        ([[2, 3], 1], ValueError, "mixes"),
    ],
)
def test_refusals_name_the_cause(given, error, words):
    with pytest.raises(error, match=words):
        as_series(given)


@pytest.mark.parametrize("values", [1e9 + np.arange(50.0), 10**9 + np.arange(50), [3e30, 1e40]])
def test_damage_by_float32_is_reported(values):
    with jax.enable_x64(False), pytest.warns(evt.PrecisionWarning, match="jax_enable_x64"):
        as_series(values)


def test_precision_follows_the_flag_and_the_data():
    assert as_series([1, 2]).dtype == np.float64
    assert as_series(np.ones(2, np.float32)).dtype == np.float32
    with jax.enable_x64(False):
        assert as_series([280.0, 290.0]).dtype == np.float32


def test_import_has_no_side_effects():
    code = (
        "import sys, jax, optax; before = dict(jax.config.values); import jaxevt\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not {'pandas', 'xarray', 'matplotlib', 'dask'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_figure_without_matplotlib_says_how_to_install_it():
    code = "import sys, jaxevt; sys.modules['matplotlib'] = None; jaxevt.plot"
    done = subprocess.run([sys.executable, "-c", code], check=False, capture_output=True, text=True)
    assert 'needs matplotlib: run pip install ".[plot]"' in done.stderr
