"""Intervals for tail indices, and for clustering in time."""

import jax
import jax.numpy as jnp

import jaxevt as evt
from calibration.harness import first, table
from jaxevt import kernels
from jaxevt.distributions import Pareto, StudentT


def moving_maxima(key, n, weight):
    """A unit Frechet series whose extremal index is `weight`, which is 1/2 or more."""
    z = 1 / jax.random.exponential(key, (n + 1,))
    return jnp.maximum(weight * z[:-1], (1 - weight) * z[1:])


@table(
    "Tail indices",
    4000,
    {"Pareto": {"law": Pareto(3.0)}, "Student t": {"law": StudentT(3.0)}},
)
def indices(key, law):
    """5,000 values with a tail of shape 1/3, and k = 100. The Student law only nears its Pareto
    tail, so its estimates are biased, which no error allows for."""
    x, k, level = law.sample(key, (5000,)), 100, law.isf(1e-4)
    methods = {f'`"{name}"`': name for name in ("unbiased", "epd", "moment", "pickands")}
    methods["`Normalized(Optimal())`"] = kernels.Normalized(kernels.Optimal())
    further = law.sf(1.3 * law.isf(k / x.size)) * x.size / k
    return {
        "hill: shape": (evt.hill(x, k), 1 / 3),
        "choose_k: Hill's shape at its k": (evt.hill(x, evt.choose_k(x).k), 1 / 3),
        **{
            f"tail_index: shape, by {name}": (evt.tail_index(x, k, method=method), 1 / 3)
            for name, method in methods.items()
        },
        "weissman: level with a chance of 1e-4": (evt.weissman(x, 1e-4, k), level),
        "weissman_probability: that chance": (evt.weissman_probability(x, level, k), 1e-4),
        "tail_empirical_measure: s = 1.3": (evt.tail_empirical_measure(x, k, 1.3), further),
    }


@table(
    "Clusters in time",
    2000,
    {
        "n = 10,000, index 0.6": {"n": 10_000.0, "index": 0.6},
        "n = 3,000, index 0.8": {"n": 3000.0, "index": 0.8},
    },
)
def clustering(key, n, index):
    """Moving maxima of two terms with this extremal index, over their 98% quantile. Values two or
    more steps apart are independent."""
    x, q = first(n, moving_maxima(key, 10_000, index)), 0.98
    threshold, k = -1 / jnp.log(q), jnp.int32(jnp.round(n * (1 - q)))
    found = evt.extremogram(x, [1, 5], k, replicates=2)
    next_step, later = map(evt.Interval, *found.interval())
    return {
        'extremal_index: by `"intervals"`': (evt.extremal_index(x, threshold), index),
        'extremal_index: by `"runs"`': (evt.extremal_index(x, threshold, method="runs"), index),
        "Extremogram.interval: lag 1": (next_step, (1 - 2 * q + q ** (1 + index)) / (1 - q)),
        "Extremogram.interval: lag 5": (later, 1 - q),
    }


@table("The band of the extremogram", 2000, {f"k = {k}": {"k": k} for k in (200, 30)})
def shuffles(key, k):
    """How often the value at lag 1 of 1,000 independent values lies in the band of 199 shuffles."""
    key, other = jax.random.split(key)
    found = evt.extremogram(jax.random.normal(key, (1000,)), 1, k, replicates=199, key=other)
    return {"extremogram: band": (evt.Interval(found.lower, found.upper), found.value)}
