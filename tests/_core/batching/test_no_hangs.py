"""The NumPy callbacks where a callback could deadlock. A hang ends as a timeout."""

import os

import pytest

from tests.support.processes import PRELUDE, output_of, start

pytestmark = pytest.mark.slow
STRESS = """
from concurrent.futures import ThreadPoolExecutor
from jax.sharding import Mesh, PartitionSpec

x = 1 + np.random.default_rng(0).pareto(3, (4, 8, 3000))
logs = np.log(np.sort(x))
expected = logs[..., -300:].mean(-1) - logs[..., -301]

def hill(x):
    return evt.hill(x, 300).value

mesh, spread = Mesh(np.array(jax.devices()), 'd'), PartitionSpec('d')
forms = [
    hill,
    jax.jit(lambda x: jax.lax.scan(lambda _, part: (None, hill(part)), None, x)[1]),
    jax.jit(jax.shard_map(hill, mesh=mesh, in_specs=spread, out_specs=spread)),
]
with ThreadPoolExecutor(6) as pool:
    for found in pool.map(lambda i: np.asarray(forms[i % 3](x)), range(300)):
        np.testing.assert_allclose(found, expected)
print('done')
"""
ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"


@pytest.mark.parametrize(("pinned", "devices"), [(True, 1), (True, 4), (False, 4)])
def test_threads_scans_and_shards(pinned, devices):
    if pinned and not hasattr(os, "sched_setaffinity"):
        pytest.skip("this system cannot pin a process to a core")
    process = start("-c", ONE_CORE * pinned + PRELUDE + STRESS, devices=devices)
    assert output_of(process, seconds=180) == "done\n"
