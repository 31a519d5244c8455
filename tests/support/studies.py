"""A small study with every kind of output. The checkpoint fixture was written by it."""

import jax
import jax.numpy as jnp

import jaxevt as evt


def replicate(key, scale):
    x = scale * jax.random.normal(key, (2, 10))
    mean = evt.Estimate(x.mean(axis=1), scale / jnp.sqrt(10) * jnp.ones(2))
    pvalue = 2 * jax.scipy.stats.norm.sf(abs(mean.value / mean.se))
    test = evt.TestResult(mean.value, pvalue, jnp.zeros(2, jnp.int8))
    return {"mean": mean, "interval": mean.interval(0.8), "test": test, "square": x[0, 0] ** 2}


def truth(scale):
    return {"mean": 0, "interval": 0, "test": None, "square": scale**2}


def study(replicates, fn=replicate, key=3, **options):
    options = {"scenarios": {"scale": [1.0, 2.0]}, "truth": truth, "keep_draws": True} | options
    return evt.simulate(fn, key, replicates, **options)


def summaries(result):
    return {name: value for name, value in vars(result).items() if name != "scenarios"}
