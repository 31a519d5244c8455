"""Moving maxima against pandas, and rainfall curves against published fits and a plain sandwich."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxevt as evt
from tests.support.checks import close, difference_hessian
from tests.support.data import local_table

pytestmark = pytest.mark.slow
DURATIONS, HOURS = ["1h", "3h", "12h", "2D"], np.array([1, 3, 12, 48])


def hourly(years=6, zone=None, seed=0):
    index = pd.date_range("2001-01-01", f"{2000 + years}-12-31 23:00", freq="h", tz=zone)
    rng = np.random.default_rng(seed)
    return pd.Series(rng.exponential(2, index.size) * (rng.random(index.size) < 0.1), index)


def by_pandas(rain):
    sums = {
        d: rain.rolling(d).sum().groupby(rain.index.year).max() / h
        for d, h in zip(DURATIONS, HOURS, strict=True)
    }
    return pd.DataFrame(sums)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_moving_maxima_with_gaps_and_in_any_order(zone):
    rain = hourly(zone=zone).sample(frac=0.97, random_state=0)
    found = evt.dated.duration_maxima(rain, DURATIONS)
    close(found, by_pandas(rain.sort_index()))
    assert found.columns.tolist() == DURATIONS
    assert found.index.year.tolist() == list(range(2001, 2007))


def test_a_year_that_is_mostly_missing_has_no_maximum():
    rain = hourly()
    rain["2003-02":"2003-09"] = np.nan
    found = evt.dated.duration_maxima(rain, DURATIONS)
    assert found.isna().all(axis=1).tolist() == [False, False, True, False, False, False]


def test_a_list_of_wet_hours():
    rain = hourly()
    close(evt.dated.duration_maxima(rain[rain > 0], DURATIONS, absent="below"), by_pandas(rain))


def test_daily_readings_give_no_hourly_maximum():
    rain = hourly()
    mixed = pd.concat([rain[:"2003"].resample("D").sum(), rain["2004":]])
    found = evt.dated.duration_maxima(mixed, DURATIONS)
    assert found.iloc[:3, :3].isna().all(axis=None)
    close(found.iloc[3:], by_pandas(rain).iloc[3:])
    close(found.iloc[:3, 3], by_pandas(mixed[:"2003"])["2D"])


@pytest.mark.parametrize(
    ("change", "durations", "message"),
    [
        (lambda rain: rain, ["90min"], "no whole number"),
        (lambda rain: rain, [1, 2], "duration such as"),
        (lambda rain: rain, ["1D", "24h"], "that differ"),
        (lambda rain: rain - 1, ["1h"], "cannot be negative"),
    ],
)
def test_mistakes_in_a_record(change, durations, message):
    with pytest.raises(ValueError, match=message):
        evt.dated.duration_maxima(change(hourly(2)), durations)


def test_montreal():
    maxima = local_table("idf_montreal_702S006").set_index("Year")
    straight, bent = evt.fit_idf(maxima, fixed={"delta": 0}), evt.fit_idf(maxima)
    names = ["loc", "scale", "shape", "alpha", "delta"]
    close([straight.params[n] for n in names[:4]], [18.1366, 5.2874, 0.0486, 0.6942], 0, 1e-4)
    close([bent.params[n] for n in names], [19.7911, 5.5938, 0.0405, 0.7609, 0.0681], 0, 1e-4)
    close([straight.loglik, bent.loglik], [-2031.39946, -2011.02488], 1e-8)
    expected = stats.genextreme.isf(0.01, -0.0405, 19.7911, 5.5938) * (6.0681 / 1.0681) ** -0.7609
    close([bent.table().loc["6h", 100], bent.return_level(100, 6).value], expected, 3e-4)


def storms(size=(50,), seed=0):
    rng = np.random.default_rng(seed)
    scores = 0.8 * rng.normal(size=(*size, 1)) + 0.6 * rng.normal(size=(*size, 4))
    return stats.genextreme(-0.1, 20, 6).ppf(stats.norm.cdf(scores)) * HOURS**-0.7


def test_the_errors_are_clustered_by_year():
    maxima, names = storms(), ["loc", "scale", "shape", "alpha"]
    curves = evt.fit_idf(maxima, HOURS, fixed={"delta": 0})
    point = np.array([curves.params[name] for name in names])

    def by_year(p):
        factor = HOURS ** -p[3]
        return stats.genextreme.logpdf(maxima, -p[2], p[0] * factor, p[1] * factor).sum(axis=1)

    scores = np.array([(by_year(point + h) - by_year(point - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    bread = np.linalg.inv(difference_hessian(lambda p: -by_year(p).sum(), point, np.full(4, 1e-4)))
    close([curves.se[n] for n in names], np.diag(bread @ scores @ scores.T @ bread) ** 0.5, 1e-4)
    level, (lower, upper) = curves.return_level(100, "2h"), curves.interval(100, "2h")
    assert level.value - 2 * level.se < lower < level.value < level.value + 2 * level.se < upper


def test_several_stations_in_any_form():
    values, fixed = storms((2, 50)) * np.array([1, 0.04])[:, None, None], {"delta": 0}
    columns = pd.MultiIndex.from_product([["a", "b"], DURATIONS], names=["station", "duration"])
    frame = pd.DataFrame(np.hstack(values), columns=columns)
    coords = {"station": ["a", "b"], "year": range(50), "duration": pd.to_timedelta(DURATIONS)}
    alone = evt.fit_idf(values[1], HOURS, fixed=fixed).return_level(10, "5h").value
    for given in (frame, xr.DataArray(values, coords).transpose()):
        curves = pickle.loads(pickle.dumps(evt.fit_idf(given, fixed=fixed)))
        close(curves.table(10, "5h").loc["b"], alone, 1e-6)
    both = evt.dated.duration_maxima(pd.DataFrame({"a": hourly(), "b": hourly(seed=1)}), DURATIONS)
    close(both["b"], by_pandas(hourly(seed=1)))


def test_mistakes_in_a_table():
    with pytest.warns(evt.RecordWarning, match="as depths do"):
        evt.fit_idf(storms() * HOURS, HOURS, fixed={"delta": 0})
    with pytest.raises(ValueError, match="no units of time"):
        evt.fit_idf(pd.DataFrame(storms(), columns=[5, 10, 30, 60]))
    with pytest.raises(ValueError, match="differ from the columns"):
        evt.fit_idf(pd.DataFrame(storms(), columns=DURATIONS), HOURS[::-1])
    with pytest.raises(ValueError, match="two durations"):
        evt.fit_idf(storms()[:, :2], [1, 3])
    with pytest.warns(evt.RecordWarning, match="delta is negative"):
        evt.fit_idf(storms() * [1.5, 1, 1, 1], HOURS).return_level(10, "55min")


def test_a_doubt_is_voiced_once_a_call_and_not_for_each_duration():
    rain, maxima = hourly(), storms()
    rain["2002-03":"2004-09"] = np.nan
    maxima[3] = -9999
    for _ in range(2):
        with pytest.warns(evt.RecordWarning) as caught:
            evt.dated.duration_maxima(rain, DURATIONS)
        assert [each.filename for each in caught] == [__file__]
    with pytest.warns((evt.FillValueWarning, evt.StatusWarning)) as caught:
        evt.fit_idf(maxima, HOURS)
    assert [each.category for each in caught].count(evt.FillValueWarning) == 1


def test_a_later_edit_of_the_maxima_does_not_reach_the_intervals():
    curves = evt.fit_idf(maxima := storms(), HOURS, fixed={"delta": 0})
    expected = curves.interval(10, 1)
    maxima /= 25.4
    close(curves.interval(10, 1), expected)


def test_every_kind_of_duration():
    curves = evt.fit_idf(storms(), HOURS, fixed={"delta": 0})
    minutes = np.timedelta64(90, "m")
    kinds = [1.5, np.float32(1.5), "90min", minutes, minutes.item(), pd.Timedelta(minutes)]
    expected = curves.return_level(10, 1.5).value
    for given in (*kinds, kinds, np.array([minutes], "m8[ns]"), pd.to_timedelta(["90min"])):
        close(curves.return_level(10, given).value, expected)
