"""The one choice of platform. Code that is tuned for a CPU or an accelerator asks here."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

_SURE_TO_FIT = 2**24  # bytes


def on_cpu() -> bool:
    """Whether the program that is being traced will run on a CPU."""
    return jax.default_backend() == "cpu"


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
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    devices = [device] if mesh is None else list(mesh.devices.flat)
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * len(devices)
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # a container's share
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits) * len({d.process_index for d in devices}) if limits else None


def on_gpu() -> bool:
    """Whether it will run on a GPU."""
    return jax.default_backend() == "gpu"
