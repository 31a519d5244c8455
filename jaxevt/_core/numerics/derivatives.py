"""Derivatives by automatic differentiation, in the forms that the estimators need."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxevt._core.pytree import Array


def partial_derivative(function: Callable[..., Array], index: int) -> Callable[..., Array]:
    """The derivative of an elementwise function in one of its arguments."""

    def derivative(*x: Array) -> Array:
        def along(value: Array) -> Array:
            return function(*x[:index], value, *x[index + 1 :])

        return jax.jvp(along, (x[index],), (jnp.ones_like(x[index]),))[1]

    return derivative


def by_autodiff(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian in one pass."""

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
    return value, slope, hessian


def pointwise_derivatives(
    function: Callable[..., Any], inputs: Sequence[Array]
) -> tuple[Any, Any, Any]:
    """An elementwise function's values, and lists of its first and second partial derivatives."""
    indices = range(len(inputs))
    first = [partial_derivative(function, i) for i in indices]
    upper = {(i, j): partial_derivative(first[i], j)(*inputs) for i in indices for j in indices[i:]}
    second = [[upper[min(i, j), max(i, j)] for j in indices] for i in indices]
    return function(*inputs), [slope(*inputs) for slope in first], second
