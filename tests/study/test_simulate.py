import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from tests.support.checks import close, ignore_statuses, trees_close
from tests.support.studies import replicate, study, summaries


def test_summaries_match_numpy_on_the_documented_keys():
    result = study(1001)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(3), np.arange(1001))
    raw = jax.device_get(jax.vmap(lambda key: replicate(key, 2.0))(keys))
    square, errors = raw["square"], (raw["square"] - 4) ** 2
    close(result.draws["square"][1], square)
    found = [
        getattr(result, name)["square"][1]
        for name in ("mean", "mean_se", "sd", "bias", "mse", "mse_se")
    ]
    close(
        found,
        [
            square.mean(),
            stats.sem(square),
            square.std(ddof=1),
            square.mean() - 4,
            errors.mean(),
            stats.sem(errors),
        ],
    )
    close(
        result.sd_se["square"][1],
        np.std((square - square.mean()) ** 2) / (2 * found[2] * 1001**0.5),
    )
    z = np.abs(raw["mean"].value / raw["mean"].se)
    close(result.coverage["mean"][1], np.mean(z <= stats.norm.isf(0.025), axis=0))
    close(result.coverage["interval"][1], np.mean(z <= stats.norm.isf(0.1), axis=0))
    close(result.rejection_rate["test"], 1 - result.coverage["mean"])
    close(result.coverage_se["interval"], np.sqrt(0.16 / 1001), 0.1)
    assert result.bias["test"] is result.coverage["square"] is None
    assert len(result.to_frame()) == 14
    assert "coverage" in result.summary()


@pytest.mark.parametrize("chunk_size", [1, 37])
def test_chunks_do_not_matter(chunk_size):
    trees_close(summaries(study(200, chunk_size=chunk_size)), summaries(study(200)))


def test_failures_are_counted_and_left_out():
    def fn(key):
        u = jax.random.uniform(key)
        return evt.Estimate(jnp.where(u < 0.25, jnp.nan, u), jnp.where(u < 0.5, jnp.nan, 1))

    with pytest.warns(evt.StatusWarning, match="replicates failed"):
        result = evt.simulate(fn, 0, 400, truth=0.5, keep_draws=True)
    assert result.failed == np.isnan(result.draws).sum() > 0
    assert (result.no_interval, result.coverage) == (np.sum(~(result.draws >= 0.5)), 1)
    close(result.mean, np.nanmean(result.draws))


def test_float32_summaries_do_not_drift_or_overflow():
    with jax.enable_x64(False):
        result = evt.simulate(lambda key: 1e15 * (1000 + jax.random.normal(key)), 0, 300_000)
    close([result.mean, result.sd], [1e18, 1e15], 0.005)
    close(result.sd_se, 1e15 / np.sqrt(600_000), 0.02)


@ignore_statuses
@pytest.mark.slow
def test_fits_over_a_grid_of_laws_and_sizes():
    def fn(key, law, n):
        return evt.fit_gpd(law.sample(key, (n,)), 0.0, fixed={"shape": 0})

    laws = [evt.GPD(scale=2.0), evt.GPD(scale=3.0)]
    result = evt.simulate(
        fn,
        0,
        3000,
        scenarios={"law": laws, "n": [50]},
        truth=lambda law, n: evt.Params(None, law.scale, None),
    )
    assert np.all(np.abs(result.mse.scale - np.array([[4], [9]]) / 50) < 3 * result.mse_se.scale)


def test_a_function_that_ignores_its_key_is_noticed():
    with pytest.warns(UserWarning, match="ignores its key"):
        evt.simulate(lambda key: np.random.default_rng(0).normal(), 0, 10)


def test_no_bar_off_a_terminal(capsys, monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.tqdm.__enter__", lambda bar: shown.append(not bar.disable) or bar)
    study(200)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    study(200)
    assert shown == [False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"truth": {"other": 1}}, "does not match"),
        ({"truth": None}, "needs its true value"),
        ({"scenarios": {"scale": []}}, "one or more"),
        (
            {
                "fn": lambda key, scale: jax.random.normal(key, (scale,)),
                "scenarios": {"scale": [1, 2]},
                "truth": 0,
            },
            "other trees",
        ),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(ValueError, match=words):
        study(10, **options)
