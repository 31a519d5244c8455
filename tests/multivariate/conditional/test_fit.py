import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxevt as evt
from jaxevt import Status
from jaxevt.multivariate.conditional.regression import regress
from tests.support.checks import close, ignore_statuses, trees_close
from tests.support.conditional import OTHERS, extreme_rows, is_allowed, leeds, loglik

pytestmark = pytest.mark.slow
TEXMEX = [-0.2558, 0.7477, 0.2852, 0.7085], [-0.2986, 0.3094, -0.3102, -0.0979]
A, B = (
    np.linspace(-1, 1, 201)[:, None],
    np.append(np.linspace(-5, -1.1, 40), np.arange(-50, 50) / 50),
)


@functools.cache
def fitted():
    return evt.fit_conditional(leeds(), "NO")


def test_leeds_matches_texmex_with_a_likelihood_no_lower():
    fit, rows = fitted(), extreme_rows(leeds().to_numpy(float), 2, 0.7)
    close([fit.a.value, fit.b.value], TEXMEX, 0, 0.001)
    for j, y in enumerate(np.delete(rows, 2, axis=1).T):
        a, b = float(fit.a.value[j]), float(fit.b.value[j])
        close(fit.loglik[j], loglik(rows[:, 2], y, a, b), 1e-6)
        assert loglik(rows[:, 2], y, a, b) >= loglik(rows[:, 2], y, TEXMEX[0][j], TEXMEX[1][j])
        assert fit.loglik[j] >= loglik(rows[:, 2], y, A, B).max()
        z = (y - a * rows[:, 2]) / rows[:, 2] ** b
        close(fit.residuals()[leeds()["NO"].to_numpy() > 149, j], z, 0, 1e-5)
        close([fit.mu[j], fit.sigma[j]], [z.mean(), z.std()], 0, 1e-5)
    assert np.isnan(fit.residuals()).all(axis=1).sum() == 532 - fit.n == 373


def test_leeds_means_are_those_of_table_5_within_its_errors():
    means = fitted().conditional_mean(quantile=0.99)
    published, errors = [8.3, 75.4, 569.9, 44.6, 132.3], np.array([1.2, 4.4, 45.2, 6.7, 8.2])
    assert np.all(abs(means.value - np.array(published)) < errors)
    close(means.se, errors, 0.3)
    assert list(means.to_frame().index) == list(leeds().columns)


def hard_samples(size, rows):
    """Few rows with skew residuals, whose likelihood may have several maxima."""
    rng = np.random.default_rng(rows)
    x = 0.5 + rng.exponential(size=(size, rows))
    a, b = rng.uniform(-1, 1, (size, 1)), rng.uniform(-1, 0.9, (size, 1))
    return x, a * x + x**b * rng.choice([-1, 1], (size, 1)) * rng.gamma(1.5, size=x.shape)


@pytest.mark.parametrize("constrained", [False, True])
def test_no_point_of_a_grid_is_likelier(constrained):
    x, y = hard_samples(40 if constrained else 300, 15)
    search = functools.partial(
        regress, present=np.ones(15, bool), status=np.int8(0), constrained=constrained
    )
    found = jax.device_get(jax.jit(jax.vmap(search))(x, y))
    assert np.all(found.status <= Status.IRREGULAR)
    bound = 0
    for i in range(len(x)):
        grid = loglik(x[i], y[i], A, B)
        if constrained:
            assert is_allowed(x[i], y[i], found.a[i], found.b[i], 1e-8)
            bound += grid.max() > found.loglik[i]
            grid = grid[is_allowed(x[i], y[i], A, B)]
        close(found.loglik[i], loglik(x[i], y[i], found.a[i], found.b[i]))
        assert found.loglik[i] >= grid.max() - 1e-6
    assert bound >= 10 * constrained


def test_constraints_move_only_the_column_that_breaks_them():
    fit = evt.fit_conditional(leeds(), "NO", constrained=True, replicates=None)
    rows = extreme_rows(leeds().to_numpy(float), 2, 0.7)
    x, y = rows[:, 2], rows[:, 1]
    close(np.delete(fit.b.value, 1), np.delete(fitted().b.value, 1), 0, 1e-5)
    assert not is_allowed(x, y, fitted().a.value[1], fitted().b.value[1])
    assert is_allowed(x, y, fit.a.value[1], fit.b.value[1], 1e-6)
    assert fit.loglik[1] >= loglik(x, y, A, B)[is_allowed(x, y, A, B)].max()
    assert "constrained" in repr(fit)


@pytest.mark.long
def test_a_replicate_is_the_whole_fit_of_a_resample():
    def refit(table):
        # At the same levels, which are those of the data.
        share = (np.asarray(table) <= np.asarray(fitted().threshold)).mean(axis=0) - 1e-9
        options = {"quantile": share[2], "margin_quantile": share, "replicates": None}
        return evt.fit_conditional(table, 2, **options)

    tables = evt.bootstrap(
        lambda rows: rows, leeds().to_numpy(float), multivariate=True, replicates=3
    )
    refits = [refit(table) for table in np.moveaxis(tables.draws, -1, 0)]
    fit = evt.fit_conditional(leeds(), "NO", replicates=3)
    close(fit.a.se, np.std([each.a.value for each in refits], axis=0, ddof=1), 0.1)
    close(fit.b.se, np.std([each.b.value for each in refits], axis=0, ddof=1), 0.1)


