import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxevt as evt
from jaxevt import Status, copulas
from tests.support.checks import close, ignore_statuses
from tests.support.conditional import leeds

pytestmark = pytest.mark.slow
LEVELS = np.array([5, 65, 420, 25, 100.0])


@functools.cache
def fitted():
    return evt.fit_conditional(leeds(), "NO", per_year=120, replicates=None)


def laplace_events(fit, x, rng):
    """Given the fit's own column at these levels, by the model's formula."""
    z = np.asarray(fit.residuals())
    z = rng.choice(z[~np.isnan(z[:, 0])], len(x))
    y = np.asarray(fit.a.value) * x[:, None] + x[:, None] ** np.asarray(fit.b.value) * z
    return np.insert(y, fit.given, x, axis=1)


def laplace_levels(fit, levels):
    tail = stats.genpareto(*np.array(fit.margins)[[2, 0, 1]]).sf(levels) * np.asarray(fit.rate)
    body = 1 - (leeds().to_numpy() <= levels).sum(axis=0) / 533
    return stats.laplace.isf(np.where(levels > np.asarray(fit.margins.loc), tail, body))


def test_chances_match_a_numpy_simulation_in_each_direction():
    rng, y, both, either = np.random.default_rng(0), laplace_levels(fitted(), LEVELS), 0, 0
    high = np.array([42, 90, 500, 150, 130.0])
    far = laplace_levels(fitted(), high)
    for given in range(5):
        fit = evt.fit_conditional(leeds(), given, replicates=None)
        events = laplace_events(fit, y.max() + rng.exponential(size=400_000), rng)
        both += np.mean((events > y).all(axis=1) & (events.argmax(axis=1) == given))
        events = laplace_events(fit, far.min() + rng.exponential(size=400_000), rng)
        either += np.mean((events > far).any(axis=1) & (events.argmax(axis=1) == given))
    close(fitted().sf(*LEVELS), both * np.exp(-y.max()) / 2, 0.01)
    close(1 - fitted().cdf(high), either * np.exp(-far.min()) / 2, 0.01)
    close(fitted().return_period(LEVELS), 1 / (120 * fitted().sf(*LEVELS)))
    close(fitted().return_period(high, event="or"), 1 / (120 * (1 - fitted().cdf(high))))


def test_levels_by_name_leave_the_other_columns_out():
    fit, pair = fitted(), evt.fit_conditional(leeds()[["NO", "PM10"]], 0, replicates=None)
    close(fit.sf({"PM10": 100, "NO": 420}), pair.sf(420, 100))
    close(fit.sf(pd.DataFrame({"PM10": [100], "NO": [420]})), [pair.sf(420, 100)])
    close(fit.sf(pd.Series(LEVELS, leeds().columns)[::-1]), fit.sf(LEVELS))
    margin = evt.fit_gpd(leeds()["NO"], 149).exceedance_probability(420).value
    close([fit.sf({"NO": 420}), 1 - fit.cdf({"NO": 420})], [margin] * 2, 1e-6)


@ignore_statuses
def test_chances_of_a_pair_are_those_of_a_law_from_the_body_to_the_tail():
    x, y = (
        np.array([0, 40, 100, 149, 150, 300, 500, 700]),
        np.array([0, 25, 40, 53, 54, 90, 150, 200]),
    )
    both = np.asarray(fitted().sf({"NO": x[:, None], "PM10": y}))
    assert np.diff(both, axis=0).max() < 1e-4
    assert np.diff(both, axis=1).max() < 1e-4
    counted = np.mean(
        (leeds()["NO"].to_numpy() > x[:, None, None]) & (leeds()["PM10"].to_numpy() > y[:, None]),
        -1,
    )
    close(both, counted, 0, 0.025)
    close(both[0, 0], 1)


def test_a_chance_that_few_rows_support_warns():
    with pytest.warns(evt.StatusWarning, match="residuals of under 5 rows"):
        assert fitted().sf({"NO": 500, "O3": 41}) < 1e-5


