import json
import socket

import pytest

from tests.support.checks import close
from tests.support.processes import PRELUDE, output_of, run_code, start
from tests.support.studies import study

pytestmark = pytest.mark.slow
REPORT = """
from tests.support.studies import study
result = study(101, {options})
print([result.mse['square'].tolist(), result.draws['square'][:, -1].tolist()])
"""


def assert_same_as_here(output):
    result = study(101)
    close(
        json.loads(output.splitlines()[-1]), [result.mse["square"], result.draws["square"][:, -1]]
    )


def test_three_devices():
    assert_same_as_here(run_code(REPORT.format(options="chunk_size=20"), devices=3))


def test_two_processes_resume_from_the_first_ones_disk(tmp_path):
    study(40, checkpoint=tmp_path / "0")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = []
    for rank in (0, 1):
        bind = f"coordinator_bind_address={address!r}"
        join = f"jax.distributed.initialize({address!r}, 2, {rank}, {bind})\n"
        report = REPORT.format(options=f"checkpoint={str(tmp_path / str(rank))!r}")
        processes.append(start("-c", PRELUDE + join + "assert jax.device_count() == 2" + report))
    for process in processes:
        assert_same_as_here(output_of(process))
    assert not (tmp_path / "1").exists()


def test_estimators_run_inside_a_users_shard_map():
    run_code(
        """
from jax.sharding import Mesh, PartitionSpec
def analyse(pairs):
    fit = evt.fit_gev(pairs[..., 0])
    bound = evt.profile_interval(fit, pairs[..., 0], 'shape').upper
    test = evt.independence_test(pairs, 20, replicates=19)
    return bound, evt.kendall_tau(pairs).value, test.pvalue, evt.fit_copula(pairs).loglik
pairs = evt.GEV(5, 1, 0.1).ppf(evt.copulas.Logistic(0.7).sample(0, (2, 80)))
mesh, spread = Mesh(np.array(jax.devices()), 'd'), PartitionSpec('d')
found = jax.jit(jax.shard_map(analyse, mesh=mesh, in_specs=spread, out_specs=spread))(pairs)
np.testing.assert_allclose(found, analyse(pairs))
""",
        devices=2,
    )


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_fits_keep_a_batch_sharded(axis_type):
    run_code(
        f"""
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import stats
mesh = jax.make_mesh((4,), ('cells',), axis_types=(AxisType.{axis_type},))
x = 1 + np.random.default_rng(0).exponential(size=(8, 3, 50))
sharded = jax.device_put(x, NamedSharding(mesh, PartitionSpec('cells')))
fit = evt.fit_gpd(sharded, np.ones((8, 1)), fixed={{'shape': 0}})
level = fit.return_level([10, 100])
for leaf in (fit.params.scale, fit.cov, level.value):
    assert leaf.addressable_shards[0].data.shape[0] == 2, leaf.sharding
np.testing.assert_allclose(level.value[..., 1], 1 + (x.mean(-1) - 1) * np.log(100))
np.testing.assert_allclose(jax.jit(evt.ranks)(sharded), stats.rankdata(x, axis=-1))
""",
        devices=4,
    )