@ignore_statuses
@pytest.mark.long
def test_errors_match_the_sampling_spread():
    normal = np.random.default_rng(0).normal(size=(80, 532, 6))
    tables = -np.log(special.ndtr(-(normal[..., :5] + normal[..., 5:]) / 2**0.5))
    fit = evt.fit_conditional(tables, 2, replicates=20)
    for own in (fit.a, fit.b):
        close(np.sqrt(np.nanmean(own.se**2)), np.nanstd(own.value), 0.15)


def test_blocks_widen_the_errors_of_rows_that_repeat():
    repeated = np.repeat(leeds().to_numpy(float)[:133], 4, axis=0)
    plain, blocks = (evt.fit_conditional(repeated, 2, block_size=size) for size in (1, 12))
    assert 1.5 < np.median(blocks.a.se / plain.a.se) < 2.6


def test_lower_tails_order_and_gaps_change_nothing_else():
    table, fit = leeds().astype(float), fitted()
    shuffled = table.sample(frac=1, random_state=0).iloc[:, ::-1] * [1, -3, -1, 1, 1]
    shuffled.loc[999] = [1e4, np.nan, -1e4, 1e4, 1e4]
    other = evt.fit_conditional(shuffled, "NO", tail={"SO2": "lower", "NO": "lower"})
    close(
        other.to_frame().loc[OTHERS, ["a", "b", "loglik"]],
        fit.to_frame()[["a", "b", "loglik"]],
        1e-6,
    )
    close(other.threshold[::-1], fit.threshold * np.array([1, 1, -1, -3, 1]))
    close(other.sf({"NO": -450, "SO2": -90}), fit.sf({"NO": 450, "SO2": 30}), 1e-5)
    assert "lower tail of SO2, NO" in repr(other)
    assert other.n_total == 532


def test_a_list_of_quantiles_is_a_fit_for_each():
    fits = evt.fit_conditional(leeds(), "NO", quantile=[0.7, 0.8], replicates=None)
    close(fits.to_frame().loc[0.7, "a"], fitted().a.value, 1e-7)
    assert fits.n.tolist() == [159, 106]
    assert np.isnan(fits.a.se).all()
    assert fits.status.tolist() == [Status.OK] * 2


def test_a_bad_column_is_named_and_spares_the_others():
    table = leeds().astype(float).assign(O3=1.0, SO2=leeds()["NO"])
    with pytest.warns(evt.StatusWarning, match="column 'O3'"):
        fit = evt.fit_conditional(table, "NO")
    assert fit.a.status.tolist() == [Status.DEGENERATE, Status.OK] * 2
    close(fit.a.value[1::2], fitted().a.value[1::2], 1e-7)
    means, expected = (each.conditional_mean(quantile=0.99).value for each in (fit, fitted()))
    close(means, np.where([0, 1, 1, 0, 1], expected, np.nan), 1e-7, gaps=True)
    close(fit.sf({"NO": 450, "PM10": 90}), fitted().sf({"NO": 450, "PM10": 90}), 1e-7)


def test_a_threshold_among_zeros_is_irregular():
    table = leeds().astype(float)
    table["SO2"] = np.maximum(table["SO2"] - table["SO2"].quantile(0.85), 0)
    with pytest.warns(evt.StatusWarning, match="Heavy ties"):
        fit = evt.fit_conditional(table, "NO")
    assert fit.a.status.tolist() == [0, 0, Status.IRREGULAR, 0]


def test_dry_days_keep_their_share_in_any_order():
    normal = np.random.default_rng(0).normal(size=(532, 6))
    table = np.exp(normal[:, :5] + 0.6 * normal[:, 5:])
    table[:, 3:] = np.maximum(table[:, 3:] - np.quantile(table[:, 3:], 0.65, axis=0), 0)
    fit = evt.fit_conditional(table, 2)
    rows = table[table[:, 2] > fit.threshold[2]]
    close(
        np.mean(fit.sample(0, (100_000,))[:, 3:] == 0, axis=0),
        np.mean(rows[:, 3:] == 0, axis=0),
        0,
        0.05,
    )
    close(fit.sf({2: fit.threshold[2], 4: 0}), np.sum(rows[:, 4] > 0) / 532, 0.1)
    close(evt.fit_conditional(table[::-1, ::-1], 2).a.value[::-1], fit.a.value, 1e-6)


def test_it_prints_and_pickles_with_its_names():
    fit = pickle.loads(pickle.dumps(evt.fit_conditional(leeds().rename(columns={"O3": "<b>"}), 2)))
    trees_close(fit.a, fitted().a)
    assert "given NO" in repr(fit)
    assert ["NO2", f"{fit.a.value[1]:.5g}"] in [line.split()[:2] for line in repr(fit).splitlines()]
    assert "&lt;b&gt;" in fit._repr_html_()
    assert list(fitted().b.to_frame().index) == OTHERS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": "CO"}, "no column"),
        ({"given": 5}, "no column"),
        ({"given": True}, "no column"),
        ({"quantile": 0.5}, "between 0.5 and 1"),
        ({"margin_quantile": [0.7, 0.8]}, "one for each column"),
        ({"margin_quantile": pd.Series({"NO": 0.8})}, "lacks"),
        ({"tail": ["lower"]}, "one for each column"),
        ({"tail": {"NO": "left"}}, "not known"),
        ({"block_size": 400}, "half of the rows"),
        ({"replicates": 1}, "at least 2"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        evt.fit_conditional(leeds(), **{"given": "NO"} | options)
