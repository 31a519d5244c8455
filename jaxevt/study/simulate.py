"""A whole simulation study in one call."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxevt._core.checks import as_count, as_key, check_level
from jaxevt._core.compilation.fingerprints import fingerprint
from jaxevt._core.compilation.limits import check_fits_in_memory
from jaxevt._core.compilation.programs import size_in_bytes
from jaxevt._core.compilation.user_code import Current
from jaxevt._core.progress import is_wanted, silenced
from jaxevt._core.pytree import Array, Key, PyTree, Real
from jaxevt._core.status import warn
from jaxevt.study.checkpoint import Checkpoint
from jaxevt.study.devices import first_draws, plan_layout, run_chunks
from jaxevt.study.outcomes import (
    Output,
    Scoring,
    align_truth,
    draw_of,
    output_kind,
    output_shape,
    split_outputs,
    with_fits_as_estimates,
)
from jaxevt.study.scenarios import as_scenarios, bind, combinations, describe, trace
from jaxevt.study.tally import Study, Tally, make_study

if TYPE_CHECKING:
    from tqdm import tqdm

_PROBED = 8


class _Case(NamedTuple):
    """One scenario, ready to run."""

    replicate: Current
    numbers: list[Real]
    program: ClosedJaxpr
    outputs: list[Output]
    tree: PyTreeDef
    truths: list[np.ndarray | None]

    def signature(self) -> list[list[object]]:
        """The name, kind and shape of each output."""
        indices = jax.tree.unflatten(self.tree, range(len(self.outputs)))
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(indices)]
        return [
            [path, output_kind(output), list(output_shape(output))]
            for path, output in zip(paths, self.outputs, strict=True)
        ]


def simulate(
    fn: Callable[..., PyTree],
    key: Key,
    replicates: int,
    *,
    truth: PyTree = None,
    scenarios: Mapping[str, Sequence[object]] | None = None,
    level: float = 0.95,
    keep_draws: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_seconds: float = 10.0,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Study:
    r"""Runs a simulation study, to find how well an estimator, an interval or a test performs.

    You write one replicate: a function that draws data from a random key and analyses it. This
    calls ``fn(key, **scenario)`` many times, and summarises the results as they come. For the
    estimates :math:`\hat\theta_i` of :math:`m` replicates, and a true value :math:`\theta`, the
    bias and the mean squared error are

    .. math::

        \text{bias} = \frac{1}{m} \sum_{i=1}^m \hat\theta_i - \theta, \qquad
        \text{mse} = \frac{1}{m} \sum_{i=1}^m (\hat\theta_i - \theta)^2

    It also counts how often intervals hold the true value, and how often tests reject. Replicates
    that fail are counted and left out, with a `StatusWarning`.

    Replicate ``i`` gets the key ``jax.random.fold_in(key, i)`` in every scenario. So the scenarios
    share their random numbers, and the results do not depend on chunks or devices, beyond rounding.

    Args:
        fn: One replicate, as a JAX function of a key and of a scenario's values by name. It returns
            an array, an `Estimate`, an `Interval`, a `TestResult` or a `Fit`, or a pytree of them
            such as a dict. A fit stands for the estimates of its parameters.
        key: An integer seed or a JAX random key.
        replicates: How many replicates to run for each scenario.
        truth: The true values. Pass one number, a tree like the results with None for the unknown
            ones, or a function of the scenario that returns either. An `Interval` needs one.
        scenarios: Lists of values, by the name of an argument of `fn`. Every combination is run.
            Floats and arrays, also within a copula or distribution, are traced, and so share one
            compiled program. Other values, such as a sample size, each compile anew.
        level: That of the intervals whose coverage is counted: the `Estimate.interval` of each
            estimate that has a truth. For a fit that is a profile, which takes longer than the fit;
            return the `value` to skip it. Tests reject at p-values up to 1 - `level`.
        keep_draws: Whether to keep each replicate's values. Only then does memory grow with the
            number of replicates.
        checkpoint: A folder in which to save progress, and from which the same call resumes. A call
            with more replicates extends the study.
        checkpoint_seconds: The least time between saves, in seconds.
        chunk_size: About how many replicates to run at a time. By default it is chosen for you.
        devices: The JAX devices to run on. By default they are all used, and under
            `jax.distributed` those of every process.
        progress: Whether to show a progress bar after two seconds. By default it shows on a
            terminal or in a notebook.

    Returns:
        A `Study`, whose summaries are shaped scenario grid + the output's own shape.

    Raises:
        CheckpointError: If the call differs from the saved study in anything but more replicates,
            or the folder is damaged or in use by another run.

    Example:
        >>> def replicate(key, n):
        ...     return evt.hill(evt.distributions.Pareto(2.0).sample(key, (n,)), k=50)
        >>> study = evt.simulate(replicate, 0, 2000, truth=0.5, scenarios={"n": [100, 500]})
        >>> print(study.mse.round(3))
        [0.005 0.005]

    References:
        Morris, White and Crowther (2019), *Using simulation studies to evaluate statistical
        methods*.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of a key, but got {fn!r}")
    key, replicates, grid = as_key(key), as_count("replicates", replicates), as_scenarios(scenarios)
    if replicates >= 2**32:
        raise ValueError(f"replicates={replicates} must be under 2^32, the number of distinct keys")
    check_level(level)
    chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
    devices = jax.devices() if devices is None else list(devices)
    if not devices:
        raise ValueError("devices is empty: pass some of jax.devices(), or leave it out")
    with silenced() if progress is False else contextlib.nullcontext():
        cases = [_prepare(fn, key, scenario, truth) for scenario in combinations(grid)]
    if any(case.signature() != cases[0].signature() for case in cases):
        raise ValueError("fn returns other trees or shapes in other scenarios: make them the same")
    if keep_draws:
        each = size_in_bytes(jax.eval_shape(lambda o: list(map(draw_of, o)), cases[0].outputs))
        # They are held twice while their stretches are joined.
        check_fits_in_memory("keep_draws", 2 * len(cases) * replicates * each)

    store = None
    if checkpoint is not None:
        shared = len({device.process_index for device in devices}) > 1
        identity, probes = _identify(cases, key, grid, level, keep_draws)
        store = Checkpoint(checkpoint, identity, probes, checkpoint_seconds, shared)
    with store.held() if store else contextlib.nullcontext():
        tallies = store.load(replicates) if store else [Tally() for _ in cases]
        scoring = Scoring(float(level), store.identity["interval"] if store else None)
        done = sum(tally.done for tally in tallies)
        with _progress_bar(progress, done, replicates * len(cases)) as bar:
            for case, tally in zip(cases, tallies, strict=True):
                layout = plan_layout(case.program, devices, replicates, chunk_size)
                left = range(tally.done, replicates)
                work = (case.replicate, key, case.numbers, case.truths, left, layout)
                for count, outcomes, draws in run_chunks(*work, scoring, keep_draws):
                    tally.add(count, outcomes, draws)
                    bar.update(count)
                    if store:
                        store.save_if_due(tallies)
        if store and done < replicates * len(cases):
            store.save(tallies)

    study = make_study(tallies, [case.truths for case in cases], cases[0].tree, grid)
    if most := max(np.max(failed, initial=0) for failed in jax.tree.leaves(study.failed)):
        warn(f"simulate: up to {most:,} of {replicates:,} replicates failed: see study.failed")
    return study


