"""The flood-frequency laws against SciPy and mpmath, and through their limiting shapes."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from jaxevt.distributions import GeneralizedLogistic, LogNormal3, LogPearsonIII, PearsonIII
from tests.support.checks import close

pytestmark = pytest.mark.slow
P = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.9999])
PEERS = {
    GeneralizedLogistic: lambda k: (
        stats.fisk(1 / k, 10 - 2 / k, 2 / k) if k else stats.logistic(10, 2)
    ),
    LogNormal3: lambda k: stats.lognorm(k, 10 - 2 / k, 2 / k) if k else stats.norm(10, 2),
    PearsonIII: lambda k: stats.pearson3(k, 10, 2),
}
each_law = pytest.mark.parametrize("family", PEERS)


@each_law
def test_against_scipy(family):
    for shape in (0.0, 0.05, 0.4, 1.3):
        law, mirrored, peer = family(10, 2, shape), family(-10, 2, -shape), PEERS[family](shape)
        x = peer.ppf(P)
        for name, opposite in (("logpdf", "logpdf"), ("logcdf", "logsf"), ("logsf", "logcdf")):
            close(getattr(law, name)(x), getattr(peer, name)(x), 1e-7)
            close(getattr(mirrored, opposite)(-x), getattr(peer, name)(x), 1e-7)
        close([law.ppf(P), law.isf(1 - P), -mirrored.isf(P)], [x] * 3, 1e-8, 1e-9)
        if shape < 0.5:
            close([law.mean(), -mirrored.mean()], [peer.mean()] * 2, 1e-9)
            close([law.var(), mirrored.var()], [peer.var()] * 2, 1e-8)


@each_law
def test_off_the_support(family):
    law = family(10, 2, 0.8)
    end = 5.0 if family is PearsonIII else 7.5
    close(law.support(), [end, np.inf])
    x = np.array([-np.inf, end - 1, np.inf, np.nan])
    close(
        [law.cdf(x), law.sf(x), law.pdf(x)],
        [[0, 0, 1, np.nan], [1, 1, 0, np.nan], [0, 0, 0, np.nan]],
        gaps=True,
    )
    assert jax.grad(lambda shape: family(10, 2, shape).cdf(end - 1))(0.8) == 0


@each_law
@pytest.mark.parametrize(("name", "at"), [("logpdf", 13.0), ("logcdf", 7.0), ("isf", 0.01)])
def test_derivatives_pass_through_shape_zero(family, name, at):
    def value(shape):
        return getattr(family(10, 2, shape), name)(at)

    h = 1e-3
    down, middle, up = (value(shape) for shape in (-h, 0.0, h))
    both = jax.jit(jax.value_and_grad(jax.grad(value)))
    for shape in (0.0, 1e-12, -1e-7):
        close(both(shape), [(up - down) / (2 * h), (up - 2 * middle + down) / h**2], 1e-4, 1e-6)


def test_pearson_probabilities_far_out_and_at_any_skewness():
    skew, p = np.meshgrid([0.02, 0.3, 0.59, 0.61, 1, 2, 4], [1e-200, 1e-9, 0.05, 0.45, 0.55, 0.99])
    law = PearsonIII(0, 1, skew)
    x = np.asarray(law.isf(p))
    with mpmath.workdps(40):
        above = [
            mpmath.gammainc(a := 4 / mpmath.mpf(g) ** 2, a + z * mpmath.sqrt(a), regularized=True)
            for g, z in zip(skew.flat, x.flat, strict=True)
        ]
        close(law.logsf(x).ravel(), [float(mpmath.log(q)) for q in above], 1e-9)
        close(law.logcdf(x).ravel(), [float(mpmath.log1p(-q)) for q in above], 1e-8)
    close(law.sf(x), p, 1e-7)


def test_log_pearson_is_pearson_in_the_decimal_log():
    law, peer = LogPearsonIII(3, 0.25, -0.4), stats.pearson3(-0.4, 3, 0.25)
    x = 10 ** peer.ppf(P)
    close(law.ppf(P), x, 1e-8)
    close(law.pdf(x), peer.pdf(np.log10(x)) / (x * np.log(10)), 1e-8)
    close(law.cdf([-1, 0, *x]), [0, 0, *P], 1e-7)


@pytest.mark.parametrize("family", [*PEERS, LogPearsonIII])
def test_samples_follow_the_law(family):
    law = family(1, 0.2, np.array([-0.7, 0, 1e-6, 0.01, 1.5]))
    uniform = np.asarray(law.cdf(law.sample(0, 4000)))
    assert stats.kstest(uniform, "uniform").pvalue.min() > 0.001
