import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxevt import copulas as c
from tests.support.checks import close

POINTS = np.array([[0.2, 0.7], [0.45, 0.5], [0.93, 0.9], [0.05, 0.1]])


def extreme(stdf):
    return lambda u, v: mp.exp(-stdf(-mp.log(u), -mp.log(v)))


def frank(t):
    return lambda u, v: -mp.log(1 + mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t


def clayton(u, v):
    return (u**-2 + v**-2 - 1) ** -0.5


def husler_reiss(x, y):
    return x * mp.ncdf(1 / 1.5 + 0.75 * mp.log(x / y)) + y * mp.ncdf(1 / 1.5 + 0.75 * mp.log(y / x))


def extremal_t(x, y):
    def cdf(ratio):  # with df = 1 the t law has 2 degrees of freedom, and a closed form
        z = mp.sqrt(2 / mp.mpf(0.75)) * (ratio - 0.5)
        return 0.5 + z / (2 * mp.sqrt(2 + z**2))

    return x * cdf(x / y) + y * cdf(y / x)


EXACT = {
    "fgm": (c.FGM(-1), lambda u, v: u * v * (1 - (1 - u) * (1 - v))),
    "amh": (c.AliMikhailHaq(-1), lambda u, v: u * v / (1 + (1 - u) * (1 - v))),
    "amh+": (c.AliMikhailHaq(0.75), lambda u, v: u * v / (1 - 0.75 * (1 - u) * (1 - v))),
    "benth-kettler": (c.BenthKettler(0.1), lambda u, v: u * v + 0.8 * min(u, 1 - u) * v * (1 - v)),
    "frank": (c.Frank(5), frank(5)),
    "frank-": (c.Frank(-3), frank(-3)),
    "frank0": (c.Frank(0), lambda u, v: u * v),
    "clayton": (c.Clayton(2), clayton),
    "survival": (c.Survival(c.Clayton(2)), lambda u, v: u + v - 1 + clayton(1 - u, 1 - v)),
    "logistic": (c.Logistic(0.5), extreme(mp.hypot)),
    "asymmetric": (
        c.AsymmetricLogistic(0.5, 0.75, 0.5),
        extreme(lambda x, y: x / 4 + y / 2 + mp.hypot(0.75 * x, y / 2)),
    ),
    "galambos": (c.Galambos(2), extreme(lambda x, y: x + y - (x**-2 + y**-2) ** -0.5)),
    "husler-reiss": (c.HuslerReiss(1.5), extreme(husler_reiss)),
    "mixed": (c.Mixed(0.75), extreme(lambda x, y: x + y - 0.75 * x * y / (x + y))),
    "extremal-t": (c.ExtremalT(0.5, 1), extreme(extremal_t)),
}
COSTS = dict.fromkeys(["amh+", "frank-", "asymmetric", "husler-reiss"], pytest.mark.slow) | {
    "extremal-t": pytest.mark.long
}


def assert_draws_follow(copula, n=20_000):
    draws = np.asarray(copula.sample(1, (n,)))
    for margin in draws.T:
        assert stats.kstest(margin, "uniform").pvalue > 1e-3
    close(np.mean(np.all(draws[:, None] <= POINTS, -1), 0), copula.cdf(POINTS), 0, 2 / np.sqrt(n))
    close(stats.kendalltau(*draws.T).statistic, copula.kendall_tau, 0, 2 / np.sqrt(n))
    close(stats.spearmanr(draws).statistic, copula.spearman_rho, 0, 3 / np.sqrt(n))


@pytest.mark.parametrize("name", [pytest.param(name, marks=COSTS.get(name, ())) for name in EXACT])
@mp.workdps(120)
def test_against_mpmath(name):
    copula, cdf = EXACT[name]

    def exact(orders):
        return np.array([float(mp.diff(cdf, list(map(mp.mpf, point)), orders)) for point in POINTS])

    close(copula.cdf(POINTS), exact((0, 0)))
    close(copula.sf(POINTS), 1 - POINTS.sum(1) + exact((0, 0)))
    close(copula.conditional_cdf(POINTS), exact((1, 0)))
    close(copula.pdf(POINTS), exact((1, 1)))
    close(copula.cdf([[0, 0.3], [1, 0.3], [0.3, 2], [1, 1]]), [0, 0.3, 0.3, 1])
    assert_draws_follow(copula)

    # The stated indices against the joint tail at t, t / 10 and t / 100.
    levels = mp.mpf("1e-12") / np.array([1, 10, 100])
    tail = [2 * t - 1 + cdf(1 - t, 1 - t) for t in levels]
    close(copula.chi, float(tail[0] / levels[0]), 1e-9, 1e-9)
    slopes = [mp.log10(tail[i] / tail[i + 1]) for i in (0, 1)]
    close(copula.eta, float(1 / slopes[0]))
    order = round(1 / float(copula.eta))
    if name != "frank0":
        close(copula.tau, float(mp.log10((slopes[0] - order) / (slopes[1] - order))), 1e-6)


@pytest.mark.parametrize("rho", [-0.9, 0.5])
@pytest.mark.parametrize("df", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_elliptical_against_scipy(rho, df):
    shape = [[1, rho], [rho, 1]]
    copula = c.StudentT(rho, df) if df else c.Gaussian(rho)
    margin = stats.t(df) if df else stats.norm
    joint = stats.multivariate_t(shape=shape, df=df) if df else stats.multivariate_normal(cov=shape)
    x = margin.ppf(POINTS)
    close(copula.logpdf(POINTS), joint.logpdf(x) - margin.logpdf(x).sum(1))

    def conditional(u, v):
        x, y = margin.ppf([u, v])
        spread = np.sqrt((1 - rho**2) * ((df + x**2) / (df + 1) if df else 1))
        return (stats.t(df + 1) if df else stats.norm).cdf((y - rho * x) / spread)

    close(copula.conditional_cdf(POINTS), [conditional(*point) for point in POINTS])
    points = np.vstack([POINTS[:3], [1e-4, 1e-4]])
    exact = [integrate.quad(conditional, 0, u, (v,), epsabs=0, epsrel=1e-9)[0] for u, v in points]
    close(copula.cdf(points), exact, 1e-7)
    assert_draws_follow(copula)


@pytest.mark.slow
def test_strong_dependence_stays_accurate():
    with mp.workdps(80):
        close(c.Frank(90).cdf(POINTS), [float(frank(90)(*map(mp.mpf, p))) for p in POINTS])
    close(c.Logistic([0.02, 0.5, 1]).kendall_tau, [0.98, 0.5, 0], 1e-7, 1e-12)
    assert_draws_follow(c.Galambos(40))
    close(c.Clayton(2).joint_tail([1e-9, 1e-9]), 3e-18, 1e-7)
    close(c.Frank(np.float32(-60)).cdf(np.float32([0.9, 0.9])), 0.8, 1e-5)


def test_tails_at_a_level():
    close(c.Logistic(0.5).chi_at([0.3, 0.9]), 2 - np.sqrt(2))
    close(c.Independence().chibar_at(0.9), 0, 0, 1e-12)
    close(c.BenthKettler(-1 / 8).tail_ratio([0.5, 0.3], 0.01), 0.5 * 0.3**2)
    # Clayton's copula is its own lower-tail copula at every level.
    survival = c.Survival(c.Clayton(2))
    close(survival.upper_tail_cdf(POINTS, 0.1), survival.cdf(POINTS))


@pytest.mark.parametrize(
    ("copula", "atoms"),
    [
        (c.Logistic(0.99), [0, 0]),
        (c.AsymmetricLogistic(0.5, 0.75, 0.5), [0.5, 0.25]),
        (c.HuslerReiss(0.05), [0, 0]),
        (c.Mixed(0.75), [0.25, 0.25]),
        pytest.param(
            c.ExtremalT(0.5, 3),
            [stats.t(4).cdf(-0.5 * np.sqrt(4 / 0.75))] * 2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_spectral_atoms(copula, atoms):
    close(copula.spectral_atoms, atoms, 1e-7, 1e-9)


def test_the_spectral_measure_gives_back_pickands_function():
    copula, t = c.AsymmetricLogistic(0.5, 0.75, 0.5), 0.3
    w = (np.arange(20_000) + 0.5) / 20_000
    density, (at_zero, at_one) = copula.spectral_density(w), copula.spectral_atoms
    inside = np.mean(np.maximum(w * (1 - t), (1 - w) * t) * density)
    close(copula.pickands([0, t, 1]), [1, inside + at_zero * t + at_one * (1 - t), 1], 1e-7)
    close(copula.spectral_cdf([0.5, 1]), [at_zero + density[:10_000].mean() / 2, 2], 1e-7)
    close(copula.exponent_measure(2, 2), copula.extremal_coefficient / 2)


@pytest.mark.slow
def test_more_variables():
    point = np.array([0.5, 0.8, 0.7])
    linear = c.MaxLinear([[1, 1, 0, 2], [0, 1, 1, 0], [3, 0, 1, 0]])
    close(linear.extremal_coefficient, 0.75 + 0.5 + 0.5 + 0.5)
    logistic = c.Logistic(0.4, d=3)
    for copula in (logistic, linear, c.Independence(3), c.Survival(logistic)):
        draws = copula.sample(0, (600_000,))
        close(np.mean(np.all(draws <= point, axis=1)), copula.cdf(point), 0, 0.002)

    def cdf(*u):
        return mp.exp(-(sum((-mp.log(v)) ** 2.5 for v in u) ** 0.4))

    with mp.workdps(40):
        close(logistic.pdf(point), float(mp.diff(cdf, list(point), (1, 1, 1))))


@pytest.mark.parametrize(
    "law",
    [
        c.SharedFactor(1),
        c.RandomScale(4, 2),
        c.RandomScale(1, 4),
        c.NoisyMultiple(alpha=1),
        pytest.param(c.AbsoluteT(0.2, 2), marks=pytest.mark.optimised),
    ],
)
def test_heavy_tailed_models_know_their_chi(law):
    x = np.asarray(law.sample(0, (1_000_000,)))
    close(np.all(x > np.quantile(x, 0.998, axis=0), axis=1).sum() / 2000, law.chi, 0, 0.035)


def test_parameters_broadcast_are_checked_and_have_gradients():
    assert c.Frank(np.ones(3, np.float32)).sample(0, (5,)).shape == (5, 3, 2)
    assert c.Logistic(np.float32(0.5)).sample(0, (5,)).dtype == np.float32
    with pytest.raises(ValueError, match=r"alpha must be in \(0, 1\]"):
        c.Logistic(2.0)
    with pytest.raises(ValueError, match=r"\(\.\.\., 2\)"):
        c.Frank(1).cdf([0.1, 0.2, 0.3])
    close(jax.grad(lambda theta: c.Frank(theta).cdf([0.2, 0.7]))(0.0), 0.2 * 0.7 * 0.8 * 0.3 / 2)
