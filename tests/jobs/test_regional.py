"""Regional analysis against lmomRFA's published output, plain NumPy and its own promises."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxevt as evt
from jaxevt import distributions as laws
from tests.support.checks import close, directional_difference, ignore_statuses, trees_close
from tests.support.data import local_table

pytestmark = pytest.mark.slow
LAW = stats.genextreme(-0.1, 0.8, 0.3)


def floods(size=(12, 40), seed=0, correlation=0.0):
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(*size[:-2], 1, size[-1])), rng.normal(size=size)
    scores = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    return LAW.ppf(stats.norm.cdf(scores)) * np.linspace(50, 900, size[-2])[:, None]


def test_the_cascades():
    table = local_table("cascades_lmoments").set_index("name")
    sites = evt.SiteSummaries(*(table[name] for name in ("n", "mean", "t", "t_3", "t_4")))
    region = evt.fit_regional(sites, replicates=5000)
    close(region.ratios, [0.110298, 0.027859, 0.136613], 0, 1e-6)
    close(region.discordancy[:6], [0.60, 1.02, 0.38, 0.23, 0.93, 2.63], 0, 0.005)
    close(region.dispersion, [0.010438, 0.033923, 0.040468], 0, 1e-6)
    # Both these and the published ones have the noise of 5,000 simulations.
    close(region.heterogeneity, [0.58, -1.44, -2.29], 0.03, 0.06)
    close(list(region.goodness.values()), [3.50, -2.87, -1.49, -1.53, -14.70], 0.03, 0.06)
    families = laws.GeneralizedLogistic, laws.GEV, laws.LogNormal3, laws.PearsonIII
    growth = [evt.fit_regional(sites, family=law).dist.ppf(0.99) for law in families]
    close(growth, [1.534963, 1.460506, 1.480117, 1.479655], 1e-6)
    levels = region.return_level([10, 100]).to_frame()["value"]
    close(levels[350304, 100], 19.685 * 1.460506, 1e-6)
    assert "acceptably homogeneous" in repr(region)


def test_every_form_of_ragged_records_gives_one_answer():
    records = [row[:n] for row, n in zip(floods(), range(18, 42, 2), strict=True)]
    names = list("abcdefghijkl")
    moments = np.array([stats.lmoment(record) for record in records]).T
    lengths = [len(record) for record in records]
    summaries = evt.SiteSummaries(lengths, moments[0], moments[1] / moments[0], *moments[2:])
    expected = evt.fit_regional(summaries)
    close(expected.ratios[1], np.average(moments[2], weights=lengths))
    named = dict(zip(names, records, strict=True))
    frame = pd.DataFrame({name: pd.Series(record) for name, record in named.items()})
    for given in (records, named, frame, pd.Series(named), dict(frame.items())):
        region = evt.fit_regional(given, correlation=0)
        trees_close(
            [region.heterogeneity, region.growth(50)],
            [expected.heterogeneity, expected.growth(50)],
            1e-7,
        )
        assert given is records or region.sites.to_frame().index.tolist() == names
    close(
        pickle.loads(pickle.dumps(region)).return_level(50).se, expected.return_level(50).se, 1e-7
    )


@pytest.mark.long
def test_the_tests_hold_their_level_and_find_what_is_there():
    x = floods((400, 15, 40))
    same = evt.fit_regional(x, replicates=4000)  # all regions share them, and so their noise
    close([same.heterogeneity[:, 0].mean(), same.heterogeneity[:, 0].std()], [0, 1], 0, 0.15)
    # Z is scaled by the noise of t4 alone, but a fitted GEV's t4 follows a part of that.
    t3, t4 = stats.lmoment(x, [3, 4], axis=-1).mean(axis=-1)
    of_gev = 0.10701 + 0.1109 * t3 + 0.84838 * t3**2 - 0.06669 * t3**3  # Hosking and Wallis's fit
    bias = t4.mean() - evt.lmoments(evt.GEV(shape=0.1))[3]
    expected, found = (of_gev - t4 + bias) / t4.std(), same.goodness["GEV"]
    close([found.mean(), found.std()], [expected.mean(), expected.std()], 0, 0.1)
    assert np.mean(abs(same.goodness["GPD"]) > 1.64) > 0.95
    x[:, :7] += x[:, :7].mean(axis=-1, keepdims=True)
    assert np.mean(evt.fit_regional(x).heterogeneity[:, 0] > 2) > 0.95


@pytest.mark.parametrize(
    ("correlation", "unlike"),
    [(0.0, 0.0), (0.6, 0.0), pytest.param(0.0, 0.3, marks=pytest.mark.long)],
)
@pytest.mark.long
def test_the_errors_are_those_of_real_regions(correlation, unlike):
    sizes, stretch = np.linspace(50, 900, 10), 1 + unlike * np.linspace(-1, 1, 10)
    means, growth = sizes * LAW.mean(), LAW.isf(0.01) / LAW.mean()
    x = means[:, None] + stretch[:, None] * (
        floods((1000, 10, 40), 1, correlation) - means[:, None]
    )
    # A batch shares its simulations, whose noise therefore does not average out.
    regions, careful = evt.fit_regional(x, replicates=20), evt.fit_regional(x[:40], replicates=2000)
    close(np.mean(regions.correlation), correlation, 0, 0.03)

    def stated_over_actual(method, truth):
        stated, found = method(careful, 100), method(regions, 100).value
        return np.mean(stated.se / stated.value) / np.sqrt(np.mean((found / truth - 1) ** 2))

    close(stated_over_actual(evt.RegionalFit.growth, growth), 1, 0.15)
    at_sites = stated_over_actual(
        evt.RegionalFit.return_level, means * (1 + stretch * (growth - 1))
    )
    close(at_sites, 1, 0.15)


@ignore_statuses
@pytest.mark.long
def test_the_critical_discordancy_is_that_of_hosking_and_wallis():
    sites, critical = np.array([[5, 8, 12, 20], [1.333, 2.140, 2.757, 3.0]])[..., None, None]
    ratios = np.random.default_rng(0).normal(0.2, 0.02, (3, 4, 400, 20))
    ratios = np.where(np.arange(20) < sites, ratios, np.nan)
    found = evt.fit_regional(evt.SiteSummaries(30, 1 + 0 * ratios[0], *ratios), replicates=20).sites
    is_borderline = abs(found.discordancy - critical) <= 1e-3
    assert np.all((found.is_discordant == (found.discordancy > critical)) | is_borderline)
    assert np.all(np.any(found.is_discordant, axis=(1, 2)))
    close(np.nanmean(found.discordancy, axis=-1), 1)


def test_a_summary_does_not_clear_sites_that_it_could_not_test():
    sites = evt.SiteSummaries(30, [1, 2, 3], [0.2, 0.25, 0.3], [0.1, 0.2, 0.15], [0.1, 0.15, 0.2])
    assert "Discordant sites: not tested" in evt.fit_regional(sites, replicates=20).summary()


def test_bad_sites_are_left_out_and_change_nothing():
    good = floods()
    bad = np.stack([np.nan * good[0], 0 * good[0] + 3, -good[0], np.r_[good[0, 1:], np.inf]])
    with pytest.warns(evt.StatusWarning, match="4 of 16 .* left out"):
        region = evt.fit_regional(np.concatenate([good, bad]), correlation=0)
    names = [evt.Status(code).name for code in region.sites.status[12:].tolist()]
    assert names == ["TOO_FEW", "DEGENERATE", "INVALID", "INVALID"]
    plain = evt.fit_regional(good, correlation=0)
    close([*region.params, *region.discordancy[:12]], [*plain.params, *plain.discordancy])
    levels = region.return_level(100)
    close(levels.value[:12], plain.return_level(100).value)
    assert np.isnan(levels.value[12:]).all()
    assert np.isfinite(levels.se[:12]).all()


@pytest.mark.long
def test_a_region_above_the_logistic_line_is_tested_against_that_law():
    x = 100 + 5 * stats.t(3).rvs((12, 40), random_state=0)
    region = evt.fit_regional(x, family=laws.GeneralizedLogistic)
    assert region.ratios[2] > (1 + 5 * region.ratios[1] ** 2) / 6
    assert np.isfinite(region.heterogeneity).all()


@pytest.mark.long
def test_a_gumbel_curve_and_the_gradient():
    region = evt.fit_regional(floods(), fixed={"shape": 0})
    scale = region.ratios[0] / np.log(2)
    close(region.params, [1 - np.euler_gamma * scale, scale, 0], 1e-8)

    def growth(x):
        return evt.fit_regional(x, fixed={"shape": 0}, replicates=20).growth(100).value

    direction = np.sin(np.arange(480.0)).reshape(12, 40)
    close(
        np.sum(jax.grad(growth)(floods()) * direction),
        directional_difference(growth, floods(), direction),
        1e-5,
    )


def test_records_are_aligned_by_their_years():
    frame = pd.DataFrame(floods(correlation=0.6).T, range(1981, 2021))
    records = [frame[site].iloc[2 * site :] for site in frame]
    assert evt.fit_regional(records).correlation > 0.4
    close(
        evt.fit_regional(records).correlation,
        evt.fit_regional(dict(enumerate(records))).correlation,
    )
    by_date = [
        own.set_axis(pd.to_datetime(own.index.astype(str)) + pd.Timedelta(days=own.name))
        for own in records
    ]
    with pytest.warns(evt.RecordWarning, match="few labels in common"):
        evt.fit_regional(by_date)


@pytest.mark.long
def test_options_go_to_regions_by_label():
    x = xr.DataArray(
        floods((2, 12, 40)), {"region": ["a", "b"], "site": range(12), "year": range(40)}
    )
    values = xr.DataArray([0.2, 0.0], {"region": ["b", "a"]})
    regions = evt.fit_regional(x, fixed={"shape": values}, correlation=values, replicates=20)
    close([regions.params.shape, regions.correlation], [[0, 0.2]] * 2)


def test_mistakes():
    with pytest.raises(ValueError, match="one record"):
        evt.fit_regional(floods()[0])
    with pytest.raises(ValueError, match="correlation must"):
        evt.fit_regional(floods(), correlation=1.5)
    with pytest.raises(ValueError, match="different labels"):
        evt.SiteSummaries(
            30, pd.Series([1, 2], ["a", "b"]), pd.Series([0.2, 0.2], ["b", "a"]), [0, 0], [0, 0]
        )


def test_a_comparison_warns_of_a_fill_value_once():
    x = np.r_[np.random.default_rng(0).gumbel(30, 3, 59), -9999]
    with pytest.warns((evt.FillValueWarning, evt.StatusWarning)) as caught:
        evt.compare_distributions(x, {"a": evt.GEV, "b": evt.GEV}, method="lmoments")
    assert [each.category for each in caught].count(evt.FillValueWarning) == 1


@pytest.mark.long
def test_a_comparison_has_each_fit_and_names_the_failures():
    table = pd.DataFrame(floods((2, 80)).T - [0, 800], columns=["a", "b"])
    families = {"Gumbel": {"family": evt.GEV, "fixed": {"shape": 0}}, "Gamma": laws.Gamma}
    with pytest.warns(evt.StatusWarning, match="1 of 4"):
        found = evt.compare_distributions(table, families, period=50)
    peers = [
        peer(*peer.fit(table["a"], **own))
        for peer, own in ((stats.gumbel_r, {}), (stats.gamma, {"floc": 0}))
    ]
    likelihoods = np.exp([peer.logpdf(table["a"]).sum() for peer in peers])
    frame = found.to_frame()
    close(frame.loc["a", "weight"], likelihoods / likelihoods.sum(), 1e-5)
    close(frame.loc["a", "level_50"], [peer.isf(0.02) for peer in peers], 1e-5)
    close(frame.loc["b", "weight"], [1, np.nan], gaps=True)
    assert found.best.tolist() == [["Gumbel", "Gamma"][likelihoods.argmax()], "Gumbel"]
    assert evt.compare_distributions(table["b"] - 400).status[-1] == evt.Status.INVALID
    with pytest.raises(ValueError, match="pass replicates too"):
        evt.compare_distributions(table["a"], key=2)
    tested = evt.compare_distributions(table["a"], [evt.GEV], replicates=99, key=2)
    close(
        tested.pvalue,
        evt.goodness_of_fit(tested.fits["GEV"], table["a"], replicates=99, key=2).pvalue,
    )
