"""The intervals of joint chances."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxevt as evt
from tests.support.checks import close

PAIRS = np.array(evt.GEV(0.0, 1.0, 0.1).ppf(evt.copulas.Logistic(0.6).sample(3, (120,))))
pytestmark = pytest.mark.slow


def margins(p):
    return stats.genextreme(-p[[2, 5]], p[[0, 3]], p[[1, 4]])


def loglik(p):
    """Of the logistic model, in its exponential margins t."""
    t, r = -margins(p).logcdf(PAIRS), 1 / p[6]
    total = np.sum(t**r, axis=1)
    density = -(total ** p[6]) + (p[6] - 2) * np.log(total) + np.log(total ** p[6] + r - 1)
    return density.sum() + np.sum((r - 1) * np.log(t) + t + margins(p).logpdf(PAIRS))


def log_chance(p):
    t = -margins(p).logcdf(4.0)
    return np.log(1 - np.exp(-t).sum() + np.exp(-(np.sum(t ** (1 / p[6])) ** p[6])))


def test_the_bounds_are_those_of_the_profile_likelihood():
    fit = evt.fit_bivariate_gev(PAIRS)
    start = np.append(np.transpose(fit.margins), fit.copula.alpha)
    close(loglik(start), fit.loglik)
    root, fall = np.linalg.cholesky(fit.cov), stats.chi2(1).ppf(0.95) * (1 + 2 / 120) / 2

    def least(sign, fall):
        edge = {
            "type": "ineq",
            "fun": lambda s: loglik(start + root @ s) - float(fit.loglik) + fall,
        }
        return optimize.minimize(
            lambda s: sign * log_chance(start + root @ s), np.zeros(7), constraints=edge
        ).fun

    expected = least(1, fall), -least(-1, fall * (1 + 1.3 / 120**0.5) ** 2)
    close(fit.exceedance_probability(4.0, 4.0).interval(), np.exp(expected), 2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bounds_of_a_slope_are_where_the_likelihood_without_it_has_fallen(sign):
    """To take a slope out of the data is to hold it there."""
    time, tail = np.linspace(0, 2, 120), ["upper", "upper" if sign > 0 else "lower"]
    pairs = PAIRS * [1, sign] + np.outer(time, [0, 1])
    fit = evt.fit_bivariate_gev(pairs, covariates={"loc": {1: time}}, tail=tail)
    bounds = fit.slopes[1]["loc"].interval()
    assert bounds.method == "profile"
    assert bounds.lower < fit.slopes[1]["loc"].value < bounds.upper
    held = evt.fit_bivariate_gev(
        pairs - np.array(bounds)[..., None] * np.outer(time, [0, 1]), tail=tail
    )
    close(2 * (fit.loglik - held.loglik), [stats.chi2(1).ppf(0.95) * (1 + 4 / 120)] * 2, 1e-3)
    close(fit.without_data().slopes[1]["loc"].interval(), bounds, 0.05)


def test_a_period_is_the_reverse_of_its_chance():
    fit = evt.fit_bivariate_gev(PAIRS)
    chance, period = (
        ask(4.0, 4.0, event="or") for ask in (fit.exceedance_probability, fit.return_period)
    )
    close([chance.value, period.value], [1 - fit.cdf(4.0, 4.0), 1 / chance.value])
    close(period.interval(), 1 / np.array(chance.interval())[::-1])


def test_the_data_can_be_dropped_and_given_back():
    fit = evt.fit_bivariate_gev(PAIRS)
    bare = fit.without_data()
    assert bare.exceedance_probability(4.0, 4.0).interval().method == "simulation"
    close(bare.with_data(PAIRS).interval(4.0, 4.0), fit.interval(4.0, 4.0))
    with pytest.raises(ValueError, match="not the data"):
        bare.with_data(PAIRS + 1)


@pytest.mark.parametrize("fitter", [evt.fit_bivariate_gev, evt.fit_copula])
def test_copies_within_a_cluster_add_no_information(fitter):
    rows = np.arange(len(PAIRS))
    once = fitter(PAIRS, clusters=rows)
    twice = fitter(np.concatenate([PAIRS] * 2), clusters=np.tile(rows, 2))
    close(twice.se["alpha"], once.se["alpha"], 0.03)


def test_a_fit_to_ranks_knows_its_data():
    bare = evt.fit_copula(PAIRS).without_data()
    assert bare.with_data(np.exp(PAIRS[::-1]))._table() is not None
    with pytest.raises(ValueError, match="not the data"):
        bare.with_data(np.c_[PAIRS[:, 0], np.roll(PAIRS[:, 1], 1)])


def test_with_clusters_only_the_data_gives_an_interval():
    fit = evt.fit_bivariate_gev(PAIRS, clusters=np.arange(120) // 2)
    with pytest.raises(ValueError, match="with_data"):
        fit.without_data().exceedance_probability(4.0, 4.0).interval()
    with pytest.raises(ValueError, match="only the profile"):
        fit.interval(4.0, 4.0, replicates=100)
    close(fit.without_data().with_data(PAIRS).interval(4.0, 4.0), fit.interval(4.0, 4.0))


def test_the_answers_at_points_carry_their_labels():
    fit = evt.fit_bivariate_gev(PAIRS, covariates={"loc": pd.Series(np.arange(120.0), name="year")})
    chances = fit.at({"year": [0, 119]}).exceedance_probability(4.0, 4.0).to_frame()
    assert (chances.index.name, list(chances.index)) == ("year", [0, 119])
