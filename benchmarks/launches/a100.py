"""Compiling for an A100 that is not there. XLA needs only its CUDA plugin and a description."""

import functools

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

# What the driver would tell XLA of the card, as the text of a GpuTargetConfigProto.
DESCRIPTION = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-40GB"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 minor: 0 }}
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41

  device_memory_size: {40 * 2**30}
  memory_bandwidth: {1555 * 10**9}
  l2_cache_size: {40 * 2**20}
  shared_memory_per_core: {164 * 2**10}
  shared_memory_per_block: {48 * 2**10}
  shared_memory_per_block_optin: {163 * 2**10}
  registers_per_core_limit: {2**16}
  registers_per_block_limit: {2**16}

  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: {2**16 - 1}
  block_dim_limit_z: {2**16 - 1}
}}
"""

# These skip the tuning and polishing of each kernel's machine code, which halves the time. They
# leave alone which kernels there are and where their arrays lie, as `--polish` can confirm.
UNPOLISHED = {
    "xla_backend_optimization_level": 0,
    "xla_gpu_autotune_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_gpu_disable_gpuasm_optimizations": True,
}


@functools.cache
def _placement():
    card = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=DESCRIPTION
    )
    return NamedSharding(Mesh(np.array(card.devices), "card"), PartitionSpec())


def compiled(program, polish=False):
    """Return a `Program` compiled for the card. Only its arguments' shapes and types count."""

    def on_the_card(array):
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=_placement())

    jitted = jax.jit(program.function, donate_argnums=program.donated)
    lowered = jitted.lower(*jax.tree.map(on_the_card, program.arguments))
    return lowered.compile(None if polish else UNPOLISHED)
