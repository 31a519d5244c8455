"""Weights for kernel estimators of a tail index (Goegebeur and Guillou 2013).

With a kernel K on (0, 1] that integrates to 1, the estimate from k order statistics is
the sum over j <= k of (j / k) K(j / k) log(X(j) / X(j + 1)).

Example:
    >>> kernel = evt.kernels.Unbiased(evt.kernels.Power(0), evt.kernels.Power(1), a=1)
    >>> print(f"{kernel.asymptotic_variance(1.0):.3f}")
    4.000
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxevt._core.checks import check_positive, check_values
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.compilation.user_code import Extensible
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.special import tanh_sinh
from jaxevt._core.pytree import Array, Real, pytree, static

__all__ = ["Custom", "Kernel", "Log", "Normalized", "Optimal", "Power", "PowerLog", "Unbiased"]


class Kernel(Extensible):
    """The base of all kernels. A parameter may be an array that broadcasts against the batch."""

    def __call__(self, t: Array) -> Array:
        raise NotImplementedError

    @standard_modes()
    def asymptotic_variance(self, index: Real) -> Array:
        """k times the variance of the estimate: index^2 times the integral of K^2."""
        return jnp.square(index) * self._integral(lambda t: self(t) ** 2, index)

    @standard_modes()
    def asymptotic_bias(self, index: Real, tau: Real) -> Array:
        """Per unit of second-order term: -index^2 times the integral of t^(index tau) K."""
        return -jnp.square(index) * self._moment(jnp.multiply(index, tau))

    def _hooks(self, x: Array) -> dict[str, tuple[Any, ...]]:
        return {"__call__": (x,), "asymptotic_variance": (x,), "asymptotic_bias": (x, x)}

    def _moment(self, power: Real) -> Array:
        return self._integral(lambda t: t**power * self(t), power)

    @standard_modes()
    def _integral(self, integrand: Callable[[Array], Array], like: Real) -> Array:
        nodes, weights = tanh_sinh(jnp.result_type(float, like, *jax.tree.leaves(self)))
        return jnp.sum(jax.vmap(lambda t, weight: weight * integrand(t))(nodes, weights), axis=0)

    def _estimates(self, spacings: Array, k: Array) -> Array:
        """The estimates from the log spacings of one series, at a cost of one pass for each k."""
        j = jnp.arange(1, spacings.size + 1, dtype=spacings.dtype)

        def at(k: Array) -> Array:
            t = jnp.minimum(j / k, 1)
            return matmul(jnp.where(j <= k, t * self(t), 0), spacings)

        return map_grid(at, k, (1 << 14) // spacings.size)


def _power_sums(spacings: Array, power: Real) -> Array:
    """The sum over j <= k of (j / k)^power spacings[j], for every k from one running sum."""
    # Both j and k are divided by the same number, which keeps large powers in range.
    unit = spacings.size**0.5
    t = jnp.arange(1, spacings.size + 1, dtype=spacings.dtype) / unit
    return running_sum(t**power * spacings) * t**-power


def _check_order(nu: Real) -> None:
    check_values("nu", nu, lambda v: v >= 0, "0 or more")


@pytree
class Power(Kernel):
    """K(t) = (1 + nu) t^nu. With nu = 0 it gives the Hill estimator."""

    nu: Real = 0.0

    def __post_init__(self) -> None:
        _check_order(self.nu)

    def __call__(self, t: Array) -> Array:
        return (1 + self.nu) * t**self.nu

    def _estimates(self, spacings: Array, k: Array) -> Array:
        return (1 + self.nu) * _power_sums(spacings, 1 + self.nu)[k - 1]


@pytree
class PowerLog(Kernel):
    """K(t) = (1 + nu)^2 t^nu (-log t)."""

    nu: Real = 0.0

    def __post_init__(self) -> None:
        _check_order(self.nu)

    def __call__(self, t: Array) -> Array:
        return -((1 + self.nu) ** 2) * t**self.nu * jnp.log(t)

    def _estimates(self, spacings: Array, k: Array) -> Array:
        # t^p log t is the derivative of t^p in p.
        power = jnp.asarray(1 + self.nu, spacings.dtype)
        _, slope = jax.jvp(lambda p: _power_sums(spacings, p), (power,), (jnp.ones_like(power),))
        return -(power**2) * slope[k - 1]


@pytree
class Log(Kernel):
    """K(t) = (-log t)^nu / Gamma(nu + 1)."""

    nu: Real = 1.0

    def __post_init__(self) -> None:
        _check_order(self.nu)

    def __call__(self, t: Array) -> Array:
        return jnp.abs(jnp.log(t)) ** self.nu / jnp.exp(gammaln(self.nu + 1.0))


@pytree
class Optimal(Kernel):
    """The kernel of least variance that has no bias where index * tau equals `a`.

    K(t) = ((1 + a)^2 - (1 + a)(1 + 2a) t^a) / a^2.
    """

    a: Real = 1.0

    def __post_init__(self) -> None:
        check_positive("a", self.a)

    def __call__(self, t: Array) -> Array:
        return (1 + self.a) * (1 + self.a - (1 + 2 * self.a) * t**self.a) / self.a**2

    def _estimates(self, spacings: Array, k: Array) -> Array:
        flat, rising = _power_sums(spacings, 1), _power_sums(spacings, 1 + self.a)
        return (1 + self.a) * ((1 + self.a) * flat - (1 + 2 * self.a) * rising)[k - 1] / self.a**2


@pytree
class Unbiased(Kernel):
    """The mix of two kernels whose biases cancel where index * tau equals `a`."""

    first: Any
    second: Any
    a: Real = 1.0

    def __post_init__(self) -> None:
        check_positive("a", self.a)
        gap = self.first._moment(self.a) - self.second._moment(self.a)
        check_values("the gap between the kernels' biases", gap, lambda v: abs(v) > 1e-6, "nonzero")

    @property
    def weight(self) -> Array:
        """The weight of the first kernel."""
        first, second = self.first._moment(self.a), self.second._moment(self.a)
        return second / (second - first)

    def __call__(self, t: Array) -> Array:
        return self.weight * self.first(t) + (1 - self.weight) * self.second(t)

    def _estimates(self, spacings: Array, k: Array) -> Array:
        first, second = self.first._estimates(spacings, k), self.second._estimates(spacings, k)
        return (self.weight * first + (1 - self.weight) * second).astype(spacings.dtype)


@pytree
class Normalized(Kernel):
    """Another kernel, with its k weights scaled to average 1, as they do only in the limit.

    Its estimate then has no bias on an exact Pareto tail. That of `Optimal(1)` is otherwise
    1 - 3 / k times the truth.

    Example:
        >>> x = evt.distributions.Pareto(1.0).sample(0, (4000, 100))
        >>> kernel = evt.kernels.Normalized(evt.kernels.Optimal(1.0))
        >>> print(f"{evt.tail_index(x, 15, method=kernel).value.mean():.1f}")
        1.0
    """

    kernel: Any

    def __call__(self, t: Array) -> Array:
        return self.kernel(t)

    def _estimates(self, spacings: Array, k: Array) -> Array:
        # These are the mean spacings of a Pareto tail of index 1.
        weight = self.kernel._estimates(
            1 / jnp.arange(1, spacings.size + 1, dtype=spacings.dtype), k
        )
        is_positive = weight > 1e-3
        found = self.kernel._estimates(spacings, k) / jnp.where(is_positive, weight, 1)
        return jnp.where(is_positive, found, jnp.nan)


@pytree
class Custom(Kernel):
    """A user's kernel: an elementwise JAX function on (0, 1] that integrates to 1."""

    function: Callable[[Array], Array] = static()

    def __post_init__(self) -> None:
        check_values("the kernel's integral", self._moment(0.0), lambda v: abs(v - 1) < 1e-3, "1")

    def __call__(self, t: Array) -> Array:
        return self.function(t) + jnp.zeros_like(t)

    @classmethod
    def _users_methods(cls) -> set[str]:
        return super()._users_methods() | {"__call__"}
