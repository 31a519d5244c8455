"""Laws as users would write them."""

import jax.numpy as jnp

import jaxevt as evt


class OwnGEV(evt.Distribution):
    """The textbook formulas, which have no value at shape 0 or off the support."""

    loc: float
    scale: float
    shape: float

    def _reduced(self, x):
        return jnp.log1p(self.shape * (x - self.loc) / self.scale) / self.shape

    def logpdf(self, x):
        y = self._reduced(x)
        return -jnp.log(self.scale) - (1 + self.shape) * y - jnp.exp(-y)

    def logcdf(self, x):
        return -jnp.exp(-self._reduced(x))

    def ppf(self, p):
        return self.loc + self.scale * ((-jnp.log(p)) ** -self.shape - 1) / self.shape


class NamelessGEV(evt.Distribution):
    """Neither its names nor any range tells the search where to start."""

    a: float
    b: float
    c: float

    def logcdf(self, x):
        return evt.GEV(self.a, self.b, self.c).logcdf(x)
