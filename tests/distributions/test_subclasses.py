"""A user's law gets every function from the few that it defines."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevt as evt
from jaxevt.distributions import parameter
from tests.support.checks import close

pytestmark = pytest.mark.slow
P = np.array([1e-9, 0.01, 0.5, 0.999])


class FromLogcdf(evt.Distribution):
    mu: float
    sigma: float = parameter(0)
    xi: float = 0.1

    def logcdf(self, x):
        return -jnp.exp(-jnp.log1p(self.xi * (x - self.mu) / self.sigma) / self.xi)


@dataclasses.dataclass(frozen=True)
class FromSf(evt.Distribution):
    c: float
    scale: float

    def sf(self, x):
        return jnp.exp(-((x / self.scale) ** self.c))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DensityAlone(evt.Distribution):
    rate: float

    def logpdf(self, x):
        return jnp.log(self.rate) - self.rate * x


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (FromLogcdf(2e6, 3e5, 0.3), stats.genextreme(-0.3, 2e6, 3e5)),
        (FromLogcdf(-2e-6, 3e-8, -0.3), stats.genextreme(0.3, -2e-6, 3e-8)),
        (FromSf(1.7, 40), stats.weibull_min(1.7, scale=40)),
    ],
)
def test_the_missing_functions_are_derived(law, peer):
    x = peer.ppf(P)
    close([law.ppf(P), law.isf(P)], [x, peer.isf(P)], 1e-6)
    for name in ("pdf", "cdf", "sf", "logpdf", "logsf"):
        close(getattr(law, name)(x), getattr(peer, name)(x), 1e-6)
    assert stats.kstest(law.sample(0, 2000), peer.cdf).pvalue > 0.001


def test_nan_off_the_support_becomes_zero_or_one():
    law = FromLogcdf(100, 2, np.array([[0.3], [-0.3]]))
    x = [-np.inf, 50, 1e200, np.inf]
    close(law.cdf(x), [[0, 0, 1, 1]] * 2)
    close(law.pdf(x), np.zeros((2, 4)))
    assert jax.grad(lambda mu: FromLogcdf(mu, 2, -0.3).sf(200.0))(100.0) == 0


def test_a_derived_quantile_has_the_right_gradient():
    ours = jax.grad(lambda p: FromLogcdf(*p).isf(0.01))((1.0, 2.0, 0.2))
    close(ours, jax.grad(lambda p: evt.GEV(*p).isf(0.01))((1.0, 2.0, 0.2)), 1e-8)


def test_a_subclass_is_a_checked_pytree_however_it_was_declared():
    for law in (FromLogcdf(1, 2), FromSf(1, 2), DensityAlone(1)):
        assert jax.tree.leaves(pickle.loads(pickle.dumps(law)))[0] == 1
    with pytest.raises(ValueError, match=r"sigma must be in \[0, inf\]"):
        FromLogcdf(0, -1)
    with pytest.raises(NotImplementedError, match="define its logcdf"):
        DensityAlone(1).isf(0.1)
