"""`posterior` against NumPyro and BlackJAX, by the time that 4,000 effective draws take.

All have the same flat prior, and one outside estimate of the effective number: the least over the
parameters. BlackJAX gets every core, a tuned step, and our fit with its covariance in place of a
warm-up.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import ImproperUniform, constraints
from numpyro.infer import MCMC, NUTS

import jaxevt as evt
from benchmarks.fits import draws
from benchmarks.harness import Row, duration, has, in_turns, rival, timed

SERIES, WANTED = 1000, 4000


def worth(chains):
    """Of (series, draws, parameters): the mean over the series."""
    return np.mean([effective_sample_size(own[None]).min() for own in np.asarray(chains)])


def log_likelihood(point, x):
    loc, log_scale, shape = point
    z = 1 + shape * (x - loc) * jnp.exp(-log_scale)
    logs = jnp.log(jnp.where(z > 0, z, 1))
    total = -x.size * log_scale - jnp.sum((1 + 1 / shape) * logs + jnp.exp(-logs / shape))
    return jnp.where(jnp.all(z > 0), total, -jnp.inf)


def by_numpyro(x, starts):
    def model(x):
        point = numpyro.sample("point", ImproperUniform(constraints.real_vector, (), (3,)))
        numpyro.factor("data", log_likelihood(point, x))

    sampler = MCMC(NUTS(model), num_warmup=500, num_samples=WANTED, progress_bar=False)

    @jax.jit
    def one(record, start):
        """Under jit, since `run` would otherwise compile again for each series."""
        sampler.run(jax.random.key(0), record, init_params={"point": start})
        return sampler.get_samples()["point"], sampler.get_extra_fields()["diverging"].sum()

    def run():
        chains, divergences = zip(*map(one, x, starts), strict=True)
        return np.array(chains), np.mean(divergences)

    return run


def by_blackjax(algorithm, steps, x, starts, roots, width):
    """Chains in whitened coordinates, with no warm-up, `width` at a time on each core."""

    def chain(own):
        record, start, root, key = own
        kernel = algorithm(lambda white: log_likelihood(start + root @ white, record))

        def step(state, key):
            state = kernel.step(key, state)[0]
            return state, state.position

        path = jax.lax.scan(step, kernel.init(jnp.zeros(3)), jax.random.split(key, steps))[1]
        return start + path @ root.T

    run = jax.jit(lambda *parts: jax.lax.map(chain, parts, batch_size=width))
    keys, cores = jax.random.split(jax.random.key(0), len(x)), os.cpu_count()

    def share(core):
        return np.asarray(run(*(part[core::cores] for part in (x, starts, roots, keys))))

    def on_every_core():
        with ThreadPoolExecutor(cores) as pool:
            return np.concatenate([*pool.map(share, range(cores))]), None

    return on_every_core


def blackjax_algorithms():
    """Each with its number of steps."""
    if not has("blackjax"):
        return {}
    import blackjax

    walk = blackjax.additive_step_random_walk.normal_random_walk
    return {
        "BlackJAX NUTS": (lambda f: blackjax.nuts(f, 0.7, jnp.ones(3)), 4000),
        "BlackJAX random walk": (lambda f: walk(f, jnp.full(3, 1.4)), 20_000),
    }


def our_worth(x):
    """Over many keys, since the series of one call share their random numbers."""
    fit = evt.fit_gev(x)
    beliefs = [evt.posterior(fit, x, key=key).draws for key in range(32)]
    return np.mean([worth(np.stack([p.loc, np.log(p.scale), p.shape], axis=-1)) for p in beliefs])


def rows():
    x = draws("gev", (SERIES, 60))
    fit = evt.fit_gev(x)
    loc, scale, shape = fit.params
    starts = np.stack([loc, np.log(scale), shape], axis=-1)
    units = np.stack([1 + 0 * scale, scale, 1 + 0 * scale], axis=-1)
    roots = np.linalg.cholesky(fit.cov[:128]) / units[:128, :, None]
    rivals = {"NumPyro NUTS, in a loop": by_numpyro(x[:20], starts[:20])}
    for tool, (algorithm, steps) in blackjax_algorithms().items():
        given = algorithm, steps, x[:128], starts[:128], roots
        runs = [by_blackjax(*given, width) for width in (None, 8, 64)]
        rivals[tool] = min(runs, key=lambda run: timed(run, 1).seconds)
    found, *others = in_turns(
        lambda: evt.posterior(evt.fit_gev(x), x), *rivals.values(), rounds=3, repeats=1
    )
    effective = our_worth(x[:4])
    ours, failed = found.seconds * WANTED / effective, np.count_nonzero(found.result.status)
    task = "4,000 effective posterior draws for each of 1,000 GEV series, n = 60"
    notes = f"4,000 draws are worth {effective:,.0f}; {failed} fail; {found.compiling}"
    yield Row(task, "jaxevt", duration(ours), "", notes)
    for tool, (seconds, _, (chains, divergences)) in zip(rivals, others, strict=True):
        effective, (count, steps, _) = worth(chains), chains.shape
        notes = f"{steps:,} draws are worth {effective:,.0f}"
        notes += "" if divergences is None else f", and {divergences:.0f} diverge"
        seconds *= SERIES / count * WANTED / effective
        yield rival(tool, seconds, ours, f"{notes}; scaled from {count} series")