def test_samples_follow_the_model_and_give_its_means_and_quantiles():
    fit, rng = fitted(), np.random.default_rng(0)
    events = np.asarray(fit.sample(0, (100_000,), quantile=0.99))
    expected = laplace_events(fit, -np.log(0.02) + rng.exponential(size=200_000), rng)
    levels = np.array([10, 75, 600, 45, 130.0])
    close(
        np.mean(events > levels + 0.5, axis=0),
        np.mean(expected > laplace_levels(fit, levels), axis=0),
        0,
        0.035,
    )
    close(events[:, 2].min(), evt.fit_gpd(leeds()["NO"], 149).return_level(100).value, 1e-4)
    close(fit.conditional_mean(quantile=0.99, replicates=None).value, events.mean(axis=0), 0.01)
    found = fit.conditional_quantile([0.1, 0.9], quantile=0.99, replicates=None)
    close(found.value, np.quantile(events, [0.1, 0.9], axis=0), 0.02)
    scale, shape = fit.margins.scale[2], fit.margins.shape[2]
    mean = fit.conditional_mean(beyond=600, replicates=None).value[2]
    close(mean, 600 + (scale + shape * 451) / (1 - shape), 1e-3)


def test_the_interval_of_a_mean_reaches_further_towards_the_extremes():
    pairs = np.array(evt.GPD(shape=0.2).ppf(evt.copulas.Logistic(0.5).sample(0, (1000,))))
    upper, lower = (
        evt.fit_conditional(
            pairs * [1, sign], 0, tail=["upper", tail], replicates=None
        ).conditional_mean(quantile=0.99, replicates=20)
        for sign, tail in ((1, "upper"), (-1, "lower"))
    )
    down, up = np.abs(np.array(upper.interval()) - upper.value) / upper.se
    close(down, [stats.norm.ppf(0.975)] * 2)
    assert np.all(up > 2.5)
    close(np.array(lower.interval())[::-1, 1], -np.array(upper.interval())[:, 1])


def test_a_summary_lists_each_quantile_and_column_and_names_a_lower_quantile():
    lines = evt.fit_conditional(leeds(), "NO", quantile=[0.7, 0.8], replicates=None).summary()
    assert [line.split()[:2] for line in lines.splitlines()[5:7]] == [
        ["0.7", "PM10"],
        ["0.8", "O3"],
    ]
    lower = evt.fit_conditional(-leeds(), "NO", tail="lower", replicates=None)
    assert "pass -149, its 0.3 quantile" in lower.summary()


def test_events_given_any_extreme_are_like_the_rows_that_have_one():
    fit, table = fitted(), leeds().to_numpy()
    levels = np.quantile(table, 0.9, axis=0)
    events = np.asarray(fit.sample(0, (100_000,), given="any", quantile=0.9))
    assert (events > 0.93 * levels).any(axis=1).all()
    assert len(np.unique(events, axis=0)) > 99_000
    rows = table[(table > levels).any(axis=1)]
    assert np.all(abs(events.mean(axis=0) - rows.mean(axis=0)) < 2 * stats.sem(rows))
    close(
        fit.conditional_mean(given="any", quantile=0.9, replicates=None).value,
        events.mean(axis=0),
        0.01,
    )


def test_a_region_has_the_chance_that_quadrature_gives_within_its_error():
    fit, far = fitted(), np.array([0, 100, 800, 30, 200.0])

    def is_beyond(event):
        return jnp.all(event > far) & (event["NO"] > 0) & (np.ones(5) @ event > event[0] + event.O3)

    found = [
        fit.probability(is_beyond, draws=20_000, replicates=None, key=key) for key in range(60)
    ]
    values, errors = np.array([[each.value, each.se] for each in found]).T
    close(values.mean(), fit.sf(far), 0.02)
    close(errors.mean(), values.std(), 0.25)
    rest = fit.probability(lambda event: ~is_beyond(event), draws=20_000, replicates=None, key=0)
    close([1 - rest.value, rest.se], [values[0], errors[0]], 1e-6)


@pytest.mark.long
def test_a_region_given_an_extreme_with_the_error_of_the_fit():
    fit, options = fitted(), {"quantile": 0.99, "draws": 20_000}
    events = np.asarray(fit.sample(0, (100_000,), quantile=0.99))
    alone = fit.probability(lambda event: event.sum() > 850, replicates=None, **options)
    assert abs(alone.value - np.mean(events.sum(axis=1) > 850)) < 4 * alone.se < 0.03
    whole = fit.probability(lambda event: event.sum() > 850, replicates=30, **options)
    assert whole.value == alone.value
    assert whole.se > 10 * alone.se
    with pytest.warns(evt.StatusWarning, match="IRREGULAR"):
        empty = fit.probability(lambda event: event.sum() < 0, **options)
    assert (empty.value, empty.status) == (0, Status.IRREGULAR)


