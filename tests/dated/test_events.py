import functools

import numpy as np
import pandas as pd
import pytest

import jaxevt as evt
from jaxevt import copulas
from jaxevt._core.status import unreported
from tests.support.checks import close, trees_close

LEVELS = {"wave": 2.0, "surge": 2.0}


@functools.cache
def storms():
    """Peaks every 20 days for 40 years, and days in which the surge follows the wave a day late."""
    peaks = -np.log1p(-np.asarray(copulas.Logistic(0.5).sample(0, (730,))))
    days = np.zeros((730, 20, 2))
    days[:, 3:6, 0], days[:, 4:7, 1] = (np.outer(own, [0.7, 1, 0.6]) for own in peaks.T)
    index = pd.date_range("1981-01-01", periods=14_600)
    return peaks, pd.DataFrame(days.reshape(-1, 2), index, list(LEVELS))


def by_a_loop(table, levels, separation):
    dates, events = table.index[(table > levels).any(axis=1)], []
    for date in dates:
        if events and date - events[-1][1] <= separation:
            events[-1][1] = date
        else:
            events.append([date, date])
    return [table[start:stop].max() for start, stop in events]


@pytest.mark.parametrize("seed", range(5))
def test_events_match_a_loop_in_any_order_and_tail(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        rng.normal(size=(900, 3)).round(1), pd.date_range("2001", periods=900, freq="h")
    )
    table[rng.random(table.shape) < 0.02] = np.nan
    expected = by_a_loop(table.dropna(), [1.5, 1.8, 2], pd.Timedelta("3h"))
    mirrored = table.sample(frac=1, random_state=seed) * [1, -1, 1]
    events = evt.dated.joint_events(mirrored, [1.5, -1.8, 2], separation="3h", tail={1: "lower"})
    close(events.peaks * [1, -1, 1], expected)
    close(events.years, len(table.dropna()) / 24 / 365.2425)
    close(events.per_year, len(expected) / events.years)
    leading = events.peaks[0] > 1.5
    close(table.loc[events.peaks.index[leading], 0], events.peaks[0][leading])


def test_a_record_without_an_event_has_none():
    events = evt.dated.joint_events(storms()[1], [99, 99], separation="2D")
    assert (len(events.peaks), events.per_year) == (0, 0)


@pytest.mark.slow
def test_a_fit_finds_the_dependence_of_peaks_that_come_on_different_days():
    peaks, table = storms()
    fit = evt.dated.fit_bivariate_gpd(table, LEVELS, separation="2D")
    of_storms = evt.fit_bivariate_gpd(peaks, [2, 2], per_year=365.2425 / 20)
    close(fit.rate * 14_601, (peaks > 2).sum(axis=0))
    close(fit.copula.alpha, 0.5, 0, 2 * fit.se["alpha"])
    close(fit.return_period(5, 5), of_storms.return_period(5, 5), 0.15)
    assert fit.period_unit == "years"
    close(evt.dated.fit_bivariate_gpd(table, LEVELS).rate * 14_601, (table > 2).sum())

    events = evt.dated.joint_events(table, LEVELS, separation="2D")
    with pytest.warns(evt.RecordWarning, match="list of events"), unreported():
        evt.fit_bivariate_gpd(events.peaks, LEVELS)

    listed = table[(table > 0.2).any(axis=1)]
    sparse = evt.dated.fit_bivariate_gpd(listed, LEVELS, separation="2D", absent="below")
    trees_close(
        (sparse.copula, sparse.return_period(5, 5)), (fit.copula, fit.return_period(5, 5)), 0.01
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: evt.dated.joint_events(table["wave"], 2), "one series"),
        (lambda table: evt.dated.joint_events(table, 2), "one for each column"),
        (lambda table: evt.dated.joint_events(table, {"wave": 2}), "lacks"),
        (lambda table: evt.dated.joint_events(table, LEVELS, separation=2), "duration"),
        (lambda table: evt.dated.fit_bivariate_gpd(table, k=50, separation="2D"), "not k"),
        (lambda table: evt.dated.joint_events(table.assign(wave=np.nan), LEVELS), "same dates"),
        (
            lambda t: evt.dated.fit_bivariate_gpd(
                t[::-1], LEVELS, covariates={"scale": t.to_numpy()}
            ),
            "dates",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(storms()[1])
