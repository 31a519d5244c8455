import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxevt import distributions as laws
from tests.support.checks import close, directional_difference

pytestmark = pytest.mark.slow
PAIRS = {
    "pareto": (laws.Pareto(2.5, 3), stats.pareto(2.5, scale=3), 0.4),
    "frechet": (laws.Frechet(2, 3), stats.invweibull(2, scale=3), 0.5),
    "burr": (laws.Burr(2, 1.5), stats.burr12(2, 1.5), 1 / 3),
    "t": (laws.StudentT(4, 1, 2), stats.t(4, 1, 2), 0.25),
    "normal": (laws.Normal(1, 2), stats.norm(1, 2), 0),
    "exponential": (laws.Exponential(2), stats.expon(scale=2), 0),
    "weibull": (laws.Weibull(0.7, 2), stats.weibull_min(0.7, scale=2), 0),
    "logistic": (laws.Logistic(1, 2), stats.logistic(1, 2), 0),
    "gamma": (laws.Gamma(2.5, 2), stats.gamma(2.5, scale=2), 0),
    "lognormal": (laws.LogNormal(0.5, 2), stats.lognorm(0.5, scale=2), 0),
    "f": (laws.FisherF(6, 4), stats.f(6, 4), 0.5),
    "beta": (laws.Beta(2, 3), stats.beta(2, 3), -1 / 3),
}


@pytest.mark.parametrize("name", PAIRS)
def test_against_scipy(name):
    ours, theirs, shape = PAIRS[name]
    p = np.array([0, 1e-12, 0.01, 0.3, 0.5, 0.9, 1])
    close(ours.ppf(p), theirs.ppf(p), 1e-9)
    close(theirs.sf(ours.isf(p[2:])), p[2:], 1e-9)
    close(theirs.sf(ours.isf(p[:2])), p[:2], 1e-8)
    x = np.append(theirs.isf(p[1:-1]), [-5, 2e3])
    for method in ("logpdf", "cdf", "sf"):
        close(getattr(ours, method)(x), getattr(theirs, method)(x), 1e-9)
    assert stats.kstest(ours.sample(0, (5000,)), theirs.cdf).pvalue > 0.01
    close(ours.shape, shape)
    # The lognormal's local shape has a term in log log n, so only the documented 0.01 holds.
    close(
        laws.domain_of_attraction(ours.logsf).shape, shape, 0, 0.01 if name == "lognormal" else 2e-3
    )


def test_log_gamma_and_the_maximum_of_normals():
    close(laws.LogGamma(2, 3).sf(5.0), stats.gamma(2, scale=1 / 3).sf(np.log(5)))
    largest = laws.NormalMaximum(2, 3)
    close([largest.mean(), largest.var()], [3 / np.sqrt(np.pi), 9 * (1 - 1 / np.pi)])
    close(
        [largest.pdf(1), largest.sf(1)],
        [stats.skewnorm(1, 0, 3).pdf(1), stats.skewnorm(1, 0, 3).sf(1)],
    )


def test_student_t_over_degrees_of_freedom():
    df, p = np.array([[0.5], [1], [30], [2000]]), np.array([1e-100, 1e-5, 0.06, 0.49999])
    close(stats.t(df).cdf(laws.StudentT(df).ppf(p))[1:], np.tile(p, (3, 1)), 1e-9)
    close(laws.StudentT(df).cdf(-1.7), stats.t(df).cdf(-1.7), 1e-10)
    slope = jax.grad(lambda df: laws.StudentT(df).ppf(0.9))(4.0)
    close(slope, directional_difference(lambda df: stats.t(df).ppf(0.9), 4.0, 1), 1e-6)


@pytest.mark.parametrize(
    ("logsf", "domain", "shape"),
    [
        (lambda x: -3 * jnp.log(x), "frechet", 1 / 3),
        (lambda x: jnp.log1p(-x), "weibull", -1),
        (lambda x: laws.Normal().logsf(jnp.log(x)), "gumbel", 0),
        (lambda x: -1 / (1 - x) + 0 * jnp.log(1 - x), "gumbel", 0),
    ],
)
def test_domains_of_formulas(logsf, domain, shape):
    found = laws.domain_of_attraction(logsf)
    assert found.domain == domain
    close(found.shape, shape, 0, 5e-3)


def test_norming_constants_of_the_normal_law():
    n = np.array([10, 1e6])
    loc, scale, shape = laws.norming_constants(laws.Normal().logsf, n)
    close(loc, stats.norm.isf(1 / n))
    close(scale, 1 / (n * stats.norm.pdf(loc)))
    close(shape, loc * scale - 1, 1e-7)
