"""Weights for kernel estimators of a tail index.

Pass a kernel as the `method` of `jaxevt.tail_index` or `jaxevt.eta`, to trade variance for less
bias than the Hill estimator has. `Kernel` gives the estimator's formula. `Power`, `PowerLog` and
`Log` are simple families. `Optimal` and `Unbiased` cancel the leading bias, `Normalized` corrects a
kernel for few values, and `Custom` takes a function of your own.

Example:
    >>> kernel = evt.kernels.Unbiased(evt.kernels.Power(0), evt.kernels.Power(1), a=1)
    >>> print(f"{kernel.asymptotic_variance(1.0):.3f}")
    4.000

References:
    Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
    dependence*.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxevt._core.checks import check_positive, check_values
from jaxevt._core.compilation.settings import standard_modes
from jaxevt._core.compilation.user_code import Extensible, Hooks
from jaxevt._core.numerics.linalg import matmul
from jaxevt._core.numerics.loops import map_grid
from jaxevt._core.numerics.reductions import running_sum
from jaxevt._core.numerics.special import tanh_sinh
from jaxevt._core.pytree import Array, Real, pytree, static

__all__ = ["Custom", "Kernel", "Log", "Normalized", "Optimal", "Power", "PowerLog", "Unbiased"]


class Kernel(Extensible):
    r"""The base of all kernels, which weight the largest values in an estimate of a tail index.

    Pass a kernel as the `method` of `jaxevt.tail_index` or `jaxevt.eta`. It is a function :math:`K`
    on :math:`0 < t \le 1` that integrates to 1, and calling it gives its values. With the data in
    descending order, :math:`X_{(1)} \ge X_{(2)} \ge \ldots`, the estimate of the index :math:`\xi`
    from the :math:`k` largest is:

    .. math:: \hat\xi = \sum_{j=1}^{k} \frac{j}{k} K\left(\frac{j}{k}\right)
        \log\frac{X_{(j)}}{X_{(j+1)}}

    So :math:`t` near 0 stands for the most extreme values, and 1 for the threshold. A constant
    kernel gives the Hill estimator, which has the least variance. Others can have less bias.

    A kernel's parameter may be an array that broadcasts against the batch. For a kernel of your
    own, use `Custom`.

    Example:
        >>> kernel = evt.kernels.Optimal(1.0)
        >>> print(kernel(np.array([0.25, 0.5, 1.0])))  # negative near the threshold
        [ 2.5  1.  -2. ]

    References:
        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
    """

    def __call__(self, t: Array) -> Array:
        raise NotImplementedError

    @standard_modes()
    def asymptotic_variance(self, index: Real) -> Array:
        r"""How noisy is the estimate that this kernel gives?

        For the kernel :math:`K` and the true index :math:`\xi`, the variance of the estimate from
        the :math:`k` largest values, times :math:`k`, tends to:

        .. math:: \xi^2 \int_0^1 K(t)^2 \, dt

        Args:
            index: The true value of what is estimated, :math:`\xi`: a tail's shape, or
                `jaxevt.eta`.

        Returns:
            That limit, broadcast against the kernel's parameters. Divide by k and take the square
            root for a standard error.

        Example:
            >>> variance = evt.kernels.Power(0).asymptotic_variance(0.5)  # the Hill estimator
            >>> print(f"{(variance / 100) ** 0.5:.2f}")  # its error at k = 100
            0.05
        """
        return jnp.square(index) * self._integral(lambda t: self(t) ** 2, index)

    @standard_modes()
    def asymptotic_bias(self, index: Real, tau: Real) -> Array:
        r"""How biased is this kernel's estimate, on a tail that is only nearly a power law?

        The bias is a constant times the second-order term, which measures how far the tail still is
        from a power law at the threshold. That term is the same for all kernels, so the constant
        compares them. For the kernel :math:`K` it is:

        .. math:: -\xi^2 \int_0^1 t^{\xi \tau} K(t) \, dt

        Args:
            index: The true value of what is estimated, :math:`\xi`: a tail's shape, or
                `jaxevt.eta`.
            tau: The second-order index :math:`\tau`. The tail's departure from a power law falls
                like the level to the power :math:`-\tau`.

        Returns:
            The bias per unit of the second-order term, broadcast against the kernel's parameters.

        Example:
            >>> hill, optimal = evt.kernels.Power(0), evt.kernels.Optimal(a=1.0)
            >>> print(f"{hill.asymptotic_bias(1.0, 1.0):.2f}")
            -0.50
            >>> print(f"{abs(optimal.asymptotic_bias(1.0, 1.0)):.2f}")
            0.00
        """
        return -jnp.square(index) * self._moment(jnp.multiply(index, tau))

    def _hooks(self, x: Array) -> Hooks:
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
    r"""The power kernel, which gives the Hill estimator or leans towards the threshold.

    As a `Kernel`, it gives the value at the relative rank :math:`t` the weight:

    .. math:: K(t) = (1 + \nu) t^\nu

    Its variance is :math:`(1 + \nu)^2 / (1 + 2 \nu)` times that of the Hill estimator. A positive
    power adds bias too, so its main use is as one part of `Unbiased`.

    Attributes:
        nu: The power, :math:`\nu \ge 0`. At 0 the kernel gives the Hill estimator. A larger one
            gives less weight to the most extreme values.

    Example:
        >>> print(f"{evt.kernels.Power(1).asymptotic_variance(1.0):.2f}")  # 1 for Hill
        1.33

    References:
        Hill (1975), *A simple general approach to inference about the tail of a distribution*.

        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
    """

    nu: Real = 0.0

    def __post_init__(self) -> None:
        _check_order(self.nu)

    def __call__(self, t: Array) -> Array:
        return (1 + self.nu) * t**self.nu

    def _estimates(self, spacings: Array, k: Array) -> Array:
        return (1 + self.nu) * _power_sums(spacings, 1 + self.nu)[k - 1]


@pytree
class PowerLog(Kernel):
    r"""A kernel whose weight falls to nothing at the threshold.

    Values then enter the estimate gradually, so its plot against k is smooth. As a `Kernel`, it
    gives the value at the relative rank :math:`t` the weight:

    .. math:: K(t) = (1 + \nu)^2 t^\nu (-\log t)

    Its variance is :math:`2 (1 + \nu)^4 / (1 + 2 \nu)^3` times that of the Hill estimator.

    Attributes:
        nu: The power, :math:`\nu \ge 0`. At 0 the most extreme values weigh most. A larger one
            moves the weight towards the threshold, which adds bias.

    Example:
        >>> print(f"{evt.kernels.PowerLog(0).asymptotic_variance(1.0):.2f}")  # 1 for Hill
        2.00

    References:
        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
    """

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
    r"""The logarithmic kernel, which leans on the most extreme values.

    It has less bias than the Hill estimator, and more variance. As a `Kernel`, it gives the value
    at the relative rank :math:`t` the weight:

    .. math:: K(t) = \frac{(-\log t)^\nu}{\Gamma(\nu + 1)}

    Here :math:`\Gamma` is the gamma function. The variance is
    :math:`\Gamma(2 \nu + 1) / \Gamma(\nu + 1)^2` times that of the Hill estimator. Each k costs one
    pass over the largest values.

    Attributes:
        nu: The power, :math:`\nu \ge 0`. At 0 the kernel gives the Hill estimator. A larger one
            gives less bias and more variance.

    Example:
        >>> print(f"{evt.kernels.Log(2.0).asymptotic_variance(1.0):.2f}")  # 1 for Hill
        6.00

    References:
        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
    """

    nu: Real = 1.0

    def __post_init__(self) -> None:
        _check_order(self.nu)

    def __call__(self, t: Array) -> Array:
        return jnp.abs(jnp.log(t)) ** self.nu / jnp.exp(gammaln(self.nu + 1.0))


@pytree
class Optimal(Kernel):
    r"""The kernel of least variance among those that cancel the leading bias.

    Use it where the Hill estimate drifts as k grows. It is what ``method="unbiased"`` means in
    `jaxevt.tail_index` and `jaxevt.eta`. As a `Kernel`, it gives the value at the relative rank
    :math:`t` the weight:

    .. math:: K(t) = \frac{(1 + a)^2 - (1 + a)(1 + 2a) t^a}{a^2}

    The bias of `Kernel.asymptotic_bias` vanishes where the tail index times the second-order index
    equals :math:`a`. The price is a variance :math:`(1 + a)^2 / a^2` times that of the Hill
    estimator. For a small k, wrap the kernel in `Normalized`.

    Attributes:
        a: The product of the two indices at which the bias vanishes, :math:`a > 0`. A smaller one
            suits a tail that nears its power law slowly, and gives more variance.

    Example:
        >>> print(f"{evt.kernels.Optimal(1.0).asymptotic_variance(1.0):.2f}")  # 1 for Hill
        4.00

    References:
        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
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
    r"""The mix of two kernels in which their leading biases cancel.

    Use it to remove bias with kernels of your choice; `Optimal` is the mix of least variance. From
    the kernels :math:`K_1` and :math:`K_2`, and the `weight` :math:`w` of the first, it makes the
    `Kernel`:

    .. math:: K(t) = w K_1(t) + (1 - w) K_2(t), \qquad
        w = \frac{b_2}{b_2 - b_1}, \qquad b_i = \int_0^1 t^a K_i(t) \, dt

    Each :math:`b_i` is in proportion to that kernel's bias, where the tail index times the
    second-order index equals :math:`a`. See `Kernel.asymptotic_bias`.

    Attributes:
        first: One `Kernel`.
        second: Another, whose bias must differ from that of the first.
        a: The product of the two indices at which the biases cancel, :math:`a > 0`.

    Example:
        >>> kernel = evt.kernels.Unbiased(evt.kernels.Power(0), evt.kernels.Power(1), a=1)
        >>> print(f"{kernel.weight:.1f}")  # 4 times the first, less 3 times the second
        4.0

    References:
        Goegebeur and Guillou (2013), *Asymptotically unbiased estimation of the coefficient of tail
        dependence*.
    """

    first: Kernel
    second: Kernel
    a: Real = 1.0

    def __post_init__(self) -> None:
        check_positive("a", self.a)
        gap = self.first._moment(self.a) - self.second._moment(self.a)
        check_values("the gap between the kernels' biases", gap, lambda v: abs(v) > 1e-6, "nonzero")

    @property
    def weight(self) -> Array:
        """The weight of the first kernel, which may be negative or above 1."""
        first, second = self.first._moment(self.a), self.second._moment(self.a)
        return second / (second - first)

    def __call__(self, t: Array) -> Array:
        return self.weight * self.first(t) + (1 - self.weight) * self.second(t)

    def _estimates(self, spacings: Array, k: Array) -> Array:
        first, second = self.first._estimates(spacings, k), self.second._estimates(spacings, k)
        return (self.weight * first + (1 - self.weight) * second).astype(spacings.dtype)


