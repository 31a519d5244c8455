import jax
import numpy as np
import pandas as pd
import pytest

import jaxevt as evt
from tests.support.checks import close, trees_close
from tests.support.data import rain


def test_blocks_by_label_match_pandas():
    rng = np.random.default_rng(0)
    years = rng.permutation(np.repeat([2003, 2001, 2002, 2007], [365, 366, 3, 365]))
    x = rng.normal(size=(2, years.size))
    x[1, np.flatnonzero(years == 2007)[:100]] = np.nan
    groups = pd.DataFrame(x.T).groupby(years)
    enough = groups.count() >= 0.8 * 366
    assert enough.to_numpy().sum() == 5
    maxima = groups.max().where(enough).T
    close(evt.block_maxima(x, labels=years), maxima, gaps=True)
    close(evt.block_minima(x.T, labels=years, min_share=0, axis=0), groups.min().T)
    close(jax.jit(lambda x: evt.block_maxima(x, labels=years))(x), maxima, gaps=True)


def test_the_share_is_inclusive_and_applies_to_the_last_block():
    close(evt.block_maxima(np.arange(18), 10), [9, 17])
    close(evt.block_maxima(np.arange(17), 10), [9, np.nan], gaps=True)


def test_r_largest():
    x = np.random.default_rng(0).normal(size=(2, 60))
    ordered = np.sort(x.reshape(2, 5, 12))
    close(evt.r_largest(x, 3, 12), ordered[..., :-4:-1])
    close(evt.r_largest(x, 3, 12, tail="lower"), ordered[..., :3])


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "pass size"), ({"labels": [1, 2]}, "one for each"), ({"size": 0}, "at least 1")],
)
def test_mistakes(options, words):
    with pytest.raises(ValueError, match=words):
        evt.block_maxima(np.ones(5), **options)


def peaks_by_loop(x, threshold, run):
    clusters, quiet = [], run
    for i, value in enumerate(x):
        if value > threshold:
            clusters += [[]] if quiet >= run else []
            clusters[-1].append(i)
        quiet = 0 if value > threshold else quiet + 1
    return [max(cluster, key=lambda i: x[i]) for cluster in clusters]


@pytest.mark.parametrize("run", [1, 2, 5])
def test_declustering_matches_a_loop(run):
    x = np.random.default_rng(run).integers(0, 9, (20, 90)).astype(float)
    x[x == 0] = np.nan
    for series, is_peak in zip(x, evt.decluster(x, 6, run=run).is_peak, strict=True):
        assert np.flatnonzero(is_peak).tolist() == peaks_by_loop(series, 6, run)


def test_a_fit_to_peaks_has_their_rate():
    peaks = rain()[peaks_by_loop(rain(), 30, 3)]
    fit = evt.fit_gpd(rain(), 30, run=3, per_year=365)
    alone = evt.fit_gpd(peaks, 30, per_year=peaks.size / (rain().size / 365))
    close(fit.return_level(100).value, alone.return_level(100).value)
    trees_close(fit, evt.fit_gpd(evt.decluster(rain(), 30, run=3).series, 30, per_year=365))


def test_extremal_index_of_rain():
    close(evt.extremal_index(rain(), 30).value, 0.94194, 1e-5)
    close(evt.extremal_index(-rain(), -30, method="runs", tail="lower").value, 0.95395, 1e-5)


@pytest.mark.parametrize("method", ["intervals", "runs"])
def test_extremal_index_of_a_moving_maximum(method):
    noise = np.random.default_rng(0).exponential(size=(300, 20_001))
    x = np.maximum(noise[:, 1:], noise[:, :-1] - np.log(2))  # its index is 2 / 3
    index = evt.extremal_index(x, 4.5, method=method)
    close(index.value.mean(), 2 / 3, 0.03)
    close(np.median(index.se), index.value.std(), 0.15)
