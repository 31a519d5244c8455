"""A fit keeps its data, and never answers from any other."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxevt as evt
from tests.support.checks import close
from tests.support.data import gev_draws, port_pirie

X = np.array(gev_draws(60))
YEARS = pd.Series(X, pd.RangeIndex(1950, 2010, name="year"))
NEED_DATA = {
    "bootstrap": lambda fit, *x: evt.bootstrap(fit, *x, replicates=20).return_level(50).se,
    "goodness_of_fit": lambda fit, *x: evt.goodness_of_fit(fit, *x, replicates=19).statistic,
    "diagnostics": lambda fit, *x: evt.diagnostics(fit, *x).observed,
    "posterior": lambda fit, *x: evt.posterior(fit, *x, draws=200).return_level(50).value,
}


@pytest.mark.slow
@pytest.mark.parametrize("call", NEED_DATA.values(), ids=NEED_DATA)
def test_the_fit_is_enough_and_other_data_is_refused(call):
    fit = evt.fit_gev(X)
    close(call(fit), call(fit.without_data(), X))
    with pytest.raises(ValueError, match="with_data"):
        call(fit.without_data())
    with pytest.raises(ValueError, match="not the data"):
        call(fit, X + 10)


def test_an_edit_of_a_small_array_reaches_no_answer():
    x = np.array(port_pirie())
    level = evt.fit_gev(x).return_level(100)
    x[:] = x[::-1] * 2
    close(level.interval(), evt.fit_gev(port_pirie()).return_level(100).interval())


def test_a_large_batch_is_not_copied_and_an_edit_is_refused():
    x = np.array(gev_draws((2500, 60)))
    fit = evt.fit_gev(x)
    assert np.shares_memory(fit._observations.x, x)
    x[1234, 7] += 0.5
    with pytest.raises(ValueError, match="edited in place"):
        evt.diagnostics(fit)


def test_a_pickle_holds_the_data_unless_it_is_dropped():
    fit = evt.fit_gev(X)
    assert X.tobytes() in pickle.dumps(fit)
    assert X.tobytes() not in pickle.dumps(fit.without_data())
    assert X.tobytes() not in pickle.dumps(fit.without_data().return_level(100))
    level = fit.return_level(100)
    close(pickle.loads(pickle.dumps(level)).interval(), level.interval())


def test_a_copy_on_the_host_keeps_its_data_and_its_years():
    fit = jax.device_get(evt.fit_gev(YEARS))
    assert (fit.period_unit, fit.return_level(100).interval().method) == ("years", "profile")


@pytest.mark.slow
def test_other_clusters_are_refused_and_too_few_are_named():
    years = np.arange(60) // 2
    bare = evt.fit_gev(X, clusters=years).without_data()
    assert "needs the data" in repr(bare.return_level(100))
    assert bare.with_data(X, clusters=-years).return_level(100).interval().method == "profile"
    with pytest.raises(ValueError, match="clusters are not those"):
        bare.with_data(X, clusters=np.arange(60) % 30)
    with pytest.warns(evt.StatusWarning, match="2 clusters are too few"):
        evt.fit_gev(X, clusters=years > 9)


def test_changed_estimates_lose_the_data():
    moved = jax.tree.map(lambda a: a + 1 if a.dtype.kind == "f" else a, evt.fit_gev(X))
    with pytest.raises(ValueError, match="with_data"):
        evt.diagnostics(moved)


@pytest.mark.slow
def test_after_jit_an_interval_holds_or_is_refused():
    expected = evt.fit_gev(X).return_level(100).interval()
    fit = jax.jit(evt.fit_gev)(X)
    assert fit.return_level(100).interval().method == "ellipsoid"
    close(fit.with_data(X).return_level(100).interval(), expected, 1e-5)
    close(jax.jit(lambda x: evt.fit_gev(x).return_level(100).interval())(X), expected, 1e-5)
    with pytest.raises(ValueError, match="lost the fit"):
        jax.jit(lambda fit: fit.return_level(100))(fit).interval()


def test_diagnostics_are_a_table_with_a_row_for_each_value():
    x = np.array(evt.GEV(0.0, 1.0, 0.1).sample(0, (30,)))
    points = evt.diagnostics(evt.fit_gev(x))
    close(points.to_frame()["observed"], np.sort(x))
    lines = repr(evt.diagnostics(evt.fit_gpd(x, k=25, per_year=3))).splitlines()
    assert lines[2].split()[:2] == ["24", f"{x.max():.5g}"]
    assert lines[-2:] == ["and 5 more rows", "Return periods count years"]
