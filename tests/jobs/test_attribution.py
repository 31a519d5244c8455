"""Attribution against published fits, and against SciPy's likelihood held at each bound."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import distributions as laws
from tests.support.checks import close, ignore_statuses, trees_close
from tests.support.data import local_table
from tests.support.optional import skip_without

pytestmark = pytest.mark.slow
WARMING = np.linspace(0, 1.2, 70)
CLIMATES = {"factual": 1.2, "counterfactual": 0}
DROP = stats.chi2.ppf(0.95, 1) / 2 * (1 + 5 / 70)  # with Bartlett's factor


def heat(size=(), slope=2.0, shape=-0.2, seed=0):
    noise = stats.genextreme(-shape).rvs((*size, 70), random_state=seed)
    return 35 + slope * WARMING + 1.5 * noise


def rain(seed=0):
    return stats.genextreme(-0.1, 40, 12).rvs(70, random_state=seed) * np.exp(0.2 * WARMING)


def published(name, event, model):
    table = local_table(name).set_index("year")
    warming = table["gmst"] - table["gmst"].iloc[-1]
    return evt.attribution(table["x"], warming, event, factual=0, counterfactual=-0.6, model=model)


def quantities(found):
    return [getattr(found, name).value for name in NAMES]


NAMES = ("return_period", "probability_ratio", "intensity_change")


def test_phoenix():
    found = published("attr_phoenix_txx", 46.1111, "shift")
    close(found.fit.params, [46.1274, 1.04767, -0.23698], 1e-4)
    close([found.fit.slopes["loc"].value[0], -found.fit.loglik], [4.1335, 63.50014], 2e-5)
    close(quantities(found), [1.568, 20.19, 2.480], 3e-4)


def test_fort_collins():
    found = published("attr_fort_collins_rx1day", 117.602, "scale")
    alpha = found.fit.slopes["scale"].value[0] * found.fit.params.loc
    close([*found.fit.params, alpha], [37.807, 14.935, 0.1618, 7.331], 2e-4)
    close(-found.fit.loglik, 427.9380, 1e-7)
    close(quantities(found), [47.51, 1.642, 12.92], 3e-4)


def held_loglik(x, event, is_scaled, start, *, period=None, ratio=None):
    """The best GEV log-likelihood in which the event has this period, or this ratio."""

    def cost(free):
        scale, shape = np.exp(free[0]), free[1]
        now = 1 / period if period else np.exp(free[2])
        if not now * max(1, 1 / (ratio or 1)) < 1:
            return 1e9
        loc, slope = event - scale * stats.genextreme.isf(now, -shape), free[2]
        if ratio:
            then = stats.genextreme.isf(now / ratio, -shape, loc, scale)
            slope = (np.log(then / event) if is_scaled else then - event) / 1.2
        move = slope * (WARMING - 1.2)
        loc, scale = (
            (loc * np.exp(move), scale * np.exp(move)) if is_scaled else (loc + move, scale)
        )
        return min(-stats.genextreme.logpdf(x, -shape, loc, scale).sum(), 1e9)

    options = {"xatol": 1e-6, "fatol": 1e-8, "maxfev": 3000}
    starts = [[start[0], shape, start[1]] for shape in (-0.15, 0.1)]
    return -min(
        optimize.minimize(cost, s, method="Nelder-Mead", options=options).fun for s in starts
    )


@pytest.mark.parametrize(("model", "x", "event"), [("shift", heat(), 37.5), ("scale", rain(), 110)])
def test_the_likelihood_has_fallen_by_the_cut_off_at_each_bound(model, x, event):
    found = evt.attribution(x, WARMING, event, model=model, **CLIMATES)
    local, is_scaled = found.fit.at({next(iter(found.fit.slopes)): 1.2}), model == "scale"
    log_scale, log_chance = np.log(local.params.scale), -np.log(found.return_period.value)
    for ratio in map(float, found.probability_ratio.interval()):
        held = held_loglik(x, event, is_scaled, [log_scale, log_chance], ratio=ratio)
        close(found.fit.loglik - held, DROP, 1e-4)
    for period in map(float, found.return_period.interval()):
        held = held_loglik(x, event, is_scaled, [log_scale, 0.2], period=period)
        close(found.fit.loglik - held, DROP, 1e-4)


def test_an_event_that_was_impossible_has_an_infinite_ratio_and_a_finite_lower_bound():
    x = heat(slope=2.5, shape=-0.3, seed=1)
    found = evt.attribution(x, WARMING, 41, **CLIMATES)
    lower, upper = found.probability_ratio.interval()
    assert found.status == evt.Status.OK
    assert found.probability_ratio.value == upper == np.inf
    held = held_loglik(x, 41, False, [0.4, -3.5], ratio=float(lower))
    close(found.fit.loglik - held, DROP, 1e-4)
    backwards = evt.attribution(x, WARMING, 41, factual=1.2, counterfactual=5)
    assert 0 < backwards.probability_ratio.value < 1


@pytest.mark.long
def test_an_event_past_both_end_points_warns_and_claims_no_more_than_the_trend_does():
    x = np.stack([heat(slope=3, shape=-0.4), heat(slope=0, shape=-0.4, seed=2)])
    with pytest.warns(evt.StatusWarning, match="past the fitted end point in the factual"):
        found = evt.attribution(x, WARMING, 60, **CLIMATES)
    assert found.status.tolist() == [evt.Status.IRREGULAR] * 2
    lower, upper = found.probability_ratio.interval()
    assert (lower.tolist(), upper.tolist()) == ([np.inf, 0], [np.inf, np.inf])


@pytest.mark.long
def test_the_scaled_model_is_the_one_that_a_user_would_write():
    def model(p, warming):
        factor = jnp.exp(p["rate"] * warming[..., 0] + p["other"] * warming[..., 1])
        return evt.GEV(p["loc"] * factor, p["scale"] * factor, p["shape"])

    x, design = rain(), np.c_[WARMING, np.sin(np.arange(70))]
    init = {"loc": 40, "scale": 12, "shape": 0, "rate": 0, "other": 0}
    plain = evt.fit_model(model, x, init, covariates=design)
    frame = pd.DataFrame(design, columns=["gmst", "enso"])
    climates = {"factual": {"enso": 1, "gmst": 1.2}, "counterfactual": [0, 1]}
    found = evt.attribution(x, frame, 90, model="scale", **climates)
    close(found.fit.loglik, plain.loglik)
    close(found.fit.slopes["scale"].se, [plain.se["rate"], plain.se["other"]], 1e-5)
    close(found.relative_change.value, np.expm1(1.2 * plain.params["rate"]), 1e-6)
    ours = evt.profile_interval(
        found.fit, x, "return_level", period=50, covariates={"scale": design}, at={"scale": [1, 1]}
    )
    theirs = evt.profile_interval(plain, x, "return_level", period=50, covariates=design, at=[1, 1])
    close(ours, theirs, 1e-5)
    assert evt.likelihood_ratio_test(evt.fit_gev(x), found.fit).df == 2
    with pytest.raises(ValueError, match="neither contains"):
        evt.likelihood_ratio_test(
            found.fit, evt.fit_gev(x, covariates={"scale": design, "loc": WARMING})
        )


@pytest.mark.parametrize("model", ["shift", "scale"])
def test_a_lower_tail_mirrors_the_upper(model):
    high = evt.attribution(rain(), WARMING, 110, model=model, **CLIMATES)
    low = evt.attribution(-rain(), WARMING, -110, model=model, tail="lower", **CLIMATES)
    close(quantities(low), np.multiply(quantities(high), [1, 1, -1]), 1e-7)
    close(low.probability_ratio.interval(), high.probability_ratio.interval(), 1e-5)
    close(low.intensity_change.interval(), -np.array(high.intensity_change.interval())[::-1], 1e-5)


class Laplace(evt.Distribution):
    """With names that say nothing, and without a kink."""

    middle: float
    width: float = laws.parameter(low=0, ends="(]")

    def logcdf(self, x):
        return -jnp.log1p(jnp.exp((self.middle - x) / self.width))


@pytest.mark.parametrize(
    ("family", "model", "tail"),
    [
        (laws.Normal, "shift", "upper"),
        pytest.param(laws.Gamma, "scale", "lower", marks=pytest.mark.long),
        pytest.param(laws.LogPearsonIII, "scale", "upper", marks=pytest.mark.long),
        (Laplace, "scale", "upper"),
        (Laplace, "shift", "lower"),
    ],
)
def test_any_family_moves_as_a_whole(family, model, tail):
    event = 90 if tail == "upper" else 30
    found = evt.attribution(
        rain(), WARMING, event, model=model, family=family, tail=tail, **CLIMATES
    )
    both = found.fit.at({next(iter(found.fit.slopes)): [1.2, 0]})
    now, then = both.exceedance_probability(event).value
    close(quantities(found)[:2], [1 / now, now / then])
    close(found.intensity_change.value, event - both.return_level(1 / now).value[1], 1e-7)
    levels = both.return_level([2, 20]).value
    move = levels[0] / levels[1] if model == "scale" else levels[0] - levels[1]
    close(move[0], move[1], 1e-7)


def test_a_gpd_tail_moves_with_its_rate_of_exceedance():
    warming = np.repeat(WARMING, 200)
    x = stats.genpareto(0.1).rvs(warming.size, random_state=0) * np.exp(0.3 * warming)
    found = evt.attribution(x, warming, 12, model="scale", threshold=5, per_year=200, **CLIMATES)
    now, then = stats.genpareto(0.1).sf(12 / np.exp([0.36, 0]))
    for name, truth in (("probability_ratio", now / then), ("return_period", 1 / (200 * now))):
        lower, upper = getattr(found, name).interval()
        assert 0 < lower < truth < upper < 10 * lower
    with pytest.warns(evt.StatusWarning, match="short of the threshold"):
        short = evt.attribution(x, warming, 4, model="scale", threshold=5, per_year=200, **CLIMATES)
    assert np.isnan(short.probability_ratio.value)


@ignore_statuses
def test_the_bootstrap_takes_percentiles_of_refits():
    found = evt.attribution(heat(), WARMING, 38, **CLIMATES)
    refits = evt.bootstrap(found.fit, heat(), covariates={"loc": WARMING}, replicates=200, key=3)
    slopes = refits.estimate(lambda p: p.slopes["loc"][0]).draws
    ours = found.intensity_change.interval(0.9, method="bootstrap", replicates=200, key=3)
    close(ours, 1.2 * np.nanquantile(slopes, [0.05, 0.95]))


def test_labels_decide_the_pairing():
    years = pd.RangeIndex(1951, 2021, name="year")
    table = pd.DataFrame(heat((3,)).T, years, ["a", "b", "c"])
    warming, events = pd.Series(WARMING, years, name="gmst"), table.max() - 1
    found = evt.attribution(table, warming[::-1], events[::-1], **CLIMATES)
    plain = evt.attribution(heat((3,)), WARMING, events.to_numpy(), **CLIMATES)
    frame = found.to_frame()
    assert frame.index.tolist() == ["a", "b", "c"]
    close(frame["return_period_upper"], plain.return_period.interval().upper)
    assert "count years" in found.summary()
    assert "gmst" in found.fit.summary()
    trees_close(
        pickle.loads(pickle.dumps(found)).to_frame().iloc[:, :-1].values,
        frame.values[:, :-1].astype(float),
    )


@pytest.mark.long
def test_one_record_takes_several_climates():
    found = evt.attribution(heat(), WARMING, 37, factual=1.2, counterfactual=[0, 0.6])
    alone = evt.attribution(heat(), WARMING, 37, factual=1.2, counterfactual=0.6)
    close(
        np.array(found.probability_ratio.interval())[:, 1], alone.probability_ratio.interval(), 1e-5
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_maps(lazy):
    years, values = np.arange(1951, 2021), heat((2, 2))
    values[0, 0] = np.nan
    grid = xr.DataArray(values, {"lat": [5, 6], "lon": [7, 8], "year": years}, attrs={"units": "K"})
    event, warming = (
        grid.quantile(0.9, "year", skipna=False).drop_vars("quantile"),
        pd.Series(WARMING, years),
    )
    if lazy:
        skip_without("dask")
        grid = grid.transpose("year", ...).chunk(lat=1)
    maps = evt.xarray.attribution(grid, warming, event[::-1], dim="year", **CLIMATES).compute()
    cell = evt.attribution(values[1, 0], WARMING, float(event[1, 0]), **CLIMATES).to_frame()
    for name in cell.columns[:-1]:
        close(maps[name].sel(lat=6, lon=7), cell[name][0], 1e-5)
    assert maps["status"].values.tolist() == [[evt.Status.TOO_FEW, 0], [0, 0]]
    assert maps["intensity_change_upper"].attrs["units"] == "K"


def test_a_map_says_that_an_event_is_missing():
    grid = xr.DataArray(heat((3,)), dims=("cell", "year"))
    warming, event = xr.DataArray(WARMING, dims="year"), xr.DataArray([38, np.nan, 38], dims="cell")
    with pytest.warns(evt.StatusWarning, match="The event or a climate is missing"):
        maps = evt.xarray.attribution(grid, warming, event, dim="year", interval=None, **CLIMATES)
    assert maps["status"].values.tolist() == [0, evt.Status.INVALID, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "stretch"}, "model="),
        ({"family": laws.Gamma}, "cannot shift"),
        ({"family": laws.Beta, "model": "scale"}, "cannot scale"),
        ({"family": evt.GPD}, "pass threshold"),
        ({"threshold": 36}, "needs per_year"),
        ({"threshold": 36, "per_year": 1, "family": laws.Normal}, "leave out family"),
        ({"run": 2}, "goes with a threshold"),
        ({"fixed": {"loc": 30}, "model": "scale"}, "leave it free"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        evt.attribution(heat(), WARMING, 38, **CLIMATES, **options)


def test_an_option_of_the_other_interval_is_refused():
    ratio = evt.attribution(heat(), WARMING, 38, **CLIMATES).probability_ratio
    with pytest.raises(ValueError, match="replicates= does not go"):
        ratio.interval(replicates=100)


def test_later_edits_of_the_inputs_do_not_reach_the_intervals():
    inputs = {"x": heat(), "covariate": WARMING.copy(), "event": np.array(38.0)}
    inputs |= {name: np.array(value, float) for name, value in CLIMATES.items()}
    expected, found = evt.attribution(**inputs).to_frame(), evt.attribution(**inputs)
    for i, values in enumerate(inputs.values()):
        values += i + 1
    pd.testing.assert_frame_equal(found.to_frame(), expected)


def test_equal_climates_differ_in_nothing():
    found = evt.attribution(heat(), WARMING, 39, factual=1.2, counterfactual=[1.2, 0])
    ratio, change = found.probability_ratio.interval(), found.intensity_change.interval()
    close(np.array([*ratio, *change])[:, 0], [1, 1, 0, 0])
    alone = evt.attribution(heat(), WARMING, 39, **CLIMATES)
    close(np.array(ratio)[:, 1], alone.probability_ratio.interval(), 1e-6)


@pytest.mark.filterwarnings("ignore::jaxevt.StatusWarning")
def test_likely_mistakes_warn():
    with pytest.warns(evt.RecordWarning, match="factual lies far outside"):
        evt.attribution(heat(), WARMING, 39, factual=1.2, counterfactual=1950)
    with pytest.warns(evt.RecordWarning, match="as anomalies do"):
        evt.attribution(heat() - 37, WARMING, 1, model="scale", **CLIMATES)


@pytest.mark.filterwarnings("ignore:attribution:jaxevt.StatusWarning")
@pytest.mark.long
def test_every_cell_gets_bounds_for_an_event_near_the_end_point():
    found = evt.attribution(heat((1000,), slope=1.0), WARMING, 41, **CLIMATES)
    (lower, upper), change = found.probability_ratio.interval(), found.intensity_change.interval()
    assert np.all(
        (lower <= found.probability_ratio.value) & (found.probability_ratio.value <= upper)
    )
    is_in_doubt = (change.lower < 0) & (change.upper > 0)
    assert np.all(lower[change.lower > 0] > 1)
    is_void = is_in_doubt & np.isinf(found.return_period.value)
    assert is_void.sum() > 20
    assert np.all((lower[is_void] == 0) & (upper[is_void] == np.inf))
