"""Independent draws from a posterior of a few parameters, without its gradient.

A proposal is first fitted to the posterior by importance sampling, and the draws are resampled from
its points. Unless the match is close, each then starts a chain of its own, which takes Metropolis-
Hastings steps to fresh ones. A point outside the support is merely refused, so an end point causes
no bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxevt._core.numerics.loops import fori_loop
from jaxevt._core.numerics.reductions import count, highest, running_sum
from jaxevt._core.numerics.searches import search_loop
from jaxevt._core.pytree import Array
from jaxevt.distributions.base import open_uniform
from jaxevt.univariate.bayes.proposals import Mixture

_MOST_ROUNDS, _MOST_SWEEPS = 60, 60
_FEWEST_CHAINS = 1024
_EVEN = 0.8  # the share of their number that proposals are worth, if they match the posterior
# From points (d, n) to their log densities, but for a constant.
Target = Callable[[Array], Array]


class Sample(NamedTuple):
    """Draws (d, n), how many independent ones they are worth, and whether they can be trusted."""

    points: Array
    effective: Array
    is_mixed: Array


def sample(
    target: Target, centre: Array, cov: Array, key: Array, draws: int, active: Array
) -> Sample:
    """`centre` and `cov` are a guess at the posterior, which may be rough."""
    first, second, third = jax.random.split(key, 3)

    def weighed(proposal: Mixture, key: Array, n: int) -> tuple[Array, Array]:
        points = proposal.draw(key, n)
        log_weights = target(points) - proposal.log_density(points)
        return points, jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)

    proposal, is_fitted = _adapt(weighed, Mixture.around(centre, cov, first), second, active)
    chains = max(draws, _FEWEST_CHAINS)
    points, share = _run_chains(weighed, proposal, third, chains, active & is_fitted)
    return Sample(points[:, :draws], share * draws, is_fitted & (share > 0.8))


def _efficiency(weights: Array) -> Array:
    return jnp.sum(weights, axis=-1) ** 2 / jnp.sum(weights**2, axis=-1) / weights.shape[-1]


class _Round(NamedTuple):
    taken: Array
    proposal: Mixture
    efficiency: Array
    calm: Array  # rounds in a row whose weights needed no flattening
    running: Array


def _adapt(
    weighed: Callable[..., tuple[Array, Array]], guess: Mixture, key: Array, active: Array
) -> tuple[Mixture, Array]:
    d, dtype = guess.centres.shape[1], guess.centres.dtype
    size = max(1024, 256 * d)
    powers = jnp.array([1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 1e-8], dtype)

    def adapt(state: _Round) -> _Round:
        points, log_weights = weighed(state.proposal, jax.random.fold_in(key, state.taken), size)
        # Far from the posterior one point has all the weight, so go only a part of the way.
        tempered = jnp.exp(powers[:, None] * (log_weights - highest(log_weights, 0))[None])
        efficiency = _efficiency(tempered)
        place = jnp.minimum(count(~(efficiency > 0.03)), len(powers) - 1)
        weights = tempered[place] / jnp.sum(tempered[place])
        moved = fori_loop(0, 3, lambda _, own: own.refitted(points, weights), state.proposal)
        wider = state.proposal._replace(scales=4 * state.proposal.scales)
        is_lost = ~jnp.isfinite(jnp.sum(moved.scales))
        proposal = jax.tree.map(lambda a, b: jnp.where(is_lost, a, b), wider, moved)
        calm = jnp.where(place == 0, state.calm + 1, 0)
        is_level = (efficiency[0] < 1.1 * state.efficiency) & (calm * efficiency[0] > 2)
        is_done = (calm >= 3) & ((efficiency[0] > 0.65) | is_level) | (calm >= 15)
        is_done |= (calm >= 2) & (efficiency[0] > _EVEN)
        running = state.running & ~is_done & (state.taken + 1 < _MOST_ROUNDS)
        return _Round(state.taken + 1, proposal, efficiency[0], calm, running)

    zero = jnp.int32(0)
    last = search_loop(lambda s: s.running, adapt, _Round(zero, guess, 0 * powers[0], zero, active))
    return last.proposal, last.calm > 0


class _Chains(NamedTuple):
    sweeps: Array
    points: Array
    log_weights: Array
    has_moved: Array
    sums: Array  # of all proposals' weights, and of their squares


def _run_chains(
    weighed: Callable[..., tuple[Array, Array]],
    proposal: Mixture,
    key: Array,
    n: int,
    active: Array,
) -> tuple[Array, Array]:
    """Their last points, and the share of their number that those are worth."""
    pool = n * 8 // 5  # so that few are picked twice
    points, log_weights = weighed(proposal, jax.random.fold_in(key, 0), pool)
    top = highest(log_weights, 0)

    def sums(log_weights: Array) -> Array:
        weights = jnp.exp(log_weights - top)
        return jnp.stack([jnp.sum(weights), jnp.sum(weights**2)])

    def seen(state: _Chains) -> Array:
        """What all proposals are worth. One in a place that they mostly miss brings it down."""
        return jnp.nan_to_num(state.sums[0] ** 2 / state.sums[1] / n)

    def distinct(state: _Chains) -> Array:
        copies = jnp.zeros(n, top.dtype).at[parents].add((~state.has_moved).astype(top.dtype))
        return n / (n + jnp.sum(copies * (copies - 1)))

    def running(state: _Chains) -> Array:
        # With even weights the resample is right already, and only copies have to part.
        is_even = seen(state) > _EVEN * (state.sweeps.astype(top.dtype) + pool / n)
        is_unsettled = (count(~state.has_moved) > 0.01 * n) | (seen(state) < 1.5)
        is_open = jnp.where(is_even, distinct(state) < 0.95, is_unsettled)
        return active & is_open & (state.sweeps < _MOST_SWEEPS)

    def sweep(state: _Chains) -> _Chains:
        of_points, of_choice = jax.random.split(jax.random.fold_in(key, state.sweeps + 1))
        points, log_weights = weighed(proposal, of_points, n)
        toss = jnp.log(open_uniform(of_choice, (n,), jnp.float32)).astype(top.dtype)
        moves = toss < log_weights - state.log_weights
        return _Chains(
            state.sweeps + 1,
            jnp.where(moves[None], points, state.points),
            jnp.where(moves, log_weights, state.log_weights),
            state.has_moved | moves,
            state.sums + sums(log_weights),
        )

    edges = running_sum(jnp.exp(log_weights - top))
    parents = jnp.searchsorted(edges, (jnp.arange(n, dtype=top.dtype) + 0.5) / n * edges[-1])
    start = points[:, parents], log_weights[parents], jnp.zeros(n, bool), sums(log_weights)
    last = search_loop(running, sweep, _Chains(jnp.int32(0), *start))
    return last.points, jnp.minimum(distinct(last), seen(last))
