"""The one choice of platform. Code that is tuned for a CPU or an accelerator asks here."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

_SURE_TO_FIT = 2**24  # bytes
_UNCHANGED = contextlib.nullcontext()

compiling_for = jax.make_user_context()
"""`with compiling_for("gpu")` settles the platform. JAX keeps the traces for each one apart."""


def platform() -> str:
    """Where the program that is being traced will run. A wrong guess costs only speed.

    It is the first that is known of: the devices of a call's mesh or inputs (`on_platform_of`),
    the mesh in use, `jax.default_device`, and the default backend.
    """
    if named := compiling_for.value:
        return named
    device = jax.sharding.get_abstract_mesh().abstract_device or jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_platform_of(leaves: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Settle the platform by the first of these that is a mesh, or an array placed on devices."""
    for x in leaves:
        if isinstance(x, Mesh):
            found = x.devices.flat[0].platform
        elif isinstance(x, jax.core.Tracer):  # which knows its devices only if they form a mesh
            found = getattr(jax.typeof(x).sharding.mesh.abstract_device, "platform", None)
        else:
            placed = isinstance(x, jax.Array) and x.committed
            found = placed and next(iter(x.sharding.device_set)).platform
        if found:
            return _UNCHANGED if found == platform() else compiling_for(found)
    return _UNCHANGED


def on_cpu() -> bool:
    return platform() == "cpu"


def on_gpu() -> bool:
    return platform() in ("gpu", "cuda", "rocm")


def size_in_bytes(tree: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def check_memory(what: str, size: int, remedy: str, mesh: Mesh | None = None) -> None:
    """Refuse arrays of `size` bytes unless two copies fit, as a transpose or a step needs."""
    if size > _SURE_TO_FIT and (room := _capacity(mesh)) is not None and 2 * size > room:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB and need twice that, but there is "
            f"{room / 1e9:,.1f} GB of memory. {remedy}"
        )


def _capacity(mesh: Mesh | None) -> int | None:
    """The bytes of memory behind the devices, if the system tells."""
    # A device may keep no statistics, be on another host, or exist only for the compiler.
    with contextlib.suppress(AttributeError, IndexError, KeyError, RuntimeError, TypeError):
        local = jax.local_devices(backend=platform()) if mesh is None else mesh.local_devices
        return local[0].memory_stats()["bytes_limit"] * (1 if mesh is None else mesh.size)
    if not on_cpu():
        return None
    limits, hosts = [], 1 if mesh is None else len({d.process_index for d in mesh.devices.flat})
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # a container's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) * hosts if limits else None
