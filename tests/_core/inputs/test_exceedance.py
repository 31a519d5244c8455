"""Rounding does not decide what exceeds. The right counts come from whole numbers."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxevt as evt
from jaxevt._core.inputs.exceedance import as_threshold
from tests.support.checks import close, ignore_rounding

RNG = np.random.default_rng(0)
TENTHS = np.round(RNG.gamma(0.5, 80, 7305)).astype(int)
DEGREES = np.round(RNG.normal(25, 5, 7305)).astype(int)
DAYS = pd.date_range("2001-01-01", periods=7305)
STORED = {
    "decimal": lambda tenths: tenths / 10,
    "product": lambda tenths: tenths * 0.1,
    "packed": lambda tenths: tenths * float(np.float32(0.1)),
    "float32": lambda tenths: np.float32(tenths / 10),
    "float32 product": lambda tenths: np.float32(tenths) * np.float32(0.1),
    "widened": lambda tenths: np.float32(tenths / 10).astype(float),
    "summed": lambda tenths: (
        (split := RNG.integers(0, 50, tenths.size)) / 10 + (tenths - split) / 10
    ),
    "from kelvin": lambda tenths: (tenths / 10 + 273.15) - 273.15,
    "float16": lambda tenths: np.float16(tenths / 10),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("stored", STORED)
def test_every_recorded_step_is_a_tie(stored, x64):
    x, steps = STORED[stored](TENTHS), np.arange(0, 130)
    expected = (steps[:, None] < TENTHS).sum(axis=1)
    with jax.enable_x64(x64):
        for tail, sign in (("upper", 1), ("lower", -1)):
            levels = as_threshold(sign * steps / 10, sign * x, tail=tail)
            assert np.sum(x.astype(levels.dtype) > levels[:, None], 1).tolist() == expected.tolist()
        for step in (3, 102, 103):
            assert len(evt.dated.peaks(pd.Series(x, DAYS), step / 10)) == expected[step]


@ignore_rounding
def test_every_estimator_agrees_on_a_packed_file(tmp_path):
    encoding = {"dtype": "int16", "scale_factor": float(np.float32(0.1)), "_FillValue": -32767}
    exact = xr.DataArray(DEGREES * 1.0, {"time": DAYS}, name="tmax")
    exact.to_netcdf(tmp_path / "t.nc", encoding={"tmax": encoding})
    packed = xr.load_dataarray(tmp_path / "t.nc")
    assert (packed > 33).sum() > (DEGREES > 33).sum()

    def pairs(x):
        return np.stack([x.values, np.roll(x.values, 1)], axis=1)

    for call in (
        lambda x: evt.xarray.fit_gpd(x, 33, period=100)["return_level"],
        lambda x: evt.xarray.fit_gpd(x, 33, separation="3D")["n"],
        lambda x: evt.dated.fit_gpd(x.to_series(), 33, separation="3D").params,
        lambda x: evt.fit_gpd(x.values, 33).params,
        lambda x: jax.jit(evt.fit_gpd)(x.values, 33.0).params,
        lambda x: evt.decluster(x.values, 33).n,
        lambda x: evt.extremal_index(x.values, 33).value,
        lambda x: evt.mean_residual_life(x.values, [31, 33]).value,
        lambda x: evt.extremogram_matrix(pairs(x), threshold=33),
    ):
        close(call(packed), call(exact), 1e-5)


@pytest.mark.long
@ignore_rounding
def test_the_other_fits_agree_on_packed_values():
    packed, exact = STORED["packed"](10 * DEGREES), DEGREES * 1.0
    for call in (
        lambda x: evt.fit_point_process(x, 33, per_year=365, run=2).params,
        lambda x: evt.profile_interval(evt.fit_gpd(x, 33), x, "shape"),
        lambda x: evt.choose_threshold(x, [33.0], replicates=3).k,
        lambda x: evt.fit_bivariate_gpd(np.c_[x, x + np.roll(DEGREES, 1)], [33, 60.5]).rate,
    ):
        close(call(packed), call(exact), 1e-5)


def test_a_column_keeps_its_precision_beside_a_wider_one():
    frame = pd.DataFrame({"narrow": np.float32(TENTHS / 10), "wide": TENTHS / 10}, DAYS)
    assert evt.dated.peaks(frame, 10.3).count().tolist() == [(TENTHS > 103).sum()] * 2


@ignore_rounding
def test_a_tie_that_rounding_cannot_explain_is_named():
    ties = (DEGREES == 33).sum()
    for x, level in ((DEGREES + 0.004, 33), (DEGREES * 1.0, 33 - 1e-6)):
        with pytest.warns(evt.RecordWarning, match=f"{ties} of {(DEGREES >= 33).sum()} exceed"):
            assert evt.fit_gpd(x, level, fixed={"shape": 0}).n == (DEGREES >= 33).sum()
    with pytest.warns(evt.RecordWarning, match=f"{ties} of"):
        evt.xarray.fit_gpd(xr.DataArray(DEGREES + 0.004, dims="time"), 33, fixed={"shape": 0})
    assert len(evt.dated.peaks(pd.Series(DEGREES, DAYS), 33 - 1e-9)) == (DEGREES >= 33).sum()


@pytest.mark.filterwarnings("ignore::jaxevt.PrecisionWarning")
@pytest.mark.parametrize("x64", [True, False])
def test_unrounded_values_exceed_by_any_amount(x64):
    x = RNG.gamma(2, 5, (200, 300))
    levels = np.nextafter(x[:, 0], 0)
    with jax.enable_x64(x64):
        found = as_threshold(levels, x)
    assert np.array_equal(x.astype(found.dtype) > found[:, None], x > levels[:, None])
    far = 1e9 + np.round(x, 1)
    assert np.array_equal(far > as_threshold(1e9 + 9.95, far)[..., None], far > 1e9 + 9.95)


def test_k_leaves_k_exceedances_when_unrounded_values_come_close():
    x = np.random.default_rng(1).gamma(2, 5, 300)
    x[0] = np.sort(x[1:])[-40] * (1 + 1e-6)
    top = -np.sort(-x)
    assert evt.fit_gpd(x, k=40).n == jax.jit(lambda x: evt.fit_gpd(x, k=40))(x).n == 40
    close(evt.mean_residual_life(x, k=40).value, np.mean(top[:40] - top[40]), 1e-12)


def test_k_finds_the_noisy_ties_of_a_rounded_record():
    x, k = STORED["summed"](TENTHS), np.arange(5, 400)
    top = -np.sort(-TENTHS)
    expected = [np.mean(top[top > top[each]] - top[each]) / 10 for each in k]
    close(evt.mean_residual_life(x, k=k).value, expected, 1e-9)
