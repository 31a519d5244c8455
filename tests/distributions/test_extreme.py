import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from tests.support.checks import close

pytestmark = pytest.mark.slow
mp.mp.dps = 400
SHAPES = np.array([-0.9, -0.3, -1e-3, -1e-9, 0.0, 1e-12, 1e-5, 0.02, 0.4, 0.95])
each_family = pytest.mark.parametrize("family", [evt.GEV, evt.GPD])


def exact(family, name, x, loc, scale, shape):
    x, loc, scale, shape = map(mp.mpf, (x, loc, scale, shape))
    gev = family is evt.GEV
    if name in ("ppf", "isf"):
        p = x if name == "ppf" else 1 - x
        y = -mp.log(-mp.log(p)) if gev else -mp.log(1 - p)
        return loc + scale * (mp.expm1(shape * y) / shape if shape else y)
    z = (x - loc) / scale
    y = mp.log1p(shape * z) / shape if shape else z
    cdf = mp.exp(-mp.exp(-y)) if gev else 1 - mp.exp(-y)
    pdf = mp.exp(-(1 + shape) * y) / scale * (cdf if gev else 1)
    value = {"pdf": pdf, "cdf": cdf, "sf": 1 - cdf}[name.removeprefix("log")]
    return mp.log(value) if name.startswith("log") else value


def scipy_law(family, shape):
    return stats.genextreme(-shape, 1, 2) if family is evt.GEV else stats.genpareto(shape, 1, 2)


@each_family
@pytest.mark.parametrize("name", ["logpdf", "pdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"])
def test_values_and_gradients_against_mpmath(family, name):
    points = np.array([[x, 0.1, 1.3, s] for s in SHAPES for x in (0.11, 0.97)])

    def ours(p):
        return getattr(family(*p[1:]), name)(p[0])

    def theirs(*p):
        return exact(family, name, *p)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(ours)))(points)
    close(values, [float(theirs(*p)) for p in points], 1e-12)
    orders = np.eye(4, dtype=int).tolist()
    expected = [[float(mp.diff(theirs, list(p), o, h=1e-40)) for o in orders] for p in points]
    close(gradients, expected, 1e-10, 1e-15)


@each_family
def test_the_far_tail(family):
    shapes = SHAPES[2:]
    law = family(0.0, 1.0, shapes)
    level = law.isf(1e-300)
    close(level, [float(exact(family, "isf", 1e-300, 0, 1, s)) for s in shapes], 1e-12)
    close(law.sf(level), 1e-300, 1e-10)
    slope = jax.grad(lambda x: law.logsf(x).sum())(level)
    close(slope, -1 / (1 + shapes * level), 1e-10)
    close(family().logsf(1e5), -1e5)


@each_family
@pytest.mark.parametrize(
    ("shape", "x", "cdf"),
    [(0.5, -3, 0), (0.5, -2, 0), (-0.5, 2, 1), (-0.5, 9, 1), (0, -1e4, 0), (-0.01, -1e9, 0)]
    + [(shape, sign * np.inf, sign > 0) for shape in (-0.5, 0, 0.5) for sign in (-1, 1)],
)
def test_outside_the_support(family, shape, x, cdf):
    law = family(0.0, 1.0, shape)
    assert (law.pdf(x), law.logpdf(x), law.cdf(x), law.sf(x)) == (0, -np.inf, cdf, 1 - cdf)
    assert not np.any(jax.tree.leaves(flat_gradient(law, float(x))))


@jax.jit
def flat_gradient(law, x):
    return jax.grad(lambda law, x: law.pdf(x) + law.cdf(x) + 2 * law.sf(x), (0, 1))(law, x)


def test_the_gpd_starts_at_loc():
    law = evt.GPD(3, 2, np.array([-0.2, 0, 0.2]))
    close(law.pdf(2.999), 0)
    close(law.pdf(3), 0.5)
    close(law.cdf(3), 0)


@each_family
@pytest.mark.parametrize("shape", [-0.6, 0, 0.1, 0.3])
def test_moments_support_and_draws_against_scipy(family, shape):
    ours, theirs = family(1, 2, shape), scipy_law(family, shape)
    close([ours.mean(), ours.var()], theirs.stats(), 1e-10)
    close(ours.support(), theirs.support())
    assert stats.kstest(ours.sample(1, (20_000,)), theirs.cdf).pvalue > 0.01


@each_family
def test_moments_that_do_not_exist(family):
    assert family(0, 1, 1.0).mean() == family(0, 1, 0.5).var() == np.inf


def test_variance_through_shape_zero():
    def variance(s):
        return (mp.gamma(1 - 2 * s) - mp.gamma(1 - s) ** 2) / s**2

    slope = jax.grad(lambda s: evt.GEV(0, 1, s).var())(0.0)
    close(slope, float(mp.diff(variance, 0, h=1e-30)))


def test_invalid_parameters():
    with pytest.raises(ValueError, match="scale must be positive"):
        evt.GEV(0, -1, 0)
    assert np.isnan(jax.jit(lambda s: evt.GEV(0, s, 0).cdf(1.0))(-1.0))
    assert np.isnan(evt.GEV().ppf([-0.1, 1.1, np.nan])).all()


def test_a_missing_value_leaves_the_gradient_alone():
    def loglik(law, x):
        return jax.numpy.nansum(law.logpdf(x))

    law = evt.GEV(0.0, 1.0, 0.1)
    with_gap, without = (jax.grad(loglik)(law, np.array(x)) for x in ([1, np.nan], [1.0]))
    close(jax.tree.leaves(with_gap), jax.tree.leaves(without))


def test_sample_shape_and_dtype():
    draws = evt.GPD(np.zeros(3, np.float32), 1, 0.1).sample(jax.random.PRNGKey(0), (5, 2))
    assert (draws.shape, draws.dtype) == ((5, 2, 3), np.float32)


def test_reflection():
    ours, theirs = evt.distributions.Reflected(evt.GEV(-1, 2, 0)), stats.gumbel_l(1, 2)
    for name in ("pdf", "cdf", "sf", "ppf", "isf"):
        close(getattr(ours, name)(0.3), getattr(theirs, name)(0.3))
    close([ours.mean(), ours.var()], theirs.stats())


@pytest.mark.parametrize(
    "frozen",
    [
        stats.genextreme(0.2, 3, scale=2),
        stats.genpareto(c=0.3),
        stats.gumbel_r(1, 2),
        stats.expon(),
    ],
)
def test_conversion_to_and_from_scipy(frozen):
    ours = evt.distributions.from_scipy(frozen)
    close([ours.isf(0.01), ours.to_scipy().isf(0.01)], frozen.isf(0.01))
