import jax
import numpy as np
import pytest

import jaxevt as evt
from jaxevt import Status
from jaxevt._core.optimize import solver
from tests.support.checks import close, ignore_rounding, ignore_statuses, row, trees_close
from tests.support.data import gev_draws, gpd_draws, port_pirie, rain
from tests.support.oracle import best_interior_maximum, hard_samples

pytestmark = pytest.mark.slow
METHODS = [("gev", "mle"), ("gev", "pwm"), ("gpd", "mle"), ("gpd", "pwm"), ("gpd", "moments")]
each_method = pytest.mark.parametrize(("family", "method"), [*METHODS, ("gpd", "epm")])
each_method_with_epm_long = pytest.mark.parametrize(
    ("family", "method"), [*METHODS, pytest.param("gpd", "epm", marks=pytest.mark.long)]
)


def fit(family, x, threshold=0.0, **options):
    return evt.fit_gev(x, **options) if family == "gev" else evt.fit_gpd(x, threshold, **options)


def draws(family, size, **options):
    return (gev_draws if family == "gev" else gpd_draws)(size, **options)


@each_method_with_epm_long
@ignore_statuses
def test_units_do_not_matter(family, method):
    x = draws(family, (20, 60))
    base = fit(family, x, method=method)
    for factor, shift, tolerance in [(1e-6, 0, 1e-10), (1e6, 0, 1e-10), (1, 1e6, 1e-7)]:
        moved = fit(family, x * factor + shift, shift, method=method)
        units = np.array([[factor], [factor], [1]])
        params = (np.array(moved.params) - [[shift], [0], [0]]) / units
        close(params, base.params, tolerance, tolerance)
        close(np.array(moved.se) / units, base.se, 10 * tolerance, gaps=True)
        close(moved.loglik + 60 * np.log(factor), base.loglik, 10 * tolerance)


@pytest.mark.parametrize("family", ["gev", "gpd"])
@ignore_statuses
@ignore_rounding
@pytest.mark.optimised
def test_hard_samples_reach_the_interior_maximum_or_say_why(family):
    x, _ = hard_samples(family, 2000, seed=7)
    best = np.array([best_interior_maximum(family, series)[0] for series in x])
    ours, exists = fit(family, x), ~np.isnan(best)
    assert exists.sum() > 1500
    assert np.mean(-ours.loglik[exists] <= best[exists] + 1e-6) >= 0.998
    assert np.mean(ours.converged[~exists]) < 0.01
    assert not np.any(ours.status == Status.NOT_CONVERGED)
    np.testing.assert_array_equal(np.isnan(ours.params.shape), ~ours.converged)
    np.testing.assert_array_equal(ours.status == Status.IRREGULAR, ours.params.shape <= -0.5)
    np.testing.assert_array_equal(np.isnan(ours.se.shape), ours.status != Status.OK)


def with_bad_series(x):
    x = x.copy()
    x[1], x[2], x[3, 5], x[4, 5] = np.nan, 3.0, np.inf, -np.inf
    return x


@each_method
def test_bad_series_get_a_status_one_warning_and_change_nothing_else(family, method):
    x = draws(family, (7, 80), shape=0.0)
    with pytest.warns(evt.StatusWarning, match="4 of 7.*1 TOO_FEW.*1 DEGEN.*2 INVALID") as caught:
        mixed = fit(family, with_bad_series(x), method=method)
    assert [warning.filename for warning in caught] == [__file__]
    assert mixed.status.tolist() == [0, 4, 5, 6, 6, 0, 0]
    assert np.isnan(mixed.return_level(50).value[1:5]).all()
    trees_close(row(mixed, [0, 5, 6]), row(fit(family, x, method=method), [0, 5, 6]), 0, 0)


@pytest.mark.parametrize(("family", "method"), METHODS[:3])
@ignore_statuses
@ignore_rounding
def test_a_failed_series_has_zero_gradient(family, method):
    @jax.jit
    @jax.grad
    def gradient(x):
        level = fit(family, x, method=method).return_level(50)
        return jax.numpy.nansum(level.value**2 + level.se)

    x = draws(family, (7, 40))
    bad = with_bad_series(x)
    bad[5] = np.where(np.arange(40) == 0, 1, 2)  # no optimum exists
    assert fit(family, bad, method=method).status[5] == Status.BOUNDARY
    close(gradient(bad)[1:6], 0)
    close(gradient(bad)[::6], gradient(x)[::6], 1e-12)


@ignore_statuses
def test_a_long_series_reports_infinity_on_either_side():
    x = np.stack([rain()] * 3)
    x[1, 0], x[2, 0] = np.inf, -np.inf
    assert evt.fit_gpd(x, 30).status.tolist() == [0, 6, 6]
    assert evt.fit_gpd(rain(), [30, 1000, np.nan]).status.tolist() == [0, 4, 6]


