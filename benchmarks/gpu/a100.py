"""What XLA makes of a program for an A100."""

import functools
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "clock_rate_ghz": 1.41,
    "cuda_compute_capability": "{ major: 8 }",
}


class Built(NamedTuple):
    kernels: int
    scratch: int  # bytes
    longest_loop: int  # of those whose length is known


@functools.cache
def _sharding():
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    topology = topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def build(call):
    compiled = call.traced(_sharding()).lower().compile()
    text = compiled.as_text()
    trips = re.findall(r'"known_trip_count":\{"n":"(\d+)"', text)
    return Built(
        len(re.findall(r" (?:fusion|custom-call|sort)\(", text)),
        compiled.memory_analysis().temp_size_in_bytes,
        max(map(int, trips), default=0),
    )
