"""Derivatives by automatic differentiation, in the forms that the estimators need."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxevt._core.pytree import Array, Leaf, PyTree, Real


def partial_derivative(function: Callable[..., Array], index: int) -> Callable[..., Array]:
    """The derivative of an elementwise function in one of its arguments."""

    def derivative(*x: Array) -> Array:
        def along(value: Array) -> Array:
            return function(*x[:index], value, *x[index + 1 :])

        return jax.jvp(along, (x[index],), (jnp.ones_like(x[index]),))[1]

    return derivative


def by_autodiff(
    function: Callable[[Array], Array], point: Array, forward: bool = False
) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian in one pass.

    In `forward` mode, a NaN in something that the function computes and drops reaches none of them.
    """

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        if forward:
            slope, value = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(point)
        else:
            value, slope = jax.value_and_grad(function)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
    return value, slope, hessian


def pointwise_derivatives(
    function: Callable[..., PyTree], inputs: Sequence[Array]
) -> tuple[PyTree, list[PyTree], list[list[PyTree]]]:
    """An elementwise function's values, and lists of its first and second partial derivatives."""
    indices = range(len(inputs))
    first = [partial_derivative(function, i) for i in indices]
    upper = {(i, j): partial_derivative(first[i], j)(*inputs) for i in indices for j in indices[i:]}
    second = [[upper[min(i, j), max(i, j)] for j in indices] for i in indices]
    return function(*inputs), [slope(*inputs) for slope in first], second


class Jet(NamedTuple):
    """Elementwise values with their first and second derivatives. A plain 0 is a known zero."""

    value: Array
    first: Sequence[Leaf]
    second: Sequence[Sequence[Leaf]]

    @classmethod
    def of_input(cls, value: Array, index: int, inputs: Sequence[int]) -> "Jet":
        return cls(value, [int(i == index) for i in inputs], [[0 for _ in inputs] for _ in inputs])

    def where(self, keep: Array, other: "Jet|Real") -> "Jet":
        """`other` is a jet, or a value that has no derivatives."""
        if not isinstance(other, Jet):
            other = Jet(cast(Array, other), *jax.tree.map(lambda _: 0, (self.first, self.second)))
        return jax.tree.map(lambda own, theirs: jnp.where(keep, own, theirs), self, other)


def chain(function: Callable[..., Array], *jets: Jet) -> Jet:
    """The jet of an elementwise function of others.

    A long formula is far quicker, to compile and to run, as a chain of short ones.
    """
    return composed(Jet(*pointwise_derivatives(function, [jet.value for jet in jets])), *jets)


def composed(outer: Jet, *jets: Jet) -> Jet:
    """The chain rule, for a jet whose inputs are the values of these others."""
    value, slopes, bends = outer
    inputs, own = range(len(jets[0].first)), range(len(jets))

    def added(products: Iterable[tuple[Leaf, ...]]) -> Array:
        kept = [p for p in products if not any(isinstance(f, int) and f == 0 for f in p)]
        return sum((functools.reduce(operator.mul, p) for p in kept), jnp.zeros_like(value))

    def second(i: int, j: int) -> Array:
        direct = [(slopes[a], jets[a].second[i][j]) for a in own]
        return added(
            direct + [(bends[a][b], jets[a].first[i], jets[b].first[j]) for a in own for b in own]
        )

    upper = {(i, j): second(i, j) for i in inputs for j in inputs[i:]}
    first = [added((slopes[a], jets[a].first[i]) for a in own) for i in inputs]
    return Jet(value, first, [[upper[min(i, j), max(i, j)] for j in inputs] for i in inputs])


def materialised(x: Array) -> Array:
    """x, kept in memory, as are its derivatives. XLA repeats most work for each use, not this."""
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


def safe_sqrt(variance: Array) -> Array:
    """A square root whose gradient at an exact zero, as for a fixed parameter, is zero."""
    positive = variance > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1)), 0 * variance)


def delta_method(
    function: Callable[[Array], Array], point: Array, cov: Array
) -> tuple[Array, Array, Array]:
    """The value of `function` at `point`, its error given that point's covariance, and whether it
    has a slope there. If so, an error of 0 is that of fixed parameters, and exact."""
    value, slope = function(point), jax.jacfwd(function)(point)
    # Scaled, because the variance of a probability of 1e-200 underflows and its error need not.
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(slope), axis=-1, keepdims=True))
    slope = slope / jnp.where(size > 0, size, 1)
    variance = jnp.sum(slope[..., :, None] * cov * slope[..., None, :], axis=(-2, -1))
    return value, size[..., 0] * safe_sqrt(variance), size[..., 0] > 0
