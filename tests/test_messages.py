"""What a newcomer's slips and printouts say."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxevt as evt
from tests.support.data import gev_draws, port_pirie


@pytest.mark.parametrize("code", [-999.99, -9999.99, -99999.9, -999999])
def test_long_runs_of_nines_are_fill_values(code):
    days = pd.Series([5.0, code, 7.0], pd.date_range("2001-01-01", periods=3))
    with pytest.warns(evt.FillValueWarning):
        evt.dated.peaks(days, 6)


def test_a_round_loss_is_no_fill_value():
    assert evt.block_minima([-1e6, 2.0], 2).tolist() == [-1e6]


@pytest.mark.parametrize("convert", [pd.Series.copy, pd.Series.to_frame, pd.Series.tolist])
def test_the_code_that_made_a_column_text_is_named(convert):
    flow = pd.read_csv(io.StringIO("flow\n124\n130\nIce\n98\n"))["flow"]
    with pytest.raises(TypeError, match=r"'Ice'.*na_values"):
        evt.fit_gev(convert(flow))


def test_a_short_tail_is_named_as_the_cause_of_missing_errors():
    x = stats.genextreme(0.7).ppf((np.arange(60) + 0.5) / 60)
    with pytest.warns(evt.StatusWarning, match=r"as low as -0\.7\d") as caught:
        evt.fit_gev([x, gev_draws(60)])
    assert "threshold" not in str(caught[0].message)
    with pytest.warns(evt.StatusWarning, match="1 IRREGULAR .*1 DEGENERATE"):
        evt.fit_gev([x, np.ones(60)])


def test_a_short_tail_over_a_threshold_is_named_too():
    x = stats.genpareto(-0.7).ppf((np.arange(100) + 0.5) / 100)
    with pytest.warns(evt.StatusWarning, match=r"as low as -0\.7\d.*another threshold"):
        evt.fit_gpd(x, 0)


YEARS = np.arange(1961.0, 2021)
WARMING = np.linspace(0, 1.2, 60)


def on_a_grid(x, covariate, **where):
    grid = xr.DataArray(x[None], {"own": ("year", covariate)}, ("site", "year"))
    return evt.xarray.fit_gev(grid, dim="year", covariates={"loc": "own"}, period=50, **where)


def with_trend(x, covariate):
    return evt.fit_gev(x, covariates={"loc": covariate})


ASKED_AT = {
    "at": lambda x, c, at: with_trend(x, c).return_level(50, at={"loc": [c[0], at]}),
    "over": lambda x, c, at: with_trend(x, c).return_level(50, over={"loc": [c[0], at]}),
    "grid": lambda x, c, at: on_a_grid(x, c, at={"loc": at}),
    "grid over": lambda x, c, at: on_a_grid(x, c, over={"loc": [c[0], at]}),
    "profile": lambda x, c, at: evt.profile_interval(
        with_trend(x, c), x, "loc", covariates={"loc": c}, at={"loc": at}
    ),
    "joint": lambda x, c, at: evt.fit_bivariate_gev(
        np.c_[x, x + gev_draws(120)[60:]], covariates={"loc": c}
    ).at({"loc": at}),
}


@pytest.mark.filterwarnings("ignore::jaxevt.StatusWarning")
@pytest.mark.parametrize(
    "way",
    [pytest.param(way, marks=[pytest.mark.slow] * (way not in ("at", "over"))) for way in ASKED_AT],
)
def test_a_point_in_other_units_warns_but_a_projection_does_not(way):
    for covariate, projection, mistake in ((WARMING, 5.0, 2050.0), (YEARS, 2300.0, 1.5)):
        ASKED_AT[way](gev_draws(60), covariate, projection)
        with pytest.warns(evt.RecordWarning, match=f"far outside the covariate: {mistake:g} is"):
            ASKED_AT[way](gev_draws(60), covariate, mistake)


@pytest.mark.slow
def test_far_is_counted_in_each_covariate_s_own_spread():
    both = np.c_[YEARS, WARMING + 0.01 * np.cos(YEARS)]  # so nearly collinear
    fit = with_trend(gev_draws(60), both)
    mean, sd = both.mean(axis=0), both.std(axis=0)
    fit.at({"loc": mean + [49, -49] * sd})
    for steps in ([51, 0], [0, -51]):
        with pytest.warns(evt.RecordWarning, match="far outside"):
            fit.at({"loc": mean + steps * sd})


def test_a_dataset_is_refused_with_the_way_out():
    maps = xr.Dataset({"rain": ("year", gev_draws(30))})
    with pytest.raises(TypeError, match=r"ds\['rain'\].*only maps"):
        evt.fit_gev(maps)


@pytest.mark.parametrize("measure", ["value_at_risk", "expected_shortfall", "layer_premium"])
def test_a_risk_measure_of_anything_but_a_fit_shows_the_call(measure):
    fit = evt.fit_gev(port_pirie())
    for other in (port_pirie(), fit.dist, fit.params):
        with pytest.raises(TypeError, match=rf"{measure} takes a fit.*estimate\(lambda p"):
            getattr(evt.risk, measure)(other, 0.99)


def test_the_interval_of_a_period_is_pointed_to():
    with pytest.raises(ValueError, match=r"fit\.return_period\(value\)\.interval"):
        evt.profile_interval(evt.fit_gev(port_pirie()), port_pirie(), "return_period", period=4.5)


def test_a_wide_table_is_pointed_to_pairwise():
    with pytest.raises(ValueError, match="pairwise"):
        evt.tail_dependence(gev_draws((100, 4)), 10)


@pytest.mark.parametrize("as_table", [False, True])
def test_blocks_print_as_one_table(as_table):
    days = pd.Series(np.arange(730.0), pd.date_range("2001-01-01", periods=730))
    text = repr(evt.dated.block_maxima(days.to_frame("gauge") if as_table else days))
    assert text.splitlines()[-1].split() == ["2002-01", "729.0", "2002-12-31", "1.0"]


def test_a_choice_prints_no_column_for_each_candidate():
    choice = evt.Choice(*map(np.array, (2.0, 50, [1.0, 2.0], [0.2, 0.1], 0)))
    assert repr(choice).splitlines()[1].split() == ["threshold", "k", "status"]
    assert "scores_1" in choice.to_frame()


@pytest.mark.slow
def test_a_free_joint_fit_prints_its_verdict():
    pairs = np.random.default_rng(0).exponential(size=(5000, 2))
    assert "taken to fade, by eta_test(method='hill')" in repr(evt.fit_bivariate_tail(pairs, 200))
    assert "taken to last" in repr(evt.fit_bivariate_tail(pairs[:, :1] + 0.01 * pairs, 200))
