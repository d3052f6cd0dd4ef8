"""What is known of the device that a program is being traced for.

Each trait chooses between two ways to compute the same values, and each size says how much work to
do at a time. So a wrong guess of the platform costs only speed, though a size can change which
draws make an answer. `docs/architecture.md` says where.
"""

import contextlib
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh


class Hardware(NamedTuple):
    """The traits of one kind of device, and the sizes of work that suit it."""

    platform: str

    # XLA's CPU backend turns each kernel into a SIMD loop over its last axis, and does so only for
    # simple kernels. `_backend/fusion.py` has the remedies.
    uses_simd_loops: bool
    # An accelerator stops for the host at each branch, and at each turn of a loop whose length is
    # not known. Extra arithmetic is cheaper there than a test that would skip it.
    waits_for_host: bool
    # XLA's GPU backend launches a kernel for each output, and stores whatever two outputs share.
    kernel_per_output: bool

    # A CPU's batch should stay in its cache. An accelerator's must keep all its cores busy.
    chunk_draws: int  # the most in one chunk of an estimate
    chunk_draws_between_reviews: int  # the same, in a run that may stop at a tolerance
    chunk_elements: int  # in the largest array of a chunk
    chunk_operations: int
    proposal_elements: int  # in one batch of accept-reject
    particle_block: int  # particles that are moved at a time
    free_chains: int  # how many chains cost about as much as one


CPU = Hardware(
    platform="cpu",
    uses_simd_loops=True,
    waits_for_host=False,
    kernel_per_output=False,
    chunk_draws=2**18,
    chunk_draws_between_reviews=2**14,
    chunk_elements=2**18,
    chunk_operations=2**26,
    proposal_elements=2**15,
    particle_block=2**11,
    free_chains=1,
)
GPU = Hardware(
    platform="gpu",
    uses_simd_loops=False,
    waits_for_host=True,
    kernel_per_output=True,
    chunk_draws=2**22,
    chunk_draws_between_reviews=2**20,
    chunk_elements=2**25,
    chunk_operations=2**37,
    proposal_elements=2**25,
    particle_block=2**18,
    free_chains=512,
)
TPU = GPU._replace(platform="tpu", kernel_per_output=False)

_BY_PLATFORM = {"cpu": CPU, "gpu": GPU, "cuda": GPU, "rocm": GPU}

compiling_for = jax.make_user_context()
"""`with compiling_for("gpu")`, or with a `Hardware`, settles the choice.

JAX keeps the traces for each value apart.
"""


def hardware() -> Hardware:
    """The device that the current trace will run on. One that is not known is taken for a TPU."""
    if isinstance(compiling_for.value, Hardware):
        return compiling_for.value
    return _BY_PLATFORM.get(platform(), TPU)


def platform() -> str:
    """JAX's name for that device.

    It is the first that is known of: the devices of a call's mesh or inputs (`on_platform_of`),
    the mesh in use, `jax.default_device`, and the default backend.
    """
    chosen = (
        compiling_for.value
        or jax.sharding.get_abstract_mesh().abstract_device
        or jax.default_device.value
        or jax.default_backend()
    )
    return chosen if isinstance(chosen, str) else chosen.platform


def on_platform_of(leaves: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Settle the platform by the first of these that is a mesh, or an array placed on devices."""
    for leaf in leaves:
        found = _platform_of(leaf)
        if found is None:
            continue
        if found == platform():
            break
        return compiling_for(found)
    return contextlib.nullcontext()


def _platform_of(leaf: Any) -> str | None:
    if isinstance(leaf, Mesh):
        return leaf.devices.flat[0].platform
    if isinstance(leaf, jax.core.Tracer):  # which knows its devices only if they form a mesh
        abstract_device = jax.typeof(leaf).sharding.mesh.abstract_device
        return getattr(abstract_device, "platform", None)
    if isinstance(leaf, jax.Array) and leaf.committed:
        device: Any = next(iter(leaf.sharding.device_set))
        return device.platform
    return None