@ignore_statuses
@pytest.mark.long
def test_five_variables_against_exact_values():
    chance, normal = 1e-3, np.random.default_rng(0).normal(size=(12, 4000, 6))
    z = stats.norm.isf(chance)
    gaussian = integrate.quad(
        lambda f: stats.norm.pdf(f) * stats.norm.sf(2 * z - 3**0.5 * f) ** 5, 0, 9
    )
    logistic = sum(
        (-1) ** k * special.comb(5, k) * np.expm1(k**0.5 * np.log1p(-chance)) for k in range(6)
    )
    uniform = [
        special.ndtr((normal[..., :5] + 3**0.5 * normal[..., 5:]) / 2),
        copulas.Logistic(0.5, 5).sample(0, (12, 4000)),
    ]
    options = {"quantile": 0.9, "margin_quantile": 0.9, "replicates": None}
    found = evt.fit_conditional(-np.log1p(-np.array(uniform)), 0, **options).sf(
        [-np.log(chance)] * 5
    )
    ratios = np.median(found, axis=1) / [gaussian[0], logistic]
    assert np.all((ratios > 0.4) & (ratios < 1.5))


@pytest.mark.long
def test_an_interval_holds_the_chance_and_turns_into_periods():
    levels = {"NO": 420, "PM10": 100}
    lower, upper = fitted().interval(levels, replicates=200)
    counted = stats.binomtest(int(((leeds()["NO"] > 420) & (leeds()["PM10"] > 100)).sum()), 532)
    assert lower < fitted().sf(levels) < upper
    close(upper - lower, np.ptp(counted.proportion_ci()), 0.4)
    periods = fitted().interval(levels, what="return_period", replicates=200)
    close(periods, 1 / (120 * np.array([upper, lower])))


def test_a_condition_outside_the_model_is_invalid():
    with pytest.warns(evt.StatusWarning, match="only from the fit's own quantile"):
        found = fitted().conditional_mean(beyond=100, replicates=None)
    assert np.all(found.status == Status.INVALID)
    with pytest.warns(evt.StatusWarning, match="only from the fit's own quantile"):
        assert np.isnan(fitted().sample(0, (100_000,), quantile=0.6)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.sf(1, 2), "5 columns"),
        (lambda fit: fit.sf({"CO": 2}), "no column"),
        (lambda fit: fit.sample(0, 5, quantile=0.9, beyond=300), "takes the place"),
        (lambda fit: fit.sample(0, 5, given="any", beyond=300), "one column"),
        (lambda fit: fit.sample(0, 5, quantile=[0.9, 0.99]), "one quantile"),
        (lambda fit: fit.conditional_quantile(95), "between 0 and 1"),
        (lambda fit: fit.probability(lambda event: event > 3), "one True or False"),
        (lambda fit: fit.probability(lambda event: event.sum()), "one True or False"),
        (lambda fit: fit.probability(lambda event: event[0] > 3 and event[1] > 3), "with &"),
        (lambda fit: fit.probability(lambda event: event[7] > 3), "no column"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fitted())


@pytest.mark.long
@ignore_statuses
def test_the_bias_of_the_mean_for_student_t_pairs_is_as_the_manual_says():
    rng, law = np.random.default_rng(0), stats.t(4)
    z = rng.normal(size=(100, 4000, 2))
    z[..., 1] = 0.6 * z[..., 0] + 0.8 * z[..., 1]
    pairs = z / np.sqrt(rng.chisquare(4, (100, 4000, 1)) / 4)
    truth = 0.6 * law.expect(lambda x: x, lb=law.isf(0.005), conditional=True)
    for quantile, share in [(0.7, 0.87), (0.9, 0.96)]:
        levels = {"quantile": quantile, "margin_quantile": quantile, "replicates": None}
        fit = evt.fit_conditional(pairs, 0, **levels)
        means = fit.conditional_mean(quantile=0.995, replicates=None).value[:, 1]
        close(np.median(means) / truth, share, 0, 0.01)
