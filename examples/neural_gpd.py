"""
A neural network for a tail
===========================

Trains a small network, whose outputs are a GPD's scale and shape, on the GPD likelihood.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxevt as evt


def network(weights, x):
    hidden = jnp.tanh(x[:, None] * weights["in"] + weights["bias"])
    log_scale, shape = (hidden @ weights["out"]).T
    # A positive shape keeps every excess in the support, and so the loss finite.
    return evt.GPD(0.0, jnp.exp(log_scale), jax.nn.sigmoid(shape - 1))


def truth(x):
    return evt.GPD(0.0, jnp.exp(jnp.sin(2 * x)), 0.15)


def train(x, excesses, steps=1500):
    slopes, biases = jax.random.normal(jax.random.key(1), (2, 12))
    weights = {"in": slopes, "bias": biases, "out": jnp.zeros((12, 2))}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def step(carry, _):
        weights, state = carry
        gradient = jax.grad(lambda w: -network(w, x).logpdf(excesses).mean())(weights)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), None

    return jax.lax.scan(step, (weights, optimizer.init(weights)), length=steps)[0][0]


def learned_and_true_quantiles():
    x, grid = jnp.linspace(-2, 2, 4000), jnp.linspace(-1.5, 1.5, 61)
    weights = train(x, truth(x).sample(0))
    return grid, network(weights, grid).ppf(0.9), truth(grid).ppf(0.9)


if __name__ == "__main__":
    grid, learned, true = learned_and_true_quantiles()
    print(f"The 90% quantiles are off by at most {jnp.abs(learned / true - 1).max():.0%}")
    plt.plot(grid, true, color="0.4", label="True")
    plt.plot(grid, learned, label="Learned from 4,000 excesses")
    plt.gca().set(xlabel="Covariate", ylabel="90% quantile of the excess")
    plt.legend(frameon=False)
    plt.show()