@ignore_statuses
def test_empty_and_tiny_input():
    assert evt.fit_gev([]).status == evt.fit_gev([1.0]).status == Status.TOO_FEW
    assert evt.fit_gev(np.empty((0, 30))).params.loc.shape == (0,)


def test_integers_ragged_lists_and_gaps():
    x = np.round(port_pirie() * 100).astype(int)
    trees_close(evt.fit_gev(x), evt.fit_gev(x.astype(float)), 0, 0)
    trees_close(row(evt.fit_gev([x, x[:40]]), 1), evt.fit_gev(x[:40]))
    trees_close(evt.fit_gpd(np.insert(rain(), [5] * 900, np.nan), 30), evt.fit_gpd(rain(), 30))


@pytest.mark.parametrize(("family", "method"), METHODS)
@ignore_statuses
def test_float32_is_within_a_twentieth_of_an_error(family, method):
    shapes = (-0.3, 0, 0.1, 0.8) if method == "mle" else (-0.3, 0, 0.1)
    x = 250 + np.concatenate([draws(family, (100, 100), shape=s) for s in shapes])
    x = x.astype(np.float32).astype(float)
    double = fit(family, x, 250, method=method)
    with jax.enable_x64(False):
        single = fit(family, x, 250, method=method)
    assert single.cov.dtype == np.float32
    np.testing.assert_array_equal(single.converged, double.converged)
    ok = np.asarray(double.status == Status.OK)
    gaps = np.abs(np.array(single.params) - np.array(double.params))
    assert np.all(gaps[:, ok] <= np.array(double.se)[:, ok] / 20)


@each_method_with_epm_long
@ignore_statuses
@pytest.mark.optimised
def test_standard_errors_match_the_sampling_spread(family, method):
    x = draws(family, (400, 120) if method == "epm" else (900, 500), shape=-0.1)
    result = fit(family, x, method=method)
    level = result.return_level(50)
    for value, se in [*zip(result.params, result.se, strict=True), (level.value, level.se)]:
        close(np.nanmedian(se), np.nanstd(value), 0.12)


def test_a_level_short_of_the_threshold_is_refused():
    result = evt.fit_gpd(rain(), 30, per_year=365)
    with pytest.warns(evt.StatusWarning, match="short of the threshold"):
        assert result.return_level([0.1, 10]).status.tolist() == [Status.INVALID, Status.OK]
    with pytest.warns(evt.StatusWarning, match="short of the threshold"):
        assert np.isnan(result.exceedance_probability([20, 40]).value).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: evt.fit_gev(x, method="lmom"), ValueError, "method='lmom'.*pwm"),
        (lambda x: evt.fit_gev(x, axis=2), ValueError, "axis=2"),
        (lambda x: evt.fit_gev(x, fixed={"xi": 0}), ValueError, "'xi'.*shape"),
        (lambda x: evt.fit_gev(x, fixed=0), TypeError, "fixed must be a dict"),
        (lambda x: evt.fit_gev(x, fixed={"scale": 0}), ValueError, "positive"),
        (lambda x: evt.fit_gev(x, method="pwm", fixed={"loc": 0}), ValueError, "method='mle'"),
        (lambda x: evt.fit_gev(x, method="pwm", penalty=abs), ValueError, "penalty="),
        (lambda x: evt.fit_gev(x, optimizer="adam"), TypeError, "optax"),
        (lambda x: evt.fit_gev(x).return_level(1), ValueError, "more than 1 block"),
        (lambda x: evt.fit_gev(x).return_level(9).interval(95), ValueError, "level"),
        (lambda x: evt.fit_gpd(x), ValueError, "neither"),
        (lambda x: evt.fit_gpd(x, 4, k=9), ValueError, "both"),
        (lambda x: evt.fit_gpd(x, k=65), ValueError, "less than the number of observations, 65"),
        (lambda x: evt.fit_gpd(x, k=2.5), ValueError, "whole number"),
        (lambda x: evt.fit_gpd(x, 4, per_year=0), ValueError, "per_year"),
        (lambda x: evt.fit_gpd([x, x], [1, 2, 3]), ValueError, r"threshold has \(3,\)"),
    ],
)
def test_mistakes_in_the_call_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call(port_pirie())


@ignore_statuses
def test_lbfgs_rescues_a_fit_on_which_newton_stalls(monkeypatch):
    x = gev_draws(60)
    best = evt.fit_gev(x)

    def stalled(stiffness):
        def penalty(params):
            # It and its slope are 0, but away from the optimum its curvature holds Newton back.
            shape = jax.lax.stop_gradient(params.shape)
            return stiffness * (params.shape - shape) ** 2 * (abs(shape - best.params.shape) > 1e-4)

        return evt.fit_gev(x, penalty=penalty)

    rescued = stalled(1e6)
    assert rescued.status == Status.OK
    trees_close((rescued.params, rescued.se), (best.params, best.se), 1e-5)
    monkeypatch.setattr(solver, "descend", lambda objective, optimizer, start, *_: start)
    assert stalled(2e6).status == Status.NOT_CONVERGED
