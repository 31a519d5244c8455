"""L-moments and the fits by them, against SciPy, lmoments3 and published values."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxevt as evt
from jaxevt import distributions as laws
from tests.support.checks import close, directional_difference, ignore_rounding, ignore_statuses
from tests.support.contract import law_in_the_docs
from tests.support.data import gev_draws, local_table
from tests.support.optional import lmoments3

pytestmark = pytest.mark.slow

# Each shipped law, with SciPy's.
MEMBERS = [
    (laws.GEV(10, 2, 0.1), stats.genextreme(-0.1, 10, 2)),
    (laws.GPD(10, 2, -0.2), stats.genpareto(-0.2, 10, 2)),
    (laws.GeneralizedLogistic(10, 2, 0.2), stats.fisk(5, 0, 10)),
    (laws.LogNormal3(10, 2, 0.5), stats.lognorm(0.5, 6, 4)),
    (laws.PearsonIII(10, 2, -1.2), stats.pearson3(-1.2, 10, 2)),
    (laws.Kappa(10, 2, 0.1, 0.4), stats.kappa4(0.4, -0.1, 10, 2)),
    (laws.Normal(-3e4, 2), stats.norm(-3e4, 2)),
    (laws.Logistic(0, 1e-3), stats.logistic(0, 1e-3)),
    (laws.StudentT(5, 10, 2), stats.t(5, 10, 2)),
    (laws.Exponential(700), stats.expon(0, 700)),
    (laws.Gamma(2.5, 300), stats.gamma(2.5, 0, 300)),
    (laws.LogNormal(0.7, 1e-2), stats.lognorm(0.7, 0, 1e-2)),
    (laws.Weibull(3, 5e3), stats.weibull_min(3, 0, 5e3)),
    (laws.Pareto(6, 40), stats.pareto(6, 0, 40)),
    (laws.Frechet(5, 40), stats.invweibull(5, 0, 40)),
    (laws.Burr(3, 2, 40), stats.burr12(3, 2, 0, 40)),
    (laws.Beta(2, 5), stats.beta(2, 5)),
    (laws.FisherF(5, 14), stats.f(5, 14)),
    (laws.LogGamma(4, 8), stats.make_distribution(stats.gamma)(a=4)),
    (laws.NormalMaximum(6, 3), stats.order_statistic(3 * stats.Normal(), r=6, n=6)),
]
# Their quantiles are found by a search, which takes long to compile.
BY_SEARCH = (laws.Gamma, laws.FisherF, laws.LogGamma, laws.StudentT, laws.Beta)


def quantile_function(law, peer):
    if isinstance(law, laws.LogGamma):
        return lambda p: np.exp(peer.icdf(p) / 8)
    return getattr(peer, "ppf", None) or peer.icdf


def by_quadrature(ppf, order=4):
    def moment(r):
        middle = ppf(0.5)
        found = integrate.quad(lambda p: (ppf(p) - middle) * special.eval_sh_legendre(r, p), 0, 1)
        return found[0] + middle * (r == 0)

    values = np.array([moment(r) for r in range(order)])
    return np.r_[values[:2], values[2:] / values[1]]


def test_sample_lmoments_are_scipys_whatever_the_gaps_and_order():
    x = 1e6 + gev_draws((5, 40))
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan
    expected = [stats.lmoment(row[~np.isnan(row)] - 1e6, range(1, 9)) for row in x]
    close(evt.lmoments(pd.DataFrame(x.T), 8) - np.eye(8)[0] * 1e6, expected, 1e-6, 1e-8)


def test_the_l_scale_is_half_the_mean_distance():
    x = gev_draws(15)
    close(evt.lmoments(x, 2)[1], np.mean([abs(a - b) for a, b in itertools.combinations(x, 2)]) / 2)


def test_what_a_series_cannot_give_is_nan():
    with pytest.warns(evt.StatusWarning, match="TOO_FEW.*DEGENERATE.*INVALID"):
        found = evt.lmoments([[1, 3], [2, 2, 2, 2], [1, 2, 3, np.inf], []])
    close(found, [[2, 1, np.nan, np.nan], [2, 0, np.nan, np.nan]] + [[np.nan] * 4] * 2, gaps=True)
    with pytest.warns(evt.StatusWarning):
        assert np.isnan(evt.lmoments(evt.GEV(0, 1, 1.2))).all()


def test_every_shipped_law_is_listed():
    shipped = {getattr(laws, name) for name in laws.__all__}
    shipped = {c for c in shipped if isinstance(c, type) and issubclass(c, evt.Distribution)}
    others = {evt.Distribution, laws.Reflected, laws.LogPearsonIII}
    assert shipped - others == {type(law) for law, _ in MEMBERS}


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize(
    ("law", "peer"),
    [
        pytest.param(
            law,
            peer,
            id=type(law).__name__,
            marks=pytest.mark.long if isinstance(law, BY_SEARCH) else (),
        )
        for law, peer in MEMBERS
    ],
)
def test_a_fit_has_the_samples_lmoments_and_its_errors_are_their_spread(law, peer):
    ppf, size = quantile_function(law, peer), len(jax.tree.leaves(law))
    close(evt.lmoments(law), by_quadrature(ppf), 1e-6, 1e-7)
    grid = special.ndtr(z := np.linspace(-5.5, 5.5, 1000))
    x = np.interp(np.random.default_rng(0).normal(size=(150, 3000)), z, ppf(grid))
    fit = evt.fit_distribution(x, family=type(law), method="lmoments")
    places = [0, 1, 3] if isinstance(law, laws.StudentT) else list(range(size))
    own = np.asarray(evt.lmoments(type(law)(*(values[0] for values in fit.params))))
    close(own[places], stats.lmoment(x[0])[places], 1e-6, 1e-8)
    close(np.median(fit.se, axis=1), np.std(fit.params, axis=1), 0.25)


@pytest.mark.parametrize("shape", [-6, -1e-9, 0, 0.01, 2, 4])
def test_pearson_lmoments_through_the_whole_range_of_skewness(shape):
    a = 4 / max(abs(shape), 1e-4) ** 2
    t3 = np.sign(shape) * (6 * special.betainc(a, 2 * a, 1 / 3) - 3) * (abs(shape) > 1e-4)
    l2 = special.poch(a, 0.5) / np.sqrt(np.pi * a)
    close(evt.lmoments(laws.PearsonIII(0, 1, shape), 3), [0, l2, t3], 1e-5, 1e-7)


def test_moose_river():
    x = local_table("b17c_ex1_moose")["recorded"]
    close(evt.lmoments(x), [2248.17647, 420.649693, 0.2160664, 0.1495710], 1e-6)
    levels = {laws.GEV: 4955.575, laws.GeneralizedLogistic: 5161.414, laws.LogPearsonIII: 4994.299}
    for family, level in levels.items():
        fit = evt.fit_distribution(x, family=family, method="lmoments")
        close(fit.return_level(100).value, level, 3e-6)
    close(fit.params, [3.328623, 0.1418304, 0.3891439], 5e-5)
    logs = stats.pearson3(fit.params.shape, *fit.params[:2]).logpdf(np.log10(x))
    close(fit.loglik, np.sum(logs - np.log(x * np.log(10))))


def test_kappa_against_lmoments3_and_scipy():
    x = gev_draws(200)
    expected = lmoments3.kap.lmom_fit(x)
    law = evt.fit_distribution(x, family=laws.Kappa, method="lmoments").dist
    close(
        jax.tree.leaves(law),
        [expected[n] for n in ("loc", "scale")] + [-expected["k"], expected["h"]],
        1e-4,
    )
    for shape, h in itertools.product((-0.3, 0.0, 0.2), (-1.0, -0.4, 0.0, 0.7, 1.5)):
        if shape == 0 > h:  # where SciPy's quantiles are NaN
            continue
        law, peer = laws.Kappa(10, 2, shape, h), stats.kappa4(h, -shape, 10, 2)
        x = peer.ppf(p := np.array([1e-3, 0.3, 0.9, 0.9999]))
        close([law.ppf(p), law.isf(1 - p)], [x, x], 1e-8)
        close(
            [law.logpdf(x), law.logcdf(x), law.logsf(x)],
            [peer.logpdf(x), np.log(p), np.log1p(-p)],
            1e-6,
        )
        close(law.support(), peer.support(), 1e-9, 1e-12)
        close(law.cdf(np.add(law.support(), [-1, 1])), [0, 1])


def test_fixed_values_a_lower_tail_and_a_law_of_ones_own():
    x = gev_draws(300) - 5
    l1, l2 = stats.lmoment(x, [1, 2])
    floored = evt.fit_distribution(x, family=laws.GPD, method="lmoments", fixed={"loc": 0})
    close(floored.params, [0, l1 * (l1 / l2 - 1), 2 - l1 / l2], 1e-7)
    centred = evt.fit_distribution(x, family=laws.Normal, method="lmoments", fixed={"loc": 1})
    close(centred.params, [1, l2 * np.sqrt(np.pi)], 1e-7)
    high = evt.fit_distribution(x, family=laws.LogNormal3, method="lmoments")
    low = evt.fit_distribution(-x, family=laws.LogNormal3, method="lmoments", tail="lower")
    close(low.return_level(50).value, -high.return_level(50).value)
    close(low.return_level(50).se, high.return_level(50).se)
    own = evt.fit_distribution(10 * x, family=law_in_the_docs(), method="lmoments")
    close(evt.lmoments(own.dist, 2), [10 * l1, 10 * l2], 1e-6)


@ignore_statuses
@ignore_rounding
@pytest.mark.long
def test_lmoments_that_no_member_has_and_gradients():
    def fit(x):
        return evt.fit_distribution(x, family=laws.GeneralizedLogistic, method="lmoments")

    x = np.stack([gev_draws(30), np.r_[np.ones(29), 5]])
    assert fit(x).status.tolist() == [evt.Status.OK, evt.Status.BOUNDARY]
    assert (
        evt.fit_distribution(-x[0], family=laws.Gamma, method="lmoments").status
        == evt.Status.BOUNDARY
    )

    def total(x):
        return np.float64(1) * jax.numpy.nansum(jax.numpy.stack([*fit(x).params, *fit(x).se]))

    gradient, direction = jax.grad(total)(x), np.stack([np.sin(np.arange(30)), np.zeros(30)])
    close(gradient[1], 0)
    close(np.sum(gradient * direction), directional_difference(total, x, direction), 1e-5)
