"""The bootstrap keeps covariates with their rows and clusters whole, and refits a fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxevt as evt
from tests.support.checks import close, ignore_statuses, row, trees_close
from tests.support.data import gev_draws, gpd_draws, port_pirie, rain

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
YEARS = np.arange(1961.0, 2021)
RISING = gev_draws(60) + 0.1 * (YEARS - 1961)


def holds(interval, value):
    return bool(np.all((interval.lower < value) & (value < interval.upper)))


def spells(seed=0):
    z = 1 / np.random.default_rng(seed).exponential(size=3002)
    return np.log(np.max([z[:-2], 0.9 * z[1:-1], 0.8 * z[2:]], axis=0))


def test_covariates_stay_with_their_rows():
    x = np.stack([3 * YEARS, 5 * YEARS])
    x[1, ::7] = np.nan
    own = {"each": np.stack([YEARS, 2 * YEARS]), "pair": np.stack([YEARS, -YEARS], axis=1)}

    def ratios(x, given):
        return jnp.nanmax(x / given["each"]), jnp.nanmin(x / given["pair"][:, 1]), jnp.nanmean(x)

    for options in ({}, {"method": "block", "block_size": 5}, {"clusters": YEARS // 4}):
        first, second, mean = evt.bootstrap(
            ratios, x, covariates=own, replicates=20, **options
        ).draws
        close(first.T, np.tile([3, 2.5], (20, 1)))
        close(second.T, np.tile([-3, -5], (20, 1)))
        assert np.all(mean.std(axis=-1) > 1)


@pytest.mark.long
def test_every_way_to_bootstrap_a_trend_agrees():
    design = {"loc": YEARS}
    fit, options = evt.fit_gev(RISING, covariates=design), {"covariates": design, "replicates": 300}
    of_fit = evt.bootstrap(fit, RISING, **options)
    slope = of_fit.estimate(lambda p: p.slopes["loc"])
    assert holds(slope.interval(), fit.slopes["loc"].value)
    close(of_fit.se["loc_slopes"], fit.slopes["loc"].se, 0.25)
    for statistic in (evt.fit_gev, lambda x: evt.fit_gev(x, covariates=design)):
        trees_close(evt.bootstrap(statistic, RISING, **options).draws, of_fit.draws, 1e-6, 1e-8)


def test_covariates_that_a_statistic_reads_for_itself_travel_too():
    def slope(x):
        return jnp.polyfit(YEARS, x, 1)[0]

    result = evt.bootstrap(slope, RISING, covariates=YEARS)
    rows = np.random.default_rng(0).integers(0, 60, (2000, 60))
    close(result.se, np.std([np.polyfit(YEARS[i], RISING[i], 1)[0] for i in rows]), 0.1)
    assert holds(result.interval(), np.polyfit(YEARS, RISING, 1)[0])
    with pytest.warns(UserWarning, match="without their covariates"):
        evt.bootstrap(lambda x: slope(x) + x @ YEARS**2, RISING, covariates=YEARS, replicates=9)
    with pytest.warns(UserWarning, match="one side of the estimate"):
        evt.bootstrap(slope, RISING)


def test_labelled_covariates_are_matched_first():
    x, longer = pd.Series(3 * YEARS, YEARS.astype(int)), np.arange(2025, 1950, -1)
    for given, read in [
        (pd.Series(longer, longer), lambda c: c),
        (pd.DataFrame({"year": longer}, longer), lambda c: c["year"]),
        ({"loc": pd.DataFrame({"a": longer, "b": 0}, longer)}, lambda c: c["loc"][:, 0]),
    ]:
        found = evt.bootstrap(
            lambda x, c, f=read: jnp.max(x / f(c)), x, covariates=given, replicates=9
        )
        close(found.draws, 3)


def test_clusters_are_drawn_whole():
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(12), np.arange(12) % 3 + 2))
    x = np.arange(labels.size, dtype=float)
    draws = np.asarray(evt.bootstrap(lambda x: x, x, clusters=labels, replicates=99).draws, int)
    seen = []
    for drawn in map(list, draws.T):
        while drawn:
            members = list(np.flatnonzero(labels == labels[drawn[0]]))
            assert drawn[: len(members)] == members[: len(drawn)]
            seen.append(labels[drawn[0]])
            del drawn[: len(members)]
    assert stats.chisquare(np.bincount(seen)).pvalue > 0.01


def test_the_error_of_a_mean_of_clusters():
    means = np.random.default_rng(0).normal(size=50)
    x = np.stack([np.repeat(means, 6)] * 2)
    x[1, :150] = np.nan
    found = evt.bootstrap(jnp.nanmean, x, clusters=np.arange(300) // 6, replicates=3000)
    close(found.se, [means.std() / 50**0.5, means[25:].std() / 5], 0.05)


@pytest.mark.long
def test_declustering_is_not_undone_in_silence():
    x = spells()
    fit = evt.fit_gpd(x, 3.3, run=3, per_year=100)
    expected = fit.return_level(1)

    def level(x):
        return evt.fit_gpd(x, 3.3, run=3, per_year=100).return_level(1)

    with pytest.warns(UserWarning, match="clusters of extremes"):
        evt.bootstrap(level, x, replicates=9)
    for found in (
        evt.bootstrap(fit, x, replicates=300).return_level(1),
        evt.bootstrap(level, x, clusters=np.arange(3000) // 50, replicates=300),
        evt.bootstrap(level, x, method="parametric", fit=fit, replicates=300),
    ):
        close(found.value, expected.value, 1e-7)
        close(found.se, expected.se, 0.25)
        assert abs(found.bias) < 0.3 * expected.se


def test_a_point_process_draws_its_times():
    time = np.linspace(0, 1, 2000)
    x, design = 2 * time + np.random.default_rng(0).exponential(size=2000), {"loc": time}
    fit = evt.fit_point_process(x, 4.0, per_year=50, covariates=design)

    def summary(x):
        return jnp.sum(x > 4), jnp.sum((x > 4) * time)

    draws = evt.bootstrap(summary, x, method="parametric", fit=fit, covariates=design).draws
    chance = -np.asarray(fit.at(design).dist.logcdf(4.0)) / 50
    close([draws[0].mean(), draws[1].mean()], [chance.sum(), chance @ time], 0.02)
    close(draws[0].var(), chance @ (1 - chance), 0.15)
    refits = evt.bootstrap(fit, x, method="parametric", covariates=design, replicates=200)
    close(refits.se["loc_slopes"], fit.slopes["loc"].se, 0.2)


@pytest.mark.parametrize("method", ["nonparametric", "parametric"])
def test_the_rate_varies_over_a_varying_threshold(method):
    wave = np.sin(np.arange(2000) / 20)
    x = wave + gpd_draws(2000)
    fit = evt.fit_gpd(x, evt.Varying(wave + np.quantile(x - wave, 0.9)))
    found = evt.bootstrap(fit, x, method=method, replicates=300)
    rate = found.estimate(lambda p: p.rate)
    close([rate.value, rate.se], [0.1, np.sqrt(0.09 / 2000)], 0.15)
    close(found.se.scale, fit.se.scale, 0.25)


def test_a_list_of_wet_days_keeps_its_rate():
    daily = pd.Series(rain(), pd.date_range("1914-01-01", periods=rain().size))
    listed = daily[daily > 28]
    fit = evt.dated.fit_gpd(listed, 30, absent="below", max_gap="3650D")
    found, expected = (
        evt.bootstrap(fit, listed, replicates=400).return_level(1),
        fit.return_level(1),
    )
    close(found.value, expected.value, 1e-7)
    close(found.se, expected.se, 0.15)


@ignore_statuses
def test_a_fit_answers_as_a_statistic_would_and_keeps_its_labels():
    table = pd.DataFrame({"a": -port_pirie(), "b": -(port_pirie() ** 2), "empty": np.nan})
    options = {"tail": "lower", "method": "pwm", "fixed": {"shape": 0.1}}
    result = evt.bootstrap(evt.fit_gev(table, **options), table.iloc[:, ::-1], replicates=50)
    levels = pickle.loads(pickle.dumps(result)).return_level([10, 100])
    by_hand = evt.bootstrap(
        lambda x: evt.fit_gev(x, **options).return_level([10, 100]), table, replicates=50
    )
    close(levels.draws[:2], by_hand.draws[:2], 1e-7)
    trees_close(
        row(levels.interval(), slice(2)), row(by_hand.interval(method="bca"), slice(2)), 1e-6
    )
    frame = levels.interval().to_frame()
    assert list(frame.index[:3]) == [("a", 10), ("a", 100), ("b", 10)]
    assert frame.loc["empty"].isna().all(axis=None)
    close(result.exceedance_probability(-4.5).draws[0], 1 / result.return_period(-4.5).draws[0])


@pytest.mark.parametrize("statistic", [np.mean, np.var])
def test_bca_against_scipy(statistic):
    x = np.random.default_rng(1).lognormal(size=50)
    found = evt.bootstrap(getattr(jnp, statistic.__name__), x, replicates=9999)
    theirs = stats.bootstrap((x,), statistic, n_resamples=0, bootstrap_result=Drawn(found.draws))
    close(found.interval(method="bca"), theirs.confidence_interval, 0.02)
    assert found.interval(method="bca").upper > 1.03 * found.interval().upper


class Drawn:
    def __init__(self, draws):
        self.bootstrap_distribution = np.asarray(draws)


def test_the_bootstrap_of_a_clustered_model():
    x, years = np.repeat(gev_draws(40), 3), np.arange(120) // 3

    def normal(p, _):
        return evt.distributions.Normal(p["mean"], p["sd"])

    fit = evt.fit_model(normal, x, {"mean": 0, "sd": 1}, clusters=years)
    close(evt.bootstrap(fit, replicates=500).se["mean"], fit.se["mean"], 0.1)
    with pytest.raises(ValueError, match="clusters"):
        evt.bootstrap(fit.without_data(), x)


def test_a_bootstrap_of_a_fit_runs_under_jit():
    def bounds(x):
        return (
            evt.bootstrap(evt.fit_gev(x, method="pwm"), x, replicates=40)
            .return_level(50)
            .interval()
        )

    close(jax.jit(bounds)(port_pirie()), bounds(port_pirie()), 1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"clusters": np.zeros(65)}, "one label"),
        ({"clusters": np.arange(60)}, "one label for each"),
        ({"clusters": np.arange(65), "method": "parametric"}, "clusters= goes with"),
        ({"multivariate": True}, "a fit already"),
        ({"covariates": {"loc": np.arange(65)}}, "same covariates"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(ValueError, match=words):
        evt.bootstrap(evt.fit_gev(port_pirie()), port_pirie(), **options)


@pytest.mark.parametrize("method", ["nonparametric", "parametric"])
def test_other_data_of_the_same_length_is_refused(method):
    x = np.asarray(evt.GEV(50.0, 10.0, 0.1).sample(0, (60,)))
    with pytest.raises(ValueError, match="not the data of the fit"):
        evt.bootstrap(evt.fit_gev(x), 0.3048 * x, method=method)


def test_goodness_of_fit_refuses_other_data_in_any_series():
    x = np.asarray(evt.GEV(50.0, 10.0, 0.1).sample(0, (2, 60)))
    fit = evt.fit_gev(x)
    assert np.all(evt.goodness_of_fit(fit, x[:, ::-1], replicates=19).status == evt.Status.OK)
    with pytest.raises(ValueError, match="data of the fit"):
        evt.goodness_of_fit(fit, x[[0, 0]], replicates=19)


def test_a_trend_that_is_left_behind_warns_but_resampled_residuals_do_not():
    years = np.arange(60.0)
    x = np.asarray(evt.GEV(0.004 * years, 1.0, 0.1).sample(0))

    def slope(x):
        return evt.fit_gev(x, covariates={"loc": years}).slopes["loc"]

    found = slope(x)
    assert 1 < found.value[0] / found.se[0] < 2.3
    with pytest.warns(UserWarning, match="pass covariates="):
        evt.bootstrap(slope, x, replicates=200)
    trend = found.value[0] * years
    result = evt.bootstrap(lambda rest: slope(rest + trend), x - trend, replicates=200)
    close(result.se, found.se, 0.25)


def test_too_few_units_or_replicates_warn():
    x = np.arange(60.0) % 7
    with pytest.warns(UserWarning, match="only 2 clusters"):
        evt.bootstrap(jnp.mean, x, clusters=np.arange(60) // 30)
    with pytest.warns(UserWarning, match="only 3 blocks"):
        evt.bootstrap(jnp.mean, x, method="block", block_size=20)
    result = evt.bootstrap(jnp.mean, x, replicates=19)
    close(result.interval(0.9), np.quantile(result.draws, [0.05, 0.95]))
    with pytest.warns(UserWarning, match="19 replicates cannot reach"):
        result.interval(0.95)


def test_a_level_past_the_end_point_warns_once_and_a_missing_series_not_at_all():
    x = np.asarray(evt.GEV(0.0, 1.0, -0.2).sample(0, (200,)))
    both = np.stack([x, np.nan * x])
    with pytest.warns(evt.StatusWarning, match="TOO_FEW"):
        fit = evt.fit_gev(both)
    result = evt.bootstrap(fit, both, replicates=100)
    with pytest.warns(evt.StatusWarning, match="past the fitted end point") as caught:
        periods = result.return_period(20.0)
    assert len(caught) == 1
    assert periods.se[0] == np.inf


@pytest.mark.parametrize("kind", ["maxima", "minima", "exceedances"])
def test_the_interval_of_a_period_inverts_that_of_the_level(kind):
    x = np.asarray(evt.GEV(0.0, 1.0, -0.1).sample(0, (2, 200)))
    fit = {
        "maxima": lambda: evt.fit_gev(x),
        "minima": lambda: evt.fit_gev(-x, tail="lower"),
        "exceedances": lambda: evt.fit_gpd(x, 0.5, per_year=4),
    }[kind]()
    result, level = evt.bootstrap(fit, replicates=200), -3.0 if kind == "minima" else 3.0
    periods = np.array(result.return_period(level).interval())
    rows = 4 if kind == "exceedances" else 1
    close(result.exceedance_probability(level).interval(), 1 / (rows * periods[::-1]), 1e-4)
    for series in (0, 1):
        lower, upper = result.return_level(periods[:, series]).interval()
        ends = lower[series, ::-1], upper[series]
        close([each[int(kind == "minima")] for each in ends], [level] * 2, 3e-3)