def _prepare(
    fn: Callable[..., PyTree], key: Array, scenario: dict[str, object], truth: PyTree
) -> _Case:
    replicate, numbers = bind(fn, scenario)
    program, result = trace(replicate, key, numbers)
    outputs, tree = split_outputs(jax.eval_shape(with_fits_as_estimates, result))
    truths = align_truth(truth(**scenario) if callable(truth) else truth, outputs, tree)
    # The outputs' kinds decide what is summarised.
    now = Current(replicate, (fingerprint(program), jax.tree.structure(outputs)))
    return _Case(now, numbers, program, outputs, tree, truths)


def _identify(
    cases: list[_Case], key: Key, grid: dict[str, list[object]], level: float, keep_draws: bool
) -> tuple[dict[str, object], list[list[np.ndarray]]]:
    """What a checkpoint must agree in. It knows `fn` by its values, which outlast JAX versions."""
    key_data, impl = jax.random.key_data(key), str(jax.random.key_impl(key))
    probes = [first_draws(case.replicate, impl, _PROBED, key_data, case.numbers) for case in cases]
    identity = {
        "key": key_data.tolist(),
        "scenarios": describe(grid),
        "outputs": cases[0].signature(),
        "precision": [str(probe.dtype) for probe in probes[0]],
        "truth": describe([case.truths for case in cases]),
        "level": float(level),
        "interval": None,
        "keep_draws": bool(keep_draws),
    }
    return identity, jax.device_get(probes)


@contextlib.contextmanager
def _progress_bar(progress: bool | None, done: int, total: int) -> Iterator["tqdm"]:
    from tqdm import tqdm  # slow to import

    is_shown = is_wanted() and jax.process_index() == 0 if progress is None else progress
    bar = tqdm(total=total, initial=done, unit=" replicates", delay=2, disable=not is_shown)
    with bar, contextlib.nullcontext() if is_shown else silenced():
        yield bar