@pytree
class Normalized(Kernel):
    r"""Another kernel, scaled so that its estimate has no bias on an exact Pareto tail.

    Use it when few values count as extreme. The :math:`k` weights of a `Kernel` :math:`K` average 1
    only in the limit, so this divides the estimate by their average:

    .. math:: \frac{1}{k} \sum_{j=1}^{k} K\left(\frac{j}{k}\right)

    Without it, the estimate of ``Optimal(1)`` is on average :math:`1 - 3 / k` times the truth.
    Where the average weight is 0.001 or less, the estimate is NaN. The asymptotic variance and bias
    are those of the other kernel.

    Attributes:
        kernel: The `Kernel` to scale.

    Example:
        >>> x = evt.distributions.Pareto(1.0).sample(0, (4000, 100))
        >>> kernel = evt.kernels.Normalized(evt.kernels.Optimal(1.0))
        >>> print(f"{evt.tail_index(x, 15, method=kernel).value.mean():.1f}")
        1.0
    """

    kernel: Kernel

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
    r"""A kernel made from a function of your own.

    It works wherever a `Kernel` does. Its variance and bias are found by numerical integration, and
    each k costs one pass over the largest values.

    Attributes:
        function: An elementwise JAX function of the relative rank :math:`t`, for
            :math:`0 < t \le 1`. It must integrate to 1, within 0.001, or `ValueError` is raised.

    Example:
        >>> triangle = evt.kernels.Custom(lambda t: 2 * (1 - t))
        >>> print(f"{triangle.asymptotic_variance(1.0):.2f}")  # 1 for Hill
        1.33
    """

    function: Callable[[Array], Array] = static()

    def __post_init__(self) -> None:
        check_values("the kernel's integral", self._moment(0.0), lambda v: abs(v - 1) < 1e-3, "1")

    def __call__(self, t: Array) -> Array:
        return self.function(t) + jnp.zeros_like(t)

    @classmethod
    def _users_methods(cls) -> set[str]:
        return super()._users_methods() | {"__call__"}
