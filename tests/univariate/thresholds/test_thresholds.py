import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from tests.support.checks import close
from tests.support.data import danish, rain

pytestmark = pytest.mark.slow


def test_mean_residual_life_matches_a_loop():
    levels = np.array([0, 10, 30, 60])
    excesses = [rain()[rain() > level] - level for level in levels]
    life = evt.mean_residual_life(rain() + 1e6, levels + 1e6)
    close(life.value, [excess.mean() for excess in excesses])
    close(life.se, [stats.sem(excess) for excess in excesses])
    both = np.stack([danish(), 2 * danish()])
    by_k = evt.mean_residual_life(both, k=[10, 50]).value
    close(by_k[:, 1], evt.mean_residual_life(both, np.sort(both)[:, -51]).value)
    close(by_k[0, 0], np.sort(danish())[-10:].mean() - np.sort(danish())[-11])
    with pytest.warns(evt.StatusWarning, match="TOO_FEW"):
        assert np.isnan(evt.mean_residual_life(rain(), 100).value)


def test_parameter_stability():
    stability, fit = evt.parameter_stability(rain(), [20, 30]), evt.fit_gpd(rain(), 30)
    close(stability.modified_scale.value[1], 7.4403 - 30 * 0.18450, 1e-3)
    contrast = np.array([0, 1, -30])
    close(stability.modified_scale.se[1], np.sqrt(contrast @ fit.cov @ contrast), 1e-6)


def test_the_chosen_threshold_finds_where_the_gpd_starts():
    rng = np.random.default_rng(0)
    tail = stats.genpareto(0.1, 1, 0.5).rvs((6, 400), random_state=rng)
    x = np.hstack([rng.uniform(-1, 1, (6, 100)), tail])
    choice = evt.choose_threshold(x, replicates=40)
    assert 0.95 < np.median(choice.threshold) < 1.15
    assert np.all(choice.threshold > 0.7)
    close(choice.k, np.sum(x > choice.threshold[:, None], axis=1))

    # The score of one candidate, by SciPy and a separate stream of resamples.
    excess, p = (
        x[0, x[0] > choice.candidates[0, 0]] - choice.candidates[0, 0],
        np.arange(1, 501) / 501,
    )
    gaps = []
    for _ in range(25):
        resample = rng.choice(excess, excess.size)
        fitted = stats.genpareto(*stats.genpareto.fit(resample, floc=0))
        gaps.append(np.mean(np.abs(fitted.ppf(p) - np.quantile(resample, p))))
    close(choice.scores[0, 0], np.mean(gaps), 0.15)


def test_the_chosen_k_matches_a_loop():
    top = -np.sort(-danish())
    scaled = np.arange(1, top.size) * -np.diff(np.log(top))
    trend = np.zeros(top.size)
    for k in range(1, top.size):
        trend[k] = (
            (k + 1 - 2 * np.arange(1, k + 1)) @ scaled[:k] / scaled[:k].mean() * (3 / k**3) ** 0.5
        )
    choice = evt.choose_k(danish())
    for k in (10, 11, 500):
        close(choice.scores[k], np.sqrt(np.mean(trend[k - k // 2 : k + k // 2 + 1] ** 2)))
    close(choice.threshold, top[choice.k])


def test_the_chosen_k_is_not_far_from_the_best():
    x = stats.burr12(2, 1).rvs((300, 2000), random_state=0)
    errors = np.asarray(evt.hill(x, range(1, 1500)).value) - 0.5
    chosen = errors[np.arange(300), np.asarray(evt.choose_k(x).k) - 1]
    assert np.sqrt(np.mean(chosen**2)) < 2 * np.sqrt(np.mean(errors**2, axis=0)).min()
