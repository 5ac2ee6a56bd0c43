"""Devices that are known to the compiler from a description alone."""

import importlib.metadata
import os
from typing import Any, NamedTuple

from semosd_jax.errors import InputError, check_choice, summary

_V5E_BYTES = int(15.75 * 2**30)  # What the runtime leaves of 16 GiB.
_T4_BYTES = int(0.75 * 15 * 2**30)  # JAX takes three quarters.
# Colab's GPU, from its data sheet and the limits of compute capability 7.5.
_T4 = """
platform_name: "CUDA" device_description_str: "Tesla T4" dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 7 minor: 5 }
  core_count: 40 fpus_per_core: 64 clock_rate_ghz: 1.59
  device_memory_size: 16106127360 memory_bandwidth: 320000000000 l2_cache_size: 4194304
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 1024
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 65536 shared_memory_per_core: 65536
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
"""
# Without these libtpu asks Google Cloud's metadata server, and locks out a second process.
_NO_TPU = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}


class Target(NamedTuple):
    """A machine to compile for, as `get_topology_desc` takes it."""

    platform: str  # Also the name of the extra that installs its compiler.
    memory: int  # Bytes on each device.
    name: str
    options: dict[str, Any]


TARGETS = {
    "v5e": Target("tpu", _V5E_BYTES, "v5e:1x1", {"chips_per_host_bounds": (1, 1, 1)}),
    "v5e-4": Target("tpu", _V5E_BYTES, "v5e:2x2", {}),
    "t4": Target("cuda", _T4_BYTES, "t4", {"target_config": _T4, "topology": "1x1x1"}),
}
_PACKAGES = {"tpu": "libtpu", "cuda": "jax-cuda12-pjrt jax-cuda13-pjrt"}


def devices_of(name: str) -> list[Any]:
    """A target's devices, for which programs can be compiled but not run."""
    from jax.experimental import topologies

    check_choice("target", name, tuple(TARGETS))
    target = TARGETS[name]
    packages = _PACKAGES[target.platform].split()
    if not any(list(importlib.metadata.distributions(name=own)) for own in packages):
        raise InputError(f"{name} needs its compiler: install the extra named {target.platform}")
    os.environ.update(_NO_TPU if target.platform == "tpu" else {})
    try:
        found = topologies.get_topology_desc(target.name, target.platform, **target.options)
    except RuntimeError as error:
        raise InputError(f"cannot load the compiler for {name}: {summary(error)}") from None
    return list(found.devices)
