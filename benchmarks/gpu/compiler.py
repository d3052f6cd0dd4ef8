"""XLA's GPU compiler, aimed at a card that is described to it and need not be present."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from benchmarks.gpu.counting import Module
from jaxmc._backend.hardware import compiling_for

AXIS = "devices"


class Card(NamedTuple):
    """What XLA's cost model reads. The figures are those of the SXM cards with 80 GB."""

    capability: int
    cores: int
    lanes: int  # of float32 arithmetic in each core
    gigahertz: float
    gigabytes_a_second: int
    cache_mebibytes: int
    shared_kibibytes: int  # in each core

    def target_config(self, name: str) -> str:
        fields = {
            "core_count": self.cores,
            "fpus_per_core": self.lanes,
            "clock_rate_ghz": self.gigahertz,
            "memory_bandwidth": self.gigabytes_a_second * 10**9,
            "device_memory_size": 80 * 2**30,
            "l2_cache_size": self.cache_mebibytes * 2**20,
            "shared_memory_per_core": self.shared_kibibytes * 2**10,
            "shared_memory_per_block_optin": (self.shared_kibibytes - 1) * 2**10,
            "shared_memory_per_block": 48 * 2**10,
            "threads_per_warp": 32,
            "threads_per_block_limit": 2**10,
            "threads_per_core_limit": 2**11,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "cuda_compute_capability": f"{{major: {self.capability}}}",
        }
        for axis, blocks, threads in zip(
            "xyz", (2**31 - 1, 2**16 - 1, 2**16 - 1), (1024, 1024, 64), strict=True
        ):
            fields |= {f"block_dim_limit_{axis}": blocks, f"thread_dim_limit_{axis}": threads}
        info = " ".join(f"{field}: {value}" for field, value in fields.items())
        return f'gpu_device_info {{{info}}} platform_name: "CUDA" device_description_str: "{name}"'


CARDS = {
    "A100": Card(8, 108, 64, 1.41, 2039, 40, 164),
    "H100": Card(9, 132, 128, 1.98, 3352, 50, 228),
}


@functools.cache
def devices_of(card: str, count: int = 1) -> list[Any]:
    """Devices that can be compiled for, and can run nothing."""
    config = CARDS[card].target_config(f"NVIDIA {card}")
    options = {"target_config": config, "topology": f"1x1x{count}"}
    return topologies.get_topology_desc(card, "cuda", **options).devices


def mesh_of(card: str, count: int) -> Mesh:
    """With an explicit axis, as `jax.make_mesh` gives."""
    return Mesh(devices_of(card, count), (AXIS,), axis_types=(AxisType.Explicit,))


def mesh_in_use(x: jax.Array) -> Mesh:
    """The mesh of an input that `compile_for` has split."""
    mesh = jax.typeof(x).sharding.mesh
    return mesh_of(mesh.abstract_device.device_kind.removeprefix("NVIDIA "), mesh.size)


def compile_for(card: str, function: Callable[..., Any], *inputs: Any, devices: int = 1) -> Module:
    """`function(key, *inputs)`. Only the inputs' types count. Several devices share their rows."""

    def typed(x: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        where: Any = jax.sharding.SingleDeviceSharding(devices_of(card)[0])
        if devices > 1:
            where = NamedSharding(mesh_of(card, devices), spec)
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where)

    key, *inputs = jax.eval_shape(lambda *given: (jax.random.key(0), *given), *inputs)
    whole, rows = PartitionSpec(), PartitionSpec(AXIS)
    types = jax.tree.map(lambda x: typed(x, rows if x.ndim else whole), inputs)
    with compiling_for("gpu"):
        lowered = jax.jit(function, keep_unused=True).lower(typed(key, whole), *types)
    # The counts are settled before the machine code is made, so that is made in haste.
    hasty = {"xla_gpu_disable_gpuasm_optimizations": True}
    return Module(lowered.compile(hasty).as_text())
