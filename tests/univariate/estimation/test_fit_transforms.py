import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevt as evt
from jaxevt._core.numerics.derivatives import by_autodiff
from jaxevt.univariate.models.families import MAXIMA
from jaxevt.univariate.models.likelihood import likelihood_derivatives, predictors
from jaxevt.univariate.models.series import Points
from tests.support.checks import (
    assert_exports_for_cuda,
    close,
    directional_difference,
    row,
    trees_close,
)
from tests.support.data import gev_draws, gpd_draws, port_pirie

pytestmark = pytest.mark.slow
FITS = {
    "gev": evt.fit_gev,
    "gev-pwm": lambda x: evt.fit_gev(x, method="pwm"),
    "gpd": lambda x: evt.fit_gpd(x, 10.0),
    "gpd-k": lambda x: evt.fit_gpd(x, k=150, method="moments"),
    "gpd-epm": lambda x: evt.fit_gpd(x, 13.0, method="epm"),
}


@pytest.mark.parametrize("name", FITS)
def test_gradients_match_finite_differences(name):
    def answers(x):
        fit = FITS[name](x)
        level = fit.return_level(100)
        return jnp.stack([level.value, level.se, fit.loglik])

    x, direction = gev_draws(600, shape=0.0), np.random.default_rng(1).normal(size=600)
    expected = directional_difference(answers, x, direction, 1e-6)
    close(jax.jit(jax.jacrev(answers))(x) @ direction, expected, 1e-4)


def test_forward_mode_and_second_derivatives():
    def level(x):
        return evt.fit_gev(x).return_level(100).value

    x, direction = port_pirie(), np.random.default_rng(1).normal(size=65)
    slope, bend = jax.jit(lambda x: jax.jvp(jax.value_and_grad(level), (x,), (direction,))[1])(x)
    close(slope, directional_difference(level, x, direction), 1e-5)
    ahead, behind = level(x + 1e-4 * direction), level(x - 1e-4 * direction)
    close(bend @ direction, (ahead - 2 * level(x) + behind) / 1e-8, 1e-3)


def test_gradients_in_the_threshold_a_fixed_value_and_a_penalty():
    def level(p):
        fit = evt.fit_gpd(
            gpd_draws(100), p[0], fixed={"shape": p[1]}, penalty=lambda q: p[2] * q.scale**2
        )
        return fit.return_level(100).value

    point, both = np.array([0.5, 0.2, 1.5]), jax.jit(jax.value_and_grad(level))
    expected = [directional_difference(lambda p: both(p)[0], point, d) for d in np.eye(3)]
    close(both(point)[1], expected, 1e-5)


@pytest.mark.parametrize("name", ["gev", "gev-pwm", "gpd", "gpd-k"])
def test_eager_looped_jit_and_vmap_agree(name):
    x, fit = gev_draws((3, 2, 600), shape=0.0), FITS[name]
    batch = fit(x)
    trees_close(row(batch, (2, 1)), fit(x[2, 1]))
    trees_close(jax.jit(jax.vmap(fit))(x), batch)


@pytest.mark.parametrize("name", FITS)
def test_cuda_export(name):
    assert_exports_for_cuda(lambda x: FITS[name](x).return_level(100), gev_draws((40, 300)))


def test_a_fit_is_a_pytree_with_a_safe_repr():
    fit = evt.fit_gev(port_pirie())
    close(jax.jit(lambda f: f.return_level(100).value)(fit), fit.return_level(100).value)
    assert "abstract" in repr(jax.eval_shape(lambda f: f, fit))


@pytest.mark.parametrize("with_design", [False, True])
@pytest.mark.parametrize("shape", [-0.15, 0.0, 0.3])
def test_closed_form_derivatives_match_autodiff(with_design, shape):
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(-1, 3, 39), np.nan)
    design = {name: rng.normal(size=(40, 1)) for name in evt.Params._fields if with_design}
    sample = Points(x, rng.random(40) < 0.7, rng.random(40), design)
    theta = np.array([[0.1, 0.2], [0.3, -0.1], [shape, 0.02]])[:, : 1 + with_design]
    closed, automatic = both_derivatives(theta, sample)
    trees_close(closed, automatic, 1e-10)


@jax.jit
def both_derivatives(theta, sample):
    def plain(flat):
        return MAXIMA.terms(
            predictors(evt.Params(*flat.reshape(3, -1)), sample.design), sample
        ).sum()

    at = evt.Params(*theta)
    closed = likelihood_derivatives(MAXIMA.derivatives, at, sample, MAXIMA.names, None)
    return closed, by_autodiff(plain, theta.ravel())
