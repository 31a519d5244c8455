"""Censored and rounded data, against SciPy, plain likelihoods and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxevt as evt
from jaxevt import Censored, Status
from jaxevt.distributions import PearsonIII
from tests.support.checks import close, difference_hessian, ignore_statuses, trees_close
from tests.support.data import gev_draws, gpd_draws, local_table
from tests.support.laws import OwnGEV

pytestmark = pytest.mark.slow


def assert_is_the_maximum(fit, loglik, free=slice(None)):
    """The fit has this likelihood, its top as the estimate, and its bend as the errors."""
    point, se = np.array(fit.params)[free], np.array(fit.se)[free]
    close(loglik(point), fit.loglik, 1e-8)
    close(
        [loglik(point + step) - loglik(point - step) for step in np.diag(1e-3 * se)], 0, atol=1e-7
    )
    hessian = difference_hessian(loglik, point, 1e-2 * se)
    close(np.sqrt(np.diag(np.linalg.inv(-hessian))), se, 2e-3)


def mixed(x):
    """Some exact, some in cells, the lowest below a limit and the highest above one."""
    is_cell = np.arange(x.shape[-1]) % 3 == 0
    lower, upper = np.where(is_cell, np.floor(x), x), np.where(is_cell, np.floor(x) + 1, x)
    lower, upper = np.where(x < 9, -np.inf, lower), np.where(x < 9, 9, upper)
    return np.where(x > 16, 16, lower), np.where(x > 16, np.inf, upper)


def loglik_of(law, lower, upper):
    exact = lower == upper
    return law.logpdf(lower[exact]).sum() + np.log((law.cdf(upper) - law.cdf(lower))[~exact]).sum()


def test_the_kamp_with_its_historical_floods():
    table = local_table("kamp_zwettl").set_index("year")
    fit = evt.fit_gev(Censored(table.lower, table.upper))
    close(fit.params, [42.6804, 21.4781, 0.28068], 3e-5)
    close([-fit.loglik, fit.return_level(100).value], [277.82297, 244.47], 3e-5)
    assert (fit.period_unit, fit.n) == ("years", 406)


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        (evt.GEV, lambda p: stats.genextreme(-p[2], *p[:2])),
        (OwnGEV, lambda p: stats.genextreme(-p[2], *p[:2])),
        (PearsonIII, lambda p: stats.pearson3(p[2], *p[:2])),
    ],
)
def test_every_kind_of_interval(family, peer):
    lower, upper = mixed(gev_draws(120, shape=-0.05))
    lower[1], upper[1] = -50, 200  # both ends may lie off the support
    fit = evt.fit_distribution(Censored(lower, upper), family=family)
    assert_is_the_maximum(fit, lambda p: loglik_of(peer(p), lower, upper))


def test_exact_narrow_and_mirrored_bounds():
    x = gev_draws(120)
    plain = evt.fit_gev(x)
    for half in (0, 1e-9, 1e-4):
        fit = evt.fit_gev(Censored(x - half, x + half))
        trees_close([fit.params, fit.se], [plain.params, plain.se], 1e-6)
        close(fit.loglik, plain.loglik + 120 * np.log(2 * half or 1), 1e-6)
    lower, upper = mixed(x)
    high = evt.fit_gev(Censored(lower, upper))
    low = evt.fit_gev(Censored(-upper, -lower), tail="lower")
    close(low.return_level(50).value, -high.return_level(50).value)


def test_bad_bounds_get_a_status():
    lower, upper = mixed(gev_draws((5, 120)))
    lower[1, 0], upper[1, 0] = 12, 11
    lower[2, 0] = np.nan
    lower[3], upper[3] = -np.inf, 9
    lower[4, :2], upper[4, :2] = [np.nan, -np.inf], [np.nan, np.inf]
    with pytest.warns(evt.StatusWarning, match="NaN for one bound"):
        fit = evt.fit_gev(Censored(lower, upper))
    assert fit.status.tolist() == [0, Status.INVALID, Status.INVALID, Status.DEGENERATE, 0]
    assert fit.n[4] == 118


def test_rounded_exceedances_pass_the_half_step():
    x = np.round(gpd_draws(600))
    fit, kept = evt.fit_gpd(x, 2, resolution=1), x[x > 2]
    assert (fit.threshold, fit.n) == (2.5, kept.size)

    def loglik(p):
        return loglik_of(stats.genpareto(p[1], 2.5, p[0]), kept - 0.5, kept + 0.5)

    assert_is_the_maximum(fit, loglik, slice(1, None))
    with pytest.warns(evt.StatusWarning, match="threshold inside"):
        both = evt.fit_gpd(Censored(x - 0.5, x + 0.5), [2.5, 2])
    close(np.array(both.params)[:, 0], fit.params, 1e-7)
    assert both.status[1] == Status.INVALID


def expected(p, x):
    return -stats.genextreme(-p[2], *p[:2]).logcdf(x)


def test_a_point_process_below_a_perception_threshold():
    x = gpd_draws(1000)
    is_old = np.arange(1000) < 600
    lower = np.where(is_old, np.where(x > 9, np.floor(x), -np.inf), x)
    upper = np.where(is_old, np.where(x > 9, np.floor(x) + 1, 9), x)
    record = Censored(lower, upper)
    fit = evt.fit_point_process(record, 4, per_year=20)
    old, new, unseen = x[is_old & (x > 9)], x[~is_old & (x > 4)], np.sum(is_old & (x <= 9))

    def loglik(p):
        law = stats.genextreme(-p[2], *p[:2])
        seen = np.log(expected(p, np.floor(old)) - expected(p, np.floor(old) + 1)).sum()
        seen += np.sum(law.logpdf(new) - law.logcdf(new))
        return seen - (unseen * expected(p, 9) + (1000 - unseen) * expected(p, 4)) / 20

    assert_is_the_maximum(fit, loglik)

    def counts(drawn):
        seen = drawn.lower > 4
        return seen[:600].sum() + seen[600:].sum()

    drawn = evt.bootstrap(counts, record, method="parametric", fit=fit, replicates=200)
    assert abs(drawn.bias) < drawn.se / 2


def test_the_r_largest_of_rounded_values():
    top = np.round(-np.sort(-gpd_draws((40, 200)), axis=1)[:, :3])
    top[0, 2] = np.nan

    def loglik(p):
        total = 0
        for block in top:
            cells, sizes = np.unique(block[~np.isnan(block)], return_counts=True)
            means = expected(p, cells - 0.5) - expected(p, cells + 0.5)
            total += stats.poisson.logsf(sizes[0] - 1, means[0]) - expected(p, cells[0] + 0.5)
            total += np.sum(stats.poisson.logpmf(sizes[1:], means[1:]) + means[1:])
        return total

    assert_is_the_maximum(evt.fit_r_largest(top[:, ::-1], resolution=1), loglik)


def test_the_profile_is_of_the_censored_likelihood():
    lower, upper = mixed(gev_draws(120))
    record = Censored(lower, upper)
    fit = evt.fit_gev(record)
    for end in fit.estimate("shape").interval():
        best = optimize.minimize(
            lambda p, c=-float(end): -loglik_of(stats.genextreme(c, *p), lower, upper),
            np.array(fit.params[:2]),
            method="Nelder-Mead",
        )
        close(fit.loglik + best.fun, stats.chi2.ppf(0.95, 1) / 2 * (1 + 3 / 120), 1e-4)
    with pytest.raises(ValueError, match="which was Censored"):
        evt.profile_interval(fit, lower, "shape")


def test_plotting_positions_are_kaplan_meier_under_right_censoring():
    x, limit = gev_draws(120), 1 + gev_draws(120, seed=1)
    record = Censored(np.minimum(x, limit), np.where(x > limit, np.inf, x))
    found = evt.diagnostics(evt.fit_gev(record), record)
    seen = np.sort(x[x <= limit])
    peer = stats.ecdf(stats.CensoredData.right_censored(np.minimum(x, limit), x > limit))
    close(found.observed[: seen.size], seen)
    close(found.probability[: seen.size], peer.cdf.evaluate(seen) * 120 / 121, 1e-3)
    assert np.isnan(found.observed[seen.size :]).all()


def test_resamples_are_censored_as_the_data_is():
    x = gev_draws(120)
    is_low = (np.arange(120) < 80) & (x < 14)
    record = Censored(np.where(is_low, 0, x), np.where(is_low, 14, x))

    def share(drawn):
        return (drawn.lower < drawn.upper).mean(), (drawn.upper == 14).mean()

    for options in ({}, {"method": "parametric", "fit": evt.fit_gev(record)}):
        result = evt.bootstrap(share, record, replicates=300, **options)
        close(result.value, [is_low.mean()] * 2, 1e-6)
        close(*result.draws)
        assert abs(result.bias[0]) < 0.03 < 3 * result.se[0]


@ignore_statuses
@pytest.mark.parametrize("kind", ["rounded", "censored"])
@pytest.mark.long
def test_goodness_of_fit_holds_its_size_and_errors_their_level(kind):
    pvalues, covered = [], []
    # The series of one call share their random numbers, so each few get a key of their own.
    for key, x in enumerate(gev_draws((100, 4, 60))):
        data, step = (2 * np.round(x / 2), 2) if kind == "rounded" else (Censored(*mixed(x)), None)
        fit = evt.fit_gev(data, resolution=step)
        pvalues += evt.goodness_of_fit(fit, data, replicates=19, key=key).pvalue.tolist()
        covered += (abs(fit.params.loc - 10) < 1.96 * fit.se.loc).tolist()
    assert 0.025 < np.mean(np.array(pvalues) <= 0.05) < 0.08
    assert 0.45 < np.nanmean(pvalues) < 0.6
    assert 0.91 < np.mean(covered) < 0.98


def test_frames_keep_their_labels():
    lower, upper = (pd.DataFrame(end.T, columns=["a", "b"]) for end in mixed(gev_draws((2, 120))))
    fit = evt.fit_gev(Censored(lower, upper))
    assert fit.to_frame().index.tolist() == ["a", "b"]
    close(fit.loglik[1], evt.fit_gev(Censored(lower.b, upper.b)).loglik)
    assert Censored(lower, np.inf).upper.columns.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="must agree"):
        Censored(lower, upper[["b", "a"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: evt.hill(Censored(x, x), 10), "cannot be Censored"),
        (lambda x: evt.fit_copula(Censored(x, x)), "cannot be Censored"),
        (lambda x: evt.fit_gev(Censored(x, x), method="pwm"), "cannot take Censored"),
        (lambda x: evt.fit_gev(x, method="pwm", resolution=1), "cannot take resolution"),
        (lambda x: evt.fit_gev(x, resolution=0), "must be positive"),
        (lambda x: Censored(x, x[1:]), "must agree"),
    ],
)
def test_what_cannot_use_bounds_refuses_them(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(gev_draws(50))


def test_stability_over_thresholds_allows_for_rounding():
    x = np.round(gpd_draws(400))
    ours = evt.parameter_stability(x, [1, 2], resolution=1)
    close(ours.threshold, [1.5, 2.5])
    trees_close(ours, evt.parameter_stability(Censored(x - 0.5, x + 0.5), [1.5, 2.5]), 1e-6)


def test_a_bound_that_the_law_hardly_passes_is_not_drawn_as_a_value():
    x = gev_draws(100)
    record = Censored(np.where(x < 9, 0, x), np.maximum(x, 9))
    shown = evt.diagnostics(evt.fit_gev(record), record).observed
    close(shown[~np.isnan(shown)], np.sort(x[x >= 9]))


def test_a_resolution_for_each_observation_is_noticed():
    x, step = np.round(gev_draws(30)), np.repeat([2.0, 1.0], 15)
    with pytest.warns(evt.RecordWarning, match="fit Censored"):
        evt.fit_gev(x, resolution=step)
    with pytest.raises(ValueError, match="fit Censored"):
        evt.fit_gev(pd.Series(x, range(1990, 2020)), resolution=pd.Series(step, range(1990, 2020)))


def test_a_threshold_from_k_or_a_figure_lies_between_intervals():
    x = np.round(gpd_draws(400))
    cells = Censored(x - 0.5, x + 0.5)
    fit = evt.fit_gpd(cells, k=[60, 150])
    close(fit.threshold, np.sort(x)[[-61, -151]] + 0.5)
    assert fit.converged.all()
    curves = [
        evt.plot.parameter_stability(data, resolution=step)[1].lines[0].get_xydata()
        for data, step in ((cells, None), (x, 1))
    ]
    assert np.isfinite(curves).all()
    close(*(np.unique(curve[:, 0] % 1) for curve in curves))
